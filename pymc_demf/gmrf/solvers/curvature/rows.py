"""The rows that the solvers are given in place of the linear predictors, to make W diagonal."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.solvers.curvature.coupling import Coupling
from pymc_demf.gmrf.solvers.curvature.matrices import CoupledCurvature
from pymc_demf.gmrf.solvers.curvature.sets import owners, sets_from, sizes
from pymc_demf.memory import memory_limit

_BYTES_PER_TERM = 100.0


class TooManyEntries(MemoryError):
    """An error raised if the predictors that a likelihood joins have too many entries together."""


class _Product:
    """The product of two sparse matrices whose patterns are fixed, and its two adjoints.

    The left factor has the pattern `left`. The right factor has entries at (`rows`, `columns`), and
    `width` columns.

    Attributes
    ----------
    rows, columns : the positions of the product's entries
    """

    def __init__(
        self, left: sparse.csr_array, rows: np.ndarray, columns: np.ndarray, width: int
    ) -> None:
        by_row = sets_from(rows, np.arange(len(rows)), (left.shape[1], len(rows)))
        if _BYTES_PER_TERM * sizes(by_row)[left.indices].sum() > memory_limit():
            raise TooManyEntries
        terms = by_row[left.indices]
        self._left, self._right, self._counts = owners(terms), terms.indices, (left.nnz, len(rows))
        keys, self._slots = np.unique(
            owners(left)[self._left] * np.int64(width) + columns[self._right], return_inverse=True
        )
        self.rows, self.columns = np.divmod(keys, width)

    def __call__(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the product's entries, given those of its two factors."""
        return _sums(self._slots, left[self._left] * right[self._right], len(self.rows))

    def left_adjoint(self, bar: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return `bar` times the transposed right factor, at the left factor's entries."""
        return _sums(self._left, bar[self._slots] * right[self._right], self._counts[0])

    def right_adjoint(self, bar: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Return the transposed left factor times `bar`, at the right factor's entries."""
        return _sums(self._right, bar[self._slots] * left[self._left], self._counts[1])


def _sums(places: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Return `count` floats, of which element i is the sum of the `values` whose place is i."""
    return np.bincount(places, values, count).astype(float, copy=False)


class RotatedPattern:
    """The pattern of the design matrix that the solvers see, if the likelihood has a `coupling`.

    The linear predictors' design matrix has entries at (`rows`, `columns`), and `width` columns.
    The solvers get one row for each of the likelihood's arguments, which is empty if the argument
    belongs to a dense block of the Hessian. A row for each eigenvector of each block follows, with
    all the columns of the block's arguments.

    Attributes
    ----------
    n_rows, rows, columns : the number of the solvers' rows, and the positions of their entries
    sums : the product that gives the design matrix of the linearised sums
    argument_rows : the row of each entry in the design matrix of all the arguments
    kept : the indices of those entries that the solvers get unchanged
    rotated : the product that gives the eigenvectors' rows from the arguments' design matrix
    """

    def __init__(
        self, coupling: Coupling, rows: np.ndarray, columns: np.ndarray, width: int
    ) -> None:
        self.sums = _Product(coupling.sums, rows, columns, width)
        self.argument_rows = rows = np.append(rows, coupling.n_rows + self.sums.rows)
        columns = np.append(columns, self.sums.columns)
        self.rotated = _Product(coupling.rotation, rows, columns, width)
        self.kept = np.flatnonzero(coupling.memberships[rows] == 0)
        self.n_rows = coupling.n_arguments + coupling.rotation.shape[0]
        self.rows = np.append(rows[self.kept], coupling.n_arguments + self.rotated.rows)
        self.columns = np.append(columns[self.kept], self.rotated.columns)


class FieldCovariances(NamedTuple):
    """Posterior covariances of a likelihood's arguments, given the fixed effects.

    The last two have a value for each entry (k, j) of the long sums' Jacobian.
    """

    variances: np.ndarray  # (argument,)
    keys: np.ndarray  # the sorted values of i · n_arguments + j, for each pair i, j in a block
    within_blocks: np.ndarray  # the covariance for each key
    of_sums: np.ndarray  # Cov(sum k, predictor j)
    weighted: np.ndarray  # Cov((W̃ z)ₖ, predictor j), for the curvature W̃ in the arguments z


class SolverRows:
    """The design matrix's `entries` and the diagonal `weights` that the solvers are given.

    This class passes the linear predictors through unchanged. In general the solvers' rows are T η
    for some matrix T, such that the curvature is Tᵀ diag(`weights`) T.
    """

    def __init__(self, entries: np.ndarray, weights: np.ndarray) -> None:
        self.entries, self.weights = entries, weights

    def from_predictors(self, eta: np.ndarray) -> np.ndarray:
        """Return the solvers' rows T η, for each column of the linear predictors `eta`."""
        return eta

    def to_predictors(self, rows: np.ndarray) -> np.ndarray:
        """Return the linear predictors η for which T η equals each column of `rows`."""
        return rows

    def right_hand_side(self, r: np.ndarray) -> np.ndarray:
        """Return a solution x of Tᵀx = `r`, for each column of `r`."""
        return r

    def pull_back(self, entries_bar: np.ndarray) -> np.ndarray:
        """Return a gradient in the predictors' design matrix, given that in the solvers' one."""
        return entries_bar


class RotatedRows(SolverRows):
    """The solvers' rows for a `curvature` that is not diagonal, laid out as in `pattern`.

    `entries` holds the values of the linear predictors' design matrix.
    """

    def __init__(
        self, pattern: RotatedPattern, entries: np.ndarray, curvature: CoupledCurvature
    ) -> None:
        self._pattern, self._curvature, self._original = pattern, curvature, entries
        weights, self._rotation = curvature.eigen
        self._shares = 1 / np.maximum(curvature.coupling.memberships, 1)
        self._of_arguments = own = np.append(entries, pattern.sums(curvature.jacobian, entries))
        rotated = pattern.rotated(self._rotation.data, own)
        super().__init__(np.append(own[pattern.kept], rotated), weights)

    def from_predictors(self, eta: np.ndarray) -> np.ndarray:
        arguments = self._curvature.to_arguments(eta)
        return np.concatenate([arguments, self._rotation @ arguments])

    def to_predictors(self, rows: np.ndarray) -> np.ndarray:
        count, first = self._curvature.coupling.n_rows, len(self._shares)
        if len(rows) == first:
            return rows[:count]
        return rows[:count] + (self._rotation.T @ rows[first:])[:count] * self._shares[:count, None]

    def right_hand_side(self, r: np.ndarray) -> np.ndarray:
        out, first = np.zeros((len(self.weights), r.shape[1])), len(self._shares)
        out[: len(r)] = r
        if len(out) > first:
            out[first:] = self._rotation @ (out[:first] * self._shares[:, None])
        return out

    def pull_back(self, entries_bar: np.ndarray) -> np.ndarray:
        own, of_sums = np.split(self._unrotated(entries_bar), [len(self._original)])
        return own + self._pattern.sums.right_adjoint(of_sums, self._curvature.jacobian)

    def _unrotated(self, x: np.ndarray) -> np.ndarray:
        """Apply the transposed rotation to `x`, given at the solvers' entries.

        The result has a value for each entry of the arguments' design matrix.
        """
        kept = self._pattern.kept
        out = self._pattern.rotated.right_adjoint(x[len(kept) :], self._rotation.data)
        out[kept] = x[: len(kept)]
        return out

    def covariances(self, with_latents: np.ndarray) -> FieldCovariances:
        """Return the covariances of the likelihood's arguments that its derivatives need.

        `with_latents` holds Cov(row i, latent value j) at each of the solvers' entries (i, j).
        """
        pattern, count, first = self._pattern, len(self._shares), len(self._original)
        plain = self._unrotated(with_latents) * self._shares[pattern.argument_rows]
        rotated = pattern.rotated.left_adjoint(
            with_latents[len(pattern.kept) :], self._of_arguments
        )
        keys, values, start = [np.zeros(0, int)], [np.zeros(0)], 0
        for members, slots, _ in self._curvature.coupling.blocks:
            own = slice(start, start := start + slots.size)
            vectors, cross = (x[own].reshape(slots.shape) for x in (self._rotation.data, rotated))
            keys.append((members[:, :, None] * count + members[:, None]).ravel())
            values.append((vectors.swapaxes(1, 2) @ cross).ravel())
        order = np.argsort(all_keys := np.concatenate(keys), kind="stable")
        weighted = self._unrotated(self.weights[pattern.rows] * with_latents)
        return FieldCovariances(
            _sums(pattern.argument_rows, plain * self._of_arguments, count),
            all_keys[order],
            np.concatenate(values)[order],
            *(pattern.sums.left_adjoint(x[first:], self._original) for x in (plain, weighted)),
        )
