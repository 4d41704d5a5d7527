"""Negative weights for the solvers that work with covariances, by the Woodbury identity.

Let H₊ be the posterior precision without the rows whose weights are negative. The whole precision
is H₊ − UUᵀ, where U has a column for each such row. Its inverse is H₊⁻¹ + SSᵀ, where the update S
is H₊⁻¹U times a square root of (I − UᵀH₊⁻¹U)⁻¹. That costs one solve for each negative weight.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from pymc_demf.gmrf.prior.scales import Adjoint
from pymc_demf.gmrf.solvers.interface import (
    Design,
    NotPositiveDefinite,
    PrecisionInputs,
    Solver,
    UnconstrainedFactorisation,
)
from pymc_demf.memory import require_memory

_COLUMNS = 64


class WithNegativeWeights:
    """A solver that accepts negative weights, built on an `inner` one for `design` that does not.

    The inner solver's draws must begin with one standard normal variate for each row.
    """

    def __init__(self, design: Design, inner: Solver) -> None:
        self._design, self._inner, self.noise_size = design, inner, inner.noise_size

    def condition(self, given: PrecisionInputs) -> UnconstrainedFactorisation:
        """Factorise the posterior precision for the given prior, design entries and weights."""
        design, rows = self._design, np.flatnonzero(given.w < 0)
        require_memory(
            len(rows) * (200.0 * design.n_columns + 48 * design.n_rows),
            f"A likelihood that is not log-concave in {len(rows):,} linear predictors",
            "Give the fields a sparse precision: a fixed, whole order and a `time_basis` other "
            "than 'exact'.",
        )
        positive = self._inner.condition(given._replace(w=np.maximum(given.w, 0)))
        return _Updated(positive, design, rows, given.w[rows]) if len(rows) else positive


class _Updated:
    """The factorisation `positive`, updated for the negative `weights` of some `rows` of `design`.

    It implements `UnconstrainedFactorisation`.
    """

    def __init__(
        self,
        positive: UnconstrainedFactorisation,
        design: Design,
        rows: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self._positive, self._design, self._rows = positive, design, rows
        roots = np.sqrt(-weights)
        units = sparse.coo_array((roots, (rows, np.arange(len(rows)))), (design.n_rows, len(rows)))
        solutions = positive.solve(units.toarray())
        projected = positive.project(solutions)
        try:
            factor = linalg.cholesky(np.eye(len(rows)) - roots[:, None] * projected[rows])
        except (linalg.LinAlgError, ValueError):
            raise NotPositiveDefinite from None
        inverse = linalg.solve_triangular(factor, np.eye(len(rows)))
        self._update, self._projected = np.tensordot(solutions, inverse, 1), projected @ inverse
        self.log_det = positive.log_det + 2 * np.log(np.diag(factor)).sum()

    @cached_property
    def _values(self) -> np.ndarray:
        """The low-rank update of the covariance, with the shape (latent value, negative weight)."""
        return self.values(self._update)

    def solve(self, r: np.ndarray) -> np.ndarray:
        return self._positive.solve(r) + np.tensordot(self._update, self._projected.T @ r, 1)

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, prior = self._positive.respond(b)
        return x + np.tensordot(self._update, self._values.T @ b, 1), prior

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._positive.project(x)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._positive.values(x)

    def draw_from_noise(self, z: np.ndarray) -> np.ndarray:
        # A row with zero weight leaves its variate unused, so the update can take it.
        return self._positive.draw_from_noise(z) + np.tensordot(self._update, z[self._rows], 1)

    def variances(self) -> np.ndarray:
        return self._positive.variances() + np.square(self._projected).sum(axis=1)

    def covariances(self) -> np.ndarray:
        rows, columns, total = self._design.rows, self._design.columns, self._positive.covariances()
        for start in range(0, len(self._rows), _COLUMNS):
            some = slice(start, start + _COLUMNS)
            total = total + np.einsum(
                "ij,ij->i", self._projected[rows, some], self._values[columns, some]
            )
        return total

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        return self._positive.gradient(
            np.concatenate([left, self._update], axis=-1),
            np.concatenate([right, self._update / 2], axis=-1),
        )
