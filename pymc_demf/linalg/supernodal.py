"""A supernodal sparse Cholesky factorisation P A Pᵀ = L Lᵀ, and its reverse-mode derivative.

P is a fill-reducing permutation. The symmetric matrix A is given by `values`, one for each entry
that the `CholeskyPlan` was made for. An off-diagonal value occurs twice in the matrix, and
gradients count both occurrences. Right-hand sides are the columns of an (n, k) array.
"""

import numpy as np

from pymc_demf.linalg.compiling import kernel, subroutine
from pymc_demf.linalg.lapack import gemm, mirror, potrf, syrk, trmm, trsm
from pymc_demf.linalg.symbolic import CholeskyPlan


@subroutine
def _panel(plan: CholeskyPlan, storage: np.ndarray, node: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a view of the dense block of supernode `node`, and the indices of that block's rows.

    `storage` is the flat array of a sparse Cholesky factor's values, laid out as in `plan`.
    """
    rows = plan.rows[plan.row_start[node] : plan.row_start[node + 1]]
    block = storage[plan.panel_start[node] : plan.panel_start[node + 1]]
    return block.reshape((len(rows), len(block) // len(rows))), rows


@subroutine
def _largest_panel(plan: CholeskyPlan) -> int:
    """Return the most rows times the most columns of any supernode of a sparse Cholesky factor.

    A work array of this size can hold any update of one supernode by another.
    """
    height, width = 0, 0
    for node in range(len(plan.first) - 1):
        height = max(height, plan.row_start[node + 1] - plan.row_start[node])
        width = max(width, plan.first[node + 1] - plan.first[node])
    return height * width


@subroutine
def _run_end(plan: CholeskyPlan, rows: np.ndarray, start: int) -> int:
    """Return the first position after `start` at which `rows` enters another supernode.

    `rows` holds sorted indices of a sparse Cholesky factor, and `plan` assigns each index to a
    supernode. Return `len(rows)` if there is no such position.
    """
    stop = start + 1
    while stop < len(rows) and plan.owner[rows[stop]] == plan.owner[rows[start]]:
        stop += 1
    return stop


@subroutine
def _scatter_or_gather(
    plan: CholeskyPlan, storage: np.ndarray, rows: np.ndarray, block: np.ndarray, add: int
) -> None:
    """Add `block` to a submatrix of a sparse Cholesky factor, or if `add` is 0, fill it from there.

    `storage` holds the factor's values, laid out as in `plan`. The submatrix is (rows,
    rows[:width]), where width is the number of columns of `block`. Those columns must all belong to
    one supernode.
    """
    node = plan.owner[rows[0]]
    target, target_rows = _panel(plan, storage, node)
    width, first = block.shape[1], plan.first[node]
    contiguous = rows[width - 1] - rows[0] == width - 1
    at = 0
    for i in range(len(rows)):
        while target_rows[at] != rows[i]:
            at += 1
        block_row, stored_row = block[i], target[at]
        if contiguous:
            stored_row = stored_row[rows[0] - first :]
            if add:
                for j in range(width):
                    stored_row[j] += block_row[j]
            else:
                for j in range(width):
                    block_row[j] = stored_row[j]
        elif add:
            for j in range(width):
                stored_row[np.uint64(rows[j] - first)] += block_row[j]
        else:
            for j in range(width):
                block_row[j] = stored_row[np.uint64(rows[j] - first)]


@kernel
def factorise(plan: CholeskyPlan, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the sparse Cholesky factor L of the matrix A with these `values`, and log|A|.

    `plan` is the symbolic factorisation, and `values` has one element for each entry of the
    triangle that it was made for. L is returned as a flat array of supernodal panels. If A is not
    positive definite, the factor is the identity and the log-determinant is NaN.
    """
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
            _scatter_or_gather(plan, factor, rows[start:], update, 1)
            start = stop
    return factor, log_det


@subroutine
def _identity(plan: CholeskyPlan, factor: np.ndarray) -> np.ndarray:
    """Overwrite the supernodal `factor` with the identity matrix, and return it."""
    factor[:] = 0.0
    for node in range(len(plan.first) - 1):
        panel = _panel(plan, factor, node)[0]
        for i in range(panel.shape[1]):
            panel[i, i] = 1.0
    return factor


