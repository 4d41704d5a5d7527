"""The plan of a computation: its solvers, threads and block sizes, chosen once for its memory."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from pymc_demf.checks import positive
from pymc_demf.gmrf.solvers.groups import FieldGroup, Unsolvable, cost_of
from pymc_demf.gmrf.solvers.interface import SolverCost
from pymc_demf.gmrf.solvers.tridiagonal.solver import BlockTridiagonal, expected_schedule
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.analysis.roles import refusal
from pymc_demf.linalg.threads import SMALLEST_THREADED_BLOCK, blas_threads, blas_threads_for
from pymc_demf.memory import free_memory, memory_limit, require_memory
from pymc_demf.parallel.runners import Cluster
from pymc_demf.results.groups import Results, groups_of

# Below this many flops an evaluation is mostly Python, and threads would only wait for each other.
_WORTH_A_THREAD = 1e8
MAX_THREADS = 8
# Above this many flops, Dask's own delays are small beside one worker's share of an evaluation.
_WORTH_SPLITTING = 1e11
# A worker that runs whole evaluations survives this many times the memory that it has for results.
_SOFT_LIMIT = 1.5
_BLOCK_BYTES, _NEWTON_BYTES_PER_ROW = 2**26, 250
# The solvers leave this much for PyTensor's graphs and caches, where they can.
_BYTES_FOR_GRAPHS = 4e6


@dataclass(frozen=True, eq=False)
class Plan:
    """A model, with every choice of how to compute its Laplace approximation.

    It is made by `make_plan`, and never changes. An *evaluation* is the approximation and its
    gradient at one value of the hyperparameters.
    """

    model: LatentGaussianModel
    groups: list[FieldGroup]  # the fields that are factorised together, with their solvers
    limit: float | None  # the bytes that the user allows, if they gave a limit
    reserved: float = 0  # the bytes that the caller holds beside the evaluations, as for draws
    threads: int = 1  # how many evaluations run at once in this process

    @cached_property
    def cost(self) -> SolverCost:
        """The rough flops, bytes and largest dense matrix side of a log-density and gradient."""
        model = self.model
        cost = cost_of(model.design, self.groups, model.n_coefficients)
        newton = 0 if model.is_quadratic else _NEWTON_BYTES_PER_ROW * model.n_rows
        return replace(cost, memory=cost.memory + newton)

    @property
    def memory(self) -> float:
        """The bytes of the whole computation in this process, with all its threads."""
        return self.threads * self.cost.memory + self.reserved

    @property
    def is_split(self) -> bool:
        """Whether each evaluation of the marginal likelihood is divided among cluster workers."""
        return any(group.cluster for group in self.groups)

    @property
    def block_bytes(self) -> float:
        """The memory allowed for a block of draws of the latent field that are made together."""
        return min(_BLOCK_BYTES, (self.limit or np.inf) / 16)

    @property
    def max_saved_modes(self) -> float:
        """How many conditional modes of the latent field fit in the memory for caching them."""
        return 4 * self.block_bytes / (16 * self.model.n_rows)

    def limit_blas(self) -> AbstractContextManager[None]:
        """Return a context with one BLAS thread, unless the solvers' dense matrices are large."""
        # While a cluster does the work, idle threads here would only spin.
        return blas_threads_for(0 if self.is_split else self.cost.block)

    def without_cluster(self) -> "Plan":
        """Return this choice of solvers, revised if need be to run wholly in this process."""
        return _within_memory(self, 0) if self.is_split else self

    def prepare(self) -> None:
        """Build the solvers and eigenbases now, so that each worker does not build its own.

        An eigenbasis that was computed on several workers could also differ between them.
        """
        for group in self.groups:
            group.prepare()

    def require_memory(self) -> None:
        """Raise MemoryError if the computation exceeds the machine's memory or the user's limit."""
        model, needed = self.model, self.memory
        what = (
            f"Integrating out {model.n_field_values:,} field values from {model.n_rows:,} "
            "observations"
        )
        remedy = (
            "Use a coarser mesh or fewer knots, and let each observation depend on few of the "
            "field's values."
        )
        remedy += " Or keep fewer draws." if self.reserved > self.cost.memory else ""
        require_memory(needed, what, remedy)
        if self.limit and needed > self.limit:
            raise MemoryError(
                f"{what} needs at least {needed / 2**30:,.3g} GiB, and `memory` is "
                f"{self.limit / 2**30:,.3g} GiB. Raise it to {needed:.3g} bytes. {remedy}"
            )


