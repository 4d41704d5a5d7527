"""The division of the design and the priors among time partitions, and each partition's pattern."""

import hashlib
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.prior.matrices.pairs import Pairs
from pymc_demf.gmrf.prior.matrices.precision import tabulate
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.tridiagonal.schedule import Blocks
from pymc_demf.linalg import gram, tridiagonal

_patterns: WeakValueDictionary[bytes, np.ndarray] = WeakValueDictionary()


class DesignShare(NamedTuple):
    """The indices of the design's rows, entries and pairs of knots that a time partition takes."""

    rows: np.ndarray
    entries: np.ndarray
    pairs: list[np.ndarray]  # for each latent Gaussian term, the indices of its pairs of knots


class Outline(NamedTuple):
    """The index arrays from which `analyse` computes one time partition's sparsity pattern.

    The partition's unknowns are numbered through its blocks in order of elimination, and then
    through the border (the time-invariant unknowns).
    """

    size: int
    n_blocks: int
    border: int
    n_rows: int
    rows: np.ndarray  # the row of each entry of the design matrix, within the partition
    columns: np.ndarray  # the unknown of each entry
    # Each term has its prior's pattern, and the first unknown at both knots of each pair.
    priors: list[tuple[Pairs, np.ndarray, np.ndarray]]
    padding: np.ndarray  # the unknowns that pad the last block, with 1 on the diagonal


class PartitionPattern(NamedTuple):
    """The sparsity pattern of a time partition's matrix [[T, E], [Eᵀ, F]], with indices to fill it.

    T is block-tridiagonal, and E and F belong to the time-invariant unknowns. A slot is an index
    into the values of the matrix's lower triangle.
    """

    plan: tridiagonal.TridiagonalPlan  # the pattern of T
    starts: np.ndarray  # the row starts of the whole lower triangle
    columns: np.ndarray
    edge: tuple[np.ndarray, np.ndarray, np.ndarray]  # [E; F] by rows: starts, columns and slots
    rows: gram.SortedEntries
    priors: list[tuple[np.ndarray, np.ndarray]]  # each term's prior table cells, and their slots
    padding: np.ndarray  # the diagonal slots of the unknowns that pad the last block


