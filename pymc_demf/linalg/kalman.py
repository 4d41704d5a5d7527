"""A Kalman filter for independent recursions that are observed through dense rows.

A recursion is s_t = T_t s_{t−1} + g_t z_t, with a small state. Recursions of one size come in a
block, which holds the first parts of all its states, then the second parts, and so on. A step takes
in some rows H with weights W = D², at one knot. With the covariance P before it,

    I + D H P Hᵀ D = L Lᵀ,   E = L⁻¹ D H,   Z = E P,   and afterwards P − ZᵀZ.

Only D and its inverse appear, as scalings, so a vanishing weight loses no accuracy.
"""

from typing import NamedTuple

import numpy as np

from pymc_demf.linalg.compiling import kernel
from pymc_demf.linalg.lapack import gemm, potrf, trtri
from pymc_demf.linalg.product import dot


class Schedule(NamedTuple):
    """The steps. Each knot has at least one, which may have no rows."""

    knot: np.ndarray
    row_start: np.ndarray


class Dynamics(NamedTuple):
    """`chain` has the axes (knot, part, column, recursion): T's columns first, and g last."""

    chain: np.ndarray
    blocks: np.ndarray  # the first recursion, their number, the parts, and the place in the state


class ForwardPass(NamedTuple):
    """What the forward pass keeps: P after each step, and D, L⁻¹, E and Z by row."""

    covariance: np.ndarray
    root: np.ndarray
    inverse: np.ndarray
    design: np.ndarray
    gain: np.ndarray


@kernel
def _move_rows(model: Dynamics, t: int, x: np.ndarray, adjoint: int) -> None:
    """x ← T x, or Tᵀ x, for the transition T into knot t."""
    move = model.chain[t].transpose(1, 0, 2) if adjoint else model.chain[t, :, :, :]
    for first, n, m, at in model.blocks:
        old = np.empty((m, x.shape[1]))
        for j in range(n):
            now, a = x[at + j], move[0, 0, first + j]
            if m == 1:
                for k in range(len(now)):
                    now[k] *= a
            elif m == 2:
                b, c, d = move[0, 1, first + j], move[1, 0, first + j], move[1, 1, first + j]
                other = x[at + n + j]
                for k in range(len(now)):
                    now[k], other[k] = a * now[k] + b * other[k], c * now[k] + d * other[k]
            else:
                for part in range(m):
                    now, kept = x[at + part * n + j], old[part]
                    for k in range(len(now)):
                        kept[k], now[k] = now[k], 0.0
                for part in range(m):
                    for source in range(m):
                        now, kept, a = (
                            x[at + part * n + j],
                            old[source],
                            move[part, source, first + j],
                        )
                        for k in range(len(now) if a != 0 else 0):
                            now[k] += a * kept[k]


@kernel
def _move_columns(model: Dynamics, t: int, x: np.ndarray, adjoint: int) -> None:
    """x ← x Tᵀ, or x T."""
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


@kernel
def _add_noise(model: Dynamics, t: int, p: np.ndarray) -> None:
    """p += g gᵀ."""
    g = model.chain[t, :, -1]
    for first, n, m, at in model.blocks:
        for row in range(m):
            for column in range(m):
                for j in range(n):
                    p[at + row * n + j, at + column * n + j] += (
                        g[row, first + j] * g[column, first + j]
                    )


@kernel
def _arrives(schedule: Schedule, step: int) -> bool:
    return step == 0 or schedule.knot[step] != schedule.knot[step - 1]