def make_plan(
    model: LatentGaussianModel,
    limit: float | None = None,
    reserve: Callable[[Plan], float] = lambda plan: 0,
    cluster: Cluster | None = None,
) -> Plan:
    """Choose the quickest solvers and the most threads for a model that fit in memory.

    The memory is `limit` bytes, or by default what is free. `reserve(plan)` returns the bytes that
    the caller would hold beside the evaluations under a candidate plan. With a `cluster`, large
    evaluations are divided among its workers, and MemoryError is raised if they are too small. A
    plan is returned even if this machine is too small: `Plan.require_memory` checks that.
    """
    try:
        plan = _within_memory(Plan(model, model.split_groups(model.design), limit), 0)
    except Unsolvable as error:
        raise refusal(model.field_names[error.number], error.reason) from None
    reserved = reserve(plan)
    plan = (cluster and _split_over(cluster, plan)) or _within_memory(plan, reserved)
    # Each thread adds to what the caller holds, which may leave memory for fewer threads.
    threads = _useful_threads(plan, reserved)
    threads = min(threads, _useful_threads(plan, reserve(replace(plan, threads=threads))))
    plan = replace(plan, threads=threads)
    return replace(plan, reserved=reserve(plan))


def _unlimited(plan: Plan) -> Plan:
    """Return a copy of `plan` that uses the quickest local solvers, whatever memory they need."""
    return replace(plan, groups=[group.within(np.inf) for group in plan.groups])


def _within_memory(plan: Plan, reserved: float) -> Plan:
    """Return a copy of `plan` with the quickest local solvers that leave `reserved` bytes free.

    Fields that are factorised separately share the remaining memory in proportion to what each
    solver could use.
    """
    unlimited = _unlimited(plan)
    factors = sum(group.cost.memory for group in unlimited.groups) or 1.0
    available = (plan.limit or free_memory()) - reserved - (unlimited.cost.memory - factors)
    available -= _BYTES_FOR_GRAPHS
    groups = [group.within(available * group.cost.memory / factors) for group in unlimited.groups]
    return replace(plan, groups=groups)


def _split_over(cluster: Cluster, plan: Plan) -> Plan | None:
    """Return a copy of `plan` whose large factorisations are divided among a cluster's workers.

    Return None unless evaluating the marginal likelihood is slow, or too large for one worker.
    Raise MemoryError if the cluster cannot hold an evaluation either way.
    """
    available = cluster.capacity()[1]
    unlimited = _unlimited(plan)
    too_large, groups = unlimited.cost.memory > _SOFT_LIMIT * available, []
    for group in unlimited.groups:
        flops = group.cost.flops
        if group.blocks and (
            too_large or (flops > _WORTH_SPLITTING and group.costs[BlockTridiagonal].flops <= flops)
        ):
            expected_schedule(cluster, group.blocks)
            group = group.on_cluster(cluster)
        groups.append(group)
    if (split := replace(plan, groups=groups)).is_split:
        return split
    if too_large:
        raise MemoryError(
            f"An evaluation takes about {unlimited.cost.memory / 2**30:,.1f} GiB, and each of the "
            f"workers' threads has {available / 2**30:,.1f} GiB. Only fields with a sparse "
            "precision on one interval of knots can be split over workers. Give the workers more "
            "memory, or fewer threads."
        )
    return None


def _useful_threads(plan: Plan, reserved: float) -> int:
    """Return how many threads should evaluate the marginal likelihood at once, under `plan`.

    They must leave `reserved` bytes free. It is one if evaluations are tiny, run on a cluster, or
    have dense matrices large enough for BLAS to keep the cores busy.
    """
    cost = plan.cost
    if plan.is_split or cost.block >= SMALLEST_THREADED_BLOCK or cost.flops < _WORTH_A_THREAD:
        return 1
    affordable = (min(plan.limit or memory_limit() / 2, free_memory()) - reserved) // cost.memory
    return int(max(min(blas_threads(), affordable, MAX_THREADS), 1))


def read_limit(memory: float | None) -> float | None:
    """Check the user's limit `memory`, a number of bytes or None, and return it.

    Raise ValueError unless it is None or a positive, finite number.
    """
    return None if memory is None else positive(memory, "memory")


def limit_of(idata: Results) -> float | None:
    """Return the memory limit in bytes that was passed to `fit` to make `idata`, or None."""
    return groups_of(idata).get("sample_stats", xr.Dataset()).attrs.get("memory")
