"""The fast fit."""

import time
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_demf.checks import positive, whole
from pymc_demf.inference.fitting.checkpoint import Checkpoint
from pymc_demf.inference.fitting.cost import number_of_proposals
from pymc_demf.inference.fitting.evaluations import Evaluations
from pymc_demf.inference.fitting.importance import importance_sample
from pymc_demf.inference.fitting.optimise import Peak, find_peak
from pymc_demf.inference.fitting.reliability import assess
from pymc_demf.inference.marginal.latents import FIELD_MEMORY, complete, latent_draws, stored_bytes
from pymc_demf.inference.marginal.likelihood import Integral
from pymc_demf.inference.marginal.posterior import Target
from pymc_demf.parallel.workers import check_executor, spread
from pymc_demf.results.groups import from_groups
from pymc_demf.results.labels import data_groups, labelled
from pymc_demf.results.progress import progress
from pymc_demf.results.weights import resample


def fit(
    model: Any = None,
    draws: int = 1000,
    random_seed: Any = None,
    *,
    proposals: int | None = None,
    field_memory: float = FIELD_MEMORY,
    executor: Any = None,
    checkpoint: Any = None,
    progressbar: bool = True,
) -> Any:
    """Fit a model by integrating out its fields, and the Normal coefficients beside them.

    It finds the mode of the remaining parameters, weighs points around it by Pareto-smoothed
    importance sampling, and draws the fields and coefficients given each. The integral is exact
    for Gaussian data, and otherwise a Laplace approximation whose value and mean are corrected.

    Parameters
    ----------
    model : pm.Model, optional
        By default the model in context.
    draws : int
    random_seed : int or Generator, optional
    proposals : int, optional
        How many points to weigh in a round; draws of the parameters repeat these points. By
        default 128 to 1024, by their cost.
    field_memory : float
        Bytes. Draws of the fields that would take more are redrawn whenever they are read.
    executor : distributed.Client or concurrent.futures.Executor, optional
        Spreads the independent factorisations over its workers. The result is the same.
    checkpoint : path, optional
        A file in which the fit keeps its work. Called again with it, the fit goes on from there.
    progressbar : bool

    Returns
    -------
    What `pm.sample` returns, with one chain. `sample_stats.attrs` holds the diagnostics:
    `pareto_k` (good below 0.7), `importance_ess`, `converged`, and `laplace_bias`, how many
    posterior sds the correction moved a parameter (prefer NUTS above 1). Each warns when it is bad.
    `n_gradients` and `n_values` count the work.
    """
    began, model = time.perf_counter(), pm.modelcontext(model)
    draws = whole(draws, "draws")
    field_memory = positive(field_memory, "field_memory", or_zero=True)
    check_executor(executor)
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    integral = Integral(model, with_coefficients=True, check_memory=False)
    integral.require_memory(beside=stored_bytes(integral, draws, field_memory))
    target = Target(integral)
    count = number_of_proposals(proposals, integral, len(target.start))
    record = Checkpoint(checkpoint, seed, seed_is_chosen=random_seed is not None)
    rng = np.random.default_rng(record.seed)
    integral.analyse()
    with progress(progressbar) as steps, spread(executor, target) as each:
        steps.stage("Finding the mode")
        _start(target, record)
        evaluations = Evaluations(target, each, record, steps)
        peak = find_peak(evaluations.gradients, target.start, target.bounded)
        probe = _may_be_skewed(target, peak)
        steps.stage("Weighing points around it", count + probe * (4 * len(peak.mode) + 2))
        found = importance_sample(partial(evaluations.densities, peak), peak, count, rng, probe)

        chosen = resample(found.weights, draws, rng)
        values = {i: target.values(found.points[i]) for i in np.unique(chosen)}
        samples = {"chain": [0], "draw": np.arange(draws)}
        arrays = {
            n: np.array([[values[i][k] for i in chosen]]) for k, n in enumerate(integral.names)
        }
        known = labelled(model, arrays, samples)
        latents = latent_draws(integral, known, int(rng.integers(2**63)))
        latents.known = dict(enumerate(map(evaluations.known, found.points[chosen])))
        posterior = complete(latents, known, field_memory, rng, steps, each)

    posterior = posterior[[x.name for x in model.unobserved_RVs]]
    posterior.attrs |= {"inference_library": "pymc_demf"}
    stats = labelled(model, {"lp": found.logp[chosen][None]}, samples)
    stats.attrs = assess(target, peak, found, evaluations) | {
        "n_gradients": record.count("gradient"),
        "n_values": record.count("density"),
        "sampling_time": time.perf_counter() - began,
    }
    return from_groups({"posterior": posterior, "sample_stats": stats} | data_groups(model))


def _start(target: Target, record: Checkpoint) -> None:
    value, gradient = target.logp_and_gradient(target.start)
    if not np.isfinite(value):
        raise RuntimeError(
            f"`fit` cannot start: at the initial values, {target.failure}. The likelihood must be "
            "smooth in the field. Check the data and the link function with model.debug(), "
            "set `initval` on the parameters, or use pm.sample()."
        )
    record.begin(target.labels.tolist(), np.hstack([value, target.start, gradient]))
    if record.get("gradient", target.start) is None:
        record.add("gradient", target.start, {"logp": value, "gradient": gradient})


def _may_be_skewed(target: Target, peak: Peak) -> bool:
    """It is not if the rows are Gaussian, and every parameter is known to within a twentieth."""
    sharp = target.bounded & (np.linalg.norm(peak.root, axis=1) < 0.05)
    return not (peak.converged and sharp.all() and target.integral.is_gaussian)
