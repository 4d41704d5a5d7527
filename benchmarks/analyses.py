"""The time of `fit` on everyday survey analyses, against that of another copy of this package.

    git worktree add ../released 3a2aeec
    python benchmarks/analyses.py ../released [CASE ...]

The cases are the thirteen in the reference folder's `surveys.py`, and three more that `fit` was not
tuned on. The two copies take turns, each on one thread, and the times are processor seconds. A new
copy compiles its kernels during its first cases, so run those twice.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_demf as demf

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(os.environ.get("PYMC_DEMF_SHARED", str(ROOT.parent / "shared")))

import surveys  # noqa: E402
from surveys import XY, cod, dogfish, mesh_of, scales, spatial, year_levels, yelloweye  # noqa: E402


@surveys.case
def presences_by_stratum():
    """Presences of cod, with a random intercept for each band of depth in each year."""
    strata = pd.factorize(cod.year * 100 + cod.depth // 50)[0]
    effects = pm.HalfNormal("sd") * pm.Normal("strata", shape=int(strata.max()) + 1)
    eta = pm.Normal("intercept", 0, 5) + effects[strata] + spatial(cod, mesh_of("cod_10km"))
    pm.Bernoulli("y", logit_p=eta, observed=cod.present)


@surveys.case
def lognormal_hurdle():
    """Dogfish, with a field in the presences and two in the log-normal catches."""
    mesh, caught = mesh_of("dogfish_10km"), dogfish[dogfish.catch_weight > 0]
    presence = pm.Normal("intercept", 0, 5) + spatial(dogfish, mesh, "presence")
    pm.Bernoulli("present", logit_p=presence, observed=dogfish.present)
    mu = year_levels(caught) + surveys.spatial_and_yearly(caught, mesh)
    pm.LogNormal("y", mu, pm.HalfNormal("noise", 2), observed=caught.catch_weight)


@surveys.case
def diffusing_counts():
    """Yelloweye on hooks, with a field of model B."""
    years = range(yelloweye.year.min(), yelloweye.year.max() + 1)
    range_time = demf.PCRange("range_time", lower=2, prob=0.05, dim=1)
    domain = demf.Domain(mesh_of("yelloweye_15km"), years)
    u = demf.DEMF("u", domain, (1, 2, 1), range_time=range_time, **scales("u"))
    design = np.vander(np.log(yelloweye.depth / 100), 3)
    eta = design @ pm.Normal("beta", 0, 10, shape=3) + demf.project(
        u, yelloweye[XY], yelloweye.year
    )
    mean = pt.exp(eta) * yelloweye.hook_count.to_numpy()
    pm.NegativeBinomial("y", mu=mean, alpha=pm.LogNormal("phi"), observed=yelloweye.catch_count)


@surveys.case
def signed_autoregression():
    """The model `autoregressive`, with a correlation between surveys that may be negative."""
    mesh, reach = mesh_of("cod_20km"), demf.PCRange("range", lower=5, prob=0.05)
    options = {"in_time": "ar1", "rho": pm.Uniform("rho", -1, 1), **scales("epsilon", reach)}
    epsilon = demf.Matern("epsilon", demf.Domain(mesh, np.unique(cod.year)), **options)
    lasting = year_levels(cod) + spatial(cod, mesh, range_space=reach)
    surveys.tweedie(lasting + demf.project(epsilon, cod[XY], cod.year))


def own_seconds(case):
    demf.fit(surveys.CASES["varying_slope"](), 10, progressbar=False)  # loads the compiled kernels
    model, start = surveys.CASES[case](), time.process_time()
    demf.fit(model, random_seed=1, progressbar=False)
    return time.process_time() - start


def seconds(folder, case):
    """The time of the copy in `folder`, or NaN if it refuses the model."""
    settings = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--own", case]
    return float(subprocess.run(command, env=settings, capture_output=True).stdout or "nan")


if __name__ == "__main__":
    if sys.argv[1] == "--own":
        print(own_seconds(sys.argv[2]))
    else:
        for case in sys.argv[2:] or surveys.CASES:
            theirs, ours = (seconds(folder, case) for folder in (sys.argv[1], ROOT))
            print(f"| `{case}` | {theirs:.1f} | {ours:.1f} | {theirs / ours:.2f} |", flush=True)
