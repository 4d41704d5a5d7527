"""From draws of the marginal model to draws of the whole one."""

from __future__ import annotations

import warnings

import numpy as np
import pymc as pm
import xarray as xr

from pymc_demf.aliases import RandomSeed
from pymc_demf.checks import positive
from pymc_demf.inference.marginal.completion import FIELD_MEMORY, complete, stored_bytes
from pymc_demf.inference.marginal.latents import DrawBatch, LatentDraws, latent_draws
from pymc_demf.inference.marginal.likelihood import CachedMode, limit_of, marginal_likelihood_of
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
    """Draw back what `marginalize(model)` integrated out, jointly with the other variables.

    That is the fields, and whichever Gaussian variables `idata` lacks. Whatever depends on them,
    missing responses included, is drawn too. For data that are not Gaussian, their mean is
    corrected for skew.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Draws of the marginal model, from `pm.sample` or `approx.sample`. It is not changed.
    model : pm.Model, optional
        The original model, with its fields. By default the model in context.
    reweigh : bool
        For data that are not Gaussian: first resample each chain's draws, so as to correct the
        parameters and coefficients for the Laplace approximation's error, as `fit` does.
    random_seed, field_memory, executor, progressbar
        As for `fit`.

    Returns
    -------
    A copy of `idata` whose posterior has all the variables of `model`.
    """
    groups = groups_of(idata)
    field_memory = positive(field_memory, "field_memory", or_zero=True)
    rng = np.random.default_rng(random_seed)
    with as_fitted(idata, model) as model:
        marginal = marginal_likelihood_of(
            model, {rv.name for rv in model.free_RVs} - set(groups["posterior"]), limit_of(idata)
        )
        draws = latent_draws(marginal, groups["posterior"], int(rng.integers(2**63)))
        marginal.prepare()
        threads = marginal.useful_threads(stored_bytes(marginal.model, draws.count, field_memory))
        with (
            show_progress(progressbar) as progress,
            marginal.threads(),
            workers_on(executor, draws, threads) as workers,
        ):
            if reweigh:
                corrections = _corrections(draws, progress, workers)
                chosen = _resampled(corrections, groups["posterior"].sizes["chain"], rng)
                draws = draws.resampled(chosen.ravel())
                groups = {name: _select(name, group, chosen) for name, group in groups.items()}
            posterior = complete(model, groups["posterior"], draws, field_memory, progress, workers)
        return from_groups(groups | data_groups(model) | {"posterior": posterior})


def _corrections(
    draws: LatentDraws, progress: Progress, workers: Workers[LatentDraws]
) -> np.ndarray:
    """The error of the Laplace approximation at each draw. The modes go into the draws' cache."""
    progress.stage("Correcting the approximation", draws.count)
    corrections, batches = np.empty(draws.count), draws.batches()
    for batch, (correction, mode) in zip(batches, workers.map(_correct, batches), strict=True):
        corrections[batch.numbers] = correction
        draws.cache.keep(batch.values, mode)
        progress.advance(len(batch.numbers))
    return corrections


def _correct(draws: LatentDraws, batch: DrawBatch) -> tuple[float, CachedMode | None]:
    with draws.marginal.threads():
        posterior = batch.posterior(draws.marginal)
        return posterior.correction(), CachedMode.of(posterior)


def _resampled(corrections: np.ndarray, n_chains: int, rng: np.random.Generator) -> np.ndarray:
    """For each chain and draw, the number of the draw that takes its place."""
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
            f"The Laplace approximation is too far off to reweigh (k-hat {k_hat:.2f}). Prefer "
            "pm.sample() on the full model.",
            UserWarning,
            stacklevel=3,
        )
    return np.array([chain[resample(weights[chain], len(chain), rng)] for chain in by_chain])


def _select(name: str, group: xr.Dataset, chosen: np.ndarray) -> xr.Dataset:
    """Keep every group that goes with the posterior's draws aligned with them."""
    sizes = tuple(group.sizes.get(dim) for dim in SAMPLE_DIMS)
    if sizes != chosen.shape or "prior" in name or "warmup" in name:
        return group
    picks = (xr.Variable(SAMPLE_DIMS, x) for x in np.divmod(chosen, chosen.shape[1]))
    unlabelled = group.drop_vars(SAMPLE_DIMS)
    picked = unlabelled.isel(dict(zip(SAMPLE_DIMS, picks, strict=True)))
    return picked.assign_coords(sample_coords(group))
