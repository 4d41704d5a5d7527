"""The sparse precision Q = γ_e² Σ_k γ_t^k J_{k/2} ⊗ K_{α_s(α_t − k/2) + α_e}."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import comb

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.combinations import why_not_sparse, with_options
from pymc_demf.gmrf.prior.field import PARAMETERS, Field
from pymc_demf.gmrf.prior.operator import powers_of
from pymc_demf.gmrf.prior.scales import (
    Adjoint,
    Scales,
    scalar_adjoint,
    scales_at,
    steps_adjoint,
    steps_at,
)
from pymc_demf.linalg.symbolic import CholeskyPlan, analyse
from pymc_demf.memory import require_memory
from pymc_demf.mesh.domain import Domain


class Pairs(NamedTuple):
    """The pattern of a precision, as a table of pairs of knots by pairs of vertices."""

    later: np.ndarray
    earlier: np.ndarray
    reach: np.ndarray  # of each pair of knots: the most edges that it couples across
    first: np.ndarray
    second: np.ndarray
    distance: np.ndarray  # of each pair of vertices, in edges

    def of_knots(self, chosen: np.ndarray) -> Pairs:
        """The table's `chosen` rows."""
        return Pairs(self.later[chosen], self.earlier[chosen], self.reach[chosen], *self[3:])

    @property
    def n_values(self) -> float:
        """Roughly how many the lower triangle has."""
        within = np.cumsum(np.bincount(self.distance, minlength=self.reach.max() + 1))
        return float(within[self.reach] @ np.where(self.later == self.earlier, 0.5, 1))

    def in_lower_triangle(self) -> np.ndarray:
        """The numbers of the cells that hold a value of the precision's lower triangle."""
        needed, apart = self.distance <= self.reach[:, None], self.later != self.earlier
        return np.flatnonzero(needed & (apart[:, None] | (self.first >= self.second)))


