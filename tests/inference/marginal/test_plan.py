"""The plan is a value, and the Laplace approximation is a function of it."""

import pickle
from dataclasses import FrozenInstanceError

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from cases import Survey, count_model, long_model, plan_of, quiet_fit, record_searches
from numpy.testing import assert_allclose

import pymc_demf as demf
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.fitting.exploration.checkpoint import Checkpoint
from pymc_demf.inference.fitting.exploration.evaluations import Evaluations
from pymc_demf.inference.marginal.laplace import laplace
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.inference.marginal.plan import make_plan
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.parallel.runners import Here
from pymc_demf.parallel.workers import Workers


@pytest.fixture(scope="module")
def model():
    return describe(long_model())


def test_a_plan_keeps_to_its_limit_and_leaves_other_plans_alone(model):
    free = make_plan(model)
    cost = free.groups[0].cost
    tight = make_plan(model, free.cost.memory, lambda plan: free.cost.memory / 4)
    assert tight.reserved == free.cost.memory / 4
    assert tight.memory <= tight.limit
    assert tight.cost.flops > free.cost.flops
    assert free.groups[0].cost == cost
    with pytest.raises(FrozenInstanceError):
        free.threads = 2


class Cluster(Here):
    """Eight imagined workers of one thread, each with this many bytes."""

    most_workers = 0

    def __init__(self, max_bytes):
        self.max_bytes = max_bytes

    def capacity(self):
        return list("abcdefgh"), self.max_bytes


def test_evaluations_are_split_only_if_the_quickest_solver_outgrows_a_worker(model):
    whole = make_plan(model).cost
    assert make_plan(model, limit=1).cost.memory < 0.6 * whole.memory
    assert make_plan(model, cluster=Cluster(whole.memory)).cost == whole
    split = make_plan(model, cluster=Cluster(0.6 * whole.memory))
    assert split.is_split
    assert split.without_cluster().cost == whole


def test_a_limit_above_the_machines_memory_adds_no_threads(model, monkeypatch):
    machine = 1.5 * make_plan(model).cost.memory
    monkeypatch.setattr("pymc_demf.inference.marginal.plan.blas_threads", lambda: 8)
    assert make_plan(model, 100 * machine).threads == 8
    monkeypatch.setattr("pymc_demf.inference.marginal.plan.free_memory", lambda: machine)
    assert make_plan(model, 100 * machine).threads == 1


def test_the_start_changes_the_approximation_only_within_its_tolerance():
    plan = plan_of(count_model())
    values = plan.model.hyperparameters.start
    exact = laplace(plan, values)
    start = exact.mode.eta + np.random.default_rng(0).normal(0, 0.5, plan.model.n_rows)
    assert_allclose(laplace(plan, values, start).gradient, exact.gradient, atol=1e-7)
    rough = laplace(plan, values, start, tolerance=1e-3)
    assert 1e-7 < abs(rough.value - exact.value) < 0.1

    memo = LaplaceMemo(plan)
    memo.remember(rough)
    assert_allclose(memo.at(values).value, exact.value, atol=1e-7, rtol=0)
    assert memo.at(values) is memo.at([x.copy() for x in values])
    assert len(cloudpickle.dumps(memo)) == len(cloudpickle.dumps(LaplaceMemo(plan)))
    assert_allclose(pickle.loads(cloudpickle.dumps(memo)).at(values).value, exact.value)


def test_evaluations_are_computed_once_and_failures_are_values(monkeypatch):
    posterior, searches = MarginalPosterior.of(plan_of(count_model())), record_searches(monkeypatch)
    evaluations = Evaluations(Workers(posterior), Checkpoint(None, 0, False), lambda count: None)
    points = posterior.hyperprior.start + np.array([[0], [0.1], [0], [200]])
    logp, gradients = evaluations.gradients(points)
    assert np.isfinite(logp).tolist() == [True, True, True, False]
    assert "beyond what can be computed" in evaluations.failure
    assert_allclose(evaluations.gradients(points[::-1])[1], gradients[::-1])
    assert len(searches) == 2


def test_a_model_without_hyperparameters_needs_one_search(monkeypatch):
    survey, searches = Survey(), record_searches(monkeypatch)
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(3 + survey.field(free=False)), observed=np.arange(40) % 7 + 20)
    idata = quiet_fit(model, 20)
    assert len(searches) == 1
    demf.leave_one_out(idata, model, progressbar=False)
    assert len(searches) == 2
    demf.sample(model, 10, 0, chains=1, progressbar=False, compute_convergence_checks=False)
    assert len(searches) == 3
