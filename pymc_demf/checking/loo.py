"""Leave-one-out predictions, with the fields integrated out."""

from __future__ import annotations

from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import softmax

from pymc_demf.checking.across_draws import at_every_draw
from pymc_demf.checking.pointwise import Pointwise
from pymc_demf.inference.marginal.latents import DrawBatch, latent_draws
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood, marginal_likelihood_of
from pymc_demf.results.draws import sample_coords
from pymc_demf.results.fitted_data import as_fitted
from pymc_demf.results.groups import Results, from_groups, groups_of
from pymc_demf.results.labels import data_groups, labelled
from pymc_demf.results.progress import show_progress


def leave_one_out(
    idata: Results, model: pm.Model | None = None, *, progressbar: bool = True
) -> Results:
    """Add each observation's density given all the others, for `az.loo` and `az.compare`.

    The usual pointwise likelihood is conditional on the field, which has seen the observation, and
    importance sampling cannot undo that. Here each observation is taken out of the posterior of
    the fields and coefficients: exactly for Gaussian data, and otherwise within the Laplace
    approximation. ArviZ then has only the few remaining parameters to reweigh. The results are
    computed at a few dozen draws of those, and interpolated to within 0.02 in the log-density.

    Parameters
    ----------
    idata : DataTree or InferenceData
        From `fit`, or from NUTS or ADVI on the full or the marginal model. It is not changed.
    model : pm.Model, optional
        The original model, with its fields. By default the model in context.
    progressbar : bool

    Returns
    -------
    A copy of `idata` with two groups. `log_likelihood` holds log p(yᵢ | the rest, parameters).
    `leave_one_out` holds `{name}_mean` and `{name}_sd`: the posterior of each row's linear
    predictor without that row, for the observed variables that have one predictor.
    """
    with as_fitted(idata, model) as model:
        groups = groups_of(idata)
        added = _left_out(model, groups["posterior"], progressbar)
        return from_groups(groups | data_groups(model) | added)


def _left_out(model: pm.Model, posterior: xr.Dataset, progressbar: bool) -> dict[str, xr.Dataset]:
    """The two new groups."""
    marginal = marginal_likelihood_of(model)
    marginal.model.likelihood.require_observations()
    draws = latent_draws(marginal, posterior, seed=0)
    with show_progress(progressbar) as progress:
        progress.stage("Leaving each row out")
        first = draws.batch(np.zeros(1, dtype=int))
        pointwise = Pointwise(marginal, first.values, first.posterior(marginal))
        function = partial(_without_each, pointwise.predictor_rows())
        logp, mean, log_variance = at_every_draw(draws, function, progress)
    weights, variance = softmax(-logp, axis=0), np.exp(log_variance)
    centre = (weights * mean).sum(axis=0)
    sd = np.sqrt((weights * (variance + (mean - centre) ** 2)).sum(axis=0))
    samples = sample_coords(posterior)
    logp = logp.reshape(*map(len, samples.values()), -1)
    predictions: dict[str, xr.DataArray] = {}
    for label, moment in (("mean", centre), ("sd", sd)):
        arrays = {n: x for n, x in pointwise.split(moment).items() if not np.isnan(x).all()}
        predictions |= {f"{n}_{label}": x for n, x in labelled(model, arrays).items()}
    return {
        "log_likelihood": labelled(model, pointwise.split(logp), samples),
        "leave_one_out": labelled(model, {}).assign(predictions),
    }


def _without_each(rows: np.ndarray, marginal: MarginalLikelihood, batch: DrawBatch) -> np.ndarray:
    left_out = Pointwise(marginal, batch.values, batch.posterior(marginal)).without_each(rows)
    left_out[2] = np.log(np.maximum(left_out[2], 1e-300))
    return left_out
