"""Plots of time series, totals, correlation functions, priors and forecast scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Points, RandomSeed, Times
from pymc_demf.checks import needing_extra, probability
from pymc_demf.inference.analysis.fields import fixed_priors
from pymc_demf.plots.axes import AxesGrid, one_axes, plottable, row_of_axes
from pymc_demf.prediction.jobs import job_for, predictor_for
from pymc_demf.prediction.places import Places, Setting
from pymc_demf.prediction.predict import predictions
from pymc_demf.prediction.query import Names, Query
from pymc_demf.results.draws import SAMPLE_DIMS, draws_of
from pymc_demf.results.groups import Results, posterior_of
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
    data: Mapping[str, ArrayLike] | None = None,
    redraw: str | Sequence[str] = (),
    without: Names = (),
    new_levels: bool = False,
) -> Axes:
    """Plot a variable's posterior median and credible band against time, at one location.

    Times beyond the field's temporal knots are forecasts; a dotted line marks where they begin.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Posterior draws from `fit`, `sample`, NUTS, ADVI, `recover` or `load`.
    u : TensorVariable or str
        A field in time, or a ``Deterministic`` or an observed variable that uses one, or its name.
    point : Points
        A single location.
    times : Times
        The times at which to predict the variable.
    model : pm.Model, optional
        The fitted model. By default, the model in context. It is not needed for a field itself.
    offset : float or xarray.DataArray, default 0
        A value to add to the variable: a number, or draws such as ``idata.posterior["intercept"]``.
    prob : float, default 0.9
        The probability of the pointwise equal-tailed credible band.
    random_seed : int or Generator, optional
        The seed for forecasts, redrawn variables and observation noise.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.
    data : dict, optional
        The variable's other columns or ``pm.Data`` by name: one value, or one for each time.
    redraw : str or sequence of str, optional
        Names of free variables to draw afresh from their priors, as for `predict`.
    without : str or sequence of str, optional
        Terms of a formula, such as ``"(1 | vessel)"``, or variables of the model, to take as zero.
        Their columns need not be given.
    new_levels : bool, default False
        Whether a label of a formula's group term that was never fitted gets a fresh draw, which
        its rows share. Fitted labels keep theirs.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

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
    >>> ax = demf.plots.series(idata, u, [0.5, 0.5], times=range(6), random_seed=0)
    >>> ax.get_legend_handles_labels()[1]
    ['median', '90% band']
    >>> plt.close(ax.figure)
    """
    field = Setting.of(u, model).field_for(times)
    if (count := len(place := field.mesh.read_points(point))) != 1:
        raise ValueError(f"`point` must be a single location, not {count}.")
    stamps = field.domain.times_at(field.elapsed(times)) if field.domain else field.elapsed(times)
    places = Places(place.repeat(len(stamps), 0), field.domain and field.domain.with_zone(stamps))
    query = Query(u, model, data, redraw, without, new_levels, places)
    job = job_for(idata, predictor_for(idata, query, random_seed), None, False)
    draws = predictions(job, None).assign_coords(time=("point", stamps)) + offset
    assert isinstance(draws, xr.DataArray)
    low, median, high = _median_and_interval(draws.sortby("time"), prob)
    ax, when = one_axes(ax, (7, 3)), plottable(median["time"].values)
    [line] = ax.plot(when, median, label="median")
    ax.fill_between(
        when, low, high, color=line.get_color(), alpha=0.25, lw=0, label=f"{prob:.0%} band"
    )
    for end in plottable(field.domain.times[[0, -1]]) if field.domain and not field.cyclic else ():
        if when[0] < end < when[-1]:
            ax.axvline(end, color="0.4", linestyle=":")
    if when.dtype.kind == "M":
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel="time", ylabel=query.name)
    ax.legend()
    return ax


def total(totals: xr.DataArray, *, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """Plot the posterior median and credible interval of a weighted sum of predictions, by group.

    Parameters
    ----------
    totals : xarray.DataArray
        Posterior draws of each group's sum, such as each year's abundance, with dimensions (chain,
        draw, group), as from :func:`pymc_demf.total`. The medians are joined by a line if the
        groups are numbers or dates.
    prob : float, default 0.95
        The probability of the equal-tailed credible intervals.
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
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> rng = np.random.default_rng(0)
    >>> xy, day = rng.uniform(size=(60, 2)), rng.integers(0, 4, 60)
    >>> y = np.sin(3 * xy[:, 0] + day / 4) + rng.normal(0, 0.3, 60)
    >>> mesh = demf.Mesh.from_points(xy, max_edge=0.6, offset=0.3, cutoff=0.2)
    >>> with pm.Model() as model:
    ...     u = demf.DEMF("u", demf.Domain(mesh, range(4)), sigma=1, range_space=1, range_time=10)
    ...     at_data = demf.project(u, pm.Data("xy", xy), pm.Data("day", day))
    ...     mean = pm.Deterministic("mean", at_data)
    ...     _ = pm.Normal("y", mean, 0.3, observed=y)
    ...     idata = demf.fit(draws=50, random_seed=0, progressbar=False)
    >>> cells = {"xy": np.tile(xy[:10], (4, 1)), "day": np.repeat(range(4), 10)}
    >>> index = demf.total(idata, "mean", data=cells, by=cells["day"], model=model)
    >>> ax = demf.plots.total(index)
    >>> ax.get_ylabel()
    'total of mean'
    >>> plt.close(ax.figure)
    """
    if not isinstance(totals, xr.DataArray) or set(totals.dims) != {*SAMPLE_DIMS, "group"}:
        raise ValueError(
            "`totals` must be a DataArray from `total`, with dimensions (chain, draw, group)."
        )
    low, median, high = _median_and_interval(totals, prob)
    ax, groups = one_axes(ax, (6, 3.2)), totals.indexes["group"]
    ordered = groups.dtype.kind in "iufM"
    x = groups.values if ordered else groups.astype(str)
    [line] = ax.plot(x, median, "o-" if ordered else "o", label="median")
    ax.vlines(x, low, high, line.get_color(), alpha=0.5, linewidth=3, label=f"{prob:.0%} interval")
    if groups.dtype.kind in "iu":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set_xlabel(totals["group"].attrs.get("long_name", "group"))
    ax.margins(y=0.25)  # This leaves room for the legend.
    ax.set_ylabel(f"total of {totals.name}" if totals.name else "")
    # The axis starts at zero, unless that would hide the differences, as for a centre of gravity.
    if 0 <= low.min() < 0.9 * high.max():
        ax.set_ylim(0, None)
    ax.legend(loc="upper right", ncols=2, frameon=False)
    return ax


def _median_and_interval(draws: xr.DataArray, prob: float) -> xr.DataArray:
    """Return the lower limit, median and upper limit of the draws' central `prob` interval."""
    prob = probability(prob, "prob")
    return draws.quantile([0.5 - prob / 2, 0.5, 0.5 + prob / 2], SAMPLE_DIMS)


