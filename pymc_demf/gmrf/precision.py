"""The sparse precision Q = γ_e² Σ_k γ_t^k J_{k/2} ⊗ K_{α_s(α_t − k/2) + α_e}."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import comb

from pymc_demf.checks import require_memory
from pymc_demf.gmrf.field import PARAMETERS, Field
from pymc_demf.linalg.symbolic import Plan, analyse
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.temporal import temporal_matrices
from pymc_demf.theory.scales import Gammas


class Expansion:
    """Q = Σ_kj c_kj(γ) J_{k/2} ⊗ G_j, with fixed G_j = C (C⁻¹G)^j.

    Q's lower triangle has one value for each of (`rows`, `columns`). The values are the entries
    `take` of the table `temporal` @ c @ `spatial`, of pairs of knots by pairs of vertices.
    """

    def __init__(self, field: Field) -> None:
        require_sparse(field)
        self._size = field.size
        powers = np.array(list(field.powers.values()), dtype=int)
        self._k = np.array(list(field.powers), dtype=float)[:, None]
        j = np.arange(powers.max() + 1)
        self._binomial = comb(powers[:, None], j)
        self._exponent = 2.0 * np.maximum(powers[:, None] - j, 0)

        first, second, distance, self.spatial = _spatial_entries(field, powers.max())
        later, earlier, self.temporal = _temporal_entries(field)
        require_memory(
            48 * len(later) * len(first),
            f"The precision of {field.size:,} unknowns",
            "Use a coarser mesh or fewer knots.",
        )
        reach = np.where(self.temporal != 0, powers, 0).max(axis=1)
        needed = (distance <= reach[:, None]) & ((later != earlier)[:, None] | (first >= second))
        self.take = np.flatnonzero(needed)
        pair_t, pair_s = np.divmod(self.take, len(first))
        self.rows = later[pair_t] * field.mesh.n_vertices + first[pair_s]
        self.columns = earlier[pair_t] * field.mesh.n_vertices + second[pair_s]

    def coefficients(self, gammas: Gammas) -> Any:
        """c, for numbers and tensors alike."""
        scale = gammas.noise**2 * gammas.time**self._k
        return scale * gammas.space**self._exponent * self._binomial

    def values(self, coefficients: Any) -> Any:
        """Q's lower triangle, for numbers and tensors alike."""
        return ((coefficients @ self.spatial).T @ self.temporal.T).T.ravel()[self.take]

    def coefficient_adjoint(self, values_bar: np.ndarray) -> np.ndarray:
        """The transpose of `values`."""
        table = np.zeros((len(self.temporal), self.spatial.shape[1]))
        table.ravel()[self.take] = values_bar
        return self.temporal.T @ table @ self.spatial.T

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """How often each value stands in the symmetric matrix."""
        return 2.0 - (self.rows == self.columns)

    @cached_property
    def plan(self) -> Plan:
        return analyse(self.rows, self.columns, self._size)


@lru_cache(maxsize=4)
def expand(field: Field) -> Expansion:
    """The field's expansion, shared so that its pattern is analysed once."""
    return Expansion(field)


def require_sparse(field: Field) -> None:
    if not field.is_sparse:
        powers = ", ".join(f"{power:g}" for power in field.powers.values())
        raise ValueError(
            f"`order` {field.order} needs the powers {powers} of K, and only whole powers give a "
            "sparse precision. Use method='modal', or an even alpha_s and a whole alpha_e."
        )


def _spatial_entries(field: Field, highest: int) -> tuple[np.ndarray, ...]:
    """Pairs of vertices within `highest` edges, their distance in edges, and each G_j there."""
    mass, stiffness = field.mesh.mass, field.mesh.stiffness
    neighbours = stiffness.copy()
    neighbours.data[:] = 1
    terms = [sparse.diags_array(mass, format="csr")]
    within = [sparse.eye_array(len(mass), format="csr")]
    for _ in range(highest):
        terms.append(stiffness @ (sparse.diags_array(1 / mass) @ terms[-1]))
        within.append((neighbours @ within[-1]).sign())
    counts = sum(within[1:], within[0])
    counts.sort_indices()
    pairs = counts.tocoo()
    values = np.array([term[pairs.row, pairs.col] for term in terms])
    return pairs.row.astype(np.int64), pairs.col.astype(np.int64), highest + 1 - pairs.data, values


def _temporal_entries(field: Field) -> tuple[np.ndarray, ...]:
    """Coupled pairs of knots, later one first, and each J there."""
    if field.domain is None:
        return np.zeros(1, dtype=np.int64), np.zeros(1, dtype=np.int64), np.ones((1, 1))
    terms = list(temporal_matrices(field.order.alpha_t, field.steps, field.cyclic).values())
    pairs = sparse.tril(sum(abs(term) for term in terms))
    values = np.column_stack([term[pairs.row, pairs.col] for term in terms])
    return pairs.row.astype(np.int64), pairs.col.astype(np.int64), values


def precision(
    domain: Domain, order: Any, *, sigma: float, range_space: float, range_time: float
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
    parameters = map(field.check_parameter, PARAMETERS, (sigma, range_space, range_time))
    gammas, terms = field.gammas(*parameters), expand(field)
    values = terms.values(terms.coefficients(gammas)) * terms.multiplicity / 2
    half = sparse.coo_array((values, (terms.rows, terms.columns)), shape=(field.size,) * 2)
    return sparse.csr_array(half + half.T)
