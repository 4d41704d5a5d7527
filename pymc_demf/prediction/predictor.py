"""Evaluation of a field or model variable for a block of draws at a chunk of prediction points."""

import zlib
from collections.abc import Hashable, Sequence
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Points
from pymc_demf.inference.analysis.targets.target import EvaluatedProjection, Target
from pymc_demf.inference.analysis.targets.trials import Trials
from pymc_demf.inputs.containers import Data
from pymc_demf.model.project import is_field
from pymc_demf.prediction.projectors import ROWS_PER_CHUNK, DrawBlock, FieldProjector
from pymc_demf.results import digests
from pymc_demf.results.draws import SAMPLE_DIMS, draws_of


class PreparedBlock(NamedTuple):
    """The values for a block of posterior draws that all chunks of prediction points share."""

    block: DrawBlock
    fields: list[np.ndarray]  # One array (draw × batch, knot × vertex) for each projection.
    variables: list[list[np.ndarray]]  # For each draw, the free variables that are used directly.


class Predictor:
    """The interface for computing predictions, by blocks of draws and chunks of prediction points.

    One predictor is shared by all the workers of a job.

    Attributes
    ----------
    name : the name of the predicted variable
    shape : the shape of one draw of the predictions, with the prediction points on the last axis
    dims : the names of the other axes
    chunks : slices of the prediction points that are computed together
    projectors : one for each projection of a field that the variable uses
    stored : the posterior draws of each variable that is needed, by name
    labels : the coordinates of the chains and draws, and of any of `dims` that have them
    """

    name: str
    shape: tuple[int, ...]
    dims: tuple[Hashable, ...]
    chunks: list[slice]
    projectors: list[FieldProjector]
    stored: dict[str, xr.DataArray]
    labels: dict[Hashable, np.ndarray]

    def prepare(self, block: DrawBlock) -> PreparedBlock:
        """Load a block of posterior draws, and do the work that all the prediction points share.

        The result holds the free variables' values, and the fields on the mesh at the time knots
        that the prediction times need, forecast if necessary.
        """
        raise NotImplementedError

    def values(self, prepared: PreparedBlock, rows: slice) -> np.ndarray:
        """Return the predictions at the slice `rows` of the points, for a block of posterior draws.

        `prepared` holds the draws' fields on the mesh and their other free variables. The result
        has shape (draw, ..., point), where the middle axes are any others that the variable has.
        """
        raise NotImplementedError

    @property
    def values_per_draw(self) -> int:
        """Roughly how many numbers one posterior draw's variables and mesh fields take up."""
        read = sum(prod(x.shape[2:]) for x in self.stored.values())
        return (
            1
            + read
            + sum(len(x.reader.knots) * x.projection.field.mesh.size for x in self.projectors)
        )


class FieldPredictor(Predictor):
    """A predictor of a single field at given locations and times, which needs no model."""

    def __init__(
        self,
        u: TensorVariable,
        posterior: xr.Dataset,
        points: Points,
        elapsed: np.ndarray,
        seed: int,
    ) -> None:
        field, self.name = u.owner.op.field, u.name
        self.stored = {u.name: (draws := _posterior_draws(posterior, u))}
        projection = EvaluatedProjection(
            field, field.mesh.read_points(points), elapsed, [u.name], None, True
        )
        self.projectors = [FieldProjector(projection, {u.name: u}, posterior, [], seed)]
        self.shape = (*draws.shape[2 : -len(field.shape)], self.projectors[0].reader.n_rows)
        self.dims, self.chunks = draws.dims[2 : -len(field.shape)], _chunks(self.shape[-1])
        self.labels = _labels(posterior, self.dims)

    def prepare(self, block: DrawBlock) -> PreparedBlock:
        draws = zip(block.of(self.stored[self.name]), block.draws, strict=True)
        values = [
            self.projectors[0].at_knots({self.name: x}, block.chain, number) for x, number in draws
        ]
        return PreparedBlock(block, [_stack_fields(values)], [])

    def values(self, prepared: PreparedBlock, rows: slice) -> np.ndarray:
        values = self.projectors[0].at_rows(prepared.fields[0], rows)
        return values.reshape(len(prepared.block.draws), *self.shape[:-1], -1)


