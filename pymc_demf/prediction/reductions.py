"""Reduction of predictions over draws and points: to all the draws, summaries or weighted sums."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from pymc_demf.memory import require_memory
from pymc_demf.parallel.workers import Executor, workers_on
from pymc_demf.prediction.predictor import Predictor, PreparedBlock
from pymc_demf.prediction.projectors import DrawBlock
from pymc_demf.results.progress import show_progress

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Part = TypeVar("Part")
# The memory budget for quantiles. It applies both to all the draws at a task's prediction points
# and to the cache of prepared blocks.
_QUANTILE_BYTES = 2**29
_COLUMNS_PER_SORT = 32


@dataclass
class Job:
    """A predictor, the blocks of posterior draws to run it on, and the executor to use."""

    predictor: Predictor
    blocks: list[DrawBlock]
    samples: tuple[int, int]  # The numbers of chains and of draws in each.
    executor: Executor | None
    progressbar: bool

    def run(
        self,
        function: Callable[[Shared, Task], Part],
        tasks: Sequence[Task],
        shared: Shared,
    ) -> Iterator[tuple[Task, Part]]:
        """Yield each task with `function(shared, task)`, in order, and report progress."""
        # Small jobs would finish before a progress bar could be read.
        show = (
            self.progressbar
            and prod(self.samples) * (prod(self.predictor.shape) + self.predictor.values_per_draw)
            > 5e7
        )
        with show_progress(show) as progress, workers_on(self.executor, shared) as workers:
            progress.stage(f"Predicting {self.predictor.name}", len(tasks))
            for task, part in zip(tasks, workers.map(function, tasks), strict=True):
                yield task, part
                progress.advance()


@dataclass
class _SharedState:
    """The state shared by all tasks of a job, including a cache of prepared blocks of draws."""

    predictor: Predictor
    blocks: Sequence[DrawBlock] = ()
    thresholds: np.ndarray = field(default_factory=lambda: np.empty(0))
    probabilities: np.ndarray = field(default_factory=lambda: np.empty(0))
    weights: sparse.csc_array | None = None  # Shape (sum, point).
    prepared: list[PreparedBlock] | None = None


class Summary(NamedTuple):
    """Summary statistics of predictions over `size` draws.

    The trailing axes of each array are those of one draw of the predictions.
    """

    size: int
    mean: np.ndarray
    sum_of_squares: np.ndarray  # The sum of squared deviations from the mean.
    n_above: np.ndarray  # The number of draws above each threshold: (threshold, ...).
    quantiles: np.ndarray  # Shape (probability, ...).


def all_draws(job: Job) -> np.ndarray:
    """Run a prediction job, and return every draw in an array of shape (chain, draw, ..., point).

    The middle axes are any others that the predicted variable has.
    """
    shape, out = job.samples + job.predictor.shape, None
    require_memory(
        8.0 * prod(shape),
        f"Holding {prod(job.samples):,} draws at {shape[-1]:,} points",
        "Pass summary=True, or use fewer points or draws.",
    )
    for block, values in job.run(_block_values, job.blocks, _SharedState(job.predictor)):
        out = np.empty(shape, values.dtype) if out is None else out
        out[block] = values
    return np.empty(shape) if out is None else out


def summarise(job: Job, probabilities: np.ndarray, thresholds: np.ndarray) -> Summary:
    """Run a prediction job, and return summaries over the posterior draws at each point.

    They are the number of draws, the mean, the sum of squared deviations from it, the count of
    draws above each of `thresholds`, and the quantiles at `probabilities`.
    """
    predictor, count = job.predictor, prod(job.samples)
    shared = _SharedState(predictor, job.blocks, thresholds, probabilities)
    # Quantiles need all the draws at a point at once, so if any are requested the work is split by
    # chunks of points. Otherwise it is split by blocks of draws, whose moments are merged.
    if len(probabilities) and predictor.chunks:
        per_chunk = 8 * count * prod(predictor.shape[:-1]) * predictor.chunks[0].stop
        require_memory(2.0 * per_chunk, "Computing `quantiles`", "Use fewer draws or points.")
        step = (
            1
            if 8 * count * predictor.values_per_draw <= _QUANTILE_BYTES
            else max(_QUANTILE_BYTES // per_chunk, 1)
        )
        tasks = [predictor.chunks[i : i + step] for i in range(0, len(predictor.chunks), step)]
        parts = [part[1:] for _, part in job.run(_chunks_summary, tasks, shared)]
        return Summary(count, *(np.concatenate(x, axis=-1) for x in zip(*parts, strict=True)))
    total = _zero_summary(shared, 0)
    for _, part in job.run(_block_summary, job.blocks, shared):
        # The pairwise update of Chan, Golub and LeVeque avoids cancellation in the variance.
        delta, fraction = part.mean - total.mean, part.size / (total.size + part.size)
        sum_of_squares = (
            total.sum_of_squares + part.sum_of_squares + total.size * fraction * delta**2
        )
        total = Summary(
            total.size + part.size,
            total.mean + fraction * delta,
            sum_of_squares,
            total.n_above + part.n_above,
            total.quantiles,
        )
    return total


def weighted_sums(job: Job, weights: sparse.csc_array) -> np.ndarray:
    """Run a prediction job, and return each draw's weighted sums over the prediction points.

    Each row of `weights` defines one sum, and has a column for each point. The result has shape
    (chain, draw, ..., sum), where the middle axes are any others that the variable has.
    """
    out = np.empty((*job.samples, *job.predictor.shape[:-1], weights.shape[0]))
    for block, sums in job.run(
        _block_sums, job.blocks, _SharedState(job.predictor, weights=weights)
    ):
        out[block] = sums
    return out


def by_chunk(predictor: Predictor, block: DrawBlock) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield each chunk of prediction points with its predictions for one block of draws."""
    prepared = predictor.prepare(block) if predictor.chunks else None
    return ((rows, predictor.values(prepared, rows)) for rows in predictor.chunks if prepared)


