"""Dealing the rows and priors out to the stretches, and the pattern of each one's matrix."""

import hashlib
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.prior.precision import Pairs, expand
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.sweep.schedule import Blocks
from pymc_demf.linalg import gram, sweep

_patterns: WeakValueDictionary[bytes, np.ndarray] = WeakValueDictionary()


class Share(NamedTuple):
    """What a stretch takes of the design."""

    rows: np.ndarray
    entries: np.ndarray
    pairs: list[np.ndarray]  # for each member, its pairs of knots


class Outline(NamedTuple):
    """All that a `Stretch` is made from. Its unknowns are its blocks in order, then the border."""

    size: int
    n_blocks: int
    border: int
    n_rows: int
    rows: np.ndarray  # (entry,)
    columns: np.ndarray  # (entry,)
    priors: list[tuple[Pairs, np.ndarray, np.ndarray]]  # and each pair's two first unknowns
    filling: np.ndarray  # the unknowns whose diagonal gains a 1


class Stretch(NamedTuple):
    """The pattern of a stretch's matrix [[T, E], [Eᵀ, F]], and where the values come from."""

    plan: sweep.SweepPlan  # of T
    starts: np.ndarray  # of the whole lower triangle
    columns: np.ndarray
    edge: tuple[np.ndarray, np.ndarray, np.ndarray]  # [E; F] by rows: starts, columns and slots
    rows: gram.SortedEntries
    priors: list[tuple[np.ndarray, np.ndarray]]  # each member's cells of its table, and their slots
    filling: np.ndarray  # slots


class Layout:
    """The design in time order: whole blocks, and then the border."""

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
        self._pairs = [expand(field).pairs for field in design.fields]
        zero = np.zeros(1, dtype=int)
        self._pairs += [
            Pairs(zero, zero, zero, x.rows, x.columns, 0 * x.rows) for x in design.effects
        ]
        shape, numbers = (
            (design.n_rows, n + blocks.border),
            np.arange(len(design.rows), dtype=np.int32),
        )
        self._order = numbers[np.argsort(design.rows, kind="stable")]
        starts = np.append(0, np.cumsum(np.bincount(design.rows, minlength=shape[0]))).astype(
            np.int32
        )
        self._by_row = self.position[design.columns[self._order]].astype(np.int32), starts

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """A."""
        shape = self.design.n_rows, self.n + self.blocks.border
        return sparse.csr_array((entries[self._order], *self._by_row), shape=shape)

    def deal(self, stretches: list[range]) -> list[Share]:
        """Whatever couples two blocks goes to the stretch that has both."""
        design, count = self.design, len(stretches)
        lows = np.array([min(x[0], x[-1]) for x in stretches])
        by_time = lows.argsort()

        def owner(knots: np.ndarray) -> np.ndarray:
            return by_time[
                np.searchsorted(lows[by_time], knots // self.blocks.knots, "right") - 1
            ].astype(np.int32)

        def dealt(owners: np.ndarray) -> list[np.ndarray]:
            order = owners.argsort(kind="stable").astype(np.int32)
            return np.split(order, np.cumsum(np.bincount(owners, minlength=count))[:-1])

        of_rows = owner(design.knot_spans[0])
        pairs = zip(*(dealt(owner(x.earlier)) for x in self._pairs), strict=True)
        return list(map(Share, dealt(of_rows), dealt(of_rows[design.rows]), map(list, pairs)))

    def outline(self, blocks: range, share: Share) -> Outline:
        design, size = self.design, self.blocks.size

        def local(columns: np.ndarray) -> np.ndarray:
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
        last, filling = self.blocks.n_blocks - 1, np.arange(self._n_timed, self.n)
        filling = filling + (blocks.index(last) - last) * size if last in blocks else filling[:0]
        rows = np.searchsorted(share.rows, design.rows[share.entries]).astype(np.int32)
        columns = local(design.columns[share.entries]).astype(np.int32)
        return Outline(
            size, len(blocks), self.blocks.border, len(share.rows), rows, columns, priors, filling
        )


def analyse(outline: Outline) -> Stretch:
    """Stretches share those of their arrays that are equal, which is most of them."""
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
    plan = sweep.analyse(starts[: n + 1], columns[: starts[n]], outline.size)
    return Stretch(
        plan._replace(own_start=_shared(plan.own_start)),
        starts,
        columns,
        _edge(starts, columns, n),
        rows,
        [
            (_shared(x.astype(own.dtype) if x.max(initial=0) < 2**31 else x), _shared(own))
            for x, own in zip(cells, slots, strict=True)
        ],
        diagonal[outline.filling],
    )


def _edge(
    starts: np.ndarray, columns: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    slots, border = np.arange(starts[n], len(columns)), len(starts) - 1 - n
    i, j = np.repeat(np.arange(border), np.diff(starts[n:])), columns[slots]
    twice = (j >= n) & (j < n + i)
    places = np.append(j, n + i[twice]), np.append(i, j[twice] - n)
    edge = sparse.csr_array((np.append(slots, slots[twice]), places), shape=(n + border, border))
    return _shared(edge.indptr.astype(np.int64)), edge.indices.astype(np.int32), edge.data


def _shared(x: np.ndarray) -> np.ndarray:
    return _patterns.setdefault(x.dtype.str.encode() + hashlib.sha256(x.data).digest(), x)
