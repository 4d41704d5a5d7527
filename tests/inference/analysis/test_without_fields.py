"""Latent Gaussian models without a field, against dense algebra."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import normal_logp, quiet_fit
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_demf as demf

RNG = np.random.default_rng(0)


def lattice(side):
    cells = np.indices((side, side)).reshape(2, -1).T
    return (np.abs(cells[:, None] - cells).sum(axis=2) == 1).astype(int)


@pytest.mark.parametrize("side", [3, 20])
def test_bym_equals_dense_algebra(side):
    """The small one has only dense coefficients, and the large one sparse effects."""
    w, y = lattice(side), RNG.normal(size=side**2)
    with pm.Model() as model:
        own = pm.Normal("own", 0, pm.HalfNormal("t"), shape=len(y))
        mu = pm.Normal("level", 0, 2) + pm.HalfNormal("s") * pm.ICAR("areas", W=w) + own
        pm.Normal("y", mu, 0.5, observed=y)
    smooth = np.linalg.inv(np.diag(w.sum(0)) - w + 1 / (0.001 * len(y)) ** 2)

    def covariance(s, t):
        return 4 + s**2 * smooth + (t**2 + 0.25) * np.eye(len(y))

    marginal, points = demf.marginalize(model, also="all"), [(0.5, 0.2), (1.5, 0.7)]
    found = [marginal["marginal_likelihood"].eval({"s": s, "t": t}) for s, t in points]
    assert_allclose(np.diff(found), np.diff([normal_logp(y, covariance(*x)) for x in points]))
    idata = quiet_fit(model, 3)
    assert idata.sample_stats.attrs["integrated_out"] == "own, level, areas"
    precision = np.linalg.inv(covariance(*(idata.posterior[x].values[0, 0] for x in "st")))
    expected = stats.norm.logpdf(precision @ y / np.diag(precision), 0, np.diag(precision) ** -0.5)
    checked = demf.leave_one_out(idata, model, progressbar=False)
    assert_allclose(checked.log_likelihood["y"][0, 0], expected, atol=1e-5)


def test_the_coefficients_are_integrated_out_and_not_the_noise():
    x = RNG.normal(size=30)
    with pm.Model() as model:
        noise = pt.exp(pm.Normal("log_noise"))
        mu = pm.Deterministic("mu", pm.Normal("a") + pm.Normal("b") * pm.Data("x", x))
        pm.Normal("y", mu, noise, observed=x + RNG.normal(size=30))
    idata = quiet_fit(model, 200)
    assert idata.sample_stats.attrs["integrated_out"] == "a, b"
    assert np.isfinite(demf.score_fits({"line": (idata, model)}, progressbar=False)).all(axis=None)
    new = demf.predict(idata, "mu", data={"x": [2.0]}, model=model)
    assert_allclose(new[..., 0], idata.posterior["a"] + 2 * idata.posterior["b"])
    with pytest.raises(ValueError, match='Pass also="all"'):
        demf.marginalize(model)


def test_a_level_without_successes_equals_quadrature():
    with pm.Model() as model:
        levels = pm.Normal("levels", 0, 3, shape=2)
        pm.Bernoulli("y", logit_p=levels[np.arange(20) % 2], observed=np.arange(20) % 4 == 1)
    grid = np.linspace(-20, 10, 3001)
    weights = special.softmax(-(grid**2) / 18 + 10 * special.log_expit(-grid))
    draws = quiet_fit(model, 4000).posterior["levels"][..., 0]
    assert_allclose(draws.mean(), weights @ grid, atol=0.1)
    assert_allclose(draws.var(), weights @ grid**2 - (weights @ grid) ** 2, rtol=0.1)


def test_areas_keep_their_effects_under_other_exposures(tmp_path):
    with pm.Model() as model:
        risk = pm.Deterministic("risk", pt.exp(pm.HalfNormal("s") * pm.ICAR("x", W=lattice(3))))
        mean = pm.Deterministic("mean", pm.Data("exposure", np.full(9, 20.0)) * risk)
        pm.Poisson("y", mean, observed=np.arange(15, 24))
    demf.save(tmp_path / "fit.nc", quiet_fit(model, 20))
    idata, domain = demf.load(tmp_path / "fit.nc")
    assert domain is None
    for exposure in (1, np.arange(9)):
        options, expected = (
            {"data": {"exposure": exposure}, "model": model},
            idata.posterior["risk"].values * exposure,
        )
        assert_allclose(demf.predict(idata, "mean", **options), expected)
        assert demf.predict(idata, "y", **options).shape == expected.shape
    assert_allclose(demf.total(idata, "mean", **options).squeeze(), expected.sum(axis=-1)[0])
    assert not demf.diagnose(idata, model)
