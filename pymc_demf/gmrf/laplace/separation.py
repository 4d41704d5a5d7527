"""Exact treatment of coefficients with complete separation, whose posterior is far from Gaussian.

If all the counts at one level of a factor are zero, for example, the posterior of its coefficient
is the prior, truncated on one side by the data. No shifted Gaussian has that shape. So the latent
field is decomposed as x = x⊥ + D t, where the columns of D are the strongly skewed directions among
the fixed effects, and the coordinates t are independent of x⊥ under the Laplace approximation. Then
t is drawn from its exact density given x⊥, and integrated out by quadrature. Only the
linear predictors that the likelihood joins to no others are treated in this way.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.laplace import profiles
from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction
from pymc_demf.gmrf.laplace.mode import ConditionalMode
from pymc_demf.gmrf.solvers.curvature.matrices import CoupledCurvature
from pymc_demf.gmrf.solvers.interface import NotPositiveDefinite
from pymc_demf.gmrf.solvers.posterior import Solution, covariance_root

# This is the skewness of a log-rate with a total count of five, whose Gaussian sd is 5% too small.
_MIN_SKEWNESS = 0.45
# An observation's likelihood is treated exactly if one sd along a direction changes its curvature
# by more than this fraction.
_MIN_CURVATURE_CHANGE = 0.05
# The Gibbs sampler mixes more slowly if several directions affect the same observation.
_SCANS_IF_DISJOINT, _SCANS_IF_OVERLAPPING = 8, 40
_NODES = np.linspace(-1, 1, 201)


class SeparatedMarginal(NamedTuple):
    """The marginal posterior of one combination of fixed effects with complete separation.

    It is tabulated on a quadrature grid, with the effect of moving in that direction on the linear
    predictors and on their log-likelihoods.
    """

    t: np.ndarray  # (node,): the coordinate along the direction, which is 0 at the mode
    log_mass: np.ndarray  # (node,): the masses sum to the exact integral over its Laplace value
    rows: np.ndarray  # (row,): the indices of the linear predictors that are treated exactly
    eta_changes: np.ndarray  # (row, node): the change in those linear predictors
    logp_changes: np.ndarray  # (row, node): the change in their log-likelihoods


class SeparatedDirections:
    """The directions among the fixed effects in which the posterior is strongly skewed.

    Each direction belongs to one linear predictor in `pivots`. It changes that predictor by 1, and
    the other pivots by 0. `root` is a square root of the fixed effects' covariance given the
    fields.

    Attributes
    ----------
    directions : ndarray of shape (coefficient, direction)
        The directions D.
    effects : ndarray of shape (row, direction)
        Their effect X D on the linear predictors, where X holds the covariates.
    """

    def __init__(
        self,
        mode: ConditionalMode,
        likelihood: LikelihoodFunction,
        root: np.ndarray,
        pivots: list[int],
    ) -> None:
        self._mode, covariates = mode, mode.posterior.prior.covariates
        loadings = covariates[pivots] @ root
        self._covariance = loadings @ loadings.T
        precision = np.linalg.inv(self._covariance)
        self.directions = root @ loadings.T @ precision
        self.effects = covariates @ self.directions

        rate, sds = _curvature_rate(mode), np.diag(precision) ** -0.5
        rates = np.maximum(rate[:, None], rate[pivots])
        exact = np.abs(self.effects) * sds * rates > _MIN_CURVATURE_CHANGE
        if isinstance(curvature := mode.rows.curvature, CoupledCurvature):
            exact &= curvature.coupling.is_alone[:, None]
        self._rows = rows = np.flatnonzero(exact.any(axis=1))
        lengths = np.minimum(
            1 / (rates * exact)[rows].max(axis=1), (np.abs(self.effects) * sds)[rows].max(axis=1)
        )
        self._tabulate = partial(profiles.tabulate, mode, likelihood, rows, 4 * lengths)
        self._weak_effects = self.effects * ~exact
        g = sparse.csc_array((self.effects * exact)[rows])
        indices = g.indptr.astype(np.int64), g.indices.astype(np.int64)
        self._sparse_directions = profiles.Directions(
            *indices, g.data, precision, np.zeros(len(pivots))
        )
        self._lengths = np.minimum(1 / rate[pivots], sds)
        self._n_scans = _SCANS_IF_DISJOINT if g.nnz == len(rows) else _SCANS_IF_OVERLAPPING

    @cached_property
    def _tables(self) -> tuple[profiles.Profiles, profiles.Profiles]:
        """The tables of the affected log-likelihoods, and of half their second derivatives."""
        with np.errstate(all="ignore"):
            return self._tabulate()

    @cached_property
    def variances(self) -> np.ndarray:
        """The part of each linear predictor's variance due to the strongly skewed fixed effects.

        It is computed under the Laplace approximation.
        """
        return np.einsum("ij,ij->i", self.effects @ self._covariance, self.effects)

    def covariances(self, members: np.ndarray) -> np.ndarray:
        """Return the part of the arguments' covariances due to the strongly skewed fixed effects.

        Each row of `members` indexes some linear predictors or linearised long sums. The result has
        the shape (set, size, size).
        """
        effects, curvature = self.effects, self._mode.posterior.curvature
        if isinstance(curvature, CoupledCurvature):
            effects = curvature.to_arguments(effects)
        return effects[members] @ self._covariance @ effects[members].swapaxes(1, 2)

    def remove_from(self, x: Solution) -> Solution:
        """Return the latent deviations `x` from the mode, with complete separation projected out.

        The part removed lies along the combinations of fixed effects that the data bound on one
        side only. The remainder is independent of it under the Laplace approximation.
        """
        posterior = self._mode.posterior
        precision_times_x = self.directions.T @ (posterior.prior.precision @ x.coefficients)
        precision_times_x += self.effects.T @ posterior.curvature.times(x.rows)
        return self.add_to(x, -self._covariance @ precision_times_x)

    def add_to(self, x: Solution, t: np.ndarray) -> Solution:
        """Return the latent values `x`, moved along the fixed effects with complete separation.

        `t[j, k]` is the distance by which the kth value in `x` moves along the jth such combination
        of fixed effects. The linear predictors move to match.
        """
        return Solution(x.fields, x.coefficients + self.directions @ t, x.rows + self.effects @ t)

    def draw(
        self, rest: Solution, skew: np.ndarray, streams: Sequence[np.random.Generator]
    ) -> np.ndarray:
        """Draw the combinations of fixed effects with complete separation, by slice sampling.

        The result has the shape (combination, draw), and is measured from the mode. Each draw is
        conditional on one column of `rest`, the remaining latent deviation from the mode, and uses
        one generator in `streams`. An observation whose linear predictor η barely moves adds only
        `skew` times that movement to the log-density; `skew` is ℓ‴ Var(η) / 2 for the
        log-likelihood ℓ.
        """
        moves = self._sparse_directions._replace(linear=skew @ self._weak_effects)
        draws = [
            profiles.slice_sample(self._tables[0], moves, d.copy(), self._n_scans, rng)
            for d, rng in zip(rest.rows[self._rows].T, streams, strict=True)
        ]
        return np.transpose(draws)

    def marginals(self, variances: np.ndarray, skew: np.ndarray) -> Iterator[SeparatedMarginal]:
        """Yield the posterior of each combination of fixed effects with complete separation.

        Each is tabulated on a quadrature grid, with the other combinations at the mode. The rest of
        the latent field is averaged over to second order, using the `variances` that it gives the
        linear predictors. An observation whose predictor η barely moves adds only `skew` times that
        movement to the log-density; `skew` is ℓ‴ Var(η) / 2 for the log-likelihood ℓ.
        """
        moves, table, prior = self._sparse_directions, self._tables[0], self._mode.posterior.prior
        along = (prior.precision @ self.directions * self.directions).sum(axis=0)
        prior_sds, linear = (
            np.maximum(along, 1e-12 / self._lengths**2) ** -0.5,
            skew @ self._weak_effects,
        )
        for j, (length, prior_sd) in enumerate(zip(self._lengths, prior_sds, strict=True)):
            own = slice(*moves.starts[j : j + 2])
            rows, span = moves.rows[own], np.arcsinh(4 * prior_sd / length)
            t, widths = 2 * length * np.sinh(span * _NODES), np.cosh(span * _NODES)
            d = np.outer(moves.entries[own], t)
            logp_changes = profiles.interpolate_rows(table, rows, d)
            logp_changes += variances[self._rows[rows], None] * profiles.interpolate_rows(
                self._tables[1], rows, d
            )
            quadratic = d * (table.gradient[rows, None] - table.weight[rows, None] * d / 2)
            logp = t * (linear[j] - moves.precision[j, j] * t / 2) + (logp_changes - quadratic).sum(
                axis=0
            )
            node_weight = (
                2
                * length
                * span
                * (_NODES[1] - _NODES[0])
                * np.sqrt(moves.precision[j, j] / (2 * np.pi))
            )
            yield SeparatedMarginal(
                t, logp + np.log(widths * node_weight), self._rows[rows], d, logp_changes
            )


def find_separation(
    mode: ConditionalMode, likelihood: LikelihoodFunction
) -> SeparatedDirections | None:
    """Find the combinations of fixed effects with complete separation, or None if there are none.

    They are those whose posterior given the fields has a skewness above about 0.45, judged from the
    third derivatives of `likelihood` at the latent field's conditional `mode`. The result can draw
    them and integrate over them without a Gaussian approximation.
    """
    prior, third = mode.posterior.prior, np.abs(mode.rows.uncoupled_third)
    if not (len(prior.precision) and third.any()):
        return None
    try:
        information = prior.covariates.T @ mode.posterior.curvature.times(prior.covariates)
        root = covariance_root(prior.precision + information)
    except NotPositiveDefinite:  # The prior is so tight that the data are lost in rounding.
        return None
    loadings = prior.covariates @ root
    variances = np.square(loadings).sum(axis=1)
    from_prior = np.einsum("ij,ij->i", loadings @ (root.T @ prior.precision @ root), loadings)
    from_prior /= np.maximum(variances, 1e-300)
    # Candidates are tried in the order of a pivoted Cholesky factorisation of the linear
    # predictors' covariance, with the largest bound on the skewness first.
    # A direction's skewness is at most about its sd times this bound.
    bound, pivots = _curvature_rate(mode) * (1 - from_prior), []
    factor_columns = np.empty((0, len(third)))
    for _ in range(len(root)):
        max_skewness = np.sqrt(np.maximum(variances, 0)) * bound
        if max_skewness[row := int(max_skewness.argmax())] < _MIN_SKEWNESS:
            break
        along = (loadings @ loadings[row] - factor_columns[:, row] @ factor_columns) / np.sqrt(
            variances[row]
        )
        if third @ np.abs(along) ** 3 > _MIN_SKEWNESS:
            pivots.append(row)
        factor_columns, variances = np.vstack([factor_columns, along]), variances - along**2
    return SeparatedDirections(mode, likelihood, root, pivots) if pivots else None


def _curvature_rate(mode: ConditionalMode) -> np.ndarray:
    """Return |ℓ‴ / ℓ″| at the mode for each linear predictor, where ℓ is the log-likelihood.

    Its reciprocal is the distance over which the log-likelihood is nearly quadratic. It is zero
    for a predictor that the likelihood joins to others.
    """
    rows = mode.rows
    return np.abs(rows.uncoupled_third) / np.maximum(np.abs(rows.curvature.diagonal), 1e-300)
