"""A Kalman filter and smoother for independent recursions that are observed through dense rows.

Each recursion is s_t = T_t s_{t−1} + g_t z_t, with a small state s and white noise z. Recursions
whose states have the same size form a block of the joint state, which holds the first components of
all of them, then the second components, and so on. In this module H is the observation matrix. One
step of the filter assimilates some rows of H, all at one time knot, with weights (observation
precisions) W = D². If P is the state's covariance before the step, then

    I + D H P Hᵀ D = L Lᵀ,   E = L⁻¹ D H,   Z = E P,   and the covariance becomes P − ZᵀZ.

D and its inverse appear only as scalings, so a vanishing weight causes no loss of accuracy.
"""

from typing import NamedTuple

import numpy as np

from pymc_demf.linalg.compiling import kernel, subroutine
from pymc_demf.linalg.lapack import gemm, potrf, trtri
from pymc_demf.linalg.product import dot


class Schedule(NamedTuple):
    """The filter's steps: the time knot of each, and the range of observation rows that it uses.

    Each knot has at least one step, which may have no rows.
    """

    knot: np.ndarray
    row_start: np.ndarray


class Dynamics(NamedTuple):
    """The state equations s_t = T_t s_{t−1} + g_t z_t of a set of independent recursions.

    Attributes
    ----------
    chain : ndarray of shape (knot, component, column, recursion)
        The columns of the transition matrix T, with the noise loading g as the last column.
    blocks : ndarray of shape (block, 4)
        For each block of recursions: the index of the first, their number, the size of each one's
        state, and the block's offset in the joint state.
    """

    chain: np.ndarray
    blocks: np.ndarray


class ForwardPass(NamedTuple):
    """The results of the Kalman filter that the smoother and the gradient need.

    For one step with observation rows H, weights D² and predicted state covariance P, the lower
    triangle L is defined by I + D H P Hᵀ D = L Lᵀ.
    """

    covariance: np.ndarray  # the filtered state covariance after each step
    root: np.ndarray  # the diagonal of D, by observation row
    inverse: np.ndarray  # L⁻¹, by observation row
    design: np.ndarray  # E = L⁻¹ D H, by observation row
    gain: np.ndarray  # Z = E P, by observation row


@subroutine
def _transition_rows(model: Dynamics, t: int, x: np.ndarray, adjoint: int) -> None:
    """Overwrite x with T x, or with Tᵀ x if `adjoint`.

    T is the transition matrix of the state-space `model` from time t − 1 to time t.
    """
    move = model.chain[t]
    for first, n, m, at in model.blocks:
        old = np.empty((m, x.shape[1]))
        for j in range(n):
            now, a = x[at + j], move[0, 0, first + j]
            if m == 1:
                for k in range(len(now)):
                    now[k] *= a
            elif m == 2:
                b, c = move[adjoint, 1 - adjoint, first + j], move[1 - adjoint, adjoint, first + j]
                other, d = x[at + n + j], move[1, 1, first + j]
                for k in range(len(now)):
                    now[k], other[k] = a * now[k] + b * other[k], c * now[k] + d * other[k]
            else:
                for part in range(m):
                    now, kept = x[at + part * n + j], old[part]
                    for k in range(len(now)):
                        kept[k], now[k] = now[k], 0.0
                for part in range(m):
                    for source in range(m):
                        row, column = (source, part) if adjoint else (part, source)
                        now, kept = x[at + part * n + j], old[source]
                        a = move[row, column, first + j]
                        for k in range(len(now) if a != 0 else 0):
                            now[k] += a * kept[k]


@subroutine
def _transition_columns(model: Dynamics, t: int, x: np.ndarray, adjoint: int) -> None:
    """Overwrite x with x Tᵀ, or with x T if `adjoint`.

    T is the transition matrix of the state-space `model` from time t − 1 to time t.
    """
    for first, n, m, at in model.blocks:
        move, old = np.empty((m, m, n)), np.empty(m * n)
        for part in range(m):
            for source in range(m):
                row, column = (source, part) if adjoint else (part, source)
                for j in range(n):
                    move[part, source, j] = model.chain[t, row, column, first + j]
        for i in range(len(x)):
            now, a = x[i, at : at + m * n], move[0, 0]
            if m == 1:
                for j in range(n):
                    now[j] *= a[j]
            elif m == 2:
                other, b, c, d = now[n:], move[0, 1], move[1, 0], move[1, 1]
                for j in range(n):
                    now[j], other[j] = (
                        a[j] * now[j] + b[j] * other[j],
                        c[j] * now[j] + d[j] * other[j],
                    )
            else:
                for j in range(m * n):
                    old[j], now[j] = now[j], 0.0
                for part in range(m):
                    for source in range(m):
                        target, kept, a = now[part * n :], old[source * n :], move[part, source]
                        for j in range(n):
                            target[j] += a[j] * kept[j]


