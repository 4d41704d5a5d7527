"""The arguments of `pm.sample`, on each of `sample`'s routes."""

import logging

import numpy as np
import pymc as pm
import pytest
from cases import Survey
from numpy.testing import assert_allclose
from scipy import stats

import pymc_demf as demf
from pymc_demf.inference.sampling import independent
from pymc_demf.inference.sampling.finishing import most_draws

S = Survey(12)
SHORT = {"chains": 2, "tune": 3, "cores": 1, "random_seed": 0, "progressbar": False}
# An argument that only PyMC can honour rules out the independent proposals.
ROUTES = {
    "proposals": {},
    "marginal": {"callback": lambda **_: None},
    "whole": {"idata_kwargs": {"include_transformed": True}},
}


def model_of(spiky=False):
    with pm.Model() as model:
        u = demf.Matern("u", S.domain.mesh, sigma=1, range_space=1)
        shift = pm.NormalMixture("shift", np.ones(5) / 5, np.arange(5), 0.002) if spiky else 0
        mu = pm.Deterministic("mu", shift + demf.project(u, S.points))
        pm.Normal("y", mu, pm.LogNormal("noise", 0, 0.1), observed=S.y)
    return model


@pytest.fixture
def short_paths(monkeypatch):
    monkeypatch.setattr("pymc_demf.inference.sampling.hamiltonian._MAX_STEPS", 4)


@pytest.mark.parametrize("route", ROUTES)
def test_the_result_is_shaped_alike_on_every_route(route, short_paths):
    asked = {"log_likelihood": True, "dims": {"mu": ["site"]}, "coords": {"site": range(5, 17)}}
    options = ROUTES[route] | {"idata_kwargs": asked | ROUTES[route].get("idata_kwargs", {})}
    idata = demf.sample(model_of(), 4, var_names=["mu", "noise"], **SHORT, **options)
    assert route in idata.sample_stats.attrs["route"]
    posterior = idata.posterior
    assert set(posterior.data_vars) == {"mu", "noise"}
    expected = stats.norm.logpdf(S.y[0], posterior["mu"].sel(site=5), posterior["noise"])
    assert_allclose(idata.log_likelihood["y"][..., 0], expected)


@pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")
@pytest.mark.parametrize("route", ["marginal", "whole"])
@pytest.mark.parametrize("form", ["by variable", "by chain"])
def test_initial_values_in_every_form(route, form, short_paths):
    model = model_of(spiky=True)
    one = {model["shift"]: 1, "noise_log__": 0.1, "u": np.zeros(16)}
    starts = one if form == "by variable" else [one, {"shift": 3}]
    idata = demf.sample(model, 3, initvals=starts, **SHORT, **ROUTES[route])
    assert_allclose(idata.posterior["shift"][:, -1], [1, 1 if starts is one else 3], atol=0.05)


def test_initial_values_start_the_search_for_proposals_and_leave_the_model_alone():
    model = model_of(spiky=True)
    idata = demf.sample(model, 5, initvals={"shift": 1.0}, **SHORT | {"tune": None})
    assert "proposals" in idata.sample_stats.attrs["route"]
    assert_allclose(idata.posterior["shift"], 1, atol=0.05)
    assert model.rvs_to_initial_values[model["shift"]] is None


def test_what_cannot_be_honoured_is_named():
    with pytest.warns(UserWarning, match="no use for `max_treedepth`, `target_accept`"):
        demf.sample(model_of(), 3, nuts={"target_accept": 0.9}, max_treedepth=4, **SHORT)
    with pytest.warns(UserWarning, match=r"`initvals` for \['nois'\] cannot be used"):
        demf.sample(model_of(), 3, initvals={"nois": 1}, **SHORT)
    for options, message in [
        ({"target_accept": 0.9, "nuts": {"target_accept": 0.8}}, "given twice"),
        ({"var_names": ["v"]}, r"`var_names` holds \['v'\]"),
        ({"initvals": [{}]}, "1 entries for 2 chains"),
    ]:
        with pytest.raises(ValueError, match=message):
            demf.sample(model_of(), 3, **SHORT, **options)


@pytest.mark.parametrize(
    "sampler", ["pymc", pytest.param("nutpie", marks=[pytest.mark.slow, pytest.mark.compiled])]
)
def test_the_greatest_tree_depth_is_kept_and_warned_of(sampler, caplog):
    with pm.Model() as model:
        pm.MvNormal("x", 0, np.eye(2) + 1e3)
    options = SHORT | {"tune": 20, "nuts_sampler": sampler, "var_names": ["x"]}
    with caplog.at_level(logging.WARNING):
        idata = demf.sample(model, 20, max_treedepth=2, nuts={"target_accept": 0.9}, **options)
    assert idata.sample_stats["tree_depth"].max() == 2
    assert "reached the maximum tree depth" in caplog.text


@pytest.mark.parametrize(("after", "shape"), [(9, (1, 6)), (16, (1, 10)), (24, (2, 8))])
def test_an_interrupt_returns_the_draws_so_far(after, shape, monkeypatch):
    whole, calls, propose = (
        demf.sample(model_of(), 10, **SHORT),
        iter(range(99)),
        independent._propose,
    )

    def interrupted(*arguments):
        if next(calls) == after:
            raise KeyboardInterrupt
        return propose(*arguments)

    monkeypatch.setattr(independent, "_propose", interrupted)
    found = demf.sample(model_of(), 10, **SHORT).posterior["mu"]
    assert_allclose(found, whole.posterior["mu"][: shape[0], : shape[1]])


def test_an_interrupt_before_any_draw_is_raised():
    with pytest.raises(KeyboardInterrupt):
        most_draws(np.zeros(4, int))
