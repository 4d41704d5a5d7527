"""The modal route under JAX, and what it refuses."""

import numpy as np
import pymc as pm
import pytest
from cases import Survey, assert_same_posterior, finite_gradient, quiet_fit
from family import CASES
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.ops.interpreter.interpreted import Interpreted

pytestmark = pytest.mark.slow


def jaxified(model):
    from pymc.sampling.jax import get_jaxified_logp

    return get_jaxified_logp(model)


@pytest.mark.parametrize(
    "name", ["real powers", "sum to zero", "estimated order, globe", "quadratic 2", "harmonic"]
)
def test_density_and_gradient(name):
    import jax

    model, rng = CASES[name].model("poisson", method="modal"), np.random.default_rng(0)
    start = model.initial_point()
    at, direction = (
        [rng.normal(0, 0.1, start[x.name].shape) for x in model.value_vars] for _ in "ab"
    )
    value, gradient = jax.value_and_grad(jaxified(model))(at)
    plain = Interpreted(model.value_vars, lambda: [model.logp()])

    def along(x):
        return plain(*(np.asarray(a + x[0] * d) for a, d in zip(at, direction, strict=True)))[0]

    assert_allclose(value, along([0]))
    assert_allclose(sum(map(np.vdot, gradient, direction)), finite_gradient(along, [0.0]), 1e-5)


def test_numpyro_agrees_with_fit():
    survey = Survey()
    with pm.Model() as model:
        sigma, range_time = pm.LogNormal("sigma", 0, 0.3), pm.LogNormal("range_time", 1, 0.3)
        u = demf.DEMF("u", survey.domain, sigma=sigma, range_space=0.8, range_time=range_time)
        eta = demf.project(u, pm.Data("points", survey.points), survey.times)
        pm.Normal("y", eta, 0.7, observed=survey.y)
        idata = pm.sample(chains=2, nuts_sampler="numpyro", random_seed=0, progressbar=False)
    assert idata.posterior.attrs["inference_library"] == "numpyro"
    assert_same_posterior(idata, quiet_fit(model), ["sigma", "range_time", "u"], 0.25, 0.2)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("anisotropy", lambda x: x, "method='cholesky'.*Pass method='modal'"),
        ("fractional", lambda x: x, "fractional alpha_t"),
        ("pace varies, exact", lambda x: x, "varies by knot"),
        ("exact 1", demf.marginalize, "a marginal model"),
    ],
)
def test_other_routes_say_that_jax_cannot_run_them(name, change, message):
    with pytest.raises(NotImplementedError, match=f"JAX cannot run.*{message}"):
        jaxified(change(CASES[name].model()))
