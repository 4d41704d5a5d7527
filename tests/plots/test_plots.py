"""What each plot draws."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from cases import DAYS, THETA, Survey, drawn, quiet_fit
from family import GLOBE, HILL, LAND, LINE
from numpy.testing import assert_allclose
from pymc.exceptions import ImputationWarning
from scipy import stats

import pymc_demf as demf
from pymc_demf import plots


@pytest.fixture(autouse=True)
def _rendered():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@cache
def fitted():
    model = Survey().gaussian_model()
    return quiet_fit(model, 100, proposals=64), model


@pytest.mark.parametrize(
    ("mesh", "point"), [(LAND, [0.1, 0.2]), (GLOBE, [-170, 20]), (HILL, [1, 0, 0]), (LINE, [0.3])]
)
def test_mesh(mesh, point):
    ax = plt.subplots()[1]
    assert plots.mesh(mesh, point, ax=ax) is ax
    assert_allclose(ax.lines[-1].get_xydata()[0], [*point, 0][:2])
    assert len(ax.collections) == mesh.land.any()


@pytest.mark.parametrize("mesh", [LAND, GLOBE])
def test_maps(mesh):
    idata, u = drawn(mesh)
    axes = plots.maps(idata, u, DAYS)
    assert [ax.get_title() for ax in axes[0]] == ["2022-01-01", "2022-01-02"]
    assert axes[1, 1].name == ("mollweide" if mesh.radius else "rectilinear")
    axes = plots.maps(idata, u, DAYS[1], extent=(0, 1, 0, 1), axes=plt.subplots(2)[1])
    corner = demf.predict(idata, u, [1, 0], DAYS[1], summary=True)
    shown = [ax.collections[0].get_array()[0, -1] for ax in axes[:, 0]]
    assert_allclose(shown, [corner["mean"][0], corner["sd"][0]])
    with pytest.raises(ValueError, match="needs 2 × 2 axes"):
        plots.maps(idata, u, DAYS, axes=axes)


def test_series():
    (idata, model), times = fitted(), [5, 0, 2]
    level = idata.posterior["beta"][..., 0]
    ax = plots.series(idata, "u", [0.5, 0.5], times, model, offset=level, random_seed=0)
    draws = demf.predict(idata, "u", [0.5, 0.5], times, model, random_seed=0) + level
    assert_allclose(ax.lines[0].get_ydata(), draws.median(("chain", "draw"))[[1, 2, 0]])
    assert_allclose(
        ax.collections[0].get_datalim(ax.transData).y1, np.quantile(draws, 0.95, (0, 1)).max()
    )
    assert list(ax.lines[1].get_xdata()) == [3, 3]
    assert (
        plots.series(*drawn(LAND), [0, 0], [*DAYS, DAYS[1] + np.timedelta64(3, "D")])
        .lines[1]
        .get_xdata()[0]
        == DAYS[1]
    )


def test_correlation():
    ax = plots.correlation((1, 0, 2), range_space=2, range_time=10)
    corners = np.vstack([path.vertices for path in ax.collections[1].get_paths()[2:3]])
    along = demf.correlation((1, 0, 2), *corners.clip(0).T, range_space=2, range_time=10)
    assert_allclose(along, 0.3, atol=0.01)


def test_priors():
    axes = plots.priors(*fitted())
    assert [ax.get_title() for ax in axes] == ["noise", *THETA]
    x, density = axes[0].lines[0].get_data()
    expected = stats.norm.pdf(np.log(x), np.log(0.3), 0.4)
    assert_allclose(density, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="`var_names` must be scalars"):
        plots.priors(*fitted(), "u")


def test_scores_weigh_origins_by_their_rows():
    dims = ("origin", "horizon")
    table = xr.Dataset({"CRPS": (dims, [[1, 2], [5, np.nan]]), "n": (dims, [[3, 1], [1, 0]])})
    assert_allclose(plots.scores(table).lines[0].get_ydata(), [2, 2])
    assert plots.scores({"A": table, "B": table}).get_legend_handles_labels()[1] == ["A", "B"]


def test_maps_cover_the_data_and_take_any_variable():
    survey = Survey()
    points = survey.points / 2
    with pm.Model() as model:
        u = demf.DEMF("u", survey.domain, **THETA)
        mean = pm.Data("x", survey.x) + demf.project(
            u, pm.Data("xy", points), pm.Data("t", survey.times)
        )
        pm.Normal("y", pm.Deterministic("mean", mean), 0.3, observed=survey.y)
    idata = quiet_fit(model, 20)
    field, shifted = (
        plots.maps(idata, name, 1, model, data=data)[0, 0]
        for name, data in (("u", None), ("mean", {"x": 5}))
    )
    assert 0.5 < field.get_xlim()[1] < 0.55
    assert_allclose(np.sort(field.lines[0].get_xdata()), np.sort(points[:, 0]), atol=1e-8)
    assert_allclose(shifted.collections[0].get_array() - field.collections[0].get_array(), 5)
    rows = {"xy": np.mgrid[0:5, 0:5].reshape(2, -1).T / 10, "t": 2, "x": 0}
    shown = plots.maps(idata, "mean", model=model, data=rows)[0, 0].collections[0].get_array()
    assert_allclose(
        np.unique(shown.compressed()),
        np.sort(demf.predict(idata, "mean", data=rows, model=model, summary=True)["mean"]),
    )


def test_a_total_through_time():
    draws = np.arange(101.0)[None, :, None] * [1, 2]
    ax = plots.total(
        xr.DataArray(draws, {"group": [2003, 2005]}, ("chain", "draw", "group")), prob=0.9
    )
    assert_allclose(ax.lines[0].get_xydata(), [[2003, 50], [2005, 100]])
    assert_allclose(ax.collections[0].get_segments()[1][:, 1], [10, 190])


def test_residuals():
    survey, checked = Survey(), demf.leave_one_out(*fitted(), progressbar=False)
    axes = plots.residuals(checked, points=survey.points, times=survey.times, covariate=survey.x)
    z = stats.norm.ppf(checked.leave_one_out["y_pit"])
    assert_allclose(axes[0].lines[0].get_ydata(), np.sort(z))
    assert_allclose(np.sort(axes[1].collections[0].get_array()), np.sort(z))
    assert_allclose(axes[3].lines[0].get_xydata(), np.c_[survey.x, z])
    with pytest.raises(ValueError, match="`times` has 3 rows"):
        plots.residuals(checked, times=range(3))


def test_residuals_take_the_missing_rows_too():
    survey = Survey()
    seen = np.arange(len(survey.y)) % 7 > 0
    with pm.Model() as model, pytest.warns(ImputationWarning):
        pm.Normal("y", survey.field(free=False), 0.3, observed=np.where(seen, survey.y, np.nan))
    checked = demf.leave_one_out(quiet_fit(model, 20), model, progressbar=False)
    for covariate in (survey.x, survey.x[seen]):
        axes = plots.residuals(checked, covariate=covariate)
        assert_allclose(axes[1].lines[0].get_xdata(), survey.x[seen])
