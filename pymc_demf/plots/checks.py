"""Plots of residuals."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from pymc_demf.aliases import Points, Times
from pymc_demf.checks import finite_array, needing_extra
from pymc_demf.mesh.clock import read_times
from pymc_demf.mesh.coordinates import read_places
from pymc_demf.plots.axes import AxesGrid, axes_for
from pymc_demf.results.groups import Results, groups_of

with needing_extra("matplotlib", "Plotting"):
    from matplotlib import dates
    from matplotlib.axes import Axes


def residuals(
    idata: Results,
    var_name: str | None = None,
    *,
    points: Points | None = None,
    times: Times | None = None,
    covariate: ArrayLike | None = None,
    axes: AxesGrid | None = None,
) -> np.ndarray:
    """The residuals of `leave_one_out`, as normal scores: a right model leaves no pattern.

    The first panel holds their quantiles against the normal's, within a 95% band for each. There is
    one more for each of `points`, `times` and `covariate` that is given, with a row for each
    observation: a map of the mean at each place, and running means.
    """
    name, pit = _transforms(idata, var_name)
    z = stats.norm.ppf(pit.values.ravel().clip(1e-9, 1 - 1e-9))
    given = {"points": points, "times": times, "covariate": covariate}
    panels = axes_for(axes, (1, 1 + sum(x is not None for x in given.values())), (3.2, 3.2))[0]
    _quantiles(panels[0], z, name)
    rest = iter(panels[1:])
    if points is not None:
        _in_space(next(rest), _matching(read_places(points, "points", (2,)), pit, "points"), z)
    if times is not None:
        _along(next(rest), _matching(read_times(times), pit, "times"), z, "time")
    if covariate is not None:
        values = _matching(finite_array(covariate, "covariate"), pit, "covariate")
        _along(next(rest), values, z, str(getattr(covariate, "name", None) or "covariate"))
    return panels


def _transforms(idata: Results, var_name: str | None) -> tuple[str, xr.DataArray]:
    group = groups_of(idata).get("leave_one_out", xr.Dataset())
    keys = {
        str(key).removesuffix("_pit").removesuffix("_observed"): key
        for key in group
        if str(key).endswith("_pit")
    }
    if not keys:
        raise ValueError("`idata` has no residuals. Pass what leave_one_out returns.")
    if (name := next(iter(keys)) if var_name is None and len(keys) == 1 else var_name) not in keys:
        raise ValueError(f"`var_name` must be one of {list(keys)}, not {var_name!r}.")
    return str(name), group[keys[str(name)]]


def _matching(values: np.ndarray, pit: xr.DataArray, name: str) -> np.ndarray:
    """Values for the observed rows, from those or from all the rows, missing ones too."""
    rows = pit.coords.get(str(pit.name).removesuffix("pit") + "row")
    if rows is not None and len(values) == rows.attrs["n_rows"]:
        return values[rows.values]
    if len(values) != pit.size:
        raise ValueError(
            f"`{name}` has {len(values)} rows. Give one for each of the {pit.size} observations."
        )
    return values


def _quantiles(ax: Axes, z: np.ndarray, name: str) -> None:
    ranks = np.arange(1, len(z) + 1)
    expected = stats.norm.ppf(ranks / (len(z) + 1))
    low, high = stats.norm.ppf(stats.beta.ppf([[0.025], [0.975]], ranks, ranks[::-1]))
    ax.fill_between(expected, low, high, color="0.85", lw=0)
    ax.plot(expected, np.sort(z), ".", markersize=3)
    ax.set(xlabel="normal quantile", ylabel=f"residual of {name}")


def _in_space(ax: Axes, points: np.ndarray, z: np.ndarray) -> None:
    places, slots, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    means = np.bincount(slots.ravel(), z) / counts
    limit, size = max(np.quantile(np.abs(means), 0.98), 0.1), np.clip(4000 / len(places), 4, 60)
    dots = ax.scatter(
        places[:, 0],
        places[:, 1],
        s=size,
        c=means,
        cmap="coolwarm",
        vmin=-limit,
        vmax=limit,
        linewidths=0,
    )
    ax.figure.colorbar(dots, ax=ax, label="mean residual", shrink=0.8)
    ax.set_aspect(1)


def _along(ax: Axes, x: np.ndarray, z: np.ndarray, label: str) -> None:
    """The residuals, and their means in up to 20 stretches with two standard errors."""
    ax.plot(x, z, ".", color="0.7", markersize=2, rasterized=True)
    ordered, distinct = np.sort(x), np.unique(x)
    starts = distinct if len(distinct) <= 20 else np.unique(ordered[:: -(-len(x) // 20)])
    slots = np.searchsorted(starts, x, side="right") - 1
    counts = np.bincount(slots)
    middles = ordered[np.cumsum(counts) - counts // 2 - 1]
    ax.errorbar(
        middles,
        np.bincount(slots, z) / counts,
        2 / np.sqrt(counts),
        fmt="o",
        markersize=3,
        color="C3",
    )
    ax.axhline(0, color="k", linewidth=0.5)
    if x.dtype.kind == "M":
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set_xlabel(label)
