"""Mass, stiffness and projector matrices of linear finite elements on segments and triangles."""

import numpy as np
from scipy import sparse


def cell_sizes(vertices: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the length of each segment, or the area of each flat triangle, of a mesh."""
    sides = vertices[cells[:, 1:]] - vertices[cells[:, :1]]
    if cells.shape[1] == 2:
        return np.abs(sides[:, 0, 0])
    sides = np.pad(sides, [(0, 0), (0, 0), (0, 3 - vertices.shape[1])])
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2


def spherical_areas(vertices: np.ndarray, cells: np.ndarray, radius: float) -> np.ndarray:
    """Return the area of each spherical triangle of a mesh, computed from its solid angle."""
    unit = vertices / np.linalg.norm(vertices, axis=1, keepdims=True)
    a, b, c = unit[cells.T]
    volume = np.abs((a * np.cross(b - a, c - a)).sum(axis=1))
    return 2 * np.arctan2(volume, 1 + (a * b + b * c + c * a).sum(axis=1)) * radius**2


def lumped_mass(cells: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the diagonal of the lumped mass matrix: the integral of each basis function.

    `sizes` holds the length or area of each cell, which is shared equally among its vertices.
    """
    corners = cells.shape[1]
    return np.bincount(cells.ravel(), np.repeat(sizes / corners, corners))


def local_stiffness(
    vertices: np.ndarray, cells: np.ndarray, tensor: np.ndarray | None = None
) -> np.ndarray:
    """Return the stiffness matrix of each flat cell, with shape (cells, corners, corners).

    Entry (i, j) is the integral of ∇ψ_i · H∇ψ_j over the cell, where ψ_i is the basis function of
    corner i. H is the 2 × 2 anisotropy `tensor`, for planar meshes only, or else the identity.
    """
    sizes = cell_sizes(vertices, cells)[:, None, None]
    if cells.shape[1] == 2:
        return np.array([[1.0, -1.0], [-1.0, 1.0]]) / sizes
    # The gradient of a corner's basis function is the opposite side, turned through a right angle
    # and divided by twice the area.
    sides = other = vertices[np.roll(cells, 1, axis=1)] - vertices[np.roll(cells, -1, axis=1)]
    if tensor is not None:
        sides = sides[..., ::-1] * [1, -1]
        other = sides @ tensor
    return np.einsum("cid,cjd->cij", sides, other) / (4 * sizes)


def assemble(cells: np.ndarray, local: np.ndarray) -> sparse.csr_array:
    """Sum finite element matrices, one for each cell, into a sparse matrix over all the vertices.

    `cells` holds each cell's vertex indices, and `local` has the shape (cells, corners, corners).
    The result stores an entry for every edge of the mesh, even where its value is zero.
    """
    rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
    return sparse.coo_array((local.ravel(), (rows.ravel(), columns.ravel()))).tocsr()


def weight_matrix(index: np.ndarray, weight: np.ndarray, n_columns: int) -> sparse.csr_array:
    """Return the sparse matrix whose row i holds the values `weight[i]` in the columns `index[i]`.

    Values for a repeated column are summed, and zeros are dropped.
    """
    starts = np.arange(len(index) + 1) * index.shape[1]
    matrix = sparse.csr_array(
        (weight.flatten(), index.flatten(), starts), shape=(len(index), n_columns)
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
