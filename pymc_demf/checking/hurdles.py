"""Hurdle models that are written as two observed variables: presences, and the amounts present."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Hurdle(NamedTuple):
    """The two variables, and the row of `presence` that each of the amounts belongs to."""

    presence: str
    amount: str
    rows: np.ndarray

    @property
    def name(self) -> str:
        return "_and_".join(x.removesuffix("_observed") for x in (self.presence, self.amount))

    def together(self, logps: Mapping[str, np.ndarray]) -> np.ndarray:
        """The log-density of each whole observation, from the parts' along their last axes."""
        joint = logps[self.presence].copy()
        joint[..., self.rows] += logps[self.amount]
        return joint


def find_hurdle(observed: Mapping[str, np.ndarray]) -> Hurdle | None:
    """One variable of zeros and ones, and one of positive amounts with a value for each 1."""
    vectors = {name: x for name, x in observed.items() if x.ndim == 1}
    pairs = [
        Hurdle(presence, amount, np.flatnonzero(flags))
        for presence, flags in vectors.items()
        for amount, x in vectors.items()
        if set(np.unique(flags)) == {0, 1} and flags.sum() == len(x) and (x > 0).all()
    ]
    return pairs[0] if len(pairs) == 1 else None
