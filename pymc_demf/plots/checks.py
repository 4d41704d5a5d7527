"""Diagnostic plots of leave-one-out residuals."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from pymc_demf.aliases import Points, Times
from pymc_demf.checks import needing_extra
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.inputs.coordinates import read_places
from pymc_demf.inputs.times import read_times
from pymc_demf.plots.axes import AxesGrid, axes_for, plottable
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
    """Plot the leave-one-out quantile residuals of an observed variable.

    The residuals are the probability integral transforms from `leave_one_out`, converted to normal
    scores. Under a correct model they are standard normal and show no pattern. The first panel is a
    normal Q-Q plot with a pointwise 95% band. Each of `points`, `times` and `covariate` adds a
    panel, and needs one entry for each observation; entries for missing observations may be
    included.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A fit with the observations' leave-one-out probability integral transforms in its group
        "leave_one_out", as the function `leave_one_out` returns it.
    var_name : str, optional
        The name of the observed variable. It is required if there are several.
    points : Points, optional
        The observations' locations, for a map of the mean residual at each location.
    times : Times, optional
        The observations' times, for a plot of the residuals and their binned means against time.
    covariate : array_like, optional
        A covariate, for a plot of the residuals and their binned means against it.
    axes : AxesGrid, optional
        The axes to draw on, one for each panel. By default a new figure is created.

    Returns
    -------
    numpy.ndarray
        The axes, with shape (number of panels,).

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> rng = np.random.default_rng(0)
    >>> xy, day = rng.uniform(size=(60, 2)), rng.integers(0, 4, 60)
    >>> y = np.sin(3 * xy[:, 0] + day / 4) + rng.normal(0, 0.3, 60)
    >>> mesh = demf.Mesh.from_points(xy, max_edge=0.6, offset=0.3, cutoff=0.2)
    >>> with pm.Model() as model:
    ...     u = demf.DEMF("u", demf.Domain(mesh, range(4)), sigma=1, range_space=1, range_time=10)
    ...     mean = demf.project(u, xy, day)
    ...     _ = pm.Normal("y", mean, 0.3, observed=y)
    ...     idata = demf.fit(draws=50, random_seed=0, progressbar=False)
    >>> checked = demf.leave_one_out(idata, model, progressbar=False)
    >>> axes = demf.plots.residuals(checked, points=xy, times=day)
    >>> axes.shape
    (3,)
    >>> plt.close(axes[0].figure)
    """
    name, pit = _pit_values(idata, var_name)
    # The events of a point pattern count in their nodes' residuals, and have none of their own.
    kept = np.isfinite(pit.values.ravel())
    z = stats.norm.ppf(pit.values.ravel()[kept].clip(1e-9, 1 - 1e-9))
    given = {"points": points, "times": times, "covariate": covariate}
    panels = axes_for(axes, (1, 1 + sum(x is not None for x in given.values())), (3.2, 3.2))[0]
    _plot_qq(panels[0], z, name)
    rest = iter(panels[1:])
    if points is not None:
        _plot_residual_map(
            next(rest),
            _align_with_residuals(read_places(points, "points", (2,)), pit, "points")[kept],
            z,
        )
    if times is not None:
        _plot_binned_residuals(
            next(rest),
            _align_with_residuals(plottable(read_times(times)), pit, "times")[kept],
            z,
            "time",
        )
    if covariate is not None:
        values = _align_with_residuals(finite_array(covariate, "covariate"), pit, "covariate")[kept]
        _plot_binned_residuals(
            next(rest), values, z, str(getattr(covariate, "name", None) or "covariate")
        )
    return panels


def _pit_values(idata: Results, var_name: str | None) -> tuple[str, xr.DataArray]:
    """Return an observed variable's name and its leave-one-out probability integral transforms.

    `var_name` may be None if there is only one observed variable.
    """
    group = groups_of(idata).get("leave_one_out", xr.Dataset())
    keys = {
        str(key).removesuffix("_pit").removesuffix("_observed"): key
        for key in group
        if str(key).endswith("_pit")
    }
    if not keys:
        raise ValueError("`idata` has no residuals. Pass the result of `leave_one_out`.")
    if (name := next(iter(keys)) if var_name is None and len(keys) == 1 else var_name) not in keys:
        raise ValueError(f"`var_name` must be one of {list(keys)}, not {var_name!r}.")
    return str(name), group[keys[str(name)]]


def _align_with_residuals(values: np.ndarray, pit: xr.DataArray, name: str) -> np.ndarray:
    """Return the entries of `values` that belong to non-missing observations.

    `pit` holds the probability integral transforms of those observations, and records their row
    numbers. `values` needs an entry for every observation, or for every non-missing one; otherwise
    raise ValueError, naming the argument `name`.
    """
    rows = pit.coords.get(str(pit.name).removesuffix("pit") + "row")
    if rows is not None and len(values) == rows.attrs["n_rows"]:
        return values[rows.values]
    if len(values) == len(pit):  # An observation's components share its place and time.
        return np.repeat(values, pit.size // len(pit), axis=0)
    if len(values) != pit.size:
        raise ValueError(
            f"`{name}` has {len(values)} rows. Give one for each of the {pit.size} observations."
        )
    return values


def _plot_qq(ax: Axes, z: np.ndarray, name: str) -> None:
    """Draw a normal Q-Q plot and pointwise 95% band for residuals `z` of the variable `name`."""
    ranks = np.arange(1, len(z) + 1)
    expected = stats.norm.ppf(ranks / (len(z) + 1))
    low, high = stats.norm.ppf(stats.beta.ppf([[0.025], [0.975]], ranks, ranks[::-1]))
    ax.fill_between(expected, low, high, color="0.85", lw=0)
    ax.plot(expected, np.sort(z), ".", markersize=3)
    ax.set(xlabel="normal quantile", ylabel=f"residual of {name}")


def _plot_residual_map(ax: Axes, points: np.ndarray, z: np.ndarray) -> None:
    """Draw a map of the mean of the residuals `z` at each distinct location, with a colour bar."""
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
    ax.set(aspect=1, xlabel="x", ylabel="y")


def _plot_binned_residuals(ax: Axes, x: np.ndarray, z: np.ndarray, label: str) -> None:
    """Plot the residuals `z` against `x`, with means ± 2 standard errors in up to 20 bins."""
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
    ax.set(xlabel=label, ylabel="residual")
