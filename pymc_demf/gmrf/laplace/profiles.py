"""Interpolation tables of single observations' log-likelihoods, and a slice sampler on them.

The tables stay accurate far from the conditional mode, where the quadratic expansion does not.
"""

from typing import NamedTuple

import numpy as np

from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction
from pymc_demf.gmrf.laplace.mode import ConditionalMode
from pymc_demf.linalg.compiling import kernel, subroutine

# The nodes lie at scale · sinh(k · _STEP), for |k| up to `_N_SIDE`. They are a tenth of the scale
# apart near the mode, and extend to 27 times the scale.
_STEP, _N_SIDE = 0.1, 40
# If an interval's width times the change in gradient exceeds this, a cubic would overshoot.
_MAX_GRADIENT_CHANGE = 20.0


class Profiles(NamedTuple):
    """Tables of a function of each selected linear predictor, relative to its value at the mode.

    For the log-likelihood ℓ, a table holds ℓ(mode + d) − ℓ(mode) at a grid of displacements d.
    Beyond its outermost nodes it is extrapolated linearly.
    """

    scale: np.ndarray  # (row,): the length that sets the spacing of the nodes
    nodes: np.ndarray  # (row, node): the displacement d from the mode
    values: np.ndarray  # (row, node)
    gradients: np.ndarray  # (row, node): the derivatives of `values`
    gradient: np.ndarray  # (row,): ℓ′ at the mode
    weight: np.ndarray  # (row,): −ℓ″ at the mode


def tabulate(
    mode: ConditionalMode, likelihood: LikelihoodFunction, rows: np.ndarray, scale: np.ndarray
) -> tuple[Profiles, Profiles]:
    """Return tables of single observations' log-likelihoods, and of half their second derivatives.

    Each observation in `rows` is tabulated against its linear predictor, relative to the value at
    the conditional `mode`, on a grid whose spacing is set by `scale`. Only the total log-likelihood
    is available, so the values are integrated from its derivatives. The likelihood must not join
    any of these predictors to another.
    """
    nodes = scale[:, None] * np.sinh(_STEP * np.arange(-_N_SIDE, _N_SIDE + 1))
    table = np.empty((3, *nodes.shape))
    for k, displacement in enumerate(nodes.T):
        eta = mode.eta
        eta[rows] += displacement
        at = likelihood(eta)
        table[:, :, k] = at.gradient[rows], at.curvature.diagonal[rows], at.uncoupled_third[rows]
    _extrapolate_linearly(table)
    gradients, weights, thirds = table
    h = np.diff(nodes)
    ends = h * gradients[:, :-1], h * gradients[:, 1:]
    increments = (ends[0] + ends[1]) / 2 + h**2 * np.diff(weights) / 12
    increments = np.clip(increments, np.minimum(*ends), np.maximum(*ends))
    left, right = (
        -np.cumsum(increments[:, _N_SIDE - 1 :: -1], axis=1),
        np.cumsum(increments[:, _N_SIDE:], axis=1),
    )
    values, zeros = (
        np.column_stack([left[:, ::-1], np.zeros(len(rows)), right]),
        np.zeros(len(rows)),
    )
    log_likelihood = Profiles(
        scale,
        nodes,
        values,
        gradients,
        mode.rows.gradient[rows],
        mode.posterior.curvature.diagonal[rows],
    )
    return log_likelihood, Profiles(
        scale, nodes, (weights[:, [_N_SIDE]] - weights) / 2, thirds / 2, zeros, zeros
    )


def _extrapolate_linearly(table: np.ndarray) -> None:
    """Replace overflowed derivatives in `table` by those of a straight line, in place.

    `table` has shape (3, observation, grid point), and holds the log-likelihood's gradient,
    negative curvature and third derivative on a grid centred at the mode. Outwards from the first
    point at which any of them is huge or NaN, the gradient keeps its last good value and the other
    two are zero.
    """
    for side in (table[:, :, _N_SIDE:], table[:, :, _N_SIDE::-1]):
        failed = np.cumsum(~(np.abs(side) < 1e100).all(axis=0), axis=1) > 0
        last = side[0, np.arange(len(failed)), (~failed).sum(axis=1) - 1]
        side[0], side[1:, failed] = np.where(failed, last[:, None], side[0]), 0


