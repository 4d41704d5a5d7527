"""`fit`: its posterior, its result and its warnings."""

import pickle

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from cases import (
    THETA,
    Survey,
    assert_same,
    assert_same_posterior,
    between_knots,
    covariance,
    normal_logp,
    quiet_fit,
)
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import pymc_demf as demf
from pymc_demf.results.groups import groups_of

S = Survey()
N = len(S.y)


@pytest.fixture(scope="module")
def fitted():
    model = S.gaussian_model()
    return model, quiet_fit(model)


def test_the_posterior_equals_quadrature():
    with pm.Model() as model:
        sigma, noise = demf.PCSigma("sigma", upper=3, prob=0.05), pm.HalfNormal("noise")
        u = demf.DEMF("u", S.domain, **THETA | {"sigma": sigma})
        mu = pm.Normal("slope", 1, 2) * S.x + demf.project(u, S.points, S.times)
        pm.Normal("y", mu, noise, observed=S.y)
    unit = S.a @ covariance(S.domain, (1, 2, 1), **THETA | {"sigma": 1}) @ S.a.T
    grid = np.stack(np.meshgrid(np.linspace(-2.5, 1.5, 50), np.linspace(-2.5, 0, 50)), -1)
    logp, moments = [], []
    for s, n in np.exp(grid.reshape(-1, 2)):
        cov = s**2 * unit + 4 * np.outer(S.x, S.x) + n**2 * np.eye(N)
        logp.append(normal_logp(S.y - S.x, cov) + np.log(s * n) + np.log(0.05) * s / 3 - n**2 / 2)
        gain = np.linalg.solve(cov, 4 * S.x)
        means = np.array([np.log(s), np.log(n), 1 + gain @ (S.y - S.x)])
        moments.append([means, means**2 + [0, 0, 4 - 4 * gain @ S.x]])
    mean, second = np.tensordot(softmax(logp), moments, 1)
    sd = np.sqrt(second - mean**2)

    found = quiet_fit(model, 4000).posterior
    draws = np.column_stack(
        [np.log(found["sigma"][0]), np.log(found["noise"][0]), found["slope"][0]]
    )
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.05)
    assert_allclose(draws.std(axis=0), sd, rtol=0.04)


def test_the_result_is_like_that_of_pm_sample(fitted):
    model, idata = fitted
    assert idata.posterior["u"].dims == ("chain", "draw", "u_time", "u_vertex")
    assert_allclose(idata.observed_data["y"], S.y)
    stats_ = idata.sample_stats.attrs
    assert stats_["pareto_k"] < 0.7
    assert (stats_["converged"], stats_["laplace_bias"]) == (1, 0)
    assert list(az.summary(idata, var_names=["sigma", "beta"]).index) == [
        "sigma",
        "beta[0]",
        "beta[1]",
    ]
    again = pm.sample_posterior_predictive(idata, model, progressbar=False, random_seed=0)
    assert np.corrcoef(again.posterior_predictive["y"].mean(("chain", "draw")), S.y)[0, 1] > 0.9
    assert_allclose(quiet_fit(model).posterior["sigma"], idata.posterior["sigma"])
    pointwise = pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False)
    assert np.isfinite(pointwise.log_likelihood["y"]).all()


@between_knots
def test_large_fields_are_redrawn_and_equal_stored_ones(fitted):
    model, stored = fitted
    lazy = quiet_fit(model, field_memory=0)
    assert "redrawn" in lazy.posterior.attrs["fields_not_stored"]
    assert "fields_not_stored" not in stored.posterior.attrs
    pick = {"draw": [900, 3, 4], "u_time": 2}
    for copy in (lazy, pickle.loads(cloudpickle.dumps(lazy))):
        assert_allclose(copy.posterior["u"].isel(pick), stored.posterior["u"].isel(pick), atol=1e-9)
    both = [demf.predict(x, model["u"], S.points, 1.5, summary=True)["sd"] for x in (lazy, stored)]
    assert_allclose(*both)
    assert not lazy.posterior["u"].variable._in_memory


def test_results_save_as_netcdf(fitted, tmp_path):
    fitted[1].to_netcdf(str(tmp_path / "fit.nc"))
    loaded = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert groups_of(loaded)["posterior"].equals(groups_of(fitted[1])["posterior"])


