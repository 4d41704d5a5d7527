"""Going through all the draws and rows, and keeping only what was asked for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from pymc_demf.memory import require_memory
from pymc_demf.parallel.workers import Executor, workers_on
from pymc_demf.prediction.predictor import Predictor, Prepared
from pymc_demf.prediction.sources import Block
from pymc_demf.results.progress import show_progress

Task = TypeVar("Task")
Part = TypeVar("Part")
# For all the draws at some rows, which quantiles need; and for the blocks that they come from.
_BYTES = 2**29
_STRIP = 32


@dataclass
class Job:
    """A predictor with its blocks of draws, and where to run it."""

    predictor: Predictor
    blocks: list[Block]
    samples: tuple[int, int]  # the numbers of chains and draws
    executor: Executor | None
    progressbar: bool

    def run(
        self, function: Callable[["_Shared", Task], Part], tasks: Sequence[Task], shared: "_Shared"
    ) -> Iterator[tuple[Task, Part]]:
        # A bar is for work that takes long enough to see.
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
class _Shared:
    predictor: Predictor
    blocks: Sequence[Block] = ()
    thresholds: np.ndarray = field(default_factory=lambda: np.empty(0))
    probabilities: np.ndarray = field(default_factory=lambda: np.empty(0))
    weights: sparse.csc_array | None = None  # (sum, row)
    prepared: list[Prepared] | None = None


class Summary(NamedTuple):
    """Of some draws. Each array ends in the predictor's shape."""

    size: int
    mean: np.ndarray
    squares: np.ndarray  # of the deviations, summed
    above: np.ndarray  # (threshold, ...): counts
    quantiles: np.ndarray  # (probability, ...)


def all_draws(job: Job) -> np.ndarray:
    """An array (chain, draw, *the predictor's shape)."""
    shape, out = job.samples + job.predictor.shape, None
    require_memory(
        8.0 * prod(shape),
        f"Holding {prod(job.samples):,} draws at {shape[-1]:,} points",
        "Pass summary=True, or fewer points or draws.",
    )
    for block, values in job.run(_block_values, job.blocks, _Shared(job.predictor)):
        out = np.empty(shape, values.dtype) if out is None else out
        out[block] = values
    return np.empty(shape) if out is None else out


def summarise(job: Job, probabilities: np.ndarray, thresholds: np.ndarray) -> Summary:
    """Quantiles go through the rows, with all the draws of each; moments go through the draws."""
    predictor, count = job.predictor, prod(job.samples)
    shared = _Shared(predictor, job.blocks, thresholds, probabilities)
    if len(probabilities) and predictor.chunks:
        per_chunk = 8 * count * prod(predictor.shape[:-1]) * predictor.chunks[0].stop
        require_memory(2.0 * per_chunk, "Finding quantiles", "Use fewer draws or rows.")
        step = 1 if 8 * count * predictor.values_per_draw <= _BYTES else max(_BYTES // per_chunk, 1)
        tasks = [predictor.chunks[i : i + step] for i in range(0, len(predictor.chunks), step)]
        parts = [part[1:] for _, part in job.run(_rows_summary, tasks, shared)]
        return Summary(count, *(np.concatenate(x, axis=-1) for x in zip(*parts, strict=True)))
    total = _blank(shared, 0)
    for _, part in job.run(_block_summary, job.blocks, shared):
        # Chan, Golub and LeVeque's update.
        jump, share = part.mean - total.mean, part.size / (total.size + part.size)
        squares = total.squares + part.squares + total.size * share * jump**2
        total = Summary(
            total.size + part.size,
            total.mean + share * jump,
            squares,
            total.above + part.above,
            total.quantiles,
        )
    return total


def weighted_sums(job: Job, weights: sparse.csc_array) -> np.ndarray:
    """An array (chain, draw, *other axes, sum), for weights (sum, row)."""
    out = np.empty((*job.samples, *job.predictor.shape[:-1], weights.shape[0]))
    for block, sums in job.run(_block_sums, job.blocks, _Shared(job.predictor, weights=weights)):
        out[block] = sums
    return out


def _by_chunk(predictor: Predictor, block: Block) -> Iterator[tuple[slice, np.ndarray]]:
    prepared = predictor.prepare(block) if predictor.chunks else None
    return ((rows, predictor.values(prepared, rows)) for rows in predictor.chunks if prepared)


def _block_values(shared: _Shared, block: Block) -> np.ndarray:
    parts = [values for _, values in _by_chunk(shared.predictor, block)]
    return (
        np.concatenate(parts, axis=-1)
        if parts
        else np.empty((len(block.draws), *shared.predictor.shape))
    )


def _block_sums(shared: _Shared, block: Block) -> np.ndarray:
    assert shared.weights is not None
    sums = np.zeros((shared.weights.shape[0], len(block.draws) * prod(shared.predictor.shape[:-1])))
    for rows, values in _by_chunk(shared.predictor, block):
        sums += shared.weights[:, rows] @ values.reshape(-1, values.shape[-1]).T
    return sums.T.reshape(len(block.draws), *shared.predictor.shape[:-1], -1)


def _blank(shared: _Shared, size: int) -> Summary:
    shape, counts = shared.predictor.shape, (len(shared.thresholds), len(shared.probabilities))
    return Summary(size, np.zeros(shape), np.zeros(shape), *(np.zeros((n, *shape)) for n in counts))


def _moments(values: np.ndarray, thresholds: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean, the squares and the counts above. The values are spoilt if they are floats."""
    above = np.reshape(
        [(values > x).sum(axis=0) for x in thresholds], (len(thresholds), *values.shape[1:])
    )
    values = values.astype(float, copy=False)
    values -= (mean := values.mean(axis=0))
    return mean, np.einsum("i...,i...->...", values, values), above


def _block_summary(shared: _Shared, block: Block) -> Summary:
    out = _blank(shared, len(block.draws))
    for rows, values in _by_chunk(shared.predictor, block):
        out.mean[..., rows], out.squares[..., rows], out.above[..., rows] = _moments(
            values, shared.thresholds
        )
    return out


def _rows_summary(shared: _Shared, chunks: list[slice]) -> Summary:
    predictor, count = shared.predictor, sum(len(block.draws) for block in shared.blocks)
    if shared.prepared is None and 8 * count * predictor.values_per_draw <= _BYTES:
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
    mean, squares, above = _moments(values, shared.thresholds)
    return Summary(count, mean, squares, above, quantiles)


def _quantiles(values: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """As `np.quantile` along the first axis, by sorting strips that stay in the cache."""
    places, out = probabilities * (len(values) - 1), np.empty((len(probabilities), values.shape[1]))
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    for start in range(0, values.shape[1], _STRIP):
        ordered = values[:, start : start + _STRIP].copy().T.copy()
        ordered.sort(axis=1)
        low, high = ordered[:, below], ordered[:, above]
        out[:, start : start + _STRIP] = np.where(
            high > low, low + (high - low) * (places % 1), low
        ).T
    return out