@subroutine
def _add_noise(model: Dynamics, t: int, p: np.ndarray) -> None:
    """Add the state-space `model`'s process noise covariance at time t to the matrix `p`."""
    g = model.chain[t, :, -1]
    for first, n, m, at in model.blocks:
        for row in range(m):
            for column in range(m):
                for j in range(n):
                    p[at + row * n + j, at + column * n + j] += (
                        g[row, first + j] * g[column, first + j]
                    )


@subroutine
def _is_first_at_knot(schedule: Schedule, step: int) -> bool:
    """Return whether this step of the filter is the first one at its time knot."""
    return step == 0 or schedule.knot[step] != schedule.knot[step - 1]


@subroutine
def _scale_rows(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return a copy of x in which each row is multiplied by its element of `scale`."""
    out = np.empty(x.shape)
    for i in range(len(x)):
        for k in range(x.shape[1]):
            out[i, k] = x[i, k] * scale[i]
    return out


@subroutine
def _product(a: np.ndarray, ta: int, b: np.ndarray, tb: int) -> np.ndarray:
    """Return the matrix product of a and b, transposing a if `ta` is 1 and b if `tb` is 1."""
    out = np.zeros((a.shape[ta], b.shape[1 - tb]))
    gemm(1.0, a, ta, b, tb, 0.0, out)
    return out


@subroutine
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy the matrix `source` into `target`."""
    for i in range(len(source)):
        given, kept = source[i], target[i]
        for k in range(len(given)):
            kept[k] = given[k]


@kernel
def run(
    schedule: Schedule, model: Dynamics, rows: np.ndarray, root: np.ndarray
) -> tuple[ForwardPass, float]:
    """Run the Kalman filter's covariance recursion, and return its matrices and log|I + W C|.

    The matrices are each step's filtered covariance, gain and inverse innovation factor. `model`
    holds the state equations, and `schedule` each step's time and observations. `rows` is the
    observation matrix, of shape (observation, state). C is the prior covariance of the noise-free
    observations, and W = diag(`root`²) their noise precision. The log-determinant is NaN if a
    factorisation fails.
    """
    n, widest = rows.shape[1], 0
    for step in range(len(schedule.knot)):
        widest = max(widest, schedule.row_start[step + 1] - schedule.row_start[step])
    covariance, inverse = np.empty((len(schedule.knot), n, n)), np.zeros((len(rows), widest))
    forward = ForwardPass(covariance, root, inverse, np.empty(rows.shape), np.empty(rows.shape))
    p, log_det = np.zeros((n, n)), 0.0
    for step, t in enumerate(schedule.knot):
        if _is_first_at_knot(schedule, step):
            _transition_rows(model, t, p, 0)
            _transition_columns(model, t, p, 0)
            _add_noise(model, t, p)
        lo, hi = schedule.row_start[step], schedule.row_start[step + 1]
        scaled = _scale_rows(rows[lo:hi], root[lo:hi])
        cross_covariance = _product(scaled, 0, p, 0)
        small = inverse[lo:hi, : hi - lo]
        gemm(1.0, cross_covariance, 0, scaled, 1, 0.0, small)
        for i in range(hi - lo):
            small[i, i] += 1
            small[i, i + 1 :] = 0.0
        log_det += potrf(small)
        if np.isnan(log_det):
            break
        trtri(small)
        gemm(1.0, small, 0, scaled, 0, 0.0, forward.design[lo:hi])
        gemm(1.0, small, 0, cross_covariance, 0, 0.0, forward.gain[lo:hi])
        gemm(-1.0, forward.gain[lo:hi], 1, forward.gain[lo:hi], 0, 1.0, p)
        _copy(p, covariance[step])
    return forward, log_det


@kernel
def adjoint_states(
    schedule: Schedule, model: Dynamics, forward: ForwardPass, r: np.ndarray
) -> np.ndarray:
    """Solve x = (Q + HᵀWH)⁻¹ Hᵀ r by Kalman smoothing, and return the adjoint states λ of x.

    Q is the states' prior precision, H the observation matrix and W the observations' precision. λ
    determines x by x_t = T_t x_{t−1} + g_t g_tᵀ λ_t, for the transitions T and noise loadings g of
    `model`. `r` has the shape (observation, right-hand side), and λ has (time, state, right-hand
    side). `forward` holds the Kalman filter's gains at the steps in `schedule`.
    """
    x = np.zeros((forward.gain.shape[1], r.shape[1]))
    scaled, innovation = _scale_rows(r, 1 / forward.root), np.empty(r.shape)
    for step, t in enumerate(schedule.knot):
        if _is_first_at_knot(schedule, step):
            _transition_rows(model, t, x, 0)
        lo, hi = schedule.row_start[step], schedule.row_start[step + 1]
        gemm(1.0, forward.inverse[lo:hi, : hi - lo], 0, scaled[lo:hi], 0, 0.0, innovation[lo:hi])
        gemm(-1.0, forward.design[lo:hi], 0, x, 0, 1.0, innovation[lo:hi])
        gemm(1.0, forward.gain[lo:hi], 1, innovation[lo:hi], 0, 1.0, x)
    out = np.empty((len(model.chain), len(x), r.shape[1]))
    x.fill(0.0)
    for step in range(len(schedule.knot) - 1, -1, -1):
        lo, hi = schedule.row_start[step], schedule.row_start[step + 1]
        gemm(-1.0, forward.gain[lo:hi], 0, x, 0, 1.0, innovation[lo:hi])
        gemm(1.0, forward.design[lo:hi], 1, innovation[lo:hi], 0, 1.0, x)
        if _is_first_at_knot(schedule, step):
            _copy(x, out[schedule.knot[step]])
            _transition_rows(model, schedule.knot[step], x, 1)
    return out


@kernel
def prior_pulls(model: Dynamics, b: np.ndarray) -> np.ndarray:
    """Return the adjoint states λ_t = b_t + T_{t+1}ᵀ λ_{t+1}, computed backward in time.

    T holds the transition matrices of the state-space `model`. Both b and λ have the shape (time,
    state, right-hand side). With the model's noise loadings g, the noise gᵀλ generates the states'
    prior covariance times b.
    """
    out = b.copy()
    for t in range(len(b) - 1, 0, -1):
        x = out[t].copy()
        _transition_rows(model, t, x, 1)
        out[t - 1] += x
    return out


@kernel
def noise(model: Dynamics, adjoints: np.ndarray) -> np.ndarray:
    """Return the noise z_t = g_tᵀ λ_t that a Kalman smoother's adjoint states λ imply.

    `model` holds independent series s_t = T_t s_{t−1} + g_t z_t, with transitions T and noise
    loadings g. λ is `adjoints`, of shape (time, state, right-hand side), and z has the shape (time,
    series, right-hand side).
    """
    out = np.zeros((len(adjoints), model.chain.shape[3], adjoints.shape[2]))
    for t in range(len(adjoints)):
        for first, n, m, at in model.blocks:
            for part in range(m):
                for j in range(n):
                    g = model.chain[t, part, -1, first + j]
                    for k in range(adjoints.shape[2]):
                        out[t, first + j, k] += g * adjoints[t, at + part * n + j, k]
    return out


@kernel
def states(model: Dynamics, z: np.ndarray) -> np.ndarray:
    """Return the states s_t = T_t s_{t−1} + g_t z_t that the noise z generates from a zero start.

    `model` holds the transitions T and noise loadings g of several independent series. z has the
    shape (time, series, draw), and the result has (time, state, draw).
    """
    size = model.blocks[-1, 3] + model.blocks[-1, 1] * model.blocks[-1, 2]
    out, x = np.empty((len(z), size, z.shape[2])), np.zeros((size, z.shape[2]))
    for t in range(len(z)):
        _transition_rows(model, t, x, 0)
        for first, n, m, at in model.blocks:
            for part in range(m):
                for j in range(n):
                    g = model.chain[t, part, -1, first + j]
                    for k in range(x.shape[1]):
                        x[at + part * n + j, k] += g * z[t, first + j, k]
        _copy(x, out[t])
    return out


@kernel
def observe(schedule: Schedule, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Multiply each row of the observation matrix `rows` by the state at that observation's time.

    The states x have the shape (time, state, right-hand side), and the result has (observation,
    right-hand side). `schedule` gives each observation's time.
    """
    out = np.empty((len(rows), x.shape[2]))
    for step, t in enumerate(schedule.knot):
        lo, hi = schedule.row_start[step], schedule.row_start[step + 1]
        gemm(1.0, rows[lo:hi], 0, x[t], 0, 0.0, out[lo:hi])
    return out


@kernel
def reverse(
    schedule: Schedule, model: Dynamics, rows: np.ndarray, forward: ForwardPass, in_full: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run a Kalman filter backward, for its log-determinant's gradient and posterior variances.

    Return the gradient of log|I + W C| in the transitions and noise loadings of `model`; the
    posterior variance of each noise-free observation; and, only if `in_full`, its posterior
    covariance with the state at its time. C is those observations' prior covariance, W their noise
    precision, and `rows` the observation matrix. `forward` holds the filter's covariances and gains
    at the steps in `schedule`.
    """
    # The pass carries `adjoint`, the gradient with respect to the state covariance.
    n = rows.shape[1]
    chain_bar, variances = np.zeros(model.chain.shape), np.empty(len(rows))
    covariances, adjoint = np.empty((len(rows) if in_full else 0, n)), np.zeros((n, n))
    for step in range(len(schedule.knot) - 1, -1, -1):
        lo, hi, t = schedule.row_start[step], schedule.row_start[step + 1], schedule.knot[step]
        design, gain = forward.design[lo:hi], forward.gain[lo:hi]
        later = _product(gain, 0, adjoint, 0)
        unmix = np.empty((hi - lo, hi - lo))
        for i in range(hi - lo):
            for j in range(hi - lo):
                unmix[i, j] = forward.inverse[lo + j, i] / forward.root[lo + i]
        filtered, learnt = _product(unmix, 0, gain, 0), _product(unmix, 0, later, 0)
        for i in range(hi - lo):
            variances[lo + i] = dot(filtered[i], rows[lo + i]) - dot(filtered[i], learnt[i])
        if in_full:
            gemm(-1.0, learnt, 0, forward.covariance[step], 0, 1.0, filtered)
            _copy(filtered, covariances[lo:hi])
        small = _product(later, 0, gain, 1)
        for i in range(hi - lo):
            small[i, i] += 1
        gemm(0.5, small, 0, design, 0, -1.0, later)
        gemm(1.0, design, 1, later, 0, 1.0, adjoint)
        gemm(1.0, later, 1, design, 0, 1.0, adjoint)
        if _is_first_at_knot(schedule, step):
            _noise_adjoint(model, t, adjoint, chain_bar[t])
            if step:
                _transition_columns(model, t, adjoint, 1)
                _transition_adjoint(model, adjoint, forward.covariance[step - 1], chain_bar[t])
                _transition_rows(model, t, adjoint, 1)
    return chain_bar, variances, covariances


@subroutine
def _noise_adjoint(model: Dynamics, t: int, adjoint: np.ndarray, bar: np.ndarray) -> None:
    """Add to `bar` the gradient 2 N g in the state-space `model`'s noise loadings g at time t.

    N is `adjoint`, the gradient in the predicted state covariance, to which the noise adds g gᵀ.
    """
    for first, n, m, at in model.blocks:
        for row in range(m):
            for column in range(m):
                for j in range(n):
                    entry = adjoint[at + row * n + j, at + column * n + j]
                    bar[row, -1, first + j] += 2 * entry * model.chain[t, column, -1, first + j]


@subroutine
def _transition_adjoint(
    model: Dynamics, moved: np.ndarray, before: np.ndarray, bar: np.ndarray
) -> None:
    """Write into `bar` the gradient 2 N T P in a transition matrix T of the state-space `model`.

    `moved` is N T, where N is the gradient in the predicted state covariance. `before` is P, the
    filtered covariance at the previous time.
    """
    for first, n, m, at in model.blocks:
        for j in range(n):
            for row in range(m):
                for column in range(m):
                    product = dot(moved[at + row * n + j], before[at + column * n + j])
                    bar[row, column, first + j] = 2 * product
