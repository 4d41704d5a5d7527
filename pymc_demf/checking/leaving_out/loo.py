"""The function `leave_one_out`, which cross-validates with the latent field integrated out."""

from __future__ import annotations

from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp, softmax

from pymc_demf.aliases import RandomSeed
from pymc_demf.checking.labelling import Labels, with_columns
from pymc_demf.checking.leaving_out.across_draws import at_every_draw, whitened_draws
from pymc_demf.checking.leaving_out.groups import Grouping, grouping, without_groups
from pymc_demf.checking.leaving_out.patterns import pattern_cells
from pymc_demf.checking.leaving_out.residuals import LeftOut, pit_residuals
from pymc_demf.checking.leaving_out.reweighing import shift_to_group_weights, warn_of_failed_groups
from pymc_demf.checking.observations import Observations
from pymc_demf.checking.pointwise import Pointwise
from pymc_demf.gmrf.laplace.local import Coordinates
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.analysis.likelihood.observed import observed_data
from pymc_demf.inference.drawing.latents import (
    DrawBatch,
    LatentDraws,
    latent_draws,
    number_of_draws,
)
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.inference.marginal.plan import limit_of, make_plan
from pymc_demf.results.draws import sample_coords
from pymc_demf.results.fitted_data import as_fitted
from pymc_demf.results.groups import Results, from_groups, groups_of
from pymc_demf.results.labels import data_groups, labelled
from pymc_demf.results.progress import show_progress

# For each observation and draw: the density, the weights, one moment each, and their temporaries.
_BYTES_PER_VALUE, _BYTES_PER_MOMENT = 40.0, 12
_BYTES_PER_ROW = 200


def leave_one_out(
    idata: Results,
    model: pm.Model | None = None,
    *,
    groups: Labels | None = None,
    random_seed: RandomSeed = 0,
    progressbar: bool = True,
) -> Results:
    """Add each observation's density given all the others, for `az.loo` and `az.compare`.

    The usual pointwise likelihood is conditional on the field, which has seen the observation, and
    importance sampling cannot undo that. Here each observation is taken out of the posterior of the
    fields and the other latent Gaussian terms: exactly for Gaussian data, and otherwise within the
    Laplace approximation. ArviZ's importance sampling then has only the few hyperparameters to deal
    with. An observation is removed whole, with all its linear predictors, and so are the two parts
    of a hurdle. A node of a `PoissonProcess` is removed with the events that lie nearest to it.
    The results are computed at some draws of those, and interpolated to the others.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Posterior draws from `fit`, or from MCMC or ADVI on the full or the marginal model. It is
        not changed.
    model : pm.Model, optional
        The original model, with its fields. By default, the model in context.
    groups : array_like, dict or str, optional
        A label for each observation, such as its station, year or block, or the name of such a
        column in a formula's table. Each observation is then
        predicted without any of its group. For observed variables of different lengths, give a
        dict of labels by their names. A DataArray is matched by its dims and coords. The group is
        taken out of the hyperparameters too, by weights from its joint density, and a warning names
        any group for which those fail.
    random_seed : int or Generator, default 0
        The seed for the randomised residuals of discrete data.
    progressbar : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    DataTree or InferenceData
        A copy of `idata` with two more groups. `log_likelihood` holds log p(yᵢ | the rest,
        hyperparameters). With `groups`, a constant is added to each observation's values, so that
        `az.loo` gives their mean under its group's weights. If two variables are the parts of a
        hurdle, it also holds them together, as `{first}_and_{second}`. `leave_one_out` holds the
        residuals `{name}_pit`, which are uniform under a correct model. For a variable with one
        linear predictor it also holds `{name}_mean` and `{name}_sd`, that predictor's posterior
        without the observation.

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
    with as_fitted(idata, model) as (idata, model):
        known, rng = groups_of(idata), np.random.default_rng(random_seed)
        observations, groups = (
            Observations.of(describe(model)),
            with_columns(groups, model, "groups"),
        )
        count, size = observations.arguments.shape
        per_draw = count * (_BYTES_PER_VALUE + _BYTES_PER_MOMENT * size * (size + 3) / 2)
        held = (
            per_draw * number_of_draws(known["posterior"])
            + _BYTES_PER_ROW * observations.model.n_rows
        )
        plan = make_plan(observations.model, limit_of(idata), lambda plan: held)
        draws = latent_draws(LaplaceMemo(plan), known["posterior"], seed=0)
        plan.require_memory()
        cells = pattern_cells(observations, draws.values(0))
        if groups is None and any(x is not None for x in cells.values()):
            groups = _by_cell(observations, cells)
        left_out = _left_out(draws, observations, groups, progressbar)
        added = {
            "log_likelihood": _log_likelihood(
                model, observations, left_out, known["posterior"], groups is not None
            ),
            "leave_one_out": _predictions(model, draws, observations, left_out, rng, cells),
        }
        return from_groups(known | data_groups(model) | added)


def _by_cell(observations: Observations, cells: dict[str, np.ndarray | None]) -> Labels:
    """Return groups of one observation each, except that a point pattern's are its `cells`."""
    title = observations.model.likelihood.graph.flat.display_name
    return {
        title(name): own.ravel()[slice(None) if cells.get(name) is None else cells[name]]
        for name, own in observations.positions.items()
    }


