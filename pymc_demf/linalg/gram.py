"""AᵀWA for a tall, sparse A, and the adjoint of that, in memory that follows A's entries."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.linalg.compiling import kernel


class SortedEntries(NamedTuple):
    """A's entries, sorted by row and then by column. One place may hold several."""

    order: np.ndarray  # the number that each had before
    row_start: np.ndarray
    columns: np.ndarray
    # The same entries by column: their rows, and their places in the sorted list.
    column_start: np.ndarray
    rows: np.ndarray
    places: np.ndarray


def analyse(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> SortedEntries:
    """Sort the entries of a matrix of this shape, by row and by column."""
    index: type[np.integer] = np.int32 if max(len(rows), *shape) < 2**31 else np.int64
    order = np.argsort(rows * shape[1] + columns, kind="stable").astype(index)
    starts = np.append(0, np.cumsum(np.bincount(rows, minlength=shape[0]))).astype(index)
    columns = columns[order].astype(index)
    numbers = np.arange(len(rows), dtype=index)
    turned = sparse.csr_array((numbers, columns, starts), shape=shape).tocsc()
    return SortedEntries(order, starts, columns, turned.indptr, turned.indices, turned.data)


def matrix(a: SortedEntries, entries: np.ndarray) -> sparse.csr_array:
    """A, from its entries in their first order. Its `data` are what the kernels take."""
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
    """Add AᵀWA to the values of a lower triangle in compressed rows, which covers it."""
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
    """A S at A's sorted entries, for such a triangle of S that is doubled off the diagonal."""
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
    """A triangle that covers AᵀA and the `places`: its starts and columns, and their slots."""
    marks = matrix(a, np.ones(len(a.order), dtype=bool))
    marks, n = sparse.tril(marks.T.tocsr() @ marks, format="csr"), marks.shape[1]
    for place in places:
        marks = marks + sparse.csr_array((np.ones(len(place[0]), dtype=bool), place), (n, n))
    marks.sum_duplicates()
    keys = np.repeat(np.arange(n) * n, np.diff(marks.indptr)) + marks.indices
    index: type[np.integer] = np.int32 if len(keys) < 2**31 else np.int64
    slots = [np.searchsorted(keys, rows * n + columns).astype(index) for rows, columns in places]
    return marks.indptr.astype(np.int64), marks.indices.astype(np.int32), slots
