"""The temporal process of each spatial eigenmode, in state-space, spectral or dense form.

Each form is a function of the eigenmodes' decay rates κ and of the time steps. Arrays have the
eigenmodes on their last axis, and are scaled for driving noise of unit variance. Each form gives
the covariance in time and a square root R of it, so that R z has the covariance R Rᵀ for white
noise z. A method named `x_adjoint` is the reverse-mode derivative of the method `x`.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior import chains
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.mesh.temporal import QuadraticBasis
from pymc_demf.theory.matern import flat_constant, matern, matern_derivative_in_log_x

ProcessAdjoint = tuple[np.ndarray, np.ndarray | None]
"""The gradients in the eigenmodes' rates and in the time steps, or None for fixed steps."""


class Root(NamedTuple):
    """A square root R of a covariance matrix R Rᵀ, as two functions.

    `times(z)` returns R z, which turns white noise into a draw, and `transpose(x)` returns Rᵀ x.
    Both act on arrays of shape (knots, eigenmodes) or (knots, vertices).
    """

    times: Callable[[np.ndarray], np.ndarray]
    transpose: Callable[[np.ndarray], np.ndarray]


def _dense_root(root: np.ndarray) -> Root:
    """Wrap explicit square roots, of shape (knots, knots, eigenmodes), as a `Root`."""
    return Root(lambda z: (root * z).sum(axis=1), lambda x: (root * x[:, None]).sum(axis=0))


