"""Maps and forecasts from any fit."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Points, RandomSeed, Times
from pymc_demf.checks import finite_array
from pymc_demf.inference.analysis.targets.new_data import Data
from pymc_demf.parallel.workers import Executor
from pymc_demf.prediction.jobs import job_for, predictor_for
from pymc_demf.prediction.predictor import Predictor
from pymc_demf.prediction.reductions import all_draws, summarise
from pymc_demf.results.draws import SAMPLE_DIMS, sample_coords
from pymc_demf.results.groups import Results, groups_of


def predict(
    idata: Results,
    u: TensorVariable | str,
    points: Points | TensorVariable | None = None,
    times: Times | TensorVariable | None = None,
    model: pm.Model | None = None,
    *,
    data: Data | None = None,
    redraw: str | Sequence[str] = (),
    summary: bool = False,
    quantiles: ArrayLike | None = None,
    above: ArrayLike | None = None,
    random_seed: RandomSeed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> xr.DataArray | xr.Dataset:
    """Any variable of a model at new data, or a field at any places and times, for each draw.

    Between the knots a field is interpolated, and beyond them forecast. The model is not changed.

    Parameters
    ----------
    idata : DataTree or InferenceData
        From `fit`, `sample`, NUTS, ADVI, `recover` or `load`.
    u : a variable of the model, or its name
        A field, a `Deterministic`, or an observed variable, which gets its noise.
    points, times
        For a field alone: as for `project`, but the times may lie before or after the knots.
    model : pm.Model, optional
        By default the model in context. A field that is given itself, with `points`, needs none.
    data : dict or DataFrame, optional
        New values for the model's `pm.Data`, by name: one for each row, or one for all. Points and
        times may be all that `project` takes. By default, the model's own.
    redraw : names of free variables
        These are drawn afresh from their priors, given each draw's parameters: for new levels of a
        random effect. Its fitted levels are drawn afresh too, so predict those in another call.
    summary : bool
        Return only the mean and sd over draws. Memory then follows a chunk of rows.
    quantiles, above : numbers, optional
        With `summary`: probabilities to give the quantiles of, and thresholds to give the
        probability of lying above.
    random_seed : int or Generator, optional
        For all noise. Calls with one integer seed read the same forecast paths, up to 400 steps
        from the knots (40 for a fractional alpha_t).
    executor, progressbar
        As for `fit`.

    Returns
    -------
    A DataArray (chain, draw, point). With `summary`, a Dataset of `mean` and `sd`, and if they were
    asked for, `quantiles` (probability, point) and `exceedance` (threshold, point). A single
    threshold leaves that axis out.
    """
    probabilities, thresholds = (
        _levels(quantiles, "quantiles", summary),
        _levels(above, "above", summary),
    )
    if ((probabilities < 0) | (probabilities > 1)).any():
        raise ValueError(
            f"`quantiles` must lie between 0 and 1, such as [0.05, 0.95], not {probabilities}."
        )
    posterior = groups_of(idata)["posterior"]
    predictor = predictor_for(posterior, u, points, times, model, data, redraw, random_seed)
    job, dims = job_for(idata, predictor, executor, progressbar), (*predictor.dims, "point")
    coords = {
        dim: posterior[dim].values for dim in predictor.dims if dim in posterior.coords
    } | _rows(predictor)
    if not summary:
        return xr.DataArray(
            all_draws(job), coords | sample_coords(posterior), (*SAMPLE_DIMS, *dims), predictor.name
        )
    found = summarise(job, probabilities, thresholds)
    out = xr.Dataset(
        {"mean": (dims, found.mean), "sd": (dims, np.sqrt(found.squares / found.size))}, coords
    )
    if quantiles is not None:
        out = out.assign(quantiles=(("probability", *dims), found.quantiles)).assign_coords(
            probability=probabilities
        )
    if above is not None:
        out = out.assign(exceedance=(("threshold", *dims), found.above / found.size)).assign_coords(
            threshold=thresholds
        )
    return out.isel(threshold=0) if above is not None and not np.ndim(above) else out


def _levels(values: ArrayLike | None, name: str, summary: bool) -> np.ndarray:
    if values is not None and not summary:
        raise ValueError(f"`{name}` is part of a summary. Pass summary=True.")
    return np.empty(0) if values is None else np.ravel(finite_array(values, name))


def _rows(predictor: Predictor) -> dict[Hashable, np.ndarray | tuple[str, np.ndarray]]:
    """The rows' numbers, and their times if they have any."""
    count = predictor.shape[-1]
    for source in predictor.sources:
        if (domain := source.reading.field.domain) and source.reader.n_rows == count:
            times = np.broadcast_to(domain.times_at(source.reading.elapsed), count).copy()
            return {"point": np.arange(count), "time": ("point", times)}
    return {"point": np.arange(count)}
