"""The solver that runs a Kalman filter on the fields' spatial eigenmodes.

It suits few observations for each time knot, and any temporal model that is a recursion. It works
with covariances, and so stays accurate at ranges so long that the precision is numerically
singular.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.prior.combinations import is_modal
from pymc_demf.gmrf.prior.modal import Eigenmodes
from pymc_demf.gmrf.prior.processes import ProcessAdjoint, state_space_process
from pymc_demf.gmrf.prior.scales import Adjoint, Scales
from pymc_demf.gmrf.solvers.eigenmodes import EigenmodeFactor
from pymc_demf.gmrf.solvers.interface import (
    Design,
    NotPositiveDefinite,
    PrecisionInputs,
    SolverCost,
)
from pymc_demf.gmrf.solvers.windows import Windows, find_windows
from pymc_demf.linalg import kalman

_ROWS_PER_STEP = 96


class _StateLayout(NamedTuple):
    """The layout of the Kalman filter's state for each eigenmode of one field.

    The components are the temporal recursion's own state, then any further lagged values, and then
    the accumulators for running sums over time.
    """

    size: int  # the number of components
    by_lag: list[int]  # for each lag, the component that holds the value so many knots earlier
    windows: Windows


def _lags(design: Design) -> np.ndarray:
    """Return each design matrix entry's lag, in time knots, behind the latest knot of its row.

    The lag is 0 for time-invariant terms. It is also 0 in rows that span more than two time steps,
    for which the Kalman filter keeps running sums of the field instead of lagged values.
    """
    first, last = design.knot_spans
    return (last[design.rows] - design.places[1]) * (
        design.has_time & (last - first <= 2)[design.rows]
    )


def _layouts(design: Design) -> list[_StateLayout] | None:
    """Return, for each field, where the Kalman filter's state holds its past values.

    The state holds the lagged values, and the running sums over time, that the rows of the design
    matrix need. The result is None if some row cannot be expressed in those.
    """
    layouts, lags = [], _lags(design)
    for i, field in enumerate(design.fields):
        if (windows := find_windows(design, i)) is None:
            return None
        process = state_space_process(field) if field.domain else None
        size, held = (process.size, process.lags) if process else (1, 0)
        extra = max(lags[design.places[0] == i].max(initial=0) - held, 0)
        by_lag = [*range(held + 1), *range(size, size + extra)]
        layouts.append(_StateLayout(size + extra + windows.carry.shape[1], by_lag, windows))
    return layouts


class KalmanFilter:
    """The Kalman filter solver, which holds the state's layout and the order of the observations.

    It needs fields that have spatial eigenmodes, an integer α_t and common non-cyclic time knots.
    It does not support sparse random effects.
    """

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
        rows_per_step = [
            np.diff(np.arange(k + 1) * n // k) for n, k in zip(counts, n_steps, strict=True)
        ]
        self.schedule = kalman.Schedule(
            np.repeat(np.arange(self.n_knots), n_steps),
            np.cumsum(np.concatenate([[0], *rows_per_step])),
        )
        field, _, vertex = design.places
        part = np.array([np.resize(x.by_lag, 3) for x in self.layouts])[field, _lags(design)]
        self.factors = np.ones(len(part))
        for size, _, windows in self.layouts:
            part[windows.entries] = size - windows.carry.shape[1] + windows.accumulators
            self.factors[windows.entries] = windows.factors
        self.places = self.rank[design.rows], starts[field] + part * widths[field] + vertex
        self._cached_rows = (np.empty(0), np.empty(0))

    def condition(self, given: PrecisionInputs) -> "_FilteredFactor":
        (known, rows), entries = self._cached_rows, given.entries
        if not np.array_equal(entries, known):
            shape = (self.design.n_rows, self.n_state)
            rows = self.times_basis(
                sparse.csr_array((entries * self.factors, self.places), shape=shape)
            )
            self._cached_rows = entries.copy(), rows
        return _FilteredFactor(self, given.scales, rows, given.w)

    def times_basis(self, matrix: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Return `matrix` with its columns converted from mesh vertices to spatial eigenvectors.

        It has a column for each element of the Kalman filter's state, and is multiplied by a
        block-diagonal matrix of eigenvectors, or by the transpose of that if `transpose` is true.
        """
        ends = np.cumsum([len(basis) for basis in self._bases])
        return np.hstack(
            [
                matrix[:, end - len(basis) : end] @ (basis.T if transpose else basis)
                for end, basis in zip(ends, self._bases, strict=True)
            ]
        )


