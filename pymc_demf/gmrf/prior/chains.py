"""Compiled kernels for the state-space form of each spatial eigenmode's process in time.

The state follows s_t = T_t s_{t−1} + g_t z_t, where z_t is standard normal, and the eigenmode's
coefficient at knot t is s_t[0]. A `chain` describes this Gaussian Markov chain: it is the array of
all the system matrices [T_t | g_t], of shape (knots, m, m + 1, eigenmodes) for a state of length m.

With finite elements in time, an eigenmode of decay rate κ has the precision Σ_k κ^(2α_t − k)
J_{k/2}. Factorising that matrix directly would lose all accuracy to cancellation when κ times the
time step h is small, and each kernel avoids this in its own way.

The kernels that build a chain take `options` = (α_t, direction), the time steps or a table derived
from them, and the eigenmodes' rates. They return the chain and its derivative, computed by
complex-step differentiation. The derivative is with respect to the log rate if the direction is −1,
and otherwise with respect to the log of the time step with that index. Only `first_order` and
`exact` differentiate with respect to time steps.
"""

import math

import numpy as np

from pymc_demf.linalg.compiling import kernel, subroutine

Pair = tuple[np.ndarray, np.ndarray]
"""A kernel's two results, such as a chain and its derivative."""

_STEP = 1e-30  # the relative size of a complex step
# After this many decay times, a state is independent of its past to within rounding.
_LONGEST_LAG = 300.0


@subroutine
def _reciprocal(z: complex) -> complex:
    """Return 1 / z, neglecting the square of z's imaginary part, which is a tiny complex step."""
    real = 1 / z.real
    return complex(real, -z.imag * real * real)


@subroutine
def _sqrt(z: complex) -> complex:
    """Return √z, neglecting the square of z's imaginary part, which is a tiny complex step."""
    real = np.sqrt(z.real)
    return complex(real, z.imag / (2 * real))


@subroutine
def _complex_step(x: float, chosen: bool) -> complex:
    """Return x (1 + 1e-30 i) if `chosen`, for a complex-step derivative in log x; else x + 0i."""
    return complex(x, _STEP * x * chosen)


@subroutine
def _zero_chain(n_knots: int, m: int, n_modes: int) -> Pair:
    """Return two zero arrays, for a state-space model's matrices and for their derivatives.

    Each has shape (n_knots, m, m + 1, n_modes), where `m` is the length of the state.
    """
    return np.zeros((n_knots, m, m + 1, n_modes)), np.zeros((n_knots, m, m + 1, n_modes))


@subroutine
def _store(out: Pair, t: int, row: int, column: int, i: int, z: complex) -> None:
    """Write a value and its derivative at `[t, row, column, i]` of the two arrays in `out`.

    The value is the real part of `z`, and the derivative its imaginary part over the complex step.
    """
    out[0][t, row, column, i], out[1][t, row, column, i] = z.real, z.imag * (1 / _STEP)


@kernel
def first_order(options: np.ndarray, steps: np.ndarray, rates: np.ndarray) -> Pair:
    """Return the AR(1) form of a Matérn-1/2 process in time, discretised by linear elements.

    For each decay rate in `rates`, x_t = T_t x_{t−1} + g_t z_t with standard normal z_t, at knots
    `steps` apart. The results are [T_t | g_t], of shape (knots, 1, 2, rates), and its derivative in
    the log rate if `options[1]` is −1, or else in the log of the step with that index.
    """
    # The knots are eliminated from the last to the first. At each knot, those already eliminated
    # contribute `ahead` x² to the precision's quadratic form, where x is the value at that knot.
    out, kappa = (
        _zero_chain(len(steps) + 1, 1, len(rates)),
        np.empty(len(rates), dtype=np.complex128),
    )
    for i in range(len(rates)):
        kappa[i] = _complex_step(rates[i], options[1] < 0)
    ahead = kappa.copy()
    for t in range(len(steps), 0, -1):
        h = _complex_step(steps[t - 1], options[1] == t - 1)
        for i in range(len(rates)):
            half_mass = kappa[i] * kappa[i] * (h * 0.5)
            total = ahead[i] + half_mass
            a = _reciprocal(1 + h * total)
            _store(out, t, 0, 0, i, a)
            _store(out, t, 0, 1, i, _sqrt(h * a))
            ahead[i] = total * a + half_mass
    for i in range(len(rates)):
        _store(out, 0, 0, 1, i, _sqrt(_reciprocal(ahead[i] + kappa[i])))
    return out


