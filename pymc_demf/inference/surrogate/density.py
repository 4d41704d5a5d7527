"""The surrogate density, which is cheap to evaluate and to sample."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from pymc_demf.inference.surrogate.process import GaussianProcess, Kernel
from pymc_demf.inference.surrogate.proposal import POOL_SIZE, ProposalPool, student_points
from pymc_demf.inference.surrogate.spline import Spline
from pymc_demf.inference.surrogate.transform import NormalisingTransform

# A design point is interpolated almost exactly if its log-density is within this much, plus the
# dimension, of the highest.
_LOGP_DROP = 8.0
# A point within so many sds of an earlier one adds nothing but rounding error.
_TOO_NEAR = 0.2
# The size of residual beyond which the log-density is compressed before it is interpolated.
_WARP = 8.0
# The cap on an importance ratio, relative to their mean.
_MAX_RATIO = 100


class DesignEvaluations(NamedTuple):
    """Evaluations of a log-density at n points `x`, of shape (n, k).

    The log-density is `logp + corrections`, each of shape (n,). `gradients`, of shape (n, k), are
    those of `logp` alone, since the corrections to the Laplace approximation have none. The
    correction is known only at the design points, and is NaN at those of the search for the mode.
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


class Surrogate:
    """An unnormalised approximation to a log-density that interpolates the evaluations `known`.

    In the normalised coordinates of `transform`, it is the standard normal log-density plus a
    Gaussian process fitted to the residual values and gradients, plus a spline through the
    corrections. Design points whose density is far below the highest are fitted only loosely, and
    other such points not at all.

    Attributes
    ----------
    design : the points that the Gaussian process interpolates, in the normalised coordinates
    kernel : that process's kernel, which is chosen from the data unless it is given
    """

    def __init__(
        self,
        transform: NormalisingTransform,
        known: DesignEvaluations,
        kernel: Kernel | None = None,
    ) -> None:
        self.transform, self.known = transform, known
        self._t, log_jacobian = transform.forward(known.x)
        logp, is_design = known.logp - log_jacobian, np.isfinite(known.corrections)
        self._max_logp = logp.max()
        excess_drop = np.maximum(self._max_logp - logp - _LOGP_DROP - known.x.shape[1], 0)
        used = is_design | (excess_drop == 0)
        used &= ~np.tril((cdist(self._t, self._t) < _TOO_NEAR) & used, -1).any(axis=1)
        self.design = t = self._t[used]
        # A sum over independent parts would no longer be one if it were warped.
        self._warp = _WARP if len(transform.coordinates.members) == 1 else 1e6
        residuals = logp[used] - self._max_logp + (t**2).sum(axis=1) / 2
        self._highest_residual = residuals.max()
        residuals, slopes = _warped(residuals, self._warp)
        self._process = GaussianProcess(
            t,
            residuals,
            slopes[:, None] * (transform.gradients(known.x[used], known.gradients[used]) + t),
            1e-8 + (excess_drop[used] / 30) ** 4,
            transform.coordinates.members,
            kernel,
        )
        self.kernel = self._process.kernel
        self._trusted = is_design & (excess_drop < excess_drop[is_design].min() + _LOGP_DROP)

    @property
    def nodes(self) -> np.ndarray:
        """The design points, except those at which the density is very low."""
        return self.known.x[self._trusted]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the hyperparameters' interpolated, unnormalised log posterior at the rows of `x`.

        It includes the estimated correction for the Laplace approximation's error.
        """
        t, log_jacobian = self.transform.forward(x)
        squares, residuals = np.einsum("ij,ij->i", t, t), _unwarped(self._process(t), self._warp)
        # Far from the design points, the process could otherwise rise to a false peak.
        residuals = np.minimum(residuals, self._highest_residual + 0.5 + squares / 10)
        return self._max_logp + residuals - squares / 2 + log_jacobian + self._corrections(t)

    def corrections(self, x: np.ndarray) -> np.ndarray:
        """Estimate the exact log posterior minus its Laplace approximation, at each row of `x`.

        This difference is known at the design points without gradients, so a cubic spline
        interpolates it.
        """
        return self._corrections(self.transform.forward(x)[0])

    def _corrections(self, t: np.ndarray) -> np.ndarray:
        """Return the interpolated corrections at the rows of `t`, in normalised coordinates."""
        if not (at_nodes := self.known.corrections[self._trusted]).any():
            return np.zeros(len(t))
        # A cubic would outgrow the rest of the log-density, so distant points are moved inwards.
        radius = 1.25 * np.linalg.norm(self._spline.nodes, axis=1).max() + 1
        shrink = radius / np.maximum(np.sqrt(np.einsum("ij,ij->i", t, t)), radius)
        return self._spline.interpolate(at_nodes, t * shrink[:, None])

    def interpolation_weights(self, x: np.ndarray) -> np.ndarray:
        """Return the spline weights that interpolate from the design points to the rows of `x`.

        The matrix has a row for each row of `x`, and a column for each design point in `nodes`.
        """
        return self._spline.weights(self.transform.forward(x)[0])

    @cached_property
    def _spline(self) -> Spline:
        """A cubic spline on the design points, in coordinates that are nearly standard normal."""
        return Spline(self._t[self._trusted])

    def draw(
        self, count: int, rng: np.random.Generator, as_proposals: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `count` independent draws of the hyperparameters, and their log-densities.

        Rejection sampling targets the interpolated posterior. Its ratio to the Student-t proposal
        is clipped above, to bound the cost. For use `as_proposals` in MCMC it is also clipped
        below, which keeps the Student-t's heavy tails. The log-densities are exactly those of this
        clipped distribution, up to a constant.
        """
        k = self._t.shape[1]
        pilot = ProposalPool.of(self.transform, student_points(POOL_SIZE, k, rng))
        ratios = np.sort(self(pilot.x) - pilot.logq)
        weights = special.softmax(ratios)
        lost = np.cumsum(weights[::-1])[::-1] - weights * np.arange(POOL_SIZE, 0, -1)
        mean = special.logsumexp(ratios) - np.log(POOL_SIZE)
        max_log_ratio = min(ratios[np.argmax(lost < 1e-3)], mean + np.log(_MAX_RATIO))
        least = mean - np.log(100) if as_proposals else -np.inf
        points, logp = np.empty((0, k)), np.empty(0)
        while len(points) < count:
            pool = ProposalPool.of(self.transform, student_points(POOL_SIZE, k, rng, sobol=False))
            ratio = np.clip(self(pool.x) - pool.logq, least, max_log_ratio)
            kept = ratio - max_log_ratio > -rng.exponential(size=POOL_SIZE)
            points = np.vstack([points, pool.x[kept]])
            logp = np.append(logp, (pool.logq + ratio)[kept])
        return points[:count], logp[:count]


def _warped(residuals: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Return an increasing function of the log-density's `residuals`, and its derivative.

    Below −`scale` it grows like a log, since a steep fall at one point would make the interpolant
    overshoot elsewhere. It is the Yeo-Johnson transformation with the power 2.
    """
    below, above = np.maximum(-residuals / scale, 0), np.maximum(residuals / scale, 0)
    return scale * (above + above**2 / 2 - np.log1p(below)), (1 + above) / (1 + below)


def _unwarped(values: np.ndarray, scale: float) -> np.ndarray:
    """Return the residuals of the log-density that `_warped` maps to `values` at this `scale`."""
    below, above = np.clip(-values / scale, 0, 20), np.maximum(values / scale, 0)
    return scale * (np.sqrt(1 + 2 * above) - np.exp(below))
