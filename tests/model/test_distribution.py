import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import (
    MODELS,
    THETA,
    covariance,
    finite_gradient,
    flat_logp,
    matern_covariance,
    needs_shared,
    normal_logp,
    reference,
    shared_mesh,
    slow_except,
    square,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_demf as demf
from pymc_demf.ops.roots.cholesky import Factorise, SelectedInverse

DOMAIN = demf.Domain(square(3), range(4))
CYCLE = demf.Domain(square(3), range(4), period=4)
VALUE = np.sin(np.arange(36.0)).reshape(4, 9)
both_methods = pytest.mark.parametrize("method", ["modal", "cholesky"])


def value_of(tensor):
    return tensor.eval(mode="FAST_COMPILE")


def small_model(method="auto", domain=DOMAIN, order=(1, 2, 1), **kwargs):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        theta = {name: pm.LogNormal(name, np.log(value), 0.3) for name, value in THETA.items()}
        u = demf.DEMF("u", domain, order, method=method, **theta, **kwargs)
        mu = demf.project(u, rng.random((12, 2)), 3 * rng.random(12))
        pm.Normal("y", mu, 1, observed=rng.normal(size=12))
    return model


@needs_shared
@both_methods
@pytest.mark.parametrize("order", MODELS.values())
def test_logp_equals_the_reference(order, method):
    domain = demf.Domain(shared_mesh("reference/meshes/plane"), np.arange(8) / 2)
    u = demf.DEMF.dist(domain, order, method=method, **THETA)
    expected = reference("plane_logp")["".join(map(str, order))]["logp"]
    value = np.sin(np.arange(1, 297)).reshape(8, 37)
    assert_allclose(value_of(pm.logp(u, value)), expected, rtol=0, atol=1e-9)


@both_methods
@pytest.mark.parametrize("order", MODELS.values())
@pytest.mark.parametrize("domain", [DOMAIN, CYCLE, demf.Domain(demf.Mesh.sphere(12), range(4))])
def test_logp_against_dense_algebra(domain, order, method):
    value = np.random.default_rng(0).normal(size=domain.shape)
    logp = pm.logp(demf.DEMF.dist(domain, order, method=method, **THETA), value)
    expected = normal_logp(value, covariance(domain, order, **THETA))
    assert_allclose(value_of(logp), expected, rtol=1e-9)


@pytest.mark.parametrize(("order", "method"), [(2, "modal"), (3, "cholesky"), (1.5, "auto")])
def test_matern_logp(order, method):
    u = demf.Matern.dist(square(3), order, sigma=2, range_space=0.7, method=method)
    expected = [normal_logp(row, matern_covariance(square(3), 2, 0.7, order)) for row in VALUE]
    assert_allclose(value_of(pm.logp(u, VALUE)), expected, rtol=1e-9)


@both_methods
@pytest.mark.parametrize(
    ("domain", "order", "kwargs"),
    [
        (DOMAIN, (1, 2, 1), {}),
        (DOMAIN, (2, 2, 0), {"default_transform": None}),
        pytest.param(DOMAIN, (2, 2, 0), {}, marks=pytest.mark.slow),
        pytest.param(CYCLE, (2, 2, 0), {}, marks=pytest.mark.slow),
    ],
)
def test_gradient_against_finite_differences(domain, order, kwargs, method, backend):
    function, x = flat_logp(small_model(method, domain, order, **kwargs))
    x += np.random.default_rng(1).normal(0, 0.3, len(x))
    expected = finite_gradient(lambda x: function(x)[0], x)
    assert_allclose(function(x)[1], expected, rtol=1e-5, atol=1e-5)


@both_methods
def test_whitening_keeps_the_true_density(method):
    model = small_model(method)
    point = model.initial_point() | {"u_whitened__": VALUE}
    [u] = model.replace_rvs_by_values([model["u"]])
    outputs = [u, *(model.logp(model["u"], jacobian=flag) for flag in (True, False))]
    function = model.compile_fn(
        outputs, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    u, whitened, plain = function(point)
    assert_allclose(whitened, stats.norm.logpdf(VALUE).sum())
    transform, inputs = model.rvs_to_transforms[model["u"]], model["u"].owner.inputs[:2]
    inputs = [*inputs, *(pt.as_tensor(np.exp(point[f"{name}_log__"])) for name in THETA)]
    theta = {name: np.exp(point[f"{name}_log__"]) for name in THETA}
    assert_allclose(plain, normal_logp(u, covariance(DOMAIN, (1, 2, 1), **theta)))
    assert_allclose(value_of(transform.forward(u, *inputs)), VALUE, atol=1e-10)


@pytest.mark.slow
def test_the_whitened_gradient_factorises_once_and_needs_no_inverse():
    ops = [type(node.op) for node in flat_logp(small_model("cholesky"))[0].maker.fgraph.apply_nodes]
    assert ops.count(Factorise) == 1
    assert SelectedInverse not in ops


@both_methods
@pytest.mark.parametrize("kwargs", slow_except([{}, {"default_transform": None}], {}))
def test_wild_proposals_give_minus_infinity_never_nan(method, kwargs, backend):
    function, start = flat_logp(small_model(method, order=(2, 2, 0), **kwargs))
    start[3:] = VALUE.ravel()
    for which in range(3):
        for log_value in (-800, -100, -20, 12, 20, np.log(1e12), 300, 800):
            x = start.copy()
            x[which] = log_value
            assert function(x)[0] < np.inf
            if abs(log_value) > (200 if which == 0 else 25):
                assert function(x)[0] == -np.inf


@both_methods
def test_draws_are_seeded_and_scaled_by_batch(method, backend):
    u = demf.DEMF.dist(DOMAIN, method=method, **THETA | {"sigma": [1.3, 2.6]}, size=(2000, 2))
    draws = pm.draw(u, random_seed=1)
    assert_array_equal(draws, pm.draw(u, random_seed=1, mode="FAST_COMPILE"))
    white = np.linalg.solve(
        np.linalg.cholesky(covariance(DOMAIN, (1, 2, 1), **THETA)),
        (draws / [[[1]], [[2]]]).reshape(-1, 36).T,
    )
    assert np.abs(np.cov(white) - np.eye(36)).max() < 0.1


@both_methods
def test_a_batch_of_fields_shares_its_parameters(method):
    with pm.Model() as model:
        r = pm.LogNormal("r")
        u = demf.Matern("u", square(3), sigma=1, range_space=r, shape=(2, 9), method=method)
        pm.Normal(
            "y", demf.project(u[1], [[0.5, 0.2]]) + demf.project(u, [[1, 1]])[0], observed=[2]
        )
    function, x = flat_logp(model)
    x += np.sin(np.arange(19))
    assert_allclose(function(x)[1], finite_gradient(lambda x: function(x)[0], x), atol=1e-6)


def test_observed_fields():
    with pm.Model() as model:
        demf.DEMF("u", DOMAIN, **THETA, observed=VALUE)
        demf.DEMF("replicates", DOMAIN, **THETA, observed=np.stack([VALUE, -VALUE]))
        with pytest.raises(ValueError, match="missing values"):
            demf.DEMF("gaps", DOMAIN, **THETA, observed=np.where(VALUE > 0, np.nan, VALUE))
    expected = 3 * normal_logp(VALUE, covariance(DOMAIN, (1, 2, 1), **THETA))
    assert_allclose(value_of(model.logp()), expected)
    with pytest.raises(ValueError, match=r"must end in \(knots, vertices\) = \(4, 9\)"):
        pm.logp(demf.DEMF.dist(DOMAIN, **THETA), VALUE.T)


def test_dims_and_prior_predictive():
    days = np.arange("2024-01-01", "2024-01-05", dtype="datetime64[D]")
    with pm.Model(coords={"day": days, "node": range(9)}):
        demf.DEMF("named", DOMAIN, **THETA, dims=("day", "node"))
        theta = THETA | {"range_time": demf.PCRange("r", lower=1, prob=0.05, dim=1)}
        demf.DEMF("u", demf.Domain(square(3), days), **theta)
        prior = pm.sample_prior_predictive(20, random_seed=0).prior
        with pytest.raises(ValueError, match="vertices last"):
            demf.DEMF("swapped", DOMAIN, **THETA, dims=("node", "day"))
    assert prior["named"].dims == ("chain", "draw", "day", "node")
    assert np.isfinite(prior["u"].sel(u_time="2024-01-03")).sum() == 20 * 9


@both_methods
def test_pickling_and_printing(method):
    model = small_model(method)
    op = model["u"].owner.op
    assert pickle.loads(pickle.dumps(op)) == op
    point = model.initial_point() | {"u_whitened__": VALUE}
    logps = [
        m.compile_logp(mode="FAST_COMPILE") for m in (model, pickle.loads(cloudpickle.dumps(model)))
    ]
    assert logps[0](point) == logps[1](point)
    assert "DEMF" in pm.model_to_graphviz(model).source.upper()
    assert "u ~ DEMF(sigma, range_space, range_time)" in model.str_repr()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sigma": 0}, "`sigma` must be a positive"),
        ({"range_space": pt.constant(-1.0)}, "`range_space` must be a positive"),
        ({"range_time": 1e30}, "`range_time` is 1e.30, outside"),
        ({"method": "dense"}, "`method` must be one of"),
        ({"order": (1, 1, 1), "method": "cholesky"}, "method='modal'"),
        ({"shape": (9, 4)}, "`shape` must end in"),
    ],
)
def test_bad_constants_raise(change, message):
    with pytest.raises(ValueError, match=message):
        demf.DEMF.dist(DOMAIN, **THETA | change)


