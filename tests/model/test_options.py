"""How the options are given, and what is refused."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import THETA, matern_covariance, quiet_fit, slow_except
from family import BY_KNOT, BY_VERTEX, CASES, COSINES, GLOBE, MESH, UNEVEN, Case
from numpy.testing import assert_allclose
from scipy import stats

import pymc_demf as demf
from pymc_demf.ops.interpreter.interpreted import Interpreted

SKEW = {"anisotropy": [0.5, 0]}


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ({"basis": "exact"}, SKEW, "do not combine: `anisotropy`.*'exact'"),
        ({"order": (1, 1.5, 1)}, {"range_space": BY_VERTEX}, "do not combine.*whole powers"),
        ({}, SKEW | {"order": (1, pt.dscalar(), 1)}, "do not combine.*estimated"),
        ({"order": (3, 0, 2)}, SKEW, "do not combine.*alpha_t other than 1 and 2"),
        ({"order": (1, 1.5, 1), "period": 4}, {"range_time": BY_KNOT}, "do not combine.*cycle"),
        ({}, SKEW | {"method": "modal"}, "needs fixed eigenvectors"),
        ({"basis": "exact"}, {"method": "cholesky"}, "no sparse precision"),
        ({"mesh": GLOBE}, SKEW, "needs a Mesh on the plane"),
        ({"mesh": COSINES}, SKEW, "needs a Mesh on the plane"),
        ({"mesh": COSINES}, {"sigma": np.ones(7)}, "cannot vary on Harmonics"),
        ({"sum_to_zero": True}, {"sigma": BY_VERTEX}, "constraint that stays fixed"),
        ({"order": (2, 2, 0)}, {"range_time": BY_KNOT}, "stretches the steps"),
        ({"order": (3, 0, 2), "basis": "quadratic"}, {}, "alpha_t of 1 or 2"),
        ({"order": (2, 0, 2), "times": UNEVEN}, {}, "evenly spaced.*'exact'"),
        ({"order": (9, 0, 2)}, {}, "at most 8"),
        ({}, {"order": (pt.dscalar(), 2, 1)}, "a number as alpha_t"),
        ({}, {"anisotropy": 2.0}, "a vector of two numbers"),
        ({}, {"sigma": np.ones(25)}, "one for each vertex of the 9"),
        ({}, {"range_time": BY_KNOT - 2}, "`range_time` must be positive.*row 0.*row 4"),
    ],
)
def test_refusals_give_the_reason(case, options, message):
    case = Case(**case)
    with pytest.raises(ValueError, match=message):
        demf.DEMF.dist(**case.arguments(case.values) | options)


def test_the_constraint_needs_whitening():
    with pm.Model(), pytest.raises(ValueError, match="needs the default transform"):
        demf.DEMF("u", Case().domain, **THETA, sum_to_zero=True, default_transform=None)


def test_fit_refuses_fields_that_share_no_solver():
    exact, points = Case(basis="exact"), Case().rows()
    with pm.Model() as model:
        u = demf.DEMF("u", exact.domain, **THETA)
        v = demf.Matern("v", MESH, sigma=1, range_space=BY_VERTEX)
        pm.Normal("y", demf.project(u, *points) + demf.project(v, points[0]), observed=points[1])
    with pytest.raises(ValueError, match="'u'.*no sparse precision.*varies by vertex"):
        quiet_fit(model)


@pytest.mark.parametrize(
    "name",
    slow_except(
        [name for name, case in CASES.items() if case.given], "estimated order", "all vary"
    ),
)
def test_wild_proposals_give_minus_infinity_never_nan(name):
    model, rng = CASES[name].model(), np.random.default_rng(0)
    logp = model.logp()
    function = Interpreted(model.value_vars, lambda: [logp, *pytensor.grad(logp, model.value_vars)])
    for size in (3, 10, 30, 300):
        for _ in range(5):
            value, *gradients = function(
                *(size * rng.normal(size=x.type.shape) for x in model.value_vars)
            )
            assert value == -np.inf or all(np.isfinite(x).all() for x in (value, *gradients))


def test_parameters_may_be_built_from_data_and_dims():
    case, u = CASES["all vary"], np.random.default_rng(0).normal(size=(5, 16))
    with pm.Model(coords={"vertex": range(16), "year": range(5), "part": "ab"}) as model:
        values = {
            "sigma": pm.Data("sigma", case.values["sigma"], dims="vertex"),
            "range_space": pm.Data("depth", case.mesh.vertices[:, 1]) + 0.5,
            "range_time": pm.LogNormal("range_time", dims="year"),
            "anisotropy": [pm.Normal("along"), 0.2],
        }
        demf.DEMF("u", case.domain, **values, observed=u, dims=("year", "vertex"))
    logp = model.compile_logp(model["u"], mode="FAST_COMPILE")
    expected = stats.multivariate_normal(cov=case.covariance()).logpdf(u.ravel())
    assert_allclose(logp({"range_time_log__": np.log(BY_KNOT), "along": -0.4}), expected)


def test_matern_takes_the_options_too():
    u, order = np.random.default_rng(0).normal(size=9), pt.dscalar()
    u -= u @ MESH.mass / MESH.mass.sum()
    cov = matern_covariance(MESH, 1, 0.8, order=2.4)
    pull = cov @ MESH.mass
    for options, expected in (
        ({"sigma": BY_VERTEX}, cov * np.outer(BY_VERTEX, BY_VERTEX)),
        ({"sigma": 1, "sum_to_zero": True}, cov - np.outer(pull, pull) / (pull @ MESH.mass)),
    ):
        logp = pm.logp(demf.Matern.dist(MESH, order, range_space=0.8, **options), u)
        dense = stats.multivariate_normal(cov=expected, allow_singular=True)
        assert_allclose(logp.eval({order: 2.4}, mode="FAST_COMPILE"), dense.logpdf(u))
    given = {"sigma": 1.3, "range_space": BY_VERTEX, **SKEW}
    in_time = Case((1, 0, 2), given=given).covariance()[:9, :9]
    share = Case((1, 0, 2)).covariance()[0, 0] / matern_covariance(MESH, 1.3, 0.8)[0, 0]
    logp = pm.logp(demf.Matern.dist(MESH, **given), u).eval(mode="FAST_COMPILE")
    assert_allclose(logp, stats.multivariate_normal(cov=in_time / share).logpdf(u))
