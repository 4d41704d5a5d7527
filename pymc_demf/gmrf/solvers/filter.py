"""Conditioning by a Kalman filter on the modes: for few rows per knot, and any recursion in time.

It works with covariances, and so keeps its digits at ranges where the precision has none left.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.prior.combinations import is_modal
from pymc_demf.gmrf.prior.laws import LawAdjoint, chain_law_of
from pymc_demf.gmrf.prior.modal import Modes
from pymc_demf.gmrf.prior.scales import Adjoint, Scales
from pymc_demf.gmrf.solvers.in_modes import InModes
from pymc_demf.gmrf.solvers.interface import Design, Given, NotPositiveDefinite, SolverCost
from pymc_demf.gmrf.solvers.windows import Windows, windows_of
from pymc_demf.linalg import kalman

_ROWS_PER_STEP = 96


class _Layout(NamedTuple):
    """The parts of a mode's state in one field: the recursion's, earlier values, and lanes."""

    size: int
    by_lag: list[int]  # the part that holds the value so many knots ago
    windows: Windows


def _lags(design: Design) -> np.ndarray:
    """How many knots before its row's last one each entry lies, or 0 if it is read by a lane."""
    first, last = design.knot_spans
    return (last[design.rows] - design.places[1]) * (
        design.timed & (last - first <= 2)[design.rows]
    )


def _layouts(design: Design) -> list[_Layout] | None:
    """Each field's, or None if the filter cannot follow some row."""
    layouts, lags = [], _lags(design)
    for i, field in enumerate(design.fields):
        if (windows := windows_of(design, i)) is None:
            return None
        law = chain_law_of(field) if field.domain else None
        size, held = (law.size, law.lags) if law else (1, 0)
        extra = max(lags[design.places[0] == i].max(initial=0) - held, 0)
        by_lag = [*range(held + 1), *range(size, size + extra)]
        layouts.append(_Layout(size + extra + windows.kept.shape[1], by_lag, windows))
    return layouts


