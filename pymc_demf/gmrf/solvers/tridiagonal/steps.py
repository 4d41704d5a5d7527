"""The computations on one time partition, as functions of plain values that a worker can repeat.

The posterior precision is H = Q + AᵀWA = [[T, E], [Eᵀ, F]], where Q is the prior precision, A the
design matrix, W the weights, and T is block-tridiagonal. E and F are the border, which belongs to
the time-invariant unknowns. A symmetric block is passed as its packed lower triangle. An array x
has a row for each of the partition's unknowns, with the border's last, and a column for each
right-hand side.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pymc_demf.gmrf.prior.matrices.pairs import fill_from_table, table_adjoint
from pymc_demf.gmrf.solvers.tridiagonal.layout import PartitionPattern
from pymc_demf.linalg import gram, patterns, tridiagonal
from pymc_demf.linalg.lapack import inverse_root, lauum, mirror, symm

Result = TypeVar("Result")
PriorFactors = list[tuple[np.ndarray, np.ndarray]]
"""For each latent Gaussian term, a temporal and a spatial matrix, or the gradients for those.

Their product tabulates the prior precision, by pairs of knots and pairs of vertices.
"""


class PartitionInputs(NamedTuple):
    """The numerical inputs from which one time partition's posterior precision is assembled."""

    priors: PriorFactors
    entries: np.ndarray  # the partition's entries of the design matrix
    w: np.ndarray  # the weights of the partition's rows


class Assembled(NamedTuple):
    """One time partition's term [[T, E], [Eᵀ, F]] of the posterior precision, with its values."""

    pattern: PartitionPattern
    priors: PriorFactors
    entries: np.ndarray  # the design matrix's entries, sorted by row and column
    values: np.ndarray  # the values of the lower triangle
    edge: np.ndarray  # the values of [E; F]


class Factorised(NamedTuple):
    """The factorisation of a time partition, in which all blocks but the last are eliminated."""

    inverses: np.ndarray  # the eliminated blocks' inverse Schur complements
    outgoing: np.ndarray  # the packed Schur complement that is left on the last block
    log_det: float  # the eliminated blocks' contribution to the log-determinant


class EndConditional(NamedTuple):
    """The Gaussian conditional distribution of a time partition's first block given its last.

    The partition's inner blocks and all the earlier partitions are integrated out.
    """

    gain: np.ndarray  # the first block's conditional mean is gainᵀ times the last block
    covariance: np.ndarray  # the first block's conditional covariance, packed
    outgoing: np.ndarray  # the packed Schur complement that is left on the last block


class InverseTerms(NamedTuple):
    """The parts of the posterior covariance H⁻¹, or of a summand, that one time partition gives.

    They are the covariances of linear predictors with latent values, and the gradient of log|H|
    with respect to the temporal and spatial matrices that define the prior precisions.
    """

    covariances: np.ndarray  # A H⁻¹ at the entries of the design matrix A
    priors: PriorFactors  # the gradient of log|H| with respect to the prior factors


def packed(square: np.ndarray) -> np.ndarray:
    """Return the lower triangle of a square matrix as a vector, row by row."""
    return lapack.dtrttp(square.T)[0]


def unpacked(triangle: np.ndarray) -> np.ndarray:
    """Return a square matrix whose lower triangle is filled, row by row, from a packed vector."""
    return lapack.dtpttr(int(np.sqrt(2 * len(triangle))), triangle)[0].T


def assemble(pattern: PartitionPattern, inputs: PartitionInputs) -> Assembled:
    """Return what one run of time blocks contributes to the posterior precision Q + AᵀWA.

    `pattern` is the contribution's sparsity pattern. `inputs` holds the run's part of the prior
    precision Q, of the design matrix A and of the observations' weights W.
    """
    values, entries = np.zeros(len(pattern.columns)), inputs.entries[pattern.rows.order]
    values[pattern.padding] = 1
    for (cells, slots), (temporal, in_space) in zip(pattern.priors, inputs.priors, strict=True):
        fill_from_table(temporal, in_space, cells, values, slots)
    gram.add_products(pattern.rows, entries, inputs.w, pattern.starts, pattern.columns, values)
    return Assembled(pattern, inputs.priors, entries, values, values[pattern.edge[2]])


