"""Each way of conditioning fields on data, against dense algebra."""

from itertools import product

import numpy as np
import pytest
from cases import (
    check_gradient,
    check_posterior,
    covariance,
    fixed_effects,
    matern_covariance,
    slow_except,
    square,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_demf as demf
from pymc_demf.gmrf.prior.field import PARAMETERS, Field
from pymc_demf.gmrf.solvers import groups
from pymc_demf.gmrf.solvers.cholesky import SparseCholesky
from pymc_demf.gmrf.solvers.curvature.matrices import DiagonalCurvature
from pymc_demf.gmrf.solvers.filter import KalmanFilter
from pymc_demf.gmrf.solvers.interface import Design, NotPositiveDefinite
from pymc_demf.gmrf.solvers.iterative import PrecisionOperator
from pymc_demf.gmrf.solvers.kriging import Kriging
from pymc_demf.gmrf.solvers.posterior import Posterior, Prior
from pymc_demf.gmrf.solvers.tridiagonal import schedule
from pymc_demf.gmrf.solvers.tridiagonal import solver as solver_module
from pymc_demf.gmrf.solvers.tridiagonal.solver import BlockTridiagonal
from pymc_demf.linalg.threads import with_spare_core
from pymc_demf.parallel.runners import Here

MESH = square(3)
EVEN = demf.Domain(MESH, np.arange(5.0))
UNEVEN = demf.Domain(MESH, [0, 0.5, 2.5, 3, 4])
LONG = demf.Domain(MESH, np.linspace(0, 4, 21))
CYCLE = demf.Domain(MESH, np.arange(5.0), period=5)
ALL = (KalmanFilter, BlockTridiagonal, SparseCholesky, Kriging)
# The fields, whether observations fall between knots, their number, and the solvers that must take
# them.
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
    "Matern": ([(None, 2)], False, 12, (KalmanFilter, SparseCholesky, Kriging)),
    "long": ([(LONG, (1, 2, 1)), (None, 2)], True, 60, (BlockTridiagonal,)),
    "long, second order": ([(LONG, (2, 2, 0))], True, 60, (BlockTridiagonal,)),
    "wide blocks": ([(EVEN, (2, 2, 0))] * 3, True, 12, (BlockTridiagonal,)),
    "cyclic": ([(CYCLE, (2, 2, 0))], True, 12, (SparseCholesky, Kriging)),
}
every_case = pytest.mark.parametrize(
    ("case", "solver"), [(name, solver) for name, case in CASES.items() for solver in case[3]]
)


def problem(case, solver, monkeypatch):
    monkeypatch.setattr(groups, "SOLVERS", (solver,))
    monkeypatch.setattr(schedule, "STRIP", 7)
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
    prior = Prior(rng.normal(size=n), parameters.ravel(), a.data, *fixed_effects(rng, n))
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
    design, prior, rng = problem("B", KalmanFilter, monkeypatch)
    monkeypatch.setattr(groups, "SOLVERS", ALL)
    w = np.append(-0.05, rng.uniform(1, 5, design.n_rows - 1))
    check_posterior(design, prior, w, dense(design, prior))


@every_case
def test_laplace_gradient_equals_finite_differences(case, solver, monkeypatch):
    design, prior, rng = problem(case, solver, monkeypatch)
    check_gradient(design, prior, rng)


class Pretence(Here):
    """A cluster of three workers for each half, whose tasks run here and may overwrite no input."""

    is_here = False

    def capacity(self):
        return list("abcdef"), 1e9


# The memory, and whether the border's columns go together.
PARTITIONS = {"least memory": (0, False), "some kept": (1e9, False), "whole border": (1e9, True)}


