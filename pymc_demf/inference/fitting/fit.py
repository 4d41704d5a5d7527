"""The fast fit."""

from __future__ import annotations

import time
import warnings

import numpy as np
import pymc as pm

from pymc_demf.aliases import FilePath, RandomSeed
from pymc_demf.checks import whole
from pymc_demf.inference.analysis.description import LatentGaussianModel, describe
from pymc_demf.inference.fitting.checkpoint import Checkpoint
from pymc_demf.inference.fitting.draws import draw_parameters
from pymc_demf.inference.fitting.evaluations import Evaluations
from pymc_demf.inference.fitting.explore import MANY_PARAMETERS, MOST_PARAMETERS, explore
from pymc_demf.inference.fitting.reliability import assess
from pymc_demf.inference.fitting.resources import arrange, held_for_draws, read_field_memory
from pymc_demf.inference.marginal.completion import FIELD_MEMORY, complete, stored_bytes
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood, read_limit
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.parallel.workers import Executor, cluster_of, workers_on
from pymc_demf.results.groups import Results
from pymc_demf.results.labels import as_results
from pymc_demf.results.progress import log, show_progress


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
    memory: float | None = None,
) -> Results:
    """Fit a model by integrating out its fields, and the other Gaussian terms beside them.

    It finds the mode of the remaining parameters, interpolates their posterior between a few dozen
    points, and draws from that; then it draws the terms. The integral is exact for Gaussian data,
    and otherwise a Laplace approximation whose value and mean are corrected.

    Parameters
    ----------
    model : pm.Model, optional
        By default the model in context.
    draws : int
    random_seed : int or Generator, optional
    proposals : int, optional
        Weigh so many points exactly in each round, in place of interpolating. The draws of the
        parameters then repeat them. `fit` falls back on this where interpolation fails its check.
    field_memory : float
        Bytes. Draws of the fields that would take more are redrawn whenever they are read.
    executor : distributed.Client or concurrent.futures.Executor, optional
        Spreads the independent factorisations over its workers. By default they use as many
        threads as BLAS may. A Dask client also splits each large one by time, so that no worker
        needs the memory for all of it. The result is the same.
    checkpoint : path, optional
        A file in which the fit keeps its work. Called again with it, the fit goes on from there.
    progressbar : bool
    memory : float, optional
        The bytes that the computation may take on this machine; by default what is free. Less costs
        time, never accuracy. Later work on the result keeps to it too.

    Returns
    -------
    What `pm.sample` returns, with one chain. `sample_stats.attrs` names what was `integrated_out`,
    and holds the diagnostics, each of which warns when it is bad: `converged`;
    `interpolation_error`, how many posterior sds the last new points moved a summary; `pareto_k`
    (good below 0.7) and `importance_ess`; and `laplace_bias`, how many sds the correction moved a
    parameter (prefer `sample` above 1). `n_gradients` and `n_values` count the work.
    """
    began, model = time.perf_counter(), pm.modelcontext(model)
    draws = whole(draws, "draws")
    limit = read_limit(memory)
    field_memory = read_field_memory(field_memory, limit)
    proposals = None if proposals is None else whole(proposals, "proposals", least=32)
    cluster = cluster_of(executor)
    marginal = MarginalLikelihood(describe(model), limit)
    stored = stored_bytes(marginal.model, draws, field_memory)
    threads = arrange(marginal, draws, stored, cluster)
    marginal.require_memory(beside=stored + held_for_draws(marginal, draws, 1))
    _require_few_parameters(marginal.model, proposals)
    log.info(marginal.model.summary)
    posterior = MarginalPosterior(marginal)
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    record = Checkpoint(checkpoint, seed, seed_is_chosen=random_seed is not None)
    rng = np.random.default_rng(record.seed)
    marginal.prepare()

    with (
        show_progress(progressbar) as progress,
        marginal.threads(),
        workers_on(None if marginal.is_split else executor, posterior, threads) as workers,
    ):
        evaluations = Evaluations(workers, record, progress)
        found = explore(posterior, evaluations, proposals, rng, progress)
        known, logp, latents = draw_parameters(model, posterior, evaluations, found, draws, rng)
        everything = complete(model, known, latents, field_memory, progress, workers)
    marginal.forget()
    if marginal.is_split:
        marginal.make_room()  # fields that are redrawn later must not need the cluster

    diagnostics = assess(posterior.hyperprior.labels, found, evaluations.failure) | {
        "n_gradients": record.count("gradient") + record.count("point"),
        "n_values": record.count("density") + len(set(latents.anchors)) * bool(found.surrogate),
        "sampling_time": time.perf_counter() - began,
    }
    diagnostics |= {"memory": limit} if limit else {}
    stats = {"lp": logp[None], "anchor": latents.anchors[None]}
    return as_results(
        model, everything, stats, {**diagnostics, "integrated_out": marginal.model.integrated_out}
    )


def _require_few_parameters(model: LatentGaussianModel, proposals: int | None) -> None:
    if (size := model.hyperparameters.size) <= MANY_PARAMETERS:
        return
    problem = (
        f"`fit` suits up to {MANY_PARAMETERS} parameters, and this model has {size:,}. "
        f"{model.summary} Use pymc_demf.sample(), which takes any number."
    )
    if size > MOST_PARAMETERS and proposals is None:
        raise ValueError(problem)
    warnings.warn(problem, stacklevel=3)
