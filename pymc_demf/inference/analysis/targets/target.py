"""A variable of a model, cut at its free variables, its projections and its data."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.inference.analysis.graphs import inputs_behind, seen_rows
from pymc_demf.inference.analysis.targets.new_data import Data, NewData, read_data
from pymc_demf.inference.analysis.targets.projections import Projection, projections_behind
from pymc_demf.ops.compat import draw_from, is_random
from pymc_demf.ops.interpreter.interpreted import Interpreted, Staged, evaluated, simplified


class Reading(NamedTuple):
    """One projection at the new rows."""

    field: Field
    points: np.ndarray
    elapsed: np.ndarray
    variables: list[str]  # that its expression is made of
    expression: Interpreted | None  # of those; None if it is the one field itself
    follows_rows: bool


class Target:
    """`function`(*the `readings`' values, *the `variables` | *`data`'s values, the number of rows).

    Attributes
    ----------
    variables : the free variables that it reads directly
    inputs : name → the stand-in of each of those, and of all that readings and redrawn ones need
    redrawn : name → the random variable, as a graph of the `inputs`, of each that has no rows
    data : name → the new values of each container that it reads
    tables : the same for containers that have no rows, which the graph holds as constants
    output, original : its graph, cut and as it stands in the model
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
        fresh = _to_redraw(model, stored, redraw)
        kept = [rv for rv in model.free_RVs if rv.name not in fresh]
        behind = set(ancestors([output], blockers=kept))
        projections = projections_behind([output], kept)
        self.containers = [x for x in model.data_vars if x in behind and hasattr(x, "get_value")]
        values, self.tables, self.n_rows = (
            NewData({}, {}, 1)
            if data is None
            else read_data(model, data, output, self.containers, projections)
        )
        self.old_lengths = {
            len(model[k].get_value(borrow=True)) for k, x in values.items() if x.ndim
        }
        self.data, self._count = values, pt.lscalar("rows")
        self._swaps: dict[Variable, Variable] = {
            model[k]: _like(model[k], x.dtype) for k, x in values.items()
        }
        self._data_inputs = list(self._swaps.values())
        self._swaps |= {model[k]: pt.constant(np.array(x)) for k, x in self.tables.items()}

        by_row = {
            rv for rv in model.observed_RVs + [output] if is_random(rv) and rv not in model.free_RVs
        }
        by_row |= {
            model[x]
            for x in fresh
            if x in stored and stored[x][:1] in {(n,) for n in self.old_lengths}
        }
        by_row |= {
            model[x]
            for x in fresh
            if x not in stored and self._follows_rows([model[x]], kept) and model[x].ndim
        }
        self.inputs = {
            rv.name: _like(rv) for rv in model.free_RVs if rv in behind and rv not in by_row
        }
        self._swaps |= {model[key]: x for key, x in self.inputs.items()}
        self.redrawn = {key: self._cut(model[key]) for key in self.inputs if key in fresh}
        self.readings = [self._reading(x, kept) for x in projections]
        projected = {x.output: _like(x.output) for x in projections}
        self._swaps |= projected
        for rv in (
            rv for rv in [*model.named_vars.values(), output] if rv in by_row and rv in behind
        ):
            self._swaps[rv] = self._resized(rv) if rv not in self._swaps else self._swaps[rv]
        self.output = self._swaps[output] if output in self._swaps else self._cut(output)
        self.variables = self._names_behind(self.output)
        self._first = [*projected.values(), *(self.inputs[key] for key in self.variables)]
        self.function = self.function_of([self.output])

    def function_of(self, outputs: list[TensorVariable]) -> Staged:
        """A function of the same inputs as `function`, for other parts of its graph."""
        return Staged(
            [*self._first, *self._data_inputs, self._count], outputs.copy, len(self._first)
        )

    def of_data(self, x: TensorVariable) -> tuple[np.ndarray, list[str]] | None:
        """The value of a part of the graph at all the new rows, if only the data decide it."""
        sources = [
            k for k, y in zip(self.data, self._data_inputs, strict=True) if inputs_behind([x], [y])
        ]
        if not sources or inputs_behind([x], self._first):
            return None
        return Interpreted(self._data_inputs, [x].copy)(*self.data.values())[0], sources

    def redraw_function(
        self, name: str, shape: tuple[int, ...] | None
    ) -> tuple[list[str], Interpreted]:
        """The parents of a redrawn variable, and a function of them that draws it in this shape."""
        rv = self.redrawn[name]
        if shape is not None:
            rv = change_dist_size(rv, shape[: len(shape) - rv.owner.op.ndim_supp])
        elif inputs_behind([self.model[name]], [self.model[x] for x in self.tables]):
            # Without a size, the tables say how many levels there are.
            rv = draw_from(rv.owner.op, *rv.owner.op.dist_params(rv.owner), size=None, rng=None)[2]
        parents = self._names_behind(rv)
        return parents, Interpreted(
            [*(self.inputs[x] for x in parents), *self._data_inputs], [rv].copy
        )

    def _names_behind(self, x: TensorVariable) -> list[str]:
        behind = set(ancestors([x]))
        return [key for key, y in self.inputs.items() if y in behind]

    def _cut(self, x: TensorVariable) -> TensorVariable:
        """x as a graph of the stand-ins, even if it has one itself."""
        swaps = {old: new for old, new in self._swaps.items() if old is not x}
        return clone_replace(x, swaps, rebuild_strict=False)

    def _resized(self, rv: TensorVariable) -> TensorVariable:
        cut = self._cut(rv)
        if not self.old_lengths:
            return cut
        if cut.ndim == cut.owner.op.ndim_supp:
            return cut
        others = tuple(evaluated(simplified([rv.shape]))[0][1 : cut.ndim - cut.owner.op.ndim_supp])
        return change_dist_size(cut, (self._count, *others))

    def _follows_rows(self, outputs: list[TensorVariable], kept: list[TensorVariable]) -> bool:
        behind = set(ancestors(outputs, blockers=kept))
        return any(self.model[key] in behind for key, x in self.data.items() if x.ndim)

    def _reading(self, projection: Projection, kept: list[TensorVariable]) -> Reading:
        rows = [self._swaps.get(x) if x in self._swaps else self._cut(x) for x in projection[3:]]
        points, elapsed = Interpreted(self._data_inputs, rows.copy)(*self.data.values())
        follows, expression = self._follows_rows(list(projection[3:]), kept), projection.expression
        if expression in self.model.free_RVs:
            return Reading(projection.field, points, elapsed, [expression.name], None, follows)
        names = self._names_behind(cut := self._cut(expression))
        function = Interpreted([*(self.inputs[x] for x in names), *self._data_inputs], [cut].copy)
        return Reading(projection.field, points, elapsed, names, function, follows)


