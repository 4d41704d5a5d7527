"""Splitting the fields into groups that share no row, and choosing a solver for each."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_demf.gmrf.prior.combinations import why_not_modal, why_not_sparse
from pymc_demf.gmrf.solvers.assembled import Sparse, Sweep
from pymc_demf.gmrf.solvers.filter import Filter
from pymc_demf.gmrf.solvers.interface import Design, NotPositiveDefinite, Solver
from pymc_demf.gmrf.solvers.kriging import Kriging
from pymc_demf.memory import memory_limit

SOLVERS: tuple[Any, ...] = (Filter, Sweep, Sparse, Kriging)


class Unsolvable(ValueError):
    """No solver takes this design. The arguments are the number of a field in it, and why."""


class Group:
    """Fields that share rows, with the solvers that can take them, cheapest first."""

    def __init__(self, whole: Design, members: np.ndarray) -> None:
        self.parameters = [slice(*whole.parameter_starts[i : i + 2]) for i in members]
        self.columns = np.concatenate([np.arange(*whole.starts[i : i + 2]) for i in members])
        self.entries: Any = slice(None)
        self.rows: Any = slice(None)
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
            modal, sparse_ = (
                next((i, reason) for i in members if (reason := why_not(whole.fields[i])))
                for why_not in (why_not_sparse, why_not_modal)
            )
            raise Unsolvable(
                modal[0],
                f"has no sparse precision ({modal[1]}), and shares rows with a field that needs "
                f"one ({sparse_[1]})",
            )
        room = max(memory_limit(), min(cost.memory for cost in costs.values()))
        fitting = [kind for kind in costs if costs[kind].memory <= room]
        self._kinds = sorted(fitting, key=lambda kind: costs[kind].flops)
        self.cost = costs[self._kinds[0]]
        self._solvers: dict[Any, Solver] = {}

    def solver(self, negative_weights: bool) -> Solver:
        for kind in self._kinds:
            if kind.takes_negative_weights or not negative_weights:
                if kind not in self._solvers:
                    self._solvers[kind] = kind(self.design)
                return self._solvers[kind]
        raise NotPositiveDefinite(
            "a likelihood that is not log-concave needs fields with a sparse precision: a fixed, "
            "whole order and a `time_basis` other than 'exact'"
        )


def split_groups(design: Design) -> list[Group]:
    """Fields that share no row are independent given the coefficients, and are solved apart."""
    shape = (design.n_rows, len(design.fields))
    marks = np.ones(len(design.rows), dtype=bool)
    touches = sparse.csr_array((marks, (design.rows, design.places[0])), shape)
    count, label = connected_components(touches.T @ touches)
    return [Group(design, np.flatnonzero(label == i)) for i in range(count)]
