"""The Laplace approximation of a model at one value of its hyperparameters."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.corrected import LONGEST_SHIFT, CorrectedPosterior
from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction
from pymc_demf.gmrf.laplace.mode import TOLERANCE, ConditionalMode, LaplaceError, find_mode, mode_at
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.marginal.plan import Plan

Result = TypeVar("Result")


class _cached_without_lock(cached_property[Result]):
    """A cached property that threads can compute for different objects at the same time.

    On Python 3.11, `functools.cached_property` holds one lock for all the objects of a class.
    """

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(str(self.attrname), self.func(instance))


class SavedMode(NamedTuple):
    """The two vectors from which one factorisation restores the latent field's posterior.

    `skew` is None if the skewness correction was unreliable, so that it is assessed again.
    """

    eta: np.ndarray  # (row,): the linear predictors at the conditional mode
    skew: np.ndarray | None  # (row,): their skewness terms

    @classmethod
    def of(cls, posterior: CorrectedPosterior) -> "SavedMode | None":
        """Return the linear predictors η at a latent `posterior`'s mode, and their skewness terms.

        Those terms are ℓ‴ Var(η) / 2, for the log-likelihood ℓ. Return None if keeping the two
        would save no later work: for Gaussian data, or if the mode may not be unique.
        """
        if not posterior.mode.is_worth_keeping:
            return None
        unreliable = posterior.overshoot.max() > LONGEST_SHIFT
        return cls(posterior.mode.eta, None if unreliable else posterior.skew)


@dataclass(frozen=True, eq=False)
class LaplaceApproximation:
    """The log marginal likelihood and the latent field's posterior, at given hyperparameters.

    It holds the factorised posterior precision. The gradient and the corrected posterior are
    computed when they are first read.
    """

    plan: Plan
    values: Values  # the hyperparameters
    likelihood: LikelihoodFunction  # at those hyperparameters
    mode: ConditionalMode
    tolerance: float  # to which the mode was found, or infinity if it was only guessed
    skew: np.ndarray | None = None  # the skewness terms, if they were known beforehand

    @property
    def value(self) -> float:
        """The Laplace approximation to the log marginal likelihood."""
        return self.mode.value

    @_cached_without_lock
    def gradient(self) -> Values:
        """The log marginal likelihood's gradient in each hyperparameter.

        Reading it raises `LaplaceError` if it is not finite.
        """
        with self.plan.limit_blas(), np.errstate(all="ignore"):
            gradient = self.plan.model.gradient(self.values, self.mode)
        if not all(np.isfinite(part).all() for part in gradient):
            raise LaplaceError("the gradient is not finite")
        return gradient

    @_cached_without_lock
    def posterior(self) -> CorrectedPosterior:
        """The latent field's posterior given the hyperparameters, corrected for skewness.

        It makes draws, and estimates the error of the Laplace log marginal likelihood. Use it
        within `plan.limit_blas()`, which limits the BLAS threads.
        """
        with self.plan.limit_blas():
            return CorrectedPosterior(self.mode, self.likelihood, self.skew)

    @property
    def next_start(self) -> np.ndarray | None:
        """The linear predictors at the latent mode, to start Newton at nearby hyperparameters.

        It is None if the data are Gaussian, or if the mode may not be unique.
        """
        return self.mode.eta if self.mode.is_worth_keeping else None

    def serves(self, values: Values, tolerance: float) -> bool:
        """Return whether this approximation can be reused for the hyperparameter `values`.

        They must equal its own, and its latent mode must have been found to `tolerance` or better.
        """
        return self.tolerance <= tolerance and all(map(np.array_equal, self.values, values))


def laplace(
    plan: Plan,
    values: Values,
    start: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    *,
    for_gradient: bool = False,
    skew: np.ndarray | None = None,
) -> LaplaceApproximation:
    """Return the Laplace approximation of the plan's model at the hyperparameter `values`.

    Newton's method searches for the latent field's conditional mode from the linear predictors
    `start`, until its squared distance from the mode is below `tolerance`, in posterior sds.
    `for_gradient` tells the solvers that the gradient will be read. `skew` supplies ℓ‴ Var(η) / 2,
    for the log-likelihood ℓ and each predictor η, if that is already known. Raise `LaplaceError` if
    the approximation cannot be computed.
    """
    values = [np.array(x) for x in values]  # PyTensor reuses the arrays that it passes to an Op.
    prior, likelihood = plan.model.given(values)
    _require_computable(plan.model, prior)
    with plan.limit_blas():
        mode = find_mode(plan.groups, prior, likelihood, start, tolerance, for_gradient)
    return LaplaceApproximation(plan, values, likelihood, mode, tolerance, skew)


def laplace_without_search(plan: Plan, values: Values, guess: SavedMode) -> LaplaceApproximation:
    """Return the latent field's Gaussian approximation around a `guess` of its conditional mode.

    It takes one factorisation, at the hyperparameter `values`. Its covariance depends little on the
    guess's error, so it can draw deviations from the mean. Its own mean, log marginal likelihood
    and gradient are not to be used.
    """
    prior, likelihood = plan.model.given(values)
    with plan.limit_blas():
        mode = mode_at(plan.groups, prior, likelihood, guess.eta)
    return LaplaceApproximation(plan, values, likelihood, mode, np.inf, guess.skew)


def _require_computable(model: LatentGaussianModel, prior: Prior) -> None:
    """Raise `LaplaceError` if a field's parameters are too extreme or the prior is not finite."""
    thetas = model.design.split_parameters(prior.parameters)
    for name, field, theta in zip(model.field_names, model.design.fields, thetas, strict=False):
        if fault := field.invalid_parameter(theta):
            raise LaplaceError(f"in {name!r}, {fault}, beyond what can be computed")
    if not all(np.isfinite(part).all() for part in prior):
        raise LaplaceError("the linear predictor or a latent term's prior is not finite")
