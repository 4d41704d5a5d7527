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

SIDE, DURATION, LEVEL = 10, 7, 0.7
TRUTH = {"sigma": 1.0, "range_space": 5.0, "range_time": 12.0}


def simulate(domain, rng):
    """Thin a uniform process down to the intensity exp(LEVEL + u)."""
    field = LEVEL + pm.draw(demf.DEMF.dist(domain, **TRUTH), random_seed=rng)
    count = rng.poisson(np.exp(field.max()) * SIDE**2 * DURATION)
    points, times = rng.uniform(0, SIDE, (count, 2)), rng.uniform(0, DURATION, count)
    kept = rng.random(count) < np.exp(domain.projector(points, times) @ field.ravel() - field.max())
    return field, points[kept], times[kept]


def cox_model(domain, points, times):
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
        pm.Potential("integral", -(domain.weights * pm.math.exp(level + u)).sum())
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
    # The mesh is exactly the window that was watched, so the domain's weights integrate over it.
    window = SIDE * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    mesh = demf.Mesh.from_points(window, max_edge=1.2, boundary=window)
    domain = demf.Domain(mesh, times=np.arange(DURATION + 1))
    field, points, times = simulate(domain, np.random.default_rng(1))

    idata = demf.fit(cox_model(domain, points, times), random_seed=1)
    print(az.summary(idata, var_names=["~u"], kind="stats"), f"The truth is {TRUTH}", sep="\n")
    found = idata.posterior["level"] + idata.posterior["u"]
    expected = float((np.exp(found).values * domain.weights).sum(axis=(2, 3)).mean())
    print(f"{len(points)} events, where the fit expects {expected:.0f}")

    mean = found.mean(("chain", "draw")).values
    panels = {"Truth at t = 3, with the nearest events": field[3], "Posterior mean": mean[3]}
    output.mkdir(parents=True, exist_ok=True)
    plot(mesh, panels, points[np.abs(times - 3) < 0.5]).savefig(output / "cox_process.png", dpi=120)
    return np.corrcoef(mean.ravel(), field.ravel())[0, 1], expected / len(points)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("output"))
    main(parser.parse_args().output)
