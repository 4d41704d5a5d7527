"""A field at any place and time, given its values at the knots.

Beyond an interval the knots go on at the nearest step h, and each mode follows the recursion that
it has between inner knots: (1 − ρB)^α_t x = e, where ρ + 1/ρ = 2 + (κh)². The process is
reversible, so the past is a forecast from the other end.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_demf.gmrf import modal
from pymc_demf.gmrf.field import Field
from pymc_demf.mesh.domain import check_row_counts, combine
from pymc_demf.mesh.elements import weight_matrix


class Reader:
    """Fixed points and times, at which to read many draws of a field."""

    def __init__(self, field: Field, points: Any, elapsed: np.ndarray) -> None:
        self._field = field
        self._vertices, self._weights = field.mesh._locate(points)
        knots, self._shares = field.bracket(elapsed)
        self.n_rows = check_row_counts(len(self._vertices), len(knots))
        self.knots, slots = np.unique(knots, return_inverse=True)
        self._slots = slots.reshape(knots.shape)

    def extend(self, u: np.ndarray, parameters: Any, rng: np.random.Generator) -> np.ndarray:
        """One draw at the knots that the rows need, which every chunk of rows then shares."""
        field, knots = self._field, self.knots
        u, last = u.reshape(field.n_knots, -1), field.n_knots - 1
        out = u[knots.clip(0, last)]
        if (knots > last).any():
            ahead = knots[knots > last] - last
            out[knots > last] = _continue(field, parameters, u[-2:], field.steps[-1], ahead, rng)
        if (knots < 0).any():
            back = -knots[knots < 0][::-1]
            out[knots < 0] = _continue(field, parameters, u[1::-1], field.steps[0], back, rng)[::-1]
        return out.ravel()

    def chunks(self, size: int = 2**16) -> Iterator[tuple[slice, Any]]:
        """Stretches of rows, each with the matrix that takes `extend`'s result to them."""
        n_vertices = self._field.mesh.n_vertices
        for start in range(0, self.n_rows, size):
            rows = slice(start, start + size)
            vertices, weights, slots, shares = (
                x if len(x) == 1 else x[rows]
                for x in (self._vertices, self._weights, self._slots, self._shares)
            )
            index, weight = combine(vertices, weights, slots, shares, n_vertices)
            yield rows, weight_matrix(index, weight, len(self.knots) * n_vertices)


def _continue(
    field: Field,
    parameters: Any,
    latest: np.ndarray,
    h: float,
    horizons: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A joint draw at increasing numbers of steps after the two knots `latest`."""
    alpha_t, basis = field.order.alpha_t, field.mesh._modes[1]
    rates, factor = modal.spectrum(field, field.gammas(*parameters))
    rho = np.exp(-2 * np.arcsinh(rates * h / 2))
    noise = factor * rho**alpha_t * h ** (2 * alpha_t - 1)
    before, x = (latest * field.mesh.mass) @ basis
    drift, path = x - rho * before, []
    for steps in np.diff(horizons, prepend=0):
        decay, (s0, s1, s2) = rho**steps, noise * _power_sums(rho**2, int(steps))
        z = rng.standard_normal((alpha_t, len(x)))
        if alpha_t == 1:
            x = decay * x + np.sqrt(s0) * z[0]
        else:
            # The drift x − ρ Bx is of first order, and x adds it up.
            shock = np.sqrt(s0) * z[0]
            own = np.sqrt(np.maximum(s2 - s1**2 / s0, 0)) * z[1]
            x = decay * (x + steps * drift) + (1 + s1 / s0) * shock + own
            drift = decay * drift + shock
        path.append(x)
    return np.array(path) @ basis.T


def _power_sums(r: np.ndarray, count: int) -> np.ndarray:
    """Σ jᵖ rʲ over j < count, for p = 0, 1, 2: by doubling, which never subtracts."""
    sums, n = np.zeros((3, len(r))), 0.0
    for bit in bin(count)[2:]:
        s0, s1, s2 = sums
        sums = sums + r**n * np.array([s0, s1 + n * s0, s2 + 2 * n * s1 + n**2 * s0])
        n *= 2
        if bit == "1":
            sums += r**n * np.array([[1], [n], [n**2]])
            n += 1
    return sums
