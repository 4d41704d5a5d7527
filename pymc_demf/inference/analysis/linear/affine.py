"""Finding the linear predictors in a graph.

A variable is affine in the latent ones if it equals an offset plus Σ weight · latent[column]. The
rules below carry those sums through the graph for as long as they hold. Where they stop, the
variable is a linear predictor, and the rest of the graph is the likelihood.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable, basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_demf.aliases import Numeric
from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.memory import require_memory
from pymc_demf.ops.compat import RESHAPING_OPS

# These only move the elements of their first input; the next two move all their real inputs'.
_MOVES_FIRST = (
    *(DimShuffle, Reshape, SpecifyShape, TypeCastingOp, Repeat, basic.Alloc, *RESHAPING_OPS),
    *(subtensor.Subtensor, subtensor.AdvancedSubtensor),
)
_MOVES_ALL = (basic.Join, basic.MakeVector)
_LONG_SUM = 24


class Entries(NamedTuple):
    """Entries of the matrix from one latent variable to another variable, both flattened."""

    source: str  # the latent variable's name
    rows: np.ndarray
    columns: np.ndarray
    weights: Numeric  # a tensor if they depend on parameters

    def take(
        self, old_rows: np.ndarray, new_rows: np.ndarray, scale: "Numeric | None" = None
    ) -> "Entries":
        """Add each of `old_rows`, times its `scale`, into the matching one of `new_rows`."""
        # The last count serves an old row of −1, which has no entries.
        counts = np.append(np.bincount(self.rows, minlength=old_rows.max(initial=0) + 1), 0)
        repeats = counts[old_rows]
        require_memory(
            64.0 * repeats.sum(),
            f"Writing out how each row depends on {self.source!r}",
            "Let each row read few of its values, or use pm.sample().",
        )
        pair: slice | np.ndarray = slice(None)
        entry = np.cumsum(counts)[old_rows]
        if (repeats == 1).all():
            entry -= 1
        else:
            pair = np.repeat(np.arange(len(old_rows)), repeats)
            entry = np.arange(len(pair)) + (entry - np.cumsum(repeats))[pair]
        entry = np.argsort(self.rows, kind="stable")[entry]
        taken = Entries(self.source, new_rows[pair], self.columns[entry], self.weights[entry])
        return taken if scale is None else taken.times(scale[pair])

    def times(self, factors: "Numeric | int") -> "Entries":
        """Scale each entry, and drop those that become zero."""
        weights = self.weights * factors
        if isinstance(weights, np.ndarray) and not (kept := weights != 0).all():
            return Entries(self.source, self.rows[kept], self.columns[kept], weights[kept])
        return self._replace(weights=weights)


@dataclass(frozen=True, eq=False)
class AffineForms:
    """How the variables of a graph depend on the latent ones, for as long as that is affine."""

    forms: dict[Variable, list[Entries]]
    predictors: list[TensorVariable]  # the variables at which the forms end
    shapes: dict[Variable, Constant]  # where the graph asks for the shape of an affine variable
    ended_at_sum: bool  # whether a form ended before a long sum

    def sources(self, predictor: TensorVariable) -> set[str]:
        """The names of the latent variables in a predictor."""
        return {entries.source for entries in self.forms[predictor]}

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
    flat: FlatModel, latents: Iterable[str], outputs: list[Variable], long_sums: bool
) -> AffineForms:
    """Follow the `latents` towards the `outputs`.

    A long sum as one predictor would couple all its terms. It is mostly a log-likelihood being
    added up, so forms end before it, unless `long_sums` is set.
    """
    search = _Search(flat, latents, outputs, long_sums)
    return AffineForms(search.forms, search.predictors, search.shapes, search.ended_at_sum)


class _Search:
    """One pass through the graph, with a rule for each kind of Op that is affine."""

    def __init__(
        self, flat: FlatModel, latents: Iterable[str], outputs: list[Variable], long_sums: bool
    ) -> None:
        self._flat, self._long_sums, self.ended_at_sum = flat, long_sums, False
        self.forms: dict[Variable, list[Entries]] = {}
        for name in latents:
            numbers = np.arange(np.prod(flat.shapes[name], dtype=int))
            self.forms[flat.inputs[name]] = [Entries(name, numbers, numbers, np.ones(len(numbers)))]
        self._random = set(flat.inputs.values())
        self.shapes: dict[Variable, Constant] = {}
        self.predictors: list[Variable] = []
        dependent = set(self.forms)
        for node in toposort(outputs):
            if isinstance(node.op, Shape | Shape_i):
                if node.inputs[0] in self.forms:
                    self.shapes[node.out] = pt.constant(flat.example(node.out))
                continue
            if self._random.intersection(node.inputs):
                self._random.update(node.outputs)
            if not (reached := dependent.intersection(node.inputs)):
                continue
            dependent.update(node.outputs)
            if reached <= self.forms.keys() and (form := self._rule(node)) is not None:
                self.forms[node.outputs[0]] = form
            else:
                self.predictors += [x for x in node.inputs if x in self.forms]
        self.predictors += [x for x in outputs if x in self.forms]
        self.predictors = list(dict.fromkeys(self.predictors))

    def _rule(self, node: Apply) -> list[Entries] | None:
        op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
        if getattr(node.outputs[0], "dtype", None) != "float64":
            return None
        if isinstance(op, Elemwise):
            return self._elementwise(node)
        if isinstance(op, Dot):
            return self._dot(*node.inputs) if node.out.ndim <= 2 else None
        if isinstance(node.op, Sum):
            [x] = node.inputs
            kept = self._flat.example(x).sum(axis=op.axis, keepdims=True).shape
            if not self._long_sums and np.prod(self._shape(x)) > _LONG_SUM * np.prod(kept):
                self.ended_at_sum = True
                return None
            rows = np.broadcast_to(
                np.arange(np.prod(kept, dtype=int)).reshape(kept), self._shape(x)
            )
            return [entries._replace(rows=rows.ravel()[entries.rows]) for entries in self.forms[x]]
        if isinstance(node.op, _MOVES_ALL):
            return self._move(node, [x.dtype.startswith("float") for x in node.inputs])
        if isinstance(node.op, _MOVES_FIRST):
            return self._move(node, [x is node.inputs[0] for x in node.inputs])
        return None

    def _shape(self, x: TensorVariable) -> tuple[int, ...]:
        return np.shape(self._flat.example(x))

    def _numbers(self, x: TensorVariable) -> np.ndarray:
        return np.arange(np.size(self._flat.example(x))).reshape(self._shape(x))

    def _flattened(self, x: TensorVariable) -> Numeric:
        return x.ravel() if x in self._random else np.ravel(self._flat.example(x)).astype(float)

    def _broadcast(self, x: TensorVariable, shape: tuple[int, ...]) -> np.ndarray:
        """The element of x at each place of a broadcast result."""
        return np.broadcast_to(self._numbers(x), shape).ravel()

    def _elementwise(self, node: Apply) -> list[Entries] | None:
        scalar, inputs, shape = node.op.scalar_op, node.inputs, self._shape(node.out)
        latent = [x in self.forms for x in inputs]

        def factor(x: TensorVariable) -> Numeric:
            return self._flattened(x)[self._broadcast(x, shape)]

        # For each input, a number or one for each row.
        scales: Sequence[int | Numeric]
        if isinstance(scalar, ps.Add | ps.Identity | ps.Cast):
            scales = [1] * len(inputs)
        elif isinstance(scalar, ps.Sub | ps.Neg):
            scales = [1, -1][-len(inputs) :]
        elif isinstance(scalar, ps.Second):
            scales = [0, 1]
        elif isinstance(scalar, ps.Mul) and sum(latent) == 1:
            scales = [prod(factor(x) for x in inputs if x not in self.forms)] * len(inputs)
        elif isinstance(scalar, ps.TrueDiv) and not latent[1]:
            scales = [1 / factor(inputs[1]), 1]
        elif isinstance(scalar, ps.Switch) and inputs[0] not in self._random:
            chosen = (factor(inputs[0]) != 0) * 1.0
            scales = [1, chosen, 1 - chosen]
        else:
            return None
        form = []
        for x, scale in zip(inputs, scales, strict=True):
            for entries in self.forms.get(x, ()):
                if self._shape(x) != shape:
                    entries = entries.take(self._broadcast(x, shape), np.arange(prod(shape)))
                if not isinstance(scale, int):
                    entries = entries.times(scale[entries.rows])
                elif scale != 1:
                    entries = entries.times(scale)
                form.append(entries)
        return form

    def _dot(self, left: TensorVariable, right: TensorVariable) -> list[Entries] | None:
        if left in self.forms and right in self.forms:
            return None
        a = np.atleast_2d(self._numbers(left))
        b = self._numbers(right).reshape(a.shape[1], -1)
        product = np.arange(len(a) * b.shape[1]).reshape(len(a), 1, -1)
        first, second, rows = map(np.ravel, np.broadcast_arrays(a[..., None], b, product))
        if left in self.forms:
            left, right, first, second = right, left, second, first
        return [
            entries.take(second, rows, self._flattened(left)[first])
            for entries in self.forms[right]
        ]

    def _move(self, node: Apply, moved: list[bool]) -> list[Entries] | None:
        """Run the Op on the elements' own numbers, to see where each goes."""
        if any(x in self._random and not flag for x, flag in zip(node.inputs, moved, strict=True)):
            return None
        form = []
        for i, source in enumerate(node.inputs):
            if source not in self.forms:
                continue
            arguments = [
                np.full(self._shape(x), -1.0) if flag else self._flat.example(x)
                for x, flag in zip(node.inputs, moved, strict=True)
            ]
            arguments[i] = self._numbers(source).astype(float)
            cell: list[np.ndarray | None] = [None]
            node.op.perform(node, arguments, [cell])
            old_rows = np.asarray(cell[0]).ravel().astype(np.int64)
            form += [
                entries.take(old_rows, np.arange(len(old_rows))) for entries in self.forms[source]
            ]
        return form
