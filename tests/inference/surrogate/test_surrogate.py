"""Surrogates of densities whose draws are known."""

import numpy as np
import pytest
from cases import finite_gradient, slow_except
from numpy.testing import assert_allclose
from scipy.special import softmax

from pymc_demf.inference.surrogate.density import DesignEvaluations, Surrogate
from pymc_demf.inference.surrogate.learning import fit_surrogate, most_points
from pymc_demf.inference.surrogate.transform import Coordinates, NormalisingTransform


def skewed(size, seed):
    """Mixed logs of gamma variables, each of which has one exponential tail."""
    rng = np.random.default_rng(seed)
    shapes, mixing = (
        rng.uniform(1.5, 8, size),
        np.eye(size) + np.tril(rng.normal(0, 0.6 / size**0.5, (size, size)), -1),
    )
    inverse = np.linalg.inv(mixing)

    def evaluate(x):
        z = x @ inverse.T
        return DesignEvaluations(
            x, (shapes * z - np.exp(z)).sum(axis=1), (shapes - np.exp(z)) @ inverse, 0 * z[:, 0]
        )

    transform = NormalisingTransform.gaussian(
        mixing @ np.log(shapes),
        mixing / shapes @ mixing.T,
        Coordinates(np.ones(size, bool), np.zeros(size)),
    )
    return evaluate, transform, np.log(rng.gamma(shapes, size=(100_000, size))) @ mixing.T


@pytest.mark.parametrize("size", slow_except([1, 3, 10, 20], 1, 3))
def test_moments_and_tails(size):
    (evaluate, transform, exact), rng = skewed(size, 0), np.random.default_rng(1)
    known = evaluate(transform.centre[None])
    learnt = fit_surrogate(evaluate, known, transform, most_points(size), rng)
    draws, sd = learnt.surrogate.draw(10_000, rng)[0], exact.std(axis=0)
    assert len(np.unique(draws[:, 0])) == len(draws)
    assert_allclose((draws.mean(axis=0) - exact.mean(axis=0)) / sd, 0, atol=0.1)
    assert_allclose(draws.std(axis=0), sd, rtol=0.08)
    ends = [np.quantile(x, [0.025, 0.975], axis=0) for x in (draws, exact)]
    assert_allclose((ends[0] - ends[1]) / sd, 0, atol=0.3)


def test_a_correction_may_move_the_density_far_from_the_mode():
    shift, rng = np.array([2.5, -2, 1]), np.random.default_rng(0)

    def evaluate(x):
        return DesignEvaluations(x, -np.square(x).sum(axis=1) / 2, -x, x @ shift)

    coordinates = Coordinates(np.zeros(3, bool), np.zeros(3))
    transform = NormalisingTransform.gaussian(np.zeros(3), np.eye(3), coordinates)
    learnt = fit_surrogate(evaluate, evaluate(np.zeros((1, 3))), transform, most_points(3), rng)
    weights = softmax(learnt.logp - learnt.pool.logq)
    assert_allclose(weights @ learnt.pool.x, shift, atol=0.1)
    assert 1 / np.square(weights).sum() > len(weights) / 5


def test_draws_have_exactly_the_density_that_comes_with_them():
    (evaluate, transform, exact), rng = skewed(2, 0), np.random.default_rng(1)
    poor = Surrogate(transform, evaluate(transform.backward(np.zeros((1, 2)))))
    draws, logq = poor.draw(100_000, rng, as_proposals=True)
    weights = softmax(evaluate(draws).logp - logq)
    assert_allclose((weights @ draws - exact.mean(axis=0)) / exact.std(axis=0), 0, atol=0.03)


def test_the_gradients_in_normalised_coordinates():
    evaluate, transform, exact = skewed(3, 0)
    transform = transform.refitted(exact[:1000], np.full(1000, 1e-3))
    x = exact[:1]
    t = transform.forward(x)[0]

    def logp(t):
        x = transform.backward(t[None])
        return (evaluate(x).logp - transform.forward(x)[1])[0]

    assert_allclose(transform.backward(t), x)
    assert_allclose(
        transform.gradients(x, evaluate(x).gradients)[0], finite_gradient(logp, t[0]), 1e-6
    )