def variable_named(model: pm.Model, name: str) -> TensorVariable:
    """The model's variable. An observed one with missing values is made whole again."""
    if name not in model.named_vars or model[name] in [*model.data_vars, *model.potentials]:
        names = [x.name for x in model.unobserved_RVs + model.observed_RVs]
        raise ValueError(f"The model has no variable {name!r} to predict. It has {names}.")
    if f"{name}_unobserved" not in model.named_vars:
        return model[name]
    node = model[f"{name}_observed"].owner
    if isinstance(node.op, PartialObservedRV):
        return node.inputs[0]
    # PyMC has picked the observed rows from each parameter that has rows.
    parameters = [
        x.owner.inputs[0] if x.owner and isinstance(x.owner.op, AdvancedSubtensor) else x
        for x in node.op.dist_params(node)
    ]
    return draw_from(node.op, *parameters, size=seen_rows(model, name).shape, rng=None)[2]


def _like(x: TensorVariable, dtype: np.dtype | None = None) -> TensorVariable:
    """An input that stands for x, in any size."""
    shape = [n if n == 1 else None for n in x.type.shape]
    return pt.tensor(x.name, dtype=x.dtype if dtype is None else str(dtype), shape=shape)


def _to_redraw(
    model: pm.Model, stored: Mapping[str, tuple[int, ...]], redraw: Sequence[str]
) -> set[str]:
    """Those named, all that are defined from them, and those without draws that no data inform."""
    free = {rv.name: rv for rv in model.free_RVs}
    if unknown := [name for name in redraw if name not in free]:
        raise ValueError(
            f"`redraw` names {unknown}, and must name free variables, among {list(free)}."
        )
    informed = set(ancestors(model.observed_RVs + model.potentials))
    fresh = {
        *redraw,
        *(name for name, rv in free.items() if name not in stored and rv not in informed),
    }
    return {
        name for name, rv in free.items() if any(free[x] in set(ancestors([rv])) for x in fresh)
    }
