"""A field's symbolic density and whitening, against dense algebra and finite differences."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from cases import finite_gradient
from numpy.testing import assert_allclose
from scipy import stats

from pymc_demf.ops.interpreter.interpreted import Interpreted


def check_whitening(make, values, covariance, rtol=1e-7):
    """`make` takes the parameters by name, and returns the field's random variable."""
    inputs = {name: pt.tensor(name, shape=x.shape) for name, x in values.items()}
    rv, rng = make(inputs), np.random.default_rng(0)
    field, inputs = rv.owner.op.field, list(inputs.values())
    with pm.Model() as model:
        model.register_rv(rv, "u")
    transform, z = model.rvs_to_transforms[rv], pt.tensor(shape=field.shape)
    u = transform.backward(z, *rv.owner.inputs)
    logp, back = pm.logp(rv, u), transform.forward(u, *rv.owner.inputs)
    cost = logp + (u * rng.normal(size=field.shape)).sum()
    outputs = [cost, u, logp, logp + transform.log_jac_det(z, *rv.owner.inputs)]
    outputs += [transform.backward(back, *rv.owner.inputs), *pytensor.grad(cost, [z, *inputs])]
    function = Interpreted([z, *inputs], outputs.copy)
    at = [rng.normal(size=field.shape), *values.values()]
    _, u, logp, whitened, again, *gradients = function(*at)
    dense = stats.multivariate_normal(cov=covariance, allow_singular=field.sum_to_zero)
    assert_allclose(logp, dense.logpdf(u.ravel()), rtol=rtol)
    assert_allclose(whitened, stats.norm.logpdf(at[0]).sum())
    assert_allclose(again, u, atol=1e-9)
    for i, gradient in enumerate(gradients):
        direction = rng.normal(size=at[i].shape)

        def moved(x, i=i, direction=direction):
            return function(*at[:i], np.asarray(at[i] + x[0] * direction), *at[i + 1 :])[0]

        assert_allclose(np.vdot(gradient, direction), finite_gradient(moved, [0.0]), 1e-5, 1e-5)
