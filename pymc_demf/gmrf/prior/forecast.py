"""Simulation of a field before its first knot or after its last, given its values at the knots.

The knots are continued at the spacing h of the nearest time step. The process is reversible in
time, so the past is simulated as a forecast from the other end. Near each end every knot is drawn
in turn, from a separate random stream for that end. One seed therefore gives one path, whichever of
its knots are requested.
"""

from collections.abc import Callable
from functools import cache
from math import comb

import numpy as np

from pymc_demf.gmrf.prior.drift.prior import continued
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.modal import Eigenmodes
from pymc_demf.gmrf.prior.processes import DenseProcess, StateSpaceProcess, TemporalProcess
from pymc_demf.gmrf.prior.rough.operator import spatial_root
from pymc_demf.gmrf.prior.scales import scales_at
from pymc_demf.linalg.compiling import kernel
from pymc_demf.memory import releasable_cache, require_memory
from pymc_demf.mesh.temporal import QuadraticBasis

JOINT_STEPS = 400
"""The number of steps past an end in which every knot is drawn. Later ones take one jump each."""
# A fractional α_t draws fewer such steps, because its cost is cubic in the number of knots.
_DENSE_STEPS = 40

# For each basis, these are the row sum, the alternating row sum and the outermost entry of the
# temporal matrices J_0, J_1 and J_2, at interior knots of unit spacing.
_STENCILS: dict[str, list[tuple[float, ...]]] = {
    "linear": [(1, 1, 0), (0, 4, 0), (0, 16, 1)],
    "quadratic": [(1, 2 / 15, 1 / 120), (0, 4 / 3, -1 / 6), (0, 16, 1)],
}


def draw_beyond_knots(
    field: Field, theta: np.ndarray, u: np.ndarray, knots: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Forecast or hindcast the field: draw it at time knots outside its domain, given `u` inside.

    `theta` is the vector of hyperparameters, and `u` has shape (knots, vertices). `knots` holds
    increasing indices on the continued time grid, each below 0 or above the last knot's. The result
    is one joint draw, with a row for each of `knots` and a column for each vertex.
    """
    if field.in_time:
        return _draw_matern(field, theta, u, knots, rng)
    if field.drifts:
        return _draw_drifting(field, theta, u, knots, rng)
    modes = _cached_eigenmodes(field, theta.tobytes())
    scale, local_rate = (
        1 if modes.scales.scale is None else modes.scales.scale,
        modes.scales.local_rate,
    )
    sd = np.sqrt(modes.factors)
    x, steps = (u / scale * modes.mass) @ modes.basis / sd, modes.steps
    reach = _DENSE_STEPS if isinstance(modes.process, DenseProcess) else JOINT_STEPS
    wanted, drawn = _steps_beyond(field, knots, reach)
    # Each pass appends values and then reverses time, so that the simulated past is conditioned on
    # the simulated future too.
    for end, ahead, stream in zip((-1, 0), drawn, rng.spawn(2), strict=True):
        if len(ahead):
            h = field.steps[end] * (1 if local_rate is None else local_rate[end])
            gaps = np.diff(ahead, prepend=0)
            steps = np.append(steps, h * gaps)
            if field.time_basis == "exact":
                x = np.vstack([x, _draw_exact(modes, steps, x, stream)])
            else:
                x = np.vstack([x, _draw_autoregressive(modes, h, gaps, x[-2:], stream)])
        x, steps = x[::-1], steps[::-1].copy()
    future, past = (np.searchsorted(*pair) for pair in zip(drawn, wanted, strict=True))
    rows = np.append(len(drawn[1]) - 1 - past[::-1], len(drawn[1]) + len(u) + future)
    return (x[rows] * sd) @ modes.basis.T * scale


def _steps_beyond(
    field: Field, knots: np.ndarray, reach: int = JOINT_STEPS
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return how many steps the `knots` lie beyond each end, and the steps at which to draw there.

    Each is a list for the future and then the past. Up to `reach` steps, every one is drawn.
    """
    wanted = [knots[knots > 0] - (field.n_knots - 1), -knots[knots < 0][::-1]]
    return wanted, [np.union1d(np.arange(1, min(h.max(initial=0), reach) + 1), h) for h in wanted]


def _from_each_end(
    field: Field,
    u: np.ndarray,
    knots: np.ndarray,
    rng: np.random.Generator,
    draw: Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray],
) -> np.ndarray:
    """Draw a field that is Markov in time at `knots` outside its domain, given `u` inside.

    `draw` takes the values at an end, the numbers of steps from each new knot's predecessor to it,
    which are negative into the past, and a generator. It returns the values at those knots.
    """
    parts, (wanted, drawn) = [], _steps_beyond(field, knots)
    for sign, own, ahead, stream in zip((1, -1), wanted, drawn, rng.spawn(2), strict=True):
        if len(own):
            path = draw(u[-(sign > 0)], sign * np.diff(ahead, prepend=0), stream)
            parts.append(path[np.searchsorted(ahead, own)][::sign])
    return np.vstack(parts[::-1])