@kernel
def interpolate(table: Profiles, i: int, d: float) -> float:
    """Evaluate the `i`th tabulated function in `table` at `d`, by cubic Hermite interpolation.

    `d` is a linear predictor's displacement from its mode. The interpolation is linear where a
    cubic would overshoot, and so is the extrapolation.
    """
    nodes, values, gradients = table.nodes[i], table.values[i], table.gradients[i]
    if not nodes[0] < d < nodes[-1]:
        end = 0 if d <= nodes[0] else -1
        return values[end] + gradients[end] * (d - nodes[end])
    k = min(int(np.arcsinh(d / table.scale[i]) / _STEP + _N_SIDE), 2 * _N_SIDE - 1)
    h = nodes[k + 1] - nodes[k]
    s, change = (d - nodes[k]) / h, values[k + 1] - values[k]
    before, after = h * gradients[k] - change, change - h * gradients[k + 1]
    cubic_term = (
        s * (1 - s) * ((1 - s) * before + s * after)
        if abs(before + after) < _MAX_GRADIENT_CHANGE
        else 0.0
    )
    return values[k] + s * change + cubic_term


@kernel
def interpolate_rows(table: Profiles, rows: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Interpolate several tabulated functions, each at its own points.

    Element [i, k] of the result is function `rows[i]` of `table` at `d[i, k]`, which is a linear
    predictor's displacement from its mode.
    """
    out = np.empty(d.shape)
    for i in range(len(rows)):
        for k in range(d.shape[1]):
            out[i, k] = interpolate(table, rows[i], d[i, k])
    return out


class Directions(NamedTuple):
    """The coordinates t to be sampled, which change the tabulated linear predictors by G t.

    Their Gaussian approximation has a density proportional to exp(linearᵀt − tᵀP t / 2).
    """

    starts: np.ndarray  # With `rows` and `entries`, this is G in compressed sparse column form.
    rows: np.ndarray
    entries: np.ndarray
    precision: np.ndarray  # P
    linear: np.ndarray


@subroutine
def _log_density(
    table: Profiles, directions: Directions, j: int, linear_term: float, d: np.ndarray, t: float
) -> float:
    """Return the unnormalised log full conditional of Gibbs coordinate `j` at the value `t`.

    It is `linear_term` · t − p t² / 2, plus each affected observation's log-likelihood from `table`
    minus its quadratic expansion at the mode. `directions` holds the coordinate's precision p and
    its effect on the linear predictors. `d` holds those predictors' displacements from the mode at
    t = 0.
    """
    total = t * (linear_term - directions.precision[j, j] * t / 2)
    for entry in range(directions.starts[j], directions.starts[j + 1]):
        i = directions.rows[entry]
        x = d[i] + directions.entries[entry] * t
        total += interpolate(table, i, x) - x * (table.gradient[i] - table.weight[i] * x / 2)
    return total


@kernel
def slice_sample(
    table: Profiles, directions: Directions, d: np.ndarray, n_scans: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw coefficients t by slice sampling within Gibbs (Neal, 2003), starting from zero.

    `directions` holds a Gaussian approximation for t, and a matrix G such that the linear
    predictors lie `d` + G t from their mode. The target log-density is the Gaussian's, plus each
    observation's log-likelihood from `table` minus its quadratic expansion at the mode. Every
    coefficient is updated `n_scans` times. `d` is overwritten.
    """
    t = np.zeros(len(directions.linear))
    for _ in range(n_scans):
        for j in range(len(t)):
            own, linear_term = (
                slice(directions.starts[j], directions.starts[j + 1]),
                directions.linear[j],
            )
            for entry in range(own.start, own.stop):
                d[directions.rows[entry]] -= directions.entries[entry] * t[j]
            for k in range(len(t)):
                linear_term -= directions.precision[j, k] * t[k] * (k != j)
            threshold = _log_density(table, directions, j, linear_term, d, t[j]) - rng.exponential()
            width = 4 / np.sqrt(directions.precision[j, j])
            low = t[j] - width * rng.random()
            high = low + width
            for _ in range(100):
                if not _log_density(table, directions, j, linear_term, d, low) > threshold:
                    break
                low -= width
            for _ in range(100):
                if not _log_density(table, directions, j, linear_term, d, high) > threshold:
                    break
                high += width
            for _ in range(100):
                new = low + (high - low) * rng.random()
                if _log_density(table, directions, j, linear_term, d, new) > threshold:
                    t[j] = new
                    break
                low, high = (new, high) if new < t[j] else (low, new)
            for entry in range(own.start, own.stop):
                d[directions.rows[entry]] += directions.entries[entry] * t[j]
    return t
