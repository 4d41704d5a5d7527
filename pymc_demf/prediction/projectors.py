"""Blocks of posterior draws, and the forecasting and projection of their fields to new points."""

import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_demf.gmrf.prior.reader import FieldReader
from pymc_demf.inference.analysis.fields import parameters_at_draws
from pymc_demf.inference.analysis.targets.target import EvaluatedProjection
from pymc_demf.linalg.compiling import kernel
from pymc_demf.results.draws import SAMPLE_DIMS

ROWS_PER_CHUNK = 2**14
# Up to this mean number of non-zeros in a row, the compiled kernel is used instead of SciPy's.
_MAX_KERNEL_ROW_LENGTH = 12
_BLOCK_BYTES, _MATRIX_CACHE_BYTES, _DRAWS_PER_BLOCK = 2**26, 2**28, 32


class DrawBlock(NamedTuple):
    """A set of posterior draws from one chain, identified by their integer positions."""

    chain: int
    draws: np.ndarray

    def of(self, variable: xr.DataArray) -> np.ndarray:
        """Return this block's draws of a posterior variable, with the draws on the first axis."""
        return variable.variable[self.chain, self.draws].values


def blocks_of(groups: Mapping[str, xr.Dataset], values_per_draw: int) -> list[DrawBlock]:
    """Split the posterior draws in `groups` into blocks, each from one chain, that fit in memory.

    Each draw needs `values_per_draw` numbers. Draws with equal `sample_stats["anchor"]` are kept
    together, because their fields, if not stored, are regenerated from the same Cholesky factor.
    """
    posterior, stats = groups["posterior"], groups.get("sample_stats", xr.Dataset())
    chains, count = (posterior.sizes[dim] for dim in SAMPLE_DIMS)
    size, order = (
        int(np.clip(_BLOCK_BYTES // (8 * values_per_draw), 1, _DRAWS_PER_BLOCK)),
        np.arange(count),
    )
    if "anchor" in stats and stats["anchor"].shape == (1, count):
        order = np.argsort(stats["anchor"].values[0], kind="stable")
    return [
        DrawBlock(chain, np.sort(order[i : i + size]))
        for chain in range(chains)
        for i in range(0, count, size)
    ]


class Forecaster:
    """A callable that gives one field's draws at the time knots that a `FieldReader` needs.

    Knots beyond the fitted ones are simulated, conditional on the draw of the field and its
    hyperparameters.
    """

    def __init__(
        self, u: TensorVariable, reader: FieldReader, posterior: xr.Dataset, seed: int
    ) -> None:
        self._field, self._reader = u.owner.op.field, reader
        # Two fields must not share their noise when they are given one seed.
        self._seed = seed ^ zlib.crc32(u.name.encode())
        self._parameters = parameters_at_draws(u, posterior) if reader.forecasts else None
        if reader.forecasts and not (self._field.operator_varies or self._field.poles):
            # The eigenbasis is computed now, so that every worker receives the same one.
            _ = self._field.mesh.eigenbasis

    def __call__(self, value: np.ndarray, chain: int, draw: int) -> np.ndarray:
        """Return one draw of a field at the time knots needed for prediction, forecasting new ones.

        `value` is the draw at the fitted knots. The indices `chain` and `draw` select its
        hyperparameters and seed its forecast. The result has shape (*replicates, knot, mesh
        vertex).
        """
        field, batch = self._field, value.shape[: -len(self._field.shape)]
        rng, theta = np.random.default_rng([self._seed, chain, draw]), np.empty((*batch, 0))
        if self._parameters:
            theta = field.joined(self._parameters(chain, draw), batch)
        parts = [self._reader.extend(value[i], theta[i], rng, field) for i in np.ndindex(batch)]
        return np.reshape(parts, (*batch, -1, field.mesh.size))


class FieldProjector:
    """The evaluator of one `project` call at new locations and times.

    The projected quantity is a field, or an expression in fields. `at_knots` computes it on the
    mesh at the needed time knots, and `at_rows` interpolates that to the prediction points.
    """

    def __init__(
        self,
        projection: EvaluatedProjection,
        fields: Mapping[str, TensorVariable],
        posterior: xr.Dataset,
        data: Sequence[np.ndarray],
        seed: int,
    ) -> None:
        self.projection, self._data = projection, data
        self.reader = FieldReader(projection.field, projection.points, projection.elapsed)
        self._matrices: dict[int, sparse.csr_array] = {}
        self._forecasters = {
            name: Forecaster(fields[name], self.reader, posterior, seed)
            for name in projection.variables
            if name in fields
            and (fields[name].owner.op.field.domain or not projection.field.domain)
        }

    def at_knots(self, draw: Mapping[str, np.ndarray], chain: int, number: int) -> np.ndarray:
        """Return one draw of a field, or of an expression in fields, around the prediction times.

        `draw` holds the free variables by name, and `chain` and `number` are its position in the
        posterior. The result has shape (*replicates, time knot, mesh vertex), with only the knots
        that prediction needs. Those beyond the fitted ones are forecast.
        """
        field, names, knots = self.projection.field, self.projection.variables, self.reader.knots
        if self.projection.expression is None:
            return self._forecasters[names[0]](draw[names[0]], chain, number)
        if not self.reader.forecasts:
            value = self._expression(draw)
            return value[..., knots, :] if field.domain else value[..., None, :]
        # The expression expects as many knots as the fitted field has, so the needed knots are
        # passed in groups of that size, and the last group is padded.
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

    def require_same_at_all_knots(self, draw: Mapping[str, np.ndarray]) -> None:
        """Raise ValueError if an expression in fields must be forecast but uses the time index.

        An example is a field times a coefficient for each time knot. The test is whether reordering
        the knots of the fields in the posterior `draw` reorders the expression's values likewise.
        """
        if self.projection.expression is None or not self.reader.forecasts:
            return
        slots = np.roll(np.arange(self.projection.field.n_knots), 1).clip(
            max=self.projection.field.n_knots - 2
        )
        moved = self._expression({**draw, **{k: draw[k][..., slots, :] for k in self._forecasters}})
        if not np.allclose(moved, self._expression(draw)[..., slots, :]):
            raise ValueError(
                f"The times lie beyond the knots, and the model projects an expression of "
                f"{self.projection.variables} that differs from knot to knot, so it cannot be "
                "forecast. Project each field separately, and combine the results."
            )

    def _expression(self, draw: Mapping[str, np.ndarray]) -> np.ndarray:
        """Evaluate on the mesh the expression in fields that is to be interpolated to new points.

        `draw` holds one value of each free variable, by name.
        """
        assert self.projection.expression is not None
        return self.projection.expression(
            *(draw[name] for name in self.projection.variables), *self._data
        )[0]

    def at_rows(self, fields: np.ndarray, rows: slice) -> np.ndarray:
        """Interpolate fields to the slice `rows` of the prediction points, giving (field, point).

        Each row of `fields` holds one field's values, flattened from (needed time knot, mesh
        vertex). The interpolation matrix is cached if that of all the points would fit the memory
        budget.
        """
        rows = (
            rows
            if self.projection.varies_by_point and self.reader.n_rows > 1
            else slice(0, self.reader.n_rows)
        )
        if (matrix := self._matrices.get(rows.start)) is None:
            parts = [part for _, part in self.reader.chunks(rows=rows)]
            matrix = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
            if 12 * matrix.nnz * self.reader.n_rows <= _MATRIX_CACHE_BYTES * matrix.shape[0]:
                self._matrices[rows.start] = matrix
        if matrix.nnz > _MAX_KERNEL_ROW_LENGTH * matrix.shape[0]:
            return np.ascontiguousarray((matrix @ fields.T).T)
        return _project_fields(
            matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data, fields
        )


@kernel
def _project_fields(
    starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, fields: np.ndarray
) -> np.ndarray:
    """Return `fields @ A.T` for a sparse matrix A with few non-zeros in each row.

    `starts`, `columns` and `weights` are A's CSR arrays. Each pass over A serves four fields.
    """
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
