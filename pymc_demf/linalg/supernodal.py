"""A supernodal sparse Cholesky factorisation P A Pᵀ = L Lᵀ, and its reverse-mode derivative.

A symmetric matrix is given by `values`, one for each entry that the plan was made for. A value off
the diagonal stands in the matrix twice, and derivatives count both. Right-hand sides are the
columns of an (n, k) array.
"""

import numpy as np

from pymc_demf.linalg.compiling import kernel
from pymc_demf.linalg.lapack import gemm, mirror, potrf, syrk, trmm, trsm
from pymc_demf.linalg.symbolic import CholeskyPlan


@kernel
def _panel(plan: CholeskyPlan, storage: np.ndarray, node: int) -> tuple[np.ndarray, np.ndarray]:
    """A supernode's dense block, and the rows of the matrix that it stands for."""
    rows = plan.rows[plan.row_start[node] : plan.row_start[node + 1]]
    block = storage[plan.panel_start[node] : plan.panel_start[node + 1]]
    return block.reshape((len(rows), len(block) // len(rows))), rows


@kernel
def _largest_panel(plan: CholeskyPlan) -> int:
    height, width = 0, 0
    for node in range(len(plan.first) - 1):
        height = max(height, plan.row_start[node + 1] - plan.row_start[node])
        width = max(width, plan.first[node + 1] - plan.first[node])
    return height * width


@kernel
def _run_end(plan: CholeskyPlan, rows: np.ndarray, start: int) -> int:
    """The end of the run of `rows` that are columns of one supernode."""
    stop = start + 1
    while stop < len(rows) and plan.owner[rows[stop]] == plan.owner[rows[start]]:
        stop += 1
    return stop


@kernel
def _exchange(
    plan: CholeskyPlan, storage: np.ndarray, rows: np.ndarray, block: np.ndarray, add: int
) -> None:
    """Add `block` to the entries (rows, rows[:width]) of `storage`, or read them into it."""
    node = plan.owner[rows[0]]
    target, target_rows = _panel(plan, storage, node)
    width, first = block.shape[1], plan.first[node]
    unbroken = rows[width - 1] - rows[0] == width - 1
    at = 0
    for i in range(len(rows)):
        while target_rows[at] != rows[i]:
            at += 1
        mine, theirs = block[i], target[at]
        if unbroken:
            theirs = theirs[rows[0] - first :]
            if add:
                for j in range(width):
                    theirs[j] += mine[j]
            else:
                for j in range(width):
                    mine[j] = theirs[j]
        elif add:
            for j in range(width):
                theirs[np.uint64(rows[j] - first)] += mine[j]
        else:
            for j in range(width):
                mine[j] = theirs[np.uint64(rows[j] - first)]


@kernel
def factorise(plan: CholeskyPlan, values: np.ndarray) -> tuple[np.ndarray, float]:
    """L and log|A|. If A is not positive definite, they are the identity and NaN."""
    factor, work = np.zeros(plan.panel_start[-1]), np.zeros(_largest_panel(plan))
    for entry in range(len(values)):
        factor[plan.slots[entry]] = values[entry]
    log_det = 0.0
    for node in range(len(plan.first) - 1):
        panel, rows = _panel(plan, factor, node)
        start = panel.shape[1]
        log_det += potrf(panel[:start])
        if np.isnan(log_det):
            return _identity(plan, factor), log_det
        trsm(panel[:start], 1, panel[start:], 1)
        while start < len(rows):
            stop = _run_end(plan, rows, start)
            height, width = len(rows) - start, stop - start
            update = work[: height * width].reshape((height, width))
            update[:width] = 0.0
            syrk(-1.0, panel[start:stop], 0, 0.0, update[:width])
            gemm(-1.0, panel[stop:], 0, panel[start:stop], 1, 0.0, update[width:])
            _exchange(plan, factor, rows[start:], update, 1)
            start = stop
    return factor, log_det


@kernel
def _identity(plan: CholeskyPlan, factor: np.ndarray) -> np.ndarray:
    factor[:] = 0.0
    for node in range(len(plan.first) - 1):
        panel = _panel(plan, factor, node)[0]
        for i in range(panel.shape[1]):
            panel[i, i] = 1.0
    return factor


@kernel
def _take(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    taken = np.empty((len(rows), x.shape[1]))
    for i in range(len(rows)):
        for k in range(x.shape[1]):
            taken[i, k] = x[rows[i], k]
    return taken


@kernel
def _put(x: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(rows)):
        for k in range(x.shape[1]):
            x[rows[i], k] = values[i, k]


@kernel
def forward(plan: CholeskyPlan, factor: np.ndarray, b: np.ndarray) -> np.ndarray:
    """L⁻¹ P b."""
    x = _take(b, plan.order)
    for node in range(len(plan.first) - 1):
        panel, rows = _panel(plan, factor, node)
        width, part = panel.shape[1], _take(x, rows)
        trsm(panel[:width], 0, part[:width], 0)
        gemm(-1.0, panel[width:], 0, part[:width], 0, 1.0, part[width:])
        _put(x, rows, part)
    return x


@kernel
def backward(plan: CholeskyPlan, factor: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Pᵀ L⁻ᵀ z, which has covariance A⁻¹ if z is white."""
    x = z.copy()
    for node in range(len(plan.first) - 2, -1, -1):
        panel, rows = _panel(plan, factor, node)
        width, part = panel.shape[1], _take(x, rows)
        gemm(-1.0, panel[width:], 1, part[width:], 0, 1.0, part[:width])
        trsm(panel[:width], 1, part[:width], 0)
        _put(x, rows[:width], part)
    result = np.empty(x.shape)
    _put(result, plan.order, x)
    return result


@kernel
def whiten(plan: CholeskyPlan, factor: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Lᵀ P u, the inverse of `backward`."""
    x = _take(u, plan.order)
    for node in range(len(plan.first) - 1):
        panel, rows = _panel(plan, factor, node)
        width, part = panel.shape[1], _take(x, rows)
        trmm(panel[:width], 1, part[:width], 0)
        gemm(1.0, panel[width:], 1, part[width:], 0, 1.0, part[:width])
        _put(x, rows[:width], part)
    return x


@kernel
def selected_inverse(plan: CholeskyPlan, factor: np.ndarray) -> np.ndarray:
    """The derivative of log|A|: the entries of A⁻¹ where A has values, doubled off the diagonal."""
    seed = np.zeros(len(factor))
    for node in range(len(plan.first) - 1):
        panel, bar = _panel(plan, factor, node)[0], _panel(plan, seed, node)[0]
        for i in range(panel.shape[1]):
            bar[i, i] = 2 / panel[i, i]
    return _reverse(plan, factor, seed)


@kernel
def backward_adjoint(
    plan: CholeskyPlan, factor: np.ndarray, u: np.ndarray, z_bar: np.ndarray
) -> np.ndarray:
    """The adjoint of A's values in u = `backward`(z), for one vector, given z̄ = `forward`(ū)."""
    seed = np.zeros(len(factor))
    for node in range(len(plan.first) - 1):
        bar, rows = _panel(plan, seed, node)
        own = z_bar[plan.first[node] :]
        for i in range(len(rows)):
            scale = -u[plan.order[rows[i]]]
            for j in range(bar.shape[1]):
                bar[i, j] = scale * own[j]
    return _reverse(plan, factor, seed)


@kernel
def _reverse(plan: CholeskyPlan, factor: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
    """Turn L̄ into the symmetric Ā with df = tr(Ā dA), last supernode first.

    For a panel (L₁, L₂), with Ā₂₂ known and X = (L̄₂ − 2 Ā₂₂ L₂) L₁⁻¹:
    Ā₂₁ = X / 2 and Ā₁₁ = L₁⁻ᵀ M L₁⁻¹ / 2, where M mirrors the lower triangle of L₁ᵀ(L̄₁ − XᵀL₂).
    Seeded by the log-determinant, this is Takahashi's recursion.
    """
    work = np.zeros(_largest_panel(plan))
    for node in range(len(plan.first) - 2, -1, -1):
        panel, rows = _panel(plan, factor, node)
        bar = _panel(plan, adjoint, node)[0]
        own = start = panel.shape[1]
        while start < len(rows):
            stop = _run_end(plan, rows, start)
            height, width = len(rows) - start, stop - start
            known = work[: height * width].reshape((height, width))
            _exchange(plan, adjoint, rows[start:], known, 0)
            gemm(-2.0, known, 0, panel[start:stop], 0, 1.0, bar[start:])
            gemm(-2.0, known[width:], 1, panel[stop:], 0, 1.0, bar[start:stop])
            start = stop
        trsm(panel[:own], 0, bar[own:], 1)
        gemm(-1.0, bar[own:], 1, panel[own:], 0, 1.0, bar[:own])
        trmm(panel[:own], 1, bar[:own], 0)
        mirror(bar[:own])
        trsm(panel[:own], 1, bar[:own], 0)
        trsm(panel[:own], 0, bar[:own], 1)
        for entry in range(plan.panel_start[node], plan.panel_start[node + 1]):
            adjoint[entry] *= 0.5
    for node in range(len(plan.first) - 1):
        bar = _panel(plan, adjoint, node)[0]
        for i in range(bar.shape[1]):
            bar[i, i] *= 0.5
    result = np.empty(len(plan.slots))
    for entry in range(len(result)):
        result[entry] = 2 * adjoint[plan.slots[entry]]
    return result
