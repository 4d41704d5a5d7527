"""A Kalman filter for independent recursions that are observed through dense rows.

The state holds n₁ recursions x_t = a₁ x_{t−1} + a₂ x_{t−2} + e_t, followed by the previous values
of the first n₂ of them. `chain` stacks a₁, a₂ and var(e), each (knots, n₁). A step takes in some
rows H with weights W = D², at one knot. With the covariance P before it,

    I + D H P Hᵀ D = L Lᵀ,   E = L⁻¹ D H,   Z = E P,   and afterwards P − ZᵀZ.

Only D and its inverse appear, as scalings, so a vanishing weight loses no accuracy.
"""

from typing import NamedTuple

import numpy as np

from pymc_demf.linalg.lapack import gemm, kernel, potrf, trtri
from pymc_demf.linalg.product import dot


class Schedule(NamedTuple):
    """The steps. Each knot has at least one, which may have no rows."""

    knot: np.ndarray
    row_start: np.ndarray


class Filtered(NamedTuple):
    """What the forward pass keeps: P after each step, and D, L⁻¹, E and Z by row."""

    covariance: np.ndarray
    root: np.ndarray
    inverse: np.ndarray
    design: np.ndarray
    gain: np.ndarray


@kernel
def _move_rows(chain: np.ndarray, t: int, x: np.ndarray, adjoint: int) -> None:
    """x ← T x, or Tᵀ x, for the transition T into knot t."""
    n1 = chain.shape[2]
    for j in range(n1):
        a1, now = chain[0, t, j], x[j]
        if j < len(x) - n1:
            before = x[n1 + j]
            up, down = (1.0, chain[1, t, j]) if adjoint else (chain[1, t, j], 1.0)
            for k in range(len(now)):
                now[k], before[k] = a1 * now[k] + up * before[k], down * now[k]
        else:
            for k in range(len(now)):
                now[k] *= a1


@kernel
def _move_columns(chain: np.ndarray, t: int, x: np.ndarray, adjoint: int) -> None:
    """x ← x Tᵀ, or x T."""
    n1, n2 = chain.shape[2], x.shape[1] - chain.shape[2]
    a1, a2 = chain[0, t], chain[1, t]
    for i in range(len(x)):
        now, before = x[i], x[i, n1:]
        if adjoint:
            for j in range(n2):
                now[j], before[j] = a1[j] * now[j] + before[j], a2[j] * now[j]
        else:
            for j in range(n2):
                now[j], before[j] = a1[j] * now[j] + a2[j] * before[j], now[j]
        rest, a_rest = now[n2:], a1[n2:]
        for j in range(n1 - n2):
            rest[j] *= a_rest[j]


@kernel
def _arrives(steps: Schedule, step: int) -> bool:
    return step == 0 or steps.knot[step] != steps.knot[step - 1]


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
    steps: Schedule, chain: np.ndarray, rows: np.ndarray, root: np.ndarray
) -> tuple[Filtered, float]:
    """The forward pass, and log|I + W Cov(rows)|."""
    n, widest = rows.shape[1], (steps.row_start[1:] - steps.row_start[:-1]).max()
    covariance, inverse = np.empty((len(steps.knot), n, n)), np.zeros((len(rows), widest))
    kept = Filtered(covariance, root, inverse, np.empty(rows.shape), np.empty(rows.shape))
    p, log_det = np.zeros((n, n)), 0.0
    for step, t in enumerate(steps.knot):
        if _arrives(steps, step):
            _move_rows(chain, t, p, 0)
            _move_columns(chain, t, p, 0)
            for j in range(chain.shape[2]):
                p[j, j] += chain[2, t, j]
        lo, hi = steps.row_start[step], steps.row_start[step + 1]
        scaled = _scale_rows(rows[lo:hi], root[lo:hi])
        spread = _product(scaled, 0, p, 0)
        small = inverse[lo:hi, : hi - lo]
        gemm(1.0, spread, 0, scaled, 1, 0.0, small)
        for i in range(hi - lo):
            small[i, i] += 1
            small[i, i + 1 :] = 0.0
        log_det += potrf(small)
        if np.isnan(log_det):
            break
        trtri(small)
        gemm(1.0, small, 0, scaled, 0, 0.0, kept.design[lo:hi])
        gemm(1.0, small, 0, spread, 0, 0.0, kept.gain[lo:hi])
        gemm(-1.0, kept.gain[lo:hi], 1, kept.gain[lo:hi], 0, 1.0, p)
        _copy(p, covariance[step])
    return kept, log_det


