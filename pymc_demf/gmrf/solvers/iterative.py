"""Products with the posterior precision, and a preconditioner, for conjugate gradients.

The preconditioner takes each term alone. For a field in time it spreads the rows' weights evenly
over the knots. Cosines in time then nearly diagonalise the precision, which leaves one matrix in
space for each frequency, and neighbouring frequencies share theirs.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import fft, linalg, sparse
from scipy.sparse.linalg import splu

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.precision import expand, symmetric_from_lower
from pymc_demf.gmrf.prior.scales import scales_at
from pymc_demf.gmrf.solvers.groups import FieldGroup
from pymc_demf.gmrf.solvers.interface import Effects, NotPositiveDefinite
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.linalg.lapack import inverse_root, lauum, mirror

LinearMap = Callable[[np.ndarray], np.ndarray]

_MOST_BANDS = 16


class _FieldTerm:
    """A field with a sparse precision, and its columns `a` of the design."""

    def __init__(self, field: Field, theta: np.ndarray, a: sparse.csr_array) -> None:
        scales, self._shape = scales_at(field, field.split(theta)), (field.n_knots, field.mesh.size)
        self.a, self._terms = a, expand(field).kronecker_terms(scales)
        if scales.scale is not None:
            a.data *= np.resize(scales.scale, field.size)[a.indices]

    def prior_times(self, x: np.ndarray) -> np.ndarray:
        by_vertex = np.ascontiguousarray(x.reshape(self._shape).T)
        return np.sum([j @ (k @ by_vertex).T for j, k in self._terms], axis=0).ravel()

    def rough_inverse(self, w: np.ndarray) -> LinearMap:
        (knots, size), a = self._shape, self.a
        in_space = sparse.csr_array((a.data, a.indices % size, a.indptr), (len(w), size), copy=True)
        of_rows = in_space.T @ (sparse.diags_array(w / knots) @ in_space)
        count = min(int(np.sqrt(knots)), _MOST_BANDS)
        edges = [0, *np.unique(np.geomspace(1, knots, count + 1).round().astype(int))]
        bands = [slice(*ends) for ends in pairwise(edges)]
        inverses = [self._inverse_in(band, of_rows) for band in bands]

        def times(x: np.ndarray) -> np.ndarray:
            by_frequency = fft.dct(x.reshape(self._shape), axis=0, norm="ortho")
            for band, inverse in zip(bands, inverses, strict=True):
                by_frequency[band] = by_frequency[band] @ inverse
            return fft.idct(by_frequency, axis=0, norm="ortho", overwrite_x=True).ravel()

        return times

    def _inverse_in(self, band: slice, of_rows: sparse.csr_array) -> np.ndarray:
        middle = round(np.sqrt(band.start * (band.stop - 1)))
        wave = fft.idct(np.eye(1, self._shape[0], middle)[0], norm="ortho")
        square = sum(((wave @ j @ wave) * k for j, k in self._terms), of_rows).toarray(order="C")
        if np.isnan(inverse_root(square)):
            raise NotPositiveDefinite
        lauum(square)
        mirror(square)
        return square


class _EffectsTerm:
    """Effects with this `precision`, and their columns `a` of the design."""

    def __init__(self, precision: sparse.csr_array, a: sparse.csr_array) -> None:
        self.a, self._precision = a, precision

    def prior_times(self, x: np.ndarray) -> np.ndarray:
        return self._precision @ x

    def rough_inverse(self, w: np.ndarray) -> LinearMap:
        try:
            return splu((self._precision + self.a.T @ (self.a * w[:, None])).tocsc()).solve
        except RuntimeError:
            raise NotPositiveDefinite from None


class _CoefficientsTerm:
    """Coefficients with this `precision`, and their covariates `a`."""

    def __init__(self, precision: np.ndarray, a: np.ndarray) -> None:
        self.a, self._precision = a, precision

    def prior_times(self, x: np.ndarray) -> np.ndarray:
        return self._precision @ x

    def rough_inverse(self, w: np.ndarray) -> LinearMap:
        try:
            factor = linalg.cho_factor(self._precision + self.a.T @ (self.a * w[:, None]))
        except linalg.LinAlgError:
            raise NotPositiveDefinite from None
        return lambda x: linalg.cho_solve(factor, x, check_finite=False)


class Products:
    """Products with Q and with B = [A X], for a vector x of all the terms. It ignores constraints.

    Every field must have a sparse precision.
    """

    def __init__(self, groups: list[FieldGroup], prior: Prior) -> None:
        self._terms: list[_FieldTerm | _EffectsTerm | _CoefficientsTerm] = []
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
                    self._terms.append(_EffectsTerm(q, own))
        if len(prior.precision):
            self._terms.append(_CoefficientsTerm(prior.precision, prior.covariates))
        starts = np.cumsum([0, *(term.a.shape[1] for term in self._terms)])
        self._places, self.size = [slice(*ends) for ends in pairwise(starts)], int(starts[-1])

    def rows(self, x: np.ndarray) -> np.ndarray:
        """B x."""
        return np.sum([y.a @ x[at] for y, at in zip(self._terms, self._places, strict=True)], 0)

    def pull(self, r: np.ndarray) -> np.ndarray:
        """Bᵀ r."""
        return np.concatenate([term.a.T @ r for term in self._terms])

    def prior_times(self, x: np.ndarray) -> np.ndarray:
        """Q x."""
        return self._by_term([term.prior_times for term in self._terms], x)

    def rough_inverse(self, w: np.ndarray) -> LinearMap:
        """A positive definite stand-in for (Q + BᵀWB)⁻¹."""
        inverses = [term.rough_inverse(w) for term in self._terms]
        return lambda x: self._by_term(inverses, x)

    def _by_term(self, maps: list[LinearMap], x: np.ndarray) -> np.ndarray:
        return np.concatenate([own(x[at]) for own, at in zip(maps, self._places, strict=True)])