@kernel
def second_order(options: np.ndarray, steps: np.ndarray, rates: np.ndarray) -> Pair:
    """Return the AR(2) form of a Matérn-3/2 process in time, discretised by linear elements.

    For each decay rate in `rates`, the state s_t = (x_t, x_{t−1}) is T_t s_{t−1} + g_t z_t with
    standard normal z_t. The results are [T_t | g_t], of shape (knots, 2, 3, rates), and its
    derivative in the log rate. The time `steps` must be equal, and `options` is unused.
    """
    # The knots are eliminated from the last to the first. Those already eliminated contribute
    # (a x² + 2b x d + c d²) / h³ to the precision's quadratic form, where x = x_t and
    # d = x_t − x_{t−1}.
    out, h = _zero_chain(len(steps) + 1, 2, len(rates)), steps.mean()
    out[0][1:, 1, 0] = 1
    for i in range(len(rates)):
        k = _complex_step(rates[i] * h, True)
        k2 = k * k
        k3, k4 = k2 * k, k2 * k2
        end_a, end_b, end_c = 2 * k3, 0.5 * k4 - k3 + k2, -0.5 * k4 + 1.25 * k3 - 2 * k2 + 2 * k
        a, b, c = end_a, end_b, end_c + 2 * k2
        for t in range(len(steps), 1, -1):
            b, c = a + b, a + 2 * b + c
            p = _reciprocal(1 + c)
            _store(out, t, 0, 0, i, 1 + (1 - b) * p)
            _store(out, t, 0, 1, i, -p)
            _store(out, t, 0, 2, i, _sqrt(h**3 * p))
            a, b, c = a - b * b * p + k4, b * p, c * p + 2 * k2
        a, b, c = a + end_a, a + b - end_b, a + 2 * b + c + end_c
        p = _reciprocal(c)
        _store(out, 1, 0, 0, i, 1 - b * p)
        _store(out, 1, 0, 2, i, _sqrt(h**3 * p))
        _store(out, 0, 0, 2, i, _sqrt(h**3 * _reciprocal(a - b * b * p)))
    return out


@subroutine
def _cholesky_of_product(a: np.ndarray, lower: np.ndarray) -> None:
    """Write the Cholesky factor of a aᵀ into `lower`, without forming that product.

    It applies modified Gram-Schmidt to the rows of `a`, which are overwritten.
    """
    for i in range(len(a)):
        for j in range(i, len(a)):
            total = 0j
            for k in range(a.shape[1]):
                total += a[i, k] * a[j, k]
            if j == i:
                lower[i, i] = _sqrt(total + 1e-290)
                inverse = _reciprocal(lower[i, i])
                for k in range(a.shape[1]):
                    a[i, k] *= inverse
            else:
                lower[j, i] = total
                for k in range(a.shape[1]):
                    a[j, k] -= total * a[i, k]


@kernel
def quadratic(options: np.ndarray, table: np.ndarray, rates: np.ndarray) -> Pair:
    """Return the AR(2) form of a Matérn process in time, discretised by quadratic B-splines.

    For each decay rate in `rates`, the pair of spline coefficients s_t = (x_t, x_{t−1}) is
    T_t s_{t−1} + g_t z_t with standard normal z_t. The results are [T_t | g_t], of shape
    (splines, 2, 3, rates), and its derivative in the log rate. `options[0]` is the SPDE's order in
    time, 1 or 2. `table` holds the splines' values for quadrature, flattened from the axes (time
    step, Gauss point, derivative, spline); one extra step holds the values at the start.
    """
    # The precision's quadratic form is ∫ [(κ + d/dt)^α_t u]² dt at the rate κ, plus a term that
    # makes the start stationary. The coefficients are eliminated in square-root form.
    pieces = table.reshape((-1, 3, 3, 3))
    out, last = _zero_chain(len(pieces) + 1, 2, len(rates)), len(pieces) - 1
    out[0][1:, 1, 0] = 1
    a, lower = np.zeros((3, 5), dtype=np.complex128), np.zeros((3, 3), dtype=np.complex128)
    for i in range(len(rates)):
        k = _complex_step(rates[i], True)
        c0, c1, c2 = (k, 1 + 0j, 0j) if options[0] == 1 else (k * k, 2 * k, 1 + 0j)
        lower[:] = 0
        for step in range(last - 1, -2, -1):
            # The rows of a are the coefficients of this step's splines, the latest first.
            a[:] = 0
            a[0, 3], a[1, 3], a[1, 4] = lower[1, 1], lower[2, 1], lower[2, 2]
            for row in range(3 if step >= 0 else 2):
                if step >= 0:
                    for point in range(3):
                        d = pieces[step, point, :, 2 - row]
                        a[row, point] = c0 * d[0] + c1 * d[1] + c2 * d[2]
                else:
                    d, root = pieces[last, 0, :, 1 - row], _sqrt(2 * options[0] * k)
                    a[row, 0], a[row, 1] = (
                        root * (k if options[0] == 2 else 1) * d[0],
                        root * c2 * d[1],
                    )
            _cholesky_of_product(a if step >= 0 else a[:2], lower)
            inverse = _reciprocal(lower[0, 0])
            _store(out, step + 2, 0, 2, i, inverse)
            for lag in range(1, 3 if step >= 0 else 2):
                _store(out, step + 2, 0, lag - 1, i, -lower[lag, 0] * inverse)
        _store(out, 0, 0, 2, i, _reciprocal(lower[1, 1]))
    return out