@kernel
def _scale_rows(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    out = np.empty(x.shape)
    for i in range(len(x)):
        for k in range(x.shape[1]):
            out[i, k] = x[i, k] * scale[i]
    return out


@kernel
def _product(a: np.ndarray, ta: int, b: np.ndarray, tb: int) -> np.ndarray:
    out = np.zeros((a.shape[ta], b.shape[1 - tb]))
    gemm(1.0, a, ta, b, tb, 0.0, out)
    return out


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        given, kept = source[i], target[i]
        for k in range(len(given)):
            kept[k] = given[k]


@kernel
def run(
    schedule: Schedule, model: Dynamics, rows: np.ndarray, root: np.ndarray
) -> tuple[ForwardPass, float]:
    """The forward pass, and log|I + W Cov(rows)|."""
    n, widest = rows.shape[1], (schedule.row_start[1:] - schedule.row_start[:-1]).max()
    covariance, inverse = np.empty((len(schedule.knot), n, n)), np.zeros((len(rows), widest))
    kept = ForwardPass(covariance, root, inverse, np.empty(rows.shape), np.empty(rows.shape))
    p, log_det = np.zeros((n, n)), 0.0
    for step, t in enumerate(schedule.knot):
        if _arrives(schedule, step):
            _move_rows(model, t, p, 0)
            _move_columns(model, t, p, 0)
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
        gemm(1.0, small, 0, scaled, 0, 0.0, kept.design[lo:hi])
        gemm(1.0, small, 0, cross_covariance, 0, 0.0, kept.gain[lo:hi])
        gemm(-1.0, kept.gain[lo:hi], 1, kept.gain[lo:hi], 0, 1.0, p)
        _copy(p, covariance[step])
    return kept, log_det


@kernel
def pulls(schedule: Schedule, model: Dynamics, kept: ForwardPass, r: np.ndarray) -> np.ndarray:
    """λ, of shape (knots, state, k): the noise that drives (Q + HᵀWH)⁻¹ Hᵀ r is gᵀλ."""
    x = np.zeros((kept.gain.shape[1], r.shape[1]))
    scaled, surprise = _scale_rows(r, 1 / kept.root), np.empty(r.shape)
    for step, t in enumerate(schedule.knot):
        if _arrives(schedule, step):
            _move_rows(model, t, x, 0)
        lo, hi = schedule.row_start[step], schedule.row_start[step + 1]
        gemm(1.0, kept.inverse[lo:hi, : hi - lo], 0, scaled[lo:hi], 0, 0.0, surprise[lo:hi])
        gemm(-1.0, kept.design[lo:hi], 0, x, 0, 1.0, surprise[lo:hi])
        gemm(1.0, kept.gain[lo:hi], 1, surprise[lo:hi], 0, 1.0, x)
    out = np.empty((len(model.chain), len(x), r.shape[1]))
    x.fill(0.0)
    for step in range(len(schedule.knot) - 1, -1, -1):
        lo, hi = schedule.row_start[step], schedule.row_start[step + 1]
        gemm(-1.0, kept.gain[lo:hi], 0, x, 0, 1.0, surprise[lo:hi])
        gemm(1.0, kept.design[lo:hi], 1, surprise[lo:hi], 0, 1.0, x)
        if _arrives(schedule, step):
            _copy(x, out[schedule.knot[step]])
            _move_rows(model, schedule.knot[step], x, 1)
    return out


@kernel
def prior_pulls(model: Dynamics, b: np.ndarray) -> np.ndarray:
    """λ for Q⁻¹ b, where b is given for each state."""
    out = b.copy()
    for t in range(len(b) - 1, 0, -1):
        x = out[t].copy()
        _move_rows(model, t, x, 1)
        out[t - 1] += x
    return out


@kernel
def noise(model: Dynamics, pulls: np.ndarray) -> np.ndarray:
    """gᵀλ, of shape (knots, recursions, k)."""
    out = np.zeros((len(pulls), model.chain.shape[3], pulls.shape[2]))
    for t in range(len(pulls)):
        for first, n, m, at in model.blocks:
            for part in range(m):
                for j in range(n):
                    g = model.chain[t, part, -1, first + j]
                    for k in range(pulls.shape[2]):
                        out[t, first + j, k] += g * pulls[t, at + part * n + j, k]
    return out


@kernel
def states(model: Dynamics, z: np.ndarray) -> np.ndarray:
    """The state at each knot, when the noise is z."""
    size = (model.blocks[:, 1] * model.blocks[:, 2]).sum()
    out, x = np.empty((len(z), size, z.shape[2])), np.zeros((size, z.shape[2]))
    for t in range(len(z)):
        _move_rows(model, t, x, 0)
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
    """H x."""
    out = np.empty((len(rows), x.shape[2]))
    for step, t in enumerate(schedule.knot):
        lo, hi = schedule.row_start[step], schedule.row_start[step + 1]
        gemm(1.0, rows[lo:hi], 0, x[t], 0, 0.0, out[lo:hi])
    return out


@kernel
def reverse(
    schedule: Schedule, model: Dynamics, rows: np.ndarray, kept: ForwardPass, in_full: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-determinant's derivative in `chain`, and each row's posterior variance.

    With `in_full`, also each row's posterior covariance with the state at its knot. The pass
    carries N, the log-determinant's derivative in P.
    """
    n = rows.shape[1]
    chain_bar, variances = np.zeros(model.chain.shape), np.empty(len(rows))
    covariances, adjoint = np.empty((len(rows) if in_full else 0, n)), np.zeros((n, n))
    for step in range(len(schedule.knot) - 1, -1, -1):
        lo, hi, t = schedule.row_start[step], schedule.row_start[step + 1], schedule.knot[step]
        design, gain = kept.design[lo:hi], kept.gain[lo:hi]
        later = _product(gain, 0, adjoint, 0)
        unmix = _scale_rows(kept.inverse[lo:hi, : hi - lo].T.copy(), 1 / kept.root[lo:hi])
        filtered, learnt = _product(unmix, 0, gain, 0), _product(unmix, 0, later, 0)
        for i in range(hi - lo):
            variances[lo + i] = dot(filtered[i], rows[lo + i]) - dot(filtered[i], learnt[i])
        if in_full:
            gemm(-1.0, learnt, 0, kept.covariance[step], 0, 1.0, filtered)
            _copy(filtered, covariances[lo:hi])
        small = _product(later, 0, gain, 1)
        for i in range(hi - lo):
            small[i, i] += 1
        gemm(0.5, small, 0, design, 0, -1.0, later)
        gemm(1.0, design, 1, later, 0, 1.0, adjoint)
        gemm(1.0, later, 1, design, 0, 1.0, adjoint)
        if _arrives(schedule, step):
            _noise_adjoint(model, t, adjoint, chain_bar[t])
            if step:
                _move_columns(model, t, adjoint, 1)
                _transition_adjoint(model, adjoint, kept.covariance[step - 1], chain_bar[t])
                _move_rows(model, t, adjoint, 1)
    return chain_bar, variances, covariances


@kernel
def _noise_adjoint(model: Dynamics, t: int, adjoint: np.ndarray, bar: np.ndarray) -> None:
    """2 N g."""
    for first, n, m, at in model.blocks:
        for row in range(m):
            for column in range(m):
                for j in range(n):
                    entry = adjoint[at + row * n + j, at + column * n + j]
                    bar[row, -1, first + j] += 2 * entry * model.chain[t, column, -1, first + j]


@kernel
def _transition_adjoint(
    model: Dynamics, moved: np.ndarray, before: np.ndarray, bar: np.ndarray
) -> None:
    """2 N T P, from N T."""
    for first, n, m, at in model.blocks:
        for j in range(n):
            for row in range(m):
                for column in range(m):
                    product = dot(moved[at + row * n + j], before[at + column * n + j])
                    bar[row, column, first + j] = 2 * product
