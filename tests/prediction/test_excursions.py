"""Excursion sets, against fresh draws."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from cases import slow_except, square

import pymc_demf as demf

MESH = square(25)
with pm.Model() as MODEL:
    demf.Matern("v", MESH, sigma=1, range_space=1)
    ETA = demf.linear_predictor(
        "eta", "0 + offset(trend) + v(x, y)", {"x": [0.5], "y": [0.5], "trend": [0]}
    )
    pm.Deterministic("skewed", pm.math.exp(ETA))
    pm.Deterministic("chance", pm.math.sigmoid(ETA))


def cells(side):
    x, y = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].reshape(2, -1)
    return {"x": x, "y": y, "trend": 12 * x - 4}


def posterior(count, seed):
    """Draws that stand for a posterior: a rough field, whose sd varies from place to place."""
    sd = 0.3 + MESH.vertices[:, 1]
    draws = sd * np.random.default_rng(seed).normal(size=(1, count, MESH.size))
    return xr.Dataset(
        {"v": (("chain", "draw", "v_vertex"), draws)}, {"chain": [0], "draw": range(count)}
    )


@pytest.mark.parametrize(
    ("side", "name", "threshold"),
    slow_except([(100, "eta", 0), (30, "skewed", 1), (30, "chance", 0.5)], (30, "skewed", 1)),
)
def test_a_set_holds_as_often_as_it_says(side, name, threshold):
    data, fresh = cells(side), posterior(3000, 99)
    values = demf.predict(fresh, "eta", data=data, model=MODEL, progressbar=False).values[0]
    for direction, sign in (("above", 1), ("below", -1)):
        options = {direction: threshold, "progressbar": False}
        found = demf.excursions(posterior(1000, 0), name, data=data, model=MODEL, **options).values
        assert (found > 0.95).mean() > 0.02
        assert 0.93 < (sign * values[:, found > 0.95] > 0).all(axis=1).mean() < 0.97
        assert 0.45 < (sign * values[:, found > 0.5] > 0).all(axis=1).mean() < 0.56
        assert (found <= (sign * values > 0).mean(axis=0) + 0.05).all()


def test_thresholds_may_vary_and_are_checked():
    data, idata = cells(8) | {"limit": cells(8)["trend"] - 1}, posterior(40, 0)
    found = demf.excursions(idata, "eta", data=data, above="limit", model=MODEL)
    expected = demf.excursions(idata, "v", data=data, above=-1, model=MODEL)
    np.testing.assert_allclose(found, expected)
    with pytest.raises(ValueError, match="either `above` or `below`"):
        demf.excursions(idata, "eta", data=data, model=MODEL)
    with pytest.raises(ValueError, match="has 3 draws"):
        demf.excursions(posterior(3, 0), "eta", data=data, above=0, model=MODEL)
