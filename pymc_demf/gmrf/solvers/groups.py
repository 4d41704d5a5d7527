"""The division of the fields into independent groups, and the choice of a solver for each."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_demf.gmrf.prior.combinations import is_modal, why_not_modal, why_not_sparse
from pymc_demf.gmrf.solvers.cholesky import SparseCholesky
from pymc_demf.gmrf.solvers.curvature.negative import WithNegativeWeights
from pymc_demf.gmrf.solvers.curvature.rows import RotatedPattern
from pymc_demf.gmrf.solvers.filter import KalmanFilter
from pymc_demf.gmrf.solvers.interface import Design, Solver, SolverCost
from pymc_demf.gmrf.solvers.kriging import Kriging
from pymc_demf.gmrf.solvers.nuggets import Nuggets, has_nuggets, without_nuggets
from pymc_demf.gmrf.solvers.summands import Summands, in_components
from pymc_demf.gmrf.solvers.tridiagonal.schedule import Blocks, in_memory
from pymc_demf.gmrf.solvers.tridiagonal.solver import BlockTridiagonal
from pymc_demf.memory import memory_limit
from pymc_demf.parallel.runners import Cluster

SOLVERS: tuple[type[Solver], ...] = (KalmanFilter, BlockTridiagonal, SparseCholesky, Kriging)
# The time of the likelihood and the solves for each linear predictor, in a factorisation's flops.
_FLOPS_PER_ROW = 4e4
# Memory held outside the solvers: by the model, the design matrix and Newton's method.
_BYTES_PER_ROW, _BYTES_PER_COVARIATE, _BYTES_PER_ENTRY = 200, 28, 44
# A likelihood that joins linear predictors needs this much more for each of the solvers' entries.
_BYTES_PER_ROTATED_ENTRY = 120

GroupSolver = Solver | WithNegativeWeights | Nuggets
"""A solver, perhaps extended to accept negative weights or to eliminate nuggets."""


class Unsolvable(ValueError):
    """An error raised if no solver applies to a design matrix.

    `number` is the index of the field to blame, and `reason` completes a sentence about that field.
    """

    def __init__(self, number: int, reason: str) -> None:
        super().__init__(number, reason)
        self.number, self.reason = number, reason


@dataclass(frozen=True, eq=False)
class FieldGroup:
    """Fields that enter the same linear predictors, and the solvers chosen to condition them.

    The solvers are those that need at most `max_bytes` of memory, or else the smallest. With a
    `cluster`, the only solver is the block-tridiagonal one, which runs on the cluster's workers.
    Rows and entries are those of `Design.for_solvers`.
    """

    design: Design  # the group's own part of the design matrix
    rows: slice | np.ndarray  # the positions of that part's rows in the whole design matrix
    columns: np.ndarray  # the same for its columns
    entries: slice | np.ndarray  # the same for its stored entries
    parameters: list[slice]  # the position of each member's parameters in `Prior.parameters`
    inner: Design  # what the solvers see: no nuggets, and rational fields as their summands
    costs: dict[type[Solver], SolverCost]  # of each solver that applies, given unlimited memory
    blocks: Blocks | None  # the block-tridiagonal structure, if that solver applies
    rotated: RotatedPattern | None  # how the whole design's rows derive from the linear predictors
    max_bytes: float
    cluster: Cluster | None = None
    _solvers: dict[type[Solver], GroupSolver] = field(default_factory=dict, init=False)

    def within(self, max_bytes: float) -> "FieldGroup":
        """Return a copy of this group of fields to be solved locally, ideally in `max_bytes`."""
        return replace(self, max_bytes=max_bytes, cluster=None)

    def on_cluster(self, cluster: Cluster) -> "FieldGroup":
        """Return this group with each factorisation divided by time among a cluster's workers."""
        return replace(self, cluster=cluster)

    @cached_property
    def _chosen(self) -> dict[type[Solver], SolverCost]:
        """The linear solvers that fit the memory limit, quickest first, with their costs.

        If none fits, the smallest is given. With a cluster, only the block-tridiagonal solver is
        given, and its memory counts this process alone.
        """
        costs = self.costs.copy()
        if self.cluster:
            memory = _BYTES_PER_ENTRY * len(self.inner.rows)
            whole = costs[BlockTridiagonal]
            return {BlockTridiagonal: SolverCost(whole.flops, memory, whole.block)}
        if self.blocks:
            costs[BlockTridiagonal] = in_memory(self.blocks, self.max_bytes)[1]
        allowed = max(self.max_bytes, min(cost.memory for cost in costs.values()))
        quickest_first = sorted(costs.items(), key=lambda item: item[1].flops)
        return {kind: cost for kind, cost in quickest_first if cost.memory <= allowed}

    @property
    def cost(self) -> SolverCost:
        """The flops, bytes and dense block size of the quickest solver that memory allows."""
        return next(iter(self._chosen.values()))

    def prepare(self) -> None:
        """Build the quickest solver now rather than on first use, with any eigenbasis it needs."""
        self.solver(negative_weights=False)
        for member in self.design.fields:
            if member.drifts or next(iter(self._chosen)) not in (BlockTridiagonal, SparseCholesky):
                _ = member.mesh.eigenbasis

    def solver(self, negative_weights: bool) -> GroupSolver:
        """Return the quickest solver for these fields' posterior precision that memory allows.

        With `negative_weights`, which arise from a likelihood that is not log-concave, one that
        accepts them directly is preferred. Each solver is built on first use.
        """
        kind = min(self._chosen, key=lambda x: negative_weights and not x.takes_negative_weights)
        if kind not in self._solvers:
            built = (
                BlockTridiagonal(self.inner, self.max_bytes, self.cluster)
                if kind is BlockTridiagonal
                else kind(self.inner)
            )
            inner = built if kind.takes_negative_weights else WithNegativeWeights(self.inner, built)
            nuggets, summed = has_nuggets(self.design), cast(Solver, inner)
            if any(x.poles for x in self.design.fields):
                outer = without_nuggets(self.design) if nuggets else self.design
                summed = cast(Solver, Summands(outer, inner))
            self._solvers[kind] = Nuggets(self.design, summed) if nuggets else summed
        return self._solvers[kind]


