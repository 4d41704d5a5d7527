"""The time of a gradient under NUTS with `method="auto"`, against that of the quicker method.

python benchmarks/methods.py
"""

import numpy as np
import problems
import pymc as pm
from scipy.spatial import Delaunay

import pymc_demf as demf

VERTICES = 100, 400, 700, 1000, 1400, 2000
# The order, the number of knots and any `in_time`. A single number is a `Matern`'s order.
FIELDS = (2, 0, None), (3, 0, None), (2, 10, "independent"), ((1, 2, 1), 3, None)
FIELDS += (((1, 0, 2), 10, None),)


def model_of(mesh, order, knots, in_time, method):
    rng = np.random.default_rng(0)
    points, times = rng.uniform(0.2, 0.8, (500, 2)), rng.integers(0, knots, 500) if knots else None
    where = demf.Domain(mesh, range(knots)) if knots else mesh
    with pm.Model() as model:
        scales = {"sigma": pm.LogNormal("sigma"), "range_space": pm.LogNormal("range", -1)}
        if isinstance(order, int):
            u = demf.Matern("u", where, order, in_time=in_time, method=method, **scales)
        else:
            u = demf.DEMF("u", where, order, range_time=3, method=method, **scales)
        pm.Poisson("y", pm.math.exp(demf.project(u, points, times)), observed=rng.poisson(1, 500))
    return model


if __name__ == "__main__":
    print("field | vertices | modal and cholesky in ms | auto | its ratio to the quicker")
    for field in FIELDS:
        for size in VERTICES:
            side = round(size**0.5)
            vertices = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].reshape(2, -1).T
            inside = ((vertices > 0) & (vertices < 1)).all(axis=1, keepdims=True)
            vertices += inside * np.random.default_rng(0).uniform(-0.3, 0.3, vertices.shape) / side
            mesh = demf.Mesh(vertices, Delaunay(vertices).simplices)
            times = {
                method: 1e3 * problems.gradient_seconds(model_of(mesh, *field, method), {}, 31)
                for method in ("modal", "cholesky")
            }
            chosen = model_of(mesh, *field, "auto")["u"].owner.op.methods[0]
            ratio = times[chosen] / min(times.values())
            cells = " ".join(f"{x:.2f}" for x in times.values())
            print(field, mesh.size, cells, chosen, f"{ratio:.2f}", sep=" | ", flush=True)
