"""Log-densities of a few arguments each, as functions of standardised distances from the mode.

An argument is a linear predictor, or a long sum of functions of the predictors. Its displacement is
its distance from the conditional mode, which for a sum is the coordinate of `SumPaths`. A density's
displacements are L ζ, where L is the Cholesky factor of their posterior covariance.
"""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_demf.gmrf.laplace.batches import Batch
from pymc_demf.gmrf.laplace.likelihood import SumPaths
from pymc_demf.gmrf.laplace.mode import ConditionalMode
from pymc_demf.gmrf.laplace.separation import SeparatedDirections

Densities = Callable[[np.ndarray], np.ndarray]
"""A function from the likelihood's arguments to a vector of log-densities."""

_NODES_PER_AXIS, _SOBOL_POINTS = {1: 15, 2: 7, 3: 5, 4: 4}, 256
# Derivatives are central differences with this step, in posterior sds.
_STEP = 0.02
_MAX_NEWTON_STEPS = 30
ROUNDING_VARIANCE = 1e-24
"""A variance below this share of another predictor's may be due to rounding alone."""


@cache
def normal_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes (node, `size`) and log weights of a quadrature over a standard normal.

    It is a Gauss-Hermite product rule in up to four dimensions. In more it consists of antithetic
    Sobol points, adjusted to have exactly the identity as their covariance.
    """
    if size in _NODES_PER_AXIS:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES_PER_AXIS[size])
        grid = np.array(list(product(range(len(nodes)), repeat=size)))
        return nodes[grid], np.log(weights / weights.sum())[grid].sum(axis=1)
    half = stats.norm.ppf(stats.qmc.Sobol(size, seed=0).random(_SOBOL_POINTS))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half]), np.full(2 * len(half), -np.log(2 * len(half)))


def cholesky_factors(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return lower Cholesky factors of a stack of positive semi-definite matrices, and inverses.

    If a variable is determined by those before it, the factor has a column of zeros for it, and the
    generalised inverse has a row of zeros.
    """
    root, inverse = np.zeros((2, *covariances.shape))
    variances = np.abs(np.diagonal(covariances, 0, 1, 2))
    floors = 1e-10 * variances + ROUNDING_VARIANCE * variances.max(axis=1, keepdims=True)
    for k in range(size := covariances.shape[1]):
        column = covariances[:, k:, k] - np.einsum("iab,ib->ia", root[:, k:], root[:, k])
        kept = column[:, 0] > floors[:, k]
        scale = (kept / np.sqrt(np.where(kept, column[:, 0], 1)))[:, None]
        inverse[:, k] = (np.eye(size)[k] - np.einsum("ia,iab->ib", root[:, k], inverse)) * scale
        root[:, k:, k] = column * scale
    return root, inverse


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the product of each matrix in a stack with the matching row of `vectors`."""
    return np.einsum("iab,ib->ia", matrices, vectors)


class Coordinates(NamedTuple):
    """The displacements of a likelihood's arguments from a conditional mode, with their moments."""

    centre: np.ndarray  # the arguments at the mode
    shift: np.ndarray  # the posterior mean of each argument's linearisation, as a displacement
    offset: np.ndarray  # the mean displacement that a long sum has in addition, or else 0
    sd: np.ndarray  # the posterior sd of each displacement
    paths: SumPaths | None  # the long sums as functions of their displacements, if there are any

    def at(self, arguments: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """Return the values of all the arguments, if some are at `displacements` from the mode.

        `arguments` holds the indices of those, in the same shape.
        """
        whole = np.zeros(len(self.centre))
        whole[arguments] = displacements
        values = self.centre + whole
        if self.paths and whole[(first := -len(self.paths.offsets)) :].any():
            values[first:] = self.paths(whole[first:])
        return values

    def restated(
        self, displacements: np.ndarray, source: "Coordinates"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the displacements here that give the same arguments as those given for `source`.

        The second result is the derivative of each with respect to the one that was given. A long
        sum's displacement is found by Newton's method.
        """
        found, scales = source.centre + displacements - self.centre, np.ones(len(self.centre))
        if self.paths and source.paths:
            first = -len(self.paths.offsets)
            given, step = displacements[first:], _STEP * self.sd[first:] + 1e-300
            wanted = source.paths(given)
            v = given + self.paths.linearised((source.centre - self.centre)[:first])
            for _ in range(_MAX_NEWTON_STEPS):
                rise = self.paths(v + step) - (value := self.paths(v))
                rise = np.where(rise > 0, rise, np.inf)  # A constant sum stays where it is.
                v = v + step * (change := (wanted - value) / rise)
                if not (np.abs(change) > 1).any():
                    break
            found[first:], scales[first:] = v, (source.paths(given + step) - wanted) / rise
        return found, scales


class Neighbourhood:
    """The Gaussian approximation at a conditional `mode`, for a few arguments at a time.

    The linear term `skew` has moved the linear predictors' mean by `shift`. The directions with
    complete separation, `separated`, are excluded from the covariances.

    Attributes
    ----------
    coordinates : the arguments' displacements, which do not keep the factorisation alive
    """

    def __init__(
        self,
        mode: ConditionalMode,
        separated: SeparatedDirections | None,
        skew: np.ndarray,
        shift: np.ndarray,
    ) -> None:
        self._mode, self._separated, self._skew = mode, separated, skew
        centre, offset, paths = mode.eta, np.zeros(len(shift)), None
        if (expansion := mode.rows.coupled) and len(expansion.arguments) > len(centre):
            centre, paths = expansion.arguments, expansion.sum_paths(mode.posterior)
            shift = np.append(shift, paths.linearised(shift))
            offset = np.append(offset, paths.offsets)
        sd = np.sqrt(mode.posterior.argument_variances)
        self.coordinates = Coordinates(centre, shift, offset, sd, paths)

    def covariances(self, members: np.ndarray) -> np.ndarray:
        """Return the covariance matrix of the arguments in each row of `members`."""
        total = self._mode.posterior.covariances(members)
        return total if self._separated is None else total - self._separated.covariances(members)

    @cached_property
    def damping(self) -> np.ndarray:
        """The factor by which each argument's skewness term was scaled down to shift the mean."""
        paths = self.coordinates.paths
        damped, full = (x - paths.tilt if paths else x for x in (self._skew, self._mode.skew))
        ratios = np.clip(np.divide(damped, full, out=np.ones(len(full)), where=full != 0), 0, 1)
        return np.append(ratios, paths.average(ratios)) if paths else ratios

    def local(self, batch: Batch, densities: Densities) -> "LocalDensities":
        """Return those of the log-densities `densities` that are in `batch`, as functions of ζ."""
        return LocalDensities(self, batch, densities)


class LocalDerivatives(NamedTuple):
    """The derivatives of some log-densities at the mode, in standardised coordinates ζ."""

    gradient: np.ndarray  # (item, size)
    weight: np.ndarray  # (item, size, size): the negative Hessian
    skew: np.ndarray  # (item, size): the gradient of half the Hessian's trace


class LocalDensities:
    """The log-densities of one `batch`, as functions of their standardised displacements ζ.

    Attributes
    ----------
    root, whitening : the matrices (item, size, size) that map ζ to displacements, and back
    shift, offset : those of `around`, the Gaussian approximation, as values of ζ
    """

    def __init__(self, around: Neighbourhood, batch: Batch, densities: Densities) -> None:
        self._coordinates = own = around.coordinates
        self._batch, self._densities = batch, densities
        self._at_mode = densities(own.centre)[batch.densities]
        self.root, self.whitening = cholesky_factors(around.covariances(batch.arguments))
        self.shift, self.offset = (
            times(self.whitening, x[batch.arguments]) for x in (own.shift, own.offset)
        )

    def change(self, zeta: np.ndarray) -> np.ndarray:
        """Return each log-density at its row of `zeta`, minus its value at the mode."""
        return self.change_at(times(self.root, zeta))

    def change_at(self, displacements: np.ndarray) -> np.ndarray:
        """Return how much each log-density changes when its arguments move away from the mode.

        `displacements` has a row for each log-density, and a column for each of its arguments.
        """
        rows, arguments = self._batch
        return self._densities(self._coordinates.at(arguments, displacements))[rows] - self._at_mode

    @cached_property
    def derivatives(self) -> LocalDerivatives:
        """The first three derivatives of each log-density at the mode, by central differences."""
        count, size = self.shift.shape
        steps = _STEP * np.eye(size)

        def odd_and_even(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return the parts of each log-density's change that are odd and even in `step`."""
            up, down = (self.change(np.broadcast_to(x, (count, size))) for x in (step, -step))
            return (up - down) / 2, (up + down) / 2

        (odd, even), (far_odd, far_even) = (
            np.array([odd_and_even(k * step) for step in steps]).transpose(1, 2, 0) for k in (1, 2)
        )
        weight = np.eye(size) * ((far_even - 16 * even) / (6 * _STEP**2))[:, None]
        skew = (far_odd - 2 * odd) / (2 * _STEP**3)
        for a, b in combinations(range(size), 2):
            plus, minus = odd_and_even(steps[a] + steps[b]), odd_and_even(steps[a] - steps[b])
            weight[:, a, b] = weight[:, b, a] = (minus[1] - plus[1]) / (2 * _STEP**2)
            skew[:, a] += (plus[0] + minus[0] - 2 * odd[:, a]) / (2 * _STEP**3)
            skew[:, b] += (plus[0] - minus[0] - 2 * odd[:, b]) / (2 * _STEP**3)
        return LocalDerivatives((8 * odd - far_odd) / (6 * _STEP), weight, skew)
