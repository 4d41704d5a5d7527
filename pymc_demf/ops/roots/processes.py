"""The temporal process of each spatial eigenmode, as PyTensor graphs.

The three classes of roots here mirror the three temporal models in `gmrf.prior.processes`. Each
represents a square root R of the eigenmodes' covariance in time, R Rᵀ. For arrays of shape (knots,
eigenmodes), `unwhiten` returns R z, `transpose` returns Rᵀ x, and `whiten` returns R⁻¹ x. `log_det`
is the log-determinant of R Rᵀ, and `factorised` is false if R could not be computed.

Throughout, `rates` holds each eigenmode's decay rate, and `steps` the intervals between knots.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_demf.gmrf.prior import chains, processes
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.ops.base import Computed, NativeOp, PythonOp, disconnected
from pymc_demf.ops.compat import Shape, Tensors

_ALWAYS = np.array(True)


class FieldOp:
    """A mixin for Ops that belong to one `Field`, and are equal when their fields are equal."""

    __props__ = ("field",)

    def __init__(self, field: Field) -> None:
        self.field = field

    def __str__(self) -> str:
        return type(self).__name__


class SystemMatrices(FieldOp, NativeOp):
    """The base class of Ops that compute the coefficients of each eigenmode's recursion in time.

    The recursion is s_t = T_t s_{t−1} + g_t z_t, for a state s of size m and white noise z. The
    inputs are the arguments of a kernel in `chains`. The outputs are [T | g], of shape (knots, m,
    m + 1, eigenmodes), and its derivative with respect to the log of each rate.
    """

    __props__ = ("field",)  # type: ignore[assignment]

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        size = processes.state_space_process(self.field).size
        return [(self.field.n_knots, size, size + 1, self.field.mesh.size)] * 2

    def output_types(self, inputs: Tensors) -> list[TensorVariable]:
        return [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes(None, ())]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, False], [self.field.warped] * 2, [True, True]]

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        if isinstance(cotangents[1].type, pt.TensorType):
            raise NotImplementedError("A field has first derivatives in its ranges, not second.")
        (_, steps, rates), bar = inputs, cotangents[0]
        steps_bar = [StepsAdjoint(self.field)(rates, steps, bar)] if self.field.warped else []
        rates_bar = (bar * outputs[1]).sum(axis=(0, 1, 2)) / rates
        return [*disconnected(2 - len(steps_bar)), *steps_bar, rates_bar]


class FirstOrderMatrices(SystemMatrices):
    """An Op for the coefficients of the recursion in time, with linear elements and α_t = 1."""

    kernel = chains.first_order


class SecondOrderMatrices(SystemMatrices):
    """An Op for the coefficients of the recursion in time, with linear elements and α_t = 2."""

    kernel = chains.second_order


class QuadraticMatrices(SystemMatrices):
    """An Op for the coefficients of the recursion in time, with quadratic splines."""

    kernel = chains.quadratic


class ExactMatrices(SystemMatrices):
    """An Op for the coefficients of the recursion of an exact Matérn process of integer α_t."""

    kernel = chains.exact


class AutoregressionMatrices(SystemMatrices):
    """An Op for the coefficients of a stationary autoregression from knot to knot."""

    kernel = chains.autoregression


class FixedMatrices(SystemMatrices):
    """An Op for the coefficients of a random walk or independent fields, which ignore the rates."""

    kernel = chains.fixed


class StepsAdjoint(FieldOp, PythonOp):
    """An Op that computes the gradient with respect to the time steps of a recursion.

    Its inputs are the rates, the steps, and the gradient with respect to the recursion's
    coefficients.
    """

    __props__ = ("field",)

    def make_node(self, rates: TensorVariable, steps: TensorVariable, bar: TensorVariable) -> Apply:
        return Apply(self, [rates, steps, bar], [steps.type()])

    def compute(self, *inputs: np.ndarray) -> Computed:
        return processes.state_space_process(self.field).steps_adjoint(*map(np.array, inputs))


class Recur(NativeOp):
    """An Op that runs each eigenmode's recursion s_t = T_t s_{t−1} + g_t z_t forward in time.

    Its inputs are the coefficients [T | g] and the noise z, of shape (knots, eigenmodes). Its
    output is the states s, of shape (knots, state size, eigenmodes).
    """

    kernel = chains.recur

    def output_types(self, inputs: Tensors) -> list[TensorVariable]:
        return [pt.tensor(dtype="float64", shape=self.shapes(None, [inputs[0].type.shape])[0])]

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        return [(shapes[0][0], shapes[0][1], shapes[0][3])]

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        return list(RecurAdjoint()(*inputs, outputs[0], cotangents[0]))


class RecurAdjoint(NativeOp):
    """An Op that computes the gradients of `Recur` with respect to its coefficients and noise.

    Its inputs are the coefficients, the noise, the states, and the gradient with respect to the
    states.
    """

    kernel = chains.recur_adjoint
    like = (0, 1)


class _StateSpaceRoot:
    """A square root R of each eigenmode's covariance in time, as a state-space recursion."""

    factorised = _ALWAYS

    def __init__(self, field: Field, rates: TensorVariable, steps: TensorVariable) -> None:
        process = processes.state_space_process(field)
        op = next(op for op in SystemMatrices.__subclasses__() if op.kernel is process.kernel)
        self._chain = chain = op(field)(*process.arguments(rates, steps))[0]
        self._move, self._loading, self._size = chain[:, :, :-1], chain[:, :, -1], process.size
        self.log_det = 2 * pt.log(self._loading[:, 0]).sum()

    def unwhiten(self, z: TensorVariable) -> TensorVariable:
        """Return R z for white noise `z`, where R Rᵀ is each spatial eigenmode's time covariance.

        Both `z` and the result have the shape (time, eigenmode).
        """
        return Recur()(self._chain, z)[:, 0]

    def transpose(self, x: TensorVariable) -> TensorVariable:
        """Return Rᵀ x, where R Rᵀ is the covariance in time of each spatial eigenmode.

        `x` has the shape (time, eigenmode). With the state-space transitions T and noise loadings
        g, run λ_t = T_{t+1}ᵀ λ_{t+1} + x_t backward in time, and return g_tᵀ λ_t.
        """
        back = pt.concatenate([self._move[:1], self._move[:0:-1]]).swapaxes(1, 2)
        first = pt.zeros_like(self._loading)[:, 0].set(1)
        return (_recur(back, first, x[::-1])[::-1] * self._loading).sum(axis=1)

    def whiten(self, x: TensorVariable) -> TensorVariable:
        """Return the standardised one-step prediction errors of the time series `x`.

        `x` has one column for each spatial eigenmode. The result is R⁻¹ x, where R is the lower
        Cholesky factor of that eigenmode's covariance in time.
        """
        move, sd = self._move, self._loading[:, 0]
        gain, states = self._loading / sd[:, None], x[:, None]
        if self._size > 1:
            states = _recur(move - gain[:, :, None] * move[:, :1], gain, x)
        return x[1:].inc(-(move[1:, 0] * states[:-1]).sum(axis=1)) / sd


