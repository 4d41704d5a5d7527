"""The marginal posterior of the parameters, as a function of one unconstrained vector."""

from typing import NamedTuple

import numpy as np

from pymc_demf.gmrf.laplace.mode import TOLERANCE, LaplaceError
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood


class Evaluation(NamedTuple):
    """The log-density at one point. Where it cannot be computed it is −inf, with the reason."""

    logp: float
    gradient: np.ndarray  # zeros, unless it was asked for and exists
    failure: str = ""


class MarginalPosterior:
    """The `hyperprior` times the Laplace approximation of the `marginal` likelihood."""

    def __init__(self, marginal: MarginalLikelihood) -> None:
        self.marginal, self.hyperprior = marginal, marginal.model.hyperparameters.hyperprior()

    def evaluate(
        self,
        x: np.ndarray,
        with_gradient: bool = True,
        eta: np.ndarray | None = None,
        tolerance: float = TOLERANCE,
    ) -> Evaluation:
        """The log-density at x. `eta` is a guess of the predictors at the latent mode."""
        logp, gradient = self.hyperprior.logp(x), np.zeros(len(x))
        if not np.isfinite(logp):
            return Evaluation(-np.inf, gradient, "the priors' density is zero or not finite")
        values = self.hyperprior.values(x)
        try:
            logp += self.marginal.mode(values, eta, tolerance, with_gradient).value
            if with_gradient:
                gradient = self.hyperprior.gradient(x, self.marginal.gradient(values))
        except LaplaceError as error:
            return Evaluation(-np.inf, gradient, str(error))
        return Evaluation(logp, gradient)
