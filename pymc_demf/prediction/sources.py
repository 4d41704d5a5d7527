"""Blocks of draws, and the fields in them at the knots that new rows need."""

import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_demf.gmrf.prior.reader import FieldReader
from pymc_demf.inference.analysis.fields import parameters_at_draws
from pymc_demf.inference.analysis.targets.target import Reading
from pymc_demf.linalg.compiling import kernel
from pymc_demf.results.draws import SAMPLE_DIMS

ROWS_PER_CHUNK = 2**14
_NARROW = 12
_BLOCK_BYTES, _KEPT_BYTES, _DRAWS_PER_BLOCK = 2**26, 2**28, 32


class Block(NamedTuple):
    """Some draws of one chain, by position."""

    chain: int
    draws: np.ndarray

    def of(self, variable: xr.DataArray) -> np.ndarray:
        return variable.variable[self.chain, self.draws].values


def blocks_of(groups: Mapping[str, xr.Dataset], values_per_draw: int) -> list[Block]:
    """All the draws. Fields that are redrawn when read go by anchor, to factorise each once."""
    posterior, stats = groups["posterior"], groups.get("sample_stats", xr.Dataset())
    chains, count = (posterior.sizes[dim] for dim in SAMPLE_DIMS)
    size, order = (
        int(np.clip(_BLOCK_BYTES // (8 * values_per_draw), 1, _DRAWS_PER_BLOCK)),
        np.arange(count),
    )
    if "anchor" in stats and stats["anchor"].shape == (1, count):
        order = np.argsort(stats["anchor"].values[0], kind="stable")
    return [
        Block(chain, np.sort(order[i : i + size]))
        for chain in range(chains)
        for i in range(0, count, size)
    ]


class Forecaster:
    """Extends one field variable's draws to the knots that a reader needs."""

    def __init__(
        self, u: TensorVariable, reader: FieldReader, posterior: xr.Dataset, seed: int
    ) -> None:
        self._field, self._reader = u.owner.op.field, reader
        # Two fields must not share their noise when they are given one seed.
        self._seed = seed ^ zlib.crc32(u.name.encode())
        self._parameters = parameters_at_draws(u, posterior) if reader.forecasts else None
        if reader.forecasts and not self._field.operator_varies:
            _ = self._field.mesh.eigenbasis  # so that every worker has the same

    def __call__(self, value: np.ndarray, chain: int, draw: int) -> np.ndarray:
        """An array (*batch, knot, vertex). Each draw has a seed of its own."""
        field, batch = self._field, value.shape[: -len(self._field.shape)]
        rng, theta = np.random.default_rng([self._seed, chain, draw]), np.empty((*batch, 0))
        if self._parameters:
            theta = field.joined(self._parameters(chain, draw), batch)
        parts = [self._reader.extend(value[i], theta[i], rng, field) for i in np.ndindex(batch)]
        return np.reshape(parts, (*batch, -1, field.mesh.size))


class Source:
    """One projection: of a field, or of an expression in fields."""

    def __init__(
        self,
        reading: Reading,
        fields: Mapping[str, TensorVariable],
        posterior: xr.Dataset,
        data: Sequence[np.ndarray],
        seed: int,
    ) -> None:
        self.reading, self._data = reading, data
        self.reader = FieldReader(reading.field, reading.points, reading.elapsed)
        self._matrices: dict[int, sparse.csr_array] = {}
        self._forecasters = {
            name: Forecaster(fields[name], self.reader, posterior, seed)
            for name in reading.variables
            if name in fields and (fields[name].owner.op.field.domain or not reading.field.domain)
        }

    def at_knots(self, draw: Mapping[str, np.ndarray], chain: int, number: int) -> np.ndarray:
        """What is projected, as (*batch, needed knot, vertex)."""
        field, names, knots = self.reading.field, self.reading.variables, self.reader.knots
        if self.reading.expression is None:
            return self._forecasters[names[0]](draw[names[0]], chain, number)
        if not self.reader.forecasts:
            value = self._expression(draw)
            return value[..., knots, :] if field.domain else value[..., None, :]
        # The expression takes as many knots as the field has, so the needed ones stand in.
        extended = {
            name: extend(draw[name], chain, number) for name, extend in self._forecasters.items()
        }
        parts = []
        for start in range(0, len(knots), field.n_knots):
            slots = np.minimum(start + np.arange(field.n_knots), len(knots) - 1)
            parts.append(
                self._expression({**draw, **{k: x[..., slots, :] for k, x in extended.items()}})
            )
        return np.concatenate(parts, axis=-2)[..., : len(knots), :]

    def require_timeless(self, draw: Mapping[str, np.ndarray]) -> None:
        """Refuse to forecast an expression that does not treat all knots alike."""
        if self.reading.expression is None or not self.reader.forecasts:
            return
        slots = np.roll(np.arange(self.reading.field.n_knots), 1).clip(
            max=self.reading.field.n_knots - 2
        )
        moved = self._expression({**draw, **{k: draw[k][..., slots, :] for k in self._forecasters}})
        if not np.allclose(moved, self._expression(draw)[..., slots, :]):
            raise ValueError(
                f"The times lie beyond the knots, and the model projects an expression of "
                f"{self.reading.variables} that differs from knot to knot. Project the fields "
                "themselves, and combine the results."
            )

    def _expression(self, draw: Mapping[str, np.ndarray]) -> np.ndarray:
        assert self.reading.expression is not None
        return self.reading.expression(
            *(draw[name] for name in self.reading.variables), *self._data
        )[0]

    def at_rows(self, fields: np.ndarray, rows: slice) -> np.ndarray:
        """The values (field, row) of flattened results of `at_knots`."""
        rows = (
            rows
            if self.reading.follows_rows and self.reader.n_rows > 1
            else slice(0, self.reader.n_rows)
        )
        if (matrix := self._matrices.get(rows.start)) is None:
            parts = [part for _, part in self.reader.chunks(rows=rows)]
            matrix = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
            if 12 * matrix.nnz * self.reader.n_rows <= _KEPT_BYTES * matrix.shape[0]:
                self._matrices[rows.start] = matrix
        if matrix.nnz > _NARROW * matrix.shape[0]:
            return np.ascontiguousarray((matrix @ fields.T).T)
        return _read(
            matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data, fields
        )


@kernel
def _read(
    starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, fields: np.ndarray
) -> np.ndarray:
    """fields @ Aᵀ for a sparse A with short rows, four fields at a time."""
    out, last = np.empty((len(fields), len(starts) - 1)), len(fields) - 1
    for a in range(0, len(fields), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        for row in range(len(starts) - 1):
            sa = sb = sc = sd = 0.0
            for entry in range(starts[row], starts[row + 1]):
                j, w = columns[entry], weights[entry]
                sa, sb = sa + w * fields[a, j], sb + w * fields[b, j]
                sc, sd = sc + w * fields[c, j], sd + w * fields[d, j]
            out[a, row], out[b, row], out[c, row], out[d, row] = sa, sb, sc, sd
    return out
