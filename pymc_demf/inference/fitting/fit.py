"""The fast fit."""

from __future__ import annotations

import time
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from pymc_demf.aliases import FilePath, RandomSeed
from pymc_demf.checks import positive, whole
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.fitting.checkpoint import Checkpoint
from pymc_demf.inference.fitting.cost import number_of_proposals
from pymc_demf.inference.fitting.evaluations import Evaluations
from pymc_demf.inference.fitting.importance import Weighted, importance_sample
from pymc_demf.inference.fitting.optimise import Peak, find_peak
from pymc_demf.inference.fitting.reliability import assess
from pymc_demf.inference.marginal.completion import FIELD_MEMORY, complete, stored_bytes
from pymc_demf.inference.marginal.latents import latent_draws
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.parallel.workers import Executor, check_executor, workers_on
from pymc_demf.results.draws import sample_coords
from pymc_demf.results.groups import Results, from_groups
from pymc_demf.results.labels import data_groups, labelled
from pymc_demf.results.progress import Progress, show_progress
from pymc_demf.results.weights import resample


def fit(
    model: pm.Model | None = None,
    draws: int = 1000,
    random_seed: RandomSeed = None,
    *,
    proposals: int | None = None,
    field_memory: float = FIELD_MEMORY,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progressbar: bool = True,
) -> Results:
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

    posterior = _analyse(model, draws, field_memory)
    count = number_of_proposals(proposals, posterior.marginal, len(posterior.hyperprior.start))
    record = Checkpoint(checkpoint, _seed_from(random_seed), seed_is_chosen=random_seed is not None)
    rng = np.random.default_rng(record.seed)
    posterior.marginal.prepare()
    with show_progress(progressbar) as progress, workers_on(executor, posterior) as workers:
        progress.stage("Finding the mode")
        evaluations = Evaluations(workers, record, progress)
        peak = find_peak(
            evaluations.gradients, posterior.hyperprior.start, posterior.hyperprior.bounded
        )
        weighted = _explore(posterior, evaluations, peak, count, rng, progress)
        chosen = resample(weighted.weights, draws, rng)
        known = _parameter_draws(model, posterior, weighted.points[chosen])
        latents = latent_draws(posterior.marginal, known, _seed_from(rng), evaluations.cache)
        everything = complete(model, known, latents, field_memory, rng, progress, workers)

    diagnostics = assess(posterior.hyperprior.labels, peak, weighted, evaluations) | {
        "n_gradients": record.count("gradient"),
        "n_values": record.count("density"),
        "sampling_time": time.perf_counter() - began,
    }
    return _label(model, everything, weighted.logp[chosen], diagnostics)


def _seed_from(random_seed: RandomSeed) -> int:
    return int(np.random.default_rng(random_seed).integers(2**63))


def _analyse(model: pm.Model, draws: int, field_memory: float) -> MarginalPosterior:
    """Read the model, and refuse it if the fit cannot be held in memory."""
    marginal = MarginalLikelihood(describe(model))
    marginal.require_memory(beside=stored_bytes(marginal.model, draws, field_memory))
    return MarginalPosterior(marginal)


def _explore(
    posterior: MarginalPosterior,
    evaluations: Evaluations,
    peak: Peak,
    count: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Weighted:
    """Weigh points around the peak.

    The posterior's skew is probed first, unless the rows are Gaussian and every parameter is known
    to within a twentieth.
    """
    sharp = posterior.hyperprior.bounded & (np.linalg.norm(peak.root, axis=1) < 0.05)
    probe = not (peak.converged and sharp.all() and posterior.marginal.is_exact)
    progress.stage("Weighing points around it", count + probe * (4 * len(peak.mode) + 2))
    return importance_sample(partial(evaluations.densities, peak), peak, count, rng, probe)


def _parameter_draws(
    model: pm.Model, posterior: MarginalPosterior, points: np.ndarray
) -> xr.Dataset:
    """Unconstrained points as one chain of the parameters."""
    names = posterior.marginal.model.parameters.names
    by_name = zip(names, zip(*map(posterior.hyperprior.values, points), strict=True), strict=True)
    samples = {"chain": np.arange(1), "draw": np.arange(len(points))}
    return labelled(model, {name: np.array([draws]) for name, draws in by_name}, samples)


def _label(
    model: pm.Model, everything: xr.Dataset, logp: np.ndarray, diagnostics: dict[str, float]
) -> Results:
    """The groups that `pm.sample` would return."""
    posterior = everything[[x.name for x in model.unobserved_RVs]]
    stats = labelled(model, {"lp": logp[None]}, sample_coords(everything))
    groups = {
        "posterior": posterior.assign_attrs(inference_library="pymc_demf"),
        "sample_stats": stats.assign_attrs(diagnostics),
    }
    return from_groups(groups | data_groups(model))
