"""The exploration of the hyperparameters' posterior, by a surrogate or by importance sampling."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_demf.inference.analysis.description import MANY_HYPERPARAMETERS
from pymc_demf.inference.fitting.evaluations import Evaluations
from pymc_demf.inference.fitting.importance import WeightedSample, importance_sample
from pymc_demf.inference.fitting.optimise import (
    NEAR,
    PosteriorMode,
    find_posterior_mode,
    fisher_scoring,
    refine_mode,
    rough_mode,
    simplex_around,
)
from pymc_demf.inference.marginal.plan import Plan
from pymc_demf.inference.surrogate.density import DesignEvaluations, Surrogate
from pymc_demf.inference.surrogate.learning import ACCEPTABLE, fit_surrogate, most_points
from pymc_demf.inference.surrogate.transform import NormalisingTransform
from pymc_demf.results.progress import Progress
from pymc_demf.results.weights import pareto_smooth, resample

MAX_HYPERPARAMETERS = 100
_MAX_RESTARTS = 4
# How near the mode, in sds, the optimiser must come for a surrogate, which finds its own centre.
_NEAR_FOR_A_SURROGATE = 0.5
# Below `_CHEAP` flops, design points are added until they move the posterior by only `_FINE` sds.
_FINE, _CHEAP = 0.08, 1e9
# By default, a round of importance sampling spends about this many flops.
_BUDGET = 3.5e11
# The flops of an evaluation that takes seconds; and the posterior sd of a log hyperparameter below
# which its posterior is almost Gaussian.
_COSTLY, _SHARP = 1e11, 0.25
# One simplex cannot show skewness, which may be ignored only below this sd of a log.
_UNSKEWED = 0.07


class NotInterpolated(Exception):
    """An error raised if no surrogate fits the posterior, and importance sampling is not wanted."""


class _HigherPoint(Exception):
    """A signal to abandon an exploration, because the density at `x` exceeds that at its mode."""

    def __init__(self, x: np.ndarray) -> None:
        self.x = x


class Exploration(NamedTuple):
    """An approximation to the hyperparameters' posterior: its mode, and a weighted sample.

    With a `surrogate`, the sample's densities come from that. Otherwise they were evaluated.
    """

    mode: PosteriorMode
    sample: WeightedSample
    corrections: np.ndarray  # to the Laplace approximation, at the sample's points
    surrogate: Surrogate | None
    error: float  # the surrogate's estimated error, in posterior sds
    # Other modes, each with the log of the ratio of this mode's mass to its own.
    lower_modes: Sequence[tuple[float, PosteriorMode]] = ()


def explore(
    evaluations: Evaluations,
    proposals: int | None,
    rng: np.random.Generator,
    progress: Progress,
    surrogate_only: bool = False,
) -> Exploration:
    """Find the hyperparameters' posterior mode, and approximate the posterior around it.

    `evaluations` computes and caches the log posterior. It is interpolated by a Gaussian process
    surrogate, unless `proposals` gives a number of points per round for importance sampling. If
    interpolation fails, importance sampling follows, or with `surrogate_only` `NotInterpolated` is
    raised. The search restarts from any point that proves higher than the mode.
    """
    plan, hyperprior = evaluations.posterior
    is_transformed, start, lower = (
        hyperprior.is_transformed,
        hyperprior.start,
        list[tuple[float, PosteriorMode]](),
    )
    if (
        not proposals
        and len(is_transformed)
        and plan.cost.flops > _CHEAP
        and plan.model.is_quadratic
    ):
        scored = None
        if evaluations.offers_information:
            scored = fisher_scoring(evaluations.gradients, evaluations.information, start)
        rough = scored or rough_mode(evaluations.gradients, start, is_transformed)
        if found := _from_few_points(evaluations, rough, rng, progress):
            return found
        start = scored.point if scored else start
    within = NEAR if proposals else _NEAR_FOR_A_SURROGATE
    mode = find_posterior_mode(evaluations.gradients, start, is_transformed, within)
    restarts = 0
    while True:
        [logp], _ = evaluations.gradients(mode.point[None])
        log_mass = logp + np.linalg.slogdet(mode.root)[1]
        ceiling = logp + 0.3 if len(is_transformed) and restarts < _MAX_RESTARTS else np.inf
        try:
            mirrored = _mirrored_modes(evaluations, mode, ceiling)
            found = None if proposals else _by_surrogate(evaluations, mode, ceiling, rng, progress)
            if surrogate_only and not found:
                raise NotInterpolated
            found = found or _by_importance(evaluations, mode, ceiling, proposals, rng, progress)
            earlier = [(log_mass - own, other) for own, other in lower]
            return found._replace(lower_modes=earlier + mirrored)
        except _HigherPoint as higher:
            progress.stage("Finding a higher mode")
            restart = higher.x
        new = find_posterior_mode(evaluations.gradients, restart, is_transformed)
        if new.converged:
            mode, lower, restarts = new, [*lower, (log_mass, mode)], restarts + 1
        else:
            # The density rises without end, as in a funnel's neck, where there is no mass.
            mode, restarts = mode._replace(converged=False, flattest=new.flattest), _MAX_RESTARTS


def _mirrored_modes(
    evaluations: Evaluations, mode: PosteriorMode, ceiling: float
) -> list[tuple[float, PosteriorMode]]:
    """Return the mirror images of `mode`, each with how far its log-density lies below that there.

    The sign of a loading often makes no difference to the data. So each variable that is not a
    scale is tried with the other sign, and so are all of them together. A log-density above
    `ceiling` raises `_HigherPoint`.
    """
    hyperprior = evaluations.posterior.hyperprior
    free, names = ~hyperprior.is_transformed, dict.fromkeys(hyperprior.labels)
    masks = [free, *(free & (hyperprior.labels == name) for name in names)]
    apart = [own for own in masks if (np.abs(mode.point) > 2 * mode.sds)[own].any()]
    if not (apart and mode.converged):
        return []
    points = np.where(np.unique(apart, axis=0), -mode.point, mode.point)
    own, *others = evaluations.gradients(np.vstack([mode.point, points]))[0]
    _require_below(ceiling, points, np.array(others))
    return [(own - logp, mode._replace(point=x)) for logp, x in zip(others, points, strict=True)]


def is_costly(plan: Plan) -> bool:
    """Return whether a model has Gaussian data, hyperparameters, and evaluations taking seconds."""
    model = plan.model
    return plan.cost.flops > _COSTLY and model.is_quadratic and model.hyperparameters.size > 0


def max_design_points(plan: Plan) -> int:
    """Return the most evaluations to spend on interpolating the hyperparameters' posterior."""
    size = plan.model.hyperparameters.size
    if is_costly(plan):
        return 1 + 6 * size
    return min(max(1 + 14 * size, 49), most_points(size))


