"""The dense kriging solver, which factorises the covariance of the observations.

It suits up to a few thousand observations, and any temporal model. Let Q be the prior precision, A
the design matrix and W = D² the weights. With K = A Q⁻¹Aᵀ and B = I + D K D, the solution of the
posterior system (Q + AᵀWA) x = Aᵀr is x = Q⁻¹AᵀD B⁻¹D⁻¹r.
"""

from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import linalg, sparse

from pymc_demf.gmrf.prior.combinations import is_modal
from pymc_demf.gmrf.prior.modal import Eigenmodes
from pymc_demf.gmrf.prior.processes import Root
from pymc_demf.gmrf.prior.scales import Adjoint, Scales
from pymc_demf.gmrf.solvers.eigenmodes import EigenmodeFactor
from pymc_demf.gmrf.solvers.interface import (
    Design,
    NotPositiveDefinite,
    PrecisionInputs,
    SolverCost,
)


class _Segments(NamedTuple):
    """One field's entries of the design matrix, grouped into segments that share a knot and a row.

    The segments are sorted by knot, and then by row.
    """

    entries: np.ndarray  # (entry,): the indices of the field's entries in the design
    slots: np.ndarray  # (entry,): the segment of each entry
    vertices: np.ndarray  # (entry,): the vertex of each entry
    knots: np.ndarray  # (segment,)
    rows: np.ndarray  # (segment,)
    at_knots: list[tuple[int, slice]]  # each observed knot, and the slice of its segments
    to_rows: sparse.csr_array  # (row, segment): sums the segments of each row
    to_knots: sparse.csr_array  # (knot, segment): sums the segments of each knot


def _find_segments(design: Design, number: int) -> _Segments:
    """Group the design matrix's entries for field `number` by time knot and row."""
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
    return _Segments(own, slots, vertex[own], knots, rows, at_knots, *sums)


class Kriging:
    """The dense kriging solver, which holds the design's entries grouped by time knot and row.

    It needs fields that have spatial eigenmodes, and does not support sparse random effects.
    """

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
            segments = (last - first + 1.0).sum() if field.domain else rows
            flops += n * (segments * (8 * rows + 200 * knots) + knots**2 * (8 * knots + 2000))
            memory += n * (32 * segments + 80 * knots**2)
        return SolverCost(flops, memory, design.n_rows)

    def __init__(self, design: Design) -> None:
        self.design = design
        self.segments = [_find_segments(design, i) for i in range(len(design.fields))]
        ends = np.cumsum([0, *(field.mesh.size for field in design.fields)])
        self.positions = [slice(*ends[i : i + 2]) for i in range(len(design.fields))]
        self.shape = max(field.n_knots for field in design.fields), int(ends[-1])
        self.noise_size = design.n_rows + self.shape[0] * self.shape[1]

    def condition(self, given: PrecisionInputs) -> "_KrigingFactor":
        return _KrigingFactor(self, given.scales, given.entries, given.w)


class _FieldCovariance:
    """One field's contribution to the prior covariance of the linear predictors.

    `weights` holds the design in the eigenbasis, with shape (segment, eigenmode), and `covariance`
    each eigenmode's prior covariance in time, with shape (knot, knot, eigenmode).
    """

    def __init__(
        self, modes: Eigenmodes, segments: _Segments, place: slice, entries: np.ndarray
    ) -> None:
        self.modes, self.segments = modes, segments
        self.place = np.s_[: modes.field.n_knots, place]
        indices, shape = (segments.slots, segments.vertices), (len(segments.rows), len(modes.basis))
        self.weights = (
            sparse.csr_array((entries[segments.entries], indices), shape=shape) @ modes.basis
        )
        self.covariance = modes.process.covariance(modes.rates, modes.steps) * modes.factors

    def covariance_with_knot(self, t: int) -> np.ndarray:
        """Return the prior covariance of each linear predictor with each eigenmode at knot `t`."""
        return self.segments.to_rows @ (self.weights * self.covariance[t, self.segments.knots])


