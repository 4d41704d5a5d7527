"""A model's graph, cut at its random variables, with its data as they stand now."""

from collections.abc import Iterable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter, in2out, node_rewriter
from pytensor.graph.traversal import ancestors, graph_inputs, walk
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.rewriting.math import local_div_switch_sink, local_mul_switch_sink
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_demf.inference.analysis.named_dims import with_plain_tensors
from pymc_demf.ops.compat import Tensors, inline_ofg_node
from pymc_demf.ops.interpreter.interpreted import evaluated, simplified
from pymc_demf.ops.interpreter.nodes import perform


def frozen_data(outputs: Iterable[Variable]) -> dict[Variable, Constant]:
    """A constant for each `pm.Data` and dimension length behind `outputs`."""
    return {
        x: pt.TensorConstant(x.type, x.get_value(), name=x.name)
        for x in graph_inputs(outputs)
        if isinstance(x, TensorSharedVariable)
    }


def freeze(outputs: list[Variable]) -> list[Variable]:
    """The same graphs, with their data as constants."""
    return clone_replace(outputs, frozen_data(outputs))


def inputs_behind(outputs: Iterable[Variable], among: Iterable[Variable]) -> list[Variable]:
    """Those of `among`, in their order, that `outputs` are computed from."""
    behind = set(ancestors(outputs))
    return [x for x in among if x in behind]


class FlatModel:
    """Each variable of a model as an expression of plain inputs that stand for the free ones.

    Attributes
    ----------
    inputs : name → the input that stands for a free variable
    nodes : name → a random variable with those inputs, and the data, in place of its parents;
        or the expression of a Potential or Deterministic
    observed : name → the data of an observed variable
    shapes : name → the shape of a free variable
    """

    def __init__(self, model: pm.Model) -> None:
        self.model = model = with_plain_tensors(model)
        rvs, expressions = model.basic_RVs, model.potentials + model.deterministics
        self.inputs = {rv.name: rv.type(rv.name) for rv in model.free_RVs}
        data = freeze([model.rvs_to_values[rv] for rv in model.observed_RVs])
        self.observed = {rv.name: x for rv, x in zip(model.observed_RVs, data, strict=True)}
        stand_ins = self.inputs | self.observed
        swaps = frozen_data(rvs + expressions) | {rv: stand_ins[rv.name] for rv in rvs}
        parents = [parent for rv in rvs for parent in rv.owner.inputs]
        cut = iter(_inlined(clone_replace(parents + expressions, swaps)))
        self.nodes = {}
        for rv in rvs:
            node = rv.owner.clone_with_new_inputs([next(cut) for _ in rv.owner.inputs])
            self.nodes[rv.name] = node.outputs[rv.index]
        self.nodes |= {x.name: next(cut) for x in expressions}
        self.shapes: dict[str, tuple[int, ...]] = {}
        for rv in model.free_RVs:
            shape = (
                rv.type.shape if None not in rv.type.shape else evaluated(simplified([rv.shape]))[0]
            )
            self.shapes[rv.name] = tuple(map(int, shape))
        self.forget_examples()

    def forget_examples(self) -> None:
        """Free the values that `example` has kept, some of which are as large as the data."""
        self._values = {x: np.ones(self.shapes[name], x.dtype) for name, x in self.inputs.items()}

    @property
    def evidence(self) -> list[str]:
        """The names of the observed variables and the Potentials."""
        # PyMC 5's sample_posterior_predictive appends to `observed_RVs` what is already there.
        return list(dict.fromkeys(x.name for x in self.model.observed_RVs + self.model.potentials))

    def require_matching_shapes(self) -> None:
        """Refuse data that broadcast against their distribution, such as a column against a row."""
        for name, data in self.observed.items():
            whole, seen = self.whole(name, self.nodes[name])
            parameters = (
                whole.owner.op.dist_params(whole.owner)
                if hasattr(whole.owner.op, "dist_params")
                else ()
            )
            cores = getattr(whole.owner.op, "ndims_params", None)
            if cores is None or any(cores) or whole.owner.op.ndim_supp:
                continue
            shape = np.shape(self.example(data) if seen is None else seen)
            for x in parameters:
                own = np.shape(self.example(x))
                if any(
                    a not in (1, b)
                    for a, b in zip(own[::-1], (*shape[::-1], *[1] * len(own)), strict=False)
                ):
                    raise ValueError(
                        f"`observed` of {name!r} has shape {shape}, but a parameter of its "
                        f"distribution has {own}. Give the response and each covariate one value "
                        "for each row: a column of shape (n, 1) needs .ravel()."
                    )

    def parents(self, name: str) -> set[str]:
        """The free variables that this one is defined from directly."""
        return {x.name for x in inputs_behind([self.nodes[name]], self.inputs.values())}

    def varies(self, variable: Variable) -> bool:
        """Whether it is computed from any free variable."""
        return bool(self.behind([variable]))

    def behind(self, variables: list[Variable]) -> set[str]:
        """The free variables whose values, and not only whose shapes, these are computed from."""

        def parents(x: Variable) -> list[Variable]:
            return x.owner.inputs if x.owner and not isinstance(x.owner.op, Shape | Shape_i) else []

        reached = set(walk(variables, parents))
        return {name for name, x in self.inputs.items() if x in reached}

    def lineage(self, names: Iterable[str]) -> set[str]:
        """The free variables that these are defined from, at any remove."""
        lineage: set[str] = set()
        waiting = list(names)
        while waiting:
            waiting += (new := self.parents(waiting.pop()) - lineage)
            lineage |= new
        return lineage

    def logp(self, name: str, node: TensorVariable) -> TensorVariable:
        """The pointwise log-density of an observed variable or Potential, from its node."""
        if name not in self.observed:
            return node
        data, (whole, seen) = self.observed[name], self.whole(name, node)
        whole = _with_plain_constants(whole)
        if seen is None:
            return pm.logp(whole, data)
        filled = np.full(seen.shape, self.example(data).flat[0])
        filled[seen] = self.example(data)
        return pm.logp(whole, filled)[seen]

    def whole(self, name: str, node: TensorVariable) -> tuple[TensorVariable, np.ndarray | None]:
        """An observed variable with its missing rows, and if it has any, which rows were seen."""
        if not isinstance(node.owner.op, PartialObservedRV):
            return node, None
        if node.owner.op.ndim_supp:
            raise ValueError(f"{name!r} is multivariate, and is missing parts of its rows.")
        return node.owner.inputs[0], ~self.example(self.nodes[name].owner.inputs[1])

    def example(self, variable: Variable) -> np.ndarray:
        """A value of any variable, with every free one at 1: exact for data, and for shapes."""
        waiting = [variable]
        while waiting:
            x = waiting[-1]
            if x in self._values:
                waiting.pop()
            elif x.owner is None:
                self._values[x] = x.data if isinstance(x, Constant) else x.get_value()
            elif unknown := [y for y in x.owner.inputs if y not in self._values]:
                waiting += unknown
            else:
                with np.errstate(all="ignore"):
                    outputs = perform(x.owner, [self._values[y] for y in x.owner.inputs])
                self._values |= dict(zip(x.owner.outputs, outputs, strict=True))
        return self._values[variable]


