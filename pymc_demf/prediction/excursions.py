"""Excursion sets: regions that exceed a threshold everywhere at once (Bolin and Lindgren, 2015)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import RandomSeed
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.inputs.containers import Data
from pymc_demf.parallel.workers import Executor
from pymc_demf.prediction.jobs import job_for, predictor_for
from pymc_demf.prediction.predict import point_coords
from pymc_demf.prediction.predictor import Predictor
from pymc_demf.prediction.projectors import DrawBlock
from pymc_demf.prediction.query import Names, Query
from pymc_demf.prediction.reductions import Job, by_chunk
from pymc_demf.results.groups import Results

_N_FOLDS, _LEAST_DRAWS = 5, 20


def excursions(
    idata: Results,
    name: TensorVariable | str,
    *,
    data: Data | None = None,
    above: ArrayLike | str | None = None,
    below: ArrayLike | str | None = None,
    model: pm.Model | None = None,
    without: Names = (),
    new_levels: bool = False,
    redraw: str | Sequence[str] = (),
    random_seed: RandomSeed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Compute the excursion function, which shows where a variable exceeds a threshold jointly.

    The points at which the function exceeds p lie beyond the threshold all at once, with
    probability p. That region is smaller than the one where each point does so on its own, which
    `predict` gives. The draws are processed in chunks, and are never all stored.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Posterior draws from `fit`, `sample`, NUTS, ADVI, `recover` or `load`. With 1000 independent
        draws, a 95% level has a standard error of 0.7%.
    name : TensorVariable or str
        A field, a ``Deterministic`` or an observed variable, or its name.
    data : dict or DataFrame, optional
        The prediction points, as for `predict`. By default, the model's current data are used.
    above : float, array_like or str, optional
        The threshold to exceed: one, one for each point, or the name of a column of `data`.
    below : float, array_like or str, optional
        The threshold to fall short of, in place of `above`.
    model : pm.Model, optional
        The fitted model. By default, the model in context.
    without : str or sequence of str, optional
        Terms of a formula, such as ``"(1 | vessel)"``, or variables of the model, to take as zero.
        Their columns need not be given.
    new_levels : bool, default False
        Whether a label of a formula's group term that was never fitted gets a fresh draw, which
        its rows share. Fitted labels keep theirs.
    redraw : str or sequence of str, optional
        Names of free variables to draw afresh from their priors, as for `predict`.
    random_seed : int or Generator, optional
        The seed for forecasts, redrawn variables and observation noise.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Workers among which to share the computation. By default it runs in this process.
    progressbar : bool, default True
        Whether to show a progress bar. Small computations show none.

    Returns
    -------
    xarray.DataArray
        The excursion function, between 0 and 1, with the dimension `point`.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> x = np.linspace(0, 10, 50)
    >>> y = np.random.default_rng(0).normal(2 * np.sin(x), 0.3)
    >>> with pm.Model() as model:
    ...     u = demf.Matern("u", demf.Mesh.line(np.linspace(-3, 13, 40)), sigma=2, range_space=3)
    ...     _ = pm.Normal("y", demf.linear_predictor("eta", "u(x)", {"x": x}), 0.3, observed=y)
    ...     idata = demf.fit(draws=200, random_seed=0, progressbar=False)
    >>> found = demf.excursions(idata, "eta", data={"x": [1.6, 4.7, 7.9]}, above=1, model=model)
    >>> (found > 0.95).values
    array([ True, False,  True])
    """
    argument, threshold, sign = read_threshold(above, below)
    query = Query(name, model, data, redraw, without, new_levels)
    predictor = predictor_for(idata, query, random_seed)
    if isinstance(threshold, str):
        threshold = query.column(threshold, predictor.shape[-1], argument)
    job = job_for(idata, predictor, executor, progressbar)
    values = excursion_function(job, finite_array(threshold, argument), sign)
    return xr.DataArray(values, point_coords(predictor), "point", predictor.name)


def read_threshold(
    above: ArrayLike | str | None, below: ArrayLike | str | None
) -> tuple[str, ArrayLike | str, int]:
    """Return the name and the value of the one threshold that was given, and its side as ±1."""
    if above is not None and below is None:
        return "above", above, 1
    if below is not None and above is None:
        return "below", below, -1
    raise ValueError("Give one threshold: either `above` or `below`.")


