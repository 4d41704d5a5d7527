"""The symbolic analysis of a sparse Cholesky factorisation, which needs only the sparsity pattern.

A supernode is a run of consecutive columns of the factor L that share one pattern of rows. It is
stored as a dense row-major panel, whose first rows are its triangular diagonal block.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.linalg.compiling import kernel
from pymc_demf.linalg.ordering import fill_reducing_order
from pymc_demf.memory import require_memory

# Wider panels waste storage and work on their diagonal block, and run no faster.
_MAX_WIDTH = 256


class CholeskyPlan(NamedTuple):
    """The ordering and storage layout of the supernodal Cholesky factor of a sparse matrix."""

    order: np.ndarray  # the original index of each permuted one
    first: np.ndarray  # each supernode's first column
    owner: np.ndarray  # each column's supernode
    row_start: np.ndarray  # where each supernode starts in `rows`
    rows: np.ndarray
    panel_start: np.ndarray  # where each supernode starts in the factor's storage
    slots: np.ndarray  # the index of each of the matrix's entries in the factor's storage

    @property
    def flops(self) -> float:
        """The approximate cost of one numerical factorisation, in floating-point operations."""
        width, height = np.diff(self.first), np.diff(self.row_start).astype(float)
        return float((width * (height - width / 2) ** 2).sum())


def analyse(rows: np.ndarray, columns: np.ndarray, n: int) -> CholeskyPlan:
    """Return the ordering and layout of the Cholesky factor of a sparse symmetric n × n matrix.

    `rows` and `columns` list each entry of one triangle once. A MemoryError is raised if the factor
    and its gradient would not fit in memory.
    """
    off = rows != columns
    half = sparse.coo_array((np.ones(off.sum(), np.int8), (rows[off], columns[off])), shape=(n, n))
    graph = sparse.csr_array(half + half.T)
    order = fill_reducing_order(graph)
    order = order[_postorder(_elimination_tree(*_lower(graph, order)))]
    starts, neighbours = _lower(graph, order)
    parent = _elimination_tree(starts, neighbours)
    counts = _column_counts(starts, neighbours, parent)
    first = _supernodes(parent, counts)
    width = np.diff(first)
    height = width + counts[first[1:] - 1] - 1
    panel_start = np.append(0, np.cumsum(width * height))
    require_memory(
        16 * float(panel_start[-1]),
        f"The Cholesky factor of {n:,} unknowns, with its gradient,",
        "Use a coarser mesh or fewer knots.",
    )
    owner = np.repeat(np.arange(len(width)), width)
    row_start = np.append(0, np.cumsum(height))
    structure = _structure(starts, neighbours, parent, first, owner, row_start)

    rank = np.argsort(order)
    i, j = np.maximum(rank[rows], rank[columns]), np.minimum(rank[rows], rank[columns])
    node = owner[j]
    keys = np.repeat(np.arange(len(width)), height) * n + structure
    local = np.searchsorted(keys, node * n + i) - row_start[node]
    slots = panel_start[node] + local * width[node] + j - first[node]
    return CholeskyPlan(order, first, owner, row_start, structure, panel_start, slots)


def _lower(graph: sparse.csr_array, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row starts and columns of the graph's lower triangle, permuted into `order`."""
    lower = sparse.tril(graph[order][:, order], format="csr")
    return lower.indptr.astype(np.int64), lower.indices.astype(np.int64)


@kernel
def _elimination_tree(starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return each column's parent in the elimination tree, or −1 for a root.

    The matrix's strictly lower triangle is given in compressed rows (`starts`, `neighbours`).
    """
    n = len(starts) - 1
    parent, shortcut = np.full(n, -1), np.full(n, -1)
    for i in range(n):
        for j in neighbours[starts[i] : starts[i + 1]]:
            while j != -1 and j != i:
                above = shortcut[j]
                shortcut[j] = i
                if above == -1:
                    parent[j] = i
                j = above
    return parent


@kernel
def _postorder(parent: np.ndarray) -> np.ndarray:
    """Return a postorder of a forest: each subtree is one run of nodes that ends with its root.

    `parent` holds each node's parent, which has a higher index, or −1 for a root.
    """
    n = len(parent)
    size = np.full(n + 1, 1)
    for j in range(n):
        size[parent[j]] += size[j]
    free_end, order = np.full(n + 1, n), np.full(n, 0)
    for j in range(n - 1, -1, -1):
        free_end[j] = free_end[parent[j]] - 1
        order[free_end[j]] = j
        free_end[parent[j]] -= size[j]
    return order


@kernel
def _column_counts(starts: np.ndarray, neighbours: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Return the number of nonzeros in each column of the Cholesky factor, with the diagonal.

    The matrix's strictly lower triangle is given in compressed rows (`starts`, `neighbours`), and
    `parent` is its elimination tree. Row i of the factor is nonzero along the elimination tree's
    paths from i's neighbours up to i.
    """
    counts, seen = np.full(len(parent), 1), np.full(len(parent), -1)
    for i in range(len(parent)):
        seen[i] = i
        for j in neighbours[starts[i] : starts[i + 1]]:
            while seen[j] != i:
                seen[j] = i
                counts[j] += 1
                j = parent[j]
    return counts


@kernel
def _supernodes(parent: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the first column of each supernode, followed by the total number of columns.

    `parent` is the elimination tree, and `counts` holds the number of nonzeros in each column of
    the Cholesky factor. Chains of the elimination tree are merged at the price of storing some
    zeros. A narrow supernode is allowed a larger share of zeros than a wide one.
    """
    first = np.full(len(parent) + 1, 0)
    node, filled = 0, counts[0]
    for j in range(1, len(parent)):
        width = j + 1 - first[node]
        stored = width * counts[j] + width * (width - 1) // 2
        filled += counts[j]
        allowed = 0.6 if width <= 16 else 0.2 if width <= 48 else 0.05
        no_new_zeros = counts[j] == counts[j - 1] - 1
        cheap = no_new_zeros or stored - filled <= allowed * stored
        if parent[j - 1] != j or width > _MAX_WIDTH or not cheap:
            node += 1
            first[node], filled = j, counts[j]
    first[node + 1] = len(parent)
    return first[: node + 2]


@kernel
def _structure(
    starts: np.ndarray,
    neighbours: np.ndarray,
    parent: np.ndarray,
    first: np.ndarray,
    owner: np.ndarray,
    row_start: np.ndarray,
) -> np.ndarray:
    """Return the sorted row indices of each supernode's panel, concatenated as in `row_start`.

    The matrix's strictly lower triangle is given in compressed rows (`starts`, `neighbours`), and
    `parent` is its elimination tree. `first` holds each supernode's first column, and `owner` each
    column's supernode.
    """
    rows, cursor, seen = np.full(row_start[-1], 0), row_start.copy(), np.full(len(first), -1)
    for i in range(len(parent)):
        seen[owner[i]] = i
        rows[cursor[owner[i]]] = i
        cursor[owner[i]] += 1
        for j in neighbours[starts[i] : starts[i + 1]]:
            node = owner[j]
            while seen[node] != i:
                seen[node] = i
                rows[cursor[node]] = i
                cursor[node] += 1
                node = owner[parent[first[node + 1] - 1]]
    return rows
