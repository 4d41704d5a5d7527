"""An order of elimination that keeps a sparse factor sparse."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu


def fill_reducing_order(graph: sparse.csr_array) -> np.ndarray:
    """The vertices of a symmetric graph without loops, in the order in which to eliminate them.

    It is METIS's nested dissection, or where pymetis is not installed, minimum degree.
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
    """SuperLU's, which SciPy offers only with a factorisation. This one drops all its entries."""
    matrix = sparse.csc_array(1e-9 * graph.astype(float) + sparse.eye_array(graph.shape[0]))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    symmetric = {"SymmetricMode": True}
    factor = spilu(
        matrix, 0.5, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=symmetric
    )
    return np.argsort(factor.perm_c).astype(np.int64)