def excursion_function(
    job: Job, threshold: np.ndarray, sign: int, sets: np.ndarray | None = None
) -> np.ndarray:
    """Run a prediction `job` twice, and return the excursion function at each of its points.

    It is that of the variable lying above the `threshold` if `sign` is 1, and below it if −1. The
    points are ranked by their z-scores, and each draw is followed along the ranks to its first
    failure. Ranks would flatter the draws that they came from, so each fold of the draws is
    followed along the ranks from the other folds. Points with different labels in `sets` have
    separate excursion functions.
    """
    predictor, count = job.predictor, job.samples[0] * job.samples[1]
    if len(predictor.shape) > 1 or threshold.shape not in ((), predictor.shape):
        raise ValueError(
            f"{predictor.name!r} has the shape {predictor.shape} at these points, and the "
            f"threshold {threshold.shape}. Choose a variable with one value for each point, and "
            "give one threshold, or one for each."
        )
    if count < _LEAST_DRAWS:
        raise ValueError(f"`idata` has {count} draws. Excursion sets need many more, such as 1000.")
    pieces = -(-_N_FOLDS // len(job.blocks))
    blocks = [DrawBlock(x.chain, y) for x in job.blocks for y in np.array_split(x.draws, pieces)]
    tasks = [(i % _N_FOLDS, x) for i, x in enumerate(x for x in blocks if len(x.draws))]
    thresholds = np.broadcast_to(threshold, predictor.shape)
    sets = (
        np.zeros(len(thresholds), int) if sets is None else np.unique(sets, return_inverse=True)[1]
    )
    shared = _Shared(
        predictor, thresholds, sets, sign, _scale_of(predictor, tasks[0][1], threshold)
    )
    sums, sizes = np.zeros((_N_FOLDS, 3, len(thresholds))), np.zeros(_N_FOLDS)
    for (fold, block), part in job.run(_sums, tasks, shared):
        sums[fold] += part
        sizes[fold] += len(block.draws)
    whole = sums.sum(axis=0)
    ranks = np.array(
        [_ranks(whole - own, count - n, sets) for own, n in zip(sums, sizes, strict=True)]
    )
    parts = job.run(_first_failures, tasks, replace(shared, ranks=ranks))
    firsts, order = np.vstack([x for _, x in parts]), np.argsort(_ranks(whole, count, sets))
    values, ends = np.empty(len(order)), np.cumsum([0, *np.bincount(sets)])
    for own, start, end in zip(np.sort(firsts, axis=0).T, ends, ends[1:], strict=False):
        holding = 1 - np.searchsorted(own, np.arange(start, end), "right") / count
        # No set holds more often than one of its points does.
        points = order[start:end]
        values[points] = np.minimum.accumulate(np.minimum(holding, whole[2, points] / count))
    return values


def _log(x: np.ndarray) -> np.ndarray:
    """Return the log of `x`, which is kept finite at and below zero."""
    return np.log(np.maximum(x, 1e-300))


def _logit(x: np.ndarray) -> np.ndarray:
    """Return the log-odds of `x`, which are kept finite at and beyond zero and one."""
    return _log(x) - np.log(np.maximum(1 - x, 1e-16))


def _scale_of(
    predictor: Predictor, block: DrawBlock, threshold: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return an increasing function that makes the predictions in a `block` more nearly normal.

    It affects how large the excursion sets are, and never whether they hold.
    """
    ends = [(x.min(), x.max()) for _, x in by_chunk(predictor, block)]
    ends.append((threshold.min(), threshold.max()))
    return np.asarray if np.min(ends) <= 0 else _logit if np.max(ends) < 1 else _log


@dataclass(frozen=True)
class _Shared:
    """What all the tasks of an excursion function share."""

    predictor: Predictor
    thresholds: np.ndarray
    sets: np.ndarray  # the number of each point's set
    sign: int
    scale: Callable[[np.ndarray], np.ndarray]
    ranks: np.ndarray | None = None  # each point's rank for each fold, as (fold, point)


def _sums(shared: _Shared, task: tuple[int, DrawBlock]) -> np.ndarray:
    """Return a block's sums of the excess over the threshold, its square and its sign, by point."""
    out = np.empty((3, len(shared.thresholds)))
    for rows, values in by_chunk(shared.predictor, task[1]):
        excess = shared.sign * (shared.scale(values) - shared.scale(shared.thresholds[rows]))
        out[:, rows] = excess.sum(axis=0), np.square(excess).sum(axis=0), (excess > 0).sum(axis=0)
    return out


def _ranks(sums: np.ndarray, count: float, sets: np.ndarray) -> np.ndarray:
    """Return each point's rank by set and then by falling z-score, from `count` draws' `sums`."""
    mean = sums[0] / count
    z = mean / np.sqrt(np.maximum(sums[1] / count - mean**2, 1e-200))
    return np.argsort(np.lexsort([-z, sets])).astype(np.int32)


def _first_failures(shared: _Shared, task: tuple[int, DrawBlock]) -> np.ndarray:
    """Return the lowest rank in its fold at which each draw of a block fails, as (draw, set)."""
    assert shared.ranks is not None
    ranks, block = shared.ranks[task[0]], task[1]
    first = np.full((len(block.draws), shared.sets.max() + 1), len(ranks))
    for rows, values in by_chunk(shared.predictor, block):
        exceeds = shared.sign * (values - shared.thresholds[rows]) > 0
        failures = np.where(exceeds, len(ranks), ranks[rows])
        for own in np.unique(shared.sets[rows]):
            least = failures.min(axis=1, where=shared.sets[rows] == own, initial=len(ranks))
            first[:, own] = np.minimum(first[:, own], least)
    return first
