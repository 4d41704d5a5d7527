"""A field beyond its knots, given its values at them.

The knots go on at the nearest step h. The process is reversible, so the past is a forecast from the
other end.
"""

from functools import lru_cache
from math import comb

import numpy as np

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.laws import ChainLaw
from pymc_demf.gmrf.prior.modal import Modes
from pymc_demf.gmrf.prior.scales import scales_at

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
    x, steps = (u / scale * modes.mass) @ modes.basis / sd, modes.steps
    horizons = knots[knots > 0] - (field.n_knots - 1), -knots[knots < 0][::-1]
    # Each turn adds values at the end and reverses time, so that the past sees the future too.
    for end, ahead in zip((-1, 0), horizons, strict=True):
        if len(ahead):
            h, gaps = (
                field.steps[end] * (1 if pace is None else pace[end]),
                np.diff(ahead, prepend=0),
            )
            steps = np.append(steps, h * gaps)
            if field.time_basis == "exact":
                x = np.vstack([x, _exactly(modes, steps, x, rng)])
            else:
                x = np.vstack([x, _steadily(modes, h, gaps, x[-2:], rng)])
        x, steps = x[::-1], steps[::-1].copy()
    before = len(horizons[1])
    return (np.delete(x, np.s_[before : before + len(u)], axis=0) * sd) @ modes.basis.T * scale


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
    covariance = law.covariance(rates, steps).T
    old, new = np.s_[:known], np.s_[known:]
    gain = covariance[:, new, old] @ np.linalg.pinv(covariance[:, old, old], 1e-14, hermitian=True)
    values, vectors = np.linalg.eigh(covariance[:, new, new] - gain @ covariance[:, old, new])
    noise = vectors @ (np.sqrt(np.maximum(values, 0)) * z.T)[..., None]
    return (gain @ x.T[..., None] + noise)[..., 0].T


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

    state, path = np.stack([latest[1], latest[1] - latest[0]], axis=1)[..., None], []
    for gap in gaps:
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
