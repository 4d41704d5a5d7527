"""Point location: finding the mesh cell that contains each point, and barycentric coordinates."""

import numpy as np
from scipy.spatial import KDTree

_CHUNK = 2**16
# Points may lie outside the mesh by this fraction of its extent, to allow for float32 rounding.
_TOLERANCE = 2e-7
# On a curved surface, points may lie off a triangle by this fraction of its longest side.
_OFF_SURFACE = 0.25


class Locator:
    """A search structure that locates points in a mesh of segments or planar triangles.

    The cell with the nearest centroid is tried first, and contains most points. Each remaining
    point is tested against every cell that is close enough to contain it, using one k-d tree for
    each class of cell size, so no point inside the mesh is missed.
    """

    def __init__(self, vertices: np.ndarray, cells: np.ndarray) -> None:
        corners, extent = vertices[cells], np.ptp(vertices, axis=0).max()
        self._centres = corners.mean(axis=1)
        rounding = _TOLERANCE * extent + 8 * np.spacing(np.abs(vertices).max())
        self._tolerance = np.full(len(cells), rounding)
        self._prepare(corners)
        self._tree = KDTree(self._centres)
        reach = _norm(corners - self._centres[:, None]).max(axis=1) + 2 * self._tolerance
        self._low, self._high = vertices.min(axis=0) - extent, vertices.max(axis=0) + extent
        self._n_corners = cells.shape[1]
        size_class = np.floor(np.log2(reach / reach.min()))
        groups = [np.flatnonzero(size_class == size) for size in np.unique(size_class)]
        self._classes = [(ids, KDTree(self._centres[ids]), reach[ids].max()) for ids in groups]

    def _prepare(self, corners: np.ndarray) -> None:
        """Store each mesh cell's map to barycentric coordinates, and its altitude from each corner.

        `corners` holds the cells' vertex positions, with shape (cells, corners, coordinates).
        """
        ones = np.ones((*corners.shape[:2], 1))
        self._inverse = np.linalg.inv(np.dstack([corners - self._centres[:, None], ones]))
        self._heights = 1 / _norm(self._inverse[:, :-1].transpose(0, 2, 1))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of each point's cell, and its barycentric coordinates in that cell.

        The index is -1 for a point outside the mesh.
        """
        cells = np.full(len(points), -1)
        weights = np.zeros((len(points), self._n_corners))
        near = np.flatnonzero(((points >= self._low) & (points <= self._high)).all(axis=1))
        for start in range(0, len(near), _CHUNK):
            rows = near[start : start + _CHUNK]
            cells[rows], weights[rows] = self._search(points[rows])
        return cells, weights

    def _search(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell index (-1 if outside) and barycentric coordinates of each point."""
        cells = self._tree.query(points)[1]
        depth = self._depth(points, cells)
        for ids, tree, reach in self._classes:
            rows = np.flatnonzero(depth < 0)
            pairs = KDTree(points[rows]).sparse_distance_matrix(tree, reach, output_type="ndarray")
            rows, tried = rows[pairs["i"]], ids[pairs["j"]]
            depths = self._depth(points[rows], tried)
            np.maximum.at(depth, rows, depths)
            best = depths == depth[rows]
            cells[rows[best]] = tried[best]
        weights = self._weights(points, cells)
        # Rounding must not give a point on an edge or at a vertex any weight on other vertices.
        weights[weights < 1e-13] = 0
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return np.where(depth >= -self._tolerance[cells], cells, -1), weights

    def _weights(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the barycentric coordinates of each point in the corresponding one of `cells`."""
        points = np.column_stack([points - self._centres[cells], np.ones(len(points))])
        return np.einsum("pd,pdc->pc", points, self._inverse[cells])

    def _depth(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the distance from `points[i]` to the nearest side of the mesh cell `cells[i]`.

        The distance is signed: it is negative if the point is outside that cell.
        """
        return (self._weights(points, cells) * self._heights[cells]).min(axis=1, initial=np.inf)


class SphereLocator(Locator):
    """A search structure that locates points in a triangulation of the sphere.

    Barycentric coordinates are those of the point's projection, along the ray from the sphere's
    centre, onto the flat triangle.
    """

    def _prepare(self, corners: np.ndarray) -> None:
        self._centres *= np.linalg.norm(corners[0, 0]) / _norm(self._centres)[:, None]
        self._inverse = np.linalg.inv(corners)
        self._heights = 1 / _norm(self._inverse.transpose(0, 2, 1))

    def _weights(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.einsum("pd,pdc->pc", points, self._inverse[cells])


class SurfaceLocator(Locator):
    """A search structure that maps points to the nearest point of any triangulated surface.

    Flat triangles only approximate a curved surface, so a point may lie off a triangle by up to a
    quarter of its longest side.
    """

    def _prepare(self, corners: np.ndarray) -> None:
        self._corners, self._sides = corners, np.roll(corners, -1, axis=1) - corners
        self._inverse = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
        self._tolerance = _OFF_SURFACE * _norm(self._sides).max(axis=1)

    def _weights(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the barycentric coordinates of the closest point in a triangle to each point.

        `points[i]` is paired with the mesh triangle whose index is `cells[i]`.
        """
        offsets, sides = points[:, None] - self._corners[cells], self._sides[cells]
        across = np.einsum("pd,pdc->pc", offsets[:, 0], self._inverse[cells])
        inside = np.column_stack([1 - across.sum(axis=1), across])
        along = np.clip((offsets * sides).sum(axis=2) / np.square(sides).sum(axis=2), 0, 1)
        side = _norm(offsets - along[..., None] * sides).argmin(axis=1)
        share = np.take_along_axis(along, side[:, None], axis=1)
        on_side = (1 - share) * np.eye(3)[side] + share * np.eye(3)[(side + 1) % 3]
        return np.where((inside >= 0).all(axis=1, keepdims=True), inside, on_side)

    def _depth(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return minus the distance from `points[i]` to the triangle `cells[i]`, for each i."""
        nearest = np.einsum("pc,pcd->pd", self._weights(points, cells), self._corners[cells])
        return -_norm(points - nearest)


def _norm(vectors: np.ndarray) -> np.ndarray:
    """Return the Euclidean norms of vectors that lie along the last axis."""
    return np.linalg.norm(vectors, axis=-1)
