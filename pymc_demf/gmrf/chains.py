"""One spatial mode in time, as a recursion x_t = a₁ x_{t−1} + a₂ x_{t−2} + e_t.

A mode of rate κ has precision Σ_k κ^(2α_t − k) J_{k/2}. Factorising that matrix cancels all digits
when κh is small. Eliminating knots from the last one backwards, in terms of x and its differences,
only adds positive terms. Arrays are (knots, modes), and rates are complex so that a complex step
gives derivatives.
"""

import numpy as np

from pymc_demf.linalg.lapack import kernel

_STEP = 1e-30


@kernel
def _over(z: complex) -> complex:
    """1 / z for a complex step, whose imaginary part is negligible when squared."""
    real = 1 / z.real
    return complex(real, -z.imag * real * real)


@kernel
def _keep(out: tuple[np.ndarray, np.ndarray], part: int, t: int, i: int, z: complex) -> None:
    out[0][part, t, i], out[1][part, t, i] = z.real, z.imag * (1 / _STEP)


@kernel
def coefficients_and_slopes(
    alpha_t: np.ndarray, steps: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """a₁, a₂ and the variance of e, stacked, and their derivatives in the log of the rate."""
    shape = (3, len(steps) + 1, len(rates))
    out = np.zeros(shape), np.zeros(shape)
    stepped = np.empty(len(rates), dtype=np.complex128)
    for i in range(len(rates)):
        stepped[i] = complex(rates[i], _STEP * rates[i])
    if alpha_t[0] == 1:
        _first_order(steps, stepped, out)
    else:
        _second_order(steps.mean(), stepped, out)
    return out


@kernel
def _first_order(steps: np.ndarray, rates: np.ndarray, out: tuple[np.ndarray, np.ndarray]) -> None:
    """The later knots' share of the quadratic form is `ahead` x²."""
    ahead = rates.copy()
    for t in range(len(steps), 0, -1):
        h = steps[t - 1]
        for i in range(len(rates)):
            half_mass = rates[i] * rates[i] * (h / 2)
            total = ahead[i] + half_mass
            a = _over(1 + h * total)
            _keep(out, 0, t, i, a)
            _keep(out, 2, t, i, h * a)
            ahead[i] = total * a + half_mass
    for i in range(len(rates)):
        _keep(out, 2, 0, i, _over(ahead[i] + rates[i]))


@kernel
def _second_order(h: float, rates: np.ndarray, out: tuple[np.ndarray, np.ndarray]) -> None:
    """The later knots' share is (a x² + 2b x d + c d²) / h³, with d = x_t − x_{t−1}."""
    for i in range(len(rates)):
        k = rates[i] * h
        k2 = k * k
        k3, k4 = k2 * k, k2 * k2
        end_a, end_b, end_c = 2 * k3, 0.5 * k4 - k3 + k2, -0.5 * k4 + 1.25 * k3 - 2 * k2 + 2 * k
        a, b, c = end_a, end_b, end_c + 2 * k2
        for t in range(out[0].shape[1] - 1, 1, -1):
            b, c = a + b, a + 2 * b + c
            p = _over(1 + c)
            _keep(out, 0, t, i, 1 + (1 - b) * p)
            _keep(out, 1, t, i, -p)
            _keep(out, 2, t, i, h**3 * p)
            a, b, c = a - b * b * p + k4, b * p, c * p + 2 * k2
        a, b, c = a + end_a, a + b - end_b, a + 2 * b + c + end_c
        p = _over(c)
        _keep(out, 0, 1, i, 1 - b * p)
        _keep(out, 2, 1, i, h**3 * p)
        _keep(out, 2, 0, i, h**3 * _over(a - b * b * p))


@kernel
def recur(a: np.ndarray, e: np.ndarray) -> np.ndarray:
    """x from its innovations e."""
    x = e.copy()
    for t in range(1, len(x)):
        for lag in range(1, min(t, 2) + 1):
            now, before, weight = x[t], x[t - lag], a[lag - 1, t]
            for i in range(len(now)):
                now[i] += weight[i] * before[i]
    return x


@kernel
def recur_adjoint(a: np.ndarray, x: np.ndarray, x_bar: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The adjoints of a and e in x = `recur`(a, e)."""
    a_bar, e_bar = np.zeros(a.shape), x_bar.copy()
    for t in range(len(x) - 1, 0, -1):
        for lag in range(1, min(t, 2) + 1):
            now, before, weight = e_bar[t], e_bar[t - lag], a[lag - 1, t]
            weight_bar, value = a_bar[lag - 1, t], x[t - lag]
            for i in range(len(now)):
                before[i] += weight[i] * now[i]
            for i in range(len(now)):
                weight_bar[i] = value[i] * now[i]
    return a_bar, e_bar
