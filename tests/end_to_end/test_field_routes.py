"""Drifting fields and rough fields, on workers and through files."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import local_client, square
from numpy.testing import assert_allclose

import pymc_demf as demf

pytestmark = pytest.mark.slow
QUIET = {"random_seed": 1, "progressbar": False}
DOMAIN = demf.Domain(square(5), [0, 1, 2, 4, 5])


def model_of(kind):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((200, 2)), columns=["x", "y"])
    rows = rows.assign(day=rng.choice([0, 1, 2, 4, 5], 200))
    counts = rng.poisson(np.exp(np.sin(4 * (rows.x - 0.1 * rows.day)) * np.cos(3 * rows.y)))
    scales = {"sigma": 0.6, "range_space": 0.8}
    with pm.Model() as model:
        if kind == "drifting":
            velocity = pm.Normal("velocity", 0, 0.1, shape=2)
            demf.DEMF("u", DOMAIN, **scales, range_time=20, velocity=velocity)
        else:
            shape = {"order": pm.Uniform("order", 1.2, 1.9), "rho": pm.Uniform("rho", -0.9, 0.9)}
            demf.Matern("u", DOMAIN, **scales, **shape, in_time="ar1", method="rational")
        eta = demf.linear_predictor("eta", "u(x, y, day)", rows, scale=0.3)
        pm.Poisson("n", pm.math.exp(eta), observed=counts)
    return model


@pytest.mark.parametrize("kind", ["drifting", "rough"])
def test_workers_checkpoints_and_files_give_the_same_forecast(kind, tmp_path):
    model, path = model_of(kind), tmp_path / "fit.nc"
    fits = [demf.fit(model, 50, checkpoint=tmp_path / "fit.jsonl", **QUIET) for _ in range(2)]
    with local_client(2) as pool:
        fits.append(demf.fit(model, 50, executor=pool, **QUIET))
    demf.save(path, fits[0], DOMAIN)
    later = {"x": [0.2, 0.7], "y": 0.5, "day": 7}
    first, *others = (
        demf.predict(x, "eta", data=later, model=model, **QUIET)
        for x in (*fits, demf.load(path)[0])
    )
    for other in others:
        assert_allclose(other, first, atol=1e-4)
    scores = demf.score_forecasts(fits[0], model, origins=[4], horizons=[1], progressbar=False)
    assert np.isfinite(scores["CRPS"]).all()
