"""The choice of time partitions to suit the available memory or workers, and its estimated cost."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_demf.gmrf.prior.combinations import is_sparse
from pymc_demf.gmrf.prior.matrices.precision import tabulate
from pymc_demf.gmrf.prior.methods import DRIFT_MATRICES
from pymc_demf.gmrf.solvers.interface import FLOPS_PER_PAIR, Design, SolverCost

# Smaller blocks are factorised from one end only, since a second thread takes too long to start.
SMALLEST_TWO_ENDED = 200
STRIP = 384
"""The largest number of the border's columns that are eliminated together in one strip."""
# These are the bytes for each entry of the design matrix, and for each value of the posterior
# precision: in its pattern, and while its time partition is in use.
_BYTES_PER_ENTRY, _PATTERN_BYTES, _VALUE_BYTES = 40, 12, 32
# With dense couplings, memory peaks while their pattern is analysed, at these bytes for each value.
_DENSE_VALUE_BYTES = 84
# A factorisation works in this many dense blocks, and a condensed partition keeps this many more.
_WORKING_BLOCKS, _CONDENSED_BLOCKS = 4, 8
# These are the flops to factorise, invert and condense one block, in units of its side cubed.
_FACTORISE, _INVERSE, _CONDENSE = 1.5, 3.5, 6
# On a cluster, a half's first partition is this many times as long as the others, because they
# must be condensed first.
_FIRST_LENGTH_RATIO = 3


class Assignment(NamedTuple):
    """The blocks of one time partition, and how and where they are to be factorised."""

    blocks: range  # in order of elimination
    kept: bool = True  # whether the factor stays in memory, or is recomputed when needed
    worker: str | None = None
    condensed: bool = False  # whether it is condensed onto its ends, so the next need not wait
    whole_border: bool = False  # whether all the border's columns pass together, not in strips


Schedule = list[list[Assignment]]
"""The assignments of the time partitions, in one list for each half of the factorisation."""


