"""Likelihoods of several linear predictors: their cost and accuracy. See docs/benchmarks.md.

python benchmarks/coupled.py [pairs areas cells accuracy]
"""

import multiprocessing
import re
import sys
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit
from threadpoolctl import threadpool_limits

import pymc_demf as demf

QUIET = {"random_seed": 0, "progressbar": False}
DRAWS = "chain", "draw"


def field(name, domain):
    scales = {
        "sigma": demf.PCSigma(f"sigma_{name}", upper=2, prob=0.05),
        "range_space": demf.PCRange(f"range_{name}", lower=1.5, prob=0.05),
    }
    if isinstance(domain, demf.Mesh):
        return demf.Matern(name, domain, **scales)
    in_time = demf.PCRange(f"range_time_{name}", lower=1.5, prob=0.05, dim=1)
    return demf.DEMF(name, domain, **scales, range_time=in_time)


def true_field(domain, sigma, rng, *places):
    scales = {"sigma": sigma, "range_space": 5}
    if isinstance(domain, demf.Mesh):
        law = demf.Matern.dist(domain, **scales)
    else:
        law = demf.DEMF.dist(domain, **scales, range_time=10)
    return domain.projector(*places) @ pm.draw(law, random_seed=rng, mode="FAST_COMPILE").ravel()


# Each of these observes two predictors, given their true values. If they are not to be `joined`,
# it observes data of the same kind that depend on one predictor each.
def poisson_link(a, b, true, rng, joined):
    chance = -np.expm1(-np.exp(true[0]))
    caught = rng.random(len(chance)) < chance
    catch, shape = rng.gamma(3, np.exp(sum(true)) / chance / 3), pm.LogNormal("shape")
    present = -pt.expm1(-pt.exp(a))
    pm.Bernoulli("present", present, observed=caught)
    mean = pt.exp(a + b) / present if joined else pt.exp(b)
    pm.Gamma("catch", shape, shape / mean[caught], observed=catch[caught])


def log_sigma(a, b, true, rng, joined):
    y = rng.normal(true[0], np.exp(true[1] - 1))
    if joined:
        pm.Normal("y", a, pt.exp(b), observed=y)
    else:
        pm.Normal("y", a, np.exp(true[1] - 1), observed=y)
        pm.Normal("residual", true[0], pt.exp(b), observed=y)


def zero_inflated(a, b, true, rng, joined):
    there, counts = rng.random(len(true[0])) < expit(true[1] + 1), rng.poisson(np.exp(true[0] + 1))
    if joined:
        pm.ZeroInflatedPoisson("y", pt.sigmoid(b), pt.exp(a), observed=there * counts)
    else:
        pm.Bernoulli("there", logit_p=b, observed=there)
        pm.Poisson("y", pt.exp(a[there]), observed=counts[there])


def correlated(a, b, true, rng, joined):
    y = np.transpose(true) + rng.multivariate_normal([0, 0], [[0.2, 0.1], [0.1, 0.2]], len(true[0]))
    if joined:
        root = pm.LKJCholeskyCov("noise", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))[0]
        pm.MvNormal("y", pt.stack([a, b], axis=1), chol=root, observed=y)
    else:
        pm.Normal("y", pt.stack([a, b], axis=1), pm.HalfNormal("noise", shape=2), observed=y)


PAIRS = poisson_link, log_sigma, zero_inflated, correlated


def pair(observe, joined=True, in_time=False, n_rows=2000, edge=0.9):
    rng = np.random.default_rng(0)
    places = [rng.uniform(0, 10, (n_rows, 2)), rng.integers(0, 8, n_rows)][: 1 + in_time]
    mesh, x = (
        demf.Mesh.from_points(places[0], max_edge=(edge, 5), offset=4),
        rng.normal(size=n_rows),
    )
    domain = demf.Domain(mesh, range(8)) if in_time else mesh
    true = [0.3 * x + true_field(domain, sigma, rng, *places) for sigma in (0.8, 0.5)]
    with pm.Model() as model:
        predictors = []
        for name in "uv":
            beta = pm.Normal(f"beta_{name}", 0, 3, shape=2)
            predictors.append(beta[0] + beta[1] * x + demf.project(field(name, domain), *places))
        observe(*predictors, true, rng, joined)
    return model


