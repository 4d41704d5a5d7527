"""One spatial mode in time, as a recursion s_t = T_t s_{t−1} + g_t z_t with the value s_t[0].

A chain holds [T | g] with the axes (knot, m, m + 1, mode). A mode of rate κ has the precision
Σ_k κ^(2α_t − k) J_{k/2}, whose factorisation would cancel all digits when κh is small; each kernel
here avoids that in its own way. They take (α_t and a direction, a table of the steps, rates), and
return the chain and its derivative, by a complex step: in the log of the rate if the direction is
−1, or else in the log of that step.
"""

import math

import numpy as np

from pymc_demf.linalg.compiling import kernel

Pair = tuple[np.ndarray, np.ndarray]

_STEP = 1e-30
_FORGOTTEN = 300.0  # decay times


@kernel
def _over(z: complex) -> complex:
    """1 / z for a complex step, whose imaginary part is negligible when squared."""
    real = 1 / z.real
    return complex(real, -z.imag * real * real)


@kernel
def _root(z: complex) -> complex:
    real = np.sqrt(z.real)
    return complex(real, z.imag / (2 * real))


@kernel
def _stepped(x: float, chosen: bool) -> complex:
    return complex(x, _STEP * x * chosen)


@kernel
def _blank(n_knots: int, m: int, n_modes: int) -> Pair:
    return np.zeros((n_knots, m, m + 1, n_modes)), np.zeros((n_knots, m, m + 1, n_modes))


@kernel
def _keep(out: Pair, t: int, row: int, column: int, i: int, z: complex) -> None:
    out[0][t, row, column, i], out[1][t, row, column, i] = z.real, z.imag * (1 / _STEP)


@kernel
def first_order(which: np.ndarray, steps: np.ndarray, rates: np.ndarray) -> Pair:
    """Linear elements, eliminated from the last knot. The later knots' share is `ahead` x²."""
    out, kappa = _blank(len(steps) + 1, 1, len(rates)), np.empty(len(rates), dtype=np.complex128)
    for i in range(len(rates)):
        kappa[i] = _stepped(rates[i], which[1] < 0)
    ahead = kappa.copy()
    for t in range(len(steps), 0, -1):
        h = _stepped(steps[t - 1], which[1] == t - 1)
        for i in range(len(rates)):
            half_mass = kappa[i] * kappa[i] * (h * 0.5)
            total = ahead[i] + half_mass
            a = _over(1 + h * total)
            _keep(out, t, 0, 0, i, a)
            _keep(out, t, 0, 1, i, _root(h * a))
            ahead[i] = total * a + half_mass
    for i in range(len(rates)):
        _keep(out, 0, 0, 1, i, _root(_over(ahead[i] + kappa[i])))
    return out


@kernel
def second_order(which: np.ndarray, steps: np.ndarray, rates: np.ndarray) -> Pair:
    """The same for α_t = 2, with the state (x_t, x_{t−1}).

    The later knots' share is (a x² + 2b x d + c d²) / h³, with d = x_t − x_{t−1}.
    """
    out, h = _blank(len(steps) + 1, 2, len(rates)), steps.mean()
    out[0][1:, 1, 0] = 1
    for i in range(len(rates)):
        k = _stepped(rates[i] * h, True)
        k2 = k * k
        k3, k4 = k2 * k, k2 * k2
        end_a, end_b, end_c = 2 * k3, 0.5 * k4 - k3 + k2, -0.5 * k4 + 1.25 * k3 - 2 * k2 + 2 * k
        a, b, c = end_a, end_b, end_c + 2 * k2
        for t in range(len(steps), 1, -1):
            b, c = a + b, a + 2 * b + c
            p = _over(1 + c)
            _keep(out, t, 0, 0, i, 1 + (1 - b) * p)
            _keep(out, t, 0, 1, i, -p)
            _keep(out, t, 0, 2, i, _root(h**3 * p))
            a, b, c = a - b * b * p + k4, b * p, c * p + 2 * k2
        a, b, c = a + end_a, a + b - end_b, a + 2 * b + c + end_c
        p = _over(c)
        _keep(out, 1, 0, 0, i, 1 - b * p)
        _keep(out, 1, 0, 2, i, _root(h**3 * p))
        _keep(out, 0, 0, 2, i, _root(h**3 * _over(a - b * b * p)))
    return out


@kernel
def _triangle(a: np.ndarray, lower: np.ndarray) -> None:
    """lower lowerᵀ = a aᵀ, by modified Gram-Schmidt on the rows of a, which are spoilt."""
    for i in range(len(a)):
        for j in range(i, len(a)):
            total = 0j
            for k in range(a.shape[1]):
                total += a[i, k] * a[j, k]
            if j == i:
                lower[i, i] = _root(total + 1e-290)
                inverse = _over(lower[i, i])
                for k in range(a.shape[1]):
                    a[i, k] *= inverse
            else:
                lower[j, i] = total
                for k in range(a.shape[1]):
                    a[j, k] -= total * a[i, k]


