"""A field at new locations and times, as a model variable for posterior predictive sampling."""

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
from pymc_demf.ops.locate import LocationCache


def _reader_and_chunks(
    field: Field, points: np.ndarray, elapsed: np.ndarray
) -> tuple[FieldReader, list[tuple[slice, sparse.csr_array]]]:
    """Prepare to evaluate draws of `field` at the `points` and the numeric times `elapsed`.

    Return an object that gives a draw's values at the time knots needed, forecasting if necessary,
    and a list of pairs: a slice of the points, and the sparse matrix that interpolates those values
    to them.
    """
    reader = FieldReader(field, points, elapsed)
    return reader, list(reader.chunks())


class Conditional(PythonOp):
    """An Op that evaluates a field at points and times, and simulates it beyond its knots.

    Its inputs are the points, the elapsed times, a seed in [0, 1), the field's values and the
    field's parameters. Its output has one value for each point, and no gradient. How many random
    numbers a forecast needs depends on times that `pm.set_data` may change, so all are generated
    from the one seed.
    """

    __props__ = ("field",)

    def __init__(self, field: Field) -> None:
        self.field = field
        self.reader = LocationCache(partial(_reader_and_chunks, field))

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
    """Return the specification (mesh, time knots, SPDE order) of the random field variable `u`.

    Raise a TypeError unless `u` is itself a `DEMF` or `Matern` variable.
    """
    if not is_field(u):
        raise TypeError(f"`u` must be the DEMF or Matern variable itself, not {u!r}.")
    return u.owner.op.field


def find_field(u: TensorVariable | str, model: pm.Model | None) -> tuple[TensorVariable, Field]:
    """Return a random field's PyMC variable and its specification (mesh, time knots, SPDE order).

    `u` is a `DEMF` or `Matern` variable, or its name. A name is looked up in `model`, or in the
    current model if `model` is None.
    """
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
    """Add a variable to the current model that holds a field's values at new locations and times.

    Add it after fitting, use it in expressions like any other variable, and name the results in
    `pm.sample_posterior_predictive(idata, var_names=[...])`. Between the knots it equals `project`.
    Beyond them it is a forecast, whose randomness comes from an added variable `{name}_seed`. The
    values within one `conditional` are drawn jointly; the forecasts of two calls are independent
    given the field at the knots.

    Parameters
    ----------
    name : str
        The name of the new variable.
    u : TensorVariable
        The `DEMF` or `Matern` variable itself, not an expression of it.
    points : array_like of shape (n, 2), or pm.Data
        The locations, which must lie on the mesh. On a sphere, give (longitude, latitude) in
        degrees, or three Cartesian coordinates. On a line, give a vector.
    times : numbers, dates or pm.Data, optional
        One time for each point, or one for all. They may lie before the first knot or after the
        last. Omit them for a time-invariant `Matern` field. `pm.Data` cannot hold dates, so give it
        `domain.elapsed(dates)`.
    dims : str or sequence of str, optional
        The names of the new variable's dimensions.

    Returns
    -------
    TensorVariable
        A `pm.Deterministic` of shape (n,) after any batch axes of `u`. It has no gradient, so use
        `project` in a likelihood.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> domain = demf.Domain(demf.Mesh.sphere(30), times=range(4))
    >>> with pm.Model() as model:
    ...     u = demf.DEMF("u", domain, sigma=1, range_space=1.5, range_time=3)
    ...     ahead = demf.conditional("ahead", u, [[10, 50], [10, 50]], times=[4, 6])
    >>> model.free_RVs
    [u, ahead_seed]
    >>> pm.draw(ahead, random_seed=1).shape
    (2,)
    """
    field = require_field(u)
    op, rows = Conditional(field), symbolic_rows(field, points, times)
    op.reader(*current_rows(rows))
    seed = pm.Uniform(f"{name}_seed").astype("float64")
    return pm.Deterministic(name, op(*rows, seed, u, *u.owner.op.dist_params(u.owner)), dims=dims)
