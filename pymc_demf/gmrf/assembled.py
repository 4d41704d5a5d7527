"""Conditioning with H assembled in the vertex basis: by the dense sweep or the sparse Cholesky."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_demf.gmrf import prior
from pymc_demf.gmrf.combinations import is_sparse
from pymc_demf.gmrf.precision import expand
from pymc_demf.gmrf.scales import Adjoint, Scales
from pymc_demf.gmrf.solver import Cost, Design, NotPositiveDefinite
from pymc_demf.linalg import supernodal, sweep, symbolic
from pymc_demf.linalg.lapack import kernel

_BYTES_PER_PAIR, _FLOPS_PER_PAIR = 50, 300


class Assembled:
    """The pattern of H, and where the fields' precisions and the rows' products go in it."""

    takes_negative_weights = True

    def __init__(self, design: Design, position: np.ndarray) -> None:
        self.design, self.position = design, position
        self.noise_size = n = len(position)
        self.terms = [expand(field) for field in design.fields]
        self.columns = position[design.columns]
        self.first, self.second = _pairs(design.rows, self.columns)
        keys = [
            position[start + terms.rows] * n + position[start + terms.columns]
            for start, terms in zip(design.starts, self.terms, strict=False)
        ]
        keys.append(self.columns[self.first] * n + self.columns[self.second])
        pattern, slots = np.unique(np.concatenate(keys), return_inverse=True)
        *self.prior_slots, self.pair_slots = np.split(slots, np.cumsum([len(k) for k in keys[:-1]]))
        self.pattern = np.divmod(pattern, n)

    def condition(self, scales: list[Scales], entries: np.ndarray, w: np.ndarray) -> "_Factorised":
        return _Factorised(self, scales, entries, w)

    def factorise(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        raise NotImplementedError

    def solve(self, values: np.ndarray, factor: np.ndarray, b: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def colour(self, values: np.ndarray, factor: np.ndarray, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def selected_inverse(self, values: np.ndarray, factor: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Sweep(Assembled):
    """For many rows per knot. A block holds all the fields at one or two neighbouring knots."""

    @staticmethod
    def cost(design: Design) -> Cost | None:
        if not design.is_sequential or not all(
            is_sparse(f) and f.on_interval for f in design.fields
        ):
            return None
        block, size = _block_size(design), float(design.starts[-1])
        memory = 8 * size * (block + 200) + _BYTES_PER_PAIR * design.n_pairs
        return Cost(
            size * block * (5 * block + 300) + _FLOPS_PER_PAIR * design.n_pairs, memory, block
        )

    def __init__(self, design: Design) -> None:
        widths = [field.mesh.size for field in design.fields]
        by_knot = np.arange(design.starts[-1]).reshape(-1, sum(widths))
        super().__init__(design, np.concatenate(np.hsplit(by_knot, np.cumsum(widths)), axis=None))
        self._plan = sweep.analyse(*self.pattern, by_knot.size, _block_size(design))

    def factorise(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        return sweep.factorise(self._plan, values)

    def solve(self, values: np.ndarray, factor: np.ndarray, b: np.ndarray) -> np.ndarray:
        return sweep.solve(self._plan, values, factor, b)

    def colour(self, values: np.ndarray, factor: np.ndarray, z: np.ndarray) -> np.ndarray:
        return sweep.colour(self._plan, values, factor, z)

    def selected_inverse(self, values: np.ndarray, factor: np.ndarray) -> np.ndarray:
        return sweep.selected_inverse(self._plan, values, factor)


class Sparse(Assembled):
    """For large meshes with few knots, and for any design that the others cannot take."""

    @staticmethod
    def cost(design: Design) -> Cost | None:
        if not all(map(is_sparse, design.fields)):
            return None
        flops, memory = np.transpose([prior.cholesky_cost(field) for field in design.fields])
        memory = np.sqrt(memory).sum() ** 2
        block = int(memory / 8 / design.starts[-1])
        flops = 8 * np.cbrt(flops).sum() ** 3 + _FLOPS_PER_PAIR * design.n_pairs
        return Cost(flops, 2 * memory + _BYTES_PER_PAIR * design.n_pairs, block)

    def __init__(self, design: Design) -> None:
        super().__init__(design, np.arange(design.starts[-1]))
        self._plan = symbolic.analyse(*self.pattern, self.noise_size)

    def factorise(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        return supernodal.factorise(self._plan, values)

    def solve(self, values: np.ndarray, factor: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.colour(values, factor, supernodal.forward(self._plan, factor, b))

    def colour(self, values: np.ndarray, factor: np.ndarray, z: np.ndarray) -> np.ndarray:
        return supernodal.backward(self._plan, factor, z)

    def selected_inverse(self, values: np.ndarray, factor: np.ndarray) -> np.ndarray:
        return supernodal.selected_inverse(self._plan, factor)


class _Factorised:
    """See `solver.Conditioned`."""

    def __init__(
        self, solver: Assembled, scales: list[Scales], entries: np.ndarray, w: np.ndarray
    ) -> None:
        self._solver, self._scales, self._entries = solver, scales, entries
        design = solver.design
        shape = (design.n_rows, solver.noise_size)
        self._a = sparse.csr_array((entries, (design.rows, solver.columns)), shape=shape)
        self._products = entries[solver.first] * entries[solver.second]
        weighted = w[design.rows[solver.first]] * self._products
        self._values = self._prior_values()
        self._values += np.bincount(solver.pair_slots, weighted, len(self._values))
        self._priors = list(map(prior.log_det, design.fields, scales))
        self._factor, log_det = solver.factorise(self._values)
        self.log_det = log_det - sum(value for value, _ in self._priors)
        if not np.isfinite(self.log_det):
            raise NotPositiveDefinite

    def _prior_values(self) -> np.ndarray:
        solver = self._solver
        values = np.zeros(len(solver.pattern[0]))
        for terms, slots, given in zip(solver.terms, solver.prior_slots, self._scales, strict=True):
            values[slots] = terms.values(given)
        return values

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solver, placed, values = self._solver, np.empty(b.shape), self._prior_values()
        placed[solver.position] = b
        factor, log_det = solver.factorise(values)
        if np.isnan(log_det):
            raise NotPositiveDefinite
        return solver.solve(self._values, self._factor, placed), solver.solve(
            values, factor, placed
        )

    def solve(self, r: np.ndarray) -> np.ndarray:
        return self._solver.solve(self._values, self._factor, self._a.T @ r)

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._a @ x

    def values(self, x: np.ndarray) -> np.ndarray:
        return x[self._solver.position]

    def colour(self, z: np.ndarray) -> np.ndarray:
        return self._solver.colour(self._values, self._factor, z)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self._solver.selected_inverse(self._values, self._factor)

    def variances(self) -> np.ndarray:
        solver = self._solver
        shares = self._products * self._inverse[solver.pair_slots]
        return np.bincount(solver.design.rows[solver.first], shares, solver.design.n_rows)

    def covariances(self) -> np.ndarray:
        solver, entries = self._solver, self._entries
        half = self._inverse[solver.pair_slots] / 2
        one_way = np.bincount(solver.first, half * entries[solver.second], len(entries))
        return one_way + np.bincount(solver.second, half * entries[solver.first], len(entries))

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        solver = self._solver
        values_bar = -self._inverse / 2 - _outer_on_pattern(*solver.pattern, left, right)
        return [
            [terms.adjoint(given, values_bar[slots]), {k: x / 2 for k, x in own().items()}]
            for terms, slots, given, (_, own) in zip(
                solver.terms, solver.prior_slots, self._scales, self._priors, strict=True
            )
        ]


def _block_size(design: Design) -> int:
    fields = design.fields
    return max(design.reach, *(f.bandwidth for f in fields)) * sum(f.mesh.size for f in fields)


def _pairs(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of entries in one row whose product falls in H's lower triangle."""
    member = sparse.csr_array((np.ones(len(rows), dtype=bool), (np.arange(len(rows)), rows)))
    pairs = (member @ member.T).tocoo()
    lower = columns[pairs.row] >= columns[pairs.col]
    return pairs.row[lower], pairs.col[lower]


@kernel
def _outer_on_pattern(
    rows: np.ndarray, columns: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The derivative of tr(leftᵀ A right) in the values of a symmetric A."""
    out = np.empty(len(rows))
    for entry in range(len(rows)):
        i, j, total = rows[entry], columns[entry], 0.0
        for k in range(left.shape[1]):
            total += left[i, k] * right[j, k] + left[j, k] * right[i, k]
        out[entry] = total / 2 if i == j else total
    return out
