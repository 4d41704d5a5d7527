"""Conditioning with H assembled in the vertex basis: by the dense sweep or the sparse Cholesky."""

from functools import cached_property
from typing import ClassVar, Generic, TypeVar

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.prior import determinant
from pymc_demf.gmrf.prior import methods as prior
from pymc_demf.gmrf.prior.combinations import is_sparse
from pymc_demf.gmrf.prior.precision import expand
from pymc_demf.gmrf.prior.scales import Adjoint, Scales
from pymc_demf.gmrf.solvers.interface import Design, NotPositiveDefinite, SolverCost
from pymc_demf.linalg import bordered, gram, supernodal, symbolic
from pymc_demf.linalg.compiling import kernel

_BYTES_PER_ENTRY, _FLOPS_PER_PAIR = 32, 300


Factor = TypeVar("Factor")


class Assembled(Generic[Factor]):
    """The pattern of H, and where the fields' precisions and the rows' products go in it."""

    takes_negative_weights: ClassVar[bool] = True

    def __init__(self, design: Design, position: np.ndarray) -> None:
        self.design, self.position = design, position
        self.noise_size = n = len(position)
        self.terms = [expand(field) for field in design.fields]
        self.rows = gram.analyse(design.rows, position[design.columns], (design.n_rows, n))
        places = [
            (position[start + terms.rows], position[start + terms.columns])
            for start, terms in zip(design.starts, self.terms, strict=False)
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

    def condition(self, scales: list[Scales], entries: np.ndarray, w: np.ndarray) -> "_Factorised":
        return _Factorised(self, scales, entries, w)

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

    A block holds the fields at one or two neighbouring knots. Fields without time are a border.
    """

    @staticmethod
    def cost(design: Design) -> SolverCost | None:
        timed = [field for field in design.fields if field.domain]
        if not (timed and design.is_sequential and all(map(is_sparse, design.fields))):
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
        flops, memory = np.transpose(
            [prior.cholesky_cost(field, timeless if field.domain else 0) for field in design.fields]
        )
        memory = np.sqrt(memory).sum() ** 2
        block = int(memory / 8 / design.n_columns)
        flops = 8 * np.cbrt(flops).sum() ** 3 + _FLOPS_PER_PAIR * design.n_pairs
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

    def __init__(
        self, solver: Assembled, scales: list[Scales], entries: np.ndarray, w: np.ndarray
    ) -> None:
        self._solver, self._scales, self._a = solver, scales, gram.matrix(solver.rows, entries)
        values = self._prior_values()
        gram.add_products(solver.rows, self._a.data, w, *solver.pattern, values)
        self._priors = list(map(determinant.log_det, solver.design.fields, scales))
        self._factor, log_det = solver.factorise(values)
        self.log_det = log_det - sum(value for value, _ in self._priors)
        if not np.isfinite(self.log_det):
            raise NotPositiveDefinite

    def _prior_values(self) -> np.ndarray:
        solver = self._solver
        values = np.zeros(len(solver.pattern[1]))
        for terms, slots, scales in zip(
            solver.terms, solver.prior_slots, self._scales, strict=True
        ):
            values[slots] = terms.values(scales)
        return values

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solver, placed = self._solver, np.empty(b.shape)
        placed[solver.position] = b
        factor, log_det = solver.factorise(self._prior_values())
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
                solver.terms, solver.prior_slots, self._scales, self._priors, strict=True
            )
        ]


def _block_size(design: Design) -> int:
    timed = [field for field in design.fields if field.domain]
    return max(design.reach, *(f.bandwidth for f in timed)) * sum(f.mesh.size for f in timed)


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
