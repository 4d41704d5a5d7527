"""Small domains, the shared reference files, and plain dense algebra to hold fast paths against."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import pymc_demf as demf

SHARED = Path(__file__).resolve().parents[2] / "shared"
MODELS = {"A": (1, 0, 2), "B": (1, 2, 1), "C": (2, 0, 2), "D": (2, 2, 0)}
THETA = {"sigma": 1.3, "range_space": 0.8, "range_time": 3.0}
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data is absent")


def shared_mesh(folder):
    tables = (pd.read_csv(SHARED / folder / f"{name}.csv") for name in ("vertices", "triangles"))
    return demf.Mesh(*tables)


def reference(key):
    return json.loads((SHARED / "reference" / "values.json").read_text())[key]


def square(n=4, seed=0):
    """The unit square, with n × n vertices whose inner ones are jittered."""
    vertices = np.stack(np.meshgrid(*[np.linspace(0, 1, n)] * 2), axis=-1).reshape(-1, 2)
    inner = ((vertices > 0) & (vertices < 1)).all(axis=1)
    vertices[inner] += np.random.default_rng(seed).uniform(-0.2, 0.2, (inner.sum(), 2)) / n
    k = np.arange(n * n).reshape(n, n)[:-1, :-1].reshape(-1, 1)
    return demf.Mesh(vertices, np.vstack([k + [0, 1, n + 1], k + [0, n + 1, n]]))


def covariance(domain, order, **theta):
    return np.linalg.inv(demf.precision(domain, order, **theta).toarray())


def matern_covariance(mesh, sigma, range_space, order=2):
    """On the plane, by matrix powers."""
    kappa, mass = np.sqrt(8 * (order - 1)) / range_space, np.diag(mesh.mass)
    operator = np.linalg.solve(mass, kappa**2 * mass + mesh.stiffness.toarray())
    variance = 1 / (4 * np.pi * (order - 1) * kappa ** (2 * order - 2))
    return (
        sigma**2 / variance * np.linalg.inv(mass @ linalg.fractional_matrix_power(operator, order))
    )


def normal_logp(value, cov):
    factor = stats.Covariance.from_cholesky(np.linalg.cholesky(cov))
    return stats.multivariate_normal(cov=factor).logpdf(np.ravel(value))


def finite_gradient(function, x, step=1e-5):
    return np.array([function(x + d) - function(x - d) for d in step * np.eye(len(x))]) / (2 * step)


def flat_logp(model):
    """The model's density and gradient as a function of one vector, and its starting vector."""
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    start = model.initial_point()
    x = np.concatenate([start[v.name].ravel() for v in model.value_vars] or [[]])
    return function._pytensor_function, x
