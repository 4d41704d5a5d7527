"""Conditioning through the covariance of the rows: for a few thousand rows, and any law in time.

With K = A Q⁻¹ Aᵀ, W = D² and B = I + D K D, a solution is Q⁻¹ Aᵀ D B⁻¹ D⁻¹ r.
"""

from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import linalg, sparse

from pymc_demf.gmrf.prior.combinations import is_modal
from pymc_demf.gmrf.prior.laws import Root
from pymc_demf.gmrf.prior.modal import Modes
from pymc_demf.gmrf.prior.scales import Adjoint, Scales
from pymc_demf.gmrf.solvers.in_modes import InModes
from pymc_demf.gmrf.solvers.interface import Design, Given, NotPositiveDefinite, SolverCost


class _Pieces(NamedTuple):
    """One field's entries of A, gathered by (knot, row) and sorted so."""

    entries: np.ndarray
    slots: np.ndarray  # each entry's piece
    vertices: np.ndarray  # each entry's
    knots: np.ndarray
    rows: np.ndarray
    at_knots: list[tuple[int, slice]]
    to_rows: sparse.csr_array  # sums pieces by row
    to_knots: sparse.csr_array


def _gather(design: Design, number: int) -> _Pieces:
    field, knot, vertex = design.places
    own, n_knots = np.flatnonzero(field == number), design.fields[number].n_knots
    keys, slots = np.unique(
        knot[own] * np.int64(design.n_rows) + design.rows[own], return_inverse=True
    )
    knots, rows = np.divmod(keys, design.n_rows)
    starts = np.searchsorted(knots, np.arange(n_knots + 1))
    sums = (
        sparse.csr_array((np.ones(len(keys)), (x, np.arange(len(keys)))), shape=(n, len(keys)))
        for x, n in ((rows, design.n_rows), (knots, n_knots))
    )
    at_knots = [(t, slice(*starts[t : t + 2])) for t in np.unique(knots)]
    return _Pieces(own, slots, vertex[own], knots, rows, at_knots, *sums)


class Kriging:
    """The solver that factorises the rows' covariance. It holds A's entries by knot and row."""

    takes_negative_weights: ClassVar[bool] = False

    @staticmethod
    def cost(design: Design) -> SolverCost | None:
        if design.effects or not all(map(is_modal, design.fields)):
            return None
        rows = float(design.n_rows)
        first, last = design.knot_spans
        flops, memory = 3 * rows**3 + 1000 * rows**2, 48 * rows**2
        for field in design.fields:
            n, knots = field.mesh.size, float(field.n_knots)
            pieces = (last - first + 1.0).sum() if field.domain else rows
            flops += n * (pieces * (8 * rows + 200 * knots) + knots**2 * (8 * knots + 2000))
            memory += n * (32 * pieces + 80 * knots**2)
        return SolverCost(flops, memory, design.n_rows)

    def __init__(self, design: Design) -> None:
        self.design = design
        self.pieces = [_gather(design, i) for i in range(len(design.fields))]
        ends = np.cumsum([0, *(field.mesh.size for field in design.fields)])
        self.places = [slice(*ends[i : i + 2]) for i in range(len(design.fields))]
        self.shape = max(field.n_knots for field in design.fields), int(ends[-1])
        self.noise_size = design.n_rows + self.shape[0] * self.shape[1]

    def condition(self, given: Given) -> "_Kriged":
        return _Kriged(self, given.scales, given.entries, given.w)


class _FieldShare:
    """One field's share of the rows: each piece's weights on the modes, and their covariance."""

    def __init__(self, modes: Modes, pieces: _Pieces, place: slice, entries: np.ndarray) -> None:
        self.modes, self.pieces = modes, pieces
        self.place = np.s_[: modes.field.n_knots, place]
        places, shape = (pieces.slots, pieces.vertices), (len(pieces.rows), len(modes.basis))
        self.weights = (
            sparse.csr_array((entries[pieces.entries], places), shape=shape) @ modes.basis
        )
        self.covariance = modes.law.covariance(modes.rates, modes.steps) * modes.factors

    def with_knot(self, t: int) -> np.ndarray:
        """The prior covariance of the rows with the modes at knot t."""
        return self.pieces.to_rows @ (self.weights * self.covariance[t, self.pieces.knots])


