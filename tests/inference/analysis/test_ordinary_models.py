"""Common PyMC idioms and awkward data either work, or raise an error that names the cause."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from cases import THETA, Survey, quiet_fit
from numpy.testing import assert_allclose
from pytensor import ifelse
from scipy import special

import pymc_demf as demf
from pymc_demf.inference.analysis import description

S = Survey()
GROUP, BAD = np.arange(40) % 4, np.arange(40) == 17


@pytest.mark.parametrize("family", ["Poisson", "Binomial"])
def test_counts_in_the_tens_of_millions_are_fitted(family):
    with pm.Model() as model:
        eta = pm.Normal("level") + pm.Normal("row", 0, 0.05, shape=40) + S.field(free=False)
        if family == "Poisson":
            pm.Poisson("y", 3e7 * pm.math.exp(eta), observed=np.round(3e7 * np.exp(S.signal)))
        else:
            pm.Binomial("y", 3e7, logit_p=eta, observed=np.round(3e7 * special.expit(S.signal)))
        pm.Deterministic("eta", eta)
    assert_allclose(quiet_fit(model, 20).posterior["eta"][0].mean("draw"), S.signal, atol=1e-3)


def test_the_posterior_does_not_depend_on_the_scale_of_the_response():
    def level(unit):
        with pm.Model() as model:
            mean = unit * pm.math.exp(pm.Normal("level") + S.field(free=False))
            pm.Gamma("y", 5, 5 / mean, observed=unit * np.exp(S.y))
        return quiet_fit(model, 20).posterior["level"]

    assert_allclose(level(1e-9), level(1), atol=1e-6)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda x: pm.Normal("y", x + np.where(BAD, np.inf, 0), observed=S.y), "'y'.*row 17"),
        (lambda x: pm.Normal("y", x * np.where(BAD, np.nan, 1), observed=S.y), "'y'.*row 17"),
        (lambda x: pm.Gamma("y", 5, pm.math.exp(x), observed=1.0 * ~BAD), "'y'.*row 17: 0"),
        (lambda x: pm.Poisson("y", pm.math.exp(x), observed=1 - 2 * BAD), "'y'.*row 17: -1"),
        (lambda x: pm.Normal("y", x, observed=S.y[:, None]), r"`observed`.*\(40, 1\)"),
    ],
)
def test_errors_name_the_invalid_observation(observe, message):
    with pm.Model() as model:
        observe(pm.Normal("level") + S.field(free=False))
    with pytest.raises((ValueError, RuntimeError), match=message):
        quiet_fit(model)


def test_checks_use_the_data_that_were_fitted():
    with pm.Model() as model:
        u = demf.DEMF("u", S.domain, **THETA)
        mean = demf.project(u, pm.Data("xy", S.points), pm.Data("t", S.times))
        pm.Normal("y", mean, 0.3, observed=pm.Data("seen", S.y), shape=mean.shape)
    idata = quiet_fit(model, 20)
    checks = (
        lambda: demf.leave_one_out(idata, model, progressbar=False).leave_one_out["y_mean"],
        lambda: demf.score_fits({"a": (idata, model)}, progressbar=False),
        lambda: demf.score_forecasts(idata, model, origins=2, horizons=1, progressbar=False)["MSE"],
        lambda: demf.recover(idata, model, 0, progressbar=False).posterior["u"],
    )
    before = [check() for check in checks]
    pm.set_data({"xy": S.points[:3], "t": S.times[:3], "seen": np.zeros(3)}, model=model)
    for check, expected in zip(checks, before, strict=True):
        with pytest.warns(UserWarning, match="'seen', 't', 'xy'.* changed since the fit"):
            assert_allclose(check(), expected)
    assert model["seen"].get_value().shape == (3,)


def test_a_marginal_model_can_be_copied():
    marginal = demf.marginalize(S.gaussian_model())
    point = marginal.initial_point()
    assert_allclose(
        *(x.compile_logp(mode="FAST_COMPILE")(point) for x in (marginal, marginal.copy()))
    )


def test_equivalent_formulations_give_the_same_posterior():
    def fitted(level, observe=lambda x: pm.Normal("y", x, 0.3, observed=S.y)):
        with pm.Model(coords={"group": list("abcd")}) as model:
            observe(level()[GROUP] + S.field(free=False))
        return quiet_fit(model, 10).posterior["level"]

    def plain():
        return pm.Normal("level", dims="group")

    def truncated(x):
        pm.Truncated("y", pm.Normal.dist(x, 0.3), lower=-30, observed=S.y)

    expected = fitted(plain)
    assert_allclose(fitted(plain, truncated), expected, atol=1e-6)
    assert_allclose(
        fitted(
            plain, lambda x: pm.Normal("y", x, ifelse(pm.Data("on", 1) > 0, 0.3, 0.9), observed=S.y)
        ),
        expected,
        atol=1e-6,
    )
    dims = pytest.importorskip("pymc.dims")
    xr.testing.assert_allclose(
        fitted(lambda: dims.Normal("level", dims=("group",)).values), expected
    )


def test_a_potential_has_no_observations_to_leave_out():
    with pm.Model() as model:
        pm.Potential("weighted", GROUP * pm.logp(pm.Normal.dist(S.field(free=False)), S.y))
    with pytest.raises(ValueError, match="Potential 'weighted'.*CustomDist"):
        demf.leave_one_out(quiet_fit(model, 5), model)


def test_single_precision_is_rejected(monkeypatch):
    model = S.gaussian_model()
    monkeypatch.setattr(
        description, "pytensor", SimpleNamespace(config=SimpleNamespace(floatX="float32"))
    )
    with pytest.raises(ValueError, match="floatX is float32"):
        quiet_fit(model)


def test_a_bounded_range_starts_at_a_fifth_of_the_domain():
    with pm.Model() as model:
        u = demf.Matern("u", S.domain.mesh, sigma=1, range_space=pm.Uniform("range", 0.1, 2))
        pm.Normal("y", demf.project(u, S.points), 0.5, observed=S.y)
    assert_allclose(
        demf.marginalize(model).initial_point()["range_interval__"],
        special.logit((0.2 * 2**0.5 - 0.1) / 1.9),
    )
    assert 0.1 < quiet_fit(model, 100).posterior["range"].min() < 2
