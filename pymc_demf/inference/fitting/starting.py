"""Initial values for other samplers, taken from a fit."""

from __future__ import annotations

import numpy as np
import pymc as pm
import xarray as xr

from pymc_demf.results.groups import Results
from pymc_demf.results.matching import matched


def starting_values(idata: Results, model: pm.Model | None = None) -> dict[str, np.ndarray]:
    """Return one typical posterior draw, as `initvals` for `sample` or as `start` for `pm.fit`.

    It is the draw whose scalar variables lie nearest their medians. A draw suits a sampler better
    than the posterior mean, whose field would be too smooth.

    `sample(initvals=...)` starts exactly there. `pm.sample` adds a jitter of up to 1 to every
    transformed value, unless it is given `nuts_sampler="pymc", init="adapt_diag"`.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit`.
    model : pm.Model, optional
        The model to be started, original or marginal. By default, the model in context.

    Returns
    -------
    dict
        The value of each of the model's free variables, by name.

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
    >>> sorted(demf.starting_values(idata, model))
    ['level', 'sigma', 'u']
    """
    posterior = matched(idata, model := pm.modelcontext(model)).groups["posterior"]
    names = [rv.name for rv in model.free_RVs if rv.name in posterior]
    distance = xr.zeros_like(posterior["chain"] * posterior["draw"], dtype=float)
    for name in names:
        if posterior[name].ndim == 2:
            ranks = posterior[name].values.argsort(axis=None).argsort()
            distance += np.square(ranks / len(ranks) - 0.5).reshape(distance.shape)
    chain, draw = np.unravel_index(distance.values.argmin(), distance.shape)
    return {name: posterior[name].isel(chain=chain, draw=draw).values for name in names}
