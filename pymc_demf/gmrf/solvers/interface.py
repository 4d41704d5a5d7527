"""What every way of conditioning fields on data offers.

Fields u with precision Q are seen through rows A u, with weights W. Everything is stated for the
posterior precision H = Q + AᵀWA. Solvers leave `Scales.scale` and constraints to their callers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.scales import Adjoint, Scales


class NotPositiveDefinite(ArithmeticError):
    """A factorisation broke down."""


@dataclass(frozen=True, eq=False)
class Design:
    """The pattern of A. Columns count through the fields, one after another, each flattened."""

    fields: tuple[Field, ...]
    n_rows: int
    rows: np.ndarray  # (entry,)
    columns: np.ndarray  # (entry,)

    @cached_property
    def starts(self) -> np.ndarray:
        """Each field's first column, and the total."""
        return np.cumsum([0, *(field.size for field in self.fields)])

    @property
    def n_columns(self) -> int:
        """The number of values in all the fields."""
        return int(self.starts[-1])

    @cached_property
    def parameter_starts(self) -> np.ndarray:
        """Where each field's parameters start when all are joined, and the total."""
        return np.cumsum([0, *(field.parameter_starts[-1] for field in self.fields)])

    def split_parameters(self, joined: np.ndarray) -> list[np.ndarray]:
        """Each field's own parameters."""
        return np.split(joined, self.parameter_starts[1:-1])

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The field, knot and vertex of each entry."""
        by_column = [
            np.broadcast_arrays(
                i, *np.indices((one_field.n_knots, one_field.mesh.size)).reshape(2, -1)
            )
            for i, one_field in enumerate(self.fields)
        ]
        field, knot, vertex = np.hstack(by_column).astype(np.int32)
        return field[self.columns], knot[self.columns], vertex[self.columns]

    @cached_property
    def knot_spans(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and last knot that each row touches, in fields that have time."""
        field, knot, _ = self.places
        timed = np.array([one_field.domain is not None for one_field in self.fields])[field]
        last = np.zeros(self.n_rows, dtype=knot.dtype)
        np.maximum.at(last, self.rows[timed], knot[timed])
        first = last.copy()
        np.minimum.at(first, self.rows[timed], knot[timed])
        return first, last

    @cached_property
    def n_pairs(self) -> float:
        """How many products of two entries AᵀWA is a sum of."""
        return float(np.square(np.bincount(self.rows).astype(float)).sum())

    @cached_property
    def reach(self) -> int:
        """The most steps that a row spans."""
        first, last = self.knot_spans
        return int((last - first).max(initial=0))

    @property
    def is_sequential(self) -> bool:
        """Whether time is one interval's knots, and no row reaches beyond nearby ones."""
        counts = {field.n_knots for field in self.fields if field.domain is not None}
        return len(counts) <= 1 and self.reach <= 2 and not any(f.cyclic for f in self.fields)


class Conditioned(Protocol):
    """H, factorised. A solution x is in the solver's own basis, with right-hand sides last."""

    log_det: float
    """log|H| − log|Q|."""

    def solve(self, r: np.ndarray) -> np.ndarray:
        """x = H⁻¹ Aᵀ r."""

    def project(self, x: np.ndarray) -> np.ndarray:
        """A x."""

    def values(self, x: np.ndarray) -> np.ndarray:
        """x at the vertices and knots, in the order of the design's columns."""

    def colour(self, z: np.ndarray) -> np.ndarray:
        """A solution with covariance H⁻¹, from `Solver.noise_size` rows of white noise."""

    def variances(self) -> np.ndarray:
        """The diagonal of A H⁻¹ Aᵀ."""

    def covariances(self) -> np.ndarray:
        """The entries of A H⁻¹ where A has entries."""

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        """For each field, terms of the derivative of −log_det / 2 − tr(leftᵀ Q right)."""


class Unconstrained(Conditioned, Protocol):
    """A `Conditioned` on which constraints can be imposed."""

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solutions H⁻¹ b and Q⁻¹ b, for b in the order of the design's columns."""


class Solver(Protocol):
    """One way of conditioning, with all that it can prepare from the design alone."""

    noise_size: int
    takes_negative_weights: ClassVar[bool]

    def __init__(self, design: Design) -> None: ...

    @staticmethod
    def cost(design: Design) -> "SolverCost | None":
        """What this design would take, or None if the solver cannot take it."""

    def condition(self, scales: list[Scales], entries: np.ndarray, w: np.ndarray) -> Unconstrained:
        """Factorise at these scales of the fields, entries of A, and weights W."""


@dataclass(frozen=True)
class SolverCost:
    """Rough flops of a value and gradient, bytes held, and the side of the dense blocks."""

    flops: float
    memory: float
    block: int
