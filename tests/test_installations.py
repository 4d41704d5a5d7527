"""Machines that differ from the developers': other wheels, limits, folders and threads."""

import importlib
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from cases import THETA, square
from numba.core.dispatcher import Dispatcher
from numpy.testing import assert_allclose
from scipy import sparse

import pymc_demf as demf
from pymc_demf import memory
from pymc_demf.linalg import compiling, supernodal, symbolic
from pymc_demf.linalg.threads import blas_threads, blas_threads_for


def test_the_ordering_without_metis(monkeypatch):
    domain = demf.Domain(square(12), range(4))
    matrix = demf.precision(domain, (1, 2, 1), **THETA)
    lower = sparse.tril(matrix).tocoo()
    pattern = *(x.astype(np.int64) for x in lower.coords), matrix.shape[0]
    usual = symbolic.analyse(*pattern)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    plan = symbolic.analyse(*pattern)
    assert_allclose(
        supernodal.factorise(plan, lower.data)[1], np.linalg.slogdet(matrix.toarray())[1]
    )
    assert plan.flops < 2 * usual.flops


def test_the_cache_watches_every_file_that_a_kernel_calls():
    root, count = Path(demf.__file__).parent, 0
    for path in (x for x in root.rglob("*.py") if "@kernel" in x.read_text("utf-8")):
        module = importlib.import_module(
            ".".join(path.relative_to(root.parent).with_suffix("").parts)
        )
        for dispatcher in (x for x in vars(module).values() if isinstance(x, Dispatcher)):
            kernel = dispatcher.py_func
            is_cached = dispatcher.stats.cache_path is not None
            assert kernel.__qualname__.endswith(compiling.FOLDER_DIGEST) == is_cached
            named = [kernel.__globals__.get(name) for name in kernel.__code__.co_names]
            inner = [getattr(x, name, None) for x in named for name in kernel.__code__.co_names]
            for called in (x.py_func for x in named + inner if isinstance(x, Dispatcher)):
                count += 1
                assert called.__module__ == kernel.__module__ or ".linalg." in called.__module__
    assert count > 50


def test_kernels_run_where_no_folder_can_be_written_to(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    compiling._warn_once.cache_clear()
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert compiling.kernel(lambda x: 2 * x)(3) == 6


def test_overlapping_threads_leave_blas_as_it_was():
    entered, first_left = threading.Event(), threading.Event()

    def second():
        with blas_threads_for(1):
            entered.set()
            first_left.wait()

    before, thread = blas_threads(), threading.Thread(target=second)
    with blas_threads_for(1):
        thread.start()
        entered.wait()
        assert blas_threads() == 1
    first_left.set()
    thread.join()
    assert blas_threads() == before


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/slurm/job/step", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_cgroup_is_found(line, limit, tmp_path, monkeypatch):
    for name, text in {"own": line, limit: "1000000", "slurm/job/step/memory.max": "max"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.memory_limit() == 1e6