@subroutine
def _decay_integrals(tau: complex, out: np.ndarray) -> None:
    """Fill `out[n]` with the integral of sⁿ exp(−2s) from 0 to τ, for every n.

    The recurrence in n runs upwards or downwards, whichever is stable at this τ.
    """
    x, top = tau.real, len(out) - 1
    edge = np.exp(-2 * x)
    if top == 0 or 2 * x > top + 1:
        value = -np.expm1(-2 * x) / 2
        for n in range(top + 1):
            out[n] = complex(value, tau.imag * x**n * edge)
            value = ((n + 1) * value - x ** (n + 1) * edge) / 2
        return
    term = value = x ** (top + 1) * edge / (top + 1)
    count = top + 1
    while term > 1e-17 * value:
        count += 1
        term *= 2 * x / count
        value += term
    for n in range(top, -1, -1):
        out[n] = complex(value, tau.imag * x**n * edge)
        value = (2 * value + x**n * edge) / max(n, 1)


@subroutine
def _matern_step(
    tau: complex, transition: np.ndarray, root: np.ndarray, integrals: np.ndarray
) -> None:
    """Compute the exact transition of a unit-rate Matérn process's state over the time `tau`.

    The state (y_0, ..., y_{m−1}) obeys dy_j/dt = y_{j+1} − y_j, where y_m is white noise. The m × m
    transition matrix is written into `transition`, and the Cholesky factor of the innovation
    covariance into `root`. `integrals` is workspace of length 2m − 1.
    """
    m = len(transition)
    tau = tau if tau.real < _LONGEST_LAG else complex(_LONGEST_LAG)
    term = np.exp(-tau.real) * complex(1, -tau.imag)
    for lag in range(m):
        for j in range(m - lag):
            transition[j, j + lag] = term
        term *= tau * (1 / (lag + 1))
    _decay_integrals(tau, integrals)
    for i in range(m):
        for j in range(i + 1):
            total = integrals[2 * m - 2 - i - j] * (1 / (math.gamma(m - i) * math.gamma(m - j)))
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = _sqrt(total) if j == i else total * _reciprocal(root[j, j])


@kernel
def exact(options: np.ndarray, steps: np.ndarray, rates: np.ndarray) -> Pair:
    """Return the exact state-space form of a Matérn process at times `steps` apart.

    `options[0]` is the length m of the state, for smoothness m − 1/2. For each decay rate in
    `rates`, s_t = T_t s_{t−1} + g_t z_t with standard normal z_t, and s_t[0] is the process. The
    results are [T_t | g_t], of shape (times, m, m + 1, rates), and its derivative in the log rate
    if `options[1]` is −1, or else in the log of the step with that index.
    """
    # This is the innovations form, from a square-root Kalman filter. The process has a Markov state
    # of m components; s_t is their mean given the values so far, and `filter_root` is a square root
    # of their covariance. The steps may be uneven.
    m = options[0]
    out, integrals = (
        _zero_chain(len(steps) + 1, m, len(rates)),
        np.empty(2 * m - 1, dtype=np.complex128),
    )
    transition, root = np.zeros((m, m), dtype=np.complex128), np.zeros((m, m), dtype=np.complex128)
    filter_root, a = (
        np.zeros((m, m), dtype=np.complex128),
        np.zeros((m, 2 * m - 1), dtype=np.complex128),
    )
    for i in range(len(rates)):
        k, last_tau = _complex_step(rates[i], options[1] < 0), 0j
        size = rates[i] ** (0.5 - m) * complex(1, (0.5 - m) * k.imag / k.real)
        filter_root[:] = 0
        for t in range(len(steps) + 1):
            tau = (
                k * _complex_step(steps[t - 1], options[1] == t - 1) if t else complex(_LONGEST_LAG)
            )
            if tau != last_tau:
                _matern_step(tau, transition, root, integrals)
                last_tau = tau
            for row in range(m):
                for column in range(m):
                    a[row, column] = root[row, column]
                    _store(out, t, row, column, i, transition[row, column] * (t > 0))
                for column in range(1, m):
                    total = 0j
                    for j in range(max(row, column), m):
                        total += transition[row, j] * filter_root[j, column]
                    a[row, m + column - 1] = total
            _cholesky_of_product(a, filter_root)
            for row in range(m):
                _store(out, t, row, m, i, filter_root[row, 0] * size)
    return out


