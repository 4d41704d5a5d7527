"""Plots, with Matplotlib. Each takes the axes to draw on, makes them if not, and returns them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Points, RandomSeed, Times
from pymc_demf.checks import needing_extra, positive
from pymc_demf.inference.analysis.fields import fixed_priors
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.mesh.sphere import degrees_of, on_sphere
from pymc_demf.model.conditional import find_field
from pymc_demf.prediction.grid import predict_grid
from pymc_demf.prediction.predict import predict
from pymc_demf.results.draws import SAMPLE_DIMS, draws_of
from pymc_demf.results.groups import Results, groups_of
from pymc_demf.theory.continuous import ContinuousField

with needing_extra("matplotlib", "Plotting"):
    import matplotlib.pyplot as plt
    from matplotlib import dates, ticker
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh

__all__ = ["correlation", "maps", "mesh", "priors", "scores", "series"]

AxesGrid: TypeAlias = Axes | Sequence[Axes] | np.ndarray


def _axes(
    given: AxesGrid | None, shape: tuple[int, int], size: tuple[float, float], **options: Any
) -> np.ndarray:
    if given is None:
        figsize = size[0] * shape[1] + 1, size[1] * shape[0]
        return plt.subplots(
            *shape, squeeze=False, figsize=figsize, layout="constrained", **options
        )[1]
    axes = np.array(given, dtype=object)
    if axes.size != np.prod(shape):
        raise ValueError(f"This plot needs {shape[0]} × {shape[1]} axes, not {axes.size}.")
    return axes.reshape(shape)


def _one(ax: Axes | None, size: tuple[float, float] = (5, 3.5)) -> Axes:
    return _axes(ax, (1, 1), size)[0, 0]


def mesh(mesh: Mesh | Domain, points: Points | None = None, *, ax: Axes | None = None) -> Axes:
    """A mesh or a domain's, with land shaded and `points` marked.

    A sphere is shown by longitude and latitude, and another surface from above.
    """
    mesh = getattr(mesh, "mesh", mesh)
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a Mesh, not {type(mesh).__name__}.")

    def flat(x: np.ndarray) -> np.ndarray:
        if mesh.radius:
            return degrees_of(on_sphere(x, mesh.radius))
        return np.pad(x, [(0, 0), (0, 1)])[:, :2]

    ax, (x, y) = _one(ax, (7, 4) if mesh.radius else (5, 5)), flat(mesh.vertices).T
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
    if points is not None:
        places = np.unique(flat(mesh.read_points(points)), axis=0)
        ax.plot(*places.T, ".", color="C3", markersize=4 if len(places) < 1000 else 1)
    return ax


def maps(
    idata: Results,
    u: TensorVariable | str,
    times: Times | None = None,
    model: pm.Model | None = None,
    *,
    extent: Sequence[float] | None = None,
    random_seed: RandomSeed = None,
    axes: AxesGrid | None = None,
) -> np.ndarray:
    """The field's posterior mean above its sd, with a column for each time.

    `extent` is (left, right, bottom, top): by default the whole mesh, or the globe in Mollweide's
    projection. `axes` has the shape (2, times). The other arguments are those of `predict`.
    """
    u, field = find_field(u, model)
    space = field.mesh
    whole_globe = bool(space.radius) and extent is None
    left, right, bottom, top = space.bounds if extent is None else extent
    ratio = (top - bottom) / (right - left)
    x = np.linspace(left, right, int(100 / ratio**0.5) + 2)
    y = np.linspace(bottom, top, int(100 * ratio**0.5) + 2)
    if times is not None and not np.asarray(times).ndim:
        times = np.array([times])
    grid = predict_grid(idata, u, x, y, times, random_seed=random_seed)
    if grid["mean"].ndim > 2 + (times is not None):
        raise ValueError(f"`u` is a batch of fields. Use predict_grid, and plot {u.name}'s parts.")
    grid = grid if times is not None else grid.expand_dims(time=[""])

    size, options = (
        (3.2, float(np.clip(3.2 * ratio + 0.5, 1.4, 3))),
        {"sharex": True, "sharey": True},
    )
    projected = {"subplot_kw": {"projection": "mollweide"}}
    axes = _axes(axes, (2, grid.sizes["time"]), size, **projected if whole_globe else options)
    limit = float(abs(grid["mean"]).max())
    colours = {
        "mean": {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit},
        "sd": {"cmap": "viridis", "vmin": 0, "vmax": float(grid["sd"].max())},
    }
    for row, (name, style) in zip(axes, colours.items(), strict=True):
        for ax, values in zip(row, grid[name].values, strict=True):
            image = _draw_map(ax, x, y, values, **style)
        ax.figure.colorbar(image, ax=list(row), label=f"{name} of {u.name}", shrink=0.8)
    for ax, time in zip(axes[0], grid.indexes["time"].astype(str), strict=True):
        ax.set_title(time.removesuffix(".0"))
    return axes


def _draw_map(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, **style: Any) -> QuadMesh:
    """Colour a grid: on plain axes around its points, and on a globe between them."""
    if ax.name == "rectilinear":
        ax.set_aspect(1)
        return ax.pcolormesh(x, y, values, rasterized=True, **style)
    cells = (values[1:, 1:] + values[:-1, 1:] + values[1:, :-1] + values[:-1, :-1]) / 4
    ax.set(xticks=[], yticks=[])
    return ax.pcolormesh(np.radians(x), np.radians(y), cells, rasterized=True, **style)


def series(
    idata: Results,
    u: TensorVariable | str,
    point: Points,
    times: Times,
    model: pm.Model | None = None,
    *,
    offset: float | xr.DataArray = 0,
    prob: float = 0.9,
    random_seed: RandomSeed = None,
    ax: Axes | None = None,
) -> Axes:
    """The field at one place: its median, and a band that holds `prob` of it.

    Times beyond the knots are forecasts, and a dotted line marks where they begin. `offset` is
    added to the field: a number, or draws such as `idata.posterior["intercept"]`.
    """
    if not positive(prob, "prob") < 1:
        raise ValueError(f"`prob` must lie between 0 and 1, such as 0.9, not {prob!r}.")
    u, field = find_field(u, model)
    if (count := len(field.mesh.read_points(point))) != 1:
        raise ValueError(f"`point` must be one place, not {count}.")
    draws = predict(idata, u, point, times, random_seed=random_seed) + offset
    assert isinstance(draws, xr.DataArray)
    low, median, high = draws.sortby("time").quantile(
        [0.5 - prob / 2, 0.5, 0.5 + prob / 2], SAMPLE_DIMS
    )
    ax, when = _one(ax, (7, 3)), median["time"].values
    [line] = ax.plot(when, median, label="median")
    ax.fill_between(
        when, low, high, color=line.get_color(), alpha=0.25, lw=0, label=f"{prob:.0%} band"
    )
    for end in field.domain.times[[0, -1]] if field.domain and not field.cyclic else ():
        if when[0] < end < when[-1]:
            ax.axvline(end, color="0.4", linestyle=":")
    if when.dtype.kind == "M":
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.legend()
    return ax


def correlation(
    order: ArrayLike, *, range_space: float, range_time: float, dim: int = 2, ax: Axes | None = None
) -> Axes:
    """The continuous model's correlation, out to 1.5 times its ranges in distance and lag."""
    field = ContinuousField(order, range_space=range_space, range_time=range_time, dim=dim)
    shares = 1.5 * np.linspace(0, 1, 18) ** 2
    distance, lag, ax = range_space * shares, range_time * shares, _one(ax, (3.5, 3.5))
    values = field.covariance(distance, lag[:, None])
    ax.contourf(distance, lag, values, np.linspace(0, 1, 21), cmap="Blues", extend="both")
    ax.clabel(ax.contour(distance, lag, values, [0.05, 0.13, 0.3, 0.6], colors="k", linewidths=0.6))
    ax.set(xlabel="distance", ylabel="lag", title=str(field.order))
    return ax


