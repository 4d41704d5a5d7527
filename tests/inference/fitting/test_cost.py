"""The cost of a fit."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest
from cases import THETA, quiet_fit

import pymc_demf as demf
from pymc_demf import memory


@pytest.mark.slow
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
    assert 1 < cost.memory / peak < 2
    assert 0 < cost.seconds_per_gradient < cost.seconds
    assert "GiB. Roughly" in str(cost)

    monkeypatch.setattr(memory, "memory_limit", lambda: cost.memory / 2)
    assert demf.estimate_cost(model, 100).memory > cost.memory / 2
    with pytest.raises(
        MemoryError, match="6,000 field values from 100,000 observations needs about"
    ):
        quiet_fit(model, 100)