class VariablePredictor(Predictor):
    """A predictor of any variable of a model, with new values for the model's `pm.Data`.

    Construction evaluates the variable for the first draw, to find its shape, any new levels of
    redrawn random effects, and whether the prediction points can be computed in separate chunks.
    """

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
        self._rows_key = _checksum(target.projections)
        self.stored = {
            x: _posterior_draws(posterior, model[x])
            for x in target.inputs
            if x not in target.redrawn
        }
        self._redraw = {key: target.redraw_function(key, None) for key in target.redrawn}
        fields = {key: model[key] for key in target.inputs if is_field(model[key])}
        for projection in target.projections:
            if projection.varies_by_point and {len(projection.points), len(projection.elapsed)} - {
                1,
                target.n_rows,
            }:
                raise Trials(target, {}, []).explain_failure(
                    "its points and times differ in length"
                )
        self.projectors = [
            FieldProjector(x, fields, posterior, self._data, seed) for x in target.projections
        ]

        first = DrawBlock(0, np.zeros(1, dtype=int))
        [draw] = self._free_variable_draws(first)
        for projector in self.projectors:
            projector.require_same_at_all_knots(draw)
        self._batches = [projector.at_knots(draw, 0, 0).shape[:-2] for projector in self.projectors]
        enlarged_shapes = Trials(target, draw, self._batches).new_levels()
        self._redraw |= {
            key: target.redraw_function(key, shape) for key, shape in enlarged_shapes.items()
        }
        layout = Trials(target, self._free_variable_draws(first)[0], self._batches).layout()
        self.shape, self._axis, self._n_sums = layout.shape, layout.axis, layout.n_sums
        self.chunks = _chunks(self.shape[-1]) if layout.separable else [slice(0, self.shape[-1])]
        named = [*model.named_vars_to_dims.get(name, ()), *[None] * len(self.shape)]
        self.dims = tuple(
            named[i] or f"{name}_dim_{i}" for i in range(len(self.shape)) if i != layout.axis
        )
        self.labels = _labels(posterior, self.dims)

    def _free_variable_draws(self, block: DrawBlock) -> list[dict[str, np.ndarray]]:
        """Return, for each draw of a block, the values of the needed free variables by name.

        Each is taken from the posterior, or redrawn from its prior with a seed for that draw.
        """
        arrays, draws = {name: block.of(x) for name, x in self.stored.items()}, []
        for i, number in enumerate(block.draws):
            draws.append(draw := {name: x[i] for name, x in arrays.items()})
            for name, (parents, function) in self._redraw.items():
                rng = np.random.default_rng(
                    [self._seed, block.chain, number, zlib.crc32(name.encode())]
                )
                [draw[name]] = function(*(draw[x] for x in parents), *self._data, rng=rng)
        return draws

    def prepare(self, block: DrawBlock) -> PreparedBlock:
        draws = list(zip(self._free_variable_draws(block), block.draws, strict=True))
        fields = [
            _stack_fields([x.at_knots(draw, block.chain, n) for draw, n in draws])
            for x in self.projectors
        ]
        return PreparedBlock(
            block, fields, [[draw[x] for x in self._target.variables] for draw, _ in draws]
        )

    def values(self, prepared: PreparedBlock, rows: slice) -> np.ndarray:
        (chain, numbers), count = prepared.block, rows.stop - rows.start
        rows = slice(0, self._target.n_rows) if self._n_sums else rows
        function = self._target.function.given(
            [*(x[rows] if x.ndim else x for x in self._data), self._n_sums or count]
        )
        projected = [
            projector.at_rows(fields, rows).reshape(len(numbers), *batch, -1)
            for projector, fields, batch in zip(
                self.projectors, prepared.fields, self._batches, strict=True
            )
        ]
        out = np.empty((len(numbers), *self.shape[:-1], count), self._target.output.dtype)
        for i, (number, variables) in enumerate(zip(numbers, prepared.variables, strict=True)):
            rng = partial(self._generator, {}, [chain, number, rows.start])
            [value] = function(*(x[i] for x in projected), *variables, rng=rng)
            out[i] = np.moveaxis(value, self._axis, -1) if value.ndim > 1 else value
        return out

    def _generator(
        self, made: dict[str, np.random.Generator], place: list[int], symbolic: Variable
    ) -> np.random.Generator:
        """Return the generator of one variable's noise, which `made` keeps by the variable's name.

        `place` identifies the draw and the chunk. Under one seed, another variable gets independent
        noise, and so does the same one at other locations or times.
        """
        if (name := self._target.streams.get(symbolic, self.name)) not in made:
            key = [self._seed, self._rows_key, zlib.crc32(name.encode()), *place]
            made[name] = np.random.Generator(np.random.SFC64(key))
        return made[name]


def _labels(posterior: xr.Dataset, dims: Sequence[Hashable]) -> dict[Hashable, np.ndarray]:
    """Return the `posterior`'s coordinates of its chains and draws, and of those `dims` it has."""
    return {
        x: posterior[x].values
        for x in (*SAMPLE_DIMS, *dims)
        if x in (*SAMPLE_DIMS, *posterior.coords)
    }


def _checksum(projections: list[EvaluatedProjection]) -> int:
    """Return a checksum of the distinct locations and times to which fields are interpolated."""
    arrays = [x.points for x in projections] + [x.elapsed for x in projections if x.field.domain]
    arrays = [x[:1] if (x == x[:1]).all() else x for x in arrays]
    return sum({zlib.crc32(np.ascontiguousarray(x, np.float32).tobytes()) for x in arrays})


def _chunks(count: int) -> list[slice]:
    """Split `count` prediction points into consecutive slices of at most `ROWS_PER_CHUNK`."""
    return [
        slice(start, min(start + ROWS_PER_CHUNK, count))
        for start in range(0, count, ROWS_PER_CHUNK)
    ]


def _stack_fields(values: list[np.ndarray]) -> np.ndarray:
    """Stack draws of a field into a matrix, with a row for each draw and replicate of the field.

    Each of `values` has shape (*replicates, time knot, mesh vertex). The last two axes are
    flattened into the columns.
    """
    return np.reshape(values, (-1, prod(values[0].shape[-2:]))).astype(float, copy=False)


def _posterior_draws(posterior: xr.Dataset, rv: TensorVariable) -> xr.DataArray:
    """Return a variable's posterior draws, with (chain, draw) as the leading dimensions.

    Raise if the variable is a field whose draws do not match its mesh or domain.
    """
    shape = (
        tuple(n for dim, n in posterior[rv.name].sizes.items() if dim not in SAMPLE_DIMS)
        if rv.name in posterior
        else ()
    )
    if not is_field(rv):
        return draws_of(posterior, rv.name, shape)
    field = rv.owner.op.field
    draws = draws_of(posterior, rv.name, shape[: rv.ndim - len(field.shape)] + field.shape)
    digests.check(draws, field)
    return draws