@subroutine
def _take(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return a copy of the given rows of x."""
    taken = np.empty((len(rows), x.shape[1]))
    for i in range(len(rows)):
        for k in range(x.shape[1]):
            taken[i, k] = x[rows[i], k]
    return taken


@subroutine
def _put(x: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Overwrite the given rows of x with the first `len(rows)` rows of `values`."""
    for i in range(len(rows)):
        for k in range(x.shape[1]):
            x[rows[i], k] = values[i, k]


@kernel
def forward(plan: CholeskyPlan, factor: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return L⁻¹ P b by forward substitution, given the factorisation P A Pᵀ = L Lᵀ.

    `factor` holds the values of L, and `plan` their layout and the permutation P.
    """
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
    """Return Pᵀ L⁻ᵀ z by back substitution, given the factorisation P A Pᵀ = L Lᵀ.

    `factor` holds the values of L, and `plan` their layout and the permutation P. If z is white
    noise, the result has the covariance A⁻¹.
    """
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
    """Return Lᵀ P u, given the factorisation P A Pᵀ = L Lᵀ. This is the inverse of `backward`.

    `factor` holds the values of L, and `plan` their layout and the permutation P.
    """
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
    """Return the entries of A⁻¹ on the pattern of A, doubled off the diagonal, from A's factor.

    They are the gradient of log|A| with respect to A's values. `factor` holds the sparse Cholesky
    factor's values, and `plan` their layout.
    """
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
    """Back-propagate a gradient through the vector u = Pᵀ L⁻ᵀ z to A's stored entries.

    Here P A Pᵀ = L Lᵀ for a sparse matrix A. `factor` holds L, and `plan` its layout and the
    permutation P. `z_bar` is the gradient in z, which is L⁻¹ P times the gradient in u.
    """
    seed = np.zeros(len(factor))
    for node in range(len(plan.first) - 1):
        bar, rows = _panel(plan, seed, node)
        own = z_bar[plan.first[node] :]
        for i in range(len(rows)):
            scale = -u[plan.order[rows[i]]]
            for j in range(bar.shape[1]):
                bar[i, j] = scale * own[j]
    return _reverse(plan, factor, seed)


@subroutine
def _reverse(plan: CholeskyPlan, factor: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
    """Back-propagate a gradient from a sparse Cholesky `factor` to the matrix's stored entries.

    `adjoint` holds the gradient in the factor, and is overwritten. Both are laid out as in `plan`.
    """
    # From the last supernode to the first, the gradient L̄ of a function f is turned into the
    # symmetric Ā with df = tr(Ā dA). For a panel (L₁, L₂), with Ā₂₂ known:
    #     X = (L̄₂ − 2 Ā₂₂ L₂) L₁⁻¹,   Ā₂₁ = X / 2,   Ā₁₁ = L₁⁻ᵀ M L₁⁻¹ / 2,
    # where M is the symmetric matrix with the lower triangle of L₁ᵀ(L̄₁ − XᵀL₂). If f is the
    # log-determinant, these are Takahashi's recursions.
    work = np.zeros(_largest_panel(plan))
    for node in range(len(plan.first) - 2, -1, -1):
        panel, rows = _panel(plan, factor, node)
        bar = _panel(plan, adjoint, node)[0]
        n_columns = start = panel.shape[1]
        while start < len(rows):
            stop = _run_end(plan, rows, start)
            height, width = len(rows) - start, stop - start
            known = work[: height * width].reshape((height, width))
            _scatter_or_gather(plan, adjoint, rows[start:], known, 0)
            gemm(-2.0, known, 0, panel[start:stop], 0, 1.0, bar[start:])
            gemm(-2.0, known[width:], 1, panel[stop:], 0, 1.0, bar[start:stop])
            start = stop
        trsm(panel[:n_columns], 0, bar[n_columns:], 1)
        gemm(-1.0, bar[n_columns:], 1, panel[n_columns:], 0, 1.0, bar[:n_columns])
        trmm(panel[:n_columns], 1, bar[:n_columns], 0)
        mirror(bar[:n_columns])
        trsm(panel[:n_columns], 1, bar[:n_columns], 0)
        trsm(panel[:n_columns], 0, bar[:n_columns], 1)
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
