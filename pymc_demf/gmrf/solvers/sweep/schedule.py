"""Where to cut the arms for the memory or the workers that there are, and what that costs."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_demf.gmrf.prior.combinations import is_sparse
from pymc_demf.gmrf.prior.precision import expand
from pymc_demf.gmrf.solvers.interface import FLOPS_PER_PAIR, Design, SolverCost

# Smaller blocks are swept before a second thread has started.
SMALLEST_TWO_ENDED = 200
STRIP = 384
"""The most columns of the border that are eliminated at once."""
# For each entry of A; and for each value of H, in its pattern and while its stretch is worked on.
_BYTES_PER_ENTRY, _PATTERN_BYTES, _VALUE_BYTES = 40, 12, 32
# Dense squares that a sweep works in, and that a stretch which leaps keeps beside them.
_WORKING_SQUARES, _LEAPING_SQUARES = 4, 8
# In cubes of a block's side: a sweep, its inverse, and `condense`.
_SWEEP, _INVERSE, _CONDENSE = 1.5, 3.5, 6
# On workers, an arm's first stretch is so much longer than the others, which are condensed first.
_FIRST_SHARE = 3


class Leg(NamedTuple):
    """A stretch's place in the work."""

    blocks: range  # in the order of its arm
    kept: bool = True  # or else it is swept again whenever it is needed
    worker: str | None = None
    leaps: bool = False  # whether it is condensed, so that the next need not wait for its sweep
    whole_border: bool = False  # whether all the border's columns pass together, not in strips


Schedule = list[list[Leg]]
"""The legs of each arm."""


