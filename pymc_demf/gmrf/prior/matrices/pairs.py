"""A prior precision as a table by pairs of knots and pairs of vertices, as the solvers take it."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.scales import Adjoint, Scales
from pymc_demf.linalg.symbolic import CholeskyPlan, analyse
from pymc_demf.memory import require_memory

# This is the number of a table's entries that are formed at a time.
_PIECE = 2**21


class Pairs(NamedTuple):
    """The sparsity pattern of a space-time precision, as a table of knot pairs by vertex pairs.

    Each row of the table is a pair of knots (`later`, `earlier`), and each column a pair of
    vertices (`first`, `second`). A cell is in the pattern if its `distance` is at most its `reach`.
    """

    later: np.ndarray
    earlier: np.ndarray
    reach: np.ndarray  # for each pair of knots, the largest distance in edges that it couples
    first: np.ndarray
    second: np.ndarray
    distance: np.ndarray  # for each pair of vertices, the number of mesh edges between them

    def of_knots(self, chosen: np.ndarray) -> Pairs:
        """Return the precision's sparsity pattern restricted to some of its time blocks.

        `chosen` is a mask or an index into the list of coupled pairs of time knots.
        """
        return Pairs(self.later[chosen], self.earlier[chosen], self.reach[chosen], *self[3:])

    @property
    def n_values(self) -> float:
        """The approximate number of non-zero values in the precision's lower triangle."""
        within = np.cumsum(np.bincount(self.distance, minlength=self.reach.max() + 1))
        return float(within[self.reach] @ np.where(self.later == self.earlier, 0.5, 1))

    def in_lower_triangle(self) -> np.ndarray:
        """Return the positions of the non-zero entries of the precision's lower triangle.

        They are flat indices into an array with a row for each coupled pair of time knots and a
        column for each coupled pair of vertices.
        """
        needed, apart = self.distance <= self.reach[:, None], self.later != self.earlier
        return np.flatnonzero(needed & (apart[:, None] | (self.first >= self.second)))


