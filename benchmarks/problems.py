"""The benchmark cases, and the peers to race on them."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_demf as demf

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("PYMC_DEMF_SHARED", ROOT.parent / "shared"))
sys.path.append(str(ROOT / "examples"))

import cod  # noqa: E402
import piemonte  # noqa: E402
import temperature  # noqa: E402, F401


def mesh(name):
    folder = SHARED / "reference" / "meshes" / name
    return demf.Mesh(pd.read_csv(folder / "vertices.csv"), pd.read_csv(folder / "triangles.csv"))


def tows():
    return pd.read_csv(SHARED / "data/pcod/pcod.csv")


def stations():
    return piemonte.read(SHARED / "data/piemonte/Piemonte_data_byday.csv")


def model(case, order):
    if case == "piemonte":
        return piemonte.pm10_model(stations(), mesh(case), order)
    return cod.presence_model(tows(), mesh(case), order)


def tmb(case, order, fit=False):
    """TMB's report, on one thread."""
    command = ["Rscript", SHARED / "peers/tmb.R", case, "".join(map(str, order)), *["fit"] * fit]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.check_output(command, env=os.environ | threads, text=True)
    return json.loads(printed.splitlines()[-1])


def seconds(function, *arguments, **options):
    began = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - began


def gradient_seconds(pymc_model, start, repeats=5):
    """The median time of PyMC's own density and gradient. As for TMB, each call moves by 0.01."""
    function = pymc_model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = pymc_model.initial_point() | start
    x = np.concatenate([np.ravel(point[value.name]) for value in pymc_model.value_vars])
    assert np.isfinite(function(x)[0])
    return np.median([seconds(function, x + 0.01 * (k % 5 + 1)) for k in range(repeats)])
