"""From the start to the parameters' posterior: a surrogate, or else weighted points."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_demf.inference.fitting.evaluations import Evaluations, HigherPoint
from pymc_demf.inference.fitting.importance import Weighted, importance_sample
from pymc_demf.inference.fitting.optimise import (
    NEAR,
    Peak,
    around,
    find_peak,
    refined,
    rough_peak,
    scored_peak,
)
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.inference.surrogate.density import Surrogate
from pymc_demf.inference.surrogate.learning import fit_surrogate
from pymc_demf.inference.surrogate.transform import NormalisingTransform
from pymc_demf.results.progress import Progress
from pymc_demf.results.weights import pareto_smooth, resample

MANY_PARAMETERS, MOST_PARAMETERS = 40, 100
_MAX_RESTARTS = 4
# In sds, how near the mode a peak must be for a surrogate, which finds its own centre.
_NEAR_FOR_A_SURROGATE = 0.5
# In sds, by how much the last round may still move the posterior. The surrogate that includes the
# round is several times nearer, so only where points are cheap is the first limit worth meeting.
_FINE, TOLERANCE, _CHEAP = 0.08, 0.15, 1e9
# The default number of proposals spends about this many flops.
_BUDGET = 3.5e11
# The flops of an evaluation that takes seconds, and the sd of a log that is all but Gaussian.
_COSTLY, _SHARP = 1e11, 0.25
# One simplex cannot show a skew, which may be left out only below this sd of a log.
_UNSKEWED = 0.07


class NotInterpolated(Exception):
    """No surrogate follows this posterior."""


class Exploration(NamedTuple):
    """The peak, and points around it. With a `surrogate`, they are its pool."""

    peak: Peak
    weighted: Weighted
    corrections: np.ndarray  # of the Laplace value, at those points
    surrogate: Surrogate | None
    error: float  # the surrogate's, in sds: see `learning.change`
    lower_peaks: Sequence[tuple[float, Peak]] = ()  # found first, and how much less mass each has


def explore(
    posterior: MarginalPosterior,
    evaluations: Evaluations,
    proposals: int | None,
    rng: np.random.Generator,
    progress: Progress,
    may_weigh: bool = True,
) -> Exploration:
    """Find the peak and look around it, and start again from any point that is higher.

    Unless it `may_weigh` points, it raises `NotInterpolated` where a surrogate fails.
    """
    bounded, peaks = posterior.hyperprior.bounded, list[tuple[float, Peak]]()
    marginal, start = posterior.marginal, posterior.hyperprior.start
    if not proposals and len(bounded) and marginal.flops > _CHEAP and marginal.is_exact:
        scored = None
        if evaluations.can_score:
            scored = scored_peak(evaluations.gradients, evaluations.information, start)
        rough = scored or rough_peak(evaluations.gradients, start, bounded)
        if found := _from_few_points(posterior, evaluations, rough, rng, progress):
            return found
        start = scored.mode if scored else start
    within = NEAR if proposals else _NEAR_FOR_A_SURROGATE
    peak = find_peak(evaluations.gradients, start, bounded, within)
    restarts = 0
    while True:
        [height], _ = evaluations.gradients(peak.mode[None])
        mass = height + np.linalg.slogdet(peak.root)[1]
        evaluations.ceiling = height + 0.3 if len(bounded) and restarts < _MAX_RESTARTS else np.inf
        try:
            found = (
                None if proposals else _interpolated(posterior, evaluations, peak, rng, progress)
            )
            if not (found or may_weigh):
                raise NotInterpolated
            found = found or _weighed(posterior, evaluations, peak, proposals, rng, progress)
            return found._replace(lower_peaks=[(mass - own, other) for own, other in peaks])
        except HigherPoint as higher:
            progress.stage("Finding a higher mode")
            new = find_peak(evaluations.gradients, higher.x, bounded)
        if new.converged:
            peak, peaks, restarts = new, [*peaks, (mass, peak)], restarts + 1
        else:
            # The density rises without end, as in a funnel's neck, where there is no mass.
            peak, restarts = peak._replace(converged=False, flattest=new.flattest), _MAX_RESTARTS


def is_costly(marginal: MarginalLikelihood) -> bool:
    """Whether the data are Gaussian and so many that each evaluation counts."""
    return (
        marginal.flops > _COSTLY and marginal.is_exact and marginal.model.hyperparameters.size > 0
    )


def most_points(marginal: MarginalLikelihood) -> int:
    """How many a surrogate may have."""
    size = marginal.model.hyperparameters.size
    if is_costly(marginal):
        return 1 + 6 * size
    return min(max(1 + 14 * size, 49), 1 + 5200 // (size + 1))


def _from_few_points(
    posterior: MarginalPosterior,
    evaluations: Evaluations,
    peak: Peak,
    rng: np.random.Generator,
    progress: Progress,
) -> Exploration | None:
    """For sharp posteriors: the points that measure the curvature serve the surrogate too."""
    bounded = posterior.hyperprior.bounded
    for _ in range(2):
        if not (bounded.all() and (np.linalg.norm(peak.root, axis=1) < _SHARP).all()):
            break
        if not np.isfinite((known := evaluations.known(peak, around(peak))).logp).all():
            break
        if (peak := refined(peak, known.x, known.gradients)).converged:
            return _interpolated(posterior, evaluations, peak, rng, progress, known.x)
    return None


def number_of_proposals(proposals: int | None, marginal: MarginalLikelihood, size: int) -> int:
    """How many points of `size` coordinates to weigh in a round: those asked for, or by cost."""
    if proposals is not None:
        return proposals
    affordable = np.clip(np.floor(np.log2(_BUDGET / marginal.flops)), 7, 10)
    return int(2 ** max(affordable, np.ceil(np.log2(24 * size + 1))))


def _interpolated(
    posterior: MarginalPosterior,
    evaluations: Evaluations,
    peak: Peak,
    rng: np.random.Generator,
    progress: Progress,
    first: np.ndarray | None = None,
) -> Exploration | None:
    """None if the posterior is not of a kind that a surrogate follows."""
    bounded, size = posterior.hyperprior.bounded, len(peak.mode)
    if not (peak.converged and 0 < size <= MANY_PARAMETERS):
        return None
    progress.stage("Exploring around it")
    transform = NormalisingTransform.gaussian(peak.mode, peak.root @ peak.root.T, bounded)
    most = most_points(posterior.marginal)
    enough = _FINE if posterior.marginal.flops < _CHEAP or size > 8 else TOLERANCE
    may_do = first is None or bool((np.linalg.norm(peak.root, axis=1) < _UNSKEWED).all())
    evaluate = partial(evaluations.known, peak)
    learnt = fit_surrogate(evaluate, transform, bounded, most, enough, rng, first, may_do)
    if learnt is None or not learnt.error <= 2 * TOLERANCE:
        return None
    surrogate, pool = learnt.surrogate, learnt.pool
    logp = surrogate(pool.x)
    weighted = Weighted(pool.x, logp, *pareto_smooth(logp - pool.logq))
    walls = (posterior.hyperprior.logp(x) == -np.inf for x in _outermost(surrogate, weighted))
    if weighted.ess < 100 or any(walls):
        return None
    return Exploration(peak, weighted, surrogate.corrections(pool.x), surrogate, learnt.error)


def _outermost(surrogate: Surrogate, weighted: Weighted) -> np.ndarray:
    """The ends of a thousand draws, along each coordinate and each axis of the frame."""
    x = weighted.points[resample(weighted.weights, 1000, np.random.default_rng(0))]
    both = np.hstack([x, surrogate.transform.whitened(x)])
    return x[np.union1d(both.argmin(axis=0), both.argmax(axis=0))]


def _weighed(
    posterior: MarginalPosterior,
    evaluations: Evaluations,
    peak: Peak,
    proposals: int | None,
    rng: np.random.Generator,
    progress: Progress,
) -> Exploration:
    """The skew is probed first, unless the rows are Gaussian and every parameter is known to 5%."""
    count = number_of_proposals(proposals, posterior.marginal, len(peak.mode))
    sharp = posterior.hyperprior.bounded & (np.linalg.norm(peak.root, axis=1) < 0.05)
    probe = not (peak.converged and sharp.all() and posterior.marginal.is_exact)
    progress.stage("Weighing points around it", count + probe * (4 * len(peak.mode) + 2))
    weighted = importance_sample(partial(evaluations.densities, peak), peak, count, rng, probe)
    return Exploration(
        peak, weighted, np.array([*map(evaluations.correction, weighted.points)]), None, 0.0
    )
