"""Meshes whose eigenproblem is slow: the prior's log-determinant, and modes only on demand."""

import numpy as np
import pymc as pm
import pytest
from cases import THETA, Survey, between_knots, finite_gradient, quiet_fit, square
from family import CASES
from numpy.testing import assert_allclose
from pytensor.graph.traversal import applys_between

import pymc_demf as demf
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.matrices import determinant
from pymc_demf.gmrf.prior.modal import Eigenmodes
from pymc_demf.gmrf.prior.scales import pull_back, scales_at
from pymc_demf.gmrf.solvers import groups
from pymc_demf.gmrf.solvers.cholesky import SparseCholesky
from pymc_demf.mesh import mesh, space
from pymc_demf.ops.roots.modal import EigenbasisOp

SPARSE = [
    name
    for name, case in CASES.items()
    if "cholesky" in case.methods and "range_time" not in case.given
]


@pytest.fixture(autouse=True)
def every_mesh_is_large(monkeypatch):
    monkeypatch.setattr(space, "_QUICK_EIGENBASIS", 0)
    monkeypatch.setattr(determinant, "_to_factorise", determinant._to_factorise.__wrapped__)


def log_det(field, theta):
    return determinant.log_det(field, scales_at(field, field.split(theta)))


@pytest.mark.parametrize("name", SPARSE)
def test_value_and_gradient_equal_dense_algebra(name):
    case = CASES[name]
    arguments = case.arguments(case.values)
    field = demf.DEMF.dist(**arguments).owner.op.field
    theta, terms = field.joined([*map(case.values.get, field.layout)]), determinant.uncoupled(field)
    assert (terms.rows // field.mesh.size == terms.columns // field.mesh.size).all()

    del arguments["sum_to_zero"]
    expected = np.linalg.slogdet(demf.precision(**arguments).toarray())[1]
    if (scale := scales_at(field, field.split(theta)).scale) is not None:
        expected += 2 * field.n_knots * np.log(scale).sum()
    value, adjoint = log_det(field, theta)
    assert_allclose(value, expected, rtol=1e-10)
    expected = finite_gradient(lambda x: log_det(field, x)[0], theta)
    assert_allclose(pull_back(field, theta, adjoint()), expected, 1e-5, 1e-5)


@pytest.mark.parametrize("order", [(1, 0, 2), (1, 2, 1), (2, 0, 2), (2, 2, 0)])
@pytest.mark.parametrize("knots", [4, 11, 120])
def test_long_series_in_any_unit_equal_the_modes(order, knots):
    rng = np.random.default_rng(knots)
    steps = rng.uniform(0.1, 2, knots) if order[0] == 1 else np.ones(knots)
    field = Field.space_time(demf.Domain(square(3), 86400 * steps.cumsum()), order)
    for range_time in (0.1, 3, 100):
        given = scales_at(field, [1.3, 0.8, 86400 * range_time])
        value = determinant.log_det(field, given)[0]
        assert_allclose(value, Eigenmodes(field, given).log_det(), rtol=1e-8)


@between_knots
def test_the_sparse_route_finds_no_eigenvectors(monkeypatch):
    monkeypatch.setattr(groups, "SOLVERS", (SparseCholesky,))
    monkeypatch.setattr(mesh, "solve_eigenproblem", None)
    survey, domain = Survey(), demf.Domain(square(5), range(4))
    with pm.Model() as model:
        u = demf.DEMF("u", domain, **THETA | {"sigma": pm.LogNormal("sigma")})
        pm.Normal("y", demf.project(u, survey.points, survey.times), 0.5, observed=survey.y)
    idata = quiet_fit(model, 100, proposals=32)
    mean = demf.predict(idata, u, survey.points, survey.times, summary=True)["mean"]
    assert np.corrcoef(mean, survey.signal)[0, 1] > 0.8


def test_samplers_get_the_modes_when_they_compile(monkeypatch):
    def density(model):
        point = {name: np.cos(1 + x) for name, x in model.initial_point().items()}
        return model.compile_logp(mode="FAST_COMPILE")(point)

    model = Survey().gaussian_model()
    assert any(isinstance(node.op, EigenbasisOp) for node in applys_between([], [model.logp()]))
    function = model.compile_logp(mode="FAST_COMPILE").f
    assert not any(isinstance(node.op, EigenbasisOp) for node in function.maker.fgraph.apply_nodes)
    waited = density(model)
    monkeypatch.undo()
    assert waited == density(Survey().gaussian_model())
