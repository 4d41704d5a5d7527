"""The effective draws in a second that `sample` gives for 50 events on about 500 vertices.

    python benchmarks/sparse_events.py [DRAWS]

Run it again with another copy of the package first on PYTHONPATH, to compare the two.
"""

import sys
import time

import arviz as az
import numpy as np
import pymc as pm

import pymc_demf as demf

rng = np.random.default_rng(0)
sites = rng.uniform(0, 10, (1000, 2))
rates = np.exp(5 * np.sin(sites[:, 0] / 2) * np.cos(sites[:, 1] / 2))
mesh = demf.Mesh.from_points(sites, max_edge=(0.95, 3), offset=3, cutoff=0.5)
with pm.Model() as model:
    sigma = demf.PCSigma("sigma", upper=3, prob=0.05)
    u = demf.Matern("u", mesh, sigma=sigma, range_space=demf.PCRange("range", lower=1, prob=0.05))
    eta = pm.Normal("level", 0, 5) + demf.project(u, sites)
    pm.Poisson("y", pm.math.exp(eta), observed=rng.multinomial(50, rates / rates.sum()))

began = time.perf_counter()
draws = int(sys.argv[1]) if sys.argv[1:] else 1000
idata = demf.sample(model, draws, chains=2, cores=1, random_seed=1, progressbar=False)
seconds = time.perf_counter() - began
least = az.summary(idata, var_names=["sigma", "range", "level"]).ess_bulk.min()
print(f"{mesh}; {idata.sample_stats.attrs['route']}: {seconds:.0f} s, least ESS {least:.0f}")
