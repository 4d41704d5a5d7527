"""Small domains, the shared reference files, and plain dense algebra to hold fast paths against."""

import json
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

import pymc_demf as demf
from pymc_demf.gmrf.laplace.likelihood import LogLikelihood
from pymc_demf.gmrf.laplace.mode import find_mode
from pymc_demf.gmrf.solvers.curvature.matrices import DiagonalCurvature
from pymc_demf.gmrf.solvers.groups import split_groups
from pymc_demf.gmrf.solvers.posterior import Posterior
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.marginal import laplace
from pymc_demf.inference.marginal.plan import make_plan
from pymc_demf.results.groups import groups_of

SHARED = Path(__file__).resolve().parents[2] / "shared"
MODELS = {"A": (1, 0, 2), "B": (1, 2, 1), "C": (2, 0, 2), "D": (2, 2, 0)}
THETA = {"sigma": 1.3, "range_space": 0.8, "range_time": 3.0}
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data is absent")
between_knots = pytest.mark.filterwarnings("ignore:Some times lie between knots")
"""For tests that predict between coarse knots on purpose."""


def slow_except(cases, *quick):
    """Parameters for a test, of which all but the `quick` ones belong to the slow suite."""
    cases = list(cases)
    assert all(case in cases for case in quick)
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=() if case in quick else pytest.mark.slow,
        )
        for case in cases
    ]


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
    """Scattered observations on a small domain, with a smooth signal."""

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


class Noise:
    """Stands in for a generator, to read off the linear map from noise to a forecast."""

    def __init__(self, values):
        self.values, self.used = values, 0

    def spawn(self, count):
        return [self] * count

    def standard_normal(self, shape):
        start, self.used = self.used, self.used + np.prod(shape)
        return self.values[start : self.used].reshape(shape)


def marginal_likelihood(model, **values):
    """The density that `marginalize` adds, at the given values of the parameters."""
    marginal = demf.marginalize(model)
    given = {marginal[name]: np.asarray(x, float) for name, x in values.items()}
    return marginal["marginal_likelihood"].eval(given, mode="FAST_COMPILE")


def plan_of(model, also=None):
    return make_plan(describe(model, also))


def record_searches(monkeypatch):
    """A list that gains the fields' parameters at each search for the conditional mode."""
    calls, search = [], laplace.find_mode

    def recorded(groups, prior, *others):
        calls.append(prior.parameters.tobytes())
        return search(groups, prior, *others)

    monkeypatch.setattr(laplace, "find_mode", recorded)
    return calls


def assert_same_posterior(one, other, names, shift, ratio):
    """Means within `shift` sds, and sds within a share `ratio`; positive variables as logs."""
    for name in names:
        a, b = (x.posterior[name].values for x in (one, other))
        a, b = (np.log(a), np.log(b)) if min(a.min(), b.min()) > 0 and name != "beta" else (a, b)
        sd = b.std((0, 1))
        assert (np.abs(a.mean((0, 1)) - b.mean((0, 1))) < shift * sd).all(), name
        assert (np.abs(a.std((0, 1)) / sd - 1) < ratio).all(), (name, a.std((0, 1)) / sd)


def quiet_fit(model, draws=1000, **options):
    return demf.fit(model, draws, random_seed=0, progressbar=False, **options)


def check_posterior(design, prior, w, covariances):
    found = Posterior(split_groups(design), prior, DiagonalCurvature(w))
    cov = linalg.block_diag(*covariances, np.linalg.inv(prior.precision))
    a = sparse.coo_array(
        (prior.entries, (design.rows, design.columns)), (len(w), design.starts[-1])
    )
    a = np.hstack([a.toarray(), prior.covariates])
    ratio = np.eye(len(cov)) + cov @ a.T * w @ a
    inverse = np.linalg.solve(ratio, cov)
    assert_allclose(found.log_det, np.linalg.slogdet(ratio)[1])
    assert_allclose(found.variances, np.diag(a @ inverse @ a.T), rtol=1e-7)

    r = np.cos(np.arange(2 * len(w))).reshape(-1, 2)
    solution = found.solve(r)
    latent = np.vstack([found.values(solution.fields), solution.coefficients])
    assert_allclose(latent, inverse @ a.T @ r, atol=1e-8)
    assert_allclose(solution.rows, a @ latent, atol=1e-8)

    bare = prior._replace(covariates=prior.covariates[:, :0], precision=np.empty((0, 0)))
    bare = bare._replace(constant=prior.constant - np.linalg.slogdet(prior.precision)[1] / 2)
    n = design.starts[-1]
    alone = Posterior(split_groups(design), bare, DiagonalCurvature(w))
    assert_allclose(alone.log_det, np.linalg.slogdet(ratio[:n, :n])[1], atol=1e-10)

    draws = found.draw_from_noise(np.eye(found.noise_size))
    root = np.vstack([found.values(draws.fields), draws.coefficients])
    assert_allclose(root @ root.T, inverse, atol=1e-8)


