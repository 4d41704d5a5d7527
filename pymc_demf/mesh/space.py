"""What a basis in space offers, be it finite elements or harmonics."""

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

# Up to so many vertices, the eigenproblem takes seconds.
_QUICK_EIGENBASIS = 3000


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """The eigenvalues μ and eigenvectors V with G V = C V diag(μ) and VᵀC V = I."""

    values: np.ndarray  # (mode,), increasing
    vectors: np.ndarray  # (basis function, mode)

    @cached_property
    def transposed(self) -> np.ndarray:
        """Vᵀ with contiguous rows."""
        return np.ascontiguousarray(self.vectors.T)

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {"values": self.values, "vectors": self.vectors}


class Space:
    """Basis functions ψ with a diagonal mass matrix. A space never changes.

    Users are offered the members that docs/reference.rst lists. The others serve the layers above.
    """

    digest: str
    axis_name: str
    """What the basis functions are called in dims."""
    vertex_scale: np.ndarray | None = None
    """A fixed factor on each of a field's values."""

    @property
    def size(self) -> int:
        """The number of basis functions: the length of a field's last axis."""
        return len(self.mass)

    @property
    def dim(self) -> int:
        raise NotImplementedError

    @property
    def radius(self) -> float | None:
        raise NotImplementedError

    @property
    def mass(self) -> np.ndarray:
        raise NotImplementedError

    @property
    def stiffness(self) -> sparse.csr_array:
        raise NotImplementedError

    def projector(self, points: Points) -> sparse.csr_array:
        """The matrix that takes a field's values to values at `points`."""
        return weight_matrix(*self.locate(points), self.size)

    @property
    def integrals(self) -> np.ndarray:
        """The integral of each basis function."""
        raise NotImplementedError

    @property
    def diameter(self) -> float:
        """About the diameter."""
        raise NotImplementedError

    @property
    def resolution(self) -> float:
        """About the shortest length that is resolved."""
        raise NotImplementedError

    @property
    def eigenbasis(self) -> Eigenbasis:
        """The Laplacian's modes, found once.

        Their signs are arbitrary, so find them before the space is sent to other processes.
        """
        raise NotImplementedError

    @property
    def has_quick_eigenbasis(self) -> bool:
        """Whether the eigenproblem takes only seconds."""
        return self.size <= _QUICK_EIGENBASIS

    @property
    def _plane(self) -> np.ndarray | None:
        """Points that span it, if it lies on the plane."""
        return None

    @property
    def bounds(self) -> tuple[float, ...]:
        """(left, right, bottom, top), in degrees on a sphere."""
        if self.radius:
            return -180, 180, -90, 90
        if (plane := self._plane) is None:
            raise ValueError(
                f"`u` lies on {self}, and a grid needs the plane or a sphere. Use `predict`."
            )
        return tuple(np.column_stack([plane.min(axis=0), plane.max(axis=0)]).ravel())

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Whether each point, of two coordinates, lies in the space."""
        left, right, bottom, top = self.bounds
        inside = ((points >= [left, bottom]) & (points <= [right, top])).all(axis=1)
        return inside | bool(self.radius)

    def read_points(self, points: Points) -> np.ndarray:
        """Any container of points, as an array with one row for each."""
        raise NotImplementedError

    def place(self, points: Points) -> tuple[np.ndarray, ...]:
        """Check the points, and describe each by a few numbers."""
        raise NotImplementedError

    def weigh(self, *placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The basis functions that reach each of some rows of `place`, and their values."""
        raise NotImplementedError

    def locate(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the basis functions that reach it, and their values."""
        return self.weigh(*self.place(points))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self.digest == other.digest

    def __hash__(self) -> int:
        return int(self.digest[:15], 16)


def require_space(mesh: Space) -> None:
    if not isinstance(mesh, Space):
        raise TypeError(f"`mesh` must be a Mesh or Harmonics, not {type(mesh).__name__}.")


def solve_eigenproblem(mass: np.ndarray, stiffness: sparse.csr_array) -> Eigenbasis:
    """The eigenbasis of finite elements."""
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
    # Each piece of the mesh has a constant mode, whose rounding error would otherwise swamp γ_s²
    # at long ranges.
    values[: connected_components(stiffness)[0]] = 0
    return Eigenbasis(np.maximum(values, 0), np.ascontiguousarray(vectors / root[:, None]))


def frozen(array: np.ndarray) -> np.ndarray:
    """The same array, made read-only."""
    array.flags.writeable = False
    return array


def box(points: np.ndarray) -> str:
    """The points' bounding box, as text."""
    return " × ".join(f"[{axis.min():.7g}, {axis.max():.7g}]" for axis in points.T)
