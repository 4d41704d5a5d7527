"""Planar mesh generation by constrained Delaunay refinement.

The regions are constructed with shapely and triangulated with the CDT library. A mesh has a fine
inner region and, optionally, a coarser outer ring. The sites are the user's points.
"""

import logging
import numbers
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np
import pythoncdt as cdt
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from pymc_demf.checks import name_rows, positive
from pymc_demf.memory import require_memory
from pymc_demf.mesh.regions.outlines import cleaned

Lengths: TypeAlias = float | Sequence[float | None]
"""A mesh length: one number, or a pair of numbers for the inner region and the outer ring."""

_MIN_ANGLE = np.radians(21)
_MAX_ROUNDS = 60
# Work is done on coordinates scaled to a unit diameter and rounded to this grid, so that the same
# problem in other units gets the same mesh.
_GRID = 2.0**-32


# Without a cutoff, a boundary is followed exactly if that needs at most this many times the
# vertices of the simplified boundary's mesh.
_MAX_VERTEX_RATIO = 4
# These are fractions of the inner edge length: the width of the detail that is removed without a
# cutoff, and the least width that a cutoff can set.
_USUAL_DETAIL, _FINEST_DETAIL = 1 / 4, 1 / 100


class _Sizes(NamedTuple):
    """The edge lengths and widths that control a mesh, in coordinates scaled to a unit diameter."""

    fine: float  # The longest edge in the inner region.
    coarse: float  # The longest edge in the outer ring.
    margin: float  # How far the inner region extends beyond the sites' convex hull.
    ring: float  # The width of the outer ring.
    gap: float  # The smallest distance between sites that become vertices.


class _TooManyVertices(Exception):
    """The exception that stops refinement when a mesh exceeds its allowed number of vertices."""