def area_counts(side=100, n_areas=10, years=10, edge=1.6, at_centroids=False, cases=50):
    """Counts for n_areas² areas in each year, which are sums over side² cells with populations."""
    rng, centres = np.random.default_rng(0), (np.arange(side) + 0.5) * 10 / side
    cells = np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)
    area = (cells * n_areas // 10).astype(int) @ [n_areas, 1]
    people = rng.gamma(2, cases * n_areas**2 / side**2 / 2, len(cells))
    mesh = demf.Mesh.from_points(
        np.mgrid[0:10:21j, 0:10:21j].reshape(2, -1).T,
        max_edge=(edge, 5),
        offset=4,
        cutoff=0.6 * edge,
    )
    domain = demf.Domain(mesh, range(years)) if years > 1 else mesh

    def every_year(points):
        times = [np.repeat(np.arange(years), len(points))] * (years > 1)
        return np.tile(points, (years, 1)), *times

    rates = np.exp(true_field(domain, 0.7, rng, *every_year(cells))).reshape(years, -1)
    counts = np.random.default_rng(1).poisson([np.bincount(area, people * x) for x in rates])
    with pm.Model() as model:
        u, level = field("u", domain), pm.Normal("level", 0, 3)
        if at_centroids:
            points = np.column_stack([np.bincount(area, x) / np.bincount(area) for x in cells.T])
            rate = pt.exp(level + demf.project(u, *every_year(points))).reshape((years, -1))
            mean = np.bincount(area, people) * rate
        else:
            rate = pt.exp(level + demf.project(u, *every_year(cells))).reshape((years, -1))
            mean = pt.zeros(counts.shape)[:, area].inc(people * rate)
        pm.Poisson("y", mean, observed=counts)
    return model


def peak():
    """In GiB. Unlike `getrusage`, this does not start from the peak of the parent process."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20


def timed_fit(model):
    attrs = demf.fit(model, **QUIET).sample_stats.attrs
    return attrs[
        "sampling_time"
    ], f"{attrs['sampling_time']:.1f} s, {attrs['n_gradients']} gradients"


def pairs():
    for options in ({}, {"in_time": True, "edge": 2}):
        for observe in PAIRS:
            models = [pair(observe, joined, **options) for joined in (True, False)]
            (joined, first), (apart, second) = map(timed_fit, models)
            print(
                f"{observe.__name__} {models[0]['u'].type.shape}: {first}; apart {second}; "
                f"{joined / apart:.1f} times",
                flush=True,
            )


def areas():
    models = area_counts(), area_counts(at_centroids=True)
    (summed, first), (plain, second) = map(timed_fit, models)
    print(
        f"areas {models[0]['u'].type.shape}: {first}; centroids {second}; {summed / plain:.1f} "
        f"times; peak {peak():.2f} GiB"
    )


def fit_cells(side):
    with threadpool_limits(1):
        demf.fit(area_counts(20, 4, 4, 3), 10, proposals=64, **QUIET)
        before = peak()
        print(
            f"{side**2:,} cells: {timed_fit(area_counts(side))[1]}; {peak() - before:.2f} GiB more",
            flush=True,
        )


def cells():
    """Each fit has a process of its own, whose peak memory is measured beyond a tiny fit's."""
    for side in (100, 316):
        process = multiprocessing.get_context("spawn").Process(target=fit_cells, args=[side])
        process.start()
        process.join()


def small_models():
    models = {observe.__name__: pair(observe, n_rows=400, edge=3) for observe in PAIRS[:3]}
    return models | {"areas": area_counts(30, 6, 1, 2.2)}


def accuracy():
    """The worst error in a median, in sds, against NUTS on the whole model."""
    for title, model in small_models().items():
        with warnings.catch_warnings(record=True) as seen:
            found = demf.fit(model, 4000, **QUIET).posterior
        exact = pm.sample(
            4000, tune=400, chains=1, target_accept=0.9, model=model, **QUIET
        ).posterior
        errors = {
            name: abs(x.median(DRAWS) - exact[name].median(DRAWS)) / exact[name].std(DRAWS)
            for name, x in found.items()
        }
        print(title, {name: round(float(x.max()), 2) for name, x in errors.items()})
        print(
            f"  least ESS {min(float(x.min()) for x in az.ess(exact).values()):.0f};",
            [str(x.message) for x in seen],
            flush=True,
        )


if __name__ == "__main__":
    benchmarks = {x.__name__: x for x in (pairs, areas, cells, accuracy)}
    with threadpool_limits(1):
        demf.fit(
            pair(log_sigma, n_rows=300, edge=3), 10, proposals=64, **QUIET
        )  # loads the kernels
        demf.fit(area_counts(20, 4, 4, 3), 10, proposals=64, **QUIET)
        for name in sys.argv[1:] or benchmarks:
            benchmarks[name]()
