"""Leave-one-out, against dense kriging and against refitting."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from cases import THETA, Survey, covariance, quiet_fit
from numpy.testing import assert_allclose
from scipy import stats

import pymc_demf as demf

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


def test_compare_prefers_the_model_with_the_covariate():
    with pm.Model() as without:
        pm.Normal("y", S.field(), pm.HalfNormal("noise"), observed=S.y)
    models = {"without": without, "with": S.gaussian_model()}
    fits = {k: demf.leave_one_out(quiet_fit(m), m, progressbar=False) for k, m in models.items()}
    assert list(az.compare(fits).index) == ["with", "without"]
