"""Leave-one-out predictions, with the fields integrated out."""

from __future__ import annotations

from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp, softmax

from pymc_demf.aliases import RandomSeed
from pymc_demf.checking.hurdles import find_hurdle
from pymc_demf.checking.leaving_out.across_draws import at_every_draw
from pymc_demf.checking.leaving_out.groups import Grouping, Groups, grouping, without_groups
from pymc_demf.checking.leaving_out.residuals import LeftOut, transforms
from pymc_demf.checking.pointwise import Pointwise
from pymc_demf.inference.marginal.latents import DrawBatch, LatentDraws, latent_draws
from pymc_demf.inference.marginal.likelihood import (
    MarginalLikelihood,
    limit_of,
    marginal_likelihood_of,
)
from pymc_demf.results.draws import sample_coords
from pymc_demf.results.fitted_data import as_fitted
from pymc_demf.results.groups import Results, from_groups, groups_of
from pymc_demf.results.labels import data_groups, labelled
from pymc_demf.results.progress import show_progress

# For each row and draw: the density, the moments, the weights and their temporaries.
_BYTES_PER_VALUE = 64.0
_BYTES_PER_ROW = 200


def leave_one_out(
    idata: Results,
    model: pm.Model | None = None,
    *,
    groups: Groups | None = None,
    random_seed: RandomSeed = 0,
    progressbar: bool = True,
) -> Results:
    """Add each observation's density given all the others, for `az.loo` and `az.compare`.

    The usual pointwise likelihood is conditional on the field, which has seen the observation, and
    importance sampling cannot undo that. Here each observation is taken out of the posterior of
    the fields and the other Gaussian terms: exactly for Gaussian data, and otherwise within the
    Laplace approximation. ArviZ then has only the few remaining parameters to reweigh. The results
    are computed at some draws of those, and interpolated to the others.

    Parameters
    ----------
    idata : DataTree or InferenceData
        From `fit`, or from MCMC or ADVI on the full or the marginal model. It is not changed.
    model : pm.Model, optional
        The original model, with its fields. By default the model in context.
    groups : a label for each observation, optional
        Such as its station, year or block. Each is then predicted without any row of its group. For
        observed variables of different lengths, give a dict by their names.
    random_seed : int or Generator
        For the residuals of discrete data.
    progressbar : bool

    Returns
    -------
    A copy of `idata` with two groups. `log_likelihood` holds log p(yᵢ | the rest, parameters). If
    two variables are the parts of a hurdle, it also holds them together, as `{first}_and_{second}`.
    `leave_one_out` holds `{name}_pit`, the residuals, which are uniform under a right model; and
    for variables with one predictor `{name}_mean` and `{name}_sd`: its posterior without the row.
    """
    with as_fitted(idata, model) as model:
        known, rng = groups_of(idata), np.random.default_rng(random_seed)
        marginal = marginal_likelihood_of(model, limit=limit_of(idata))
        marginal.model.likelihood.require_observations()
        draws = latent_draws(marginal, known["posterior"], seed=0)
        held = (_BYTES_PER_VALUE * draws.count + _BYTES_PER_ROW) * marginal.model.n_rows
        marginal.make_room(held)
        marginal.require_memory(held)
        first = draws.batch(np.zeros(1, dtype=int))
        pointwise = Pointwise(marginal, first.values, first.posterior(marginal))
        rows = pointwise.predictor_rows()
        left_out = _left_out(draws, pointwise, rows, groups, progressbar)
        added = {
            "log_likelihood": _log_likelihood(
                model, marginal, pointwise, left_out, known["posterior"]
            ),
            "leave_one_out": _predictions(model, draws, pointwise, rows, left_out, rng),
        }
        return from_groups(known | data_groups(model) | added)


def _left_out(
    draws: LatentDraws,
    pointwise: Pointwise,
    rows: np.ndarray,
    groups: Groups | None,
    progressbar: bool,
) -> LeftOut:
    chosen = (
        None if groups is None else grouping(groups, draws.marginal.model.likelihood, pointwise)
    )
    with show_progress(progressbar) as progress:
        progress.stage("Leaving each row out" if chosen is None else "Leaving each group out")
        flops = 0 if chosen is None else chosen.flops(draws.marginal)
        parts = at_every_draw(draws, partial(_at_one_draw, rows, chosen), progress, flops)
    means, log_variances = parts[1 : 1 + 2 * len(rows)].reshape(2, len(rows), *parts.shape[1:])
    # A group can decide the parameters so far that few draws would count. Weights are truncated.
    log_weights = -parts[0 if chosen is None else -1]
    most = logsumexp(log_weights, axis=0) - np.log(draws.count) / 2
    return LeftOut(
        parts[0], means, np.exp(log_variances, out=log_variances), np.minimum(log_weights, most)
    )


def _at_one_draw(
    rows: np.ndarray, groups: Grouping | None, marginal: MarginalLikelihood, batch: DrawBatch
) -> np.ndarray:
    """Variances are interpolated as their logs."""
    if groups is None:
        parts = Pointwise(marginal, batch.values, batch.posterior(marginal)).without_each(rows)
    else:
        parts = without_groups(groups, marginal, batch)
    variances = slice(1 + len(rows), 1 + 2 * len(rows))
    parts[variances] = np.log(np.maximum(parts[variances], 1e-300))
    return parts


def _log_likelihood(
    model: pm.Model,
    marginal: MarginalLikelihood,
    pointwise: Pointwise,
    left_out: LeftOut,
    posterior: xr.Dataset,
) -> xr.Dataset:
    samples = sample_coords(posterior)
    logps = pointwise.split(left_out.logp.reshape(*map(len, samples.values()), -1))
    group = labelled(model, logps, samples)
    if hurdle := find_hurdle(marginal.model.likelihood.observed):
        group[hurdle.name] = group[hurdle.presence].copy(data=hurdle.together(logps))
    return group


def _predictions(
    model: pm.Model,
    draws: LatentDraws,
    pointwise: Pointwise,
    rows: np.ndarray,
    left_out: LeftOut,
    rng: np.random.Generator,
) -> xr.Dataset:
    weights, only = softmax(left_out.log_weights, axis=0), ((rows >= 0).sum(axis=0) == 1)
    mean, variance = (
        np.take_along_axis(x, rows.argmax(axis=0)[None, None], 0)[0] for x in left_out[1:3]
    )
    centre = (weights * mean).sum(axis=0)
    sd = np.sqrt((weights * (variance + (mean - centre) ** 2)).sum(axis=0))
    columns = {
        label: pointwise.split(np.where(only, x, np.nan))
        for label, x in (("mean", centre), ("sd", sd))
    }
    columns["pit"] = {}
    for name, data in draws.marginal.model.likelihood.observed.items():
        if (found := transforms(name, draws, pointwise, rows, left_out, rng)) is not None:
            columns["pit"][name] = found.reshape(data.shape)
    group = labelled(model, {})
    for label, arrays in columns.items():
        kept = labelled(model, {name: x for name, x in arrays.items() if not np.isnan(x).all()})
        group = group.assign({f"{name}_{label}": x for name, x in kept.items()})
    for name in columns["pit"]:
        if (seen := draws.marginal.model.likelihood.seen(name)) is not None:
            numbers = group[f"{name}_pit"].dims, np.flatnonzero(seen), {"n_rows": seen.size}
            group = group.assign_coords({f"{name}_row": numbers})
    return group
