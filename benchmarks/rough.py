"""Rough fields on large meshes: a race against GPBoost, an order recovered, and the memory.

OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 python benchmarks/rough.py race|order|memory

The race needs `pip install gpboost`.
"""

import multiprocessing
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_demf as demf

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import gridded


def race():
    """Fill Heaton's clouds by examples/gridded.py, and by GPBoost's Vecchia approximation."""
    import gpboost

    rows = demf.datasets.load("satellite")
    truth, clouds = rows.temperature[rows.cloud], rows.cloud
    pixels = gridded.in_pixels(rows.assign(z=rows.temperature.mask(clouds)), "lon", "lat", "z")

    start = time.process_time()
    print(comparison := gridded.compare(pixels))
    print(f"choosing: {(chosen := time.process_time()) - start:.0f} s")
    found = gridded.filled(pixels, clouds, gridded.CANDIDATES[comparison.rmse.idxmin()])
    seconds = time.process_time() - chosen
    print(f"pymc-demf: {seconds:.0f} s", gridded.scores(found["mean"], found["sd"], truth))

    start, xy = time.process_time(), rows[["lon", "lat"]].to_numpy()
    trend = np.column_stack([np.ones(len(xy)), xy - xy.mean(axis=0)])
    peer = gpboost.GPModel(gp_coords=xy[~clouds], cov_function="exponential", gp_approx="vecchia")
    peer.fit(y=pixels.z[~clouds].to_numpy(), X=trend[~clouds])
    found = peer.predict(gp_coords_pred=xy[clouds], X_pred=trend[clouds], predict_var=True)
    its_seconds = time.process_time() - start
    print(f"GPBoost: {its_seconds:.0f} s", gridded.scores(found["mu"], found["var"] ** 0.5, truth))
    print(f"ratio: {seconds / its_seconds:.2f}")


def simulated(side, order):
    """A field of order 1.4 and a range of 20 edges, drawn by the FFT and seen at each vertex."""
    rng, mesh = np.random.default_rng(0), gridded.lattice([side - 9] * 2, 1, 20)
    waves = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(4 * side))
    spectrum = (1 + (waves[:, None] + waves) * 20**2 / (8 * 0.4)) ** -1.4
    field = np.fft.ifft2(np.fft.fft2(rng.normal(size=spectrum.shape)) * spectrum**0.5).real
    xy = np.indices((side - 8, side - 8)).reshape(2, -1).T
    y = field[tuple(xy.T)] / field.std() + rng.normal(0, 0.05, len(xy))
    with pm.Model() as model:
        u = demf.Matern(
            "u",
            mesh,
            order=order(),
            sigma=demf.PCSigma("sigma", upper=3, prob=0.05),
            range_space=demf.PCRange("range", lower=5, prob=0.05),
            method="rational",
        )
        pm.Normal("y", demf.project(u, xy), 0.05, observed=y)
    return mesh, model


def order():
    mesh, model = simulated(200, lambda: pm.Uniform("order", 1.05, 1.95))
    start = time.process_time()
    print(mesh, demf.summary(demf.fit(model, draws=200, random_seed=0)), sep="\n")
    print(f"{time.process_time() - start:.0f} s")


def one_gradient(side):
    """Print the time of a gradient, and by how much it raises the process's peak memory."""
    mesh, model = simulated(side, lambda: 1.4)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    marginal = demf.marginalize(model)
    gradient, point = marginal.compile_dlogp(), marginal.initial_point()
    gradient(point)
    start = time.process_time()
    gradient({name: value + 0.1 for name, value in point.items()})
    seconds = time.process_time() - start
    rise = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024
    per = rise / (mesh.size * np.log2(mesh.size))
    print(
        f"{mesh.size} vertices: {seconds:.1f} s, {rise / 2**30:.2f} GiB, {per:.0f} n log₂ n bytes"
    )


def memory():
    for side in (100, 200, 388):
        process = multiprocessing.get_context("spawn").Process(target=one_gradient, args=(side,))
        process.start()
        process.join()


if __name__ == "__main__":
    {"race": race, "order": order, "memory": memory}[sys.argv[1]]()
