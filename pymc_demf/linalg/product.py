"""Small products that are faster without BLAS, above all that of a few rows with a large matrix.

BLAS spends most of such a product on repacking the large matrix, and its threads compete with MCMC
chains that run in parallel.
"""

import numpy as np

from pymc_demf.linalg.compiling import kernel_with


@kernel_with(reorders_sums=True)
def times_transpose(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return x @ matrix.T, for an x with few rows.

    The sums are accumulated in tiles of 4 × 3, which stay in registers. Tiles at an edge repeat the
    last row.
    """
    out = np.empty((len(x), len(matrix)))
    for j0 in range(0, len(matrix), 3):
        j1, j2 = min(j0 + 1, len(matrix) - 1), min(j0 + 2, len(matrix) - 1)
        m0, m1, m2 = matrix[j0], matrix[j1], matrix[j2]
        for a in range(0, len(x), 4):
            b, c, d = min(a + 1, len(x) - 1), min(a + 2, len(x) - 1), min(a + 3, len(x) - 1)
            xa, xb, xc, xd = x[a], x[b], x[c], x[d]
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = 0.0
            for i in range(x.shape[1]):
                a0, a1, a2 = a0 + xa[i] * m0[i], a1 + xa[i] * m1[i], a2 + xa[i] * m2[i]
                b0, b1, b2 = b0 + xb[i] * m0[i], b1 + xb[i] * m1[i], b2 + xb[i] * m2[i]
                c0, c1, c2 = c0 + xc[i] * m0[i], c1 + xc[i] * m1[i], c2 + xc[i] * m2[i]
                d0, d1, d2 = d0 + xd[i] * m0[i], d1 + xd[i] * m1[i], d2 + xd[i] * m2[i]
            out[a, j0], out[a, j1], out[a, j2] = a0, a1, a2
            out[b, j0], out[b, j1], out[b, j2] = b0, b1, b2
            out[c, j0], out[c, j1], out[c, j2] = c0, c1, c2
            out[d, j0], out[d, j1], out[d, j2] = d0, d1, d2
    return out


@kernel_with(reorders_sums=True)
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return the inner product of two short vectors, without the overhead of a call to BLAS."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total
