"""sdmTMB's analyses as formulas, against the same models by hand and against sdmTMB."""

from importlib import import_module

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import SHARED, laplace, needs_shared, plan_of, shared_mesh, slow_except

import pymc_demf as demf

pytestmark = needs_shared
LINEAR = [
    "yearly",
    "yearly_fine",
    "autoregressive",
    "random_walk",
    "delta_gamma",
    "smooth",
    "time_varying",
    "varying_slope",
    "anisotropy",
    "poisson_link",
    "hooks",
]


@pytest.mark.filterwarnings("ignore:Data in catch contains missing")
@pytest.mark.parametrize("name", slow_except(LINEAR, "time_varying", "anisotropy"))
def test_the_marginal_likelihood_is_that_of_the_model_by_hand(name):
    module, found = import_module("formulas"), []
    by_hand, as_formula = plan_of(module.BY_HAND[name]()), plan_of(module.CASES[name]())
    own = by_hand.model.hyperparameters
    values = {k: 1.1 * x + 0.1 for k, x in zip(own.names, own.start, strict=True)}
    assert set(as_formula.model.hyperparameters.names) == set(values)
    for plan in (by_hand, as_formula):
        found.append(
            laplace.laplace(plan, [values[k] for k in plan.model.hyperparameters.names]).value
        )
    assert found[1] == pytest.approx(found[0], abs=1e-5)


@pytest.mark.filterwarnings("ignore:'depth' lies outside")
def test_the_depth_smooth_lies_within_sdmtmbs_band():
    cod, theirs = (
        pd.read_csv(SHARED / x)
        for x in ("data/pcod/pcod.csv", "reference/sdmtmb/smooth_effect.csv")
    )
    with pm.Model() as model:
        sigma, range_space = demf.PCSigma("sigma", 5, 0.05), demf.PCRange("range", 5, 0.05)
        demf.Matern(
            "omega", shared_mesh("reference/meshes/cod_20km"), sigma=sigma, range_space=range_space
        )
        mean = pm.math.exp(demf.linear_predictor("eta", "s(depth) + omega(X, Y)", cod))
        demf.Tweedie(
            "y", mean, pm.LogNormal("phi", 2, 1), pm.Uniform("power", 1, 2), observed=cod.density
        )
    idata = demf.fit(model, 400, 0, progressbar=False)
    ours = demf.effect(idata, "eta", "depth", model, data={"depth": theirs.depth})
    assert np.abs((ours["median"] - theirs.est) / theirs.est_se).max() < 1.96
