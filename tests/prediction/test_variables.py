"""Any variable of a model at new data, and totals of it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse
import pytest
import xarray as xr
from cases import THETA, Survey, quiet_fit, square
from numpy.testing import assert_allclose
from scipy import sparse, stats

import pymc_demf as demf
from pymc_demf.prediction import predictor
from pymc_demf.results.groups import from_groups

S = Survey()
BOAT = np.arange(40) % 5
NEW = {"xy": S.points[:6] / 2, "t": np.array([0, 1, 2, 3, 5, 7]), "x": np.arange(6) / 5, "boat": 2}


def build(field=lambda u, v, xy, t: demf.project(u, xy, t) + demf.project(v, xy), x=None):
    with pm.Model() as model:
        xy, t, boat = pm.Data("xy", S.points), pm.Data("t", S.times), pm.Data("boat", BOAT)
        u = demf.DEMF("u", S.domain, **THETA | {"range_time": 30})
        v = demf.Matern("v", S.domain.mesh, sigma=0.5, range_space=1)
        vessel = pm.Normal("vessel", 0, pm.HalfNormal("sd"), shape=5)
        covariate = pm.Data("x", S.x) if x is None else x()
        mean = pm.Deterministic(
            "mean", pm.math.exp(pm.Normal("slope") * covariate + vessel[boat] + field(u, v, xy, t))
        )
        pm.Gamma("y", 20, 20 / mean, observed=np.exp(S.y))
    return model


@pytest.fixture(scope="module")
def fitted():
    model = build()
    return quiet_fit(model, 400), model


def by_hand(idata, model):
    u = demf.predict(idata, "u", NEW["xy"], NEW["t"], model, random_seed=1)
    v, known = demf.predict(idata, "v", NEW["xy"], None, model), idata.posterior
    return np.exp(
        u
        + v
        + known["slope"] * xr.DataArray(NEW["x"], dims="point")
        + known["vessel"].values[..., [2]]
    )


@pytest.mark.parametrize("chunk", [4, 1000])
def test_a_deterministic_its_summaries_and_totals(fitted, chunk, monkeypatch):
    monkeypatch.setattr(predictor, "ROWS_PER_CHUNK", chunk)
    (idata, model), expected = fitted, by_hand(*fitted)
    options = {"data": NEW, "model": model, "random_seed": 1}
    xr.testing.assert_allclose(demf.predict(idata, "mean", **options), expected)
    assert model["xy"].get_value().shape == (40, 2)
    with ThreadPoolExecutor(2) as pool:
        for quantiles in (None, [0.05, 0.5]):
            found = demf.predict(
                idata,
                "mean",
                summary=True,
                quantiles=quantiles,
                above=[1, 2],
                executor=pool,
                **options,
            )
            assert_allclose(found["mean"], expected.mean(("chain", "draw")))
            assert_allclose(found["sd"], expected.std(("chain", "draw")))
            assert_allclose(found["exceedance"][1], (expected > 2).mean(("chain", "draw")))
    assert_allclose(found["quantiles"], np.quantile(expected, quantiles, (0, 1)))
    weights = pd.DataFrame({"area": np.arange(6.0), "one": 1})
    totals = demf.total(idata, "mean", weights=weights, by=list("babbaa"), **options)
    assert list(totals["group"]) == ["a", "b"]
    assert_allclose(totals["area"].sel(group="b"), expected.values @ [0, 0, 2, 3, 0, 0])
    assert_allclose(demf.total(idata, "mean", **options)[..., 0], totals["one"].sum("group"))


def test_an_observed_variable_gets_its_noise(fitted):
    idata, model = fitted
    ratio = demf.predict(idata, "y", data=NEW, model=model, random_seed=1) / by_hand(*fitted)
    assert stats.kstest(ratio.values.ravel(), stats.gamma(20, scale=1 / 20).cdf).pvalue > 0.01
    assert demf.predict(idata, "y", model=model).shape == (1, 400, 40)


def test_a_field_at_data_and_a_grid(fitted):
    idata, model = fitted
    found = demf.predict(idata, "u", data=NEW, model=model, random_seed=1)
    assert_allclose(found, demf.predict(idata, "u", NEW["xy"], NEW["t"], model, random_seed=1))
    data = {"x": lambda x, y, time: np.where(y > 0.5, np.nan, x), "boat": 1}
    grid = demf.predict_grid(idata, "mean", [0.2, 0.4], [0.1, 0.9], [1, 2], model, data=data)[
        "mean"
    ]
    one = demf.predict(
        idata, "mean", data={"xy": [0.4, 0.1], "t": 2, "x": 0.4, "boat": 1}, model=model
    )
    assert_allclose(grid.sel(x=0.4, y=0.1, time=2), one.mean())
    assert grid.sel(y=0.9).isnull().all()


def test_new_levels_are_drawn_from_their_prior(fitted):
    idata, model = fitted
    data = {"xy": [0.5, 0.5], "t": 1, "x": 0, "boat": [0, 7, 7, 8]}
    with pytest.raises(ValueError, match=r"data\['boat'\].*never fitted, in 3 of 4 rows.*`redraw`"):
        demf.predict(idata, "mean", data=data, model=model)
    new = np.log(
        demf.predict(idata, "mean", data=data, model=model, redraw=["vessel"], random_seed=0)
        .values[0]
        .T
    )
    assert_allclose(new[1], new[2])
    z = (new[3] - new[2]) / (np.sqrt(2) * idata.posterior["sd"].values[0])
    assert stats.kstest(z, "norm").pvalue > 0.01


@pytest.mark.filterwarnings("ignore:Each row of")
def test_other_spellings_of_one_model(fitted):
    def centred():
        return (x := pm.Data("x", S.x)) - x.mean() + NEW["x"].mean()

    for model in (build(lambda u, v, xy, t: demf.project(u + v, xy, t)), build(x=centred)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(predictor, "ROWS_PER_CHUNK", 4)
            assert_allclose(
                demf.predict(fitted[0], "mean", data=NEW, model=model, random_seed=1),
                by_hand(*fitted),
            )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({k: x for k, x in NEW.items() if k != "x"}, r"`data` lacks \['x'\]"),
        ({k: x for k, x in NEW.items() if k != "t"}, r"`data` lacks \['t'\]"),
        (NEW | {"depth": 1}, r"`data` has \['depth'\]"),
        (NEW | {"x": [1, 2]}, "one length.*'x': 2"),
        (NEW | {"x": np.full(6, np.nan)}, r"data\['x'\]` is not finite"),
        (NEW | {"boat": -1}, "never fitted"),
        (NEW | {"boat": 0.5}, "not a whole number"),
        (NEW | {"xy": [5, 5]}, "outside the mesh"),
    ],
)
def test_bad_data_are_named(fitted, data, message):
    with pytest.raises(ValueError, match=message):
        demf.predict(fitted[0], "mean", data=data, model=fitted[1])


def test_a_constant_covariate_cannot_change(fitted):
    data = {"xy": S.points[::-1], "t": 1, "boat": 0}
    with pytest.raises(ValueError, match=r"shape \(40,\) that is a constant"):
        demf.predict(fitted[0], "mean", data=data, model=build(x=lambda: S.x))


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.slow
def test_dates_missing_values_and_a_level_for_each_row():
    domain = demf.Domain(S.domain.mesh, pd.date_range("2024-01-01", periods=4))
    with pm.Model() as model:
        field = demf.project(
            demf.DEMF("u", domain, **THETA), pm.Data("xy", S.points), pm.Data("t", S.times)
        )
        pm.Normal(
            "y", field + pm.Normal("own", 0, 3, shape=40), 4, observed=np.where(BOAT, S.y, np.nan)
        )
    idata, data = quiet_fit(model, 2000), {"xy": [0.5, 0.5], "t": ["2024-01-02", "2024-01-09"]}
    with pytest.raises(ValueError, match=r"Pass redraw=\['own'\]"):
        demf.predict(idata, "y", data=data, model=model)
    found = demf.predict(idata, "y", data=data, model=model, redraw="own", random_seed=0)
    assert str(found["time"].values[1]).startswith("2024-01-09")
    assert_allclose(
        (found - demf.predict(idata, "u", *data.values(), model, random_seed=0)).std(), 5, rtol=0.04
    )


def test_wide_knots_warn_of_too_small_a_spread():
    with pm.Model():
        u = demf.DEMF("u", demf.Domain(square(), [0, 10], time_basis="exact"), **THETA)
    idata = from_groups(
        {"posterior": xr.Dataset({"u": (("chain", "draw", "t", "v"), np.ones((1, 2, 2, 16)))})}
    )
    with pytest.warns(UserWarning, match="10 apart.*lacks about 50%"):
        demf.predict(idata, u, [0.5, 0.5], 5)


def with_term(term, **data):
    """A fit of a field and this term of the containers `data`, and a function that predicts it."""
    with pm.Model() as model:
        own = term(**{name: pm.Data(name, x) for name, x in data.items()})
        field = demf.project(demf.Matern("v", S.domain.mesh, sigma=0.5, range_space=1), S.points)
        pm.Normal("y", pm.Deterministic("term", own) + field, 0.3, observed=S.y)
    idata = quiet_fit(model, 200)
    return idata, lambda redraw=(), **new: demf.predict(
        idata, "term", data=new, model=model, redraw=redraw
    )


def test_a_time_that_is_an_index_too():
    def term(year):
        yearly = demf.Matern("w", S.domain, in_time="independent", sigma=0.3, range_space=1)
        return pm.Normal("a", shape=4)[year] + demf.project(yearly, [[0.5, 0.5]], year)

    idata, predict = with_term(term, year=np.arange(40) % 4)
    assert_allclose(predict(year=[1.0, 3.0]), idata.posterior["term"][..., [1, 3]])
    with pytest.raises(ValueError, match=r"data\['year'\]` is not a whole number in 1 of 2 rows"):
        predict(year=[1, 1.5])
    with pytest.raises(ValueError, match="no rows"):
        predict(year=[])


@pytest.mark.parametrize(
    "centred", [lambda x: x - x.mean(), lambda x: x - x.min(), lambda x: x / x.std()]
)
def test_a_summary_over_the_rows_warns(centred):
    _, predict = with_term(lambda x: pm.Normal("b") * centred(x), x=S.x)
    for x in (1.0, [1.0, 2.0]):
        with pytest.warns(UserWarning, match="taken over the rows of `data`"):
            predict(x=x)


def test_containers_with_a_value_for_each_level():
    def term(boat, size):
        return pm.Normal("vessel", pm.Normal("b") * size, 0.01, shape=5)[boat]

    idata, predict = with_term(term, boat=BOAT, size=np.arange(5.0))
    for size, boat in ((np.arange(7.0), 6), (6.0, 1)):
        found = predict("vessel", boat=[boat, boat], size=size)
        assert_allclose(found[..., 0], 6 * idata.posterior["b"], atol=0.05)
    with pytest.raises(ValueError, match="never fitted.*before fitting"):
        predict("vessel", boat=[6])


def test_new_levels_of_correlated_slopes():
    cov = np.array([[1, 0.8], [0.8, 1]])

    def term(boat, x):
        both = pm.MvNormal("both", np.zeros(2), cov, shape=(5, 2))
        return both[boat, 0] + both[boat, 1] * x

    found = with_term(term, boat=BOAT, x=S.x)[1]("both", boat=np.arange(5, 55), x=1.0)
    assert_allclose(found.var(), cov.sum(), rtol=0.06)


@pytest.mark.parametrize("form", ["matrix", "sparse", "reshape", "increment"])
def test_sums_over_new_areas(form):
    area, people = np.arange(40) // 10, np.linspace(1, 2, 40)
    with pm.Model() as model:
        u = demf.Matern("u", S.domain.mesh, sigma=0.5, range_space=1)
        rate = pm.math.exp(demf.project(u, pm.Data("xy", S.points)))
        if form == "matrix":
            mean = pm.Data("weights", (area == np.arange(4)[:, None]) * people) @ rate
        elif form == "sparse":
            weights = sparse.csr_matrix((area == np.arange(4)[:, None]) * people)
            mean = pytensor.sparse.dot(pm.Data("weights", weights), rate[:, None])[:, 0]
        elif form == "reshape":
            mean = (pm.Data("people", people) * rate).reshape((-1, 10)).sum(axis=1)
        else:
            index = pm.Data("area", area)
            mean = pm.math.zeros(index.max() + 1)[index].inc(pm.Data("people", people) * rate)
        pm.Poisson("y", pm.Deterministic("mean", mean), observed=[12, 20, 15, 17])
    idata = quiet_fit(model, 200)
    new = {"xy": S.points[10:30], "people": people[10:30], "area": area[:20]}
    new["weights"] = (area[:20] == np.arange(2)[:, None]) * people[10:30]
    options = {"data": {x.name: new[x.name] for x in model.data_vars}, "model": model}
    expected = idata.posterior["mean"].values[..., 1:3]
    assert_allclose(demf.predict(idata, "mean", **options), expected)
    assert_allclose(demf.total(idata, "mean", weights=1, **options)[..., 0], expected.sum(axis=-1))
    if form == "matrix":
        one = demf.predict(
            idata, "mean", data={"xy": S.points[:1], "weights": [[1], [2]]}, model=model
        )
        assert_allclose(one[..., 1], 2 * one[..., 0])
        with pytest.raises(ValueError, match=r"lacks \['weights'\]"):
            demf.predict(idata, "mean", data={"xy": S.points[:9]}, model=model)
    counts = demf.predict(idata, "y", random_seed=0, **options)
    assert_allclose(((counts - expected) / expected**0.5).std(), 1, atol=0.15)


def test_a_variable_that_is_censored_from_below_is_drawn_censored():
    with pm.Model() as model:
        u = demf.Matern("u", S.domain.mesh, sigma=0.5, range_space=1)
        law = pm.Normal.dist(demf.project(u, pm.Data("xy", S.points)))
        pm.Censored("y", law, 0, None, observed=S.y.clip(0))
    drawn = demf.predict(
        quiet_fit(model, 20), "y", data={"xy": S.points[:9]}, model=model, random_seed=0
    )
    assert drawn.min() == 0 < drawn.max()


def test_a_table_as_long_as_the_observations_is_still_a_table():
    with pm.Model() as model:
        u = demf.Matern("u", S.domain.mesh, sigma=0.5, range_space=1)
        by_site = pm.Data("height", S.x)[pm.Data("site", np.arange(40)[::-1])]
        mean = pm.Deterministic("mean", by_site + demf.project(u, pm.Data("xy", S.points)))
        pm.Normal("y", mean, observed=S.y)
    idata, data = quiet_fit(model, 5), {"xy": S.points[:3], "site": [39, 38, 37], "height": S.x + 1}
    found = demf.predict(idata, "mean", data=data, model=model)
    assert_allclose(found, idata.posterior["mean"][..., :3] + 1)


def test_a_statistic_of_the_rows_is_seen_whatever_their_values(fitted, monkeypatch):
    """Most rows are alike, so that a few of them would not show the maximum."""
    monkeypatch.setattr(predictor, "ROWS_PER_CHUNK", 4)
    x = 1.0 + (np.arange(100) == 3)
    model = build(x=lambda: (own := pm.Data("x", np.ones(40))) / own.max())
    options = {"data": {"xy": S.points[:1], "t": 1, "boat": 0, "x": x}, "random_seed": 0}
    with pytest.warns(UserWarning, match="depends on the others"):
        found = demf.predict(fitted[0], "mean", model=model, **options)
    options["data"]["x"] = x / 2
    assert_allclose(found, demf.predict(fitted[0], "mean", model=fitted[1], **options))
