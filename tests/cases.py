"""Small domains, the shared reference files, and plain dense algebra to hold fast paths against."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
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


class Survey:
    """Scattered rows on a small domain, with a smooth signal."""

    def __init__(self, n=40, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        self.domain = demf.Domain(square(4), np.arange(4.0))
        self.points, self.times = rng.random((n, 2)), rng.uniform(0, 3, n)
        self.x = rng.normal(size=n)
        self.a = self.domain.projector(self.points, self.times).toarray()
        self.signal = np.sin(4 * self.points[:, 0] + self.times / 2) + 0.4 * self.x
        self.y = self.signal + 0.3 * rng.normal(size=n)

    def field(self, name="u", order=(1, 2, 1), free=True):
        """The projected field, in the model in context, with log-normal priors around THETA."""
        prefix = "" if name == "u" else f"{name}_"
        theta = {
            key: pm.LogNormal(prefix + key, np.log(value), 0.4) if free else value
            for key, value in THETA.items()
        }
        return demf.project(demf.DEMF(name, self.domain, order, **theta), self.points, self.times)

    def gaussian_model(self, order=(1, 2, 1), free=True):
        with pm.Model() as model:
            beta = pm.Normal("beta", [0.5, 0], 2)
            noise = pm.LogNormal("noise", np.log(0.3), 0.4) if free else 0.3
            mu = beta[0] + beta[1] * self.x + self.field(order=order, free=free)
            pm.Normal("y", mu, noise, observed=self.y)
        return model


def marginal_likelihood(model, **values):
    """The density that `marginalize` adds, at the given values of the parameters."""
    marginal = demf.marginalize(model)
    given = {marginal[name]: np.asarray(x, float) for name, x in values.items()}
    return marginal["marginal_likelihood"].eval(given, mode="FAST_COMPILE")


def assert_same_posterior(one, other, names, shift, ratio):
    """Means within `shift` sds, and sds within a share `ratio`; positive variables as logs."""
    for name in names:
        a, b = (x.posterior[name].values for x in (one, other))
        a, b = (np.log(a), np.log(b)) if (b > 0).all() and name != "beta" else (a, b)
        sd = b.std((0, 1))
        assert (np.abs(a.mean((0, 1)) - b.mean((0, 1))) < shift * sd).all(), name
        assert (np.abs(a.std((0, 1)) / sd - 1) < ratio).all(), name


def quiet_fit(model, draws=1000, **options):
    return demf.fit(model, draws, random_seed=0, progressbar=False, **options)