class _KrigingFactor(EigenmodeFactor):
    """The posterior precision, represented by the Cholesky factor of B = I + D K D.

    K is the linear predictors' prior covariance, and D holds the square roots of the weights. A
    solution's position axis runs over the eigenmodes of all the fields.
    """

    def __init__(
        self, solver: Kriging, scales: list[Scales], entries: np.ndarray, w: np.ndarray
    ) -> None:
        super().__init__(list(map(Eigenmodes, solver.design.fields, scales)), solver.positions, w)
        self._solver = solver
        self._fields = [
            _FieldCovariance(modes, segments, place, entries)
            for modes, segments, place in zip(
                self.modes, solver.segments, self.positions, strict=True
            )
        ]
        self._prior_covariance = prior = np.zeros((len(w), len(w)))
        for field_part in self._fields:
            for t, at in field_part.segments.at_knots:
                prior[field_part.segments.rows[at]] += (
                    field_part.weights[at] @ field_part.covariance_with_knot(t).T
                )
        scaled = prior * self.sqrt_weights * self.sqrt_weights[:, None]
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
        d = self.sqrt_weights[:, None]
        a = d * linalg.cho_solve((self._factor, True), r / d, check_finite=False)
        duals = np.zeros((*self._solver.shape, r.shape[1]))
        for field_part in self._fields:
            for t, at in field_part.segments.at_knots:
                duals[field_part.place][t] = (
                    field_part.weights[at].T @ a[field_part.segments.rows[at]]
                )
        return self.prior_solve(duals)

    def prior_solve(self, b: np.ndarray) -> np.ndarray:
        x = np.zeros(b.shape)
        for field_part in self._fields:
            x[field_part.place] = np.einsum(
                "stm,tmk->smk", field_part.covariance, b[field_part.place], optimize=True
            )
        return np.stack([x, b])

    @cached_property
    def _roots(self) -> list[Root]:
        """The square roots of the eigenmodes' prior covariances in time, one for each field."""
        return [modes.process.root(modes.rates, modes.steps) for modes in self.modes]

    def prior_draw(self, z: np.ndarray) -> np.ndarray:
        z = z.reshape(*self._solver.shape, -1)
        x = np.zeros(z.shape)
        for field_part, root in zip(self._fields, self._roots, strict=True):
            columns = [
                root.times(column.copy()) for column in np.moveaxis(z[field_part.place], 2, 0)
            ]
            x[field_part.place] = (
                np.stack(columns, axis=2) * np.sqrt(field_part.modes.factors)[:, None]
            )
        return x

    def project(self, x: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(self.sqrt_weights), x.shape[3]))
        for field_part in self._fields:
            for t, at in field_part.segments.at_knots:
                rows[field_part.segments.rows[at]] += (
                    field_part.weights[at] @ x[0][field_part.place][t]
                )
        return rows

    @cached_property
    def _prior_to_posterior(self) -> np.ndarray:
        """The matrix (I + K W)⁻¹ that maps the predictors' prior covariances to posterior ones.

        K is the linear predictors' prior covariance, and the diagonal W holds the observations'
        weights. It is computed as D⁻¹(I + D K D)⁻¹D, where D = √W.
        """
        lower = linalg.lapack.dpotri(self._factor, lower=True)[0]
        inverse = lower + lower.T
        inverse[np.diag_indices(len(lower))] /= 2
        inverse *= self.sqrt_weights
        inverse /= self.sqrt_weights[:, None]
        return inverse

    def variances(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self._prior_to_posterior, self._prior_covariance)

    def covariances(self) -> np.ndarray:
        out = np.empty(len(self._solver.design.rows))
        for field_part in self._fields:
            segments, modal = field_part.segments, np.empty(field_part.weights.shape)
            for t, at in segments.at_knots:
                modal[at] = self._prior_to_posterior[
                    segments.rows[at]
                ] @ field_part.covariance_with_knot(t)
            out[segments.entries] = (modal @ field_part.modes.basis.T)[
                segments.slots, segments.vertices
            ]
        return out

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        adjoints, prior_bar = [], self._prior_to_posterior * (self.sqrt_weights[:, None] ** 2 / -2)
        for field_part in self._fields:
            modes, segments = field_part.modes, field_part.segments
            bar = np.einsum("smk,tmk->stm", left[1][field_part.place], right[1][field_part.place])
            for t, at in segments.at_knots:
                by_row = prior_bar[segments.rows[at]].T @ field_part.weights[at]
                bar[t] += segments.to_knots @ (field_part.weights * by_row[segments.rows])
            bar = (bar + bar.swapaxes(0, 1)) / 2
            bars = modes.process.covariance_adjoint(modes.rates, modes.steps, bar * modes.factors)
            adjoints.append(
                [modes.adjoint(bars, (bar * field_part.covariance).sum((0, 1)) / modes.factors)]
            )
        return adjoints
