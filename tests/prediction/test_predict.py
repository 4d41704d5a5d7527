"""Predictions and forecasts, against dense kriging."""

import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import MODELS, THETA, Noise, Survey, between_knots, covariance, quiet_fit, square
from numpy.testing import assert_allclose
from scipy import stats

import pymc_demf as demf
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.reader import FieldReader
from pymc_demf.results.groups import from_groups

S = Survey()
N = len(S.y)
COV = covariance(S.domain, (1, 2, 1), **THETA)
X = np.column_stack([np.ones(N), S.x])
TOTAL = S.a @ COV @ S.a.T + 4 * X @ X.T + 0.09 * np.eye(N)
POINTS, TIMES = np.random.default_rng(5).random((6, 2)), [0, 0.4, 1, 1.5, 2.9, 3]


@pytest.fixture(scope="module")
def fitted():
    model = S.gaussian_model(free=False)
    return model, quiet_fit(model, 4000)


@between_knots
def test_predictions_equal_kriging(fitted):
    model, idata = fitted
    new = S.domain.projector(POINTS, TIMES).toarray()
    draws = demf.predict(idata, model["u"], POINTS, TIMES)
    assert draws.dims == ("chain", "draw", "point")
    assert_allclose(draws[0], idata.posterior["u"].values.reshape(4000, -1) @ new.T)

    gain = np.linalg.solve(TOTAL, S.a @ COV @ new.T).T
    sd = np.sqrt(np.diag(new @ COV @ new.T - gain @ S.a @ COV @ new.T))
    summary = demf.predict(idata, "u", POINTS, TIMES, model, summary=True)
    assert_allclose(summary["mean"], draws.mean(("chain", "draw")))
    assert_allclose(summary["sd"], draws.std(("chain", "draw")))
    assert_allclose((summary["mean"] - gain @ (S.y - 0.5)) / sd, 0, atol=3.5 / np.sqrt(4000))
    assert_allclose(summary["sd"], sd, rtol=3.5 / np.sqrt(8000))


@pytest.mark.parametrize("order", MODELS.values())
@pytest.mark.parametrize("times", [[4, 5, 9], [-6, -2, -1]])
def test_forecasts_equal_kriging_on_a_longer_domain(order, times):
    knots, point = np.arange(-30.0, 34), [[0.3, 0.6]]
    longer = demf.Domain(S.domain.mesh, knots)
    cov, new = covariance(longer, order, **THETA), longer.projector(point * 3, times).toarray()
    known = np.repeat((knots >= 0) & (knots <= 3), 16)
    gain = np.linalg.solve(cov[known][:, known], cov[known] @ new.T).T

    reader = FieldReader(Field.space_time(S.domain, order), point, np.array(times, float))
    [(_, matrix)] = reader.chunks()
    theta = np.array([*THETA.values()])
    maps = np.array([matrix @ reader.extend(e[:64], theta, Noise(e[64:])) for e in np.eye(160)]).T
    assert_allclose(maps[:, :64], gain, atol=1e-6)
    expected = new @ cov @ new.T - gain @ cov[known] @ new.T
    assert_allclose(maps[:, 64:] @ maps[:, 64:].T, expected, atol=1e-6)


@pytest.mark.slow
def test_far_forecasts_are_stationary(fitted):
    model, idata = fitted
    far = demf.predict(idata, model["u"], POINTS, 1e6, summary=True, random_seed=0)
    longer = demf.Domain(S.domain.mesh, np.arange(41.0))
    new = longer.projector(POINTS, 20).toarray()
    sd = np.sqrt(np.diag(new @ covariance(longer, (1, 2, 1), **THETA) @ new.T))
    assert_allclose(far["sd"], sd, rtol=0.04)
    assert_allclose(far["mean"] / sd, 0, atol=0.06)


