"""Checks of observations that depend on several linear predictors, against exact integrals."""

import numpy as np
import pymc as pm
import pytest
from cases import matern_covariance, quiet_fit, slow_except, square
from coupled import PRIOR, TIMES, N, X, Y, importance_sample, model_of
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_demf as demf

QUIET = {"progressbar": False}
RHO = 1.3 / 2.3
TOTAL = PRIOR[1] @ PRIOR[1].T + np.kron([[1, RHO], [RHO, 1]], np.eye(N))
BOTH = np.r_[Y, X]


def conditional(rows, given):
    """The distribution of some of the correlated responses, given others."""
    gain = np.linalg.solve(TOTAL[given][:, given], TOTAL[given][:, rows]).T
    mean = PRIOR[0][rows] + gain @ (BOTH - PRIOR[0])[given]
    return stats.multivariate_normal(mean, TOTAL[rows][:, rows] - gain @ TOTAL[given][:, rows])


@pytest.mark.parametrize("size", [None, 2, 18], ids=["alone", "downdated", "refitted"])
def test_correlated_responses_are_left_out_together(size):
    model, labels = model_of("correlated", free=False), np.arange(N) // (size or 1)
    found = demf.leave_one_out(quiet_fit(model, 2), model, groups=size and labels, **QUIET)
    assert found.leave_one_out["y_pit"].shape == (N, 2)
    for i in range(0, N, 5):
        exact = conditional([i, N + i], np.tile(labels != labels[i], 2))
        own = BOTH[[i, N + i]]
        assert_allclose(found.log_likelihood["y"][0, 0, i], exact.logpdf(own), atol=1e-4)
        expected = stats.norm.cdf(own, exact.mean, np.sqrt(np.diag(exact.cov)))
        assert_allclose(found.leave_one_out["y_pit"][i], expected, atol=0.06)


def test_forecasts_of_correlated_responses_have_their_joint_log_score():
    with pm.Model() as model:
        u = demf.Matern(
            "u", demf.Domain(square(3), range(2)), sigma=1, range_space=1, in_time="independent"
        )
        level = demf.project(u, [[0.5, 0.5]] * 2, [0, 1])
        pm.MvNormal("y", level[:, None] * [1, -1], np.eye(2), observed=[[0.0, 0.0], [1.0, -0.5]])
    a = square(3).projector([[0.5, 0.5]]).toarray()
    cov = np.eye(2) + a @ matern_covariance(square(3), 1, 1) @ a.T * [[1, -1], [-1, 1]]
    scores = demf.score_forecasts(
        quiet_fit(model, 2), model, origins=0, horizons=1, random_seed=0, **QUIET
    )
    assert scores["n"].item() == 2
    assert_allclose(scores["LS"], -stats.multivariate_normal(cov=cov).logpdf([1, -0.5]), atol=0.1)


@pytest.mark.parametrize(
    ("form", "grouped"),
    slow_except(
        [(x, y) for x in ("two", "one") for y in (False, True)], ("two", False), ("one", True)
    ),
)
def test_a_hurdle_on_one_field_is_left_out_whole(form, grouped):
    """Each year has a new field and one haul, whose density is then a plain integral."""
    catch, points = np.array([0, 0.03, 0.2, 0, 1.5, 5]), np.random.default_rng(0).random((6, 2))
    with pm.Model() as model:
        domain = demf.Domain(square(3), range(6))
        u = demf.Matern("u", domain, sigma=1.5, range_space=0.7, in_time="independent")
        eta = demf.project(u, points, np.arange(6))
        if form == "one":
            pm.HurdleGamma(
                "a_and_b", pm.math.sigmoid(eta - 0.3), 4, 4 / pm.math.exp(eta), observed=catch
            )
        else:
            pm.Bernoulli("a", logit_p=eta - 0.3, observed=catch > 0)
            pm.Gamma("b", 4, 4 / pm.math.exp(eta[catch > 0]), observed=catch[catch > 0])
    idata, a = quiet_fit(model, 2), square(3).projector(points).toarray()
    found = demf.leave_one_out(idata, model, groups=np.arange(6) if grouped else None, **QUIET)
    z = np.linspace(-8, 8, 4001)
    eta = np.outer(z, np.sqrt(np.diag(a @ matern_covariance(square(3), 1.5, 0.7) @ a.T)))
    amounts = special.expit(eta - 0.3) * stats.gamma.pdf(catch, 4, scale=np.exp(eta) / 4)
    exact = special.softmax(-(z**2) / 2) @ np.where(catch > 0, amounts, special.expit(0.3 - eta))
    assert_allclose(found.log_likelihood["a_and_b"][0, 0], np.log(exact), atol=0.05)
    assert_allclose(
        demf.score_fits({"a": (idata, model)}, **QUIET)["LCPO"], -np.log(exact).mean(), atol=0.02
    )