class _Kriged(InModes):
    """H through the factor of B. The positions of a solution are the modes of all the fields."""

    def __init__(
        self, solver: Kriging, scales: list[Scales], entries: np.ndarray, w: np.ndarray
    ) -> None:
        super().__init__(list(map(Modes, solver.design.fields, scales)), solver.places, w)
        self._solver = solver
        self._shares = [
            _FieldShare(modes, pieces, place, entries)
            for modes, pieces, place in zip(self.modes, solver.pieces, self.places, strict=True)
        ]
        self._prior = prior = np.zeros((len(w), len(w)))
        for share in self._shares:
            for t, at in share.pieces.at_knots:
                prior[share.pieces.rows[at]] += share.weights[at] @ share.with_knot(t).T
        scaled = prior * self.root * self.root[:, None]
        scaled[np.diag_indices(len(w))] += 1
        try:
            self._factor = linalg.cholesky(scaled.T, lower=True, overwrite_a=True)
        except (linalg.LinAlgError, ValueError):
            raise NotPositiveDefinite from None
        self.log_det = 2 * np.log(np.diag(self._factor)).sum()

    @property
    def width(self) -> int:
        return self._solver.shape[1]

    def solve(self, r: np.ndarray) -> np.ndarray:
        root = self.root[:, None]
        a = root * linalg.cho_solve((self._factor, True), r / root, check_finite=False)
        pulls = np.zeros((*self._solver.shape, r.shape[1]))
        for share in self._shares:
            for t, at in share.pieces.at_knots:
                pulls[share.place][t] = share.weights[at].T @ a[share.pieces.rows[at]]
        return self.prior_solve(pulls)

    def prior_solve(self, b: np.ndarray) -> np.ndarray:
        x = np.zeros(b.shape)
        for share in self._shares:
            x[share.place] = np.einsum(
                "stm,tmk->smk", share.covariance, b[share.place], optimize=True
            )
        return np.stack([x, b])

    @cached_property
    def _roots(self) -> list[Root]:
        return [modes.law.root(modes.rates, modes.steps) for modes in self.modes]

    def prior_draw(self, z: np.ndarray) -> np.ndarray:
        z = z.reshape(*self._solver.shape, -1)
        x = np.zeros(z.shape)
        for share, root in zip(self._shares, self._roots, strict=True):
            columns = [root.times(column.copy()) for column in np.moveaxis(z[share.place], 2, 0)]
            x[share.place] = np.stack(columns, axis=2) * np.sqrt(share.modes.factors)[:, None]
        return x

    def project(self, x: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(self.root), x.shape[3]))
        for share in self._shares:
            for t, at in share.pieces.at_knots:
                rows[share.pieces.rows[at]] += share.weights[at] @ x[0][share.place][t]
        return rows

    @cached_property
    def _left(self) -> np.ndarray:
        """D⁻¹ B⁻¹ D, which takes the rows' prior covariances to their posterior ones."""
        lower = linalg.lapack.dpotri(self._factor, lower=True)[0]
        inverse = lower + lower.T
        inverse[np.diag_indices(len(lower))] /= 2
        inverse *= self.root
        inverse /= self.root[:, None]
        return inverse

    def variances(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self._left, self._prior)

    def covariances(self) -> np.ndarray:
        out = np.empty(len(self._solver.design.rows))
        for share in self._shares:
            pieces, modal = share.pieces, np.empty(share.weights.shape)
            for t, at in pieces.at_knots:
                modal[at] = self._left[pieces.rows[at]] @ share.with_knot(t)
            out[pieces.entries] = (modal @ share.modes.basis.T)[pieces.slots, pieces.vertices]
        return out

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        adjoints, prior_bar = [], self._left * (self.root[:, None] ** 2 / -2)
        for share in self._shares:
            modes, pieces = share.modes, share.pieces
            bar = np.einsum("smk,tmk->stm", left[1][share.place], right[1][share.place])
            for t, at in pieces.at_knots:
                by_row = prior_bar[pieces.rows[at]].T @ share.weights[at]
                bar[t] += pieces.to_knots @ (share.weights * by_row[pieces.rows])
            bar = (bar + bar.swapaxes(0, 1)) / 2
            bars = modes.law.covariance_adjoint(modes.rates, modes.steps, bar * modes.factors)
            adjoints.append(
                [modes.adjoint(bars, (bar * share.covariance).sum((0, 1)) / modes.factors)]
            )
        return adjoints