def _recur(move: TensorVariable, loading: TensorVariable, z: TensorVariable) -> TensorVariable:
    """Return the states s_t = T_t s_{t−1} + g_t z_t at every time t, starting from zero.

    `move` holds the transition matrices T, `loading` the vectors g, and `z` the scalar inputs. Time
    is the first axis, and the last runs over independent series.
    """
    return Recur()(pt.concatenate([move, loading[:, :, None]], axis=2), z)


class _SpectralRoot:
    """A square root R of each eigenmode's covariance in time, from independent frequencies.

    It serves cyclic time, and a time-invariant field, which has a single frequency.
    """

    factorised = _ALWAYS

    def __init__(self, field: Field, rates: TensorVariable, steps: TensorVariable) -> None:
        process = processes.temporal_process(field)
        assert isinstance(process, processes.SpectralProcess)
        variances, self._basis = process.variances(rates), process.basis
        self._sd = pt.sqrt(variances)
        self.log_det = pt.log(variances).sum() + field.mesh.size * process.offset

    def unwhiten(self, z: TensorVariable) -> TensorVariable:
        """Return R z for white noise `z`, where R Rᵀ is each spatial eigenmode's time covariance.

        Both `z` and the result have the shape (time, eigenmode).
        """
        return _times(self._basis, z * self._sd)

    def transpose(self, x: TensorVariable) -> TensorVariable:
        """Return Rᵀ x, where R Rᵀ is the covariance in time of each spatial eigenmode.

        Both `x` and the result have the shape (time, eigenmode).
        """
        return _times(self._basis.T, x) * self._sd

    def whiten(self, x: TensorVariable) -> TensorVariable:
        """Return the white noise R⁻¹ x, where R Rᵀ is each spatial eigenmode's time covariance.

        Both `x` and the result have the shape (time, eigenmode).
        """
        return _times(np.linalg.inv(self._basis), x) / self._sd


