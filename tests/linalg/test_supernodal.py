import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from pymc_demf.linalg import supernodal
from pymc_demf.linalg.symbolic import analyse


def random_system(n, density, seed):
    rng = np.random.default_rng(seed)
    root = sparse.random_array((n, n), density=density, rng=rng).toarray()
    matrix = root @ root.T + np.eye(n)
    rows, columns = np.nonzero(np.tril(matrix))
    return rng, matrix, rows, columns, analyse(rows, columns, n)


@pytest.mark.parametrize(
    ("n", "density"), [(1, 1), (6, 0), (40, 0.03), (200, 0.008), (300, 0.3), (700, 0.004)]
)
@pytest.mark.parametrize("seed", range(2))
def test_against_dense_algebra(n, density, seed):
    rng, matrix, rows, columns, plan = random_system(n, density, seed)
    factor, log_det = supernodal.factorise(plan, matrix[rows, columns])
    inverse, b = np.linalg.inv(matrix), rng.normal(size=(n, 3))
    assert_allclose(log_det, np.linalg.slogdet(matrix)[1], atol=1e-9)
    white = supernodal.forward(plan, factor, b)
    solution = supernodal.backward(plan, factor, white)
    assert_allclose(solution, inverse @ b, atol=1e-10)
    assert_allclose(supernodal.whiten(plan, factor, solution), white, atol=1e-10)
    expected = inverse[rows, columns] * (2 - (rows == columns))
    assert_allclose(supernodal.selected_inverse(plan, factor), expected, atol=1e-10)


@pytest.mark.parametrize(("n", "density"), [(40, 0.03), (600, 0.005)])
def test_adjoint_of_colouring_against_finite_differences(n, density):
    rng, matrix, rows, columns, plan = random_system(n, density, 0)
    values, (z, u_bar) = matrix[rows, columns], rng.normal(size=(2, n, 1))

    def colour(values):
        return supernodal.backward(plan, supernodal.factorise(plan, values)[0], z)

    factor = supernodal.factorise(plan, values)[0]
    z_bar = supernodal.forward(plan, factor, u_bar)
    adjoint = supernodal.backward_adjoint(plan, factor, colour(values)[:, 0], z_bar[:, 0])
    for step in 1e-6 * rng.normal(size=(3, len(values))):
        change = (u_bar * (colour(values + step) - colour(values - step))).sum() / 2
        assert_allclose(adjoint @ step, change, rtol=1e-6)


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_failure_is_reported_and_leaves_a_usable_factor(bad):
    _, matrix, rows, columns, plan = random_system(40, 0.03, 0)
    matrix[7, 7] = bad
    factor, log_det = supernodal.factorise(plan, matrix[rows, columns])
    assert np.isnan(log_det)
    assert np.isfinite(supernodal.selected_inverse(plan, factor)).all()
