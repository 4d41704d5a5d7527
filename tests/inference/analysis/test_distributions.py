"""Each of PyMC's distributions, in each form, against dense algebra and the manual's table."""

import distributions
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import Survey, finite_gradient, marginal_likelihood, quiet_fit, slow_except
from numpy.testing import assert_allclose
from scipy import sparse

import pymc_demf as demf
from pymc_demf.ops.interpreter.interpreted import Interpreted, simplified

S = Survey()
QUICK = [("Gamma", "censored"), ("Rice", "plain"), ("Bernoulli", "censored"), ("Laplace", "plain")]
QUICK += [("Uniform", "plain"), ("DiscreteUniform", "plain"), ("Poisson", "truncated")]
TABLE = distributions.table_in_manual()
RING = np.roll(np.eye(8, dtype=int), 1, 0) + np.roll(np.eye(8, dtype=int), -1, 0)
needs_pymc_6 = pytest.mark.skipif(pm.__version__ < "6", reason="the table is made with PyMC 6")


@needs_pymc_6
def test_no_distribution_is_forgotten():
    listed = {*distributions.RECIPES, *" ".join(distributions.OTHERS.values()).split()}
    assert distributions.known_to_pymc() <= listed
    assert set(distributions.CASES) <= set(TABLE)


@pytest.mark.filterwarnings("ignore:The `sigma` of the pm.ICAR", "ignore:Scan return signature")
@pytest.mark.parametrize(("name", "form"), slow_except(distributions.CASES, *QUICK))
def test_the_table_is_true(name, form):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        assert distributions.outcome(name, form) == TABLE[name, form]


@pytest.mark.slow
@pytest.mark.parametrize("case", [("DiscreteUniform", "plain"), ("Poisson", "truncated")])
def test_sample_runs_whatever_fit_does(case):
    distributions.run_both_ways(*case, TABLE[case])


@pytest.mark.parametrize("function", [pt.gammainc, pt.gammaincc, pt.betainc])
def test_incomplete_functions_have_second_derivatives(function):
    x, at = pt.dvector(), np.array([2.5, 1.7, 0.4])
    [y] = simplified([function(*(x[i] for i in range(function is not pt.betainc, 3)))])
    first = pt.grad(y, x)
    found = Interpreted([x], [y, first, *(pt.grad(first[i], x) for i in range(3))].copy)
    assert_allclose(found(at)[1], finite_gradient(lambda x: found(x)[0], at), atol=1e-8)
    assert_allclose(found(at)[2:], finite_gradient(lambda x: found(x)[1], at), atol=1e-7)


def test_an_observation_at_the_starting_mean_is_no_special_point():
    def value(shift):
        with pm.Model():
            y = np.maximum(S.y, 0) + shift
            pm.SkewNormal("y", mu=S.field(free=False), sigma=1, alpha=2, observed=y)
            return marginal_likelihood(None)

    assert_allclose(value(0), value(1e-9), atol=1e-6)


def test_a_zero_sum_of_one_level_is_zero():
    with pm.Model() as model:
        z = pm.ZeroSumNormal("z", pm.LogNormal("s"), shape=1)
        pm.Normal("y", S.field(free=False) + z[0], 0.5, observed=S.y)
    assert (quiet_fit(model, 20).posterior["z"] == 0).all()


def test_a_car_with_sparse_neighbours_can_stay_a_hyperparameter():
    with pm.Model() as model:
        areas = pm.CAR(
            "areas", np.zeros(8), sparse.csr_matrix(1.0 * RING), 0.5, pm.LogNormal("tau")
        )
        pm.Normal("y", areas[np.arange(40) % 8] + S.field(free=False), 1, observed=S.y)
    assert {x.name for x in demf.marginalize(model).free_RVs} == {"tau", "areas"}


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_a_transform_from_pymc_dims_is_kept():
    import pymc.dims as pmd
    from pymc.dims.distributions.transforms import log_transform

    fits = []
    for named in (True, False):
        with pm.Model(coords={"term": ["a"]}) as model:
            if named:
                b = pmd.Normal("b", 0, 1, dims="term", default_transform=log_transform).values
            else:
                b = pm.HalfNormal("b", dims="term")
            pm.Normal("y", S.field(free=False) + b[0], 0.5, observed=S.y - 3)
        fits.append(quiet_fit(model).posterior["b"])
    assert_allclose(*(x.quantile([0.1, 0.5, 0.9]) for x in fits), rtol=0.1)


@pytest.mark.parametrize(
    ("w", "message"),
    [
        (RING, "power of `sigma`"),
        (np.kron(np.eye(2, dtype=int), 1 - np.eye(4, dtype=int)), "2 unconnected parts"),
    ],
)
def test_a_misleading_icar_is_warned_of(w, message):
    with pm.Model() as model:
        areas = pm.ICAR("areas", W=w, sigma=pm.HalfNormal("s") if w is RING else 1)
        pm.Normal("y", areas[np.arange(40) % 8] + S.field(free=False), 1, observed=S.y)
    with pytest.warns(UserWarning, match=message):
        demf.marginalize(model)
