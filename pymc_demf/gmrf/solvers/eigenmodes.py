"""The base class of the solvers that work with the covariances of the spatial eigenmodes."""

import numpy as np

from pymc_demf.gmrf.prior.modal import Eigenmodes

MIN_WEIGHT = 1e-150
# From this many right-hand sides on, one matrix product for each knot is as fast as a single
# product for all knots, and copies less.
_MANY_COLUMNS = 16


class EigenmodeFactor:
    """The shared part of an `UnconstrainedFactorisation` in the basis of spatial eigenmodes.

    The weights `w` must not be negative. A solution has shape (2, knot, position, k). It stacks the
    latent values x and the dual variables from which the gradient is computed: Q x for kriging,
    where Q is the prior precision, and the adjoint states for the Kalman filter. Each field's
    eigenmodes occupy its slice in `positions`.
    """

    def __init__(self, modes: list[Eigenmodes], positions: list[slice], w: np.ndarray) -> None:
        self.modes, self.positions = modes, positions
        self.sqrt_weights = np.sqrt(np.maximum(w, MIN_WEIGHT))

    def solve(self, r: np.ndarray) -> np.ndarray:
        """Return the solution H⁻¹Aᵀr, for the posterior precision H and the design matrix A.

        `r` has a row for each linear predictor, and a column for each right-hand side.
        """
        raise NotImplementedError

    def project(self, x: np.ndarray) -> np.ndarray:
        """Return the design matrix times the k latent vectors `x`, with shape (observation, k).

        `x` has shape (2, knot, eigenmode, k). `x[0]` holds the vectors' coefficients in the basis
        of spatial eigenvectors, and `x[1]`, which serves only the gradient, is not used.
        """
        raise NotImplementedError

    def prior_solve(self, b: np.ndarray) -> np.ndarray:
        """Return Q⁻¹b for the prior precision Q, in the basis of spatial eigenvectors.

        `b` has shape (time knot, coefficient, right-hand side). The result has a new first axis,
        which stacks Q⁻¹b on an auxiliary array of the same shape that gradients need.
        """
        raise NotImplementedError

    def prior_draw(self, z: np.ndarray) -> np.ndarray:
        """Transform each column of the standard normal `z` into a prior draw of the fields.

        The result has shape (time knot, coefficient, draw), in the basis of spatial eigenvectors.
        """
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The number of values that the solver's latent vectors hold for each time knot."""
        raise NotImplementedError

    def values(self, x: np.ndarray) -> np.ndarray:
        out, first = np.empty((sum(modes.field.size for modes in self.modes), x.shape[-1])), 0
        for modes, position in zip(self.modes, self.positions, strict=True):
            own = out[first : (first := first + modes.field.size)]
            own, weights = (
                own.reshape(modes.field.n_knots, len(modes.basis), x.shape[-1]),
                x[0, : modes.field.n_knots, position],
            )
            if x.shape[-1] < _MANY_COLUMNS:
                own[:] = np.tensordot(modes.basis, weights, (1, 1)).transpose(1, 0, 2)
            else:
                np.matmul(modes.basis, weights, out=own)
        return out

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fields = [modes.field for modes in self.modes]
        placed = np.zeros((max(field.n_knots for field in fields), self.width, b.shape[1]))
        parts = np.split(b, np.cumsum([field.size for field in fields[:-1]], dtype=int))
        for modes, position, part in zip(self.modes, self.positions, parts, strict=True):
            n_knots = modes.field.n_knots
            placed[:n_knots, position] = modes.basis.T @ part.reshape(n_knots, -1, b.shape[1])
        prior = self.prior_solve(placed)
        return prior - self.solve(self.sqrt_weights[:, None] ** 2 * self.project(prior)), prior

    def draw_from_noise(self, z: np.ndarray) -> np.ndarray:
        """Transform white noise into zero-mean posterior draws, by Matheron's rule.

        A draw from the prior is corrected by kriging towards noisy observations of zero. The first
        rows of `z` give the observations' noise, and the others give the prior draw.
        """
        sqrt_weights = self.sqrt_weights[:, None]
        draw = self.prior_draw(z[len(sqrt_weights) :])
        x = self.solve(
            sqrt_weights * (z[: len(sqrt_weights)] - sqrt_weights * self.project(draw[None]))
        )
        x[0] += draw
        return x
