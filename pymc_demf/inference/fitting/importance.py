"""Draws around a mode, corrected by Pareto-smoothed importance sampling."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from pymc_demf.inference.fitting.optimise import Peak
from pymc_demf.results.weights import K_HAT_LIMIT, pareto_smooth

# The log-density at rows of points.
Densities = Callable[[np.ndarray], np.ndarray]

_TAILS = stats.t(df=7)
_MAX_ROUNDS = 4


class Proposal(NamedTuple):
    """x = centre + root z, for independent Student z with a scale on each side of zero."""

    centre: np.ndarray
    root: np.ndarray
    below: np.ndarray
    above: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Scrambled Sobol points, which cover the proposal far more evenly than random ones."""
        sobol = stats.qmc.Sobol(len(self.centre), rng=rng)
        u = sobol.random_base2(int(np.ceil(np.log2(count))))[:count].clip(1e-12, 1 - 1e-12)
        share = self.below / (self.below + self.above)
        tail = -_TAILS.ppf(np.minimum(u / share, (1 - u) / (1 - share)) / 2)
        return self.centre + (tail * np.where(u < share, -self.below, self.above)) @ self.root.T

    def logp(self, x: np.ndarray) -> np.ndarray:
        z = np.linalg.solve(self.root, (x - self.centre).T).T
        scaled = z / np.where(z < 0, self.below, self.above)
        sides = _TAILS.logpdf(scaled) - np.log((self.below + self.above) / 2)
        return sides.sum(axis=1) - np.linalg.slogdet(self.root)[1]


class Weighted(NamedTuple):
    """Points with smoothed weights."""

    points: np.ndarray
    logp: np.ndarray
    weights: np.ndarray
    k_hat: float

    @property
    def ess(self) -> float:
        return float(1 / np.square(self.weights).sum())


def importance_sample(
    logp: Densities, peak: Peak, count: int, rng: np.random.Generator, probe: bool
) -> Weighted:
    """Weigh `count` points; while they do badly, add as many from a proposal fitted to them.

    Without `probe`, the first proposal is the peak's own, and not first fitted to its skew.
    """
    if not len(peak.mode):
        return Weighted(peak.mode[None], logp(peak.mode[None]), np.ones(1), 0.0)
    even = np.ones(len(peak.mode))
    proposals = [_first_proposal(logp, peak) if probe else Proposal(*peak[:2], even, even)]
    points, densities = np.empty((0, len(peak.mode))), np.empty(0)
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
        weighted = Weighted(points_in, densities_in, *pareto_smooth(densities_in - mixture))
        good = weighted.k_hat <= K_HAT_LIMIT and weighted.ess >= 0.4 * count
        if good or len(proposals) == _MAX_ROUNDS:
            return weighted
        proposals.append(_refit(weighted, proposals[-1]))


def _first_proposal(logp: Densities, peak: Peak) -> Proposal:
    """Step up the slopes along the peak's axes, then scale each side by its fall over two sds.

    The slopes are those of the skew, and of any correction that the optimiser did not see.
    """

    def sides(x: np.ndarray, distance: float) -> np.ndarray:
        return logp(x + distance * np.vstack([-peak.root.T, peak.root.T])).reshape(2, -1)

    below, above = np.maximum(sides(peak.mode, 0.5), -1e300)
    centres = np.array([peak.mode, peak.mode + peak.root @ (above - below).clip(-3, 3)])
    heights = logp(centres)
    centre = centres[int(np.argmax(heights))]
    falls = max(heights) - sides(centre, 2)
    return Proposal(centre, peak.root, *np.sqrt(2 / falls.clip(0.3, 20)))


def _refit(weighted: Weighted, last: Proposal) -> Proposal:
    """Match the weighted moments, shrunk towards the last proposal while few points count."""
    centre = weighted.weights @ weighted.points
    z = np.linalg.solve(last.root, (weighted.points - centre).T)
    trust = weighted.ess / (weighted.ess + len(centre))
    covariance = trust * (z * weighted.weights) @ z.T + (1 - trust) * np.eye(len(centre))
    wider = np.full(len(centre), 1 + 0.5 / len(centre))
    return Proposal(centre, last.root @ np.linalg.cholesky(covariance), wider, wider)
