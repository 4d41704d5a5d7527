"""Starting other samplers from a fit."""

from __future__ import annotations

import numpy as np
import pymc as pm
import xarray as xr

from pymc_demf.results.groups import Results, groups_of


def starting_values(idata: Results, model: pm.Model | None = None) -> dict[str, np.ndarray]:
    """One typical draw of a fit, as `initvals` for `sample` or `start` for `pm.fit`.

    It is the draw whose scalar parameters lie nearest their medians. A draw suits a sampler better
    than a mean, whose field would be too smooth.

    `sample(initvals=...)` starts exactly there. `pm.sample` adds a jitter of up to 1 to every
    transformed value, unless it is given `nuts_sampler="pymc", init="adapt_diag"`.

    Parameters
    ----------
    idata : the result of `fit`
    model : pm.Model, optional
        The model to be started, original or marginal. By default the model in context.
    """
    posterior = groups_of(idata)["posterior"]
    names = [rv.name for rv in pm.modelcontext(model).free_RVs if rv.name in posterior]
    distance = xr.zeros_like(posterior["chain"] * posterior["draw"], dtype=float)
    for name in names:
        if posterior[name].ndim == 2:
            ranks = posterior[name].values.argsort(axis=None).argsort()
            distance += np.square(ranks / len(ranks) - 0.5).reshape(distance.shape)
    chain, draw = np.unravel_index(distance.values.argmin(), distance.shape)
    return {name: posterior[name].isel(chain=chain, draw=draw).values for name in names}