def split_groups(design: Design, negative_weights: bool = False) -> list[FieldGroup]:
    """Divide the fields and random effects into groups that share no observation's curvature.

    The groups are independent given the fixed effects, and so are factorised separately. A model of
    fixed effects alone has one empty group. If
    `negative_weights` are expected, only solvers that accept them directly are considered, where
    there are any. Raise `Unsolvable` if no solver applies to one of the groups.
    """
    rotated, design = design.rotated, design.for_solvers
    shape = (design.n_rows, len(design.starts) - 1)
    marks = np.ones(len(design.rows), dtype=bool)
    touches = sparse.csr_array((marks, (design.rows, design.places[0])), shape)
    count, label = connected_components(touches.T @ touches)
    members = (np.flatnonzero(label == i) for i in range(max(count, 1)))
    return [_group(design, own, rotated, negative_weights) for own in members]


def _group(
    whole: Design, members: np.ndarray, rotated: RotatedPattern | None, negative_weights: bool
) -> FieldGroup:
    """Return some latent terms' part of the design matrix `whole`, with each solver's cost for it.

    `members` indexes the fields followed by the sets of random effects, and `rotated` says how
    the rows derive from the linear predictors. Solvers that would be slow with `negative_weights`
    are left out if those are expected. Raise `Unsolvable` if no solver applies.
    """
    is_whole = (
        len(members) == len(whole.starts) - 1 and np.bincount(whole.rows, None, whole.n_rows).all()
    )
    design, entries, rows = (whole, slice(None), slice(None)) if is_whole else whole.only(members)
    inner = in_components(without_nuggets(design) if has_nuggets(design) else design)
    kinds = SOLVERS if design.fields else (SparseCholesky,)
    costs = {kind: cost for kind in kinds if (cost := kind.cost(inner))}
    if not costs:
        raise _conflict(whole, members)
    if negative_weights:
        costs = {kind: x for kind, x in costs.items() if kind.takes_negative_weights} or costs
    parameters = [slice(*whole.parameter_starts[i : i + 2]) for i in members]
    blocks = Blocks.of(inner) if BlockTridiagonal in costs else None
    columns = whole.columns_of(members)
    return FieldGroup(
        design, rows, columns, entries, parameters, inner, costs, blocks, rotated, memory_limit()
    )


def _conflict(design: Design, members: np.ndarray) -> Unsolvable:
    """Return the error that explains why no one solver can handle some latent terms together.

    `members` indexes them among the design's fields and sets of random effects. The cause is that
    one term has no sparse precision matrix, while another can be handled only through one.
    """
    members = members[members < len(design.fields)]
    if all(is_modal(design.fields[i]) for i in members):
        return Unsolvable(
            members[0], "has no sparse precision, which the sparse random effects beside it need"
        )
    (number, not_sparse), (_, not_modal) = (
        next((i, reason) for i in members if (reason := why_not(design.fields[i])))
        for why_not in (why_not_sparse, why_not_modal)
    )
    return Unsolvable(
        number,
        f"has no sparse precision ({not_sparse}), and shares a linear predictor with a field that "
        f"needs one ({not_modal})",
    )


def cost_of(design: Design, groups: list[FieldGroup], n_coefficients: int) -> SolverCost:
    """Return the flops and memory of one Laplace approximation and its gradient.

    They include the `groups`' factorisations, the solves for the fixed effects, the likelihood, and
    the arrays that Newton's method holds. `design` is the pattern of the whole design matrix, and
    `n_coefficients` counts the fixed effects.
    """
    rotated, design = design.rotated, design.for_solvers
    costs, rows, count = [group.cost for group in groups], design.n_rows, float(n_coefficients)
    # Each coefficient takes a solve, which reads the factor, and a share of the gradient.
    factors = sum(cost.memory for cost in costs)
    flops = sum(cost.flops for cost in costs) + _FLOPS_PER_ROW * rows
    flops += count * (2 * factors + rows * (8 * count + 600) + 4 * count**2)
    memory = factors + _BYTES_PER_ENTRY * len(design.rows) + 64 * count**2
    memory += _BYTES_PER_ROTATED_ENTRY * len(rotated.rows) if rotated else 0
    memory += 40 * (count + 4) * design.n_columns
    memory += rows * (_BYTES_PER_ROW + _BYTES_PER_COVARIATE * count)
    return SolverCost(
        flops, memory, max(cost.block for cost in costs), any(x.solves_factorise for x in costs)
    )