def _draw_drifting(
    field: Field, theta: np.ndarray, u: np.ndarray, knots: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a field with a velocity at `knots` outside its domain, given `u` inside."""
    scales = scales_at(field, field.split(theta))
    scale = 1 if scales.scale is None else scales.scale

    def draw(start: np.ndarray, gaps: np.ndarray, stream: np.random.Generator) -> np.ndarray:
        """Return the field after each of the `gaps`, from its values `start` at an end."""
        return continued(field, scales, start, gaps * field.steps[-int(gaps[0] > 0)], stream)

    return _from_each_end(field, u / scale, knots, rng, draw) * scale


def _draw_matern(
    field: Field, theta: np.ndarray, u: np.ndarray, knots: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a field that has `in_time` at `knots` outside its domain, given `u` inside.

    A random walk starts from zero, which is its value before the first knot.
    """
    scales = scales_at(field, field.split(theta))
    scale = (1 if scales.scale is None else scales.scale) / np.sqrt(scales.rate)

    def in_space(z: np.ndarray) -> np.ndarray:
        """Return the spatial Matérn field that each row of the white noise `z` generates."""
        if field.poles:
            return spatial_root(field, scales).times(z) * scale
        modes = _cached_eigenmodes(field, theta.tobytes())
        return (z * np.sqrt(modes.factors)) @ modes.basis.T * scale

    def draw(start: np.ndarray, gaps: np.ndarray, stream: np.random.Generator) -> np.ndarray:
        """Return the field after each of the `gaps`, from its values `start` at an end."""
        if field.in_time == "ar1":
            kept = ((1 - scales.rate) / (1 + scales.rate)) ** np.abs(gaps)
            sds = np.sqrt(1 - kept**2)
        else:
            kept, sds = 1.0 * (gaps > 0), np.sqrt(field.steps[-1] * gaps.clip(0))
        path = in_space(sds[:, None] * stream.standard_normal((len(gaps), len(start))))
        for k, share in enumerate(kept):
            path[k] += share * (path[k - 1] if k else start)
        return path

    if field.in_time != "independent":
        return _from_each_end(field, u, knots, rng, draw)
    seed = int(rng.integers(2**63))
    return in_space(
        np.array([np.random.default_rng([seed, k]).standard_normal(u.shape[1]) for k in knots])
    )


@releasable_cache(1)
def _cached_eigenmodes(field: Field, key: bytes) -> Eigenmodes:
    """Return the field's spatial eigenvectors, with their variances and decay rates in time.

    `key` holds the bytes of the hyperparameter vector, so that the latest result can be cached.
    """
    return Eigenmodes(field, scales_at(field, field.split(np.frombuffer(key))))


def _draw_exact(
    modes: Eigenmodes, steps: np.ndarray, x: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the continuation of the time series `x` from their exact Matérn processes.

    Each series is the coefficient of one spatial eigenvector, with its decay rate in `modes` and
    driving noise of unit variance. `steps` holds the time steps between all the knots, known and
    new. `x` has shape (known knots, eigenvectors), and the result (new knots, eigenvectors).
    """
    process, rates, known = modes.process, modes.rates, len(x)
    z = rng.standard_normal((len(steps) + 1 - known, len(rates)))
    if isinstance(process, StateSpaceProcess):
        z = np.vstack([process.whiten(rates, steps[: known - 1], x), z])
        return process.root(rates, steps).times(z)[known:]
    root = _temporal_cholesky(process, rates.tobytes(), steps.tobytes())
    past = np.linalg.solve(root[:, :known, :known], x.T[..., None])
    return (root[:, known:] @ np.concatenate([past, z.T[..., None]], axis=1))[..., 0].T


@releasable_cache(2)
def _temporal_cholesky(process: TemporalProcess, rates: bytes, steps: bytes) -> np.ndarray:
    """Return the lower Cholesky factor of `process`'s covariance in time, for each decay rate.

    The shape is (rates, knots, knots). The decay `rates` and the time `steps` between the knots are
    arrays passed as bytes, so that the result can be cached.
    """
    require_memory(
        3.0 * len(rates) * (len(steps) / 8) ** 2,
        f"A forecast over {len(steps) // 8:,} knots with a fractional alpha_t",
        "Use a shorter horizon, or more widely spaced knots.",
    )
    covariance = process.covariance(np.frombuffer(rates), np.frombuffer(steps)).T
    # The jitter is for nearly constant eigenmodes, whose covariance is numerically singular.
    return np.linalg.cholesky(covariance * (1 + 1e-12 * np.eye(covariance.shape[1])))


def _draw_autoregressive(
    modes: Eigenmodes, h: float, gaps: np.ndarray, latest: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw future values of each spatial eigenvector's coefficient, given the two `latest`.

    Each follows the stationary AR(2) process that finite elements with the time step `h` imply,
    with its decay rate in `modes` and driving noise of unit variance. `gaps` holds the number of
    steps from each new knot's predecessor to it. The result has shape (new knots, eigenvectors).
    For quadratic splines, the first two new knots take the place of the `latest`.
    """
    # Away from the boundaries, a₀x_t + a₁x_{t−1} + a₂x_{t−2} = z_t, whose coefficients follow from
    # the lemma in the paper's appendix on stationary boundary conditions. The state is x and its
    # latest increment, and long gaps are crossed by repeated squaring, so that no accuracy is lost
    # to cancellation when the rate κ times h is small.
    alpha_t, k = int(modes.field.order.alpha_t), modes.rates * h
    terms = np.array([comb(alpha_t, j) * k ** (2 * (alpha_t - j)) for j in range(alpha_t + 1)])
    stencils = np.array(_STENCILS[str(modes.field.time_basis)][: alpha_t + 1])
    plus, minus, outer = stencils.T @ terms
    total, alternating = np.sqrt(plus), np.sqrt(minus)
    # This is (a₀ − a₂)². For accuracy, the largest part of the alternating sum is cancelled against
    # the outermost entry's before the terms are summed.
    squared_gap = (
        plus + 2 * total * alternating + (stencils[:, 1] - 16 * stencils[:, 2]) @ terms
    ) / 4
    a0 = (total + alternating) / 4 + np.sqrt(np.maximum(squared_gap, 0)) / 2
    reversion, persistence = total / a0, outer / a0**2
    transition = np.array([[1 - reversion, persistence], [-reversion, persistence]]).transpose(
        2, 0, 1
    )
    noise = np.ones((2, 2)) * (h ** (2 * alpha_t - 1) / a0**2)[:, None, None]

    again = []
    if modes.field.time_basis == "quadratic":
        again, gaps = list(latest := _restarted(latest, alpha_t, k, h, rng)), gaps[2:]

    near = int((np.cumsum(gaps) <= JOINT_STEPS).sum())
    shocks = rng.standard_normal((near, len(k))) * np.sqrt(noise[:, 0, 0])
    start = np.stack([latest[1], latest[1] - latest[0]], axis=1)
    path, state = list(_run_autoregression(start, reversion, persistence, shocks)), start[..., None]
    for gap in gaps[near:]:
        power, variance = transition, noise
        for bit in bin(gap)[3:]:
            power, variance = power @ power, variance + power @ variance @ power.mT
            if bit == "1":
                power, variance = transition @ power, noise + transition @ variance @ transition.mT
        z, sd = rng.standard_normal((2, len(k))), np.sqrt(variance[:, 0, 0])
        shared = variance[:, 1, 0] / sd
        own = np.sqrt(np.maximum(variance[:, 1, 1] - shared**2, 0))
        state = power @ state + np.stack([sd * z[0], shared * z[0] + own * z[1]], axis=1)[..., None]
        path.append(state[:, 0, 0])
    return np.array(again + path)


def _restarted(
    latest: np.ndarray, alpha_t: int, k: np.ndarray, h: float, rng: np.random.Generator
) -> np.ndarray:
    """Return the first two coefficients of quadratic splines that begin where others end.

    `latest` holds the last two of those, and `k` their decay rates per time step `h`. The new ones
    have the same value there, and the prior that splines have at the start of a domain, so their
    variance never exceeds the continuous model's. For α_t = 2 they keep the part of the slope that
    is independent of the value. For α_t = 1 that part says nothing of the future, and is drawn.
    """
    value, (grid, *table) = latest.mean(axis=0), _slope_given_value(alpha_t)
    gain, log_sd = (np.interp(np.log(k), np.log(grid), x) for x in table)
    gain *= np.minimum(k / grid[0], 1) ** (2 * alpha_t - 1)
    rest = latest[1] - latest[0] - gain * value
    if alpha_t == 1:
        rest = np.exp(log_sd) * np.sqrt(h) * rng.standard_normal(len(k))
    return value + np.outer([-0.5, 0.5], rest - gain * value)


@cache
def _slope_given_value(alpha_t: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate the prior of a quadratic spline's slope at the end of a domain, given its value.

    Return a grid of decay rates per time step, and at each the slope's regression coefficient on
    the value and the log of its residual sd.
    """
    rates, basis = np.geomspace(0.02, 1e4, 500), QuadraticBasis(np.arange(12.0), None)
    terms = basis.matrices(alpha_t).items()
    precision = sum(rates[:, None, None] ** (2 * alpha_t - j) * x.toarray() for j, x in terms)
    to_value_and_slope = np.array([[0.5, 0.5], [-1, 1]])
    v = to_value_and_slope @ np.linalg.inv(precision)[:, -2:, -2:] @ to_value_and_slope.T
    gain = v[:, 0, 1] / v[:, 0, 0]
    return rates, gain, np.log(v[:, 1, 1] - gain * v[:, 0, 1]) / 2


@kernel
def _run_autoregression(
    state: np.ndarray, reversion: np.ndarray, persistence: np.ndarray, shocks: np.ndarray
) -> np.ndarray:
    """Run independent AR(2) recursions, and return their values, with shape (steps, series).

    `state` has shape (series, 2), holds each value and its latest increment, and is updated in
    place. The next increment is `persistence` × increment − `reversion` × value + shock, where the
    innovations `shocks` have shape (steps, series).
    """
    path = np.empty(shocks.shape)
    for t in range(len(shocks)):
        for i in range(len(state)):
            state[i, 1] = persistence[i] * state[i, 1] - reversion[i] * state[i, 0] + shocks[t, i]
            state[i, 0] += state[i, 1]
            path[t, i] = state[i, 0]
    return path
