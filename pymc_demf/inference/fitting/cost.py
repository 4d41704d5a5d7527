"""What a fit will take, before it starts."""

import time
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_demf.checks import positive, whole
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.fitting.draws import number_of_anchors
from pymc_demf.inference.fitting.explore import MANY_PARAMETERS, number_of_proposals
from pymc_demf.inference.marginal.completion import FIELD_MEMORY, stored_bytes
from pymc_demf.inference.marginal.latents import BLOCK_BYTES
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.linalg.lapack import gemm
from pymc_demf.memory import memory_limit

# What a value takes beside a value and gradient; and a search for the mode beside one Newton step.
_VALUE_SHARE, _SEARCH = 0.45, 1.6
# Seconds that do not shrink with the problem: reading the model, an evaluation, and a drawn value.
_READING, _PER_EVALUATION, _PER_DRAWN_VALUE = 0.4, 0.006, 6e-8


@dataclass(frozen=True)
class FitCost:
    """The result of `estimate_cost`. Memory is in bytes."""

    memory: float
    seconds: float
    seconds_per_gradient: float
    summary: str = ""

    def __str__(self) -> str:
        verdict = "" if self.memory <= memory_limit() else " That is more than this machine has."
        return (
            f"About {self.memory / 2**30:,.1f} GiB.{verdict} Roughly {_duration(self.seconds)} in "
            f"all, and {_duration(self.seconds_per_gradient)} for a value and gradient. "
            f"{self.summary}"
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
    and can be out by a factor of two. It also answers for a model that `fit` refuses as too big.
    Printed, it says what is integrated out, and why each other Gaussian variable is not.
    """
    draws = whole(draws, "draws")
    field_memory = positive(field_memory, "field_memory", or_zero=True)
    description = describe(pm.modelcontext(model))
    marginal, size = MarginalLikelihood(description), description.parameters.size
    stored = stored_bytes(description, draws, field_memory)
    threads = marginal.useful_threads(stored)
    step = marginal.flops / _flops_per_second(marginal) + _PER_EVALUATION
    step *= 1 if marginal.is_exact else _SEARCH
    if proposals is None and size <= MANY_PARAMETERS:
        gradients, values = 1 + 6 * size, number_of_anchors(marginal, 1) if size else 1
    else:
        count = number_of_proposals(proposals and whole(proposals, "proposals", 32), marginal, size)
        gradients, values = 0, count + 4 * size + 2 + (min(count, draws) if stored else 0)
    spread = step * (2 * size + gradients + _VALUE_SHARE * values) + _PER_DRAWN_VALUE * stored / 8
    seconds = _READING + step * (6 + 2 * size) * bool(size) + spread / threads**0.8
    memory = threads * marginal.memory + stored + _held_for_draws(marginal, draws, threads)
    return FitCost(float(memory), float(seconds), float(step), description.summary)


def _held_for_draws(marginal: MarginalLikelihood, draws: int, threads: int) -> float:
    """The bytes of the landmarks, the surrogate, other terms' draws and blocks in flight."""
    model, size = marginal.model, marginal.model.parameters.size
    points = min(1 + 14 * size, 250)
    modes = 0 if marginal.is_exact else min(32 * model.n_rows * points, 2**29)
    block = min(BLOCK_BYTES, 32 * draws * (model.n_values + model.n_rows))
    surrogate = 32 * (points * (min(size, MANY_PARAMETERS) + 1)) ** 2 + 3e5 * points
    others = 8 * draws * (model.n_values - model.n_field_values)
    return 16 * points * model.n_values + modes + surrogate + others + (0.5 + threads) * block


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
