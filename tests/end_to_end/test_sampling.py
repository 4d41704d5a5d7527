"""PyMC's own samplers and optimisers, on the full and the marginal model."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from cases import THETA, Survey, assert_same_posterior, between_knots, quiet_fit
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.results.groups import groups_of

pytestmark = pytest.mark.slow
S = Survey(25)
NAMES = [*THETA, "noise", "beta"]


def nuts(model, draws, **options):
    idata = pm.sample(
        draws,
        **{"tune": 300, "chains": 2, "cores": 2} | options,
        model=model,
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
    )
    assert "diverging" in idata.sample_stats
    assert "accept" not in idata.sample_stats, "a variable fell back to Metropolis"
    return idata


@pytest.fixture(scope="module")
def fitted():
    model = S.gaussian_model()
    return model, quiet_fit(model, 2000)


@pytest.mark.compiled
def test_nuts_in_threads_on_the_full_model_agrees_with_fit(fitted, tmp_path):
    model, idata = fitted
    found = nuts(model, 8000, nuts_sampler="nutpie", target_accept=0.95)
    demf.save(tmp_path / "nuts.nc", found, S.domain)
    for name, group in groups_of(demf.load(tmp_path / "nuts.nc")[0]).items():
        xr.testing.assert_equal(group, groups_of(found)[name])
    assert_same_posterior(found, idata, [*NAMES, "u"], shift=0.2, ratio=0.15)


def test_nuts_on_the_marginal_model_agrees_with_fit(fitted):
    model, idata = fitted
    found = demf.recover(nuts(demf.marginalize(model), 1000), model, 0, progressbar=False)
    assert_same_posterior(found, idata, [*NAMES, "u"], shift=0.2, ratio=0.15)


@pytest.mark.parametrize(
    "route", ["cholesky", pytest.param("marginal", marks=pytest.mark.compiled)]
)
def test_chains_in_spawned_processes_equal_those_in_one(route):
    with pm.Model() as model:
        theta = THETA | {"sigma": pm.LogNormal("sigma")}
        u = demf.DEMF("u", S.domain, **theta, method="cholesky")
        pm.Normal("y", demf.project(u, S.points, S.times), 1, observed=S.y)
    start = demf.starting_values(quiet_fit(model, 20, proposals=32), model)
    if route == "marginal":
        model, start = demf.marginalize(model), None
    options = {"tune": 10, "nuts_sampler": "pymc", "initvals": start}
    apart, together = nuts(model, 5, mp_ctx="spawn", **options), nuts(model, 5, cores=1, **options)
    assert_allclose(apart.posterior["sigma"], together.posterior["sigma"], rtol=1e-5)


@between_knots
def test_advi_on_the_full_model_finds_the_signal(fitted):
    model, idata = fitted
    found = pm.fit(8000, model=model, random_seed=0, progressbar=False).sample(200, random_seed=0)
    maps = [demf.predict(x, model["u"], S.points, S.times, summary=True) for x in (found, idata)]
    assert np.corrcoef(maps[0]["mean"], maps[1]["mean"])[0, 1] > 0.9


@pytest.mark.compiled
def test_advi_and_find_map_on_the_marginal_model(fitted):
    model, idata = fitted
    with demf.marginalize(model):
        start = demf.starting_values(idata)
        mode = pm.find_MAP(progressbar=False)
        steps = {"start": start, "obj_optimizer": demf.natural_gradient}
        approx = pm.fit(600, "fullrank_advi", **steps, random_seed=0, progressbar=False)
    found = demf.recover(approx.sample(300, random_seed=0), model, 0, progressbar=False)
    assert_same_posterior(found, idata, NAMES, shift=0.3, ratio=0.25)
    assert_allclose(mode["beta"][1], idata.posterior["beta"][..., 1].mean(), atol=0.03)
