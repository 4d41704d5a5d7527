"""Finding the linear predictors in a graph.

A variable is affine in the latent ones if it equals an offset plus Σ weight · latent[column]. The
rules of `maps` carry those sums through the graph for as long as they hold. Where they stop,
the variable is a linear predictor, and the rest of the graph is the likelihood.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Shape, Shape_i

from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.kinds import TermLaw
from pymc_demf.inference.analysis.linear.entries import Entries, Weights
from pymc_demf.inference.analysis.linear.maps import LinearMaps
from pymc_demf.ops.compat import MOVING_OPS

# Either way of cutting a sum is right. Beyond this many terms, one predictor for each is quicker.
_LONG_SUM = 24


@dataclass(frozen=True, eq=False)
class AffineForms:
    """How the variables of a graph depend on the latent ones, for as long as that is affine."""

    forms: dict[Variable, list[Entries]]
    predictors: list[TensorVariable]  # the variables at which the forms end
    shapes: dict[Variable, Constant]  # where the graph asks for the shape of an affine variable
    bends: list[Apply]  # the first nodes that are not affine
    bent_means: list[str]  # the latent variables whose means are not affine in the others

    def sources(self, x: TensorVariable) -> set[str]:
        """The names of the latent variables in a form."""
        return {entries.source for entries in self.forms[x]}

    def retreated(self) -> "AffineForms":
        """The same, with each predictor moved back past steps that only shift, scale or copy it.

        A likelihood that uses both η and −η then has one predictor, not two.
        """
        predictors = []
        for x in self.predictors:
            while x.owner and isinstance(x.owner.op, Elemwise | DimShuffle | TypeCastingOp):
                parents = {parent for parent in x.owner.inputs if parent in self.forms}
                if len(parents) > 1:
                    break
                x = parents.pop()
            predictors.append(x)
        return replace(self, predictors=list(dict.fromkeys(predictors)))


def affine_forms(
    flat: FlatModel, latents: Mapping[str, TermLaw | None], evidence: list[str]
) -> AffineForms:
    """Follow the `latents`, in the model's order, to the `evidence`. Fields have no law."""
    search, bent_means = _Search(flat), []
    for name, law in latents.items():
        numbers = np.arange(prod(flat.shapes[name]))
        form = [Entries(name, numbers, numbers, Weights(np.ones(len(numbers))))]
        if law is not None and law.basis is not None:
            basis = law.basis.tocoo()
            form = [
                Entries(
                    name,
                    basis.row.astype(np.int64),
                    basis.col.astype(np.int64),
                    Weights(basis.data),
                )
            ]
        if law is not None:
            search.follow([law.mean], set())
            form += search.forms.get(law.mean, [])
            if law.mean in search.dependent and law.mean not in search.forms:
                bent_means.append(name)
        search.forms[flat.inputs[name]] = form
        search.dependent.add(flat.inputs[name])
    outputs = [flat.nodes[name] for name in evidence]
    potentials = [flat.nodes[name] for name in evidence if name not in flat.observed]
    search.follow(outputs, _only_added_up(outputs, potentials, search.dependent))
    predictors = dict.fromkeys(search.ends + [x for x in outputs if x in search.forms])
    return AffineForms(search.forms, list(predictors), search.shapes, search.bends, bent_means)


class _Search:
    """Passes through the graph, each of which goes on from what the earlier ones found."""

    def __init__(self, flat: FlatModel) -> None:
        self._flat, self._random, self._seen = flat, set(flat.inputs.values()), set[Apply]()
        self.forms: dict[Variable, list[Entries]] = {}
        self.dependent: set[Variable] = set()
        self.shapes: dict[Variable, Constant] = {}
        self.ends: list[Variable] = []
        self.bends: list[Apply] = []

    def follow(self, outputs: list[Variable], added_up: set[Variable]) -> None:
        """Forms end before a long sum that is only `added_up`: as one row, it would couple all."""
        maps = LinearMaps(self._flat, self.forms, self._random)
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
                node.outputs[0] in added_up and self._is_long(node)
            ):
                if (form := maps.through(node)) is not None:
                    self.forms[node.outputs[0]] = form
                    continue
                self.bends.append(node)
            self.ends += [x for x in node.inputs if x in self.forms]

    def _is_long(self, node: Apply) -> bool:
        sizes = [np.size(self._flat.example(x)) for x in node.inputs if x in self.forms]
        return max(sizes) > _LONG_SUM * np.size(self._flat.example(node.out))


def _only_added_up(
    outputs: list[Variable], potentials: list[Variable], latent: set[Variable]
) -> set[Variable]:
    """The variables that reach the `outputs` only linearly, as parts of the `potentials`."""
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
