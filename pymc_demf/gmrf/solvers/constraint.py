"""Conditioning fields on sums of zero, by kriging on top of any solver."""

import numpy as np
from scipy import linalg

from pymc_demf.gmrf.prior.scales import Adjoint
from pymc_demf.gmrf.solvers.interface import Conditioned, Design, NotPositiveDefinite, Unconstrained


def constrained(free: Unconstrained, design: Design, scale: np.ndarray | None) -> Conditioned:
    """`free`, given the constraints of those fields that have one."""
    chosen = [i for i, field in enumerate(design.fields) if field.sum_to_zero]
    if not chosen:
        return free
    normals = np.zeros((design.n_columns, len(chosen)))
    for column, i in enumerate(chosen):
        normals[slice(*design.starts[i : i + 2]), column] = design.fields[i].constraint.ravel()
    return _Constrained(free, design, normals if scale is None else normals * scale[:, None])


class _Constrained:
    """A `Conditioned` given Cᵀx = 0, under which the covariance H⁻¹ loses S Sᵀ.

    S is H⁻¹C, scaled by a root of (CᵀH⁻¹C)⁻¹; and the same holds for the prior's Q.
    """

    def __init__(self, free: Unconstrained, design: Design, normals: np.ndarray) -> None:
        self._free, self._design = free, design
        responses = free.respond(normals)
        try:
            own, prior = (linalg.cholesky(normals.T @ free.values(x)) for x in responses)
        except (linalg.LinAlgError, ValueError):
            raise NotPositiveDefinite from None
        self._normals = normals @ np.linalg.inv(own)
        self._lost, self._prior_lost = (
            x @ np.linalg.inv(root) for x, root in zip(responses, (own, prior), strict=True)
        )
        self.log_det = free.log_det + 2 * np.log(np.diag(own) / np.diag(prior)).sum()

    def _kriged(self, x: np.ndarray) -> np.ndarray:
        return x - self._lost @ (self._normals.T @ self.values(x))

    def solve(self, r: np.ndarray) -> np.ndarray:
        return self._kriged(self._free.solve(r))

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._free.project(x)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._free.values(x)

    def colour(self, z: np.ndarray) -> np.ndarray:
        return self._kriged(self._free.colour(z))

    def variances(self) -> np.ndarray:
        return self._free.variances() - np.square(self.project(self._lost)).sum(axis=1)

    def covariances(self) -> np.ndarray:
        rows, columns = self._design.rows, self._design.columns
        lost = self.project(self._lost)[rows] * self.values(self._lost)[columns]
        return self._free.covariances() - lost.sum(axis=1)

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        return self._free.gradient(
            np.concatenate([left, self._lost, self._prior_lost], axis=-1),
            np.concatenate([right, -self._lost / 2, self._prior_lost / 2], axis=-1),
        )
