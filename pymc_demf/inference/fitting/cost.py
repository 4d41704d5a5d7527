"""The estimation of a fit's memory and time, before it starts."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm

from pymc_demf.checks import whole
from pymc_demf.gmrf.solvers.tridiagonal.schedule import Spread, spread_cost
from pymc_demf.gmrf.solvers.tridiagonal.solver import expected_schedule
from pymc_demf.inference.analysis.description import MANY_HYPERPARAMETERS, describe
from pymc_demf.inference.drawing.completion import FIELD_MEMORY, read_field_memory, stored_bytes
from pymc_demf.inference.fitting.budget import held_by_fit
from pymc_demf.inference.fitting.draws import number_of_references
from pymc_demf.inference.fitting.exploration.importance import number_of_proposals
from pymc_demf.inference.marginal.information import has_information
from pymc_demf.inference.marginal.plan import Plan, make_plan, read_limit
from pymc_demf.linalg.lapack import gemm
from pymc_demf.memory import memory_limit
from pymc_demf.parallel.workers import Executor, cluster_of

# The time of a value relative to a value and gradient; and the time of a search for the conditional
# mode relative to one Newton step.
_VALUE_SHARE, _SEARCH = 0.45, 1.6
# Seconds that do not shrink with the problem: reading the model, an evaluation, and a drawn value.
_READING, _PER_EVALUATION, _PER_DRAWN_VALUE = 0.4, 0.004, 6e-8
# So many Gaussian observations usually make the posterior sharp enough for the first design.
_MANY_ROWS = 1e5


@dataclass(frozen=True)
class FitCost:
    """The estimated memory of a fit, in bytes on the calling machine, and its rough time.

    `summary` says which variables are integrated out. Printing the object gives all this in words.
    """

    memory: float
    seconds: float
    seconds_per_gradient: float
    summary: str = ""
    workers: int = 0  # how many workers each evaluation is divided among
    flops_per_gradient: float = 0
    bytes_per_gradient: float = 0  # on the network, to, from and between those workers

    def __str__(self) -> str:
        verdict = "" if self.memory <= memory_limit() else " That is more than this machine has."
        split = f", split over {self.workers} workers" * bool(self.workers)
        return (
            f"About {self.memory / 2**30:,.1f} GiB.{verdict} Roughly {_duration(self.seconds)} in "
            f"all, and {_duration(self.seconds_per_gradient)} for a value and gradient{split}. "
            f"{self.summary}"
        )


def estimate_cost(
    model: pm.Model | None = None,
    draws: int = 1000,
    *,
    proposals: int | None = None,
    field_memory: float = FIELD_MEMORY,
    memory: float | None = None,
    executor: Executor | None = None,
) -> FitCost:
    """Estimate the memory and time that `fit` would take on this machine, without fitting.

    The time comes from a count of flops and a short test of this machine, and can be out by a
    factor of two. It also answers for a model that `fit` refuses as too big.

    Parameters
    ----------
    model : pm.Model, optional
        The model to be fitted. By default, the model in context.
    draws : int, default 1000
        The number of posterior draws.
    proposals : int, optional
        The number of points in each round of importance sampling, if that is to replace the
        interpolation of the hyperparameters' posterior.
    field_memory : float, default 2**30
        The bytes allowed for storing the fields' draws.
    memory : float, optional
        The bytes that the computation may take on this machine. By default, what is free. A lower
        limit costs time, never accuracy.
    executor : concurrent.futures.Executor or distributed.Client, optional
        The workers that would run the fit. A cluster's workers are taken to be as quick as one
        core here, and its network to cost no time.

    Returns
    -------
    FitCost
        An object with `memory` in bytes, `seconds` and `seconds_per_gradient`. Printed, it also
        says what is integrated out, and why each other Gaussian variable is not.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> rng = np.random.default_rng(0)
    >>> xy = rng.uniform(size=(60, 2))
    >>> y = np.sin(4 * xy[:, 0]) + rng.normal(0, 0.3, 60)
    >>> mesh = demf.Mesh.from_points(xy, max_edge=0.3, offset=0.5, cutoff=0.15)
    >>> with pm.Model() as model:
    ...     sigma = demf.PCSigma("sigma", upper=3, prob=0.05)
    ...     u = demf.Matern("u", mesh, sigma=sigma, range_space=1)
    ...     _ = pm.Normal("y", pm.Normal("level") + demf.project(u, xy), 0.3, observed=y)
    >>> cost = demf.estimate_cost(model)
    >>> cost.memory < 2**30
    True
    >>> cost.summary
    'Integrated out: u, level. Hyperparameters: sigma.'
    """
    draws, limit = whole(draws, "draws"), read_limit(memory)
    field_memory, cluster = read_field_memory(field_memory, limit), cluster_of(executor)
    description, held = describe(pm.modelcontext(model)), partial(held_by_fit, draws, field_memory)
    stored, notes = stored_bytes(description, draws, field_memory), [description.summary]
    try:
        plan = make_plan(description, limit, held, cluster)
    except MemoryError as error:
        plan, notes = make_plan(description, limit, held), [str(error), *notes]
    spread = _spread(plan)
    speed = _flops_per_second(plan)
    step = (spread.longest / speed + _PER_EVALUATION) * (1 if plan.model.is_quadratic else _SEARCH)
    in_turn, at_once = _evaluations(plan, draws, proposals, bool(stored))
    n_workers = len(cluster.capacity()[0]) if cluster and not plan.is_split else plan.threads
    seconds = (
        _READING
        + step * in_turn
        + (step * at_once + _PER_DRAWN_VALUE * stored / 8) / n_workers**0.8
    )
    if limit and plan.memory > limit:
        notes.insert(0, "That is the least that the fit can take, and more than `memory`.")
    totals = spread.workers, spread.flops, spread.bytes_sent
    return FitCost(float(plan.memory), float(seconds), float(step), " ".join(notes), *totals)


def _evaluations(
    plan: Plan, draws: int, proposals: int | None, stored: bool
) -> tuple[float, float]:
    """Return the expected work of a fit that is sequential, and the work that can run in parallel.

    Both are counted in evaluations of a value and gradient. `stored` says whether the fields' draws
    are made during the fit. `plan` holds the model and its solvers' costs. `proposals` is the
    number of importance sampling points in each round, if the user chose one.
    """
    size = plan.model.hyperparameters.size
    if proposals is not None or size > MANY_HYPERPARAMETERS:
        count = number_of_proposals(proposals and whole(proposals, "proposals", 32), size)
        points = _VALUE_SHARE * (count + min(count, draws) * stored)
    elif not size or (plan.model.is_quadratic and plan.model.n_rows > _MANY_ROWS):
        points = _VALUE_SHARE
    else:
        points = 3 * (size + 1) + _VALUE_SHARE * number_of_references(0.5)
    return (7 if has_information(plan) else 5 + size) * bool(size), size + 1 + points


def _spread(plan: Plan) -> Spread:
    """Return the workers, flops and network traffic of one log-density and its gradient.

    Flops are counted both in total and on the critical path. `plan` holds the model and its
    solvers. Factorisations that are not divided among a cluster's workers count as serial work.
    """
    total, columns = Spread(0, plan.cost.flops, plan.cost.flops, 0), plan.model.n_coefficients + 1
    for group in plan.groups:
        if group.cluster and group.blocks:
            own = spread_cost(
                group.blocks,
                expected_schedule(group.cluster, group.blocks),
                group.design.n_rows,
                2 * columns,
            )
            total = Spread(
                max(total.workers, own.workers),
                total.flops + own.flops - group.cost.flops,
                total.longest + own.longest - group.cost.flops,
                total.bytes_sent + own.bytes_sent,
            )
    return total


def _flops_per_second(plan: Plan) -> float:
    """Measure this machine's speed by multiplying matrices the size of the solvers' dense blocks.

    `plan` gives that size, and the limit on BLAS threads.
    """
    side = int(np.clip(plan.cost.block, 100, 800))
    (a, out), times = np.ones((2, side, side)), []
    with plan.limit_blas():
        for _ in range(5):
            began = time.perf_counter()
            gemm(1.0, a, 0, a, 0, 0.0, out)
            times.append(time.perf_counter() - began)
    return 2 * side**3 / float(np.median(times))


def _duration(seconds: float) -> str:
    """Return a number of seconds as text with two significant digits, in s, min or h."""
    unit, name = (3600, "h") if seconds > 6000 else (60, "min") if seconds > 100 else (1, "s")
    return f"{float(f'{seconds / unit:.2g}'):g} {name}"
