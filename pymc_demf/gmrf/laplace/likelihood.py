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


def masked(
    likelihood: LikelihoodFunction,
    eta: np.ndarray,
    observed: np.ndarray,
    rows: slice | np.ndarray = slice(None),
) -> LikelihoodFunction:
    """Return the log-likelihood of only those linear predictors where the mask `observed` is true.

    The other predictors are held at their values in `eta`, so they add a constant to the total and
    have zero derivatives. The result is a function of the predictors `rows`, by default all.
    """
    used = observed[rows]
    positions = np.arange(len(eta))[rows][used]

    def evaluate(x: np.ndarray) -> LogLikelihood:
        """Return the log-likelihood at the predictors `x`, with the unobserved ones held fixed."""
        whole = eta.copy()
        whole[positions] = x[used]
        total, *derivatives = likelihood(whole)
        return LogLikelihood(total, *(np.where(used, part[rows], 0) for part in derivatives))

    return evaluate
