"""The function `sample`, which chooses an MCMC sampler that suits the model."""

from __future__ import annotations

import time
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pymc as pm

from pymc_demf.aliases import RandomSeed
from pymc_demf.checks import whole
from pymc_demf.formulas.formula import warn_of_small_scales
from pymc_demf.inference.analysis.description import MANY_HYPERPARAMETERS, describe
from pymc_demf.inference.analysis.roles import NotLatentGaussian
from pymc_demf.inference.drawing.recover import recover
from pymc_demf.inference.drawing.sharing import InterpolatedModes
from pymc_demf.inference.fitting.draws import interpolated_modes
from pymc_demf.inference.fitting.exploration.checkpoint import Checkpoint
from pymc_demf.inference.fitting.exploration.explore import NotInterpolated, explore
from pymc_demf.inference.fitting.exploration.first_point import CannotStart, begin
from pymc_demf.inference.marginal.marginalize import marginal_model
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.inference.marginal.plan import make_plan
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.inference.sampling.finishing import finished
from pymc_demf.inference.sampling.hamiltonian import run_hamiltonian
from pymc_demf.inference.sampling.independent import run_chains, would_mix
from pymc_demf.inference.sampling.options import (
    Options,
    Start,
    read_options,
    warn_of_unused,
    with_initial_values,
)
from pymc_demf.model.misleading import warn_of_misleading_densities
from pymc_demf.model.project import is_field
from pymc_demf.parallel.workers import workers_on
from pymc_demf.results.groups import Results, from_groups, groups_of
from pymc_demf.results.labels import as_results
from pymc_demf.results.progress import log, show_progress

# Independent proposals need no tuning, only a few steps to forget the first.
_BURN_IN = 25


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    random_seed: RandomSeed = None,
    *,
    chains: int | None = 4,
    **kwargs: Any,
) -> Results:
    """Draw from any model's exact posterior by MCMC, with a sampler chosen to suit the model.

    The choice is logged, and is one of these:

    - If the fields can be integrated out and the data are Gaussian or informative, it runs
      Metropolis-Hastings with independent proposals from `fit`'s approximation of the posterior.
    - For Gaussian data where that approximation fails, it runs NUTS on the marginal model.
    - Otherwise it runs NUTS, with long trajectories, on the whole model.

    Parameters
    ----------
    model : pm.Model, optional
        The model to sample. By default, the model in context.
    draws : int, default 1000
        The number of draws to keep from each chain.
    random_seed : int or Generator, optional
        The seed for all the chains.
    chains : int, default 4
        The number of Markov chains.
    **kwargs
        Further arguments of `pm.sample`, with the same meanings. NUTS starts exactly at any
        `initvals`, and the search for the proposals' mode does too. The independent proposals warn
        of any settings of NUTS, which they do not need. They are ruled out by `initvals` for each
        chain, and by arguments that only PyMC can honour, such as `step` and `callback`.

    Returns
    -------
    DataTree or InferenceData
        The same groups as `pm.sample` returns, with all the model's variables. `sample_stats.attrs`
        names the sampler as `route`, and what was `integrated_out`. After an interrupt, it holds
        the draws so far.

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
    >>> idata = demf.sample(model, draws=100, chains=2, random_seed=0, progressbar=False)
    >>> idata.posterior["sigma"].shape
    (2, 100)
    """
    began, model = time.perf_counter(), pm.modelcontext(model)
    draws, chains = whole(draws, "draws"), whole(4 if chains is None else chains, "chains")
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31)
    rng, options = np.random.default_rng(random_seed), read_options(model, chains, kwargs)
    warn_of_misleading_densities(model)
    warn_of_small_scales(model)
    posterior, reason = _marginal_posterior(model, draws * chains, options)
    idata = None
    if posterior:
        idata, reason = _by_proposals(model, posterior, draws, chains, rng, options)
    if idata is None:
        idata = _by_gradients(model, posterior, reason, draws, chains, rng, options)
    if not isinstance(idata, Results):
        return idata
    groups = groups_of(idata)
    groups["sample_stats"].attrs["sampling_time"] = time.perf_counter() - began
    return finished(model, groups, options)


def _marginal_posterior(
    model: pm.Model, count: int, options: Options
) -> tuple[MarginalPosterior | None, str]:
    """Return the hyperparameters' marginal posterior and "", or None and why there is none.

    Raise MemoryError if the computation does not fit in memory beside `count` stored draws.
    """
    if not any(map(is_field, model.free_RVs)):
        return None, "the model has no field"
    if names := options.needing_the_whole_model:
        return None, f"`{names[0]}` needs every variable to be sampled"
    try:
        with with_initial_values(model, options.starts if isinstance(options.starts, dict) else {}):
            description = describe(model, most=np.inf)
        plan = make_plan(description, reserve=lambda plan: 8.0 * count * plan.model.n_values)
        posterior = MarginalPosterior.of(plan)
    except NotLatentGaussian as error:
        return None, error.reason
    plan.require_memory()
    plan.prepare()
    return posterior, ""


