"""Scores of forecasts from several origins, as in section 5.2.4 of Lindgren et al. (2024)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_demf.aliases import RandomSeed, Times
from pymc_demf.checking.forecasting.dating import first_informed
from pymc_demf.checking.forecasting.hindcast import FieldNames, Hindcast, fields_to_forecast
from pymc_demf.checking.labelling import labels_by_variable
from pymc_demf.checking.observations import Observations
from pymc_demf.checking.response import SIMULATIONS, Response, central_values
from pymc_demf.checking.rules import from_draws, from_moments
from pymc_demf.checks import name_rows, positive
from pymc_demf.inference.analysis.description import LatentGaussianModel, describe
from pymc_demf.inference.drawing.latents import latent_draws
from pymc_demf.inference.marginal.laplace import laplace
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.inference.marginal.plan import limit_of, make_plan
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.mesh.domain import Domain
from pymc_demf.parallel.workers import Executor, check_executor, workers_on
from pymc_demf.results.fitted_data import as_fitted
from pymc_demf.results.groups import Results, groups_of
from pymc_demf.results.progress import show_progress


def score_forecasts(
    idata: Results,
    model: pm.Model | None = None,
    *,
    origins: Times,
    horizons: ArrayLike,
    window: float | None = None,
    fields: FieldNames | None = None,
    times: Times | Mapping[str, Times] | None = None,
    var_name: str | None = None,
    random_seed: RandomSeed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Forecast a model's own observations from several origins, and score them by horizon.

    The fields, random effects and fixed effects are estimated again from the observations up to
    each origin. The hyperparameters stay at their posterior medians, and have seen all the data. A
    warning names any that belong to later observations alone, such as year effects that are not
    Gaussian.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Posterior draws from any method of fitting.
    model : pm.Model, optional
        The original model, with its fields. By default, the model in context.
    origins : Times
        For each forecast, the last time whose observations it may use.
    horizons : array_like
        Increasing lead times, in the knots' unit. Each scores the observations that are later than
        the horizon before it.
    window : float, optional
        How far back from an origin to use observations. By default, back to the start.
    fields : DEMF variables or their names, optional
        Estimate only these space-time fields again, as the paper does with a short `window`. The
        other terms then stay at their posterior means given all the data, except for effects of
        which some level has no data up to the origin.
    times : Times or dict, optional
        The time at which each observation became known, or a dict of those by observed variable.
        By default, the latest time at which it reads a field. Give them if a field enters with a
        lag, or if the model has no space-time field.
    var_name : str, optional
        The observed variable to score, if there are several.
    random_seed : int or Generator, optional
        The seed for the 1000 simulations on which a variable that is not Normal is scored.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Workers among which to share the origins. By default they run in this process.
    progressbar : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        For each (origin, horizon), the number `n` of observations and their mean scores: the errors
        `ME`, `MAE` and `MSE`, the log score `LS`, Dawid-Sebastiani's `DS`, `CRPS` and the scaled
        `SCRPS`. Where `n` is zero the scores are NaN. An observation over a period
        has the time at which that ends. Each component of a multivariate one is counted, with the
        joint log score.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> rng = np.random.default_rng(0)
    >>> xy, day = rng.uniform(size=(60, 2)), np.arange(60) // 12
    >>> y = np.sin(3 * xy[:, 0] + day / 4) + rng.normal(0, 0.3, 60)
    >>> mesh = demf.Mesh.from_points(xy, max_edge=0.6, offset=0.3, cutoff=0.2)
    >>> with pm.Model() as model:
    ...     u = demf.DEMF("u", demf.Domain(mesh, range(5)), sigma=1, range_space=1, range_time=10)
    ...     _ = pm.Normal("y", demf.project(u, xy, day), 0.3, observed=y)
    >>> idata = demf.fit(model, draws=200, random_seed=0, progressbar=False)
    >>> scores = demf.score_forecasts(idata, model, origins=[2], horizons=[1, 2], progressbar=False)
    >>> scores["n"].values
    array([[12, 12]])
    """
    horizons = np.atleast_1d(finite_array(horizons, "horizons"))
    if horizons.ndim > 1 or not horizons.size or (np.diff(horizons, prepend=0) <= 0).any():
        raise ValueError(
            f"`horizons` must be positive and increase, such as [1, 2], not {horizons}."
        )
    window = np.inf if window is None else positive(window, "window")
    check_executor(executor)
    with as_fitted(idata, model) as (idata, model):
        plan = make_plan(describe(model), limit_of(idata))
    plan.require_memory()
    response = Response(plan.model, var_name)
    values = central_values(latent_draws(LaplaceMemo(plan), groups_of(idata)["posterior"], seed=0))
    names, domain = fields_to_forecast(plan.model, fields, times)
    given = {} if times is None else _elapsed_by_variable(plan.model, times, domain)
    try:
        starts = domain.elapsed(origins)
    except ValueError as error:
        raise ValueError(str(error).replace("`times`", "`origins`")) from None
    labels = domain.times_at(starts)

    hindcast = Hindcast(laplace(plan, values), names, domain, given)
    scorer = _Scorer(hindcast, response, horizons, window)
    for start, label in zip(starts, labels, strict=True):
        scorer.check(start, label)
    _warn_of_leaks(plan.model, hindcast, starts, horizons[-1])
    seed, tables = int(np.random.default_rng(random_seed).integers(2**63)), []
    with show_progress(progressbar) as progress, workers_on(executor, scorer) as workers:
        progress.stage("Forecasting from each origin", len(starts))
        for table in workers.map(
            _Scorer.table, [(start, [seed, i]) for i, start in enumerate(starts)]
        ):
            tables.append(table.to_xarray())
            progress.advance()
    if not tables:
        raise ValueError("`origins` is empty.")
    return xr.concat(tables, pd.Index(labels, name="origin"))