def _times(matrix: np.ndarray, x: TensorVariable) -> TensorVariable:
    """Return the product of `matrix` and `x`, or `x` itself if the matrix is 1 × 1."""
    return pt.dot(matrix, x) if len(matrix) > 1 else x


class Factors(FieldOp, PythonOp):
    """An Op that computes the dense Cholesky factor of each eigenmode's covariance in time.

    Its inputs are the rates and the steps. Its outputs are the factors and their inverses, both of
    shape (eigenmodes, knots, knots), and the flag 1. If the factorisation fails, they are identity
    matrices and the flag 0.
    """

    __props__ = ("field",)

    def make_node(self, rates: TensorVariable, steps: TensorVariable) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes(None, ())]
        return Apply(self, [rates, pt.as_tensor(steps)], outputs)

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        return [(self.field.mesh.size, self.field.n_knots, self.field.n_knots)] * 2 + [()]

    def compute(self, *inputs: np.ndarray) -> Computed:
        try:
            lower, done = processes.DenseProcess(self.field).factors(*inputs), 1.0
        except np.linalg.LinAlgError:
            lower, done = np.tile(np.eye(self.field.n_knots), (self.field.mesh.size, 1, 1)), 0.0
        return lower, np.linalg.inv(lower), done

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True, False], [self.field.warped, self.field.warped, False]]

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        lower, inverse = (x if isinstance(x.type, pt.TensorType) else None for x in cotangents[:2])
        bar = pt.zeros_like(outputs[0]) if lower is None else lower
        if inverse is not None:
            bar = bar - outputs[1].mT @ inverse @ outputs[1].mT
        rates_bar, steps_bar = FactorsAdjoint(self.field)(*inputs, *outputs[:2], bar)
        return [rates_bar, steps_bar if self.field.warped else disconnected(1)[0]]


class FactorsAdjoint(FieldOp, PythonOp):
    """An Op that computes the gradients of `Factors` with respect to the rates and the steps.

    Its inputs are the rates, the steps, the Cholesky factors, their inverses, and the gradient with
    respect to the factors.
    """

    __props__ = ("field",)

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in inputs[:2]])

    def compute(self, *inputs: np.ndarray) -> Computed:
        rates_bar, steps_bar = processes.DenseProcess(self.field).factors_adjoint(*inputs)
        return rates_bar, np.zeros_like(inputs[1]) if steps_bar is None else steps_bar


class _DenseRoot:
    """A square root R of each eigenmode's covariance in time, held as a dense Cholesky factor.

    It serves a fractional α_t, for which there is no recursion.
    """

    def __init__(self, field: Field, rates: TensorVariable, steps: TensorVariable) -> None:
        self._lower, self._inverse, done = Factors(field)(rates, steps)
        self.factorised = done > 0
        diagonal = (self._lower * np.eye(field.n_knots)).sum(axis=2)
        self.log_det = 2 * pt.log(diagonal).sum()

    def unwhiten(self, z: TensorVariable) -> TensorVariable:
        """Return R z for white noise `z`, where R Rᵀ is each spatial eigenmode's time covariance.

        Both `z` and the result have the shape (time, eigenmode).
        """
        return (self._lower * z.T[:, None]).sum(axis=2).T

    def transpose(self, x: TensorVariable) -> TensorVariable:
        """Return Rᵀ x, where R Rᵀ is the covariance in time of each spatial eigenmode.

        Both `x` and the result have the shape (time, eigenmode).
        """
        return (self._lower * x.T[:, :, None]).sum(axis=1).T

    def whiten(self, x: TensorVariable) -> TensorVariable:
        """Return the white noise R⁻¹ x, where R Rᵀ is each spatial eigenmode's time covariance.

        Both `x` and the result have the shape (time, eigenmode).
        """
        return (self._inverse * x.T[:, None]).sum(axis=2).T


def in_time(
    field: Field, rates: TensorVariable, steps: TensorVariable
) -> _StateSpaceRoot | _SpectralRoot | _DenseRoot:
    """Return a symbolic square root of each spatial eigenmode's covariance in time.

    It is a recursion, a sum over frequencies or a dense factor, as the temporal model of `field`
    requires. `rates` holds the eigenmodes' decay rates, and `steps` the intervals between knots.
    """
    match processes.temporal_process(field):
        case processes.StateSpaceProcess():
            return _StateSpaceRoot(field, rates, steps)
        case processes.SpectralProcess():
            return _SpectralRoot(field, rates, steps)
    return _DenseRoot(field, rates, steps)
