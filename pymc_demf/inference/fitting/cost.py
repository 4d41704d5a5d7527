"""What a fit will take, before it starts."""

import time
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_demf.checks import whole
from pymc_demf.gmrf.solvers.tridiagonal.schedule import Spread, spread_cost
from pymc_demf.gmrf.solvers.tridiagonal.solver import schedule_on
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.fitting.draws import number_of_anchors
from pymc_demf.inference.fitting.explore import MANY_PARAMETERS, is_costly, number_of_proposals
from pymc_demf.inference.fitting.resources import arrange, held_for_draws, read_field_memory
from pymc_demf.inference.marginal.completion import FIELD_MEMORY, stored_bytes
from pymc_demf.inference.marginal.information import has_information
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood, read_limit
from pymc_demf.linalg.lapack import gemm
from pymc_demf.memory import memory_limit
from pymc_demf.parallel.workers import Executor, cluster_of

# What a value takes beside a value and gradient; and a search for the mode beside one Newton step.
_VALUE_SHARE, _SEARCH = 0.45, 1.6
# Seconds that do not shrink with the problem: reading the model, an evaluation, and a drawn value.
_READING, _PER_EVALUATION, _PER_DRAWN_VALUE = 0.4, 0.006, 6e-8


@dataclass(frozen=True)
class FitCost:
    """The result of `estimate_cost`. Memory is in bytes, on the calling machine."""

    memory: float
    seconds: float
    seconds_per_gradient: float
    summary: str = ""
    workers: int = 0  # that each evaluation is split over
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
    """The memory and rough time that `fit` would take here, with these arguments.

    Nothing is factorised: the time comes from a count of flops and a short test of this machine,
    and can be out by a factor of two. It also answers for a model that `fit` refuses as too big.
    Printed, it says what is integrated out, and why each other Gaussian variable is not. A
    cluster's workers are taken to be as quick as one core here, and its network to be no burden.
    """
    draws, limit = whole(draws, "draws"), read_limit(memory)
    field_memory, cluster = read_field_memory(field_memory, limit), cluster_of(executor)
    marginal = MarginalLikelihood(description := describe(pm.modelcontext(model)), limit)
    stored, notes = stored_bytes(description, draws, field_memory), [description.summary]
    try:
        threads = arrange(marginal, draws, stored, cluster)
    except MemoryError as error:
        threads, notes = 1, [str(error), *notes]
    spread = _spread(marginal)
    speed = _flops_per_second(marginal)
    step = (spread.longest / speed + _PER_EVALUATION) * (1 if marginal.is_exact else _SEARCH)
    in_turn, at_once = _evaluations(marginal, draws, proposals, bool(stored))
    helpers = len(next(cluster.capacities())[0]) if cluster and not marginal.is_split else threads
    seconds = (
        _READING + step * in_turn + (step * at_once + _PER_DRAWN_VALUE * stored / 8) / helpers**0.8
    )
    held = threads * marginal.memory + stored + held_for_draws(marginal, draws, threads)
    if limit and held > limit:
        notes.insert(0, "That is the least it can take, and more than `memory`.")
    totals = spread.workers, spread.flops, spread.bytes_sent
    return FitCost(float(held), float(seconds), float(step), " ".join(notes), *totals)


def _evaluations(
    marginal: MarginalLikelihood, draws: int, proposals: int | None, stored: bool
) -> tuple[float, float]:
    """The gradients' worth of work that must follow one another, and that need not."""
    size = marginal.model.hyperparameters.size
    if proposals is not None or size > MANY_PARAMETERS:
        count = number_of_proposals(proposals and whole(proposals, "proposals", 32), marginal, size)
        points = _VALUE_SHARE * (count + 4 * size + 2 + min(count, draws) * stored)
    elif is_costly(marginal):
        return 7 if has_information(marginal) else 6 + 2 * size, size + 1 + _VALUE_SHARE
    else:
        points = 1 + 6 * size + _VALUE_SHARE * (number_of_anchors(marginal, 1) if size else 1)
    return (6 + 2 * size) * bool(size), 2 * size + points


def _spread(marginal: MarginalLikelihood) -> Spread:
    """That of all the groups. Those that are not split count as the caller's work."""
    total, columns = Spread(0, marginal.flops, marginal.flops, 0), marginal.model.n_coefficients + 1
    for group in marginal.groups:
        if group.cluster and group.blocks:
            own = spread_cost(
                group.blocks,
                schedule_on(group.cluster, group.blocks),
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


def _flops_per_second(marginal: MarginalLikelihood) -> float:
    side = int(np.clip(marginal.block, 100, 800))
    (a, out), times = np.ones((2, side, side)), []
    with marginal.threads():
        for _ in range(5):
            began = time.perf_counter()
            gemm(1.0, a, 0, a, 0, 0.0, out)
            times.append(time.perf_counter() - began)
    return 2 * side**3 / float(np.median(times))


def _duration(seconds: float) -> str:
    unit, name = (3600, "h") if seconds > 6000 else (60, "min") if seconds > 100 else (1, "s")
    return f"{float(f'{seconds / unit:.2g}'):g} {name}"
