"""Leave-one-out, against dense kriging and against refitting."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from cases import THETA, Survey, covariance, quiet_fit
from numpy.testing import assert_allclose
from scipy import stats

import pymc_demf as demf
from pymc_demf.results.groups import from_groups, groups_of

S = Survey()
N = len(S.y)
COV = covariance(S.domain, (1, 2, 1), **THETA)
X = np.column_stack([np.ones(N), S.x])
TOTAL = S.a @ COV @ S.a.T + 4 * X @ X.T + 0.09 * np.eye(N)


@pytest.fixture(scope="module")
def fitted():
    model = S.gaussian_model(free=False)
    return model, quiet_fit(model, 4000)


def test_leave_one_out_equals_kriging(fitted):
    model, idata = fitted
    left_out = demf.leave_one_out(idata, model, progressbar=False)
    precision = np.linalg.inv(TOTAL)
    variance = 1 / np.diag(precision)
    mean = S.y - variance * (precision @ (S.y - 0.5))
    expected = stats.norm.logpdf(S.y, mean, np.sqrt(variance))
    assert_allclose(left_out.log_likelihood["y"][0, 5], expected, atol=1e-7)
    assert_allclose(left_out.leave_one_out["y_mean"], mean, atol=1e-7)
    assert_allclose(left_out.leave_one_out["y_sd"] ** 2, variance - 0.09, atol=1e-7)


@pytest.mark.slow
def test_leave_one_out_for_counts_is_close_to_refitting():
    counts = np.random.default_rng(0).poisson(3 * np.exp(S.signal))

    def model(rows):
        with pm.Model() as model:
            eta = pm.Deterministic("eta", 1 + S.field(free=False))
            pm.Poisson("y", pm.math.exp(eta[rows]), observed=counts[rows])
        return model

    whole = model(np.arange(N))
    found = demf.leave_one_out(quiet_fit(whole, 1), whole, progressbar=False).log_likelihood["y"]
    for row in (0, 1, 2):
        eta = quiet_fit(model(np.delete(np.arange(N), row)), 4000).posterior["eta"][0, :, row]
        expected = np.log(stats.poisson.pmf(counts[row], np.exp(eta)).mean())
        assert_allclose(found[0, 0, row], expected, atol=0.1)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
@pytest.mark.slow
def test_compare_prefers_the_model_with_the_covariate():
    with pm.Model() as without:
        pm.Normal("y", S.field(), pm.HalfNormal("noise"), observed=S.y)
    models = {"without": without, "with": S.gaussian_model()}
    fits = {k: demf.leave_one_out(quiet_fit(m), m, progressbar=False) for k, m in models.items()}
    assert list(az.compare(fits).index) == ["with", "without"]


@pytest.mark.parametrize("count", [1.5, 8])
def test_groups_and_residuals_equal_kriging(fitted, count):
    """Large groups are factorised again, and small ones are taken out by solves."""
    model, idata = fitted
    labels = (np.arange(N) * count // N).astype(int)
    found = demf.leave_one_out(idata, model, groups=labels.astype(str), progressbar=False)
    for label in np.unique(labels):
        own = labels == label
        covariance = np.linalg.inv(np.linalg.inv(TOTAL)[own][:, own])
        error, sd = (
            covariance @ np.linalg.solve(TOTAL, S.y - 0.5)[own],
            np.sqrt(np.diag(covariance)),
        )
        assert_allclose(found.leave_one_out["y_mean"][own], S.y[own] - error, atol=1e-7)
        assert_allclose(
            found.log_likelihood["y"][0, 0, own], stats.norm.logpdf(error, 0, sd), atol=1e-4
        )
        assert_allclose(found.leave_one_out["y_pit"][own], stats.norm.cdf(error / sd), atol=1e-3)


@pytest.mark.parametrize("size", [10, 30])
@pytest.mark.slow
@pytest.mark.filterwarnings(r"ignore:The scores of 1 of the 3 groups \([12]\)")
def test_groups_of_counts_are_close_to_real_refits(size):
    """Only the first group is compared. A third of the data is on the edge of the warning."""
    survey = Survey(90)
    counts, labels = (
        np.random.default_rng(0).poisson(4 * np.exp(survey.signal)),
        np.arange(90) // size,
    )

    def model(rows):
        with pm.Model() as model:
            eta = pm.Deterministic("eta", pm.Normal("level", 1) + survey.field())
            pm.Poisson("y", pm.math.exp(eta[rows]), observed=counts[rows])
        return model

    whole = model(np.arange(90))
    found = demf.leave_one_out(
        quiet_fit(whole), whole, groups=labels, progressbar=False
    ).leave_one_out
    eta = quiet_fit(model(np.arange(size, 90)), 3000).posterior["eta"].values[0, :, :size]
    assert_allclose((found["y_mean"][:size] - eta.mean(axis=0)) / eta.std(axis=0), 0, atol=0.3)
    assert_allclose(found["y_sd"][:size], eta.std(axis=0), rtol=0.15)


@pytest.mark.slow
def test_interpolation_between_draws_equals_each_draws_own():
    model = S.gaussian_model()
    idata = quiet_fit(model)
    few = from_groups({"posterior": groups_of(idata)["posterior"].isel(draw=slice(20))})
    found, exact = (
        demf.leave_one_out(x, model, progressbar=False).log_likelihood["y"] for x in (idata, few)
    )
    assert np.sqrt(np.square(found[:, :20] - exact).mean()) < 0.03


@pytest.mark.parametrize("family", ["Poisson", "Tweedie"])
def test_residuals_of_discrete_data_are_uniform(family):
    survey = Survey(500)
    observe = {
        "Poisson": lambda x: (pm.Poisson, x),
        "Tweedie": lambda x: (demf.Tweedie, x, 1.5, 1.4),
    }[family]
    truth = np.exp(survey.a @ np.linalg.cholesky(COV) @ survey.rng.normal(size=64))
    kind, *parameters = observe(truth)
    y = pm.draw(kind.dist(*parameters), random_seed=0, mode="FAST_COMPILE")
    with pm.Model() as model:
        kind("y", *observe(pm.math.exp(survey.field(free=False)))[1:], observed=y)
    found = demf.leave_one_out(quiet_fit(model, 20), model, progressbar=False)
    assert stats.kstest(found.leave_one_out["y_pit"], "uniform").pvalue > 0.01


@pytest.mark.slow
def test_the_parts_of_a_hurdle_are_scored_together():
    present, fits = S.y > 0, {}
    for name in ("two", "one"):
        with pm.Model() as model:
            chance, mean = S.field(free=False), pm.math.exp(S.field("v", free=False))
            if name == "two":
                pm.Bernoulli("seen", logit_p=chance, observed=present)
                pm.Gamma("size", 4, 4 / mean[present], observed=S.y[present])
            else:
                pm.HurdleGamma("y", pm.math.sigmoid(chance), 4, 4 / mean, observed=S.y * present)
        fits[name] = quiet_fit(model, 5), model
    for groups in (None, np.arange(N) % 4):
        two, one = (
            demf.leave_one_out(*x, groups=groups, progressbar=False).log_likelihood
            for x in fits.values()
        )
        assert_allclose(two["seen_and_size"], one["y"], atol=1e-4)
    scores = [
        demf.score_fits({"a": x}, progressbar=False)[["LCPO", "WAIC", "DIC"]] for x in fits.values()
    ]
    assert_allclose(*scores, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_groups_may_label_missing_rows_too():
    seen, labels = np.arange(N) % 5 > 0, np.arange(N) // 10
    with pm.Model() as model:
        pm.Normal("y", S.field(free=False), 0.3, observed=np.where(seen, S.y, np.nan))
    idata = quiet_fit(model, 2)
    found = (
        demf.leave_one_out(idata, model, groups=x, progressbar=False)
        for x in (labels, labels[seen])
    )
    assert_allclose(*(x.log_likelihood["y_observed"] for x in found))
