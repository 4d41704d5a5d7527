"""Clusters that grow, containers, limits of the system, and BLAS libraries that cannot be asked."""

import gc
import subprocess
import sys
import weakref

import distributed
import pymc as pm
import pytest
from cases import Survey, long_model, quiet_fit

import pymc_demf as demf
from pymc_demf import memory
from pymc_demf.gmrf.solvers import groups
from pymc_demf.gmrf.solvers.tridiagonal.solver import BlockTridiagonal
from pymc_demf.inference.marginal import plan
from pymc_demf.linalg import threads

S = Survey()
LOCAL = {
    "threads_per_worker": 1,
    "processes": False,
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
    "memory_limit": "4GiB",
}


@pytest.mark.slow
def test_an_adaptive_cluster_is_woken_and_need_not_have_the_default_client(monkeypatch):
    monkeypatch.setattr(groups, "SOLVERS", (BlockTridiagonal,))
    monkeypatch.setattr(plan, "_WORTH_SPLITTING", 0)
    model = long_model(levels=True, vertices=20, knots=12)
    with (
        distributed.LocalCluster(n_workers=0, **LOCAL) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        adaptive = cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=1000)
        found = quiet_fit(model, 5, executor=client)
        adaptive.stop()
    assert abs(found.posterior["u"] - quiet_fit(model, 5).posterior["u"]).max() < 1e-5


def test_all_cores_count_where_blas_cannot_be_asked(monkeypatch):
    nothing = threads.ThreadpoolController().select(user_api="none")
    monkeypatch.setattr(threads, "_libraries", lambda: nothing)
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: set(range(8)), raising=False)
    for name in threads._THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    assert threads.blas_threads() == 8
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "3")
    assert threads.blas_threads() == 3


def test_a_containers_other_processes_and_soft_limit_count(tmp_path, monkeypatch):
    (job := tmp_path / "job").mkdir()
    (tmp_path / "own").write_text("0::/job")
    files = {"max": "max", "high": 2**32, "current": 2**32, "stat": "anon 1\ninactive_file 5000"}
    for name, content in files.items():
        (job / f"memory.{name}").write_text(str(content))
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert (memory.memory_limit(), memory.free_memory()) == (2**32, 5000)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_the_address_space_counts():
    code = (
        "import psutil; from pymc_demf.memory import free_memory; p = psutil.Process();"
        "p.rlimit(psutil.RLIMIT_AS, [p.memory_info().vms + 10**8] * 2); print(free_memory())"
    )
    assert 5e7 < float(subprocess.check_output([sys.executable, "-c", code])) < 1.1e8


def test_discarded_models_are_freed(backend):
    def used(seed):
        survey = Survey(seed=seed)
        with pm.Model() as model:
            pm.Normal("y", survey.field(free=False), pm.HalfNormal("noise"), observed=survey.y)
        marginal = demf.marginalize(model)
        marginal.compile_logp()(marginal.initial_point())
        return weakref.ref(survey.domain)

    domains = [used(seed) for seed in range(4)]
    gc.collect()  # This one empties the caches, and the next frees what they held.
    gc.collect()
    assert all(domain() is None for domain in domains)