class Layout:
    """The design with its unknowns in time order: whole blocks, then the time-invariant unknowns.

    Attributes
    ----------
    n : int
        The number of unknowns in the blocks, including those that pad the last block.
    position : ndarray
        The index in time order of each of the design's columns.
    """

    def __init__(self, design: Design, blocks: Blocks) -> None:
        self.design, self.blocks = design, blocks
        self.n = n = blocks.n_blocks * blocks.size
        knots = [
            np.repeat(np.arange(f.n_knots) if f.domain else np.inf, f.mesh.size)
            for f in design.fields
        ]
        knots += [np.full(effects.size, np.inf) for effects in design.effects]
        self.position = np.concatenate(knots).argsort(kind="stable").argsort()
        self._n_timed = design.n_columns - blocks.border
        self.position[self.position >= self._n_timed] += n - self._n_timed
        self._pairs = [tabulate(field).pairs for field in design.fields]
        zero = np.zeros(1, dtype=int)
        self._pairs += [
            Pairs(zero, zero, zero, x.rows, x.columns, 0 * x.rows) for x in design.effects
        ]
        shape, indices = (
            (design.n_rows, n + blocks.border),
            np.arange(len(design.rows), dtype=np.int32),
        )
        self._order = indices[np.argsort(design.rows, kind="stable")]
        starts = np.append(0, np.cumsum(np.bincount(design.rows, minlength=shape[0]))).astype(
            np.int32
        )
        self._by_row = self.position[design.columns[self._order]].astype(np.int32), starts

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """Return the sparse design matrix with these entries, with its columns in time order."""
        shape = self.design.n_rows, self.n + self.blocks.border
        return sparse.csr_array((entries[self._order], *self._by_row), shape=shape)

    def divide(self, partitions: list[range]) -> list[DesignShare]:
        """Divide the design matrix and the prior precisions among runs of consecutive time blocks.

        `partitions` holds each run's range of blocks. Each run gets the indices of its rows and
        entries of the design matrix, and of the pairs of time knots that each prior couples. A row
        or pair that couples two blocks goes to the run that contains both.
        """
        design, count = self.design, len(partitions)
        lows = np.array([min(x[0], x[-1]) for x in partitions])
        by_time = lows.argsort()

        def owner(knots: np.ndarray) -> np.ndarray:
            """Return the index of the latest run of time blocks that contains each time knot."""
            return by_time[
                np.searchsorted(lows[by_time], knots // self.blocks.knots, "right") - 1
            ].astype(np.int32)

        def grouped(owners: np.ndarray) -> list[np.ndarray]:
            """Return a list whose i-th array holds the positions at which `owners` equals i."""
            order = owners.argsort(kind="stable").astype(np.int32)
            return np.split(order, np.cumsum(np.bincount(owners, minlength=count))[:-1])

        of_rows = owner(design.knot_spans[0])
        pairs = zip(*(grouped(owner(x.earlier)) for x in self._pairs), strict=True)
        return list(
            map(DesignShare, grouped(of_rows), grouped(of_rows[design.rows]), map(list, pairs))
        )

    def outline(self, blocks: range, share: DesignShare) -> Outline:
        """Return the positions of the design and prior entries within one run of time blocks.

        `blocks` holds the run's diagonal blocks in order of elimination. `share` indexes its rows
        and entries of the design matrix, and the pairs of time knots that its priors couple. The
        result, with the run's dimensions, suffices to find the sparsity pattern of its posterior
        precision.
        """
        design, size = self.design, self.blocks.size

        def local(columns: np.ndarray) -> np.ndarray:
            """Renumber the design matrix's `columns` as the unknowns of one run of time blocks."""
            block, within = np.divmod(position := self.position[columns], size)
            inside = (block - blocks.start) * blocks.step * size + within
            return np.where(position < self.n, inside, position - self.n + len(blocks) * size)

        priors = []
        widths = [field.mesh.size for field in design.fields] + [0] * len(design.effects)
        for start, width, pairs, own in zip(
            design.starts, widths, self._pairs, share.pairs, strict=False
        ):
            some = pairs.of_knots(own)
            priors.append(
                (some, local(start + width * some.later), local(start + width * some.earlier))
            )
        last, padding = self.blocks.n_blocks - 1, np.arange(self._n_timed, self.n)
        padding = padding + (blocks.index(last) - last) * size if last in blocks else padding[:0]
        rows = np.searchsorted(share.rows, design.rows[share.entries]).astype(np.int32)
        columns = local(design.columns[share.entries]).astype(np.int32)
        return Outline(
            size, len(blocks), self.blocks.border, len(share.rows), rows, columns, priors, padding
        )


def analyse(outline: Outline) -> PartitionPattern:
    """Return the sparsity pattern of the posterior precision within one run of time blocks.

    `outline` holds the run's dimensions, and the positions of its entries of the design matrix and
    of the prior precisions. Most of the index arrays are equal between runs, and equal ones share
    their memory.
    """
    n = outline.size * outline.n_blocks
    shape, every = (outline.n_rows, n + outline.border), np.arange(n + outline.border)
    rows = gram.analyse(outline.rows.astype(np.int64), outline.columns, shape)
    cells, places = [], []
    for pairs, later, earlier in outline.priors:
        cells.append(pairs.in_lower_triangle())
        in_time, in_space = np.divmod(cells[-1], len(pairs.first))
        i, j = later[in_time] + pairs.first[in_space], earlier[in_time] + pairs.second[in_space]
        places.append((np.maximum(i, j), np.minimum(i, j)))
    starts, columns, (*slots, diagonal) = gram.lower_pattern(rows, [*places, (every, every)])
    starts, columns = _shared(starts), _shared(columns)
    plan = tridiagonal.analyse(starts[: n + 1], columns[: starts[n]], outline.size)
    return PartitionPattern(
        plan._replace(diagonal_start=_shared(plan.diagonal_start)),
        starts,
        columns,
        _edge(starts, columns, n),
        rows,
        [
            (_shared(x.astype(own.dtype) if x.max(initial=0) < 2**31 else x), _shared(own))
            for x, own in zip(cells, slots, strict=True)
        ],
        diagonal[outline.padding],
    )


def _edge(
    starts: np.ndarray, columns: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sparsity pattern of the columns from n onwards of a symmetric matrix.

    `starts` and `columns` give the matrix's lower triangle in compressed sparse rows. The results
    are the submatrix's row starts and column indices, and the index of each of its entries among
    the triangle's values.
    """
    slots, border = np.arange(starts[n], len(columns)), len(starts) - 1 - n
    i, j = np.repeat(np.arange(border), np.diff(starts[n:])), columns[slots]
    twice = (j >= n) & (j < n + i)
    places = np.append(j, n + i[twice]), np.append(i, j[twice] - n)
    edge = sparse.csr_array((np.append(slots, slots[twice]), places), shape=(n + border, border))
    return _shared(edge.indptr.astype(np.int64)), edge.indices.astype(np.int32), edge.data


def _shared(x: np.ndarray) -> np.ndarray:
    """Return an equal array from an earlier call if one is still in use, and otherwise x itself."""
    return _patterns.setdefault(x.dtype.str.encode() + hashlib.sha256(x.data).digest(), x)
