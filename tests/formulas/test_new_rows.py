"""Predictions from a table, for a model with formulas."""

import cloudpickle
import geopandas
import numpy as np
import pandas as pd
import polars
import pymc as pm
import pytest
from formula_cases import DOMAIN, MESH, TOWS, model_of, posterior_with, prior_moments
from numpy.testing import assert_allclose

import pymc_demf as demf

FULL = (
    "0 + C(year) + gear:scale(warmth) + poly(X, 2) + bs(area, df=3) + s(depth, k=5, by=gear) "
    "+ (1 + Y | vessel) + Y:rw1(year) + offset(log(area)) + v(X, Y) + u(X, Y, year)"
)


@pytest.fixture(scope="module")
def fitted():
    sds = ["s(depth, by=gear)", "Y:rw1(year)"]
    priors = dict.fromkeys(sds, 0.5) | {"(Y | vessel)": {"sd": 0.3, "correlation": 0.2}}
    model = model_of(FULL, priors=priors)
    return demf.fit(model, 8, 0, progressbar=False), model


def eta(idata, model, data=None, name="eta", **options):
    return demf.predict(idata, name, data=data, model=model, random_seed=0, **options).values[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: x[:1],
        lambda x: x[x.gear == "trap"],
        lambda x: x.sort_values("depth").iloc[:, ::-1],
        lambda x: x.astype({"year": float, "gear": "category", "vessel": "string"}),
        lambda x: x.astype({"year": str, "depth": object}),
        lambda x: x.astype(
            {"year": "category", "gear": pd.CategoricalDtype(["trap", "x", "net", "hook"])}
        ),
        lambda x: x.astype({"year": "Int16"}),
    ],
)
def test_the_fitted_rows_in_any_form_give_the_fitted_values(fitted, change):
    table = change(TOWS)
    assert_allclose(
        eta(*fitted, table), fitted[0].posterior["eta"].values[0][:, table.index], atol=1e-10
    )


def test_other_containers_serve_too(fitted):
    expected = fitted[0].posterior["eta"].values[0]
    for data in (
        polars.from_pandas(TOWS),
        TOWS.set_index(["year", "gear"]),
        TOWS.to_dict("list"),
        None,
    ):
        assert_allclose(eta(*fitted, data), expected, atol=1e-10)
    assert_allclose(eta(*fitted, TOWS.iloc[3].to_dict()), expected[:, [3]], atol=1e-10)


def test_a_field_alone_needs_only_its_own_columns(fitted):
    expected = demf.predict(fitted[0], "u", TOWS[["X", "Y"]], TOWS.year, fitted[1])
    assert_allclose(eta(*fitted, TOWS[["X", "Y", "year"]], "u"), expected[0])


def test_terms_are_left_out_with_their_columns(fitted):
    idata, model = fitted
    effects = idata.posterior["eta_(1 + Y | vessel)"][0]
    own = effects.sel({effects.dims[1]: TOWS.vessel.to_numpy()}).values
    expected = eta(*fitted) - own[..., 0] - own[..., 1] * TOWS.Y.to_numpy()
    for label in (
        "(1 + Y | vessel)",
        "(Y|vessel)",
        "eta_(1 + Y | vessel)",
        model["eta_(1 + Y | vessel)"],
    ):
        assert_allclose(
            eta(*fitted, TOWS.drop(columns="vessel"), without=label), expected, atol=1e-10
        )
    fields = eta(*fitted, name="u") + eta(*fitted, name="v")
    assert_allclose(eta(*fitted, without=["u", "v(X, Y)"]), eta(*fitted) - fields, atol=1e-10)
    assert eta(*fitted, TOWS.drop(columns="depth"), without="s(depth, by=gear)").shape == (8, 90)
    with pytest.raises(ValueError, match=r"`without` has 's\(dpeth\)'. Name the terms"):
        eta(*fitted, without="s(dpeth)")


