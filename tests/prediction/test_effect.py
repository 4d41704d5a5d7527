"""A variable along one covariate."""

import numpy as np
import pymc as pm
import pytest
from formula_cases import MESH, TOWS, model_of, posterior_with
from numpy.testing import assert_allclose

import pymc_demf as demf

MEDIAN = np.sort(TOWS.warmth)[44]


def test_the_fields_and_groups_are_left_out_and_the_rest_is_typical():
    model = model_of("gear * depth + warmth + (1 | vessel) + u(X, Y, year)")
    values = {"Intercept": 1, "gear": [2, 3], "depth": 0.1, "warmth": 4, "gear:depth": [0.2, 0.3]}
    idata = posterior_with(model, **{f"eta_{k}": x for k, x in values.items()})
    table = demf.effect(idata, "eta", "depth", model, by="gear")
    slopes, shifts = (
        table.gear.map({"hook": 0.1, "net": 0.3, "trap": 0.4}),
        {"hook": 1, "net": 3, "trap": 4},
    )
    assert_allclose(table["median"], table.gear.map(shifts) + slopes * table.depth + 4 * MEDIAN)
    assert (table.depth.min(), table.depth.max(), len(table)) == (
        TOWS.depth.min(),
        TOWS.depth.max(),
        300,
    )
    assert table.attrs["held"] == {"warmth": MEDIAN}
    vessels = demf.effect(
        idata, "eta", "vessel", model, data={"gear": "hook", "depth": 0, "warmth": 0}
    )
    assert_allclose(vessels["mean"], 1 + idata["eta_(1 | vessel)"][0, 0])
    with pytest.raises(
        ValueError, match=r"'X' is no covariate of 'eta'.*\['gear', 'depth', 'warmth'\]"
    ):
        demf.effect(idata, "eta", "X", model)


@pytest.mark.parametrize("centred", [True, False])
def test_a_model_without_formulas_has_effects_too(centred):
    with pm.Model(coords={"term": ["depth", "warmth"]}) as model:
        field = demf.project(
            demf.Matern("v", MESH, sigma=1, range_space=1), pm.Data("xy", TOWS[["X", "Y"]].values)
        )
        design = pm.Data("design", TOWS[["depth", "warmth"]].values, dims=("row", "term"))
        level, sd = pm.Normal("level"), pm.HalfNormal("sd")
        boats = (
            pm.Normal("boats", level, sd, shape=6)
            if centred
            else level + sd * pm.Normal("boats", shape=6)
        )
        mean = (
            design @ pm.Normal("beta", dims="term")
            + boats[pm.Data("boat", np.arange(90) % 6)]
            + field
        )
        mean += pm.Normal("years", shape=5)[pm.Data("year", np.arange(90) % 5 // 3 * 4)]
        pm.Normal("z", pm.Deterministic("mean", mean), 1, observed=TOWS.z)
    idata = posterior_with(model, level=7.0, beta=[2, 3], years=[10, 0, 0, 0, 20])
    table = demf.effect(idata, "mean", "depth", model)
    assert_allclose(table["mean"], 17 + 2 * table.depth + 3 * MEDIAN)
    assert_allclose(np.diff(demf.effect(idata, "mean", "year", model)["mean"]), 10)
