"""A model's variable as a function of its free variables, its projected fields and new data."""

from collections.abc import Container, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.sparse import as_sparse_variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.subtensor import AdvancedSubtensor
from scipy import sparse

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.inference.analysis.graphs import ancestors_among, observed_mask
from pymc_demf.inference.analysis.targets.new_data import NewData, read_data
from pymc_demf.inference.analysis.targets.projections import Projection, find_projections
from pymc_demf.inputs.containers import Data
from pymc_demf.ops.compat import draw_from, is_random
from pymc_demf.ops.interpreter.interpreted import Interpreted, Staged, evaluated, simplified


class EvaluatedProjection(NamedTuple):
    """A call of `project`, with its locations and times evaluated at the new data."""

    field: Field
    points: np.ndarray  # the locations at which the field is evaluated
    elapsed: np.ndarray  # the times at which it is evaluated, as numbers
    variables: list[str]  # the names of the free variables in the projected expression
    expression: Interpreted | None  # a function of those and the data; None for a field itself
    varies_by_point: bool  # whether the locations or times depend on data for each prediction point


class Target:
    """A variable of a model, prepared for prediction at new values of the model's `pm.Data`.

    `output` is the variable's graph and `name` its name in messages. `stored` gives the shape of
    each variable that has posterior draws, and `redraw` names free variables to draw from their
    priors instead. A row is one prediction point.

    Attributes
    ----------
    function : the function that computes the variable. Its arguments are the value of each of
        `projections` and of `variables`, and then the values of `data` and the number of rows
    projections : the calls of `project` on which the variable depends
    variables : the names of the free variables that it uses other than through `projections`
    inputs : by name, a placeholder for each free variable that `function`, `projections` or
        `redrawn` needs
    redrawn : by name, each redrawn variable that has no value for each row, as a graph of `inputs`
    streams : for each symbolic generator in `function`, the name of the variable that it draws
    containers : the `pm.Data` on which the variable depends
    data : by name, the containers' new values, which are scalars or have one value for each row
    tables : by name, the new values of lookup tables, which are constants in the graph
    weights : the names of the containers that assign the rows to sums, such as over areas
    n_rows : the number of prediction points
    old_lengths : the lengths that the non-scalar containers in `data` have in the model
    output : the variable's graph in terms of the placeholders
    original : the variable's graph as it is in the model
    """

    def __init__(
        self,
        model: pm.Model,
        name: str,
        output: TensorVariable,
        data: Data | None,
        stored: Mapping[str, tuple[int, ...]],
        redraw: Sequence[str],
    ) -> None:
        self.model, self.name = model, name
        self.original = output
        redrawn_names = to_redraw(model, stored, redraw)
        kept = [rv for rv in model.free_RVs if rv.name not in redrawn_names]
        upstream = set(ancestors([output], blockers=kept))
        projections = find_projections([output], kept)
        self.containers = [x for x in model.data_vars if x in upstream and hasattr(x, "get_value")]
        values, self.tables, self.n_rows, self.weights = (
            NewData({}, {}, 1)
            if data is None
            else read_data(model, data, output, self.containers, projections)
        )
        self.old_lengths = {
            len(model[k].get_value(borrow=True)) for k, x in values.items() if x.ndim
        }
        self.data, self._count = values, pt.lscalar("rows")
        self._swaps: dict[Variable, Variable] = {
            model[k]: _placeholder(model[k], x.dtype) for k, x in values.items()
        }
        self._data_inputs = list(self._swaps.values())
        self._swaps |= {
            model[k]: (as_sparse_variable if sparse.issparse(x) else pt.constant)(x.copy())
            for k, x in self.tables.items()
        }

        by_row = {
            rv for rv in model.observed_RVs + [output] if is_random(rv) and rv not in model.free_RVs
        }
        by_row |= {
            model[x]
            for x in redrawn_names
            if x in stored and stored[x][:1] in {(n,) for n in self.old_lengths}
        }
        by_row |= {
            model[x]
            for x in redrawn_names
            if x not in stored and self._follows_rows([model[x]], kept) and model[x].ndim
        }
        self.inputs = {
            rv.name: _placeholder(rv)
            for rv in model.free_RVs
            if rv in upstream and rv not in by_row
        }
        self._swaps |= {model[key]: x for key, x in self.inputs.items()}
        self.redrawn = {
            key: self._with_placeholders(model[key]) for key in self.inputs if key in redrawn_names
        }
        self.projections = [self._evaluated_projection(x, kept) for x in projections]
        projected = {x.output: _placeholder(x.output) for x in projections}
        self._swaps |= projected
        self.streams: dict[Variable, str] = {}
        for rv in (
            rv for rv in [*model.named_vars.values(), output] if rv in by_row and rv in upstream
        ):
            self._swaps[rv] = self._resized(rv, kept) if rv not in self._swaps else self._swaps[rv]
            own = (x for x in ancestors([self._swaps[rv]]) if isinstance(x.type, RandomType))
            self.streams = dict.fromkeys(own, name if rv is output else rv.name) | self.streams
        self.output = (
            self._swaps[output] if output in self._swaps else self._with_placeholders(output)
        )
        self.variables = self._variables_in(self.output)
        self._draw_inputs = [*projected.values(), *(self.inputs[key] for key in self.variables)]
        self.function = self.function_of([self.output])

    def function_of(self, outputs: list[TensorVariable]) -> Staged:
        """Return a function that evaluates `outputs`, subgraphs of the variable being predicted.

        Its arguments are one draw of the fields at the prediction points and of the other free
        variables, then the new data, and then the number of prediction points.
        """
        return Staged(self.arguments, outputs.copy, len(self._draw_inputs))

    @property
    def arguments(self) -> list[Variable]:
        """The placeholders for the arguments of `function`, in order."""
        return [*self._draw_inputs, *self._data_inputs, self._count]

    def value_from_data(self, x: TensorVariable) -> tuple[np.ndarray, list[str]] | None:
        """Return the value of the subgraph `x` at the new data, and the names of the data it uses.

        Return None if `x` uses none of the new data, or also depends on a posterior draw.
        """
        sources = [
            k
            for k, y in zip(self.data, self._data_inputs, strict=True)
            if ancestors_among([x], [y])
        ]
        if not sources or ancestors_among([x], self._draw_inputs):
            return None
        return Interpreted(self._data_inputs, [x].copy)(*self.data.values())[0], sources

    def redraw_function(
        self, name: str, shape: tuple[int, ...] | None
    ) -> tuple[list[str], Interpreted]:
        """Return the names of the variable `name`'s parents, and a sampler of its prior given them.

        The sampler takes the parents' values and then the new data for prediction. The draw has
        the given `shape`. If that is None, it has the shape in the model, or the one implied by new
        per-group data on which its prior depends.
        """
        rv = self.redrawn[name]
        if shape is not None:
            rv = change_dist_size(rv, shape[: len(shape) - rv.owner.op.ndim_supp])
        elif ancestors_among([self.model[name]], [self.model[x] for x in self.tables]):
            # With no explicit size, the lookup tables determine the number of levels.
            rv = draw_from(rv.owner.op, *rv.owner.op.dist_params(rv.owner), size=None, rng=None)[2]
        parents = self._variables_in(rv)
        return parents, Interpreted(
            [*(self.inputs[x] for x in parents), *self._data_inputs], [rv].copy
        )

    def _variables_in(self, x: TensorVariable) -> list[str]:
        """Return the names of the model's free variables that are inputs of the graph `x`."""
        upstream = set(ancestors([x]))
        return [key for key, y in self.inputs.items() if y in upstream]

    def _with_placeholders(self, x: TensorVariable) -> TensorVariable:
        """Return a copy of the graph `x` that takes posterior draws and new data as its inputs.

        Symbolic inputs replace the free variables, `pm.Data` and interpolated fields among its
        ancestors. `x` itself is never replaced.
        """
        swaps = {old: new for old, new in self._swaps.items() if old is not x}
        return clone_replace(x, swaps, rebuild_strict=False)

    def _resized(self, rv: TensorVariable, kept: list[TensorVariable]) -> TensorVariable:
        """Return a copy of the random variable `rv` with one value for each prediction point.

        The copy takes posterior draws and new data as its inputs. The first axis along which its
        parameters follow the new data is resized, unless it has no batch axis or all the new data
        are scalars. `kept` holds the free variables whose posterior draws are used.
        """
        cut = self._with_placeholders(rv)
        if not self.old_lengths:
            return cut
        if cut.ndim == cut.owner.op.ndim_supp:
            return cut
        size = list(evaluated(simplified([rv.shape]))[0][: cut.ndim - cut.owner.op.ndim_supp])
        following = [
            x
            for x in rv.owner.inputs
            if getattr(x, "ndim", 0) >= len(size) and self._follows_rows([x], kept)
        ]
        # Observations may repeat the rows along axes in front of theirs.
        varies = [any(x.type.shape[i] != 1 for x in following) for i in range(len(size))]
        size[varies.index(True) if any(varies) else 0] = self._count
        return change_dist_size(cut, tuple(size))

    def _follows_rows(self, outputs: list[TensorVariable], kept: list[TensorVariable]) -> bool:
        """Return whether `outputs` depend on new data that have a value for each prediction point.

        The search does not go past the free variables `kept`, whose posterior draws are used.
        """
        upstream = set(ancestors(outputs, blockers=kept))
        return any(self.model[key] in upstream for key, x in self.data.items() if x.ndim)

    def _evaluated_projection(
        self, projection: Projection, kept: list[TensorVariable]
    ) -> EvaluatedProjection:
        """Evaluate, at the new data, the locations and times to which a field is interpolated.

        `projection` describes that interpolation in the model's graph. The result also has a
        function for the interpolated expression, unless that is simply a field. `kept` holds the
        free variables whose posterior draws are used, rather than new draws from their priors.
        """
        places = [projection.points, projection.times]
        rows = [
            self._swaps.get(x) if x in self._swaps else self._with_placeholders(x) for x in places
        ]
        points, elapsed = Interpreted(self._data_inputs, rows.copy)(*self.data.values())
        follows, expression = self._follows_rows(places, kept), projection.expression
        if expression in self.model.free_RVs:
            return EvaluatedProjection(
                projection.field, points, elapsed, [expression.name], None, follows
            )
        names = self._variables_in(cut := self._with_placeholders(expression))
        function = Interpreted([*(self.inputs[x] for x in names), *self._data_inputs], [cut].copy)
        return EvaluatedProjection(projection.field, points, elapsed, names, function, follows)


