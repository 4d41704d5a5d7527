"""The spatial mesh."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_demf.aliases import Points, Polygons
from pymc_demf.checks import name_rows, point_array, positive, whole
from pymc_demf.memory import require_memory
from pymc_demf.mesh import elements
from pymc_demf.mesh.coordinates import DEGREES, crs_of, in_crs, read_places, warn_if_degrees
from pymc_demf.mesh.locate import Locator, SphereLocator, SurfaceLocator
from pymc_demf.mesh.regions.mesher import Lengths, triangulate
from pymc_demf.mesh.regions.polygons import on_land, read_polygons
from pymc_demf.mesh.space import Eigenbasis, Space, box, frozen, solve_eigenproblem
from pymc_demf.mesh.sphere import common_radius, fibonacci_sphere, on_sphere
from pymc_demf.mesh.validate import validated_arrays


class Mesh(Space):
    """Linear finite elements on a line, the plane, the sphere or any surface. A mesh never changes.

    Parameters
    ----------
    vertices : array (n, 2) or (n, 3)
        Vertices on one sphere about the origin make a spherical mesh. A constant third column,
        as fmesher writes, is dropped.
    triangles : array (m, 3)
        Vertex numbers, from 0 or from 1, in either orientation.
    barrier : shapely polygon(s), array (k, 2), or list of arrays, optional
        Land, which correlation goes around and not across (Bakka et al., 2019). A triangle is land
        if its centre is, or if land parts its corners, so that even a thin spit holds. On a sphere
        the polygons are in longitude and latitude.
    barrier_range : float
        The range on land, as a share of that in water.

    Examples
    --------
    >>> mesh = Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    >>> mesh.projector([[0.25, 0.5]]).toarray()
    array([[0.25, 0.25, 0.5 ]])
    """

    axis_name = "vertex"

    def __init__(
        self,
        vertices: Points,
        triangles: ArrayLike,
        *,
        barrier: Polygons | None = None,
        barrier_range: float = 0.1,
    ) -> None:
        warn_if_degrees(vertices, "vertices")
        points, cells = validated_arrays(read_places(vertices, "vertices", (2, 3, 1)), triangles)
        crs, spherical = crs_of(vertices), common_radius(points) is not None
        land = in_crs(barrier, DEGREES if spherical else crs)
        self._build(points, cells, _relative_ranges(points, cells, land, barrier_range), crs)

    @classmethod
    def from_arrays(
        cls, vertices: np.ndarray, triangles: np.ndarray, ranges: np.ndarray, crs: str | None
    ) -> Mesh:
        """The mesh that has these `vertices`, `triangles`, `relative_ranges` and `crs`."""
        mesh = cls.__new__(cls)
        mesh._build(*validated_arrays(vertices, triangles), ranges, crs)
        return mesh

    def _build(
        self, vertices: np.ndarray, triangles: np.ndarray, ranges: np.ndarray, crs: str | None
    ) -> None:
        self._crs = crs
        self._vertices, self._triangles = frozen(vertices), frozen(triangles)
        self._radius = common_radius(vertices)
        self.relative_ranges = frozen(ranges)  # each triangle's, as a share of that in water
        if self.land.any():
            # A short range raises the variance inland, and this brings it back to σ² or less.
            self.vertex_scale = np.full(self.n_vertices, ranges.min())
            self.vertex_scale[self._triangles[~self.land]] = 1
        content = self._vertices.tobytes() + self._triangles.tobytes() + ranges.tobytes()
        self.digest = hashlib.sha256(content).hexdigest()

    @classmethod
    def from_points(
        cls,
        points: Points,
        max_edge: Lengths | None = None,
        offset: Lengths | None = None,
        cutoff: float | None = None,
        boundary: Polygons | None = None,
        *,
        barrier: Polygons | None = None,
        barrier_range: float = 0.1,
    ) -> Mesh:
        """Mesh the plane around `points`, with a coarser outer ring.

        All lengths are in the points' unit. Angles exceed 20°, except near sharper corners of
        `boundary`.

        Parameters
        ----------
        points : array (n, 2)
            Where the data are, and wherever else the mesh must reach. If they state a CRS, as a
            GeoSeries does, the mesh keeps it, and converts points and polygons that state another.
        max_edge : float or (inner, outer), optional
            The longest edge. Aim at a fifth of the spatial range or less. By default it is a
            fifteenth of the region's diameter, and three times that in the ring.
        offset : float or (inner, outer), optional
            The width of the ring, which keeps the boundary's inflated variance away from the
            data; aim at one spatial range. A pair also sets the margin of fine triangles around
            the points. By default the ring is a quarter of the diameter wide, and absent when
            `boundary` is given.
        cutoff : float, optional
            Points closer than this share a vertex: by default half of `max_edge`. Detail of
            `boundary` that is finer is cleaned away. Without a `cutoff`, `boundary` is followed
            exactly, unless that takes four times the vertices that cleaning it would.
        boundary : shapely polygon(s), array (k, 2), or list of arrays, optional
            The region to mesh finely, in place of the points' convex hull. In a list, the first
            ring is the outline and the others are holes. Holes are not meshed. Cleaning
            leaves all the `points` inside.
        barrier, barrier_range
            As for `Mesh`. Vertices are placed along the coast. Channels narrower than `max_edge`
            may close.
        """
        warn_if_degrees(points, "points")
        crs = crs_of(points) or crs_of(boundary)
        if crs_of(points) is None:
            warn_if_degrees(boundary, "boundary")
        sites, region, land = read_places(points, "points", (2,)), None, None
        if boundary is not None:
            region = read_polygons(in_crs(boundary, crs), "boundary", holes=True)
        if barrier is not None:
            land = read_polygons(in_crs(barrier, crs), "barrier", holes=False)
        vertices, triangles = triangulate(sites, max_edge, offset, cutoff, region, land)
        ranges = _relative_ranges(vertices, triangles, land, barrier_range)
        return cls.from_arrays(vertices, triangles, ranges, crs)

    @classmethod
    def sphere(cls, n_vertices: int, radius: float = 1) -> Mesh:
        """Mesh a whole sphere evenly.

        Points are then (longitude, latitude) in degrees, or xyz. Ranges are in the unit of
        `radius`: use 6371 for kilometres on the Earth.
        """
        n_vertices = whole(n_vertices, "n_vertices", least=12)
        require_memory(1000 * n_vertices, f"A mesh of {n_vertices:,} vertices", "Ask for fewer.")
        vertices, triangles = fibonacci_sphere(n_vertices)
        return cls(vertices * positive(radius, "radius"), triangles)

    @classmethod
    def line(cls, knots: Points) -> Mesh:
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

    @property
    def crs(self) -> str | None:
        """The CRS of the points that the mesh was made from, as WKT, if they stated one."""
        return self._crs

    @property
    def land(self) -> np.ndarray:
        """Whether each triangle is part of the barrier."""
        return self.relative_ranges < 1

    @cached_property
    def mass(self) -> np.ndarray:
        """The lumped mass C: the area that each vertex stands for."""
        if self._radius is None:
            sizes = elements.cell_sizes(self._vertices, self._triangles)
        else:
            sizes = elements.spherical_areas(self._vertices, self._triangles, self._radius)
        return frozen(elements.lumped_mass(self._triangles, sizes))

    @property
    def stiffness(self) -> sparse.csr_array:
        """The stiffness matrix G, in which land counts by its squared range."""
        return self.stiffness_for(None)

    def stiffness_for(self, tensor: np.ndarray | None) -> sparse.csr_array:
        """The stiffness matrix of ∇·H∇ for the 2 × 2 `tensor` H, or for None the identity."""
        local = elements.local_stiffness(self._vertices, self._triangles, tensor)
        return elements.assemble(self._triangles, local * self.relative_ranges[:, None, None] ** 2)

    @property
    def integrals(self) -> np.ndarray:
        return self.mass

    @cached_property
    def resolution(self) -> float:
        return float(np.median(self.mass) ** (1 / self.dim))

    def read_points(self, points: Points) -> np.ndarray:
        if self._radius:
            return read_places(points, "points", (2, 3), DEGREES)
        return read_places(points, "points", self._vertices.shape[1:], self._crs, self._vertices)

    def place(self, points: Points) -> tuple[np.ndarray, ...]:
        points = self.read_points(points)
        placed = points if self._radius is None else on_sphere(points, self._radius)
        cells, weights = self._locator(placed)
        if (outside := cells < 0).any():
            raise ValueError(
                f"`points` lie outside the mesh in {name_rows(outside, points)}. "
                + self._advice(placed, outside)
            )
        return self._triangles[cells], weights

    @property
    def _plane(self) -> np.ndarray | None:
        return self._vertices if self._vertices.shape[1] == 2 else None

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self._locator(on_sphere(points, self._radius) if self._radius else points)[0] >= 0

    def weigh(self, *placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return placed[0], placed[1]

    def _advice(self, points: np.ndarray, outside: np.ndarray) -> str:
        spans = f"The mesh spans {box(self._vertices)} and the points span {box(points)}. "
        away = np.abs(points[outside] - self._vertices.mean(axis=0)).max(axis=1)
        if (away > 2 * self.diameter).any() or (outside.all() and len(points) > 1):
            spans += "Are they in the same unit and projection, with the columns in one order? "
        return spans + "Build the mesh from all the points that you need, or remove those rows."

    @cached_property
    def diameter(self) -> float:
        return float(np.linalg.norm(np.ptp(self._vertices, axis=0)))

    @cached_property
    def _locator(self) -> Locator:
        curved = SphereLocator if self._radius else SurfaceLocator
        return (curved if self._vertices.shape[1] == 3 else Locator)(
            self._vertices, self._triangles
        )

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        return solve_eigenproblem(self.mass, self.stiffness)

    def __getstate__(self) -> dict[str, Any]:
        # The eigenbasis travels along: its signs are arbitrary, and whitened values depend on them.
        return {name: value for name, value in vars(self).items() if name != "_locator"}

    def __repr__(self) -> str:
        cells = f"{len(self._triangles)} {'segments' if self.dim == 1 else 'triangles'}"
        place = f"a sphere of radius {self._radius:g}" if self._radius else box(self._vertices)
        land = f", {self.land.sum()} of them land," if self.land.any() else ""
        return f"<Mesh of {self.n_vertices} vertices and {cells}{land} on {place}>"


def _relative_ranges(
    vertices: np.ndarray, triangles: np.ndarray, barrier: Polygons | None, barrier_range: float
) -> np.ndarray:
    """Each triangle's range, as a share of that in water."""
    ranges = np.ones(len(triangles))
    if barrier is not None:
        if not 1e-4 <= positive(barrier_range, "barrier_range") < 1:
            raise ValueError(f"`barrier_range` must lie in [1e-4, 1), not {barrier_range!r}.")
        spherical = common_radius(vertices) is not None
        ranges[on_land(barrier, vertices, triangles, spherical)] = barrier_range
    return ranges
