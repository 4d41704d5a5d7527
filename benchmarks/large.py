"""Time and memory at the paper's size, on all cores. See docs/large.md.

python benchmarks/large.py [gradient fit full_model full_model_steps scaling]

Each case runs in a process of its own, whose peak resident memory includes making the data.
"""

import multiprocessing
import resource
import sys
import time
from pathlib import Path

import globe
import numpy as np
import pandas as pd
from problems import seconds
from scipy.linalg import lapack

import pymc_demf as demf
from pymc_demf.gmrf.prior import methods as prior
from pymc_demf.inference.marginal.likelihood import marginal_likelihood_of


def floor(vertices, knots):
    """`knots` Cholesky factorisations and inversions, by the faster of the two triangles."""
    a = np.asfortranarray(np.eye(vertices) + 0.5)

    def once(lower):
        work = a.copy(order="F")
        began = time.perf_counter()
        lapack.dpotrf(work, lower=lower, clean=0, overwrite_a=1)
        lapack.dpotri(work, lower=lower, overwrite_c=1)
        return time.perf_counter() - began

    return knots * min(np.mean([once(lower) for _ in range(25)]) for lower in (0, 1))


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(vertices, days, stations, seasonal_fields=False, repeats=1, with_floor=False):
    """The value and gradient that `fit` takes at each step, near the truth."""
    model = globe.simulate(vertices, days, stations, seasonal_fields)
    prior._colouring.cache_clear()  # the simulation's own factor is no part of a fit
    cost, marginal = demf.estimate_cost(model, field_memory=0), marginal_likelihood_of(model, True)
    marginal.prepare()
    solver = type(marginal.groups[0].solver(False)).__name__
    for repeat in range(repeats):
        floors = [floor(vertices, days)] if with_floor else []
        truth = globe.TRUTH | globe.SEASONAL
        values = [np.array(truth[name] * 1.01**repeat) for name in marginal.model.parameters.names]
        value = seconds(marginal.mode, values)
        both = value + seconds(marginal.gradient, values)
        line = f"{vertices} × {days}, {stations * days:,} rows, {solver}: value {value:.1f} s, "
        line += f"with gradient {both:.1f} s, {peak():.2f} GiB; estimated "
        line += f"{cost.seconds_per_gradient:.1f} s, {cost.memory / 2**30:.2f} GiB"
        if with_floor:
            least = np.mean([*floors, floor(vertices, days)])
            line += f"; {both / least:.2f} times the floor of {least:.1f} s"
        print(line, flush=True)


def apart(function, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()


def gradient():
    apart(measure, 1251, 365, 13567, False, 3, True)


def full_model():
    apart(measure, 1251, 365, 13567, True, 1, True)


def scaling():
    """Read the second line of each pair: the first also builds the graphs."""
    for size in (
        *((vertices, 20, 5000) for vertices in (625, 1250, 2500)),
        (1250, 80, 1250),
        (1250, 20, 20000),
        (5000, 10, 10000),
    ):
        apart(measure, *size, False, 2)
    apart(measure, 20000, 10, 10000)


def report(idata, truth):
    draws = pd.DataFrame({name: idata.posterior[name][0] for name in truth})
    draws["level"], draws["elevation"] = (
        idata.posterior["level"][0],
        idata.posterior["beta"][0, :, 0],
    )
    table = draws.agg(["mean", "std"]).T.assign(truth=[*truth.values(), globe.LEVEL, globe.BETA[0]])
    print(table.to_string(), idata.sample_stats.attrs, f"{peak():.2f} GiB", sep="\n", flush=True)


def fit():
    """As in the paper, a smaller fit gives the initial values: here, of the first 15 days."""
    options = {"random_seed": 0, "proposals": 32, "field_memory": 0, "progressbar": False}
    model = globe.simulate(kept_days=15)
    first = demf.fit(model, **options)
    report(first, globe.TRUTH)
    start = {name: float(first.posterior[name].median()) for name in globe.TRUTH}
    del first
    model = globe.simulate()
    for name, value in start.items():
        model.set_initval(model[name], value)
    Path("output").mkdir(exist_ok=True)
    report(demf.fit(model, checkpoint="output/large.jsonl", **options), globe.TRUTH)


def full_model_steps():
    """The whole year, from the default start, on a mesh that is coarse enough to be quick."""
    model = globe.simulate(100, 365, 500, seasonal_fields=True)
    idata = demf.fit(model, random_seed=0, proposals=64, field_memory=0, progressbar=False)
    report(idata, globe.TRUTH | globe.SEASONAL)


if __name__ == "__main__":
    benchmarks = {x.__name__: x for x in (gradient, fit, full_model, full_model_steps, scaling)}
    for name in sys.argv[1:] or benchmarks:
        apart(benchmarks[name])
