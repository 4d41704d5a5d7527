"""`sample`: each route, against quadrature or against another."""

import sys

import arviz as az
import numpy as np
import pymc as pm
import pytest
from cases import THETA, Survey, assert_same_posterior, count_model, quiet_fit, record_searches
from numpy.testing import assert_allclose
from scipy.special import softmax

import pymc_demf as demf

S = Survey()
QUIET = {"random_seed": 0, "progressbar": False}


@pytest.mark.slow
def test_gaussian_data_take_independent_proposals():
    model = S.gaussian_model()
    idata = demf.sample(model, 400, chains=2, **QUIET)
    assert idata.sample_stats.attrs["route"].startswith("Metropolis")
    assert idata.sample_stats.attrs["integrated_out"] == "beta, u"
    assert idata.posterior["u"].shape == (2, 400, 4, 16)
    assert idata.sample_stats["accepted"].mean() > 0.85
    assert_same_posterior(idata, quiet_fit(model, 2000), [*THETA, "noise", "beta", "u"], 0.2, 0.15)


@pytest.mark.slow
def test_counts_are_accepted_by_their_exact_likelihood():
    """The Laplace approximation misses these moments by more than the tolerance."""
    line, counts = demf.Mesh.line([0, 1]), np.array([1, 0])
    with pm.Model() as model:
        u = demf.Matern("u", line, sigma=pm.LogNormal("sigma", 0.5, 0.3), range_space=1)
        pm.Poisson("y", pm.math.exp(u), observed=counts)
    sigma = np.random.default_rng(0).lognormal(0.5, 0.3, 400_000)
    unit = pm.draw(
        demf.Matern.dist(line, sigma=1, range_space=1, shape=(4000, 2)),
        random_seed=0,
        mode="FAST_COMPILE",
    )
    draws = np.column_stack([np.log(sigma), sigma[:, None] * np.tile(unit, (100, 1))])
    weights = softmax((counts * draws[:, 1:] - np.exp(draws[:, 1:])).sum(axis=1))
    mean = weights @ draws
    sd = np.sqrt(weights @ (draws - mean) ** 2)
    idata = demf.sample(model, 1200, chains=2, **QUIET)
    assert idata.sample_stats.attrs["route"].startswith("Metropolis")
    found = np.column_stack(
        [
            np.log(idata.posterior["sigma"].values.ravel()),
            idata.posterior["u"].values.reshape(-1, 2),
        ]
    )
    assert_allclose((found.mean(axis=0) - mean) / sd, 0, atol=0.08)
    assert_allclose(found.std(axis=0), sd, rtol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("with_nutpie", [True, False])
def test_a_model_that_cannot_be_integrated_out(with_nutpie, monkeypatch):
    if not with_nutpie:
        monkeypatch.setitem(sys.modules, "nutpie", None)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("child", S.field(), 0.5), 0.5, observed=S.y)
    with pm.Model() as same:
        pm.Normal("y", S.field(), np.sqrt(0.5), observed=S.y)
    idata = demf.sample(model, 400, chains=2, tune=250, **QUIET)
    assert idata.sample_stats.attrs["route"].startswith("NUTS by nutpie" if with_nutpie else "HMC")
    assert set(idata.posterior.data_vars) == {*THETA, "u", "child"}
    assert az.rhat(idata, var_names=["sigma"])["sigma"] < 1.03
    assert_same_posterior(idata, quiet_fit(same), THETA, 0.25, 0.2)


@pytest.mark.slow
def test_nuts_on_the_marginal_model_searches_once_for_each_point(monkeypatch):
    calls = record_searches(monkeypatch)
    with demf.marginalize(count_model()):
        pm.sample(
            20, tune=20, chains=1, nuts_sampler="nutpie", compute_convergence_checks=False, **QUIET
        )
    assert len(calls) < 1.2 * len(set(calls))


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "start"), [("nutpie", 1.501), ("pymc", 1.5), (None, 1.5)])
def test_chains_start_exactly_at_the_given_values(sampler, start):
    with pm.Model() as model:
        pm.NormalMixture("x", np.ones(9) / 9, np.arange(9) / 4, 0.002)
    options = {"tune": 30, "initvals": {"x": start}, "cores": 1} | QUIET
    idata = demf.sample(model, 20, **options, **({"nuts_sampler": sampler} if sampler else {}))
    assert_allclose(idata.posterior["x"], 1.5, atol=0.02)
    if sampler is None:
        with pytest.raises(ValueError, match="nutpie cannot start at `initvals`"):
            demf.sample(model, 20, **options, nuts_sampler="nutpie")
