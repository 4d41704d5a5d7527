"""Grids, and what each plot draws."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from cases import THETA, Survey, quiet_fit
from family import COSINES, GLOBE, HILL, LAND, LINE, SPHERICAL
from numpy.testing import assert_allclose
from scipy import stats

import pymc_demf as demf
from pymc_demf import plots

DAYS = np.array(["2022-01-01", "2022-01-02"], "M8[D]")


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


def drawn(mesh, times=DAYS, **options):
    with pm.Model():
        if times is None:
            u = demf.Matern("u", mesh, sigma=1, range_space=1, **options)
        else:
            u = demf.DEMF("u", demf.Domain(mesh, times), **THETA)
    values = np.random.default_rng(0).normal(size=(1, 5, *u.type.shape))
    posterior = xr.Dataset({"u": (("chain", "draw", *"abc"[: u.ndim]), values)})
    return xr.DataTree.from_dict({"posterior": posterior}), u


@pytest.mark.parametrize("mesh", [LAND, COSINES, GLOBE, SPHERICAL])
def test_a_grid_equals_its_points_and_goes_to_netcdf(mesh, tmp_path):
    (idata, u), x, y = drawn(mesh), [0.2, 0.9, 1.5], [0.7, 0.1]
    found = demf.predict_grid(idata, u, x, y, DAYS[::-1])
    assert found["sd"].dims == (("time", "lat", "lon") if mesh.radius else ("time", "y", "x"))
    point = demf.predict(idata, u, [0.9, 0.7], DAYS[0], summary=True)
    assert_allclose(found["sd"][1, 0, 1], point["sd"][0])
    assert (found["mean"].isnull().values == [False, False, not mesh.radius]).all()
    found.to_netcdf(tmp_path / "grid.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "grid.nc", engine="h5netcdf"), found)
    draws = demf.predict_grid(idata, u, x, y, DAYS[0], summary=False)
    xr.testing.assert_allclose(draws.mean(("chain", "draw")), found["mean"][1])


def test_grids_of_fields_without_time():
    found = demf.predict_grid(*drawn(LAND, None, shape=(2, 16)), [0, 1], [0, 0.5, 1])
    assert found["mean"].shape == (2, 3, 2)
    assert plots.maps(*drawn(LAND, None)).shape == (2, 1)


@pytest.mark.parametrize(
    ("mesh", "x", "message"),
    [
        (LAND, [500, 600], "all outside the mesh.*unit and projection"),
        (LAND, [0, np.nan], "`x` is not finite.*row 1"),
        (LAND, [0, 0], "without repeats"),
        (LAND, np.arange(10**7), "GiB"),
        (LINE, [0], "needs the plane or a sphere"),
        (HILL, [0], "needs the plane or a sphere"),
    ],
)
def test_bad_grids(mesh, x, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        demf.predict_grid(*drawn(mesh), x, np.linspace(0, 1, 10**5 if len(x) > 9 else 2), DAYS)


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
        plots.series(*drawn(LAND), [0, 0], [*DAYS, DAYS[1] + 3]).lines[1].get_xdata()[0] == DAYS[1]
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
    assert_allclose(density, expected / expected.max(), rtol=1e-5)
    with pytest.raises(ValueError, match="`var_names` must be scalars"):
        plots.priors(*fitted(), "u")


def test_scores_weigh_origins_by_their_rows():
    dims = ("origin", "horizon")
    table = xr.Dataset({"CRPS": (dims, [[1, 2], [5, np.nan]]), "n": (dims, [[3, 1], [1, 0]])})
    assert_allclose(plots.scores(table).lines[0].get_ydata(), [2, 2])
    assert plots.scores({"A": table, "B": table}).get_legend_handles_labels()[1] == ["A", "B"]
