"""The forward and backward passes along one half of a two-sided block-tridiagonal factorisation.

The posterior precision is H = [[T, E], [Eᵀ, F]], where T is block-tridiagonal. The forward pass
runs from one end of time to the middle block, and the backward pass returns.
"""

from collections.abc import Callable, Sequence
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np

from pymc_demf.gmrf.solvers.tridiagonal import steps
from pymc_demf.gmrf.solvers.tridiagonal.layout import DesignShare
from pymc_demf.gmrf.solvers.tridiagonal.schedule import Assignment
from pymc_demf.parallel.runners import Handle, Runner


class Partition(NamedTuple):
    """A run of consecutive blocks of the posterior precision, which is factorised as a unit.

    `assignment` gives its blocks and worker, and `share` indexes its part of the design. `pattern`
    is a handle to its sparsity pattern, which stays wherever the runner computed it.
    """

    assignment: Assignment
    share: DesignShare
    pattern: Handle


ForwardPass = Callable[[int], Handle]
"""A function from a time partition's index to its vectors after the forward pass."""


class Half:
    """The factorisation of one half of a block-tridiagonal matrix T, over its time partitions.

    The partitions are factorised when first needed, normally during the first forward pass. Of
    those that are not marked as kept, only the most recently used stays in memory.

    Attributes
    ----------
    log_dets : list of Handle
        The contribution to log|T| of each partition that has been factorised.
    incoming : list of Handle
        The packed Schur complement that earlier partitions leave on each partition's first block
        (None for the first partition), and finally the one left on the middle block.
    """

    def __init__(
        self,
        runner: Runner,
        parts: list[Partition],
        inputs: Callable[[DesignShare], steps.PartitionInputs],
    ) -> None:
        self._runner, self.parts, self._inputs = runner, parts, inputs
        self.log_dets: list[Handle] = []
        self.incoming: list[Handle] = [None]
        self._held: dict[int, tuple[Handle, Handle]] = {}
        self._conditionals: dict[int, Handle] = {}
        self._covariance: Handle = None  # the block of T⁻¹ that the inversion has reached
        self._inverted: dict[int, Handle] = {}

    def run(self, i: int, function: Callable, *arguments: Handle) -> Handle:
        """Return a future for `function(*arguments)`, on the worker of the i-th run of blocks."""
        return self._runner.submit(self.parts[i].assignment.worker, function, *arguments)

    def factorised(self, i: int) -> tuple[Handle, Handle]:
        """Return futures for the precision matrix of run i of time blocks, and its factorisation.

        They are computed unless cached, which may evict another run from the cache. The first call
        for a run must follow the first call for the previous run.
        """
        if i in self._held:
            return self._held[i]
        part, is_new = self.parts[i], i == len(self.log_dets)
        if not part.assignment.kept:
            self._held = {k: x for k, x in self._held.items() if self.parts[k].assignment.kept}
        assembled = self.run(i, steps.assemble, part.pattern, self._inputs(part.share))
        if part.assignment.condensed:
            self._conditionals[i] = self.run(
                i, steps.end_conditional, self.run(i, steps.condense, assembled), self.incoming[i]
            )
        factorised = self.run(i, steps.factorise, assembled, self.incoming[i])
        if is_new:
            self.incoming.append(
                self.run(i, attrgetter("outgoing"), self._conditionals.get(i, factorised))
            )
            self.log_dets.append(self.run(i, attrgetter("log_det"), factorised))
        self._held[i] = assembled, factorised
        return assembled, factorised

    def forward(
        self, b: Callable[[range], np.ndarray] | None, border: np.ndarray
    ) -> tuple[Handle, ForwardPass]:
        """Do the forward elimination for T⁻¹(b − E `border`), from one end of time to the middle.

        T is the posterior precision's block-tridiagonal part, and E couples it to the
        time-invariant unknowns, whose values are `border`. `b` returns the right-hand sides in a
        range of blocks; None means zero. Return a future for the addition to the middle block's
        right-hand side, and a function from the index of a run of blocks to its eliminated
        right-hand sides.
        """
        carried: list[Handle] = [None]
        kept: dict[int, Handle] = {}

        def eliminated(i: int, received: Handle) -> Handle:
            """Return a future for the i-th run of time blocks' right-hand sides after elimination.

            `received` is what the previous run adds to the first block's right-hand side, or None.
            """
            rhs = b and b(self.parts[i].assignment.blocks[:-1])
            return self.run(i, steps.eliminate, *self.factorised(i), rhs, border, received)

        for i, part in enumerate(self.parts):
            x = eliminated(i, None if part.assignment.condensed else carried[i])
            passed = self.run(i, steps.last_block, self.factorised(i)[0], x)
            if part.assignment.condensed:
                passed = self.run(
                    i, steps.forward_across, self._conditionals[i], passed, carried[i]
                )
            elif part.assignment.kept:
                kept[i] = x
            carried.append(passed)
            del x
        return carried[-1], lambda i: kept.pop(i) if i in kept else eliminated(i, carried[i])

    def forward_with_border(
        self, b: Callable[[range], np.ndarray], border: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Do the forward elimination for T⁻¹y, y = [b, −E], from one end of time to the middle.

        The posterior precision is [[T, E], [Eᵀ, F]], with T block-tridiagonal. `b` returns the
        right-hand sides in a range of blocks. `border` must be the matrix [0, I], with a zero
        column for each of b's. Return the right-hand sides that each run of blocks passes to the
        next, and these blocks' contribution to yᵀT⁻¹y − diag(0, F). No remote worker is used.
        """
        passed: list[np.ndarray] = []
        products, size = np.zeros((border.shape[1],) * 2), len(border)
        for i, part in enumerate(self.parts):
            (assembled, factorised), received = self.factorised(i), passed[-1] if i else None
            x = steps.eliminate(
                assembled, factorised, b(part.assignment.blocks[:-1]), border, received, products
            )
            products[-size:, -size:] -= steps.corner(assembled)
            passed.append(steps.last_block(assembled, x))
            del assembled, factorised, x
        return passed, products

    def combined_forward(
        self, b: Callable[[range], np.ndarray], passed: list[np.ndarray], mixing: np.ndarray
    ) -> ForwardPass:
        """Return a function from i to the forward-eliminated [b, −E] `mixing` in run i of blocks.

        The posterior precision is [[T, E], [Eᵀ, F]], with T block-tridiagonal. `b` returns the
        right-hand sides in a range of blocks, and `mixing`'s rows for them must be [I, 0]. `passed`
        holds what each run passed to the next when [b, −E] itself was eliminated. Each call
        recomputes its result.
        """

        def eliminated(i: int) -> np.ndarray:
            """Recompute the forward-eliminated right-hand sides of the i-th run of time blocks.

            They are the original right-hand sides times the enclosing function's matrix `mixing`.
            """
            rhs, received = (
                b(self.parts[i].assignment.blocks[:-1]),
                passed[i - 1] @ mixing if i else None,
            )
            return steps.eliminate(*self.factorised(i), rhs, mixing[rhs.shape[1] :], received)

        return eliminated

    def draw_forward(self, z: Callable[[range], np.ndarray], border: np.ndarray) -> ForwardPass:
        """Return a function that scales white noise for a posterior draw, by run of time blocks.

        It maps the run's index to a future for vectors that back substitution turns into draws. `z`
        returns the white noise for a range of blocks, and `border` holds the values of the
        time-invariant unknowns.
        """
        return lambda i: self.run(
            i,
            steps.draw_forward,
            *self.factorised(i),
            z(self.parts[i].assignment.blocks[:-1]),
            border,
        )

    def backward(self, forward_pass: ForwardPass, last: Handle, read: Callable) -> Sequence[Handle]:
        """Back-substitute in a block-tridiagonal system, from the middle block to one end of time.

        `last` is the solution in the middle block, and `forward_pass(i)` gives the
        forward-eliminated right-hand sides of the i-th run of blocks. Return a future for each run,
        of `read(its part of the matrix, its solution)`. If `invert_from` has been called, selected
        entries of the inverse are also computed and stored.
        """
        results, in_place = [], self._runner.is_here
        for i in reversed(range(len(self.parts))):
            x, first = forward_pass(i), None
            if i in self._conditionals:
                alone = self.run(i, steps.substitute, *self.factorised(i), x, 0.0, False, None)
                first = self.run(i, steps.backward_across, self._conditionals[i], alone, last)
            done = self.run(i, steps.substitute, *self.factorised(i), x, last, in_place, read)
            last = first if i in self._conditionals else self.run(i, itemgetter(0), done)
            results.append(self.run(i, itemgetter(1), done))
            del x
            self._invert(i)
        return results[::-1]

    def invert_from(self, last: Handle) -> None:
        """Make the next back substitution also compute selected entries of T⁻¹, starting at `last`.

        T is the posterior precision's block-tridiagonal part. `last` is the diagonal block of T⁻¹
        at the middle of the time axis, as a packed lower triangle.
        """
        self._covariance = last

    def inverted(self) -> list[Handle]:
        """Finish the selected inversion of T, the posterior precision's block-tridiagonal part.

        Return a future for each run of time blocks, of A T⁻¹ at its nonzeros of the design matrix A
        and the gradient of log|T| with respect to the prior precision's temporal and spatial
        factors. Call this only once, after `invert_from`.
        """
        for i in reversed(range(len(self.parts))):
            self._invert(i)
        return [self._inverted.pop(i) for i in range(len(self.parts))]

    def _invert(self, i: int) -> None:
        """Do Takahashi's recursions over the i-th run of time blocks, and store the results.

        Nothing happens unless an inversion of the precision is under way. The runs must be taken in
        reverse order, since each needs a block of the inverse from the next.
        """
        if (last := self._covariance) is None:
            return
        if i in self._conditionals:
            self._covariance = self.run(i, steps.covariance_across, self._conditionals[i], last)
        done = self.run(i, steps.invert, *self.factorised(i), last)
        if i not in self._conditionals:
            self._covariance = self.run(i, itemgetter(0), done) if i else None
        self._inverted[i] = self.run(i, itemgetter(1), done)
