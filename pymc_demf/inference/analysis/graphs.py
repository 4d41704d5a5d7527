"""A model's graph, cut at its random variables and with its data fixed at their current values.

The module also has the graph transformations that the rest of the analysis shares.
"""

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
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import (
    EquilibriumGraphRewriter,
    NodeRewriter,
    in2out,
    node_rewriter,
)
from pytensor.graph.traversal import ancestors, graph_inputs, walk
from pytensor.scalar import TrueDiv
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.rewriting.math import local_div_switch_sink, local_mul_switch_sink
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_demf.inference.analysis.examples import Examples
from pymc_demf.inference.analysis.named_dims import with_plain_tensors
from pymc_demf.ops.compat import SOFTMAX_OPS, Tensors, inline_ofg_node
from pymc_demf.ops.interpreter.interpreted import evaluated, simplified
from pymc_demf.ops.interpreter.nodes import perform


def frozen_data(outputs: Iterable[Variable]) -> dict[Variable, Constant]:
    """Return a map from each shared tensor that `outputs` depend on to a constant of its value.

    The shared tensors are the `pm.Data` containers and the lengths of dimensions.
    """
    return {
        x: x.type.constant_type(x.type, x.get_value(), name=x.name)
        for x in graph_inputs(outputs)
        if isinstance(x, TensorSharedVariable)
    }


def freeze(outputs: list[Variable]) -> list[Variable]:
    """Return copies of the graphs in which all `pm.Data` and dim lengths are constants."""
    return clone_replace(outputs, frozen_data(outputs))


def ancestors_among(outputs: Iterable[Variable], among: Iterable[Variable]) -> list[Variable]:
    """Return the variables in `among` on which any of `outputs` depends, in their given order."""
    upstream = set(ancestors(outputs))
    return [x for x in among if x in upstream]


