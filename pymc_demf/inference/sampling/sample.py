"""The function `sample`, which chooses an MCMC sampler that suits the model."""

from __future__ import annotations

import time
from operator import itemgetter
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_demf.aliases import RandomSeed
from pymc_demf.checks import whole
from pymc_demf.inference.analysis.description import MANY_HYPERPARAMETERS, describe
from pymc_demf.inference.analysis.roles import NotLatentGaussian
from pymc_demf.inference.drawing.recover import recover
from pymc_demf.inference.drawing.sharing import InterpolatedModes
from pymc_demf.inference.fitting.checkpoint import Checkpoint
from pymc_demf.inference.fitting.draws import interpolated_modes
from pymc_demf.inference.fitting.explore import NotInterpolated, explore
from pymc_demf.inference.fitting.first_point import CannotStart, begin
from pymc_demf.inference.marginal.marginalize import marginal_model
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.inference.marginal.plan import make_plan
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.inference.sampling.hamiltonian import run_hamiltonian
from pymc_demf.inference.sampling.independent import run_chains, would_mix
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
        Further arguments of `pm.sample`. NUTS starts exactly at any `initvals`. Any argument other
        than NUTS's own, `tune`, `cores` and `progressbar` rules out the independent proposals.

    Returns
    -------
    DataTree or InferenceData
        The same groups as `pm.sample` returns, with all the model's variables. `sample_stats.attrs`
        names the sampler as `route`, and what was `integrated_out`.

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
    """Return the hyperparameters' marginal posterior and "", or None and why there is none.

    Raise MemoryError if the computation does not fit in memory beside `count` stored draws.
    """
    try:
        plan = make_plan(
            describe(model, most=np.inf), reserve=lambda plan: 8.0 * count * plan.model.n_values
        )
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
    options: dict[str, Any],
) -> tuple[Results | None, str]:
    """Sample `model` by Metropolis-Hastings with independent proposals, if such a chain would mix.

    The proposals approximate the hyperparameters' marginal `posterior`, and the latent field given
    them. `options` holds `pm.sample`'s arguments, of which `tune`, `cores` and `progressbar` apply.
    Return the results and an empty string, or None and the reason why this sampler does not suit.
    """
    plan, size = posterior.plan, len(posterior.hyperprior.start)
    if size > MANY_HYPERPARAMETERS:
        return None, f"the model has {size:,} hyperparameters"
    threads, tune = options.get("cores") or plan.threads, options.get("tune", _BURN_IN)
    memo = LaplaceMemo(plan)
    with (
        show_progress(bool(options.get("progressbar", True))) as progress,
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
        unused = sorted(options.keys() & (_FOR_NUTS | {"initvals"}))
        log.info(
            f"{route}. {plan.model.summary}"
            + (f" This sampler has no use for {unused}." if unused else "")
        )
        count, guesses = chains * (draws + tune), InterpolatedModes(np.empty(0), None)
        points, logq = np.empty((count, 0)), np.zeros(count)
        if found.surrogate:
            points, logq = found.surrogate.draw(count, rng)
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
    options: dict[str, Any],
) -> Results:
    """Sample by NUTS or HMC, and return draws of all the model's variables.

    If the hyperparameters' marginal `posterior` is given and the data are Gaussian, the latent
    field is integrated out and drawn afterwards. `options` are arguments of `pm.sample`. The
    `reason` why this sampler was chosen is logged.
    """
    plan, seed = posterior.plan if posterior else None, int(rng.integers(2**31))
    exact = (
        plan
        and plan.model.is_quadratic
        and plan.model.hyperparameters.size
        and "step" not in options
    )
    target = marginal_model(plan) if plan and exact else model
    where = "the marginal model" if exact else "the whole model"
    log.info(
        f"Running Hamiltonian Monte Carlo on {where}" + (f", because {reason}." if reason else ".")
    )
    if exact and isinstance(start := options.get("initvals"), dict):
        options = options | {"initvals": {k: x for k, x in start.items() if k in target.named_vars}}
    idata, sampler = run_hamiltonian(
        target, draws, chains, seed, any(map(is_field, target.free_RVs)), options
    )
    if exact:
        idata = recover(idata, model, rng, progressbar=bool(options.get("progressbar", True)))
    groups = groups_of(idata)
    names = plan.model.integrated_out if plan and exact else ""
    groups["sample_stats"].attrs |= {"route": f"{sampler}, on {where}", "integrated_out": names}
    return from_groups(groups)


def _check_convergence(model: pm.Model, groups: dict[str, xr.Dataset]) -> None:
    """Log PyMC's convergence warnings for the free variables that have at most 200 elements.

    Checking larger variables would take minutes.
    """
    posterior = groups["posterior"]
    names = [
        x.name
        for x in model.free_RVs
        if x.name in posterior and posterior[x.name][0, 0].size <= 200
    ]
    if names:
        some = {"posterior": posterior[names], "sample_stats": groups["sample_stats"]}
        log_warnings(run_convergence_checks(from_groups(some), model))
