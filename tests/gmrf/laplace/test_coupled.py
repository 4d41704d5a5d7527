"""Likelihoods that join linear predictors, against dense algebra on the model's own density."""

import numpy as np
import pymc as pm
import pytest
from cases import finite_gradient, plan_of, quiet_fit, slow_except, square
from coupled import (
    DOMAIN,
    LIKELIHOODS,
    POINTS,
    PRIOR,
    VALUES,
    N,
    Y,
    dense_laplace,
    importance_sample,
    model_of,
    own_density,
    predictors,
)
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import pymc_demf as demf
from pymc_demf.gmrf.solvers import groups
from pymc_demf.inference.marginal.laplace import laplace

QUICK = "Poisson link", "shared sigma", "softmax", "correlated", "areas and points", "ratio of sums"
THETA = np.array(list(VALUES.values()))


def at(plan, x=THETA):
    named = dict(zip(VALUES, x, strict=True))
    return laplace(plan, [named[name] for name in plan.model.hyperparameters.names])


def check(name):
    plan = plan_of(model_of(name))
    found, used = at(plan), np.isin(list(VALUES), plan.model.hyperparameters.names)
    assert_allclose(found.value, dense_laplace(own_density(name)[0], *PRIOR)[0], atol=1e-6, rtol=0)
    expected = finite_gradient(lambda x: at(plan, x).value, THETA, 1e-4)[used]
    assert_allclose(found.gradient, expected, rtol=1e-5, atol=1e-5)
    return plan


@pytest.mark.parametrize("name", slow_except(LIKELIHOODS, *QUICK))
def test_value_and_gradient(name):
    assert check(name).model.design.coupling


@pytest.mark.parametrize("solver", groups.SOLVERS)
@pytest.mark.parametrize(
    "name", slow_except(["log sigma", "areas by increments", "correlated"], "log sigma")
)
def test_every_solver_takes_blocks_and_negative_weights(name, solver, monkeypatch):
    monkeypatch.setattr(groups, "SOLVERS", (solver,))
    check(name)


@pytest.mark.parametrize("name", slow_except(["log sigma", "areas"], "log sigma"))
def test_a_field_without_a_sparse_precision_takes_negative_weights(name):
    plan = plan_of(model_of(name, order=(1, 1.5, 1.3)))
    assert (at(plan).mode.posterior.curvature.eigen[0] < 0).any()
    used = np.isin(list(VALUES), plan.model.hyperparameters.names)
    expected = finite_gradient(lambda x: at(plan, x).value, THETA, 1e-4)[used]
    assert_allclose(at(plan).gradient, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("solver", [groups.BlockTridiagonal, groups.Kriging])
def test_draws_and_covariances_equal_dense_algebra(solver, monkeypatch):
    monkeypatch.setattr(groups, "SOLVERS", (solver,))
    mode = at(plan_of(model_of("log sigma"))).mode
    _, eta, expected = dense_laplace(own_density("log sigma")[0], *PRIOR)
    order = np.abs(mode.eta[:, None] - eta).argmin(axis=0)
    root = mode.posterior.draw_from_noise(np.eye(mode.posterior.noise_size)).rows[order]
    assert_allclose(root @ root.T, expected, atol=1e-6)
    pairs = np.arange(2 * N).reshape(2, N).T
    blocks = expected[pairs[:, :, None], pairs[:, None]]
    assert_allclose(mode.posterior.covariances(order[pairs]), blocks, atol=1e-6)


def test_the_value_does_not_depend_on_the_units_of_one_predictor():
    def value(unit):
        with pm.Model() as model:
            a, b = predictors()
            pm.Normal("y", unit * (a + 50), unit * pm.math.exp(b), observed=unit * (Y + 50))
        return laplace(plan_of(model), []).value + N * np.log(unit)

    assert_allclose([value(1e-6), value(1e6)], value(1), atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Poisson link", "softmax", "zero-inflated", "areas and points"])
def test_the_corrections_agree_with_importance_sampling(name):
    eta, log_weights, _ = importance_sample(name)
    model, weights = model_of(name, free=False), softmax(log_weights)
    found = laplace(plan_of(model), [])
    assert_allclose(found.value + found.posterior.correction(), logsumexp(log_weights), atol=0.05)
    posterior = quiet_fit(model, 3000).posterior
    draws, mean = np.hstack([posterior[key][0] for key in "ab"]), weights @ eta
    sd = np.sqrt(weights @ (eta - mean) ** 2)
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.25)
    assert_allclose(draws.std(axis=0), sd, rtol=0.1)


def test_a_mode_in_the_neck_of_a_funnel_gives_a_warning():
    with pytest.warns(UserWarning, match="far from Gaussian.*both a mean and a noise sd"):
        quiet_fit(model_of("shared sigma", free=False), 10)


def test_a_product_of_two_fields_is_named_as_a_saddle_point():
    with pm.Model() as model:
        u, v = (demf.Matern(name, DOMAIN.mesh, sigma=1, range_space=1) for name in "uv")
        pm.Normal("y", demf.project(u, POINTS) * demf.project(v, POINTS), 0.1, observed=Y + 2)
    with pytest.raises(RuntimeError, match="saddle point.*two fields"):
        quiet_fit(model)


@pytest.mark.parametrize("field_memory", [0, 2**30])
def test_large_counts_pin_down_the_areas_totals_in_every_draw(field_memory):
    """The Gaussian approximation alone would make their sds several times too large."""
    cells = np.random.default_rng(0).random((120, 2))
    counts, left = np.array([40_000, 50_000]), cells[:, 0] < 0.5
    with pm.Model() as model:
        u = demf.Matern("u", square(6), sigma=0.3, range_space=0.8)
        rate = pm.math.exp(pm.Normal("level", 6) + demf.project(u, cells))
        pm.Poisson("y", np.array([left, ~left], float) @ rate, observed=counts)
    posterior = quiet_fit(model, 400, field_memory=field_memory).posterior
    rates = np.exp(
        posterior["level"].values.T + posterior["u"].values[0] @ square(6).projector(cells).T
    )
    errors = (rates @ np.c_[left, ~left] - counts) / np.sqrt(counts)
    assert_allclose(errors.mean(axis=0), 0, atol=0.25)
    assert_allclose(errors.std(axis=0), 1, atol=0.2)
