"""Reading many draws of a field at fixed places and times."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pymc_demf.aliases import Points
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.forecast import beyond
from pymc_demf.mesh.domain import check_row_counts, combine
from pymc_demf.mesh.elements import weight_matrix

_ENTRIES_PER_CHUNK = 2**21


class FieldReader:
    """Reads draws of one field at fixed points and times, which may lie beyond the knots."""

    def __init__(self, field: Field, points: Points, elapsed: np.ndarray) -> None:
        self._field, self._placed = field, field.mesh.place(points)
        knots, self._shares = field.bracket(elapsed)
        self.n_rows = check_row_counts(len(self._placed[0]), len(knots))
        self.knots, slots = np.unique(knots, return_inverse=True)
        self._slots = slots.reshape(knots.shape)
        self._outside = (self.knots < 0) | (self.knots >= field.n_knots)
        self.forecasts = bool(self._outside.any())

    def extend(
        self, u: np.ndarray, theta: np.ndarray, rng: np.random.Generator, field: Field | None = None
    ) -> np.ndarray:
        """One draw at the knots that the rows need, which every chunk of rows then shares.

        `theta` holds the joined parameters, which only forecasts need. `field` is another on
        the same domain.
        """
        u = u.reshape(self._field.n_knots, -1)
        out = u[self.knots.clip(0, len(u) - 1)]
        if self.forecasts:
            out[self._outside] = beyond(
                field or self._field, theta, u, self.knots[self._outside], rng
            )
        return out.ravel()

    def chunks(self, rows: slice = slice(None)) -> Iterator[tuple[slice, sparse.csr_array]]:
        """Stretches of these rows, each with the matrix that takes `extend`'s result to them."""
        space = self._field.mesh
        width = space.weigh(*(x[:1] for x in self._placed))[0].size * self._slots[:1].size or 1
        size, (first, last, _) = max(_ENTRIES_PER_CHUNK // width, 1), rows.indices(self.n_rows)
        for start in range(first, last, size):
            rows = slice(start, min(start + size, last))
            slots, shares, *placed = (
                x if len(x) == 1 else x[rows] for x in (self._slots, self._shares, *self._placed)
            )
            index, weight = combine(*space.weigh(*placed), slots, shares, space.size)
            yield rows, weight_matrix(index, weight, len(self.knots) * space.size)
