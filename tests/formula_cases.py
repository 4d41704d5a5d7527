"""A small table with every kind of column, and dense algebra for the formulas built on it."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from cases import square

import pymc_demf as demf
from pymc_demf.inference.analysis.description import describe
from pymc_demf.ops.interpreter.interpreted import evaluated

MESH = square(4)
DOMAIN = demf.Domain(MESH, [2003, 2004, 2005, 2007, 2009])


def tows(n=90, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "X": rng.random(n),
            "Y": rng.random(n),
            "depth": rng.uniform(30, 400, n),
            "warmth": rng.normal(8, 2, n),
            "year": np.resize(DOMAIN.times.astype(int), n),
            "gear": rng.choice(["net", "trap", "hook"], n),
            "vessel": rng.choice(list("abcdef"), n),
            "area": rng.uniform(1, 3, n),
        }
    )
    signal = np.sin(table.depth / 80) + 0.3 * (table.gear == "net") + table.X
    return table.assign(z=signal + rng.normal(0, 0.3, n))


TOWS = tows()


def model_of(formula, table=TOWS, noise=0.3, **options):
    """A Gaussian model, whose fields v and u exist if the formula calls them."""
    with pm.Model() as model:
        if "v(" in formula:
            demf.Matern("v", MESH, sigma=0.7, range_space=0.8)
        if "u(" in formula:
            demf.DEMF("u", DOMAIN, sigma=0.5, range_space=0.8, range_time=4)
        eta = demf.linear_predictor("eta", formula, table, **options)
        pm.Normal("z", eta, noise, observed=np.asarray(table["z"]))
    return model


def prior_moments(model, **values):
    """The predictor's prior mean and covariance, as `fit` sees them, for terms that are dense."""
    description = describe(model)
    names, start = description.hyperparameters.names, description.hyperparameters.start
    prior = description.prior(
        [np.asarray(values.get(k, x)) for k, x in zip(names, start, strict=True)]
    )
    assert not len(prior.entries)
    return prior.offset, prior.covariates @ np.linalg.solve(prior.precision, prior.covariates.T)


def posterior_with(model, count=1, **values):
    """A posterior that repeats one draw: the given values, and a draw from the prior otherwise."""
    rng, arrays = np.random.default_rng(1), {}
    for rv in model.free_RVs:
        [shape] = evaluated([rv.shape])
        own = np.broadcast_to(values.get(rv.name, rng.uniform(0.2, 0.8, shape)), shape)
        dims = model.named_vars_to_dims.get(rv.name, [f"{rv.name}_dim_{i}" for i in range(rv.ndim)])
        arrays[rv.name] = ("chain", "draw", *dims), np.broadcast_to(own, (1, count, *own.shape))
    return xr.Dataset(arrays, {"chain": [0], "draw": np.arange(count)})


def same(labels):
    """The matrix that is 1 where two rows have the same label."""
    codes = pd.factorize(labels)[0]
    return 1.0 * (codes[:, None] == codes)
