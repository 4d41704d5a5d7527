"""The joint Gaussian posterior of a model's fields, random effects and fixed effects."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_demf.gmrf.prior.scales import pull_back, scales_at
from pymc_demf.gmrf.solvers.constraint import constrained
from pymc_demf.gmrf.solvers.curvature.matrices import CoupledCurvature, Curvature
from pymc_demf.gmrf.solvers.curvature.rows import FieldCovariances, RotatedRows, SolverRows
from pymc_demf.gmrf.solvers.groups import FieldGroup, GroupSolver
from pymc_demf.gmrf.solvers.interface import NotPositiveDefinite, PrecisionInputs
from pymc_demf.linalg.lapack import gemm

_ROUNDING = 1e-14


class Prior(NamedTuple):
    """The arrays that define the latent field's prior and design, at given hyperparameters.

    The linear predictors are η = offset + A u + X b, where u holds the fields and random effects
    and b the fixed effects, all with prior mean zero. Gradients with respect to these arrays use
    the same type.
    """

    offset: np.ndarray  # (row,)
    parameters: np.ndarray  # the parameters of all the fields and random effects, concatenated
    entries: np.ndarray  # (entry,): the values of A, in the design's order
    covariates: np.ndarray  # (row, coefficient): X
    precision: np.ndarray  # (coefficient, coefficient): the fixed effects' prior precision τ
    constant: np.ndarray  # (): half the log-determinant of the random and fixed effects' precision


class _ConditionedGroup:
    """The factorised posterior precision of one group of fields, with its constraints imposed.

    The solver works with the fields before they are multiplied by any vertex-wise scale. This class
    moves that scale into the design matrix, and applies it to the results.
    """

    def __init__(
        self,
        group: FieldGroup,
        solver: GroupSolver,
        prior: Prior,
        rows: SolverRows,
        for_gradient: bool,
    ) -> None:
        self._design = design = group.design
        self._thetas = [prior.parameters[place] for place in group.parameters]
        scales = [
            scales_at(f, f.split(x)) for f, x in zip(design.fields, self._thetas, strict=False)
        ]
        self._scale, self._entries = None, rows.entries[group.entries]
        if any(own.scale is not None for own in scales):
            self._scale = np.concatenate(
                [
                    np.resize(1.0 if own.scale is None else own.scale, field.size)
                    for field, own in zip(design.fields, scales, strict=True)
                ]
                + [np.ones(effects.size) for effects in design.effects]
            )
            self._entries = self._entries * self._scale[design.columns]
        given = PrecisionInputs(
            scales,
            self._thetas[len(scales) :],
            self._entries,
            rows.weights[group.rows],
            for_gradient,
        )
        self.factorisation = constrained(solver.condition(given), design, self._scale)

    def values(self, x: np.ndarray) -> np.ndarray:
        """Convert k latent vectors `x` from the solver's basis to an array (latent value, k).

        Fields are given by time knot and mesh vertex, and multiplied by any spatially varying
        scale.
        """
        values = self.factorisation.values(x)
        return values if self._scale is None else values * self._scale[:, None]

    def covariances(self) -> np.ndarray:
        """Return the posterior Cov(predictor i, latent value j) at each design matrix entry (i, j).

        The latent values include any spatially varying scale of their field.
        """
        covariances = self.factorisation.covariances()
        return (
            covariances if self._scale is None else covariances * self._scale[self._design.columns]
        )

    def gradient(
        self, left: np.ndarray, right: np.ndarray, entries_bar: np.ndarray
    ) -> list[np.ndarray]:
        """Return the gradient of −log(det H / det Q₀) / 2 − tr(leftᵀ Q right) for each latent term.

        The gradient is with respect to the term's parameters. H and Q are the posterior and prior
        precisions, Q₀ is the fields' part of Q, and `left` and `right` are fixed latent vectors in
        the solver's basis. A field's spatially varying scale multiplies the design matrix's
        entries, so its gradient is derived from `entries_bar`, the gradient with respect to those
        entries.
        """
        design, gradients = self._design, []
        for i, adjoints in enumerate(self.factorisation.gradient(left, right)):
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
    """One or more values of the whole latent field, with the linear predictors that they give.

    The last axis of every array runs over the k right-hand sides or draws.
    """

    fields: list[np.ndarray]  # each group's fields and random effects u, in its solver's basis
    coefficients: np.ndarray  # (coefficient, k): the fixed effects b
    rows: np.ndarray  # (row, k): the linear predictors without their offset, A u + X b

    def column(self, k: int) -> "Solution":
        """Return the solution for right-hand side `k` alone, keeping a last axis of length 1."""
        return Solution(
            [x[..., [k]] for x in self.fields], self.coefficients[:, [k]], self.rows[:, [k]]
        )

    def plus(self, other: "Solution") -> "Solution":
        """Return the sum of two solutions. One that has a single column is broadcast."""
        fields = [x + y for x, y in zip(self.fields, other.fields, strict=True)]
        return Solution(fields, self.coefficients + other.coefficients, self.rows + other.rows)


class Posterior:
    """The factorised Gaussian posterior of the latent field, given a likelihood's `curvature` W.

    Its precision is diag(Q, τ) + [A X]ᵀW [A X], where Q and A are the prior precision and design
    matrix of the fields and random effects, and τ and X those of the fixed effects b. The fixed
    effects are eliminated last. With H = Q + AᵀWA, Z = H⁻¹AᵀWX and X̃ = X − AZ, their marginal
    precision is the Schur complement S = τ + XᵀW X̃, and the fields' conditional mean given b
    changes by −Z b.

    A solve may cost as much as the factorisation. So a right-hand side `first`, if one is known, is
    solved together with X, and its solution is reused for any multiple of it. `for_gradient` tells
    the solvers that a gradient will be requested.

    Attributes
    ----------
    log_det : float
        The log-determinant of the posterior precision minus that of the prior precision.
    root : ndarray of shape (coefficient, coefficient)
        An upper triangular R for which R Rᵀ is the fixed effects' posterior covariance.
    """

    def __init__(
        self,
        groups: list[FieldGroup],
        prior: Prior,
        curvature: Curvature,
        first: np.ndarray | None = None,
        for_gradient: bool = False,
    ) -> None:
        self.groups, self.prior, self.curvature = groups, prior, curvature
        if isinstance(curvature, CoupledCurvature):
            assert groups[0].rotated is not None
            rows: SolverRows = RotatedRows(groups[0].rotated, prior.entries, curvature)
        else:
            rows = SolverRows(prior.entries, curvature.values)
        self._rows = rows
        self._solvers = [
            group.solver(bool((rows.weights[group.rows] < 0).any())) for group in groups
        ]
        self._parts = [
            _ConditionedGroup(group, solver, prior, rows, for_gradient)
            for group, solver in zip(groups, self._solvers, strict=True)
        ]
        self._pairs = list(zip(groups, self._parts, strict=True))
        count = prior.covariates.shape[1]
        weighted = np.empty((len(prior.offset), count + (first is not None)))
        weighted[:, :count] = curvature.times(prior.covariates)
        if first is not None:
            weighted[:, count] = first
        solutions, explained = self._solve_fields(weighted)
        self._z, self._adjusted_covariates = (
            [x[..., :count] for x in solutions],
            explained[:, :count],
        )
        np.subtract(prior.covariates, self._adjusted_covariates, out=self._adjusted_covariates)
        self.root = covariance_root(
            prior.precision + weighted[:, :count].T @ self._adjusted_covariates
        )
        self._first = (
            None
            if first is None
            else (first, [x[..., count:] for x in solutions], explained[:, count:])
        )
        self._covariance = self.root @ self.root.T
        self.log_det = sum(part.factorisation.log_det for part in self._parts)
        self.log_det -= 2 * (np.log(np.diag(self.root)).sum() + prior.constant)

    def _solve_fields(self, r: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Return H⁻¹Aᵀr and A H⁻¹Aᵀr, for the fields and random effects without the fixed effects.

        H is their posterior precision and A their design matrix. `r` and the second result have
        shape (observation, right-hand side). The first has an array for each independent group of
        fields, in its solver's basis.
        """
        r = self._rows.right_hand_side(r)
        fields = [part.factorisation.solve(r[group.rows]) for group, part in self._pairs]
        return fields, self._project(fields, r.shape[1])

    def _project(self, fields: list[np.ndarray], count: int) -> np.ndarray:
        """Return `count` vectors of linear predictors, from the fields and random effects alone.

        `fields` holds the latent vectors of each independent group of fields, in its solver's
        basis. The result has shape (observation, `count`).
        """
        if isinstance(self.groups[0].rows, slice):
            return self._rows.to_predictors(self._parts[0].factorisation.project(fields[0]))
        rows = np.zeros((len(self._rows.weights), count))
        for (group, part), x in zip(self._pairs, fields, strict=True):
            rows[group.rows] = part.factorisation.project(x)
        return self._rows.to_predictors(rows)

    def _add_fixed_effects(
        self, fields: list[np.ndarray], rows: np.ndarray, b: np.ndarray
    ) -> Solution:
        """Return the latent values and linear predictors once the fixed effects go from 0 to b.

        `fields` (the fields and random effects, by independent group) shift as their conditional
        mean given `b` does, and the linear predictors `rows` follow. Both are updated in place, and
        returned together with `b`.
        """
        if len(b):
            for x, z in zip(fields, self._z, strict=True):
                _subtract_product(x, z, b)
            _subtract_product(rows, self._adjusted_covariates, -b)
        return Solution(fields, b, rows)

    def solve(self, r: np.ndarray) -> Solution:
        """Return Σ Bᵀr, for the posterior covariance Σ and design matrix B of all latent values.

        Those include the fixed effects. `r` has shape (observation, right-hand side). The result
        also holds the linear predictors B Σ Bᵀr.
        """
        fields, rows = self._multiples_of_first(r) or self._solve_fields(r)
        return self._add_fixed_effects(
            fields, rows, self._covariance @ (self._adjusted_covariates.T @ r)
        )

    def _multiples_of_first(self, r: np.ndarray) -> tuple[list[np.ndarray], np.ndarray] | None:
        """Return H⁻¹Aᵀr and A H⁻¹Aᵀr by rescaling a stored solution, or None if that is impossible.

        H and A are the posterior precision and design matrix of the fields and random effects. `r`
        must have at most two columns, each a multiple (up to rounding) of the right-hand side that
        was solved for when this object was built.
        """
        if self._first is None or r.shape[1] > 2:
            return None
        first, fields, rows = self._first
        sizes = np.abs(first)
        multiples = r[sizes.argmax()] / (first[sizes.argmax()] or 1)
        tolerance = (
            _ROUNDING
            * np.abs(multiples)
            * (sizes + np.abs(self.curvature.times(rows[:, 0])) + sizes.mean())[:, None]
        )
        if not (np.abs(r - first[:, None] * multiples) <= tolerance).all():
            return None
        return [x * multiples for x in fields], rows * multiples

    @property
    def noise_size(self) -> int:
        """The number of standard normal variates that one draw of the latent field needs."""
        return sum(solver.noise_size for solver in self._solvers) + len(self.root)

    def draw_from_noise(self, z: np.ndarray) -> Solution:
        """Transform each column of the standard normal `z` into a zero-mean posterior draw.

        `z` has `noise_size` rows, of which the first determine the fixed effects. The result holds
        the fields, random effects and fixed effects, and the linear predictors that they give.
        """
        sizes = [len(self.root), *(solver.noise_size for solver in self._solvers[:-1])]
        own, *group_noise = np.split(z, np.cumsum(sizes))
        fields = [
            part.factorisation.draw_from_noise(noise)
            for part, noise in zip(self._parts, group_noise, strict=True)
        ]
        return self._add_fixed_effects(fields, self._project(fields, z.shape[1]), self.root @ own)

    def values(self, fields: list[np.ndarray]) -> np.ndarray:
        """Convert k latent vectors from the solvers' own bases to one array (latent value, k).

        `fields` has an array for each independent group of fields. The result's rows are each
        field's values by time knot and mesh vertex, followed by the random effects.
        """
        if len(self.groups) == 1:
            return self._parts[0].values(fields[0])
        out = np.empty((sum(len(group.columns) for group in self.groups), fields[0].shape[-1]))
        for (group, part), x in zip(self._pairs, fields, strict=True):
            out[group.columns] = part.values(x)
        return out

    def latent(self, x: Solution) -> np.ndarray:
        """Return the k latent vectors in `x` as one array of shape (k, latent value).

        Each holds the fields by time knot and mesh vertex, the random effects and the fixed
        effects.
        """
        values = self.values(x.fields)
        out = np.empty((values.shape[1], len(values) + len(x.coefficients)))
        out[:, : len(values)], out[:, len(values) :] = values.T, x.coefficients.T
        return out

    @property
    def variances(self) -> np.ndarray:
        """The posterior variance of each linear predictor."""
        return self.argument_variances[: len(self.prior.offset)]

    @cached_property
    def argument_variances(self) -> np.ndarray:
        """The posterior variance of each linear predictor, and then of each linearised long sum."""
        variances = np.einsum("ij,ij->i", loadings := self._loadings(), loadings)
        return np.maximum(variances + self._of_fields.variances, 0)

    def covariances(self, members: np.ndarray) -> np.ndarray:
        """Return the posterior covariance matrix of each row's `members`, as (set, size, size).

        The members index the linear predictors and then the long sums. A long sum adds up functions
        of many predictors, as an area's expected count does, and is linearised here. The fields'
        share of a covariance is known only within a dense block of the log-likelihood's Hessian.
        Elsewhere it is given as zero, which is right if the two members read independent fields.
        """
        known, loadings = self._of_fields, self._loadings()[members]
        i, j = members[:, :, None], members[:, None]
        of_fields = np.where(i == j, known.variances[i], 0.0)
        if len(known.keys):
            wanted = i * len(known.variances) + j
            places = np.minimum(np.searchsorted(known.keys, wanted), len(known.keys) - 1)
            of_fields = np.where(
                known.keys[places] == wanted, known.within_blocks[places], of_fields
            )
        return of_fields + loadings @ loadings.swapaxes(1, 2)

    @cached_property
    def sum_covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Cov(sₖ, ηⱼ) and Cov((W̃ z)ₖ, ηⱼ), for each long sum sₖ and each predictor ηⱼ in it.

        The sums are linearised, z = (η, s), and W̃ is the curvature in z. Both results follow the
        entries of the sums' Jacobian.
        """
        assert isinstance(curvature := self.curvature, CoupledCurvature)
        coupling, loadings = curvature.coupling, self._loadings()
        sums, rows = coupling.n_rows + coupling.sum_of_entry, coupling.sums.indices
        plain, weighted = self._of_fields.of_sums.copy(), self._of_fields.weighted.copy()
        for column in loadings.T:
            plain += column[sums] * (own := column[rows])
            weighted += curvature.arguments_times(column)[sums] * own
        return plain, weighted

    def _loadings(self) -> np.ndarray:
        """Return a matrix F for which F Fᵀ is the arguments' covariance due to the fixed effects.

        The arguments are the linear predictors, and then the linearised long sums.
        """
        loadings, curvature = self._adjusted_covariates @ self.root, self.curvature
        return (
            curvature.to_arguments(loadings)
            if isinstance(curvature, CoupledCurvature)
            else loadings
        )

    @cached_property
    def _of_fields(self) -> FieldCovariances:
        """The posterior covariances of the likelihood's arguments, given the fixed effects."""
        if isinstance(self._rows, RotatedRows):
            with_latents = np.empty(len(self._rows.entries))
            for group, part in self._pairs:
                with_latents[group.entries] = part.covariances()
            return self._rows.covariances(with_latents)
        variances = np.zeros(len(self.prior.offset))
        for group, part in self._pairs:
            variances[group.rows] = part.factorisation.variances()
        return FieldCovariances(variances, *np.empty((4, 0)))

    def adjoint(
        self, mode_and_shift: Solution, offset_bar: np.ndarray, score: np.ndarray, with_design: bool
    ) -> Prior:
        """Return the gradient of the Laplace log marginal likelihood with respect to its inputs.

        The inputs are the offset, the latent terms' prior parameters and the design matrices: A for
        the fields and random effects, and X for the fixed effects. `offset_bar` is the gradient for
        the offset, and `score` is the log-likelihood's derivative in each linear predictor.
        `mode_and_shift` holds two latent vectors: the conditional mode x̂, and w, the posterior
        covariance times the gradient of the approximation with respect to x̂.

        The gradients for A and X are as large as those matrices, so they are left empty unless
        `with_design` is true or a field's scale varies in space.
        """
        # The prior precision Q enters through −log_det / 2 − x̂ᵀQ(x̂ / 2 + w). The gradient for
        # entry (i, j) of [A X] is offset_barᵢ x̂ⱼ + scoreᵢ wⱼ − Wᵢ Cov(ηᵢ, xⱼ).
        parameters, entries, covariates = np.empty_like(self.prior.parameters), *np.empty((2, 0))
        if with_design := with_design or any(
            field.scale_varies for group in self.groups for field in group.design.fields
        ):
            by_row, with_coefficients = (
                np.column_stack([offset_bar, score]),
                self._adjusted_covariates @ self._covariance,
            )
            covariates = by_row @ mode_and_shift.coefficients.T
            covariates -= self.curvature.times(with_coefficients)
            # The gradient is found for the rows that the solvers see, and then pulled back.
            entries, weights = np.empty_like(self._rows.entries), self._rows.weights
            by_row = self._rows.right_hand_side(by_row)
            with_coefficients = self._rows.from_predictors(with_coefficients)
        mixing = np.zeros((len(self.root) + 2, len(self.root) + 1))
        mixing[:2, 0], mixing[2:, 1:] = (0.5, 1), self._covariance / 2
        for (group, part), x, z in zip(self._pairs, mode_and_shift.fields, self._z, strict=True):
            joined = np.concatenate([x, z], axis=-1)
            entries_bar = np.empty(0)
            if with_design:
                rows = np.arange(len(weights))[group.rows][group.design.rows]
                at = part.values(joined)[group.design.columns]
                covariances = part.covariances() - (with_coefficients[rows] * at[:, 2:]).sum(axis=1)
                direct = (by_row[rows] * at[:, :2]).sum(axis=1)
                entries[group.entries] = entries_bar = direct - weights[rows] * covariances
            left = np.ascontiguousarray(np.delete(joined, 1, axis=-1))
            gradients = part.gradient(left, _matmul_last_axis(joined, mixing), entries_bar)
            for place, gradient in zip(group.parameters, gradients, strict=True):
                parameters[place] = gradient
        mode, shift = mode_and_shift.coefficients.T
        outer_products = np.outer(mode, mode + shift) + np.outer(shift, mode)
        precision = -(self._covariance + outer_products) / 2
        entries = self._rows.pull_back(entries) if with_design else entries
        return Prior(offset_bar, parameters, entries, covariates, precision, np.ones(()))


def covariance_root(precision: np.ndarray) -> np.ndarray:
    """Return the upper triangular R for which R Rᵀ is the inverse of a dense `precision` matrix.

    Raise `NotPositiveDefinite` if there is none.
    """
    if not len(precision):
        return precision
    factor, failed = lapack.dpotrf(precision, clean=True)
    if failed or not np.isfinite(factor).all():
        raise NotPositiveDefinite
    return lapack.dtrtri(factor)[0]


def _matmul_last_axis(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return `x @ matrix`, computed as a single matrix product however many axes `x` has."""
    return (x.reshape(-1, len(matrix)) @ matrix).reshape(*x.shape[:-1], matrix.shape[1])


def _subtract_product(target: np.ndarray, x: np.ndarray, matrix: np.ndarray) -> None:
    """Subtract `x @ matrix` from `target` in place, without a temporary if the layout allows."""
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
        target -= _matmul_last_axis(x, matrix)
