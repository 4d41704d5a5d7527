"""Splitting the fields into groups that share no row, and choosing a solver for each."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_demf.gmrf.prior.combinations import why_not_modal, why_not_sparse
from pymc_demf.gmrf.solvers.assembled import Assembled, Sparse, Sweep
from pymc_demf.gmrf.solvers.filter import Filter
from pymc_demf.gmrf.solvers.interface import Design, NotPositiveDefinite, Solver
from pymc_demf.gmrf.solvers.kriging import Kriging
from pymc_demf.memory import memory_limit

SOLVERS: tuple[type[Solver], ...] = (Filter, Sweep, Sparse, Kriging)


class Unsolvable(ValueError):
    """No solver takes a design, because of the field with this `number` in it."""

    def __init__(self, number: int, reason: str) -> None:
        super().__init__(number, reason)
        self.number, self.reason = number, reason


class FieldGroup:
    """Fields that share rows, with the solvers that can take them, cheapest first."""

    def __init__(self, whole: Design, members: np.ndarray) -> None:
        self.parameters = [slice(*whole.parameter_starts[i : i + 2]) for i in members]
        self.columns = np.concatenate([np.arange(*whole.starts[i : i + 2]) for i in members])
        self.entries: slice | np.ndarray = slice(None)
        self.rows: slice | np.ndarray = slice(None)
        self.design = whole
        if (
            len(members) < len(whole.fields)
            or not np.bincount(whole.rows, None, whole.n_rows).all()
        ):
            self.entries = np.flatnonzero(np.isin(whole.places[0], members))
            self.rows, rows = np.unique(whole.rows[self.entries], return_inverse=True)
            columns = np.searchsorted(self.columns, whole.columns[self.entries])
            fields = tuple(whole.fields[i] for i in members)
            self.design = Design(fields, len(self.rows), rows, columns)
        costs = {kind: cost for kind in SOLVERS if (cost := kind.cost(self.design))}
        if not costs:
            raise _conflict(whole, members)
        room = max(memory_limit(), min(cost.memory for cost in costs.values()))
        fitting = [kind for kind in costs if costs[kind].memory <= room]
        self._kinds = sorted(fitting, key=lambda kind: costs[kind].flops)
        self.cost = costs[self._kinds[0]]
        self._solvers: dict[type[Solver], Solver] = {}

    def prepare(self) -> None:
        """Make the usual solver now, and any eigenbasis that it needs."""
        if not isinstance(self.solver(negative_weights=False), Assembled):
            for field in self.design.fields:
                _ = field.mesh.eigenbasis

    def solver(self, negative_weights: bool) -> Solver:
        """The cheapest solver that takes such weights, made on first use."""
        for kind in self._kinds:
            if kind.takes_negative_weights or not negative_weights:
                if kind not in self._solvers:
                    self._solvers[kind] = kind(self.design)
                return self._solvers[kind]
        raise NotPositiveDefinite(
            "a likelihood that is not log-concave needs fields with a sparse precision: a fixed, "
            "whole order and a `time_basis` other than 'exact'"
        )


def split_groups(design: Design) -> list[FieldGroup]:
    """Fields that share no row are independent given the coefficients, and are solved apart."""
    shape = (design.n_rows, len(design.fields))
    marks = np.ones(len(design.rows), dtype=bool)
    touches = sparse.csr_array((marks, (design.rows, design.places[0])), shape)
    count, label = connected_components(touches.T @ touches)
    return [FieldGroup(design, np.flatnonzero(label == i)) for i in range(count)]


def _conflict(design: Design, members: np.ndarray) -> Unsolvable:
    """The error for a group in which one field needs the modes, and another a sparse precision."""
    (number, not_sparse), (_, not_modal) = (
        next((i, reason) for i in members if (reason := why_not(design.fields[i])))
        for why_not in (why_not_sparse, why_not_modal)
    )
    return Unsolvable(
        number,
        f"has no sparse precision ({not_sparse}), and shares rows with a field that needs one "
        f"({not_modal})",
    )
