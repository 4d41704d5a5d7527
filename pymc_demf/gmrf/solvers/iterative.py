"""Matrix-free products with the posterior precision, and a preconditioner for conjugate gradients.

The preconditioner is block diagonal, with one block for each latent Gaussian term. For a space-time
field it spreads the observations' weights evenly over the time knots. A discrete cosine transform
in time then nearly diagonalises the precision, which leaves one spatial matrix for each frequency.
Neighbouring frequencies share one matrix.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import fft, linalg, sparse
from scipy.sparse.linalg import splu

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.matrices.pairs import symmetric_from_lower
from pymc_demf.gmrf.prior.matrices.precision import expand
from pymc_demf.gmrf.prior.scales import scales_at
from pymc_demf.gmrf.solvers.groups import FieldGroup
from pymc_demf.gmrf.solvers.interface import Effects, NotPositiveDefinite
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.linalg.lapack import inverse_root, lauum, mirror

LinearMap = Callable[[np.ndarray], np.ndarray]
"""A function that multiplies a vector by a fixed matrix."""

_MAX_BANDS = 16


class _FieldTerm:
    """A field's block of the latent system: its sparse prior precision and design columns `a`.

    Any vertex-wise scale of the field is multiplied into `a` in place.
    """

    def __init__(self, field: Field, theta: np.ndarray, a: sparse.csr_array) -> None:
        scales, self._shape = scales_at(field, field.split(theta)), (field.n_knots, field.mesh.size)
        self.a, self._terms = a, expand(field).kronecker_terms(scales)
        if scales.scale is not None:
            a.data *= np.resize(scales.scale, field.size)[a.indices]

    def prior_times(self, x: np.ndarray) -> np.ndarray:
        """Return the field's prior precision times `x`, as a sum of Kronecker products."""
        by_vertex = np.ascontiguousarray(x.reshape(self._shape).T)
        return np.sum([j @ (k @ by_vertex).T for j, k in self._terms], axis=0).ravel()

    def rough_inverse(self, w: np.ndarray) -> LinearMap:
        """Return a function that applies an approximate inverse of the field's posterior precision.

        The weights `w` are averaged over time, and the inverse is applied in bands of temporal
        frequency.
        """
        (knots, size), a = self._shape, self.a
        in_space = sparse.csr_array((a.data, a.indices % size, a.indptr), (len(w), size), copy=True)
        data_precision = in_space.T @ (sparse.diags_array(w / knots) @ in_space)
        count = min(int(np.sqrt(knots)), _MAX_BANDS)
        edges = [0, *np.unique(np.geomspace(1, knots, count + 1).round().astype(int))]
        bands = [slice(*ends) for ends in pairwise(edges)]
        inverses = [self._band_inverse(band, data_precision) for band in bands]

        def times(x: np.ndarray) -> np.ndarray:
            """Return an approximate inverse of the field's posterior precision times `x`.

            It applies a cosine transform in time, then one spatial matrix for each band of
            frequencies, and then the inverse transform.
            """
            by_frequency = fft.dct(x.reshape(self._shape), axis=0, norm="ortho")
            for band, inverse in zip(bands, inverses, strict=True):
                by_frequency[band] = by_frequency[band] @ inverse
            return fft.idct(by_frequency, axis=0, norm="ortho", overwrite_x=True).ravel()

        return times

    def _band_inverse(self, band: slice, data_precision: sparse.csr_array) -> np.ndarray:
        """Return a preconditioner's dense spatial block for a `band` of temporal frequencies.

        It is the inverse of the sum of two matrices over the mesh vertices: the field's prior
        precision at the band's geometric centre, and the observations' time-averaged precision
        `data_precision`.
        """
        middle = round(np.sqrt(band.start * (band.stop - 1)))
        cosine = fft.idct(np.eye(1, self._shape[0], middle)[0], norm="ortho")
        matrix = sum(((cosine @ j @ cosine) * k for j, k in self._terms), data_precision).toarray(
            order="C"
        )
        if np.isnan(inverse_root(matrix)):
            raise NotPositiveDefinite
        lauum(matrix)
        mirror(matrix)
        return matrix


