"""How formulas are read, and what is said about those that cannot be."""

import numpy as np
import polars
import pymc as pm
import pytest
from formula_cases import TOWS, model_of, prior_moments
from numpy.testing import assert_allclose

import pymc_demf as demf

ODD = {
    "depth": "tow depth (m)",
    "warmth": "sea.temp",
    "X": "深さ",
    "Y": "class",
    "area": "µ/2",
    "gear": "C",
}


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("~ factor(year) + I(depth^2)", "C(year) + I(depth ** 2)"),
        ("as.factor(year) - 1", "0 + C(year)"),
        ("poly(X, 2, raw = TRUE)", "poly(X, 2, raw=True)"),
        ("(X + Y)^2", "X * Y"),
        ("(1|gear/year)", "(1 | gear) + (1 | gear:year)"),
        ("s(depth, k=5, by=X)", "X:s(depth, k=5)"),
    ],
)
def test_habits_from_r(formula, plain):
    assert_allclose(*(prior_moments(model_of(x))[1] for x in (formula, plain)))


def test_titles_are_only_text():
    odd = (
        "log(`tow depth (m)`) + log(sea.temp) + s(深さ, k=4) + I(class^2) + Q('µ/2') + C(C) + (1|C)"
    )
    plain = "log(depth) + log(warmth) + s(X, k=4) + I(Y^2) + area + gear + (1 | gear)"
    table = TOWS.rename(columns=ODD).assign(**{"__import__('os').abort()": 1})
    assert_allclose(prior_moments(model_of(odd, table))[1], prior_moments(model_of(plain))[1])
    assert "eta_log(tow depth (m))" in model_of(odd, polars.from_pandas(table)).named_vars


def test_the_callers_functions_and_numbers_serve():
    def halved(x):
        return x / 2

    k = 6  # noqa: F841
    with pm.Model() as model:
        demf.linear_predictor("eta", "halved(X) + s(depth, k=k)", TOWS)
    assert len(model.coords["eta_s(depth; k=k)_basis"]) == 4
    assert_allclose(model["eta_halved(X)_columns"].get_value(), halved(TOWS.X))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ depth", {}, "left side.*Write 'depth'"),
        ("log(z) ~ depth", {}, "left side"),
        ("dpeth", {}, r"no column 'dpeth'. It has \['depth'\]"),
        ("log(Depth)", {}, r"no column 'Depth'. It has \['depth'\]"),
        ("`sea temp`", {}, "no column 'sea temp'"),
        ("w(X, Y)", {}, "neither a function nor a field"),
        ("depth + 1 | vessel", {}, "needs its own brackets"),
        ("depth +", {}, "cannot be read"),
        ("s(X):rw1(year)", {}, "multiplies two"),
        ("s(X, Y)", {}, "make a Matern field"),
        ("s(X, bs='cc')", {}, "give its `period`"),
        ("s(gear)", {}, "holds labels or text"),
        ("s(I(X > 0.5))", {}, "at least 3 distinct values.*'X' has 2"),
        ("u(X, Y)", {}, r"too few columns. Write u\(x, y, time\)"),
        ("u(X, Y, I(year + 1))", {}, r"In the term u\(.*outside the knots"),
        ("gear:v(X, Y)", {}, r"must have shape=\(3, 16\)"),
        ("log(X - 0.5)", {}, r"not finite where the column 'X' has \d+ of 90 rows"),
        ("rw2(exp(depth / 20))", {}, "very close for their span"),
        ("0", {}, "no terms"),
        (
            "depth",
            {"priors": {"deep": 1}},
            r"the terms of the formula are \['Intercept', 'depth'\]",
        ),
        ("rw1(year)", {"priors": {"rw1(year)": {"rho": 1}}}, r"parameters are \['sd'\]"),
        ("gear", {"priors": {"gear": pm.Normal.dist(shape=3)}}, r"has the shape \(2,\)"),
    ],
)
def test_faults_are_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        model_of(formula, **options)


@pytest.mark.parametrize("column", ["depth", "vessel"])
def test_no_row_is_dropped(column):
    table = TOWS.assign(**{column: TOWS[column].where(TOWS.index != 4)})
    with pytest.raises(
        ValueError, match=rf"'{column}' of `data` is missing in 1 of 90 rows \(row 4\)"
    ):
        model_of("s(depth) + (1 | vessel)", table)


def test_a_model_is_unchanged_by_a_formula_that_fails():
    with pm.Model() as model:
        with pytest.raises(ValueError, match="no column"):
            demf.linear_predictor("eta", "s(depth) + (1 | boat)", TOWS)
        assert not model.named_vars
        assert not model.coords
        demf.linear_predictor("eta", "s(depth, k=5) + (1 | vessel)", TOWS)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("X + depth + I(2 * depth + 1)", ["depth", "I(2 * depth + 1)"]),
        ("C(year) + X + year", ["C(year)", "year"]),
        ("depth + s(depth)", ["depth", "s(depth)"]),
    ],
)
def test_collinear_terms_are_named(formula, terms):
    with pytest.warns(UserWarning, match="collinear") as caught:
        model = model_of(formula)
    assert all(repr(x) in str(caught[0].message) for x in terms)
    assert "'X'" not in str(caught[0].message)
    assert np.isfinite(prior_moments(model)[1]).all()


def test_a_smooth_may_have_fewer_values_than_knots():
    assert np.linalg.matrix_rank(prior_moments(model_of("s(year, k=10)"))[1], 1e-8) == 5


def test_a_response_beyond_the_scale_is_noticed():
    with pytest.warns(UserWarning, match="would shrink it.*scale="):
        demf.fit(model_of("depth", TOWS.assign(z=TOWS.z + 5000)), 5, progressbar=False)


def test_no_dim_has_a_comma_at_which_nutpie_would_split_it():
    model = model_of("poly(X, 2) + s(depth, k=5, by=gear) + (1 + X | vessel) + ar1(year, step=1)")
    assert not [dim for dim in model.coords if "," in dim]
