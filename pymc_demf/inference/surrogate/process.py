"""Gaussian process interpolation of a function's values and gradients.

The kernel is the sum of an isotropic Matérn 5/2 kernel and an additive one, with a one-dimensional
Matérn 5/2 term for each coordinate. With many hyperparameters, most of the departure from normality
is each coordinate's own skewness, and the additive part lets every gradient inform that.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

# The candidate length scales and additive weights, and the additive kernel's fixed length scale.
_LENGTHS, _WEIGHTS, _ADDITIVE_LENGTH = (3.0, 6.0, 14.0), (0.02, 1.0, 30.0), 5.0
# The kernel is chosen on about this many values and partial derivatives, to bound the cost.
_MAX_SELECTION_SIZE = 240
# The additive components are tabulated on this grid, so that they are cheap to evaluate.
_GRID = 2 * np.sinh(np.linspace(-2.5, 2.5, 241))
# Arrays of this many values stay in the processor's cache.
_CACHED_VALUES = 12_000


class Kernel(NamedTuple):
    """The isotropic kernel's length scale, and the weight of the additive kernel beside it."""

    length: float
    weight: float


class GaussianProcess:
    """The posterior mean of a Gaussian process, given `values` and `gradients` at the points `t`.

    `t` and `gradients` have shape (n, k). `nugget` is each point's noise variance, relative to the
    prior variance. The constant mean is estimated by generalised least squares. Unless the `kernel`
    is given, it maximises the profile likelihood over a small grid. The function is a sum over the
    `parts`, each of which lists some coordinates.
    """

    def __init__(
        self,
        t: np.ndarray,
        values: np.ndarray,
        gradients: np.ndarray,
        nugget: np.ndarray,
        parts: list[np.ndarray],
        kernel: Kernel | None = None,
    ) -> None:
        self._t, self._parts, data = t, parts, np.column_stack([values, gradients])
        self.kernel = length, weight = kernel or _best_kernel(t, data, nugget, parts)
        covariance = _by_parts(t, length, parts) + weight * _additive_covariance(t)
        _, self._mean, coefficients = _fit_kernel(covariance, data, nugget)
        self._of_values, self._of_gradients = coefficients[:, 0], coefficients[:, 1:]
        self._tables = []
        for coordinate, column in zip(t.T, self._of_gradients.T, strict=True):
            d = _GRID[:, None] - coordinate
            covariance, gradient_factor, _ = _matern(np.abs(d), _ADDITIVE_LENGTH)
            table = covariance @ self._of_values + (gradient_factor * d) @ column
            self._tables.append(weight * table)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """Return the Gaussian process's posterior mean at each row of `t`."""
        total = np.full(len(t), self._mean)
        for x, table in zip(t.T, self._tables, strict=True):
            total += np.interp(x, _GRID, table)
        step = 1 + _CACHED_VALUES // len(self._t)
        for own in self._parts:
            nodes, of_gradients = self._t[:, own], self._of_gradients[:, own]
            offsets = (nodes * of_gradients).sum(axis=1)
            for rows in (slice(i, i + step) for i in range(0, len(t), step)):
                covariance, factor, _ = _matern(cdist(t[rows, own], nodes), self.kernel.length)
                along = np.einsum("ij,ij->i", factor @ of_gradients, t[rows, own])
                total[rows] += covariance @ self._of_values + along - factor @ offsets
        return total


