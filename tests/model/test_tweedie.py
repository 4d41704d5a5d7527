"""The Tweedie distribution."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import pymc_demf as demf
from pymc_demf.ops.interpreter.interpreted import Interpreted

INPUTS = pt.dvectors("y", "mu", "phi", "power")
LOGP = pm.logp(demf.Tweedie.dist(*INPUTS[1:]), INPUTS[0])
FUNCTION = Interpreted(INPUTS, lambda: [LOGP, *pytensor.grad(LOGP.sum(), INPUTS[1:])])


def cases(count=300):
    rng = np.random.default_rng(0)
    return np.array(
        [
            *10 ** rng.uniform([[-6], [-1], [-2]], [[4], [3], [1.5]], (3, count)),
            rng.uniform(1.03, 1.97, count),
        ]
    )


def test_the_density_equals_wrights_function_far_into_the_tails():
    y, mu, phi, p = cases()
    a = (2 - p) / (p - 1)
    log_z = a * np.log(y / (p - 1)) - (1 + a) * np.log(phi) - np.log(2 - p)
    kernel = (y * mu ** (1 - p) / (1 - p) - mu ** (2 - p) / (2 - p)) / phi
    expected = special.log_wright_bessel(a, 0, np.exp(log_z)) - np.log(y) + kernel
    known = np.isfinite(expected) & (a < 10)
    assert known.mean() > 0.8
    assert_allclose(FUNCTION(y, mu, phi, p)[0][known], expected[known], 1e-5, 1e-7)
    # SciPy's function is good to only five digits in places, so the series is also summed whole.
    j, short = np.arange(1, 20_000)[:, None], y ** (2 - p) / (phi * (2 - p)) < 10_000
    whole = special.logsumexp(j * log_z - special.gammaln(j + 1) - special.gammaln(j * a), axis=0)
    assert_allclose(
        FUNCTION(y, mu, phi, p)[0][short], (whole - np.log(y) + kernel)[short], 1e-9, 1e-9
    )


@pytest.mark.parametrize(
    "parameters", [(2, 1.5, 1.3), (40, 14, 1.57), (3, 0.2, 1.05), (1, 0.001, 1.9)]
)
def test_the_density_and_the_draws_have_the_moments(parameters):
    mu, phi, power = parameters
    sd = np.sqrt(phi * mu**power)
    y = np.geomspace(max(mu - 9 * sd, 1e-14), mu + 40 * sd, 20_001)
    density = np.exp(FUNCTION(np.append(0, y), *(np.full(len(y) + 1, x) for x in parameters))[0])
    moments = [integrate.simpson(density[1:] * y ** (k + 1), x=np.log(y)) for k in range(3)]
    assert_allclose(moments, [1 - density[0], mu, mu**2 + sd**2], rtol=1e-6)
    draws = pm.draw(
        demf.Tweedie.dist(*parameters, shape=40_000), random_seed=0, mode="FAST_COMPILE"
    )
    assert_allclose(
        [draws.mean(), draws.std(), (draws == 0).mean()], [mu, sd, density[0]], 0.03, 0.005
    )


def test_gradients():
    at = cases(50)
    at[0, :5] = 0
    for k, gradient in enumerate(FUNCTION(*at)[1:], 1):
        step = 1e-6 * at * (np.arange(4) == k)[:, None]
        expected = (FUNCTION(*at + step)[0] - FUNCTION(*at - step)[0]) / (2 * step[k])
        assert_allclose(gradient, expected, 1e-4, 1e-4)


def test_checks_and_the_support_point():
    assert FUNCTION([-1], [1], [1], [1.5])[0] == -np.inf
    for bad in ((0.0, 1, 1.5), (1, -1, 1.5), (1, 1, 1), (1, 1, 2)):
        with pytest.raises(pm.logprob.utils.ParameterValueError, match="1 < power < 2"):
            pm.logp(demf.Tweedie.dist(*bad), 1.0).eval(mode="FAST_COMPILE")
    with pm.Model() as model:
        demf.Tweedie("y", [1, 2], 1, 1.5, shape=(3, 2))
    assert_allclose(model.initial_point()["y"], [[1, 2]] * 3)