def _elapsed_by_variable(
    model: LatentGaussianModel, times: Times | Mapping[str, Times], domain: Domain
) -> dict[str, np.ndarray]:
    """Return the argument `times` on the axis of `domain`, for each observed variable by name."""

    def elapsed(own: Times) -> np.ndarray | xr.DataArray:
        """Return times as numbers, keeping the shape and any labels of an array."""
        if getattr(own, "ndim", 1) < 2 and not isinstance(own, xr.DataArray):
            return domain.elapsed(own)
        found = domain.elapsed((array := np.asarray(own)).ravel()).reshape(array.shape)
        return own.copy(data=found) if isinstance(own, xr.DataArray) else found

    numbers = (
        {k: elapsed(x) for k, x in times.items()} if isinstance(times, Mapping) else elapsed(times)
    )
    found = labels_by_variable(numbers, Observations.of(model), "times")
    return {name: np.asarray(x, float) for name, x in found.items()}


def _warn_of_leaks(
    model: LatentGaussianModel, hindcast: Hindcast, origins: np.ndarray, horizon: float
) -> None:
    """Warn of observations that have no time, and of hyperparameters that know the future.

    Those have an element whose first observation lies within `horizon` after one of the `origins`.
    """
    graph = model.likelihood.graph
    for name in (name for name in graph.flat.observed if name in graph.term_slices):
        if (undated := np.isnan(hindcast.term_times[graph.term_slices[name]])).any():
            warnings.warn(
                f"{graph.flat.display_name(name)!r} depends on no space-time field in "
                f"{name_rows(undated)}, so those have no time. They are neither scored nor used "
                "for the forecasts. To use them, give `times`.",
                stacklevel=3,
            )
    for name, times in first_informed(model, hindcast.term_times).items():
        leads = times[:, None] - origins - hindcast.rounding
        if count := int(((leads > 0) & (leads <= horizon)).any(axis=1).sum()):
            warnings.warn(
                f"The scores flatter the model, because {count} elements of the hyperparameter "
                f"{name!r} were estimated from the observations that are forecast, and from none "
                "before. Only what is integrated out is estimated again, and this is not, because "
                f"{model.reasons.get(name, 'its prior is not Gaussian')}.",
                stacklevel=3,
            )


class _Scorer:
    """The forecasting and scoring of one observed variable from any origin, which workers share."""

    def __init__(
        self, hindcast: Hindcast, response: Response, horizons: np.ndarray, window: float
    ) -> None:
        self._hindcast, self._response = hindcast, response
        self._horizons, self._window = horizons, window
        self._times = hindcast.times_of(response.name)[response.observations]

    def _after(self, origin: float, lengths: ArrayLike) -> np.ndarray:
        """Return the times at these `lengths` after `origin`, with whole days by the clock."""
        return self._hindcast.domain.ends_of_periods(origin, np.asarray(lengths, float))

    def _horizon_indices(self, origin: float) -> np.ndarray:
        """Return, for each observation, the index of the first forecast horizon that reaches it.

        Horizons are lead times from `origin`. The index is −1 for an observation that is not after
        `origin`, or is beyond the last horizon.
        """
        edges = self._after(origin, np.append(0, self._horizons)) + self._hindcast.rounding
        slots = np.searchsorted(edges, self._times) - 1
        return np.where(slots < len(self._horizons), slots, -1)

    def check(self, origin: float, label: np.generic) -> None:
        """Raise ValueError if the forecast `origin` has no data to learn from, or none to score.

        `label` is the origin as the message shows it.
        """
        past = self._hindcast.between(self._after(origin, [-self._window])[0], origin).any()
        if not (past and (self._horizon_indices(origin) >= 0).any()):
            first, last = self._hindcast.domain.times[[0, -1]]
            raise ValueError(
                f"`origins` holds {label}, which has no observations within the "
                f"{'`horizons` after' if past else '`window` up to'} it. The knots run from "
                f"{first} to {last}."
            )

    def table(self, task: tuple[float, list[int]]) -> pd.DataFrame:
        """Forecast from one origin and score it, for a `task` (origin time, random seed).

        Each row is a horizon, with its number `n` of observations and their mean ME, MAE, MSE, log
        score, Dawid-Sebastiani score, CRPS and scaled CRPS.
        """
        (origin, seed), response, values = task, self._response, self._hindcast.values
        rng, slots = np.random.default_rng(seed), self._horizon_indices(origin)
        first, last = self._after(origin, [-self._window, self._horizons[-1]])
        posterior = self._hindcast.posterior(first, origin, last)
        chosen = slots >= 0
        y = response.observed[chosen]
        if response.has_exact_moments:
            mean, variance = response.moments(values, posterior, SIMULATIONS, rng)
            scores = from_moments(y, mean[chosen], np.sqrt(variance[chosen]))
        else:
            draws, density = [], np.full(len(y), -np.inf)
            for drawn_eta, drawn in response.simulate(values, posterior, SIMULATIONS, rng):
                draws.append(drawn[chosen])
                logp = response.logp(values, drawn_eta)
                density = np.logaddexp(density, logp[response.observations[chosen]])
            scores = from_draws(y, np.array(draws)) | {"LS": np.log(SIMULATIONS) - density}
        counts = np.bincount(slots[chosen], minlength=len(self._horizons))
        divisor = np.where(counts, counts, np.nan)
        means = {k: np.bincount(slots[chosen], x, len(counts)) / divisor for k, x in scores.items()}
        return pd.DataFrame(means | {"n": counts}, pd.Index(self._horizons, name="horizon"))
