"""The law in time of each spatial mode, in one of three forms.

A law is a function of the modes' rates κ and of the steps. Arrays have the modes last, and are
scaled for unit noise. Each form has a root R, so that R z has the covariance R Rᵀ.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior import chains
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.mesh.temporal import QuadraticBasis
from pymc_demf.theory.matern import flat_constant, matern, matern_slope

LawAdjoint = tuple[np.ndarray, np.ndarray | None]
"""The adjoints of the rates, and of the steps if those vary."""


class Root(NamedTuple):
    """R z and Rᵀ x, for arrays (knot, mode)."""

    times: Callable[[np.ndarray], np.ndarray]
    transpose: Callable[[np.ndarray], np.ndarray]


def _dense_root(root: np.ndarray) -> Root:
    return Root(lambda z: (root * z).sum(axis=1), lambda x: (root * x[:, None]).sum(axis=0))


class ChainLaw:
    """A recursion, at a cost linear in the knots. See `chains`."""

    def __init__(self, field: Field) -> None:
        self._field, self.alpha_t = field, int(field.order.alpha_t)
        self.kernel: Callable[..., chains.Pair] = (
            chains.first_order if self.alpha_t == 1 else chains.second_order
        )
        self.size = self.alpha_t  # of the state
        self._table = None
        if field.in_time:
            kept, variances = field.links
            self.kernel, self._table = chains.fixed, np.column_stack([kept, variances**0.5]).ravel()
        elif field.time_basis == "exact":
            self.kernel = chains.exact
        elif field.domain and field.time_basis == "quadratic":
            basis = field.domain.temporal
            assert isinstance(basis, QuadraticBasis)
            start = basis.pieces(np.zeros((1, 3), dtype=int), np.zeros(3))
            self._table = np.concatenate([basis.quadrature(), start]).ravel()
            self.kernel, self.size = chains.quadratic, 2
        self.lags = 0 if self.kernel is chains.exact else self.size - 1
        """How many earlier values the state holds, after the present one."""

    def arguments(
        self, rates: Numeric, steps: Numeric, direction: int = -1
    ) -> tuple[np.ndarray, Numeric, Numeric]:
        """The arguments of `kernel`, for its slope in the rates or in the step `direction`."""
        table = steps if self._table is None else self._table
        return np.array([self.alpha_t, direction]), table, rates

    def chain(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return self.kernel(*self.arguments(rates, steps))[0]

    def chain_adjoint(self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray) -> LawAdjoint:
        slope = self.kernel(*self.arguments(rates, steps))[1]
        steps_bar = self.steps_adjoint(rates, steps, bar) if self._field.warped else None
        return (bar * slope).sum(axis=(0, 1, 2)) / rates, steps_bar

    def steps_adjoint(self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray) -> np.ndarray:
        slopes = (self.kernel(*self.arguments(rates, steps, k))[1] for k in range(len(steps)))
        return np.array([np.vdot(slope, bar) for slope in slopes]) / steps

    def root(self, rates: np.ndarray, steps: np.ndarray) -> Root:
        chain = self.chain(rates, steps)

        def transpose(x: np.ndarray) -> np.ndarray:
            states = self._as_states(x)
            return chains.recur_adjoint(chain, x, states, states)[1]

        return Root(lambda z: chains.recur(chain, z)[:, 0], transpose)

    def whiten(self, rates: np.ndarray, steps: np.ndarray, x: np.ndarray) -> np.ndarray:
        """R⁻¹ x. The noise at a knot depends on no later value."""
        chain = self.chain(rates, steps)
        z, state = np.empty(x.shape), np.zeros((self.size, len(rates)))
        for t, link in enumerate(chain):
            state = (link[:, :-1] * state).sum(axis=1)
            z[t] = (x[t] - state[0]) / link[0, -1]
            state += link[:, -1] * z[t]
        return z

    def log_det(self, rates: np.ndarray, steps: np.ndarray) -> float:
        """The log-determinant of all the modes' covariances."""
        return 2 * np.log(self.chain(rates, steps)[:, 0, -1]).sum()

    def log_det_adjoint(self, rates: np.ndarray, steps: np.ndarray) -> LawAdjoint:
        chain = self.chain(rates, steps)
        bar = np.zeros(chain.shape)
        bar[:, 0, -1] = 2 / chain[:, 0, -1]
        return self.chain_adjoint(rates, steps, bar)

    def covariance(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The covariances, with the axes (knot, knot, mode)."""
        root = self._columns(self.chain(rates, steps))[1][:, :, 0].T.copy()
        return (root @ root.mT).T

    def covariance_adjoint(
        self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray
    ) -> LawAdjoint:
        """The adjoint of `covariance`, for a symmetric `bar`."""
        chain = self.chain(rates, steps)
        units, states = self._columns(chain)
        columns_bar = (2 * bar.T.copy() @ states[:, :, 0].T.copy()).T
        chain_bar = sum(
            chains.recur_adjoint(chain, z, path, self._as_states(x))[0]
            for z, path, x in zip(units, states, columns_bar, strict=True)
        )
        return self.chain_adjoint(rates, steps, np.asarray(chain_bar))

    def _columns(self, chain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        units = np.repeat(np.eye(len(chain))[..., None], chain.shape[3], axis=2)
        return units, np.array([chains.recur(chain, z) for z in units])

    def _as_states(self, x: np.ndarray) -> np.ndarray:
        states = np.zeros((len(x), self.size, x.shape[1]))
        states[:, 0] = x
        return states


class WaveLaw:
    """Independent frequencies in a fixed basis U: for a cycle, or one knot without time."""

    def __init__(self, field: Field) -> None:
        self._alpha_t, self._squares, self.basis = field.order.alpha_t, np.zeros(1), np.ones((1, 1))
        self._excess = np.zeros(1)
        if field.domain:
            self._squares, self.basis = field.domain.temporal.waves
        if field.domain and field.time_basis == "quadratic" and self._alpha_t == 2:
            # Splines have a second derivative of their own, not the square of the first.
            curvature = (self.basis * (field.domain.temporal.matrices(2)[4] @ self.basis)).sum(
                axis=0
            )
            self._excess = np.append(0, (curvature - self._squares**2)[1:])
        self.offset = 2 * np.linalg.slogdet(self.basis)[1]

    def variances(self, rates: Numeric) -> Numeric:
        """The variance of each (frequency, mode), for numbers and tensors alike."""
        return ((rates**2 + self._squares[:, None]) ** self._alpha_t + self._excess[:, None]) ** -1

    def _adjoint(self, rates: np.ndarray, bar: np.ndarray) -> LawAdjoint:
        power = self._alpha_t * (rates**2 + self._squares[:, None]) ** (self._alpha_t - 1)
        return -2 * rates * (bar * self.variances(rates) ** 2 * power).sum(axis=0), None

    def root(self, rates: np.ndarray, steps: np.ndarray) -> Root:
        sd = np.sqrt(self.variances(rates))
        return Root(lambda z: self.basis @ (sd * z), lambda x: sd * (self.basis.T @ x))

    def log_det(self, rates: np.ndarray, steps: np.ndarray) -> float:
        return np.log(self.variances(rates)).sum() + len(rates) * self.offset

    def log_det_adjoint(self, rates: np.ndarray, steps: np.ndarray) -> LawAdjoint:
        return self._adjoint(rates, 1 / self.variances(rates))

    def covariance(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return (self.basis[:, None] * self.basis) @ self.variances(rates)

    def covariance_adjoint(
        self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray
    ) -> LawAdjoint:
        return self._adjoint(
            rates, np.tensordot(self.basis[:, None] * self.basis, bar, ((0, 1),) * 2)
        )


class DenseLaw:
    """The Matérn covariance of every pair of knots: a fractional α_t has no recursion."""

    def __init__(self, field: Field) -> None:
        self._warped, self._nu = field.warped, field.order.alpha_t - 0.5
        self._constant = flat_constant(field.order.alpha_t, 1)

    def _by_lag(
        self,
        function: Callable[[float, np.ndarray], np.ndarray],
        rates: np.ndarray,
        steps: np.ndarray,
    ) -> np.ndarray:
        """`function` of each pair's lag, times the variance; each distinct lag is computed once."""
        lags = np.abs(_offsets(steps))
        key = np.round(lags / steps.min(), 9)
        _, first, slots = np.unique(key, return_index=True, return_inverse=True)
        table = function(self._nu, np.outer(lags.ravel()[first], rates))
        return (table * self._constant * rates ** (-2 * self._nu))[slots.reshape(lags.shape)]

    def covariance(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return self._by_lag(matern, rates, steps)

    def covariance_adjoint(
        self, rates: np.ndarray, steps: np.ndarray, bar: np.ndarray
    ) -> LawAdjoint:
        by_lag = bar * self._by_lag(matern_slope, rates, steps)
        by_rate = (by_lag - 2 * self._nu * bar * self.covariance(rates, steps)).sum(axis=(0, 1))
        if not self._warped:
            return by_rate / rates, None
        by_knot = 2 * (by_lag.sum(axis=2) / (_offsets(steps) + np.eye(len(bar)))).sum(axis=1)
        return by_rate / rates, -np.cumsum(by_knot)[:-1]

    def factors(self, rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Cholesky factors (mode, knot, knot). Raises `LinAlgError` where no digits are left."""
        return np.linalg.cholesky(self.covariance(rates, steps).T)

    def factors_adjoint(
        self,
        rates: np.ndarray,
        steps: np.ndarray,
        lower: np.ndarray,
        inverse: np.ndarray,
        bar: np.ndarray,
    ) -> LawAdjoint:
        n = len(steps) + 1
        half = inverse.mT @ ((lower.mT @ bar) * (np.tri(n) - np.eye(n) / 2)) @ inverse
        return self.covariance_adjoint(rates, steps, (half + half.mT).T / 2)

    def root(self, rates: np.ndarray, steps: np.ndarray) -> Root:
        try:
            root = self.factors(rates, steps)
        except np.linalg.LinAlgError:
            # The mode is all but constant, and its covariance singular to rounding.
            values, vectors = np.linalg.eigh(self.covariance(rates, steps).T)
            root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        return _dense_root(root.transpose(1, 2, 0))


def _offsets(steps: np.ndarray) -> np.ndarray:
    times = np.append(0, np.cumsum(steps))
    return times[:, None] - times


Law = ChainLaw | WaveLaw | DenseLaw


@lru_cache(maxsize=16)
def law_of(field: Field) -> Law:
    """The form that the field's order and basis in time call for."""
    if not field.on_interval:
        return WaveLaw(field)
    return DenseLaw(field) if field.order.alpha_t % 1 else ChainLaw(field)


def chain_law_of(field: Field) -> ChainLaw:
    """The law of a field that is known to be a recursion."""
    law = law_of(field)
    assert isinstance(law, ChainLaw)
    return law
