"""The work on one stretch, as functions of plain values that a worker can run, and run again.

A symmetric block travels as its packed triangle. A vector x has a row for each of the stretch's
unknowns, those of the border last, and a column for each right-hand side.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pymc_demf.gmrf.prior.precision import table_adjoint
from pymc_demf.gmrf.solvers.sweep.layout import Stretch
from pymc_demf.linalg import gram, patterns, sweep
from pymc_demf.linalg.lapack import inverse_root, lauum, mirror, symm

Result = TypeVar("Result")
Factors = list[tuple[np.ndarray, np.ndarray]]
"""For each member, the two factors of its table of prior values; or the derivatives in those."""


class Numbers(NamedTuple):
    """A stretch's share of what is `Given`."""

    priors: Factors
    entries: np.ndarray
    w: np.ndarray


class Assembled(NamedTuple):
    """A stretch with its numbers in place."""

    stretch: Stretch
    priors: Factors
    entries: np.ndarray  # sorted
    values: np.ndarray
    edge: np.ndarray  # the values of [E; F]


class Swept(NamedTuple):
    """All the blocks of a stretch but the last, eliminated."""

    inverses: np.ndarray
    outgoing: np.ndarray  # what that leaves on the last block
    log_det: float


class Leap(NamedTuple):
    """How a stretch's first block depends on its last, given all that lies before."""

    gain: np.ndarray  # the first's mean is gainᵀ times the last
    covariance: np.ndarray  # and this is its covariance
    outgoing: np.ndarray


class Inverted(NamedTuple):
    """What is needed of the entries of H⁻¹, or of one of its terms."""

    covariances: np.ndarray  # A H⁻¹ at A's entries
    priors: Factors  # the derivatives of log|H|


def packed(square: np.ndarray) -> np.ndarray:
    """Its lower triangle, row by row."""
    return lapack.dtrttp(square.T)[0]


def unpacked(triangle: np.ndarray) -> np.ndarray:
    """A square with that lower triangle."""
    return lapack.dtpttr(int(np.sqrt(2 * len(triangle))), triangle)[0].T


def assemble(stretch: Stretch, numbers: Numbers) -> Assembled:
    values, entries = np.zeros(len(stretch.columns)), numbers.entries[stretch.rows.order]
    values[stretch.filling] = 1
    for (cells, slots), (temporal, in_space) in zip(stretch.priors, numbers.priors, strict=True):
        values[slots] = (temporal @ in_space).ravel()[cells]
    gram.add_products(stretch.rows, entries, numbers.w, stretch.starts, stretch.columns, values)
    return Assembled(stretch, numbers.priors, entries, values, values[stretch.edge[2]])


def factorise(own: Assembled, incoming: np.ndarray | None) -> Swept:
    """`incoming` is what the stretch before left on the first block."""
    plan = own.stretch.plan
    added = np.zeros((plan.size, plan.size)) if incoming is None else unpacked(incoming)
    inverses = np.zeros(sweep.storage(plan))
    last, log_det = sweep.factorise(plan, own.values, added, inverses)
    return Swept(inverses, packed(last), log_det)


def condense(own: Assembled) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first, coupling, last = sweep.condense(own.stretch.plan, own.values)
    return packed(first), coupling, packed(last)


