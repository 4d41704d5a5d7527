"""The mode of a model's marginal posterior, found again as a standard for any fit of the model."""

from functools import cached_property

import pymc as pm

from pymc_demf.inference.analysis.description import MANY_HYPERPARAMETERS, describe
from pymc_demf.inference.analysis.roles import NotLatentGaussian
from pymc_demf.inference.fitting.exploration.checkpoint import Checkpoint
from pymc_demf.inference.fitting.exploration.evaluations import Evaluations
from pymc_demf.inference.fitting.exploration.optimise import PosteriorMode, find_posterior_mode
from pymc_demf.inference.marginal.laplace import LaplaceApproximation
from pymc_demf.inference.marginal.plan import make_plan
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.parallel.workers import Workers
from pymc_demf.results.progress import log

# Beyond this, the few dozen gradients would take more than some minutes.
_MAX_FLOPS = 1e11


class Refit:
    """A marginal `posterior` whose mode is found, in this thread, when it is first needed.

    `first` is a Laplace approximation that the caller has already computed, if any.
    """

    def __init__(
        self, posterior: MarginalPosterior, first: LaplaceApproximation | None = None
    ) -> None:
        self.posterior = posterior
        in_memory = Checkpoint(None, 0, False)
        self._evaluations = Evaluations(Workers(posterior), in_memory, lambda count: None, first)

    @cached_property
    def mode(self) -> PosteriorMode:
        """The hyperparameters' posterior mode, with the Gaussian approximation around it."""
        prior = self.posterior.hyperprior
        return find_posterior_mode(self._evaluations.gradients, prior.start, prior.is_transformed)

    @property
    def logp(self) -> float:
        """The unnormalised log posterior at the hyperparameters' mode."""
        return float(self._evaluations.gradients(self.mode.point[None])[0][0])


def refit_of(model: pm.Model) -> Refit | None:
    """Return a model's marginal posterior, wrapped so that its mode is found when first needed.

    Return None if the model is not latent Gaussian, is too costly, or fails at its starting point.
    """
    try:
        posterior = MarginalPosterior.of(make_plan(describe(model)))
    except NotLatentGaussian:
        return None
    start = posterior.hyperprior.start
    if posterior.plan.cost.flops > _MAX_FLOPS or len(start) > MANY_HYPERPARAMETERS:
        log.info("The model is too large for the checks that fit it again, so they are skipped.")
        return None
    first = posterior.evaluate(start)
    return None if first.failure else Refit(posterior, first.approximation)
