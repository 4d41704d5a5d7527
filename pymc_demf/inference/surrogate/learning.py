"""Sequential design for the surrogate: adding evaluations until the approximation settles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_demf.inference.surrogate.density import DesignEvaluations, ProposalPool, Surrogate
from pymc_demf.inference.surrogate.spline import farthest_points
from pymc_demf.inference.surrogate.transform import NormalisingTransform
from pymc_demf.results.weights import resample

ACCEPTABLE = 0.15
"""By how many sds the last round of design points may move the posterior, without a warning."""
_N_CANDIDATES = 400
_TAIL_PROBABILITIES = (0.025, 0.975)
# The design extends about this many sds into both tails of each normalised coordinate.
_TAIL_SDS = 3.0


class SurrogateFit(NamedTuple):
    """A fitted surrogate, a proposal sample for it, and an estimate of its error.

    `error` is how far the last round of design points moved the approximate posterior, in standard
    deviations, as measured by `posterior_shift`.
    """

    surrogate: Surrogate
    pool: ProposalPool
    error: float


def most_points(k: int) -> int:
    """Return how many design points in `k` dimensions a Gaussian process can afford."""
    return 1 + 5200 // (k + 1)


def fit_surrogate(
    evaluate: Callable[[np.ndarray], DesignEvaluations],
    transform: NormalisingTransform,
    is_transformed: np.ndarray,
    max_points: int,
    tolerance: float,
    rng: np.random.Generator,
    initial_design: np.ndarray | None = None,
    initial_may_suffice: bool = True,
) -> SurrogateFit | None:
    """Fit a Gaussian process to a log-density in k dimensions, adding up to 2k points a round.

    Return None if the log-density is not finite at an initial design point, or at a later one that
    is not far out in the tails.

    Parameters
    ----------
    evaluate : callable
        Returns the log-density and its gradients at each row of an array (n, k).
    transform : NormalisingTransform
        The initial transform to nearly standard normal coordinates.
    is_transformed : array of bool
        Which hyperparameters are on a transformed scale, such as log or logit.
    max_points : int
        No round is begun that could take the number of evaluations above this, or above twice
        this if the error is not yet `ACCEPTABLE`.
    tolerance : float
        The search stops when a round moves the posterior by less than this many sds.
    rng : Generator
        The source of the proposal samples.
    initial_design : array (n, k), optional
        The initial design, whose first point must be near the centre. By default, it is the centre
        and the points two sds from it in both directions along each normalised axis.
    initial_may_suffice : bool
        Whether the initial design may suffice, if its error is below half the tolerance.
    """
    k = len(is_transformed)
    axes = transform.backward(np.vstack([np.zeros(k), 2 * np.eye(k), -2 * np.eye(k)]))
    known = evaluate(initial_design := axes if initial_design is None else initial_design)
    before = None
    if np.isfinite(known.logp[0]):
        before = Surrogate(transform, known.where(np.arange(1))._replace(corrections=np.zeros(1)))
    while before is not None and np.isfinite(known.logp).all():
        surrogate, pool, weights = _refit_transform(
            Surrogate(before.transform, known), is_transformed, rng
        )
        error = posterior_shift(pool.x, before.weights(pool), weights)
        # The initial points lie on the axes and miss interactions, so their tolerance is stricter.
        done = error < (
            tolerance if len(known.x) > len(initial_design) else initial_may_suffice * tolerance / 2
        )
        limit = (
            max_points
            if error <= ACCEPTABLE
            else max(max_points, min(2 * max_points, most_points(k)))
        )
        if done or len(known.x) + 2 * k > limit:
            return SurrogateFit(surrogate, pool, error)
        # Only distant points can reveal a long tail, so candidates come from a tempered density.
        tempered = softmax(k / (k + 2.5) * surrogate(pool.x) - pool.logq)
        candidates = pool.x[np.unique(resample(tempered, _N_CANDIDATES, rng))]
        t, existing = (surrogate.transform.forward(x)[0] for x in (candidates, known.x))
        t = t.clip(-1.1 * _TAIL_SDS, 1.1 * _TAIL_SDS)
        new = _extend_into_tails(t[farthest_points(t, min(2 * k, len(t)), existing)], existing)
        found = evaluate(surrogate.transform.backward(new))
        # Far in the tails, as where an sd is almost zero, an evaluation may fail numerically.
        # Such points are dropped, but still count towards the limit.
        kept = np.isfinite(found.logp) | (np.abs(new).max(axis=1) < 0.9 * _TAIL_SDS)
        known, before, max_points = (
            known.joined(found.where(kept)),
            surrogate,
            max_points - int((~kept).sum()),
        )
    return None


def _extend_into_tails(new: np.ndarray, existing: np.ndarray) -> np.ndarray:
    """Move the outermost `new` design points out to ±3 in any tail that no point has reached.

    `new` and the earlier design points, `existing`, are rows in coordinates that are nearly
    standard normal. Both tails of each coordinate are checked. `new` is modified in place and
    returned.
    """
    for side in (-1, 1):
        short = np.flatnonzero((side * np.vstack([new, existing])).max(axis=0) < 0.9 * _TAIL_SDS)
        new[(side * new).argmax(axis=0)[short], short] = side * _TAIL_SDS
    return new


def _refit_transform(
    surrogate: Surrogate, is_transformed: np.ndarray, rng: np.random.Generator
) -> tuple[Surrogate, ProposalPool, np.ndarray]:
    """Refit the map that makes the approximate posterior `surrogate` nearly standard normal.

    Return the surrogate rebuilt in the new coordinates, a Student-t proposal sample and its
    importance weights. It refits up to three times, until the effective sample size exceeds 40%.
    `is_transformed` marks the log and logit coordinates.
    """
    for iteration in range(4):
        weights = surrogate.weights(pool := ProposalPool.drawn(surrogate.transform, rng))
        if iteration == 3 or (iteration and len(weights) * np.square(weights).sum() < 2.5):
            break
        surrogate = Surrogate(
            surrogate.transform.refitted(pool.x, weights, is_transformed), surrogate.known
        )
    return surrogate, pool, weights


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
    return float((2 * np.abs(after - before) / after[1]).max())
