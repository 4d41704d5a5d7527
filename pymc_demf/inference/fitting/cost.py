"""What a fit will take, before it starts."""

import time
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_demf.checks import positive, whole
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.marginal.completion import FIELD_MEMORY, stored_bytes
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.linalg.lapack import gemm
from pymc_demf.memory import memory_limit

# The default number of proposals spends about this many flops.
_BUDGET = 3.5e11
# What a value takes beside a value and gradient; and a search for the mode beside one Newton step.
_VALUE_SHARE, _SEARCH = 0.45, 2.0


@dataclass(frozen=True)
class FitCost:
    """The result of `estimate_cost`. Memory is in bytes."""

    memory: float
    seconds: float
    seconds_per_gradient: float

    def __str__(self) -> str:
        verdict = "" if self.memory <= memory_limit() else " That is more than this machine has."
        return (
            f"About {self.memory / 2**30:,.1f} GiB.{verdict} Roughly {_duration(self.seconds)} in "
            f"all, and {_duration(self.seconds_per_gradient)} for a value and gradient."
        )


def estimate_cost(
    model: pm.Model | None = None,
    draws: int = 1000,
    *,
    proposals: int | None = None,
    field_memory: float = FIELD_MEMORY,
) -> FitCost:
    """The memory and rough time that `fit` would take here, with these arguments.

    Nothing is factorised: the time comes from a count of flops and a short test of this machine,
    and can be out by a factor of three. It also answers for a model that `fit` refuses as too big.
    """
    draws = whole(draws, "draws")
    field_memory = positive(field_memory, "field_memory", or_zero=True)
    description = describe(pm.modelcontext(model))
    marginal, size = MarginalLikelihood(description), description.parameters.size
    count = number_of_proposals(proposals, marginal, size)
    stored = stored_bytes(description, draws, field_memory)
    step = marginal.flops / _flops_per_second(marginal) * (1 if marginal.is_exact else _SEARCH)
    values = count + 4 * size + 2 + (min(count, draws) if stored else 0)
    seconds = step * (10 + 6 * size + _VALUE_SHARE * values)
    return FitCost(float(marginal.memory + stored), float(seconds), float(step))


def number_of_proposals(proposals: int | None, marginal: MarginalLikelihood, size: int) -> int:
    """How many points of `size` coordinates to weigh in a round: those asked for, or by cost."""
    if proposals is not None:
        return whole(proposals, "proposals", least=32)
    affordable = np.clip(np.floor(np.log2(_BUDGET / marginal.flops)), 7, 10)
    return int(2 ** max(affordable, np.ceil(np.log2(24 * size + 1))))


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
