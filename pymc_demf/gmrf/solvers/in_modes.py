"""What the solvers that work with the modes' covariances share."""

import numpy as np

from pymc_demf.gmrf.prior.modal import Modes

LEAST_WEIGHT = 1e-150
# With so many columns, a product for each knot is as quick as one for all, and copies less.
_WIDE = 16


class InModes:
    """The common part of an `Unconstrained` in the modes' basis, for weights that are not negative.

    A solution stacks x and its pull Q x. Each has the axes (knot, position, k), and holds a field's
    modes at its place in `places`.
    """

    def __init__(self, modes: list[Modes], places: list[slice], w: np.ndarray) -> None:
        self.modes, self.places = modes, places
        self.root = np.sqrt(np.maximum(w, LEAST_WEIGHT))

    def solve(self, r: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def project(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def prior_solve(self, b: np.ndarray) -> np.ndarray:
        """The solution Q⁻¹ b, for b with a solution's axes."""
        raise NotImplementedError

    def prior_draw(self, z: np.ndarray) -> np.ndarray:
        """x with the covariance Q⁻¹, from the rows of white noise that are not for the data."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The number of positions."""
        raise NotImplementedError

    def values(self, x: np.ndarray) -> np.ndarray:
        out, first = np.empty((sum(modes.field.size for modes in self.modes), x.shape[-1])), 0
        for modes, place in zip(self.modes, self.places, strict=True):
            own = out[first : (first := first + modes.field.size)]
            own, weights = (
                own.reshape(modes.field.n_knots, len(modes.basis), x.shape[-1]),
                x[0, : modes.field.n_knots, place],
            )
            if x.shape[-1] < _WIDE:
                own[:] = np.tensordot(modes.basis, weights, (1, 1)).transpose(1, 0, 2)
            else:
                np.matmul(modes.basis, weights, out=own)
        return out

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fields = [modes.field for modes in self.modes]
        placed = np.zeros((max(field.n_knots for field in fields), self.width, b.shape[1]))
        parts = np.split(b, np.cumsum([field.size for field in fields[:-1]], dtype=int))
        for modes, place, part in zip(self.modes, self.places, parts, strict=True):
            n_knots = modes.field.n_knots
            placed[:n_knots, place] = modes.basis.T @ part.reshape(n_knots, -1, b.shape[1])
        prior = self.prior_solve(placed)
        return prior - self.solve(self.root[:, None] ** 2 * self.project(prior)), prior

    def colour(self, z: np.ndarray) -> np.ndarray:
        """A draw from the prior, corrected towards noisy observations of zero."""
        root = self.root[:, None]
        draw = self.prior_draw(z[len(root) :])
        x = self.solve(root * (z[: len(root)] - root * self.project(draw[None])))
        x[0] += draw
        return x
