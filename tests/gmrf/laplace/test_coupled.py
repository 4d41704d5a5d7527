"""Likelihoods that join linear predictors, against dense algebra on the model's own density."""

import coupled
import numpy as np
import pytest
from cases import covariance, finite_gradient, matern_covariance, plan_of, slow_except
from coupled import DOMAIN, LIKELIHOODS, VALUES, dense_laplace, model_of, own_density
from numpy.testing import assert_allclose

from pymc_demf.gmrf.solvers import groups
from pymc_demf.inference.marginal.laplace import laplace

PRIOR = coupled.prior_root(
    covariance(DOMAIN, (1, 2, 1), sigma=0.6, range_space=0.8, range_time=3),
    matern_covariance(DOMAIN.mesh, 0.4, 0.6),
)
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


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_value_and_gradient(name):
    assert check(name).model.design.coupling


@pytest.mark.parametrize("solver", groups.SOLVERS)
@pytest.mark.parametrize(
    "name", slow_except(["log sigma", "ratio of sums", "correlated"], "log sigma")
)
def test_every_solver_takes_blocks_and_negative_weights(name, solver, monkeypatch):
    monkeypatch.setattr(groups, "SOLVERS", (solver,))
    check(name)
