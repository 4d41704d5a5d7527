"""The spatial mesh."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pymc_demf.checks import name_rows, point_array, positive, require_memory, whole
from pymc_demf.mesh import elements
from pymc_demf.mesh.locate import Locator
from pymc_demf.mesh.mesher import triangulate
from pymc_demf.mesh.sphere import common_radius, fibonacci_sphere, on_sphere
from pymc_demf.mesh.validate import read_mesh


class Mesh:
    """Linear finite elements on the plane, the sphere or a line. A mesh never changes.

    Parameters
    ----------
    vertices : array (n, 2) or (n, 3)
        Vertices on one sphere about the origin make a spherical mesh. A constant third column,
        as fmesher writes, is dropped.
    triangles : array (m, 3)
        Vertex numbers, from 0 or from 1, in either orientation.

    Examples
    --------
    >>> mesh = Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    >>> mesh.projector([[0.25, 0.5]]).toarray()
    array([[0.25, 0.25, 0.5 ]])
    """

    def __init__(self, vertices: Any, triangles: Any) -> None:
        self._vertices, self._triangles = map(_frozen, read_mesh(vertices, triangles))
        self._radius = common_radius(self._vertices)
        content = self._vertices.tobytes() + self._triangles.tobytes()
        self._digest = hashlib.sha256(content).hexdigest()

    @classmethod
    def from_points(
        cls,
        points: Any,
        max_edge: Any = None,
        offset: Any = None,
        cutoff: float | None = None,
        boundary: Any = None,
    ) -> "Mesh":
        """Mesh the plane around `points`, with a coarser outer ring.

        All lengths are in the points' unit. Angles exceed 20°, except near sharper corners of
        `boundary`.

        Parameters
        ----------
        points : array (n, 2)
            Where the data are, and wherever else the mesh must reach.
        max_edge : float or (inner, outer), optional
            The longest edge. Aim at a fifth of the spatial range or less. By default it is a
            fifteenth of the region's diameter, and three times that in the ring.
        offset : float or (inner, outer), optional
            The width of the ring, which keeps the boundary's inflated variance away from the
            data; aim at one spatial range. A pair also sets the margin of fine triangles around
            the points. By default the ring is a quarter of the diameter wide, and absent when
            `boundary` is given.
        cutoff : float, optional
            Points closer than this share a vertex. By default half of `max_edge`.
        boundary : shapely polygon(s), array (k, 2), or list of arrays, optional
            The region to mesh finely, in place of the points' convex hull. In a list, the first
            ring is the outline and the others are holes. Holes are never meshed.
        """
        return cls(*triangulate(points, max_edge, offset, cutoff, boundary))

    @classmethod
    def sphere(cls, n_vertices: int, radius: float = 1) -> "Mesh":
        """Mesh a whole sphere evenly.

        Points are then (longitude, latitude) in degrees, or xyz. Ranges are in the unit of
        `radius`: use 6371 for kilometres on the Earth.
        """
        n_vertices = whole(n_vertices, "n_vertices", least=12)
        require_memory(1000 * n_vertices, f"A mesh of {n_vertices:,} vertices", "Ask for fewer.")
        vertices, triangles = fibonacci_sphere(n_vertices)
        return cls(vertices * positive(radius, "radius"), triangles)

    @classmethod
    def line(cls, knots: Any) -> "Mesh":
        """Mesh one spatial dimension. The mesh's `triangles` are then its segments."""
        vertices = point_array(knots, "knots", (1,))
        if len(vertices) < 2:
            raise ValueError(f"`knots` must hold at least two positions, not {len(vertices)}.")
        if (bad := np.diff(vertices[:, 0], prepend=-np.inf) <= 0).any():
            raise ValueError(
                f"`knots` must increase, and does not in {name_rows(bad, vertices[:, 0])}. "
                "Pass np.unique(knots)."
            )
        first = np.arange(len(vertices) - 1)
        return cls(vertices, np.column_stack([first, first + 1]))

    @property
    def vertices(self) -> np.ndarray:
        """Coordinates, one row per vertex."""
        return self._vertices

    @property
    def triangles(self) -> np.ndarray:
        """Vertex numbers from 0, one row per triangle."""
        return self._triangles

    @property
    def n_vertices(self) -> int:
        """The number of vertices."""
        return len(self._vertices)

    @property
    def dim(self) -> int:
        """The dimension of space: 1 on a line, otherwise 2."""
        return self._triangles.shape[1] - 1

    @property
    def radius(self) -> float | None:
        """The radius of a spherical mesh, and None for any other."""
        return self._radius

    @cached_property
    def mass(self) -> np.ndarray:
        """The lumped mass C: the area that each vertex stands for."""
        if self._radius is None:
            sizes = elements.cell_sizes(self._vertices, self._triangles)
        else:
            sizes = elements.spherical_areas(self._vertices, self._triangles, self._radius)
        return _frozen(elements.lumped_mass(self._triangles, sizes))

    @property
    def stiffness(self) -> sparse.csr_array:
        """The stiffness matrix G."""
        return elements.stiffness_matrix(self._vertices, self._triangles)

    def projector(self, points: Any) -> sparse.csr_array:
        """The matrix that takes values at the vertices to values at `points`."""
        return elements.weight_matrix(*self._locate(points), self.n_vertices)

    def _read_points(self, points: Any) -> np.ndarray:
        if self._radius is not None:
            return point_array(points, "points", (2, 3))
        if self._vertices.shape[1] == 3:
            raise NotImplementedError(
                "`points` can be located on a plane, a line or a sphere about the origin, and "
                "this mesh is another surface. Index the field by vertex instead."
            )
        return point_array(points, "points", (self.dim,))

    def _locate(self, points: Any) -> tuple[np.ndarray, np.ndarray]:
        """The vertices around each point, and their weights."""
        points = self._read_points(points)
        placed = points if self._radius is None else on_sphere(points, self._radius)
        cells, weights = self._locator(placed)
        if (outside := cells < 0).any():
            raise ValueError(
                f"`points` lie outside the mesh in {name_rows(outside, points)}. "
                + self._advice(placed, outside)
            )
        return self._triangles[cells], weights

    def _advice(self, points: np.ndarray, outside: np.ndarray) -> str:
        spans = f"The mesh spans {_box(self._vertices)} and the points span {_box(points)}. "
        away = np.abs(points[outside] - self._vertices.mean(axis=0)).max(axis=1)
        if (away > 2 * self._extent).any() or (outside.all() and len(points) > 1):
            spans += "Are they in the same unit and projection, with the columns in one order? "
        return spans + "Build the mesh from all the points that you need, or remove those rows."

    @cached_property
    def _extent(self) -> float:
        return float(np.linalg.norm(np.ptp(self._vertices, axis=0)))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._vertices, self._triangles, spherical=self._radius is not None)

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        """μ and V with G V = C V diag(μ) and VᵀC V = I."""
        require_memory(
            32 * self.n_vertices**2,
            f"The eigenbasis of a mesh with {self.n_vertices:,} vertices",
            "Use a coarser mesh.",
        )
        root, stiffness = np.sqrt(self.mass), self.stiffness
        values, vectors = linalg.eigh(
            stiffness.toarray() / root / root[:, None], overwrite_a=True, driver="evd"
        )
        # Each piece of the mesh has a constant mode, whose rounding error would otherwise
        # swamp γ_s² at long ranges.
        values[: connected_components(stiffness)[0]] = 0
        return np.maximum(values, 0), np.ascontiguousarray(vectors / root[:, None])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self._digest == other._digest

    def __hash__(self) -> int:
        return int(self._digest[:15], 16)

    def __getstate__(self) -> dict[str, Any]:
        # The eigenbasis travels along: its signs are arbitrary, and whitened values depend on them.
        return {name: value for name, value in vars(self).items() if name != "_locator"}

    def __repr__(self) -> str:
        cells = f"{len(self._triangles)} {'segments' if self.dim == 1 else 'triangles'}"
        place = f"a sphere of radius {self._radius:g}" if self._radius else _box(self._vertices)
        return f"<Mesh of {self.n_vertices} vertices and {cells} on {place}>"


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _box(points: np.ndarray) -> str:
    return " × ".join(f"[{axis.min():.7g}, {axis.max():.7g}]" for axis in points.T)
