"""Real data: marginal likelihoods and optima that other software has found."""

import json

import cod
import numpy as np
import pandas as pd
import piemonte
import problems
import pymc as pm
import pytest
from cases import (
    SHARED,
    assert_same_posterior,
    marginal_likelihood,
    needs_shared,
    plan_of,
    quiet_fit,
    reference,
    shared_mesh,
)
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.inference.fitting.exploration.optimise import find_posterior_mode
from pymc_demf.inference.marginal.laplace import laplace
from pymc_demf.inference.marginal.posterior import MarginalPosterior

pytestmark = needs_shared

# TMB's maximum marginal likelihood: minus its log, (r_s, r_t, σ, noise) and the coefficients.
TMB = {
    ("piemonte", (1, 0, 2)): (
        382.7385179,
        [272.672401, 47.09675012, 1.108729313, 0.1800746573],
        [3.679383826, -0.177073415, -0.06005831318, -0.1205505707]
        + [-0.02401808989, -0.05368245514, 0.03824858864],
    ),
    ("piemonte", (1, 2, 1)): (
        464.8177723,
        [1480.363037, 61416.64022, 8.764788623, 0.1660881198],
        [3.391764959, -0.2955687735, -0.07082245446, -0.119811806]
        + [-0.02847797453, -0.05906276168, 0.04945203433],
    ),
    ("pcod", (1, 0, 2)): (
        1026.929225,
        [90.47741486, 90.49546441, 2.723240737],
        [1.504825869, -2.347963145, -1.776876185],
    ),
    ("pcod", (1, 2, 1)): (
        1033.858924,
        [55.45430801, 186.4528469, 2.215647849],
        [1.388947042, -2.368559709, -1.762224774],
    ),
}


def stations():
    return piemonte.read(SHARED / "data/piemonte/Piemonte_data_byday.csv")


def benchmark_model(case, order):
    mesh = shared_mesh(f"reference/meshes/{case}")
    if case == "piemonte":
        return piemonte.pm10_model(stations(), mesh, order)
    return cod.presence_model(pd.read_csv(SHARED / "data/pcod/pcod.csv"), mesh, order)


@pytest.mark.parametrize("order", ["102", "121", "202", "220"])
def test_piemonte_marginal_likelihood(order):
    case, rows = reference("piemonte_marginal_loglik")[order], stations()
    domain = demf.Domain(shared_mesh("reference/meshes/piemonte"), rows.day.unique())
    rows, theta = rows.dropna(), {k: case[k] for k in ("sigma", "range_space", "range_time")}
    with pm.Model() as model:
        u = demf.DEMF("u", domain, tuple(map(int, order)), **theta)
        mu = demf.project(u, rows[piemonte.XY], rows.day)
        pm.Normal("y", mu, case["noise"], observed=np.log(rows.PM10) - 3.7)
    assert_allclose(marginal_likelihood(model), case["loglik"], rtol=1e-8)


@pytest.mark.parametrize(("case", "order"), TMB)
def test_tmb_optima(case, order):
    nll, parameters, beta = TMB[case, order]
    named = dict(zip(["range_space", "range_time", "sigma", "noise"], parameters, strict=False))
    plan = plan_of(benchmark_model(case, order), also=())
    values = [np.asarray(named.get(name, beta)) for name in plan.model.hyperparameters.names]
    found = laplace(plan, values)
    assert_allclose(-found.value, nll, atol=1e-4, rtol=0)
    for name, derivative in zip(plan.model.hyperparameters.names, found.gradient, strict=True):
        assert_allclose(derivative * named.get(name, 0.1), 0, atol=0.01, err_msg=name)


def test_sdmtmb_poisson_link_fit():
    """The fixed effects and parameters are at sdmTMB's estimates, where the gradient vanishes."""
    tows, mesh = (
        pd.read_csv(SHARED / "data/dogfish/dogfish.csv"),
        shared_mesh("reference/meshes/dogfish_10km"),
    )
    peer = json.loads((SHARED / "reference/sdmtmb/poisson_link.json").read_text())
    depth, caught = np.log(tows.depth.to_numpy()), tows.catch_weight.to_numpy() > 0
    q, r = np.linalg.qr(np.vander(depth - depth.mean(), 3, increasing=True))
    x = np.column_stack([pd.get_dummies(tows.year), (q * np.sign(np.diag(r)))[:, 1:]]).astype(float)
    estimates, values, rates = pd.DataFrame(peer["estimates"]).set_index("term"), {}, []
    with pm.Model() as model:
        for part in (1, 2):
            own = estimates.estimate[estimates.part == part]
            values |= {
                f"s{part}": own["sigma_O"],
                f"r{part}": own["range"],
                f"b{part}": own.values[:12],
            }
            u = demf.Matern(
                f"u{part}", mesh, sigma=pm.HalfFlat(f"s{part}"), range_space=pm.HalfFlat(f"r{part}")
            )
            rates.append(
                pm.math.exp(x @ pm.Flat(f"b{part}", shape=12) + demf.project(u, tows[["X", "Y"]]))
            )
        groups, shape, values["phi"] = (
            rates[0] * tows.area_swept.to_numpy(),
            pm.HalfFlat("phi"),
            own["phi"],
        )
        chance = 1 - pm.math.exp(-groups)
        pm.Bernoulli("present", logit_p=groups + pm.math.log(chance), observed=caught)
        pm.Gamma(
            "catch",
            shape,
            (shape * chance / (groups * rates[1]))[caught],
            observed=tows.catch_weight[caught],
        )
    plan = plan_of(model, also=())
    found = laplace(plan, [np.asarray(values[name]) for name in plan.model.hyperparameters.names])
    assert_allclose(-found.value, peer["nll"], atol=1e-3, rtol=0)
    assert_allclose(np.hstack(found.gradient), 0, atol=0.01)