def _by_proposals(
    model: pm.Model,
    posterior: MarginalPosterior,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    options: Options,
) -> tuple[Results | None, str]:
    """Sample `model` by Metropolis-Hastings with independent proposals, if such a chain would mix.

    The proposals approximate the hyperparameters' marginal `posterior`, and the latent field given
    them. Return the results and an empty string, or None and the reason why this sampler does not
    suit the model or the `options`.
    """
    plan, size = posterior.plan, len(posterior.hyperprior.start)
    if size > MANY_HYPERPARAMETERS:
        return None, f"the model has {size:,} hyperparameters"
    if isinstance(options.starts, list):
        return None, "each chain has `initvals` of its own"
    if names := sorted(options.others.keys() - {"init"}):
        return None, f"only PyMC's samplers can honour `{names[0]}`"
    threads, tune = (
        options.cores or plan.threads,
        _BURN_IN if options.tune is None else options.tune,
    )
    memo = LaplaceMemo(plan)
    with (
        show_progress(bool(options.progressbar)) as progress,
        plan.limit_blas(),
        workers_on(None, (posterior, memo), threads) as workers,
    ):
        evaluating, proposing = workers.part(itemgetter(0)), workers.part(itemgetter(1))
        try:
            evaluations = begin(evaluating, Checkpoint(None, 0, False), progress)
            found = explore(evaluations, None, rng, progress, surrogate_only=size > 0)
        except CannotStart:
            return None, "the Laplace approximation fails at the initial values"
        except NotInterpolated:
            return None, "the hyperparameters' posterior could not be interpolated"
        memo.remember(evaluations.take_latest())
        if not would_mix(posterior, memo, found.surrogate, found.mode.point):
            return None, "the data are too weak for the fields' posterior to be nearly Gaussian"
        route = "Metropolis-Hastings, with independent proposals from the interpolated posterior"
        log.info(f"{route}. {plan.model.summary}")
        _log_unused_starts(options.starts, plan.model.dependents.terms)
        unused = [*options.nuts, *options.others, *["nuts_sampler"] * bool(options.sampler)]
        warn_of_unused(unused, "Metropolis-Hastings with independent proposals")
        count, guesses = chains * (draws + tune), InterpolatedModes(np.empty(0), None)
        points, logq = np.empty((count, 0)), np.zeros(count)
        if found.surrogate:
            points, logq = found.surrogate.draw(count, rng, as_proposals=True)
            guesses = interpolated_modes(evaluations, found.surrogate, points)
        proposals = points.reshape(chains, draws + tune, size), logq.reshape(chains, -1)
        everything, stats = run_chains(
            model, posterior, proposing, *proposals, guesses, tune, rng, progress
        )
    attrs = {"route": route, "integrated_out": plan.model.integrated_out}
    return as_results(model, everything, stats, attrs), ""


def _by_gradients(
    model: pm.Model,
    posterior: MarginalPosterior | None,
    reason: str,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    options: Options,
) -> Results:
    """Sample by NUTS or HMC, and return draws of all the model's variables.

    If the hyperparameters' marginal `posterior` is given and the data are Gaussian, the latent
    field is integrated out and drawn afterwards. The `reason` why this sampler was chosen is
    logged.
    """
    plan, seed = posterior.plan if posterior else None, int(rng.integers(2**31))
    if plan and not (plan.model.is_quadratic and plan.model.hyperparameters.size):
        plan = None
    where = "the marginal model" if plan else "the whole model"
    log.info(f"Running Hamiltonian Monte Carlo on {where}, because {reason}.")
    target = marginal_model(plan) if plan else model
    if plan:
        starts = [options.starts] if isinstance(options.starts, dict) else options.starts
        _log_unused_starts(starts[0], plan.model.dependents.terms)
        starts = [{k: x for k, x in own.items() if k in target.named_vars} for own in starts]
        starts_of_target = starts if isinstance(options.starts, list) else starts[0]
        options = replace(options, starts=starts_of_target, var_names=None)
    idata, sampler = run_hamiltonian(target, draws, chains, seed, options)
    if not isinstance(idata, Results):
        return idata
    if plan:
        idata = recover(idata, model, rng, progressbar=bool(options.progressbar))
    groups, names = groups_of(idata), plan.model.integrated_out if plan else ""
    groups["sample_stats"].attrs |= {"route": f"{sampler}, on {where}", "integrated_out": names}
    return from_groups(groups)


def _log_unused_starts(start: Start, terms: list[str]) -> None:
    """Log which of the initial values in `start` belong to `terms` that are integrated out."""
    if names := [name for name in start if name in terms]:
        log.info(f"No `initvals` are needed for {', '.join(names)}, which are integrated out.")
