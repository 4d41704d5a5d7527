"""The log-likelihood as a function of the linear predictors η, with its derivatives."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pymc_demf.gmrf.laplace.batches import Batch
from pymc_demf.gmrf.solvers.curvature.matrices import CoupledCurvature, Curvature
from pymc_demf.gmrf.solvers.posterior import Posterior


class CoupledExpansion(Protocol):
    """What more is needed of a log-likelihood that joins linear predictors, around one value η̂.

    Its arguments z are the linear predictors, followed by any long sums of functions of them.
    """

    @property
    def arguments(self) -> np.ndarray:
        """The value of z at η̂."""

    @property
    def factor_batches(self) -> list[Batch]:
        """The arguments on which each of the likelihood's factors depends."""

    def factors(self, z: np.ndarray) -> np.ndarray:
        """Return the logs of the likelihood's factors at `z`, each of which has few arguments."""

    def skew(self, posterior: Posterior) -> np.ndarray:
        """Return the gradient in η of tr(V ∇²ℓ) / 2, for the fixed covariance V of `posterior`."""

    def sum_paths(self, posterior: Posterior) -> "SumPaths":
        """Return each long sum as a function of its own linearisation, under `posterior`."""


class SumPaths(Protocol):
    """Each long sum s as a function of one coordinate v, which is s − ŝ to first order.

    The sum's linear predictors move along their posterior regression on its linearisation. They
    also vary around that line, which adds `offsets` to v on average if the sum is not linear.
    """

    @property
    def offsets(self) -> np.ndarray:
        """The mean change in each sum that is due to its predictors' variation around its line."""

    @property
    def bends(self) -> np.ndarray:
        """The second derivative of each sum in its coordinate v, at zero."""

    @property
    def tilt(self) -> np.ndarray:
        """The part of each predictor's skewness term by which the mean makes up for `offsets`."""

    def __call__(self, v: np.ndarray) -> np.ndarray:
        """Return the value of each long sum at its coordinate in `v`."""

    def excess(self, change: np.ndarray) -> np.ndarray:
        """Return each sum after a `change` in η, minus its mean given its linearisation."""

    def linearised(self, change: np.ndarray) -> np.ndarray:
        """Return the first-order change in each long sum, for a `change` in the predictors."""

    def average(self, x: np.ndarray) -> np.ndarray:
        """Return each sum's mean of the predictors' values `x`, weighted by its share in each."""


class LogLikelihood(NamedTuple):
    """The log-likelihood ℓ at given linear predictors, with its derivatives."""

    total: float  # ℓ, summed over the observations
    gradient: np.ndarray  # (row,)
    curvature: Curvature  # the negative Hessian
    uncoupled_third: np.ndarray  # (row,): ℓ‴, or 0 for a predictor that is joined to others
    is_quadratic: bool = False  # whether ℓ is quadratic everywhere, as for Gaussian data
    coupled: CoupledExpansion | None = None  # None if the Hessian is diagonal

    @property
    def finite(self) -> bool:
        """Whether the log-likelihood and its first two derivatives are all finite."""
        return bool(np.isfinite(self.total + self.gradient.sum() + self.curvature.values.sum()))

    @property
    def allows_warm_start(self) -> bool:
        """Whether a search for the latent mode that passes through here may start anywhere.

        A log-likelihood of single predictors that is not concave, such as Student's t, often has
        several modes, and the one that is found would depend on the start. One that joins
        predictors is seldom concave even if it has a single mode, so that is no sign of others.
        """
        return isinstance(self.curvature, CoupledCurvature) or self.curvature.is_concave


LikelihoodFunction = Callable[[np.ndarray], LogLikelihood]
"""A function that evaluates the log-likelihood and its derivatives at the linear predictors η."""
