"""Identification of the linear predictors in a PyTensor graph.

A variable is affine in the latent Gaussian terms if each of its elements equals an offset plus Σ
weight · latent[column]. Its affine form is the list of sparse matrices that hold those weights. The
rules in `maps` propagate the forms through the graph for as long as its operations are affine. A
variable at which they stop is a linear predictor, and the rest of the graph is the likelihood.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Shape, Shape_i

from pymc_demf.inference.analysis.examples import Examples
from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.kinds import TermPrior
from pymc_demf.inference.analysis.linear.entries import Entries, Weights
from pymc_demf.inference.analysis.linear.maps import LinearMaps
from pymc_demf.ops.compat import MOVING_OPS

# A sum in a Potential can be one element of η, or each summand can be one. Both are correct, and
# the second is faster if there are more summands than this.
_LONG_SUM = 24


@dataclass(frozen=True, eq=False)
class AffineForms:
    """The linear predictors of a graph, and the design matrix of each of its affine variables."""

    forms: dict[Variable, list[Entries]]  # each affine variable's design matrix, in blocks
    predictors: list[TensorVariable]  # the linear predictors, at which the affine forms end
    shapes: dict[Variable, Constant]  # a constant for each use of an affine variable's shape
    nonlinear_nodes: list[Apply]  # the first nodes that are not affine
    nonlinear_means: list[str]  # the terms whose prior means are not affine in the other terms

    def sources(self, x: TensorVariable) -> set[str]:
        """Return the names of the latent Gaussian variables of which `x` is an affine function."""
        return {entries.source for entries in self.forms[x]}

    def with_earlier_predictors(self, examples: Examples) -> "AffineForms":
        """Return a copy of this analysis in which each linear predictor is an earlier graph node.

        Final shifts, scalings, copies and slices are counted as part of the likelihood instead. A
        likelihood that uses a predictor and its negative, or its distances from several cutpoints,
        then has one predictor. No predictor is replaced by a larger one; `examples` gives sizes.
        """
        predictors = []
        for x in self.predictors:
            chain = [x]
            while x.owner and isinstance(x.owner.op, (Elemwise, *MOVING_OPS)):
                parents = {parent for parent in x.owner.inputs if parent in self.forms}
                if len(parents) > 1:
                    break
                chain.append(x := parents.pop())
            predictors.append(min(chain[::-1], key=lambda x: prod(examples.shape(x))))
        return replace(self, predictors=list(dict.fromkeys(predictors)))


def affine_forms(
    flat: FlatModel, latents: Mapping[str, TermPrior | None], likelihood_names: list[str]
) -> AffineForms:
    """Find the linear predictors of the model `flat`, and their sparse design matrices.

    A linear predictor is a last variable in the graph that is affine in the latent Gaussian
    variables. `latents` maps their names, in the model's order, to their priors, or to None for a
    Matérn field. `likelihood_names` names the observed variables and Potentials to analyse. The
    result also lists the operations and prior means that are not affine.
    """
    search, nonlinear_means = _AffineSearch(flat), []
    for name, prior in latents.items():
        indices = np.arange(prod(flat.shapes[name]))
        form = [Entries(name, indices, indices, Weights(np.ones(len(indices))))]
        if prior is not None and prior.basis is not None:
            basis = prior.basis.tocoo()
            form = [
                Entries(
                    name,
                    basis.row.astype(np.int64),
                    basis.col.astype(np.int64),
                    Weights(basis.data),
                )
            ]
        if prior is not None:
            search.follow([prior.mean], set())
            form += search.forms.get(prior.mean, [])
            if prior.mean in search.dependent and prior.mean not in search.forms:
                nonlinear_means.append(name)
        search.forms[flat.inputs[name]] = form
        search.dependent.add(flat.inputs[name])
    outputs = [flat.nodes[name] for name in likelihood_names]
    potentials = [flat.nodes[name] for name in likelihood_names if name not in flat.observed]
    search.follow(outputs, _only_summed(outputs, potentials, search.dependent))
    predictors = dict.fromkeys(search.ends + [x for x in outputs if x in search.forms])
    return AffineForms(
        search.forms, list(predictors), search.shapes, search.nonlinear_nodes, nonlinear_means
    )


class _AffineSearch:
    """The state of a traversal that propagates affine forms through a graph.

    Each call of `follow` continues from the results of the earlier calls.

    Attributes
    ----------
    forms : the affine form of each variable that is affine in the latent Gaussian terms
    dependent : all the variables that depend on the terms, whether affinely or not
    shapes : a constant for each use of an affine variable's shape
    ends : the affine variables that are inputs of a node at which propagation stopped
    nonlinear_nodes : the nodes that are not affine, although their dependent inputs all are
    """

    def __init__(self, flat: FlatModel) -> None:
        self._flat, self._random, self._seen = flat, set(flat.inputs.values()), set[Apply]()
        self.forms: dict[Variable, list[Entries]] = {}
        self.dependent: set[Variable] = set()
        self.shapes: dict[Variable, Constant] = {}
        self.ends: list[Variable] = []
        self.nonlinear_nodes: list[Apply] = []

    def follow(self, outputs: list[Variable], summed: set[Variable]) -> None:
        """Record the Jacobian of each ancestor of `outputs` that is affine in the latent variables.

        Nodes visited by earlier calls are skipped. `summed` holds the variables that enter the
        log-density only linearly. If one of them is a sum of many values, its summands become
        linear predictors instead, because one row of the design matrix would couple them all.
        """
        maps = LinearMaps(self._flat.examples, self.forms, self._random)
        for node in (node for node in toposort(outputs) if node not in self._seen):
            self._seen.add(node)
            if isinstance(node.op, Shape | Shape_i):
                if node.inputs[0] in self.forms:
                    self.shapes[node.out] = pt.constant(self._flat.example(node.out))
                continue
            if self._random.intersection(node.inputs):
                self._random.update(node.outputs)
            if not (reached := self.dependent.intersection(node.inputs)):
                continue
            self.dependent.update(node.outputs)
            if reached <= self.forms.keys() and not (
                node.outputs[0] in summed and self._is_long(node)
            ):
                if (form := maps.through(node)) is not None:
                    self.forms[node.outputs[0]] = form
                    continue
                self.nonlinear_nodes.append(node)
            self.ends += [x for x in node.inputs if x in self.forms]

    def _is_long(self, node: Apply) -> bool:
        """Return whether `node` reduces many values to few, as a long sum does.

        It does if an input that is affine in the latent Gaussian variables has more than
        `_LONG_SUM` times as many elements as the output.
        """
        sizes = [np.size(self._flat.example(x)) for x in node.inputs if x in self.forms]
        return max(sizes) > _LONG_SUM * np.size(self._flat.example(node.out))


def _only_summed(
    outputs: list[Variable], potentials: list[Variable], latent: set[Variable]
) -> set[Variable]:
    """Return the graph variables that affect the log-density only by being added to it linearly.

    `outputs` holds the graphs of observed variables and Potentials, and `potentials` the latter
    alone. A variable qualifies if every path from it to `outputs` is linear and ends in a
    Potential. Only operations downstream of `latent`, the latent Gaussian variables and their known
    descendants, are examined.
    """
    nodes, dependent = list(toposort(outputs)), set(latent)
    for node in nodes:
        if not isinstance(node.op, Shape | Shape_i) and dependent.intersection(node.inputs):
            dependent.update(node.outputs)
    added, otherwise = set(potentials), set[Variable]()
    for node in (node for node in reversed(nodes) if node.outputs[0] in dependent):
        op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
        reached = [x in dependent for x in node.inputs]
        linear = (
            isinstance(op, (ps.Add, ps.Sub, ps.Neg, ps.Cast, ps.Identity, Sum, *MOVING_OPS))
            or (isinstance(op, ps.Mul | Dot) and sum(reached) == 1)
            or (isinstance(op, ps.TrueDiv) and not reached[1])
        )
        still = linear and node.outputs[0] in added and node.outputs[0] not in otherwise
        (added if still else otherwise).update(node.inputs)
    return added - otherwise