def _block_values(shared: _SharedState, block: DrawBlock) -> np.ndarray:
    """Return the predictions of `shared.predictor` at all points, for a block of posterior draws.

    The draws are on the first axis, and the points on the last.
    """
    parts = [values for _, values in by_chunk(shared.predictor, block)]
    return (
        np.concatenate(parts, axis=-1)
        if parts
        else np.empty((len(block.draws), *shared.predictor.shape))
    )


def _block_sums(shared: _SharedState, block: DrawBlock) -> np.ndarray:
    """Return weighted sums of the predictions over all points, for a block of posterior draws.

    Each row of `shared.weights` defines one sum. The draws are on the result's first axis, and the
    sums on its last.
    """
    assert shared.weights is not None
    sums = np.zeros((shared.weights.shape[0], len(block.draws) * prod(shared.predictor.shape[:-1])))
    for rows, values in by_chunk(shared.predictor, block):
        sums += shared.weights[:, rows] @ values.reshape(-1, values.shape[-1]).T
    return sums.T.reshape(len(block.draws), *shared.predictor.shape[:-1], -1)


def _zero_summary(shared: _SharedState, size: int) -> Summary:
    """Return zero arrays for the mean, squared deviations, exceedance counts and quantiles.

    `shared` gives the predictions' shape and the numbers of thresholds and probabilities. `size` is
    recorded as the number of draws.
    """
    shape, counts = shared.predictor.shape, (len(shared.thresholds), len(shared.probabilities))
    return Summary(size, np.zeros(shape), np.zeros(shape), *(np.zeros((n, *shape)) for n in counts))


def _moments(values: np.ndarray, thresholds: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the mean, sum of squared deviations and exceedance counts along the first axis.

    The counts have one leading entry for each threshold. `values` is overwritten if it is float64.
    """
    above = np.reshape(
        [(values > x).sum(axis=0) for x in thresholds], (len(thresholds), *values.shape[1:])
    )
    values = values.astype(float, copy=False)
    values -= (mean := values.mean(axis=0))
    return mean, np.einsum("i...,i...->...", values, values), above


def _block_summary(shared: _SharedState, block: DrawBlock) -> Summary:
    """Return the predictions' mean, sum of squared deviations and exceedance counts at each point.

    They are taken over one `block` of posterior draws. `shared` holds the predictor and thresholds.
    """
    out = _zero_summary(shared, len(block.draws))
    for rows, values in by_chunk(shared.predictor, block):
        out.mean[..., rows], out.sum_of_squares[..., rows], out.n_above[..., rows] = _moments(
            values, shared.thresholds
        )
    return out


def _chunks_summary(shared: _SharedState, chunks: list[slice]) -> Summary:
    """Return the predictions' mean, sum of squared deviations, exceedance counts and quantiles.

    They are taken over all the posterior draws, at the points in the consecutive slices `chunks`.
    `shared` holds the predictor, thresholds and probabilities, and caches the draws if they fit.
    """
    predictor, count = shared.predictor, sum(len(block.draws) for block in shared.blocks)
    if shared.prepared is None and 8 * count * predictor.values_per_draw <= _QUANTILE_BYTES:
        shared.prepared = list(map(predictor.prepare, shared.blocks))
    first, done = chunks[0].start, 0
    values = np.empty((count, *predictor.shape[:-1], chunks[-1].stop - first))
    for prepared in shared.prepared or map(predictor.prepare, shared.blocks):
        draws = slice(done, done := done + len(prepared.block.draws))
        for rows in chunks:
            values[draws, ..., rows.start - first : rows.stop - first] = predictor.values(
                prepared, rows
            )
    quantiles = _quantiles(values.reshape(count, -1), shared.probabilities).reshape(
        -1, *values.shape[1:]
    )
    mean, sum_of_squares, above = _moments(values, shared.thresholds)
    return Summary(count, mean, sum_of_squares, above, quantiles)


def _quantiles(values: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return the quantiles of each column of `values`, with shape (probability, column).

    The result equals that of `np.quantile`. A few columns are sorted at a time, so that they stay
    in the processor's cache.
    """
    positions, out = (
        probabilities * (len(values) - 1),
        np.empty((len(probabilities), values.shape[1])),
    )
    below, above = np.floor(positions).astype(int), np.ceil(positions).astype(int)
    for start in range(0, values.shape[1], _COLUMNS_PER_SORT):
        ordered = values[:, start : start + _COLUMNS_PER_SORT].copy().T.copy()
        ordered.sort(axis=1)
        low, high = ordered[:, below], ordered[:, above]
        out[:, start : start + _COLUMNS_PER_SORT] = np.where(
            high > low, low + (high - low) * (positions % 1), low
        ).T
    return out
