"""A symbolic square root of the covariance of a field that drifts with a velocity."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_demf.gmrf.prior.drift.prior import rates_and_sds
from pymc_demf.gmrf.prior.drift.transitions import distinct_steps, recur, transitions_at
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.scales import Scales
from pymc_demf.ops.base import Computed, PythonOp, dense_cotangents
from pymc_demf.ops.compat import Shape, Tensors
from pymc_demf.ops.roots.modal import TimesTranspose, symbolic_eigenbasis
from pymc_demf.ops.roots.processes import FieldOp


class TransitionsOp(FieldOp, PythonOp):
    """An Op that maps the eigenmodes' rates and the velocity to the transitions of distinct steps.

    Its outputs are the transitions, the roots of their innovation covariances, and 1 if those
    exist or else 0.
    """

    __props__ = ("field",)

    def make_node(self, rates: TensorVariable, velocity: TensorVariable) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=x) for x in self.shapes(None, ())]
        return Apply(self, [rates, velocity], outputs)

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        stack = (len(distinct_steps(self.field)[0]), *(self.field.mesh.size,) * 2)
        return [stack, stack, ()]

    def compute(self, *inputs: np.ndarray) -> Computed:
        moves = transitions_at(self.field, *inputs)
        return (
            moves.matrices.copy(),
            np.ascontiguousarray(moves.roots).copy(),
            float(moves.factorised),
        )

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        return list(
            TransitionsAdjoint(self.field)(*inputs, *dense_cotangents(outputs, cotangents)[:2])
        )


class TransitionsAdjoint(FieldOp, PythonOp):
    """An Op that computes the gradients of `TransitionsOp` in the rates and the velocity.

    Its inputs are those, and the gradients in the transitions and in the roots.
    """

    __props__ = ("field",)

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in inputs[:2]])

    def compute(self, *inputs: np.ndarray) -> Computed:
        moves = transitions_at(self.field, *inputs[:2])
        return moves.adjoint(inputs[2], moves.covariances_adjoint(inputs[3]))


class DenseRecur(FieldOp, PythonOp):
    """An Op that runs y[k] = x[k] + Φ y[k − 1] over the knots, or its transpose if `backward`.

    Its inputs are the transitions Φ of the distinct steps, and x.
    """

    __props__ = ("field", "backward")  # type: ignore[assignment]

    def __init__(self, field: Field, backward: bool) -> None:
        self.field, self.backward = field, backward

    def make_node(self, matrices: TensorVariable, x: TensorVariable) -> Apply:
        return Apply(self, [matrices, x], [pt.tensor(dtype="float64", shape=self.field.shape)])

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        return [self.field.shape]

    def compute(self, *inputs: np.ndarray) -> Computed:
        return recur(inputs[0], distinct_steps(self.field)[1], inputs[1], self.backward)

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        x_bar = DenseRecur(self.field, not self.backward)(inputs[0], cotangents[0])
        later, earlier = (outputs[0], x_bar) if self.backward else (x_bar, outputs[0])
        products = [later[1 + own].T @ earlier[own] for own in _by_step(self.field)]
        return [pt.stack(products), x_bar]


def _by_step(field: Field) -> list[np.ndarray]:
    """Return, for each of a `field`'s distinct time steps, the knots at which such steps start."""
    steps, index = distinct_steps(field)
    return [np.flatnonzero(index == k) for k in range(len(steps))]


class DriftRoot:
    """A square root of a drifting field's prior covariance (a `SymbolicRoot`).

    It turns white noise into innovations, carries those from knot to knot, and then multiplies by
    the eigenvectors to give the values at the vertices.
    """

    def __init__(self, field: Field, scales: Scales) -> None:
        self._field, (eigenvalues, *self._bases) = field, symbolic_eigenbasis(field.mesh)
        rates, self._sds = rates_and_sds(eigenvalues, scales)
        self._matrices, self._roots, factorised = TransitionsOp(field)(rates, scales.velocity)
        self.factorised, counts = factorised > 0, np.array(list(map(len, _by_step(field))))
        in_time = 2 * counts @ pt.log(pt.diagonal(self._roots, 0, 1, 2)).sum(axis=1)
        self.log_det = field.n_knots * pt.log(field.mesh.mass / self._sds**2).sum() - in_time

    def _times(self, x: TensorVariable, matrices: TensorVariable) -> TensorVariable:
        """Return each row of `x` but the first times the matrix for the step that leads to it."""
        for k, own in enumerate(_by_step(self._field)):
            x = x[1 + own].set(x[1 + own] @ matrices[k])
        return x

    def unwhiten(self, z: TensorVariable) -> TensorVariable:
        """Return R z, the draw with the prior covariance R Rᵀ that white noise `z` generates."""
        modes = DenseRecur(self._field, False)(self._matrices, self._times(z, self._roots.mT))
        return TimesTranspose()(modes * self._sds, *self._bases)

    def transpose(self, c: TensorVariable) -> TensorVariable:
        """Return Rᵀ c, where R Rᵀ is the prior covariance."""
        modes = TimesTranspose()(c, *self._bases[::-1]) * self._sds
        return self._times(DenseRecur(self._field, True)(self._matrices, modes), self._roots)

    def whiten(self, u: TensorVariable) -> TensorVariable:
        """Return R⁻¹ u, the white noise that generates the field `u` with covariance R Rᵀ."""
        z = modes = TimesTranspose()(u * self._field.mesh.mass, *self._bases[::-1]) / self._sds
        for k, own in enumerate(_by_step(self._field)):
            innovations = modes[1 + own].T - self._matrices[k] @ modes[own].T
            z = z[1 + own].set(
                pt.linalg.solve_triangular(self._roots[k], innovations, lower=True).T
            )
        return z

    def quadratic(self, u: TensorVariable) -> TensorVariable:
        """Return the quadratic form uᵀ Q u of the field `u`, where Q is the prior precision."""
        return pt.square(self.whiten(u)).sum()
