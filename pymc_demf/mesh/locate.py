"""Finding the cell that holds each point."""

import numpy as np
from scipy.spatial import KDTree

_CHUNK = 2**16
# Points may lie this far outside, relative to the mesh's extent: a float32's rounding.
_SLACK = 2e-7


class Locator:
    """Barycentric coordinates in a set of segments, planar triangles or spherical triangles.

    The cell with the nearest centroid holds most points. The rest are held against every cell
    that could reach them, size class by size class, so no point inside the mesh is missed.
    """

    def __init__(self, vertices: np.ndarray, cells: np.ndarray, spherical: bool) -> None:
        self._spherical = spherical
        corners = vertices[cells]
        self._centres = corners.mean(axis=1)
        if spherical:
            self._centres *= np.linalg.norm(vertices[0]) / _norm(self._centres)[:, None]
            self._inverse = np.linalg.inv(corners)
            self._heights = 1 / _norm(self._inverse.transpose(0, 2, 1))
        else:
            ones = np.ones((*cells.shape, 1))
            self._inverse = np.linalg.inv(np.dstack([corners - self._centres[:, None], ones]))
            self._heights = 1 / _norm(self._inverse[:, :-1].transpose(0, 2, 1))
        extent = np.ptp(vertices, axis=0).max()
        self._slack = _SLACK * extent + 8 * np.spacing(np.abs(vertices).max())
        self._low = vertices.min(axis=0) - self._slack
        self._high = vertices.max(axis=0) + self._slack
        self._tree = KDTree(self._centres)
        reach = _norm(corners - self._centres[:, None]).max(axis=1) + 2 * self._slack
        size_class = np.floor(np.log2(reach / reach.min()))
        groups = [np.flatnonzero(size_class == size) for size in np.unique(size_class)]
        self._classes = [(ids, KDTree(self._centres[ids]), reach[ids].max()) for ids in groups]

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell, or -1 outside the mesh, and its weights on that cell's corners."""
        cells = np.full(len(points), -1)
        weights = np.zeros((len(points), self._inverse.shape[2]))
        near = np.arange(len(points))
        if not self._spherical:
            near = near[((points >= self._low) & (points <= self._high)).all(axis=1)]
        for start in range(0, len(near), _CHUNK):
            rows = near[start : start + _CHUNK]
            cells[rows], weights[rows] = self._search(points[rows])
        return cells, weights

    def _search(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = self._tree.query(points)[1]
        depth = self._depth(points, cells)
        for ids, tree, reach in self._classes:
            rows = np.flatnonzero(depth < 0)
            pairs = KDTree(points[rows]).sparse_distance_matrix(tree, reach, output_type="ndarray")
            rows, tried = rows[pairs["i"]], ids[pairs["j"]]
            found = self._depth(points[rows], tried)
            np.maximum.at(depth, rows, found)
            best = found == depth[rows]
            cells[rows[best]] = tried[best]
        weights = self._weights(points, cells)
        # Rounding must not make a point on an edge or a vertex touch further vertices.
        weights[weights < 1e-13] = 0
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return np.where(depth >= -self._slack, cells, -1), weights

    def _weights(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if not self._spherical:
            points = np.column_stack([points - self._centres[cells], np.ones(len(points))])
        return np.einsum("pd,pdc->pc", points, self._inverse[cells])

    def _depth(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The distance to the cell's nearest side: negative outside it."""
        return (self._weights(points, cells) * self._heights[cells]).min(axis=1, initial=np.inf)


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)