def variable_named(model: pm.Model, name: str) -> TensorVariable:
    """Return the model's variable `name`, or raise ValueError if it has none that can be predicted.

    An observed variable that PyMC has split because of missing values is returned as one random
    variable for all its observations.
    """
    if name not in model.named_vars or model[name] in [*model.data_vars, *model.potentials]:
        names = [x.name for x in model.unobserved_RVs + model.observed_RVs]
        raise ValueError(f"The model has no variable {name!r} to predict. It has {names}.")
    if f"{name}_unobserved" not in model.named_vars:
        return model[name]
    node = model[f"{name}_observed"].owner
    if isinstance(node.op, PartialObservedRV):
        return node.inputs[0]
    # PyMC has indexed each parameter that varies by observation, to drop the missing ones.
    parameters = [
        x.owner.inputs[0] if x.owner and isinstance(x.owner.op, AdvancedSubtensor) else x
        for x in node.op.dist_params(node)
    ]
    return draw_from(node.op, *parameters, size=observed_mask(model, name).shape, rng=None)[2]


def _placeholder(x: TensorVariable, dtype: np.dtype | None = None) -> TensorVariable:
    """Return a new input with the name and number of axes of `x`, and by default with its dtype.

    Its axes may have any length, except those of `x` that are known to have length 1.
    """
    shape = [n if n == 1 else None for n in x.type.shape]
    return pt.TensorType(x.dtype if dtype is None else str(dtype), shape)(x.name)


def to_redraw(model: pm.Model, stored: Container[Hashable], redraw: Sequence[str]) -> set[str]:
    """Return the names of the free variables to draw from their priors instead of the posterior.

    They are those named in `redraw`, those that have no draws in `stored` and that no data inform,
    and all the free variables that depend on either.
    """
    free = {rv.name: rv for rv in model.free_RVs}
    if unknown := [name for name in redraw if name not in free]:
        raise ValueError(
            f"`redraw` names {unknown}, but it must name free variables, among {list(free)}."
        )
    informed = set(ancestors(model.observed_RVs + model.potentials))
    redrawn_names = {
        *redraw,
        *(name for name, rv in free.items() if name not in stored and rv not in informed),
    }
    return {
        name
        for name, rv in free.items()
        if any(free[x] in set(ancestors([rv])) for x in redrawn_names)
    }