def correlation(
    order: ArrayLike, *, range_space: float, range_time: float, dim: int = 2, ax: Axes | None = None
) -> Axes:
    """Plot contours of a space-time Matérn field's exact correlation by distance and time lag.

    Each axis extends to 1.5 times the corresponding range.

    Parameters
    ----------
    order : Order or tuple of float
        The exponents (α_t, α_s, α_e) of the field's SPDE, (−γ_t² ∂²/∂t² + L^α_s)^(α_t/2) u = dE.
        Here L = γ_s² − Δ, the noise dE is white in time with spatial precision proportional to
        L^α_e, and the ranges determine the constants γ_s and γ_t.
    range_space : float
        The distance at which the correlation at one time falls to about 0.13.
    range_time : float
        The lag at which the correlation of the largest spatial scales falls to about 0.13.
    dim : int, default 2
        The number of spatial dimensions.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import pymc_demf as demf
    >>> ax = demf.plots.correlation((1, 0, 2), range_space=2, range_time=10)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('distance', 'lag')
    >>> plt.close(ax.figure)
    """
    field = ContinuousField(order, range_space=range_space, range_time=range_time, dim=dim)
    fractions = 1.5 * np.linspace(0, 1, 18) ** 2
    distance, lag, ax = range_space * fractions, range_time * fractions, one_axes(ax, (3.5, 3.5))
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
    """Plot a histogram of each scalar parameter's posterior, with its prior density.

    Both are densities on one scale, so a posterior that towers over its prior has learnt much from
    the data. Positive parameters, such as standard deviations and ranges, are shown as the density
    of their log.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Posterior draws from `fit`, `sample`, NUTS, ADVI, `recover` or `load`.
    model : pm.Model, optional
        The fitted model. By default, the model in context.
    var_names : str or sequence of str, optional
        The parameters to plot. Each must be a continuous scalar whose prior depends on no other
        variable. By default, all such parameters in the posterior are plotted.
    axes : AxesGrid, optional
        The axes to draw on, one for each parameter. By default a new figure is created.

    Returns
    -------
    numpy.ndarray
        The axes, with shape (number of parameters,).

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
    ...     _ = pm.Normal("y", mean, pm.LogNormal("noise", -1, 0.5), observed=y)
    ...     idata = demf.fit(draws=50, random_seed=0, progressbar=False)
    >>> axes = demf.plots.priors(idata, model)
    >>> [ax.get_title() for ax in axes]
    ['noise']
    >>> plt.close(axes[0].figure)
    """
    model, posterior = pm.modelcontext(model), posterior_of(idata)
    densities = fixed_priors(model)
    usable = list(densities)
    names = (
        [x for x in usable if x in posterior] if var_names is None else np.ravel(var_names).tolist()
    )
    if not names or not set(names) <= set(usable):
        raise ValueError(
            f"`var_names` must be scalars with fixed priors, chosen from {usable}, not {names}."
        )
    axes = row_of_axes(axes, len(names), (2.4, 2.4))
    for ax, name in zip(axes, names, strict=True):
        draws = draws_of(posterior, name, ()).values.ravel()
        transform = model.rvs_to_transforms[model[name]]
        log_scale = getattr(transform, "name", None) == "log"
        scaled = np.log(draws) if log_scale else draws
        grid = np.linspace(-1, 1, 300) * max(5 * scaled.std(), 1.5 * log_scale) + scaled.mean()
        heights, edges = np.histogram(scaled, 15, density=True)
        untransform = np.exp if log_scale else np.asarray
        logp = densities[name](untransform(grid))
        ax.stairs(heights, untransform(edges), fill=True, alpha=0.6, label="posterior")
        prior = np.exp(logp + grid * log_scale)
        ax.plot(untransform(grid), prior, "k", label="prior")
        top = 1.3 * max(heights.max(), np.quantile(prior, 0.98))
        ax.set(xscale="log" if log_scale else "linear", title=name, ylim=(0, top))
        if log_scale:
            ticks = (1, 3) if np.ptp(grid) < 6 else (1,)
            ax.xaxis.set(major_locator=ticker.LogLocator(subs=ticks), minor_formatter="")
            ax.xaxis.set_major_formatter("{x:g}")
    axes[0].set_ylabel("density")
    axes[0].legend(ncols=2, fontsize="small", loc="upper center", frameon=False)
    return axes


