"""The marginal posterior of the hyperparameters, as a function of one unconstrained vector."""

from typing import NamedTuple

import numpy as np

from pymc_demf.gmrf.laplace.mode import TOLERANCE, LaplaceError
from pymc_demf.inference.analysis.variables import Hyperprior
from pymc_demf.inference.marginal.laplace import LaplaceApproximation, laplace
from pymc_demf.inference.marginal.plan import Plan


class Evaluation(NamedTuple):
    """The hyperparameters' log posterior at one point, or −inf with the reason for the failure."""

    logp: float
    gradient: np.ndarray  # zeros, unless it was requested and exists
    failure: str = ""
    approximation: LaplaceApproximation | None = None  # the source of `logp`, unless it failed


class MarginalPosterior(NamedTuple):
    """The hyperparameters' prior times the Laplace approximation of their marginal likelihood."""

    plan: Plan
    hyperprior: Hyperprior

    @classmethod
    def of(cls, plan: Plan) -> "MarginalPosterior":
        """Return the hyperparameters' posterior for `plan.model`, under the model's own priors."""
        return cls(plan, plan.model.hyperparameters.hyperprior())

    def evaluate(
        self,
        x: np.ndarray,
        with_gradient: bool = True,
        start: np.ndarray | None = None,
        tolerance: float = TOLERANCE,
        known: LaplaceApproximation | None = None,
    ) -> Evaluation:
        """Return the unnormalised log posterior at the unconstrained hyperparameters `x`.

        The latent field's conditional mode is found to `tolerance` from the linear predictors
        `start`, unless the Laplace approximation at `x` is passed as `known`.
        """
        logp, gradient = self.hyperprior.logp(x), np.zeros(len(x))
        if not np.isfinite(logp):
            return Evaluation(-np.inf, gradient, "the priors' density is zero or not finite")
        try:
            found = known or laplace(
                self.plan, self.hyperprior.values(x), start, tolerance, for_gradient=with_gradient
            )
            logp += found.value
            if with_gradient:
                gradient = self.hyperprior.gradient(x, found.gradient)
        except LaplaceError as error:
            return Evaluation(-np.inf, gradient, str(error))
        return Evaluation(logp, gradient, "", found)
