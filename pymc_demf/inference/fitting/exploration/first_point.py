"""The first evaluation of a fit, which checks the model and identifies it to a checkpoint."""

import numpy as np

from pymc_demf.inference.fitting.exploration.checkpoint import Checkpoint
from pymc_demf.inference.fitting.exploration.evaluations import Evaluations
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.parallel.workers import Workers
from pymc_demf.results.progress import Progress


class CannotStart(RuntimeError):
    """An error raised if the marginal posterior cannot be computed at the initial values."""


def begin(
    workers: Workers[MarginalPosterior], checkpoint: Checkpoint, progress: Progress
) -> Evaluations:
    """Start a fit: evaluate the hyperparameters' log posterior at their initial values.

    Return a cache of evaluations that holds this one, computes others on the `workers` and records
    them in the `checkpoint`. Raise `CannotStart` if the initial density is not finite, and
    ValueError if the `checkpoint` belongs to another model.
    """
    posterior = workers.shared
    hyperprior, start = posterior.hyperprior, posterior.hyperprior.start
    progress.stage("Finding the hyperparameters' mode")
    logp, gradient, failure, approximation = posterior.evaluate(start)
    if failure:
        faulty = posterior.plan.model.describe_non_finite(hyperprior.values(start))
        raise CannotStart(
            f"`fit` cannot start: at the initial values, {faulty or failure}. The likelihood "
            "must be smooth in the field. Check the data, the covariates and the link "
            "function, set `initval` on the hyperparameters, or use pm.sample()."
        )
    checkpoint.begin(hyperprior.labels.tolist(), np.hstack([logp, start, gradient]))
    if ("gradient", start) not in checkpoint:
        checkpoint.add("gradient", start, {"logp": logp, "gradient": gradient})
    return Evaluations(workers, checkpoint, progress.advance, approximation)