@kernel
def quadratic(which: np.ndarray, table: np.ndarray, rates: np.ndarray) -> Pair:
    """Quadratic splines, with the state (x_t, x_{t−1}), eliminated in square-root form.

    The energy is ∫ [(κ + d/dt)^α_t u]² and a term for the start. `table` has the axes (step, Gauss
    point, derivative, spline), and then one more entry for the start.
    """
    pieces = table.reshape((-1, 3, 3, 3))
    out, last = _blank(len(pieces) + 1, 2, len(rates)), len(pieces) - 1
    out[0][1:, 1, 0] = 1
    a, lower = np.zeros((3, 5), dtype=np.complex128), np.zeros((3, 3), dtype=np.complex128)
    for i in range(len(rates)):
        k = _stepped(rates[i], True)
        c0, c1, c2 = (k, 1 + 0j, 0j) if which[0] == 1 else (k * k, 2 * k, 1 + 0j)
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
                    d, root = pieces[last, 0, :, 1 - row], _root(2 * which[0] * k)
                    a[row, 0], a[row, 1] = (
                        root * (k if which[0] == 2 else 1) * d[0],
                        root * c2 * d[1],
                    )
            _triangle(a if step >= 0 else a[:2], lower)
            inverse = _over(lower[0, 0])
            _keep(out, step + 2, 0, 2, i, inverse)
            for lag in range(1, 3 if step >= 0 else 2):
                _keep(out, step + 2, 0, lag - 1, i, -lower[lag, 0] * inverse)
        _keep(out, 0, 0, 2, i, _over(lower[1, 1]))
    return out


@kernel
def _decay_integrals(tau: complex, out: np.ndarray) -> None:
    """out[n] = ∫ sⁿ exp(−2s) ds up to τ, by whichever recurrence in n is stable."""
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


@kernel
def _matern_step(tau: complex, move: np.ndarray, root: np.ndarray, integrals: np.ndarray) -> None:
    """The transition over τ, and its noise's root, of y_j′ = y_{j+1} − y_j, with y_m white."""
    m = len(move)
    tau = tau if tau.real < _FORGOTTEN else complex(_FORGOTTEN)
    term = np.exp(-tau.real) * complex(1, -tau.imag)
    for lag in range(m):
        for j in range(m - lag):
            move[j, j + lag] = term
        term *= tau * (1 / (lag + 1))
    _decay_integrals(tau, integrals)
    for i in range(m):
        for j in range(i + 1):
            total = integrals[2 * m - 2 - i - j] * (1 / (math.gamma(m - i) * math.gamma(m - j)))
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = _root(total) if j == i else total * _over(root[j, j])


@kernel
def exact(which: np.ndarray, steps: np.ndarray, rates: np.ndarray) -> Pair:
    """The Matérn process of whole order α_t, at any steps.

    Its state has α_t parts, of which only the first is seen. The chain's state is their mean given
    the values so far; `unseen` is a root of the covariance that remains (a square-root filter).
    """
    m = which[0]
    out, integrals = _blank(len(steps) + 1, m, len(rates)), np.empty(2 * m - 1, dtype=np.complex128)
    move, root = np.zeros((m, m), dtype=np.complex128), np.zeros((m, m), dtype=np.complex128)
    unseen, a = np.zeros((m, m), dtype=np.complex128), np.zeros((m, 2 * m - 1), dtype=np.complex128)
    for i in range(len(rates)):
        k, known = _stepped(rates[i], which[1] < 0), 0j
        size = rates[i] ** (0.5 - m) * complex(1, (0.5 - m) * k.imag / k.real)
        unseen[:] = 0
        for t in range(len(steps) + 1):
            tau = k * _stepped(steps[t - 1], which[1] == t - 1) if t else complex(_FORGOTTEN)
            if tau != known:
                _matern_step(tau, move, root, integrals)
                known = tau
            for row in range(m):
                for column in range(m):
                    a[row, column] = root[row, column]
                    _keep(out, t, row, column, i, move[row, column] * (t > 0))
                for column in range(1, m):
                    total = 0j
                    for j in range(max(row, column), m):
                        total += move[row, j] * unseen[j, column]
                    a[row, m + column - 1] = total
            _triangle(a, unseen)
            for row in range(m):
                _keep(out, t, row, m, i, unseen[row, 0] * size)
    return out


@kernel
def recur(chain: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The states (knot, m, mode), from white noise (knot, mode)."""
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
    """The adjoints of the chain and z in `recur`."""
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
def fixed(which: np.ndarray, table: np.ndarray, rates: np.ndarray) -> Pair:
    """A chain that no rate changes. `table` holds T and g for each knot in turn."""
    out = _blank(len(table) // 2, 1, len(rates))
    for t in range(len(table) // 2):
        out[0][t, 0, 0], out[0][t, 0, 1] = table[2 * t], table[2 * t + 1]
    return out
