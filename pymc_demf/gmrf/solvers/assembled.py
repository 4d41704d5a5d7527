"""Conditioning with H assembled in the vertex basis: by the dense sweep or the sparse Cholesky."""

from functools import cached_property
from typing import ClassVar, Generic, TypeVar

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.prior import determinant
from pymc_demf.gmrf.prior import methods as prior
from pymc_demf.gmrf.prior.combinations import is_sparse
from pymc_demf.gmrf.prior.precision import expand
from pymc_demf.gmrf.prior.scales import Adjoint
from pymc_demf.gmrf.solvers.interface import Design, Given, NotPositiveDefinite, SolverCost
from pymc_demf.linalg import bordered, gram, supernodal, symbolic
from pymc_demf.linalg.compiling import kernel

_BYTES_PER_ENTRY, _FLOPS_PER_PAIR, _FLOPS_PER_SUPERNODE = 32, 300, 2e5
# A level that meets no more vertices than this is eliminated among them.
_FEW_VERTICES = 30


Factor = TypeVar("Factor")


class Assembled(Generic[Factor]):
    """The pattern of H, and where the fields' precisions and the rows' products go in it."""

    takes_negative_weights: ClassVar[bool] = True

    def __init__(self, design: Design, position: np.ndarray) -> None:
        self.design, self.position = design, position
        self.noise_size = n = len(position)
        self.terms = [expand(field) for field in design.fields]
        self.rows = gram.analyse(design.rows, position[design.columns], (design.n_rows, n))
        patterns = [(x.rows, x.columns) for x in self.terms] + [
            (x.rows, x.columns) for x in design.effects
        ]
        places = [
            (position[start + rows], position[start + columns])
            for start, (rows, columns) in zip(design.starts, patterns, strict=False)
        ]
        marks = gram.pattern(self.rows)
        for place in places:
            marks = marks + sparse.csr_array((np.ones(len(place[0]), dtype=bool), place), (n, n))
        marks.sum_duplicates()
        self.pattern = marks.indptr.astype(np.int64), marks.indices.astype(np.int32)
        keys = self._pattern_rows() * n + marks.indices
        self.prior_slots = [np.searchsorted(keys, rows * n + columns) for rows, columns in places]

    def _pattern_rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.noise_size), np.diff(self.pattern[0]))

    def condition(self, given: Given) -> "_Factorised":
        return _Factorised(self, given)

    def factorise(self, values: np.ndarray) -> tuple[Factor, float]:
        raise NotImplementedError

    def solve(self, factor: Factor, b: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def colour(self, factor: Factor, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def selected_inverse(self, factor: Factor) -> np.ndarray:
        raise NotImplementedError


class Sweep(Assembled[bordered.BorderedFactor]):
    """The dense sweep over the knots, which suits many rows for each knot.

    A block holds the fields at one or two neighbouring knots. What has no time is a border.
    """

    @staticmethod
    def cost(design: Design) -> SolverCost | None:
        timed = [field for field in design.fields if field.domain]
        if not (
            timed
            and design.is_sequential
            and design.reach <= 2
            and all(map(is_sparse, design.fields))
        ):
            return None
        block, size = _block_size(design), float(sum(field.size for field in timed))
        border = design.n_columns - size
        flops = size * (block * (5 * block + 300) + border * (9 * block + 1500)) + 2 * border**3
        memory = 8 * size * (block / 2 + 300 + min(border, bordered.STRIP)) + 24 * border**2
        return SolverCost(
            flops + _FLOPS_PER_PAIR * design.n_pairs,
            memory + 32 * block**2 + _BYTES_PER_ENTRY * len(design.rows),
            block,
        )

    def __init__(self, design: Design) -> None:
        knots = [
            np.repeat(np.arange(f.n_knots) if f.domain else np.inf, f.mesh.size)
            for f in design.fields
        ]
        knots += [np.full(effects.size, np.inf) for effects in design.effects]
        super().__init__(design, np.concatenate(knots).argsort(kind="stable").argsort())
        n = sum(field.size for field in design.fields if field.domain)
        self._plan = bordered.analyse(*self.pattern, n, _block_size(design))

    def factorise(self, values: np.ndarray) -> tuple[bordered.BorderedFactor, float]:
        return bordered.factorise(self._plan, values)

    def solve(self, factor: bordered.BorderedFactor, b: np.ndarray) -> np.ndarray:
        return bordered.solve(self._plan, factor, b)

    def colour(self, factor: bordered.BorderedFactor, z: np.ndarray) -> np.ndarray:
        return bordered.colour(self._plan, factor, z)

    def selected_inverse(self, factor: bordered.BorderedFactor) -> np.ndarray:
        return bordered.selected_inverse(self._plan, factor)


class Sparse(Assembled[np.ndarray]):
    """The sparse Cholesky solver: for large meshes with few knots, and what no other takes."""

    @staticmethod
    def cost(design: Design) -> SolverCost | None:
        if not all(map(is_sparse, design.fields)):
            return None
        timeless = sum(field.size for field in design.fields if not field.domain)
        local, lasting, spread = _kinds_of_level(design)
        costs = [
            prior.cholesky_cost(field, timeless + lasting if field.domain else 0, design.reach)
            for field in design.fields
        ]
        flops, memory = np.reshape(costs, (-1, 2)).T
        memory = np.sqrt(memory).sum() ** 2
        block = int(memory / 8 / design.n_columns)
        flops = 8 * np.cbrt(flops).sum() ** 3 + _FLOPS_PER_PAIR * design.n_pairs
        # Levels that are spread over the domain are eliminated last, as one dense block.
        memory += 8 * spread * (design.starts[len(design.fields)] + spread)
        flops += _FLOPS_PER_SUPERNODE * local + spread * (spread + 2 * block) * 3 * (
            design.n_columns - local
        )
        return SolverCost(flops, 2 * memory + _BYTES_PER_ENTRY * len(design.rows), block)

    def __init__(self, design: Design) -> None:
        super().__init__(design, np.arange(design.n_columns))
        columns = self.pattern[1].astype(np.int64)
        self._plan = symbolic.analyse(self._pattern_rows(), columns, self.noise_size)

    def factorise(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        return supernodal.factorise(self._plan, values)

    def solve(self, factor: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.colour(factor, supernodal.forward(self._plan, factor, b))

    def colour(self, factor: np.ndarray, z: np.ndarray) -> np.ndarray:
        return supernodal.backward(self._plan, factor, z)

    def selected_inverse(self, factor: np.ndarray) -> np.ndarray:
        return supernodal.selected_inverse(self._plan, factor)


class _Factorised:
    """H as a factor in the vertex basis. It is an `Unconstrained`."""

    def __init__(self, solver: Assembled, given: Given) -> None:
        self._solver, self._a = solver, gram.matrix(solver.rows, given.entries)
        self._scales = scales = given.scales
        values = self._prior_values(given.precisions)
        gram.add_products(solver.rows, self._a.data, given.w, *solver.pattern, values)
        self._priors = list(map(determinant.log_det, solver.design.fields, scales))
        self._factor, log_det = solver.factorise(values)
        self.log_det = log_det - sum(value for value, _ in self._priors)
        if not np.isfinite(self.log_det):
            raise NotPositiveDefinite

    def _prior_values(self, precisions: list[np.ndarray]) -> np.ndarray:
        solver = self._solver
        of_fields = [terms.values(x) for terms, x in zip(solver.terms, self._scales, strict=True)]
        values = np.zeros(len(solver.pattern[1]))
        for slots, own in zip(solver.prior_slots, of_fields + precisions, strict=True):
            values[slots] = own
        return values

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solver, placed = self._solver, np.empty(b.shape)
        placed[solver.position] = b
        # b is zero on the effects, so the identity can stand for their precision.
        identities = [1.0 * (x.rows == x.columns) for x in solver.design.effects]
        factor, log_det = solver.factorise(self._prior_values(identities))
        if np.isnan(log_det):
            raise NotPositiveDefinite
        return solver.solve(self._factor, placed), solver.solve(factor, placed)

    def solve(self, r: np.ndarray) -> np.ndarray:
        return self._solver.solve(self._factor, self._a.T @ r)

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._a @ x

    def values(self, x: np.ndarray) -> np.ndarray:
        return x[self._solver.position]

    def colour(self, z: np.ndarray) -> np.ndarray:
        return self._solver.colour(self._factor, z)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self._solver.selected_inverse(self._factor)

    def _times_inverse(self) -> np.ndarray:
        solver = self._solver
        return gram.times_symmetric(solver.rows, self._a.data, *solver.pattern, self._inverse)

    def variances(self) -> np.ndarray:
        a, shares = self._a, self._times_inverse()
        shares *= a.data
        return sparse.csr_array((shares, a.indices, a.indptr), a.shape) @ np.ones(a.shape[1])

    def covariances(self) -> np.ndarray:
        covariances = np.empty(len(self._a.data))
        covariances[self._solver.rows.order] = self._times_inverse()
        return covariances

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        solver = self._solver
        values_bar = -self._inverse / 2 - _outer_on_pattern(*solver.pattern, left, right)
        return [
            [terms.adjoint(scales, values_bar[slots]), {k: x / 2 for k, x in own().items()}]
            for terms, slots, scales, (_, own) in zip(
                solver.terms, solver.prior_slots, self._scales, self._priors, strict=False
            )
        ] + [
            [{"precision": values_bar[slots]}] for slots in solver.prior_slots[len(solver.terms) :]
        ]


def _block_size(design: Design) -> int:
    timed = [field for field in design.fields if field.domain]
    return max(1, design.reach, *(f.bandwidth for f in timed)) * sum(f.mesh.size for f in timed)


def _kinds_of_level(design: Design) -> tuple[int, int, int]:
    """The counts of local effects, of those among them that span knots, and of the others."""
    first = design.starts[len(design.fields)]
    if not (count := design.n_columns - first):
        return 0, 0, 0
    own, (_, knot, vertex) = design.columns >= first, design.places

    def marks(entries: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
        shape = design.n_rows, max(count, columns.max(initial=0) + 1)
        return sparse.csr_array(
            (np.ones(entries.sum(), bool), (design.rows[entries], columns[entries])), shape
        )

    levels = marks(own, design.columns - first).T.tocsr()[:count]
    vertices, knots = (np.diff((levels @ marks(~own, x)).indptr) for x in (vertex, knot))
    coupled = np.concatenate(
        [np.bincount(np.append(x.rows, x.columns), minlength=x.size) for x in design.effects]
    )
    local = (vertices <= _FEW_VERTICES) & (coupled <= _FEW_VERTICES)
    return int(local.sum()), int((local & (knots > 2)).sum()), int((~local).sum())


@kernel
def _outer_on_pattern(
    starts: np.ndarray, columns: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The derivative of tr(leftᵀ A right) in the values of a symmetric A."""
    out = np.empty(len(columns))
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):
            j, total = columns[entry], 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k] + left[j, k] * right[i, k]
            out[entry] = total / 2 if i == j else total
    return out