class _RandomEffectsTerm:
    """The block of one set of random effects: their sparse `precision` and design columns `a`."""

    def __init__(self, precision: sparse.csr_array, a: sparse.csr_array) -> None:
        self.a, self._precision = a, precision

    def prior_times(self, x: np.ndarray) -> np.ndarray:
        """Return the random effects' prior precision times `x`."""
        return self._precision @ x

    def rough_inverse(self, w: np.ndarray) -> LinearMap:
        """Return the function x ↦ (Q + Aᵀ diag(w) A)⁻¹x, for the observations' weights `w`.

        Q and A are these random effects' prior precision and design matrix.
        """
        try:
            return splu((self._precision + self.a.T @ (self.a * w[:, None])).tocsc()).solve
        except RuntimeError:
            raise NotPositiveDefinite from None


class _FixedEffectsTerm:
    """The fixed effects' block of the latent system: their dense `precision` and covariates `a`."""

    def __init__(self, precision: np.ndarray, a: np.ndarray) -> None:
        self.a, self._precision = a, precision

    def prior_times(self, x: np.ndarray) -> np.ndarray:
        """Return the fixed effects' prior precision times `x`."""
        return self._precision @ x

    def rough_inverse(self, w: np.ndarray) -> LinearMap:
        """Return the function x ↦ (Q + Xᵀ diag(w) X)⁻¹x, for the observations' weights `w`.

        Q is the fixed effects' prior precision, and X holds the covariates.
        """
        try:
            factor = linalg.cho_factor(self._precision + self.a.T @ (self.a * w[:, None]))
        except linalg.LinAlgError:
            raise NotPositiveDefinite from None
        return lambda x: linalg.cho_solve(factor, x, check_finite=False)


class PrecisionOperator:
    """Matrix-free products with the prior precision Q and the full design matrix B = [A X].

    They act on a vector of `size` values that concatenates all the latent Gaussian terms. Every
    field must have a sparse precision, and constraints are ignored.
    """

    def __init__(self, groups: list[FieldGroup], prior: Prior) -> None:
        self._terms: list[_FieldTerm | _RandomEffectsTerm | _FixedEffectsTerm] = []
        n_rows = len(prior.offset)
        for group in groups:
            design = group.design
            places = np.arange(n_rows, dtype=np.int32)[group.rows][design.rows], design.columns
            a = sparse.csr_array((prior.entries[group.entries], places), (n_rows, design.n_columns))
            members: list[Field | Effects] = [*design.fields, *design.effects]
            for i, (member, place) in enumerate(zip(members, group.parameters, strict=True)):
                own, theta = a[:, slice(*design.starts[i : i + 2])], prior.parameters[place]
                if isinstance(member, Field):
                    self._terms.append(_FieldTerm(member, theta, own))
                else:
                    q = symmetric_from_lower(theta, member.rows, member.columns, member.size)
                    self._terms.append(_RandomEffectsTerm(q, own))
        if len(prior.precision):
            self._terms.append(_FixedEffectsTerm(prior.precision, prior.covariates))
        starts = np.cumsum([0, *(term.a.shape[1] for term in self._terms)])
        self._places, self.size = [slice(*ends) for ends in pairwise(starts)], int(starts[-1])

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Return the full design matrix times the latent vector `x`."""
        return np.sum([y.a @ x[at] for y, at in zip(self._terms, self._places, strict=True)], 0)

    def design_transpose_times(self, r: np.ndarray) -> np.ndarray:
        """Return the transposed design matrix times `r`, which has one value for each predictor."""
        return np.concatenate([term.a.T @ r for term in self._terms])

    def prior_times(self, x: np.ndarray) -> np.ndarray:
        """Return the prior precision times the latent vector `x`."""
        return self._by_term([term.prior_times for term in self._terms], x)

    def rough_inverse(self, w: np.ndarray) -> LinearMap:
        """Return a block-diagonal preconditioner for the posterior precision at the weights `w`.

        It is a function that applies a positive definite approximation to that precision's inverse.
        """
        inverses = [term.rough_inverse(w) for term in self._terms]
        return lambda x: self._by_term(inverses, x)

    def _by_term(self, maps: list[LinearMap], x: np.ndarray) -> np.ndarray:
        """Apply one of `maps` to each latent term's slice of the vector `x`, and join the results.

        The terms are the fields, the sets of random effects and the fixed effects.
        """
        return np.concatenate([own(x[at]) for own, at in zip(maps, self._places, strict=True)])