@pytest.mark.slow
def test_the_answer_does_not_depend_on_units():
    def posterior(length, duration, scale):
        mesh = demf.Mesh(S.domain.mesh.vertices * length, S.domain.mesh.triangles)
        with pm.Model() as model:
            u = demf.DEMF(
                "u",
                demf.Domain(mesh, S.domain.times * duration),
                sigma=demf.PCSigma("sigma", upper=3 * scale, prob=0.05),
                range_space=demf.PCRange("range_space", lower=0.2 * length, prob=0.05),
                range_time=demf.PCRange("range_time", lower=duration, prob=0.05, dim=1),
            )
            mu = pm.Normal("slope", 0, 2 * scale) * S.x
            mu += demf.project(u, S.points * length, S.times * duration)
            pm.Normal("y", mu, pm.HalfNormal("noise", scale), observed=S.y * scale)
        units = {"sigma": scale, "noise": scale, "range_space": length, "range_time": duration}
        found = quiet_fit(model, 200, proposals=128).posterior
        return [np.log(found[name] / unit).mean() for name, unit in units.items()]

    assert_allclose(posterior(1e5, 86400, 1e-4), posterior(1, 1, 1), atol=1e-3)


@between_knots
def test_data_are_taken_as_they_stand():
    with pm.Model() as model:
        u = demf.DEMF("u", S.domain, **THETA)
        mu = demf.project(u, pm.Data("points", S.points[:5]), pm.Data("times", S.times[:5]))
        pm.Normal("y", mu, 0.3, observed=pm.Data("seen", S.y[:5]), shape=mu.shape)
        pm.set_data({"points": S.points, "times": S.times, "seen": S.y})
    with pm.Model() as plain:
        pm.Normal("y", S.field(free=False), 0.3, observed=S.y)
    idata = quiet_fit(model, 50)
    assert_allclose(idata.posterior["u"], quiet_fit(plain, 50).posterior["u"], atol=1e-9)

    with model:
        pm.set_data({"points": S.points[:3], "times": S.times[:3]})
        pm.Deterministic("mu", mu)
        new = pm.sample_posterior_predictive(idata, var_names=["mu"], progressbar=False)
    expected = demf.predict(idata, u, S.points[:3], S.times[:3])
    assert_allclose(new.posterior_predictive["mu"], expected)


def test_variables_that_the_data_do_not_inform_keep_their_priors():
    with S.gaussian_model(free=False) as model:
        pm.Normal("ahead", model["beta"][1], 5)
        pm.Exponential("unused", 1)
    posterior = quiet_fit(model).posterior
    assert stats.kstest(posterior["unused"][0], "expon").pvalue > 0.01
    assert (
        stats.kstest((posterior["ahead"] - posterior["beta"][..., 1])[0] / 5, "norm").pvalue > 0.01
    )