class Expansion:
    """Q = Σ_kj c_kj J_{k/2} ⊗ G_j, before `Scales.scale`. See `operator` for the G_j.

    Q's lower triangle has one value for each of (`rows`, `columns`). The values are the entries
    `take` of the table temporal @ c @ spatial, of pairs of knots by pairs of vertices.
    `in_time` puts other matrices in place of the J, in the form of `_temporal_entries`.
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
        self.pairs = Pairs(later, earlier, reach, first, second, self.powers.distance)
        if field.domain and field.warped:
            # J₀ is linear in the steps, and J₁ in their inverses.
            change = field.domain.temporal.differences.toarray().T
            self._by_inverse = change[later] * change[earlier]
            self._by_step = np.maximum(self._by_inverse, 0) / 2
            self._temporal[:, [0, -1]] = 0

    @cached_property
    def take(self) -> np.ndarray:
        require_memory(
            48 * len(self.pairs.later) * len(self.pairs.first),
            f"The precision of {self._field.size:,} unknowns",
            "Use a coarser mesh or fewer knots.",
        )
        return self.pairs.in_lower_triangle()

    @cached_property
    def rows(self) -> np.ndarray:
        return self._unknowns(self.pairs.later, self.pairs.first)

    @cached_property
    def columns(self) -> np.ndarray:
        return self._unknowns(self.pairs.earlier, self.pairs.second)

    def _unknowns(self, knots: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        in_time, in_space = np.divmod(self.take, len(vertices))
        return knots[in_time] * self._field.mesh.size + vertices[in_space]

    def _coefficients(self, scales: Scales) -> Numeric:
        in_time = scales.rate**self._in_time / scales.noise
        return in_time * scales.space**self._in_space * self._binomial

    def _temporal_at(self, scales: Scales) -> Numeric:
        if not self._field.warped:
            return self._temporal
        steps, (first, *_, last) = steps_at(self._field, scales), np.eye(len(self._in_time))
        mass, stiffness = steps @ self._by_step.T, steps**-1 @ self._by_inverse.T
        return mass[:, None] * first + stiffness[:, None] * last + self._temporal

    def _spatial_at(self, scales: Scales) -> np.ndarray:
        return self.powers.table(scales) if self._field.operator_varies else self._spatial

    def factors(self, scales: Scales, spatial: Numeric | None = None) -> tuple[Numeric, Numeric]:
        """The two matrices whose product is the table. Tensors bring any G_j that vary."""
        spatial = self._spatial_at(scales) if spatial is None else spatial
        return self._temporal_at(scales), self._coefficients(scales) @ spatial

    def kronecker_terms(self, scales: Scales) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        """Symmetric matrices in time and in space, whose Kronecker products add up to Q."""
        (temporal, in_space), pairs = self.factors(scales), self.pairs
        knots, size, terms = self._field.n_knots, self._field.mesh.size, []
        for j, k in zip(temporal.T, in_space, strict=True):
            in_time = symmetric_from_lower(j, pairs.later, pairs.earlier, knots)
            spatial = sparse.csr_array((k, (pairs.first, pairs.second)), (size, size))
            spatial.eliminate_zeros()
            terms.append((in_time, spatial))
        return terms

    def values(self, scales: Scales, spatial: Numeric | None = None) -> Numeric:
        """Q's lower triangle."""
        temporal, in_space = self.factors(scales, spatial)
        # An array on the left of a tensor would not defer to it.
        table = (
            temporal @ in_space if isinstance(in_space, np.ndarray) else (in_space.T @ temporal.T).T
        )
        return table.ravel()[self.take]

    def adjoint(self, scales: Scales, values_bar: np.ndarray) -> Adjoint:
        """That of `values`."""
        return self.factors_adjoint(
            scales, *table_adjoint(*self.factors(scales), self.take, values_bar)
        )

    def factors_adjoint(
        self, scales: Scales, temporal_bar: np.ndarray, in_space_bar: np.ndarray
    ) -> Adjoint:
        """That of `factors`."""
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

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """How often each value stands in the symmetric matrix."""
        return 2.0 - (self.rows == self.columns)

    @cached_property
    def plan(self) -> CholeskyPlan:
        return analyse(self.rows, self.columns, self._field.size)


def symmetric_from_lower(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int
) -> sparse.csr_array:
    """The symmetric matrix whose lower triangle has these values."""
    half = sparse.coo_array((values / (1 + (rows == columns)), (rows, columns)), (size, size))
    return sparse.csr_array(half + half.T)


def table_adjoint(
    temporal: np.ndarray, in_space: np.ndarray, take: np.ndarray, values_bar: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives in both factors, from those in the cells `take` of their product."""
    table = np.zeros((len(temporal), in_space.shape[1]))
    table.ravel()[take] = values_bar
    return table @ in_space.T, temporal.T @ table


@lru_cache(maxsize=4)
def expand(field: Field) -> Expansion:
    """The field's expansion, shared so that its pattern is analysed once."""
    return Expansion(field)


def require_sparse(field: Field) -> None:
    if reason := why_not_sparse(field):
        raise ValueError(
            f"This field has no sparse precision: {reason}. DEMF takes it with method='modal'."
        )


def _temporal_entries(field: Field) -> tuple[np.ndarray, ...]:
    """Coupled pairs of knots, later one first, and each J there."""
    if field.domain is None:
        return np.zeros(1, dtype=np.int64), np.zeros(1, dtype=np.int64), np.ones((1, 1))
    if field.in_time:
        kept, variances = field.links
        change = sparse.eye_array(len(kept)) - sparse.diags_array(kept[1:], offsets=-1)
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
    """The precision matrix Q of a `DEMF`, with the space index running fastest.

    The arguments are those of `DEMF`, as plain numbers.

    Examples
    --------
    >>> from pymc_demf import Mesh
    >>> domain = Domain(Mesh.line(range(5)), times=[0, 1, 2])
    >>> precision(domain, (1, 2, 1), sigma=1, range_space=3, range_time=2).shape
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