@between_knots
@pytest.mark.slow
def test_conditional_interpolates_forecasts_and_follows_new_data():
    model = S.gaussian_model()
    idata = quiet_fit(model, 600)
    with model:
        points, times = pm.Data("points", POINTS), pm.Data("times", TIMES)
        demf.conditional("new", model["u"], points, times)
        options = {"var_names": ["new"], "progressbar": False, "random_seed": 0}
        inside = pm.sample_posterior_predictive(idata, **options).posterior_predictive["new"]
        assert_allclose(inside, demf.predict(idata, "u", points, times))
        pm.set_data({"points": POINTS[:2], "times": [3.5, 5]})
        ahead = pm.sample_posterior_predictive(idata, **options).posterior_predictive["new"]
        expected = demf.predict(idata, "u", points, times, random_seed=0)
    for row in range(2):
        assert stats.ks_2samp(ahead[0, :, row], expected[0, :, row]).pvalue > 0.01


def given_draws(model, count):
    u = np.random.default_rng(0).normal(size=(2, count, *model["u"].owner.op.field.shape))
    dims = ("chain", "draw", *model.named_vars_to_dims["u"])
    samples = {"chain": [0, 1], "draw": np.arange(count) + 7}
    samples |= {dim: np.array(model.coords[dim]) for dim in dims[2:]}
    return from_groups({"posterior": xr.Dataset({"u": (dims, u)}, samples)})


def test_dates_cycles_and_spatial_fields():
    with pm.Model() as model:
        demf.DEMF("u", demf.Domain(S.domain.mesh, pd.date_range("2024-01-01", periods=4)), **THETA)
        idata = given_draws(model, 3)
        found = demf.predict(idata, "u", POINTS[:2], ["2024-01-02", "2024-02-01"])
    assert found["time"].values[1] == np.datetime64("2024-02-01")
    assert list(found["draw"]) == [7, 8, 9]
    with pm.Model() as model:
        demf.DEMF("u", demf.Domain(S.domain.mesh, range(12), period=12), **THETA)
        found = demf.predict(given_draws(model, 3), "u", [[0.5, 0.5]] * 3, [0, 12, -12])
        assert_allclose(found.diff("point"), 0)
        with pytest.raises(ValueError, match=r"shape \(4, 16\), but the model's has \(12, 16\)"):
            demf.predict(idata, "u", POINTS, 0)
    with pm.Model() as model:
        demf.Matern("u", S.domain.mesh, sigma=1, range_space=1)
        idata = given_draws(model, 3)
        assert_allclose(demf.predict(idata, "u", S.domain.mesh.vertices), idata.posterior["u"])
        with pytest.raises(ValueError, match="outside the mesh"):
            demf.predict(idata, "u", [[0.5, 0.5], [1.2, 0.5]])


@pytest.mark.slow
def test_memory_follows_a_chunk_and_chunks_share_a_draw():
    model = S.gaussian_model(free=False)
    idata, points = given_draws(model, 200), np.tile(POINTS[:2], (150_000, 1))
    demf.predict(idata, model["u"], POINTS, 5)
    tracemalloc.start()
    summary = demf.predict(idata, model["u"], points, 5, summary=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 400 * len(points) / 8
    assert_allclose(summary["sd"][-2:], summary["sd"][:2])


@pytest.mark.parametrize("basis", ["linear", "exact"])
@between_knots
def test_forecasts_from_separate_calls_are_one_path(basis):
    with pm.Model():
        u = demf.DEMF("u", demf.Domain(square(), range(3), time_basis=basis), **THETA)
    values = np.random.default_rng(0).normal(size=(1, 5, 3, 16))
    idata = xr.DataTree.from_dict(
        {"posterior": xr.Dataset({"u": (("chain", "draw", "t", "v"), values)})}
    )
    apart = [demf.predict(idata, u, [0.5, 0.5], t, random_seed=1) for t in (4, 7.5)]
    together = demf.predict(idata, u, [0.5, 0.5], [4, 7.5], random_seed=1)
    assert_allclose(np.concatenate(apart, axis=-1), together)