@both_methods
@pytest.mark.slow
@pytest.mark.compiled
def test_ops_compile_to_native_code(method):
    model = small_model(method)
    function = pytensor.function(model.value_vars, [model.logp(), model.dlogp()], mode="NUMBA")
    point = model.initial_point() | {"u_whitened__": VALUE}
    expected = flat_logp(model)[0](np.concatenate([np.ravel(v) for v in point.values()]))
    for ours, theirs in zip(function(**point), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("dim", [1, 2])
def test_pc_range(dim):
    prior = demf.PCRange.dist(lower=3, prob=0.1, dim=dim)
    expected = stats.invweibull(dim / 2, scale=3 * np.log(10) ** (2 / dim))
    x = np.array([-1, 0.5, 3, 200])
    assert_allclose(expected.cdf(3), 0.1)
    assert_allclose(value_of(pm.logp(prior, x)), expected.logpdf(x))
    assert_allclose(value_of(pm.logcdf(prior, x)), expected.logcdf(x))
    assert_allclose(value_of(pm.icdf(prior, 0.1)), 3)
    draws = pm.draw(demf.PCRange.dist(3, 0.1, dim, shape=3000), random_seed=0)
    assert stats.kstest(draws, expected.cdf).pvalue > 0.01


def test_pc_priors_refuse_bad_settings():
    with pytest.raises(ValueError, match="`prob` must lie between 0 and 1"):
        demf.PCSigma.dist(upper=1, prob=5)
    with pytest.raises(ValueError, match="`lower` must be a positive"):
        demf.PCRange.dist(lower=0, prob=0.05)