def test_an_unidentified_hyperparameter_is_named():
    with pm.Model() as model:
        pm.Normal("y", S.field(free=False) + pm.Flat("loose") * np.zeros(N), 0.3, observed=S.y)
    with (
        pytest.warns(UserWarning, match="importance correction failed"),
        pytest.warns(UserWarning, match="no clear mode, above all for 'loose'"),
    ):
        assert not quiet_fit(model, 20, proposals=32).sample_stats.attrs["converged"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`fit` suits up to 40", "ignore:The optimiser found no clear")
def test_a_failed_correction_warns():
    with pm.Model() as model:
        tau = pm.HalfCauchy("tau", 1)
        effects = pm.StudentT("effects", nu=2, sigma=tau, shape=N)
        pm.Normal("y", S.field(free=False) + effects, 0.3, observed=S.y)
    with pytest.warns(UserWarning, match="importance correction failed.*marginalize"):
        quiet_fit(model, 20, proposals=32)


@pytest.mark.parametrize("option", [{"draws": 0}, {"proposals": 3}, {"field_memory": -1}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` must"):
        demf.fit(S.gaussian_model(), **option)


def test_starting_values_suit_both_models(fitted):
    model, idata = fitted
    for target in (model, demf.marginalize(model)):
        start = demf.starting_values(idata, target)
        assert set(start) == {rv.name for rv in target.free_RVs}
        assert 0.2 < (idata.posterior["sigma"] < start["sigma"]).mean() < 0.8


def test_coefficients_stay_joint_with_fields_that_are_not_stored():
    model = Survey().gaussian_model()
    assert_same(*(quiet_fit(model, 50, proposals=32, field_memory=x) for x in (0, 1e9)))


def test_draws_do_not_repeat_and_stay_joint_with_their_terms(fitted):
    idata = fitted[1]
    assert len(np.unique(idata.posterior["sigma"])) == 1000
    assert idata.sample_stats.attrs["n_gradients"] < 100
    with pm.Model() as model:
        level = pm.StudentT("level", 4, sigma=3)
        pm.Deterministic("mean", level + S.field())
        pm.Normal("y", model["mean"], 0.05, observed=S.y)
    idata = quiet_fit(model, 300)
    exact = demf.recover(idata, model, 0, progressbar=False)
    assert idata.posterior["level"].std() > 0.5
    assert_same_posterior(idata, exact, ["mean"], 0.3, 0.25)


@pytest.mark.slow
def test_draws_stay_joint_when_a_hyperparameter_changes_the_shape_of_the_design():
    with pm.Model() as model:
        u = S.field(free=False)
        pm.Normal("y", u, 0.3, observed=S.y)
        mean = pm.Deterministic("mean", pm.Normal("level") + pm.Normal("loading", 1) * u)
        pm.Normal("z", mean, 0.02, observed=2 * S.y)
    idata = quiet_fit(model, 300)
    assert len(np.unique(idata.posterior["loading"])) == 300
    assert_same_posterior(
        idata, demf.recover(idata, model, 0, progressbar=False), ["mean"], 0.3, 0.25
    )


def test_a_higher_point_starts_the_search_again():
    with pm.Model() as model:
        x = pm.NormalMixture("x", [0.02, 0.98], [0, 2.4], [1, 0.3], initval=-0.5)
        pm.Normal("y", S.field(free=False) + 1e-3 * x, 0.3, observed=S.y)
    assert abs(quiet_fit(model).posterior["x"].median() - 2.4) < 0.1


@pytest.mark.slow
def test_a_truncated_posterior_falls_back_on_importance_sampling():
    with pm.Model() as model:
        x = pm.StudentT("x", 30)
        pm.Potential("wall", pm.math.switch(x > 1, -np.inf, 0))
        pm.Normal("y", S.field(free=False) + 1e-3 * x, 0.3, observed=S.y)
    idata = quiet_fit(model)
    assert idata.posterior["x"].max() < 1
    assert_allclose(idata.posterior["x"].mean(), -0.31, atol=0.05)


def test_the_other_sign_of_a_loading_is_named():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("loading", initval=0.5) * S.field(free=False), 0.3, observed=S.y)
    with pytest.warns(UserWarning, match="second mode, far off in 'loading', with about 1 times"):
        quiet_fit(model, 5)


def test_a_few_clustered_counts_need_few_evaluations():
    """The predictors' sds reach ten, where a cubic through the derivatives of exp would explode."""
    y = 6 * (np.argsort(np.argsort(np.square(S.points - 0.3).sum(axis=1))) < 3)
    with pm.Model() as model:
        u = demf.Matern("u", S.domain.mesh, sigma=pm.Exponential("sigma", 1), range_space=0.7)
        pm.Poisson("y", pm.math.exp(pm.Normal("b", 0, 3) + demf.project(u, S.points)), observed=y)
    attrs = quiet_fit(model, 20).sample_stats.attrs
    assert attrs["n_gradients"] < 30
    assert attrs["laplace_bias"] < 0.5


@pytest.mark.parametrize(("noise", "spread", "shared"), [(0.3, 0.1, True), (0.01, 0.3, False)])
def test_draws_share_factorisations_if_a_changing_covariate_allows(noise, spread, shared):
    with pm.Model() as model:
        rise = pm.math.sigmoid(3 * (S.points[:, 0] - pm.Normal("middle", 0.5, spread)))
        mean = pm.Deterministic("mean", pm.Normal("height") * rise + S.field(free=False))
        pm.Normal("y", mean, noise, observed=S.points[:, 0])
    idata = quiet_fit(model, 400)
    assert (len(np.unique(idata.sample_stats["anchor"])) < 400) == shared
    exact = demf.recover(idata, model, 0, progressbar=False)
    assert_same_posterior(idata, exact, ["mean"], 0.3, 0.2)


def test_draws_share_factorisations_if_a_loading_is_well_determined():
    with pm.Model() as model:
        u = S.field(free=False)
        pm.Normal("y", u, 0.3, observed=S.y)
        mean = pm.Deterministic("mean", pm.Normal("loading", 2, 0.3) * u)
        pm.Normal("z", mean, 0.6, observed=2 * S.y)
    idata = quiet_fit(model, 800)
    assert len(np.unique(idata.sample_stats["anchor"])) <= 64
    exact = demf.recover(idata, model, 0, progressbar=False)
    assert_same_posterior(idata, exact, ["mean", "u"], 0.25, 0.15)
