"""A field, or any variable of a model, for a block of draws at a chunk of rows."""

import zlib
from collections.abc import Hashable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Points
from pymc_demf.inference.analysis.targets.new_data import Data
from pymc_demf.inference.analysis.targets.target import Reading, Target
from pymc_demf.inference.analysis.targets.trials import Trials
from pymc_demf.model.project import is_field
from pymc_demf.prediction.sources import ROWS_PER_CHUNK, Block, Source
from pymc_demf.results import stamps
from pymc_demf.results.draws import SAMPLE_DIMS, draws_of


class Prepared(NamedTuple):
    """All that a block of draws needs, at any rows."""

    block: Block
    fields: list[np.ndarray]  # for each source: (draw × batch, value)
    variables: list[list[np.ndarray]]  # for each draw, those that the target reads directly


class Predictor:
    """What workers share.

    Attributes
    ----------
    shape : of one draw, with the rows last
    dims : the names of its other axes
    chunks : the rows that are computed together
    """

    name: str
    shape: tuple[int, ...]
    dims: tuple[Hashable, ...]
    chunks: list[slice]
    sources: list[Source]
    stored: dict[str, xr.DataArray]

    def prepare(self, block: Block) -> Prepared:
        raise NotImplementedError

    def values(self, prepared: Prepared, rows: slice) -> np.ndarray:
        """An array (draw, *other axes, row)."""
        raise NotImplementedError

    @property
    def values_per_draw(self) -> int:
        """Roughly how many numbers `prepare` reads and makes for each draw."""
        read = sum(prod(x.shape[2:]) for x in self.stored.values())
        return 1 + read + sum(len(x.reader.knots) * x.reading.field.mesh.size for x in self.sources)


class FieldPredictor(Predictor):
    """A field alone."""

    def __init__(
        self,
        u: TensorVariable,
        posterior: xr.Dataset,
        points: Points,
        elapsed: np.ndarray,
        seed: int,
    ) -> None:
        field, self.name = u.owner.op.field, u.name
        self.stored = {u.name: (draws := _draws(posterior, u))}
        reading = Reading(field, field.mesh.read_points(points), elapsed, [u.name], None, True)
        self.sources = [Source(reading, {u.name: u}, posterior, [], seed)]
        self.shape = (*draws.shape[2 : -len(field.shape)], self.sources[0].reader.n_rows)
        self.dims, self.chunks = draws.dims[2 : -len(field.shape)], _chunks(self.shape[-1])

    def prepare(self, block: Block) -> Prepared:
        draws = zip(block.of(self.stored[self.name]), block.draws, strict=True)
        values = [
            self.sources[0].at_knots({self.name: x}, block.chain, number) for x, number in draws
        ]
        return Prepared(block, [_flattened(values)], [])

    def values(self, prepared: Prepared, rows: slice) -> np.ndarray:
        values = self.sources[0].at_rows(prepared.fields[0], rows)
        return values.reshape(len(prepared.block.draws), *self.shape[:-1], -1)


