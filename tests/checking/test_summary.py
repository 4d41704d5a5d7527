"""The table of estimates."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from formula_cases import DOMAIN, MESH, TOWS, model_of
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.inference.drawing import completion
from pymc_demf.results.groups import from_groups, groups_of


def test_the_table_has_parameters_and_coefficients_alone(tmp_path):
    model = model_of("gear + s(depth) + (1 | vessel) + X:ar1(year) + u(X, Y, year)")
    idata = demf.fit(model, 50, 0, progressbar=False)
    table = demf.summary(idata, model, prob=0.8)
    assert list(table.index) == [
        *("eta_Intercept", "eta_gear[net]", "eta_gear[trap]", "eta_s(depth)_slope"),
        *("eta_s(depth)_sd", "eta_(1 | vessel)_sd", "eta_X:ar1(year)_sd", "eta_X:ar1(year)_rho"),
    ]
    x = idata.posterior["eta_gear"].values[0, :, 1]
    assert_allclose(
        table.loc["eta_gear[trap]"], [x.mean(), x.std(ddof=1), *np.quantile(x, [0.5, 0.1, 0.9])]
    )
    demf.save(tmp_path / "fit.nc", idata, DOMAIN)
    assert set(demf.summary(demf.load(tmp_path / "fit.nc")[0]).index) == set(table.index)


def test_no_field_is_read(monkeypatch):
    with pm.Model() as model:
        field = demf.project(demf.Matern("v", MESH, sigma=1, range_space=1), TOWS[["X", "Y"]])
        mean = pm.Deterministic("mean", pm.Normal("beta", shape=2)[0] + field)
        pm.Deterministic("average", mean.mean())
        pm.Normal("z", mean + pm.Normal("each", shape=90), 0.3, observed=TOWS.z)
    idata = demf.fit(model, 20, 0, field_memory=0, progressbar=False)
    monkeypatch.setattr(completion._Redrawn, "_read", None)
    for given in (model, None):
        assert list(demf.summary(idata, given).index) == ["beta[0]", "beta[1]", "average"]


def test_chains_get_diagnostics():
    draws = np.random.default_rng(0).normal(size=(2, 500, 2)) + [[[0, 0]], [[0, 3]]]
    posterior = xr.Dataset({"x": (("chain", "draw", "k"), draws)}, {"k": ["a", "b"]})
    table = demf.summary(from_groups({"posterior": posterior, "sample_stats": posterior}))
    assert table.r_hat["x[a]"] < 1.01 < 1.5 < table.r_hat["x[b]"]
    assert table.ess_bulk["x[a]"] > 700
    assert "r_hat" not in demf.summary(
        groups_of(from_groups({"posterior": posterior}))["posterior"]
    )


def test_an_index_has_its_cv():
    with model_of("depth + u(X, Y, year)") as model:
        pm.Deterministic("mean", pm.math.exp(model["eta"]))
        idata = demf.fit(draws=50, progressbar=False)
        index = demf.total(idata, "mean", data=TOWS, weights="area", by="year")
        both = demf.total(idata, "mean", weights=["area", "X"], by="year")
    table, x = demf.summary(index), index.values[0]
    assert (table.index.name, list(table.index)) == ("year", [2003, 2004, 2005, 2007, 2009])
    assert_allclose(table.log_sd, np.log(x).std(axis=0, ddof=1))
    assert_allclose(table.cv, x.std(axis=0, ddof=1) / x.mean(axis=0))
    assert_allclose(demf.summary(both).loc["area"], table)
    with pytest.raises(ValueError, match="`prob` must lie between"):
        demf.summary(index, prob=95)
