"""What a map draws: cells, polygons, outlines and locations, on the plane or on a globe."""

from __future__ import annotations

import numpy as np
import shapely

from pymc_demf.checks import needing_extra
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.mesh.space import Space
from pymc_demf.mesh.sphere import degrees_of, on_sphere
from pymc_demf.plots.scales import ColourScale

with needing_extra("matplotlib", "Plotting"):
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path


def map_coordinates(space: Space, points: np.ndarray) -> np.ndarray:
    """Return the points' map coordinates: longitude and latitude on a sphere, or else x and y."""
    return degrees_of(on_sphere(points, space.radius)) if space.radius else points[:, :2]


def land_of(space: Space) -> shapely.Geometry | None:
    """Return the barrier triangles of a planar mesh as one shape, or None if it has none."""
    if not isinstance(space, Mesh) or space.radius or not space.land.any():
        return None
    return shapely.union_all(shapely.polygons(space.vertices[space.triangles[space.land], :2]))


def _on_axes(ax: Axes, degrees: np.ndarray) -> np.ndarray:
    """Return map coordinates as `ax` takes them, which for a globe is in radians."""
    return degrees if ax.name == "rectilinear" else np.radians(degrees)


def path_of(ax: Axes, shape: shapely.Geometry) -> Path:
    """Return the rings of some polygons as one path for `ax`, in which holes stay empty."""
    shape = shape if ax.name == "rectilinear" else shapely.segmentize(shape, 2)
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    paths = (Path(_on_axes(ax, shapely.get_coordinates(x)), closed=True) for x in rings)
    return Path.make_compound_path(*paths)


def draw_cells(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, colours: ColourScale
) -> QuadMesh:
    """Draw gridded `values` of shape (y, x) as coloured cells, and return the image.

    On plain axes the cells are centred on the grid points. On a globe they lie between the grid
    points, and show the mean of their four corners.
    """
    if colours.norm.vmin and colours.norm.vmin > 0:
        values = np.where(values <= 0, colours.norm.vmin / 2, values)
    if ax.name == "rectilinear":
        ax.set_aspect(1)
    else:
        values = (values[1:, 1:] + values[:-1, 1:] + values[1:, :-1] + values[:-1, :-1]) / 4
        ax.set(xticks=[], yticks=[])
    x, y = _on_axes(ax, x), _on_axes(ax, y)
    return ax.pcolormesh(x, y, values, rasterized=True, **colours._asdict())


def clip_to(ax: Axes, image: QuadMesh, outline: shapely.Geometry) -> None:
    """Show an `image` only inside some polygons, and draw their `outline`."""
    patch = PathPatch(path_of(ax, outline), fill=False, linewidth=0.6, edgecolor="0.2")
    ax.add_artist(patch)
    image.set_clip_path(patch)


def draw_land(ax: Axes, land: shapely.Geometry) -> None:
    """Draw `land` in grey without changing the map's limits, or only its coasts on a globe."""
    is_flat = ax.name == "rectilinear"
    style = {"facecolor": "0.85", "edgecolor": "0.35", "linewidth": 0.4, "fill": is_flat}
    ax.add_artist(PathPatch(path_of(ax, land), zorder=1.5, **style))


def draw_set(ax: Axes, x: np.ndarray, y: np.ndarray, inside: np.ndarray) -> None:
    """Outline the cells of a grid of shape (y, x) that are `inside` a set, if there are any."""
    if inside.any():
        # A border of empty cells closes the outline where the set reaches the map's edge.
        x, y = (_on_axes(ax, np.pad(own, 1, mode="edge")) for own in (x, y))
        ax.contour(x, y, np.pad(inside, 1).astype(float), [0.5], colors="red", linewidths=1.2)


def mark_locations(ax: Axes, places: np.ndarray | None) -> None:
    """Mark any `places` on a map with black dots, without changing the map's limits."""
    if places is not None and len(places):
        size = float(np.clip(20 / len(places) ** 0.45, 0.4, 4))
        ax.plot(
            *_on_axes(ax, places).T,
            "o",
            color="k",
            markersize=size,
            markeredgewidth=0,
            alpha=0.7 if len(places) < 1000 else 0.35,
            scalex=False,
            scaley=False,
        )
