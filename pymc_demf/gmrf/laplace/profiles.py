"""Rows' log-likelihoods as tables in their own predictors, for use far from the mode."""

from typing import NamedTuple

import numpy as np

from pymc_demf.gmrf.laplace.mode import Mode
from pymc_demf.gmrf.laplace.rows import RowFunction
from pymc_demf.linalg.compiling import kernel

# Nodes lie at scale · sinh(k · _STEP): a tenth of the scale apart near the mode, and out to 27.
_STEP, _HALF = 0.1, 40
# Where the slope changes by more than this over a step, a cubic would overshoot.
_STEEPEST = 20.0


class Profiles(NamedTuple):
    """ℓ(mode + d) − ℓ(mode) for some rows. Beyond its nodes each goes on as a line."""

    scale: np.ndarray  # (row,)
    nodes: np.ndarray  # (row, node): d
    values: np.ndarray  # (row, node)
    slopes: np.ndarray  # (row, node)
    slope: np.ndarray  # (row,): ℓ′ at the mode
    weight: np.ndarray  # (row,): −ℓ″ at the mode


def tabulate(
    mode: Mode, likelihood: RowFunction, rows: np.ndarray, scale: np.ndarray
) -> tuple[Profiles, Profiles]:
    """The tables of ℓ, and of half its second derivative. Only the sum of ℓ is at hand, so each
    row's values come from its derivatives.
    """
    nodes = scale[:, None] * np.sinh(_STEP * np.arange(-_HALF, _HALF + 1))
    table = np.empty((3, *nodes.shape))
    for k, moved in enumerate(nodes.T):
        eta = mode.eta
        eta[rows] += moved
        table[:, :, k] = [part[rows] for part in likelihood(eta)[1:]]
    _continue_as_lines(table)
    slopes, weights, thirds = table
    h = np.diff(nodes)
    ends = h * slopes[:, :-1], h * slopes[:, 1:]
    rises = (ends[0] + ends[1]) / 2 + h**2 * np.diff(weights) / 12
    rises = np.clip(rises, np.minimum(*ends), np.maximum(*ends))
    left, right = -np.cumsum(rises[:, _HALF - 1 :: -1], axis=1), np.cumsum(rises[:, _HALF:], axis=1)
    values, zeros = (
        np.column_stack([left[:, ::-1], np.zeros(len(rows)), right]),
        np.zeros(len(rows)),
    )
    plain = Profiles(scale, nodes, values, slopes, mode.rows.slope[rows], mode.posterior.w[rows])
    return plain, Profiles(
        scale, nodes, (weights[:, [_HALF]] - weights) / 2, thirds / 2, zeros, zeros
    )


def _continue_as_lines(table: np.ndarray) -> None:
    """From the first node at which a row's derivatives fail, its last slope stays."""
    for side in (table[:, :, _HALF:], table[:, :, _HALF::-1]):
        failed = np.cumsum(~(np.abs(side) < 1e100).all(axis=0), axis=1) > 0
        last = side[0, np.arange(len(failed)), (~failed).sum(axis=1) - 1]
        side[0], side[1:, failed] = np.where(failed, last[:, None], side[0]), 0


@kernel
def rise(table: Profiles, i: int, d: float) -> float:
    """Row i's value at d."""
    nodes, values, slopes = table.nodes[i], table.values[i], table.slopes[i]
    if not nodes[0] < d < nodes[-1]:
        end = 0 if d <= nodes[0] else -1
        return values[end] + slopes[end] * (d - nodes[end])
    k = min(int(np.arcsinh(d / table.scale[i]) / _STEP + _HALF), 2 * _HALF - 1)
    h = nodes[k + 1] - nodes[k]
    s, change = (d - nodes[k]) / h, values[k + 1] - values[k]
    before, after = h * slopes[k] - change, change - h * slopes[k + 1]
    bow = s * (1 - s) * ((1 - s) * before + s * after) if abs(before + after) < _STEEPEST else 0.0
    return values[k] + s * change + bow


@kernel
def rises(table: Profiles, rows: np.ndarray, d: np.ndarray) -> np.ndarray:
    """These rows' values at d (row, point)."""
    out = np.empty(d.shape)
    for i in range(len(rows)):
        for k in range(d.shape[1]):
            out[i, k] = rise(table, rows[i], d[i, k])
    return out


class Moves(NamedTuple):
    """Directions t that move the rows by G t, and have the density exp(linear·t − tᵀP t / 2)."""

    starts: np.ndarray  # G in compressed columns
    rows: np.ndarray
    entries: np.ndarray
    precision: np.ndarray  # P
    linear: np.ndarray


@kernel
def _height(table: Profiles, moves: Moves, j: int, pull: float, d: np.ndarray, t: float) -> float:
    """The log-density of direction j at t, where `d` holds the rows' places without it."""
    total = t * (pull - moves.precision[j, j] * t / 2)
    for entry in range(moves.starts[j], moves.starts[j + 1]):
        i = moves.rows[entry]
        x = d[i] + moves.entries[entry] * t
        total += rise(table, i, x) - x * (table.slope[i] - table.weight[i] * x / 2)
    return total


@kernel
def slice_sample(
    table: Profiles, moves: Moves, d: np.ndarray, sweeps: int, rng: np.random.Generator
) -> np.ndarray:
    """A draw of t, with each row's quadratic replaced by its profile at d + G t (Neal, 2003)."""
    t = np.zeros(len(moves.linear))
    for _ in range(sweeps):
        for j in range(len(t)):
            own, pull = slice(moves.starts[j], moves.starts[j + 1]), moves.linear[j]
            for entry in range(own.start, own.stop):
                d[moves.rows[entry]] -= moves.entries[entry] * t[j]
            for k in range(len(t)):
                pull -= moves.precision[j, k] * t[k] * (k != j)
            level = _height(table, moves, j, pull, d, t[j]) - rng.exponential()
            width = 4 / np.sqrt(moves.precision[j, j])
            low = t[j] - width * rng.random()
            high = low + width
            for _ in range(100):
                if not _height(table, moves, j, pull, d, low) > level:
                    break
                low -= width
            for _ in range(100):
                if not _height(table, moves, j, pull, d, high) > level:
                    break
                high += width
            for _ in range(100):
                new = low + (high - low) * rng.random()
                if _height(table, moves, j, pull, d, new) > level:
                    t[j] = new
                    break
                low, high = (new, high) if new < t[j] else (low, new)
            for entry in range(own.start, own.stop):
                d[moves.rows[entry]] += moves.entries[entry] * t[j]
    return t
