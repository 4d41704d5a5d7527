"""The average information, and the search that it guides."""

import numpy as np
import pytest
from cases import (
    THETA,
    Survey,
    assert_same_posterior,
    long_model,
    plan_of,
    quiet_fit,
    record_searches,
)
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.inference.fitting.exploration import optimise
from pymc_demf.inference.marginal.information import average_information
from pymc_demf.inference.marginal.posterior import MarginalPosterior


def test_against_dense_algebra():
    survey = Survey()
    posterior = MarginalPosterior.of(plan_of(survey.gaussian_model()))
    x, covariates = posterior.hyperprior.start, np.column_stack([np.ones(40), survey.x])

    def covariance(x):
        values = dict(zip(posterior.hyperprior.labels, np.exp(x), strict=True))
        prior = demf.precision(survey.domain, (1, 2, 1), **{name: values[name] for name in THETA})
        field = survey.a @ np.linalg.solve(prior.toarray(), survey.a.T)
        return field + 4 * covariates @ covariates.T + values["noise"] ** 2 * np.eye(40)

    alpha = np.linalg.solve(covariance(x), survey.y - 0.5)
    d = np.array([(covariance(x + h) - covariance(x - h)) @ alpha / 2e-5 for h in 1e-5 * np.eye(4)])
    expected = d @ np.linalg.solve(covariance(x), d.T) / 2
    mode = posterior.evaluate(x).approximation.mode
    assert_allclose(average_information(posterior, x, mode), expected, atol=0.005 * expected.max())


@pytest.mark.parametrize("start", [-2, -0.5, 0.3, 2])
def test_scoring_finds_an_sd_in_a_few_steps(start):
    points = []

    def density(x):
        points.append(x)
        return -1e4 * (x + np.exp(-2 * x) / 2)[0], 1e4 * (np.exp(-2 * x) - 1)

    def information(x):
        return 2e4 * np.exp(-2 * x)[None]

    x, root = optimise.climb(density, np.full(1, start), np.eye(1), [True], 0.5, information)
    assert abs(x[0]) < abs(root[0, 0])
    assert len(points) <= 7


@pytest.mark.slow
def test_scoring_changes_no_posterior_and_resumes(tmp_path, monkeypatch):
    """The model is large enough for Fisher scoring."""
    model, path = long_model(knots=40), tmp_path / "fit.jsonl"
    usual = quiet_fit(model, proposals=128, field_memory=0)
    scored = quiet_fit(model, field_memory=0, checkpoint=path)
    assert_same_posterior(scored, usual, [*THETA, "noise"], shift=0.2, ratio=0.15)
    assert '"information"' in (recorded := path.read_text())

    searches = record_searches(monkeypatch)
    resumed = quiet_fit(model, field_memory=0, checkpoint=path)
    assert_same_posterior(resumed, scored, [*THETA, "noise", "beta"], shift=1e-5, ratio=1e-5)
    assert path.read_text() == recorded
    # Only the start and the design points, whose latent means are not recorded, are searched again.
    assert len(searches) == 1 + recorded.count('"point"')
