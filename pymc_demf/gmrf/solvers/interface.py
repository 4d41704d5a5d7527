"""The interface that all solvers share, and the description of their input.

Latent values u with the prior precision Q are observed through linear predictors A u, with diagonal
weights (observation precisions) W. Every solver factorises the posterior precision H = Q + AᵀWA.
The callers apply each field's vertex-wise factor `Scales.scale` and any constraints.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.scales import Adjoint, Scales
from pymc_demf.gmrf.solvers.curvature.coupling import Coupling
from pymc_demf.gmrf.solvers.curvature.rows import RotatedPattern

FLOPS_PER_PAIR = 300
"""The time to accumulate one product in AᵀWA (see `Design.n_pairs`), in factorisation flops."""


class NotPositiveDefinite(ArithmeticError):
    """An error raised if a factorisation fails because its matrix is not positive definite."""


@dataclass(frozen=True, eq=False)
class Effects:
    """The sparsity pattern of a set of random effects, such as a factor's levels or a random walk.

    Their parameters are the values in the lower triangle of their precision, at (`rows`,
    `columns`). The precision may be singular, so its determinant is left to the caller.
    """

    size: int
    rows: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True, eq=False)
class Design:
    """The sparsity pattern of the design matrix A, from latent values to linear predictors.

    The design's members are its `fields`, followed by its sets of random `effects`. The columns run
    through the members in that order, with each field flattened from the shape (knot, vertex).
    """

    fields: tuple[Field, ...]
    n_rows: int
    rows: np.ndarray  # (entry,): the row of each stored entry of A
    columns: np.ndarray  # (entry,): the column of each stored entry of A
    effects: tuple[Effects, ...] = ()
    # These are example values of the entries. They are given if rows span many knots, with
    # proportions over time that do not depend on the hyperparameters.
    example: np.ndarray | None = None
    coupling: Coupling | None = None  # which rows the likelihood joins, if it joins any

    @cached_property
    def rotated(self) -> RotatedPattern | None:
        """The rows that replace the linear predictors to make the curvature diagonal, if needed."""
        if self.coupling is None:
            return None
        return RotatedPattern(self.coupling, self.rows, self.columns, self.n_columns)

    @cached_property
    def for_solvers(self) -> "Design":
        """The pattern of the design matrix that the solvers see, whose weights are diagonal."""
        if (rotated := self.rotated) is None:
            return self
        return Design(self.fields, rotated.n_rows, rotated.rows, rotated.columns, self.effects)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first column of each field and each set of random effects, then the column count."""
        return np.cumsum([0, *(x.size for x in self.fields), *(x.size for x in self.effects)])

    @property
    def n_columns(self) -> int:
        """The total number of latent values in the fields and random effects."""
        return int(self.starts[-1])

    @cached_property
    def parameter_starts(self) -> np.ndarray:
        """The offsets of each field's and random effect set's parameters in the joint vector.

        A last element gives that vector's length.
        """
        of_fields = (field.parameter_starts[-1] for field in self.fields)
        return np.cumsum([0, *of_fields, *(len(effects.rows) for effects in self.effects)])

    def split_parameters(self, joined: np.ndarray) -> list[np.ndarray]:
        """Split the concatenated parameters into one array for each field and set of effects."""
        return np.split(joined, self.parameter_starts[1:-1])

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Three arrays: the latent term, time knot and mesh vertex of each design matrix entry.

        Terms are numbered through the fields and then the sets of random effects. For random
        effects the knot is 0, and the vertex is the index of the effect.
        """
        shapes = [(x.n_knots, x.mesh.size) for x in self.fields] + [
            (1, x.size) for x in self.effects
        ]
        by_column = [
            np.broadcast_arrays(i, *np.indices(shape).reshape(2, -1))
            for i, shape in enumerate(shapes)
        ]
        member, knot, vertex = np.hstack([np.zeros((3, 0), int), *by_column]).astype(np.int32)
        return member[self.columns], knot[self.columns], vertex[self.columns]

    @property
    def has_time(self) -> np.ndarray:
        """Whether each entry of the design matrix belongs to a field that varies in time."""
        by_member = [x.domain is not None for x in self.fields] + [False] * len(self.effects)
        return np.array(by_member, bool)[self.places[0]]

    def only(
        self, members: np.ndarray, all_rows: bool = False
    ) -> tuple["Design", np.ndarray, np.ndarray]:
        """Return the design matrix's pattern for some latent terms, and the entries and rows kept.

        `members` indexes the fields followed by the sets of random effects. Rows that involve none
        of them are dropped, unless `all_rows` is true. The last two results index the original
        pattern.
        """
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
        """Return the design matrix's column indices for the latent terms numbered `members`.

        Terms are numbered through the fields and then the sets of random effects.
        """
        return np.concatenate(
            [np.arange(0), *(np.arange(*self.starts[i : i + 2]) for i in members)]
        )

    @cached_property
    def knot_spans(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last time knot that each linear predictor depends on.

        Both are 0 for a predictor that involves no field that varies in time.
        """
        knot, has_time = self.places[1], self.has_time
        last = np.zeros(self.n_rows, dtype=knot.dtype)
        np.maximum.at(last, self.rows[has_time], knot[has_time])
        first = last.copy()
        np.minimum.at(first, self.rows[has_time], knot[has_time])
        return first, last

    @cached_property
    def n_pairs(self) -> float:
        """The number of products of two entries of the design matrix A that are summed in AᵀWA."""
        return float(np.square(np.bincount(self.rows).astype(float)).sum())

    @cached_property
    def reach(self) -> int:
        """The largest number of time steps that any one linear predictor spans."""
        first, last = self.knot_spans
        return int((last - first).max(initial=0))

    @property
    def is_sequential(self) -> bool:
        """Whether all space-time fields have the same number of knots, and none is cyclic."""
        counts = {field.n_knots for field in self.fields if field.domain is not None}
        return len(counts) <= 1 and not any(f.cyclic for f in self.fields)