def _best_kernel(
    t: np.ndarray, data: np.ndarray, nugget: np.ndarray, parts: list[np.ndarray]
) -> Kernel:
    """Return the candidate kernel with the highest profile likelihood, on a subset of the points.

    Each row of `data` holds the value and gradient at a row of `t`, with the noise `nugget`. The
    function is a sum over the `parts`.
    """
    count = max(_MAX_SELECTION_SIZE // data.shape[1], 8)
    subset = np.lexsort([-np.arange(len(t)), nugget])[:count]
    additive, scores = _additive_covariance(t[subset]), {}
    for length in _LENGTHS:
        isotropic = _by_parts(t[subset], length, parts)
        for weight in _WEIGHTS:
            covariance = isotropic + weight * additive
            score, _, _ = _fit_kernel(covariance, data[subset], nugget[subset])
            scores[Kernel(length, weight)] = score
    return max(scores, key=scores.__getitem__)


def _matern(distance: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the Matérn 5/2 kernel k at `distance`, and the factors A and B of its derivatives.

    For a displacement d of that length, the gradient is −A d and the Hessian is B d dᵀ − A I.
    """
    rate = np.sqrt(5) / length
    a = rate * distance
    decay = np.exp(-a)
    linear = (1 + a) * decay
    return linear + a * a * decay / 3, linear * (rate**2 / 3), decay * (rate**4 / 3)


def _by_parts(t: np.ndarray, length: float, parts: list[np.ndarray]) -> np.ndarray:
    """Return the joint covariance of values and gradients at `t` for a sum of isotropic processes.

    Each is a function of the coordinates in one of `parts`. For `t` of shape (n, k) the result has
    shape (n, k + 1, n, k + 1), with each point's value before its partial derivatives.
    """
    if len(parts) == 1:
        return _isotropic_covariance(t, length)
    kernel, points = np.zeros((len(t), t.shape[1] + 1) * 2), range(len(t))
    for own in parts:
        places = [0, *(own + 1)]
        kernel[np.ix_(points, places, points, places)] += _isotropic_covariance(t[:, own], length)
    return kernel


def _isotropic_covariance(t: np.ndarray, length: float) -> np.ndarray:
    """Return the joint covariance of values and gradients at `t` under the isotropic Matérn kernel.

    For `t` of shape (n, k) the result has shape (n, k + 1, n, k + 1). At each point the value comes
    first, followed by the k partial derivatives.
    """
    (n, k), d = t.shape, t[:, None] - t
    covariance, gradient_factor, hessian_factor = _matern(np.linalg.norm(d, axis=2), length)
    kernel = np.empty((n, n, k + 1, k + 1))
    kernel[..., 0, 0], kernel[..., 0, 1:] = covariance, gradient_factor[..., None] * d
    kernel[..., 1:, 0] = -kernel[..., 0, 1:]
    kernel[..., 1:, 1:] = (-hessian_factor[..., None] * d)[..., None] * d[..., None, :]
    kernel[..., range(1, k + 1), range(1, k + 1)] += gradient_factor[..., None]
    return np.ascontiguousarray(kernel.transpose(0, 2, 1, 3))


def _additive_covariance(t: np.ndarray) -> np.ndarray:
    """Return the joint covariance of values and gradients at `t` under the additive kernel.

    That kernel sums a one-dimensional Matérn 5/2 kernel over the coordinates. For `t` of shape
    (n, k) the result has shape (n, k + 1, n, k + 1), with each point's value before its partial
    derivatives.
    """
    (n, k), d = t.shape, t.T[:, :, None] - t.T[:, None]
    covariance, gradient_factor, hessian_factor = _matern(np.abs(d), _ADDITIVE_LENGTH)
    kernel, own = np.zeros((n, k + 1, n, k + 1)), np.arange(1, k + 1)
    kernel[:, 0, :, 0] = covariance.sum(axis=0)
    kernel[:, 0, :, own], kernel[:, own, :, 0] = gradient_factor * d, -gradient_factor * d
    kernel[:, own, :, own] = gradient_factor - hessian_factor * d * d
    return kernel


def _fit_kernel(
    kernel: np.ndarray, data: np.ndarray, nugget: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """Fit a Gaussian process with covariance `kernel` and an unknown constant mean to `data`.

    Each row of `data` holds a point's value and gradient, and `nugget` is its relative noise
    variance. Return the log-likelihood profiled over the mean and the variance, the estimated mean,
    and the kriging coefficients K⁻¹(data − mean) in the shape of `data`, where K is the covariance
    with its noise.
    """
    matrix = kernel.reshape(data.size, data.size).copy()
    matrix[np.diag_indices(data.size)] *= 1 + np.repeat(nugget, data.shape[1])
    factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    is_value = np.resize(np.eye(data.shape[1])[0], data.size)
    whole, unit = linalg.cho_solve(
        factor, np.column_stack([data.ravel(), is_value]), check_finite=False
    ).T
    mean = whole @ is_value / (unit @ is_value)
    coefficients = whole - mean * unit
    misfit = max(coefficients @ (data.ravel() - mean * is_value), 1e-30)
    score = -data.size * np.log(misfit) / 2 - np.log(np.diag(factor[0])).sum()
    return score, mean, coefficients.reshape(data.shape)
