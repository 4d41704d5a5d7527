"""Saved fits."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import THETA, Survey, between_knots, quiet_fit, square
from family import CASES, LAND, LINE
from numpy.testing import assert_allclose, assert_array_equal

import pymc_demf as demf
from pymc_demf.results.groups import from_groups, groups_of

VERSION_1 = Path(__file__).parents[1] / "data" / "format_1.nc"


@cache
def fitted():
    survey = Survey()
    model = survey.gaussian_model()
    return quiet_fit(model, 40, proposals=32, field_memory=0), model, survey.domain


def forecast(idata, model):
    return demf.predict(idata, "u", [0.3, 0.6], [1.5, 5], model, random_seed=0)


@between_knots
def test_a_fit_comes_back_whole(tmp_path):
    (idata, model, domain), path = fitted(), tmp_path / "fit é.nc"
    odd = {"none": None, "flag": True, "nested": {"a": [1, "b"]}, "empty": [], "text": "json:1"}
    groups = groups_of(idata) | {
        "notes": xr.Dataset({"ok": ("k", [True]), "s": ("m", ["µ", "", None])}, attrs=odd)
    }
    demf.save(path, from_groups(groups), domain)
    again, same_domain = demf.load(path)
    assert same_domain == domain
    assert groups_of(again).keys() == groups.keys()
    assert "fields_not_stored" in idata.posterior.attrs
    for name, group in groups_of(again).items():
        kept = {k: x for k, x in groups[name].attrs.items() if k != "fields_not_stored"}
        xr.testing.assert_identical(group, groups[name].drop_attrs(deep=False).assign_attrs(kept))
    # Fields that are redrawn in other batches round otherwise.
    xr.testing.assert_allclose(forecast(again, model), forecast(idata, model), 0, 1e-13)
    assert_array_equal(az.from_netcdf(path).posterior["u"], idata.posterior["u"])
    assert [x.name for x in tmp_path.iterdir()] == [path.name]


@between_knots
@pytest.mark.slow
def test_a_new_process_predicts_the_same(tmp_path):
    idata, model, domain = fitted()
    demf.save(tmp_path / "fit.nc", idata, domain)
    code = (
        "import sys; from cases import *; assert not {'jax', 'distributed'} & sys.modules.keys();"
        "idata, domain = demf.load(sys.argv[1]); s = Survey();"
        "s.domain = domain; m = s.gaussian_model();"
        "print(*demf.predict(idata, 'u', [0.3, 0.6], [1.5, 5], m, random_seed=0).values.ravel())"
    )
    command = [sys.executable, "-c", code, tmp_path / "fit.nc"]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    assert_allclose(np.array(printed.split(), float), forecast(idata, model).values.ravel())


def test_every_kind_of_domain_comes_back(tmp_path):
    idata = from_groups({"posterior": xr.Dataset({"x": (("chain", "draw"), [[1.0]])})})
    dated = demf.Domain(LAND, ["1890-01-01T06:30", "1890-01-03", "1890-02-01"], 900, time_unit="h")
    kinds = {(c.mesh, c.basis, c.period): c.domain for c in CASES.values()}
    for domain in (*kinds.values(), dated, LINE, demf.Harmonics.rectangle(0, 2, 5)):
        demf.save(tmp_path / "fit.nc", idata, domain)
        again = demf.load(tmp_path / "fit.nc")[1]
        assert (again, repr(again)) == (domain, repr(domain))
        meshes = (getattr(x, "mesh", x) for x in (again, domain))
        assert_array_equal(*(mesh.vertex_scale for mesh in meshes))


@between_knots
def test_format_version_1_opens():
    idata, domain = demf.load(VERSION_1)
    assert_array_equal(domain.times, np.array(["2022-01-01", "2022-01-03"], "M8[D]"))
    assert (domain.time_basis, domain.shape, domain.mesh.land.sum()) == ("exact", (2, 4), 1)
    assert idata.posterior.attrs["note"] == {"made": [1, None]}
    with pm.Model():
        u = demf.DEMF("u", domain, **THETA)
    found = demf.predict(idata, u, [0, 0], "2022-01-02")
    assert_allclose(found.values.ravel(), [2, 10])


def test_bad_files_are_refused_by_name(tmp_path):
    (idata, _, domain), path = fitted(), tmp_path / "fit.nc"
    demf.save(path, idata, domain)
    whole = path.read_bytes()
    at = whole.index(idata.posterior["u"].values.tobytes()[:16])
    for content in (whole[: len(whole) // 2], whole[:-1], b"", whole[:at] + b"x" + whole[at + 1 :]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="fit.nc is truncated, damaged"):
            demf.load(path)
    for attrs, message in (({"pymc_demf_format": 4}, "format version 4"), ({}, "not written by")):
        xr.Dataset(attrs=attrs).to_netcdf(path, engine="h5netcdf")
        with pytest.raises(ValueError, match=f"fit.nc.*{message}"):
            demf.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    (idata, _, domain), path = fitted(), tmp_path / "fit.nc"
    path.write_text("old")
    bad = xr.Dataset({"x": ("k", np.array([print, 1], dtype=object))})
    with pytest.raises(ValueError, match="group 'extra' that netCDF cannot hold"):
        demf.save(path, from_groups(groups_of(idata) | {"extra": bad}), domain)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


def test_another_mesh_of_the_same_size_is_refused(tmp_path):
    (idata, _, domain), survey, path = fitted(), Survey(), tmp_path / "fit.nc"
    survey.domain = demf.Domain(square(4, seed=1), domain.times)
    other = survey.gaussian_model()
    with pytest.raises(ValueError, match="'u' on another mesh than `domain`"):
        demf.save(path, idata, survey.domain)
    with pytest.raises(ValueError, match="'u' on other knots than `domain`"):
        demf.save(path, idata, demf.Domain(domain.mesh, domain.times, time_basis="exact"))

    like_nuts = groups_of(idata)["posterior"].drop_attrs()
    demf.save(path, from_groups({"posterior": like_nuts}), domain)
    for fit in (idata, demf.load(path)[0]):
        for use in (forecast, demf.recover, demf.leave_one_out, demf.diagnose):
            with pytest.raises(ValueError, match="'u' on another mesh than this model's"):
                use(fit, other)


YEARS = pd.date_range("2020", periods=3, freq="YS")
LABELS = {
    "dates": [day.date() for day in YEARS],
    "periods": YEARS.to_period(),
    "zoned": YEARS.tz_localize("Europe/Oslo"),
    "offset": YEARS.tz_localize("+05:30"),
    "durations": YEARS - YEARS[0],
    "intervals": pd.cut([0.5, 1.5, 2.5], [0, 1, 2, 3]).categories,
    "categories": pd.CategoricalIndex(["b", "a", "c"], list("cbad"), ordered=True),
    "tuples": [("north", 1), ("north", 2), ("south", 1)],
    "mixed": pd.Index(["other", 2, None]),
}


def test_any_labels_come_back_equal(tmp_path):
    survey = Survey()
    with pm.Model(coords=LABELS) as model:
        levels = sum(pm.Normal(f"by_{dim}", dims=dim) for dim in LABELS)
        pm.Normal("y", levels[np.arange(40) % 3] + survey.field(free=False), 1, observed=survey.y)
    idata = quiet_fit(model, 5)
    demf.save(tmp_path / "fit.nc", idata, survey.domain)
    again = demf.load(tmp_path / "fit.nc")[0]
    for dim in LABELS:
        assert list(again.posterior.indexes[dim]) == list(idata.posterior.indexes[dim]), dim
    assert again.posterior["by_tuples"].shape == (1, 5, 3)


def test_format_version_2_opens():
    idata, domain = demf.load(VERSION_1.with_name("format_2.nc"))
    assert "UTM zone 32N" in domain.mesh.crs
    assert domain.elapsed(pd.Timestamp("2022-01-02", tz="Europe/Oslo")) == 1
    assert list(idata.posterior.indexes["year"]) == list(YEARS.to_period())
    assert_array_equal(idata.posterior["level"], [[[1, 2, 3]]])
