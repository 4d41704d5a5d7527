"""Scoring rules, the table of fits and forecast evaluation, against dense algebra."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scoringrules
import xarray as xr
from cases import THETA, Survey, covariance, matern_covariance, quiet_fit, slow_except, square
from family import dense_covariance
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_demf as demf

QUIET = {"random_seed": 0, "progressbar": False}


def test_gaussian_scores_equal_their_definitions():
    y, mean, sd = np.array([0.3, -4, 2]), np.array([0, 1, 2]), np.array([1, 0.5, 30])
    found = demf.score(y, mean=mean, sd=sd)
    assert_allclose(found["CRPS"], scoringrules.crps_normal(y, mean, sd))
    assert_allclose(found["LS"], scoringrules.logs_normal(y, mean, sd))
    assert_allclose(found["DS"], 2 * found["LS"] - np.log(2 * np.pi))
    assert_allclose(
        [found[k] for k in ("ME", "MAE", "MSE")], [[0.3, -5, 0], [0.3, 5, 0], [0.09, 25, 0]]
    )
    miss = integrate.quad(lambda x: abs(x - 0.3) * stats.norm.pdf(x), -9, 9, points=[0.3])[0]
    spread = stats.halfnorm(scale=np.sqrt(2)).mean()
    assert_allclose(found["SCRPS"][0], miss / spread + np.log(spread) / 2)


def test_scores_from_draws():
    y, draws = [0.3, -1, np.nan], np.random.default_rng(0).normal(1, 2, (4, 10000, 3))
    labelled = xr.DataArray(draws, dims=("chain", "draw", "site")).T
    found, exact = demf.score(y, draws=labelled), demf.score(y, mean=1, sd=2)
    xr.testing.assert_allclose(found, exact, rtol=0.03, atol=0.03)
    assert found.isel(point=2).to_dataarray().isnull().all()
    few = draws[0, :9, :2]
    fair = scoringrules.crps_ensemble(np.array(y[:2]), few.T, estimator="fair")
    assert_allclose(demf.score(y[:2], draws=few)["CRPS"], fair)
    assert_allclose(
        demf.score([0], draws=[[1], [2], [9]])[["ME", "MAE"]].to_dataarray(), [[-4], [2]]
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mean": 0}, "either `mean` and `sd`, or `draws`"),
        ({"mean": 0, "sd": [1, 0]}, "`sd` must be positive.*row 1"),
        ({"mean": [0, np.nan], "sd": 1}, "`mean` is not finite.*row 1"),
        ({"mean": [0, 1, 2], "sd": 1}, r"`mean` has shape \(3,\)"),
        ({"draws": np.ones((2, 5))}, "observations last"),
    ],
)
def test_bad_predictions(given, message):
    with pytest.raises(ValueError, match=message):
        demf.score([1, 2], **given)


def posterior_of(**draws):
    data = {name: (("chain", "draw"), [x]) for name, x in draws.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(data, {"chain": [0]})})


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_the_table_equals_dense_algebra():
    survey, noises = Survey(), np.array([0.25, 0.3, 0.3, 0.4])
    survey.y[3] = np.nan
    with pm.Model() as model:
        mu = pm.Normal("beta", 0, 2) * survey.x + survey.field(free=False)
        pm.Normal("y", mu, pm.HalfNormal("noise"), observed=survey.y)
    fits = {"B": (posterior_of(noise=noises), model)}
    found = demf.score_fits(fits, "y", **QUIET).loc["B"]

    seen = ~np.isnan(survey.y)
    a, x, y = survey.a[seen], survey.x[seen], survey.y[seen]
    k = a @ covariance(survey.domain, (1, 2, 1), **THETA) @ a.T + 4 * np.outer(x, x)
    s2 = noises[:, None] ** 2
    inverse = np.linalg.inv(k + s2[..., None] * np.eye(len(y)))
    m, v = (k @ inverse) @ y, np.diagonal(k - k @ inverse @ k, 0, 1, 2)
    diagonal = np.diagonal(inverse, 0, 1, 2)
    left_out = stats.norm.pdf(inverse @ y / diagonal, 0, diagonal**-0.5)
    logp = stats.norm.logpdf(y, m, s2**0.5) - v / s2 / 2
    penalty = ((v**2 / 2 + v * (y - m) ** 2) / s2**2).mean(0) + logp.var(0)
    lpd = np.log(stats.norm.pdf(y, m, np.sqrt(v + s2)).mean(0))
    scores = demf.score(y, mean=m.mean(0), sd=np.sqrt((v + s2).mean(0) + m.var(0)))
    expected = {
        "R2": 1 - scores["MSE"] / y.var(),
        "DIC": -4 * logp.mean(0) + 2 * stats.norm.logpdf(y, m.mean(0), 0.3),
        "WAIC": -2 * (lpd - penalty),
        "LPO": -lpd,
        "LCPO": np.log((1 / left_out).mean(0)),
    } | dict(scores[["MSE", "MAE", "CRPS", "SCRPS"]])
    assert list(found.index) == [*expected, "log_marginal_likelihood"]
    assert_allclose(found[:-1], [np.mean(x) for x in expected.values()], rtol=1e-5)


@pytest.mark.slow
def test_the_table_of_counts_agrees_with_draws():
    survey = Survey(200)
    y = survey.rng.poisson(np.exp(1 + survey.signal))

    def fitted(y):
        with pm.Model() as model:
            eta = pm.Normal("level") + survey.field(free=False)
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        return quiet_fit(model, 2000), model

    idata, model = fitted(y)
    found = demf.score_fits({"counts": (idata, model)}, **QUIET).iloc[0]
    posterior = idata.posterior
    rate = np.exp(
        posterior["level"].values.T + posterior["u"].values.reshape(2000, -1) @ survey.a.T
    )
    logp = stats.poisson.logpmf(y, rate)
    lpd = np.log(np.exp(logp).mean(0))
    expected = [-lpd.mean(), -2 * (lpd - logp.var(0)).mean(), np.mean((y - rate.mean(0)) ** 2)]
    assert_allclose(found[["LPO", "WAIC", "MSE"]], expected, rtol=0.02)
    with pytest.raises(ValueError, match="'one' and 'two' have different observations"):
        demf.score_fits({"one": (idata, model), "two": fitted(y + 1)}, **QUIET)


def test_rows_without_trials_do_not_swamp_the_scaled_score():
    survey, trials, tables = Survey(), np.arange(40) % 10, []
    for kept in (trials >= 0, trials > 0):
        with pm.Model() as model:
            pm.Binomial(
                "y",
                trials[kept],
                logit_p=survey.field(free=False)[kept],
                observed=trials[kept] // 2,
            )
        tables.append(demf.score_fits({"A": (quiet_fit(model, 20), model)}, random_seed=0))
    assert_allclose(*(table["SCRPS"] for table in tables), atol=0.1)


class Weather:
    """Twelve days at six sites, with a spatial field beside the passing one."""

    def __init__(self, order=(1, 2, 1), basis="linear", likelihood=None):
        rng, self.order = np.random.default_rng(0), order
        self.days = pd.date_range("2022-01-01", periods=12)
        self.domain = demf.Domain(square(3), self.days, time_basis=basis)
        self.points, self.t = np.tile(rng.random((6, 2)), (12, 1)), np.repeat(range(12), 6)
        self.y = rng.poisson(3, 72).astype(float)
        with pm.Model() as self.model:
            u = demf.DEMF("u", self.domain, order, **THETA)
            v = demf.Matern("v", self.domain.mesh, sigma=0.5, range_space=1)
            eta = demf.project(u, self.points, self.days[self.t]) + demf.project(v, self.points)
            eta, noise = pm.Normal("level", 0, 3) + eta, pm.HalfNormal("noise")
            if likelihood:
                likelihood("y", eta, noise, observed=self.y)
            else:
                pm.Normal("y", eta, noise, observed=self.y)

    def scores(self, **options):
        options = {"origins": self.days[[5, 10]], "horizons": [1, 2, 4]} | QUIET | options
        return demf.score_forecasts(posterior_of(noise=[0.5, 0.7, 3]), self.model, **options)


@pytest.mark.parametrize(
    ("order", "window"), [((1, 2, 1), None), ((1, 0, 2), 3), ((2, 2, 0), 2), ((1.5, 2, 0), 1)]
)
def test_forecasts_equal_kriging(order, window):
    case = Weather(order, "exact")
    a, b = (
        case.domain.projector(case.points, case.days[case.t]),
        case.domain.mesh.projector(case.points),
    )
    days = demf.Domain(case.domain.mesh, np.arange(12.0), time_basis="exact")
    fast = a @ dense_covariance(days, order, **THETA) @ a.T
    slow, noise = 9 + b @ matern_covariance(case.domain.mesh, 0.5, 1) @ b.T, 0.49 * np.eye(72)
    rest = case.y - slow @ np.linalg.solve(slow + fast + noise, case.y)

    found = case.scores(window=window, fields="u")
    assert found["n"].values.tolist() == [[6, 6, 12], [6, 0, 0]]
    assert found["CRPS"][1, 1:].isnull().all()
    for origin, horizon, leads in ((5, 1, [1]), (5, 4, [3, 4]), (10, 1, [1])):
        past = (case.t <= origin) & (case.t > origin - (window or 99))
        new, total = np.isin(case.t - origin, leads), fast + noise
        gain = np.linalg.solve(total[past][:, past], total[past][:, new]).T
        sd = np.sqrt(np.diag(total[new][:, new] - gain @ total[past][:, new]))
        expected = demf.score(rest[new], mean=gain @ rest[past], sd=sd).mean()
        cell = found.sel(origin=case.days[origin], horizon=horizon)
        assert_allclose(cell[list(expected)].to_dataarray(), expected.to_dataarray(), rtol=1e-6)


@pytest.mark.parametrize("basis", slow_except(["linear", "quadratic"], "linear"))
def test_simulated_forecasts_agree_with_the_normal_ones(basis):
    def disguised(name, mu, sigma, observed):
        return pm.StudentT(name, nu=1e6, mu=mu, sigma=sigma, observed=observed)

    exact, simulated = (
        Weather(basis=basis, likelihood=x).scores(window=4) for x in (None, disguised)
    )
    for name in ("CRPS", "SCRPS", "MAE", "LS"):
        assert_allclose(simulated[name], exact[name], rtol=0.1, err_msg=name)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": ["2022-01-12"]}, "2022-01-12.*no observations within the `horizons`"),
        ({"origins": ["2021-12-31"]}, "no observations within the `window`"),
        ({"origins": [3]}, "`origins` holds numbers"),
        ({"horizons": [2, 1]}, "`horizons` must be positive and increase"),
        ({"fields": "v"}, r"`fields` must name DEMF.*\['u'\]"),
        ({"var_name": "z"}, r"`var_name` must be one of.*\['y'\]"),
    ],
)
def test_bad_forecast_requests(options, message):
    with pytest.raises(ValueError, match=message):
        Weather().scores(**options)
