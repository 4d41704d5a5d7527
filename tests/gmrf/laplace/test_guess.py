"""The guess of the mode by conjugate gradients, against the exact search."""

import numpy as np
import pymc as pm
import pytest
from cases import plan_of, square
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.gmrf.laplace import guess, mode

LIKELIHOODS = {
    "counts": lambda eta, y: pm.Poisson("y", pm.math.exp(eta), observed=y),
    "Gaussian": lambda eta, y: pm.Normal("y", eta, observed=y),
    "not concave": lambda eta, y: pm.StudentT("y", 3, mu=eta, sigma=0.5, observed=y),
}


def problem(likelihood, sum_to_zero=False):
    """A field whose σ varies, a spatial field, a walk and a coefficient."""
    rng, mesh = np.random.default_rng(0), square(4)
    points, steps = rng.random((900, 2)), rng.integers(0, 300, 900)
    sigma = 1 if sum_to_zero else rng.uniform(0.5, 1, mesh.n_vertices)
    with pm.Model() as model:
        theta = {"sigma": sigma, "range_space": 1, "range_time": 5, "sum_to_zero": sum_to_zero}
        u = demf.DEMF("u", demf.Domain(mesh, range(12)), **theta)
        v = demf.Matern("v", mesh, sigma=1, range_space=0.5)
        eta = demf.project(u, points, steps / 28) + demf.project(v, points) + pm.Normal("level")
        walk = pm.GaussianRandomWalk("walk", 0, 0.1, init_dist=pm.Normal.dist(), shape=300)
        LIKELIHOODS[likelihood](eta + walk[steps], rng.poisson(20 * points[:, 0]))
    plan = plan_of(model)
    assert plan.model.design.effects
    return plan.groups, *plan.model.given([])


def test_the_guess_is_the_mode(monkeypatch):
    monkeypatch.setattr(guess, "_ITERATIONS_PER_VALUE", 1000)
    found = guess.guess_mode(*(given := problem("counts")))
    assert found.converged
    assert_allclose(found.eta, mode.find_mode(*given).eta, atol=1e-7, rtol=0)


@pytest.mark.parametrize("likelihood", ["Gaussian", "not concave"])
def test_only_log_concave_likelihoods_that_need_a_search_are_guessed(likelihood):
    assert guess.guess_mode(*problem(likelihood)) is None


@pytest.mark.parametrize(("iterations", "sum_to_zero"), [(1, False), (1000, True)])
def test_a_wrong_guess_changes_nothing(iterations, sum_to_zero, monkeypatch):
    expected = mode.find_mode(*(given := problem("counts", sum_to_zero)))
    monkeypatch.setattr(guess, "_ITERATIONS_PER_VALUE", iterations)
    monkeypatch.setattr(mode, "is_worth_guessing", lambda groups: True)
    assert np.abs(guess.guess_mode(*given).eta - expected.eta).max() > 1e-6
    found = mode.find_mode(*given, for_gradient=True)
    assert_allclose(found.eta, expected.eta, atol=1e-7, rtol=0)
    assert_allclose(found.value, expected.value, rtol=1e-9)