@kernel
def recur(chain: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the states s_t = T_t s_{t−1} + g_t z_t of independent series, starting from zero.

    `chain` holds the matrices [T_t | g_t], with shape (times, m, m + 1, series) for states of
    length m. The white noise `z` has shape (times, series), and the result (times, m, series).
    """
    m = chain.shape[1]
    states = np.empty((len(z), m, z.shape[1]))
    for t in range(len(z)):
        for row in range(m):
            now, loading, noise = states[t, row], chain[t, row, m], z[t]
            for i in range(len(now)):
                now[i] = loading[i] * noise[i]
            for column in range(m if t else 0):
                before, weight = states[t - 1, column], chain[t, row, column]
                for i in range(len(now)):
                    now[i] += weight[i] * before[i]
    return states


@kernel
def recur_adjoint(chain: np.ndarray, z: np.ndarray, states: np.ndarray, bar: np.ndarray) -> Pair:
    """Backpropagate through s_t = T_t s_{t−1} + g_t z_t: return the gradients in `chain` and `z`.

    `chain` holds the matrices [T_t | g_t] and `z` the noise. `states` holds the resulting s_t, with
    shape (times, state length, series), and `bar` is a scalar's gradient with respect to them.
    """
    m = chain.shape[1]
    chain_bar, z_bar, bar = np.zeros(chain.shape), np.zeros(z.shape), bar.copy()
    for t in range(len(z) - 1, -1, -1):
        for row in range(m):
            now = bar[t, row]
            for column in range(0 if t else m, m + 1):
                value = z[t] if column == m else states[t - 1, column]
                value_bar = z_bar[t] if column == m else bar[t - 1, column]
                weight, weight_bar = chain[t, row, column], chain_bar[t, row, column]
                for i in range(len(now)):
                    value_bar[i] += weight[i] * now[i]
                for i in range(len(now)):
                    weight_bar[i] = value[i] * now[i]
    return chain_bar, z_bar


@kernel
def autoregression(options: np.ndarray, steps: np.ndarray, rates: np.ndarray) -> Pair:
    """Return a stationary AR(1) process as a state-space model, and its derivative in the log rate.

    For each κ in `rates`, its coefficient is (1 − κ) / (1 + κ) from knot to knot, and its variance
    is 1/κ. Both results have shape (knots, 1, 2, rates). `steps` gives only the number of knots,
    and `options` is unused.
    """
    out = _zero_chain(len(steps) + 1, 1, len(rates))
    for i in range(len(rates)):
        kappa = _complex_step(rates[i], True)
        _store(out, 0, 0, 1, i, _sqrt(_reciprocal(kappa)))
        for t in range(1, len(steps) + 1):
            _store(out, t, 0, 0, i, (1 - kappa) * _reciprocal(1 + kappa))
            _store(out, t, 0, 1, i, 2 * _reciprocal(1 + kappa))
    return out


@kernel
def fixed(options: np.ndarray, table: np.ndarray, rates: np.ndarray) -> Pair:
    """Return given AR(1) coefficients as a state-space model, and its zero derivative in the rates.

    `table` holds T_0, g_0, T_1, g_1, ... of x_t = T_t x_{t−1} + g_t z_t with standard normal z_t,
    as for a random walk or independent values. Both results have shape (times, 1, 2, rates), and
    the first repeats [T_t | g_t] for each of the `rates`. `options` is unused.
    """
    out = _zero_chain(len(table) // 2, 1, len(rates))
    for t in range(len(table) // 2):
        out[0][t, 0, 0], out[0][t, 0, 1] = table[2 * t], table[2 * t + 1]
    return out
