"""The exploration of the hyperparameters' posterior: a search, a surrogate, importance sampling.

Each step starts from what the one before has found. How far each goes depends only on its measured
error, and never on the machine's speed or free memory.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_demf.inference.analysis.description import MANY_HYPERPARAMETERS
from pymc_demf.inference.fitting.exploration.evaluations import Evaluations
from pymc_demf.inference.fitting.exploration.importance import (
    WeightedSample,
    importance_sample,
    number_of_proposals,
)
from pymc_demf.inference.fitting.exploration.optimise import PosteriorMode, find_posterior_mode
from pymc_demf.inference.fitting.exploration.other_modes import APART, other_modes
from pymc_demf.inference.surrogate.density import DesignEvaluations, Surrogate
from pymc_demf.inference.surrogate.learning import TARGET, fit_surrogate, most_points
from pymc_demf.inference.surrogate.transform import Coordinates, NormalisingTransform
from pymc_demf.results.progress import Progress
from pymc_demf.results.weights import resample

MAX_HYPERPARAMETERS = 100
_MAX_RESTARTS = 4
# How near the mode, in sds, the search must come. The later steps find their own centre.
_NEAR = 0.5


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
    lower_modes: Sequence[PosteriorMode] = ()

    def further_modes(self) -> Iterator[tuple[int, float]]:
        """Yield each mode that the sample misses, as the coordinate that differs most and a mass.

        That mass is relative to the sampled mode's, in their Gaussian approximations.
        """
        mean = self.sample.weights @ self.sample.points
        sds = np.maximum(np.sqrt(self.sample.weights @ (self.sample.points - mean) ** 2), 1e-300)
        seen = [mean]
        for other in (x for x in self.lower_modes if x.converged):
            if all((np.abs(other.point - x) > APART * sds).any() for x in seen):
                seen.append(other.point)
                widths = np.linalg.slogdet(np.linalg.solve(self.mode.root, other.root))[1]
                gaps = np.abs(other.point - mean) / sds
                yield int(gaps.argmax()), float(np.exp(other.logp - self.mode.logp + widths))


def explore(
    evaluations: Evaluations,
    proposals: int | None,
    rng: np.random.Generator,
    progress: Progress,
    surrogate_only: bool = False,
) -> Exploration:
    """Find the hyperparameters' posterior mode, and approximate the posterior around it.

    `evaluations` computes and stores the log posterior. It is interpolated by a Gaussian process
    surrogate. Importance sampling follows if that is not accurate enough, or if `proposals` gives
    its number of points per round; with `surrogate_only`, `NotInterpolated` is raised instead. The
    search restarts from any point that proves higher than the mode.
    """
    search = partial(
        find_posterior_mode,
        evaluations.gradients,
        is_transformed=evaluations.posterior.hyperprior.is_transformed,
        within=_NEAR,
        hint=evaluations.information if evaluations.offers_information else None,
        on_simplex=evaluations.simplex,
    )
    mode, lower, restarts = search(evaluations.best_start), list[PosteriorMode](), 0
    while True:
        ceiling = mode.logp + 1 if len(mode.point) and restarts < _MAX_RESTARTS else np.inf
        try:
            others = other_modes(evaluations, mode, _NEAR)
            _require_below(ceiling, [x.point for x in others], [x.logp for x in others])
            found = _around(evaluations, mode, ceiling, proposals, rng, progress, surrogate_only)
            return found._replace(lower_modes=lower + others)
        except _HigherPoint as higher:
            progress.stage("Finding a higher mode")
            restart = higher.x
        if (new := search(restart)).converged:
            mode, lower, restarts = new, [*lower, mode], restarts + 1
        else:
            # The density rises without end, as in a funnel's neck, where there is no mass.
            mode, restarts = mode._replace(converged=False, flattest=new.flattest), _MAX_RESTARTS


def _around(
    evaluations: Evaluations,
    mode: PosteriorMode,
    ceiling: float,
    proposals: int | None,
    rng: np.random.Generator,
    progress: Progress,
    surrogate_only: bool,
) -> Exploration:
    """Approximate the hyperparameters' posterior around one `mode`, by a surrogate if possible.

    Importance sampling follows if the surrogate is not accurate enough, or if `proposals` gives its
    number of points per round. With `surrogate_only`, `NotInterpolated` is raised instead. An
    uncorrected log-density above `ceiling` shows that the mode is not the highest, and raises
    `_HigherPoint`.
    """
    hyperprior, size = evaluations.posterior.hyperprior, len(mode.point)
    coordinates = Coordinates(hyperprior.is_transformed, hyperprior.parts)
    transform = NormalisingTransform.gaussian(mode.point, mode.root @ mode.root.T, coordinates)

    def evaluate(points: np.ndarray) -> DesignEvaluations:
        """Return the log posterior, its gradient and its correction at the design `points`."""
        known = evaluations.design(points, mode)
        _require_below(ceiling, points, known.logp)
        return known

    def density(points: np.ndarray) -> np.ndarray:
        """Return the corrected log posterior at the rows of `points`."""
        logp, corrections = evaluations.densities(points, mode)
        # Subtracting a huge correction would leave only rounding error.
        plain = np.where(abs(corrections) < 1e6, logp - corrections, -np.inf)
        _require_below(ceiling, points, plain)
        return logp

    if mode.converged and 0 < size <= MANY_HYPERPARAMETERS:
        progress.stage("Evaluating design points around the mode")
        limit = 0 if proposals else most_points(size)
        surrogate, pool, logp, error = fit_surrogate(
            evaluate, evaluations.known_around(mode), transform, limit, rng
        )
        sample = WeightedSample.of(pool.x, logp, pool.logq, len(logp))
        possible = (hyperprior.logp(x) > -np.inf for x in _outermost(surrogate, sample))
        if not proposals and error <= 4 * TARGET and sample.ess >= 50 and all(possible):
            return Exploration(mode, sample, surrogate.corrections(pool.x), surrogate, error)
        transform = surrogate.transform if sample.ess >= 50 else transform
    if surrogate_only:
        raise NotInterpolated
    progress.stage("Importance sampling", count := number_of_proposals(proposals, size))
    sample = importance_sample(density, transform, count, rng)
    corrections = np.array([evaluations.correction(x) for x in sample.points])
    return Exploration(mode, sample, corrections, None, 0.0)


def _outermost(surrogate: Surrogate, sample: WeightedSample) -> np.ndarray:
    """Return the most extreme of 1000 points resampled by weight from `sample`, as rows.

    They are the least and greatest in each coordinate, both as given and after whitening by
    `surrogate.transform`.
    """
    x = sample.points[resample(sample.weights, 1000, np.random.default_rng(0))]
    both = np.hstack([x, surrogate.transform.whitened(x)])
    return x[np.union1d(both.argmin(axis=0), both.argmax(axis=0))]


def _require_below(
    ceiling: float, points: np.ndarray | list[np.ndarray], logp: np.ndarray | list[float]
) -> None:
    """Raise `_HigherPoint` at the highest of the `points`, if its log-density exceeds `ceiling`."""
    if np.max(logp, initial=-np.inf) > ceiling:
        raise _HigherPoint(points[np.argmax(logp)])