def factorise(assembled: Assembled, incoming: np.ndarray | None) -> Factorised:
    """Factorise a run of a block-tridiagonal precision's blocks, eliminating all but the last.

    `assembled` holds the run's matrix. `incoming` is the Schur complement that earlier runs add to
    its first block, as a packed triangle, or None. Return the inverse pivot blocks, the packed
    Schur complement on the last block, and the pivots' total log-determinant.
    """
    plan = assembled.pattern.plan
    added = np.zeros((plan.size, plan.size)) if incoming is None else unpacked(incoming)
    inverses = np.zeros(tridiagonal.storage_shape(plan))
    last, log_det = tridiagonal.factorise(plan, assembled.values, added, inverses)
    return Factorised(inverses, packed(last), log_det)


def condense(assembled: Assembled) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eliminate the inner blocks of the block-tridiagonal matrix in `assembled`.

    Return the Schur complement on its first and last blocks in three parts: the first diagonal
    block, the (last, first) block and the last diagonal block. The diagonal ones are packed lower
    triangles.
    """
    first, coupling, last = tridiagonal.condense(assembled.pattern.plan, assembled.values)
    return packed(first), coupling, packed(last)


def inverted_sum(*triangles: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the full inverse of a sum of packed symmetric matrices, and the sum's log-determinant.

    The log-determinant is NaN if the sum is not positive definite.
    """
    square = unpacked(np.add.reduce(triangles))
    log_det = inverse_root(square)
    lauum(square)
    mirror(square)
    return square, log_det


def end_conditional(
    condensed: tuple[np.ndarray, np.ndarray, np.ndarray], incoming: np.ndarray
) -> EndConditional:
    """Return the Gaussian distribution of the first block of a run of time blocks, given the last.

    `condensed` holds the (first, first), (last, first) and (last, last) blocks of their joint
    precision, and earlier runs add `incoming` to the first. Return G, where the conditional mean is
    Gᵀ times the last block, the conditional covariance, and the Schur complement on the last block.
    Symmetric matrices are packed lower triangles.
    """
    first, coupling, last = condensed
    covariance = inverted_sum(first, incoming)[0]
    gain = -(coupling @ covariance)
    return EndConditional(gain, packed(covariance), last + packed(gain @ coupling.T))


def eliminate(
    assembled: Assembled,
    factorised: Factorised,
    b: np.ndarray | None,
    border: np.ndarray,
    carried: np.ndarray | None,
    products: np.ndarray | None = None,
) -> np.ndarray:
    """Return the forward-eliminated right-hand sides y = b − E `border` of a run of time blocks.

    `assembled` holds the run's part of the precision [[T, E], [Eᵀ, F]], and `factorised` the
    factorisation of the block-tridiagonal T. `border` holds values of the time-invariant unknowns,
    which become the result's last rows. b omits the last block, and is padded with zeros.
    `carried`, from the previous run, is added to the first block. If `products` is given, the
    eliminated blocks' contribution to yᵀT⁻¹y is added to it.
    """
    plan, x = assembled.pattern.plan, _vector(assembled, b, border)
    if carried is not None:
        x[: plan.size] += carried
    products = np.empty((0, 0)) if products is None else products
    tridiagonal.eliminate(plan, assembled.values, factorised.inverses, x, products)
    return x


def corner(assembled: Assembled) -> sparse.csr_array:
    """Return the time-invariant unknowns' diagonal block of the precision held in `assembled`."""
    (starts, columns, _), n = assembled.pattern.edge, len(assembled.pattern.plan.diagonal_start)
    shape = len(starts) - 1, len(starts) - 1 - n
    return sparse.csr_array((assembled.edge, columns, starts), shape)[n:]


def draw_forward(
    assembled: Assembled, factorised: Factorised, z: np.ndarray, border: np.ndarray
) -> np.ndarray:
    """Scale the white noise z so that back substitution turns it into posterior draws.

    `assembled` is the posterior precision of one run of time blocks, and `factorised` its block
    factorisation. `border` holds values of the time-invariant unknowns, which become the result's
    last rows; their product with the precision's coupling block is subtracted from z first.
    """
    x = _vector(assembled, z, border)
    tridiagonal.draw_forward(assembled.pattern.plan, assembled.values, factorised.inverses, x)
    return x


def _vector(assembled: Assembled, b: np.ndarray | None, border: np.ndarray) -> np.ndarray:
    """Return the right-hand sides b − E `border` of a run of time blocks, stacked above `border`.

    `border` holds values of the time-invariant unknowns, and E is the block of the precision
    `assembled` that couples the time blocks to them. b is padded with zeros, and may be None.
    """
    n = len(assembled.pattern.plan.diagonal_start)
    x = np.zeros((n + len(border), border.shape[1]))
    if b is not None:
        x[: len(b), : b.shape[1]] = b
    if border.any():
        x[n:] = border
        patterns.subtract_product(*assembled.pattern.edge[:2], assembled.edge, x[n:], x[:n])
    return x


