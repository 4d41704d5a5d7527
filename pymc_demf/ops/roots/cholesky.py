"""The square root of a field's covariance by sparse Cholesky (`method="cholesky"`), as a graph.

The prior precision Q is factorised as P Q Pᵀ = L Lᵀ, where P is a fill-reducing permutation. In the
Ops' inputs, `plan` is the packed symbolic factorisation, `values` holds the stored entries of Q,
and `factor` those of L. The factor is never differentiated: each differentiable Op that uses it
also takes `values`, and returns its gradient with respect to them directly.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.matrices import operator
from pymc_demf.gmrf.prior.matrices.precision import expand
from pymc_demf.gmrf.prior.scales import Scales
from pymc_demf.linalg import supernodal
from pymc_demf.linalg.compiling import kernel, subroutine
from pymc_demf.linalg.symbolic import CholeskyPlan
from pymc_demf.ops.base import NativeOp, disconnected
from pymc_demf.ops.compat import Shape, Tensors

_PARTS = len(CholeskyPlan._fields)


def pack(plan: CholeskyPlan) -> np.ndarray:
    """Return the index arrays of a symbolic Cholesky factorisation, joined into one integer array.

    The arrays' offsets come first, and then the arrays. An Op can then take them as one input.
    """
    return np.concatenate([np.cumsum([_PARTS + 1, *map(len, plan)]), *plan]).astype(np.int64)


@subroutine
def _unpack(packed: np.ndarray) -> CholeskyPlan:
    """Return a symbolic Cholesky factorisation, as views of the one integer array `packed`.

    That array holds the offsets of the factorisation's index arrays, and then those arrays.
    """
    p = [packed[packed[i] : packed[i + 1]] for i in range(_PARTS)]
    return CholeskyPlan(p[0], p[1], p[2], p[3], p[4], p[5], p[6])


@kernel
def _factorise(plan: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a sparse matrix's Cholesky factor, and the pair [log-determinant, 1].

    `plan` is the packed symbolic factorisation, and `values` holds the matrix's stored entries. The
    pair is [0, 0] if the factorisation fails.
    """
    factor, log_det = supernodal.factorise(_unpack(plan), values)
    return factor, np.array([0.0, 0.0] if np.isnan(log_det) else [log_det, 1.0])


