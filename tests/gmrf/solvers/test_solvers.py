"""Each way of conditioning fields on data, against dense algebra."""

import numpy as np
import pytest
from cases import check_gradient, check_posterior, covariance, matern_covariance, square
from scipy import sparse

import pymc_demf as demf
from pymc_demf.gmrf.prior.field import PARAMETERS, Field
from pymc_demf.gmrf.solvers import groups
from pymc_demf.gmrf.solvers.assembled import Sparse, Sweep
from pymc_demf.gmrf.solvers.filter import Filter
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.kriging import Kriging
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.linalg import bordered
from tests.cases import border

MESH = square(3)
EVEN = demf.Domain(MESH, np.arange(5.0))
UNEVEN = demf.Domain(MESH, [0, 0.5, 2.5, 3, 4])
CYCLE = demf.Domain(MESH, np.arange(5.0), period=5)
ALL = (Filter, Sweep, Sparse, Kriging)
# The fields, whether rows fall between knots, their number, and the solvers that must take them.
CASES = {
    "A": ([(UNEVEN, (1, 0, 2))], False, 12, ALL),
    "B": ([(UNEVEN, (1, 2, 1))], True, 12, ALL),
    "C": ([(EVEN, (2, 0, 2))], False, 12, ALL),
    "D": ([(EVEN, (2, 2, 0))], True, 12, ALL),
    "crowded": ([(EVEN, (1, 2, 1))], False, 600, ALL),
    "empty knots": ([(EVEN, (2, 2, 0))], False, 2, ALL),
    "two orders": ([(EVEN, (1, 2, 1)), (EVEN, (2, 0, 2))], True, 12, ALL),
    "with Matern": ([(None, 2), (EVEN, (1, 2, 1))], True, 12, ALL),
    "between Materns": ([(None, 2), (EVEN, (2, 2, 0)), (None, 2)], False, 40, ALL),
    "Matern": ([(None, 2)], False, 12, (Filter, Sparse, Kriging)),
    "wide blocks": ([(EVEN, (2, 2, 0))] * 3, True, 12, (Sweep,)),
    "cyclic": ([(CYCLE, (2, 2, 0))], True, 12, (Sparse, Kriging)),
}
every_case = pytest.mark.parametrize(
    ("case", "solver"), [(name, solver) for name, case in CASES.items() for solver in case[3]]
)


def problem(case, solver, monkeypatch):
    monkeypatch.setattr(groups, "SOLVERS", (solver,))
    monkeypatch.setattr(bordered, "STRIP", 7)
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
    prior = Prior(rng.normal(size=n), parameters.ravel(), a.data, *border(rng, n))
    return design, prior, rng


def dense(design, prior):
    """Each field's prior covariance."""
    return [
        covariance(field.domain, tuple(field.order), **dict(zip(PARAMETERS, theta, strict=True)))
        if field.domain
        else matern_covariance(MESH, *theta[:2])
        for field, theta in zip(design.fields, prior.parameters.reshape(-1, 3), strict=True)
    ]


@every_case
def test_posterior_equals_dense_algebra(case, solver, monkeypatch):
    design, prior, rng = problem(case, solver, monkeypatch)
    w = rng.uniform(0.1, 5, design.n_rows)
    w[0] = 0
    check_posterior(design, prior, w, dense(design, prior))


def test_negative_weights_pass_over_the_filter(monkeypatch):
    design, prior, rng = problem("B", Filter, monkeypatch)
    monkeypatch.setattr(groups, "SOLVERS", ALL)
    w = np.append(-0.05, rng.uniform(1, 5, design.n_rows - 1))
    check_posterior(design, prior, w, dense(design, prior))


@every_case
def test_laplace_gradient_equals_finite_differences(case, solver, monkeypatch):
    design, prior, rng = problem(case, solver, monkeypatch)
    check_gradient(design, prior, rng)
