"""Splitting the fields into groups that share no row, and choosing a solver for each."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_demf.gmrf.prior.combinations import is_modal, why_not_modal, why_not_sparse
from pymc_demf.gmrf.solvers.cholesky import SparseCholesky
from pymc_demf.gmrf.solvers.filter import KalmanFilter
from pymc_demf.gmrf.solvers.interface import Design, NotPositiveDefinite, Solver, SolverCost
from pymc_demf.gmrf.solvers.kriging import Kriging
from pymc_demf.gmrf.solvers.nuggets import Nuggets, has_nuggets, without_nuggets
from pymc_demf.gmrf.solvers.tridiagonal.schedule import Blocks, in_memory
from pymc_demf.gmrf.solvers.tridiagonal.solver import BlockTridiagonal
from pymc_demf.memory import memory_limit
from pymc_demf.parallel.runners import Cluster

SOLVERS: tuple[type[Solver], ...] = (KalmanFilter, BlockTridiagonal, SparseCholesky, Kriging)
# What the likelihood and the solves cost, in the flops of a factorisation that take as long.
_FLOPS_PER_ROW = 4e4
# Held outside the solvers: by the model, the design and the search for the mode.
_BYTES_PER_ROW, _BYTES_PER_COVARIATE, _BYTES_PER_ENTRY = 200, 28, 44


class Unsolvable(ValueError):
    """No solver takes a design, because of the field with this `number` in it."""

    def __init__(self, number: int, reason: str) -> None:
        super().__init__(number, reason)
        self.number, self.reason = number, reason


class FieldGroup:
    """Fields that share rows, with the solvers that can take them, cheapest first."""

    def __init__(self, whole: Design, members: np.ndarray) -> None:
        self.parameters = [slice(*whole.parameter_starts[i : i + 2]) for i in members]
        self.columns = whole.columns_of(members)
        self.entries: slice | np.ndarray = slice(None)
        self.rows: slice | np.ndarray = slice(None)
        self.design = whole
        if (
            len(members) < len(whole.starts) - 1
            or not np.bincount(whole.rows, None, whole.n_rows).all()
        ):
            self.design, self.entries, self.rows = whole.only(members)
        self._inner = without_nuggets(self.design) if has_nuggets(self.design) else self.design
        self._costs = {kind: cost for kind in SOLVERS if (cost := kind.cost(self._inner))}
        if not self._costs:
            raise _conflict(whole, members)
        self.blocks = Blocks.of(self._inner) if BlockTridiagonal in self._costs else None
        self.keep_within(memory_limit())

    def keep_within(self, room: float) -> None:
        """Choose the quickest solvers that fit in so many bytes, or else the smallest."""
        costs = self._costs | (
            {BlockTridiagonal: in_memory(self.blocks, room)[1]} if self.blocks else {}
        )
        allowed = max(room, min(cost.memory for cost in costs.values()))
        self._kinds = sorted(
            (x for x in costs if costs[x].memory <= allowed), key=lambda x: costs[x].flops
        )
        self.cost, self._room = costs[self._kinds[0]], room
        self.cluster: Cluster | None = None
        self._solvers: dict[type[Solver], Solver | Nuggets] = {}

    def spread_over(self, cluster: Cluster) -> None:
        """Sweep on the cluster's workers, until `keep_within` is called."""
        own = SolverCost(
            self._costs[BlockTridiagonal].flops,
            _BYTES_PER_ENTRY * len(self._inner.rows),
            self._costs[BlockTridiagonal].block,
        )
        self._kinds, self.cost, self.cluster, self._solvers = [BlockTridiagonal], own, cluster, {}

    @property
    def sweep_slowdown(self) -> float:
        """The sweep's flops over the present solver's, or infinity if it cannot sweep."""
        return self._costs[BlockTridiagonal].flops / self.cost.flops if self.blocks else np.inf

    def prepare(self) -> None:
        """Make the usual solver now, and any eigenbasis that it needs."""
        self.solver(negative_weights=False)
        if self._kinds[0] not in (BlockTridiagonal, SparseCholesky):
            for field in self.design.fields:
                _ = field.mesh.eigenbasis

    def solver(self, negative_weights: bool) -> Solver | Nuggets:
        """The cheapest solver that takes such weights, made on first use."""
        for kind in self._kinds:
            if kind.takes_negative_weights or not negative_weights:
                if kind not in self._solvers:
                    inner = (
                        BlockTridiagonal(self._inner, self._room, self.cluster)
                        if kind is BlockTridiagonal
                        else kind(self._inner)
                    )
                    plain = self._inner is self.design
                    self._solvers[kind] = inner if plain else Nuggets(self.design, inner)
                return self._solvers[kind]
        raise NotPositiveDefinite(
            "a likelihood that is not log-concave needs fields with a sparse precision: a fixed, "
            "whole order and a `time_basis` other than 'exact'"
        )


def split_groups(design: Design) -> list[FieldGroup]:
    """Fields that share no row are independent given the coefficients, and are solved apart."""
    shape = (design.n_rows, len(design.starts) - 1)
    marks = np.ones(len(design.rows), dtype=bool)
    touches = sparse.csr_array((marks, (design.rows, design.places[0])), shape)
    count, label = connected_components(touches.T @ touches)
    return [FieldGroup(design, np.flatnonzero(label == i)) for i in range(count)]


def _conflict(design: Design, members: np.ndarray) -> Unsolvable:
    """The error for a group in which one field needs the modes, and another a sparse precision."""
    members = members[members < len(design.fields)]
    if all(is_modal(design.fields[i]) for i in members):
        return Unsolvable(
            members[0], "has no sparse precision, which sparse effects need beside it"
        )
    (number, not_sparse), (_, not_modal) = (
        next((i, reason) for i in members if (reason := why_not(design.fields[i])))
        for why_not in (why_not_sparse, why_not_modal)
    )
    return Unsolvable(
        number,
        f"has no sparse precision ({not_sparse}), and shares rows with a field that needs one "
        f"({not_modal})",
    )


def cost_of(design: Design, groups: list[FieldGroup], n_coefficients: int) -> SolverCost:
    """That of a `Posterior`, with the likelihood and all else that the search for a mode holds."""
    costs, rows, count = [group.cost for group in groups], design.n_rows, float(n_coefficients)
    # Each coefficient takes a solve, which reads the factor, and a share of the gradient.
    factors = sum(cost.memory for cost in costs)
    flops = sum(cost.flops for cost in costs) + _FLOPS_PER_ROW * rows
    flops += count * (2 * factors + rows * (8 * count + 600) + 4 * count**2)
    memory = factors + _BYTES_PER_ENTRY * len(design.rows) + 64 * count**2
    memory += 40 * (count + 4) * design.n_columns
    memory += rows * (_BYTES_PER_ROW + _BYTES_PER_COVARIATE * count)
    return SolverCost(
        flops, memory, max(cost.block for cost in costs), any(x.solves_factorise for x in costs)
    )
