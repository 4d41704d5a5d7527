"""Directions of the coefficients in which the posterior is far from Gaussian.

A level whose counts are all zero is its prior, cut off by the data. No Gaussian has that shape,
however it is moved. So each such direction t is taken apart from the rest: x = x⊥ + D t, where
under the Laplace approximation t is independent of x⊥. It is then drawn from its exact density
given x⊥, and integrated by quadrature.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pymc_demf.gmrf.laplace import profiles
from pymc_demf.gmrf.laplace.mode import Mode
from pymc_demf.gmrf.laplace.rows import RowFunction
from pymc_demf.gmrf.solvers.posterior import Solution

# The skewness of a level with five counts, at which the Gaussian's sd is 5% too small.
_SKEWNESS = 0.45
# A row is followed exactly if one sd of a direction changes its curvature by this share.
_FELT = 0.05
_SWEEPS_APART, _SWEEPS_TOGETHER = 8, 40
_NODES = np.linspace(-1, 1, 201)


class LevelMarginal(NamedTuple):
    """One direction's density on a grid, and its effect on the rows that it moves."""

    t: np.ndarray  # (node,)
    log_mass: np.ndarray  # (node,): it sums to the integral over the Laplace approximation's
    rows: np.ndarray  # of η
    moved: np.ndarray  # (row, node): their change
    rises: np.ndarray  # (row, node): that of their log-likelihoods


class SkewedLevels:
    """The directions D at one mode. Each moves one row by 1, and the others' pivot rows by 0.

    Attributes
    ----------
    directions : D, of shape (coefficient, level)
    effects : G = X D, of shape (row, level)
    """

    def __init__(
        self, mode: Mode, likelihood: RowFunction, root: np.ndarray, pivots: list[int]
    ) -> None:
        self._mode, covariates = mode, mode.posterior.prior.covariates
        loadings = covariates[pivots] @ root
        self._covariance = loadings @ loadings.T
        precision = np.linalg.inv(self._covariance)
        self.directions = root @ loadings.T @ precision
        self.effects = covariates @ self.directions

        bend, sds = _bend(mode), np.diag(precision) ** -0.5
        bends = np.maximum(bend[:, None], bend[pivots])
        felt = np.abs(self.effects) * sds * bends > _FELT
        self._rows = rows = np.flatnonzero(felt.any(axis=1))
        lengths = np.minimum(
            1 / (bends * felt)[rows].max(axis=1), (np.abs(self.effects) * sds)[rows].max(axis=1)
        )
        self._table, self._bends = profiles.tabulate(mode, likelihood, rows, 4 * lengths)
        self._unfelt = self.effects * ~felt
        g = sparse.csc_array((self.effects * felt)[rows])
        indices = g.indptr.astype(np.int64), g.indices.astype(np.int64)
        self._moves = profiles.Moves(*indices, g.data, precision, np.zeros(len(pivots)))
        self._lengths = np.minimum(1 / bend[pivots], sds)
        self._sweeps = _SWEEPS_APART if g.nnz == len(rows) else _SWEEPS_TOGETHER

    @cached_property
    def variances(self) -> np.ndarray:
        """The part of each row's variance that is the levels', under the Laplace approximation."""
        return np.einsum("ij,ij->i", self.effects @ self._covariance, self.effects)

    def removed(self, x: Solution) -> Solution:
        """The part x⊥ of deviations from the mode."""
        posterior = self._mode.posterior
        pull = self.directions.T @ (posterior.prior.precision @ x.coefficients)
        pull += self.effects.T @ (posterior.w[:, None] * x.rows)
        return self.added(x, -self._covariance @ pull)

    def added(self, x: Solution, t: np.ndarray) -> Solution:
        """x + D t, for t of shape (level, k)."""
        return Solution(x.fields, x.coefficients + self.directions @ t, x.rows + self.effects @ t)

    def draw(
        self, rest: Solution, skew: np.ndarray, streams: Sequence[np.random.Generator]
    ) -> np.ndarray:
        """t (level, draw) given each x⊥. Rows that are not followed act through their `skew`."""
        moves = self._moves._replace(linear=skew @ self._unfelt)
        draws = [
            profiles.slice_sample(self._table, moves, d.copy(), self._sweeps, rng)
            for d, rng in zip(rest.rows[self._rows].T, streams, strict=True)
        ]
        return np.transpose(draws)

    def marginals(self, variances: np.ndarray, skew: np.ndarray) -> Iterator[LevelMarginal]:
        """Each direction with the others at the mode, for rows with these `variances` from x⊥."""
        moves, table, prior = self._moves, self._table, self._mode.posterior.prior
        along = (prior.precision @ self.directions * self.directions).sum(axis=0)
        prior_sds, linear = np.maximum(along, 1e-12 / self._lengths**2) ** -0.5, skew @ self._unfelt
        for j, (length, prior_sd) in enumerate(zip(self._lengths, prior_sds, strict=True)):
            own = slice(*moves.starts[j : j + 2])
            rows, span = moves.rows[own], np.arcsinh(4 * prior_sd / length)
            t, widths = 2 * length * np.sinh(span * _NODES), np.cosh(span * _NODES)
            d = np.outer(moves.entries[own], t)
            rises = profiles.rises(table, rows, d)
            rises += variances[self._rows[rows], None] * profiles.rises(self._bends, rows, d)
            quadratic = d * (table.slope[rows, None] - table.weight[rows, None] * d / 2)
            logp = t * (linear[j] - moves.precision[j, j] * t / 2) + (rises - quadratic).sum(axis=0)
            unit = (
                2
                * length
                * span
                * (_NODES[1] - _NODES[0])
                * np.sqrt(moves.precision[j, j] / (2 * np.pi))
            )
            yield LevelMarginal(t, logp + np.log(widths * unit), self._rows[rows], d, rises)


def find_levels(mode: Mode, likelihood: RowFunction) -> SkewedLevels | None:
    """The skewed directions among the coefficients, given the fields; None if there are none.

    They are tried in the order of a pivoted Cholesky factorisation of the rows' covariance.
    """
    prior, w, third = mode.posterior.prior, mode.posterior.w, np.abs(mode.rows.third)
    if not (len(prior.precision) and third.any()):
        return None
    try:
        factor = linalg.cholesky(prior.precision + prior.covariates.T * w @ prior.covariates)
    except linalg.LinAlgError:  # a prior so tight that the data are lost in its rounding
        return None
    root = linalg.solve_triangular(factor, np.eye(len(factor)))
    loadings = prior.covariates @ root
    variances = np.square(loadings).sum(axis=1)
    from_prior = np.einsum("ij,ij->i", loadings @ (root.T @ prior.precision @ root), loadings)
    from_prior /= np.maximum(variances, 1e-300)
    # A direction's skewness is at most about its sd, times this.
    bound, pivots = _bend(mode) * (1 - from_prior), []
    taken = np.empty((0, len(w)))
    for _ in range(len(root)):
        most = np.sqrt(np.maximum(variances, 0)) * bound
        if most[row := int(most.argmax())] < _SKEWNESS:
            break
        along = (loadings @ loadings[row] - taken[:, row] @ taken) / np.sqrt(variances[row])
        if third @ np.abs(along) ** 3 > _SKEWNESS:
            pivots.append(row)
        taken, variances = np.vstack([taken, along]), variances - along**2
    return SkewedLevels(mode, likelihood, root, pivots) if pivots else None


def _bend(mode: Mode) -> np.ndarray:
    """How fast each row's curvature changes: one over the length on which it is quadratic."""
    return np.abs(mode.rows.third) / np.maximum(np.abs(mode.rows.weight), 1e-300)
