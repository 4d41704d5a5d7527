"""Plots along one axis: time, a lag, a parameter or a horizon."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Points, RandomSeed, Times
from pymc_demf.checks import needing_extra, positive
from pymc_demf.inference.analysis.fields import fixed_priors
from pymc_demf.model.conditional import find_field
from pymc_demf.plots.axes import AxesGrid, axes_for, one_axes
from pymc_demf.prediction.predict import predict
from pymc_demf.results.draws import SAMPLE_DIMS, draws_of
from pymc_demf.results.groups import Results, groups_of
from pymc_demf.theory.continuous import ContinuousField

with needing_extra("matplotlib", "Plotting"):
    from matplotlib import dates, ticker
    from matplotlib.axes import Axes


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
    u, field = find_field(u, model)
    if (count := len(field.mesh.read_points(point))) != 1:
        raise ValueError(f"`point` must be one place, not {count}.")
    draws = predict(idata, u, point, times, random_seed=random_seed) + offset
    assert isinstance(draws, xr.DataArray)
    low, median, high = _band(draws.sortby("time"), prob)
    ax, when = one_axes(ax, (7, 3)), median["time"].values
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


def total(totals: xr.DataArray, *, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """What `total` returns, by group: the median, and an interval that holds `prob` of it."""
    if not isinstance(totals, xr.DataArray) or set(totals.dims) != {*SAMPLE_DIMS, "group"}:
        raise ValueError(
            "`totals` must be one result of `total`, with the dims (chain, draw, group)."
        )
    low, median, high = _band(totals, prob)
    ax, groups = one_axes(ax, (6, 3.2)), totals.indexes["group"]
    ordered = groups.dtype.kind in "iufM"
    x = groups.values if ordered else groups.astype(str)
    [line] = ax.plot(x, median, "o-" if ordered else "o", label="median")
    ax.vlines(x, low, high, line.get_color(), alpha=0.5, linewidth=3, label=f"{prob:.0%} interval")
    if groups.dtype.kind in "iu":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(ylabel=f"total of {totals.name}", ylim=(min(0, 1.05 * float(low.min())), None))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax


def _band(draws: xr.DataArray, prob: float) -> xr.DataArray:
    if not positive(prob, "prob") < 1:
        raise ValueError(f"`prob` must lie between 0 and 1, such as 0.9, not {prob!r}.")
    return draws.quantile([0.5 - prob / 2, 0.5, 0.5 + prob / 2], SAMPLE_DIMS)


def correlation(
    order: ArrayLike, *, range_space: float, range_time: float, dim: int = 2, ax: Axes | None = None
) -> Axes:
    """The continuous model's correlation, out to 1.5 times its ranges in distance and lag."""
    field = ContinuousField(order, range_space=range_space, range_time=range_time, dim=dim)
    shares = 1.5 * np.linspace(0, 1, 18) ** 2
    distance, lag, ax = range_space * shares, range_time * shares, one_axes(ax, (3.5, 3.5))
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
    axes = axes_for(axes, (1, len(names)), (2.4, 2.4))[0]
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
    by_model, ax = {None: scores} if isinstance(scores, xr.Dataset) else scores, one_axes(ax)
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
