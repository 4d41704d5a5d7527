"""Quality triangulations of the plane: shapely draws the regions, and CDT fills them."""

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
"""One length, or a pair for the inner region and the outer ring."""

_MIN_ANGLE = np.radians(21)
_MAX_ROUNDS = 60
# Work is done on coordinates scaled to a unit diameter and rounded to this grid, so that the same
# problem in other units gets the same mesh.
_GRID = 2.0**-32


# Without a cutoff, an outline is followed exactly if that multiplies the vertices by at most this.
_PRICE_OF_DETAIL = 4
# As shares of the fine edge: the detail that is then cleaned away, and that which always is.
_USUAL_DETAIL, _FINEST_DETAIL = 1 / 4, 1 / 100


class _Sizes(NamedTuple):
    """The lengths that shape a mesh, in the scaled unit."""

    fine: float  # the longest edge in the inner region
    coarse: float  # and in the ring
    margin: float  # of the inner region around the sites
    ring: float  # its width
    gap: float  # the least distance between sites that are vertices


class _TooManyVertices(Exception):
    """A mesh has outgrown its budget."""


def triangulate(
    sites: np.ndarray,
    max_edge: Lengths | None,
    offset: Lengths | None,
    cutoff: float | None,
    region: shapely.Geometry | None,
    land: shapely.Geometry | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and triangles; `Mesh.from_points` describes the arguments."""
    region = None if region is None else _around(region, sites)
    cloud = sites if region is None else shapely.get_coordinates(region)
    if not len(cloud):
        raise ValueError("`points` is empty. Give at least one point, or a `boundary`.")
    origin = cloud.min(axis=0)
    unit = float(np.linalg.norm(np.ptp(cloud, axis=0))) or _pair(max_edge, "max_edge", alone=0)[0]
    if not unit:
        raise ValueError("`points` all lie at one place, which sets no scale. Give `max_edge`.")

    def scaled(xy: np.ndarray) -> np.ndarray:
        return _on_grid((xy - origin) / unit)

    sizes = _read_sizes(max_edge, offset, cutoff, unit, bounded=region is not None)
    hull = shapely.multipoints(scaled(cloud)).convex_hull
    _require_room(hull, sizes, unit)
    land = None if land is None else shapely.transform(land, scaled)
    if region is None:
        if not (inner := _widen(hull, sizes.margin, sizes.fine)).area:
            raise ValueError("`points` lie on one line. Give a positive inner `offset`.")
        vertices, triangles = _fill(inner, scaled(sites), land, sizes, followed=False)
    else:
        inner = shapely.transform(region, scaled)
        vertices, triangles = _fill_boundary(inner, scaled(sites), land, sizes, cutoff is not None)
    return _restore(vertices, cloud, scaled(cloud), origin, unit), triangles


def _on_grid(x: ArrayLike) -> np.ndarray:
    return np.round(np.asarray(x) / _GRID) * _GRID


def _read_sizes(
    max_edge: Lengths | None,
    offset: Lengths | None,
    cutoff: float | None,
    unit: float,
    bounded: bool,
) -> _Sizes:
    def scaled(length: float | None, default: float) -> float:
        return default if length is None else float(_on_grid(length / unit))

    inner_edge, outer_edge = _pair(max_edge, "max_edge", alone=0)
    margin, ring = _pair(offset, "offset", alone=1)
    cutoff = None if cutoff is None else positive(cutoff, "cutoff", or_zero=True)
    fine = max(scaled(inner_edge, 1 / 15), _GRID)
    return _Sizes(
        fine,
        coarse=max(scaled(outer_edge, 3 * fine), fine),
        margin=scaled(margin, fine / 2),
        ring=scaled(ring, 0.0 if bounded else 0.25),
        gap=max(scaled(cutoff, fine / 2), 1e-6),
    )


def _require_room(hull: shapely.Geometry, sizes: _Sizes, unit: float) -> None:
    inner, outer = hull.buffer(sizes.fine).area, hull.buffer(sizes.ring).area
    expected = 2 * (inner / sizes.fine**2 + outer / sizes.coarse**2)
    require_memory(
        2000 * expected,
        f"A mesh of about {expected:,.0f} vertices",
        f"Are `max_edge` and `offset` in the points' unit? They span {unit:.6g}.",
    )


def _fill_boundary(
    region: shapely.Geometry,
    sites: np.ndarray,
    land: shapely.Geometry | None,
    sizes: _Sizes,
    has_cutoff: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Mesh a given region, cleaned of the detail that is too fine."""
    edge = min(sizes.fine, 1 / 4)
    width = np.clip(sizes.gap, _FINEST_DETAIL * edge, edge) if has_cutoff else _USUAL_DETAIL * edge
    simple = cleaned(region, sites, width)
    if simple is region:
        return _fill(region, sites, land, sizes, followed=True)
    simple = shapely.transform(simple, _on_grid)
    mesh = _fill(simple, sites, land, sizes, followed=True, shortest=width / 8)
    most = _PRICE_OF_DETAIL * len(mesh[0])
    if not has_cutoff and shapely.get_num_coordinates(region) < most:
        with suppress(_TooManyVertices):
            return _fill(region, sites, land, sizes, followed=True, most=most)
    logging.getLogger("pymc.demf").info(
        f"Detail of `boundary` below {width / sizes.fine:.2g} times `max_edge` was cleaned away, "
        f"which changed its area by {simple.area / region.area - 1:+.1%}. `cutoff` sets that."
    )
    return mesh


def _fill(
    inner: shapely.Geometry,
    sites: np.ndarray,
    land: shapely.Geometry | None,
    sizes: _Sizes,
    followed: bool,
    shortest: float = 0,
    most: float = np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """Mesh the inner region and its ring, with at `most` so many vertices.

    Edges follow the inner outline if it is `followed`; otherwise it only parts fine from coarse.
    Those below `shortest` are not split for the sake of angles.
    """
    outlines = [(inner, sizes.fine)]
    if sizes.ring:
        rings = [hole for part in shapely.get_parts(inner) for hole in part.interiors]
        holes = shapely.union_all([shapely.Polygon(ring) for ring in rings])
        outer = _widen(inner.convex_hull, sizes.ring, sizes.coarse).difference(
            holes.difference(inner)
        )
        outlines = [(outer, sizes.coarse)]
        if followed:
            outlines.append((shapely.union_all(_filled(inner)), sizes.fine))
    shore = np.empty((0, 2)) if land is None else _shore(land, inner, sizes.fine)
    seeds = _seeds(sites, shore, inner, [shape for shape, _ in outlines], sizes.fine, sizes.gap)
    return _refine(seeds, outlines, inner, sizes, shortest, most)


def _pair(value: Lengths | None, name: str, alone: int) -> list[float | None]:
    """(inner, outer) lengths, where a single number fills the place `alone`."""
    pair = np.asarray(value, dtype=object).tolist()
    if np.shape(pair) != (2,):
        pair = [None, value] if alone else [value, None]
    if name == "offset" and any(isinstance(x, numbers.Real) and x < 0 for x in pair):
        raise ValueError(
            f"`offset` must be zero or a positive length, not {value!r}. For fmesher's negative "
            "one, multiply its size by the diameter of the points."
        )
    return [x if x is None else positive(x, name, or_zero=name == "offset") for x in pair]


def _around(boundary: shapely.Geometry, sites: np.ndarray) -> shapely.Geometry:
    """The boundary without repeated points, or an error if it does not hold all the sites."""
    shapely.prepare(boundary)
    slack = 1e-7 * np.sqrt(boundary.envelope.area)
    if (bad := ~shapely.dwithin(boundary, shapely.points(sites), slack)).any():
        raise ValueError(
            f"`points` lie outside `boundary`, or in a hole, in {name_rows(bad, sites)}. "
            "Check that both use one unit and projection; then widen it or remove those rows."
        )
    return shapely.remove_repeated_points(boundary, slack)


def _shore(land: shapely.Geometry, region: shapely.Geometry, edge: float) -> np.ndarray:
    """Points just off the coast, which edges then follow.

    Forcing edges onto a real coast would fill its inlets with slivers.
    """
    parts = shapely.get_parts(shapely.make_valid(land) & region.buffer(edge))
    large = parts[(shapely.minimum_bounding_radius(parts) > edge / 3) & (shapely.area(parts) > 0)]
    large = shapely.simplify(large, edge / 40)
    coast = shapely.union_all(shapely.buffer(large, edge / 20, quad_segs=1))
    points = shapely.get_coordinates(shapely.segmentize(coast, edge / 8))
    return _thin(points[shapely.contains_xy(region, *points.T)], 0.6 * edge)


def _filled(region: shapely.Geometry) -> list[shapely.Polygon]:
    return [shapely.Polygon(part.exterior) for part in shapely.get_parts(region)]


def _widen(hull: shapely.Geometry, width: float, edge: float) -> shapely.Geometry:
    """A convex polygon about `width` beyond `hull`, with no needlessly short sides."""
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


def _seeds(
    sites: np.ndarray,
    shore: np.ndarray,
    inner: shapely.Geometry,
    outlines: list[shapely.Geometry],
    edge: float,
    gap: float,
) -> np.ndarray:
    """The shore, the thinned sites, and a hexagonal lattice wherever they leave room."""
    walls = shapely.union_all([shape.boundary for shape in outlines])
    shapely.prepare(walls)
    sites = _thin(sites, gap)
    sites = sites[~shapely.dwithin(walls, shapely.points(sites), min(gap, edge / 2) * 0.9)]
    shore = shore[~shapely.dwithin(walls, shapely.points(shore), edge / 2)]
    sites = np.vstack([shore, sites[KDTree(shore).query(sites)[0] > min(gap, edge / 2)]])
    step = 0.9 * edge
    left, bottom, right, top = inner.bounds
    x, y = np.meshgrid(np.arange(left, right + step, step), np.arange(bottom, top, step * 0.866))
    x[1::2] += step / 2
    lattice = np.column_stack([x.ravel(), y.ravel()])
    lattice = lattice[shapely.contains_xy(inner, *lattice.T)]
    lattice = lattice[~shapely.dwithin(walls, shapely.points(lattice), step / 2)]
    if len(sites):
        lattice = lattice[KDTree(sites).query(lattice)[0] > step / 2]
    return np.vstack([sites, lattice])


def _thin(sites: np.ndarray, gap: float) -> np.ndarray:
    """A subset in which no two sites are within `gap`, whatever the order of the rows."""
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
    most: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Insert vertices until all angles are wide and all edges short."""
    rings = [
        shapely.get_coordinates(shapely.segmentize(ring, edge))[:-1]
        for shape, edge in outlines
        for ring in shapely.get_rings(shapely.get_parts(shape))
    ]
    vertices, number = np.unique(np.vstack([*rings, seeds]), axis=0, return_inverse=True)
    loops = np.split(number.ravel(), np.cumsum([len(ring) for ring in rings]))[:-1]
    walls = np.vstack([np.column_stack([loop, np.roll(loop, -1)]) for loop in loops])
    nearest = np.linalg.norm(vertices[walls[:, 0]] - vertices[walls[:, 1]], axis=1).min()
    nearest = min(nearest, KDTree(vertices).query(vertices, k=2)[0][:, 1].min())
    floor = max(nearest / 8, shortest)
    shapely.prepare(inner)
    for _ in range(_MAX_ROUNDS):
        vertices, triangles, walls = _delaunay(vertices, walls, floor, most)
        if len(vertices) > most:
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
        vertices, walls = _split(vertices, walls, sides[long, lengths[long].argmax(axis=1)])
    raise RuntimeError("The mesher did not converge. Simplify `boundary`, or raise `cutoff`.")


def _delaunay(
    vertices: np.ndarray, walls: np.ndarray, floor: float, most: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One constrained triangulation with refined angles: its vertices, triangles and walls."""
    mesh = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0
    )
    mesh.insert_vertices(np.ascontiguousarray(vertices))
    mesh.insert_edges(np.ascontiguousarray(walls, dtype=np.uintc))
    outside = mesh.collect_outer_triangles()
    mesh.refine_triangles(
        int(min(100 * len(vertices), most)),
        cdt.RefinementCriterion.SMALLEST_ANGLE,
        _MIN_ANGLE,
        outside,
        floor,
    )
    mesh.finalize_triangulation(outside)
    points = mesh.vertices_array()
    return (
        np.column_stack([points["x"], points["y"]]),
        mesh.triangles_array()["vertices"].astype(np.int64),
        np.array(sorted((edge.v1, edge.v2) for edge in mesh.fixed_edges_iter())),
    )


def _split(
    vertices: np.ndarray, walls: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Halve some edges; a halved wall stays a wall."""
    edges = np.unique(edges, axis=0)
    middle = {(a, b): len(vertices) + k for k, (a, b) in enumerate(edges)}
    pieces: list[tuple[int, int]] = []
    for a, b in np.sort(walls, axis=1):
        pieces += [(a, middle[a, b]), (middle[a, b], b)] if (a, b) in middle else [(a, b)]
    return np.vstack([vertices, vertices[edges].mean(axis=1)]), np.array(pieces)


def _restore(
    vertices: np.ndarray, given: np.ndarray, scaled: np.ndarray, origin: np.ndarray, unit: float
) -> np.ndarray:
    """Back to the user's coordinates; vertices that the user gave return exactly."""
    distance, row = KDTree(scaled).query(vertices)
    return np.where(distance[:, None] == 0, given[row], vertices * unit + origin)
