"""Executors, checkpoints and the cost of a fit."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from cases import THETA, Survey, quiet_fit
from distributed import Client, LocalCluster

import pymc_demf as demf
from pymc_demf import checks
from pymc_demf.inference.fitting import evaluations
from pymc_demf.inference.fitting.checkpoint import Checkpoint
from pymc_demf.ops.compat import groups_of
from pymc_demf.parallel.workers import spread

QUIET = {"random_seed": 0, "progressbar": False}


def counts():
    survey = Survey()
    with pm.Model() as model:
        eta = pm.Normal("level") + survey.field()
        pm.Poisson("y", pm.math.exp(eta), observed=np.round(np.exp(1 + survey.signal)))
    return model


def assert_same(one, other):
    xr.testing.assert_allclose(
        groups_of(one)["posterior"], groups_of(other)["posterior"], 1e-6, 1e-7
    )


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "10s"}),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def everything(model, executor):
    idata = quiet_fit(model, 200, proposals=64, executor=executor)
    again = demf.recover(idata, model, reweigh=True, field_memory=0, executor=executor, **QUIET)
    new = demf.predict(again, "u", [0.5, 0.5], [1, 5], model, random_seed=0, executor=executor)
    scores = demf.score_forecasts(
        idata, model, origins=[1, 2], horizons=[0.5, 1], executor=executor, **QUIET
    )
    return groups_of(idata)["posterior"], groups_of(again)["posterior"], new, scores


@pytest.mark.parametrize(
    "engine", ["threads", *(pytest.param(x, marks=pytest.mark.slow) for x in ("dask", "processes"))]
)
def test_an_executor_changes_no_result(engine, request):
    model, spawn = counts(), multiprocessing.get_context("spawn")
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
    with spread(client, Data()) as each:
        assert list(each(task, range(20))) == [item**2 for item in range(20)]
    arrivals = [path.read_text() for path in tmp_path.iterdir()]
    assert len(arrivals) >= 3
    assert set(arrivals) == {"x"}
    client.wait_for_workers(2)
    assert not any(
        "demf" in str(x) for x in client.run(lambda dask_worker: [*dask_worker.plugins]).values()
    )


def test_a_wrong_executor():
    with pytest.raises(TypeError, match="`executor` must be a distributed.Client"):
        quiet_fit(counts(), executor=4)


@pytest.mark.parametrize("kept", [1, 9, 60])
def test_a_checkpoint_resumes_from_any_point(kept, tmp_path, monkeypatch):
    model, path, calls = counts(), tmp_path / "fit.jsonl", []
    options = {"draws": 50, "proposals": 64, "checkpoint": path, "progressbar": False}
    whole = demf.fit(model, **options)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:kept]) + lines[kept][:30])
    for name in ("_gradient", "_density"):
        work = getattr(evaluations, name)
        monkeypatch.setattr(evaluations, name, lambda *x, work=work: calls.append(1) or work(*x))
    resumed = demf.fit(model, **options)
    assert len(calls) == len(lines) - max(kept, 2)
    for name in THETA:
        np.testing.assert_allclose(resumed.posterior[name], whole.posterior[name], rtol=1e-3)
    assert all(map(json.loads, path.read_text().splitlines()))


@pytest.mark.slow
def test_a_killed_fit_resumes(tmp_path):
    path = tmp_path / "fit.jsonl"
    code = f"from cases import *; quiet_fit(Survey().gaussian_model(), checkpoint={str(path)!r})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parents[2]) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 20000):
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    model = Survey().gaussian_model()
    assert_same(quiet_fit(model, checkpoint=path), quiet_fit(model))


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    text = (Path(__file__).parents[2] / "data" / "checkpoint_1.jsonl").read_text()
    (path := tmp_path / "fit.jsonl").write_text(text)
    assert [Checkpoint(path, 0, False).count(kind) for kind in ("gradient", "density")] == [17, 50]
    model = Survey().gaussian_model()
    resumed, whole = (quiet_fit(model, 10, proposals=32, checkpoint=x) for x in (path, None))
    for name in (*THETA, "beta"):
        np.testing.assert_allclose(resumed.posterior[name], whole.posterior[name], rtol=1e-3)
    assert path.read_text().startswith(text)


def test_a_foreign_checkpoint_is_refused_and_left_alone(tmp_path):
    survey, path = Survey(), tmp_path / "fit.jsonl"
    quiet_fit(survey.gaussian_model(), 10, proposals=32, checkpoint=path)
    survey.y[7] += 0.01
    text = path.read_text()
    for content, message in (
        (text, "another model, other data"),
        (text.replace('"version": 1', '"version": 2'), "format version 2"),
        ("x,y\n1,2\n", "not a checkpoint"),
        ("notes", "not a checkpoint"),
    ):
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            quiet_fit(survey.gaussian_model(), checkpoint=path)
        assert path.read_text() == content


def test_coefficients_stay_joint_with_fields_that_are_not_stored():
    model = Survey().gaussian_model()
    assert_same(*(quiet_fit(model, 50, proposals=32, field_memory=x) for x in (0, 1e9)))


def test_the_estimate_of_memory_holds_and_too_much_is_refused(monkeypatch):
    rng, domain = np.random.default_rng(0), demf.Domain(demf.Mesh.sphere(150), range(40))
    points, times = rng.normal(size=(10**5, 3)), rng.integers(0, 40, 10**5)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    with pm.Model() as model:
        mu = pm.Normal("level") + demf.project(demf.DEMF("u", domain, **THETA), points, times)
        pm.Normal("y", mu, 1, observed=rng.normal(size=10**5))
    cost = demf.estimate_cost(model, 100)
    quiet_fit(model, 1)
    tracemalloc.start()
    quiet_fit(model, 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 < cost.memory / peak < 2
    assert 0 < cost.seconds_per_gradient < cost.seconds
    assert "GiB. Roughly" in str(cost)

    monkeypatch.setattr(checks, "memory_limit", lambda: cost.memory / 2)
    assert demf.estimate_cost(model, 100).memory == cost.memory
    with pytest.raises(MemoryError, match="6,000 field values from 100,000 rows needs about"):
        quiet_fit(model, 100)
