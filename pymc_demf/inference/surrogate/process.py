"""A Gaussian process through values and gradients.

Its kernel is a Matérn 5/2 in all coordinates together, plus one in each alone. With many
parameters most of the shape is each one's own skew, which every gradient then helps to learn.
"""

from itertools import product

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

# The candidates for the kernel's length, and for the weight of its additive part.
_LENGTHS, _WEIGHTS, _ADDITIVE_LENGTH = (3.0, 6.0, 14.0), (0.02, 1.0, 30.0), 5.0
_MOST_FOR_CHOOSING = 500
_GRID = np.linspace(-12, 12, 961)


class Process:
    """It passes through `values` and `gradients` at the points t, as closely as `slack` says."""

    def __init__(
        self, t: np.ndarray, values: np.ndarray, gradients: np.ndarray, slack: np.ndarray
    ) -> None:
        self._t, data = t, np.column_stack([values, gradients])
        some = np.argsort(slack, kind="stable")[: max(_MOST_FOR_CHOOSING // data.shape[1], 8)]
        alone = _each_alone(t[some])
        together = {length: _together(t[some], length) for length in _LENGTHS}
        self._length, weight = max(
            product(_LENGTHS, _WEIGHTS),
            key=lambda x: _solved(together[x[0]] + x[1] * alone, data[some], slack[some])[0],
        )
        kernel = _together(t, self._length) + weight * _each_alone(t)
        _, self._level, solved = _solved(kernel, data, slack)
        self._of_values, self._of_slopes = solved[:, 0], solved[:, 1:]
        self._tables = []
        for own, of_slopes in zip(t.T, self._of_slopes.T, strict=True):
            d = _GRID[:, None] - own
            plain, slope, _ = _matern(np.abs(d), _ADDITIVE_LENGTH)
            self._tables.append(weight * (plain @ self._of_values + (slope * d) @ of_slopes))

    def __call__(self, t: np.ndarray) -> np.ndarray:
        plain, slope, _ = _matern(cdist(t, self._t), self._length)
        along = t @ self._of_slopes.T - (self._t * self._of_slopes).sum(axis=1)
        alone = sum(np.interp(x, _GRID, y) for x, y in zip(t.T, self._tables, strict=True))
        return self._level + plain @ self._of_values + np.einsum("ij,ij->i", slope, along) + alone


def _matern(distance: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kernel k, and A and B in its derivatives ∇k = −A d and ∇∇k = B d dᵀ − A I."""
    rate = np.sqrt(5) / length
    a = rate * distance
    decay = np.exp(-a)
    linear = (1 + a) * decay
    return linear + a * a * decay / 3, linear * (rate**2 / 3), decay * (rate**4 / 3)


def _together(t: np.ndarray, length: float) -> np.ndarray:
    """The covariances (point, value or slope, point, value or slope)."""
    (n, k), d = t.shape, t[:, None] - t
    plain, slope, bend = _matern(np.linalg.norm(d, axis=2), length)
    kernel = np.empty((n, n, k + 1, k + 1))
    kernel[..., 0, 0], kernel[..., 0, 1:] = plain, slope[..., None] * d
    kernel[..., 1:, 0] = -kernel[..., 0, 1:]
    kernel[..., 1:, 1:] = (-bend[..., None] * d)[..., None] * d[..., None, :]
    kernel[..., range(1, k + 1), range(1, k + 1)] += slope[..., None]
    return kernel.transpose(0, 2, 1, 3)


def _each_alone(t: np.ndarray) -> np.ndarray:
    """The same for the additive part."""
    n, k = t.shape
    kernel = np.zeros((n, k + 1, n, k + 1))
    for j in range(k):
        kernel[:, :: j + 1, :, :: j + 1][:, :2, :, :2] += _together(t[:, [j]], _ADDITIVE_LENGTH)
    return kernel


def _solved(
    kernel: np.ndarray, data: np.ndarray, slack: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """The profile likelihood of a kernel, the constant level, and the data's coefficients."""
    matrix = kernel.reshape(data.size, data.size).copy()
    matrix[np.diag_indices(data.size)] *= 1 + np.repeat(slack, data.shape[1])
    factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    is_value = np.resize(np.eye(data.shape[1])[0], data.size)
    whole, unit = linalg.cho_solve(factor, np.column_stack([data.ravel(), is_value])).T
    level = whole @ is_value / (unit @ is_value)
    solved = whole - level * unit
    misfit = max(solved @ (data.ravel() - level * is_value), 1e-30)
    score = -data.size * np.log(misfit) / 2 - np.log(np.diag(factor[0])).sum()
    return score, level, solved.reshape(data.shape)
