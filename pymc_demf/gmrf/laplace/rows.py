"""The likelihood, as a function of the rows' predictors η."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class LogLikelihood(NamedTuple):
    """The log-likelihood ℓ at some η, and its derivatives row by row."""

    total: float
    slope: np.ndarray  # ℓ′
    weight: np.ndarray  # −ℓ″
    third: np.ndarray  # ℓ‴

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.total + self.slope.sum() + self.weight.sum()))

    @property
    def concave(self) -> bool:
        """Whether every weight is positive, rounding aside."""
        return bool(self.weight.min() >= -1e-10 * self.weight.max())


RowFunction = Callable[[np.ndarray], LogLikelihood]
