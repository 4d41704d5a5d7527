"""A symbolic square root of a field's covariance as a power of its operator (`method="rational"`).

Each Op's first inputs are the entries of the operator S, the top of its spectrum, and a power.
They define the matrix (1 + S)^(−power) of `gmrf.prior.rough.operator`.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.rough.operator import Power, operator_of
from pymc_demf.gmrf.prior.scales import Scales
from pymc_demf.memory import releasable_cache
from pymc_demf.ops.base import Computed, PythonOp
from pymc_demf.ops.compat import Shape, Tensors
from pymc_demf.ops.roots.cholesky import add_at
from pymc_demf.ops.roots.processes import FieldOp, in_time


@releasable_cache(2)
def _latest(field: Field, entries: bytes, top: float, power: float) -> Power:
    """Return a power of a `field`'s operator, whose factors a gradient's Ops then share."""
    return Power(operator_of(field), np.frombuffer(entries), top, power)


class _PowerOp(FieldOp, PythonOp):
    """The base class of Ops on a power of the operator if `sign` is 1, or on its inverse if −1.

    `like` gives, for each output, the index of the input with the same type.
    """

    __props__ = ("field", "sign")  # type: ignore[assignment]
    like: tuple[int, ...]

    def __init__(self, field: Field, sign: int = 1) -> None:
        self.field, self.sign = field, sign

    def make_node(self, *inputs: TensorVariable) -> Apply:
        tensors = [pt.as_tensor(x).astype("float64") for x in inputs]
        return Apply(self, tensors, [tensors[i].type() for i in self.like])

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        return [shapes[i] for i in self.like]

    def power(self, inputs: Sequence[np.ndarray]) -> Power:
        """Return the matrix that the first three `inputs` define."""
        return _latest(self.field, inputs[0].tobytes(), float(inputs[1]), float(inputs[2]))


class TimesPower(_PowerOp):
    """An Op that multiplies each row of its last input by the matrix."""

    like = (3,)

    def compute(self, *inputs: np.ndarray) -> Computed:
        return np.ascontiguousarray(self.power(inputs).times(inputs[3], self.sign))

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        return list(TimesPowerAdjoint(self.field, self.sign)(*inputs, cotangents[0]))


class TimesPowerAdjoint(_PowerOp):
    """An Op that computes the gradients of `TimesPower`, from its inputs and its result's."""

    like = (0, 1, 2, 3)

    def compute(self, *inputs: np.ndarray) -> Computed:
        *parameters, rows = self.power(inputs).times_adjoint(inputs[3], self.sign, inputs[4])
        return *parameters, np.ascontiguousarray(rows)


class PowerLogDet(_PowerOp):
    """An Op that computes the matrix's log-determinant."""

    like = (1,)

    def compute(self, *inputs: np.ndarray) -> Computed:
        return self.power(inputs).log_det()

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        return [cotangents[0] * x for x in PowerLogDetAdjoint(self.field)(*inputs)]


class PowerLogDetAdjoint(_PowerOp):
    """An Op that computes the gradients of the matrix's log-determinant."""

    like = (0, 1, 2)

    def compute(self, *inputs: np.ndarray) -> Computed:
        return self.power(inputs).log_det_adjoint()


class RationalRoot:
    """A square root of a field's prior covariance (a `SymbolicRoot`), by sparse solves alone.

    In space it is √noise C^(−1/2) (1 + S)^(−α/2), for the lumped mass C and the field's order α.
    """

    def __init__(self, field: Field, scales: Scales) -> None:
        self._field, operator, size = field, operator_of(field), field.mesh.size
        self._power = operator.entries(scales, add_at), operator.top(scales), scales.alpha_e / 2
        self._sds = pt.sqrt(scales.noise / operator.mass(scales))
        self._time = in_time(field, pt.ones(size, "float64") * scales.rate, field.steps)
        in_space = pt.log(self._sds).sum() + PowerLogDet(field)(*self._power)
        self.log_det = -2 * field.n_knots * in_space - self._time.log_det
        self.factorised = self._time.factorised

    def unwhiten(self, z: TensorVariable) -> TensorVariable:
        """Return R z, the draw with the prior covariance R Rᵀ that white noise `z` generates."""
        return TimesPower(self._field)(*self._power, self._time.unwhiten(z)) * self._sds

    def transpose(self, c: TensorVariable) -> TensorVariable:
        """Return Rᵀ c, where R Rᵀ is the prior covariance."""
        return self._time.transpose(TimesPower(self._field)(*self._power, c * self._sds))

    def whiten(self, u: TensorVariable) -> TensorVariable:
        """Return R⁻¹ u, the white noise that generates the field `u` with covariance R Rᵀ."""
        return self._time.whiten(TimesPower(self._field, -1)(*self._power, u / self._sds))

    def quadratic(self, u: TensorVariable) -> TensorVariable:
        """Return the quadratic form uᵀ Q u of the field `u`, where Q is the prior precision."""
        return pt.square(self.whiten(u)).sum()
