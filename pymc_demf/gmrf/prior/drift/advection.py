"""The advection operator v·∇ on a mesh, in the basis of its eigenvectors."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from pymc_demf.memory import releasable_cache
from pymc_demf.mesh import elements
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.mesh.sphere import degrees_of


def directions(mesh: Mesh) -> np.ndarray:
    """Return the unit vector of each component of a velocity, as (vertex, component, axis).

    On a sphere the components are east and north.
    """
    if not mesh.radius:
        return np.broadcast_to(np.eye(mesh.dim), (mesh.size, mesh.dim, mesh.dim))
    lon, lat = np.radians(degrees_of(mesh.vertices)).T
    east = [-np.sin(lon), np.cos(lon), 0 * lon]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return np.moveaxis(np.array([east, north]), 2, 0)


class Advection:
    """The linear map from a velocity at a `mesh`'s vertices to the skew-symmetric matrix Ω.

    B has the entries ∫ ψ_i v·∇ψ_j, and Ω is the skew part of UᵀBU. U holds the eigenvectors, made
    orthonormal under the consistent mass matrix, since under the lumped one waves would lag.
    """

    def __init__(self, mesh: Mesh) -> None:
        cells, self._shape = mesh.triangles, (mesh.size, mesh.dim)
        corners, sizes = cells.shape[1], elements.cell_sizes(mesh.vertices, cells)
        mass = sizes[:, None, None] * (1 + np.eye(corners)) / (corners * (corners + 1))
        sides = mesh.vertices[cells[:, 1:]] - mesh.vertices[cells[:, :1]]
        gradients = np.linalg.pinv(sides) @ np.column_stack([-np.ones(mesh.dim), np.eye(mesh.dim)])
        # The axes are the cell, its corners i, j and k, and the component of the velocity at k.
        terms = np.einsum("cik,ckda,caj->cijkd", mass, directions(mesh)[cells], gradients)
        cell, i, j, k, component = (x.ravel() for x in np.indices(terms.shape))
        keys = cells[cell, i].astype(np.int64) * mesh.size + cells[cell, j]
        pairs, entry = np.unique(keys, return_inverse=True)
        self._pairs = np.divmod(pairs, mesh.size)
        self._entries = sparse.csr_array(
            (terms.ravel(), (entry, cells[cell, k] * mesh.dim + component))
        )
        vectors = mesh.eigenbasis.vectors
        values, rotation = linalg.eigh(vectors.T @ (elements.assemble(cells, mass) @ vectors))
        self._basis = vectors @ (rotation / np.sqrt(values)) @ rotation.T

    def matrix(self, velocity: np.ndarray) -> np.ndarray:
        """Return Ω for a `velocity`: one vector, or one for each vertex in turn, flattened."""
        if len(velocity) == self._shape[1]:
            return np.tensordot(velocity, self._along_axes, 1)
        return self._assembled(velocity)

    @cached_property
    def _along_axes(self) -> np.ndarray:
        """Ω for a constant unit velocity along each axis."""
        return np.array([self._assembled(x) for x in np.eye(self._shape[1])])

    def _assembled(self, velocity: np.ndarray) -> np.ndarray:
        """Return Ω for a `velocity`, from the finite elements."""
        local = np.broadcast_to(velocity.reshape(-1, self._shape[1]), self._shape)
        b = sparse.csr_array((self._entries @ local.ravel(), self._pairs), (self._shape[0],) * 2)
        return self._basis.T @ ((b - b.T) / 2 @ self._basis)

    def adjoint(self, velocity: np.ndarray, bar: np.ndarray) -> np.ndarray:
        """Return a scalar's gradient in the `velocity`, given its gradient `bar` in Ω."""
        (first, second), half = self._pairs, self._basis @ ((bar - bar.T) / 2)
        local = self._entries.T @ np.einsum("ij,ij->i", half[first], self._basis[second])
        return local.reshape(-1, len(velocity)).sum(axis=0)


@releasable_cache(2)
def advection_on(mesh: Mesh) -> Advection:
    """Return the advection operator of a `mesh`, cached."""
    return Advection(mesh)
