"""The function `leave_one_out`, which cross-validates with the latent field integrated out."""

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
from pymc_demf.checking.leaving_out.residuals import LeftOut, pit_residuals
from pymc_demf.checking.pointwise import Pointwise
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.drawing.latents import (
    DrawBatch,
    LatentDraws,
    latent_draws,
    number_of_draws,
)
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.inference.marginal.plan import Plan, limit_of, make_plan
from pymc_demf.results.draws import sample_coords
from pymc_demf.results.fitted_data import as_fitted
from pymc_demf.results.groups import Results, from_groups, groups_of
from pymc_demf.results.labels import data_groups, labelled
from pymc_demf.results.progress import show_progress

# For each linear predictor and draw: the density, the moments, the weights and their temporaries.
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
    importance sampling cannot undo that. Here each observation is taken out of the posterior of the
    fields and the other latent Gaussian terms: exactly for Gaussian data, and otherwise within the
    Laplace approximation. ArviZ's importance sampling then has only the few hyperparameters to deal
    with. The results are computed at some draws of those, and interpolated to the others.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Posterior draws from `fit`, or from MCMC or ADVI on the full or the marginal model. It is
        not changed.
    model : pm.Model, optional
        The original model, with its fields. By default, the model in context.
    groups : array_like or dict, optional
        A label for each observation, such as its station, year or block. Each observation is then
        predicted without any of its group. For observed variables of different lengths, give a
        dict of labels by their names.
    random_seed : int or Generator, default 0
        The seed for the randomised residuals of discrete data.
    progressbar : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    DataTree or InferenceData
        A copy of `idata` with two more groups. `log_likelihood` holds log p(yᵢ | the rest,
        hyperparameters). If two variables are the parts of a hurdle, it also holds them together,
        as `{first}_and_{second}`. `leave_one_out` holds the residuals `{name}_pit`, which are
        uniform under a correct model. For a variable with one linear predictor it also holds
        `{name}_mean` and `{name}_sd`, that predictor's posterior without the observation.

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
    >>> idata = demf.fit(model, draws=200, random_seed=0, progressbar=False)
    >>> checked = demf.leave_one_out(idata, model, progressbar=False)
    >>> checked.log_likelihood["y"].shape
    (1, 200, 60)
    >>> checked.leave_one_out["y_pit"].shape
    (60,)
    """
    with as_fitted(idata, model) as model:
        known, rng = groups_of(idata), np.random.default_rng(random_seed)
        per_row = _BYTES_PER_VALUE * number_of_draws(known["posterior"]) + _BYTES_PER_ROW
        plan = make_plan(describe(model), limit_of(idata), lambda plan: per_row * plan.model.n_rows)
        plan.model.likelihood.require_observations()
        draws = latent_draws(LaplaceMemo(plan), known["posterior"], seed=0)
        plan.require_memory()
        first = draws.batch(np.zeros(1, dtype=int))
        pointwise = Pointwise(plan, first.values, first.posterior(draws.memo))
        rows = pointwise.predictor_rows()
        left_out = _left_out(draws, pointwise, rows, groups, progressbar)
        added = {
            "log_likelihood": _log_likelihood(model, plan, pointwise, left_out, known["posterior"]),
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
    """Return each observation's cross-validated prediction at each hyperparameter draw in `draws`.

    It holds the log predictive density, the linear predictors' means and variances, and the draw's
    log importance weight. Each observation is left out alone, or with its group if there are
    `groups`. `pointwise` gives the observations' order, and `rows` (predictor, observation) indexes
    their linear predictors, with −1 for none.
    """
    chosen = None if groups is None else grouping(groups, draws.model.likelihood, pointwise)
    with show_progress(progressbar) as progress:
        progress.stage(
            "Leaving each observation out" if chosen is None else "Leaving each group out"
        )
        flops = 0 if chosen is None else chosen.flops(draws.memo.plan)
        parts = at_every_draw(draws, partial(_at_one_draw, rows, chosen), progress, flops)
    means, log_variances = parts[1 : 1 + 2 * len(rows)].reshape(2, len(rows), *parts.shape[1:])
    # One group can inform the hyperparameters so strongly that few draws would have any weight, so
    # the importance weights are truncated (Ionides, 2008).
    log_weights = -parts[0 if chosen is None else -1]
    most = logsumexp(log_weights, axis=0) - np.log(draws.count) / 2
    return LeftOut(
        parts[0], means, np.exp(log_variances, out=log_variances), np.minimum(log_weights, most)
    )


def _at_one_draw(
    rows: np.ndarray, groups: Grouping | None, memo: LaplaceMemo, batch: DrawBatch
) -> np.ndarray:
    """Return every observation's left-out prediction at the hyperparameter values in `batch`.

    The rows of the result are the log predictive density, the linear predictors' means, the logs of
    their variances (which interpolate better), and with `groups` the group's joint log-density.
    `memo` computes the Laplace approximation. `rows` (predictor, observation) indexes each
    observation's linear predictors, with −1 for none.
    """
    if groups is None:
        parts = Pointwise(memo.plan, batch.values, batch.posterior(memo)).left_out(rows)
    else:
        parts = without_groups(groups, memo, batch)
    variances = slice(1 + len(rows), 1 + 2 * len(rows))
    parts[variances] = np.log(np.maximum(parts[variances], 1e-300))
    return parts


def _log_likelihood(
    model: pm.Model,
    plan: Plan,
    pointwise: Pointwise,
    left_out: LeftOut,
    posterior: xr.Dataset,
) -> xr.Dataset:
    """Return the results' group `log_likelihood`: the left-out log-densities, with their labels.

    `pointwise` splits the densities in `left_out` by observed variable, and `posterior` gives their
    chain and draw coordinates. The two parts of a hurdle are also stored together.
    """
    samples = sample_coords(posterior)
    logps = pointwise.split(left_out.logp.reshape(*map(len, samples.values()), -1))
    group = labelled(model, logps, samples)
    if hurdle := find_hurdle(plan.model.likelihood.observed):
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
    """Return the results' group `leave_one_out`: residuals, and the predictors' means and sds.

    The predictions in `left_out` are averaged over the hyperparameters' `draws` with importance
    weights. `pointwise` splits them by observed variable, and `rows` (predictor, observation)
    indexes each observation's linear predictors, with −1 for none. `rng` randomises the residuals.
    """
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
    for name, data in draws.model.likelihood.observed.items():
        if (found := pit_residuals(name, draws, pointwise, rows, left_out, rng)) is not None:
            columns["pit"][name] = found.reshape(data.shape)
    group = labelled(model, {})
    for label, arrays in columns.items():
        kept = labelled(model, {name: x for name, x in arrays.items() if not np.isnan(x).all()})
        group = group.assign({f"{name}_{label}": x for name, x in kept.items()})
    for name in columns["pit"]:
        if (seen := draws.model.likelihood.observed_mask(name)) is not None:
            numbers = group[f"{name}_pit"].dims, np.flatnonzero(seen), {"n_rows": seen.size}
            group = group.assign_coords({f"{name}_row": numbers})
    return group
