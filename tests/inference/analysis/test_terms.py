"""Each latent Gaussian term and linear map, checked against a dense integral of PyMC's density."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from cases import (
    THETA,
    Survey,
    assert_same_posterior,
    finite_gradient,
    quiet_fit,
    slow_except,
    square,
)
from numpy.testing import assert_allclose
from scipy import sparse

import pymc_demf as demf
from pymc_demf.gmrf.solvers import groups
from pymc_demf.inference.analysis import placement
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.analysis.submodel import starting_point
from pymc_demf.inference.marginal.plan import make_plan
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.ops.interpreter.interpreted import Interpreted
from pymc_demf.results.groups import from_groups, groups_of

S = Survey()
N, K = 40, 8
LEVEL = np.arange(N) % K
RING = (np.eye(K, k=1) + np.eye(K, k=-1) + np.eye(K, k=K - 1) + np.eye(K, k=1 - K)).astype(int)
COV = np.exp(-np.abs(np.subtract.outer(np.arange(K), np.arange(K))) / 3)
START = {"init_dist": pm.Normal.dist(0.5, 2)}
MIXING = sparse.csr_matrix(sparse.random_array((N, 64), density=0.1, rng=0))


def random_slopes(s):
    """Return correlated random intercepts and slopes, whose scale is proportional to `s`."""
    chol = pm.LKJCholeskyCov(
        "chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1), store_in_trace=False
    )[0]
    b = pm.MvNormal("x", [0.2, 0], chol=s * chol, shape=(K, 2))
    return b[LEVEL, 0] + b[LEVEL, 1] * S.x


def smooth(s):
    """Return a Hilbert-space Gaussian process of the covariate, with the length scale `s`."""
    gp = pm.gp.HSGP(m=[6], c=1.5, cov_func=pm.gp.cov.Matern52(1, ls=s))
    return gp.prior("x", X=S.x[:, None])


def nested(s):
    """Return nested random effects, each of whose prior means depends on the level above."""
    outer = pm.Normal("outer", pm.Normal("top", 1, 2), s, shape=2)
    return pm.Normal("x", 0.5 * outer[np.arange(K) % 2], s**2)[LEVEL]


TERMS = {
    "centred": lambda s: pm.Normal("x", 0.3, s, shape=K)[LEVEL],
    "not centred": lambda s: (s * pm.Normal("x", shape=K))[LEVEL],
    "log-normal scale": lambda s: (pt.exp(s * pm.Normal("log_sd")) * pm.Normal("x", shape=K))[
        LEVEL
    ],
    "each row": lambda s: s * pm.Normal("x", 0, s, shape=N),
    "nested": nested,
    "zero sum": lambda s: pm.ZeroSumNormal("x", s, shape=K)[LEVEL],
    "zero sums": lambda s: pm.ZeroSumNormal("x", s, n_zerosum_axes=2, shape=(2, 3, 4)).ravel()[
        np.arange(N) % 24
    ],
    "covariance": lambda s: pm.MvNormal("x", np.ones(K), cov=s * COV)[LEVEL],
    "precision": lambda s: pm.MvNormal("x", 0, tau=s * COV)[LEVEL],
    "LKJ slopes": random_slopes,
    "HSGP": smooth,
    "walk": lambda s: pm.GaussianRandomWalk("x", pm.Normal("drift"), s, shape=K, **START)[LEVEL],
    "walks": lambda s: pm.GaussianRandomWalk(
        "x", 0, s * np.array([1, 2]), shape=(2, 4), init_dist=pm.Flat.dist()
    ).ravel()[LEVEL],
    "walk in two dimensions": lambda s: pm.MvGaussianRandomWalk(
        "x", [0, 0.1], cov=s * COV[:2, :2], init_dist=pm.MvNormal.dist([0, 0], np.eye(2)), steps=3
    ).ravel()[LEVEL],
    "AR": lambda s: pm.AR("x", [s / 2], s, shape=K, init_dist=pm.Normal.dist(0, s))[LEVEL],
    "AR with a constant": lambda s: pm.AR(
        "x", pt.stack([0.3, s / 2, -0.2]), s, constant=True, ar_order=2, shape=K, **START
    )[LEVEL],
    "CAR": lambda s: pm.CAR("x", np.zeros(K), RING, s / 2, 1 / s)[LEVEL],
    "ICAR": lambda s: pm.ICAR("x", RING, s)[LEVEL],
    "spline": lambda s: pt.dot(
        np.maximum(S.x[:, None] - np.linspace(-1, 1, K), 0), pm.Normal("x", 0, s, shape=K)
    ),
    "cumsum": lambda s: (s * pm.Normal("x", shape=K)).cumsum()[LEVEL],
    "by a factor": lambda s: (pt.linalg.cholesky(COV + s * np.eye(K)) @ pm.Normal("x", shape=K))[
        LEVEL
    ],
    "less its mean": lambda s: ((x := pm.Normal("x", 0, s, shape=30)) - x.mean())[
        np.arange(N) % 30
    ],
}
MAPS = {
    "diff": lambda u: pt.diff(u, axis=1).ravel()[:N],
    "cumsum": lambda u: u.cumsum(axis=1).ravel()[:N],
    "sparse product": lambda u: pytensor.sparse.dot(
        pytensor.sparse.as_sparse_variable(MIXING), u.reshape((-1, 1))
    )[:, 0],
    "structured product": lambda u: pytensor.sparse.structured_dot(MIXING, u.reshape((-1, 1)))[
        :, 0
    ],
    "product from the right": lambda u: (u @ MIXING[:16, :10].toarray()).ravel(),
    "stacked product": lambda u: (
        S.a[:20, :8].reshape(4, 10, 4) @ u.reshape((4, 4, 4))[..., :1]
    ).ravel(),
    "inc_subtensor": lambda u: pt.inc_subtensor(pt.zeros(N)[np.arange(64) % N], u.ravel()),
    "slices set and added": lambda u: pt.ones(N)[:16].set(u[0])[10:26].inc(u[2])[5].set(7),
    "einsum": lambda u: pt.einsum(
        "rt,tv,rv->r", S.a[:, :4] + 1, u, S.domain.mesh.projector(S.points).toarray()
    ),
    "mean over a period": lambda u: (
        demf.project(u, np.repeat(S.points, 4, 0), np.tile(range(4), N))
        .reshape((N, 4))
        .mean(axis=1)
    ),
    "mean over an area": lambda u: pt.repeat((u * S.domain.weights).sum(axis=1), 10),
}


def build(name):
    """Return a Gaussian model with the term in `TERMS` or the map in `MAPS` called `name`.

    The name of a map has the prefix "map ".
    """
    with pm.Model() as model:
        s = pm.LogNormal("s", -0.3, 0.2)
        u = demf.DEMF("u", S.domain, **THETA, default_transform=None)
        mean = (
            s * MAPS[name[4:]](u)
            if name.startswith("map ")
            else TERMS[name](s) + demf.project(u, S.points, S.times)
        )
        pm.Normal("y", mean, 0.5, observed=S.y)
    return model


def dense_integral(model, point):
    """Return the log-density with the latent terms integrated out, at the hyperparameters `point`.

    The log-density is quadratic in the terms, so differences of its gradient give its Hessian.
    """
    latent = [x for x in model.value_vars if x.name not in point]
    shapes = [
        x.shape for x in starting_point(model, [model.values_to_rvs[x].name for x in latent], True)
    ]
    logp, ends = model.logp(), np.cumsum([np.prod(x, dtype=int) for x in shapes])
    given = [x for x in model.value_vars if x.name in point]
    function = Interpreted(given + latent, lambda: [logp, *pytensor.grad(logp, latent)])

    def at(z):
        """Return the log-density and its gradient at the latent vector `z`."""
        parts = (x.reshape(shape) for x, shape in zip(np.split(z, ends), shapes, strict=False))
        value, *gradients = function(*(point[x.name] for x in given), *parts)
        return value, np.concatenate(gradients, axis=None)

    value, gradient = at(np.zeros(ends[-1]))
    hessian = gradient - np.array([at(z)[1] for z in np.eye(ends[-1])])
    return (
        value
        + (
            gradient @ np.linalg.solve(hessian, gradient)
            - np.linalg.slogdet(hessian / (2 * np.pi))[1]
        )
        / 2
    )


@pytest.mark.parametrize(
    "name",
    slow_except(
        [*TERMS, *(f"map {name}" for name in MAPS)],
        "not centred",
        "nested",
        "zero sum",
        "walk",
        "ICAR",
        "map diff",
        "map einsum",
        "map mean over a period",
    ),
)
def test_every_solver_gives_the_marginal_likelihood_and_its_gradient(name, monkeypatch):
    model, expected, solved = build(name), None, 0
    for dense in (True, False)[: 1 + (name in TERMS)]:
        monkeypatch.setattr(placement, "_MAX_ALWAYS_DENSE", 10**6 if dense else 0)
        monkeypatch.setattr(
            placement,
            "_flops",
            lambda flat, affine, terms, coupling: sum(x.is_dense for x in terms),
        )
        description = describe(model)
        assert set(description.hyperparameters.names) <= {"s", "chol", "log_sd"}
        for solver in groups.SOLVERS:
            with monkeypatch.context() as patch:
                patch.setattr(groups, "SOLVERS", (solver,))
                try:
                    posterior = MarginalPosterior.of(make_plan(description))
                except (ValueError, RuntimeError):
                    continue
            x, labels = posterior.hyperprior.start + 0.1, posterior.hyperprior.labels
            if expected is None:
                values = {model.rvs_to_values[model[key]]: x[labels == key] for key in set(labels)}
                expected = dense_integral(
                    model, {v.name: y.reshape(y.shape[: v.ndim]) for v, y in values.items()}
                )
            found, solved = posterior.evaluate(x), solved + 1
            assert_allclose(found.logp, expected, rtol=1e-8)
            numerical = finite_gradient(lambda x, at=posterior.evaluate: at(x, False).logp, x)
            assert_allclose(found.gradient, numerical, 1e-5, 1e-5)
    # In the sparse products each observation depends on all the time knots, which neither the
    # Kalman filter nor the block-tridiagonal Cholesky supports.
    mixes_knots = name in ("map sparse product", "map structured product")
    assert solved >= (6 if name in TERMS else 2 if mixes_knots else 3)


DRAWN = ["nested", "zero sum", "walk", "AR with a constant", "ICAR", "each row"]


@pytest.mark.parametrize(("name", "dense"), list(product(DRAWN, [True, False])))
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The `sigma` of the pm.ICAR")
def test_draws_checks_and_files_work_for_each_kind_of_term(name, dense, monkeypatch, tmp_path):
    monkeypatch.setattr(placement, "_MAX_ALWAYS_DENSE", 10**6 if dense else 0)
    monkeypatch.setattr(
        placement, "_flops", lambda flat, affine, terms, coupling: sum(x.is_dense for x in terms)
    )
    model = build(name)
    idata = quiet_fit(model, 1500)
    assert "x" in idata.sample_stats.attrs["integrated_out"].split(", ")
    only = from_groups(
        {"posterior": groups_of(idata)["posterior"][["s"]].isel(draw=np.arange(1500) // 30)}
    )
    assert_same_posterior(idata, demf.recover(only, model, 0, progressbar=False), ["x"], 0.15, 0.12)
    # The log-density's gradient with respect to a latent term has posterior mean zero.
    if name != "zero sum":
        gradient = Interpreted(
            model.value_vars, lambda: [pytensor.grad(model.logp(), model.rvs_to_values[model["x"]])]
        )
        draws = [idata.posterior[x.name].values[0] for x in model.free_RVs]
        scores = np.array([gradient(np.log(s), *rest)[0] for s, *rest in zip(*draws, strict=True)])
        assert_allclose(scores.mean(axis=0) / scores.std(axis=0), 0, atol=0.12)
    few = from_groups(
        {key: x.isel(draw=slice(5), missing_dims="ignore") for key, x in groups_of(idata).items()}
    )
    assert np.isfinite(demf.leave_one_out(few, model, progressbar=False).log_likelihood["y"]).all()
    scores = demf.score_fits({"a": (few, model)}, progressbar=False).loc["a"]
    assert np.isnan(scores.pop("log_marginal_likelihood")) == (name == "ICAR")  # It is improper.
    assert np.isfinite(scores).all()
    assert np.isfinite(
        demf.score_forecasts(few, model, origins=2, horizons=1, progressbar=False)["MSE"]
    )
    assert ("u", "fit") not in demf.diagnose(few, model)
    demf.save(tmp_path / "fit.nc", few, S.domain)
    assert_allclose(demf.load(tmp_path / "fit.nc")[0].posterior["x"], few.posterior["x"])


@pytest.mark.slow
def test_three_formulations_of_a_random_walk_give_the_same_posterior():
    def fitted(walk):
        with pm.Model() as model:
            x = pm.Deterministic("walk", walk(pm.HalfNormal("sd")))
            pm.Poisson("y", pt.exp(x[LEVEL] + S.field(free=False)), observed=3 + 2 * LEVEL)
        return quiet_fit(model, 3000)

    first, *others = (
        fitted(
            lambda sd: pm.GaussianRandomWalk("x", 0, sd, init_dist=pm.Normal.dist(0, sd), shape=K)
        ),
        fitted(lambda sd: (sd * pm.Normal("x", shape=K)).cumsum()),
        fitted(lambda sd: np.tri(K) @ pm.Normal("x", 0, sd, shape=K)),
    )
    for other in others:
        assert_same_posterior(first, other, ["sd", "walk"], 0.1, 0.07)


def test_a_reason_is_given_for_each_gaussian_hyperparameter():
    with pm.Model() as model:
        log_noise, loading = pm.Normal("log_noise"), pm.Normal("loading", 1)
        transformed = pm.Normal("sorted", [0, 1], transform=pm.distributions.transforms.ordered)
        heavy = pm.StudentT("heavy", 4, mu=pm.Normal("centre"))
        mean = pm.Normal("level") + loading * S.field(free=False) + transformed.sum() + heavy
        pm.Normal("y", mean, pt.exp(log_noise), observed=S.y)
    text = str(demf.estimate_cost(model))
    assert "Integrated out: level, u." in text
    for name, reason in {
        "log_noise": "it passes through exp",
        "loading": "it passes through mul",
        "sorted": "it has the transform 'ordered'",
        "centre": "the prior of 'heavy'",
    }.items():
        assert f"{name!r} is not integrated out, because {reason}" in text
    assert {x.name for x in demf.marginalize(model, "level").free_RVs} == {
        x.name for x in demf.marginalize(model, "all").free_RVs
    }
    with pytest.raises(ValueError, match="`also` names 'loading', which cannot.*mul"):
        demf.marginalize(model, ["loading"])


def test_random_effects_of_a_response_without_a_field_are_integrated_out():
    with pm.Model() as model:
        pm.Normal("y", S.field(free=False), 0.3, observed=S.y)
        pm.Poisson("n", pt.exp(pm.Normal("site", 0, pm.HalfNormal("sd"), shape=N)), observed=LEVEL)
    assert describe(model).hyperparameters.names == ["sd"]


def test_too_many_hyperparameters_are_rejected_before_fitting():
    with pm.Model() as model:
        pm.Normal("y", S.field(free=False) + pm.StudentT("x", 4, shape=500)[:N], observed=S.y)
    with pytest.raises(ValueError, match=r"has 500.*x \(500\).*pymc_demf.sample"):
        quiet_fit(model)


def test_the_kalman_filter_handles_observations_averaged_over_time():
    days, rng = demf.Domain(square(3), range(24)), np.random.default_rng(0)
    points, window = (
        rng.random((12, 2)),
        np.r_[0:6, 6:12, 12:18, 18:24, 2:8, 0:6].reshape(6, 6)[np.arange(12) % 6],
    )
    with pm.Model() as model:
        u = demf.DEMF(
            "u",
            days,
            (2, 2, 0),
            sigma=pm.LogNormal("s"),
            range_space=1,
            range_time=pm.LogNormal("r", 2),
        )
        daily = demf.project(u, np.repeat(points, 6, 0), window.ravel()).reshape((12, 6))
        pm.Normal("y", daily @ np.arange(1.0, 7) / 21, 0.1, observed=S.y[:12])
    description, found = describe(model), []
    for solver in (groups.KalmanFilter, groups.SparseCholesky):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(groups, "SOLVERS", (solver,))
            found.append(
                np.hstack(
                    MarginalPosterior.of(make_plan(description)).evaluate(np.array([0.1, 2]))[:2]
                )
            )
    assert_allclose(*found, rtol=1e-8)