def triangulate(
    sites: np.ndarray,
    max_edge: Lengths | None,
    offset: Lengths | None,
    cutoff: float | None,
    region: shapely.Geometry | None,
    land: shapely.Geometry | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and triangles of a planar mesh that covers the points `sites`.

    The mesh is fine in the polygon `region`, or else around the sites' convex hull, and coarser in
    an outer ring. As in fmesher, `max_edge` is the longest edge (inner, outer), `offset` the width
    of the (inner margin, outer ring), and `cutoff` the least distance between sites that become
    vertices. Vertices are also placed along the coast of any `land` polygons.
    """
    region = None if region is None else _checked_boundary(region, sites)
    extent_points = sites if region is None else shapely.get_coordinates(region)
    if not len(extent_points):
        raise ValueError("`points` is empty. Give at least one point, or a `boundary`.")
    origin = extent_points.min(axis=0)
    unit = (
        float(np.linalg.norm(np.ptp(extent_points, axis=0)))
        or _length_pair(max_edge, "max_edge", scalar_index=0)[0]
    )
    if not unit:
        raise ValueError("`points` all lie at one place, which sets no scale. Give `max_edge`.")

    def scaled(xy: np.ndarray) -> np.ndarray:
        """Shift and scale points to a bounding box of diagonal 1; round to multiples of 2⁻³²."""
        return _on_grid((xy - origin) / unit)

    sizes = _read_sizes(max_edge, offset, cutoff, unit, bounded=region is not None)
    hull = shapely.multipoints(scaled(extent_points)).convex_hull
    _require_mesh_memory(hull, sizes, unit)
    land = None if land is None else shapely.transform(land, scaled)
    if region is None:
        if not (inner := _widen(hull, sizes.margin, sizes.fine)).area:
            raise ValueError("`points` lie on one line. Give a positive inner `offset`.")
        vertices, triangles = _mesh_region(inner, scaled(sites), land, sizes, follow_inner=False)
    else:
        inner = shapely.transform(region, scaled)
        vertices, triangles = _mesh_boundary(inner, scaled(sites), land, sizes, cutoff is not None)
    return _original_coordinates(
        vertices, extent_points, scaled(extent_points), origin, unit
    ), triangles


def _on_grid(x: ArrayLike) -> np.ndarray:
    """Round to the nearest multiple of 2⁻³², so that a mesh is the same in any unit of length."""
    return np.round(np.asarray(x) / _GRID) * _GRID


def _read_sizes(
    max_edge: Lengths | None,
    offset: Lengths | None,
    cutoff: float | None,
    unit: float,
    bounded: bool,
) -> _Sizes:
    """Return the lengths that control a mesh, divided by `unit`, with defaults for any not given.

    They are the longest edges in the inner region and the outer ring (`max_edge`), the widths of
    the margin around the data and of that ring (`offset`), and the least distance between data
    points that become vertices (`cutoff`). If `bounded`, meaning that the user gave a boundary,
    there is no ring by default.
    """

    def scaled(length: float | None, default: float) -> float:
        """Return `length / unit` rounded to a multiple of 2⁻³², or `default` if given None."""
        return default if length is None else float(_on_grid(length / unit))

    inner_edge, outer_edge = _length_pair(max_edge, "max_edge", scalar_index=0)
    margin, ring = _length_pair(offset, "offset", scalar_index=1)
    cutoff = None if cutoff is None else positive(cutoff, "cutoff", or_zero=True)
    fine = max(scaled(inner_edge, 1 / 15), _GRID)
    return _Sizes(
        fine,
        coarse=max(scaled(outer_edge, 3 * fine), fine),
        margin=scaled(margin, fine / 2),
        ring=scaled(ring, 0.0 if bounded else 0.25),
        gap=max(scaled(cutoff, fine / 2), 1e-6),
    )


def _require_mesh_memory(hull: shapely.Geometry, sizes: _Sizes, unit: float) -> None:
    """Raise MemoryError if a mesh around the convex polygon `hull` is unlikely to fit in memory.

    The number of vertices is estimated from the edge lengths and the outer ring's width in `sizes`.
    `unit` is the data's diameter in the user's coordinates, for the message.
    """
    inner, outer = hull.buffer(sizes.fine).area, hull.buffer(sizes.ring).area
    expected = 2 * (inner / sizes.fine**2 + outer / sizes.coarse**2)
    require_memory(
        2000 * expected,
        f"A mesh of about {expected:,.0f} vertices",
        f"Are `max_edge` and `offset` in the points' unit? They span {unit:.6g}.",
    )


def _mesh_boundary(
    region: shapely.Geometry,
    sites: np.ndarray,
    land: shapely.Geometry | None,
    sizes: _Sizes,
    has_cutoff: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Mesh the polygon `region`, simplifying a detailed outline; return vertices and triangles.

    The data points `sites` stay covered, vertices follow the coast of any `land`, and `sizes` holds
    the target lengths. `has_cutoff` says whether the user set a minimum vertex spacing. If not, the
    exact outline is kept unless it needs over four times as many vertices as the simplified one.
    Any simplification is logged.
    """
    edge = min(sizes.fine, 1 / 4)
    width = np.clip(sizes.gap, _FINEST_DETAIL * edge, edge) if has_cutoff else _USUAL_DETAIL * edge
    simple = cleaned(region, sites, width)
    if simple is region:
        return _mesh_region(region, sites, land, sizes, follow_inner=True)
    simple = shapely.transform(simple, _on_grid)
    mesh = _mesh_region(simple, sites, land, sizes, follow_inner=True, shortest=width / 8)
    max_vertices = _MAX_VERTEX_RATIO * len(mesh[0])
    if not has_cutoff and shapely.get_num_coordinates(region) < max_vertices:
        with suppress(_TooManyVertices):
            return _mesh_region(
                region, sites, land, sizes, follow_inner=True, max_vertices=max_vertices
            )
    logging.getLogger("pymc.demf").info(
        f"Detail of `boundary` below {width / sizes.fine:.2g} times `max_edge` was removed, which "
        f"changed its area by {simple.area / region.area - 1:+.1%}. A smaller `cutoff` keeps more."
    )
    return mesh


def _mesh_region(
    inner: shapely.Geometry,
    sites: np.ndarray,
    land: shapely.Geometry | None,
    sizes: _Sizes,
    follow_inner: bool,
    shortest: float = 0,
    max_vertices: float = np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and triangles of a mesh that is fine in `inner` and coarse around it.

    `sizes` holds the edge lengths and the width of the coarse ring. Vertices start at the data
    points `sites` and along the coast of any `land`. With `follow_inner`, edges follow the outline
    of `inner` even if a ring surrounds it. Edges shorter than `shortest` are not split to improve
    angles. Raise `_TooManyVertices` if the mesh needs more than `max_vertices`.
    """
    outlines = [(inner, sizes.fine)]
    if sizes.ring:
        rings = [hole for part in shapely.get_parts(inner) for hole in part.interiors]
        holes = shapely.union_all([shapely.Polygon(ring) for ring in rings])
        outer = _widen(inner.convex_hull, sizes.ring, sizes.coarse).difference(
            holes.difference(inner)
        )
        outlines = [(outer, sizes.coarse)]
        if follow_inner:
            outlines.append((shapely.union_all(_without_holes(inner)), sizes.fine))
    shore = np.empty((0, 2)) if land is None else _shore_points(land, inner, sizes.fine)
    seeds = _seed_vertices(
        sites, shore, inner, [shape for shape, _ in outlines], sizes.fine, sizes.gap
    )
    return _refine(seeds, outlines, inner, sizes, shortest, max_vertices)


def _length_pair(value: Lengths | None, name: str, scalar_index: int) -> list[float | None]:
    """Return `value` as a checked pair of lengths, for a mesh's [inner region, outer ring].

    A single number goes in the position `scalar_index`, and the other entry is None. `name` is the
    argument's name in errors. Lengths must be positive, or may be zero if `name` is "offset".
    """
    pair = np.asarray(value, dtype=object).tolist()
    if np.shape(pair) != (2,):
        pair = [None, value] if scalar_index else [value, None]
    if name == "offset" and any(isinstance(x, numbers.Real) and x < 0 for x in pair):
        raise ValueError(
            f"`offset` must be zero or a positive length, not {value!r}. To convert a negative "
            "offset from fmesher, multiply its absolute value by the diameter of the points."
        )
    return [x if x is None else positive(x, name, or_zero=name == "offset") for x in pair]


def _checked_boundary(boundary: shapely.Geometry, sites: np.ndarray) -> shapely.Geometry:
    """Return the polygon `boundary` without repeated vertices.

    Raise ValueError if any of the data points `sites` lies outside it.
    """
    shapely.prepare(boundary)
    tolerance = 1e-7 * np.sqrt(boundary.envelope.area)
    if (bad := ~shapely.dwithin(boundary, shapely.points(sites), tolerance)).any():
        raise ValueError(
            f"`points` lie outside `boundary`, or in a hole, in {name_rows(bad, sites)}. "
            "Check that both use one unit and projection; then widen it or remove those rows."
        )
    return shapely.remove_repeated_points(boundary, tolerance)


def _shore_points(land: shapely.Geometry, region: shapely.Geometry, edge: float) -> np.ndarray:
    """Return points just off the coast of `land` and within `region`, to serve as mesh vertices.

    They are at least 0.6 times the mesh's edge length `edge` apart, and make edges tend to follow
    the coast. Constraining edges to a real coastline would fill its inlets with sliver triangles.
    """
    parts = shapely.get_parts(shapely.make_valid(land) & region.buffer(edge))
    large = parts[(shapely.minimum_bounding_radius(parts) > edge / 3) & (shapely.area(parts) > 0)]
    large = shapely.simplify(large, edge / 40)
    coast = shapely.union_all(shapely.buffer(large, edge / 20, quad_segs=1))
    points = shapely.get_coordinates(shapely.segmentize(coast, edge / 8))
    return _thin(points[shapely.contains_xy(region, *points.T)], 0.6 * edge)


def _without_holes(region: shapely.Geometry) -> list[shapely.Polygon]:
    """Return each polygon of `region` with its holes filled in."""
    return [shapely.Polygon(part.exterior) for part in shapely.get_parts(region)]


def _widen(hull: shapely.Geometry, width: float, edge: float) -> shapely.Geometry:
    """Return a convex polygon that extends about `width` beyond `hull`.

    Its sides are not needlessly short for a mesh whose edges have the length `edge`.
    """
    if not width:
        return hull
    outline = hull.buffer(width, quad_segs=16).exterior
    # A chord of length s sags by s² / (8 width) on the buffer's arcs, and cuts a corner by s / 2.
    step = min(0.9 * edge, 1.2 * width)
    if step < edge / 4:
        return hull.buffer(width, join_style="mitre", mitre_limit=2)
    count = max(int(np.ceil(outline.length / step)), 6)
    along = shapely.line_interpolate_point(outline, np.arange(count) / count, normalized=True)
    return shapely.Polygon(shapely.get_coordinates(along))


def _seed_vertices(
    sites: np.ndarray,
    shore: np.ndarray,
    inner: shapely.Geometry,
    outlines: list[shapely.Geometry],
    edge: float,
    gap: float,
) -> np.ndarray:
    """Return the initial interior vertices of a mesh whose edges have the length `edge`.

    They are the coastal points `shore`, the data points `sites` thinned to a spacing of `gap`, and
    a hexagonal lattice over the rest of the polygon `inner`. Points too close to the boundary of
    any polygon in `outlines` are left out.
    """
    constraints = shapely.union_all([shape.boundary for shape in outlines])
    shapely.prepare(constraints)
    sites = _thin(sites, gap)
    sites = sites[~shapely.dwithin(constraints, shapely.points(sites), min(gap, edge / 2) * 0.9)]
    shore = shore[~shapely.dwithin(constraints, shapely.points(shore), edge / 2)]
    sites = np.vstack([shore, sites[KDTree(shore).query(sites)[0] > min(gap, edge / 2)]])
    step = 0.9 * edge
    left, bottom, right, top = inner.bounds
    x, y = np.meshgrid(np.arange(left, right + step, step), np.arange(bottom, top, step * 0.866))
    x[1::2] += step / 2
    lattice = np.column_stack([x.ravel(), y.ravel()])
    lattice = lattice[shapely.contains_xy(inner, *lattice.T)]
    lattice = lattice[~shapely.dwithin(constraints, shapely.points(lattice), step / 2)]
    if len(sites):
        lattice = lattice[KDTree(sites).query(lattice)[0] > step / 2]
    return np.vstack([sites, lattice])


def _thin(sites: np.ndarray, gap: float) -> np.ndarray:
    """Return a subset of the sites in which no two are closer than `gap`.

    The result does not depend on the order of the sites.
    """
    sites = np.unique(sites, axis=0)
    tree = KDTree(sites)
    kept = np.ones(len(sites), dtype=bool)
    for row in range(len(sites)):
        if kept[row]:
            kept[tree.query_ball_point(sites[row], gap * (1 - 1e-6))] = False
            kept[row] = True
    return sites[kept]


def _refine(
    seeds: np.ndarray,
    outlines: list[tuple[shapely.Geometry, float]],
    inner: shapely.Geometry,
    sizes: _Sizes,
    shortest: float,
    max_vertices: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and triangles of a constrained Delaunay mesh grown from points `seeds`.

    Edges follow the `outlines`, which are pairs of a polygon and its longest allowed edge; the
    first encloses the mesh. Vertices are added until no edge exceeds `sizes.fine` in the polygon
    `inner` or `sizes.coarse` outside it, and to remove angles below 21°, for which edges shorter
    than `shortest` are not split. Raise `_TooManyVertices` beyond `max_vertices` vertices.
    """
    rings = [
        shapely.get_coordinates(shapely.segmentize(ring, edge))[:-1]
        for shape, edge in outlines
        for ring in shapely.get_rings(shapely.get_parts(shape))
    ]
    vertices, number = np.unique(np.vstack([*rings, seeds]), axis=0, return_inverse=True)
    loops = np.split(number.ravel(), np.cumsum([len(ring) for ring in rings]))[:-1]
    constraints = np.vstack([np.column_stack([loop, np.roll(loop, -1)]) for loop in loops])
    nearest = np.linalg.norm(
        vertices[constraints[:, 0]] - vertices[constraints[:, 1]], axis=1
    ).min()
    nearest = min(nearest, KDTree(vertices).query(vertices, k=2)[0][:, 1].min())
    min_edge = max(nearest / 8, shortest)
    shapely.prepare(inner)
    for _ in range(_MAX_ROUNDS):
        vertices, triangles, constraints = _delaunay(vertices, constraints, min_edge, max_vertices)
        if len(vertices) > max_vertices:
            raise _TooManyVertices
        centres = vertices[triangles].mean(axis=1)
        triangles = triangles[shapely.contains_xy(outlines[0][0], *centres.T)]
        sides = np.sort(np.dstack([triangles, np.roll(triangles, 1, axis=1)]), axis=2)
        lengths = np.linalg.norm(vertices[sides[..., 0]] - vertices[sides[..., 1]], axis=2)
        long = lengths.max(axis=1) > sizes.fine * (1 - 1e-8)
        corners = vertices[triangles[long]]
        shrunk = 0.999 * corners + 0.001 * corners.mean(axis=1, keepdims=True)
        long[long] = shapely.intersects(inner, shapely.polygons(shrunk))
        long |= lengths.max(axis=1) > sizes.coarse * (1 - 1e-8)
        if not long.any():
            used, triangles = np.unique(triangles, return_inverse=True)
            return vertices[used], triangles.reshape(-1, 3)
        vertices, constraints = _bisect_edges(
            vertices, constraints, sides[long, lengths[long].argmax(axis=1)]
        )
    raise RuntimeError("The mesher did not converge. Simplify `boundary`, or raise `cutoff`.")


def _delaunay(
    vertices: np.ndarray, constraints: np.ndarray, min_edge: float, max_vertices: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute a constrained Delaunay triangulation, refined to remove small angles.

    `constraints` holds the pairs of vertices that must be joined by edges. Refinement stops at
    edges of length `min_edge`, and adds at most `max_vertices` vertices. Return the new vertices,
    triangles and constrained edges.
    """
    mesh = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0
    )
    mesh.insert_vertices(np.ascontiguousarray(vertices))
    mesh.insert_edges(np.ascontiguousarray(constraints, dtype=np.uintc))
    outside = mesh.collect_outer_triangles()
    mesh.refine_triangles(
        int(min(100 * len(vertices), max_vertices)),
        cdt.RefinementCriterion.SMALLEST_ANGLE,
        _MIN_ANGLE,
        outside,
        min_edge,
    )
    mesh.finalize_triangulation(outside)
    points = mesh.vertices_array()
    return (
        np.column_stack([points["x"], points["y"]]),
        mesh.triangles_array()["vertices"].astype(np.int64),
        np.array(sorted((edge.v1, edge.v2) for edge in mesh.fixed_edges_iter())),
    )


def _bisect_edges(
    vertices: np.ndarray, constraints: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add a vertex at the midpoint of each of `edges`, and return the vertices and constraints.

    `edges` and `constraints` hold pairs of vertex indices. The constraints are the edges that a
    triangulation must contain; any that is bisected is replaced by its two halves.
    """
    edges = np.unique(edges, axis=0)
    middle = {(a, b): len(vertices) + k for k, (a, b) in enumerate(edges)}
    pieces: list[tuple[int, int]] = []
    for a, b in np.sort(constraints, axis=1):
        pieces += [(a, middle[a, b]), (middle[a, b], b)] if (a, b) in middle else [(a, b)]
    return np.vstack([vertices, vertices[edges].mean(axis=1)]), np.array(pieces)


def _original_coordinates(
    vertices: np.ndarray, given: np.ndarray, scaled: np.ndarray, origin: np.ndarray, unit: float
) -> np.ndarray:
    """Return `vertices * unit + origin`, which undoes the scaling of a mesh's coordinates.

    `given` holds the user's points, and `scaled` the same points after scaling. A vertex that
    equals `scaled[i]` becomes exactly `given[i]`, free of rounding error.
    """
    distance, row = KDTree(scaled).query(vertices)
    return np.where(distance[:, None] == 0, given[row], vertices * unit + origin)