def number_of_proposals(proposals: int | None, plan: Plan, size: int) -> int:
    """Return the number of points in each round of importance sampling, for `size` coordinates.

    It is `proposals` if the user gave that, and otherwise a power of two chosen from the cost.
    """
    if proposals is not None:
        return proposals
    affordable = np.clip(np.floor(np.log2(_BUDGET / plan.cost.flops)), 7, 10)
    return int(2 ** max(affordable, np.ceil(np.log2(24 * size + 1))))


def _from_few_points(
    evaluations: Evaluations, mode: PosteriorMode, rng: np.random.Generator, progress: Progress
) -> Exploration | None:
    """Approximate a narrow hyperparameter posterior from few evaluations, or return None.

    The gradients at a simplex around the rough `mode` refine it and measure the curvature, and the
    same points begin the interpolation of the log-density. None means that the posterior is too
    wide or irregular for this. `evaluations` computes and caches the log posterior.
    """
    is_transformed = evaluations.posterior.hyperprior.is_transformed
    for _ in range(2):
        if not (is_transformed.all() and (mode.sds < _SHARP).all()):
            break
        if not np.isfinite((known := evaluations.design(mode, simplex_around(mode))).logp).all():
            break
        if (mode := refine_mode(mode, known.x, known.gradients)).converged:
            return _by_surrogate(evaluations, mode, np.inf, rng, progress, known.x)
    return None