def scores(
    scores: xr.Dataset | Mapping[str, xr.Dataset], name: str = "CRPS", *, ax: Axes | None = None
) -> Axes:
    """Plot a forecast score against the horizon, averaged over the forecast origins.

    Each origin is weighted by its number of scored observations.

    Parameters
    ----------
    scores : xarray.Dataset or dict of xarray.Dataset
        Mean scores and their counts `n` of observations, with dimensions (origin, horizon), as from
        `score_forecasts`. A dict of such datasets by model name gives a line for each model.
    name : str, default "CRPS"
        The name of the score to plot.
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
    >>> table = demf.score_forecasts(
    ...     idata, model, origins=[0, 1], horizons=[1, 2], progressbar=False
    ... )
    >>> ax = demf.plots.scores(table, "CRPS")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('horizon', 'CRPS')
    >>> plt.close(ax.figure)
    """
    by_model, ax = {None: scores} if isinstance(scores, xr.Dataset) else scores, one_axes(ax)
    if not isinstance(by_model, Mapping) or not all(name in x for x in by_model.values()):
        raise ValueError(
            f"`scores` must come from `score_forecasts` and contain the score {name!r}."
        )
    for label, table in by_model.items():
        ax.plot(
            table["horizon"], table[name].weighted(table["n"]).mean("origin"), "o-", label=label
        )
    ax.set(xlabel="horizon", ylabel=name)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    if None not in by_model:
        ax.legend()
    return ax