def last_block(assembled: Assembled, x: np.ndarray) -> np.ndarray:
    """Return a copy of x's rows for the last time block of the block matrix `assembled`."""
    return x[_last(assembled)].copy()


def _last(assembled: Assembled) -> slice:
    """Return the slice of rows that make up the last time block of the block matrix `assembled`."""
    plan = assembled.pattern.plan
    return slice((plan.n_blocks - 1) * plan.size, plan.n_blocks * plan.size)


def solve_middle(middle: tuple[np.ndarray, float], *parts: np.ndarray) -> np.ndarray:
    """Return the symmetric matrix `middle[0]` times the sum of the arrays `parts`.

    This solves for the last block left by block elimination, if `middle[0]` is the inverse of its
    Schur complement. `middle[1]` is unused.
    """
    b = np.add.reduce(parts)
    symm(1.0, middle[0], 0, b.copy(), 0.0, b)
    return b


def draw_middle(middle: tuple[np.ndarray, float], z: np.ndarray) -> np.ndarray:
    """Transform each column of white noise z into a Gaussian draw with covariance `middle[0]`."""
    x = np.array(z, order="C")
    tridiagonal.draw_block(middle[0].copy(), x)
    return x


def substitute(
    assembled: Assembled,
    factorised: Factorised,
    x: np.ndarray,
    last: np.ndarray | float,
    in_place: bool,
    read: Callable[[Assembled, np.ndarray], Result] | None,
) -> tuple[np.ndarray, Result | None]:
    """Back-substitute through a run of a block-tridiagonal system's blocks, from last to first.

    `assembled` is the run's matrix, `factorised` its block factorisation, and `last` the solution
    in its last block. x holds the forward-eliminated right-hand sides, and is overwritten if
    `in_place`. Return the solution's first block, and `read(assembled, solution)` or else None.
    """
    x = x if in_place else x.copy()
    x[_last(assembled)] = last
    tridiagonal.back_substitute(assembled.pattern.plan, assembled.values, factorised.inverses, x)
    return x[: assembled.pattern.plan.size].copy(), read and read(assembled, x)


def forward_across(
    conditional: EndConditional, alone: np.ndarray, carried: np.ndarray
) -> np.ndarray:
    """Return `alone + conditional.gain @ carried`: forward elimination across a run of blocks.

    The result is the right-hand side that the run passes to the next. `carried` is what it receives
    from the previous one, and `alone` is what it would pass on if that were zero. The gain is the
    transposed matrix of regression coefficients of the run's first block on its last.
    """
    return alone + conditional.gain @ carried


def backward_across(
    conditional: EndConditional, alone: tuple[np.ndarray, None], last: np.ndarray
) -> np.ndarray:
    """Return a block-tridiagonal system's solution in a run's first block, from that in its `last`.

    `alone[0]` is the solution that the first block would have if the last were zero. `conditional`
    holds the regression coefficients of the first block on the last.
    """
    return alone[0] + conditional.gain.T @ last


def covariance_across(conditional: EndConditional, last: np.ndarray) -> np.ndarray:
    """Return the covariance of the first block of a run of time blocks, from that of its `last`.

    Both are packed lower triangles. `conditional` is the Gaussian distribution of the first block
    given the last.
    """
    moved = np.empty_like(conditional.gain)
    symm(1.0, unpacked(last), 0, conditional.gain, 0.0, moved)
    return conditional.covariance + packed(conditional.gain.T @ moved)


def border_product(assembled: Assembled, x: np.ndarray) -> np.ndarray:
    """Return the time-invariant unknowns' rows of H x, for the precision H held in `assembled`."""
    out = np.zeros((len(x) - _last(assembled).stop, x.shape[1]))
    if len(out):
        patterns.add_transposed_product(*assembled.pattern.edge[:2], assembled.edge, x, out)
    return out


