"""Each way of conditioning fields on data, against dense algebra."""

import numpy as np
import pytest
from cases import covariance, finite_gradient, matern_covariance, square
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import pymc_demf as demf
from pymc_demf.gmrf import posterior
from pymc_demf.gmrf.assembled import Sparse, Sweep
from pymc_demf.gmrf.field import PARAMETERS, Field
from pymc_demf.gmrf.filter import Filter
from pymc_demf.gmrf.laplace import Rows, find_mode
from pymc_demf.gmrf.posterior import Posterior, Prior, split_groups
from pymc_demf.gmrf.solver import Design

MESH = square(3)
EVEN = demf.Domain(MESH, np.arange(5.0))
UNEVEN = demf.Domain(MESH, [0, 0.5, 2.5, 3, 4])
CYCLE = demf.Domain(MESH, np.arange(5.0), period=5)
ALL = (Filter, Sweep, Sparse)
# The fields, whether rows fall between knots, their number, and the solvers that must take them.
CASES = {
    "A": ([(UNEVEN, (1, 0, 2))], False, 12, ALL),
    "B": ([(UNEVEN, (1, 2, 1))], True, 12, ALL),
    "C": ([(EVEN, (2, 0, 2))], False, 12, ALL),
    "D": ([(EVEN, (2, 2, 0))], True, 12, ALL),
    "crowded": ([(EVEN, (1, 2, 1))], False, 600, ALL),
    "empty knots": ([(EVEN, (2, 2, 0))], False, 2, ALL),
    "two orders": ([(EVEN, (1, 2, 1)), (EVEN, (2, 0, 2))], True, 12, ALL),
    "with Matern": ([(None, 2), (EVEN, (1, 2, 1))], True, 12, (Filter, Sparse)),
    "Matern": ([(None, 2)], False, 12, (Filter, Sparse)),
    "wide blocks": ([(EVEN, (2, 2, 0))] * 3, True, 12, (Sweep,)),
    "cyclic": ([(CYCLE, (2, 2, 0))], True, 12, (Sparse,)),
}
every_case = pytest.mark.parametrize(
    ("case", "solver"), [(name, solver) for name, case in CASES.items() for solver in case[3]]
)


def problem(case, solver, monkeypatch):
    monkeypatch.setattr(posterior, "SOLVERS", (solver,))
    (kinds, between, n, _), rng = CASES[case], np.random.default_rng(0)
    points, times = rng.random((n, 2)), rng.uniform(0, 4, n)
    fields = tuple(
        Field.space_time(domain, order) if domain else Field.spatial(MESH, order)
        for domain, order in kinds
    )
    if not between and fields[-1].domain:
        times = rng.choice(fields[-1].domain.times, n)
    parts = [
        f.domain.projector(points, times) if f.domain else MESH.projector(points) for f in fields
    ]
    a = sparse.hstack(parts).tocoo()
    a.eliminate_zeros()
    design = Design(fields, n, a.row.astype(np.int64), a.col.astype(np.int64))
    parameters = rng.uniform(0.7, 1.5, (len(fields), 3)) * [1, 1, 3]
    prior = Prior(
        rng.normal(size=n), parameters, a.data, rng.normal(size=(n, 2)), np.array([2, 0.3])
    )
    return design, prior, rng


def dense(design, prior):
    """The prior covariance of the fields and coefficients, and the matrix that reads them."""
    blocks = [
        covariance(field.domain, tuple(field.order), **dict(zip(PARAMETERS, theta, strict=True)))
        if field.domain
        else matern_covariance(MESH, *theta[:2])
        for field, theta in zip(design.fields, prior.parameters, strict=True)
    ]
    a = np.zeros((design.n_rows, design.starts[-1]))
    a[design.rows, design.columns] = prior.entries
    return linalg.block_diag(*blocks, np.diag(1 / prior.precisions)), np.hstack(
        [a, prior.covariates]
    )


def check_posterior(design, prior, w):
    found, (cov, a) = Posterior(split_groups(design), prior, w), dense(design, prior)
    inverse = np.linalg.inv(np.linalg.inv(cov) + a.T @ (w[:, None] * a))
    assert_allclose(found.log_det, np.linalg.slogdet(cov)[1] - np.linalg.slogdet(inverse)[1])
    assert_allclose(found.variances, np.diag(a @ inverse @ a.T), rtol=1e-7)

    r = np.cos(np.arange(2 * len(w))).reshape(-1, 2)
    solution = found.solve(r)
    latent = np.vstack([found.values(solution.fields), solution.coefficients])
    assert_allclose(latent, inverse @ a.T @ r, atol=1e-8)
    assert_allclose(solution.rows, a @ latent, atol=1e-8)

    draws = found.colour(np.eye(found.noise_size))
    root = np.vstack([found.values(draws.fields), draws.coefficients])
    assert_allclose(root @ root.T, inverse, atol=1e-8)


@every_case
def test_posterior_equals_dense_algebra(case, solver, monkeypatch):
    design, prior, rng = problem(case, solver, monkeypatch)
    w = rng.uniform(0.1, 5, design.n_rows)
    w[0] = 0
    check_posterior(design, prior, w)


def test_negative_weights_pass_over_the_filter(monkeypatch):
    design, prior, rng = problem("B", Filter, monkeypatch)
    monkeypatch.setattr(posterior, "SOLVERS", ALL)
    check_posterior(design, prior, np.append(-0.05, rng.uniform(1, 5, design.n_rows - 1)))


@every_case
def test_laplace_gradient_equals_finite_differences(case, solver, monkeypatch):
    design, prior, rng = problem(case, solver, monkeypatch)
    groups, y = split_groups(design), rng.poisson(2, design.n_rows)

    def poisson(eta):
        rate = np.exp(eta)
        return Rows((y * eta - rate).sum(), y - rate, rate, -rate)

    gradient = find_mode(groups, prior, poisson).adjoint(with_entries=True)
    for name, part in prior._asdict().items():
        directions = rng.normal(size=(*part.shape, 2))

        def value(x, name=name, part=part, directions=directions):
            return find_mode(groups, prior._replace(**{name: part + directions @ x}), poisson).value

        expected = np.tensordot(getattr(gradient, name), directions, part.ndim)
        assert_allclose(finite_gradient(value, np.zeros(2)), expected, 1e-5, 1e-5, err_msg=name)
