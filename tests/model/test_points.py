"""Point patterns: the quadrature, the distribution, and what follows a fit."""

import geopandas
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from cases import SHARED, needs_shared, square
from numpy.testing import assert_allclose
from scipy import stats

import pymc_demf as demf

HOLED = shapely.box(0, 0, 4, 3) - shapely.Point(2, 1.5).buffer(1)


def integral(rows, function):
    return rows.weight @ function(rows)


def test_nodes_integrate_over_a_polygon_with_a_hole():
    rows = demf.quadrature([[0.5, 0.5], [4, 3]], HOLED, spacing=0.1)
    assert rows[:2].to_numpy().tolist() == [[0.5, 0.5, 0, 1], [4, 3, 0, 1]]
    assert shapely.intersects_xy(HOLED, rows.x, rows.y).all()
    assert_allclose(rows.weight.sum(), HOLED.area)
    assert_allclose(integral(rows, lambda r: (r.x - 2) ** 2), 16 - np.pi / 4, 2e-3)
    with pytest.raises(ValueError, match=r"outside `region` in 1 of 2 rows \(row 1: \(2, 1.5\)"):
        demf.quadrature([[0.5, 0.5], [2, 1.5]], HOLED, spacing=1)


def test_nodes_integrate_along_transects():
    lines = [shapely.LineString([[0, 0], [3, 4], [3, 6]]), shapely.LineString([[0, 1], [2, 1]])]
    rows = demf.quadrature([[1, 1.2]], lines, spacing=0.05, width=0.5)
    assert_allclose([rows.weight.sum(), integral(rows, lambda r: r.y)], [4.5, 11], 1e-4)
    with pytest.raises(ValueError, match="give the strip's `width`"):
        demf.quadrature([[1, 1.2]], lines, spacing=0.05)


def test_nodes_integrate_on_the_sphere():
    rows = demf.quadrature([[190, 10]], None, spacing=300, radius=6371)
    assert_allclose(rows.weight.sum(), 4 * np.pi * 6371**2)
    assert_allclose(
        integral(rows, lambda r: np.sin(np.radians(r.y)) ** 2) / rows.weight.sum(), 1 / 3, 1e-3
    )
    wedge = demf.quadrature([[-175, 10]], shapely.box(170, 0, 200, 30), spacing=0.02, radius=1)
    assert_allclose(wedge.weight.sum(), np.pi / 6 / 2)
    parallel = demf.quadrature(
        [[180, 60]], shapely.LineString([[170, 60], [-170, 60]]), spacing=0.01, radius=1
    )
    assert_allclose(parallel.weight.sum(), np.radians(20) / 2, 1e-5)


def test_nodes_integrate_over_time():
    events = pd.DataFrame({"time": pd.to_datetime(["2020-01-02"]), "y": 0.2, "x": 0.5, "size": 3})
    with pytest.warns(UserWarning, match="read by name"):
        rows = demf.quadrature(
            events, HOLED, spacing=1, times=pd.date_range("2020-01-01", periods=5, freq="2D")
        )
    assert list(rows.iloc[0]) == [0.5, 0.2, events.time[0], 0, 1]
    assert_allclose(integral(rows, lambda r: r.time.dt.day - 1), HOLED.area * 32)
    with pytest.raises(ValueError, match=r"outside the period of `times`.*row 0: 7"):
        demf.quadrature([[1, 0, 7]], HOLED, spacing=1, times=[0, 5])
    with pytest.raises(ValueError, match="`events` has no times"):
        demf.quadrature([[1, 0]], HOLED, spacing=1, times=[0, 5])
    visits = geopandas.GeoDataFrame({"time": [1, 2]}, geometry=[HOLED, shapely.box(0, 0, 1, 1)])
    rows = demf.quadrature([[3.5, 2, 1]], visits, spacing=1)
    assert_allclose(rows.groupby("time").weight.sum(), [HOLED.area, 1])
    with pytest.raises(ValueError, match="at their time"):
        demf.quadrature([[3.5, 2, 2]], visits, spacing=1)