def test_sdmtmb_spatial_fit():
    tows = pd.read_csv(SHARED / "data/mesh_pcod_2011/pcod_2011.csv")
    design = np.column_stack([np.ones(len(tows)), *(tows.year == y for y in (2013, 2015, 2017))])
    with pm.Model() as model:
        theta = {"sigma": pm.HalfFlat("sigma"), "range_space": pm.HalfFlat("r", initval=30)}
        u = demf.Matern("u", shared_mesh("data/mesh_pcod_2011"), **theta)
        logit = design @ pm.Flat("beta", shape=4) + demf.project(u, tows[["X", "Y"]])
        pm.Bernoulli("present", logit_p=logit, observed=tows.present)
    best = pm.find_MAP(model=demf.marginalize(model), progressbar=False, tol=1e-12)
    assert (best["r"].round(2), best["sigma"].round(2)) == (48.45, 1.84)
    assert_allclose(best["beta"].round(2), [-0.61, 0.99, 0.75, 0.01])
    found = marginal_likelihood(model, **{name: best[name] for name in ("sigma", "r", "beta")})
    assert found.round(3) == -564.495


@pytest.mark.slow
def test_sdmtmb_tweedie_fit():
    tows, mesh = (
        pd.read_csv(SHARED / "data/mesh_pcod_2011/pcod_2011.csv"),
        shared_mesh("data/mesh_pcod_2011"),
    )
    (survey, years), xy = pd.factorize(tows.year, sort=True), tows[["X", "Y"]]
    with pm.Model() as model:
        reach = pm.HalfFlat("range", initval=30)
        spatial = demf.Matern("u", mesh, sigma=pm.HalfFlat("spatial"), range_space=reach)
        yearly = demf.Matern(
            "v",
            demf.Domain(mesh, years),
            in_time="independent",
            sigma=pm.HalfFlat("yearly"),
            range_space=reach,
        )
        eta = (
            pm.Flat("level", shape=4)[survey]
            + demf.project(spatial, xy)
            + demf.project(yearly, xy, tows.year)
        )
        demf.Tweedie(
            "y",
            pm.math.exp(eta),
            pm.HalfFlat("phi", initval=10),
            pm.Uniform("power", 1, 2),
            observed=tows.density,
        )
    best = pm.find_MAP(model=demf.marginalize(model), progressbar=False, tol=1e-12)
    published = {
        "range": 13.324,
        "spatial": 3.1622,
        "yearly": 1.7918,
        "phi": 14.826,
        "power": 1.56501,
        "level": [2.76093, 3.10270, 3.20837, 2.47180],
    }
    ours = {name: best[name] for name in published}
    at_theirs, at_ours = (marginal_likelihood(model, **x) for x in (published, ours))
    assert_allclose([at_theirs, at_ours], -3007.55168, atol=1e-4, rtol=0)
    # The published point stops just short of the top of a flat ridge.
    assert at_ours >= at_theirs
    for name, value in published.items():
        assert_allclose(ours[name], value, rtol=2e-3, err_msg=name)


@pytest.mark.slow
def test_three_spellings_of_the_walk_in_parana_agree_with_inla_and_mcmc():
    inla = pd.read_csv(SHARED / "data/parana/inla_walk.csv")
    exact = demf.sample(problems.parana("matrix"), 600, 0, chains=2, progressbar=False)
    for spelling in ("matrix", "cumsum", "pymc"):
        idata = demf.fit(problems.parana(spelling), 3000, 1, progressbar=False)
        assert_allclose(
            (idata.posterior["walk"][0].mean("draw") - inla["mean"].to_numpy())
            / inla["sd"].to_numpy(),
            0,
            atol=0.3,
        )
        assert_same_posterior(
            idata, exact, ["walk", "walk_sd", "shape", "sigma", "range_space"], 0.2, 0.15
        )


@pytest.mark.slow
def test_inla_posterior_for_piemonte():
    published = {
        "noise": (0.1810, 0.0038),
        "range_space": (280.65, 17.04),
        "range_time": (49.90, 8.16),
        "sigma": (1.137, 0.087),
    }
    posterior = quiet_fit(benchmark_model("piemonte", (1, 0, 2))).posterior
    for name, (mean, sd) in published.items():
        assert abs(posterior[name].mean() - mean) < 0.3 * sd, name
        assert_allclose(posterior[name].std(), sd, rtol=0.2, err_msg=name)


@pytest.mark.slow
def test_the_optimiser_reaches_a_temporal_range_of_decades():
    """INLA's posterior mode of log σ, log r_s and log r_t for order (1, 2, 1)."""
    target = MarginalPosterior.of(plan_of(benchmark_model("piemonte", (1, 2, 1))))

    def density(points):
        return tuple(map(np.array, zip(*(target.evaluate(x)[:2] for x in points), strict=True)))

    mode = find_posterior_mode(density, target.hyperprior.start, target.hyperprior.is_transformed)
    assert mode.converged
    sds = np.linalg.norm(mode.root, axis=1)
    assert (np.abs(mode.point[:3] - [2.154, 7.290, 10.980]) < sds[:3]).all()