def gradients(cost: TensorVariable, inputs: Tensors) -> list[TensorVariable]:
    """The gradient of the cost in each input: zeros for discrete or unused ones."""
    real = [x for x in inputs if x.dtype.startswith("float")]
    slopes = pytensor.grad(cost, real, disconnected_inputs="ignore") if real else []
    by_input = dict(zip(real, slopes, strict=True))
    return [by_input.get(x, pt.zeros(x.shape)).astype("float64") for x in inputs]


def masked(slopes: list[TensorVariable]) -> list[TensorVariable]:
    """The same gradients, in which a branch that is not taken gives 0 even if it overflows."""
    graph = FunctionGraph(outputs=slopes, clone=True, copy_inputs=False)
    EquilibriumGraphRewriter(
        [local_mul_switch_sink, local_div_switch_sink], max_use_ratio=100
    ).rewrite(graph)
    return list(graph.outputs)


def joined(parts: Iterable[TensorLike]) -> TensorVariable:
    """The parts, flattened, as one vector."""
    return pt.concatenate([pt.zeros(0), *(pt.as_tensor(part).ravel() for part in parts)])


def _with_plain_constants(rv: TensorVariable) -> TensorVariable:
    """The same variable, in which a constant with added axes is a constant again.

    Only so does PyMC see that a bound is infinite, and leave it out of the derivatives.
    """
    inputs = [
        pt.constant(perform(x.owner, [x.owner.inputs[0].data])[0])
        if x.owner
        and isinstance(x.owner.op, DimShuffle)
        and isinstance(x.owner.inputs[0], Constant)
        else x
        for x in rv.owner.inputs
    ]
    return rv.owner.clone_with_new_inputs(inputs).outputs[rv.index]


def without_checks(logps: list[TensorVariable]) -> list[TensorVariable]:
    """The same densities, without the checks of their parameters that act on all rows at once."""
    graph = FunctionGraph(outputs=logps, clone=True, copy_inputs=False)
    in2out(local_remove_check_parameter).rewrite(graph)
    return list(graph.outputs)


@node_rewriter([OpFromGraph])
def _inline(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    return None if hasattr(node.op, "ndim_supp") else inline_ofg_node(node)


def _inlined(outputs: list[Variable]) -> list[Variable]:
    """The same graphs, in which Ops such as `einsum` show the steps that they are made of."""
    ops = (x.owner.op for x in ancestors(outputs) if x.owner)
    if not any(isinstance(op, OpFromGraph) and not hasattr(op, "ndim_supp") for op in ops):
        return outputs
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    EquilibriumGraphRewriter([_inline], max_use_ratio=100).rewrite(graph)
    return list(graph.outputs)


def seen_rows(model: pm.Model, name: str) -> np.ndarray:
    """Which rows are not missing, of a variable that PyMC has split because some are."""
    joined_again = model[name].owner.inputs[0].owner
    seen = np.zeros(evaluated(simplified([model[name].shape]))[0], dtype=bool)
    seen[tuple(evaluated(joined_again.inputs[2:]))] = True
    return seen
