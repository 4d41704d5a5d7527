"""Forecasts from several origins, scored on the data that follow each (the paper's 5.2.4)."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_demf.aliases import RandomSeed, Times
from pymc_demf.checking.hindcast import FieldNames, Hindcast
from pymc_demf.checking.pointwise import Pointwise
from pymc_demf.checking.response import SIMULATIONS, Response, central_values
from pymc_demf.checking.rules import from_draws, from_moments
from pymc_demf.checks import finite_array, positive
from pymc_demf.inference.marginal.latents import latent_draws
from pymc_demf.inference.marginal.likelihood import (
    MarginalLikelihood,
    limit_of,
    marginal_likelihood_of,
)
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
    var_name: str | None = None,
    random_seed: RandomSeed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Forecast the model's own observations from each origin, and score them by horizon.

    The parameters stay at their posterior medians, and the slow components at their means: the
    coefficients, and the fields that are not in `fields`. Those have seen all the data. Only
    `fields` are estimated again, from the rows up to each origin.

    Parameters
    ----------
    idata : DataTree or InferenceData
        From any way of fitting.
    model : pm.Model, optional
        The original model, with its fields. By default the model in context.
    origins : numbers or dates
        The last time whose observations each forecast may use.
    horizons : increasing numbers
        Lead times, in the knots' unit. Each takes the observations after the horizon before it.
    window : float, optional
        How far back from an origin to use observations. By default, to the start.
    fields : names of `DEMF` variables, optional
        By default all of them.
    var_name : str, optional
        The observed variable to score, if there are several.
    random_seed : int or Generator, optional
        A variable that is not Normal is scored on 1000 simulations.
    executor, progressbar
        As for `fit`.

    Returns
    -------
    A Dataset over (origin, horizon) with the means of what `score` gives, and the number `n` of
    observations behind each. Where that is zero they are NaN.
    """
    horizons = np.atleast_1d(finite_array(horizons, "horizons"))
    if horizons.ndim > 1 or not horizons.size or (np.diff(horizons, prepend=0) <= 0).any():
        raise ValueError(
            f"`horizons` must be positive and increase, such as [1, 2], not {horizons}."
        )
    window = np.inf if window is None else positive(window, "window")
    check_executor(executor)
    with as_fitted(idata, model) as model:
        marginal = marginal_likelihood_of(model, limit=limit_of(idata))
    response = Response(marginal.model, var_name)
    values = central_values(latent_draws(marginal, groups_of(idata)["posterior"], seed=0))
    hindcast = Hindcast(marginal, values, fields)
    try:
        starts = hindcast.domain.elapsed(origins)
    except ValueError as error:
        raise ValueError(str(error).replace("`times`", "`origins`")) from None
    labels = hindcast.domain.times_at(starts)

    scorer = _Scorer(marginal, hindcast, response, horizons, window)
    for start, label in zip(starts, labels, strict=True):
        scorer.check(start, label)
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


class _Scorer:
    """Scores the forecasts from any origin. Workers share it."""

    def __init__(
        self,
        marginal: MarginalLikelihood,
        hindcast: Hindcast,
        response: Response,
        horizons: np.ndarray,
        window: float,
    ) -> None:
        self._hindcast, self._response = hindcast, response
        self._horizons, self._window = horizons, window
        pointwise = Pointwise(marginal, hindcast.values, marginal.corrected(hindcast.values))
        rows = pointwise.split(pointwise.predictor_rows())[response.name]
        times = np.append(hindcast.times, np.nan)[rows.reshape(len(rows), -1)]
        self._times = np.fmax.reduce(times, axis=0)

    def _slots(self, origin: float) -> np.ndarray:
        """Each observation's horizon by its number, or −1."""
        edges = origin + np.append(0, self._horizons) + self._hindcast.rounding
        slots = np.searchsorted(edges, self._times) - 1
        return np.where(slots < len(self._horizons), slots, -1)

    def check(self, origin: float, label: np.generic) -> None:
        """Refuse an origin that has no observations before it, or none after it."""
        past = self._hindcast.between(origin - self._window, origin).any()
        if not (past and (self._slots(origin) >= 0).any()):
            first, last = self._hindcast.domain.times[[0, -1]]
            raise ValueError(
                f"`origins` holds {label}, which has no observations within the "
                f"{'`horizons` after' if past else '`window` up to'} it. The knots run from "
                f"{first} to {last}."
            )

    def table(self, task: tuple[float, list[int]]) -> pd.DataFrame:
        """The mean scores by horizon, for an origin and a seed."""
        (origin, seed), response, values = task, self._response, self._hindcast.values
        rng, slots = np.random.default_rng(seed), self._slots(origin)
        eta = self._hindcast.predictors(origin - self._window, origin, origin + self._horizons[-1])
        chosen = slots >= 0
        y = response.observed[chosen]
        if response.is_normal:
            mean, variance = response.moments(values, eta, SIMULATIONS, rng)
            scores = from_moments(y, mean[chosen], np.sqrt(variance[chosen]))
        else:
            draws, density = [], np.full(len(y), -np.inf)
            for drawn_eta, drawn in response.simulate(values, eta, SIMULATIONS, rng):
                draws.append(drawn[chosen])
                density = np.logaddexp(density, response.logp(values, drawn_eta)[chosen])
            scores = from_draws(y, np.array(draws)) | {"LS": np.log(SIMULATIONS) - density}
        counts = np.bincount(slots[chosen], minlength=len(self._horizons))
        divisor = np.where(counts, counts, np.nan)
        means = {k: np.bincount(slots[chosen], x, len(counts)) / divisor for k, x in scores.items()}
        return pd.DataFrame(means | {"n": counts}, pd.Index(self._horizons, name="horizon"))
