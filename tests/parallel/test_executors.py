"""Threads, processes and Dask."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from operator import getitem, itemgetter

import pytest
import xarray as xr
from cases import count_model, local_client, quiet_fit

import pymc_demf as demf
from pymc_demf.parallel.workers import workers_on
from pymc_demf.results.groups import groups_of

QUIET = {"random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


def everything(model, executor):
    idata = quiet_fit(model, 100, proposals=32, executor=executor)
    again = demf.recover(idata, model, reweigh=True, field_memory=0, executor=executor, **QUIET)
    new = demf.predict(again, "u", [0.5, 0.5], [1, 5], model, random_seed=0, executor=executor)
    scores = demf.score_forecasts(
        idata, model, origins=[1, 2], horizons=[0.5, 1], executor=executor, **QUIET
    )
    return groups_of(idata)["posterior"], groups_of(again)["posterior"], new, scores


@pytest.mark.parametrize("engine", ["threads", "dask", "processes"])
@pytest.mark.slow
def test_an_executor_changes_no_result(engine, request):
    model, spawn = count_model(), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, spawn) if engine == "processes" else ThreadPoolExecutor(2) as pool:
        found = everything(model, request.getfixturevalue("client") if engine == "dask" else pool)
    for one, other in zip(found, everything(model, None), strict=True):
        xr.testing.assert_allclose(one, other, 1e-6, 1e-7)


@pytest.mark.slow
def test_data_arrive_once_at_each_worker_and_outlive_them_all(client, tmp_path):
    def arrive(folder):
        with (folder / str(os.getpid())).open("a") as file:
            file.write("x")
        return folder

    class Data:
        def __reduce__(self):
            return arrive, (tmp_path,)

    def task(folder, item):
        if item == 9 and not (folder / "killed").exists():
            (folder / "killed").write_text("x")
            for pid in pids:
                if pid != os.getpid():
                    os.kill(pid, signal.SIGKILL)
            os.kill(os.getpid(), signal.SIGKILL)
        return item**2

    pids = list(client.run(os.getpid).values())
    with workers_on(client, Data()) as workers:
        assert list(workers.map(task, range(20))) == [item**2 for item in range(20)]
    arrivals = [path.read_text() for path in tmp_path.iterdir()]
    assert len(arrivals) >= 3
    assert set(arrivals) == {"x"}
    client.wait_for_workers(2)
    assert not any(
        "demf" in str(x) for x in client.run(lambda dask_worker: [*dask_worker.plugins]).values()
    )


def test_tasks_may_read_a_part_of_the_shared_object():
    with workers_on(None, ([1, 2], [3, 4]), threads=2) as workers:
        assert list(workers.part(itemgetter(1)).map(getitem, [1, 0])) == [4, 3]


def test_a_wrong_executor():
    with pytest.raises(TypeError, match="`executor` must be a distributed.Client"):
        quiet_fit(count_model(), executor=4)


@pytest.mark.slow
def test_the_window_grows_with_the_workers(client):
    with workers_on(client, None) as workers:
        assert workers.window() == 4
        client.cluster.scale(3)
        client.wait_for_workers(3)
        assert workers.window() == 6
    client.cluster.scale(2)