class Blocks(NamedTuple):
    """H's shape. The last block is filled up with the identity."""

    knots: int  # in each block
    size: int
    n_blocks: int
    border: int
    values_per_row: float  # roughly, in H's lower triangle
    regular: bool  # whether stretches of one length have one pattern
    n_entries: int
    n_pairs: float

    @classmethod
    def of(cls, design: Design) -> "Blocks | None":
        """None if the design cannot be swept."""
        timed = [field for field in design.fields if field.domain]
        if not (
            timed
            and design.is_sequential
            and design.reach <= 2
            and all(map(is_sparse, design.fields))
        ):
            return None
        knots = max(1, design.reach, *(field.bandwidth for field in timed))
        size = knots * sum(field.mesh.size for field in timed)
        of_priors = sum(expand(field).pairs.n_values for field in timed) / sum(
            x.size for x in timed
        )
        return cls(
            knots,
            size,
            -(-timed[0].n_knots // knots),
            design.n_columns - sum(field.size for field in timed),
            of_priors + 10 * (len(design.starts) - 2),
            len(timed) == 1 and design.n_pairs <= 100 * design.n_rows,
            len(design.rows),
            design.n_pairs,
        )

    @property
    def arms(self) -> list[range]:
        """They depend on H alone, so that neither threads, memory nor workers change a draw."""
        if self.size < SMALLEST_TWO_ENDED or self.n_blocks < 3:
            return [range(self.n_blocks)]
        joint = (self.n_blocks - 1) // 2
        return [range(joint + 1), range(self.n_blocks - 1, joint - 1, -1)]

    @property
    def strips(self) -> list[slice]:
        """The border's columns, in groups of equal width."""
        count = -(-self.border // STRIP)
        return [
            slice(*ends) for ends in pairwise(np.arange(count + 1) * self.border // max(count, 1))
        ]

    def cut_bytes(self, columns: int) -> float:
        """Of a block's triangle, and its rows of so many of the border's columns."""
        return self.size * (4.0 * self.size + 8 * columns)

    @property
    def value_bytes(self) -> float:
        """Of a block's values of H, while its stretch is held."""
        return _VALUE_BYTES * self.values_per_row * self.size

    @property
    def pattern_bytes(self) -> float:
        """Of a block's pattern."""
        return _PATTERN_BYTES * self.values_per_row * self.size

    @property
    def block_bytes(self) -> float:
        """All that a block takes while its stretch is held, with one strip."""
        return self.cut_bytes(min(self.border, STRIP)) + self.value_bytes

    def flops(self, sweeps: float = 1, solves: float = 1) -> float:
        """Of a block's value and gradient, with so many `sweeps` and times the border's solves."""
        dense = self.size * ((_SWEEP * sweeps + _INVERSE) * self.size + 300)
        rows = FLOPS_PER_PAIR * self.n_pairs / self.n_blocks
        return self.size * (dense + solves * self.border * (9 * self.size + 1500)) + rows


def in_memory(blocks: Blocks, room: float) -> tuple[Schedule, SolverCost]:
    """The quickest schedule that fits in `room` bytes, or else the smallest."""
    whole = _fixed_bytes(blocks) + blocks.n_blocks * (blocks.block_bytes + blocks.pattern_bytes)
    cost = SolverCost(blocks.n_blocks * blocks.flops() + 2.0 * blocks.border**3, whole, blocks.size)
    plans = [([[Leg(arm)] for arm in blocks.arms], cost)]
    if blocks.border:
        plans.append(_in_stretches(blocks, room, whole_border=True))
    plans.append(_in_stretches(blocks, room, whole_border=False))
    return min(plans, key=lambda plan: max(plan[1].memory, room))


def _fixed_bytes(blocks: Blocks) -> float:
    working = _WORKING_SQUARES * len(blocks.arms) * 8.0 * blocks.size**2
    return working + 24 * blocks.border**2 + _BYTES_PER_ENTRY * blocks.n_entries


def _in_stretches(blocks: Blocks, room: float, whole_border: bool) -> tuple[Schedule, SolverCost]:
    """Stretches of the length that needs least memory, of which as many are kept as fit."""
    arms = blocks.arms
    cut = blocks.cut_bytes(blocks.border if whole_border else min(blocks.border, STRIP))
    steps, block = max(map(len, arms)) - 1, cut + blocks.value_bytes
    length = max(round(np.sqrt(steps * cut / block)), 1)
    count = max(-(-steps // length), 1)
    each = len(arms) * (length + 1) * block
    least = _fixed_bytes(blocks) + each + len(arms) * count * cut
    least += blocks.pattern_bytes * (4 * length if blocks.regular else blocks.n_blocks)
    if whole_border:  # each arm's products of its columns, and each stretch's share of H⁻¹
        least += 40 * blocks.border**2 + len(arms) * count * blocks.value_bytes
    kept = int(np.clip((room - least) / each, 0, count - 1))
    schedule = []
    for arm in arms:
        parts = _cut(arm, [*range(0, len(arm) - 1, length), len(arm) - 1])
        schedule.append(
            [Leg(x, i >= len(parts) - kept, whole_border=whole_border) for i, x in enumerate(parts)]
        )
    passes = 1 if whole_border else 1 + 4 * len(blocks.strips) + 2 * bool(blocks.border)
    flops = blocks.n_blocks * blocks.flops(1 + (1 - kept / count) * passes, 1.5)
    cost = SolverCost(
        flops + 2.0 * blocks.border**3, least + kept * each, blocks.size, solves_factorise=True
    )
    return schedule, cost


def on_workers(blocks: Blocks, workers: Sequence[str], room: float) -> Schedule | None:
    """A stretch for each of the `workers`, or None if those would not fit in `room` bytes each."""
    arms, most = blocks.arms, _capacity(blocks, room)
    if len(workers) < len(arms):
        whole = blocks.n_blocks <= _capacity(blocks, room)[0]
        return [[Leg(arm, worker=workers[0])] for arm in arms] if whole else None
    schedule = []
    for number, arm in enumerate(arms):
        own, steps = workers[number :: len(arms)][: max(len(arm) - 1, 1)], len(arm) - 1
        others = len(own) - 1
        first = round(steps * _FIRST_SHARE / (_FIRST_SHARE + others))
        first = min(max(first, steps - others * most[1]), most[0], steps - others)
        if first < min(steps, 1) or steps - first > others * most[1]:
            return None
        ends = first + np.arange(others + 1) * (steps - first) // max(others, 1)
        parts = _cut(arm, [0, *ends])
        schedule.append([Leg(part, True, own[i], i > 0) for i, part in enumerate(parts)])
    return schedule


def workers_needed(blocks: Blocks, room: float) -> int | None:
    """The fewest with `room` bytes each, or None if no number is enough."""
    arms, (first, other) = blocks.arms, _capacity(blocks, room)
    if blocks.n_blocks <= first:
        return 1
    rest = max(map(len, arms)) - 1 - first
    if rest > 0 and other < 1:
        return None
    return len(arms) * (1 + (-(-rest // other) if rest > 0 else 0))


class Spread(NamedTuple):
    """What a value and gradient take on workers."""

    workers: int
    flops: float  # in all
    longest: float  # the flops that follow one another
    bytes_sent: float


def spread_cost(blocks: Blocks, schedule: Schedule, n_rows: int, columns: int) -> Spread:
    """For one factorisation, with so many `columns` of right-hand sides in all."""
    legs, cube = [leg for arm in schedule for leg in arm], float(blocks.size) ** 3
    leaping = blocks.flops(1 + _CONDENSE / _SWEEP, 2)
    flops = [len(leg.blocks) * (leaping if leg.leaps else blocks.flops()) for leg in legs]
    # A leap across a cut is an inversion and two products on the way in, and two on the way out.
    leaps = [13 * cube * (len(arm) - 1) for arm in schedule]
    cuts = (len(legs) - 1) * 8 * blocks.size * (blocks.size + 4 * blocks.border)
    border = 8.0 * len(legs) * 4 * blocks.border**2
    rows = 8.0 * (2 * blocks.n_entries + n_rows + 2 * columns * blocks.size * blocks.n_blocks)
    priors = 8.0 * len(legs) * 5 * 3 * blocks.values_per_row * blocks.size
    workers = len({leg.worker for leg in legs})
    longest = max(max(flops) + max(leaps), sum(flops) / len(legs))
    # What passes between the caller and a worker goes by way of the scheduler.
    return Spread(workers, sum(flops) + sum(leaps), longest, cuts + 2 * (border + rows + priors))


def _capacity(blocks: Blocks, room: float) -> tuple[int, int]:
    """The steps that a worker can hold: of a first stretch, and of one that leaps."""
    block = blocks.block_bytes + blocks.pattern_bytes
    block += 2 * _BYTES_PER_ENTRY * blocks.n_entries / blocks.n_blocks + 8 * blocks.size * min(
        blocks.border, STRIP
    )
    first, other = (
        int(max((room - 8.0 * squares * blocks.size**2) // block - 1, 0))
        for squares in (_WORKING_SQUARES, _WORKING_SQUARES + _LEAPING_SQUARES)
    )
    return first, other


def _cut(arm: range, ends: Sequence[int]) -> list[range]:
    return [arm[start : stop + 1] for start, stop in pairwise(ends)] or [arm]