@pytest.mark.parametrize("way", ["whole", *PARTITIONS, "workers"])
@pytest.mark.parametrize(
    ("case", "halves"),
    slow_except(product(["long", "long, second order", "between Materns"], [1, 2]), ("long", 2)),
)
def test_time_partitions_change_nothing(case, halves, way, monkeypatch):
    design, prior, rng = problem(case, BlockTridiagonal, monkeypatch)
    monkeypatch.setattr(schedule, "SMALLEST_TWO_ENDED", 1 if halves == 2 else 1000)
    [group], w = groups.split_groups(design), rng.uniform(0.1, 5, design.n_rows)
    noise = rng.normal(size=(Posterior([group], prior, DiagonalCurvature(w)).noise_size, 2))
    expected = Posterior([group], prior, DiagonalCurvature(w)).draw_from_noise(noise).rows
    if way == "workers":
        group = group.on_cluster(Pretence())
    elif way in PARTITIONS:
        max_bytes, whole_border = PARTITIONS[way]
        plan = schedule._in_partitions(
            group.blocks, max_bytes, whole_border and group.blocks.border > 0
        )
        for module in (groups, solver_module):
            monkeypatch.setattr(module, "in_memory", lambda blocks, max_bytes: plan)
        group = group.within(max_bytes)
        assert group.cost.solves_factorise
        if case == "long":
            assert [plan[0][0][i].kept for i in (0, -1)] == [False, max_bytes > 0]
    monkeypatch.setattr("cases.split_groups", lambda design: [group])
    check_posterior(design, prior, w, dense(design, prior))
    check_gradient(design, prior, rng)
    late, early = (
        Posterior([group], prior, DiagonalCurvature(w), for_gradient=x) for x in (False, True)
    )
    assert_allclose(early.solve(np.ones((len(w), 1))).rows, late.solve(np.ones((len(w), 1))).rows)
    assert_allclose(early.draw_from_noise(noise).rows, expected, atol=1e-9)
    assert_allclose(early.variances, late.variances)
    with pytest.raises(NotPositiveDefinite):
        Posterior([group], prior, DiagonalCurvature(np.where(np.arange(len(w)) == 3, -1e6, w)))


@pytest.mark.parametrize("case", ["B", "two orders", "between Materns", "cyclic"])
def test_products_equal_dense_algebra(case, monkeypatch):
    design, prior, rng = problem(case, SparseCholesky, monkeypatch)
    products, w = (
        PrecisionOperator(groups.split_groups(design), prior),
        rng.uniform(0, 5, design.n_rows),
    )
    a = sparse.coo_array((prior.entries, (design.rows, design.columns)), (len(w), design.n_columns))
    b, units = np.hstack([a.toarray(), prior.covariates]), np.eye(products.size)
    covariances = linalg.block_diag(*dense(design, prior), np.linalg.inv(prior.precision))
    assert_allclose([products.prior_times(x) for x in covariances], units, atol=1e-7)
    assert_allclose([products.rows(x) for x in units], b.T)
    assert_allclose(products.design_transpose_times(w), w @ b)
    rough = np.array([*map(products.rough_inverse(w), units)])
    assert_allclose(rough, rough.T, atol=1e-10)
    assert np.linalg.eigvalsh(rough)[0] > 0


def test_threads_change_no_draw_and_are_given_back(monkeypatch):
    design, prior, _ = problem("long", BlockTridiagonal, monkeypatch)
    monkeypatch.setattr(schedule, "SMALLEST_TWO_ENDED", 1)

    def draw(blas_threads, spare_core):
        with threadpool_limits(blas_threads), with_spare_core(spare_core):
            before = threadpool_info()
            found = Posterior(
                groups.split_groups(design), prior, DiagonalCurvature(np.ones(design.n_rows))
            )
            rows = found.draw_from_noise(np.ones((found.noise_size, 2))).rows
            assert threadpool_info() == before
        return rows

    assert_array_equal(draw(1, True), expected := draw(1, False))
    # On some processors, BLAS itself rounds the last digit otherwise when it has more threads.
    assert_allclose(draw(2, False), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("border", [0, 50, 2000])
def test_the_schedule_keeps_to_its_memory_and_more_memory_is_no_slower(border):
    blocks = schedule.Blocks(1, 500, 800, border, 50, True, 10**6, 3e6)
    least, whole = (schedule.in_memory(blocks, max_bytes)[1].memory for max_bytes in (0, np.inf))
    limits = np.geomspace(least, whole, 30)
    costs = [schedule.in_memory(blocks, max_bytes)[1] for max_bytes in limits]
    assert least < whole / 4
    assert all(cost.memory <= max_bytes for cost, max_bytes in zip(costs, limits, strict=True))
    assert (np.diff([cost.flops for cost in costs]) <= 0).all()


@pytest.mark.parametrize("seed", range(40))
def test_the_workers_that_are_asked_for_are_the_fewest_that_suffice(seed):
    rng = np.random.default_rng(seed)
    size, count = int(rng.choice([50, 300])), int(rng.integers(1, 200))
    blocks = schedule.Blocks(1, size, count, 0, 50, True, 1000, 3000)
    max_bytes = blocks.block_bytes * rng.uniform(30, 150)
    needed, names = schedule.workers_needed(blocks, max_bytes), list(map(str, range(400)))
    assert needed == 1 or schedule.on_workers(blocks, names[: needed - 1], max_bytes) is None
    for workers in (needed, needed + 1, 400):
        halves = schedule.on_workers(blocks, names[:workers], max_bytes)
        steps = [[block for part in half for block in part.blocks[:-1]] for half in halves]
        assert steps == [list(half[:-1]) for half in blocks.halves]
