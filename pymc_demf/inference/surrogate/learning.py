"""Sequential design for the surrogate: adding evaluations until the approximation settles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from pymc_demf.inference.surrogate.density import DesignEvaluations, Surrogate
from pymc_demf.inference.surrogate.proposal import POOL_SIZE, ProposalPool, student_points
from pymc_demf.inference.surrogate.spline import farthest_points
from pymc_demf.inference.surrogate.transform import NormalisingTransform
from pymc_demf.results.weights import resample

TARGET = 0.075
"""The design is complete when a round of points moves the posterior by fewer sds than this."""
_N_CANDIDATES = 400
_TAIL_PROBABILITIES = (0.025, 0.975)
# A tail holds this share of the mass, and needs a design point within so many sds of its centre.
_TAIL_MASS, _NEAR = 0.003, 1.3
# The other design points lie within so many sds in each coordinate.
_BULK = 3.3


class SurrogateFit(NamedTuple):
    """A fitted surrogate, a proposal sample with its log-densities there, and an estimated error.

    `error` is how far the last round of design points moved the approximate posterior, in standard
    deviations, as measured by `posterior_shift`. It is infinite if the density itself is not finite
    at some point near the bulk of the posterior, which a surrogate cannot represent.
    """

    surrogate: Surrogate
    pool: ProposalPool
    logp: np.ndarray
    error: float


def most_points(k: int) -> int:
    """Return the most design points in `k` dimensions, which bounds the Gaussian process's cost."""
    return min(25 + 20 * k, 1 + 5200 // (k + 1))


def fit_surrogate(
    evaluate: Callable[[np.ndarray], DesignEvaluations],
    known: DesignEvaluations,
    transform: NormalisingTransform,
    max_points: int,
    rng: np.random.Generator,
) -> SurrogateFit:
    """Fit a Gaussian process to a log-density in k dimensions, adding design points in rounds.

    A round visits any tail that no point is near. If the one before moved the posterior by `TARGET`
    or more, it is filled up to k + 1 points, or up to three times as many for a skewed posterior.
    The design is complete when neither is called for.

    Parameters
    ----------
    evaluate : callable
        Returns the log-density and its gradients at each row of an array (n, k).
    known : DesignEvaluations
        The evaluations so far, all finite. They are the first round.
    transform : NormalisingTransform
        The transform to the coordinates in which a first Gaussian approximation is standard.
    max_points : int
        No round is begun that would take the number of new evaluations above this.
    rng : Generator
        The source of the proposal sample.
    """
    k, is_transformed = len(transform.centre), transform.coordinates.is_transformed
    largest = max(map(len, parts := transform.coordinates.members))
    t = student_points(POOL_SIZE, k, rng)
    before: Callable[[np.ndarray], np.ndarray] = transform.normal_logp
    # The first points cannot show the tails. A log's skewness there is of the order of its sd.
    at_least = np.where(is_transformed, np.linalg.norm(transform.root, axis=1), 1).max()
    errors, failed = list[float](), np.empty((0, k))
    while True:
        surrogate, pool, logp = _refit_transform(Surrogate(transform, known), t)
        old, new = (softmax(x - pool.logq) for x in (before(pool.x), logp))
        # If typical points seem higher than any that was evaluated, the surrogate has a false peak.
        false_peak = new @ logp - np.nanmax(known.logp + known.corrections) - 0.5
        error = max(posterior_shift(pool.x, old, new), at_least, false_peak)
        fitted = SurrogateFit(surrogate, pool, logp, error)
        visited = np.vstack([surrogate.design, surrogate.transform.forward(failed)[0]])
        tails = _unvisited_tails(t, new, visited, parts)
        if error < TARGET and not (errors and len(tails)):
            return fitted
        # The other points fill the gaps, in a tempered density that reaches further out.
        tempered = softmax(largest / (largest + 2.5) * logp - pool.logq)
        candidates = t[np.unique(resample(tempered, _N_CANDIDATES, rng))]
        candidates = candidates.clip(-_BULK, _BULK)
        skewness = np.abs(surrogate.transform.powers - 1).max()
        count = round(max(largest + 1, 4) * (1 + 3 * skewness))
        wanted = count - len(tails) if error >= TARGET else 0
        taken = np.vstack([visited, tails])
        chosen = farthest_points(candidates, min(wanted, len(candidates)), taken)
        points = np.vstack([tails, candidates[chosen]])
        errors.append(error)
        if (max_points := max_points - len(points)) < 0:
            # A design that has not settled may have had one small shift by chance.
            return fitted._replace(error=max(errors[-2:]))
        found = evaluate(surrogate.transform.backward(points))
        # Far in the tails, as where an sd is almost zero, an evaluation may fail numerically.
        if (np.abs(points[~np.isfinite(found.logp)]).max(axis=1) < 0.8 * _BULK).any():
            return fitted._replace(error=np.inf)
        failed = np.vstack([failed, found.x[~np.isfinite(found.logp)]])
        known = known.joined(found.where(np.isfinite(found.logp)))
        before, transform = surrogate, surrogate.transform
        at_least = error * (len(points) < count)  # A few points cannot show it to be smaller.


def _unvisited_tails(
    t: np.ndarray, weights: np.ndarray, design: np.ndarray, parts: list[np.ndarray]
) -> np.ndarray:
    """Return as rows the centres of the tails of a weighted sample `t` that lack a `design` point.

    Each coordinate has two tails, whose centres follow any ridge along which the posterior extends.
    One point can visit a tail in each of the independent `parts`, which list their coordinates.
    """
    points, count = np.zeros((2 * t.shape[1], t.shape[1])), 0
    for own in parts:
        orders = np.hstack([t[:, own], -t[:, own]]).T.argsort(axis=1)
        shares = np.diff(np.minimum(np.cumsum(weights[orders], axis=1), _TAIL_MASS), prepend=0)
        centres = np.array([x @ t[order][:, own] for x, order in zip(shares, orders, strict=True)])
        # A tail has few points, so a coordinate within two standard errors of zero is only noise.
        centres *= centres**2 > 4 * np.square(shares).sum(axis=1, keepdims=True)
        centres /= _TAIL_MASS
        centres = centres[cdist(centres, design[:, own]).min(axis=1) > _NEAR]
        points[: len(centres), own], count = centres, max(count, len(centres))
    return points[:count]


def _refit_transform(
    surrogate: Surrogate, t: np.ndarray
) -> tuple[Surrogate, ProposalPool, np.ndarray]:
    """Refit the map that makes the approximate posterior `surrogate` nearly standard normal.

    Return the surrogate rebuilt in the new coordinates, the proposal sample that the Student-t
    points `t` give in those, and the surrogate's log-densities there. It refits up to three times,
    until the effective sample size exceeds 40%.
    """
    known = surrogate.known
    highest = known.x[[np.nanargmax(known.logp + known.corrections)]]
    for iteration in range(4):
        pool = ProposalPool.of(surrogate.transform, t)
        weights = softmax((logp := surrogate(pool.x)) - pool.logq)
        if iteration == 3 or (iteration and len(weights) * np.square(weights).sum() < 2.5):
            break
        transform = surrogate.transform.refitted(pool.x, weights)
        # A map that puts the highest evaluation in a tail is following a false peak.
        if np.abs(transform.forward(highest)[0]).max() > _BULK / 2:
            break
        surrogate = Surrogate(transform, known, surrogate.kernel)
    return surrogate, pool, logp


def posterior_shift(x: np.ndarray, old: np.ndarray, new: np.ndarray) -> float:
    """Return how far the summaries of a sample `x` move when its weights go from `old` to `new`.

    The result is the largest, over all coordinates, of the change in the mean, twice the change in
    the sd, and half the change in the 2.5% or 97.5% quantile, each in units of the new sd.
    """
    order, summaries = x.argsort(axis=0), []
    for weights in (old, new):
        mean = weights @ x
        ends = [
            np.interp(_TAIL_PROBABILITIES, np.cumsum(weights[own]), column[own])
            for column, own in zip(x.T, order.T, strict=True)
        ]
        summaries.append([mean, 2 * np.sqrt(weights @ (x - mean) ** 2), *np.transpose(ends) / 2])
    before, after = np.array(summaries)
    return float((2 * np.abs(after - before) / np.maximum(after[1], 1e-100)).max())
