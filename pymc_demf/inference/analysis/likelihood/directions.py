"""The few directions whose directional derivatives determine a sparse Hessian and its traces."""

from functools import cached_property

import numpy as np

from pymc_demf.gmrf.solvers.curvature.coupling import Coupling
from pymc_demf.gmrf.solvers.curvature.sets import colour


class Directions:
    """Colourings of the arguments and of the long sums of a likelihood with this `coupling`.

    The Hessian times the indicator of one colour of arguments holds some of its values directly.
    The gradient of the total of one colour of sums holds each one's gradient, as they are disjoint.

    Attributes
    ----------
    seeds : the indicator of each colour of arguments, with the shape (colour, argument)
    places : for each of the Hessian's values, the colour and the row of the product that holds it
    sum_colours : for each colour of sums, its indicator and the indices of its Jacobian's entries
    """

    def __init__(self, coupling: Coupling) -> None:
        self.coupling, every = coupling, np.arange(coupling.n_arguments)
        later, earlier = coupling.pairs
        # A value is read in the row with fewer neighbours, so that an argument which is shared by
        # many observations needs only one colour for all of them.
        degrees = np.bincount(np.append(later, earlier), minlength=len(every))
        swap = degrees[later] > degrees[earlier]
        rows, columns = np.where(swap, earlier, later), np.where(swap, later, earlier)
        self._rows, self._columns = np.append(every, rows), np.append(every, columns)
        colours = colour(
            np.append(self._columns, rows),
            np.append(self._rows, columns),
            np.append(1 + self._columns, 0 * rows),
            len(every),
        )
        self.seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float)
        self.places = colours[self._columns], self._rows
        sums = coupling.sum_of_entry
        colours = colour(sums, coupling.sums.indices, sums, coupling.sums.shape[0])
        self.sum_colours = [
            (1.0 * (colours == i), np.flatnonzero(colours[sums] == i)) for i in np.unique(colours)
        ]

    @cached_property
    def pairs(self) -> np.ndarray:
        """The two arguments of each of the Hessian's off-diagonal values, as (pair, 2)."""
        return np.column_stack(self.coupling.pairs)

    def for_trace(
        self, variances: np.ndarray, covariances: np.ndarray
    ) -> list[tuple[float, np.ndarray]]:
        """Return weights w and directions d for which Σ w dᵀH d = tr(V H), for any Hessian H.

        V is given by its diagonal `variances`, and by its `covariances` for each of `pairs`.
        """
        sd, (colours, rows), found = np.sqrt(variances), self.places, []
        scales = sd[self._columns]
        values = np.append(variances, 2 * covariances) / np.where(scales > 0, scales, np.inf)
        for i, seed in enumerate(self.seeds):
            own, left = colours == i, seed * sd
            if own[len(sd) :].any():
                right = np.bincount(rows[own], values[own], len(sd))
                found += [(1.0, (left + right) / 2), (-1.0, (left - right) / 2)]
            else:
                found.append((1.0, left))
        return found
