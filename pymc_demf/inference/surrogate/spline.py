"""Interpolation of scattered data by cubic radial basis functions, and space-filling designs."""

import numpy as np
from scipy.spatial.distance import cdist


def spline_weights(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the matrix W (point, node) such that `W @ values` interpolates values at `nodes`.

    The interpolant, evaluated at `points`, is the polyharmonic spline with the radial basis r³ and
    a linear trend. It is exact for linear functions, and needs no length scale.
    """
    return _basis(nodes, points) @ _system_inverse(nodes)[:, : len(nodes)]


def farthest_points(points: np.ndarray, count: int, taken: np.ndarray) -> np.ndarray:
    """Return the indices of `count` of the `points`, chosen by greedy farthest-point sampling.

    Each maximises the distance to the nearest of the points `taken` and those chosen before it.
    """
    distance, chosen = cdist(points, taken).min(axis=1), []
    for _ in range(count):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.array(chosen, dtype=int)


def _basis(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the spline basis at `points`: cubed distances to `nodes`, then the linear trend."""
    distance = cdist(points, nodes)
    return np.column_stack([distance * distance * distance, np.ones(len(points)), points])


def _system_inverse(nodes: np.ndarray) -> np.ndarray:
    """Return the pseudo-inverse of the spline's constrained interpolation system."""
    top = _basis(nodes, nodes)
    linear = top[:, len(nodes) :].T
    bottom = np.hstack([linear, np.zeros((len(linear),) * 2)])
    return np.linalg.pinv(np.vstack([top, bottom]), 1e-13, hermitian=True)
