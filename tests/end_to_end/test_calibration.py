"""Simulations with known parameters."""

import numpy as np
import pymc as pm
import pytest
from cases import MODELS, THETA, Survey, between_knots, quiet_fit, square
from scipy import stats

import pymc_demf as demf
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.methods import draw

pytestmark = pytest.mark.slow
TRUTH = {"sigma": 1.5, "range_space": 0.5, "range_time": 6.0}
DOMAIN = demf.Domain(square(13), np.arange(50.0))


def vague_priors():
    return {
        "sigma": demf.PCSigma("sigma", upper=10, prob=0.05),
        "range_space": demf.PCRange("range_space", lower=0.05, prob=0.05),
        "range_time": demf.PCRange("range_time", lower=0.5, prob=0.05, dim=1),
    }


def assert_recovered(idata, truth):
    for name, value in truth.items():
        errors = np.log(idata.posterior[name].values / value)
        assert abs(errors.mean()) < 3 * errors.std() < 0.6, name


@pytest.mark.parametrize("order", MODELS.values())
def test_nuts_and_fit_recover_the_parameters(order):
    rng = np.random.default_rng(0)
    field = pm.draw(demf.DEMF.dist(DOMAIN, order, **TRUTH), random_seed=rng)
    with pm.Model():
        demf.DEMF("u", DOMAIN, order, **vague_priors(), observed=field)
        idata = pm.sample(200, tune=200, chains=2, cores=2, random_seed=0, progressbar=False)
    assert_recovered(idata, TRUTH)

    points, times = rng.random((12000, 2)), rng.integers(0, 50, 12000)
    y = DOMAIN.projector(points, times) @ field.ravel() + rng.normal(0, 0.1, 12000)
    with pm.Model() as model:
        mu = demf.project(demf.DEMF("u", DOMAIN, order, **vague_priors()), points, times)
        pm.Normal("y", mu, pm.HalfNormal("noise"), observed=y)
    assert_recovered(quiet_fit(model, 400, field_memory=0), TRUTH | {"noise": 0.1})


def trend(theta, x):
    east = DOMAIN.mesh.vertices[:, 0] - 0.5
    return theta | {"range_space": theta["range_space"] * pm.math.exp(x * east)}


# How x enters, its true value, its prior, and the largest posterior sd that counts as a recovery.
OPTIONS = {
    "varying range": (trend, 1.2, lambda: pm.Normal("x"), 0.15),
    "anisotropy": (
        lambda theta, x: theta | {"anisotropy": x},
        np.array([0.6, -0.4]),
        lambda: pm.Normal("x", shape=2),
        0.1,
    ),
    "non-separability": (
        lambda theta, x: theta | {"order": (1, 2 * x, 2 - x)},
        0.6,
        lambda: pm.Beta("x", 1, 1),
        0.1,
    ),
}


@pytest.mark.parametrize("name", OPTIONS)
def test_fit_recovers_an_option(name):
    (arguments, truth, prior, widest), rng, n = OPTIONS[name], np.random.default_rng(0), 3000
    domain = demf.Domain(DOMAIN.mesh, np.arange(20.0))
    field = pm.draw(demf.DEMF.dist(domain, **arguments(TRUTH, truth)), random_seed=rng)
    points, times = rng.random((n, 2)), rng.choice(domain.times, n)
    y = domain.projector(points, times) @ field.ravel() + rng.normal(0, 0.1, n)
    with pm.Model() as model:
        u = demf.DEMF("u", domain, **arguments(vague_priors(), prior()))
        pm.Normal("y", demf.project(u, points, times), pm.HalfNormal("noise"), observed=y)
    errors = quiet_fit(model, 400, field_memory=0).posterior["x"].values[0] - truth
    assert (np.abs(errors.mean(axis=0)) < 3 * errors.std(axis=0)).all()
    assert (errors.std(axis=0) < widest).all()


@between_knots
def test_intervals_cover_at_their_nominal_rate():
    """With truths drawn from the prior, each truth's rank in its posterior is uniform."""
    survey, rng, repeats = Survey(), np.random.default_rng(0), 50
    longer, point = demf.Domain(survey.domain.mesh, np.arange(6.0)), [[0.4, 0.6]] * 2
    ranks = []
    for _ in range(repeats):
        truth = {name: x * rng.lognormal(0, 0.4) for name, x in (THETA | {"noise": 0.3}).items()}
        field, theta = Field.space_time(longer, (1, 2, 1)), np.array([*truth.values()][:3])
        u = draw(field, "modal", theta, rng.normal(size=field.size))
        beta = rng.normal([0.5, 0], 2)
        mu = beta[0] + beta[1] * survey.x + survey.a @ u[:64]
        survey.y = rng.normal(mu, truth["noise"])
        model = survey.gaussian_model()
        idata = demf.fit(model, 200, rng, progressbar=False)
        draws = [idata.posterior[name].values[0, :, None] for name in truth]
        draws += [
            idata.posterior["beta"][0],
            demf.predict(idata, model["u"], point, [1.5, 4], random_seed=rng)[0],
        ]
        known = [*truth.values(), *beta, *longer.projector(point, [1.5, 4]) @ u]
        ranks.append((np.hstack(draws) < known).mean(axis=0))
    for level in (0.5, 0.9):
        covered = (np.abs(np.array(ranks) - 0.5) < level / 2).sum(axis=0)
        low, high = stats.binom.interval(0.999, repeats, level)
        assert ((low <= covered) & (covered <= high)).all()
        assert abs(covered.mean() / repeats - level) < 0.06
