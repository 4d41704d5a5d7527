"""The field's sparse prior precision, Q = γ_e² Σ_k γ_t^k J_{k/2} ⊗ K_{α_s(α_t − k/2) + α_e}.

The J are banded matrices in time, and K_a = C (γ_s² + C⁻¹G)^a for the lumped mass matrix C and the
stiffness matrix G in space.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import comb

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.combinations import why_not_sparse, with_options
from pymc_demf.gmrf.prior.drift.prior import DriftPrecision
from pymc_demf.gmrf.prior.field import PARAMETERS, Field
from pymc_demf.gmrf.prior.matrices.operator import powers_of
from pymc_demf.gmrf.prior.matrices.pairs import Pairs, Tabulated, symmetric_from_lower
from pymc_demf.gmrf.prior.scales import (
    Adjoint,
    Scales,
    scalar_adjoint,
    scales_at,
    steps_adjoint,
    steps_at,
)
from pymc_demf.memory import releasable_cache
from pymc_demf.mesh.domain import Domain


class Expansion(Tabulated):
    """A field's prior precision as a sum of Kronecker products, Q = Σ_kj c_kj J_{k/2} ⊗ G_j.

    The J are matrices in time, the G_j matrices in space (see `operator`), and the coefficients c
    depend on the parameters. `in_time` replaces the J by other matrices, given in the form that
    `_temporal_entries` returns.
    """

    def __init__(self, field: Field, in_time: tuple[np.ndarray, ...] | None = None) -> None:
        require_sparse(field)
        self._field, self.powers = field, powers_of(field)
        powers = np.array(list(field.powers.values()), dtype=int)
        self._in_time = 2.0 * field.order.alpha_t - np.array(list(field.powers))[:, None]
        self._in_space = -2.0 * np.arange(powers.max() + 1)
        self._binomial = comb(powers[:, None], np.arange(powers.max() + 1))

        first, second = self.powers.first, self.powers.second
        later, earlier, self._temporal = in_time or _temporal_entries(field)
        self._spatial = self.powers.table()
        reach = np.where(self._temporal != 0, powers, 0).max(axis=1)
        super().__init__(field, Pairs(later, earlier, reach, first, second, self.powers.distance))
        if field.domain and field.warped:
            # J₀ is linear in the time steps and J₁ in their inverses, so both are rebuilt from the
            # warped steps at each evaluation.
            change = field.domain.temporal.differences.toarray().T
            self._by_inverse = change[later] * change[earlier]
            self._by_step = np.maximum(self._by_inverse, 0) / 2
            self._temporal[:, [0, -1]] = 0

    def _coefficients(self, scales: Scales) -> Numeric:
        """Return c such that the precision is Σ c[k, j] (time matrix k) ⊗ (space matrix j).

        The finite-element matrices are in order of their derivatives. `scales` holds the SPDE's
        coefficients.
        """
        in_time = scales.rate**self._in_time / scales.noise
        polynomial = self._binomial
        if self._field.is_component:
            # A component's operator is λ^n, or λ^n (λ + pole), where n may change with the order.
            polynomial = comb(int(np.real(scales.alpha_e)), np.arange(len(self._in_space)))
            if scales.pole is not None:
                polynomial = (1 + scales.pole) * polynomial + np.roll(polynomial, 1)
        return in_time * scales.space**self._in_space * polynomial

    def _temporal_at(self, scales: Scales) -> Numeric:
        """Return the entries of the temporal factors in the precision's sum of Kronecker products.

        The shape is (coupled pairs of knots, factors). The SPDE's coefficients `scales` matter only
        if the temporal range varies by knot.
        """
        if not self._field.warped:
            return self._temporal
        steps, (first, *_, last) = steps_at(self._field, scales), np.eye(len(self._in_time))
        mass, stiffness = steps @ self._by_step.T, steps**-1 @ self._by_inverse.T
        return mass[:, None] * first + stiffness[:, None] * last + self._temporal

    def _spatial_at(self, scales: Scales) -> np.ndarray:
        """Return the entries of C (C⁻¹G)^j, with a row per power j and a column per vertex pair.

        C is the lumped mass matrix and G the stiffness matrix. The SPDE's coefficients `scales`
        matter only under anisotropy or a range that varies in space.
        """
        return self.powers.table(scales) if self._field.operator_varies else self._spatial

    def factors(self, scales: Scales, spatial: Numeric | None = None) -> tuple[Numeric, Numeric]:
        spatial = self._spatial_at(scales) if spatial is None else spatial
        return self._temporal_at(scales), self._coefficients(scales) @ spatial

    def kronecker_terms(self, scales: Scales) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        """Return pairs (time matrix, space matrix) whose Kronecker products sum to the precision.

        Every matrix is sparse and symmetric. `scales` holds the SPDE's coefficients.
        """
        (temporal, in_space), pairs = self.factors(scales), self.pairs
        knots, size, terms = self._field.n_knots, self._field.mesh.size, []
        for j, k in zip(temporal.T, in_space, strict=True):
            in_time = symmetric_from_lower(j, pairs.later, pairs.earlier, knots)
            spatial = sparse.csr_array((k, (pairs.first, pairs.second)), (size, size))
            spatial.eliminate_zeros()
            terms.append((in_time, spatial))
        return terms

    def factors_adjoint(
        self, scales: Scales, temporal_bar: np.ndarray, in_space_bar: np.ndarray
    ) -> Adjoint:
        spatial = self._spatial_at(scales)
        adjoint = scalar_adjoint(self._coefficients, scales, in_space_bar @ spatial.T)
        if self._field.operator_varies:
            adjoint |= self.powers.adjoint(
                scales, spatial, self._coefficients(scales).T @ in_space_bar
            )
        if self._field.warped:
            mass, *_, stiffness = temporal_bar.T
            steps = steps_at(self._field, scales)
            steps_bar = mass @ self._by_step - stiffness @ self._by_inverse / steps**2
            adjoint |= steps_adjoint(self._field, steps_bar)
        return adjoint


def tabulate(field: Field) -> Tabulated:
    """Return a cached builder of any field's prior precision, which is what the solvers call."""
    return drift_precision(field) if field.drifts else expand(field)


