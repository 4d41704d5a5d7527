"""Fits within a limit of memory."""

import gc
import tracemalloc

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from cases import assert_same_posterior, long_model, quiet_fit, square
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.gmrf.solvers import groups
from pymc_demf.gmrf.solvers.tridiagonal import steps
from pymc_demf.results.groups import groups_of


def with_peak_memory(function, *arguments, **options):
    gc.collect()  # so that no earlier model is released, with its caches, during the call
    tracemalloc.start()
    try:
        return function(*arguments, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("order", "counts", "levels", "share", "most_passes"),
    [
        ((1, 2, 1), False, False, 0.6, 2),
        ((1, 2, 1), False, True, 0.75, 2),
        ((2, 2, 0), False, False, 0.6, 2),
        ((2, 2, 0), True, True, 0.8, 4),
    ],
)
@pytest.mark.slow
def test_the_density_and_gradient_keep_to_the_limit(
    order, counts, levels, share, most_passes, monkeypatch
):
    model, knots, factorise = long_model(order, counts, levels), [], steps.factorise

    def counted(own, incoming):
        knots.append((own.pattern.plan.n_blocks - 1) * order[0])
        return factorise(own, incoming)

    monkeypatch.setattr(steps, "factorise", counted)
    monkeypatch.setattr(groups, "SOLVERS", (groups.BlockTridiagonal,))

    def evaluate(memory):
        marginal = demf.marginalize(model, "all", memory=memory)
        function = marginal.logp_dlogp_function(ravel_inputs=True, mode="FAST_COMPILE")
        function.set_extra_values({})
        return np.append(*function(np.full(len(marginal.free_RVs), 0.1)))

    evaluate(None)
    expected, whole = with_peak_memory(evaluate, None)
    knots.clear()
    found, peak = with_peak_memory(evaluate, share * whole)
    assert peak < share * whole
    assert 1 < sum(knots) / 120 <= most_passes
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
def test_a_fit_and_the_work_on_it_keep_to_the_limit():
    model, limit = long_model(vertices=280), 110e6

    def everything(memory):
        idata = quiet_fit(model, 12, memory=memory)
        new = demf.predict(idata, "u", [0, 0], [3, 60], model, random_seed=0)
        checked = demf.leave_one_out(idata, model, progressbar=False)
        return groups_of(idata)["posterior"]["beta"], new, checked.leave_one_out["y_mean"]

    expected, whole = with_peak_memory(everything, None)
    found, peak = with_peak_memory(everything, limit)
    assert peak < demf.estimate_cost(model, 12, memory=limit).memory <= limit < whole
    for one, other in zip(found, expected, strict=True):
        xr.testing.assert_allclose(one, other, 1e-5, 1e-5)


@pytest.mark.slow
def test_a_drifting_field_keeps_to_a_limit():
    rng, domain = np.random.default_rng(0), demf.Domain(square(12), range(100))
    with pm.Model() as model:
        velocity = pm.Normal("velocity", 0, 0.1, shape=2)
        u = demf.DEMF("u", domain, sigma=1, range_space=0.5, range_time=9, velocity=velocity)
        mean = demf.project(u, rng.random((2000, 2)), rng.uniform(0, 99, 2000))
        pm.Normal("y", mean, observed=rng.normal(size=2000))

    def evaluate(memory):
        marginal = demf.marginalize(model, memory=memory)
        function = marginal.logp_dlogp_function(ravel_inputs=True, mode="FAST_COMPILE")
        function.set_extra_values({})
        return np.append(*function(np.array([0.1, -0.05])))

    evaluate(None)
    expected, whole = with_peak_memory(evaluate, None)
    found, peak = with_peak_memory(evaluate, 0.7 * whole)
    assert peak < 0.7 * whole
    assert_allclose(found, expected, rtol=1e-8)


def test_too_little_is_refused_with_the_least_that_would_do():
    model = long_model()
    with pytest.raises(MemoryError, match=r"needs at least.*`memory` is.*Raise it to"):
        demf.marginalize(model, memory=1e6)
    assert "more than `memory`" in str(demf.estimate_cost(model, memory=1e6))
    with pytest.raises(ValueError, match="`memory` must"):
        demf.fit(model, memory=0)


@pytest.mark.slow
def test_a_sharp_posterior_takes_few_evaluations():
    model = long_model(knots=40)
    frugal, usual = (quiet_fit(model, 2000, field_memory=0, proposals=x) for x in (None, 128))
    assert frugal.sample_stats.attrs["n_gradients"] < 30
    names = ["sigma", "range_space", "range_time", "noise", "beta"]
    assert_same_posterior(frugal, usual, names, shift=0.15, ratio=0.1)