class Tabulated:
    """The base class of a `field`'s prior precisions Σ_k A_k ⊗ B_k, with A_k in time, B_k in space.

    The lower triangle has one value for each of (`rows`, `columns`). The values are the entries
    `take` of the product of the two `factors`, which has a row for each pair of knots and a column
    for each pair of vertices in `pairs`. The per-vertex factors `Scales.scale` are not applied.
    """

    def __init__(self, field: Field, pairs: Pairs) -> None:
        self._field, self.pairs = field, pairs

    def factors(self, scales: Scales, spatial: Numeric | None = None) -> tuple[Numeric, Numeric]:
        """Return the entries of the A_k in time and B_k in space, for the precision Σ_k A_k ⊗ B_k.

        The shapes are (coupled pairs of knots, k) and (k, coupled pairs of vertices). `scales`
        holds the SPDE's coefficients. If they are symbolic and change the mass matrix C or the
        stiffness matrix G, `spatial` must give the entries of C (C⁻¹G)^j, a row for each j.
        """
        raise NotImplementedError

    def factors_adjoint(
        self, scales: Scales, temporal_bar: np.ndarray, in_space_bar: np.ndarray
    ) -> Adjoint:
        """Return a scalar's gradient with respect to the SPDE's coefficients `scales`, by name.

        The precision is Σ_k A_k ⊗ B_k, with A_k in time and B_k in space. `temporal_bar` is the
        gradient in the entries of the A_k, with shape (pairs of knots, k), and `in_space_bar` in
        those of the B_k, with shape (k, pairs of vertices).
        """
        raise NotImplementedError

    @cached_property
    def take(self) -> np.ndarray:
        """The positions of the non-zero entries of the precision's lower triangle.

        They are flat indices into an array with a row for each coupled pair of time knots and a
        column for each coupled pair of vertices. Raises MemoryError if that array is too large.
        """
        require_memory(
            48 * len(self.pairs.later) * len(self.pairs.first),
            f"The precision of {self._field.size:,} unknowns",
            "Use a coarser mesh or fewer knots.",
        )
        return self.pairs.in_lower_triangle()

    @cached_property
    def rows(self) -> np.ndarray:
        """The row index of each value in the precision's lower triangle."""
        return self._field_indices(self.pairs.later, self.pairs.first)

    @cached_property
    def columns(self) -> np.ndarray:
        """The column index of each value in the precision's lower triangle."""
        return self._field_indices(self.pairs.earlier, self.pairs.second)

    def _field_indices(self, knots: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        """Return the row or column index of each non-zero in the precision's lower triangle.

        Each entry couples a pair of time knots and a pair of vertices. `knots` and `vertices` list
        one member of every such pair: the row's member for row indices, or else the column's.
        """
        in_time, in_space = np.divmod(self.take, len(vertices))
        return knots[in_time] * self._field.mesh.size + vertices[in_space]

    def values(self, scales: Scales, spatial: Numeric | None = None) -> Numeric:
        """Return the non-zero entries of the prior precision's lower triangle, as a vector.

        `scales` holds the SPDE's coefficients. If they are symbolic and change the mass matrix C or
        the stiffness matrix G, `spatial` must give the entries of C (C⁻¹G)^j, a row for each j.
        """
        temporal, in_space = self.factors(scales, spatial)
        # A tensor must be the left operand, since NumPy's `@` would not defer to it.
        table = (
            temporal @ in_space if isinstance(in_space, np.ndarray) else (in_space.T @ temporal.T).T
        )
        return table.ravel()[self.take]

    def adjoint(self, scales: Scales, values_bar: np.ndarray) -> Adjoint:
        """Return a scalar's gradient with respect to the SPDE's coefficients `scales`, by name.

        `values_bar` is its gradient in the non-zero entries of the prior precision's lower
        triangle.
        """
        return self.factors_adjoint(
            scales, *table_adjoint(*self.factors(scales), self.take, values_bar)
        )

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """How often each lower-triangle entry is in the precision: 1 on the diagonal, else 2."""
        return 2.0 - (self.rows == self.columns)

    @cached_property
    def plan(self) -> CholeskyPlan:
        """The ordering and symbolic analysis for the precision's sparse Cholesky factorisation."""
        return analyse(self.rows, self.columns, self._field.size)


def symmetric_from_lower(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int
) -> sparse.csr_array:
    """Return the sparse symmetric matrix with the lower triangle `values` at `rows`, `columns`."""
    half = sparse.coo_array((values / (1 + (rows == columns)), (rows, columns)), (size, size))
    return sparse.csr_array(half + half.T)


def _pieces(
    temporal: np.ndarray, in_space: np.ndarray, take: np.ndarray
) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Divide the table `temporal @ in_space` into runs of rows that fit in the cache.

    `take` holds increasing flat indices into the table. Yield each run's rows, its part of `take`,
    and those indices counted from the run's start.
    """
    width = in_space.shape[1]
    count = max(1, _PIECE // max(width, 1))
    for top in range(0, len(temporal), count):
        own = slice(*(bisect_left(take, row * width) for row in (top, top + count)))
        yield slice(top, top + count), own, np.subtract(take[own], top * width, dtype=np.intp)


def fill_from_table(
    temporal: np.ndarray, in_space: np.ndarray, take: np.ndarray, out: np.ndarray, slots: np.ndarray
) -> None:
    """Write the entries of `temporal @ in_space` at the flat indices `take` into `out[slots]`."""
    for rows, own, local in _pieces(temporal, in_space, take):
        out[slots[own].astype(np.intp)] = (temporal[rows] @ in_space).take(local)


def table_adjoint(
    temporal: np.ndarray,
    in_space: np.ndarray,
    take: np.ndarray,
    values_bar: np.ndarray,
    slots: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients with respect to both factors of the product `temporal @ in_space`.

    `values_bar` is the gradient with respect to the product's entries at the flat indices `take`.
    With `slots`, it is `values_bar[slots]`.
    """
    temporal_bar, in_space_bar = np.zeros(temporal.shape), np.zeros(in_space.shape)
    for rows, own, local in _pieces(temporal, in_space, take):
        table = np.zeros((len(temporal[rows]), in_space.shape[1]))
        table.ravel()[local] = values_bar[own] if slots is None else values_bar.take(slots[own])
        temporal_bar[rows] = table @ in_space.T
        in_space_bar += temporal[rows].T @ table
    return temporal_bar, in_space_bar