@releasable_cache(4)
def drift_precision(field: Field) -> DriftPrecision:
    """Return a cached builder of the block-tridiagonal prior precision of a field that drifts."""
    return DriftPrecision(field)


@releasable_cache(8)
def expand(field: Field) -> Expansion:
    """Return a cached builder of the field's sparse prior precision, at any hyperparameters.

    It expresses the precision as a sum of Kronecker products of matrices in time and in space.
    """
    return Expansion(field)


def require_sparse(field: Field) -> None:
    """Raise ValueError, with the reason, if the field has no sparse precision matrix."""
    if reason := why_not_sparse(field):
        raise ValueError(
            f"This field has no sparse precision: {reason}. Use DEMF with method='modal'."
        )


def _temporal_entries(field: Field) -> tuple[np.ndarray, ...]:
    """Return the lower triangles of the temporal factors in the precision's Kronecker products.

    They share one sparsity pattern. The results are the later and the earlier knot of each coupled
    pair of time knots, and the entries, with shape (pairs, factors).
    """
    if field.domain is None:
        return np.zeros(1, dtype=np.int64), np.zeros(1, dtype=np.int64), np.ones((1, 1))
    if field.in_time == "ar1":
        # For rho = (1 − κ) / (1 + κ), these times κ², κ and 1 give the precision of variance 1/κ.
        sums, changes = (
            sparse.diags_array([0.5, x], offsets=[0, 1], shape=(field.n_knots - 1, field.n_knots))
            for x in (0.5, -0.5)
        )
        ends = np.bincount([0, field.n_knots - 1]) / 2
        terms = [
            sparse.csr_array(x)
            for x in (sums.T @ sums, sparse.diags_array(ends), changes.T @ changes)
        ]
    elif field.in_time:
        coefficients, variances = field.autoregression
        change = sparse.eye_array(len(coefficients)) - sparse.diags_array(
            coefficients[1:], offsets=-1
        )
        terms = [sparse.csr_array(change.T @ sparse.diags_array(1 / variances) @ change)]
        terms[0].eliminate_zeros()
    else:
        terms = list(field.domain.temporal.matrices(int(field.order.alpha_t)).values())
    pairs = sparse.tril(sum(abs(term) for term in terms))
    values = np.column_stack([term[pairs.row, pairs.col] for term in terms])
    return pairs.row.astype(np.int64), pairs.col.astype(np.int64), values


def precision(
    domain: Domain,
    order: ArrayLike,
    *,
    sigma: ArrayLike,
    range_space: ArrayLike,
    range_time: ArrayLike,
    anisotropy: ArrayLike | None = None,
) -> sparse.csr_array:
    """Return the sparse prior precision matrix Q of a `DEMF` field, for numerical parameters.

    Parameters
    ----------
    domain : Domain
        The spatial mesh and the time knots.
    order : (alpha_t, alpha_s, alpha_e) or Order
        The exponents of the SPDE, such as (1, 2, 1). They must give integer powers of the spatial
        and temporal operators.
    sigma : float or array_like
        The marginal standard deviation: one value, or one for each vertex.
    range_space : float or array_like
        The distance at which the correlation falls to about 0.13, in the mesh's unit: one value,
        or one for each vertex.
    range_time : float or array_like
        The temporal range of the largest spatial scales, in the knots' unit: one value, or one for
        each knot.
    anisotropy : array_like of shape (2,), optional
        log(ratio) · (cos 2θ, sin 2θ), for a range that is `ratio` times as long at the angle θ from
        the x axis as across it.

    Returns
    -------
    scipy.sparse.csr_array
        The symmetric precision of the flattened field, with the space index running fastest.

    Raises
    ------
    ValueError
        If a parameter is invalid, or if the field has no sparse precision, as for fractional
        powers or `time_basis="exact"`.

    Examples
    --------
    >>> import pymc_demf as demf
    >>> domain = demf.Domain(demf.Mesh.line(range(5)), times=[0, 1, 2])
    >>> demf.precision(domain, (1, 2, 1), sigma=1, range_space=3, range_time=2).shape
    (15, 15)
    """
    field = Field.space_time(domain, order)
    given = dict(zip(PARAMETERS, (sigma, range_space, range_time), strict=True))
    given |= {} if anisotropy is None else {"anisotropy": anisotropy}
    named = {name: field.check_parameter(name, value) for name, value in given.items()}
    field = with_options(field, {name: value.shape for name, value in named.items()})
    for name, shape in field.layout.items():
        if named[name].shape != shape:
            raise ValueError(
                f"`{name}` has shape {named[name].shape}. Give one value, or one for each "
                f"{'knot' if name == 'range_time' else 'vertex'}."
            )
    scales, terms = scales_at(field, list(named.values())), expand(field)
    values = terms.values(scales)
    if scales.scale is not None:
        scale = np.tile(scales.scale, field.n_knots)
        values /= scale[terms.rows] * scale[terms.columns]
    return symmetric_from_lower(values, terms.rows, terms.columns, field.size)
