"""Interpolating values between scattered points."""

import numpy as np
from scipy.spatial.distance import cdist


def spline_weights(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """W (point, node), so that W @ values is the cubic spline through any values at the nodes.

    It is exact for linear functions, and needs no length scale.
    """
    return _basis(nodes, points) @ _inverse(nodes)[:, : len(nodes)]


def spread_out(points: np.ndarray, count: int, taken: np.ndarray) -> np.ndarray:
    """The numbers of `count` points, each the farthest from those `taken` and those before it."""
    distance, chosen = cdist(points, taken).min(axis=1), []
    for _ in range(count):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.array(chosen, dtype=int)


def _basis(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    distance = cdist(points, nodes)
    return np.column_stack([distance * distance * distance, np.ones(len(points)), points])


def _inverse(nodes: np.ndarray) -> np.ndarray:
    top = _basis(nodes, nodes)
    linear = top[:, len(nodes) :].T
    bottom = np.hstack([linear, np.zeros((len(linear),) * 2)])
    return np.linalg.pinv(np.vstack([top, bottom]), 1e-13, hermitian=True)
