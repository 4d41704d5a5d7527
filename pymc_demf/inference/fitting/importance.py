"""Adaptive importance sampling around a mode, with Pareto-smoothed weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from pymc_demf.inference.fitting.optimise import PosteriorMode
from pymc_demf.results.weights import K_HAT_LIMIT, pareto_smooth

# A function from rows of points to their log-densities.
Densities = Callable[[np.ndarray], np.ndarray]

_TAILS = stats.t(df=7)
_MAX_ROUNDS = 4


class Proposal(NamedTuple):
    """A skewed Student-t proposal distribution for importance sampling.

    It is x = `centre` + `root` z, where each z is an independent split Student-t variable with the
    scale `below` left of zero and `above` right of it (Geweke, 1989).
    """

    centre: np.ndarray
    root: np.ndarray
    below: np.ndarray
    above: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `count` points from the proposal, as a scrambled Sobol sequence."""
        sobol = stats.qmc.Sobol(len(self.centre), rng=rng)
        u = sobol.random_base2(int(np.ceil(np.log2(count))))[:count].clip(1e-12, 1 - 1e-12)
        share = self.below / (self.below + self.above)
        tail = -_TAILS.ppf(np.minimum(u / share, (1 - u) / (1 - share)) / 2)
        return self.centre + (tail * np.where(u < share, -self.below, self.above)) @ self.root.T

    def logp(self, x: np.ndarray) -> np.ndarray:
        """Return the proposal's log-density at each row of `x`."""
        z = np.linalg.solve(self.root, (x - self.centre).T).T
        scaled = z / np.where(z < 0, self.below, self.above)
        sides = _TAILS.logpdf(scaled) - np.log((self.below + self.above) / 2)
        return sides.sum(axis=1) - np.linalg.slogdet(self.root)[1]


class WeightedSample(NamedTuple):
    """Points with their log-densities, normalised importance weights and Pareto k-hat."""

    points: np.ndarray
    logp: np.ndarray
    weights: np.ndarray
    k_hat: float

    @property
    def ess(self) -> float:
        """The effective sample size of the importance weights."""
        return float(1 / np.square(self.weights).sum())


def importance_sample(
    logp: Densities, mode: PosteriorMode, count: int, rng: np.random.Generator, probe: bool
) -> WeightedSample:
    """Return an importance sample from the log-density `logp`, proposed around its `mode`.

    Each of up to four rounds adds `count` points from a proposal fitted to the earlier ones, until
    the weights are good. With `probe`, a few evaluations first fit the initial proposal to the
    density's skewness. Raise RuntimeError if almost no point has a finite density.
    """
    if not len(mode.point):
        return WeightedSample(mode.point[None], logp(mode.point[None]), np.ones(1), 0.0)
    even = np.ones(len(mode.point))
    proposals = [_first_proposal(logp, mode) if probe else Proposal(*mode[:2], even, even)]
    points, densities = np.empty((0, len(mode.point))), np.empty(0)
    while True:
        new = proposals[-1].draw(count, rng)
        points, densities = np.vstack([points, new]), np.append(densities, logp(new))
        possible = np.isfinite(densities)
        if possible.sum() < 25:
            raise RuntimeError(
                f"Only {possible.sum()} of {len(points)} points around the mode have a finite "
                "density. Use proper, tighter priors, or pm.sample() on marginalize(model)."
            )
        points_in, densities_in = points[possible], densities[possible]
        mixture = logsumexp([proposal.logp(points_in) for proposal in proposals], axis=0)
        sample = WeightedSample(points_in, densities_in, *pareto_smooth(densities_in - mixture))
        good = sample.k_hat <= K_HAT_LIMIT and sample.ess >= 0.4 * count
        if good or len(proposals) == _MAX_ROUNDS:
            return sample
        proposals.append(_refit(sample, proposals[-1]))


def _first_proposal(logp: Densities, mode: PosteriorMode) -> Proposal:
    """Return a split Student-t proposal fitted to the log-density `logp` around its `mode`.

    The centre is moved uphill along the Gaussian approximation's axes, since `logp` may be skewed
    or differ from the function that was maximised. Each side of each axis is then scaled by the
    drop in log-density over two sds.
    """

    def sides(x: np.ndarray, distance: float) -> np.ndarray:
        """Return the log-density `distance` sds below and above `x` on each axis, as two rows."""
        return logp(x + distance * np.vstack([-mode.root.T, mode.root.T])).reshape(2, -1)

    below, above = np.maximum(sides(mode.point, 0.5), -1e300)
    centres = np.array([mode.point, mode.point + mode.root @ (above - below).clip(-3, 3)])
    at_centres = logp(centres)
    centre = centres[int(np.argmax(at_centres))]
    drops = max(at_centres) - sides(centre, 2)
    return Proposal(centre, mode.root, *np.sqrt(2 / drops.clip(0.3, 20)))


def _refit(sample: WeightedSample, last: Proposal) -> Proposal:
    """Return a proposal with the weighted sample's mean and covariance, slightly widened.

    The covariance is shrunk towards that of the `last` proposal if the effective sample size is
    small.
    """
    centre = sample.weights @ sample.points
    z = np.linalg.solve(last.root, (sample.points - centre).T)
    shrinkage = sample.ess / (sample.ess + len(centre))
    covariance = shrinkage * (z * sample.weights) @ z.T + (1 - shrinkage) * np.eye(len(centre))
    wider = np.full(len(centre), 1 + 0.5 / len(centre))
    return Proposal(centre, last.root @ np.linalg.cholesky(covariance), wider, wider)
