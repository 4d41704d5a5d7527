"""What every way of conditioning fields on data offers.

Fields u with precision Q are seen through rows A u, with weights W. Everything is stated for the
posterior precision H = Q + AᵀWA. Solvers leave `Scales.scale` and constraints to their callers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.scales import Adjoint, Scales

FLOPS_PER_PAIR = 300
"""The flops of a factorisation that take as long as one of `Design.n_pairs`."""


class NotPositiveDefinite(ArithmeticError):
    """A factorisation broke down."""


@dataclass(frozen=True, eq=False)
class Effects:
    """Gaussian values without time or place, such as the levels of a random effect.

    Their parameters are the values of their precision's lower triangle, at (`rows`, `columns`).
    It may be singular, so its determinant is left to the caller.
    """

    size: int
    rows: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True, eq=False)
class Design:
    """The pattern of A. Columns count through its members: the flattened fields, then `effects`."""

    fields: tuple[Field, ...]
    n_rows: int
    rows: np.ndarray  # (entry,)
    columns: np.ndarray  # (entry,)
    effects: tuple[Effects, ...] = ()
    example: np.ndarray | None = None  # entries whose proportions in time, in each row, are fixed

    @cached_property
    def starts(self) -> np.ndarray:
        """Each member's first column, and the total."""
        return np.cumsum([0, *(x.size for x in self.fields), *(x.size for x in self.effects)])

    @property
    def n_columns(self) -> int:
        """The number of values in all the members."""
        return int(self.starts[-1])

    @cached_property
    def parameter_starts(self) -> np.ndarray:
        """Where each member's parameters start when all are joined, and the total."""
        of_fields = (field.parameter_starts[-1] for field in self.fields)
        return np.cumsum([0, *of_fields, *(len(effects.rows) for effects in self.effects)])

    def split_parameters(self, joined: np.ndarray) -> list[np.ndarray]:
        """Each member's own parameters."""
        return np.split(joined, self.parameter_starts[1:-1])

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The member, knot and vertex of each entry. Effects have one knot."""
        shapes = [(x.n_knots, x.mesh.size) for x in self.fields] + [
            (1, x.size) for x in self.effects
        ]
        by_column = [
            np.broadcast_arrays(i, *np.indices(shape).reshape(2, -1))
            for i, shape in enumerate(shapes)
        ]
        member, knot, vertex = np.hstack(by_column).astype(np.int32)
        return member[self.columns], knot[self.columns], vertex[self.columns]

    @property
    def timed(self) -> np.ndarray:
        """Whether each entry is of a field that has time."""
        by_member = [x.domain is not None for x in self.fields] + [False] * len(self.effects)
        return np.array(by_member)[self.places[0]]

    def only(
        self, members: np.ndarray, all_rows: bool = False
    ) -> tuple["Design", np.ndarray, np.ndarray]:
        """The design of these members, and the entries and the rows that it keeps."""
        entries = np.flatnonzero(np.isin(self.places[0], members))
        kept, rows = np.arange(self.n_rows), self.rows[entries]
        if not all_rows:
            kept, rows = np.unique(rows, return_inverse=True)
        count = len(self.fields)
        design = Design(
            tuple(self.fields[i] for i in members if i < count),
            len(kept),
            rows,
            np.searchsorted(self.columns_of(members), self.columns[entries]),
            tuple(self.effects[i - count] for i in members if i >= count),
            None if self.example is None else self.example[entries],
        )
        return design, entries, kept

    def columns_of(self, members: np.ndarray) -> np.ndarray:
        return np.concatenate([np.arange(*self.starts[i : i + 2]) for i in members])

    @cached_property
    def knot_spans(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and last knot that each row touches, in fields that have time."""
        knot, timed = self.places[1], self.timed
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
        """Whether time is one interval's knots."""
        counts = {field.n_knots for field in self.fields if field.domain is not None}
        return len(counts) <= 1 and not any(f.cyclic for f in self.fields)


class Given(NamedTuple):
    """The numbers in H."""

    scales: list[Scales]  # of each field
    precisions: list[np.ndarray]  # of each set of effects
    entries: np.ndarray  # of A
    w: np.ndarray
    for_gradient: bool = False  # whether one is to follow, so that its work may start early


class Conditioned(Protocol):
    """H, factorised. A solution x is in the solver's own basis, with right-hand sides last."""

    @property
    def log_det(self) -> float:
        """log|H|, less the fields' log|Q|. A solver may put off its work until this is read."""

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
        """For each member, terms of the derivative of −log_det / 2 − tr(leftᵀ Q right).

        Those of effects are under "precision".
        """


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

    def condition(self, given: "Given") -> Unconstrained:
        """Factorise."""


@dataclass(frozen=True)
class SolverCost:
    """Rough flops of a value and gradient, bytes held, and the side of the dense blocks."""

    flops: float
    memory: float
    block: int
    solves_factorise: bool = False  # whether the factor is not kept, but made again for each solve
