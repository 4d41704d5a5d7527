"""The plot of a mesh."""

from __future__ import annotations

import numpy as np

from pymc_demf.aliases import Points
from pymc_demf.checks import needing_extra
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.mesh.sphere import degrees_of, on_sphere
from pymc_demf.plots.axes import one_axes

with needing_extra("matplotlib", "Plotting"):
    from matplotlib.axes import Axes


def mesh(mesh: Mesh | Domain, points: Points | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot a mesh, with any barrier (land) triangles shaded and `points` marked.

    A sphere is shown in longitude and latitude, and any other surface is seen from above.

    Parameters
    ----------
    mesh : Mesh or Domain
        The mesh, or a domain whose mesh is plotted.
    points : Points, optional
        Locations to mark, such as those of the observations.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> import pymc_demf as demf
    >>> xy = np.random.default_rng(0).uniform(size=(60, 2))
    >>> mesh = demf.Mesh.from_points(xy, max_edge=0.6, offset=0.3, cutoff=0.2)
    >>> ax = demf.plots.mesh(mesh, xy)
    >>> plt.close(ax.figure)
    """
    mesh = getattr(mesh, "mesh", mesh)
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a Mesh, not {type(mesh).__name__}.")

    def flat(x: np.ndarray) -> np.ndarray:
        """Return points as (n, 2) plot coordinates: degrees on a sphere, and y = 0 on a line."""
        if mesh.radius:
            return degrees_of(on_sphere(x, mesh.radius))
        return np.pad(x, [(0, 0), (0, 1)])[:, :2]

    ax, (x, y) = one_axes(ax, (7, 4) if mesh.radius else (5, 5)), flat(mesh.vertices).T
    if mesh.dim == 1:
        ax.plot(x, y, "|-", color="0.5")
        ax.set_yticks([])
    else:
        shown = np.ptp(x[mesh.triangles], axis=1) < (180 if mesh.radius else np.inf)
        if (land := mesh.land & shown).any():
            ax.tripcolor(
                x,
                y,
                np.ones(land.sum()),
                triangles=mesh.triangles[land],
                cmap="YlOrBr",
                clim=(0, 4),
            )
        ax.triplot(x, y, mesh.triangles[shown], color="0.6", linewidth=0.5)
        ax.set_aspect(1)
        ax.set(
            xlabel="longitude" if mesh.radius else "x", ylabel="latitude" if mesh.radius else "y"
        )
    if points is not None:
        places = np.unique(flat(mesh.read_points(points)), axis=0)
        ax.plot(*places.T, ".", color="C3", markersize=4 if len(places) < 1000 else 1)
    return ax