def blocks_and_border_product(assembled: Assembled, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the space-time unknowns' rows of x, and the time-invariant unknowns' rows of H x.

    H is the part of the posterior precision that `assembled` holds, for one run of time blocks.
    """
    return x[: _last(assembled).stop], border_product(assembled, x)


def invert(
    assembled: Assembled, factorised: Factorised, last: np.ndarray
) -> tuple[np.ndarray, InverseTerms]:
    """Do Takahashi's recursions for a block-tridiagonal precision T, over one run of its blocks.

    `assembled` is the run's matrix, `factorised` its block factorisation, and `last` the last
    diagonal block of T⁻¹ in the run. The first result is the first such block; both are packed
    triangles. The second holds A T⁻¹ at the nonzeros of the design matrix A, and the gradient of
    log|T| with respect to the prior precision's temporal and spatial factors.
    """
    entries = np.zeros(len(assembled.values))
    first = tridiagonal.selected_inverse(
        assembled.pattern.plan, assembled.values, factorised.inverses, unpacked(last), entries
    )
    return packed(first), from_entries(assembled, entries)


def outer_entries(assembled: Assembled, x: np.ndarray) -> np.ndarray:
    """Return x xᵀ at the nonzeros of `assembled`'s lower triangle, doubled off the diagonal."""
    return _outer(assembled.pattern, x, x)


def outer_term(assembled: Assembled, x: np.ndarray) -> InverseTerms:
    """Return A x xᵀ at the nonzeros of the design matrix A, and the gradient of tr(xᵀQ x).

    `assembled` holds A and the prior precision Q for one run of time blocks. The gradient is with
    respect to the temporal and spatial matrices whose products give Q's entries.
    """
    return from_entries(assembled, outer_entries(assembled, x))


def blocks_and_outer_term(
    count: int, assembled: Assembled, x: np.ndarray
) -> tuple[np.ndarray, InverseTerms | None]:
    """Return the space-time rows of x's first `count` columns, and two products of the others, V.

    The products are A V Vᵀ at the nonzeros of the design matrix A, and the gradient of tr(VᵀQ V)
    with respect to the temporal and spatial factors of the prior precision Q; None replaces them if
    V is empty. `assembled` holds A and Q for one run of time blocks. x is overwritten.
    """
    blocks = x[: _last(assembled).stop, :count].copy()
    x[:, :count] = 0
    return blocks, outer_term(assembled, x) if x.shape[1] > count else None


def added(one: InverseTerms, other: InverseTerms) -> InverseTerms:
    """Return the elementwise sum of two records, each of covariances and lists of gradients."""
    priors = [(a + c, b + d) for (a, b), (c, d) in zip(one.priors, other.priors, strict=True)]
    return InverseTerms(one.covariances + other.covariances, priors)


def prior_adjoint(
    pattern: PartitionPattern, priors: PriorFactors, left: np.ndarray, right: np.ndarray
) -> PriorFactors:
    """Return the gradient of tr(leftᵀ Q right) with respect to the matrices in `priors`.

    Q is the prior precision of one run of time blocks, laid out by `pattern`. For each latent term,
    `priors` holds a temporal and a spatial matrix whose product gives Q's entries.
    """
    return _in_factors(pattern, priors, _outer(pattern, *patterns.symmetrised(left, right)))


def _outer(pattern: PartitionPattern, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left @ rightᵀ at `pattern`'s lower-triangle nonzeros, doubled off the diagonal."""
    plan, (starts, columns, slots) = pattern.plan, pattern.edge
    out = np.empty(len(pattern.columns))
    out[: len(plan.columns)] = patterns.outer(plan.row_start, plan.columns, 0, left, right)
    out[slots] = patterns.outer(starts, columns, len(plan.diagonal_start), left, right)
    return out


def from_entries(assembled: Assembled, entries: np.ndarray) -> InverseTerms:
    """Return A Σ at the nonzeros of the design matrix A, and the gradient of tr(Σ Q).

    `assembled` holds A and the prior precision Q for one run of time blocks. `entries` holds a
    covariance Σ at the posterior precision's lower-triangle nonzeros, doubled off the diagonal. The
    gradient is with respect to the temporal and spatial matrices whose products give Q's entries.
    """
    pattern, covariances = assembled.pattern, np.empty(len(assembled.entries))
    covariances[pattern.rows.order] = gram.times_symmetric(
        pattern.rows, assembled.entries, pattern.starts, pattern.columns, entries
    )
    return InverseTerms(covariances, _in_factors(pattern, assembled.priors, entries))


def _in_factors(
    pattern: PartitionPattern, priors: PriorFactors, values_bar: np.ndarray
) -> PriorFactors:
    """Convert a gradient in a sparse precision's entries, `values_bar`, into one in `priors`.

    For each latent term, `priors` holds a temporal and a spatial matrix whose product gives its
    prior precision's entries. `pattern` says where each element of that product lies among the
    sparse entries.
    """
    return [
        table_adjoint(*factors, cells, values_bar, slots)
        for factors, (cells, slots) in zip(priors, pattern.priors, strict=True)
    ]
