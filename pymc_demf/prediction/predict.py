"""Maps and forecasts from any fit."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from math import prod

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Points, RandomSeed, Times
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.reader import FieldReader
from pymc_demf.inference.analysis.fields import parameters_at_draws
from pymc_demf.memory import require_memory
from pymc_demf.model.conditional import find_field
from pymc_demf.model.project import current_rows, symbolic_rows
from pymc_demf.parallel.workers import Executor, workers_on
from pymc_demf.results import stamps
from pymc_demf.results.draws import SAMPLE_DIMS, draws_of
from pymc_demf.results.groups import Results, groups_of

_BLOCK_BYTES = 2**26
_CHUNK_BYTES = 2**23


def predict(
    idata: Results,
    u: TensorVariable | str,
    points: Points | TensorVariable,
    times: Times | TensorVariable | None = None,
    model: pm.Model | None = None,
    *,
    summary: bool = False,
    random_seed: RandomSeed = None,
    executor: Executor | None = None,
) -> xr.DataArray | xr.Dataset:
    """The field at any places and times, for each draw of a fit.

    Between the knots it is interpolated, and beyond them forecast. The result is the field alone,
    aligned with the posterior: add the intercept and coefficients for the whole predictor.

    Parameters
    ----------
    idata : DataTree or InferenceData
        From `fit`, NUTS, ADVI or `recover`.
    u : a `DEMF` or `Matern` variable, or its name
    points, times
        As for `project`, but the times may lie before or after the knots.
    model : pm.Model, optional
        By default the model in context. Only needed if `u` is a name.
    summary : bool
        Return only the mean and sd over draws. Memory then follows a chunk of points.
    random_seed : int or Generator, optional
        For the noise of forecasts. Calls with one integer seed read the same paths, up to 400 steps
        from the knots (40 for a fractional alpha_t).
    executor : optional
        As for `fit`. It pays when the field's draws were not stored, or for forecasts.

    Returns
    -------
    A DataArray (chain, draw, point), or with `summary` a Dataset of `mean` and `sd`.
    """
    (u, field), posterior = find_field(u, model), groups_of(idata)["posterior"]
    draws = _field_draws(posterior, u, field)
    if isinstance(points, Variable) or isinstance(times, Variable):
        points, elapsed = current_rows(symbolic_rows(field, points, times))
    else:
        elapsed = field.elapsed(times)
    reader = FieldReader(field, points, elapsed)
    # Two fields must not share their noise when they are given one seed.
    seed = int(np.random.default_rng(random_seed).integers(2**63)) ^ zlib.crc32(u.name.encode())
    blocks = _extended(_Extension(reader, u, draws, posterior, seed), executor)

    dims, shape = draws.dims[: -len(field.shape)], draws.shape[: -len(field.shape)]
    coords = xr.Coordinates(
        {dim: draws[dim].values for dim in dims} | {"point": np.arange(reader.n_rows)}
    )
    if field.domain is not None:
        coords["time"] = (
            "point",
            np.broadcast_to(field.domain.times_at(elapsed), reader.n_rows).copy(),
        )
    if summary:
        mean, sd = _moments(reader, blocks, prod(shape[2:])).reshape(2, *shape[2:], reader.n_rows)
        own = (*dims[2:], "point")
        return xr.Dataset({"mean": (own, mean), "sd": (own, sd)}, coords).drop_dims(SAMPLE_DIMS)
    return xr.DataArray(_all_draws(reader, blocks, shape), coords, (*dims, "point"), name=u.name)


def _field_draws(posterior: xr.Dataset, u: TensorVariable, field: Field) -> xr.DataArray:
    """The draws (chain, draw, *batch, *field's shape), checked against the field."""
    stored = posterior.get(u.name)
    batch = () if stored is None else stored.shape[2 : 2 + u.ndim - len(field.shape)]
    draws = draws_of(posterior, u.name, batch + field.shape)
    stamps.check(draws, field)
    return draws


def _all_draws(
    reader: FieldReader, blocks: Iterator[np.ndarray], shape: tuple[int, ...]
) -> np.ndarray:
    """The field at the rows, after the axes (chain, draw, *batch) of `shape`."""
    count = shape[0] * shape[1]
    require_memory(
        8.0 * prod(shape) * reader.n_rows,
        f"Holding {count:,} draws at {reader.n_rows:,} points",
        "Pass summary=True, or fewer points or draws.",
    )
    out, done = np.empty((count, prod(shape[2:]), reader.n_rows)), 0
    for block in blocks:
        for rows, values in _at_rows(reader, block):
            out[done : done + len(block), :, rows] = values
        done += len(block)
    return out.reshape(*shape, reader.n_rows)


class _Extension:
    """The field at the knots that the rows need, draw by draw. Each draw has a seed of its own."""

    def __init__(
        self,
        reader: FieldReader,
        u: TensorVariable,
        draws: xr.DataArray,
        posterior: xr.Dataset,
        seed: int,
    ) -> None:
        field = u.owner.op.field
        self._field, self._reader, self._draws, self._seed = field, reader, draws, seed
        self._batch = batch = draws.shape[2 : -len(field.shape)]
        self._parameters = parameters_at_draws(u, posterior) if reader.forecasts else None
        if reader.forecasts and not field.operator_varies:
            _ = field.mesh.eigenbasis  # so that every worker has the same
        room = _BLOCK_BYTES // (8 * np.prod(batch) * field.mesh.size)
        self._read = int(max(room // field.n_knots, 1))
        size, (chains, count) = (
            int(np.clip(room // max(len(reader.knots), 1), 1, 128)),
            draws.shape[:2],
        )
        self.tasks = [
            (chain, range(count)[start : start + size])
            for chain in range(chains)
            for start in range(0, count, size)
        ]

    def block(self, task: tuple[int, range]) -> np.ndarray:
        """An array (draws, fields of the batch, values)."""
        (chain, numbers), batch, out = task, self._batch, []
        for start in numbers[:: self._read]:
            values = self._draws[chain, start : min(start + self._read, numbers.stop)].values
            for draw, value in enumerate(values, start):
                rng, theta = np.random.default_rng([self._seed, chain, draw]), np.empty((*batch, 0))
                if self._parameters:
                    theta = self._field.joined(self._parameters(chain, draw), batch)
                out.append(
                    [self._reader.extend(value[i], theta[i], rng) for i in np.ndindex(batch)]
                )
        return np.array(out)


def _extended(extension: _Extension, executor: Executor | None) -> Iterator[np.ndarray]:
    with workers_on(executor, extension) as workers:
        yield from workers.map(_Extension.block, extension.tasks)


def _at_rows(reader: FieldReader, block: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    columns = np.ascontiguousarray(block.reshape(-1, block.shape[2]).T)
    for rows, matrix in reader.chunks(max(_CHUNK_BYTES // (8 * columns.shape[1]), 1)):
        yield rows, (matrix @ columns).T.reshape(*block.shape[:2], -1)


def _moments(reader: FieldReader, blocks: Iterator[np.ndarray], width: int) -> np.ndarray:
    """The mean and sd over draws, merged block by block (Chan, Golub and LeVeque)."""
    (mean, squares), count = np.zeros((2, width, reader.n_rows)), 0
    for block in blocks:
        centre, share = block.mean(axis=0, keepdims=True), len(block) / (count + len(block))
        for rows, values in _at_rows(reader, np.concatenate([centre, block - centre])):
            jump = values[0] - mean[:, rows]
            mean[:, rows] += share * jump
            squares[:, rows] += np.einsum("dbr,dbr->br", values[1:], values[1:])
            squares[:, rows] += count * share * jump**2
        count += len(block)
    return np.array([mean, np.sqrt(squares / count)])
