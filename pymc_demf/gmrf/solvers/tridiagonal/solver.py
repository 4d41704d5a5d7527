"""The block-tridiagonal Cholesky factorisation, behind the common `Solver` interface."""

from functools import cached_property, partial
from itertools import islice
from typing import ClassVar

import numpy as np

from pymc_demf.gmrf.prior.matrices import determinant
from pymc_demf.gmrf.prior.matrices.precision import tabulate
from pymc_demf.gmrf.prior.scales import Adjoint
from pymc_demf.gmrf.solvers.interface import (
    Design,
    NotPositiveDefinite,
    PrecisionInputs,
    SolverCost,
)
from pymc_demf.gmrf.solvers.tridiagonal.factor import Factor
from pymc_demf.gmrf.solvers.tridiagonal.half import Partition
from pymc_demf.gmrf.solvers.tridiagonal.layout import DesignShare, Layout, analyse
from pymc_demf.gmrf.solvers.tridiagonal.schedule import (
    Blocks,
    Schedule,
    in_memory,
    on_workers,
    workers_needed,
)
from pymc_demf.gmrf.solvers.tridiagonal.steps import PartitionInputs, PriorFactors
from pymc_demf.parallel.runners import Cluster, Here, Runner

# A lost worker's replacement is awaited for this many seconds, if the others cannot hold its share.
_PATIENCE = 120


class BlockTridiagonal:
    """A solver that factorises the posterior precision as a block-tridiagonal matrix in time.

    In this process it aims to keep within `max_bytes` of memory, by recomputing parts of the
    factor. Given a `cluster`, it divides the time partitions among the workers present at each
    factorisation.
    """

    takes_negative_weights: ClassVar[bool] = True

    @staticmethod
    def cost(design: Design, max_bytes: float = np.inf) -> SolverCost | None:
        return None if (blocks := Blocks.of(design)) is None else in_memory(blocks, max_bytes)[1]

    def __init__(
        self, design: Design, max_bytes: float = np.inf, cluster: Cluster | None = None
    ) -> None:
        blocks = Blocks.of(design)
        assert blocks is not None
        self.layout, self._cluster = Layout(design, blocks), cluster
        self.noise_size = self.layout.n + blocks.border
        self.runner: Runner = cluster or Here()
        self._schedule = [] if cluster else in_memory(blocks, max_bytes)[0]
        self._halves = self._parts_for(self._schedule) if self._schedule else []

    def condition(self, given: PrecisionInputs) -> "_Factorisation":
        if self._cluster:
            schedule = schedule_on(
                self._cluster, self.layout.blocks, _PATIENCE * bool(self._schedule)
            )
            if schedule != self._schedule:
                self._halves = []
                self._schedule, self._halves = schedule, self._parts_for(schedule)
        return _Factorisation(self, self._halves, given)

    def _parts_for(self, schedule: Schedule) -> list[list[Partition]]:
        """Divide the design among a schedule's time partitions, and start finding their patterns.

        A partition is a run of consecutive blocks. The result has one list of them for each end of
        time from which blocks are eliminated.
        """
        assignments = [assignment for half in schedule for assignment in half]
        parts = (
            Partition(
                assignment,
                share,
                self.runner.submit(
                    assignment.worker, analyse, self.layout.outline(assignment.blocks, share)
                ),
            )
            for assignment, share in zip(
                assignments,
                self.layout.divide([assignment.blocks for assignment in assignments]),
                strict=True,
            )
        )
        return [list(islice(parts, len(half))) for half in schedule]


def schedule_on(cluster: Cluster, blocks: Blocks, patience: float = 0) -> Schedule:
    """Return the assignment of a block-tridiagonal matrix's blocks to the cluster's workers.

    `blocks` holds the matrix's dimensions. If the workers cannot hold the factor, ask for more, and
    wait for as long as the cluster can grow, or else for `patience` seconds. Then raise a
    MemoryError that says how many are needed.
    """
    while not (schedule := on_workers(blocks, *(capacity := cluster.capacity()))):
        needed = _workers_needed(blocks, *capacity)
        if needed <= len(set(capacity[0])) or not cluster.grow_to(needed, patience):
            raise _too_small(blocks, *capacity)
    return schedule


