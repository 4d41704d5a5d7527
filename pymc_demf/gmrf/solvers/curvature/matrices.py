"""The negative Hessian of the log-likelihood in the linear predictors, at one value of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.solvers.curvature.coupling import Coupling


@dataclass(frozen=True, eq=False)
class DiagonalCurvature:
    """The negative Hessian W of a log-likelihood that is a sum of terms in single predictors."""

    values: np.ndarray  # (row,): the diagonal of W

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return W x, for a vector or matrix `x` with a row for each linear predictor."""
        return (self.values * x.T).T

    @property
    def diagonal(self) -> np.ndarray:
        """The diagonal of W."""
        return self.values

    @property
    def is_concave(self) -> bool:
        """Whether the log-likelihood is concave here: no value is negative beyond rounding."""
        return bool(self.values.min() >= -1e-10 * self.values.max())

    def clipped(self) -> "DiagonalCurvature":
        """Return W with its negative values replaced by zero."""
        return DiagonalCurvature(np.maximum(self.values, 0))

    def exact(self) -> "DiagonalCurvature":
        """Return W, with zero for its negative values only if all are due to rounding."""
        return self.clipped() if self.is_concave else self

    def is_close(self, other: "Curvature", tolerance: float) -> bool:
        """Return whether each value is within the relative `tolerance` of that of `other`."""
        gaps = np.abs(self.values - other.values)
        return bool((gaps <= tolerance * np.abs(other.values) + 1e-300).all())


@dataclass(frozen=True, eq=False)
class CoupledCurvature:
    """The negative Hessian W = EᵀW̃E of a log-likelihood that joins several linear predictors.

    W̃ is the sparse negative Hessian in the arguments z = (η, s), which are the predictors and any
    long sums of functions of them. It includes the sums' own second derivatives. E = ∂z/∂η.
    """

    coupling: Coupling
    values: np.ndarray  # the diagonal of W̃, and then its value for each of `coupling.pairs`
    jacobian: np.ndarray  # ∂s/∂η, at the entries of `coupling.sums`
    is_clipped: bool = False  # whether the negative eigenvalues of W̃'s blocks count as zero

    @cached_property
    def sum_gradients(self) -> sparse.csr_array:
        """The Jacobian ∂s/∂η of the long sums, as a matrix."""
        pattern = self.coupling.sums
        return sparse.csr_array((self.jacobian, pattern.indices, pattern.indptr), pattern.shape)

    def to_arguments(self, x: np.ndarray) -> np.ndarray:
        """Return E x: the first-order change in the arguments, for a change `x` in η."""
        return np.concatenate([x, self.sum_gradients @ x]) if self.coupling.sums.shape[0] else x

    def to_predictors(self, r: np.ndarray) -> np.ndarray:
        """Return Eᵀr: the gradient in η of a function whose gradient in the arguments is `r`."""
        count = self.coupling.n_rows
        return r[:count] + self.sum_gradients.T @ r[count:] if len(r) > count else r

    @cached_property
    def eigen(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The weights that diagonalise W̃, and the matrix whose rows are its blocks' eigenvectors.

        There is a weight for each argument, which is zero if it belongs to a block, and then an
        eigenvalue for each eigenvector.
        """
        coupling, pattern = self.coupling, self.coupling.rotation
        weights = [self.values[: coupling.n_arguments] * (coupling.memberships == 0)]
        vectors = [np.zeros(0)]
        for _, slots, shares in coupling.blocks:
            values, columns = np.linalg.eigh(blocks := self.values[slots] * shares)
            # Predictors may have very different units, so each eigenvalue has its own rounding.
            sizes = np.einsum("iaa,iar->ir", np.abs(blocks), columns**2)
            values[(values < 0) & (values > -1e-14 * sizes)] = 0
            weights.append(values.ravel())
            vectors.append(columns.swapaxes(1, 2).ravel())
        joined = np.concatenate(weights)
        return np.maximum(joined, 0) if self.is_clipped else joined, sparse.csr_array(
            (np.concatenate(vectors), pattern.indices, pattern.indptr), pattern.shape
        )

    def arguments_times(self, z: np.ndarray) -> np.ndarray:
        """Return W̃ z, for a vector or matrix `z` with a row for each argument."""
        if self.is_clipped:
            weights, rotation = self.eigen
            own, rotated = np.split(weights, [len(z)])
            return (own * z.T).T + rotation.T @ (rotated * (rotation @ z).T).T
        product = (self.values[: len(z)] * z.T).T
        if len(self.values) > len(z):
            lower = sparse.coo_array((self.values[len(z) :], self.coupling.pairs), (len(z),) * 2)
            product += lower @ z + lower.T @ z
        return product

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return W x, for a vector or matrix `x` with a row for each linear predictor."""
        return self.to_predictors(self.arguments_times(self.to_arguments(x)))

    @property
    def diagonal(self) -> np.ndarray:
        """The diagonal of W, without the mixed derivatives in a long sum and another argument."""
        own, of_sums, _ = np.split(self.values, [self.coupling.n_rows, self.coupling.n_arguments])
        return own + self.sum_gradients.power(2).T @ of_sums

    def clipped(self) -> "CoupledCurvature":
        """Return the positive semi-definite matrix that has zero for each negative eigenvalue."""
        return replace(self, is_clipped=True)

    def exact(self) -> "CoupledCurvature":
        """Return W itself, whose negative eigenvalues are kept."""
        return self

    def is_close(self, other: "Curvature", tolerance: float) -> bool:
        """Return whether `other` is this matrix, with each value within a relative `tolerance`."""
        return (
            isinstance(other, CoupledCurvature)
            and self.is_clipped == other.is_clipped
            and np.allclose(self.values, other.values, tolerance, 1e-300)
            and np.allclose(self.jacobian, other.jacobian, tolerance, 1e-300)
        )


Curvature = DiagonalCurvature | CoupledCurvature
"""The negative Hessian of a log-likelihood in the linear predictors."""
