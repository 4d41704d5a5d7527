"""Weighted sums of a variable over rows, such as an index of abundance by year."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_demf.aliases import RandomSeed
from pymc_demf.checks import finite_array, read_groups
from pymc_demf.inference.analysis.targets.new_data import Data
from pymc_demf.parallel.workers import Executor
from pymc_demf.prediction.jobs import job_for, predictor_for
from pymc_demf.prediction.reductions import weighted_sums
from pymc_demf.results.draws import SAMPLE_DIMS, sample_coords
from pymc_demf.results.groups import Results, groups_of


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
) -> xr.DataArray | xr.Dataset:
    """Draws of a variable's weighted sum over rows, for each group. Rows × draws are never held.

    Parameters
    ----------
    name : a variable of the model, or its name
    weights : one number, one for each row, or a DataFrame
        Such as each cell's area. Each column of a DataFrame gives a sum from the same draws, so
        that their ratios, such as a centre of gravity, are right.
    by : a label for each row, optional
        Such as the year. By default all the rows are one group, "all".
    idata, data, model, redraw, random_seed, executor, progressbar
        As for `predict`.

    Returns
    -------
    A DataArray (chain, draw, group), or for a DataFrame of weights a Dataset of those.
    """
    posterior = groups_of(idata)["posterior"]
    predictor = predictor_for(posterior, name, None, None, model, data, redraw, random_seed)
    count, several = predictor.shape[-1], isinstance(weights, pd.DataFrame)
    values = finite_array(weights, "weights")
    if values.shape[:1] not in ((), (count,)) or values.ndim > 1 + several:
        raise ValueError(
            f"`weights` has shape {values.shape}. Give one number, one for each of the {count} "
            "rows, or a DataFrame with a column for each sum."
        )
    codes, labels = read_groups(np.full(count, "all") if by is None else by, count, "by")
    columns = values.T if several else [np.broadcast_to(values, count)]
    parts = [
        sparse.csc_array((x, (codes, np.arange(count))), (len(labels), count)) for x in columns
    ]
    sums = weighted_sums(
        job_for(idata, predictor, executor, progressbar), sparse.vstack(parts, format="csc")
    )
    dims, coords = (
        (*SAMPLE_DIMS, *predictor.dims, "group"),
        {**sample_coords(posterior), "group": labels},
    )
    arrays = [
        xr.DataArray(x, coords, dims, predictor.name) for x in np.split(sums, len(parts), axis=-1)
    ]
    if isinstance(weights, pd.DataFrame):
        return xr.Dataset(dict(zip(weights.columns, arrays, strict=True)))
    return arrays[0]