@kernel
def pulls(steps: Schedule, chain: np.ndarray, kept: Filtered, r: np.ndarray) -> np.ndarray:
    """λ, of shape (knots, state, k): the innovations of (Q + HᵀWH)⁻¹ Hᵀ r are var(e) λ."""
    x = np.zeros((kept.gain.shape[1], r.shape[1]))
    scaled, surprise = _scale_rows(r, 1 / kept.root), np.empty(r.shape)
    for step, t in enumerate(steps.knot):
        if _arrives(steps, step):
            _move_rows(chain, t, x, 0)
        lo, hi = steps.row_start[step], steps.row_start[step + 1]
        gemm(1.0, kept.inverse[lo:hi, : hi - lo], 0, scaled[lo:hi], 0, 0.0, surprise[lo:hi])
        gemm(-1.0, kept.design[lo:hi], 0, x, 0, 1.0, surprise[lo:hi])
        gemm(1.0, kept.gain[lo:hi], 1, surprise[lo:hi], 0, 1.0, x)
    out = np.empty((chain.shape[1], len(x), r.shape[1]))
    x.fill(0.0)
    for step in range(len(steps.knot) - 1, -1, -1):
        lo, hi = steps.row_start[step], steps.row_start[step + 1]
        gemm(-1.0, kept.gain[lo:hi], 0, x, 0, 1.0, surprise[lo:hi])
        gemm(1.0, kept.design[lo:hi], 1, surprise[lo:hi], 0, 1.0, x)
        if _arrives(steps, step):
            _copy(x, out[steps.knot[step]])
            _move_rows(chain, steps.knot[step], x, 1)
    return out


@kernel
def states(chain: np.ndarray, scale: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """The state at each knot, when the innovations are `scale` times `drive`."""
    out, x = np.empty(drive.shape), np.zeros(drive.shape[1:])
    for t in range(len(drive)):
        _move_rows(chain, t, x, 0)
        for j in range(chain.shape[2]):
            for k in range(x.shape[1]):
                x[j, k] += scale[t, j] * drive[t, j, k]
        _copy(x, out[t])
    return out


@kernel
def observe(steps: Schedule, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """H x."""
    out = np.empty((len(rows), x.shape[2]))
    for step, t in enumerate(steps.knot):
        lo, hi = steps.row_start[step], steps.row_start[step + 1]
        gemm(1.0, rows[lo:hi], 0, x[t], 0, 0.0, out[lo:hi])
    return out


@kernel
def reverse(
    steps: Schedule, chain: np.ndarray, rows: np.ndarray, kept: Filtered, in_full: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-determinant's derivative in `chain`, and each row's posterior variance.

    With `in_full`, also each row's posterior covariance with the state at its knot. The pass
    carries N, the log-determinant's derivative in P.
    """
    n, n1 = rows.shape[1], chain.shape[2]
    chain_bar, variances = np.zeros(chain.shape), np.empty(len(rows))
    covariances, adjoint = np.empty((len(rows) if in_full else 0, n)), np.zeros((n, n))
    for step in range(len(steps.knot) - 1, -1, -1):
        lo, hi, t = steps.row_start[step], steps.row_start[step + 1], steps.knot[step]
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
        if _arrives(steps, step):
            for j in range(n1):
                chain_bar[2, t, j] = adjoint[j, j]
            if step:
                _move_columns(chain, t, adjoint, 1)
                before = kept.covariance[step - 1]
                for j in range(n):
                    chain_bar[j // n1, t, j % n1] = 2 * dot(adjoint[j % n1], before[j])
                _move_rows(chain, t, adjoint, 1)
    return chain_bar, variances, covariances
