"""Products of wide dense matrices with a sparse one, or on its pattern, in compressed rows."""

import numpy as np

from pymc_demf.linalg.compiling import kernel
from pymc_demf.linalg.product import dot


@kernel
def subtract_product(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, v: np.ndarray, x: np.ndarray
) -> None:
    """x −= E v, for as many rows of E as x has. Zero rows of v are passed over."""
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
    """out += Eᵀ x."""
    for i in range(len(x)):
        for entry in range(starts[i], starts[i + 1]):
            target, source, a = out[columns[entry]], x[i], values[entry]
            for k in range(len(target)):
                target[k] += a * source[k]


@kernel
def outer(
    starts: np.ndarray, columns: np.ndarray, shift: int, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """left @ rightᵀ at (row, `shift` + column), doubled off the diagonal."""
    out = np.empty(starts[-1])
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):
            j = shift + columns[entry]
            out[entry] = dot(left[i], right[j]) * (1 if i == j else 2)
    return out


def symmetrised(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pair whose `outer` is the derivative of tr(leftᵀ A right) in a symmetric A's values."""
    return np.hstack([left, right]), np.hstack([right, left]) / 2
