"""The sweep from one end and from both, with a border, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_demf.linalg import bordered, tridiagonal

SIZE = 4


def problem(n, border):
    rng, block = np.random.default_rng(n), np.append(np.arange(n) // SIZE, [-9] * border)
    near = (np.abs(block[:, None] - block) <= 1) | (block[:, None] < 0)
    half = np.tril(rng.normal(size=near.shape) * near * (rng.random(near.shape) < 0.5), -1)
    dense = half + half.T
    dense += (1 - np.linalg.eigvalsh(dense)[0]) * np.eye(len(dense))
    lower = sparse.csr_array(np.tril(dense))
    return dense, lower, bordered.analyse(lower.indptr.astype(np.int64), lower.indices, n, SIZE)


@pytest.mark.parametrize("arms", [1, 2])
@pytest.mark.parametrize("border", [0, 3])
@pytest.mark.parametrize("n", [3, 4, 7, 9, 12, 14, 16, 20, 27])
def test_everything_equals_dense_algebra(n, border, arms, monkeypatch):
    monkeypatch.setattr(tridiagonal, "SMALLEST_TWO_ENDED", SIZE + 2 - arms)
    dense, lower, plan = problem(n, border)
    assert len(plan.blocks.arms) == (arms if n > 2 * SIZE else 1)
    (factor, log_det), eye = bordered.factorise(plan, lower.data), np.eye(len(dense))
    inverse, root = np.linalg.inv(dense), bordered.colour(plan, factor, eye)
    assert_allclose(log_det, np.linalg.slogdet(dense)[1])
    assert_allclose(bordered.solve(plan, factor, eye), inverse, atol=1e-12)
    assert_allclose(root @ root.T, inverse, atol=1e-12)
    expected = (inverse * (2 - eye))[lower.tocoo().coords]
    assert_allclose(bordered.selected_inverse(plan, factor), expected, atol=1e-12)
    for diagonal in lower.indptr[1:] - 1:
        spoilt = np.where(np.arange(lower.nnz) == diagonal, -1, lower.data)
        assert np.isnan(bordered.factorise(plan, spoilt)[1])


def test_threads_change_no_draw_and_are_given_back(monkeypatch):
    monkeypatch.setattr(tridiagonal, "SMALLEST_TWO_ENDED", SIZE)
    (dense, lower, plan), draws = problem(27, 0), []
    for count in (1, 2):
        with threadpool_limits(count):
            before = threadpool_info()
            draws.append(bordered.colour(plan, bordered.factorise(plan, lower.data)[0], dense))
            assert threadpool_info() == before
    assert_array_equal(*draws)
