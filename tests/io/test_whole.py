"""`load` returns all that `save` was given, or `save` refuses it by name."""

import datetime
import stat
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import square

import pymc_demf as demf

MESH = square(2)
DAYS = np.array(["1600-01-01", "NaT", "2400-05-06T07:08:09"], "M8[s]")
NO_LEAP = xr.date_range("0001-02-27", periods=3, calendar="noleap", use_cftime=True)
ATTRIBUTES = {
    "units": "days since 2000-01-01",
    "calendar": "360_day",
    "scale_factor": 2.0,
    "_FillValue": 1.5,
    "missing_value": 2.25,
    "coordinates": "chain",
    "dtype": "bool",
    "demf_labels": "mine",
    "pair": (1, "a"),
    "by_number": {1: {2.5}, (3, 4): None},
    "matrix": np.eye(2, dtype="float32"),
    "flag": np.True_,
    "day": np.datetime64("2020-01-02"),
    "when": datetime.date(2020, 1, 2),
    "huge": 10**30,
    "raw": b"\x00\xff",
    "nul": "a\0b",
    "empty": "",
    "file": Path("a/b"),
}
VALUES = {
    "early": DAYS,
    "fine": np.array([1, 2, 10**18 + 1], "M8[ns]"),
    "durations": np.array([1, "NaT", 3], "m8[ms]"),
    "no_leap": NO_LEAP,
    "zoned": pd.date_range("2020", periods=3, tz="Asia/Tokyo"),
    "periods": pd.period_range("2020", periods=3, freq="M"),
    "classes": pd.Categorical(["b", None, "a"], ["b", "c", "a"], ordered=True),
    "nullable": pd.array([1, None, 3], "Int64"),
    "text": np.array(["", "µ", "a b"]),
    "objects": np.array(["a", "b", "c"], object),
    "raw": np.array([b"a", b"", b"bc"]),
    "complex": np.array([1j, 2, 3]),
    "flags": np.array([True, False, True]),
    "half": np.array([1, np.nan, 3], "float16"),
    "large": np.array([0, 1, 2**64 - 1], "uint64"),
}


def tree(**groups):
    draws = xr.Dataset({"x": (("chain", "draw"), [[1.5, 2.25]])}, {"chain": [0], "draw": [0, 1]})
    return xr.DataTree.from_dict({"posterior": draws} | groups)


def saved_and_loaded(idata, folder, domain=MESH):
    demf.save(folder / "fit.nc", idata, domain)
    return demf.load(folder / "fit.nc")[0]


@pytest.mark.parametrize("units", ["days", "days since 2000-01-01", "months since 2000", "km"])
def test_attributes_are_kept_and_never_acted_on(units, tmp_path):
    attrs, idata = ATTRIBUTES | {"units": units}, tree(dates=xr.Dataset({"t": ("k", DAYS)}))
    holders = [lambda x: x, lambda x: x["posterior"], lambda x: x["posterior"]["x"]]
    holders.append(lambda x: x["dates"]["t"])
    for holder in holders:
        holder(idata).attrs.update(attrs)
    again = saved_and_loaded(idata, tmp_path)
    assert again["posterior"]["x"].values.tolist() == [[1.5, 2.25]]
    for holder in holders:
        found = dict(holder(again).attrs)
        assert found.pop("when") == attrs["when"]
        assert found.keys() == attrs.keys() - {"when"}
        for key, value in found.items():
            assert value == attrs[key] if np.isscalar(value) else repr(value) == repr(attrs[key])


@pytest.mark.parametrize("as_labels", [False, True])
def test_values_of_every_type_are_kept(as_labels, tmp_path):
    variables = {name: (name + "_" * (not as_labels), x) for name, x in VALUES.items()}
    variables.pop("half" if as_labels else "", None)  # pandas has no such index
    group = xr.Dataset(coords=variables) if as_labels else xr.Dataset(variables)
    group["one_period"] = (), pd.Period("2020", "Y")
    group["pairs"] = ("i", "j"), np.array([[1, "a"], [None, (2, 3)]], object)
    found = saved_and_loaded(tree(extra=group), tmp_path)["extra"]
    for name, variable in group.variables.items():
        assert found[name].variable.equals(variable), name
        assert found[name].dtype == variable.dtype, name


def test_nested_groups_and_the_roots_own_variables_are_kept(tmp_path):
    inner = xr.Dataset({"y": ("k", [1, 2])})
    idata = tree(**{"/": xr.Dataset({"cost": 3.0}), "maps/2030": inner, "maps/empty": None})
    xr.testing.assert_identical(saved_and_loaded(idata, tmp_path), idata)


@pytest.mark.parametrize(
    ("group", "named"),
    [
        (xr.Dataset(attrs={"maker": print}), "attribute 'maker' of the group"),
        (xr.Dataset({"y": ((), 1, {5: "five"})}), "attribute 5 of 'y'"),
        (xr.Dataset({"y": ("k", np.array([print]))}), "values of 'y'"),
        (xr.Dataset({7: ("k", [1])}), "name 7"),
        (xr.Dataset({"y": ("k", ["a\0b"])}), "extra"),
    ],
)
def test_anything_else_is_refused_by_name(group, named, tmp_path):
    with pytest.raises(ValueError, match=named):
        saved_and_loaded(tree(extra=group), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o660, 0o444], ids=oct)
def test_writing_again_keeps_the_permissions(mode, tmp_path):
    paths = [tmp_path / name for name in ("fit.nc", "loc.csv", "tv.csv")]
    for path in paths:
        path.touch()
        path.chmod(mode)
    demf.save(paths[0], tree(), MESH)
    demf.write_mesh(MESH, *paths[1:])
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [mode] * 3


def test_format_version_3_opens():
    idata, domain = demf.load(Path(__file__).parents[1] / "data" / "format_3.nc")
    assert list(domain.times) == list(NO_LEAP)
    assert idata.posterior["x"].attrs == {"units": "days", "pair": (1, "a")}
    assert idata.posterior["x"].values.tolist() == [[1.5, 2.25]]
