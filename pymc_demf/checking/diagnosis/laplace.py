"""The peak of a model's marginal posterior, as a yardstick for any fit of it."""

from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.analysis.roles import NotLatentGaussian
from pymc_demf.inference.fitting.explore import MANY_PARAMETERS
from pymc_demf.inference.fitting.optimise import Peak, find_peak
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.results.progress import log

# Beyond this, the few dozen gradients would take more than some minutes.
_MOST_FLOPS = 1e11


class Laplace(NamedTuple):
    """A posterior and its peak."""

    posterior: MarginalPosterior
    peak: Peak


def posterior_of(model: pm.Model) -> MarginalPosterior | None:
    """None if the fields cannot be integrated out, or only at too great a cost."""
    try:
        posterior = MarginalPosterior(MarginalLikelihood(describe(model)))
    except NotLatentGaussian:
        return None
    start = posterior.hyperprior.start
    if posterior.marginal.flops > _MOST_FLOPS or len(start) > MANY_PARAMETERS:
        log.info("The model is too large for the checks that fit it again, which are left out.")
        return None
    return None if posterior.evaluate(start).failure else posterior


def laplace_of(posterior: MarginalPosterior) -> Laplace:
    def density(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = [posterior.evaluate(x) for x in points]
        return np.array([x.logp for x in found]), np.reshape(
            [x.gradient for x in found], points.shape
        )

    return Laplace(
        posterior, find_peak(density, posterior.hyperprior.start, posterior.hyperprior.bounded)
    )
