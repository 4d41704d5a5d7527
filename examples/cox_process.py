"""A log-Gaussian Cox process in space and time: simulate events, then recover their intensity.

python examples/cox_process.py
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_demf as demf

SIDE, DURATION, LEVEL = 10, 7, 1.0
TRUTH = {"sigma": 1.0, "range_space": 5.0, "range_time": 12.0}


def simulate(domain, rng):
    """Thin a uniform process down to the intensity exp(LEVEL + u)."""
    field = LEVEL + pm.draw(demf.DEMF.dist(domain, **TRUTH), random_seed=rng)
    count = rng.poisson(np.exp(field.max()) * SIDE**2 * DURATION)
    points, times = rng.uniform(0, SIDE, (count, 2)), rng.uniform(0, DURATION, count)
    kept = rng.random(count) < np.exp(domain.projector(points, times) @ field.ravel() - field.max())
    return field, points[kept], times[kept]


def cox_model(domain, window, points, times):
    """`window` is a domain over just what was watched, at whose nodes λ is integrated."""
    nodes = np.tile(window.mesh.vertices, (len(window.times), 1))
    node_times = np.repeat(window.times, window.mesh.n_vertices)
    with pm.Model() as model:
        u = demf.DEMF(
            "u",
            domain,
            sigma=demf.PCSigma("sigma", upper=3, prob=0.05),
            range_space=demf.PCRange("range_space", lower=1, prob=0.05),
            range_time=demf.PCRange("range_time", lower=1, prob=0.05, dim=1),
        )
        level = pm.Normal("level", 0, 3)
        # The log-likelihood is the sum of log λ over the events, less the integral of λ.
        pm.Potential("events", (level + demf.project(u, points, times)).sum())
        intensity = pm.math.exp(level + demf.project(u, nodes, node_times))
        pm.Potential("integral", -pm.Deterministic("expected", window.weights.ravel() @ intensity))
    return model


def plot(mesh, fields, events):
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    limits = {"vmin": np.min(list(fields.values())), "vmax": np.max(list(fields.values()))}
    for ax, (title, values) in zip(axes, fields.items(), strict=True):
        image = ax.tripcolor(*mesh.vertices.T, mesh.triangles, values, shading="gouraud", **limits)
        ax.plot(*events.T, "k.", markersize=3)
        ax.set(aspect=1, title=title)
    figure.colorbar(image, ax=axes, label="log intensity")
    return figure


def main(output):
    corners = SIDE * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    mesh = demf.Mesh.from_points(corners, max_edge=(1.6, 4), offset=4)
    domain = demf.Domain(mesh, times=np.arange(DURATION + 1))
    # Integrating at the field's own nodes would smooth it, and so stretch its ranges.
    fine = demf.Mesh.from_points(corners, max_edge=0.7, boundary=corners)
    window = demf.Domain(fine, times=np.linspace(0, DURATION, 3 * DURATION + 1))
    field, points, times = simulate(domain, np.random.default_rng(1))

    model = cox_model(domain, window, points, times)
    idata = demf.fit(model, random_seed=1)
    print(az.summary(idata, var_names=["~u"], kind="stats"), f"The truth is {TRUTH}", sep="\n")
    expected = float(idata.posterior["expected"].mean())
    print(f"{len(points)} events, where the fit expects {expected:.0f}")

    mean = demf.predict(idata, model["u"], fine.vertices, 3, summary=True)["mean"].values
    mean += float(idata.posterior["level"].mean())
    truth = mesh.projector(fine.vertices) @ field[3]
    panels = {"Truth at t = 3, with the nearest events": truth, "Posterior mean": mean}
    output.mkdir(parents=True, exist_ok=True)
    plot(fine, panels, points[np.abs(times - 3) < 0.5]).savefig(output / "cox_process.png", dpi=120)
    return np.corrcoef(mean, truth)[0, 1], expected / len(points)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("output"))
    main(parser.parse_args().output)
