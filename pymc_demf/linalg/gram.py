"""The weighted Gram matrix AᵀWA of a tall, sparse design matrix A, and its reverse-mode derivative.

W is a diagonal matrix of weights. The working memory grows with the number of A's entries, not with
the number of products between them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.linalg.compiling import kernel


class SortedEntries(NamedTuple):
    """The sparsity pattern of a matrix A, indexed both by row and by column.

    The entries are sorted by row and then by column. Several entries may share one position.
    """

    order: np.ndarray  # each entry's index before sorting
    row_start: np.ndarray
    columns: np.ndarray
    # The last three index the entries by column, with their rows and their sorted positions.
    column_start: np.ndarray
    rows: np.ndarray
    places: np.ndarray


def analyse(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> SortedEntries:
    """Return the pattern of a sparse matrix, indexed by row and by column, from its coordinates."""
    index: type[np.integer] = np.int32 if max(len(rows), *shape) < 2**31 else np.int64
    order = np.argsort(rows * shape[1] + columns, kind="stable").astype(index)
    starts = np.append(0, np.cumsum(np.bincount(rows, minlength=shape[0]))).astype(index)
    columns = columns[order].astype(index)
    numbers = np.arange(len(rows), dtype=index)
    by_column = sparse.csr_array((numbers, columns, starts), shape=shape).tocsc()
    return SortedEntries(
        order, starts, columns, by_column.indptr, by_column.indices, by_column.data
    )


def matrix(a: SortedEntries, entries: np.ndarray) -> sparse.csr_array:
    """Return a CSR matrix with the sparsity pattern `a` and the nonzero values `entries`.

    `entries` follows the order of the coordinates from which `a` was built. The result's `data`
    holds them sorted by row and then by column.
    """
    shape = len(a.row_start) - 1, len(a.column_start) - 1
    return sparse.csr_array((entries[a.order], a.columns, a.row_start), shape=shape)


@kernel
def add_products(
    a: SortedEntries,
    data: np.ndarray,
    w: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add AᵀWA, with W = diag(`w`), to the `values` of a sparse lower triangle, in place.

    A has the pattern `a` and the sorted entries `data`. The triangle is in compressed rows
    (`starts`, `columns`), and its pattern must include that of AᵀA.
    """
    sums = np.zeros(len(starts) - 1)
    for i in range(len(sums)):
        for k in range(a.column_start[i], a.column_start[i + 1]):
            row = a.rows[k]
            weight = w[row] * data[a.places[k]]
            for other in range(a.row_start[row], a.row_start[row + 1]):
                if a.columns[other] > i:
                    break
                sums[a.columns[other]] += weight * data[other]
        for slot in range(starts[i], starts[i + 1]):
            values[slot] += sums[columns[slot]]
            sums[columns[slot]] = 0.0


@kernel
def times_symmetric(
    a: SortedEntries, data: np.ndarray, starts: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return the product A S at the positions of A's sorted entries, for a symmetric matrix S.

    A has the pattern `a` and the sorted entries `data`. S is given by its lower triangle in
    compressed rows (`starts`, `columns`, `values`), with the off-diagonal values doubled. That
    triangle's pattern must include that of AᵀA.
    """
    out, halves = np.zeros(len(data)), np.empty(len(starts) - 1)
    for i in range(len(halves)):
        for slot in range(starts[i], starts[i + 1]):
            halves[columns[slot]] = values[slot] / 2
        for k in range(a.column_start[i], a.column_start[i + 1]):
            row, own, total = a.rows[k], a.places[k], 0.0
            for other in range(a.row_start[row], a.row_start[row + 1]):
                if a.columns[other] > i:
                    break
                total += halves[a.columns[other]] * data[other]
                out[other] += halves[a.columns[other]] * data[own]
            out[own] += total
    return out


def lower_pattern(
    a: SortedEntries, places: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return the lower-triangular pattern that includes AᵀA and some further positions.

    A has the pattern `a`, and `places` lists pairs of (rows, columns). The result is the row starts
    and columns of the compressed rows, and for each pair the indices of its positions among the
    triangle's values.
    """
    marks = matrix(a, np.ones(len(a.order), dtype=bool))
    marks, n = sparse.tril(marks.T.tocsr() @ marks, format="csr"), marks.shape[1]
    for place in places:
        marks = marks + sparse.csr_array((np.ones(len(place[0]), dtype=bool), place), (n, n))
    marks.sum_duplicates()
    keys = np.repeat(np.arange(n) * n, np.diff(marks.indptr)) + marks.indices
    index: type[np.integer] = np.int32 if len(keys) < 2**31 else np.int64
    slots = [np.searchsorted(keys, rows * n + columns).astype(index) for rows, columns in places]
    return marks.indptr.astype(np.int64), marks.indices.astype(np.int32), slots
