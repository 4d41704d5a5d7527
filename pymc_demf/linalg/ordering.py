"""Fill-reducing orderings, which keep the Cholesky factor of a sparse matrix sparse."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu


def fill_reducing_order(graph: sparse.csr_array) -> np.ndarray:
    """Return the vertices of a symmetric graph without loops, in a fill-reducing elimination order.

    The order is METIS's nested dissection, or minimum degree if pymetis is not installed.
    """
    if not graph.nnz:
        return np.arange(graph.shape[0])
    try:
        from pymetis import CSRAdjacency, nested_dissection
    except ImportError:
        return _minimum_degree(graph)
    order = nested_dissection(adjacency=CSRAdjacency(graph.indptr, graph.indices))[0]
    return np.asarray(order, dtype=np.int64)


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """Return SuperLU's minimum-degree ordering of the vertices of a symmetric graph.

    SciPy offers the ordering only as part of a factorisation, so this runs an incomplete one that
    drops all the off-diagonal entries.
    """
    matrix = sparse.csc_array(1e-9 * graph.astype(float) + sparse.eye_array(graph.shape[0]))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    symmetric = {"SymmetricMode": True}
    factor = spilu(
        matrix, 0.5, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=symmetric
    )
    return np.argsort(factor.perm_c).astype(np.int64)
