"""The sparse Cholesky route in a graph.

The factor is a by-product that is never differentiated: each Op that uses it also takes the
matrix's values, and sends its adjoint straight to them.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_demf.gmrf.prior import operator
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.precision import expand
from pymc_demf.gmrf.prior.scales import Scales
from pymc_demf.linalg import supernodal
from pymc_demf.linalg.compiling import kernel
from pymc_demf.linalg.symbolic import CholeskyPlan
from pymc_demf.ops.base import NativeOp, disconnected
from pymc_demf.ops.compat import Shape, Tensors

_PARTS = len(CholeskyPlan._fields)


def pack(plan: CholeskyPlan) -> np.ndarray:
    """The plan as one array, so that it is one input of an Op: offsets first, then the parts."""
    return np.concatenate([np.cumsum([_PARTS + 1, *map(len, plan)]), *plan]).astype(np.int64)


@kernel
def _unpack(packed: np.ndarray) -> CholeskyPlan:
    p = [packed[packed[i] : packed[i + 1]] for i in range(_PARTS)]
    return CholeskyPlan(p[0], p[1], p[2], p[3], p[4], p[5], p[6])


@kernel
def _factorise(plan: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    factor, log_det = supernodal.factorise(_unpack(plan), values)
    return factor, np.array([0.0, 0.0] if np.isnan(log_det) else [log_det, 1.0])


@kernel
def _selected_inverse(plan: np.ndarray, values: np.ndarray, factor: np.ndarray) -> np.ndarray:
    return supernodal.selected_inverse(_unpack(plan), factor)


@kernel
def _colour(plan: np.ndarray, values: np.ndarray, factor: np.ndarray, z: np.ndarray) -> np.ndarray:
    return supernodal.backward(_unpack(plan), factor, z.reshape((-1, 1))).ravel()


@kernel
def _colour_adjoint(
    plan: np.ndarray, values: np.ndarray, factor: np.ndarray, u: np.ndarray, u_bar: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    z_bar = supernodal.forward(_unpack(plan), factor, u_bar.reshape((-1, 1))).ravel()
    return supernodal.backward_adjoint(_unpack(plan), factor, u, z_bar), z_bar


@kernel
def _transpose(
    plan: np.ndarray, values: np.ndarray, factor: np.ndarray, c: np.ndarray
) -> np.ndarray:
    return supernodal.forward(_unpack(plan), factor, c.reshape((-1, 1))).ravel()


@kernel
def _whiten(plan: np.ndarray, factor: np.ndarray, u: np.ndarray) -> np.ndarray:
    return supernodal.whiten(_unpack(plan), factor, u.reshape((-1, 1))).ravel()


class Factorise(NativeOp):
    """(plan, values) → the factor, and the pair (log-determinant, 1), or (0, 0) on failure."""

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
    """(plan, values, factor) → the log-determinant's derivative in the values."""

    kernel = _selected_inverse
    like = (1,)


class Colour(NativeOp):
    """(plan, values, factor, z) → Pᵀ L⁻ᵀ z."""

    kernel: ClassVar[Any] = _colour
    like = (3,)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True], [False], [True]]

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        values_bar, z_bar = ColourAdjoint()(*inputs[:3], outputs[0], cotangents[0])
        return [*disconnected(1), values_bar, *disconnected(1), z_bar]


class Transpose(Colour):
    """(plan, values, factor, c) → L⁻¹ P c."""

    kernel = _transpose

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        c_bar = Colour()(*inputs[:3], cotangents[0])
        values_bar = ColourAdjoint()(*inputs[:3], c_bar, inputs[3])[0]
        return [*disconnected(1), values_bar, *disconnected(1), c_bar]


class ColourAdjoint(NativeOp):
    """(plan, values, factor, u, its adjoint) → the adjoints of the values and z."""

    kernel = _colour_adjoint
    like = (1, 3)


class Whiten(NativeOp):
    """(plan, factor, u) → Lᵀ P u. It only turns starting values into whitened ones."""

    kernel = _whiten
    like = (2,)


class PowersOp(NativeOp):
    """(five tables, C, G) → the matrices G_j."""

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
    """(the inputs of `PowersOp`, its output, that output's adjoint) → the adjoints of C and G."""

    kernel = operator.powers_adjoint
    like = (5, 6)


def _add_at(index: np.ndarray, terms: TensorVariable, length: int) -> TensorVariable:
    return pt.zeros(length, dtype="float64")[index].inc(terms)


class CholeskyRoot:
    """The `SymbolicRoot` R = Pᵀ L⁻ᵀ, from the sparse factor of Q."""

    def __init__(self, field: Field, scales: Scales) -> None:
        self._terms = terms = expand(field)
        self._plan, spatial = pt.constant(pack(terms.plan)), None
        if field.operator_varies:
            stiffness = terms.powers.stiffness_values(scales.stiffness, _add_at)
            spatial = PowersOp()(*terms.powers.patterns, scales.mass * field.mesh.mass, stiffness)
        self._values = terms.values(scales, spatial)
        self._factor, result = Factorise()(self._plan, self._values)
        self.log_det, self.factorised = result[0], result[1] > 0

    def colour(self, z: TensorVariable) -> TensorVariable:
        return Colour()(self._plan, self._values, self._factor, z.ravel()).reshape(z.shape)

    def transpose(self, c: TensorVariable) -> TensorVariable:
        return Transpose()(self._plan, self._values, self._factor, c.ravel()).reshape(c.shape)

    def whiten(self, u: TensorVariable) -> TensorVariable:
        return Whiten()(self._plan, self._factor, u.ravel()).reshape(u.shape)

    def quadratic(self, u: TensorVariable) -> TensorVariable:
        terms, u = self._terms, u.ravel()
        return (self._values * terms.multiplicity * u[terms.rows] * u[terms.columns]).sum()
