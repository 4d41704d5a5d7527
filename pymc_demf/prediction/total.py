"""Weighted sums of a variable over prediction points, such as an index of abundance by year."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_demf.aliases import RandomSeed
from pymc_demf.inputs.arrays import finite_array, read_groups
from pymc_demf.inputs.containers import Data, standard_container
from pymc_demf.parallel.workers import Executor
from pymc_demf.prediction.jobs import job_for, predictor_for
from pymc_demf.prediction.query import Names, Query
from pymc_demf.prediction.reductions import weighted_sums
from pymc_demf.results.draws import SAMPLE_DIMS
from pymc_demf.results.groups import Results


def total(
    idata: Results,
    name: TensorVariable | str,
    *,
    data: Data | None = None,
    weights: ArrayLike | pd.DataFrame = 1.0,
    by: Iterable[Hashable] | None = None,
    model: pm.Model | None = None,
    redraw: str | Sequence[str] = (),
    random_seed: RandomSeed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    without: Names = (),
    new_levels: bool = False,
) -> xr.DataArray | xr.Dataset:
    """Compute posterior draws of a variable's weighted sum over prediction points, by group.

    The sums are taken draw by draw, so their uncertainty allows for the correlation between points.
    They are accumulated in blocks, without storing every draw at every point.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Posterior draws from `fit`, `sample`, NUTS, ADVI, `recover` or `load`.
    name : TensorVariable or str
        The variable to sum, or its name: a field, a ``Deterministic`` or an observed variable.
    data : dict or DataFrame, optional
        A table with the columns of the model's formulas, or new values for its ``pm.Data`` by name.
        Each has one value for each prediction point, or one for all. By default, the model's
        current data are used.
    weights : float, array_like, DataFrame or str, default 1.0
        One weight for each prediction point, such as a cell's area, or one for all, or the name of
        a column of `data`. Each column of a DataFrame, or each name in a list, gives a separate sum
        from the same draws, so that ratios of sums, such as a centre of gravity, have the correct
        posterior.
    by : array_like or str, optional
        A group label for each prediction point, such as its year, or the name of a column of
        `data`. By default all the points form one group, ``"all"``.
    model : pm.Model, optional
        The fitted model. By default, the model in context.
    redraw : str or sequence of str, optional
        Names of free variables to draw afresh from their priors, given each draw's hyperparameters,
        as for new levels of a random effect. The fitted levels are drawn afresh too, so predict
        those in a separate call.
    random_seed : int or Generator, optional
        The seed for forecasts, redrawn variables and observation noise.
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
        The sums, with dimensions (chain, draw, group). If `weights` is a DataFrame, a Dataset with
        one such array for each column.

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
    >>> cells = {"xy": np.tile(xy[:10], (2, 1)), "day": np.repeat([1, 2], 10)}
    >>> index = demf.total(idata, "mean", data=cells, weights=0.1, by=cells["day"], model=model)
    >>> index.dims, index.shape
    (('chain', 'draw', 'group'), (1, 50, 2))
    """
    query = Query(name, model, data, redraw, without, new_levels)
    predictor, title = predictor_for(idata, query, random_seed), getattr(by, "name", None)
    if isinstance(weights, list | tuple) and weights and all(isinstance(x, str) for x in weights):
        weights = pd.DataFrame(
            {x: query.column(str(x), predictor.shape[-1], "weights") for x in weights}
        )
    elif isinstance(weights, str):
        weights = query.column(weights, predictor.shape[-1], "weights")
    if isinstance(by, str):
        title, by = by, query.column(by, predictor.shape[-1], "by")
    weights = standard_container(weights)
    count, several = predictor.shape[-1], isinstance(weights, pd.DataFrame)
    values = finite_array(weights, "weights")
    if values.shape[:1] not in ((), (count,)) or values.ndim > 1 + several:
        raise ValueError(
            f"`weights` has shape {values.shape}. Give one number, one for each of the {count} "
            "prediction points, or a DataFrame with a column for each sum."
        )
    codes, labels = read_groups(np.full(count, "all") if by is None else by, count, "by")
    columns = values.T if several else [np.broadcast_to(values, count)]
    parts = [
        sparse.csc_array((x, (codes, np.arange(count))), (len(labels), count)) for x in columns
    ]
    sums = weighted_sums(
        job_for(idata, predictor, executor, progressbar), sparse.vstack(parts, format="csc")
    )
    _warn_of_outliers(sums.reshape(-1, sums.shape[-1]), labels, predictor.name)
    group = xr.Variable("group", labels, {"long_name": str(title)} if title else {})
    dims, coords = (*SAMPLE_DIMS, *predictor.dims, "group"), predictor.labels | {"group": group}
    arrays = [
        xr.DataArray(x, coords, dims, predictor.name) for x in np.split(sums, len(parts), axis=-1)
    ]
    if isinstance(weights, pd.DataFrame):
        return xr.Dataset(dict(zip(weights.columns, arrays, strict=True)))
    return arrays[0]


def _warn_of_outliers(draws: np.ndarray, labels: pd.Index, name: str) -> None:
    """Warn if a few `draws` (draw, sum) pull a sum's mean outside its central 95% interval.

    The sums are those of the variable `name`, and repeat the groups' `labels` for each weight.
    """
    (low, high), mean = np.quantile(draws, [0.025, 0.975], axis=0), draws.mean(axis=0)
    outside = ~np.isclose(low, high) & ((mean < low) | (mean > high))
    if len(draws) >= 40 and outside.any():
        groups = labels[np.flatnonzero(outside) % len(labels)].unique().tolist()
        warnings.warn(
            f"A few draws dominate the total of {name!r} in the groups {groups[:10]}, so its mean, "
            "sd and CV mean little. That happens under a log link, where points lie far from the "
            "data or a covariate leaves its fitted range. Clip the covariate, or leave out those "
            "points.",
            stacklevel=3,
        )
