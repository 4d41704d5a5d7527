"""The log-likelihood as a function of the linear predictors η, with its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class LogLikelihood(NamedTuple):
    """The log-likelihood ℓ at given linear predictors, and its first three derivatives in each."""

    total: float  # ℓ, summed over the observations
    gradient: np.ndarray  # (row,): the first derivative ℓ′
    weight: np.ndarray  # (row,): the negative second derivative −ℓ″
    third_derivative: np.ndarray  # (row,): the third derivative ℓ‴

    @property
    def finite(self) -> bool:
        """Whether the log-likelihood and its first two derivatives are all finite."""
        return bool(np.isfinite(self.total + self.gradient.sum() + self.weight.sum()))

    @property
    def concave(self) -> bool:
        """Whether the log-likelihood is concave here: no weight −ℓ″ is negative beyond rounding."""
        return bool(self.weight.min() >= -1e-10 * self.weight.max())


LikelihoodFunction = Callable[[np.ndarray], LogLikelihood]
"""A function that evaluates the log-likelihood and its derivatives at the linear predictors η."""
