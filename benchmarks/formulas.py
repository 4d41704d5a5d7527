"""The linear analyses of surveys.py as formulas, timed beside the models that are written by hand.

python benchmarks/formulas.py [some of the cases, or "large"]
"""

import logging
import resource
import sys
import time

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from analyses import surveys
from scipy.interpolate import BSpline

import pymc_demf as demf

cod, dogfish, yelloweye = surveys.cod, surveys.dogfish, surveys.yelloweye
mesh_of, scales, tweedie = surveys.mesh_of, surveys.scales, surveys.tweedie
WIDE, CASES = pm.Normal.dist(0, 10), {}
YEARS = {"C(year)": WIDE}
YEARS_AND_DEPTH = YEARS | {"poly(log(depth), 2)": pm.Normal.dist(0, 100)}


def in_a_model(body):
    def build():
        with pm.Model() as model:
            body()
        return model

    return build


def case(body):
    CASES[body.__name__] = in_a_model(body)


def spatial(mesh, name="omega", range_space=None, **options):
    demf.Matern(name, mesh, **scales(name, range_space), **options)


def spatial_and_yearly(tows, mesh, part=""):
    range_space, name = demf.PCRange(f"range{part}", lower=5, prob=0.05), f"epsilon{part}"
    domain = demf.Domain(mesh, np.unique(tows.year))
    demf.Matern(name, domain, in_time="independent", **scales(name, range_space))
    spatial(mesh, f"omega{part}", range_space)
    return f"omega{part}(X, Y) + {name}(X, Y, year)"


def by_year(mesh):
    fields = spatial_and_yearly(cod, mesh_of(mesh))
    tweedie(demf.linear_predictor("eta", f"0 + C(year) + {fields}", cod, priors=YEARS))


@case
def yearly():
    by_year("cod_10km")


@case
def yearly_fine():
    by_year("cod_4km")


@case
def autoregressive():
    mesh, range_space = mesh_of("cod_20km"), demf.PCRange("range", lower=5, prob=0.05)
    demf.DEMF(
        "epsilon",
        demf.Domain(mesh, range(9), time_basis="exact"),
        order=(1, 0, 2),
        range_time=demf.PCRange("range_time", lower=0.5, prob=0.05, dim=1),
        **scales("epsilon", range_space),
    )
    spatial(mesh, range_space=range_space)
    tows = cod.assign(survey=pd.factorize(cod.year, sort=True)[0])
    formula = "0 + C(year) + omega(X, Y) + epsilon(X, Y, survey)"
    tweedie(demf.linear_predictor("eta", formula, tows, priors=YEARS))


@case
def random_walk():
    domain = demf.Domain(mesh_of("cod_20km"), range(2003, 2018))
    demf.Matern("epsilon", domain, in_time="random_walk", **scales("epsilon"))
    fixed = "1 + depth_scaled + depth_scaled2"
    priors = dict.fromkeys(fixed.split(" + "), WIDE)
    tweedie(demf.linear_predictor("eta", f"{fixed} + epsilon(X, Y, year)", cod, priors=priors))


@case
def delta_gamma():
    mesh, shape = mesh_of("cod_20km"), pm.LogNormal("phi")
    formulas = {k: f"0 + C(year) + {spatial_and_yearly(cod, mesh, k)}" for k in "12"}
    logit, log_catch = (
        demf.linear_predictor(f"eta{k}", formula, cod, priors=YEARS)
        for k, formula in formulas.items()
    )
    pm.Bernoulli("present", logit_p=logit, observed=cod.density > 0)
    pm.Gamma("catch", shape, shape / pt.exp(log_catch), observed=cod.density.where(cod.density > 0))
    pm.Deterministic("mean", pt.sigmoid(logit) * pt.exp(log_catch))


@case
def smooth():
    spatial(mesh_of("cod_20km"))
    smooth = {"sd": pm.HalfNormal("sd", 5), "slope": pm.Normal.dist(0, 0.1)}
    priors = {"1": WIDE, "s(depth)": smooth}
    tweedie(demf.linear_predictor("eta", "s(depth) + omega(X, Y)", cod, priors=priors))


