"""A field at new places and times, as a variable for posterior predictive sampling."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_demf.aliases import Points, Times
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.reader import FieldReader
from pymc_demf.model.project import current_rows, is_field, symbolic_rows
from pymc_demf.ops.base import Computed, PythonOp
from pymc_demf.ops.compat import Tensors
from pymc_demf.ops.latest_rows import LatestRows


def _reader_and_chunks(
    field: Field, points: np.ndarray, elapsed: np.ndarray
) -> tuple[FieldReader, list[tuple[slice, sparse.csr_array]]]:
    reader = FieldReader(field, points, elapsed)
    return reader, list(reader.chunks())


class Conditional(PythonOp):
    """(points, elapsed times, seed, u, the field's parameters) → the field at each row.

    How much noise a forecast needs depends on times that may yet be swapped, so all of it is
    expanded from one uniform number.
    """

    __props__ = ("field",)

    def __init__(self, field: Field) -> None:
        self.field = field
        self.reader = LatestRows(partial(_reader_and_chunks, field))

    def make_node(self, *inputs: TensorVariable) -> Apply:
        batch = inputs[3].type.shape[: -len(self.field.shape)]
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=(*batch, None))])

    def compute(self, *inputs: np.ndarray) -> Computed:
        points, elapsed, seed, u, *parameters = inputs
        (reader, chunks), batch = self.reader(points, elapsed), u.shape[: -len(self.field.shape)]
        rng, out = np.random.default_rng(int(seed * 2**53)), np.empty((*batch, reader.n_rows))
        theta = self.field.joined(parameters, batch)
        for at in np.ndindex(batch):
            extended = reader.extend(u[at], theta[at], rng)
            for rows, matrix in chunks:
                out[at][rows] = matrix @ extended
        return out

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        raise ValueError(
            "`conditional` is for pm.sample_posterior_predictive and has no gradient. Add it after "
            "fitting, and use `project` in the likelihood."
        )


def require_field(u: TensorVariable) -> Field:
    """The field of a `DEMF` or `Matern` variable, or an error for anything else."""
    if not is_field(u):
        raise TypeError(f"`u` must be the DEMF or Matern variable itself, not {u!r}.")
    return u.owner.op.field


def find_field(u: TensorVariable | str, model: pm.Model | None) -> tuple[TensorVariable, Field]:
    """The variable and its field, where `u` may also be a name in `model` or the one in context."""
    u = pm.modelcontext(model)[u] if isinstance(u, str) else u
    return u, require_field(u)


def conditional(
    name: str,
    u: TensorVariable,
    points: Points | TensorVariable,
    times: Times | TensorVariable | None = None,
    *,
    dims: str | Sequence[str] | None = None,
) -> TensorVariable:
    """The field at any places and times, as a new variable of the model in context.

    Add it after fitting, build on it as on any variable, and name the results in
    `pm.sample_posterior_predictive(idata, var_names=[...])`. Between the knots it equals `project`.
    Beyond them it is a forecast, whose noise comes from an added variable `{name}_seed`. Rows of
    one `conditional` are drawn jointly; forecasts of two are independent given the knots.

    Parameters
    ----------
    name : str
    u : a `DEMF` or `Matern` variable
    points, times
        As for `project`, but the times may lie before or after the knots.
    dims : str or tuple, optional
    """
    field = require_field(u)
    op, rows = Conditional(field), symbolic_rows(field, points, times)
    op.reader(*current_rows(rows))
    seed = pm.Uniform(f"{name}_seed").astype("float64")
    return pm.Deterministic(name, op(*rows, seed, u, *u.owner.op.dist_params(u.owner)), dims=dims)
