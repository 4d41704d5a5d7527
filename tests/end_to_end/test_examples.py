"""The examples, and the analyses that the benchmarks share."""

import arviz as az
import cod
import cod_biomass
import diffusion
import global_temperature
import gridded
import numpy as np
import pandas as pd
import piemonte
import problems
import pymc as pm
import pytest
from cases import SHARED, needs_shared, shared_mesh
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf import demo

pytestmark = pytest.mark.slow


def test_demo(tmp_path):
    assert demo._main(tmp_path) < 0.3
    assert (tmp_path / "demo.png").is_file()


def test_separable_models_fade_and_the_others_diffuse():
    """Monte Carlo error leaves an sd of 0.016 in a forecast's mean."""
    for name, (now, *later) in diffusion.forecasts(side=13).items():
        order, range_time = diffusion.MODELS[name]
        for lag, mean in enumerate(later, 1):
            fade = np.vdot(now, mean) / np.vdot(now, now)
            if name in "AC":
                expected = demf.correlation(order, 0, lag, range_space=4, range_time=range_time)
                assert np.sqrt(np.mean((mean - expected * now) ** 2)) < 0.025
            else:
                assert (mean - fade * now).std() > 0.06
                assert np.diff(mean).std() / mean.std() < 0.7 * np.diff(now).std() / now.std()


def test_gaps_in_a_gridded_table_are_filled(monkeypatch):
    rng, (x, y) = np.random.default_rng(0), np.indices((30, 24)).reshape(2, -1)
    truth = 280 + np.sin(x / 4 + y / 9) + rng.normal(0, 0.1, len(x))
    gaps = np.hypot(x - 8, y - 7) < 4
    table = pd.DataFrame({"east": 7 + x / 10, "north": -y / 8, "k": np.where(gaps, np.nan, truth)})
    monkeypatch.delitem(gridded.CANDIDATES, "the same, but rough")
    found = gridded.main(table.sample(frac=1, random_state=0), list(table)).sort_index()
    scores = gridded.scores(found["mean"], found["sd"], truth[gaps])
    assert scores["rmse"] < 0.2
    assert scores["coverage"] > 0.85


@needs_shared
def test_piemonte(tmp_path):
    scores = piemonte.main(SHARED / "data/piemonte", ["A"], tmp_path)["A"]
    assert scores["rmse"] < 0.45
    assert 0.92 < scores["coverage"] < 0.98


@needs_shared
@pytest.mark.parametrize(("data", "names"), [("monthly", ["baseline", "B"]), ("daily", ["B"])])
def test_global_temperature(data, names, tmp_path, monkeypatch):
    whole = global_temperature.cleaned
    monkeypatch.setenv("PYMC_DEMF_DATA", str(SHARED / "data"))
    monkeypatch.setattr(global_temperature, "cleaned", lambda rows: whole(rows)[::23])
    table, scores = global_temperature.main(data, names, 30, tmp_path)
    assert table["LCPO"].idxmin() == "B"
    assert table["R2"]["B"] > 0.6
    assert (scores["B"]["n"] > 0).all()
    assert (tmp_path / f"{data}_B.png").is_file()


@needs_shared
def test_cleaning_drops_a_summer_in_the_antarctic_winter_and_keeps_the_plateau(monkeypatch):
    monkeypatch.setenv("PYMC_DEMF_DATA", str(SHARED / "data"))
    rows = global_temperature.cleaned(demf.datasets.load("daily_temperature"))
    assert rows.y[rows.lat < -62].max() < 1
    assert rows.y.min() == -71
    assert len(rows) > 129_550


SDMTMB_INDEX = [936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750]


@needs_shared
def test_the_cod_examples_intervals_hold_sdmtmbs_index(tmp_path):
    table = cod_biomass.main(SHARED / "data/pcod", tmp_path)
    assert ((table[0.025] < SDMTMB_INDEX) & (table[0.975] > SDMTMB_INDEX)).all()


@needs_shared
def test_on_sdmtmbs_vertices_the_cod_index_is_its_own():
    """Its index has no spread of the parameters in it, so it is held against the median."""
    tonnes = problems.cod_index(problems.first_tows(10))
    assert_allclose(tonnes.median(("chain", "draw")), SDMTMB_INDEX, rtol=0.1)


@needs_shared
def test_cod_from_its_csv(tmp_path):
    assert cod.main(SHARED / "data/pcod/pcod.csv", ["fit", "advi"], tmp_path)["fit"]["advi"] > 0.95


def cod_parameters(idata):
    logs = [np.log(idata.posterior[name].values.ravel()) for name in cod.PARAMETERS[:3]]
    return np.column_stack([*logs, idata.posterior["beta"].values.reshape(-1, 3)])


@needs_shared
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_on_cod_nuts_matches_the_reference_and_the_other_ways_match_nuts():
    """One test, so that NUTS runs once. The reference is known to 0.1 sd, and so is this run."""
    tows = pd.read_csv(SHARED / "data/pcod/pcod.csv")
    model = cod.presence_model(tows, shared_mesh("reference/meshes/pcod"))
    exact = cod_parameters(idata := cod.nuts(model))
    mean, sd = [0.88, 3.95, 4.9, 1.4, -2.43, -1.81], np.array([0.17, 0.29, 0.7, 0.7, 0.24, 0.16])
    assert (np.abs(exact.mean(axis=0) - mean) < 3 * np.hypot(0.1, 0.1) * sd).all()
    assert az.summary(idata, var_names=cod.PARAMETERS, round_to=4).r_hat.max() <= 1.01
    assert idata.sample_stats["diverging"].mean() < 0.01
    assert -1100 < az.loo(pm.compute_log_likelihood(idata, model=model)).elpd < -900

    for way, other in {"fit": cod.fit(model), "ADVI": cod.marginal_advi(model, steps=400)}.items():
        errors = np.abs(cod_parameters(other).mean(axis=0) - exact.mean(axis=0))
        assert (errors < 0.5 * exact.std(axis=0)).all(), way
    maps = [cod.mean_logit(x, model, tows) for x in (idata, cod.advi(model))]
    assert np.corrcoef(maps)[0, 1] > 0.95