def _by_surrogate(
    evaluations: Evaluations,
    mode: PosteriorMode,
    ceiling: float,
    rng: np.random.Generator,
    progress: Progress,
    first: np.ndarray | None = None,
) -> Exploration | None:
    """Interpolate the hyperparameters' log posterior around `mode`, or return None on failure.

    The result holds the interpolant, its estimated error and a weighted sample from it.
    `evaluations` computes the log posterior, and `first` replaces the default initial design
    points. A value above `ceiling` shows that `mode` is not the highest, and raises `_HigherPoint`.
    """
    plan, hyperprior = evaluations.posterior
    is_transformed, size = hyperprior.is_transformed, len(mode.point)
    if not (mode.converged and 0 < size <= MANY_HYPERPARAMETERS):
        return None

    def evaluate(points: np.ndarray) -> DesignEvaluations:
        known = evaluations.design(mode, points)
        _require_below(ceiling, points, known.logp)
        return known

    progress.stage("Evaluating design points around the mode")
    transform = NormalisingTransform.gaussian(mode.point, mode.root @ mode.root.T, is_transformed)
    tolerance = _FINE if plan.cost.flops < _CHEAP or size > 8 else ACCEPTABLE
    may_suffice = first is None or bool((mode.sds < _UNSKEWED).all())
    fitted = fit_surrogate(
        evaluate,
        transform,
        is_transformed,
        max_design_points(plan),
        tolerance,
        rng,
        first,
        may_suffice,
    )
    if fitted is None or not fitted.error <= 2 * ACCEPTABLE:
        return None
    surrogate, pool = fitted.surrogate, fitted.pool
    logp = surrogate(pool.x)
    sample = WeightedSample(pool.x, logp, *pareto_smooth(logp - pool.logq))
    impossible = (hyperprior.logp(x) == -np.inf for x in _outermost(surrogate, sample))
    if sample.ess < 100 or any(impossible):
        return None
    return Exploration(mode, sample, surrogate.corrections(pool.x), surrogate, fitted.error)


def _outermost(surrogate: Surrogate, sample: WeightedSample) -> np.ndarray:
    """Return the most extreme of 1000 points resampled by weight from `sample`, as rows.

    They are the least and greatest in each coordinate, both as given and after whitening by
    `surrogate.transform`.
    """
    x = sample.points[resample(sample.weights, 1000, np.random.default_rng(0))]
    both = np.hstack([x, surrogate.transform.whitened(x)])
    return x[np.union1d(both.argmin(axis=0), both.argmax(axis=0))]


def _by_importance(
    evaluations: Evaluations,
    mode: PosteriorMode,
    ceiling: float,
    proposals: int | None,
    rng: np.random.Generator,
    progress: Progress,
) -> Exploration:
    """Approximate the hyperparameters' posterior around `mode` by adaptive importance sampling.

    Each round has `proposals` points, at which `evaluations` computes the log posterior. The
    proposal is first fitted to the skewness, unless the data are Gaussian and every hyperparameter
    is known to 5%. A plain Laplace log-density above `ceiling` shows that `mode` is not the
    highest, and raises `_HigherPoint`.
    """
    plan, hyperprior = evaluations.posterior

    def density(points: np.ndarray) -> np.ndarray:
        logp, corrections = evaluations.densities(mode, points)
        # Subtracting a huge correction would leave only rounding error.
        _require_below(
            ceiling, points, np.where(abs(corrections) < 1e6, logp - corrections, -np.inf)
        )
        return logp

    count = number_of_proposals(proposals, plan, len(mode.point))
    sharp = hyperprior.is_transformed & (mode.sds < 0.05)
    probe = not (mode.converged and sharp.all() and plan.model.is_quadratic)
    progress.stage("Importance sampling", count + probe * (4 * len(mode.point) + 2))
    sample = importance_sample(density, mode, count, rng, probe)
    corrections = np.array([evaluations.correction(x) for x in sample.points])
    return Exploration(mode, sample, corrections, None, 0.0)


def _require_below(ceiling: float, points: np.ndarray, logp: np.ndarray) -> None:
    """Raise `_HigherPoint` at the highest of the `points`, if its log-density exceeds `ceiling`."""
    if np.max(logp) > ceiling:
        raise _HigherPoint(points[np.argmax(logp)])