def priors(
    idata: Results,
    model: pm.Model | None = None,
    var_names: str | Sequence[str] | None = None,
    *,
    axes: AxesGrid | None = None,
) -> np.ndarray:
    """Each parameter's posterior, under its prior's density. Positive ones get a log scale.

    By default, all the continuous scalars whose priors are fixed.
    """
    model, posterior = pm.modelcontext(model), groups_of(idata)["posterior"]
    densities = fixed_priors(model)
    usable = list(densities)
    names = (
        [x for x in usable if x in posterior] if var_names is None else np.ravel(var_names).tolist()
    )
    if not names or not set(names) <= set(usable):
        raise ValueError(f"`var_names` must be scalars with fixed priors, {usable}, not {names}.")
    axes = _axes(axes, (1, len(names)), (2.4, 2.4))[0]
    for ax, name in zip(axes, names, strict=True):
        draws = draws_of(posterior, name, ()).values.ravel()
        transform = model.rvs_to_transforms[model[name]]
        logged = getattr(transform, "name", None) == "log"
        scaled = np.log(draws) if logged else draws
        grid = np.linspace(-1, 1, 300) * max(5 * scaled.std(), 1.5 * logged) + scaled.mean()
        heights, edges = np.histogram(scaled, 15, density=True)
        back = np.exp if logged else np.asarray
        logp = densities[name](back(grid))
        ax.stairs(heights / heights.max(), back(edges), fill=True, alpha=0.6, label="posterior")
        prior = np.exp(logp + grid * logged - np.max(logp + grid * logged))
        ax.plot(back(grid), prior, "k", label="prior")
        ax.set(xscale="log" if logged else "linear", yticks=[], title=name, ylim=(0, 1.4))
        if logged:
            ticks = (1, 3) if np.ptp(grid) < 6 else (1,)
            ax.xaxis.set(major_locator=ticker.LogLocator(subs=ticks), minor_formatter="")
            ax.xaxis.set_major_formatter("{x:g}")
    axes[0].legend(ncols=2, fontsize="small", loc="upper center", frameon=False)
    return axes


def scores(
    scores: xr.Dataset | Mapping[str, xr.Dataset], name: str = "CRPS", *, ax: Axes | None = None
) -> Axes:
    """One score by horizon, over all origins: from `score_forecasts`, or a dict of its results."""
    by_model, ax = {None: scores} if isinstance(scores, xr.Dataset) else scores, _one(ax)
    if not isinstance(by_model, Mapping) or not all(name in x for x in by_model.values()):
        raise ValueError(f"`scores` must come from score_forecasts, and have the score {name!r}.")
    for label, table in by_model.items():
        ax.plot(
            table["horizon"], table[name].weighted(table["n"]).mean("origin"), "o-", label=label
        )
    ax.set(xlabel="horizon", ylabel=name)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    if None not in by_model:
        ax.legend()
    return ax