def expected_schedule(cluster: Cluster, blocks: Blocks) -> Schedule:
    """Return an assignment of a matrix's blocks to the workers that a cluster has, or would add.

    `blocks` holds the block-tridiagonal matrix's dimensions. No worker is asked for. Raise
    MemoryError if the cluster cannot grow enough to hold the factor.
    """
    threads, max_bytes = cluster.capacity()
    if schedule := on_workers(blocks, threads, max_bytes):
        return schedule
    if 0 < _workers_needed(blocks, threads, max_bytes) <= cluster.most_workers:
        future = list(map(str, range(workers_needed(blocks, max_bytes) or 0)))
        if schedule := on_workers(blocks, future, max_bytes):
            return schedule
    raise _too_small(blocks, threads, max_bytes)


def _workers_needed(blocks: Blocks, threads: list[str], max_bytes: float) -> int:
    """Return how many workers like the present ones can hold a factor, or 0 if no number can.

    `threads` lists each present worker once for each of its threads, which have `max_bytes` each.
    """
    return -(-(workers_needed(blocks, max_bytes) or 0) * len(set(threads)) // len(threads))


def _too_small(blocks: Blocks, threads: list[str], max_bytes: float) -> MemoryError:
    """Return the error for a cluster whose `threads`, of `max_bytes` each, cannot hold a factor."""
    needed, each = _workers_needed(blocks, threads, max_bytes), max(max_bytes, 0) / 2**30
    remedy = (
        f"It needs {needed:,} such workers."
        if needed
        else "No number of such workers is enough: give each thread more memory."
    )
    return MemoryError(
        f"The Cholesky factor takes about {blocks.n_blocks * blocks.block_bytes / 2**30:,.1f} GiB "
        f"of memory, but the cluster's {len(set(threads))} workers have only {each:.2f} GiB "
        f"available in each of their {len(threads)} threads. {remedy}"
    )


class _Factorisation:
    """The block-tridiagonal Cholesky factorisation of the posterior precision.

    It implements `UnconstrainedFactorisation`. Its solutions are in time order, with the
    time-invariant unknowns last.
    """

    def __init__(
        self, solver: BlockTridiagonal, halves: list[list[Partition]], given: PrecisionInputs
    ) -> None:
        self._layout = layout = solver.layout
        self._given = given
        self._a, fields = layout.matrix(given.entries), layout.design.fields
        self._priors = list(map(determinant.log_det, fields, given.scales))
        self._of_fields = [
            tabulate(field).factors(x) for field, x in zip(fields, given.scales, strict=True)
        ]
        self._factorise = partial(Factor, solver.runner, layout.blocks, halves)
        self._tables = self._with_effects(given.precisions)
        inputs = partial(_inputs, self._tables, given.entries, given.w)
        self._factor = self._factorise(inputs, given.for_gradient)

    def _with_effects(self, precisions: list[np.ndarray]) -> PriorFactors:
        """Return a pair (temporal, spatial) of factors of the prior precision for each latent term.

        Their matrix product holds the precision's entries, with a row for each pair of time knots
        and a column for each pair of mesh vertices. The fields come first. Each set of random
        effects follows, as [[1]] and a row of its precision's entries, taken from `precisions`.
        """
        return self._of_fields + [(np.ones((1, 1)), x[None]) for x in precisions]

    @property
    def log_det(self) -> float:
        log_det = self._factor.log_det - sum(value for value, _ in self._priors)
        if not np.isfinite(log_det):
            raise NotPositiveDefinite
        return log_det

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        placed, given = np.zeros((self._a.shape[1], b.shape[1])), self._given
        placed[self._layout.position] = b
        # b is zero on the effects, so the identity can stand for their precision.
        tables = self._with_effects(
            [1.0 * (x.rows == x.columns) for x in self._layout.design.effects]
        )
        of_prior = self._factorise(partial(_inputs, tables, given.entries, 0 * given.w)).solve(
            placed
        )
        return self._factor.solve(placed), of_prior

    def solve(self, r: np.ndarray) -> np.ndarray:
        return self._factor.solve(self._a.T @ r)

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._a @ x

    def values(self, x: np.ndarray) -> np.ndarray:
        return x[self._layout.position]

    def draw_from_noise(self, z: np.ndarray) -> np.ndarray:
        return self._factor.draw(z)

    @cached_property
    def _inverted(self) -> tuple[np.ndarray, PriorFactors]:
        """Cov(ηᵢ, uⱼ) at each design entry (i, j), and the gradient of −log|H| / 2 in the priors.

        H is the posterior precision, η the linear predictors and u the latent values. The gradient
        is with respect to the temporal and the spatial matrix whose product tabulates each term's
        prior precision.
        """
        covariances = np.empty(len(self._given.entries))
        bars = [(np.zeros_like(a), np.zeros_like(b)) for a, b in self._tables]
        for share, own in self._factor.inverted():
            covariances[share.entries] = own.covariances
            _subtract(bars, share, own.priors, 0.5)
        return covariances, bars

    def variances(self) -> np.ndarray:
        design = self._layout.design
        return np.bincount(design.rows, self._inverted[0] * self._given.entries, design.n_rows)

    def covariances(self) -> np.ndarray:
        return self._inverted[0]

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        bars, fields = (
            [(a.copy(), b.copy()) for a, b in self._inverted[1]],
            self._layout.design.fields,
        )
        for share, own in self._factor.prior_adjoints(
            partial(_tables_for, self._tables), left, right
        ):
            _subtract(bars, share, own, 1)
        return [
            [tabulate(field).factors_adjoint(scales, *bar), {k: x / 2 for k, x in own().items()}]
            for field, scales, bar, (_, own) in zip(
                fields, self._given.scales, bars, self._priors, strict=False
            )
        ] + [[{"precision": bar[0]}] for _, bar in bars[len(fields) :]]


def _tables_for(tables: PriorFactors, share: DesignShare) -> PriorFactors:
    """Return the factors of the prior precisions, restricted to one run of time blocks.

    `tables` holds a temporal and a spatial matrix for each latent term. Their product holds its
    precision's entries, with a row for each pair of time knots and a column for each pair of mesh
    vertices. `share.pairs` selects each term's rows.
    """
    return [
        (temporal[pairs], in_space if len(pairs) else in_space[:, :0])
        for (temporal, in_space), pairs in zip(tables, share.pairs, strict=True)
    ]


def _inputs(
    tables: PriorFactors, entries: np.ndarray, w: np.ndarray, share: DesignShare
) -> PartitionInputs:
    """Return the prior precisions, design entries and weights of one run of time blocks.

    `tables` holds the temporal and spatial factors of each latent term's prior precision, `entries`
    the design matrix's values and `w` the observations' weights. `share` holds the run's indices
    into all three.
    """
    return PartitionInputs(_tables_for(tables, share), entries[share.entries], w[share.rows])


def _subtract(
    bars: PriorFactors, share: DesignShare, partition_bars: PriorFactors, weight: float
) -> None:
    """Subtract `weight` times the gradients `partition_bars` from the totals `bars`, in place.

    Both hold, for each latent term, the gradients for the temporal and the spatial factor of its
    prior precision. `partition_bars` comes from one run of time blocks, and covers only the
    temporal factor's rows in `share.pairs`.
    """
    for (temporal, in_space), pairs, (a, b) in zip(bars, share.pairs, partition_bars, strict=True):
        if len(pairs):
            temporal[pairs] -= weight * a
            in_space -= weight * b
