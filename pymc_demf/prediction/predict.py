"""Posterior predictions and forecasts at new data, from any method of fitting."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Points, RandomSeed, Times
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.inputs.containers import Data
from pymc_demf.parallel.workers import Executor
from pymc_demf.prediction.jobs import field_predictor, job_for, predictor_for
from pymc_demf.prediction.predictor import Predictor
from pymc_demf.prediction.query import Names, Query, names_in
from pymc_demf.prediction.reductions import Job, all_draws, summarise
from pymc_demf.results.draws import SAMPLE_DIMS
from pymc_demf.results.groups import Results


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
    without: Names = (),
    new_levels: bool = False,
) -> xr.DataArray | xr.Dataset:
    """Predict any variable of a model at new data, or a field at any locations and times.

    One prediction is made for each posterior draw. A field is interpolated between its time knots,
    and forecast beyond them. The model is not changed.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Posterior draws from `fit`, `sample`, NUTS, ADVI, `recover` or `load`.
    u : TensorVariable or str
        A field, a ``Deterministic`` or an observed variable, or its name. Predictions of an
        observed variable include its observation noise.
    points : Points, optional
        The locations at which to predict a field alone, in any form that `project` accepts. It
        cannot be combined with `data` or `redraw`.
    times : Times, optional
        With `points`, one time for each location or one for all. They may lie before or after the
        knots. Omit it for a `Matern` field.
    model : pm.Model, optional
        The fitted model. By default, the model in context. No model is needed if `u` is the field
        itself and `points` is given.
    data : dict or DataFrame, optional
        A table with the columns of the model's formulas, or new values for its ``pm.Data`` by name.
        Each has one value for each prediction point, or one for all. Points and times may be in any
        form that `project` accepts. By default, the model's current data are used.
    redraw : str or sequence of str, optional
        Names of free variables to draw afresh from their priors, given each draw's hyperparameters,
        as for new levels of a random effect. The fitted levels are drawn afresh too, so predict
        those in a separate call.
    summary : bool, default False
        Whether to return posterior summaries instead of every draw. The predictions are then
        processed in chunks, which needs far less memory.
    quantiles : float or array_like, optional
        Probabilities at which to compute posterior quantiles. Requires ``summary=True``.
    above : float or array_like, optional
        Thresholds for which to compute the probability of exceedance. Requires ``summary=True``.
    random_seed : int or Generator, optional
        The seed for forecasts, redrawn variables and observation noise. Calls with the same integer
        seed share their forecast paths, up to 400 steps beyond the knots (40 if ``alpha_t`` is
        fractional).
    executor : concurrent.futures.Executor or distributed.Client, optional
        Workers among which to share the computation. By default it runs in this process.
    progressbar : bool, default True
        Whether to show a progress bar. Small computations show none.
    without : str or sequence of str, optional
        Terms of a formula, such as ``"(1 | vessel)"``, or variables of the model, to take as zero.
        Their columns need not be given.
    new_levels : bool, default False
        Whether a label of a formula's group term that was never fitted gets a fresh draw, which
        its rows share. Fitted labels keep theirs.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The draws, with dimensions (chain, draw, point). With ``summary=True``, a Dataset of
        ``mean`` and ``sd`` and, if requested, ``quantiles`` (probability, point) and ``exceedance``
        (threshold, point). A scalar `above` gives no threshold dimension.

    Examples
    --------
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
    >>> demf.predict(idata, u, [[0.3, 0.3], [0.6, 0.5]], times=2, progressbar=False).shape
    (1, 50, 2)

    Forecast new observations two days after the last knot:

    >>> new = {"xy": xy[:3], "day": 5}
    >>> forecast = demf.predict(
    ...     idata, "y", data=new, model=model, summary=True, quantiles=[0.05, 0.95], random_seed=0
    ... )
    >>> forecast["quantiles"].dims
    ('probability', 'point')
    """
    wanted = Summaries.of(summary, quantiles, above)
    if points is None and times is not None:
        raise ValueError(
            "`times` was given without `points`. Give both, or put the times in `data`."
        )
    if points is None:
        query = Query(u, model, data, redraw, without, new_levels)
        predictor = predictor_for(idata, query, random_seed)
    elif data is not None or names_in(redraw) or names_in(without):
        raise ValueError(
            "`points` cannot be combined with `data`, `redraw` or `without`. Use `points` to "
            "predict a field alone, and `data` to predict any variable of the model."
        )
    else:
        predictor = field_predictor(idata, u, points, times, model, random_seed)
    return predictions(job_for(idata, predictor, executor, progressbar), wanted)


class Summaries(NamedTuple):
    """The summaries that a user wants beside the mean and the sd."""

    probabilities: np.ndarray | None = None  # at which to compute quantiles
    thresholds: np.ndarray | None = None  # a scalar gives no dimension

    @classmethod
    def of(
        cls, summary: bool, quantiles: ArrayLike | None, above: ArrayLike | None
    ) -> Summaries | None:
        """Return the summaries that the user's arguments ask for, or None if they ask for draws."""
        arguments = {"quantiles": quantiles, "above": above}
        given = {k: finite_array(x, k) for k, x in arguments.items() if x is not None}
        if given and not summary:
            raise ValueError(f"`{next(iter(given))}` applies only to summaries. Pass summary=True.")
        probabilities = np.ravel(given.get("quantiles", ()))
        if ((probabilities < 0) | (probabilities > 1)).any():
            raise ValueError(
                f"`quantiles` must lie between 0 and 1, such as [0.05, 0.95], not {probabilities}."
            )
        return cls(given.get("quantiles"), given.get("above")) if summary else None


def predictions(job: Job, wanted: Summaries | None) -> xr.DataArray | xr.Dataset:
    """Run a prediction `job`, and return the `wanted` summaries with labels, or else every draw."""
    predictor = job.predictor
    dims, coords = (*predictor.dims, "point"), predictor.labels | point_coords(predictor)
    if wanted is None:
        return xr.DataArray(all_draws(job), coords, (*SAMPLE_DIMS, *dims), predictor.name)
    probabilities, thresholds = (np.ravel(() if x is None else x) for x in wanted)
    summaries = summarise(job, probabilities, thresholds)
    out = xr.Dataset(
        {
            "mean": (dims, summaries.mean),
            "sd": (dims, np.sqrt(summaries.sum_of_squares / summaries.size)),
        },
        {name: x for name, x in coords.items() if name not in SAMPLE_DIMS},
    )
    if wanted.probabilities is not None:
        out = out.assign(quantiles=(("probability", *dims), summaries.quantiles)).assign_coords(
            probability=probabilities
        )
    if wanted.thresholds is None:
        return out
    out = out.assign(
        exceedance=(("threshold", *dims), summaries.n_above / summaries.size)
    ).assign_coords(threshold=thresholds)
    return out if wanted.thresholds.ndim else out.isel(threshold=0)


def point_coords(predictor: Predictor) -> dict[Hashable, np.ndarray | tuple[str, np.ndarray]]:
    """Return the "point" coordinate of the predictions, and their "time" if they have one."""
    count = predictor.shape[-1]
    for projector in predictor.projectors:
        if (domain := projector.projection.field.domain) and projector.reader.n_rows == count:
            times = np.broadcast_to(domain.times_at(projector.projection.elapsed), count).copy()
            return {"point": np.arange(count), "time": ("point", times)}
    return {"point": np.arange(count)}
