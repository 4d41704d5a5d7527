"""Conditioning of fields that are rational approximations, and so sums of sparse components.

Each such field's columns of the design matrix are repeated for each of its components. Any solver
for sparse precisions then conditions the components, and their values are added up.
"""

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.prior.rough.components import Components, components_of
from pymc_demf.gmrf.prior.scales import Adjoint
from pymc_demf.gmrf.solvers.curvature.negative import WithNegativeWeights
from pymc_demf.gmrf.solvers.interface import Design, PrecisionInputs, Solver


def _sources(design: Design) -> list[int]:
    """Return the member of `design` that each component or other member comes from."""
    counts = [1 + x.poles for x in design.fields] + [1] * len(design.effects)
    return np.repeat(np.arange(len(counts)), counts).tolist()


def _entries(design: Design) -> list[np.ndarray]:
    """Return the indices of the entries of `design` that each component or other member repeats."""
    return [np.flatnonzero(design.places[0] == i) for i in _sources(design)]


def in_components(design: Design) -> Design:
    """Return `design` with each rational field replaced by its components, or else unchanged."""
    if not any(x.poles for x in design.fields):
        return design
    sources, entries = _sources(design), _entries(design)
    shifts = np.cumsum([0, *np.diff(design.starts)[sources]])[:-1] - design.starts[sources]
    every = np.concatenate(entries)
    return Design(
        tuple(own for field in design.fields for own in components_of(field)),
        design.n_rows,
        design.rows[every],
        design.columns[every] + np.repeat(shifts, list(map(len, entries))),
        design.effects,
        None if design.example is None else design.example[every],
    )


class Summands:
    """A solver for a `design` with rational fields, built on an `inner` one for their summands."""

    def __init__(self, design: Design, inner: Solver | WithNegativeWeights) -> None:
        self.design, self.inner, self.noise_size = design, inner, inner.noise_size
        self.entries = np.concatenate(_entries(design))
        columns = design.columns_of(np.array(_sources(design)))
        places = columns, np.arange(len(columns))
        self.summation = sparse.csr_array((np.ones(len(columns)), places))

    def condition(self, given: PrecisionInputs) -> "_SummedFactor":
        """Factorise the posterior precision for the given prior, design entries and weights."""
        return _SummedFactor(self, given)


class _SummedFactor:
    """The factorisation of the components' posterior: an `UnconstrainedFactorisation` of the sums.

    Its solutions are those of the inner solver.
    """

    def __init__(self, solver: Summands, given: PrecisionInputs) -> None:
        pairs = list(zip(solver.design.fields, given.scales, strict=True))
        self._solver, self._count = solver, len(given.entries)
        self._parts = [Components(field, own) if field.poles else None for field, own in pairs]
        scales = [
            x
            for part, own in zip(self._parts, given.scales, strict=True)
            for x in (part.scales if part else [own])
        ]
        self._inner = solver.inner.condition(
            given._replace(scales=scales, entries=given.entries[solver.entries])
        )
        self.solve, self.project = self._inner.solve, self._inner.project
        self.draw_from_noise, self.variances = self._inner.draw_from_noise, self._inner.variances

    @property
    def log_det(self) -> float:
        return self._inner.log_det

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.respond(self._solver.summation.T @ b)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._solver.summation @ self._inner.values(x)

    def covariances(self) -> np.ndarray:
        return np.bincount(self._solver.entries, self._inner.covariances(), self._count)

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        found = iter(self._inner.gradient(left, right))
        of_fields = [
            part.adjoint([next(found) for _ in part.scales]) if part else next(found)
            for part in self._parts
        ]
        return [*of_fields, *found]
