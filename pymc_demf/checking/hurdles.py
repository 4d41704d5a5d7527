"""Hurdle models that are written as two observed variables: presences, and the amounts present."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Hurdle(NamedTuple):
    """The names of a hurdle model's two observed variables, and how their observations pair up.

    `rows` holds, for each positive `amount`, the index of its observation in `presence`.
    """

    presence: str
    amount: str
    rows: np.ndarray

    @property
    def name(self) -> str:
        """The name "{presence}_and_{amount}" of a hurdle model's joint log-likelihood."""
        return "_and_".join(x.removesuffix("_observed") for x in (self.presence, self.amount))

    def together(self, logps: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return a hurdle model's log-densities: each presence flag's, plus its amount's if any.

        `logps` holds each variable's log-densities by name, with the observations on the last axis.
        """
        joint = logps[self.presence].copy()
        joint[..., self.rows] += logps[self.amount]
        return joint


def find_hurdle(observed: Mapping[str, np.ndarray]) -> Hurdle | None:
    """Return the pair of observed variables that make up a hurdle model, if exactly one pair does.

    One must hold zeros and ones, and the other a positive amount for each of the ones.
    """
    vectors = {name: x for name, x in observed.items() if x.ndim == 1}
    pairs = [
        Hurdle(presence, amount, np.flatnonzero(flags))
        for presence, flags in vectors.items()
        for amount, x in vectors.items()
        if set(np.unique(flags)) == {0, 1} and flags.sum() == len(x) and (x > 0).all()
    ]
    return pairs[0] if len(pairs) == 1 else None
