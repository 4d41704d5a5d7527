"""`marginalize` and `recover` with Gaussian data."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from cases import (
    MODELS,
    THETA,
    Survey,
    covariance,
    finite_gradient,
    flat_logp,
    marginal_likelihood,
    matern_covariance,
    normal_logp,
)
from family import dense_covariance
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.results.groups import from_groups

S = Survey()
N = len(S.y)
COV = covariance(S.domain, (1, 2, 1), **THETA)
SEEN = S.a @ COV @ S.a.T


@pytest.mark.parametrize("order", MODELS.values())
def test_value_is_the_marginal_likelihood(order):
    found = marginal_likelihood(S.gaussian_model(order), **THETA, noise=0.2, beta=[0.3, -1])
    cov = S.a @ covariance(S.domain, order, **THETA) @ S.a.T + 0.04 * np.eye(N)
    assert_allclose(found, normal_logp(S.y - 0.3 + S.x, cov), rtol=1e-9)


def test_fractional_orders():
    cov = dense_covariance(S.domain, (1, 1, 1), **THETA)
    found = marginal_likelihood(S.gaussian_model((1, 1, 1), free=False), beta=[0, 0])
    assert_allclose(found, normal_logp(S.y, S.a @ cov @ S.a.T + 0.09 * np.eye(N)))


def test_several_fields_outputs_and_varying_noise():
    spatial, scale = S.domain.mesh.projector(S.points).toarray(), np.linspace(0.5, 2, N)
    with pm.Model() as model:
        u, slope = S.field(), S.field("v", (2, 0, 2), free=False)
        w = demf.Matern("w", S.domain.mesh, sigma=0.5, range_space=pm.LogNormal("r"))
        noise, loading = pm.HalfNormal("noise"), pm.Normal("loading", 1)
        mu = u + slope * S.x + demf.project(w, S.points)
        pm.Normal("y", pm.Deterministic("mu", mu), noise * scale, observed=S.y)
        pm.Normal("z", 1 + loading * u[:10], 0.5, observed=S.x[:10])
        pm.Normal("other", loading, 1, observed=[0.5])
    cov = np.zeros((N + 10, N + 10))
    shared = np.vstack([S.a, 0.7 * S.a[:10]])
    cov[:N, :N] = np.outer(S.x, S.x) * (S.a @ covariance(S.domain, (2, 0, 2), **THETA) @ S.a.T)
    cov[:N, :N] += spatial @ matern_covariance(S.domain.mesh, 0.5, 0.6) @ spatial.T
    cov += shared @ COV @ shared.T + np.diag(np.append(0.2 * scale, [0.5] * 10) ** 2)
    found = marginal_likelihood(model, **THETA, r=0.6, noise=0.2, loading=0.7)
    assert_allclose(found, normal_logp(np.append(S.y, S.x[:10] - 1), cov), rtol=1e-9)

    marginal = demf.marginalize(model)
    assert {*marginal.named_vars} == {
        *THETA,
        "r",
        "noise",
        "loading",
        "other",
        "marginal_likelihood",
    }
    function, x = flat_logp(marginal)
    assert_allclose(function(x)[1], finite_gradient(lambda x: function(x)[0], x), atol=1e-6)


FORMS = {
    "indexed": lambda u: u[np.arange(N) % 4, np.arange(N) % 16],
    "dot": lambda u: pt.dot(S.a, u.ravel()),
    "difference": lambda u: (u[1:] - u[:-1]).T.ravel()[:N] / 2,
    "mean": lambda u: pt.tile(u.mean(axis=0), 3)[:N],
    "centred": lambda u: (u - u.mean()).ravel()[:N],
    "joined": lambda u: pt.concatenate([-u[0], np.zeros(8), 3 * u[3]]),
    "masked": lambda u: pt.where(S.x > 0, u.ravel()[:N], 0.0),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_linear_use_of_the_field(form):
    with pm.Model() as model:
        u = demf.DEMF("u", S.domain, **THETA)
        mu = FORMS[form](u)
        pm.Normal("y", mu, 0.3, observed=S.y)
    a = np.array([mu.eval({u: e.reshape(4, 16)}, mode="FAST_COMPILE") for e in np.eye(64)]).T
    expected = normal_logp(S.y, a @ COV @ a.T + 0.09 * np.eye(N))
    assert_allclose(marginal_likelihood(model), expected, rtol=1e-9)


def test_a_batch_of_fields():
    with pm.Model() as model:
        u = demf.DEMF("u", S.domain, **THETA | {"sigma": [1.3, 2.6]})
        pm.Normal("y", demf.project(u, S.points, S.times), 0.3, observed=np.stack([S.y, S.x]))
    noise = 0.09 * np.eye(N)
    expected = normal_logp(S.y, SEEN + noise) + normal_logp(S.x, 4 * SEEN + noise)
    assert_allclose(marginal_likelihood(model), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_missing_responses_are_unobserved_and_come_back():
    seen = np.arange(N) % 5 > 0
    with pm.Model() as model:
        pm.Normal("y", S.field(), 0.3, observed=np.where(seen, S.y, np.nan))
    cov = SEEN + 0.09 * np.eye(N)
    expected = normal_logp(S.y[seen], cov[seen][:, seen])
    assert_allclose(marginal_likelihood(model, **THETA), expected, rtol=1e-9)

    y = demf.recover(fixed_draws(2000, **THETA), model, 0, progressbar=False).posterior["y"][0]
    gain = np.linalg.solve(cov[seen][:, seen], cov[seen]).T
    assert_allclose(y.mean("draw"), gain @ S.y[seen], atol=0.07)
    assert_allclose(y.var("draw"), np.diag(cov - gain @ cov[seen]), rtol=0.12, atol=1e-9)


def fixed_draws(count, **values):
    draws = {name: (("chain", "draw"), np.full((1, count), x)) for name, x in values.items()}
    return from_groups({"posterior": xr.Dataset(draws, {"chain": [0], "draw": range(count)})})


def test_recover_follows_each_draws_parameters():
    with pm.Model() as model:
        mu = pm.Deterministic("mu", pm.Logistic("level") + S.field(free=False))
        pm.Normal("y", mu, 0.3, observed=S.y)
    levels = np.repeat([-3.0, 3.0], 500)
    posterior = demf.recover(fixed_draws(1000, level=levels), model, 0, progressbar=False).posterior
    u = posterior["u"].values.reshape(1000, -1)
    assert_allclose(posterior["mu"][0], levels[:, None] + u @ S.a.T)
    gain = np.linalg.solve(SEEN + 0.09 * np.eye(N), S.a @ COV).T
    errors = u - (S.y - levels[:, None]) @ gain.T
    white = np.linalg.solve(np.linalg.cholesky(COV - gain @ S.a @ COV), errors.T)
    assert_allclose(white @ white.T / 1000, np.eye(64), atol=0.16)

    with pytest.raises(ValueError, match="no draws of 'level'"):
        demf.recover(fixed_draws(5, other=1.0), model)


def test_the_marginal_model_pickles_and_gives_minus_infinity_far_out():
    marginal = pickle.loads(cloudpickle.dumps(demf.marginalize(S.gaussian_model())))
    logp, point = marginal.compile_logp(mode="FAST_COMPILE"), marginal.initial_point()
    before = logp(point)
    assert logp(point | {"range_space_log__": np.log(1e12)}) == -np.inf
    assert logp(point | {"noise_log__": -800.0}) == -np.inf
    assert np.isfinite(before)
    assert_allclose(logp(point), before, rtol=1e-13)


def many_rows():
    pm.Normal("y", Survey(4 * N).field().max(), observed=S.y)


def large_covariance():
    pm.MvNormal("y", Survey(4 * N).field(), np.eye(4 * N) + 1, observed=np.tile(S.y, 4))


def free_child():
    pm.Normal("y", pm.Normal("child", S.field()), observed=S.y)


@pytest.mark.parametrize(
    ("build", "name"),
    [(many_rows, "y"), (large_covariance, "y"), (free_child, "child"), (S.field, "u")],
)
def test_refusals_name_the_variable(build, name):
    with pm.Model():
        build()
        with pytest.raises(ValueError, match=rf"because '{name}' .* pm.sample\(\) still works"):
            demf.marginalize()


def test_a_model_without_any_gaussian_term_is_refused():
    with pm.Model():
        pm.Normal("y", pm.Laplace("mu", 0, 1), observed=1)
        with pytest.raises(ValueError, match="no DEMF or Matern.*Use pm.sample"):
            demf.fit()
