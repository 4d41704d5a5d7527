"""Sum-to-zero constraints, imposed on any solver through conditioning by kriging."""

import numpy as np
from scipy import linalg

from pymc_demf.gmrf.prior.scales import Adjoint
from pymc_demf.gmrf.solvers.interface import (
    Design,
    Factorisation,
    NotPositiveDefinite,
    UnconstrainedFactorisation,
)


def constrained(
    unconstrained: UnconstrainedFactorisation, design: Design, scale: np.ndarray | None
) -> Factorisation:
    """Return a factorised posterior precision, conditioned on the fields' sum-to-zero constraints.

    `design` lists the fields; if none has a constraint, `unconstrained` is returned unchanged.
    `scale` holds the factor, if any, by which each latent value is multiplied before the constraint
    applies.
    """
    chosen = [i for i, field in enumerate(design.fields) if field.sum_to_zero]
    if not chosen:
        return unconstrained
    normals = np.zeros((design.n_columns, len(chosen)))
    for column, i in enumerate(chosen):
        normals[slice(*design.starts[i : i + 2]), column] = design.fields[i].constraint.ravel()
    return _Constrained(
        unconstrained, design, normals if scale is None else normals * scale[:, None]
    )


class _Constrained:
    """A factorised posterior precision H, conditioned on Cᵀx = 0. It implements `Factorisation`.

    The columns of C are the `normals`. The constraint reduces the covariance H⁻¹ by S Sᵀ, where the
    downdate S is H⁻¹C times a square root of (CᵀH⁻¹C)⁻¹. The prior covariance is reduced likewise.
    """

    def __init__(
        self, unconstrained: UnconstrainedFactorisation, design: Design, normals: np.ndarray
    ) -> None:
        self._unconstrained, self._design = unconstrained, design
        solutions = unconstrained.respond(normals)
        try:
            own, prior = (linalg.cholesky(normals.T @ unconstrained.values(x)) for x in solutions)
        except (linalg.LinAlgError, ValueError):
            raise NotPositiveDefinite from None
        self._normals = normals @ np.linalg.inv(own)
        self._downdate, self._prior_downdate = (
            x @ np.linalg.inv(root) for x, root in zip(solutions, (own, prior), strict=True)
        )
        self.log_det = unconstrained.log_det + 2 * np.log(np.diag(own) / np.diag(prior)).sum()

    def _impose(self, x: np.ndarray) -> np.ndarray:
        """Return the latent vectors `x`, corrected by kriging to meet sum-to-zero constraints."""
        return x - self._downdate @ (self._normals.T @ self.values(x))

    def solve(self, r: np.ndarray) -> np.ndarray:
        return self._impose(self._unconstrained.solve(r))

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._unconstrained.project(x)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._unconstrained.values(x)

    def draw_from_noise(self, z: np.ndarray) -> np.ndarray:
        return self._impose(self._unconstrained.draw_from_noise(z))

    def variances(self) -> np.ndarray:
        return self._unconstrained.variances() - np.square(self.project(self._downdate)).sum(axis=1)

    def covariances(self) -> np.ndarray:
        rows, columns = self._design.rows, self._design.columns
        reduction = self.project(self._downdate)[rows] * self.values(self._downdate)[columns]
        return self._unconstrained.covariances() - reduction.sum(axis=1)

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        return self._unconstrained.gradient(
            np.concatenate([left, self._downdate, self._prior_downdate], axis=-1),
            np.concatenate([right, -self._downdate / 2, self._prior_downdate / 2], axis=-1),
        )
