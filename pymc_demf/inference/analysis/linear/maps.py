"""Rules that propagate sparse design matrices through PyTensor's linear Ops.

The affine form of a variable is a list of `Entries`, whose sum is its Jacobian with respect to the
latent Gaussian terms.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.sparse.type import SparseTensorType
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Sum
from scipy import sparse

from pymc_demf.inference.analysis.examples import Examples
from pymc_demf.inference.analysis.linear.entries import Entries, Weights
from pymc_demf.memory import require_memory
from pymc_demf.ops.compat import (
    MOVING_OPS,
    PRODUCT_OPS,
    incremented_part,
    is_increment,
    moved_inputs,
)
from pymc_demf.ops.interpreter.nodes import perform

Form = list[Entries]


class LinearMaps:
    """The rules that derive the affine form of a node's output from the forms of its inputs.

    `examples` gives the shapes and the constants. `forms` holds the affine forms found so far, and
    `random` the variables that depend on any free variable. The caller keeps both up to date.
    """

    def __init__(
        self, examples: Examples, forms: dict[Variable, Form], random: set[Variable]
    ) -> None:
        self._examples, self._forms, self._random = examples, forms, random

    def through(self, node: Apply) -> Form | None:
        """Return the Jacobian of a graph node's output in the latent Gaussian variables.

        It is a list of sparse blocks to be summed, derived from the inputs' known Jacobians. Return
        None unless the node is a recognised affine operation with one double-precision output.
        """
        op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
        if node.nout > 1 or getattr(node.out, "dtype", None) != "float64":
            return None
        if isinstance(op, Elemwise):
            return self._elementwise(node)
        if isinstance(op, PRODUCT_OPS):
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
        return self._increment(node) if is_increment(node) else self._rearrangement(node)

    def _shape(self, x: TensorVariable) -> tuple[int, ...]:
        """Return the numerical shape of the symbolic variable `x`."""
        return self._examples.shape(x)

    def _indices(self, x: TensorVariable) -> np.ndarray:
        """Return an array of the shape of `x` that holds each element's flat index."""
        return np.arange(prod(self._shape(x))).reshape(self._shape(x))

    def _flattened(self, x: TensorVariable) -> Weights:
        """Return `x` as a flat vector: symbolic if it uses a free variable, or else numeric."""
        if x in self._random:
            size = prod(self._shape(x))
            return Weights(np.ones(size), x.ravel().astype("float64"), np.arange(size))
        return Weights(np.ravel(self._examples.value(x)).astype(float))

    def _broadcast(self, x: TensorVariable, shape: tuple[int, ...]) -> np.ndarray:
        """Return the flat index in `x` of each element of `x` broadcast to `shape`, as a vector."""
        return np.broadcast_to(self._indices(x), shape).ravel()

    def _elementwise(self, node: Apply) -> Form | None:
        """Return the sparse Jacobian of an elementwise node's output in the latent variables.

        Return None unless the operation is affine: a sum, difference, copy, cast, multiplication or
        division by a factor that is not latent, or a switch whose condition uses no free variable.
        """
        scalar, inputs, shape = node.op.scalar_op, node.inputs, self._shape(node.out)
        latent = [x in self._forms for x in inputs]

        def factor(x: TensorVariable) -> Weights:
            """Return `x` broadcast to the elementwise operation's shape, as a flat multiplier."""
            return self._flattened(x)[self._broadcast(x, shape)]

        # Each input's multiplier, which is one integer or a weight for each element of the output.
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
                if isinstance(scalar, ps.Switch) and not isinstance(scale, int):
                    # The branch that is not taken may hold NaN, which no factor would remove.
                    entries = entries.only(scale.numbers[entries.rows] != 0)
                elif not isinstance(scale, int):
                    entries = entries.times(scale[entries.rows])
                elif scale != 1:
                    entries = entries.times(Weights(np.array(float(scale))))
                form.append(entries)
        return form

    def _sum(self, x: TensorVariable, axis: tuple[int, ...] | None) -> Form:
        """Return the sparse Jacobian of `x.sum(axis)` in the latent Gaussian variables."""
        kept = np.broadcast_to(False, self._shape(x)).any(axis=axis, keepdims=True).shape
        rows = np.broadcast_to(np.arange(prod(kept)).reshape(kept), self._shape(x)).ravel()
        if len(rows) <= 9 * prod(kept):  # Short sums, as in `project`, have nothing to merge.
            return [entries._replace(rows=rows[entries.rows]) for entries in self._forms[x]]
        return [e.summed_into(np.arange(len(rows)), rows) for e in self._forms[x]]

    def _cumulative(self, x: TensorVariable, axis: int | None) -> Form:
        """Return the sparse Jacobian of `x.cumsum(axis)` in the latent Gaussian variables.

        If `axis` is None, `x` is flattened first.
        """
        numbers = (
            self._indices(x).ravel() if axis is None else np.moveaxis(self._indices(x), axis, 0)
        )
        require_memory(
            40.0 * numbers.size * len(numbers),
            f"A cumulative sum of {len(numbers):,} terms",
            "Write it as a GaussianRandomWalk, which is sparse.",
        )
        new, old = (numbers[part].ravel() for part in np.tril_indices(len(numbers)))
        return [entries.summed_into(old, new) for entries in self._forms[x]]

    def _product(self, left: TensorVariable, right: TensorVariable) -> Form | None:
        """Return the sparse Jacobian of `left @ right` in the latent Gaussian variables.

        The operands may be vectors, matrices or stacks of matrices. Return None if both depend on
        the latent variables, or if the one that does not is sparse and depends on a free variable.
        """
        latent, fixed = (left, right) if left in self._forms else (right, left)
        example = None if fixed in self._random else self._examples.value(fixed)
        if fixed in self._forms or (
            isinstance(fixed.type, SparseTensorType) and fixed in self._random
        ):
            return None
        one_column = left.ndim == 2 and self._shape(right)[1:] in ((), (1,))
        if latent is right and one_column and fixed not in self._random:
            # A matrix of covariates may be most of the data, so this path copies it least.
            mixing = sparse.csr_array(example, dtype=float)
            return [entries.premultiplied(mixing) for entries in self._forms[latent]]
        # Each operand is viewed as a stack of matrices whose last axis is the one summed over.
        numbers = self._indices(latent)
        numbers = np.atleast_2d(numbers.mT if latent is right and numbers.ndim > 1 else numbers)
        transposed = fixed is right and len(self._shape(fixed)) > 1
        if example is not None and sparse.issparse(example):
            entries = sparse.coo_array(example.T if transposed else example)
            batch, shape, (own, inner), scale = (
                (),
                entries.shape,
                entries.coords,
                Weights(entries.data.astype(float)),
            )
            stack = np.zeros(entries.nnz, dtype=int)
        else:
            places = np.atleast_2d(self._indices(fixed).mT if transposed else self._indices(fixed))
            batch, shape = (
                np.broadcast_shapes(places.shape[:-2], numbers.shape[:-2]),
                places.shape[-2:],
            )
            places = np.broadcast_to(places, batch + shape).reshape(-1, *shape)
            used = (
                np.ones(places.shape, bool) if example is None else np.ravel(example)[places] != 0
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
        return [entries.summed_into(old, new, scale) for entries in self._forms[latent]]

    def _increment(self, node: Apply) -> Form:
        """Return the sparse Jacobian, in the latent Gaussian variables, of x after x[index] += y.

        `node` is the graph node of that increment, whose inputs are x, y and the index.
        """
        x, y, *index = node.inputs
        arguments = [self._indices(x).astype(float), *map(self._examples.value, index)]
        [places] = perform(incremented_part(node), arguments)
        old, new = self._broadcast(y, places.shape), places.ravel().astype(np.int64)
        if getattr(node.op, "ignore_duplicates", False):  # Only a place's last increment counts.
            new, last = np.unique(new[::-1], return_index=True)
            old = old[::-1][last]
        added = [entries.summed_into(old, new) for entries in self._forms.get(y, ())]
        return self._forms.get(x, []) + added

    def _rearrangement(self, node: Apply) -> Form:
        """Return the sparse Jacobian of a node's output in the latent Gaussian variables.

        The node must only select or move elements, as indexing and reshaping do. It is run on its
        inputs' flat indices to find where each element goes.
        """
        form = []
        for i, source in enumerate(node.inputs):
            if source not in self._forms:
                continue
            arguments = [
                np.full(self._shape(x), -1.0) if moved else self._examples.value(x)
                for x, moved in zip(node.inputs, moved_inputs(node), strict=True)
            ]
            arguments[i] = self._indices(source).astype(float)
            old_rows = perform(node, arguments)[0].ravel().astype(np.int64)
            form += [e.take(old_rows, np.arange(len(old_rows))) for e in self._forms[source]]
        return form