def test_variables_are_left_out_of_a_model_without_formulas():
    with pm.Model() as model:
        v = demf.Matern("v", MESH, sigma=1, range_space=1)
        field = demf.project(v, pm.Data("xy", TOWS[["X", "Y"]].to_numpy()))
        level, slope = pm.Normal("level"), pm.Normal("slope")
        total = level + field - slope * pm.Data("x", TOWS.warmth)
        pm.Normal("z", pm.Deterministic("mean", pm.math.exp(total)), 1, observed=TOWS.z)
    idata = posterior_with(model, level=2.0, slope=0.5, v=0.25)
    assert_allclose(eta(idata, model, {"x": [1, 4]}, "mean", without="v"), np.exp([[1.5, 0]]))
    at = {"xy": [[0.5, 0.5]] * 3}
    assert_allclose(eta(idata, model, at, "mean", without="slope"), np.exp([[2.25] * 3]))
    assert_allclose(eta(idata, model, at, "mean", without=["slope", "v"]), np.exp([[2] * 3]))
    assert eta(idata, model, {"x": [1, 4]}, "z", without="v").shape == (1, 2)
    assert eta(idata, model, None, "mean", without=["slope", "v"]).shape == (1, 90)


def test_a_new_level_may_be_text_where_the_fitted_ones_are_numbers():
    model = model_of("0 + (1 | year)", priors={"(1 | year)": 1})
    idata, new = posterior_with(model, 20), {"year": ["later", TOWS.year.min(), "later"]}
    draws = eta(idata, model, new, new_levels=True)
    assert_allclose(draws[:, 1], idata["eta_(1 | year)"][0, :, 0])
    assert_allclose(draws[:, 0], draws[:, 2])
    with pytest.raises(ValueError, match=r"never fitted, in 2 of 3 rows \(row 0: later"):
        eta(idata, model, new)


def test_new_levels_get_fresh_draws_that_their_rows_share():
    model = model_of(
        "0 + (1 + X | vessel)", priors={"(X|vessel)": {"sd": [1, 2], "correlation": 0.5}}
    )
    idata, new = (
        posterior_with(model, 3000),
        {"vessel": ["b", "y", "z", "y", "y"], "X": [0, 0, 0, 0, 1]},
    )
    with pytest.raises(
        ValueError,
        match=r"'vessel' that was never fitted, in 4 of 5 rows \(row 1: y.*new_levels=True",
    ):
        eta(idata, model, new)
    draws = eta(idata, model, new, new_levels=True)
    assert_allclose(draws[:, 0], idata["eta_(1 + X | vessel)"][0, :, 1, 0])
    assert_allclose(draws[:, 1], draws[:, 3])
    assert (eta(idata, model, new, "z", new_levels=True) - draws).std() == pytest.approx(0.3, 0.05)
    expected = [[1, 0, 2], [0, 1, 0], [2, 0, 7]]
    assert_allclose(np.cov(draws[:, [1, 2, 4]].T), expected, 0.1, 0.15)


@pytest.mark.parametrize(
    ("term", "prior", "years"),
    [
        ("rw1(year)", {"sd": 0.7, "intercept": 0}, [2006, 2008.5, 2010, 2014]),
        ("rw2(year)", {"sd": 0.7, "intercept": 0, "slope": 0}, [2010, 2013]),
        ("ar1(year)", {"sd": 0.7, "rho": -0.8}, [2001, 2006, 2008, 2010, 2012]),
    ],
)
def test_walks_fill_gaps_and_forecast(term, prior, years):
    model = model_of(f"0 + {term}", priors={term: prior})
    idata = posterior_with(model, 3000)
    known, values = list(model.coords[f"eta_{term}_time"]), idata[f"eta_{term}"].values[0, 0]
    everything = pd.DataFrame({"year": known + years, "z": 0.0})
    joint = prior_moments(model_of(f"0 + {term[:-1]}, step=1)", everything, priors={term: prior}))[
        1
    ]
    k = len(known)
    weights = np.linalg.solve(joint[:k, :k], joint[:k, k:]).T
    covariance = joint[k:, k:] - weights @ joint[:k, k:]
    draws, sds = eta(idata, model, {"year": known + years}), np.sqrt(np.diag(covariance))
    assert_allclose(draws[:, :k], np.broadcast_to(values, (3000, k)), atol=1e-10)
    assert_allclose(draws[:, k:].mean(axis=0) / sds, weights @ values / sds, atol=0.07)
    scale = np.outer(sds, sds)
    assert_allclose(np.cov(draws[:, k:].T) / scale, covariance / scale, atol=0.09)