def _left_out(
    draws: LatentDraws, observations: Observations, groups: Labels | None, progressbar: bool
) -> LeftOut:
    """Return each observation's cross-validated prediction at each hyperparameter draw in `draws`.

    It holds the log predictive density, the moments of its arguments, and the draw's log importance
    weight. Each of the `observations` is left out alone, or with its group if there are `groups`.
    """
    chosen, plan = None if groups is None else grouping(groups, observations), draws.memo.plan
    with show_progress(progressbar) as progress, plan.limit_blas():
        progress.stage(
            "Leaving each observation out" if chosen is None else "Leaving each group out"
        )
        around = draws.batch(np.zeros(1, dtype=int)).posterior(draws.memo).neighbourhood.coordinates
        function = partial(_at_one_draw, observations, chosen, around)
        parts = at_every_draw(draws, function, progress, chosen.flops(plan) if chosen else 0)
    size = observations.arguments.shape[1]
    _, means, log_variances, correlations, _ = np.split(parts, [1, 1 + size, 1 + 2 * size, -1])
    log_weights = np.negative(parts[-1], out=parts[-1])
    if chosen:
        warn_of_failed_groups(chosen, log_weights, whitened_draws(draws, np.arange(draws.count)))
    # The importance weights are truncated (Ionides, 2008), lest few draws have any weight.
    most = logsumexp(log_weights, axis=0) - np.log(draws.count) / 2
    variances = np.exp(log_variances, out=log_variances)
    return LeftOut(
        parts[0],
        means,
        variances,
        correlations,
        np.minimum(log_weights, most, out=log_weights),
        around,
    )


def _at_one_draw(
    observations: Observations,
    groups: Grouping | None,
    around: Coordinates,
    memo: LaplaceMemo,
    batch: DrawBatch,
) -> np.ndarray:
    """Return the left-out predictions of all `observations` at the hyperparameters in `batch`.

    The rows of the result are the log predictive density; the means, the logs of the variances
    (which interpolate better) and the correlations of the arguments' displacements from the centre
    of `around`; and the joint log-density of all that was left out, with any of the `groups`.
    `memo` computes the Laplace approximation.
    """
    posterior = batch.posterior(memo)
    pointwise = Pointwise(observations, batch.values, posterior)
    if groups is None:
        logp, moments = pointwise.left_out()
        joint = logp.copy()
        joint[observations.pairs[:, 0]] += logp[observations.pairs[:, 1]]
    else:
        moments, joint = without_groups(
            groups, observations, memo.plan, batch.values, posterior, pointwise
        )
        logp = pointwise.predictive_logp(moments)
    means, covariances = pointwise.restated(moments, around)
    variances = np.maximum(np.diagonal(covariances, 0, 1, 2), 1e-150)
    i, j = np.tril_indices(means.shape[1], -1)
    correlations = covariances[:, i, j] / np.sqrt(variances[:, i] * variances[:, j])
    return np.column_stack([logp, means, np.log(variances), correlations, joint]).T


def _log_likelihood(
    model: pm.Model,
    observations: Observations,
    left_out: LeftOut,
    posterior: xr.Dataset,
    in_groups: bool,
) -> xr.Dataset:
    """Return the results' group `log_likelihood`: the left-out log-densities, with their labels.

    `observations` splits the densities in `left_out` by observed variable, and `posterior` gives
    their chain and draw coordinates. The two parts of a hurdle are also stored together. If
    they were left out `in_groups`, they are shifted in place to allow for that.
    """
    samples = sample_coords(posterior)
    logps = observations.split(left_out.logp.reshape(*map(len, samples.values()), -1))
    hurdle, weights = observations.hurdle, left_out.log_weights
    together = hurdle.together(logps) if hurdle else np.empty(0)
    if in_groups:
        shift_to_group_weights(left_out.logp, weights)
    if in_groups and hurdle:
        own = weights[:, observations.positions[hurdle.presence]]
        shift_to_group_weights(together.reshape(own.shape), own)
    group = labelled(model, logps, samples)
    if hurdle:
        group[hurdle.name] = group[hurdle.presence].copy(data=together)
    return group


def _predictions(
    model: pm.Model,
    draws: LatentDraws,
    observations: Observations,
    left_out: LeftOut,
    rng: np.random.Generator,
    cells: dict[str, np.ndarray | None],
) -> xr.Dataset:
    """Return the results' group `leave_one_out`: residuals, and the predictors' means and sds.

    The predictions of the `observations` in `left_out` are averaged over the hyperparameters'
    `draws` with importance weights. `rng` randomises the residuals. `cells` holds the node of each
    row of each point pattern.
    """
    weights, row = softmax(left_out.log_weights, axis=0), observations.only_argument
    slot = (observations.arguments == row[:, None]).argmax(axis=1)
    mean, variance = (np.take_along_axis(x, slot[None, None], 0)[0] for x in left_out[1:3])
    centre = (weights * mean).sum(axis=0)
    sd = np.sqrt((weights * (variance + (mean - centre) ** 2)).sum(axis=0))
    is_predictor, graph = (row >= 0) & (row < draws.model.n_rows), draws.model.likelihood.graph
    columns = {
        label: observations.split(np.where(is_predictor, x, np.nan))
        for label, x in (("mean", left_out.around.centre[row] + centre), ("sd", sd))
    }
    columns["pit"] = {}
    for name, data in observed_data(graph).items():
        if name in cells and cells[name] is None:
            continue
        found = pit_residuals(name, draws, observations, left_out, rng, cells.get(name))
        if found is not None:
            columns["pit"][name] = found.reshape(data.shape)
    group = labelled(model, {})
    for label, arrays in columns.items():
        kept = labelled(model, {name: x for name, x in arrays.items() if not np.isnan(x).all()})
        group = group.assign({f"{name}_{label}": x for name, x in kept.items()})
    for name in columns["pit"]:
        if (seen := graph.flat.observed_mask(name)) is not None:
            numbers = group[f"{name}_pit"].dims, np.flatnonzero(seen), {"n_rows": seen.size}
            group = group.assign_coords({f"{name}_row": numbers})
    return group
