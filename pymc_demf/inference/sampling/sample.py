"""Choosing a route to exact draws."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_demf.aliases import RandomSeed
from pymc_demf.checks import whole
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.analysis.roles import NotLatentGaussian
from pymc_demf.inference.fitting.checkpoint import Checkpoint
from pymc_demf.inference.fitting.draws import interpolation
from pymc_demf.inference.fitting.evaluations import CannotStart, Evaluations
from pymc_demf.inference.fitting.explore import MANY_PARAMETERS, NotInterpolated, explore
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.inference.marginal.marginalize import marginal_model
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.inference.marginal.recover import recover
from pymc_demf.inference.marginal.sharing import Guesses
from pymc_demf.inference.sampling.hamiltonian import run_hamiltonian
from pymc_demf.inference.sampling.independent import run_chains, suits
from pymc_demf.model.project import is_field
from pymc_demf.parallel.workers import workers_on
from pymc_demf.results.groups import Results, from_groups, groups_of
from pymc_demf.results.labels import as_results
from pymc_demf.results.progress import log, show_progress

# Independent proposals need no tuning, only a few steps to forget the first.
_BURN_IN = 25
_FOR_ANY_ROUTE = {"tune", "cores", "progressbar", "initvals"}
_FOR_NUTS = {"target_accept", "nuts_sampler", "nuts", "nuts_sampler_kwargs", "init"}


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    random_seed: RandomSeed = None,
    *,
    chains: int = 4,
    **kwargs: Any,
) -> Results:
    """Exact MCMC for any model. It chooses a route and its settings, and logs which.

    - If the terms can be integrated out and the data are Gaussian or informative, it proposes from
      `fit`'s picture of the posterior, and accepts by the exact density.
    - For Gaussian data where that picture fails, it runs NUTS on the marginal model.
    - Otherwise it runs NUTS, with long trajectories, on the model as it stands.

    Parameters
    ----------
    model : pm.Model, optional
        By default the model in context.
    draws, chains : int
    random_seed : int or Generator, optional
    **kwargs
        As for `pm.sample`. NUTS starts exactly at any `initvals`. Options beyond those of NUTS,
        `tune`, `cores` and `progressbar` choose one of the routes through NUTS.

    Returns
    -------
    What `pm.sample` returns, with all the model's variables. `sample_stats.attrs` has the `route`,
    and what was `integrated_out`.
    """
    began, model = time.perf_counter(), pm.modelcontext(model)
    draws, chains = whole(draws, "draws"), whole(chains, "chains")
    rng, check = np.random.default_rng(random_seed), kwargs.pop("compute_convergence_checks", True)
    posterior, reason = _marginal_posterior(model, draws * chains)
    idata = None
    if posterior and kwargs.keys() <= _FOR_ANY_ROUTE | _FOR_NUTS:
        idata, reason = _by_proposals(model, posterior, draws, chains, rng, kwargs)
    if idata is None:
        idata = _by_gradients(model, posterior, reason, draws, chains, rng, kwargs)
    groups = groups_of(idata)
    groups["sample_stats"].attrs["sampling_time"] = time.perf_counter() - began
    if check:
        _check_convergence(model, groups)
    return from_groups(groups)


def _marginal_posterior(model: pm.Model, count: int) -> tuple[MarginalPosterior | None, str]:
    """The posterior with the terms integrated out, or else the reason that there is none."""
    try:
        marginal = MarginalLikelihood(describe(model))
        posterior = MarginalPosterior(marginal)
    except NotLatentGaussian as error:
        return None, error.reason
    marginal.require_memory(beside=8.0 * count * marginal.model.n_values)
    marginal.prepare()
    return posterior, ""


def _by_proposals(
    model: pm.Model,
    posterior: MarginalPosterior,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    options: dict[str, Any],
) -> tuple[Results | None, str]:
    """The draws by independent proposals, or else the reason that those would not mix."""
    marginal, size = posterior.marginal, len(posterior.hyperprior.start)
    if size > MANY_PARAMETERS:
        return None, f"the model has {size:,} parameters"
    threads, tune = options.get("cores") or marginal.useful_threads(), options.get("tune", _BURN_IN)
    with (
        show_progress(bool(options.get("progressbar", True))) as progress,
        marginal.threads(),
        workers_on(None, posterior, threads) as workers,
    ):
        try:
            evaluations = Evaluations(workers, Checkpoint(None, 0, False), progress)
            found = explore(posterior, evaluations, None, rng, progress, may_weigh=not size)
        except CannotStart:
            return None, "the Laplace approximation fails at the initial values"
        except NotInterpolated:
            return None, "the parameters' posterior could not be interpolated"
        if not suits(posterior, found.surrogate, found.peak.mode):
            return None, "the data are too weak for the terms' posterior to be nearly Gaussian"
        route = "Metropolis-Hastings, with independent proposals from the interpolated posterior"
        unused = sorted(options.keys() & (_FOR_NUTS | {"initvals"}))
        log.info(
            f"{route}. {marginal.model.summary}"
            + (f" It has no use for {unused}." if unused else "")
        )
        count, guesses = chains * (draws + tune), Guesses(np.empty(0), None)
        points, logq = np.empty((count, 0)), np.zeros(count)
        if found.surrogate:
            points, logq = found.surrogate.draw(count, rng)
            guesses = interpolation(evaluations, found.surrogate, points)[0]
        proposals = points.reshape(chains, draws + tune, size), logq.reshape(chains, -1)
        everything, stats = run_chains(model, workers, *proposals, guesses, tune, rng, progress)
    attrs = {"route": route, "integrated_out": marginal.model.integrated_out}
    return as_results(model, everything, stats, attrs), ""


def _by_gradients(
    model: pm.Model,
    posterior: MarginalPosterior | None,
    reason: str,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    options: dict[str, Any],
) -> Results:
    """By NUTS: on the marginal model where that is exact, and otherwise on the whole one."""
    marginal, seed = posterior and posterior.marginal, int(rng.integers(2**31))
    exact = (
        marginal
        and marginal.is_exact
        and marginal.model.hyperparameters.size
        and "step" not in options
    )
    target = marginal_model(marginal) if marginal and exact else model
    where = "the marginal model" if exact else "the whole model"
    log.info(f"Following gradients on {where}" + (f", because {reason}." if reason else "."))
    if exact and isinstance(start := options.get("initvals"), dict):
        options = options | {"initvals": {k: x for k, x in start.items() if k in target.named_vars}}
    idata, sampler = run_hamiltonian(
        target, draws, chains, seed, any(map(is_field, target.free_RVs)), options
    )
    if exact:
        idata = recover(idata, model, rng, progressbar=bool(options.get("progressbar", True)))
    groups = groups_of(idata)
    names = marginal.model.integrated_out if marginal and exact else ""
    groups["sample_stats"].attrs |= {"route": f"{sampler}, on {where}", "integrated_out": names}
    return from_groups(groups)


def _check_convergence(model: pm.Model, groups: dict[str, xr.Dataset]) -> None:
    """PyMC's own checks, on all but the largest variables, which would take minutes."""
    posterior = groups["posterior"]
    names = [
        x.name
        for x in model.free_RVs
        if x.name in posterior and posterior[x.name][0, 0].size <= 200
    ]
    if names:
        some = {"posterior": posterior[names], "sample_stats": groups["sample_stats"]}
        log_warnings(run_convergence_checks(from_groups(some), model))
