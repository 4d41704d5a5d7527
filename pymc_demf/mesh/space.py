"""The interface that finite elements and harmonics share as bases in space."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pymc_demf.aliases import Points
from pymc_demf.memory import require_memory
from pymc_demf.mesh.elements import weight_matrix

# Up to this number of vertices, the dense eigendecomposition takes only seconds.
_QUICK_EIGENBASIS = 3000


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """The eigenvalues and eigenvectors of the discretised Laplacian on a spatial basis.

    With the stiffness matrix G and the mass matrix C, the eigenvalues μ (`values`) and the
    eigenvectors V (`vectors`) satisfy G V = C V diag(μ) and VᵀC V = I.
    """

    values: np.ndarray  # Shape (eigenmodes,), in increasing order.
    vectors: np.ndarray  # Shape (basis functions, eigenmodes).

    @cached_property
    def transposed(self) -> np.ndarray:
        """The discretised Laplacian's eigenvectors as the rows of a cached, contiguous matrix."""
        return np.ascontiguousarray(self.vectors.T)

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {"values": self.values, "vectors": self.vectors}


class Space:
    """An immutable set of basis functions in space, whose mass matrix is diagonal.

    This is the base class of `Mesh` and `Harmonics`. Only the members that docs/reference.rst lists
    are public; the others are for use within the package.
    """

    digest: str
    axis_name: str
    """The word for a basis function in a field's dimension names: "vertex" or "harmonic"."""
    vertex_scale: np.ndarray | None = None
    """A fixed multiplier of the field at each vertex in a barrier model, and otherwise None."""

    @property
    def size(self) -> int:
        """The number of basis functions in space, which is the length of a field's last axis."""
        return len(self.mass)

    @property
    def dim(self) -> int:
        """The dimension of space: 1 on a line, and 2 on the plane or any other surface."""
        raise NotImplementedError

    @property
    def radius(self) -> float | None:
        """The radius of the sphere if the space is spherical, and otherwise None."""
        raise NotImplementedError

    @property
    def mass(self) -> np.ndarray:
        """The diagonal of the mass matrix C, with one value for each basis function."""
        raise NotImplementedError

    @property
    def stiffness(self) -> sparse.csr_array:
        """The sparse stiffness matrix G, which represents the negative Laplacian in this basis."""
        raise NotImplementedError

    def projector(self, points: Points) -> sparse.csr_array:
        """Return the sparse matrix A that evaluates a spatial field at `points`.

        Parameters
        ----------
        points : array_like, DataFrame or GeoSeries
            The locations, with one row for each. All must lie within the mesh. On a sphere they are
            (longitude, latitude) in degrees, or (x, y, z).

        Returns
        -------
        scipy.sparse.csr_array
            A matrix with one row for each point and one column for each basis function, so that `A
            @ field` gives the field's values at the points.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> mesh = demf.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
        >>> mesh.projector([[0.25, 0.5]]).toarray()
        array([[0.25, 0.25, 0.5 ]])
        """
        return weight_matrix(*self.locate(points), self.size)

    @property
    def integrals(self) -> np.ndarray:
        """The integral of each basis function over the whole space."""
        raise NotImplementedError

    @property
    def diameter(self) -> float:
        """The approximate diameter of the region that the basis covers."""
        raise NotImplementedError

    @property
    def resolution(self) -> float:
        """The approximate length of the smallest feature that the basis can represent."""
        raise NotImplementedError

    @property
    def eigenbasis(self) -> Eigenbasis:
        """The eigenvalues and eigenvectors of the discretised Laplacian, computed once and cached.

        The eigenvectors' signs are arbitrary, so access this property before the space is sent to
        other processes, in order that all use the same signs.
        """
        raise NotImplementedError

    @property
    def has_quick_eigenbasis(self) -> bool:
        """Whether the basis is small enough for its eigendecomposition to take only seconds."""
        return self.size <= _QUICK_EIGENBASIS

    @property
    def _planar_points(self) -> np.ndarray | None:
        """Points (n, 2) with the bounding box of the region that the basis covers, if it is planar.

        On a line or a curved surface this is None.
        """
        return None

    @property
    def bounds(self) -> tuple[float, ...]:
        """The bounding box (left, right, bottom, top); on a sphere, the whole globe in degrees.

        A space that is neither planar nor spherical raises ValueError.
        """
        if self.radius:
            return -180, 180, -90, 90
        if (plane := self._planar_points) is None:
            raise ValueError(
                f"`u` lies on {self}, and a grid needs the plane or a sphere. Use `predict`."
            )
        return tuple(np.column_stack([plane.min(axis=0), plane.max(axis=0)]).ravel())

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Return whether each of the `points`, of shape (n, 2), lies within the space."""
        left, right, bottom, top = self.bounds
        inside = ((points >= [left, bottom]) & (points <= [right, top])).all(axis=1)
        return inside | bool(self.radius)

    def read_points(self, points: Points) -> np.ndarray:
        """Convert the user's points to an array with one row for each point.

        Points that have a coordinate reference system are converted to that of the space, if any.
        """
        raise NotImplementedError

    def local_coordinates(self, points: Points) -> tuple[np.ndarray, ...]:
        """Return the points' positions in the form needed to evaluate the basis functions there.

        For a mesh, these are two arrays: the vertex indices of each point's cell, and its
        barycentric coordinates. Otherwise there is one array: (x, y, z) on a sphere, or fractions
        of the sides of a rectangle. Each has a row for each point. Raise ValueError if a point lies
        outside the space.
        """
        raise NotImplementedError

    def basis_values(self, *placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and values of the basis functions that are non-zero at each point.

        For a mesh, `placed` is the vertex indices of each point's cell and its barycentric
        coordinates. Otherwise it is one array: (x, y, z) on a sphere, or fractions of the sides of
        a rectangle. All arrays, including the results, have one row for each point.
        """
        raise NotImplementedError

    def locate(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and values of the basis functions that are non-zero at `points`.

        Both arrays have one row for each point. Raise ValueError if a point lies outside the space.
        """
        return self.basis_values(*self.local_coordinates(points))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self.digest == other.digest

    def __hash__(self) -> int:
        return int(self.digest[:15], 16)


def require_space(mesh: Space) -> None:
    """Raise TypeError unless `mesh` is a `Mesh` or `Harmonics`."""
    if not isinstance(mesh, Space):
        raise TypeError(f"`mesh` must be a Mesh or Harmonics, not {type(mesh).__name__}.")


def solve_eigenproblem(mass: np.ndarray, stiffness: sparse.csr_array) -> Eigenbasis:
    """Return the eigenvalues μ and eigenvectors V that solve G V = C V diag(μ), with VᵀCV = I.

    G is a mesh's `stiffness` matrix, and `mass` is the diagonal of its mass matrix C. The method is
    dense, and raises MemoryError if the mesh is too large.
    """
    require_memory(
        32 * len(mass) ** 2,
        f"The eigenbasis of a mesh with {len(mass):,} vertices",
        "Use a coarser mesh.",
    )
    if len(mass) > 2 * _QUICK_EIGENBASIS:
        logging.getLogger("pymc.demf").info(
            f"Finding the eigenvectors of a mesh with {len(mass):,} vertices, which takes "
            f"{32 * len(mass) ** 2 / 2**30:.0f} GiB and minutes. For a few draws of a field, "
            "method='cholesky' is quicker."
        )
    root = np.sqrt(mass)
    values, vectors = linalg.eigh(
        stiffness.toarray() / root / root[:, None], overwrite_a=True, driver="evd"
    )
    # Each connected component of the mesh has a constant eigenvector with eigenvalue zero. At long
    # ranges, rounding error in that eigenvalue would swamp the γ_s² that is added to it.
    values[: connected_components(stiffness)[0]] = 0
    return Eigenbasis(np.maximum(values, 0), np.ascontiguousarray(vectors / root[:, None]))


def read_only(array: np.ndarray) -> np.ndarray:
    """Make `array` read-only in place, and return it."""
    array.flags.writeable = False
    return array


def format_bounds(points: np.ndarray) -> str:
    """Format the bounding box of `points` for a message, as in "[0, 1] × [2, 5]"."""
    return " × ".join(f"[{axis.min():.7g}, {axis.max():.7g}]" for axis in points.T)