@in_a_model
def smooth_by_hand():
    """The smooth of surveys.py has a penalty of first order, so this one stands in for it."""
    x = cod.depth.to_numpy()
    basis = BSpline.design_matrix(x, x.min() + np.ptp(x) * np.arange(-3, 11) / 7, 3, True)
    curves = basis @ np.linalg.pinv(np.diff(np.eye(10), 2, axis=0))
    curves -= np.vander(x, 2) @ np.linalg.lstsq(np.vander(x, 2), curves)[0]
    curves /= np.sqrt(np.square(curves).sum() / len(x))
    line = pm.Normal("intercept", 0, 10) + pm.Normal("slope", 0, 0.1) * (x - x.mean())
    bends = curves @ pm.Normal("bends", 0, pm.HalfNormal("sd", 5), shape=8)
    tweedie(line + bends + surveys.spatial(cod, mesh_of("cod_20km")))


@case
def time_varying():
    rho, sd = pm.Uniform("rho", -1, 1, shape=3), pm.HalfNormal("sd", shape=3)
    spatial(mesh_of("cod_20km"))
    columns = ["1", "depth_scaled", "depth_scaled2"]
    priors = {f"{x}:ar1(year)": {"sd": sd[i], "rho": rho[i]} for i, x in enumerate(columns)}
    formula = "(1 + depth_scaled + depth_scaled2) * ar1(year) + omega(X, Y)"
    tweedie(
        demf.linear_predictor("eta", formula, cod, priors=priors | dict.fromkeys(columns, WIDE))
    )


@case
def varying_slope():
    mesh, range_space = mesh_of("cod_10km"), demf.PCRange("range", lower=5, prob=0.05)
    for name in ("omega", "zeta"):
        spatial(mesh, name, range_space)
    tows, priors = cod.assign(decade=(cod.year - cod.year.mean()) / 10), {"1": WIDE, "decade": WIDE}
    formula = "decade + omega(X, Y) + decade:zeta(X, Y)"
    tweedie(demf.linear_predictor("eta", formula, tows, priors=priors))


def on_dogfish(part="", offset="", **options):
    spatial(mesh_of("dogfish_10km"), f"omega{part}", **options)
    formula = f"0 + C(year) + poly(log(depth), 2) + omega{part}(X, Y) {offset}"
    return demf.linear_predictor(f"eta{part}", formula, dogfish, priors=YEARS_AND_DEPTH)


@case
def anisotropy():
    eta = on_dogfish("", "+ offset(log(area_swept))", anisotropy=pm.Normal("anisotropy", shape=2))
    tweedie(eta, dogfish.catch_weight)


@case
def poisson_link():
    groups, weight = pt.exp(on_dogfish("1", "+ offset(log(area_swept))")), pt.exp(on_dogfish("2"))
    chance, shape = -pt.expm1(-groups), pm.LogNormal("phi")
    caught = dogfish.catch_weight.to_numpy() > 0
    pm.Bernoulli("present", logit_p=groups + pt.log(chance), observed=caught)
    rate = shape * chance / (groups * weight)
    pm.Gamma("catch", shape, rate[caught], observed=dogfish.catch_weight[caught])


@case
def hooks():
    fields = spatial_and_yearly(yelloweye, mesh_of("yelloweye_15km"))
    formula = f"0 + C(year) + poly(log(depth), 2) + offset(log(hook_count)) + {fields}"
    eta = demf.linear_predictor("eta", formula, yelloweye, priors=YEARS_AND_DEPTH)
    mean = pm.Deterministic("mean", pt.exp(eta))
    pm.NegativeBinomial("y", mu=mean, alpha=pm.LogNormal("phi"), observed=yelloweye.catch_count)


BY_HAND = surveys.CASES | {"smooth": smooth_by_hand}


def seconds(build, seed):
    model, start = build(), time.process_time()
    demf.fit(model, random_seed=seed, progressbar=False)
    return time.process_time() - start


def large(rows=10**6, levels=10**4):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": rng.integers(0, levels, rows), "x": rng.normal(5, 1, rows)})
    for formula in ("s(x) + (1 | site)", "x + (1 + x | site)", "C(site) + x", "C(site) * x"):
        start = time.process_time()
        with pm.Model():
            demf.linear_predictor("eta", formula, table)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{formula}: {time.process_time() - start:.1f} s, {peak:.2f} GiB at most so far")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    seconds(CASES["varying_slope"], 0)  # loads the compiled kernels
    for name in sys.argv[1:] or [*CASES, "large"]:
        if name == "large":
            large()
            continue
        pairs = [[seconds(x[name], seed) for x in (BY_HAND, CASES)] for seed in range(3)]
        by_hand, as_formula = np.sum(pairs, axis=0) / 3
        print(
            f"{name}: {by_hand:.1f} s, {as_formula:.1f} s, {as_formula / by_hand:.2f}", flush=True
        )
