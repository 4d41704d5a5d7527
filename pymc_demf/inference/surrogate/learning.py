"""Choosing the points at which to evaluate a density, until more would change nothing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_demf.inference.surrogate.density import Known, Pool, Surrogate
from pymc_demf.inference.surrogate.frame import Frame
from pymc_demf.inference.surrogate.spline import spread_out
from pymc_demf.results.weights import resample

_CANDIDATES = 400
_TAILS = (0.025, 0.975)
# In sds of the frame: each coordinate is tried this far out on both sides.
_REACH = 3.0


class Learnt(NamedTuple):
    """A surrogate, and how the one before it fared against the points of the last round."""

    surrogate: Surrogate
    pool: Pool
    error: float  # see `change`


def learn(
    evaluate: Callable[[np.ndarray], Known],
    frame: Frame,
    bounded: np.ndarray,
    most: int,
    enough: float,
    rng: np.random.Generator,
    first: np.ndarray | None = None,
    first_may_do: bool = True,
) -> Learnt | None:
    """Begin at the `frame`'s centre and two sds along its axes, and add rounds of points.

    Other `first` points may be given, of which the first is near the centre. Unless
    `first_may_do`, at least one round follows them.

    It stops when the `change` that a round made is small `enough`, or at `most` points. There is
    no result if the density vanishes at a point where the surrogate has mass.
    """
    k = len(bounded)
    axes = frame.backward(np.vstack([np.zeros(k), 2 * np.eye(k), -2 * np.eye(k)]))
    known = evaluate(first := axes if first is None else first)
    before = None
    if np.isfinite(known.logp[0]):
        before = Surrogate(frame, known.where(np.arange(1))._replace(corrections=np.zeros(1)))
    while before is not None and np.isfinite(known.logp).all():
        surrogate, pool, weights = _settled(Surrogate(before.frame, known), bounded, rng)
        error = change(pool.x, before.weights(pool), weights)
        # The first points lie on the axes, and show nothing of what lies between.
        done = error < (enough if len(known.x) > len(first) else first_may_do * enough / 2)
        if done or len(known.x) + 2 * k > most:
            return Learnt(surrogate, pool, error)
        # A long tail shows itself only to points that lie beyond it, so the density is flattened.
        wider = softmax(k / (k + 2.5) * surrogate(pool.x) - pool.logq)
        candidates = pool.x[np.unique(resample(wider, _CANDIDATES, rng))]
        t, taken = (surrogate.frame.forward(x)[0] for x in (candidates, known.x))
        t = t.clip(-1.1 * _REACH, 1.1 * _REACH)
        new = _reaching_the_tails(t[spread_out(t, min(2 * k, len(t)), taken)], taken)
        found = evaluate(surrogate.frame.backward(new))
        # Far out, as where an sd all but vanishes, a value may be beyond the arithmetic.
        kept = np.isfinite(found.logp) | (np.abs(new).max(axis=1) < 0.9 * _REACH)
        known, before, most = known.joined(found.where(kept)), surrogate, most - int((~kept).sum())
    return None


def _reaching_the_tails(new: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """The new points, of which the outermost move further out where no point has been."""
    for side in (-1, 1):
        short = np.flatnonzero((side * np.vstack([new, taken])).max(axis=0) < 0.9 * _REACH)
        new[(side * new).argmax(axis=0)[short], short] = side * _REACH
    return new


def _settled(
    surrogate: Surrogate, bounded: np.ndarray, rng: np.random.Generator
) -> tuple[Surrogate, Pool, np.ndarray]:
    """The surrogate in a frame that was fitted to itself, and a weighted pool."""
    for turn in range(4):
        weights = surrogate.weights(pool := Pool.drawn(surrogate.frame, rng))
        if turn == 3 or (turn and len(weights) * np.square(weights).sum() < 2.5):
            break
        surrogate = Surrogate(surrogate.frame.refitted(pool.x, weights, bounded), surrogate.known)
    return surrogate, pool, weights


def change(x: np.ndarray, old: np.ndarray, new: np.ndarray) -> float:
    """The most that other weights move a mean, in sds; or twice an sd, or half a 95% limit."""
    order, summaries = x.argsort(axis=0), []
    for weights in (old, new):
        mean = weights @ x
        ends = [
            np.interp(_TAILS, np.cumsum(weights[own]), column[own])
            for column, own in zip(x.T, order.T, strict=True)
        ]
        summaries.append([mean, 2 * np.sqrt(weights @ (x - mean) ** 2), *np.transpose(ends) / 2])
    before, after = np.array(summaries)
    return float((2 * np.abs(after - before) / after[1]).max())