def check_gradient(design, prior, rng):
    groups, y = split_groups(design), rng.poisson(2, design.n_rows)

    def poisson(eta):
        rate = np.exp(eta)
        return LogLikelihood((y * eta - rate).sum(), y - rate, DiagonalCurvature(rate), -rate)

    gradient = find_mode(groups, prior, poisson).adjoint(with_design=True)
    for name, part in prior._asdict().items():
        directions = rng.normal(size=(*part.shape, 2))
        if name == "precision":
            directions += directions.swapaxes(0, 1)

        def value(x, name=name, part=part, directions=directions):
            return find_mode(groups, prior._replace(**{name: part + directions @ x}), poisson).value

        expected = np.tensordot(getattr(gradient, name), directions, part.ndim)
        assert_allclose(finite_gradient(value, np.zeros(2)), expected, 1e-5, 1e-5, err_msg=name)


def edges_and_angles(mesh):
    corners = mesh.vertices[mesh.triangles]
    sides = np.roll(corners, 1, axis=1) - corners
    lengths = np.linalg.norm(sides, axis=2)
    cosines = -(sides * np.roll(sides, 1, axis=1)).sum(axis=2) / (lengths * np.roll(lengths, 1, 1))
    return lengths.max(axis=1), np.degrees(np.arccos(cosines)).min(axis=1)


def count_model():
    survey = Survey()
    with pm.Model() as model:
        eta = pm.Normal("level") + survey.field()
        pm.Poisson("y", pm.math.exp(eta), observed=np.round(np.exp(1 + survey.signal)))
    return model


def long_model(order=(1, 2, 1), counts=False, levels=False, vertices=200, knots=120):
    """A sphere with 250 observations at each of many knots, whose factor is most of its memory."""
    rng, domain = np.random.default_rng(0), demf.Domain(demf.Mesh.sphere(vertices), range(knots))
    points, times = rng.uniform([0, -80], [360, 80], (250 * knots, 2)), np.repeat(range(knots), 250)
    truth = demf.DEMF.dist(domain, order, sigma=1, range_space=1, range_time=3)
    x = np.column_stack([np.ones(len(times)), rng.normal(size=len(times))])
    signal = (
        x @ [1, 0.3]
        + domain.projector(points, times)
        @ pm.draw(truth, random_seed=rng, mode="FAST_COMPILE").ravel()
    )
    with pm.Model() as model:
        priors = {name: pm.LogNormal(name) for name in THETA}
        eta = x @ pm.Normal("beta", shape=2) + demf.project(
            demf.DEMF("u", domain, order, **priors), points, times
        )
        if levels:
            eta += pm.Normal("levels", 0, 0.3, shape=60)[rng.integers(0, 60, len(times))]
        if counts:
            pm.Poisson("y", pm.math.exp(eta), observed=rng.poisson(np.exp(signal)))
        else:
            pm.Normal("y", eta, pm.LogNormal("noise"), observed=rng.normal(signal, 0.3))
    return model


def assert_same(one, other):
    xr.testing.assert_allclose(
        groups_of(one)["posterior"], groups_of(other)["posterior"], 1e-6, 1e-7
    )


DAYS = np.array(["2022-01-01", "2022-01-02"], "M8[D]")


def drawn(mesh, times=DAYS, **options):
    with pm.Model():
        if times is None:
            u = demf.Matern("u", mesh, sigma=1, range_space=1, **options)
        else:
            u = demf.DEMF("u", demf.Domain(mesh, times), **THETA)
    values = np.random.default_rng(0).normal(size=(1, 5, *u.type.shape))
    posterior = xr.Dataset({"u": (("chain", "draw", *"abc"[: u.ndim]), values)})
    return xr.DataTree.from_dict({"posterior": posterior}), u


def damaged(content, rng):
    """The bytes cut short, or with a few changed, left out or repeated."""
    at, length = rng.integers(len(content)), rng.integers(1, 6)
    junk = bytes(rng.choice(list(b'0123456789.,;-e"\n []{}:\0\xffNa'), length).tolist())
    return [
        content[:at],
        content[:at] + junk + content[at + length :],
        content[:at] + content[at + length :],
        content[: at + length] + content[at:],
    ][rng.integers(4)]


def fixed_effects(rng, n_rows):
    """The covariates, precision and constant of a `Prior` with two coefficients."""
    precision = np.array([[2, 0.4], [0.4, 0.3]])
    return rng.normal(size=(n_rows, 2)), precision, np.array(np.linalg.slogdet(precision)[1] / 2)


@contextmanager
def local_client(n_workers):
    import dask
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "10s"}),
        LocalCluster(n_workers=n_workers, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client
