"""All the fields of a model, and the coefficients that border them, given weighted rows."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_demf.gmrf.prior.scales import pull_back, scales_at
from pymc_demf.gmrf.solvers.constraint import constrained
from pymc_demf.gmrf.solvers.groups import FieldGroup
from pymc_demf.gmrf.solvers.interface import Given, NotPositiveDefinite, Solver
from pymc_demf.gmrf.solvers.nuggets import Nuggets
from pymc_demf.linalg.lapack import gemm

_ROUNDING = 1e-14


class Prior(NamedTuple):
    """η = offset + A u + X b, for fields and effects u and coefficients b, all of mean zero."""

    offset: np.ndarray  # (row,)
    parameters: np.ndarray  # of all the design's members, joined
    entries: np.ndarray  # (entry,): of A, in the design's order
    covariates: np.ndarray  # (row, coefficient): X
    precision: np.ndarray  # (coefficient, coefficient): τ
    constant: np.ndarray  # (): half the log-determinant of the effects' precision and of τ


class _ConditionedGroup:
    """One group, conditioned. Its solver sees the fields before their factors at the vertices."""

    def __init__(
        self,
        group: FieldGroup,
        solver: Solver | Nuggets,
        prior: Prior,
        w: np.ndarray,
        for_gradient: bool,
    ) -> None:
        self._design = design = group.design
        self._thetas = [prior.parameters[place] for place in group.parameters]
        scales = [
            scales_at(f, f.split(x)) for f, x in zip(design.fields, self._thetas, strict=False)
        ]
        self._scale, self._entries = None, prior.entries[group.entries]
        if any(own.scale is not None for own in scales):
            self._scale = np.concatenate(
                [
                    np.resize(1.0 if own.scale is None else own.scale, field.size)
                    for field, own in zip(design.fields, scales, strict=True)
                ]
                + [np.ones(effects.size) for effects in design.effects]
            )
            self._entries = self._entries * self._scale[design.columns]
        given = Given(
            scales, self._thetas[len(scales) :], self._entries, w[group.rows], for_gradient
        )
        self.solved = constrained(solver.condition(given), design, self._scale)

    def values(self, x: np.ndarray) -> np.ndarray:
        values = self.solved.values(x)
        return values if self._scale is None else values * self._scale[:, None]

    def covariances(self) -> np.ndarray:
        covariances = self.solved.covariances()
        return (
            covariances if self._scale is None else covariances * self._scale[self._design.columns]
        )

    def gradient(
        self, left: np.ndarray, right: np.ndarray, entries_bar: np.ndarray
    ) -> list[np.ndarray]:
        """In each member's parameters. A factor at a vertex acts as it would on A's entries."""
        design, gradients = self._design, []
        for i, adjoints in enumerate(self.solved.gradient(left, right)):
            if i >= len(design.fields):
                gradients.append(adjoints[0]["precision"])
                continue
            if (field := design.fields[i]).scale_varies and self._scale is not None:
                own = design.places[0] == i
                terms = (entries_bar * self._entries)[own] / self._scale[design.columns[own]] ** 2
                adjoints.append(
                    {"scale": np.bincount(design.places[2][own], terms, field.mesh.size)}
                )
            gradients.append(pull_back(field, self._thetas[i], *adjoints))
        return gradients


class Solution(NamedTuple):
    """Values of everything latent, with right-hand sides last."""

    fields: list[np.ndarray]  # for each group, in its solver's basis
    coefficients: np.ndarray
    rows: np.ndarray  # A u + X b

    def column(self, k: int) -> "Solution":
        """The right-hand side k alone."""
        return Solution(
            [x[..., [k]] for x in self.fields], self.coefficients[:, [k]], self.rows[:, [k]]
        )

    def plus(self, other: "Solution") -> "Solution":
        """The sum, in which a single right-hand side serves all."""
        fields = [x + y for x, y in zip(self.fields, other.fields, strict=True)]
        return Solution(fields, self.coefficients + other.coefficients, self.rows + other.rows)


class Posterior:
    """The Gaussian with precision diag(Q, τ) + [A X]ᵀ W [A X].

    The coefficients are eliminated last. With Z = H⁻¹AᵀWX and X̃ = X − AZ, their precision is
    S = τ + XᵀW X̃, and given them the fields move by −Z b.

    A solve may cost as much as the factorisation. So a right-hand side `first`, if one is known, is
    solved together with X, and its solution then serves for any multiple of it.
    """

    def __init__(
        self,
        groups: list[FieldGroup],
        prior: Prior,
        w: np.ndarray,
        first: np.ndarray | None = None,
        for_gradient: bool = False,
    ) -> None:
        self.groups, self.prior, self.w = groups, prior, w
        self._solvers = [group.solver(bool((w[group.rows] < 0).any())) for group in groups]
        self._parts = [
            _ConditionedGroup(group, solver, prior, w, for_gradient)
            for group, solver in zip(groups, self._solvers, strict=True)
        ]
        self._pairs = list(zip(groups, self._parts, strict=True))
        count = prior.covariates.shape[1]
        weighted = np.empty((len(w), count + (first is not None)))
        np.multiply(w[:, None], prior.covariates, out=weighted[:, :count])
        if first is not None:
            weighted[:, count] = first
        solved, explained = self._solve_fields(weighted)
        self._z, self._residual = [x[..., :count] for x in solved], explained[:, :count]
        np.subtract(prior.covariates, self._residual, out=self._residual)
        try:
            factor = linalg.cholesky(prior.precision + weighted[:, :count].T @ self._residual)
        except (linalg.LinAlgError, ValueError):
            raise NotPositiveDefinite from None
        self._first = (
            None
            if first is None
            else (first, [x[..., count:] for x in solved], explained[:, count:])
        )
        self.root = linalg.solve_triangular(factor, np.eye(len(factor)))
        self._covariance = self.root @ self.root.T
        self.log_det = sum(part.solved.log_det for part in self._parts)
        self.log_det += 2 * (np.log(np.diag(factor)).sum() - prior.constant)

    def _solve_fields(self, r: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        fields = [part.solved.solve(r[group.rows]) for group, part in self._pairs]
        return fields, self._project(fields, r.shape[1])

    def _project(self, fields: list[np.ndarray], count: int) -> np.ndarray:
        if isinstance(self.groups[0].rows, slice):
            return self._parts[0].solved.project(fields[0])
        rows = np.zeros((len(self.w), count))
        for (group, part), x in zip(self._pairs, fields, strict=True):
            rows[group.rows] = part.solved.project(x)
        return rows

    def _with(self, fields: list[np.ndarray], rows: np.ndarray, b: np.ndarray) -> Solution:
        """The solution with these coefficients, made in the arrays of that without."""
        if len(b):
            for x, z in zip(fields, self._z, strict=True):
                _subtract_mix(x, z, b)
            _subtract_mix(rows, self._residual, -b)
        return Solution(fields, b, rows)

    def solve(self, r: np.ndarray) -> Solution:
        """The precision's inverse times [A X]ᵀ r, for r of shape (rows, k)."""
        fields, rows = self._multiples_of_first(r) or self._solve_fields(r)
        return self._with(fields, rows, self._covariance @ (self._residual.T @ r))

    def _multiples_of_first(self, r: np.ndarray) -> tuple[list[np.ndarray], np.ndarray] | None:
        """`_solve_fields`, if every column is a multiple of `first` but for rounding."""
        if self._first is None or r.shape[1] > 2:
            return None
        first, fields, rows = self._first
        sizes = np.abs(first)
        multiples = r[sizes.argmax()] / (first[sizes.argmax()] or 1)
        slack = (
            _ROUNDING
            * np.abs(multiples)
            * (sizes + self.w * np.abs(rows[:, 0]) + sizes.mean())[:, None]
        )
        if not (np.abs(r - first[:, None] * multiples) <= slack).all():
            return None
        return [x * multiples for x in fields], rows * multiples

    @property
    def noise_size(self) -> int:
        return sum(solver.noise_size for solver in self._solvers) + len(self.root)

    def colour(self, z: np.ndarray) -> Solution:
        """Zero-mean draws, from white noise of shape (`noise_size`, k).

        The coefficients are `root` times its first rows.
        """
        sizes = [len(self.root), *(solver.noise_size for solver in self._solvers[:-1])]
        own, *shares = np.split(z, np.cumsum(sizes))
        fields = [
            part.solved.colour(share) for part, share in zip(self._parts, shares, strict=True)
        ]
        return self._with(fields, self._project(fields, z.shape[1]), self.root @ own)

    def values(self, fields: list[np.ndarray]) -> np.ndarray:
        """The fields' weights and the effects, in the order of the design's columns."""
        if len(self.groups) == 1:
            return self._parts[0].values(fields[0])
        out = np.empty((sum(len(group.columns) for group in self.groups), fields[0].shape[-1]))
        for (group, part), x in zip(self._pairs, fields, strict=True):
            out[group.columns] = part.values(x)
        return out

    def latent(self, x: Solution) -> np.ndarray:
        """All of x as (right-hand side, value): the design's columns, and then the coefficients."""
        values = self.values(x.fields)
        out = np.empty((values.shape[1], len(values) + len(x.coefficients)))
        out[:, : len(values)], out[:, len(values) :] = values.T, x.coefficients.T
        return out

    @cached_property
    def variances(self) -> np.ndarray:
        """The variance of each row."""
        variances = np.einsum("ij,ij->i", self._residual @ self._covariance, self._residual)
        for group, part in self._pairs:
            variances[group.rows] += part.solved.variances()
        return np.maximum(variances, 0)

    def adjoint(
        self, both: Solution, offset_bar: np.ndarray, slope: np.ndarray, with_design: bool
    ) -> Prior:
        """The derivative of the Laplace approximation in each part of the prior.

        `both` holds the mode x̂ and the vector w through which the mode's own change acts. The
        prior's precision enters as −log_det / 2 − x̂ᵀQ(x̂ / 2 + w). An entry (i, j) of [A X] enters
        as offset_barᵢ x̂ⱼ + ℓ′ᵢ wⱼ − Wᵢ Cov(ηᵢ, xⱼ), where ℓ′ is `slope`. The derivatives in A and X
        are as large as they are, and are left empty unless asked for `with_design`.
        """
        parameters, entries, covariates = np.empty_like(self.prior.parameters), *np.empty((2, 0))
        if with_design := with_design or any(
            field.scale_varies for group in self.groups for field in group.design.fields
        ):
            by_row, with_coefficients = (
                np.column_stack([offset_bar, slope]),
                self._residual @ self._covariance,
            )
            covariates = by_row @ both.coefficients.T - self.w[:, None] * with_coefficients
            entries = np.empty_like(self.prior.entries)
        mixing = np.pad(self._covariance / 2, ((2, 0), (1, 0)))
        mixing[:2, 0] = 0.5, 1
        for (group, part), x, z in zip(self._pairs, both.fields, self._z, strict=True):
            joined = np.concatenate([x, z], axis=-1)
            entries_bar = np.empty(0)
            if with_design:
                rows = np.arange(len(self.w))[group.rows][group.design.rows]
                at = part.values(joined)[group.design.columns]
                covariances = part.covariances() - (with_coefficients[rows] * at[:, 2:]).sum(axis=1)
                direct = (by_row[rows] * at[:, :2]).sum(axis=1)
                entries[group.entries] = entries_bar = direct - self.w[rows] * covariances
            left = np.ascontiguousarray(np.delete(joined, 1, axis=-1))
            gradients = part.gradient(left, _mix(joined, mixing), entries_bar)
            for place, gradient in zip(group.parameters, gradients, strict=True):
                parameters[place] = gradient
        mode, shift = both.coefficients.T
        pulled = np.outer(mode, mode + shift) + np.outer(shift, mode)
        precision = -(self._covariance + pulled) / 2
        return Prior(offset_bar, parameters, entries, covariates, precision, np.ones(()))


def _mix(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """x @ matrix as one product, however many leading axes x has."""
    return (x.reshape(-1, len(matrix)) @ matrix).reshape(*x.shape[:-1], -1)


def _subtract_mix(target: np.ndarray, x: np.ndarray, matrix: np.ndarray) -> None:
    """target −= x @ matrix, where it can without a temporary."""
    if target.flags.c_contiguous and target.size and x.strides[-1] == 8:
        gemm(
            -1.0,
            x.reshape(-1, len(matrix)),
            0,
            np.ascontiguousarray(matrix),
            0,
            1.0,
            target.reshape(-1, matrix.shape[1]),
        )
    else:
        target -= _mix(x, matrix)
