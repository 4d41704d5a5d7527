"""The modal route in a graph."""

from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_demf.gmrf import chains, modal
from pymc_demf.gmrf.field import Field
from pymc_demf.linalg.lapack import kernel
from pymc_demf.linalg.product import times_transpose
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.ops.base import NativeOp, disconnected
from pymc_demf.theory.scales import Gammas


class ChainCoefficients(NativeOp):
    """(α_t, steps, rates) → the recursion's coefficients, and their slopes for the adjoint."""

    kernel = chains.coefficients_and_slopes

    def output_types(self, inputs: list[Any]) -> list[Any]:
        shape = (3, inputs[1].type.shape[0] + 1, inputs[2].type.shape[0])
        return [pt.tensor(dtype="float64", shape=shape) for _ in range(2)]

    def shapes(self, node: Any, shapes: Any) -> list[Any]:
        return [(3, shapes[1][0] + 1, shapes[2][0])] * 2

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False, False], [False, False], [True, True]]

    def adjoint(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if isinstance(cotangents[1].type, pt.TensorType):
            raise NotImplementedError("A field has first derivatives in its ranges, not second.")
        return [*disconnected(2), (cotangents[0] * outputs[1]).sum(axis=(0, 1)) / inputs[2]]


class Recur(NativeOp):
    """(coefficients, innovations) → the modes in time."""

    kernel = chains.recur
    like = (1,)

    def adjoint(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return list(RecurAdjoint()(inputs[0], outputs[0], cotangents[0]))


class RecurAdjoint(NativeOp):
    kernel = chains.recur_adjoint
    like = (0, 1)


@kernel
def _times_transpose(x: np.ndarray, matrix: np.ndarray, transpose: np.ndarray) -> np.ndarray:
    return times_transpose(x, matrix)


class TimesTranspose(NativeOp):
    """(x, M, Mᵀ) → x Mᵀ, for a fixed square M."""

    kernel = _times_transpose
    like = (0,)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [False], [False]]

    def adjoint(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [self(cotangents[0], inputs[2], inputs[1]), *disconnected(2)]


@lru_cache(maxsize=2)
def _bases(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    return mesh._modes[1], np.ascontiguousarray(mesh._modes[1].T)


class ModalRoute:
    """Whitening and density at given scales, for values of shape (knots, vertices)."""

    def __init__(self, field: Field, gammas: Gammas) -> None:
        self._field, self._bases = field, [pt.constant(basis) for basis in _bases(field.mesh)]
        rates, factor = modal.spectrum(field, gammas)
        if field.on_interval:
            self._a = ChainCoefficients()(np.array([field.order.alpha_t]), field.steps, rates)[0]
            self._variances = self._a[2] * factor
        else:
            self._variances = modal.cycle_variances(field, rates) * factor
        self.log_det = modal.log_det_offset(field) - pt.log(self._variances).sum()
        self.factorised = pt.as_tensor(np.array(True))

    def colour(self, z: Any) -> Any:
        x = z * pt.sqrt(self._variances)
        if self._field.on_interval:
            x = Recur()(self._a, x)
        elif self._field.cyclic:
            x = pt.dot(modal.cycle(self._field)[1], x)
        return TimesTranspose()(x, *self._bases)

    def whiten(self, u: Any) -> Any:
        e = x = TimesTranspose()(u * self._field.mesh.mass, *self._bases[::-1])
        if self._field.on_interval:
            for lag in range(1, self._field.order.alpha_t + 1):
                e = e[lag:].inc(-self._a[lag - 1, lag:] * x[:-lag])
        elif self._field.cyclic:
            e = pt.dot(modal.cycle(self._field)[2], x)
        return e / pt.sqrt(self._variances)

    def quadratic(self, u: Any) -> Any:
        return pt.square(self.whiten(u)).sum()
