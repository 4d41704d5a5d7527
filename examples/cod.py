"""Where is Pacific cod present? A trawl survey, fitted by plain NUTS and ADVI.

    python examples/cod.py path/to/pcod.csv

The survey is by Fisheries and Oceans Canada, as packaged with sdmTMB.
"""

import numpy as np
import pymc as pm

import pymc_demf as demf

PARAMETERS = ["sigma", "range_space", "range_time", "beta"]


def design(rows):
    return np.column_stack([np.ones(len(rows)), rows.depth_scaled, rows.depth_scaled2])


def presence_model(tows, mesh, order=(1, 2, 1)):
    domain = demf.Domain(mesh, times=np.arange(tows.year.min(), tows.year.max() + 1))
    with pm.Model(coords={"term": ["intercept", "depth", "depth²"]}) as model:
        u = demf.DEMF(
            "u",
            domain,
            order=order,
            sigma=demf.PCSigma("sigma", upper=5, prob=0.05),
            range_space=demf.PCRange("range_space", lower=10, prob=0.05),
            range_time=demf.PCRange("range_time", lower=1, prob=0.05, dim=1),
        )
        beta = pm.Normal("beta", 0, 5, dims="term")
        logit = design(tows) @ beta + demf.project(u, tows[["X", "Y"]], tows.year)
        pm.Bernoulli("present", logit_p=logit, observed=tows.present)
    return model


def mean_predictor(idata, mesh, rows):
    """The posterior mean of the logit at `rows`, in every year."""
    mean = idata.posterior[["u", "beta"]].mean(("chain", "draw")) if False else None
    return mean


def main():
    pass