def test_walks_with_several_chains_are_forecast_apart():
    model = model_of(
        "0 + gear:poly(X, 2):ar1(year)", priors={"gear:poly(X, 2):ar1(year)": {"sd": 1, "rho": 0.5}}
    )
    idata = posterior_with(model, 2)
    both = pd.concat([TOWS, TOWS[:5].assign(year=2011)])
    assert_allclose(eta(idata, model, both)[:, :90], eta(idata, model))


def test_a_smooth_continues_in_a_straight_line():
    model = model_of("s(depth)")
    depth = TOWS.depth.max() + np.array([-1e-4, 0, 100, 200])
    with pytest.warns(
        UserWarning, match=r"'depth' lies outside its fitted range.*2 of 4 rows \(row 2"
    ):
        [values] = eta(posterior_with(model), model, {"depth": depth})
    assert_allclose(np.diff(values) / np.diff(depth), (values[3] - values[2]) / 100, 1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"year": 2006}, r"'year' that was never fitted.*Only a group term"),
        ({"vessel": ["a", None, "b"]}, r"'vessel' of `data` is missing in 1 of 3 rows \(row 1\)"),
        ({"depth": [50, 60, np.nan]}, r"'depth' of `data` is missing in 1 of 3 rows \(row 2\)"),
        ({"depth": ["50", "deep", "70"]}, r"'depth' was fitted as numbers.*row 1: deep"),
        ({"X": 2.0}, r"outside the mesh"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*outside its fitted range")
def test_bad_rows_are_named(fitted, change, message):
    with pytest.raises(ValueError, match=message):
        eta(*fitted, TOWS[:3].assign(**change), new_levels=True)


def test_a_missing_offset_is_not_zero():
    model = model_of("depth + offset(log(area))")
    with pytest.raises(ValueError, match="`data` has no column 'area'.*`without`"):
        eta(posterior_with(model), model, TOWS[["depth"]])
    with pytest.raises(ValueError, match=r"log\(area\).*not finite.*'area'.*row 0: 0"):
        eta(posterior_with(model), model, TOWS.assign(area=0))


@pytest.mark.parametrize("term", ["I(depth - depth.mean())", "I(X / np.max(X))", "C(pd.cut(X, 3))"])
def test_a_transform_over_the_rows_is_refused_at_new_rows(term):
    model = model_of(term)
    with pytest.raises(ValueError, match="depends on the other rows"):
        eta(posterior_with(model), model, TOWS[:20])


def test_totals_and_grids_take_columns(fitted):
    idata, model = fitted
    sums = demf.total(idata, "eta", data=TOWS, weights="area", by="year", model=model)
    expected = (idata.posterior["eta"].values[0] * TOWS.area.to_numpy()) @ pd.get_dummies(TOWS.year)
    assert_allclose(sums[0], expected)
    both = demf.total(idata, "eta", weights=["area", "X"], by="year", model=model)
    assert_allclose(both["area"], sums)
    held = {"gear": "net", "warmth": 8, "area": 2, "depth": lambda x, y, t: 100 + 200 * x}
    axis = np.array([0.3, 0.6])
    grid = demf.predict_grid(
        idata,
        "eta",
        axis,
        axis,
        [2004, 2007],
        model,
        data=held,
        without="(Y|vessel)",
        summary=False,
    )
    cells = pd.MultiIndex.from_product(
        [[2004, 2007], axis, axis], names=["year", "Y", "X"]
    ).to_frame()
    cells = cells.assign(**held | {"depth": 100 + 200 * cells.X})
    assert_allclose(grid.values.reshape(8, -1), eta(*fitted, cells, without="(Y|vessel)"))


def test_groups_are_left_out_by_a_columns_name(fitted):
    by_name, by_values = (
        demf.leave_one_out(*fitted, groups=x, progressbar=False) for x in ("vessel", TOWS.vessel)
    )
    assert_allclose(by_name.log_likelihood["z"], by_values.log_likelihood["z"])


def test_a_saved_fit_knows_its_table(tmp_path):
    def build(table):
        return model_of("C(year) + s(depth) + I(area / X) + (1 | vessel) + u(X, Y, year)", table)

    idata = demf.fit(model := build(TOWS), 5, 0, progressbar=False)
    demf.save(tmp_path / "fit.nc", idata, DOMAIN)
    loaded, expected = demf.load(tmp_path / "fit.nc")[0], eta(idata, model, TOWS[:9])
    copies = model.copy(), cloudpickle.loads(cloudpickle.dumps(model)), build(TOWS[::-1])
    for again in copies:
        assert_allclose(eta(loaded, again, TOWS[:9]), expected)
    for other in (TOWS[:80], TOWS.assign(depth=TOWS.depth**0.9)):
        with pytest.raises(ValueError, match=r"fitted to other values of \['depth'\]"):
            eta(loaded, build(other), TOWS[:9])


def test_several_formulas_share_a_table_and_a_field():
    table = geopandas.GeoDataFrame(
        TOWS.assign(day=pd.Timestamp("2020-03-01") + pd.to_timedelta(TOWS.year - 2003, "D")),
        geometry=geopandas.points_from_xy(TOWS.X, TOWS.Y),
    )
    with pm.Model() as model:
        demf.DEMF(
            "u", demf.Domain(MESH, np.unique(table.day)), sigma=1, range_space=1, range_time=9
        )
        logit = demf.linear_predictor("logit", "gear + u(geometry, day)", table)
        size = demf.linear_predictor("size", "depth + u(X, Y, day)", table)
        spread = demf.linear_predictor("spread", "1", table)
        pm.Bernoulli("present", logit_p=logit, observed=table.z > 0)
        pm.Normal("amount", size, pm.math.exp(spread), observed=table.z)
        pm.Deterministic("mean", pm.math.sigmoid(logit) * size)
    idata = demf.fit(model, 5, 0, progressbar=False)
    new = table[5:12].assign(day=table.day[5:12].dt.strftime("%Y-%m-%d"))
    assert_allclose(eta(idata, model, new, "mean"), idata.posterior["mean"][0, :, 5:12])
    assert eta(idata, model, new.assign(day=pd.Timestamp("2020-03-09")), "amount").shape == (5, 7)


def test_a_total_warns_if_a_few_draws_dominate_it():
    with model_of("0 + X") as model:
        pm.Deterministic("rate", pm.math.exp(model["eta"]))
    idata, new = posterior_with(model, 400), {"X": [0.01, 50], "cell": ["near", "far"]}
    idata["eta_X"] = idata["eta_X"].copy(
        data=np.random.default_rng(0).normal(size=idata["eta_X"].shape)
    )
    with pytest.warns(UserWarning, match=r"few draws dominate.*\['far'\]"):
        demf.total(idata, "rate", data=new, by="cell", model=model)


def test_a_maps_times_serve_a_table_of_cells():
    model = model_of("u(X, Y, year)")
    idata, years = posterior_with(model, 5), DOMAIN.times[:2]
    cells = pd.DataFrame(np.mgrid[0.2:0.8:4j, 0.2:0.8:4j].reshape(2, -1).T, columns=["X", "Y"])
    crossed = cells.merge(pd.DataFrame({"year": years}), how="cross")
    first, second = (demf.plots.maps(idata, "eta", years, model, data=x) for x in (cells, crossed))
    for one, other in zip(first.flat, second.flat, strict=True):
        assert_allclose(one.collections[0].get_array(), other.collections[0].get_array())
