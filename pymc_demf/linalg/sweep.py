"""A block-tridiagonal matrix with sparse blocks, eliminated by one dense sweep.

With diagonal blocks D_b and couplings B_b to the block before, the sweep keeps the inverses of
S_b = D_b − B_b S_{b−1}⁻¹ B_bᵀ. The functions mirror those of `supernodal`.
"""

from typing import NamedTuple

import numpy as np

from pymc_demf.linalg.lapack import gemm, inverse_root, kernel, lauum, mirror, potrf, trmm

_STRIP = 96


class Blocks(NamedTuple):
    """The lower triangle's pattern, row by row. The last block may be smaller than `size`."""

    size: int
    row_start: np.ndarray
    own_start: np.ndarray  # where each row's entries in its own block begin
    local: np.ndarray  # each entry's column within that column's block


def analyse(rows: np.ndarray, columns: np.ndarray, n: int, size: int) -> Blocks:
    """Plan for entries that are sorted by row and then by column."""
    row_start = np.searchsorted(rows, np.arange(n + 1))
    coupled = np.bincount(rows[rows // size != columns // size], minlength=n)
    return Blocks(size, row_start, row_start[:-1] + coupled, columns % size)


@kernel
def _span(plan: Blocks, block: int) -> tuple[int, int]:
    return block * plan.size, min((block + 1) * plan.size, len(plan.own_start))


@kernel
def _couple(
    plan: Blocks, values: np.ndarray, block: int, x: np.ndarray, out: np.ndarray, lower: int
) -> None:
    """out −= B x, or just the lower triangle of that. Entries go in pairs, to halve the stores."""
    start, stop = _span(plan, block)
    for i in range(stop - start):
        target, end = out[i], plan.own_start[start + i]
        for entry in range(plan.row_start[start + i], end, 2):
            other = min(entry + 1, end - 1)
            first, second = x[plan.local[entry]], x[plan.local[other]]
            a, b = values[entry], values[other] if other > entry else 0.0
            for k in range(i + 1 if lower else x.shape[1]):
                target[k] -= a * first[k] + b * second[k]


@kernel
def _couple_back(plan: Blocks, values: np.ndarray, block: int, x: np.ndarray) -> np.ndarray:
    """Bᵀ x."""
    start, stop = _span(plan, block)
    out = np.zeros((plan.size, x.shape[1]))
    for i in range(start, stop):
        for entry in range(plan.row_start[i], plan.own_start[i]):
            for k in range(x.shape[1]):
                out[plan.local[entry], k] += values[entry] * x[i, k]
    return out


@kernel
def _negative_transpose(a: np.ndarray, out: np.ndarray) -> None:
    for top in range(0, len(a), 8):
        for j in range(a.shape[1]):
            for i in range(top, min(top + 8, len(a))):
                out[j, i] = -a[i, j]


@kernel
def factorise(plan: Blocks, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Each S_b⁻¹, and the log-determinant, which is NaN unless the matrix is positive definite."""
    size = plan.size
    inverses = np.empty((-(-len(plan.own_start) // size), size, size))
    gain, gain_t, log_det = np.empty((size, size)), np.empty((size, size)), 0.0
    for block in range(len(inverses)):
        start, stop = _span(plan, block)
        inverses[block].fill(0.0)
        schur = inverses[block, : stop - start, : stop - start]
        for i in range(start, stop):
            for entry in range(plan.own_start[i], plan.row_start[i + 1]):
                schur[i - start, plan.local[entry]] = values[entry]
        if block:
            gain.fill(0.0)
            _couple(plan, values, block, inverses[block - 1], gain, 0)
            _negative_transpose(gain, gain_t)
            _couple(plan, values, block, gain_t, inverses[block], 1)
        log_det += inverse_root(schur)
        if np.isnan(log_det):
            break
        lauum(schur)
        mirror(schur)
    return inverses, log_det


@kernel
def solve(plan: Blocks, values: np.ndarray, inverses: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A⁻¹ b."""
    x = np.empty(b.shape)
    for block in range(len(inverses)):
        start, stop = _span(plan, block)
        rest = b[start:stop].copy()
        if block:
            _couple(plan, values, block, x[start - plan.size : start], rest, 0)
        gemm(1.0, inverses[block, : len(rest), : len(rest)], 0, rest, 0, 0.0, x[start:stop])
    return _back_substitute(plan, values, inverses, x)


@kernel
def colour(plan: Blocks, values: np.ndarray, inverses: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A draw with covariance A⁻¹ from white z."""
    x = z.copy()
    for block in range(len(inverses)):
        start, stop = _span(plan, block)
        root = inverses[block].copy()[: stop - start, : stop - start]
        if np.isnan(potrf(root)):
            raise FloatingPointError("The field's posterior is too ill-conditioned to draw from.")
        trmm(root, 0, x[start:stop], 0)
    return _back_substitute(plan, values, inverses, x)


@kernel
def _back_substitute(
    plan: Blocks, values: np.ndarray, inverses: np.ndarray, x: np.ndarray
) -> np.ndarray:
    for block in range(len(inverses) - 2, -1, -1):
        start, stop = _span(plan, block)
        gemm(
            -1.0,
            inverses[block],
            0,
            _couple_back(plan, values, block + 1, x),
            0,
            1.0,
            x[start:stop],
        )
    return x


@kernel
def selected_inverse(plan: Blocks, values: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """The entries of Σ = A⁻¹ where A has values, doubled off the diagonal.

    With G = −B_b S_{b−1}⁻¹: Σ_{b,b−1} = Σ_bb G and Σ_{b−1,b−1} = S_{b−1}⁻¹ + Gᵀ Σ_{b,b−1}.
    """
    size, result = plan.size, np.empty(len(values))
    own, gain, cross = inverses[-1].copy(), np.empty((size, size)), np.empty((size, size))
    for block in range(len(inverses) - 1, -1, -1):
        start, stop = _span(plan, block)
        if block:
            gain.fill(0.0)
            _couple(plan, values, block, inverses[block - 1], gain, 0)
            gemm(1.0, own, 0, gain, 0, 0.0, cross)
        for i in range(start, stop):
            for entry in range(plan.row_start[i], plan.own_start[i]):
                result[entry] = 2 * cross[i - start, plan.local[entry]]
            for entry in range(plan.own_start[i], plan.row_start[i + 1]):
                j = plan.local[entry]
                result[entry] = own[i - start, j] * (1 if j == i - start else 2)
        if block:
            own = inverses[block - 1].copy()
            for top in range(0, size, _STRIP):
                low = min(top + _STRIP, size)
                gemm(1.0, gain[:, top:low], 1, cross[:, :low], 0, 1.0, own[top:low, :low])
            mirror(own)
    return result
