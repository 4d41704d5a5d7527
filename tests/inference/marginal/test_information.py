"""The average information, and the search that it guides."""

import numpy as np
import pytest
from cases import THETA, Survey, assert_same, assert_same_posterior, quiet_fit
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.inference.fitting import evaluations, explore, optimise
from pymc_demf.inference.marginal.information import average_information
from pymc_demf.inference.marginal.likelihood import marginal_likelihood_of
from pymc_demf.inference.marginal.posterior import MarginalPosterior


def test_against_dense_algebra():
    survey = Survey()
    posterior = MarginalPosterior(marginal_likelihood_of(survey.gaussian_model()))
    x, covariates = posterior.hyperprior.start, np.column_stack([np.ones(40), survey.x])

    def covariance(x):
        values = dict(zip(posterior.hyperprior.labels, np.exp(x), strict=True))
        prior = demf.precision(survey.domain, (1, 2, 1), **{name: values[name] for name in THETA})
        field = survey.a @ np.linalg.solve(prior.toarray(), survey.a.T)
        return field + 4 * covariates @ covariates.T + values["noise"] ** 2 * np.eye(40)

    alpha = np.linalg.solve(covariance(x), survey.y - 0.5)
    d = np.array([(covariance(x + h) - covariance(x - h)) @ alpha / 2e-5 for h in 1e-5 * np.eye(4)])
    expected = d @ np.linalg.solve(covariance(x), d.T) / 2
    assert_allclose(average_information(posterior, x), expected, atol=0.005 * expected.max())


@pytest.mark.parametrize("start", [-2, -0.5, 0.3, 2])
def test_scoring_finds_an_sd_in_a_few_steps(start):
    points = []

    def density(x):
        points.append(x)
        return -1e4 * (x + np.exp(-2 * x) / 2)[0], 1e4 * (np.exp(-2 * x) - 1)

    peak = optimise.scored_peak(density, lambda x: 2e4 * np.exp(-2 * x)[None], np.full(1, start))
    assert abs(peak.mode[0]) < peak.root[0, 0]
    assert len(points) <= 7


def test_scoring_changes_no_posterior_and_resumes(tmp_path, monkeypatch):
    model, path = Survey(300).gaussian_model(), tmp_path / "fit.jsonl"
    usual = quiet_fit(model, checkpoint=(older := tmp_path / "older.jsonl"))
    monkeypatch.setattr(explore, "_CHEAP", 0)
    scored = quiet_fit(model, checkpoint=path)
    assert_same_posterior(scored, usual, [*THETA, "noise"], shift=0.2, ratio=0.15)
    assert '"information"' in path.read_text()
    monkeypatch.setattr(evaluations, "average_information", None)
    assert_same(quiet_fit(model, checkpoint=path), scored)
    quiet_fit(model, 10, checkpoint=older)
    assert '"information"' not in older.read_text()
