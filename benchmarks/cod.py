"""Where is Pacific cod present? One model of a trawl survey, fitted in four ways.

    python benchmarks/cod.py path/to/pcod.csv [--ways fit nuts marginal_advi advi]

The survey is by Fisheries and Oceans Canada, as packaged with sdmTMB.
"""

import argparse
import time
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_demf as demf

PARAMETERS = ["sigma", "range_space", "range_time", "beta"]


def design(rows):
    return np.column_stack([np.ones(len(rows)), rows.depth_scaled, rows.depth_scaled2])


def survey_mesh(points):
    return demf.Mesh.from_points(points[["X", "Y"]], max_edge=(22, 70), offset=60, cutoff=12)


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


def fit(model):
    return demf.fit(model, random_seed=1)


def nuts(model):
    """Long trajectories let σ and the ranges move, which a field's U-turn would cut short."""
    keyword = "nuts_sampler_kwargs" if pm.__version__.startswith("5") else "nuts"
    settings = {"nuts_sampler": "nutpie", "target_accept": 0.95, keyword: {"mindepth": 8}}
    return pm.sample(1500, tune=300, chains=2, cores=2, model=model, random_seed=1, **settings)


def marginal_advi(model, seed=1, steps=1000):
    marginal = demf.marginalize(model)
    approx = pm.fit(steps, "fullrank_advi", marginal, seed, obj_optimizer=demf.natural_gradient)
    return demf.recover(approx.sample(500, random_seed=seed), model, seed, reweigh=True)


def advi(model):
    """Good for a first map, but not for the parameters: it shrinks the field."""
    optimiser = pm.adam(learning_rate=0.005)
    approx = pm.fit(20_000, model=model, obj_optimizer=optimiser, random_seed=1)
    return approx.sample(1000, random_seed=1)


WAYS = {way.__name__: way for way in (fit, nuts, marginal_advi, advi)}


def mean_logit(idata, model, rows):
    field = demf.predict(idata, model["u"], rows[["X", "Y"]], rows.year, summary=True)["mean"]
    return field.values + design(rows) @ idata.posterior["beta"].mean(("chain", "draw")).values


def plot(tows, logits):
    size = (1 + 4 * len(logits), 4)
    figure, [axes] = plt.subplots(1, len(logits), figsize=size, squeeze=False, layout="constrained")
    for ax, (way, logit) in zip(axes, logits.items(), strict=True):
        dots = ax.scatter(tows.X, tows.Y, 8, 1 / (1 + np.exp(-logit)), vmin=0, vmax=1)
        ax.set(aspect=1, title=way, xlabel="km east", ylabel="km north")
    figure.colorbar(dots, ax=axes, label="probability of presence at each tow")
    return figure


def main(path, ways, output):
    tows = pd.read_csv(path)
    mesh = survey_mesh(tows)
    print(mesh)
    model, logits = presence_model(tows, mesh), {}
    for way in ways:
        began = time.perf_counter()
        idata = WAYS[way](model)
        print(f"{way} took {time.perf_counter() - began:.0f} s")
        print(az.summary(idata, var_names=PARAMETERS, kind="all" if way == "nuts" else "stats"))
        if way == "nuts":
            print(az.loo(pm.compute_log_likelihood(idata, model=model)))
        logits[way] = mean_logit(idata, model, tows)
    correlations = pd.DataFrame(logits).corr()
    print("Correlation between the maps of the logit:", correlations.round(3), sep="\n")
    output.mkdir(parents=True, exist_ok=True)
    plot(tows, logits).savefig(output / "cod.png", dpi=120)
    return correlations


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv", type=Path)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=["fit", "nuts", "advi"])
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    main(arguments.csv, arguments.ways, arguments.output)
