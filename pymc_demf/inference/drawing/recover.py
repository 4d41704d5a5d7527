"""The recovery of the fields, from draws of the marginal model."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from pymc_demf.aliases import RandomSeed
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.drawing.completion import (
    FIELD_MEMORY,
    complete,
    read_field_memory,
    stored_bytes,
)
from pymc_demf.inference.drawing.latents import (
    DrawBatch,
    LatentDraws,
    SavedPosterior,
    latent_draws,
    number_of_draws,
)
from pymc_demf.inference.marginal.laplace import SavedMode
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.inference.marginal.plan import limit_of, make_plan
from pymc_demf.parallel.workers import Executor, Workers, workers_on
from pymc_demf.results.draws import SAMPLE_DIMS, sample_coords
from pymc_demf.results.fitted_data import as_fitted
from pymc_demf.results.groups import Results, from_groups, groups_of
from pymc_demf.results.labels import data_groups
from pymc_demf.results.progress import Progress, show_progress
from pymc_demf.results.weights import K_HAT_LIMIT, pareto_smooth, resample


def recover(
    idata: Results,
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
    *,
    reweigh: bool = False,
    field_memory: float = FIELD_MEMORY,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Results:
    """Draw the variables that `marginalize` integrated out, given the draws of the others.

    They are the fields, and any Gaussian variables that `idata` lacks. Whatever depends on them,
    including missing responses, is drawn too. For data that are not Gaussian, their mean is
    corrected for skewness.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Draws of the marginal model, from `pm.sample` or `approx.sample`. It is not changed.
    model : pm.Model, optional
        The original model, with its fields. By default, the model in context.
    random_seed : int or Generator, optional
        The seed for the new draws.
    reweigh : bool, default False
        Whether first to resample each chain's draws by importance weights, which corrects the
        hyperparameters and fixed effects for the Laplace approximation's error, as `fit` does.
        It changes nothing for Gaussian data.
    field_memory : float, default 2**30
        The bytes allowed for storing the fields' draws, and at most a quarter of the fit's
        `memory`. Draws that would take more are not stored, but are made again, identically,
        whenever they are read.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Workers among which to share the independent factorisations. By default they run in this
        process.
    progressbar : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    DataTree or InferenceData
        A copy of `idata` whose posterior has all the variables of `model`.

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
    >>> with demf.marginalize(model):
    ...     draws = pm.fit(200, progressbar=False, random_seed=0).sample(20, random_seed=0)
    >>> sorted(demf.recover(draws, model, progressbar=False).posterior.data_vars)
    ['level', 'sigma', 'u']
    """
    limit = limit_of(idata)
    field_memory = read_field_memory(field_memory, limit)
    rng = np.random.default_rng(random_seed)
    with as_fitted(idata, model) as (idata, model):
        groups = groups_of(idata)
        known = groups["posterior"]
        description = describe(model, {rv.name for rv in model.free_RVs} - set(known))
        stored = stored_bytes(description, number_of_draws(known), field_memory)
        plan = make_plan(description, limit, lambda plan: stored)
        plan.require_memory()
        draws = latent_draws(LaplaceMemo(plan), known, int(rng.integers(2**63)))
        plan.prepare()
        with (
            show_progress(progressbar) as progress,
            plan.limit_blas(),
            workers_on(executor, draws.memo, plan.threads) as workers,
        ):
            if reweigh:
                corrections, saved = _corrections(draws, progress, workers)
                chosen = _resampled(corrections, groups["posterior"].sizes["chain"], rng)
                draws = replace(draws, saved=saved).resampled(chosen.ravel())
                groups = {name: _select(name, group, chosen) for name, group in groups.items()}
            posterior = complete(model, groups["posterior"], draws, field_memory, progress, workers)
        return from_groups(groups | data_groups(model) | {"posterior": posterior})


def _corrections(
    draws: LatentDraws, progress: Progress, workers: Workers[LaplaceMemo]
) -> tuple[np.ndarray, list[SavedPosterior]]:
    """Estimate, at each hyperparameter draw, the exact log marginal likelihood minus Laplace's.

    Also return the latent field's conditional mode at each, for as many draws as memory allows.
    """
    progress.stage("Correcting the Laplace approximation", draws.count)
    corrections, saved = np.empty(draws.count), [SavedPosterior()] * draws.count
    batches = draws.batches()
    for i, (correction, mode) in enumerate(workers.map(_correct, batches)):
        corrections[batches[i].numbers] = correction
        for number in batches[i].numbers if i < draws.memo.plan.max_saved_modes else ():
            saved[number] = SavedPosterior(mode)
        progress.advance(len(batches[i].numbers))
    return corrections, saved


def _correct(memo: LaplaceMemo, batch: DrawBatch) -> tuple[float, SavedMode | None]:
    """Estimate the exact log marginal likelihood minus Laplace's, at `batch`'s hyperparameters.

    Also return the latent field's conditional mode, or None if keeping it would save no work.
    `memo` computes the Laplace approximation.
    """
    with memo.plan.limit_blas():
        posterior = batch.posterior(memo)
        return posterior.correction(), SavedMode.of(posterior)


def _resampled(corrections: np.ndarray, n_chains: int, rng: np.random.Generator) -> np.ndarray:
    """Return the draw indices (chain, draw) chosen by importance resampling within each chain.

    The log importance weights are the `corrections`, which are Pareto-smoothed. Warn if they are
    unreliable, and raise ValueError if there are too few.
    """
    by_chain = np.arange(len(corrections)).reshape(n_chains, -1)
    if not corrections.any():
        return by_chain
    if len(corrections) < 100 or not np.isfinite(corrections).all():
        raise ValueError(
            f"`reweigh` needs at least 100 draws with a finite correction at each, and `idata` has "
            f"{np.isfinite(corrections).sum()} of {len(corrections)}. Draw more, or leave it off."
        )
    weights, k_hat = pareto_smooth(corrections)
    if k_hat > K_HAT_LIMIT:
        warnings.warn(
            f"The Laplace approximation is too inaccurate to correct by importance sampling "
            f"(k-hat {k_hat:.2f}). Prefer pm.sample() on the full model.",
            UserWarning,
            stacklevel=3,
        )
    return np.array([chain[resample(weights[chain], len(chain), rng)] for chain in by_chain])


def _select(name: str, group: xr.Dataset, chosen: np.ndarray) -> xr.Dataset:
    """Return the InferenceData `group` called `name`, resampled at the draw indices `chosen`.

    `chosen` has the shape (chain, draw), and indexes the chains joined end to end. A group that is
    not aligned with the posterior's draws, such as the prior, is returned unchanged.
    """
    sizes = tuple(group.sizes.get(dim) for dim in SAMPLE_DIMS)
    if sizes != chosen.shape or "prior" in name or "warmup" in name:
        return group
    picks = (xr.Variable(SAMPLE_DIMS, x) for x in np.divmod(chosen, chosen.shape[1]))
    unlabelled = group.drop_vars(SAMPLE_DIMS)
    picked = unlabelled.isel(dict(zip(SAMPLE_DIMS, picks, strict=True)))
    return picked.assign_coords(sample_coords(group))