class StateSpaceProcess:
    """The eigenmodes' temporal process as a state-space model, for integer α_t on an interval.

    Its recursions cost time linear in the number of knots. `kernel` is the function of `chains`
    that computes its transition matrices, and `size` is the length of the state.
    """

    def __init__(self, field: Field) -> None:
        self._field, self.alpha_t = field, int(field.order.alpha_t)
        self.kernel: Callable[..., chains.Pair] = (
            chains.first_order if self.alpha_t == 1 else chains.second_order
        )
        self.size = self.alpha_t
        self._table = None
        if field.in_time:
            coefficients, variances = field.autoregression
            self.kernel, self._table = (
                chains.fixed,
                np.column_stack([coefficients, variances**0.5]).ravel(),
            )
        elif field.time_basis == "exact":
            self.kernel = chains.exact
        elif field.domain and field.time_basis == "quadratic":
            basis = field.domain.temporal
            assert isinstance(basis, QuadraticBasis)
            start = basis.spline_values(np.zeros((1, 3), dtype=int), np.zeros(3))
            self._table = np.concatenate([basis.quadrature(), start]).ravel()
            self.kernel, self.size = chains.quadratic, 2
        self.lags = 0 if self.kernel is chains.exact else self.size - 1
        """The number of lagged values that the state holds, besides the current one."""

    def arguments(
        self, rates: Numeric, steps: Numeric, direction: int = -1
    ) -> tuple[np.ndarray, Numeric, Numeric]:
        """Return the arguments with which `kernel` computes the state-space matrices.

        The kernel's derivative is then with respect to the log rates if `direction` is −1, and
        otherwise with respect to the log of the time step with that index.
        """
        table = steps if self._table is None else self._table
        return np.array([self.alpha_t, direction]), table, rates

    def chain(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the matrices [T | g] of the recursion s_t = T_t s_{t−1} + g_t z_t.

        The shape is (knots, size, size + 1, eigenmodes).
        """
        return self.kernel(*self.arguments(rates, steps))[0]

    def chain_adjoint(
        self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray
    ) -> ProcessAdjoint:
        """Return the gradients in the rates and time steps, given the gradient `bar` in `chain`."""
        derivative = self.kernel(*self.arguments(rates, steps))[1]
        steps_bar = self.steps_adjoint(rates, steps, bar) if self._field.warped else None
        return (bar * derivative).sum(axis=(0, 1, 2)) / rates, steps_bar

    def steps_adjoint(self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray) -> np.ndarray:
        """Return the gradient in the time steps, given `bar`, the gradient in `chain`.

        It runs the kernel once for each time step.
        """
        derivatives = (self.kernel(*self.arguments(rates, steps, k))[1] for k in range(len(steps)))
        return np.array([np.vdot(derivative, bar) for derivative in derivatives]) / steps

    def root(self, rates: np.ndarray, steps: np.ndarray) -> Root:
        """Return the lower-triangular square root of each eigenmode's covariance in time."""
        chain = self.chain(rates, steps)

        def transpose(x: np.ndarray) -> np.ndarray:
            """Return Rᵀ x for the square root R, by the reverse pass of the recursion."""
            states = self._as_states(x)
            return chains.recur_adjoint(chain, x, states, states)[1]

        return Root(lambda z: chains.recur(chain, z)[:, 0], transpose)

    def whiten(self, rates: np.ndarray, steps: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the standardised innovations R⁻¹ x of the series `x` (knots, eigenmodes).

        R is the covariance's lower-triangular square root, so no innovation depends on a later
        value.
        """
        chain = self.chain(rates, steps)
        z, state = np.empty(x.shape), np.zeros((self.size, len(rates)))
        for t, system in enumerate(chain):
            state = (system[:, :-1] * state).sum(axis=1)
            z[t] = (x[t] - state[0]) / system[0, -1]
            state += system[:, -1] * z[t]
        return z

    def log_det(self, rates: np.ndarray, steps: np.ndarray) -> float:
        """Return the sum over eigenmodes of the log-determinant of the covariance in time."""
        return 2 * np.log(self.chain(rates, steps)[:, 0, -1]).sum()

    def log_det_adjoint(self, rates: np.ndarray, steps: np.ndarray) -> ProcessAdjoint:
        """Return the gradients of `log_det` with respect to the rates and the time steps."""
        chain = self.chain(rates, steps)
        bar = np.zeros(chain.shape)
        bar[:, 0, -1] = 2 / chain[:, 0, -1]
        return self.chain_adjoint(rates, steps, bar)

    def covariance(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return each eigenmode's covariance in time, with shape (knots, knots, eigenmodes)."""
        root = self._impulse_responses(self.chain(rates, steps))[1][:, :, 0].T.copy()
        return (root @ root.mT).T

    def covariance_adjoint(
        self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray
    ) -> ProcessAdjoint:
        """Return the gradients in the rates and time steps, given the gradient in `covariance`.

        That gradient, `bar`, must be symmetric in its two axes of knots.
        """
        chain = self.chain(rates, steps)
        units, states = self._impulse_responses(chain)
        columns_bar = (2 * bar.T.copy() @ states[:, :, 0].T.copy()).T
        chain_bar = sum(
            chains.recur_adjoint(chain, z, path, self._as_states(x))[0]
            for z, path, x in zip(units, states, columns_bar, strict=True)
        )
        return self.chain_adjoint(rates, steps, np.asarray(chain_bar))

    def _impulse_responses(self, chain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a unit impulse of noise at each knot, and the states that each one produces.

        The states' first components are the columns of the covariance's square root.
        """
        units = np.repeat(np.eye(len(chain))[..., None], chain.shape[3], axis=2)
        return units, np.array([chains.recur(chain, z) for z in units])

    def _as_states(self, x: np.ndarray) -> np.ndarray:
        """Return states (knots, size, eigenmodes) whose first component is `x`, and the rest 0."""
        states = np.zeros((len(x), self.size, x.shape[1]))
        states[:, 0] = x
        return states


class SpectralProcess:
    """The eigenmodes' temporal process in spectral form, for cyclic time.

    The process is a sum of fixed periodic functions, the columns of `basis`, with independent
    coefficients. A purely spatial field is the special case of one knot and one frequency. `offset`
    is the basis's contribution to the log-determinant of each eigenmode's covariance.
    """

    def __init__(self, field: Field) -> None:
        self._alpha_t, self._squared_frequencies, self.basis = (
            field.order.alpha_t,
            np.zeros(1),
            np.ones((1, 1)),
        )
        self._excess = np.zeros(1)
        if field.domain:
            self._squared_frequencies, self.basis = field.domain.temporal.fourier_modes
        if field.domain and field.time_basis == "quadratic" and self._alpha_t == 2:
            # For splines, the matrix of second derivatives is not the square of that of first
            # derivatives, so each frequency's precision needs a correction.
            curvature = (self.basis * (field.domain.temporal.matrices(2)[4] @ self.basis)).sum(
                axis=0
            )
            self._excess = np.append(0, (curvature - self._squared_frequencies**2)[1:])
        self.offset = 2 * np.linalg.slogdet(self.basis)[1]

    def variances(self, rates: Numeric) -> Numeric:
        """Return the variance of each frequency's coefficient in each eigenmode's process.

        The shape is (frequencies, eigenmodes). The decay `rates` may be an array or a symbolic
        tensor.
        """
        return (
            (rates**2 + self._squared_frequencies[:, None]) ** self._alpha_t + self._excess[:, None]
        ) ** -1

    def _adjoint(self, rates: np.ndarray, bar: np.ndarray) -> ProcessAdjoint:
        """Return the gradient in the rates, given that in `variances`, and None for the steps."""
        power = self._alpha_t * (rates**2 + self._squared_frequencies[:, None]) ** (
            self._alpha_t - 1
        )
        return -2 * rates * (bar * self.variances(rates) ** 2 * power).sum(axis=0), None

    def root(self, rates: np.ndarray, steps: np.ndarray) -> Root:
        """Return a square root of each eigenmode's covariance in time. `steps` is unused."""
        sd = np.sqrt(self.variances(rates))
        return Root(lambda z: self.basis @ (sd * z), lambda x: sd * (self.basis.T @ x))

    def log_det(self, rates: np.ndarray, steps: np.ndarray) -> float:
        """Return the sum over eigenmodes of the log-determinant of the covariance in time."""
        return np.log(self.variances(rates)).sum() + len(rates) * self.offset

    def log_det_adjoint(self, rates: np.ndarray, steps: np.ndarray) -> ProcessAdjoint:
        """Return the gradient of `log_det` with respect to the rates, and None for the steps."""
        return self._adjoint(rates, 1 / self.variances(rates))

    def covariance(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return each eigenmode's covariance in time, with shape (knots, knots, eigenmodes)."""
        return (self.basis[:, None] * self.basis) @ self.variances(rates)

    def covariance_adjoint(
        self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray
    ) -> ProcessAdjoint:
        """Return the gradient in the rates, given that in `covariance`, and None for the steps."""
        return self._adjoint(
            rates, np.tensordot(self.basis[:, None] * self.basis, bar, ((0, 1),) * 2)
        )


class DenseProcess:
    """The eigenmodes' temporal process as dense Matérn covariance matrices over the knots.

    It serves a fractional α_t on an interval, which has no finite state-space form.
    """

    def __init__(self, field: Field) -> None:
        self._warped, self._nu = field.warped, field.order.alpha_t - 0.5
        self._constant = flat_constant(field.order.alpha_t, 1)

    def _by_lag(
        self,
        function: Callable[[float, np.ndarray], np.ndarray],
        rates: np.ndarray,
        steps: np.ndarray,
    ) -> np.ndarray:
        """Return `function(ν, rate × lag)` times the variance, for all pairs of knots.

        ν is the Matérn smoothness α_t − 1/2, and the shape is (knots, knots, eigenmodes). Each
        distinct lag is evaluated only once.
        """
        lags = np.abs(_time_differences(steps))
        key = np.round(lags / steps.min(), 9)
        _, first, slots = np.unique(key, return_index=True, return_inverse=True)
        table = function(self._nu, np.outer(lags.ravel()[first], rates))
        return (table * self._constant * rates ** (-2 * self._nu))[slots.reshape(lags.shape)]

    def covariance(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return each eigenmode's covariance in time, with shape (knots, knots, eigenmodes)."""
        return self._by_lag(matern, rates, steps)

    def covariance_adjoint(
        self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray
    ) -> ProcessAdjoint:
        """Return the gradients in the rates and time steps, given the gradient in `covariance`.

        That gradient, `bar`, must be symmetric in its two axes of knots.
        """
        by_lag = bar * self._by_lag(matern_derivative_in_log_x, rates, steps)
        by_rate = (by_lag - 2 * self._nu * bar * self.covariance(rates, steps)).sum(axis=(0, 1))
        if not self._warped:
            return by_rate / rates, None
        by_knot = 2 * (by_lag.sum(axis=2) / (_time_differences(steps) + np.eye(len(bar)))).sum(
            axis=1
        )
        return by_rate / rates, -np.cumsum(by_knot)[:-1]

    def factors(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the Cholesky factors of the covariances, with shape (eigenmodes, knots, knots).

        Raises `LinAlgError` if a covariance is numerically singular.
        """
        return np.linalg.cholesky(self.covariance(rates, steps).T)

    def factors_adjoint(
        self,
        rates: np.ndarray,
        steps: np.ndarray,
        lower: np.ndarray,
        inverse: np.ndarray,
        bar: np.ndarray,
    ) -> ProcessAdjoint:
        """Return the gradients in the rates and time steps, given the gradient in `factors`.

        `lower` holds the Cholesky factors, `inverse` their inverses, and `bar` that gradient.
        """
        n = len(steps) + 1
        half = inverse.mT @ ((lower.mT @ bar) * (np.tri(n) - np.eye(n) / 2)) @ inverse
        return self.covariance_adjoint(rates, steps, (half + half.mT).T / 2)

    def root(self, rates: np.ndarray, steps: np.ndarray) -> Root:
        """Return a square root of each eigenmode's covariance in time.

        It is the Cholesky factor, or comes from an eigendecomposition if any factorisation fails.
        """
        try:
            root = self.factors(rates, steps)
        except np.linalg.LinAlgError:
            # An eigenmode is nearly constant in time, so its covariance is numerically singular.
            values, vectors = np.linalg.eigh(self.covariance(rates, steps).T)
            root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        return _dense_root(root.transpose(1, 2, 0))


def _time_differences(steps: np.ndarray) -> np.ndarray:
    """Return the matrix of signed time differences t_i − t_j between knots with these steps."""
    times = np.append(0, np.cumsum(steps))
    return times[:, None] - times


TemporalProcess = StateSpaceProcess | SpectralProcess | DenseProcess
"""The temporal process of a field's eigenmodes, in any of its three forms."""


@lru_cache(maxsize=16)
def temporal_process(field: Field) -> TemporalProcess:
    """Return the eigenmodes' temporal process, in the form that suits the field's α_t and times."""
    if not field.on_interval:
        return SpectralProcess(field)
    return DenseProcess(field) if field.order.alpha_t % 1 else StateSpaceProcess(field)


def state_space_process(field: Field) -> StateSpaceProcess:
    """Return the eigenmodes' temporal process, for a field known to have a state-space form."""
    process = temporal_process(field)
    assert isinstance(process, StateSpaceProcess)
    return process
