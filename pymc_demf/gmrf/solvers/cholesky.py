"""The solver that assembles the posterior precision as a sparse matrix, and factorises it."""

from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.prior import methods as prior
from pymc_demf.gmrf.prior.combinations import is_sparse
from pymc_demf.gmrf.prior.matrices import determinant
from pymc_demf.gmrf.prior.matrices.precision import tabulate
from pymc_demf.gmrf.prior.scales import Adjoint
from pymc_demf.gmrf.solvers.interface import (
    FLOPS_PER_PAIR,
    Design,
    NotPositiveDefinite,
    PrecisionInputs,
    SolverCost,
)
from pymc_demf.linalg import gram, supernodal, symbolic
from pymc_demf.linalg.patterns import outer, symmetrised

_BYTES_PER_ENTRY, _BYTES_PER_VALUE, _FLOPS_PER_SUPERNODE = 32, 180, 2e5
# A random effect that is coupled to at most this many vertices is eliminated along with them.
_FEW_VERTICES = 30


class SparseCholesky:
    """The sparse Cholesky solver, which holds the symbolic factorisation for one design.

    It suits large meshes with few time knots, and designs that no other solver supports. Every
    field must have a sparse precision.
    """

    takes_negative_weights: ClassVar[bool] = True

    @staticmethod
    def cost(design: Design) -> SolverCost | None:
        if not all(map(is_sparse, design.fields)):
            return None
        time_invariant = sum(field.size for field in design.fields if not field.domain)
        local, persistent, widespread = _count_effects(design)
        costs = [
            prior.cholesky_cost(
                field, time_invariant + persistent if field.domain else 0, design.reach
            )
            for field in design.fields
        ]
        flops, memory = np.reshape(costs, (-1, 2)).T
        # If only time-invariant terms join the time knots, the band of the factor is half as
        # wide, so the factorisation takes a quarter of the operations.
        flops = flops / [
            4 if x.domain and not (x.bandwidth or design.reach) else 1 for x in design.fields
        ]
        memory = np.sqrt(memory).sum() ** 2
        block = int(memory / 8 / max(design.n_columns, 1))
        flops = 8 * np.cbrt(flops).sum() ** 3 + FLOPS_PER_PAIR * design.n_pairs
        # Random effects that are spread over the domain are eliminated last, as one dense block.
        memory += 8 * widespread * (design.starts[len(design.fields)] + widespread)
        flops += _FLOPS_PER_SUPERNODE * local + widespread * (widespread + 2 * block) * 3 * (
            design.n_columns - local
        )
        values = sum(tabulate(field).pairs.n_values for field in design.fields)
        values += sum(len(effects.rows) for effects in design.effects)
        patterns = _BYTES_PER_VALUE * values + _BYTES_PER_ENTRY * len(design.rows)
        return SolverCost(flops, 2 * memory + patterns, block)

    def __init__(self, design: Design) -> None:
        self.design = design
        self.noise_size = n = design.n_columns
        self.terms = [tabulate(field) for field in design.fields]
        self.rows = gram.analyse(design.rows, design.columns, (design.n_rows, n))
        patterns = [(x.rows, x.columns) for x in self.terms] + [
            (x.rows, x.columns) for x in design.effects
        ]
        places = [
            (start + i, start + j) for start, (i, j) in zip(design.starts, patterns, strict=False)
        ]
        starts, columns, self.prior_slots = gram.lower_pattern(self.rows, places)
        self.pattern = starts, columns
        self.plan = symbolic.analyse(
            np.repeat(np.arange(n), np.diff(starts)), columns.astype(np.int64), n
        )

    def condition(self, given: PrecisionInputs) -> "_SparseFactor":
        return _SparseFactor(self, given)

    def solve(self, factor: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Solve L Lᵀ x = `b` by forward and back substitution, for the Cholesky `factor` L."""
        return supernodal.backward(self.plan, factor, supernodal.forward(self.plan, factor, b))


class _SparseFactor:
    """A supernodal Cholesky factor of the posterior precision: an `UnconstrainedFactorisation`.

    Its solutions are values at the knots and vertices, with shape (column, k).
    """

    def __init__(self, solver: SparseCholesky, given: PrecisionInputs) -> None:
        self._solver, self._a = solver, gram.matrix(solver.rows, given.entries)
        self._scales, self._transposed = given.scales, self._a.T
        values = self._prior_values(given.precisions)
        gram.add_products(solver.rows, self._a.data, given.w, *solver.pattern, values)
        self._priors = list(map(determinant.log_det, solver.design.fields, self._scales))
        self._factor, log_det = supernodal.factorise(solver.plan, values)
        self.log_det = log_det - sum(value for value, _ in self._priors)
        if not np.isfinite(self.log_det):
            raise NotPositiveDefinite

    def _prior_values(self, precisions: list[np.ndarray]) -> np.ndarray:
        """Return the prior precision's values on the pattern of the posterior's lower triangle.

        `precisions` holds the values for each set of random effects.
        """
        solver = self._solver
        of_fields = [terms.values(x) for terms, x in zip(solver.terms, self._scales, strict=True)]
        values = np.zeros(len(solver.pattern[1]))
        for slots, own in zip(solver.prior_slots, of_fields + precisions, strict=True):
            values[slots] = own
        return values

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solver = self._solver
        # b is zero on the random effects, so the identity can replace their precision.
        identities = [1.0 * (x.rows == x.columns) for x in solver.design.effects]
        factor, log_det = supernodal.factorise(solver.plan, self._prior_values(identities))
        if np.isnan(log_det):
            raise NotPositiveDefinite
        return solver.solve(self._factor, b), solver.solve(factor, b)

    def solve(self, r: np.ndarray) -> np.ndarray:
        return self._solver.solve(self._factor, self._transposed @ r)

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._a @ x

    def values(self, x: np.ndarray) -> np.ndarray:
        return x

    def draw_from_noise(self, z: np.ndarray) -> np.ndarray:
        return supernodal.backward(self._solver.plan, self._factor, z)

    @cached_property
    def _selected_inverse(self) -> np.ndarray:
        """The posterior covariance at the nonzero positions of the precision's lower triangle."""
        return supernodal.selected_inverse(self._solver.plan, self._factor)

    def _design_times_inverse(self) -> np.ndarray:
        """Return the design matrix times the posterior covariance, at the design's entries only.

        The entries are in compressed sparse row order.
        """
        solver = self._solver
        return gram.times_symmetric(
            solver.rows, self._a.data, *solver.pattern, self._selected_inverse
        )

    def variances(self) -> np.ndarray:
        products = self._design_times_inverse() * self._a.data
        return np.bincount(
            self._solver.design.rows[self._solver.rows.order], products, self._a.shape[0]
        )

    def covariances(self) -> np.ndarray:
        covariances = np.empty(len(self._a.data))
        covariances[self._solver.rows.order] = self._design_times_inverse()
        return covariances

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        solver = self._solver
        values_bar = -self._selected_inverse / 2 - outer(
            *solver.pattern, 0, *symmetrised(left, right)
        )
        return [
            [terms.adjoint(scales, values_bar[slots]), {k: x / 2 for k, x in own().items()}]
            for terms, slots, scales, (_, own) in zip(
                solver.terms, solver.prior_slots, self._scales, self._priors, strict=False
            )
        ] + [
            [{"precision": values_bar[slots]}] for slots in solver.prior_slots[len(solver.terms) :]
        ]


def _count_effects(design: Design) -> tuple[int, int, int]:
    """Return the numbers of local, persistent and widespread random effects, for estimating costs.

    An effect is local if it is coupled to few mesh vertices and few other effects, and widespread
    otherwise. A persistent effect, such as a station effect, is a local one whose observations
    involve more than two time knots.
    """
    first = design.starts[len(design.fields)]
    if not (count := design.n_columns - first):
        return 0, 0, 0
    own, (_, knot, vertex) = design.columns >= first, design.places

    def incidence(entries: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
        """Return a Boolean matrix that links the selected entries' rows to their `columns`."""
        shape = design.n_rows, max(count, columns.max(initial=0) + 1)
        return sparse.csr_array(
            (np.ones(entries.sum(), bool), (design.rows[entries], columns[entries])), shape
        )

    levels = incidence(own, design.columns - first).T.tocsr()[:count]
    vertices, knots = (np.diff((levels @ incidence(~own, x)).indptr) for x in (vertex, knot))
    coupled = np.concatenate(
        [np.bincount(np.append(x.rows, x.columns), minlength=x.size) for x in design.effects]
    )
    local = (vertices <= _FEW_VERTICES) & (coupled <= _FEW_VERTICES)
    return int(local.sum()), int((local & (knots > 2)).sum()), int((~local).sum())
