"""What terms, maps and checks cost beside a plain fit, on one thread. See docs/benchmarks.md.

python benchmarks/terms.py [levels many_levels months walks censored checks summaries]
"""

import resource
import sys

import numpy as np
import pandas as pd
import problems
import pymc as pm
from problems import seconds
from threadpoolctl import threadpool_limits

import pymc_demf as demf

QUIET = {"random_seed": 0, "progressbar": False}


def peak():
    return f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB"


def beside_the_first(models):
    plain = None
    for title, model in models.items():
        attrs = demf.fit(model, **QUIET).sample_stats.attrs
        plain = plain or attrs["sampling_time"]
        print(
            f"{title}: {attrs['sampling_time']:.1f} s, {attrs['sampling_time'] / plain:.1f} times "
            f"the first; {attrs['n_gradients']} gradients, field {model['u'].type.shape}, {peak()}",
            flush=True,
        )


def levels():
    beside_the_first({kind: problems.counts_with(kind) for kind in (None, "row", "site")})


def many_levels():
    """Ten times the rows, sites and vertices: a value and gradient from cold, as fits are long."""
    for kind in (None, "row", "site"):
        marginal = demf.marginalize(model := problems.counts_with(kind, 10), "all")
        function = marginal.compile_dlogp(mode="FAST_COMPILE")
        time = seconds(function, marginal.initial_point())
        print(f"{kind}: {time:.0f} s; field {model['u'].type.shape}, {peak()}", flush=True)


def months():
    beside_the_first({"days": problems.monthly(False), "means": problems.monthly(True)})


def walks():
    beside_the_first({walk: problems.parana(walk) for walk in (None, "matrix", "cumsum", "pymc")})


def censored():
    def model(limit):
        def observe(predictor, eta, rng):
            y, normal = (
                eta + rng.normal(0, 0.3, len(eta)),
                pm.Normal.dist(predictor, pm.HalfNormal("noise")),
            )
            if limit is None:
                pm.Normal("y", predictor, pm.modelcontext(None)["noise"], observed=y)
            else:
                pm.Censored("y", normal, lower=limit, upper=None, observed=np.maximum(y, limit))

        return problems.simulated(1000, 0, observe)

    beside_the_first({"plain": model(None), "censored": model(-0.5)})


def checks():
    stations = problems.stations().dropna(subset="PM10")["Station.ID"]
    for case, origin in (("cod", 2013), ("piemonte", "2006-02-01")):
        model = problems.CASES[case]()
        idata = demf.fit(model, **QUIET)
        times = {
            "fit": idata.sample_stats.attrs["sampling_time"],
            "leave_one_out": seconds(demf.leave_one_out, idata, model, **QUIET),
            "score_fits": seconds(demf.score_fits, {case: (idata, model)}, **QUIET),
            "score_forecasts": seconds(
                demf.score_forecasts, idata, model, origins=origin, horizons=2, **QUIET
            ),
        }
        if case == "piemonte":
            times["by station"] = seconds(
                demf.leave_one_out, idata, model, groups=stations, **QUIET
            )
        print(case, pd.Series(times).round(1).to_dict(), flush=True)


def summaries():
    """A million rows by 1000 draws."""
    model, rng = problems.CASES["readme"](), np.random.default_rng(0)
    idata, (x, y) = demf.fit(model, **QUIET), rng.uniform(5, 95, (2, 10**6))
    data = {"X": x, "Y": y, "day": 5}
    for title, name, options in (
        ("field", "u", {}),
        ("mean", "mean", {}),
        ("response", "y", {}),
        ("with quantiles", "mean", {"quantiles": [0.05, 0.95], "above": 3}),
    ):
        time = seconds(
            demf.predict, idata, name, data=data, model=model, summary=True, **options, **QUIET
        )
        print(f"{title}: {time:.1f} s, {peak()}", flush=True)
    time = seconds(demf.excursions, idata, "mean", data=data, above=3, model=model, **QUIET)
    print(f"excursions: {time:.1f} s, {peak()}", flush=True)


if __name__ == "__main__":
    benchmarks = {
        x.__name__: x for x in (levels, many_levels, months, walks, censored, checks, summaries)
    }
    with threadpool_limits(1):
        for case in ("poisson", "spdetoy", "readme"):
            demf.fit(problems.CASES[case](), 10, **QUIET)  # loads the kernels
        for name in sys.argv[1:] or benchmarks:
            benchmarks[name]()
