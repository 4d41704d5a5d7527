"""From draws of the marginal model to draws of the whole one."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_demf.checks import positive
from pymc_demf.inference.marginal.latents import (
    FIELD_MEMORY,
    Known,
    LatentDraws,
    Run,
    complete,
    latent_draws,
    modes_to_keep,
)
from pymc_demf.inference.marginal.likelihood import Integral
from pymc_demf.parallel.workers import Map, spread
from pymc_demf.results.draws import SAMPLE_DIMS, sample_coords
from pymc_demf.results.groups import from_groups, groups_of
from pymc_demf.results.labels import data_groups
from pymc_demf.results.progress import Steps, progress
from pymc_demf.results.weights import K_HAT_LIMIT, pareto_smooth, resample


def recover(
    idata: Any,
    model: Any = None,
    random_seed: Any = None,
    *,
    reweigh: bool = False,
    field_memory: float = FIELD_MEMORY,
    executor: Any = None,
    progressbar: bool = True,
) -> Any:
    """Draw the fields back after fitting `marginalize(model)`, jointly with the other variables.

    Whatever depends on the fields, missing responses included, is drawn too. For data that are not
    Gaussian, the fields' mean is corrected for skew.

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
    model, groups = pm.modelcontext(model), groups_of(idata)
    field_memory = positive(field_memory, "field_memory", or_zero=True)
    integral, rng = Integral(model, with_coefficients=False), np.random.default_rng(random_seed)
    draws = latent_draws(integral, groups["posterior"], int(rng.integers(2**63)))
    integral.analyse()
    with progress(progressbar) as steps, spread(executor, draws) as each:
        if reweigh:
            chosen = _resampled(draws, groups["posterior"].sizes["chain"], rng, steps, each)
            draws.select(chosen.ravel())
            groups = {name: _select(name, group, chosen) for name, group in groups.items()}
        posterior = complete(draws, groups["posterior"], field_memory, rng, steps, each)
    return from_groups(groups | data_groups(model) | {"posterior": posterior})


def _correction(draws: LatentDraws, run: Run) -> tuple[float, Known]:
    mode = run.mode(draws.integral)
    known = Known(mode.eta, mode.skew) if mode.is_worth_keeping else Known()
    return draws.integral.correction(run.values), known


def _resampled(
    draws: LatentDraws, n_chains: int, rng: np.random.Generator, steps: Steps, each: Map
) -> np.ndarray:
    """For each chain and draw, the number of the draw that takes its place."""
    steps.stage("Correcting the approximation", draws.count)
    corrections, numbers = np.empty(draws.count), np.arange(draws.count)
    runs = draws.runs()
    for i, (run, (correction, known)) in enumerate(zip(runs, each(_correction, runs), strict=True)):
        corrections[run.draws] = correction
        if i < modes_to_keep(draws.integral):
            draws.known |= dict.fromkeys(run.draws, known)
        steps.advance(len(run.draws))
    by_chain = numbers.reshape(n_chains, -1)
    if not corrections.any():
        return by_chain
    if draws.count < 100 or not np.isfinite(corrections).all():
        raise ValueError(
            f"`reweigh` needs at least 100 draws with a finite correction at each, and `idata` has "
            f"{np.isfinite(corrections).sum()} of {draws.count}. Draw more, or leave it off."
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
