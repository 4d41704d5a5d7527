"""The temporal process of each spatial eigenmode, in state-space, spectral or dense form.

Each form is a function of the eigenmodes' decay rates κ and of the time steps. Arrays have the
eigenmodes on their last axis, and are scaled for driving noise of unit variance. Each form gives
the covariance in time and a square root R of it, so that R z has the covariance R Rᵀ for white
noise z. A method named `x_adjoint` is the reverse-mode derivative of the method `x`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior import chains
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.memory import releasable_cache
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
    """Return the functions z ↦ R z and x ↦ Rᵀ x, for a stack of matrices R = `root[:, :, i]`.

    The functions take arrays of shape (times, series), and apply matrix i to column i.
    """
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
        if field.in_time == "ar1":
            self.kernel = chains.autoregression
        elif field.in_time:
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
        """Return the inputs of the compiled function that builds the state-space matrices.

        They are [order in time, `direction`], the time `steps` (or a fixed table of spline values
        or AR coefficients), and the decay `rates`. That function also differentiates the matrices:
        in the log rates if `direction` is −1, and otherwise in the log of the step with that index.
        """
        table = steps if self._table is None else self._table
        return np.array([self.alpha_t, direction]), table, rates

    def chain(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the transition matrices T_t and noise loadings g_t of s_t = T_t s_{t−1} + g_t z_t.

        z_t is standard normal and s_t[0] is the process, at knots `steps` apart, for each decay
        rate in `rates`. The result is [T_t | g_t], of shape (knots, m, m + 1, rates) for m states.
        """
        return self.kernel(*self.arguments(rates, steps))[0]

    def chain_adjoint(
        self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray
    ) -> ProcessAdjoint:
        """Return a scalar's gradients in the decay `rates` and the time `steps` (None if fixed).

        `bar` is its gradient in the state-space model's transition matrices, with the noise
        loadings as a last column: shape (knots, m, m + 1, rates) for a state of length m.
        """
        derivative = self.kernel(*self.arguments(rates, steps))[1]
        steps_bar = self.steps_adjoint(rates, steps, bar) if self._field.warped else None
        return (bar * derivative).sum(axis=(0, 1, 2)) / rates, steps_bar

    def steps_adjoint(self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray) -> np.ndarray:
        """Return a scalar's gradient in the time `steps`, at the decay `rates`.

        `bar` is its gradient in the state-space model's transition matrices and noise loadings.
        Those are recomputed once for each time step.
        """
        derivatives = (self.kernel(*self.arguments(rates, steps, k))[1] for k in range(len(steps)))
        return np.array([np.vdot(derivative, bar) for derivative in derivatives]) / steps

    def root(self, rates: np.ndarray, steps: np.ndarray) -> Root:
        """Return z ↦ R z and x ↦ Rᵀ x, for the Cholesky factor R of the covariance in time.

        Both act on arrays with a row per knot, `steps` apart, and a column per decay rate in
        `rates`.
        """
        chain = self.chain(rates, steps)

        def transpose(x: np.ndarray) -> np.ndarray:
            """Return Rᵀ x, where R is the Cholesky factor of each column's covariance in time."""
            states = self._as_states(x)
            return chains.recur_adjoint(chain, x, states, states)[1]

        return Root(lambda z: chains.recur(chain, z)[:, 0], transpose)

    def whiten(self, rates: np.ndarray, steps: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the standardised one-step prediction errors of the time series in `x`.

        Each column follows this process with its own decay rate in `rates`, at knots `steps` apart.
        """
        chain = self.chain(rates, steps)
        z, state = np.empty(x.shape), np.zeros((self.size, len(rates)))
        for t, system in enumerate(chain):
            state = (system[:, :-1] * state).sum(axis=1)
            z[t] = (x[t] - state[0]) / system[0, -1]
            state += system[:, -1] * z[t]
        return z

    def log_det(self, rates: np.ndarray, steps: np.ndarray) -> float:
        """Return the log-determinant of the covariance in time, summed over the decay `rates`."""
        return 2 * np.log(self.chain(rates, steps)[:, 0, -1]).sum()

    def log_det_adjoint(self, rates: np.ndarray, steps: np.ndarray) -> ProcessAdjoint:
        """Return the gradients of log det(covariance in time), summed over the decay `rates`.

        They are with respect to `rates` and to the time `steps`; the latter is None for fixed
        steps.
        """
        chain = self.chain(rates, steps)
        bar = np.zeros(chain.shape)
        bar[:, 0, -1] = 2 / chain[:, 0, -1]
        return self.chain_adjoint(rates, steps, bar)

    def covariance(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the process's covariance between time knots `steps` apart, for each decay rate.

        The shape is (knots, knots, rates), and the driving noise has unit variance.
        """
        root = self._impulse_responses(self.chain(rates, steps))[1][:, :, 0].T.copy()
        return (root @ root.mT).T

    def covariance_adjoint(
        self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray
    ) -> ProcessAdjoint:
        """Return a scalar's gradients in the decay `rates` and the time `steps` (None if fixed).

        `bar` is its gradient in the process's covariance matrices in time. It has shape
        (knots, knots, rates), and must be symmetric in the first two axes.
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
        """Return a unit impulse of noise at each time knot, and the states that each one produces.

        `chain` holds the transition matrices and noise loadings of independent series. The shapes
        are (impulses, knots, series) and (impulses, knots, state length, series).
        """
        # The states' first components are the columns of the covariance's square root.
        units = np.repeat(np.eye(len(chain))[..., None], chain.shape[3], axis=2)
        return units, np.array([chains.recur(chain, z) for z in units])

    def _as_states(self, x: np.ndarray) -> np.ndarray:
        """Pad `x` (knots, series) with zeros to (knots, state length, series), as component 0."""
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
        """Return the variances of the periodic process's Fourier coefficients, for each decay rate.

        The shape is (frequencies, rates). `rates` may be an array or a symbolic tensor.
        """
        return (
            (rates**2 + self._squared_frequencies[:, None]) ** self._alpha_t + self._excess[:, None]
        ) ** -1

    def _adjoint(self, rates: np.ndarray, bar: np.ndarray) -> ProcessAdjoint:
        """Return a scalar's gradient in the decay `rates`, and None for the fixed time steps.

        `bar` is its gradient in the Fourier coefficients' variances, of shape (frequencies, rates).
        """
        power = self._alpha_t * (rates**2 + self._squared_frequencies[:, None]) ** (
            self._alpha_t - 1
        )
        return -2 * rates * (bar * self.variances(rates) ** 2 * power).sum(axis=0), None

    def root(self, rates: np.ndarray, steps: np.ndarray) -> Root:
        """Return z ↦ R z and x ↦ Rᵀ x, where R Rᵀ is the periodic process's covariance in time.

        Both act on arrays with a row per knot and a column per decay rate. `steps` is unused.
        """
        sd = np.sqrt(self.variances(rates))
        return Root(lambda z: self.basis @ (sd * z), lambda x: sd * (self.basis.T @ x))

    def log_det(self, rates: np.ndarray, steps: np.ndarray) -> float:
        """Return the log-determinant of the covariance in time, summed over the decay `rates`.

        `steps` is unused.
        """
        return np.log(self.variances(rates)).sum() + len(rates) * self.offset

    def log_det_adjoint(self, rates: np.ndarray, steps: np.ndarray) -> ProcessAdjoint:
        """Return the gradient in the decay `rates` of the summed log det(covariance in time).

        The second result, the gradient in the unused time `steps`, is None.
        """
        return self._adjoint(rates, 1 / self.variances(rates))

    def covariance(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the periodic process's covariance between time knots, for each decay rate.

        The shape is (knots, knots, rates). `steps` is unused.
        """
        return (self.basis[:, None] * self.basis) @ self.variances(rates)

    def covariance_adjoint(
        self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray
    ) -> ProcessAdjoint:
        """Return a scalar's gradient in the decay `rates`, and None for the unused time `steps`.

        `bar` is its gradient in the covariance matrices in time, of shape (knots, knots, rates).
        """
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
        """Return `function(ν, rate × lag)` times the process's variance, for all pairs of knots.

        ν is the Matérn smoothness in time, and the knots are `steps` apart. The shape is
        (knots, knots, rates). Each distinct lag is evaluated only once.
        """
        lags = np.abs(_time_differences(steps))
        key = np.round(lags / steps.min(), 9)
        _, first, slots = np.unique(key, return_index=True, return_inverse=True)
        table = function(self._nu, np.outer(lags.ravel()[first], rates))
        return (table * self._constant * rates ** (-2 * self._nu))[slots.reshape(lags.shape)]

    def covariance(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the process's covariance between time knots `steps` apart, for each decay rate.

        The shape is (knots, knots, rates), and the driving noise has unit variance.
        """
        return self._by_lag(matern, rates, steps)

    def covariance_adjoint(
        self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray
    ) -> ProcessAdjoint:
        """Return a scalar's gradients in the decay `rates` and the time `steps` (None if fixed).

        `bar` is its gradient in the process's covariance matrices in time. It has shape
        (knots, knots, rates), and must be symmetric in the first two axes.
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
        """Return the Cholesky factor of the covariance between knots `steps` apart, per decay rate.

        The shape is (rates, knots, knots). Raises `LinAlgError` if one is numerically singular.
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
        """Return a scalar's gradients in the decay `rates` and the time `steps` (None if fixed).

        `lower` holds the Cholesky factors of the covariances in time, `inverse` their inverses, and
        `bar` the scalar's gradient in `lower`. All have shape (rates, knots, knots).
        """
        n = len(steps) + 1
        half = inverse.mT @ ((lower.mT @ bar) * (np.tri(n) - np.eye(n) / 2)) @ inverse
        return self.covariance_adjoint(rates, steps, (half + half.mT).T / 2)

    def root(self, rates: np.ndarray, steps: np.ndarray) -> Root:
        """Return z ↦ R z and x ↦ Rᵀ x, where R Rᵀ is the process's covariance in time.

        Both act on arrays with a row per knot, `steps` apart, and a column per decay rate in
        `rates`. R is the Cholesky factor, or comes from an eigendecomposition if any factorisation
        fails.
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


@releasable_cache(16)
def temporal_process(field: Field) -> TemporalProcess:
    """Return the process in time that the coefficient of each spatial eigenvector follows.

    It is in Fourier form for a periodic or purely spatial field. Otherwise it is a state-space
    model if the SPDE's order in time is an integer, and a dense Matérn covariance if not.
    """
    if not field.on_interval:
        return SpectralProcess(field)
    return DenseProcess(field) if field.order.alpha_t % 1 else StateSpaceProcess(field)


def state_space_process(field: Field) -> StateSpaceProcess:
    """Return the state-space model in time for each spatial eigenvector's coefficient.

    The field must have a non-periodic time axis, and an integer order in time.
    """
    process = temporal_process(field)
    assert isinstance(process, StateSpaceProcess)
    return process
