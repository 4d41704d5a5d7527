"""Changes to a predicted variable's graph: replacing parts of it, and taking variables as zero."""

from collections.abc import Collection, Mapping

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Sum

from pymc_demf.ops.compat import MOVING_OPS, PRODUCT_OPS, is_random, moved_inputs
from pymc_demf.ops.interpreter.interpreted import evaluated, simplified


class Edit:
    """A variable's graph, `output`, as it is changed step by step in a `model` that stays as it is.

    No change reaches past the free variables `kept`, whose posterior draws will be used.
    """

    def __init__(self, model: pm.Model, output: TensorVariable, kept: list[TensorVariable]) -> None:
        self._model, self.output, self._kept = model, output, kept
        self._current = dict(model.named_vars)

    def __getitem__(self, name: str) -> TensorVariable:
        """Return the model's variable `name`, with the changes so far."""
        return self._current[name]

    def replace(self, swaps: Mapping[Variable, Variable]) -> None:
        """Replace each key of `swaps` by its value."""
        new = dict(swaps)
        for node in toposort([self.output], blockers=[*swaps, *self._kept]):
            new |= _cloned(node, new)
        self._adopt(new)

    def zero(self, variables: Collection[TensorVariable], given: Collection[str]) -> None:
        """Take the `variables` as zero, and drop the summands that then vanish.

        The data of such a summand are no longer needed. One is kept if the result would otherwise
        lose its shape, or no longer depend on any of the `pm.Data` named in `given`.
        """
        if not variables:
            return
        new = self._with_zeros(variables, may_broadcast=True)
        if not any(x.name in given for x in ancestors([new.get(self.output, self.output)])):
            new = self._with_zeros(variables, may_broadcast=False)
        self._adopt(new)

    def _with_zeros(
        self, variables: Collection[TensorVariable], may_broadcast: bool
    ) -> dict[Variable, Variable]:
        """Return the new form of each part of the graph that changes if the `variables` are zero.

        If it `may_broadcast`, a sum may lose an axis that only elementwise operations use.
        """
        shapes = evaluated(simplified([x.shape for x in variables]))
        new = {x: pt.constant(np.zeros(n, x.dtype)) for x, n in zip(variables, shapes, strict=True)}
        nodes = list(toposort([self.output], blockers=[*variables, *self._kept]))
        zeros, needs_shape = set(variables), set[Variable]()
        for node in reversed(nodes):
            is_elementwise = isinstance(node.op, Elemwise) or is_random(node.outputs[-1])
            is_elementwise |= type(node.op).__name__ == "ViewOp"
            if not (may_broadcast and is_elementwise and needs_shape.isdisjoint(node.outputs)):
                needs_shape.update(node.inputs)
        for node in nodes:
            new |= _cloned(node, new)
            if zeros.isdisjoint(node.inputs):
                continue
            if _gives_zero(node, [x in zeros for x in node.inputs]):
                zeros.update(node.outputs)
            elif isinstance(scalar := getattr(node.op, "scalar_op", None), ps.Add | ps.Sub):
                rest = [new.get(x, x) for x in node.inputs if x not in zeros]
                total = pt.add(*rest) if len(rest) > 1 else rest[0]
                total = -total if isinstance(scalar, ps.Sub) and node.inputs[0] in zeros else total
                same = total.type.broadcastable == node.out.type.broadcastable
                if same or (may_broadcast and node.out not in needs_shape):
                    new[node.out] = total.astype(node.out.dtype)
        return new

    def _adopt(self, new: Mapping[Variable, Variable]) -> None:
        """Take the `new` form of the output and of each of the model's variables that has one."""
        self.output = new.get(self.output, self.output)
        self._current = {name: new.get(x, x) for name, x in self._current.items()}

    def model(self, data: Collection[TensorVariable]) -> pm.Model:
        """Return a model of the changed variables, which has the further containers `data`.

        A named random variable that a change has brought in becomes a free variable of it.
        Deterministics and Potentials are kept as they were, since only `output` is computed.
        """
        old, new = self._model, pm.Model(model=None, check_bounds=self._model.check_bounds)
        for dim, labels in old.coords.items():
            new.add_coord(dim, labels, length=old.dim_lengths[dim])
        for x in [*old.data_vars, *data]:
            new.data_vars.append(x)
        for x in old.basic_RVs:
            if not is_random(own := self._current[x.name]) or own.name != x.name:
                own = x
            (new.free_RVs if x in old.free_RVs else new.observed_RVs).append(own)
            new.rvs_to_values[own] = old.rvs_to_values[x]
        drawn = (x for x in ancestors([self.output], blockers=self._kept) if is_random(x))
        new.free_RVs.extend(x for x in drawn if x.name and x.name not in old.named_vars)
        new.potentials.extend(old.potentials)
        new.named_vars.update(old.named_vars | {x.name: x for x in new.basic_RVs + new.data_vars})
        new.named_vars_to_dims.update(old.named_vars_to_dims)
        return new


def _cloned(node: Apply, new: Mapping[Variable, Variable]) -> dict[Variable, Variable]:
    """Return the new form of each of a `node`'s outputs, if any of its inputs has a `new` form."""
    if not any(x in new for x in node.inputs):
        return {}
    clone = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs], strict=False)
    for old, output in zip(node.outputs, clone.outputs, strict=True):
        output.name = old.name
    return dict(zip(node.outputs, clone.outputs, strict=True))


def _gives_zero(node: Apply, is_zero: list[bool]) -> bool:
    """Return whether a `node`'s output is zero, given which of its inputs are."""
    op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
    if isinstance(node.op, MOVING_OPS):
        return all(zero for zero, moved in zip(is_zero, moved_inputs(node), strict=True) if moved)
    if isinstance(op, (ps.Mul, *PRODUCT_OPS)) and (isinstance(node.op, Elemwise) or node.nin == 2):
        return any(is_zero)
    if isinstance(op, ps.TrueDiv):
        return is_zero[0]
    linear = ps.Add, ps.Sub, ps.Neg, ps.Cast, ps.Identity
    return all(is_zero) and (isinstance(op, linear) or isinstance(node.op, Sum | CumOp))
