"""The Ops that are linear, each with a rule that pushes sparse matrices through it."""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.sparse import math as sparse_math
from pytensor.tensor import TensorVariable, blas, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum
from scipy import sparse

from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.linear.entries import Entries, Weights
from pymc_demf.memory import require_memory
from pymc_demf.ops.compat import MOVING_OPS, moved_inputs
from pymc_demf.ops.interpreter.nodes import perform

Form = list[Entries]
_PRODUCTS = Dot, blas.BatchedDot, sparse_math.Dot, sparse_math.StructuredDot


class LinearMaps:
    """The rules, given the `forms` so far and the variables that depend on any `random` one."""

    def __init__(self, flat: FlatModel, forms: dict[Variable, Form], random: set[Variable]) -> None:
        self._flat, self._forms, self._random = flat, forms, random

    def through(self, node: Apply) -> Form | None:
        """The form of the node's output, or None if it is not affine."""
        op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
        if node.nout > 1 or getattr(node.out, "dtype", None) != "float64":
            return None
        if isinstance(op, Elemwise):
            return self._elementwise(node)
        if isinstance(op, _PRODUCTS):
            return self._product(*node.inputs)
        if isinstance(node.op, Sum):
            return self._sum(node.inputs[0], op.axis)
        if isinstance(node.op, CumOp) and op.mode == "add":
            return self._cumulative(node.inputs[0], op.axis)
        if not isinstance(node.op, MOVING_OPS) or any(
            x in self._random and not moved
            for x, moved in zip(node.inputs, moved_inputs(node), strict=True)
        ):
            return None
        return (
            self._increment(node)
            if getattr(op, "set_instead_of_inc", True) is False
            else self._move(node)
        )

    def _shape(self, x: TensorVariable) -> tuple[int, ...]:
        return np.shape(self._flat.example(x))

    def _numbers(self, x: TensorVariable) -> np.ndarray:
        return np.arange(prod(self._shape(x))).reshape(self._shape(x))

    def _flattened(self, x: TensorVariable) -> Weights:
        values = np.ravel(self._flat.example(x)).astype(float)
        if x in self._random:
            return Weights(
                np.ones(len(values)), x.ravel().astype("float64"), np.arange(len(values))
            )
        return Weights(values)

    def _broadcast(self, x: TensorVariable, shape: tuple[int, ...]) -> np.ndarray:
        """The element of x at each place of a broadcast result."""
        return np.broadcast_to(self._numbers(x), shape).ravel()

    def _elementwise(self, node: Apply) -> Form | None:
        scalar, inputs, shape = node.op.scalar_op, node.inputs, self._shape(node.out)
        latent = [x in self._forms for x in inputs]

        def factor(x: TensorVariable) -> Weights:
            return self._flattened(x)[self._broadcast(x, shape)]

        # For each input, a number or one for each row.
        scales: Sequence[int | Weights]
        if isinstance(scalar, ps.Add | ps.Identity | ps.Cast):
            scales = [1] * len(inputs)
        elif isinstance(scalar, ps.Sub | ps.Neg):
            scales = [1, -1][-len(inputs) :]
        elif isinstance(scalar, ps.Second):
            scales = [0, 1]
        elif isinstance(scalar, ps.Mul) and sum(latent) == 1:
            scales = [
                reduce(Weights.__mul__, (factor(x) for x in inputs if x not in self._forms))
            ] * len(inputs)
        elif isinstance(scalar, ps.TrueDiv) and not latent[1]:
            scales = [factor(inputs[1]).inverse(), 1]
        elif isinstance(scalar, ps.Switch) and inputs[0] not in self._random:
            chosen = (factor(inputs[0]).numbers != 0) * 1.0
            scales = [1, Weights(chosen), Weights(1 - chosen)]
        else:
            return None
        form = []
        for x, scale in zip(inputs, scales, strict=True):
            for entries in self._forms.get(x, ()):
                if self._shape(x) != shape:
                    entries = entries.take(self._broadcast(x, shape), np.arange(prod(shape)))
                if not isinstance(scale, int):
                    entries = entries.times(scale[entries.rows])
                elif scale != 1:
                    entries = entries.times(Weights(np.array(float(scale))))
                form.append(entries)
        return form

    def _sum(self, x: TensorVariable, axis: tuple[int, ...] | None) -> Form:
        kept = self._flat.example(x).sum(axis=axis, keepdims=True).shape
        rows = np.broadcast_to(np.arange(prod(kept)).reshape(kept), self._shape(x)).ravel()
        if len(rows) <= 9 * prod(kept):  # as in `project`, where there is nothing to merge
            return [entries._replace(rows=rows[entries.rows]) for entries in self._forms[x]]
        return [e.mixed(np.arange(len(rows)), rows) for e in self._forms[x]]

    def _cumulative(self, x: TensorVariable, axis: int | None) -> Form:
        numbers = (
            self._numbers(x).ravel() if axis is None else np.moveaxis(self._numbers(x), axis, 0)
        )
        require_memory(
            40.0 * numbers.size * len(numbers),
            f"A cumulative sum of {len(numbers):,} terms",
            "Write it as a GaussianRandomWalk, which is sparse.",
        )
        new, old = (numbers[part].ravel() for part in np.tril_indices(len(numbers)))
        return [entries.mixed(old, new) for entries in self._forms[x]]

    def _product(self, left: TensorVariable, right: TensorVariable) -> Form | None:
        """For vectors, matrices and stacks of them, of which the fixed one may be sparse."""
        latent, fixed = (left, right) if left in self._forms else (right, left)
        example = self._flat.example(fixed)
        if fixed in self._forms or (sparse.issparse(example) and fixed in self._random):
            return None
        one_column = left.ndim == 2 and self._shape(right)[1:] in ((), (1,))
        if latent is right and one_column and fixed not in self._random:
            # Covariates times coefficients may be most of the data, so they take the fewest copies.
            mixing = sparse.csr_array(example, dtype=float)
            return [entries.after(mixing) for entries in self._forms[latent]]
        # Either operand becomes a stack of matrices whose last axis is the one summed over.
        numbers = self._numbers(latent)
        numbers = np.atleast_2d(numbers.mT if latent is right and numbers.ndim > 1 else numbers)
        turned = fixed is right and len(self._shape(fixed)) > 1
        if sparse.issparse(example):
            entries = sparse.coo_array(example.T if turned else example)
            batch, shape, (own, inner), scale = (
                (),
                entries.shape,
                entries.coords,
                Weights(entries.data.astype(float)),
            )
            stack = np.zeros(entries.nnz, dtype=int)
        else:
            places = np.atleast_2d(self._numbers(fixed).mT if turned else self._numbers(fixed))
            batch, shape = (
                np.broadcast_shapes(places.shape[:-2], numbers.shape[:-2]),
                places.shape[-2:],
            )
            places = np.broadcast_to(places, batch + shape).reshape(-1, *shape)
            used = (
                np.ones(places.shape, bool)
                if fixed in self._random
                else np.ravel(example)[places] != 0
            )
            (stack, own, inner), scale = np.nonzero(used), self._flattened(fixed)[places[used]]
        numbers = np.broadcast_to(numbers, batch + numbers.shape[-2:]).reshape(
            -1, *numbers.shape[-2:]
        )
        count, other = numbers.shape[1], np.arange(numbers.shape[1])
        own = own[:, None].astype(np.int64)
        within = other * shape[0] + own if latent is left else own * count + other
        old, new = (
            numbers[stack, :, inner].ravel(),
            (stack[:, None] * count * shape[0] + within).ravel(),
        )
        scale = scale if count == 1 else scale[np.repeat(np.arange(len(stack)), count)]
        return [entries.mixed(old, new, scale) for entries in self._forms[latent]]

    def _increment(self, node: Apply) -> Form:
        """x[index] += y. The index, applied to x's own numbers, says where each y goes."""
        x, y, *index = node.inputs
        kind = getattr(subtensor, type(node.op).__name__.replace("Inc", ""))
        take = kind(node.op.idx_list) if "idx_list" in kind.__props__ else kind()
        arguments = [self._numbers(x).astype(float), *map(self._flat.example, index)]
        [places] = perform(take.make_node(x, *index), arguments)
        old, new = self._broadcast(y, places.shape), places.ravel().astype(np.int64)
        added = [entries.mixed(old, new) for entries in self._forms.get(y, ())]
        return self._forms.get(x, []) + added

    def _move(self, node: Apply) -> Form:
        """Run the Op on the elements' own numbers, to see where each goes."""
        form = []
        for i, source in enumerate(node.inputs):
            if source not in self._forms:
                continue
            arguments = [
                np.full(self._shape(x), -1.0) if moved else self._flat.example(x)
                for x, moved in zip(node.inputs, moved_inputs(node), strict=True)
            ]
            arguments[i] = self._numbers(source).astype(float)
            old_rows = perform(node, arguments)[0].ravel().astype(np.int64)
            form += [e.take(old_rows, np.arange(len(old_rows))) for e in self._forms[source]]
        return form