class FlatModel:
    """A PyMC model in which each variable is a graph of placeholders for the free variables.

    The data are constants in these graphs.

    Attributes
    ----------
    model : the PyMC model, with any `pymc.dims` variables converted to plain tensors
    inputs : the placeholder of each free variable, by name
    nodes : each random variable, Potential and Deterministic by name, as a graph in which the
        placeholders and the observed data replace its random parents
    observed : the data of each observed variable, by name
    shapes : the shape of each free variable, by name
    examples : the graphs' shapes, and their values when every free variable equals 1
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
        """Clear the cached values of the model's graphs, which may be as large as the data."""
        ones = {x: np.ones(self.shapes[name], x.dtype) for name, x in self.inputs.items()}
        self.examples = Examples(ones)

    @property
    def likelihood_names(self) -> list[str]:
        """The names of the model's observed variables and Potentials."""
        # PyMC 5's sample_posterior_predictive appends to `observed_RVs` what is already there.
        return list(dict.fromkeys(x.name for x in self.model.observed_RVs + self.model.potentials))

    def require_matching_shapes(self) -> None:
        """Raise ValueError if a distribution's parameters do not broadcast to its data's shape.

        A common cause is a response of shape (n, 1) with a mean of shape (n,). Only univariate
        distributions with scalar parameters are checked.
        """
        for name, data in self.observed.items():
            unsplit, mask = self.unsplit(name, self.nodes[name])
            cores = getattr(unsplit.owner.op, "ndims_params", None)
            if cores is None or any(cores) or unsplit.owner.op.ndim_supp:
                continue
            shape = np.shape(self.example(data) if mask is None else mask)
            for x in unsplit.owner.op.dist_params(unsplit.owner):
                parameter_shape = self.examples.shape(x)
                if any(
                    a not in (1, b)
                    for a, b in zip(
                        parameter_shape[::-1],
                        (*shape[::-1], *[1] * len(parameter_shape)),
                        strict=False,
                    )
                ):
                    raise ValueError(
                        f"`observed` of {name!r} has shape {shape}, but a parameter of its "
                        f"distribution has shape {parameter_shape}. Give the response and each "
                        "covariate one value for each observation; flatten a column of shape "
                        "(n, 1) with .ravel()."
                    )

    def parents(self, name: str) -> set[str]:
        """Return the names of the free variables on which the variable `name` depends directly."""
        return {x.name for x in ancestors_among([self.nodes[name]], self.inputs.values())}

    def varies(self, variable: Variable) -> bool:
        """Return whether `variable` depends on the value of any free variable."""
        return bool(self.value_ancestors([variable]))

    def value_ancestors(self, variables: list[Variable]) -> set[str]:
        """Return the names of the free variables on whose values the graphs `variables` depend.

        A free variable of which only the shape is used is left out.
        """

        def parents(x: Variable) -> list[Variable]:
            """Return the inputs from which `x` is computed, or none if `x` is a shape."""
            return x.owner.inputs if x.owner and not isinstance(x.owner.op, Shape | Shape_i) else []

        reached = set(walk(variables, parents))
        return {name for name, x in self.inputs.items() if x in reached}

    def free_ancestors(self, names: Iterable[str]) -> set[str]:
        """Return the names of the free variables on which `names` depend, even indirectly."""
        found: set[str] = set()
        waiting = list(names)
        while waiting:
            waiting += (new := self.parents(waiting.pop()) - found)
            found |= new
        return found

    def logp(self, name: str, node: TensorVariable) -> TensorVariable:
        """Return the pointwise log-density of the observed variable or Potential `name`.

        `node` is its graph, in which inputs may have been replaced. Missing values are left out.
        """
        if name not in self.observed:
            return node
        data, (unsplit, mask) = self.observed[name], self.unsplit(name, node)
        unsplit = _with_plain_constants(unsplit)
        if mask is None:
            return pm.logp(unsplit, data)
        filled = np.full(mask.shape, self.example(data).flat[0])
        filled[mask] = self.example(data)
        return pm.logp(unsplit, filled)[mask]

    def unsplit(self, name: str, node: TensorVariable) -> tuple[TensorVariable, np.ndarray | None]:
        """Return the observed variable `name` as it was before PyMC split off its missing values.

        The second result is a mask of the non-missing values. If the variable's graph `node` is not
        a `PartialObservedRV`, the results are `node` itself and None.
        """
        if not isinstance(node.owner.op, PartialObservedRV):
            return node, None
        if node.owner.op.ndim_supp:
            raise ValueError(
                f"{name!r} has a multivariate distribution and missing values, which is not "
                "supported. Remove the incomplete observations."
            )
        return node.owner.inputs[0], ~self.example(self.nodes[name].owner.inputs[1])

    def example(self, variable: Variable) -> np.ndarray:
        """Return the value of the graph `variable` when every free variable equals 1.

        This gives the true value of anything that depends only on data, and the true shape of
        anything else. Intermediate values are cached until `forget_examples` is called.
        """
        return self.examples.value(variable)

    def display_name(self, name: str) -> str:
        """Return a variable's name without the suffix that PyMC adds if data are missing."""
        stem = name.removesuffix("_observed")
        return stem if f"{stem}_unobserved" in self.inputs else name

    def observed_mask(self, name: str) -> np.ndarray | None:
        """Return a mask of the non-missing data of `name`, or None if none is missing."""
        stem = self.display_name(name)
        return None if stem == name else observed_mask(self.model, stem)


def gradients(cost: TensorVariable, inputs: Tensors) -> list[TensorVariable]:
    """Return the graph of the scalar `cost`'s gradient with respect to each of `inputs`.

    The gradients are in double precision, and are zero for discrete or unused inputs.
    """
    real = [x for x in inputs if x.dtype.startswith("float")]
    derivatives = pytensor.grad(cost, real, disconnected_inputs="ignore") if real else []
    by_input = dict(zip(real, derivatives, strict=True))
    return [by_input.get(x, pt.zeros(x.shape)).astype("float64") for x in inputs]


def with_safe_switches(derivatives: list[TensorVariable]) -> list[TensorVariable]:
    """Return copies of gradient graphs in which a switch's unused branch contributes exactly zero.

    Products and quotients are moved inside the switches, so that an overflow in the unused branch
    does not give 0 × ∞.
    """
    return _rewritten(derivatives, [local_mul_switch_sink, local_div_switch_sink])


