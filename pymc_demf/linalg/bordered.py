"""A block-tridiagonal matrix T with a sparse border: [[T, E], [Eᵀ, F]].

The border is eliminated last, through C = (F − EᵀT⁻¹E)⁻¹ = R Rᵀ. T⁻¹E is dense and far larger than
T's own factor, so it is only ever made a few columns at a time. T itself is `tridiagonal`'s.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.linalg import tridiagonal
from pymc_demf.linalg.compiling import kernel
from pymc_demf.linalg.lapack import inverse_root
from pymc_demf.linalg.product import dot

STRIP = 384
"""The most columns of T⁻¹E that are held."""


class BorderedPlan(NamedTuple):
    """T's plan, and the patterns of E and F with the number of each value as their data."""

    blocks: tridiagonal.SweepPlan
    edge: sparse.csr_array
    corner: sparse.coo_array


class BorderedFactor(NamedTuple):
    """T's factor, the matrix E, and R."""

    blocks: tridiagonal.SweepFactor
    edge: sparse.csr_array
    root: np.ndarray


def analyse(starts: np.ndarray, columns: np.ndarray, n: int, size: int) -> BorderedPlan:
    """Plan for a lower triangle in compressed rows, of which T has the first `n`."""
    first, shape = starts[n], (len(starts) - 1 - n, len(starts) - 1)
    numbers = np.arange(first, len(columns))
    border = sparse.csr_array((numbers, columns[first:], starts[n:] - first), shape=shape)
    blocks = tridiagonal.analyse(starts[: n + 1], columns[:first], size)
    return BorderedPlan(blocks, border[:, :n].T.tocsr(), border[:, n:].tocoo())


def _strips(count: int) -> Iterator[slice]:
    width = -(-count // -(-count // STRIP)) if count else 1
    return (slice(start, start + width) for start in range(0, count, width))


def factorise(plan: BorderedPlan, values: np.ndarray) -> tuple[BorderedFactor, float]:
    """The factor, and the log-determinant, which is NaN unless the matrix is positive definite."""
    blocks, log_det = tridiagonal.factorise(plan.blocks, values)
    edge = sparse.csr_array(
        (values[plan.edge.data], plan.edge.indices, plan.edge.indptr), shape=plan.edge.shape
    )
    schur = np.zeros(plan.corner.shape)
    schur[plan.corner.coords] = values[plan.corner.data]
    if np.isfinite(log_det):
        for strip in _strips(len(schur)):
            x = edge[:, strip].toarray()
            tridiagonal.solve(plan.blocks, blocks, x)
            schur[:, strip] -= edge.T @ x
            del x
        log_det += inverse_root(schur)
    return BorderedFactor(blocks, edge, np.tril(schur).T), log_det


def _pushed(plan: BorderedPlan, factor: BorderedFactor, border: np.ndarray) -> np.ndarray:
    """−T⁻¹E times the border's values: how they move the rest."""
    x = factor.edge @ -border
    tridiagonal.solve(plan.blocks, factor.blocks, x)
    return x


def solve(plan: BorderedPlan, factor: BorderedFactor, b: np.ndarray) -> np.ndarray:
    """The matrix's inverse times b."""
    x, n = np.array(b, order="C"), plan.edge.shape[0]
    tridiagonal.solve(plan.blocks, factor.blocks, x[:n])
    if len(factor.root):
        x[n:] = factor.root @ (factor.root.T @ (x[n:] - factor.edge.T @ x[:n]))
        x[:n] += _pushed(plan, factor, x[n:])
    return x


def colour(plan: BorderedPlan, factor: BorderedFactor, z: np.ndarray) -> np.ndarray:
    """A draw whose covariance is the matrix's inverse, from white z."""
    x, n = np.array(z, order="C"), plan.edge.shape[0]
    tridiagonal.colour(plan.blocks, factor.blocks, x[:n])
    if len(factor.root):
        x[n:] = factor.root @ x[n:]
        x[:n] += _pushed(plan, factor, x[n:])
    return x


def selected_inverse(plan: BorderedPlan, factor: BorderedFactor) -> np.ndarray:
    """The inverse where the matrix has values, doubled off the diagonal.

    It is T⁻¹ in the first block, plus V Vᵀ for V = [−T⁻¹E R; R].
    """
    (i, j), edge = plan.corner.coords, plan.edge
    out = np.zeros(len(plan.blocks.columns) + edge.nnz + len(i))
    tridiagonal.selected_inverse(plan.blocks, factor.blocks, out)
    on_edge = np.zeros(edge.nnz)
    for strip in _strips(len(factor.root)):
        root = np.ascontiguousarray(factor.root[:, strip])
        x = _pushed(plan, factor, root)
        _add_products(plan.blocks.starts, plan.blocks.columns, x, x, 1, out)
        _add_products(
            edge.indptr.astype(np.int64), edge.indices.astype(np.int32), x, root, 0, on_edge
        )
        del x
    out[edge.data] = on_edge
    out[plan.corner.data] = (factor.root @ factor.root.T)[i, j] * (2 - (i == j))
    return out


@kernel
def _add_products(
    starts: np.ndarray,
    columns: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    has_diagonal: int,
    out: np.ndarray,
) -> None:
    """Add left @ rightᵀ on a pattern, doubled off the diagonal."""
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            out[entry] += dot(left[i], right[j]) * (1 if has_diagonal and i == j else 2)
