"""Likelihoods that are not Gaussian, against a dense Laplace approximation built on SciPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from cases import THETA, Survey, covariance, finite_gradient, plan_of, quiet_fit, slow_except
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from scipy.special import expit

import pymc_demf as demf
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.marginal.laplace import laplace
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.results.groups import from_groups
from pymc_demf.results.weights import resample

S = Survey()
N, RNG = len(S.y), np.random.default_rng(1)
ROOT = S.a @ np.linalg.cholesky(covariance(S.domain, (1, 2, 1), **THETA))
EFFORT, COUNTS = RNG.uniform(0.5, 3, N), RNG.poisson(2 * np.exp(S.signal))
POSITIVE, SHARES = np.exp(S.y), expit(S.y)
OUTLIERS = S.y + 4 * (np.arange(N) % 9 == 0)
K = 3.0


def gumbel_logp(value, location, k):
    z = (value - location) * k
    return pt.log(k) - z - pt.exp(-z)


# PyMC's likelihood given η and one more parameter k, and SciPy's given η with k = K.
FAMILIES = {
    "Bernoulli": (
        lambda eta, k: pm.Bernoulli("y", logit_p=eta, observed=S.y > 0),
        lambda eta: stats.bernoulli.logpmf(S.y > 0, expit(eta)),
    ),
    "probit": (
        lambda eta, k: pm.Bernoulli("y", pm.math.invprobit(eta / k), observed=S.y > 0),
        lambda eta: stats.bernoulli.logpmf(S.y > 0, stats.norm.cdf(eta / K)),
    ),
    "Binomial": (
        lambda eta, k: pm.Binomial("y", 20, pm.math.invlogit(eta), observed=COUNTS.clip(0, 20)),
        lambda eta: stats.binom.logpmf(COUNTS.clip(0, 20), 20, expit(eta)),
    ),
    "Poisson": (
        lambda eta, k: pm.Poisson("y", pt.exp(eta + np.log(EFFORT)), observed=COUNTS),
        lambda eta: stats.poisson.logpmf(COUNTS, EFFORT * np.exp(eta)),
    ),
    "NegativeBinomial": (
        lambda eta, k: pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=k, observed=COUNTS),
        lambda eta: stats.nbinom.logpmf(COUNTS, K, K / (K + np.exp(eta))),
    ),
    "Gamma": (
        lambda eta, k: pm.Gamma("y", k, k / pt.exp(eta), observed=POSITIVE),
        lambda eta: stats.gamma.logpdf(POSITIVE, K, scale=np.exp(eta) / K),
    ),
    "Beta": (
        lambda eta, k: pm.Beta("y", mu=pm.math.invlogit(eta), nu=5 * k, observed=SHARES),
        lambda eta: stats.beta.logpdf(SHARES, 5 * K * expit(eta), 5 * K * expit(-eta)),
    ),
    "StudentT": (
        lambda eta, k: pm.StudentT("y", nu=k, mu=eta, sigma=0.6, observed=OUTLIERS),
        lambda eta: stats.t.logpdf(OUTLIERS, K, eta, 0.6),
    ),
    "ZeroInflatedPoisson": (
        lambda eta, k: pm.ZeroInflatedPoisson("y", k / (1 + k), pt.exp(eta), observed=COUNTS),
        lambda eta: np.log(0.25 * (COUNTS == 0) + 0.75 * stats.poisson.pmf(COUNTS, np.exp(eta))),
    ),
    "Censored": (
        lambda eta, k: pm.Censored("y", pm.Normal.dist(eta, 1 / k), 0, None, observed=S.y.clip(0)),
        lambda eta: np.where(
            S.y > 0, stats.norm.logpdf(S.y, eta, 1 / K), stats.norm.logcdf(0, eta, 1 / K)
        ),
    ),
    "CustomDist": (
        lambda eta, k: pm.CustomDist("y", eta, k, logp=gumbel_logp, observed=S.y),
        lambda eta: stats.gumbel_r.logpdf(S.y, eta, 1 / K),
    ),
}


def dense_laplace(logp, root, offset=0.2, h=2e-3):
    """For η = offset + root z with white z. The derivatives are five-point differences."""

    def derivatives(z):
        around = np.array([logp(offset + root @ z + k * h) for k in range(-2, 3)])
        slope, bend = [1, -8, 0, 8, -1] @ around / (12 * h), [-1, 16, -30, 16, -1] @ around
        hessian = np.eye(len(z)) - root.T @ (bend[:, None] / (12 * h**2) * root)
        return z @ z / 2 - around[2].sum(), z - root.T @ slope, hessian

    z = optimize.minimize(lambda z: derivatives(z)[:2], np.zeros(root.shape[1]), jac=True).x
    for _ in range(3):
        value, gradient, hessian = derivatives(z)
        z -= np.linalg.solve(hessian, gradient)
    return -value - np.linalg.slogdet(hessian)[1] / 2


def check(model, expected, **values):
    """The value, and its gradient against finite differences."""
    plan = plan_of(model, also=())
    x = np.array([values[name] for name in plan.model.hyperparameters.names])

    def value(x):
        return laplace(plan, list(x)).value

    assert_allclose(value(x), expected, atol=1e-6, rtol=0)
    gradient = laplace(plan, list(x)).gradient
    assert_allclose(gradient, finite_gradient(value, x, 1e-4), rtol=1e-5, atol=2e-5)


def family_model(family):
    with pm.Model() as model:
        FAMILIES[family][0](pm.Normal("level") + S.field(), pm.LogNormal("k", 1, 0.5))
    return model


@pytest.mark.parametrize("family", FAMILIES)
def test_value_and_gradient(family):
    check(family_model(family), dense_laplace(FAMILIES[family][1], ROOT), **THETA, level=0.2, k=K)


def test_a_hurdle_with_a_field_in_each_part():
    present = S.x > -0.5
    with pm.Model() as model:
        level, k = pm.Normal("level"), pm.LogNormal("k")
        psi, mean = pm.math.invlogit(level + S.field()), pt.exp(level + S.field("v", free=False))
        pm.HurdleGamma("y", psi, k, k / mean, observed=POSITIVE * present)

    def logp(eta):
        amounts = FAMILIES["Gamma"][1](eta[N:]) * present
        return np.append(stats.bernoulli.logpmf(present, expit(eta[:N])), amounts)

    check(model, dense_laplace(logp, linalg.block_diag(ROOT, ROOT)), **THETA, level=0.2, k=K)


def test_gaussian_and_count_data_share_a_field():
    with pm.Model() as model:
        u, k = S.field(), pm.Normal("k")
        pm.Normal("y", 0.2 + u, 0.3, observed=S.y)
        pm.Poisson("counts", pt.exp(0.2 + k * u), observed=COUNTS)

    def logp(eta):
        return np.append(
            stats.norm.logpdf(S.y, eta[:N], 0.3), stats.poisson.logpmf(COUNTS, np.exp(eta[N:]))
        )

    check(model, dense_laplace(logp, np.vstack([ROOT, 0.6 * ROOT])), **THETA, k=0.6)


def test_a_cox_process_with_weights_from_the_domain():
    with pm.Model() as model:
        level, at_events = pm.Normal("level"), S.field()
        pm.Potential("events", (level + at_events).sum())
        pm.Potential("void", -(S.domain.weights * pt.exp(level + model["u"])).sum())
    root = np.vstack([ROOT, np.linalg.cholesky(covariance(S.domain, (1, 2, 1), **THETA))])

    def logp(eta):
        return np.append(eta[:N], -S.domain.weights.ravel() * np.exp(eta[N:]))

    check(model, dense_laplace(logp, root), **THETA, level=0.2)
    assert np.bincount(describe(model).design.rows).max() <= 6


@pytest.mark.parametrize("family", slow_except(["Poisson", "StudentT"], "Poisson"))
def test_the_value_depends_on_no_earlier_call_or_other_thread(family):
    memo = LaplaceMemo(plan := plan_of(family_model(family), also=()))
    centre = np.array(
        [(THETA | {"level": 0.2, "k": K})[name] for name in plan.model.hyperparameters.names]
    )
    points = centre * np.exp(RNG.normal(0, 0.7, (24, len(centre))))

    def value(x):
        return memo.at(list(x)).value

    forwards = list(map(value, points))
    assert_allclose([laplace(plan, list(x)).value for x in points], forwards, atol=1e-7, rtol=0)
    assert_allclose(list(map(value, points[::-1]))[::-1], forwards, atol=1e-7, rtol=0)
    with ThreadPoolExecutor(3) as pool:
        assert_allclose(list(pool.map(value, points)), forwards, atol=1e-7, rtol=0)


def test_failure_is_minus_infinity_in_sampling_and_a_message_in_fit():
    with pm.Model() as model:
        pm.Poisson("y", S.field() - 1, observed=COUNTS)
    with pytest.warns(UserWarning, match="No sampler can start"):
        marginal = demf.marginalize(model)
    assert marginal.compile_logp(mode="FAST_COMPILE")(marginal.initial_point()) == -np.inf
    with pytest.raises(RuntimeError, match="cannot start.* not finite.* link function"):
        quiet_fit(model)


def test_the_mean_is_corrected_for_skew():
    """The exact mean comes from importance sampling of the prior, which few rows allow."""
    few = Survey(8)
    counts = np.array([0, 0, 1, 0, 2, 0, 0, 1])
    with pm.Model() as model:
        eta = pm.Deterministic("eta", pm.Normal("level") + few.field(free=False))
        pm.Poisson("y", pt.exp(eta), observed=counts)
    root = np.linalg.cholesky(few.a @ covariance(few.domain, (1, 2, 1), **THETA) @ few.a.T)
    z = np.random.default_rng(0).normal(size=(400_000, 9))
    draws = np.column_stack([z[:, :8] @ root.T + z[:, 8:], z[:, 8]])
    weights = stats.poisson.pmf(counts, np.exp(draws[:, :8])).prod(axis=1)
    exact = weights @ draws / weights.sum()

    posterior = quiet_fit(model, 4000).posterior.mean(("chain", "draw"))
    mode = laplace(plan_of(model), []).mode.mode_and_shift
    uncorrected = np.append(mode.rows[:, 0], mode.coefficients[0, 0]) - exact
    corrected = np.append(posterior["eta"], posterior["level"]) - exact
    assert (np.abs(corrected) < np.abs(uncorrected) / 4).all()


@pytest.mark.slow
def test_fit_and_reweighing_correct_the_approximations_value():
    """Sparse presences, whose exact likelihood is an average over the prior."""
    few, rng = Survey(14), np.random.default_rng(0)
    present, sigmas = few.y > 0, np.exp(np.linspace(-1.5, 3, 46))
    with pm.Model() as model:
        u = demf.DEMF("u", few.domain, **THETA | {"sigma": pm.LogNormal("sigma", 0.7, 0.7)})
        pm.Bernoulli("y", logit_p=demf.project(u, few.points, few.times), observed=present)
    unit = few.a @ covariance(few.domain, (1, 2, 1), **THETA | {"sigma": 1}) @ few.a.T
    signed = rng.multivariate_normal(np.zeros(14), unit, 400_000) * (2 * present - 1)
    prior, plan = stats.norm.pdf(np.log(sigmas), 0.7, 0.7), plan_of(model)
    exact = prior * [expit(s * signed).prod(axis=1).mean() for s in sigmas]
    plain = prior * np.exp([laplace(plan, [s]).value for s in sigmas])
    mean = np.average(np.log(sigmas), weights=exact)
    error = abs(np.average(np.log(sigmas), weights=plain) - mean)
    assert abs(np.log(quiet_fit(model, proposals=128).posterior["sigma"]).mean() - mean) < error / 2

    draws = sigmas[resample(plain, 2000, rng)].reshape(-1, 2).T
    before = xr.Dataset(
        {"sigma": (("chain", "draw"), draws)}, {"chain": [0, 1], "draw": range(1000)}
    )
    idata = from_groups({"posterior": before, "sample_stats": before.rename(sigma="copy")})
    after = demf.recover(idata, model, 0, reweigh=True, progressbar=False)
    assert abs(np.log(after.posterior["sigma"]).mean() - mean) < error / 2
    assert_allclose(after.sample_stats["copy"], after.posterior["sigma"])