class VariablePredictor(Predictor):
    """Any variable of a model, at new data."""

    def __init__(
        self,
        model: pm.Model,
        name: str,
        output: TensorVariable,
        posterior: xr.Dataset,
        data: Data | None,
        redraw: Sequence[str],
        seed: int,
    ) -> None:
        shapes = {str(key): x.shape[2:] for key, x in posterior.data_vars.items()}
        self._target = target = Target(model, name, output, data, shapes, redraw)
        self.name, self._seed, self._data = name, seed, list(target.data.values())
        self.stored = {
            x: _draws(posterior, model[x]) for x in target.inputs if x not in target.redrawn
        }
        self._redraw = {key: target.redraw_function(key, None) for key in target.redrawn}
        fields = {key: model[key] for key in target.inputs if is_field(model[key])}
        for reading in target.readings:
            if reading.follows_rows and {len(reading.points), len(reading.elapsed)} - {
                1,
                target.n_rows,
            }:
                raise Trials(target, {}, []).blame("its points and times differ in length")
        self.sources = [Source(x, fields, posterior, self._data, seed) for x in target.readings]

        first = Block(0, np.zeros(1, dtype=int))
        [draw] = self._whole_draws(first)
        for source in self.sources:
            source.require_timeless(draw)
        self._batches = [source.at_knots(draw, 0, 0).shape[:-2] for source in self.sources]
        grown = Trials(target, draw, self._batches).new_levels()
        self._redraw |= {key: target.redraw_function(key, shape) for key, shape in grown.items()}
        layout = Trials(target, self._whole_draws(first)[0], self._batches).layout()
        self.shape, self._axis = layout.shape, layout.axis
        self.chunks = _chunks(self.shape[-1]) if layout.separable else [slice(0, self.shape[-1])]
        named = [*model.named_vars_to_dims.get(name, ()), *[None] * len(self.shape)]
        self.dims = tuple(
            named[i] or f"{name}_dim_{i}" for i in range(len(self.shape)) if i != layout.axis
        )

    def _whole_draws(self, block: Block) -> list[dict[str, np.ndarray]]:
        """Each needed variable, stored or redrawn, for each of the block's draws."""
        arrays, draws = {name: block.of(x) for name, x in self.stored.items()}, []
        for i, number in enumerate(block.draws):
            draws.append(draw := {name: x[i] for name, x in arrays.items()})
            for name, (parents, function) in self._redraw.items():
                rng = np.random.default_rng(
                    [self._seed, block.chain, number, zlib.crc32(name.encode())]
                )
                [draw[name]] = function(*(draw[x] for x in parents), *self._data, rng=rng)
        return draws

    def prepare(self, block: Block) -> Prepared:
        draws = list(zip(self._whole_draws(block), block.draws, strict=True))
        fields = [
            _flattened([x.at_knots(draw, block.chain, n) for draw, n in draws])
            for x in self.sources
        ]
        return Prepared(
            block, fields, [[draw[x] for x in self._target.variables] for draw, _ in draws]
        )

    def values(self, prepared: Prepared, rows: slice) -> np.ndarray:
        (chain, numbers), count = prepared.block, rows.stop - rows.start
        function = self._target.function.given(
            [*(x[rows] if x.ndim else x for x in self._data), count]
        )
        projected = [
            source.at_rows(fields, rows).reshape(len(numbers), *batch, -1)
            for source, fields, batch in zip(
                self.sources, prepared.fields, self._batches, strict=True
            )
        ]
        out = np.empty((len(numbers), *self.shape[:-1], count), self._target.output.dtype)
        for i, (number, variables) in enumerate(zip(numbers, prepared.variables, strict=True)):
            rng = (
                np.random.Generator(np.random.SFC64([self._seed, chain, number, rows.start]))
                if function.generators
                else None
            )
            [value] = function(*(x[i] for x in projected), *variables, rng=rng)
            out[i] = np.moveaxis(value, self._axis, -1) if value.ndim > 1 else value
        return out


def _chunks(count: int) -> list[slice]:
    return [
        slice(start, min(start + ROWS_PER_CHUNK, count))
        for start in range(0, count, ROWS_PER_CHUNK)
    ]


def _flattened(values: list[np.ndarray]) -> np.ndarray:
    return np.reshape(values, (-1, prod(values[0].shape[-2:]))).astype(float, copy=False)


def _draws(posterior: xr.Dataset, rv: TensorVariable) -> xr.DataArray:
    """A variable's draws, after the axes (chain, draw). A field's must suit its domain."""
    shape = (
        tuple(n for dim, n in posterior[rv.name].sizes.items() if dim not in SAMPLE_DIMS)
        if rv.name in posterior
        else ()
    )
    if not is_field(rv):
        return draws_of(posterior, rv.name, shape)
    field = rv.owner.op.field
    draws = draws_of(posterior, rv.name, shape[: rv.ndim - len(field.shape)] + field.shape)
    stamps.check(draws, field)
    return draws
