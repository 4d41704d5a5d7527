"""The surrogate density, which is cheap to evaluate and sample, and its proposal distribution."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_demf.inference.surrogate.process import GaussianProcess
from pymc_demf.inference.surrogate.spline import Spline
from pymc_demf.inference.surrogate.transform import NormalisingTransform

# A design point is interpolated almost exactly if its log-density is within this much, plus the
# dimension, of the highest.
_LOGP_DROP = 8.0
# The size of a proposal sample, and the cap on an importance ratio relative to their mean.
_POOL_SIZE, _MAX_RATIO = 4096, 100


class DesignEvaluations(NamedTuple):
    """Evaluations of a log-density at n design points `x`, of shape (n, k).

    The log-density is `logp + corrections`, each of shape (n,). `gradients`, of shape (n, k), are
    those of `logp` alone, since the corrections to the Laplace approximation have none.
    """

    x: np.ndarray
    logp: np.ndarray
    gradients: np.ndarray
    corrections: np.ndarray

    def joined(self, other: "DesignEvaluations") -> "DesignEvaluations":
        """Return these evaluations followed by those of `other`."""
        return DesignEvaluations(*map(np.concatenate, zip(self, other, strict=True)))

    def where(self, kept: np.ndarray) -> "DesignEvaluations":
        """Return the evaluations selected by `kept`, a boolean mask or an array of indices."""
        return DesignEvaluations(*(part[kept] for part in self))


class ProposalPool(NamedTuple):
    """A sample `x` from a heavy-tailed proposal, with its unnormalised log-densities `logq`.

    The proposal is a multivariate Student-t distribution in the normalised coordinates of a
    `NormalisingTransform`. Both `x` and `logq` refer to the original coordinates.
    """

    x: np.ndarray
    logq: np.ndarray

    @classmethod
    def drawn(
        cls, transform: NormalisingTransform, rng: np.random.Generator, sobol: bool = True
    ) -> "ProposalPool":
        """Return 4096 points from a Student-t proposal, with their unnormalised log-densities.

        The Student-t is spherical in the nearly standard normal coordinates of `transform`, and the
        results are mapped back to the original ones. The points are scrambled Sobol points if
        `sobol` is true, and otherwise independent.
        """
        k = len(transform.centre)
        u = (
            stats.qmc.Sobol(k + 1, rng=rng).random(_POOL_SIZE)
            if sobol
            else rng.random((_POOL_SIZE, k + 1))
        )
        u, half_df = u.clip(1e-12, 1 - 1e-12), 3 + k // 2
        gamma = (
            special.gammaincinv(half_df, u[:, 0]) if sobol else rng.gamma(half_df, size=_POOL_SIZE)
        )
        t = special.ndtri(u[:, 1:]) * np.sqrt(half_df / gamma)[:, None]
        x = transform.backward(t)
        return cls(
            x,
            transform.forward(x)[1]
            - (half_df + k / 2) * np.log1p((t**2).sum(axis=1) / (2 * half_df)),
        )


class Surrogate:
    """An unnormalised approximation to a log-density that interpolates the evaluations `known`.

    In the normalised coordinates of `transform`, it is the standard normal log-density plus a
    Gaussian process fitted to the residual values and gradients, plus a spline through the
    corrections. Design points whose density is far below the highest are fitted only loosely.
    """

    def __init__(self, transform: NormalisingTransform, known: DesignEvaluations) -> None:
        self.transform, self.known = transform, known
        self._t, log_jacobian = transform.forward(known.x)
        logp = known.logp - log_jacobian
        self._max_logp = logp.max()
        excess_drop = np.maximum(self._max_logp - logp - _LOGP_DROP - known.x.shape[1], 0)
        self._process = GaussianProcess(
            self._t,
            logp - self._max_logp + (self._t**2).sum(axis=1) / 2,
            transform.gradients(known.x, known.gradients) + self._t,
            1e-8 + (excess_drop / 30) ** 4,
        )
        self._trusted = excess_drop < _LOGP_DROP

    @property
    def nodes(self) -> np.ndarray:
        """The points at which the true log-density was evaluated, except where it is very low."""
        return self.known.x[self._trusted]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the hyperparameters' interpolated, unnormalised log posterior at the rows of `x`.

        It includes the estimated correction for the Laplace approximation's error.
        """
        t, log_jacobian = self.transform.forward(x)
        uncorrected = self._process(t) - (t**2).sum(axis=1) / 2 + log_jacobian
        return self._max_logp + uncorrected + self.corrections(x)

    def corrections(self, x: np.ndarray) -> np.ndarray:
        """Estimate the exact log posterior minus its Laplace approximation, at each row of `x`.

        This difference is known at the design points without gradients, so a cubic spline
        interpolates it.
        """
        if not self.known.corrections.any():
            return np.zeros(len(x))
        t = self.transform.forward(x)[0]
        # A cubic would outgrow the rest of the log-density, so distant points are moved inwards.
        radius = 1.25 * np.linalg.norm(self._spline.nodes, axis=1).max() + 1
        t *= radius / np.maximum(np.linalg.norm(t, axis=1, keepdims=True), radius)
        return self._spline.weights(t) @ self.known.corrections[self._trusted]

    def interpolation_weights(self, x: np.ndarray) -> np.ndarray:
        """Return the spline weights that interpolate from the design points to the rows of `x`.

        The matrix has a row for each row of `x`, and a column for each design point in `nodes`.
        """
        return self._spline.weights(self.transform.forward(x)[0])

    @cached_property
    def _spline(self) -> Spline:
        """A cubic spline on the design points, in coordinates that are nearly standard normal."""
        return Spline(self._t[self._trusted])

    def weights(self, pool: ProposalPool) -> np.ndarray:
        """Return normalised importance weights that take the draws `pool` to this density."""
        return special.softmax(self(pool.x) - pool.logq)

    def draw(
        self, count: int, rng: np.random.Generator, as_proposals: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `count` independent draws of the hyperparameters, and their log-densities.

        Rejection sampling targets the interpolated posterior. Its ratio to the Student-t proposal
        is clipped above, to bound the cost. For use `as_proposals` in MCMC it is also clipped
        below, which keeps the Student-t's heavy tails. The log-densities are exactly those of this
        clipped distribution, up to a constant.
        """
        pilot = ProposalPool.drawn(self.transform, rng)
        ratios = np.sort(self(pilot.x) - pilot.logq)
        weights = special.softmax(ratios)
        lost = np.cumsum(weights[::-1])[::-1] - weights * np.arange(_POOL_SIZE, 0, -1)
        mean = special.logsumexp(ratios) - np.log(_POOL_SIZE)
        max_log_ratio = min(ratios[np.argmax(lost < 1e-3)], mean + np.log(_MAX_RATIO))
        least = mean - np.log(100) if as_proposals else -np.inf
        points, logp = np.empty((0, pilot.x.shape[1])), np.empty(0)
        while len(points) < count:
            pool = ProposalPool.drawn(self.transform, rng, sobol=False)
            ratio = np.clip(self(pool.x) - pool.logq, least, max_log_ratio)
            kept = ratio - max_log_ratio > -rng.exponential(size=_POOL_SIZE)
            points, logp = (
                np.vstack([points, pool.x[kept]]),
                np.append(logp, (pool.logq + ratio)[kept]),
            )
        return points[:count], logp[:count]
