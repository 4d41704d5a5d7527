"""A field beyond its knots, given its values at them.

The knots go on at the nearest step h. The process is reversible, so the past is a forecast from the
other end. Near the ends every knot is drawn, in turn and from a stream of noise for each end. One
seed so gives one path, whichever of its knots are asked for.
"""

from collections.abc import Callable
from functools import lru_cache
from math import comb

import numpy as np

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.laws import ChainLaw, DenseLaw, Law
from pymc_demf.gmrf.prior.modal import Modes
from pymc_demf.gmrf.prior.scales import scales_at
from pymc_demf.linalg.compiling import kernel
from pymc_demf.memory import require_memory

JOINT_STEPS = 400
"""How far from an end every knot is drawn. Farther ones are reached in one jump each."""
_DENSE_STEPS = 40  # the same for a fractional α_t, whose cost is cubic

# J_j between inner knots of unit spacing: its row sum, alternating row sum and outermost entry.
_STENCILS: dict[str, list[tuple[float, ...]]] = {
    "linear": [(1, 1, 0), (0, 4, 0), (0, 16, 1)],
    "quadratic": [(1, 2 / 15, 1 / 120), (0, 4 / 3, -1 / 6), (0, 16, 1)],
}


def beyond(
    field: Field, theta: np.ndarray, u: np.ndarray, knots: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A joint draw at increasing `knots`, each numbered below 0 or above the last."""
    modes = _modes(field, theta.tobytes())
    scale, pace = 1 if modes.scales.scale is None else modes.scales.scale, modes.scales.pace
    sd = np.sqrt(modes.factors)
    if field.in_time:
        return _by_knot(field, lambda z: (z * sd) @ modes.basis.T * scale, u, knots, rng)
    x, steps = (u / scale * modes.mass) @ modes.basis / sd, modes.steps
    reach = _DENSE_STEPS if isinstance(modes.law, DenseLaw) else JOINT_STEPS
    wanted = knots[knots > 0] - (field.n_knots - 1), -knots[knots < 0][::-1]
    drawn = [np.union1d(np.arange(1, min(h.max(initial=0), reach) + 1), h) for h in wanted]
    # Each turn adds values at the end and reverses time, so that the past sees the future too.
    for end, ahead, stream in zip((-1, 0), drawn, rng.spawn(2), strict=True):
        if len(ahead):
            h = field.steps[end] * (1 if pace is None else pace[end])
            gaps = np.diff(ahead, prepend=0)
            steps = np.append(steps, h * gaps)
            if field.time_basis == "exact":
                x = np.vstack([x, _exactly(modes, steps, x, stream)])
            else:
                x = np.vstack([x, _steadily(modes, h, gaps, x[-2:], stream)])
        x, steps = x[::-1], steps[::-1].copy()
    future, past = (np.searchsorted(*pair) for pair in zip(drawn, wanted, strict=True))
    rows = np.append(len(drawn[1]) - 1 - past[::-1], len(drawn[1]) + len(u) + future)
    return (x[rows] * sd) @ modes.basis.T * scale


def _by_knot(
    field: Field,
    colour: Callable[[np.ndarray], np.ndarray],
    u: np.ndarray,
    knots: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The same for a Matérn field that is independent in time, or a walk that starts at zero."""
    if field.in_time == "independent":
        seed = int(rng.integers(2**63))
        return colour(
            np.array([np.random.default_rng([seed, k]).standard_normal(u.shape[1]) for k in knots])
        )
    wanted = knots[knots > 0] - (field.n_knots - 1)
    drawn = np.union1d(np.arange(1, min(wanted.max(initial=0), JOINT_STEPS) + 1), wanted)
    sds = np.sqrt(field.steps[-1] * np.diff(drawn, prepend=0))[:, None]
    path = (sds * rng.spawn(1)[0].standard_normal((len(drawn), u.shape[1]))).cumsum(axis=0)
    out = np.zeros((len(knots), u.shape[1]))
    out[knots > 0] = u[-1] + colour(path[np.searchsorted(drawn, wanted)])
    return out


@lru_cache(maxsize=1)
def _modes(field: Field, key: bytes) -> Modes:
    return Modes(field, scales_at(field, field.split(np.frombuffer(key))))


def _exactly(
    modes: Modes, steps: np.ndarray, x: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The values after x, under the law on all the `steps`."""
    law, rates, known = modes.law, modes.rates, len(x)
    z = rng.standard_normal((len(steps) + 1 - known, len(rates)))
    if isinstance(law, ChainLaw):
        z = np.vstack([law.whiten(rates, steps[: known - 1], x), z])
        return law.root(rates, steps).times(z)[known:]
    root = _causal_root(law, rates.tobytes(), steps.tobytes())
    past = np.linalg.solve(root[:, :known, :known], x.T[..., None])
    return (root[:, known:] @ np.concatenate([past, z.T[..., None]], axis=1))[..., 0].T


@lru_cache(maxsize=2)
def _causal_root(law: Law, rates: bytes, steps: bytes) -> np.ndarray:
    """Each mode's Cholesky factor, in which no value depends on the noise of a later one."""
    require_memory(
        3.0 * len(rates) * (len(steps) / 8) ** 2,
        f"A forecast over {len(steps) // 8:,} knots with a fractional alpha_t",
        "Forecast less far, or use wider knots.",
    )
    covariance = law.covariance(np.frombuffer(rates), np.frombuffer(steps)).T
    # A mode that is all but constant has a covariance that is singular to rounding.
    return np.linalg.cholesky(covariance * (1 + 1e-12 * np.eye(covariance.shape[1])))


def _steadily(
    modes: Modes, h: float, gaps: np.ndarray, latest: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The values after `latest`, by the recursion a₀x_t + a₁x_{t−1} + a₂x_{t−2} = z of inner knots.

    The paper's lemma gives the a. The state is x and its latest change, and long gaps are crossed
    by doubling, so that no digits cancel when κh is small.
    """
    alpha_t, k = int(modes.field.order.alpha_t), modes.rates * h
    terms = np.array([comb(alpha_t, j) * k ** (2 * (alpha_t - j)) for j in range(alpha_t + 1)])
    stencils = np.array(_STENCILS[str(modes.field.time_basis)][: alpha_t + 1])
    plus, minus, outer = stencils.T @ terms
    total, alternating = np.sqrt(plus), np.sqrt(minus)
    # (a₀ − a₂)², with the alternating sum's largest part cancelled against the outer entry's.
    squared_gap = (
        plus + 2 * total * alternating + (stencils[:, 1] - 16 * stencils[:, 2]) @ terms
    ) / 4
    a0 = (total + alternating) / 4 + np.sqrt(np.maximum(squared_gap, 0)) / 2
    pull, keep = total / a0, outer / a0**2
    move = np.array([[1 - pull, keep], [-pull, keep]]).transpose(2, 0, 1)
    noise = np.ones((2, 2)) * (h ** (2 * alpha_t - 1) / a0**2)[:, None, None]

    near = int((np.cumsum(gaps) <= JOINT_STEPS).sum())
    shocks = rng.standard_normal((near, len(k))) * np.sqrt(noise[:, 0, 0])
    start = np.stack([latest[1], latest[1] - latest[0]], axis=1)
    path, state = list(_walk(start, pull, keep, shocks)), start[..., None]
    for gap in gaps[near:]:
        power, variance = move, noise
        for bit in bin(gap)[3:]:
            power, variance = power @ power, variance + power @ variance @ power.mT
            if bit == "1":
                power, variance = move @ power, noise + move @ variance @ move.mT
        z, sd = rng.standard_normal((2, len(k))), np.sqrt(variance[:, 0, 0])
        shared = variance[:, 1, 0] / sd
        own = np.sqrt(np.maximum(variance[:, 1, 1] - shared**2, 0))
        state = power @ state + np.stack([sd * z[0], shared * z[0] + own * z[1]], axis=1)[..., None]
        path.append(state[:, 0, 0])
    return np.array(path)


@kernel
def _walk(state: np.ndarray, pull: np.ndarray, keep: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """The values (step, mode) after single steps. `state` (mode, 2) moves along in place."""
    path = np.empty(shocks.shape)
    for t in range(len(shocks)):
        for i in range(len(state)):
            state[i, 1] = keep[i] * state[i, 1] - pull[i] * state[i, 0] + shocks[t, i]
            state[i, 0] += state[i, 1]
            path[t, i] = state[i, 0]
    return path
