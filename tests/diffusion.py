"""Forecasts of the four models from one dense snapshot (the paper's section 5.1)."""

import numpy as np
import pymc as pm

import pymc_demf as demf

# The order, and the temporal range that the paper fixes for it.
MODELS = {
    "A": ((1, 0, 2), 2.5),
    "B": ((1, 2, 1), 4.5),
    "C": ((2, 0, 2), 2.5),
    "D": ((2, 2, 0), 4.5),
}


def forecasts(side=21):
    """Each model's posterior means at times 0, 1 and 2, on a grid of `side` × `side`."""
    rng, axis = np.random.default_rng(1), np.linspace(0, 10, side)
    grid = np.dstack(np.meshgrid(axis, axis)).reshape(-1, 2)
    mesh = demf.Mesh.from_points(grid, max_edge=(16 / side, 3), offset=4, cutoff=1 / side)
    field = demf.Matern.dist(mesh, sigma=1, range_space=4, method="cholesky")
    truth = pm.draw(field, random_seed=rng)
    snapshot = rng.normal(mesh.projector(grid) @ truth, 0.01)
    domain, found = demf.Domain(mesh, [0, 1, 2], time_basis="exact"), {}
    for name, (order, range_time) in MODELS.items():
        with pm.Model():
            sigma = demf.PCSigma("sigma", upper=5, prob=0.05)
            range_space = demf.PCRange("range_space", lower=1, prob=0.05)
            u = demf.DEMF(
                "u", domain, order, sigma=sigma, range_space=range_space, range_time=range_time
            )
            pm.Normal("y", demf.project(u, grid, 0), 0.01, observed=snapshot)
            idata = demf.fit(draws=4000, proposals=32, random_seed=rng, progressbar=False)
        means = [demf.predict(idata, u, grid, time, summary=True)["mean"] for time in range(3)]
        found[name] = np.reshape(means, (3, side, side))
    return found
