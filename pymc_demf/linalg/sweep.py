"""A block-tridiagonal matrix with sparse blocks, eliminated by a dense sweep up to its last block.

With diagonal blocks D_b and couplings B_b to the block before, the sweep keeps the inverses of
S_b = D_b − B_b S_{b−1}⁻¹ B_bᵀ. They are symmetric, so two share a square: one above its diagonal,
and one below. The functions work in place, and leave the last block to their caller.
"""

from typing import NamedTuple

import numpy as np

from pymc_demf.linalg.compiling import kernel
from pymc_demf.linalg.lapack import gemm, inverse_root, lauum, mirror, potrf, symm, syrk, trmm
from pymc_demf.linalg.product import dot

_STRIP = 24
# Smaller values of a decaying coupling are taken for zero, before subnormal ones slow the products.
_FADED = 1e-100


class SweepPlan(NamedTuple):
    """The lower triangle's pattern, row by row."""

    size: int
    n_blocks: int
    row_start: np.ndarray
    own_start: np.ndarray  # where each row's entries in its own block begin
    columns: np.ndarray


def analyse(starts: np.ndarray, columns: np.ndarray, size: int) -> SweepPlan:
    """Plan for compressed rows with sorted columns, none of them empty."""
    n = len(starts) - 1
    coupled = columns < np.repeat(np.arange(n) // size * size, np.diff(starts))
    own_start = starts[:-1] + np.add.reduceat(coupled, starts[:-1], dtype=np.int64)
    return SweepPlan(size, n // size, starts, own_start, columns)


def storage(plan: SweepPlan) -> tuple[int, int, int]:
    """The shape of the array that holds the inverses."""
    return plan.n_blocks // 2, plan.size + 1, plan.size


@kernel
def _span(plan: SweepPlan, block: int) -> tuple[int, int]:
    return block * plan.size, (block + 1) * plan.size


@kernel
def _couple(plan: SweepPlan, values: np.ndarray, row: int, x: np.ndarray, out: np.ndarray) -> None:
    """out −= that row of B, times x. Entries go in fours, to quarter the stores."""
    before, last = (row // plan.size - 1) * plan.size, plan.own_start[row] - 1
    for e0 in range(plan.row_start[row], last + 1, 4):
        e1, e2, e3 = min(e0 + 1, last), min(e0 + 2, last), min(e0 + 3, last)
        a0, a1 = values[e0], values[e1] * (e1 > e0)
        a2, a3 = values[e2] * (e2 > e1), values[e3] * (e3 > e2)
        x0, x1 = x[plan.columns[e0] - before], x[plan.columns[e1] - before]
        x2, x3 = x[plan.columns[e2] - before], x[plan.columns[e3] - before]
        for k in range(len(out)):
            out[k] -= (a0 * x0[k] + a1 * x1[k]) + (a2 * x2[k] + a3 * x3[k])


@kernel
def _couple_back(plan: SweepPlan, values: np.ndarray, block: int, x: np.ndarray) -> np.ndarray:
    """Bᵀ x."""
    start, stop = _span(plan, block)
    out = np.zeros((plan.size, x.shape[1]))
    for i in range(start, stop):
        for entry in range(plan.row_start[i], plan.own_start[i]):
            target, source, a = out[plan.columns[entry] - start + plan.size], x[i], values[entry]
            for k in range(len(source)):
                target[k] += a * source[k]
    return out


@kernel
def _gain(plan: SweepPlan, values: np.ndarray, block: int, x: np.ndarray, out: np.ndarray) -> None:
    """out ← (B x)ᵀ, by strips that stay in the cache."""
    (start, stop), strip = _span(plan, block), np.empty((_STRIP, plan.size))
    for top in range(start, stop, _STRIP):
        count = min(_STRIP, stop - top)
        for i in range(count):
            strip[i].fill(0.0)
            _couple(plan, values, top + i, x, strip[i])
        for j in range(plan.size):
            target = out[j, top - start :]
            for i in range(count):
                target[i] = -strip[i, j]


@kernel
def _held(plan: SweepPlan, inverses: np.ndarray, block: int) -> np.ndarray:
    """The square whose lower triangle is S_b⁻¹, or whose upper one if b is odd."""
    top = 1 - block % 2
    return inverses[block // 2, top : top + plan.size]


@kernel
def _unpack(plan: SweepPlan, inverses: np.ndarray, block: int, out: np.ndarray) -> None:
    """S_b⁻¹ in full."""
    _copy_triangle(_held(plan, inverses, block), out, block % 2)
    if block % 2:
        mirror(out.T)
    else:
        mirror(out)


@kernel
def _copy_triangle(a: np.ndarray, out: np.ndarray, upper: int) -> None:
    for i in range(len(a)):
        low, high = (i, len(a)) if upper else (0, i + 1)
        source, target = a[i, low:high], out[i, low:high]
        for j in range(len(source)):
            target[j] = source[j]


@kernel
def _next_block(
    plan: SweepPlan,
    values: np.ndarray,
    block: int,
    coupled: bool,
    work: np.ndarray,
    gain: np.ndarray,
) -> None:
    """The lower triangle of work ← D_b; or if `coupled`, from S_{b−1}⁻¹ in full to S_b."""
    start, stop = _span(plan, block)
    if coupled:
        _gain(plan, values, block, work, gain)
    for i in range(start, stop):
        row = work[i - start, : i - start + 1]
        row.fill(0.0)
        for entry in range(plan.own_start[i], plan.row_start[i + 1]):
            row[plan.columns[entry] - start] = values[entry]
        if coupled:
            _couple(plan, values, i, gain, row)


@kernel
def factorise(
    plan: SweepPlan, values: np.ndarray, added: np.ndarray, inverses: np.ndarray
) -> tuple[np.ndarray, float]:
    """Fill `inverses`, and return the last S_b's lower triangle and the others' log-determinant.

    That is NaN unless they are positive definite. The lower triangle of `added` joins D_0, and the
    array is then used for work.
    """
    work, log_det = np.zeros((plan.size, plan.size)), 0.0
    _next_block(plan, values, 0, False, work, added)
    work += added
    for block in range(plan.n_blocks - 1):
        log_det += inverse_root(work)
        if np.isnan(log_det):
            break
        lauum(work)
        mirror(work)
        _copy_triangle(work, _held(plan, inverses, block), block % 2)
        _next_block(plan, values, block + 1, True, work, added)
    return work, log_det


@kernel
def condense(plan: SweepPlan, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What is left when all blocks but the first and the last are eliminated.

    That is the first's lower triangle, the last's coupling to the first, and the last's lower
    triangle. It takes four times the flops of `factorise`, and keeps nothing on the way.
    """
    shape = plan.size, plan.size
    first, work, gain, coupling = (
        np.zeros(shape),
        np.zeros(shape),
        np.empty(shape),
        -np.eye(plan.size),
    )
    _next_block(plan, values, 0, False, first, gain)
    for block in range(1, plan.n_blocks):
        _next_block(plan, values, block, block > 1, work, gain)
        coupling, gain = gain, coupling
        for i in range(plan.size):
            row = coupling[i]
            row.fill(0.0)
            _couple(plan, values, block * plan.size + i, gain, row)
            for j in range(len(row)):
                row[j] *= abs(row[j]) > _FADED
        if block == plan.n_blocks - 1:
            break
        if np.isnan(inverse_root(work)):
            first.fill(np.nan)
            break
        trmm(work, 0, coupling, 0)
        syrk(-1.0, coupling, 1, 1.0, first)
        trmm(work, 1, coupling, 0)
        lauum(work)
        mirror(work)
    return first, coupling, work


@kernel
def eliminate(
    plan: SweepPlan, values: np.ndarray, inverses: np.ndarray, x: np.ndarray, products: np.ndarray
) -> None:
    """The first pass of a solve. The last block of x becomes the right-hand side for its S_b.

    Unless it is empty, `products` gains the other blocks' share of xᵀA⁻¹x.
    """
    for block in range(plan.n_blocks):
        start, stop = _span(plan, block)
        for i in range(start, stop if block else start):
            _couple(plan, values, i, x[start - plan.size : start], x[i])
        if block < plan.n_blocks - 1:
            own, before = x[start:stop], x[start:stop].copy()
            symm(1.0, _held(plan, inverses, block), block % 2, before, 0.0, own)
            if len(products):
                gemm(1.0, before, 1, own, 0, 1.0, products)


@kernel
def colour(plan: SweepPlan, values: np.ndarray, inverses: np.ndarray, x: np.ndarray) -> None:
    """The first pass of a draw: white blocks of x get the covariances S_b⁻¹."""
    work = np.empty((plan.size, plan.size))
    for block in range(plan.n_blocks - 1):
        _unpack(plan, inverses, block, work)
        colour_block(work, x[block * plan.size : (block + 1) * plan.size])


@kernel
def colour_block(covariance: np.ndarray, x: np.ndarray) -> None:
    """White x ← a draw with this covariance, which is spoilt."""
    if np.isnan(potrf(covariance)):
        raise FloatingPointError("The field's posterior is too ill-conditioned to draw from.")
    trmm(covariance, 0, x, 0)


@kernel
def back_substitute(
    plan: SweepPlan, values: np.ndarray, inverses: np.ndarray, x: np.ndarray
) -> None:
    """The second pass of either, once the last block of x is final."""
    for block in range(plan.n_blocks - 2, -1, -1):
        start, stop = _span(plan, block)
        pull = _couple_back(plan, values, block + 1, x)
        symm(-1.0, _held(plan, inverses, block), block % 2, pull, 1.0, x[start:stop])


@kernel
def selected_inverse(
    plan: SweepPlan, values: np.ndarray, inverses: np.ndarray, own: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """The entries of Σ = A⁻¹ where A has values, doubled off the diagonal; NaN if digits fail.

    With Σ_bb = R Rᵀ and U = S_{b−1}⁻¹ B_bᵀ R: Σ_{b,b−1} = −R Uᵀ and Σ_{b−1,b−1} = S_{b−1}⁻¹ + U Uᵀ.
    Going through R saves a quarter of the flops. It takes the lower triangle of the last Σ_bb as
    `own`, which it spoils, and returns that of the first.
    """
    size = plan.size
    earlier, u = np.empty((size, size)), np.empty((size, size))
    for block in range(plan.n_blocks - 1, -1, -1):
        start, stop = _span(plan, block)
        for i in range(start, stop):
            for entry in range(plan.own_start[i], plan.row_start[i + 1]):
                j = plan.columns[entry]
                out[entry] = own[i - start, j - start] * (1 if i == j else 2)
        if not block:
            break
        _unpack(plan, inverses, block - 1, earlier)
        _gain(plan, values, block, earlier, u)
        if np.isnan(potrf(own)):
            out.fill(np.nan)
            break
        trmm(own, 0, u, 1)
        for i in range(size):
            for entry in range(plan.row_start[start + i], plan.own_start[start + i]):
                out[entry] = -2 * dot(own[i, : i + 1], u[plan.columns[entry] - start + size])
        syrk(1.0, u, 0, 1.0, earlier)
        own, earlier = earlier, own
    return own