def test_the_distribution(backend):
    eta, weight = np.array([0.3, 1.0, -1.0]), np.array([0, 2.0, 5.0])
    rv = demf.PoissonProcess.dist(eta, weight)
    assert_allclose(pm.logp(rv, [1, 0, 0]).eval(), [0.3, 0, 0] - weight * np.exp(eta))
    draws = pm.draw(demf.PoissonProcess.dist(eta, weight, size=(4000, 3)), random_seed=0)
    assert_allclose(draws.mean(axis=0), weight * np.exp(eta), 0.04)


@pytest.mark.filterwarnings("ignore:The scores of .* may flatter")
def test_a_pattern_is_fitted_checked_and_simulated():
    rng = np.random.default_rng(0)
    points = rng.random((2500, 2))
    points = points[rng.random(2500) < np.exp(1.5 * np.sin(5 * points[:, 0]) - 1.5)]
    rows = demf.quadrature(points, shapely.box(0, 0, 1, 1), spacing=0.1)
    rows["block"] = (rows.x // 0.5 + 2 * (rows.y // 0.5)).astype(int)
    pits = {}
    for formula in ("v(x, y)", "I(0 * x + 1e-3):v(x, y)"):
        with pm.Model() as model:
            demf.Matern("v", square(7), sigma=1, range_space=0.8)
            eta = demf.linear_predictor("eta", formula, rows)
            demf.PoissonProcess(
                "nests", eta, pm.Data("weight", rows.weight), observed=rows["count"]
            )
            idata = demf.fit(draws=100, random_seed=0, progressbar=False)
            pit = demf.leave_one_out(idata, progressbar=False).leave_one_out["nests_pit"].values
        assert (np.isnan(pit) == rows["count"]).all()
        pits[formula] = stats.kstest(pit[len(points) :], "uniform").pvalue
    assert min(pits.values()) < 1e-4 < 0.05 < pits["v(x, y)"]
    scores = demf.score_fits({"a": (idata, model)}, draws=2, progressbar=False).loc["a"]
    assert scores[["R2", "MSE", "CRPS"]].isna().all()
    assert scores["DIC"] == pytest.approx(-2 * scores["log_marginal_likelihood"], rel=0.01)
    blocks = demf.leave_one_out(idata, model, groups="block", progressbar=False)
    assert np.isfinite(blocks.log_likelihood["nests"]).all()
    patterns = demf.predict(idata, "nests", data=rows[len(points) :], model=model, random_seed=0)
    assert abs(patterns.sum("point").mean() / len(points) - 1) < 0.03


@needs_shared
def test_the_gorillas_agree_with_inlabru():
    folder = SHARED / "data/gorillas"
    nests, boundary = (pd.read_csv(folder / f"gorilla_{x}.csv") for x in ("nests", "boundary"))
    mesh = demf.read_mesh(folder / "gorilla_loc.csv", folder / "gorilla_tv.csv")
    rows = demf.quadrature(nests, boundary, spacing=0.02, mesh=mesh)
    with pm.Model() as model:
        sigma, range_space = demf.PCSigma("sigma", 0.1, 0.01), demf.PCRange("range", 5, 0.01)
        demf.Matern("v", mesh, sigma=sigma, range_space=range_space)
        eta = demf.linear_predictor("eta", "v(x, y)", rows, priors={"1": pm.Normal.dist(0, 30)})
        demf.PoissonProcess("nests", eta, rows.weight, observed=rows["count"])
        pm.Deterministic("intensity", pm.math.exp(eta))
    idata = demf.fit(model, 2000, 0, progressbar=False)
    table = demf.summary(idata, model)
    assert_allclose(table["mean"][["range", "sigma"]], [2.137, 1.134], 0.02)
    assert_allclose(table.loc["eta_Intercept", ["mean", "sd"]], [0.69, 0.52], atol=0.07)
    found = demf.summary(
        demf.total(idata, "intensity", weights="weight", model=model, progressbar=False)
    )
    assert_allclose(found[["mean", "sd"]], [[647, 25]], atol=4)
