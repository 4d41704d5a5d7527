"""Evaluation of many draws of a field at fixed locations and times."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pymc_demf.aliases import Points
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.forecast import draw_beyond_knots
from pymc_demf.mesh.domain import check_row_counts, row_kronecker
from pymc_demf.mesh.elements import weight_matrix

_ENTRIES_PER_CHUNK = 2**21


class FieldReader:
    """An evaluator of one field's draws at fixed points and times, with forecasts where needed.

    `elapsed` holds the times as numbers, which may lie beyond the knots. Each pair of a point and a
    time is a row, of which there are `n_rows`. `knots` lists the indices of the knots that the rows
    need, and `forecasts` says whether any of them lies outside the field's domain. Call `extend`
    for each draw, and multiply its result by the matrices from `chunks`.
    """

    def __init__(self, field: Field, points: Points, elapsed: np.ndarray) -> None:
        self._field, self._placed = field, field.mesh.local_coordinates(points)
        knots, self._time_weights = field.bracket(elapsed)
        self.n_rows = check_row_counts(len(self._placed[0]), len(knots))
        self.knots, slots = np.unique(knots, return_inverse=True)
        self._slots = slots.reshape(knots.shape)
        self._outside = (self.knots < 0) | (self.knots >= field.n_knots)
        self.forecasts = bool(self._outside.any())

    def extend(
        self, u: np.ndarray, theta: np.ndarray, rng: np.random.Generator, field: Field | None = None
    ) -> np.ndarray:
        """Return a flattened draw of the field at the knots that the prediction times need.

        `u` is the draw at all the domain's knots. Needed knots outside the domain are simulated
        given `u`, with `rng` and the hyperparameter vector `theta`. `field`, if given, replaces the
        stored field specification in that simulation, and must have the same domain.
        """
        u = u.reshape(self._field.n_knots, -1)
        out = u[self.knots.clip(0, len(u) - 1)]
        if self.forecasts:
            out[self._outside] = draw_beyond_knots(
                field or self._field, theta, u, self.knots[self._outside], rng
            )
        return out.ravel()

    def chunks(self, rows: slice = slice(None)) -> Iterator[tuple[slice, sparse.csr_array]]:
        """Split the prediction points `rows` into slices; yield each with its projection matrix.

        The sparse matrix maps the flattened field at the needed time knots, `self.knots`, to its
        values at the slice's locations and times.
        """
        space = self._field.mesh
        width = (
            space.basis_values(*(x[:1] for x in self._placed))[0].size * self._slots[:1].size or 1
        )
        size, (first, last, _) = max(_ENTRIES_PER_CHUNK // width, 1), rows.indices(self.n_rows)
        for start in range(first, last, size):
            rows = slice(start, min(start + size, last))
            slots, time_weights, *placed = (
                x if len(x) == 1 else x[rows]
                for x in (self._slots, self._time_weights, *self._placed)
            )
            index, weight = row_kronecker(
                *space.basis_values(*placed), slots, time_weights, space.size
            )
            yield rows, weight_matrix(index, weight, len(self.knots) * space.size)