def inverted_sum(*triangles: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse of their sum, in full; and its log-determinant, or NaN."""
    square = unpacked(np.add.reduce(triangles))
    log_det = inverse_root(square)
    lauum(square)
    mirror(square)
    return square, log_det


def leap(condensed: tuple[np.ndarray, np.ndarray, np.ndarray], incoming: np.ndarray) -> Leap:
    first, coupling, last = condensed
    covariance = inverted_sum(first, incoming)[0]
    gain = -(coupling @ covariance)
    return Leap(gain, packed(covariance), last + packed(gain @ coupling.T))


def eliminate(
    own: Assembled,
    swept: Swept,
    b: np.ndarray | None,
    border: np.ndarray,
    carried: np.ndarray | None,
    products: np.ndarray | None = None,
) -> np.ndarray:
    """The first pass of T⁻¹(b − E `border`). `products` is as in `sweep.eliminate`.

    b is given for all blocks but the last, and is zero in any further columns of `border`.
    """
    plan, x = own.stretch.plan, _vector(own, b, border)
    if carried is not None:
        x[: plan.size] += carried
    products = np.empty((0, 0)) if products is None else products
    sweep.eliminate(plan, own.values, swept.inverses, x, products)
    return x


def corner(own: Assembled) -> sparse.csr_array:
    """The stretch's share of F."""
    (starts, columns, _), n = own.stretch.edge, len(own.stretch.plan.own_start)
    shape = len(starts) - 1, len(starts) - 1 - n
    return sparse.csr_array((own.edge, columns, starts), shape)[n:]


def colour(own: Assembled, swept: Swept, z: np.ndarray, border: np.ndarray) -> np.ndarray:
    """The first pass of a draw, from white z."""
    x = _vector(own, z, border)
    sweep.colour(own.stretch.plan, own.values, swept.inverses, x)
    return x


def _vector(own: Assembled, b: np.ndarray | None, border: np.ndarray) -> np.ndarray:
    n = len(own.stretch.plan.own_start)
    x = np.zeros((n + len(border), border.shape[1]))
    if b is not None:
        x[: len(b), : b.shape[1]] = b
    if border.any():
        x[n:] = border
        patterns.subtract_product(*own.stretch.edge[:2], own.edge, x[n:], x[:n])
    return x


def last_block(own: Assembled, x: np.ndarray) -> np.ndarray:
    return x[_last(own)].copy()


def _last(own: Assembled) -> slice:
    plan = own.stretch.plan
    return slice((plan.n_blocks - 1) * plan.size, plan.n_blocks * plan.size)


def solve_joint(joint: tuple[np.ndarray, float], *parts: np.ndarray) -> np.ndarray:
    b = np.add.reduce(parts)
    symm(1.0, joint[0], 0, b.copy(), 0.0, b)
    return b


def colour_joint(joint: tuple[np.ndarray, float], z: np.ndarray) -> np.ndarray:
    x = np.array(z, order="C")
    sweep.colour_block(joint[0].copy(), x)
    return x


def substitute(
    own: Assembled,
    swept: Swept,
    x: np.ndarray,
    last: np.ndarray | float,
    in_place: bool,
    read: Callable[[Assembled, np.ndarray], Result] | None,
) -> tuple[np.ndarray, Result | None]:
    """The second pass of either: the first block, and what is `read` from the whole."""
    x = x if in_place else x.copy()
    x[_last(own)] = last
    sweep.back_substitute(own.stretch.plan, own.values, swept.inverses, x)
    return x[: own.stretch.plan.size].copy(), read and read(own, x)


def leap_inwards(across: Leap, alone: np.ndarray, carried: np.ndarray) -> np.ndarray:
    return alone + across.gain @ carried


def leap_outwards(across: Leap, alone: tuple[np.ndarray, None], last: np.ndarray) -> np.ndarray:
    return alone[0] + across.gain.T @ last


def leap_covariance(across: Leap, last: np.ndarray) -> np.ndarray:
    moved = np.empty_like(across.gain)
    symm(1.0, unpacked(last), 0, across.gain, 0.0, moved)
    return across.covariance + packed(across.gain.T @ moved)


def pull(own: Assembled, x: np.ndarray) -> np.ndarray:
    """The border's rows of the stretch's matrix, times x."""
    out = np.zeros((len(x) - _last(own).stop, x.shape[1]))
    if len(out):
        patterns.add_transposed_product(*own.stretch.edge[:2], own.edge, x, out)
    return out


def blocks_and_pull(own: Assembled, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return x[: _last(own).stop], pull(own, x)


def invert(own: Assembled, swept: Swept, last: np.ndarray) -> tuple[np.ndarray, Inverted]:
    """From T⁻¹'s last block here, its first and the stretch's part of T⁻¹."""
    entries = np.zeros(len(own.values))
    first = sweep.selected_inverse(
        own.stretch.plan, own.values, swept.inverses, unpacked(last), entries
    )
    return packed(first), from_entries(own, entries)


def square_entries(own: Assembled, x: np.ndarray) -> np.ndarray:
    """The term x xᵀ of H⁻¹, where the stretch has values."""
    return _outer(own.stretch, x, x)


def square(own: Assembled, x: np.ndarray) -> Inverted:
    return from_entries(own, square_entries(own, x))


def blocks_and_square(
    count: int, own: Assembled, x: np.ndarray
) -> tuple[np.ndarray, Inverted | None]:
    """The first `count` columns of x, and the `square` of any others. It spoils x."""
    blocks = x[: _last(own).stop, :count].copy()
    x[:, :count] = 0
    return blocks, square(own, x) if x.shape[1] > count else None


def added(one: Inverted, other: Inverted) -> Inverted:
    priors = [(a + c, b + d) for (a, b), (c, d) in zip(one.priors, other.priors, strict=True)]
    return Inverted(one.covariances + other.covariances, priors)


def prior_adjoint(
    stretch: Stretch, priors: Factors, left: np.ndarray, right: np.ndarray
) -> Factors:
    """The derivatives of tr(leftᵀ Q right)."""
    return _in_factors(stretch, priors, _outer(stretch, *patterns.symmetrised(left, right)))


def _outer(stretch: Stretch, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    plan, (starts, columns, slots) = stretch.plan, stretch.edge
    out = np.empty(len(stretch.columns))
    out[: len(plan.columns)] = patterns.outer(plan.row_start, plan.columns, 0, left, right)
    out[slots] = patterns.outer(starts, columns, len(plan.own_start), left, right)
    return out


def from_entries(own: Assembled, entries: np.ndarray) -> Inverted:
    stretch, covariances = own.stretch, np.empty(len(own.entries))
    covariances[stretch.rows.order] = gram.times_symmetric(
        stretch.rows, own.entries, stretch.starts, stretch.columns, entries
    )
    return Inverted(covariances, _in_factors(stretch, own.priors, entries))


def _in_factors(stretch: Stretch, priors: Factors, values_bar: np.ndarray) -> Factors:
    return [
        table_adjoint(*factors, cells, values_bar[slots])
        for factors, (cells, slots) in zip(priors, stretch.priors, strict=True)
    ]