class _FilteredFactor(EigenmodeFactor):
    """The posterior precision, factorised by the forward pass of the Kalman filter.

    A solution's position axis runs over the filter's state. `rows` is the dense design matrix in
    that basis, with its rows in the order in which the filter takes them.
    """

    def __init__(
        self, solver: KalmanFilter, scales: list[Scales], rows: np.ndarray, w: np.ndarray
    ) -> None:
        places = [slice(at, at + n) for _, n, _, at in solver.blocks]
        super().__init__(list(map(Eigenmodes, solver.design.fields, scales)), places, w)
        self._solver, self._rows, largest = solver, rows, solver.blocks[:, 2].max()
        chain = np.zeros((solver.n_knots, largest, largest + 1, solver.n_modes))
        for modes, (first, n, *_), (size, by_lag, windows) in zip(
            self.modes, solver.blocks, solver.layouts, strict=True
        ):
            own, sd = chain[..., first : first + n], np.sqrt(modes.factors)
            if modes.field.domain is None:
                # A time-invariant field keeps the value that it is given at the first knot.
                own[0, 0, -1], own[1:, 0, 0] = sd, 1
                continue
            process = state_space_process(modes.field)
            unit, m = process.chain(modes.rates, modes.steps), process.size
            own[:, :m, :m], own[:, :m, -1] = unit[:, :, :m], unit[:, :, m] * sd
            own[:, by_lag[1:], by_lag[:-1]] = 1
            accumulators = np.arange(size - windows.carry.shape[1], size)
            own[:, accumulators, accumulators], own[:, accumulators, 0] = (
                windows.carry[..., None],
                windows.weights[..., None],
            )
        self._model = kalman.Dynamics(chain, solver.blocks)
        self._forward_pass, self.log_det = kalman.run(
            solver.schedule, self._model, rows, self.sqrt_weights[solver.order]
        )
        if not np.isfinite(self.log_det):
            raise NotPositiveDefinite
        self._backward_result: tuple[np.ndarray, ...] | None = None

    @property
    def width(self) -> int:
        return self._solver.n_state

    def _solution_from(self, adjoint_states: np.ndarray) -> np.ndarray:
        """Return the Kalman smoother's state means, computed from its backward (adjoint) variables.

        `adjoint_states` has shape (time knot, state element, right-hand side). The result stacks
        the means and `adjoint_states` along a new first axis.
        """
        return np.stack(
            [kalman.states(self._model, kalman.noise(self._model, adjoint_states)), adjoint_states]
        )

    def solve(self, r: np.ndarray) -> np.ndarray:
        solver = self._solver
        return self._solution_from(
            kalman.adjoint_states(solver.schedule, self._model, self._forward_pass, r[solver.order])
        )

    def prior_solve(self, b: np.ndarray) -> np.ndarray:
        return self._solution_from(kalman.prior_pulls(self._model, b))

    def prior_draw(self, z: np.ndarray) -> np.ndarray:
        return kalman.states(
            self._model, np.ascontiguousarray(z).reshape(self._solver.n_knots, -1, z.shape[1])
        )

    def project(self, x: np.ndarray) -> np.ndarray:
        return kalman.observe(self._solver.schedule, self._rows, x[0])[self._solver.rank]

    def _backward_pass(self, in_full: bool = False) -> tuple[np.ndarray, ...]:
        """Run the Kalman smoother's backward pass, or return its cached three results.

        The first is the gradient of log(det(posterior precision) / det(prior precision)) with
        respect to the state's transition and noise coefficients. The second is each linear
        predictor's posterior variance. The third, empty unless `in_full` has been requested, is
        each predictor's posterior covariance with the state.
        """
        if self._backward_result is None or (in_full and not len(self._backward_result[2])):
            schedule = self._solver.schedule
            self._backward_result = kalman.reverse(
                schedule, self._model, self._rows, self._forward_pass, in_full
            )
        return self._backward_result

    def variances(self) -> np.ndarray:
        return self._backward_pass()[1][self._solver.rank]

    def covariances(self) -> np.ndarray:
        """Return the posterior Cov(predictor i, latent value j) at each design matrix entry (i, j).

        In a row that spans more than two time steps, the values are not correct individually. Their
        weighted sum is correct if the weights vary over time in proportion to the row's entries.
        """
        solver = self._solver
        return (
            solver.times_basis(self._backward_pass(True)[2], transpose=True)[solver.places]
            * solver.factors
        )

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        inner, adjoints = partial(np.einsum, "tajk,tbjk->tabj"), []
        for modes, (first, n, size, at) in zip(self.modes, self._solver.blocks, strict=True):
            m = state_space_process(modes.field).size if modes.field.domain else 1
            own = np.s_[:, :m, [*range(m), -1], first : first + n]
            bar, g = self._backward_pass()[0][own] / -2, self._model.chain[own][:, :, m]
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
            bars: ProcessAdjoint = np.zeros(n), None
            if modes.field.domain:
                bars = state_space_process(modes.field).chain_adjoint(modes.rates, modes.steps, bar)
            adjoints.append([modes.adjoint(bars, factors_bar)])
        return adjoints
