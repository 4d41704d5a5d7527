"""Every option of the family, by every route, against dense algebra."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from cases import (
    Noise,
    between_knots,
    check_gradient,
    check_posterior,
    fixed_effects,
    quiet_fit,
    slow_except,
)
from family import CASES, field_of
from numpy.testing import assert_allclose
from scipy import sparse
from symbolic import check_whitening

import pymc_demf as demf
from pymc_demf.gmrf.prior.methods import draw
from pymc_demf.gmrf.prior.reader import FieldReader
from pymc_demf.gmrf.solvers import groups
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.posterior import Prior

ROUTES = [(name, method) for name, case in CASES.items() for method in case.methods]
# The costlier checks run on these in the quick suite, and on all the others in the slow one.
QUICK = [
    "real powers, cyclic",
    "fractional",
    "estimated order",
    "exact 2",
    "quadratic 2",
    "barrier",
    "sum to zero",
    "all vary",
]


@pytest.mark.parametrize(("name", "method"), ROUTES)
def test_draws_and_precision(name, method):
    case, (field, theta) = CASES[name], field_of(CASES[name])
    root, cov = (
        np.array([draw(field, method, theta, z) for z in np.eye(field.size)]),
        case.covariance(),
    )
    assert_allclose(root.T @ root, cov, atol=1e-9 * cov.max())
    arguments = case.arguments(case.values)
    if method == "cholesky" and not arguments.pop("sum_to_zero"):
        inverse = np.linalg.inv(demf.precision(**arguments).toarray())
        assert_allclose(inverse, cov, atol=1e-9 * cov.max())


@pytest.mark.parametrize(
    ("name", "method"), slow_except(ROUTES, *(x for x in ROUTES if x[0] in QUICK))
)
def test_density_whitening_and_their_gradients(name, method):
    case = CASES[name]
    check_whitening(
        lambda values: demf.DEMF.dist(**case.arguments(values), method=method),
        case.values,
        case.covariance(),
    )


@pytest.mark.parametrize("name", slow_except(CASES, *QUICK))
def test_every_solver_that_takes_it(name, monkeypatch):
    case, (field, theta), rng = CASES[name], field_of(CASES[name]), np.random.default_rng(0)
    a = sparse.coo_array(case.domain.projector(*case.rows()))
    design = Design((field,), 25, a.row.astype(np.int64), a.col.astype(np.int64))
    prior = Prior(rng.normal(size=25), theta, a.data, *fixed_effects(rng, 25))
    solvers = [solver for solver in groups.SOLVERS if solver.cost(design)]
    assert len(solvers) >= len(case.methods)
    for solver in solvers:
        monkeypatch.setattr(groups, "SOLVERS", (solver,))
        check_posterior(design, prior, np.append(0, rng.uniform(0.1, 5, 24)), [case.covariance()])
        check_gradient(design, prior, rng)


# Quadratic splines have coefficients of their own beyond an end, and are tested with `predict`.
AT_KNOTS = [name for name, x in CASES.items() if not x.period and "quadratic" not in name]


@pytest.mark.parametrize("name", slow_except(AT_KNOTS, *(x for x in QUICK[1:] if x in AT_KNOTS)))
def test_forecasts_equal_kriging_on_a_longer_domain(name):
    case, (field, theta) = CASES[name], field_of(CASES[name])
    steps, more = np.diff(case.times), 9 if field.time_basis == "exact" else 40
    knots = np.concatenate([[steps[0]] * more, steps, [steps[-1]] * more]).cumsum()
    given = dict(case.given)
    if "range_time" in given:
        given["range_time"] = np.pad(given["range_time"], more, mode="edge")
    longer = replace(case, times=np.append(0, knots), given=given, sum_to_zero=False)
    times = np.array([-3 * steps[0], -0.5 * steps[0], 3.1, 3 + 2 * steps[-1], 3 + 7.5 * steps[-1]])
    point = case.rows()[0][:1]
    new = longer.domain.projector(point, times + more * steps[0]).toarray()
    cov, known = longer.covariance(), slice(more * case.mesh.size, -more * case.mesh.size)
    gain = np.linalg.solve(cov[known, known], cov[known] @ new.T).T

    reader, n = FieldReader(field, point, times), field.size
    [(_, matrix)] = reader.chunks()
    units = np.eye(n + 24 * case.mesh.size)
    maps = np.array([matrix @ reader.extend(e[:n], theta, Noise(e[n:])) for e in units]).T
    assert_allclose(maps[:, :n], gain, atol=1e-6)
    assert_allclose(maps[:, n:] @ maps[:, n:].T, (new @ cov - gain @ cov[known]) @ new.T, atol=1e-6)


# Compiling takes minutes for each, so samplers get one case of each temporal process and method.
SAMPLED = ["real powers, cyclic", "fractional", "spherical", "pace varies, exact", "all vary"]


@pytest.mark.slow
@between_knots
@pytest.mark.parametrize("name", SAMPLED)
def test_nuts_advi_fit_and_predict_agree(name):
    """The same model by each way of fitting, compared on predictions and forecasts."""
    case, quiet = CASES[name], {"random_seed": 0, "progressbar": False}
    with case.model("poisson") as model:
        nuts = pm.sample(600, tune=250, chains=2, cores=2, target_accept=0.9, **quiet)
        steps = {"obj_optimizer": pm.adam(learning_rate=0.01), "total_grad_norm_constraint": 10}
        advi = pm.fit(6000, **steps, **quiet)
        fits = [nuts, quiet_fit(model), advi.sample(1000, random_seed=0)]
        points, times = case.rows()[0][:4], [0.3, 2.5, 3.2, -1]
        exact, fast, rough = (
            demf.predict(idata, "u", points, times, summary=True, random_seed=0) for idata in fits
        )
        demf.conditional("new", model["u"], points, times)
        new = pm.sample_posterior_predictive(nuts, var_names=["new"], **quiet)
        prior = pm.sample_prior_predictive(5, var_names=["u"], random_seed=0).prior
    assert nuts.sample_stats["diverging"].mean() < 0.02
    assert prior["u"].shape == (1, 5, *case.domain.shape)
    assert_allclose((fast["mean"] - exact["mean"]) / exact["sd"], 0, atol=0.25)
    assert_allclose(fast["sd"], exact["sd"], rtol=0.2)
    assert_allclose((rough["mean"] - exact["mean"]) / exact["sd"], 0, atol=0.75)
    again = new.posterior_predictive["new"].mean(("chain", "draw")).values
    assert_allclose((again - exact["mean"]) / exact["sd"], 0, atol=0.2)
