"""Interpolation of scattered data by cubic radial basis functions, and space-filling designs."""

import numpy as np
from scipy.spatial.distance import cdist


class Spline:
    """An interpolator of any values that are given at the points `nodes`, of shape (node, k).

    It is the polyharmonic spline with the radial basis r³ and a linear trend, which is exact for
    linear functions and needs no length scale. Its linear system is inverted once.
    """

    def __init__(self, nodes: np.ndarray) -> None:
        self.nodes = nodes
        top = self._basis(nodes)
        linear = top[:, len(nodes) :].T
        system = np.vstack([top, np.hstack([linear, np.zeros((len(linear),) * 2)])])
        self._inverse = np.linalg.pinv(system, 1e-13, hermitian=True)[:, : len(nodes)]

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Return the matrix (point, node) that maps values at the nodes to those at `points`."""
        return self._basis(points) @ self._inverse

    def interpolate(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the spline through `values`, one for each node, at the rows of `points`."""
        return self._basis(points) @ (self._inverse @ values)

    def _basis(self, points: np.ndarray) -> np.ndarray:
        """Return the basis at `points`: the cubed distances to the nodes, then the linear trend."""
        distance = cdist(points, self.nodes)
        return np.column_stack([distance * distance * distance, np.ones(len(points)), points])


def farthest_points(points: np.ndarray, count: int, taken: np.ndarray) -> np.ndarray:
    """Return the indices of `count` of the `points`, chosen by greedy farthest-point sampling.

    Each maximises the distance to the nearest of the points `taken` and those chosen before it.
    """
    distance, chosen = cdist(points, taken).min(axis=1), []
    for _ in range(count):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.array(chosen, dtype=int)
