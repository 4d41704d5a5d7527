"""The finite element mesh on which a field is discretised in space."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_demf.aliases import Points, Polygons
from pymc_demf.checks import name_rows, positive, whole
from pymc_demf.inputs.arrays import point_array
from pymc_demf.inputs.coordinates import LON_LAT_CRS, crs_of, read_places, warn_if_degrees
from pymc_demf.memory import require_memory
from pymc_demf.mesh import elements
from pymc_demf.mesh.locate import Locator, SphereLocator, SurfaceLocator
from pymc_demf.mesh.regions.mesher import Lengths, triangulate
from pymc_demf.mesh.regions.polygons import on_land, read_polygons
from pymc_demf.mesh.regions.reprojection import polygons_in_crs
from pymc_demf.mesh.space import Eigenbasis, Space, format_bounds, read_only, solve_eigenproblem
from pymc_demf.mesh.sphere import common_radius, fibonacci_sphere, on_sphere
from pymc_demf.mesh.validate import validated_arrays


class Mesh(Space):
    """A mesh of linear finite elements on a line, the plane, the sphere or any other surface.

    A mesh is immutable. Call the class to use an existing triangulation, or build one with
    `Mesh.from_points`, `Mesh.sphere` or `Mesh.line`.

    Parameters
    ----------
    vertices : array_like of shape (n, 2) or (n, 3), DataFrame or GeoSeries
        The coordinates of the vertices. If all lie on one sphere about the origin, the mesh is
        spherical. A constant third column, as fmesher writes, is dropped.
    triangles : array_like of shape (m, 3)
        The vertex indices of each triangle, counted from 0 or from 1, in either orientation.
    barrier : shapely polygon(s), array of shape (k, 2), or list of arrays, optional
        The land in a barrier model (Bakka et al., 2019): correlation goes around it rather than
        across it. A triangle counts as land if its centroid is on land, or if land separates its
        corners, so that even a thin spit acts as a barrier. On a sphere the polygons are in
        longitude and latitude.
    barrier_range : float, default 0.1
        The spatial range on land, as a fraction of the range in water. It must be at least 0.0001
        and less than 1.

    Examples
    --------
    >>> import pymc_demf as demf
    >>> demf.Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 3, 2]])
    <Mesh of 4 vertices and 2 triangles on [0, 1] × [0, 1]>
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
        land = polygons_in_crs(barrier, LON_LAT_CRS if spherical else crs)
        self._build(points, cells, _relative_ranges(points, cells, land, barrier_range), crs)

    @classmethod
    def from_arrays(
        cls, vertices: np.ndarray, triangles: np.ndarray, ranges: np.ndarray, crs: str | None
    ) -> Mesh:
        """Return a mesh from its vertices, triangles and coordinate reference system `crs`.

        `ranges` holds each triangle's correlation range as a fraction of the range in water: less
        than 1 on the land of a barrier model, and 1 elsewhere.
        """
        mesh = cls.__new__(cls)
        mesh._build(*validated_arrays(vertices, triangles), ranges, crs)
        return mesh

    def _build(
        self, vertices: np.ndarray, triangles: np.ndarray, ranges: np.ndarray, crs: str | None
    ) -> None:
        """Initialise the mesh from validated arrays, made read-only, and a reference system `crs`.

        `ranges` holds each triangle's correlation range as a fraction of the range in water, which
        is below 1 on the land of a barrier model. Also store a hash of the arrays, the radius if
        the mesh is a sphere, and a multiplier of the field at each vertex that limits its variance
        inland.
        """
        self._crs = crs
        self._vertices, self._triangles = read_only(vertices), read_only(triangles)
        self._radius = common_radius(vertices)
        # This is each triangle's spatial range, as a fraction of the range in water.
        self.relative_ranges = read_only(ranges)
        if self.land.any():
            # A short range inflates the variance inland. This factor brings it back to σ² or less.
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
        """Build a planar mesh that is fine around `points` and coarser in an outer ring.

        All lengths are in the unit of the points. The diameter below is the diagonal of the
        bounding box of `boundary`, if given, or else of the points. The triangles' angles exceed
        20°, except near sharper corners of `boundary`.

        Parameters
        ----------
        points : array_like of shape (n, 2), DataFrame or GeoSeries
            The locations of the observations, and any others that the mesh must cover. If they have
            a coordinate reference system (CRS), as a GeoSeries does, the mesh keeps it, and
            converts to it any points and polygons that have another.
        max_edge : float or (inner, outer), optional
            The longest allowed edge in the inner region and, for a pair, in the outer ring. Aim at
            a fifth of the spatial range or less. By default it is a fifteenth of the diameter in
            the inner region, and three times the inner length in the ring.
        offset : float or (inner, outer), optional
            The width of the outer ring, which keeps the inflated variance at the boundary away from
            the data. Aim at one spatial range. A pair also sets the margin of fine triangles around
            the points. By default the ring is a quarter of the diameter wide, and is absent when
            `boundary` is given.
        cutoff : float, optional
            The smallest distance between points that become separate vertices; by default half of
            `max_edge`. Finer detail of `boundary` is removed. Without a `cutoff`, `boundary` is
            followed exactly, unless that needs over four times as many vertices as the simplified
            boundary.
        boundary : shapely polygon(s), array of shape (k, 2), or list of arrays, optional
            The region to mesh finely, in place of the points' convex hull. In a list, the first
            ring is the outline and the others are holes, which are not meshed. All the `points`
            remain inside when the boundary is simplified.
        barrier : shapely polygon(s), array of shape (k, 2), or list of arrays, optional
            The land in a barrier model: correlation goes around it rather than across it. Vertices
            are placed along the coast. Channels narrower than `max_edge` may close.
        barrier_range : float, default 0.1
            The spatial range on land, as a fraction of the range in water.

        Returns
        -------
        Mesh
            A refined constrained Delaunay triangulation that contains all the points.

        Examples
        --------
        >>> import numpy as np
        >>> import pymc_demf as demf
        >>> points = np.random.default_rng(0).uniform(size=(10, 2))
        >>> mesh = demf.Mesh.from_points(points, max_edge=0.5, offset=0.5)
        >>> mesh.projector(points).shape == (10, mesh.n_vertices)
        True
        """
        warn_if_degrees(points, "points")
        crs = crs_of(points) or crs_of(boundary)
        if crs_of(points) is None:
            warn_if_degrees(boundary, "boundary")
        sites, region, land = read_places(points, "points", (2,)), None, None
        if boundary is not None:
            region = read_polygons(polygons_in_crs(boundary, crs), "boundary", holes=True)
        if barrier is not None:
            land = read_polygons(polygons_in_crs(barrier, crs), "barrier", holes=False)
        vertices, triangles = triangulate(sites, max_edge, offset, cutoff, region, land)
        ranges = _relative_ranges(vertices, triangles, land, barrier_range)
        return cls.from_arrays(vertices, triangles, ranges, crs)

    @classmethod
    def sphere(cls, n_vertices: int, radius: float = 1) -> Mesh:
        """Build a mesh of the whole sphere, with vertices evenly spread on a Fibonacci lattice.

        Points on this mesh are given as (longitude, latitude) in degrees, or as (x, y, z).

        Parameters
        ----------
        n_vertices : int
            The number of vertices, at least 12.
        radius : float, default 1
            The radius of the sphere, which sets the unit of spatial ranges. Use 6371 for kilometres
            on the Earth.

        Returns
        -------
        Mesh
            The spherical mesh, centred on the origin.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> demf.Mesh.sphere(40, radius=6371)
        <Mesh of 40 vertices and 76 triangles on a sphere of radius 6371>
        """
        n_vertices = whole(n_vertices, "n_vertices", least=12)
        require_memory(1000 * n_vertices, f"A mesh of {n_vertices:,} vertices", "Ask for fewer.")
        vertices, triangles = fibonacci_sphere(n_vertices)
        return cls(vertices * positive(radius, "radius"), triangles)

    @classmethod
    def line(cls, knots: Points) -> Mesh:
        """Build a mesh in one spatial dimension.

        Parameters
        ----------
        knots : array_like
            The positions of the vertices: at least two, in increasing order.

        Returns
        -------
        Mesh
            A mesh whose `triangles` are the segments between neighbouring vertices.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> demf.Mesh.line([0, 1, 3])
        <Mesh of 3 vertices and 2 segments on [0, 3]>
        """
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
        """The coordinates of the vertices, as a read-only array with one row for each vertex."""
        return self._vertices

    @property
    def triangles(self) -> np.ndarray:
        """The vertex indices, from 0, of each triangle, or of each segment on a line."""
        return self._triangles

    @property
    def n_vertices(self) -> int:
        """The number of vertices in the mesh."""
        return len(self._vertices)

    @property
    def dim(self) -> int:
        """The dimension of space: 1 on a line, otherwise 2."""
        return self._triangles.shape[1] - 1

    @property
    def radius(self) -> float | None:
        """The radius of the sphere if the mesh is spherical, and otherwise None."""
        return self._radius

    @property
    def crs(self) -> str | None:
        """The mesh's coordinate reference system as WKT, or None if its inputs had none."""
        return self._crs

    @property
    def land(self) -> np.ndarray:
        """A mask of the triangles that are land, which blocks correlation in a barrier model."""
        return self.relative_ranges < 1

    @cached_property
    def mass(self) -> np.ndarray:
        """The diagonal of the lumped mass matrix C: the area or length that each vertex covers."""
        if self._radius is None:
            sizes = elements.cell_sizes(self._vertices, self._triangles)
        else:
            sizes = elements.spherical_areas(self._vertices, self._triangles, self._radius)
        return read_only(elements.lumped_mass(self._triangles, sizes))

    @property
    def stiffness(self) -> sparse.csr_array:
        """The sparse finite element stiffness matrix G, whose entries integrate ∇ψ_i · ∇ψ_j.

        Here ψ_i is the basis function of vertex i. In a barrier model, each land triangle's
        contribution is multiplied by the square of `barrier_range`, which is the ratio of the
        correlation range on land to that in water.
        """
        return self.stiffness_for(None)

    def stiffness_for(self, tensor: np.ndarray | None) -> sparse.csr_array:
        """Return the stiffness matrix of the operator −∇·H∇, for the 2 × 2 anisotropy `tensor` H.

        None stands for the identity. In a barrier model, each land triangle's contribution is
        multiplied by the squared ratio of the correlation range on land to that in water.
        """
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
            return read_places(points, "points", (2, 3), LON_LAT_CRS)
        return read_places(points, "points", self._vertices.shape[1:], self._crs, self._vertices)

    def local_coordinates(self, points: Points) -> tuple[np.ndarray, ...]:
        points = self.read_points(points)
        placed = points if self._radius is None else on_sphere(points, self._radius)
        cells, weights = self._locator(placed)
        if (outside := cells < 0).any():
            raise ValueError(
                f"`points` lie outside the mesh in {name_rows(outside, points)}. "
                + self._outside_advice(placed, outside)
            )
        return self._triangles[cells], weights

    @property
    def _planar_points(self) -> np.ndarray | None:
        return self._vertices if self._vertices.shape[1] == 2 else None

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self._locator(on_sphere(points, self._radius) if self._radius else points)[0] >= 0

    def basis_values(self, *placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return placed[0], placed[1]

    def _outside_advice(self, points: np.ndarray, outside: np.ndarray) -> str:
        """Return the advice that ends the error message about points outside the mesh.

        `outside` is a mask of those points. If they lie far away, or all of several points are
        outside, the advice asks about units and projections.
        """
        spans = (
            f"The mesh spans {format_bounds(self._vertices)} "
            f"and the points span {format_bounds(points)}. "
        )
        away = np.abs(points[outside] - self._vertices.mean(axis=0)).max(axis=1)
        if (away > 2 * self.diameter).any() or (outside.all() and len(points) > 1):
            spans += "Are they in the same unit and projection, with the same column order? "
        return spans + "Build the mesh from all the points that you need, or remove those rows."

    @cached_property
    def diameter(self) -> float:
        return float(np.linalg.norm(np.ptp(self._vertices, axis=0)))

    @cached_property
    def _locator(self) -> Locator:
        """The search structure that finds the cell containing a point, built on first use."""
        curved = SphereLocator if self._radius else SurfaceLocator
        return (curved if self._vertices.shape[1] == 3 else Locator)(
            self._vertices, self._triangles
        )

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        return solve_eigenproblem(self.mass, self.stiffness)

    def __getstate__(self) -> dict[str, Any]:
        # A cached eigenbasis is pickled too, because the signs of its eigenvectors are arbitrary
        # and whitened values depend on them.
        return {name: value for name, value in vars(self).items() if name != "_locator"}

    def __repr__(self) -> str:
        cells = f"{len(self._triangles)} {'segments' if self.dim == 1 else 'triangles'}"
        place = (
            f"a sphere of radius {self._radius:g}"
            if self._radius
            else format_bounds(self._vertices)
        )
        land = f", {self.land.sum()} of them land," if self.land.any() else ""
        return f"<Mesh of {self.n_vertices} vertices and {cells}{land} on {place}>"


def _relative_ranges(
    vertices: np.ndarray, triangles: np.ndarray, barrier: Polygons | None, barrier_range: float
) -> np.ndarray:
    """Return each triangle's correlation range as a fraction of the range in water.

    It is `barrier_range` for triangles on the land polygons `barrier`, if any, and 1 for the rest.
    """
    ranges = np.ones(len(triangles))
    if barrier is not None:
        if not 1e-4 <= positive(barrier_range, "barrier_range") < 1:
            raise ValueError(f"`barrier_range` must lie in [1e-4, 1), not {barrier_range!r}.")
        spherical = common_radius(vertices) is not None
        ranges[on_land(barrier, vertices, triangles, spherical)] = barrier_range
    return ranges