class PrecisionInputs(NamedTuple):
    """The numerical values that define a posterior precision H = Q + AᵀWA for a fixed design.

    Q is the prior precision, A the design matrix and W the diagonal matrix of weights.
    """

    scales: list[Scales]  # the numbers that define each field's prior precision
    precisions: list[np.ndarray]  # the lower-triangle values of each set of random effects
    entries: np.ndarray  # (entry,): the values of A, in the design's order
    w: np.ndarray  # (row,): the diagonal of W
    for_gradient: bool = False  # whether a gradient will follow, so its work may start early


class Factorisation(Protocol):
    """A factorisation of the posterior precision H = Q + AᵀWA, and the operations that use it.

    Q is the prior precision, A the design matrix and W holds the weights. A solution is an array of
    latent values in the solver's own basis, whose last axis runs over the right-hand sides.
    """

    @property
    def log_det(self) -> float:
        """The log-determinant of the posterior precision minus that of the fields' prior precision.

        A solver may postpone its factorisation until this is read.
        """

    def solve(self, r: np.ndarray) -> np.ndarray:
        """Return H⁻¹Aᵀr, for the posterior precision H and the design matrix A.

        `r` has shape (observation, right-hand side). The result is in the solver's own basis.
        """

    def project(self, x: np.ndarray) -> np.ndarray:
        """Return the design matrix times k latent vectors `x`, with shape (observation, k).

        `x` is in the solver's own basis, and its last axis has length k.
        """

    def values(self, x: np.ndarray) -> np.ndarray:
        """Convert k latent vectors `x` from the solver's own basis to the design matrix's.

        The result has shape (latent value, k). Its rows are each field's values by time knot and
        mesh vertex, followed by the random effects.
        """

    def draw_from_noise(self, z: np.ndarray) -> np.ndarray:
        """Transform white noise into zero-mean latent vectors with the posterior covariance.

        `z` has a column of standard normal variates for each draw, and `Solver.noise_size` rows.
        The draws are in the solver's own basis, and run along the last axis.
        """

    def variances(self) -> np.ndarray:
        """Return the posterior variance of each linear predictor, the diagonal of A H⁻¹Aᵀ."""

    def covariances(self) -> np.ndarray:
        """Return the posterior covariances between linear predictors and latent values.

        There is one, Cov(ηᵢ, uⱼ), for each stored entry (i, j) of the design matrix.
        """

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        """Return the gradient of −log(det H / det Q₀) / 2 − tr(leftᵀ Q right) in the priors.

        H and Q are the posterior and prior precisions, and Q₀ is the fields' part of Q. `left` and
        `right` are fixed latent vectors in the solver's basis. Each field gets a list of
        dictionaries, whose sum is the gradient with respect to the named coefficients of its
        precision. Each set of random effects gets one, with the gradient for its precision's
        entries under "precision".
        """


class UnconstrainedFactorisation(Factorisation, Protocol):
    """A factorised posterior precision on which linear constraints can still be imposed."""

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return H⁻¹b and Q⁻¹b in the solver's basis, for the posterior and prior precisions H, Q.

        `b` has a row for each column of the design matrix, and a column for each right-hand side.
        It must be zero in the rows of the random effects.
        """


class Solver(Protocol):
    """A method of factorising the posterior precision, prepared for one design."""

    noise_size: int  # the number of standard normal variates that one draw needs
    takes_negative_weights: ClassVar[bool]

    def __init__(self, design: Design) -> None: ...

    @staticmethod
    def cost(design: Design) -> "SolverCost | None":
        """Estimate the solver's cost for `design`, or return None if it does not support it."""

    def condition(self, given: "PrecisionInputs") -> UnconstrainedFactorisation:
        """Factorise the posterior precision for the given prior, design entries and weights."""


@dataclass(frozen=True)
class SolverCost:
    """A rough estimate of a solver's cost for one log marginal likelihood and its gradient.

    `flops` counts floating-point operations, `memory` is in bytes, and `block` is the dimension of
    the dense blocks.
    """

    flops: float
    memory: float
    block: int
    solves_factorise: bool = False  # whether every solve recomputes the factor, to save memory
