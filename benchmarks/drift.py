"""The cost of a velocity in a gradient of the marginal likelihood, and forecasts of radar images.

OPENBLAS_NUM_THREADS=1 python benchmarks/drift.py [radar]
"""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm

import pymc_demf as demf

BOX = np.array([[0, 0], [70, 0], [70, 100], [0, 100]])
MESH = demf.Mesh.from_points(BOX, max_edge=(6.5, 11), offset=(8, 17))


def model_of(knots, drifts):
    """Model B on about 600 vertices, with 1000 Gaussian observations at each knot."""
    rng = np.random.default_rng(0)
    xy, times = rng.uniform(0, BOX[2], (1000 * knots, 2)), np.repeat(range(knots), 1000)
    with pm.Model() as model:
        u = demf.DEMF(
            "u",
            demf.Domain(MESH, range(knots)),
            sigma=pm.LogNormal("sigma", 0, 0.3),
            range_space=pm.LogNormal("range_space", 3, 0.3),
            range_time=pm.LogNormal("range_time", 3, 0.3),
            velocity=pm.Normal("velocity", [2, 6], 1) if drifts else None,
        )
        y = np.sin(xy.sum(axis=1) / 10 - times) + rng.normal(0, 0.5, len(xy))
        pm.Normal("y", demf.project(u, xy, times), pm.LogNormal("noise"), observed=y)
    return model


def cost(model):
    """Return the seconds of the quickest of three gradients, and the GiB that one allocates."""
    marginal, seconds = demf.marginalize(model), []
    gradient, point = marginal.compile_dlogp(), marginal.initial_point()
    for shift in range(4):
        if shift == 3:
            tracemalloc.start()
        start = time.process_time()
        gradient({name: value + 0.01 * shift for name, value in point.items()})
        seconds.append(time.process_time() - start)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 2**30


def radar():
    """Fit the first seven images, and score the forecasts of the next two."""
    rows = demf.datasets.load("radar")
    rows["step"] = pd.factorize(rows.time, sort=True)[0]
    past = rows[rows.step < 7]
    with pm.Model():
        demf.DEMF(
            "u",
            demf.Domain(MESH, range(7)),
            sigma=demf.PCSigma("sigma", upper=20, prob=0.05),
            range_space=demf.PCRange("range_space", lower=5, prob=0.05),
            range_time=demf.PCRange("range_time", lower=2, prob=0.05, dim=1),
            velocity=pm.Normal("velocity", 0, 10, shape=2),
        )
        mean = demf.linear_predictor("mean", "u(x, y, step)", past, scale=10)
        pm.Normal("z", mean, demf.PCSigma("noise", 10, 0.05), observed=past.reflectivity)
        print(demf.summary(idata := demf.fit(random_seed=1)))
        for step, later in rows[rows.step.isin([7, 8])].groupby("step"):
            options = {"summary": True, "quantiles": [0.025, 0.975], "random_seed": 1}
            found, truth = demf.predict(idata, "z", data=later, **options), later.reflectivity
            rmse = np.sqrt(np.mean((found["mean"].values - truth) ** 2))
            coverage = truth.between(*found["quantiles"].values).mean()
            print(f"image {step}: RMSE {rmse:.2f}, coverage {coverage:.3f}")


def costs():
    for knots in (25, 50, 100):
        (at_rest, _), (seconds, gib) = (cost(model_of(knots, x)) for x in (False, True))
        print(
            f"{knots} knots: {seconds:.2f} s and {gib:.2f} GiB with a velocity, "
            f"{at_rest:.2f} s without, ratio {seconds / at_rest:.1f}"
        )


if __name__ == "__main__":
    (radar if "radar" in sys.argv else costs)()