@kernel
def _selected_inverse(plan: np.ndarray, values: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Return the gradient of a sparse matrix's log-determinant in its stored entries, `values`.

    It is computed from the matrix's Cholesky `factor` and packed symbolic factorisation `plan`.
    """
    return supernodal.selected_inverse(_unpack(plan), factor)


@kernel
def _unwhiten(
    plan: np.ndarray, values: np.ndarray, factor: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """Return the draw Pᵀ L⁻ᵀ z for white noise z, where the precision Q has P Q Pᵀ = L Lᵀ.

    `factor` holds L, and `plan` its layout and the permutation P. Q's entries `values` are passed
    only so that the Op has a gradient in them.
    """
    return supernodal.backward(_unpack(plan), factor, z.reshape((-1, 1))).ravel()


@kernel
def _unwhiten_adjoint(
    plan: np.ndarray, values: np.ndarray, factor: np.ndarray, u: np.ndarray, u_bar: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Back-propagate the gradient `u_bar` through the draw u = Pᵀ L⁻ᵀ z, for white noise z.

    Return the gradients in the stored entries of the precision Q, and in z. Here P Q Pᵀ = L Lᵀ,
    `factor` holds L, and `plan` its layout and the permutation P. Q's entries `values` are not
    read.
    """
    z_bar = supernodal.forward(_unpack(plan), factor, u_bar.reshape((-1, 1))).ravel()
    return supernodal.backward_adjoint(_unpack(plan), factor, u, z_bar), z_bar


@kernel
def _transpose(
    plan: np.ndarray, values: np.ndarray, factor: np.ndarray, c: np.ndarray
) -> np.ndarray:
    """Return L⁻¹ P c by a forward solve, where the precision Q has P Q Pᵀ = L Lᵀ.

    `factor` holds L, and `plan` its layout and the permutation P. Q's entries `values` are passed
    only so that the Op has a gradient in them.
    """
    return supernodal.forward(_unpack(plan), factor, c.reshape((-1, 1))).ravel()


@kernel
def _whiten(plan: np.ndarray, factor: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the white noise Lᵀ P u of the field u, where the precision Q has P Q Pᵀ = L Lᵀ.

    `factor` holds L, and `plan` its layout and the permutation P.
    """
    return supernodal.whiten(_unpack(plan), factor, u.reshape((-1, 1))).ravel()


class Factorise(NativeOp):
    """An Op that computes the sparse Cholesky factor and log-determinant of a precision matrix.

    Its inputs are the plan and the matrix's entries. Its outputs are the factor and the pair
    (log-determinant, 1), which is (0, 0) if the factorisation fails.
    """

    kernel = _factorise

    def output_types(self, inputs: Tensors) -> list[TensorVariable]:
        return [pt.dvector(), pt.tensor(dtype="float64", shape=(2,))]

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        assert node is not None
        plan = node.inputs[0]
        return [(plan[plan[CholeskyPlan._fields.index("panel_start") + 1] - 1],), (2,)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, False], [False, True]]

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        return [*disconnected(1), cotangents[1][0] * SelectedInverse()(*inputs, outputs[0])]


class SelectedInverse(NativeOp):
    """An Op that computes the gradient of a log-determinant with respect to the matrix's entries.

    That gradient is given by the selected inverse: the inverse on the matrix's sparsity pattern.
    The inputs are the plan, the entries and the Cholesky factor.
    """

    kernel = _selected_inverse
    like = (1,)


class Unwhiten(NativeOp):
    """An Op that turns white noise z into the draw Pᵀ L⁻ᵀ z, whose precision Q has P Q Pᵀ = L Lᵀ.

    Its inputs are the plan, the entries of Q, the factor L, and z.
    """

    kernel: ClassVar[Any] = _unwhiten
    like = (3,)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True], [False], [True]]

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        values_bar, z_bar = UnwhitenAdjoint()(*inputs[:3], outputs[0], cotangents[0])
        return [*disconnected(1), values_bar, *disconnected(1), z_bar]


class Transpose(Unwhiten):
    """An Op that computes L⁻¹ P c, which is the transpose of the linear map in `Unwhiten`.

    Its inputs are the plan, the entries of the precision Q, the factor L of P Q Pᵀ, and c.
    """

    kernel = _transpose

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        c_bar = Unwhiten()(*inputs[:3], cotangents[0])
        values_bar = UnwhitenAdjoint()(*inputs[:3], c_bar, inputs[3])[0]
        return [*disconnected(1), values_bar, *disconnected(1), c_bar]


class UnwhitenAdjoint(NativeOp):
    """An Op that computes the gradients of `Unwhiten` in the precision's entries and the noise.

    Its inputs are the plan, the entries, the factor, the draw u, and the gradient with respect to
    u.
    """

    kernel = _unwhiten_adjoint
    like = (1, 3)


class Whiten(NativeOp):
    """An Op that turns a field u into white noise Lᵀ P u, where its precision Q has P Q Pᵀ = L Lᵀ.

    Its inputs are the plan, the factor L, and u. It only whitens starting values, so it has no
    gradient.
    """

    kernel = _whiten
    like = (2,)


class PowersOp(NativeOp):
    """An Op that computes the matrices G_j = C (C⁻¹G)^j, for the lumped mass C and stiffness G.

    Its inputs are the five index arrays of `Powers.patterns`, the diagonal of C, and the entries of
    G. Row j of its output holds the entries of G_j, on a sparsity pattern that all share.
    """

    kernel = operator.powers

    def output_types(self, inputs: Tensors) -> list[TensorVariable]:
        return [pt.dmatrix()]

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        assert node is not None
        return [(node.inputs[4][0] + 1, shapes[3][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]] * 5 + [[True]] * 2

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        return [*disconnected(5), *PowersAdjoint()(*inputs, outputs[0], cotangents[0])]


class PowersAdjoint(NativeOp):
    """An Op that computes the gradients of `PowersOp` with respect to the mass and the stiffness.

    Its inputs are those of `PowersOp`, then that Op's output and the gradient with respect to it.
    """

    kernel = operator.powers_adjoint
    like = (5, 6)


def add_at(index: np.ndarray, terms: TensorVariable, length: int) -> TensorVariable:
    """Return a vector of the given length whose element i sums the `terms` whose `index` is i."""
    return pt.zeros(length, dtype="float64")[index].inc(terms)


class CholeskyRoot:
    """A square root of a field's prior covariance (a `SymbolicRoot`), by sparse Cholesky.

    The root is R = Pᵀ L⁻ᵀ, where P Q Pᵀ = L Lᵀ for the prior precision Q and a permutation P.
    """

    def __init__(self, field: Field, scales: Scales) -> None:
        self._terms = terms = expand(field)
        self._plan, spatial = pt.constant(pack(terms.plan)), None
        if field.operator_varies:
            stiffness = terms.powers.stiffness_values(scales.stiffness, add_at)
            spatial = PowersOp()(*terms.powers.patterns, scales.mass * field.mesh.mass, stiffness)
        self._values = terms.values(scales, spatial)
        self._factor, result = Factorise()(self._plan, self._values)
        self.log_det, self.factorised = result[0], result[1] > 0

    def unwhiten(self, z: TensorVariable) -> TensorVariable:
        """Return R z, the draw with the prior covariance R Rᵀ that white noise `z` generates."""
        return Unwhiten()(self._plan, self._values, self._factor, z.ravel()).reshape(z.shape)

    def transpose(self, c: TensorVariable) -> TensorVariable:
        """Return Rᵀ c, where R Rᵀ is the prior covariance."""
        return Transpose()(self._plan, self._values, self._factor, c.ravel()).reshape(c.shape)

    def whiten(self, u: TensorVariable) -> TensorVariable:
        """Return R⁻¹ u, the white noise that generates the field `u` with covariance R Rᵀ."""
        return Whiten()(self._plan, self._factor, u.ravel()).reshape(u.shape)

    def quadratic(self, u: TensorVariable) -> TensorVariable:
        """Return the quadratic form uᵀ Q u of the field `u`, where Q is the prior precision."""
        terms, u = self._terms, u.ravel()
        return (self._values * terms.multiplicity * u[terms.rows] * u[terms.columns]).sum()