def test_two_surveys_whose_lengths_happen_to_match_are_no_hurdle():
    points, present = np.random.default_rng(0).random((N, 2)), X > 0
    with pm.Model() as model:
        u = demf.Matern("u", square(6), sigma=1, range_space=1)
        pm.Bernoulli("a", logit_p=demf.project(u, points), observed=present)
        pm.LogNormal("b", demf.project(u, 1 - points[present]), observed=np.exp(Y[present]))
    assert set(demf.leave_one_out(quiet_fit(model, 2), model, **QUIET).log_likelihood) == {"a", "b"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["softmax", "zero-inflated", "areas and points"])
def test_left_out_densities_agree_with_importance_sampling(name):
    (_, log_weights, logps), model = importance_sample(name), model_of(name, free=False)
    idata, weights = quiet_fit(model, 2), special.softmax(log_weights)
    names = [x.name for x in model.observed_RVs]
    alone = {
        x.name: [f"{x.name}{i}" for i in range(x.size.eval(mode="FAST_COMPILE"))]
        for x in model.observed_RVs
    }
    for groups in (None, alone):
        found = demf.leave_one_out(idata, model, groups=groups, **QUIET).log_likelihood
        found = np.concatenate([found[key][0, 0] for key in names])
        assert_allclose(found, -np.log(weights @ np.exp(-logps)), atol=0.15)
    table = demf.score_fits({"a": (idata, model)}, "y", **QUIET)
    assert_allclose(
        table["LPO"], -np.log(weights @ np.exp(logps))[: len(alone["y"])].mean(), atol=0.03
    )


def area_model(counts, kept=slice(None)):
    """Sixteen areas of 25 cells each, of which those in `kept` are observed."""
    cells = np.stack(np.meshgrid(*[np.linspace(0.025, 0.975, 20)] * 2), axis=-1).reshape(-1, 2)
    member = (cells * 4).astype(int) @ [4, 1] == np.arange(16)[:, None]
    with pm.Model() as model:
        u = demf.Matern("u", square(8), sigma=0.5, range_space=0.6)
        rate = pm.math.exp(pm.Normal("level") + demf.project(u, cells))
        mean = pm.Deterministic("mean", 4.0 * member @ rate)
        pm.Poisson("y", mean[kept], observed=counts[kept])
    return model


@pytest.mark.parametrize("size", slow_except([1, 4], 4))
def test_areas_are_left_out_as_by_refitting(size):
    truth = pm.draw(area_model(np.ones(16))["mean"], random_seed=1, mode="FAST_COMPILE")
    counts, labels = np.random.default_rng(0).poisson(truth), np.arange(16) // size
    model = area_model(counts)
    found = demf.leave_one_out(
        quiet_fit(model, 2), model, groups=labels if size > 1 else None, **QUIET
    )
    for i in (0, 6):
        means = quiet_fit(area_model(counts, labels != labels[i]), 4000).posterior["mean"][0, :, i]
        expected = np.log(stats.poisson.pmf(counts[i], means).mean())
        assert_allclose(found.log_likelihood["y"][0, 0, i], expected, atol=0.15)
        expected = stats.poisson.cdf(counts[i], means).mean()
        assert_allclose(found.leave_one_out["y_pit"][i], expected, atol=0.06)


def test_an_area_over_a_period_is_forecast_only_when_the_period_ends():
    model = model_of("areas", free=False)
    assert list(TIMES[[11, 23, 35]]) == [1, 2, 3]
    scores = demf.score_forecasts(quiet_fit(model, 2), model, origins=1, horizons=[1, 2], **QUIET)
    assert scores["n"].values.tolist() == [[1, 2]]
