"""Adaptive importance sampling, with Pareto-smoothed weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_demf.inference.surrogate.proposal import proposal_logp, student_points
from pymc_demf.inference.surrogate.transform import NormalisingTransform
from pymc_demf.results.weights import K_HAT_LIMIT, pareto_smooth

LEAST_ESS = 25
"""The effective sample size below which an importance sample is not to be trusted."""
_MAX_ROUNDS = 4


class WeightedSample(NamedTuple):
    """Points with their log-densities, normalised importance weights and Pareto k-hat."""

    points: np.ndarray
    logp: np.ndarray
    weights: np.ndarray
    k_hat: float
    log_integral: float  # the estimated log of the density's integral

    @classmethod
    def of(cls, x: np.ndarray, logp: np.ndarray, logq: np.ndarray, count: int) -> "WeightedSample":
        """Return the points `x` with their weights, given the density's and the proposal's logs.

        They are those of `count` proposals at which the density is not zero.
        """
        return cls(x, logp, *pareto_smooth(logp - logq), logsumexp(logp - logq) - np.log(count))

    @property
    def ess(self) -> float:
        """The effective sample size of the importance weights."""
        return float(1 / np.square(self.weights).sum())


def number_of_proposals(proposals: int | None, size: int) -> int:
    """Return the points in each round of importance sampling: `proposals`, or enough for `size`."""
    return proposals or int(2 ** np.ceil(np.log2(max(24 * size, 512))))


def importance_sample(
    logp: Callable[[np.ndarray], np.ndarray],
    transform: NormalisingTransform,
    count: int,
    rng: np.random.Generator,
) -> WeightedSample:
    """Return an importance sample from `logp`, a function from rows of points to log-densities.

    The first `count` points are Student-t in the coordinates of `transform`. Until the weights are
    good, up to three more rounds follow, each with a transform fitted to all the earlier points.
    Raise RuntimeError if almost no point has a finite density.
    """
    if not (size := len(transform.centre)):
        value = logp(np.empty((1, 0)))
        return WeightedSample(np.empty((1, 0)), value, np.ones(1), 0.0, value[0])
    transforms, points, densities = [transform], np.empty((0, size)), np.empty(0)
    while True:
        new = transforms[-1].backward(student_points(count, size, rng))
        points, densities = np.vstack([points, new]), np.append(densities, logp(new))
        possible = np.isfinite(densities)
        is_last = len(transforms) == _MAX_ROUNDS
        if possible.sum() < LEAST_ESS:
            if is_last:
                raise RuntimeError(
                    f"Only {possible.sum()} of {len(points)} points around the mode have a finite "
                    "density. Use proper, tighter priors, or pm.sample() on marginalize(model)."
                )
            transforms.append(transforms[-1])
            continue
        x, kept = points[possible], densities[possible]
        mixture = logsumexp([proposal_logp(own, x) for own in transforms], axis=0)
        sample = WeightedSample.of(x, kept, mixture - np.log(len(transforms)), len(points))
        if is_last or (sample.k_hat <= K_HAT_LIMIT and sample.ess >= max(0.4 * count, LEAST_ESS)):
            return sample
        transforms.append(transforms[-1].refitted(x, sample.weights))
