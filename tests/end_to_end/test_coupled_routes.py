"""Every route of inference, for likelihoods that join linear predictors."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_same, local_client, plan_of, quiet_fit, slow_except
from coupled import PRIOR, N, importance_sample, model_of, own_density
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import pymc_demf as demf
from pymc_demf.gmrf.solvers import groups
from pymc_demf.inference.marginal import plan
from pymc_demf.inference.marginal.laplace import laplace
from pymc_demf.inference.sampling import independent
from pymc_demf.results.groups import groups_of


@pytest.mark.slow
def test_sample_draws_from_the_exact_posterior():
    eta, log_weights, _ = importance_sample(name := "areas and points")
    idata = demf.sample(model_of(name, free=False), 1000, 0, chains=2, progressbar=False)
    assert idata.sample_stats.attrs["route"].startswith("Metropolis")
    draws, weights = (
        np.hstack([np.vstack(idata.posterior[key]) for key in "ab"]),
        softmax(log_weights),
    )
    sd = np.sqrt(weights @ (eta - weights @ eta) ** 2)
    assert_allclose((draws.mean(axis=0) - weights @ eta) / sd, 0, atol=0.1)
    assert_allclose(draws.std(axis=0), sd, rtol=0.08)


@pytest.mark.parametrize(
    "name", slow_except(["Poisson link", "areas and points"], "areas and points")
)
def test_a_checkpoint_and_a_memory_limit_change_nothing(name, tmp_path):
    model, path = model_of(name), tmp_path / "fit.jsonl"
    expected = quiet_fit(model, 30, checkpoint=path)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[: len(lines) * 2 // 3]))
    found = quiet_fit(model, 30, checkpoint=path, memory=1.2 * demf.estimate_cost(model, 30).memory)
    xr.testing.assert_allclose(*(groups_of(x)["posterior"] for x in (found, expected)), 1e-2, 1e-2)


@pytest.mark.parametrize("name", slow_except(["Poisson link", "areas and points"], "Poisson link"))
def test_the_weights_of_samples_proposals_are_ratios_of_exact_densities(name):
    approximation = laplace(plan_of(model_of(name, free=False)), [])
    drawn, log_weights = independent._weighted_draws(approximation, 5, np.random.default_rng(0))
    (offset, root), density = PRIOR, own_density(name)[0]
    if name != "Poisson link":
        offset, root = offset[:N], root[:N]
    mode, gaussian = approximation.mode, approximation.mode.posterior
    etas, cov = gaussian.prior.offset + drawn.rows.T, gaussian.solve(np.eye(len(offset))).rows
    order = np.argsort(-gaussian.prior.offset, kind="stable")  # The first predictor's is larger.
    etas, cov = etas[:, order], cov[order][:, order]
    prior = stats.multivariate_normal(offset, root @ root.T, allow_singular=True)
    proposal = stats.multivariate_normal((mode.eta + mode.shift)[order], cov, allow_singular=True)
    exact = [density(np.resize(x, 2 * N))[0] + prior.logpdf(x) - proposal.logpdf(x) for x in etas]
    assert_allclose(approximation.value + log_weights, exact, atol=1e-6)


@pytest.mark.slow
def test_a_dask_cluster_changes_nothing(monkeypatch):
    with local_client(2) as client:
        fits = [quiet_fit(model_of("areas and points"), 10, executor=x) for x in (client, None)]
        assert_same(*fits)
        monkeypatch.setattr(plan, "_WORTH_SPLITTING", 0)
        monkeypatch.setattr(groups, "SOLVERS", (groups.BlockTridiagonal,))
        model = model_of("Poisson link", free=False)
        assert demf.estimate_cost(model, executor=client).workers
        assert_same(quiet_fit(model, 10, executor=client), quiet_fit(model, 10))