class Filter:
    """The Kalman solver: the layout of its state, and the order in which rows are taken in."""

    takes_negative_weights: ClassVar[bool] = False

    @staticmethod
    def cost(design: Design) -> SolverCost | None:
        if (
            design.effects
            or not design.is_sequential
            or not all(is_modal(field) and field.order.alpha_t % 1 == 0 for field in design.fields)
        ):
            return None
        if (layouts := _layouts(design)) is None:
            return None
        widths = np.array([field.mesh.size for field in design.fields], dtype=float)
        state, rows = widths @ [x.size for x in layouts], design.n_rows
        steps = max(field.n_knots for field in design.fields) + rows // _ROWS_PER_STEP
        per_step = min(rows / steps, _ROWS_PER_STEP)
        flops = state**2 * (10 * rows + 40 * steps) + 16 * state * per_step * rows
        return SolverCost(flops, 8 * state * (state * (steps + 4) + 4 * rows), int(state))

    def __init__(self, design: Design) -> None:
        self.design, self.layouts = design, _layouts(design) or []
        self.n_knots = max(field.n_knots for field in design.fields)
        widths = np.array([field.mesh.size for field in design.fields])
        sizes = np.array([x.size for x in self.layouts])
        starts = np.cumsum(widths * sizes) - widths * sizes
        self.blocks = np.column_stack([np.cumsum(widths) - widths, widths, sizes, starts])
        self.n_modes, self.n_state = int(widths.sum()), int(widths @ sizes)
        self.noise_size = self.n_knots * self.n_modes + design.n_rows
        self._bases = [
            field.mesh.eigenbasis.vectors
            for field, size in zip(design.fields, sizes, strict=True)
            for _ in range(size)
        ]

        last = design.knot_spans[1]
        self.order = np.argsort(last, kind="stable")
        self.rank = np.argsort(self.order)
        counts = np.bincount(last, minlength=self.n_knots)
        n_steps = np.maximum(-(-counts // _ROWS_PER_STEP), 1)
        shares = [np.diff(np.arange(k + 1) * n // k) for n, k in zip(counts, n_steps, strict=True)]
        self.schedule = kalman.Schedule(
            np.repeat(np.arange(self.n_knots), n_steps), np.cumsum(np.concatenate([[0], *shares]))
        )
        field, _, vertex = design.places
        part = np.array([np.resize(x.by_lag, 3) for x in self.layouts])[field, _lags(design)]
        self.factors = np.ones(len(part))
        for size, _, windows in self.layouts:
            part[windows.entries] = size - windows.kept.shape[1] + windows.lanes
            self.factors[windows.entries] = windows.factors
        self.places = self.rank[design.rows], starts[field] + part * widths[field] + vertex
        self._latest = (np.empty(0), np.empty(0))

    def condition(self, given: Given) -> "_Filtered":
        (known, rows), entries = self._latest, given.entries
        if not np.array_equal(entries, known):
            shape = (self.design.n_rows, self.n_state)
            rows = self.times_basis(
                sparse.csr_array((entries * self.factors, self.places), shape=shape)
            )
            self._latest = entries.copy(), rows
        return _Filtered(self, given.scales, rows, given.w)

    def times_basis(self, matrix: np.ndarray, transpose: bool = False) -> np.ndarray:
        """`matrix` times the block-diagonal matrix of the state's eigenbases, or its transpose."""
        ends = np.cumsum([len(basis) for basis in self._bases])
        return np.hstack(
            [
                matrix[:, end - len(basis) : end] @ (basis.T if transpose else basis)
                for end, basis in zip(ends, self._bases, strict=True)
            ]
        )


class _Filtered(InModes):
    """H as the filter's forward pass. The positions of a solution are the state's."""

    def __init__(
        self, solver: Filter, scales: list[Scales], rows: np.ndarray, w: np.ndarray
    ) -> None:
        places = [slice(at, at + n) for _, n, _, at in solver.blocks]
        super().__init__(list(map(Modes, solver.design.fields, scales)), places, w)
        self._solver, self._rows, largest = solver, rows, solver.blocks[:, 2].max()
        chain = np.zeros((solver.n_knots, largest, largest + 1, solver.n_modes))
        for modes, (first, n, *_), (size, by_lag, windows) in zip(
            self.modes, solver.blocks, solver.layouts, strict=True
        ):
            own, sd = chain[..., first : first + n], np.sqrt(modes.factors)
            if modes.field.domain is None:
                # It keeps the value that it is given at the first knot.
                own[0, 0, -1], own[1:, 0, 0] = sd, 1
                continue
            law = chain_law_of(modes.field)
            unit, m = law.chain(modes.rates, modes.steps), law.size
            own[:, :m, :m], own[:, :m, -1] = unit[:, :, :m], unit[:, :, m] * sd
            own[:, by_lag[1:], by_lag[:-1]] = 1
            lanes = np.arange(size - windows.kept.shape[1], size)
            own[:, lanes, lanes], own[:, lanes, 0] = (
                windows.kept[..., None],
                windows.shares[..., None],
            )
        self._model = kalman.Dynamics(chain, solver.blocks)
        self._kept, self.log_det = kalman.run(
            solver.schedule, self._model, rows, self.root[solver.order]
        )
        if not np.isfinite(self.log_det):
            raise NotPositiveDefinite
        self._reversed: tuple[np.ndarray, ...] | None = None

    @property
    def width(self) -> int:
        return self._solver.n_state

    def _driven(self, pulls: np.ndarray) -> np.ndarray:
        return np.stack([kalman.states(self._model, kalman.noise(self._model, pulls)), pulls])

    def solve(self, r: np.ndarray) -> np.ndarray:
        solver = self._solver
        return self._driven(kalman.pulls(solver.schedule, self._model, self._kept, r[solver.order]))

    def prior_solve(self, b: np.ndarray) -> np.ndarray:
        return self._driven(kalman.prior_pulls(self._model, b))

    def prior_draw(self, z: np.ndarray) -> np.ndarray:
        return kalman.states(self._model, z.reshape(self._solver.n_knots, -1, z.shape[1]))

    def project(self, x: np.ndarray) -> np.ndarray:
        return kalman.observe(self._solver.schedule, self._rows, x[0])[self._solver.rank]

    def _reverse(self, in_full: bool = False) -> tuple[np.ndarray, ...]:
        if self._reversed is None or (in_full and not len(self._reversed[2])):
            schedule = self._solver.schedule
            self._reversed = kalman.reverse(schedule, self._model, self._rows, self._kept, in_full)
        return self._reversed

    def variances(self) -> np.ndarray:
        return self._reverse()[1][self._solver.rank]

    def covariances(self) -> np.ndarray:
        """Those that a lane reads are right in every sum that keeps the row's profile."""
        solver = self._solver
        return (
            solver.times_basis(self._reverse(True)[2], transpose=True)[solver.places]
            * solver.factors
        )

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        inner, adjoints = partial(np.einsum, "tajk,tbjk->tabj"), []
        for modes, (first, n, size, at) in zip(self.modes, self._solver.blocks, strict=True):
            m = chain_law_of(modes.field).size if modes.field.domain else 1
            own = np.s_[:, :m, [*range(m), -1], first : first + n]
            bar, g = self._reverse()[0][own] / -2, self._model.chain[own][:, :, m]
            sides = [
                x[:, :, at : at + size * n].reshape(2, -1, size, n, x.shape[3])[:, :, :m]
                for x in (left, right)
            ]
            both = inner(sides[0][1], sides[1][1])
            bar[:, :, m] += ((both + both.swapaxes(1, 2)) * g[:, None]).sum(axis=2)
            for one, other in (sides, sides[::-1]):
                bar[1:, :, :m] += inner(one[1, 1:], other[0, :-1])
            factors_bar = (bar[:, :, m] * g).sum(axis=(0, 1)) / (2 * modes.factors)
            bar[:, :, m] *= np.sqrt(modes.factors)
            bars: LawAdjoint = np.zeros(n), None
            if modes.field.domain:
                bars = chain_law_of(modes.field).chain_adjoint(modes.rates, modes.steps, bar)
            adjoints.append([modes.adjoint(bars, factors_bar)])
        return adjoints
