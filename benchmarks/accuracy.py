"""Each way of fitting against a long NUTS run. See docs/fitting.md.

python benchmarks/accuracy.py [cod poisson sparse piemonte]
"""

import sys
import time
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import problems
import pymc as pm

import pymc_demf as demf

THETA = ["sigma", "range_space", "range_time"]


def parameters(idata):
    """Draws of the coefficients, and of the logs of the field's parameters."""
    found = {f"log {name}": np.log(idata.posterior[name].values.ravel()) for name in THETA}
    beta = idata.posterior["beta"].values
    return pd.DataFrame(found | {f"beta{i}": beta[..., i].ravel() for i in range(beta.shape[-1])})


def health(idata):
    summary = az.summary(idata, var_names=[*THETA, "beta"], round_to=4)
    diverging = float(idata.sample_stats["diverging"].mean())
    return (
        f"R-hat {summary.r_hat.max()}, ESS {summary.ess_bulk.min():.0f}, {diverging:.2%} divergent"
    )


def compare(model, ways, more_seeds=()):
    fits = {way: problems.cod.WAYS[way] for way in ["nuts", *ways]}
    for seed in more_seeds:
        fits[f"marginal_advi, seed {seed}"] = partial(problems.cod.marginal_advi, seed=seed)
    for way, function in fits.items():
        began = time.perf_counter()
        idata = function(model)
        print(f"\n{way}: {time.perf_counter() - began:.0f} s")
        draws, field = (
            parameters(idata),
            idata.posterior["u"].mean(("chain", "draw")).values.ravel(),
        )
        if way == "nuts":
            exact, exact_field = draws, field
            print(health(idata))
        table = {
            "mean": draws.mean(),
            "sd": draws.std(),
            "error in sds": (draws.mean() - exact.mean()) / exact.std(),
            "ratio of sds": draws.std() / exact.std(),
        }
        print(pd.DataFrame(table).T.round(2))
        print(
            f"Correlation of the mean fields: {np.corrcoef(field, exact_field)[0, 1]:.3f}",
            flush=True,
        )


def simulated(n_rows, level, observe):
    rng = np.random.default_rng(0)
    points, times, x = (
        rng.uniform(0, 10, (n_rows, 2)),
        rng.integers(0, 8, n_rows),
        rng.normal(size=n_rows),
    )
    domain = demf.Domain(demf.Mesh.from_points(points, max_edge=(1.6, 5), offset=4), np.arange(8))
    truth = pm.draw(demf.DEMF.dist(domain, sigma=1, range_space=5, range_time=10), random_seed=rng)
    eta = level + 0.5 * x + domain.projector(points, times) @ truth.ravel()
    with pm.Model() as model:
        u = demf.DEMF(
            "u",
            domain,
            sigma=demf.PCSigma("sigma", upper=3, prob=0.05),
            range_space=demf.PCRange("range_space", lower=1.5, prob=0.05),
            range_time=demf.PCRange("range_time", lower=1.5, prob=0.05, dim=1),
        )
        beta = pm.Normal("beta", 0, 3, shape=2)
        observe(beta[0] + beta[1] * x + demf.project(u, points, times), eta, rng)
    return model


def counts(predictor, eta, rng):
    pm.Poisson("y", pm.math.exp(predictor), observed=rng.poisson(np.exp(eta)))


def presences(predictor, eta, rng):
    pm.Bernoulli("y", logit_p=predictor, observed=rng.logistic(size=len(eta)) < 2 * eta)


def cod():
    compare(
        problems.model("pcod", (1, 2, 1)), ["fit", "marginal_advi", "advi"], more_seeds=(2, 3, 4)
    )


def poisson():
    compare(simulated(1000, 0, counts), ["fit", "marginal_advi"])


def sparse():
    compare(simulated(300, -1.5, presences), ["fit"])


def piemonte():
    """Plain NUTS, on data for which it is the wrong tool."""
    model = problems.model("piemonte", (1, 0, 2))
    idata = pm.sample(100, tune=150, model=model, chains=2, cores=2, random_seed=1)
    steps = float(idata.sample_stats["n_steps"].mean())
    print(
        f"{idata.posterior.attrs['sampling_time']:.0f} s, {steps:.0f} steps a draw, {health(idata)}"
    )


if __name__ == "__main__":
    benchmarks = {each.__name__: each for each in (cod, poisson, sparse, piemonte)}
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()
