"""Natural-gradient steps, on posteriors whose best Gaussian is known."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_demf as demf

STEPS = {"obj_optimizer": demf.natural_gradient, "random_seed": 0, "progressbar": False}


@pytest.mark.slow
def test_a_narrow_ridge_in_mixed_units_beside_a_skewed_variable():
    """For the log of a Gamma(a, 1), the best Gaussian is Normal(log a − 1 / 2a, 1 / a)."""
    sds, mean = np.array([0.01, 1, 300]), np.array([0.5, -3, 400])
    correlation = np.array([[1, 0.98, 0.5], [0.98, 1, 0.6], [0.5, 0.6, 1]])
    precision = np.linalg.inv(correlation)
    with pm.Model():
        z = (pm.Flat("x", shape=3) - mean) / sds
        pm.Potential("ridge", -z @ precision @ z / 2)
        pm.Gamma("g", 4, 1)
        approx = pm.fit(3000, "fullrank_advi", **STEPS)
    places = np.r_[tuple(approx.groups[0].ordering[name][1] for name in ("x", "g_log__"))]
    mean, sds = np.append(mean, np.log(4) - 1 / 8), np.append(sds, 0.5)
    assert_allclose((approx.mean.eval()[places] - mean) / sds, 0, atol=0.1)
    found = approx.cov.eval()[np.ix_(places, places)] / np.outer(sds, sds)
    assert_allclose(np.diag(found), 1, atol=0.15)
    assert_allclose(np.linalg.eigvals(found[:3, :3] @ precision), 1, atol=0.2)


def test_mean_field_is_refused():
    with pm.Model():
        pm.Normal("x")
        with pytest.raises(ValueError, match="method='fullrank_advi'"):
            pm.fit(1, **STEPS)
