"""What a basis in space offers, be it finite elements or harmonics."""

import logging
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pymc_demf.memory import require_memory
from pymc_demf.mesh.elements import weight_matrix

# Up to so many vertices, the eigenproblem takes seconds.
_QUICK_EIGENBASIS = 3000


class Space:
    """Basis functions ψ with a diagonal mass matrix. A space never changes."""

    _digest: str
    _axis: str
    """What the basis functions are called in dims."""
    _scale: np.ndarray | None = None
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

    def projector(self, points: Any) -> sparse.csr_array:
        """The matrix that takes a field's values to values at `points`."""
        return weight_matrix(*self._locate(points), self.size)

    @property
    def _integrals(self) -> np.ndarray:
        """The integral of each basis function."""
        raise NotImplementedError

    @property
    def _extent(self) -> float:
        """About the diameter."""
        raise NotImplementedError

    @property
    def _element(self) -> float:
        """About the shortest length that is resolved."""
        raise NotImplementedError

    @property
    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        """μ and V with G V = C V diag(μ) and VᵀC V = I."""
        raise NotImplementedError

    @property
    def _has_quick_modes(self) -> bool:
        return self.size <= _QUICK_EIGENBASIS

    @property
    def _plane(self) -> np.ndarray | None:
        """Points that span it, if it lies on the plane."""
        return None

    @property
    def _bounds(self) -> tuple[float, ...]:
        """(left, right, bottom, top), in degrees on a sphere."""
        if self.radius:
            return -180, 180, -90, 90
        if (plane := self._plane) is None:
            raise ValueError(
                f"`u` lies on {self}, and a grid needs the plane or a sphere. Use `predict`."
            )
        return tuple(np.column_stack([plane.min(axis=0), plane.max(axis=0)]).ravel())

    def _contains(self, points: np.ndarray) -> np.ndarray:
        """For points of two coordinates."""
        left, right, bottom, top = self._bounds
        inside = ((points >= [left, bottom]) & (points <= [right, top])).all(axis=1)
        return inside | bool(self.radius)

    def _read_points(self, points: Any) -> np.ndarray:
        raise NotImplementedError

    def _place(self, points: Any) -> tuple[np.ndarray, ...]:
        """Check the points, and describe each by a few numbers."""
        raise NotImplementedError

    def _weigh(self, *placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The basis functions that reach each of some rows of `_place`, and their values."""
        raise NotImplementedError

    def _locate(self, points: Any) -> tuple[np.ndarray, np.ndarray]:
        return self._weigh(*self._place(points))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self._digest == other._digest

    def __hash__(self) -> int:
        return int(self._digest[:15], 16)


def require_space(mesh: Any) -> None:
    if not isinstance(mesh, Space):
        raise TypeError(f"`mesh` must be a Mesh or Harmonics, not {type(mesh).__name__}.")


def eigenbasis(mass: np.ndarray, stiffness: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """μ and V with G V = C V diag(μ) and VᵀC V = I, for finite elements."""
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
    return np.maximum(values, 0), np.ascontiguousarray(vectors / root[:, None])


def frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def box(points: np.ndarray) -> str:
    return " × ".join(f"[{axis.min():.7g}, {axis.max():.7g}]" for axis in points.T)