def with_safe_quotients(derivatives: list[TensorVariable]) -> list[TensorVariable]:
    """Return copies of gradient graphs in which zero divided by zero is zero."""
    graph = FunctionGraph(outputs=derivatives, clone=True, copy_inputs=False)
    for node in graph.toposort():
        if isinstance(getattr(node.op, "scalar_op", None), TrueDiv):
            a, b = node.inputs
            graph.replace(node.out, pt.where(pt.eq(a, 0) & pt.eq(b, 0), 0, a / b))
    return list(graph.outputs)


def joined(parts: Iterable[TensorLike]) -> TensorVariable:
    """Return the symbolic concatenation of the flattened `parts`, of which there may be none."""
    return pt.concatenate([pt.zeros(0), *(pt.as_tensor(part).ravel() for part in parts)])


def _with_plain_constants(rv: TensorVariable) -> TensorVariable:
    """Return a copy of `rv` in which each parameter that is a reshaped constant is a constant.

    Only reshaping by `DimShuffle`, which adds or permutes axes, is evaluated. PyMC can then
    recognise an infinite bound, as of a censored variable, and leaves it out of the derivatives.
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
    """Return copies of log-density graphs without PyMC's checks of the distributions' parameters.

    Such a check fails for all observations at once if any one has an invalid parameter.
    """
    graph = FunctionGraph(outputs=logps, clone=True, copy_inputs=False)
    in2out(local_remove_check_parameter).rewrite(graph)
    return list(graph.outputs)


def _is_composite(op: Op) -> bool:
    """Return whether `op` is made of other operations, and is neither random nor a softmax."""
    return isinstance(op, OpFromGraph) and not (
        hasattr(op, "ndim_supp") or isinstance(op, SOFTMAX_OPS)
    )


@node_rewriter([OpFromGraph])
def _inline(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Return the inlined outputs of an `OpFromGraph` node, or None if it is to stay whole."""
    return inline_ofg_node(node) if _is_composite(node.op) else None


@node_rewriter(list(SOFTMAX_OPS))
def _as_sum(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    """Return a softmax, log-softmax or log-sum-exp as a plain function of a sum of exponentials."""
    [x], kind = node.inputs, type(node.op).__name__
    total = pt.exp(x).sum(node.op.axis, keepdims=kind != "LogSumExp")
    forms = (
        {"Softmax": pt.exp(x) / total, "LogSoftmax": x - pt.log(total)}
        if total.ndim == x.ndim
        else {}
    )
    return [forms.get(kind, pt.log(total))]


def _inlined(outputs: list[Variable]) -> list[Variable]:
    """Return the graphs with each composite Op, such as `einsum`, expanded into its operations.

    Composite random variables and softmax functions are left as they are.
    """
    if not any(_is_composite(x.owner.op) for x in ancestors(outputs) if x.owner):
        return outputs
    return _rewritten(outputs, [_inline])


def in_elementary_ops(outputs: list[Variable]) -> list[Variable]:
    """Return copies of the graphs in which composite Ops and softmax functions are written out.

    A softmax loses the subtraction of its largest input, which would hide that it is a function of
    a sum. Composite random variables are left as they are.
    """
    return _rewritten(outputs, [_inline, _as_sum])


def _rewritten(outputs: list[Variable], rules: list[NodeRewriter]) -> list[Variable]:
    """Return copies of the graphs, with the `rules` applied for as long as any of them matches."""
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    EquilibriumGraphRewriter(rules, max_use_ratio=100).rewrite(graph)
    return list(graph.outputs)


def observed_mask(model: pm.Model, name: str) -> np.ndarray:
    """Return a mask of the non-missing values of the variable `name`.

    PyMC must have split the variable into an observed and an unobserved part.
    """
    set_observed = model[name].owner.inputs[0].owner
    mask = np.zeros(evaluated(simplified([model[name].shape]))[0], dtype=bool)
    mask[tuple(evaluated(set_observed.inputs[2:]))] = True
    return mask
