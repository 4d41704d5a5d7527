"""Products of wide dense matrices with a sparse matrix, or evaluated on a sparse pattern.

Sparse matrices are given in compressed rows, as `starts`, `columns` and `values`.
"""

import numpy as np

from pymc_demf.linalg.compiling import kernel
from pymc_demf.linalg.product import dot


@kernel
def subtract_product(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, v: np.ndarray, x: np.ndarray
) -> None:
    """Subtract E v from x in place, where E is the CSR matrix (`starts`, `columns`, `values`).

    Only the first `len(x)` rows of E are used. Rows of v that are all zero are skipped.
    """
    used = np.zeros(len(v), dtype=np.bool_)
    for j in range(len(v)):
        used[j] = v[j].any()
    for i in range(len(x)):
        for entry in range(starts[i], starts[i + 1]):
            if used[columns[entry]]:
                target, source, a = x[i], v[columns[entry]], values[entry]
                for k in range(len(target)):
                    target[k] -= a * source[k]


@kernel
def add_transposed_product(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Add Eᵀ x to `out` in place, where E is the CSR matrix (`starts`, `columns`, `values`)."""
    for i in range(len(x)):
        for entry in range(starts[i], starts[i + 1]):
            target, source, a = out[columns[entry]], x[i], values[entry]
            for k in range(len(target)):
                target[k] += a * source[k]


@kernel
def outer(
    starts: np.ndarray, columns: np.ndarray, shift: int, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Return the entries of left @ rightᵀ on a sparse pattern, doubled off the diagonal.

    The pattern is in compressed rows (`starts`, `columns`), and `shift` is added to each of its
    column indices.
    """
    out = np.empty(starts[-1])
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):
            j = shift + columns[entry]
            out[entry] = dot(left[i], right[j]) * (1 if i == j else 2)
    return out


def symmetrised(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return U = [left, right] and V = [right, left] / 2, each joined side by side.

    U Vᵀ is the symmetric part of left @ rightᵀ. Doubled off the diagonal, it is the gradient of
    tr(leftᵀ A right) in one triangle of a symmetric matrix A.
    """
    return np.hstack([left, right]), np.hstack([right, left]) / 2
