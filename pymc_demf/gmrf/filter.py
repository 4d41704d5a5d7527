"""Conditioning by a Kalman filter on the modes: for few rows per knot, and for any real order.

It works with covariances, and so keeps its digits at ranges where the precision has none left.
The weights must not be negative.
"""

from functools import partial

import numpy as np
from scipy import sparse

from pymc_demf.gmrf import modal
from pymc_demf.gmrf.field import Field
from pymc_demf.gmrf.solver import Cost, Design, NotPositiveDefinite
from pymc_demf.linalg import kalman

_ROWS_PER_STEP = 96
_LEAST_WEIGHT = 1e-150


def _lagged(design: Design) -> np.ndarray:
    """Which fields keep their previous knot in the state."""
    field, knot, _ = design.places
    reached_back = field[knot < design.knot_spans[1][design.rows]]
    return np.array(
        [
            each.order.alpha_t == 2 or (each.on_interval and i in reached_back)
            for i, each in enumerate(design.fields)
        ]
    )


class Filter:
    """The layout of the state, and the order in which rows are taken in."""

    @staticmethod
    def cost(design: Design) -> Cost | None:
        if not design.is_sequential:
            return None
        widths = np.array([field.mesh.n_vertices for field in design.fields], dtype=float)
        state, rows = widths @ (1 + _lagged(design)), design.n_rows
        steps = max(field.n_knots for field in design.fields) + rows // _ROWS_PER_STEP
        per_step = min(rows / steps, _ROWS_PER_STEP)
        flops = state**2 * (10 * rows + 40 * steps) + 16 * state * per_step * rows
        return Cost(flops, 8 * state * (state * (steps + 4) + 4 * rows), int(state))

    def __init__(self, design: Design) -> None:
        self.design = design
        self.n_knots = max(field.n_knots for field in design.fields)
        widths, lagged = np.array([f.mesh.n_vertices for f in design.fields]), _lagged(design)
        order = np.argsort(~lagged, kind="stable")
        starts = (np.cumsum(widths[order]) - widths[order])[np.argsort(order)]
        self.slices = [slice(start, start + n) for start, n in zip(starts, widths, strict=True)]
        self.n_modes, self.n_state = int(widths.sum()), int(widths @ (1 + lagged))
        self.noise_size = self.n_knots * self.n_state + design.n_rows
        bases = [design.fields[i].mesh._modes[1] for i in order]
        self._bases = bases + bases[: lagged.sum()]

        last = design.knot_spans[1]
        self.order = np.argsort(last, kind="stable")
        self.rank = np.argsort(self.order)
        counts = np.bincount(last, minlength=self.n_knots)
        n_steps = np.maximum(-(-counts // _ROWS_PER_STEP), 1)
        sizes = [np.diff(np.arange(k + 1) * n // k) for n, k in zip(counts, n_steps, strict=True)]
        self.steps = kalman.Schedule(
            np.repeat(np.arange(self.n_knots), n_steps), np.cumsum(np.concatenate([[0], *sizes]))
        )
        field, knot, vertex = design.places
        behind = lagged[field] & (knot < last[design.rows])
        self.places = self.rank[design.rows], starts[field] + vertex + behind * self.n_modes
        self._latest = (np.empty(0), np.empty(0))

    def condition(self, parameters: np.ndarray, entries: np.ndarray, w: np.ndarray) -> "_Filtered":
        known, rows = self._latest
        if not np.array_equal(entries, known):
            shape = (self.design.n_rows, self.n_state)
            rows = self.times_basis(sparse.csr_array((entries, self.places), shape=shape))
            self._latest = entries.copy(), rows
        return _Filtered(self, parameters, rows, w)

    def times_basis(self, matrix: np.ndarray, transpose: bool = False) -> np.ndarray:
        """`matrix` times the block-diagonal matrix of the state's eigenbases, or its transpose."""
        ends = np.cumsum([len(basis) for basis in self._bases])
        return np.hstack(
            [
                matrix[:, end - len(basis) : end] @ (basis.T if transpose else basis)
                for end, basis in zip(ends, self._bases, strict=True)
            ]
        )


class _Filtered:
    """See `solver.Conditioned`. A solution stacks the states and their pulls λ."""

    def __init__(
        self, solver: Filter, parameters: np.ndarray, rows: np.ndarray, w: np.ndarray
    ) -> None:
        self._solver, self._parameters, self._rows = solver, parameters, rows
        self._chain = np.zeros((3, solver.n_knots, solver.n_modes))
        # A field without time keeps the value that it is given at the first knot.
        self._chain[0, 1:] = 1
        for field, modes, theta in self._fields():
            self._chain[:, : field.n_knots, modes] = modal.recursion(field, field.gammas(*theta))
        root = np.sqrt(np.maximum(w[solver.order], _LEAST_WEIGHT))
        self._kept, self.log_det = kalman.run(solver.steps, self._chain, rows, root)
        if not np.isfinite(self.log_det):
            raise NotPositiveDefinite
        self._reversed: tuple[np.ndarray, ...] | None = None

    def _fields(self) -> list[tuple[Field, slice, np.ndarray]]:
        solver = self._solver
        return list(zip(solver.design.fields, solver.slices, self._parameters, strict=True))

    def solve(self, r: np.ndarray) -> np.ndarray:
        pulls = kalman.pulls(self._solver.steps, self._chain, self._kept, r[self._solver.order])
        return np.stack([kalman.states(self._chain, self._chain[2], pulls), pulls])

    def project(self, x: np.ndarray) -> np.ndarray:
        return kalman.observe(self._solver.steps, self._rows, x[0])[self._solver.rank]

    def values(self, x: np.ndarray) -> np.ndarray:
        parts = []
        for field, modes, _ in self._fields():
            flat = np.tensordot(field.mesh._modes[1], x[0, : field.n_knots, modes], (1, 1))
            parts.append(flat.transpose(1, 0, 2).reshape(field.size, -1))
        return np.concatenate(parts)

    def colour(self, z: np.ndarray) -> np.ndarray:
        """A draw from the prior, corrected towards noisy observations of zero."""
        solver = self._solver
        drive = z[len(self._rows) :].reshape(solver.n_knots, solver.n_state, -1)
        draw = kalman.states(self._chain, np.sqrt(self._chain[2]), drive)
        root = self._kept.root[solver.rank, None]
        x = self.solve(root * (z[: len(self._rows)] - root * self.project(draw[None])))
        x[0] += draw
        return x

    def _reverse(self, in_full: bool = False) -> tuple[np.ndarray, ...]:
        if self._reversed is None or (in_full and not len(self._reversed[2])):
            steps = self._solver.steps
            self._reversed = kalman.reverse(steps, self._chain, self._rows, self._kept, in_full)
        return self._reversed

    def variances(self) -> np.ndarray:
        return self._reverse()[1][self._solver.rank]

    def covariances(self) -> np.ndarray:
        return self._solver.times_basis(self._reverse(True)[2], transpose=True)[self._solver.places]

    def gradient(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        n1, n2 = self._solver.n_modes, self._solver.n_state - self._solver.n_modes
        inner = partial(np.einsum, "tjk,tjk->tj")
        chain_bar = self._reverse()[0] / -2
        chain_bar[2] += inner(left[1, :, :n1], right[1, :, :n1])
        for one, other in ((left, right), (right, left)):
            chain_bar[0, 1:] += inner(one[1, 1:, :n1], other[0, :-1, :n1])
            chain_bar[1, 1:, :n2] += inner(one[1, 1:, :n2], other[0, :-1, n1:])
        return np.array(
            [
                modal.recursion_adjoint(field, theta, chain_bar[:, : field.n_knots, modes])
                for field, modes, theta in self._fields()
            ]
        )
