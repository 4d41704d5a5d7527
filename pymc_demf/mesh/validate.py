"""Validation of a mesh's vertices and triangles, which may come from other software."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_demf.aliases import Points
from pymc_demf.checks import name_rows
from pymc_demf.inputs.arrays import finite_array, point_array
from pymc_demf.mesh.elements import cell_sizes


def validated_arrays(vertices: Points, triangles: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return a mesh's vertices and its cells, indexed from 0, after checking them.

    A constant third coordinate is dropped. Raise ValueError, naming the rows, if there are invalid
    indices, cells of zero size, unused vertices, or duplicate vertices or cells.
    """
    points = point_array(vertices, "vertices", (2, 3, 1))
    if points.shape[1] == 3 and len(points) and np.ptp(points[:, 2]) == 0:
        points = points[:, :2].copy()
    cells = _read_cells(triangles, len(points), corners=min(points.shape[1] + 1, 3))

    longest = np.linalg.norm(points[cells] - points[np.roll(cells, 1, axis=1)], axis=2).max(axis=1)
    if (bad := cell_sizes(points, cells) <= 1e-12 * longest ** (cells.shape[1] - 1)).any():
        raise ValueError(
            f"`triangles` has zero area in {name_rows(bad, cells)}: the corners coincide or lie "
            "on one line. Remove those triangles, or mesh again with Mesh.from_points."
        )
    if (bad := np.bincount(cells.ravel(), minlength=len(points)) == 0).any():
        raise ValueError(
            f"`vertices` has unused vertices, in no triangle, in {name_rows(bad, points)}. "
            "Remove them and renumber the triangles."
        )
    if (bad := _is_duplicate(points)).any():
        raise ValueError(
            f"`vertices` repeats an earlier vertex in {name_rows(bad, points)}, which would cut "
            "the field apart there. Merge the duplicates and renumber the triangles."
        )
    if (bad := _is_duplicate(np.sort(cells, axis=1))).any():
        raise ValueError(
            f"`triangles` repeats an earlier triangle in {name_rows(bad, cells)}. "
            "Remove the duplicates."
        )
    return points, cells


def _read_cells(triangles: ArrayLike, n_vertices: int, corners: int) -> np.ndarray:
    """Return the vertex indices in `triangles` as integers from 0, with shape (cells, `corners`).

    Indices that run from 1 to `n_vertices` are shifted. Raise ValueError for a wrong shape, or for
    an index that refers to no vertex.
    """
    cells = finite_array(triangles, "triangles")
    if cells.ndim != 2 or cells.shape[1] != corners or not len(cells):
        raise ValueError(
            f"`triangles` must have shape (m, {corners}), with one row of vertex numbers per "
            f"cell, not {cells.shape}."
        )
    if cells.min() == 1 and cells.max() == n_vertices:
        cells = cells - 1
    if (bad := ((cells < 0) | (cells >= n_vertices) | (cells % 1 != 0)).any(axis=1)).any():
        raise ValueError(
            f"`triangles` names a vertex that does not exist in {name_rows(bad, cells)}. Use whole "
            f"numbers from 0 to {n_vertices - 1}, or from 1 to {n_vertices} throughout."
        )
    return cells.astype(np.int64)


def _is_duplicate(rows: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that equal an earlier row."""
    repeated = np.ones(len(rows), dtype=bool)
    repeated[np.unique(rows, axis=0, return_index=True)[1]] = False
    return repeated
