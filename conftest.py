"""Settings that make the quick tests quick. They apply to the doctests too."""

import gc

import pytensor
import pytest


def pytest_collection_finish():
    """Python would spend a tenth of the tests' time looking for cycles among PyTensor's graphs."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Run a quick test on PyTensor's Python backend, and a slow one on the default, compiled one.

    Compiling a small graph takes seconds, by C on PyMC 5 and by Numba on PyMC 6.
    """
    backend = item.callspec.params.get("backend") if hasattr(item, "callspec") else None
    compiled = item.get_closest_marker("slow") and backend != "python"
    quick = {"mode": "FAST_COMPILE", "cxx": "", "traceback__limit": 0}
    with pytensor.config.change_flags(**({} if compiled else quick)):
        return (yield)


@pytest.fixture(
    params=["python", pytest.param("compiled", marks=[pytest.mark.slow, pytest.mark.compiled])]
)
def backend():
    """A test that takes this runs twice: on the Python backend, and on the compiled one."""
