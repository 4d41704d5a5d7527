"""Matérn fields that are independent in time, or a random walk."""

import numpy as np
import pymc as pm
import pytest
from cases import (
    check_gradient,
    check_posterior,
    fixed_effects,
    matern_covariance,
    normal_logp,
    quiet_fit,
    square,
)
from numpy.testing import assert_allclose
from scipy import sparse

import pymc_demf as demf
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.methods import draw
from pymc_demf.gmrf.solvers import groups
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.ops.interpreter.interpreted import evaluated

MESH, KNOTS = square(3), np.array([1.0, 3, 4, 7])
DOMAIN = demf.Domain(MESH, KNOTS)
IN_TIME = {"independent": np.eye(4), "random_walk": np.minimum.outer(KNOTS, KNOTS) + 1}
GIVEN = {"sigma": 1.3, "range_space": 0.8}
SPACE = matern_covariance(MESH, **GIVEN)
each = pytest.mark.parametrize("in_time", IN_TIME)


@each
@pytest.mark.parametrize("method", ["modal", "cholesky"])
def test_density_and_draws(in_time, method):
    rv, cov = (
        demf.Matern.dist(DOMAIN, **GIVEN, in_time=in_time, method=method),
        np.kron(IN_TIME[in_time], SPACE),
    )
    value = np.random.default_rng(0).normal(size=(4, 9))
    assert_allclose(evaluated([pm.logp(rv, value)])[0], normal_logp(value, cov))
    root = np.array(
        [draw(rv.owner.op.field, method, np.array([1.3, 0.8, 1]), z) for z in np.eye(36)]
    )
    assert_allclose(root.T @ root, cov, atol=1e-9)


@each
@pytest.mark.parametrize("solver", groups.SOLVERS)
def test_every_solver(in_time, solver, monkeypatch):
    monkeypatch.setattr(groups, "SOLVERS", (solver,))
    rng, field = np.random.default_rng(0), Field.spatial(DOMAIN, 2, in_time)
    a = sparse.coo_array(DOMAIN.projector(rng.random((15, 2)), rng.choice(KNOTS, 15)))
    design = Design((field,), 15, a.row.astype(np.int64), a.col.astype(np.int64))
    prior = Prior(rng.normal(size=15), np.array([1.3, 0.8, 1]), a.data, *fixed_effects(rng, 15))
    check_posterior(design, prior, rng.uniform(0.1, 5, 15), [np.kron(IN_TIME[in_time], SPACE)])
    check_gradient(design, prior, rng)


@each
@pytest.mark.slow
def test_forecasts_maps_and_files(in_time, tmp_path):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        u = demf.Matern("u", DOMAIN, **GIVEN, in_time=in_time)
        pm.Normal(
            "y",
            demf.project(u, rng.random((20, 2)), rng.choice(KNOTS, 20)),
            0.3,
            observed=rng.normal(size=20),
        )
    demf.save(tmp_path / "fit.nc", quiet_fit(model, 3000), DOMAIN)
    idata = demf.load(tmp_path / "fit.nc")[0]
    assert list(idata.posterior["u_time"]) == list(KNOTS)
    walks = in_time == "random_walk"
    last, *later = (
        demf.predict(idata, u, MESH.vertices[4], [7, 10, 16, 10], random_seed=0).values[0].T
    )
    shocks = np.array(later) - walks * last
    expected = (
        np.array([[3, 3, 3], [3, 9, 3], [3, 3, 3]])
        if walks
        else np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]])
    )
    assert_allclose(np.cov(shocks) / SPACE[4, 4], expected, 0.1, 0.07)
    assert demf.predict_grid(idata, u, [0, 1], [0, 1], [3, 10])["mean"].shape == (2, 2, 2)
    assert np.isfinite(
        demf.score_forecasts(idata, model, origins=4, horizons=3, progressbar=False)["MSE"]
    )
    assert ("u", "knots") not in demf.diagnose(idata, model)


def test_bad_input():
    u = demf.Matern.dist(DOMAIN, **GIVEN, in_time="independent")
    with pytest.raises(ValueError, match="between the knots in 1 of 2 rows .row 1: 2"):
        demf.project(u, [0.5, 0.5], [1, 2])
    with pytest.raises(ValueError, match="`in_time` must be one of"):
        demf.Matern.dist(DOMAIN, **GIVEN)
    with pytest.raises(TypeError, match="`in_time` needs knots"):
        demf.Matern.dist(MESH, **GIVEN, in_time="independent")
