"""One evaluation, split by time over a real cluster's workers."""

import os
import signal
from dataclasses import replace

import pytest
import xarray as xr
from cases import local_client, long_model, plan_of, quiet_fit

import pymc_demf as demf
from pymc_demf.gmrf.solvers import groups
from pymc_demf.gmrf.solvers.tridiagonal import solver
from pymc_demf.inference.marginal.laplace import laplace
from pymc_demf.parallel import dask_runner
from pymc_demf.results.groups import groups_of

pytestmark = pytest.mark.slow


@pytest.fixture
def client(monkeypatch):
    """Four workers, each of which is taken to have room for a third of the test's factor."""
    monkeypatch.setattr(dask_runner, "_room", lambda limit: 16e6)
    with local_client(4) as client:
        yield client


def test_workers_die_and_join_and_the_fit_is_the_same(client, monkeypatch):
    model, used, condition = (
        long_model(levels=True, knots=48),
        [],
        solver.BlockTridiagonal.condition,
    )

    def eventful(self, given):
        conditioned = condition(self, given)
        used.append(len({part.worker for half in self._schedule for part in half}))
        if len(used) == 3:
            assert conditioned.log_det  # so that the worker holds a part of this factor
            os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
        if len(used) == 6:
            client.cluster.scale(5)
            client.wait_for_workers(5)
        return conditioned

    # Another solver would turn the same noise into other draws.
    monkeypatch.setattr(groups, "SOLVERS", (solver.BlockTridiagonal,))
    expected = groups_of(quiet_fit(model, 20))["posterior"]
    assert demf.estimate_cost(model, executor=client).workers == 4
    monkeypatch.setattr(solver.BlockTridiagonal, "condition", eventful)
    found = groups_of(quiet_fit(model, 20, executor=client))["posterior"]
    assert (used[0], used[-1]) == (4, 5)
    xr.testing.assert_allclose(found, expected, 1e-5, 1e-5)


def test_time_partitions_stay_on_their_workers(client):
    model = long_model(knots=48)
    plan = plan_of(model)
    plan = replace(plan, groups=[plan.groups[0].on_cluster(dask_runner.DaskRunner(client))])
    assert laplace(plan, plan.model.hyperparameters.start, for_gradient=True).gradient
    sent = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
    assert 0 < sum(sent.values()) < demf.estimate_cost(model, executor=client).bytes_per_gradient
    assert not client.run_on_scheduler(
        lambda dask_scheduler: list(dask_scheduler.get_events("stealing"))
    )


def test_too_few_workers_are_refused_at_once(client):
    model = long_model(knots=300)
    with pytest.raises(MemoryError, match=r"cluster's 4 workers.*needs \d\d such workers"):
        quiet_fit(model, executor=client)
    assert "such workers" in str(demf.estimate_cost(model, executor=client))