class Blocks(NamedTuple):
    """The dimensions of the posterior precision H as a block-tridiagonal matrix with a border.

    The border belongs to the time-invariant unknowns. If the knots do not fill the last block, it
    is padded with the identity matrix.
    """

    knots: int  # the number of time knots in each block
    size: int  # the number of unknowns in each block
    n_blocks: int
    border: int  # the number of time-invariant unknowns
    values_per_row: float  # the approximate number of nonzeros in a row of H's lower triangle
    regular: bool  # whether time partitions of equal length have the same pattern
    n_entries: int  # the number of entries of the design matrix A
    n_pairs: float  # the number of products of two entries that are summed in AᵀWA
    is_dense: bool = False  # whether dense matrices couple the blocks, as for a drifting field

    @classmethod
    def of(cls, design: Design) -> "Blocks | None":
        """Return the dimensions of the posterior precision as a block-tridiagonal matrix in time.

        The result is None unless `design` has at least one space-time field, the same number of
        non-cyclic knots in all of them, sparse prior precisions, and rows that span at most two
        time steps.
        """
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
        of_priors = sum(tabulate(field).pairs.n_values for field in timed) / sum(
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
            any(field.drifts for field in timed),
        )

    @property
    def halves(self) -> list[range]:
        """The ranges of time blocks that are eliminated from each end, meeting at the middle block.

        There is a single range if the blocks are small or fewer than three. The ranges depend only
        on the matrix's dimensions, so that threads, memory and workers never change a random draw.
        """
        if self.size < SMALLEST_TWO_ENDED or self.n_blocks < 3:
            return [range(self.n_blocks)]
        middle = (self.n_blocks - 1) // 2
        return [range(middle + 1), range(self.n_blocks - 1, middle - 1, -1)]

    @property
    def strips(self) -> list[slice]:
        """Slices that split the time-invariant unknowns evenly, into groups of limited size.

        No group has more than `STRIP` (a few hundred) unknowns.
        """
        count = -(-self.border // STRIP)
        return [
            slice(*ends) for ends in pairwise(np.arange(count + 1) * self.border // max(count, 1))
        ]

    def dense_bytes(self, columns: int) -> float:
        """Return the bytes of one diagonal block's dense triangle and `columns` vectors as long."""
        return self.size * (4.0 * self.size + 8 * columns)

    @property
    def value_bytes(self) -> float:
        """The bytes that one time block's sparse entries of the precision take while in use."""
        each = _DENSE_VALUE_BYTES if self.is_dense else _VALUE_BYTES
        return each * self.values_per_row * self.size

    @property
    def pattern_bytes(self) -> float:
        """The bytes taken by the sparsity pattern of one block."""
        return _PATTERN_BYTES * self.values_per_row * self.size

    @property
    def block_bytes(self) -> float:
        """The bytes of one time block's dense factor, sparse precision entries and work vectors.

        There is a work vector for each time-invariant unknown, up to a limit of a few hundred.
        """
        return self.dense_bytes(min(self.border, STRIP)) + self.value_bytes

    def flops(self, factorisations: float = 1, solves: float = 1) -> float:
        """Estimate the flops per time block for the precision's log-determinant and its gradient.

        The block is factorised `factorisations` times, and the precision's columns for the
        time-invariant unknowns are solved for `solves` times.
        """
        dense = self.size * ((_FACTORISE * factorisations + _INVERSE) * self.size + 300)
        dense *= 2 if self.is_dense else 1
        rows = FLOPS_PER_PAIR * self.n_pairs / self.n_blocks
        return self.size * (dense + solves * self.border * (9 * self.size + 1500)) + rows


def in_memory(blocks: Blocks, max_bytes: float) -> tuple[Schedule, SolverCost]:
    """Plan a block-tridiagonal factorisation in this process, and return the plan and its cost.

    `blocks` holds the matrix's dimensions. The plan cuts the blocks into runs (time partitions),
    and says whose factors are kept and whose are recomputed. It is the quickest that fits in
    `max_bytes`, or the smallest if none fits.
    """
    whole = _fixed_bytes(blocks) + blocks.n_blocks * (blocks.block_bytes + blocks.pattern_bytes)
    cost = SolverCost(blocks.n_blocks * blocks.flops() + 2.0 * blocks.border**3, whole, blocks.size)
    plans = [([[Assignment(half)] for half in blocks.halves], cost)]
    if blocks.border:
        plans.append(_in_partitions(blocks, max_bytes, whole_border=True))
    plans.append(_in_partitions(blocks, max_bytes, whole_border=False))
    return min(plans, key=lambda plan: max(plan[1].memory, max_bytes))


def _fixed_bytes(blocks: Blocks) -> float:
    """Return the bytes that a block-tridiagonal factorisation needs however it is partitioned.

    They hold work arrays, the time-invariant unknowns' dense block and the design matrix. `blocks`
    gives the dimensions.
    """
    working = _WORKING_BLOCKS * len(blocks.halves) * 8.0 * blocks.size**2
    working += blocks.is_dense * DRIFT_MATRICES * 8.0 * blocks.size**2
    return working + 24 * blocks.border**2 + _BYTES_PER_ENTRY * blocks.n_entries


def _in_partitions(
    blocks: Blocks, max_bytes: float, whole_border: bool
) -> tuple[Schedule, SolverCost]:
    """Return a plan that saves memory by factorising runs of blocks repeatedly, and its cost.

    `blocks` holds the block-tridiagonal matrix's dimensions. The runs (time partitions) have the
    length that needs least memory, and as many as fit in `max_bytes` are kept. With `whole_border`,
    the columns of all the time-invariant unknowns are solved for together, not a few hundred at a
    time.
    """
    halves = blocks.halves
    cut = blocks.dense_bytes(blocks.border if whole_border else min(blocks.border, STRIP))
    steps, block = max(map(len, halves)) - 1, cut + blocks.value_bytes
    length = max(round(np.sqrt(steps * cut / block)), 1)
    count = max(-(-steps // length), 1)
    each = len(halves) * (length + 1) * block
    least = _fixed_bytes(blocks) + each + len(halves) * count * cut
    least += blocks.pattern_bytes * (4 * length if blocks.regular else blocks.n_blocks)
    if whole_border:
        # Each half holds the products of the border's columns, and each partition its part of H⁻¹.
        least += 40 * blocks.border**2 + len(halves) * count * blocks.value_bytes
    kept = int(np.clip((max_bytes - least) / each, 0, count - 1))
    schedule = []
    for half in halves:
        parts = _cut(half, [*range(0, len(half) - 1, length), len(half) - 1])
        schedule.append(
            [
                Assignment(x, i >= len(parts) - kept, whole_border=whole_border)
                for i, x in enumerate(parts)
            ]
        )
    passes = 1 if whole_border else 1 + 4 * len(blocks.strips) + 2 * bool(blocks.border)
    flops = blocks.n_blocks * blocks.flops(1 + (1 - kept / count) * passes, 1.5)
    cost = SolverCost(
        flops + 2.0 * blocks.border**3, least + kept * each, blocks.size, solves_factorise=True
    )
    return schedule, cost


def on_workers(blocks: Blocks, workers: Sequence[str], max_bytes: float) -> Schedule | None:
    """Divide a block-tridiagonal factorisation among `workers`, as runs of consecutive blocks.

    `blocks` holds the matrix's dimensions. The result lists the runs (time partitions) and their
    workers, for each end of time from which blocks are eliminated. Each worker gets at most one,
    except that a single worker gets both ends. The result is None if the runs would not fit in
    `max_bytes` on each worker.
    """
    halves, most = blocks.halves, _capacity(blocks, max_bytes)
    if len(workers) < len(halves):
        whole = blocks.n_blocks <= _capacity(blocks, max_bytes)[0]
        return [[Assignment(half, worker=workers[0])] for half in halves] if whole else None
    schedule = []
    for number, half in enumerate(halves):
        own, steps = workers[number :: len(halves)][: max(len(half) - 1, 1)], len(half) - 1
        others = len(own) - 1
        first = round(steps * _FIRST_LENGTH_RATIO / (_FIRST_LENGTH_RATIO + others))
        first = min(max(first, steps - others * most[1]), most[0], steps - others)
        if first < min(steps, 1) or steps - first > others * most[1]:
            return None
        ends = first + np.arange(others + 1) * (steps - first) // max(others, 1)
        parts = _cut(half, [0, *ends])
        schedule.append([Assignment(part, True, own[i], i > 0) for i, part in enumerate(parts)])
    return schedule


def workers_needed(blocks: Blocks, max_bytes: float) -> int | None:
    """Return the fewest workers with `max_bytes` each that can hold the factor between them.

    `blocks` holds the dimensions of the block-tridiagonal matrix. The result is None if no number
    of such workers is enough.
    """
    halves, (first, other) = blocks.halves, _capacity(blocks, max_bytes)
    if blocks.n_blocks <= first:
        return 1
    rest = max(map(len, halves)) - 1 - first
    if rest > 0 and other < 1:
        return None
    return len(halves) * (1 + (-(-rest // other) if rest > 0 else 0))


class Spread(NamedTuple):
    """The estimated cost of one evaluation of the log-density and its gradient on a cluster."""

    workers: int
    flops: float  # the total over all workers
    longest: float  # the flops on the critical path, which cannot run in parallel
    bytes_sent: float


def spread_cost(blocks: Blocks, schedule: Schedule, n_rows: int, columns: int) -> Spread:
    """Return the estimated cost of one factorisation and its gradient, scheduled on a cluster.

    `blocks` holds the block-tridiagonal matrix's dimensions, and `schedule` says which worker
    factorises which blocks. `n_rows` counts the design matrix's rows, and `columns` all the
    right-hand sides to solve for.
    """
    assignments, cube = (
        [assignment for half in schedule for assignment in half],
        float(blocks.size) ** 3,
    )
    if_condensed = blocks.flops(1 + _CONDENSE / _FACTORISE, 2)
    flops = [
        len(assignment.blocks) * (if_condensed if assignment.condensed else blocks.flops())
        for assignment in assignments
    ]
    # Crossing a condensed partition takes an inversion and two products in the forward pass, and
    # two products in the backward pass.
    crossings = [13 * cube * (len(half) - 1) for half in schedule]
    cuts = (len(assignments) - 1) * 8 * blocks.size * (blocks.size + 4 * blocks.border)
    border = 8.0 * len(assignments) * 4 * blocks.border**2
    rows = 8.0 * (2 * blocks.n_entries + n_rows + 2 * columns * blocks.size * blocks.n_blocks)
    priors = 8.0 * len(assignments) * 5 * 3 * blocks.values_per_row * blocks.size
    workers = len({assignment.worker for assignment in assignments})
    longest = max(max(flops) + max(crossings), sum(flops) / len(assignments))
    # Data between the caller and a worker pass through the scheduler, and so are sent twice.
    return Spread(
        workers, sum(flops) + sum(crossings), longest, cuts + 2 * (border + rows + priors)
    )


def _capacity(blocks: Blocks, max_bytes: float) -> tuple[int, int]:
    """Return how many blocks a worker with `max_bytes` can eliminate, in two kinds of partition.

    The first number is for a run of blocks that starts at an end of time. The second is for an
    inner run, which needs more memory because it is first reduced to its two end blocks. `blocks`
    holds the matrix's dimensions.
    """
    block = blocks.block_bytes + blocks.pattern_bytes
    block += 2 * _BYTES_PER_ENTRY * blocks.n_entries / blocks.n_blocks + 8 * blocks.size * min(
        blocks.border, STRIP
    )
    first, other = (
        int(max((max_bytes - 8.0 * squares * blocks.size**2) // block - 1, 0))
        for squares in (_WORKING_BLOCKS, _WORKING_BLOCKS + _CONDENSED_BLOCKS)
    )
    return first, other


def _cut(half: range, ends: Sequence[int]) -> list[range]:
    """Split the range of blocks `half` at the positions `ends`, and return the pieces.

    Each piece includes both its ends, so neighbours share one block. With fewer than two `ends`,
    the range is returned whole.
    """
    return [half[start : stop + 1] for start, stop in pairwise(ends)] or [half]
