"""What each plot draws."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cases import DAYS, THETA, Survey, drawn, quiet_fit
from family import GLOBE, HILL, LAND, LINE
from numpy.testing import assert_allclose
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
