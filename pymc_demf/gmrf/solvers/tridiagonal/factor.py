"""The factorisation of the arrowhead posterior precision H = [[T, E], [Eᵀ, F]].

The block-tridiagonal T is factorised first, along its halves. The border, which belongs to the
time-invariant unknowns, is then eliminated through (F − EᵀT⁻¹E)⁻¹ = R Rᵀ. T⁻¹E is dense and may be
far larger than T's own factor, so it is computed a strip of columns at a time, and stays with the
time partitions. If every pass has to factorise the partitions again, all its columns are computed
together instead, provided that they fit in memory for one partition.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from operator import itemgetter

import numpy as np

from pymc_demf.gmrf.solvers.interface import NotPositiveDefinite
from pymc_demf.gmrf.solvers.tridiagonal import steps
from pymc_demf.gmrf.solvers.tridiagonal.half import ForwardPass, Half, Partition
from pymc_demf.gmrf.solvers.tridiagonal.layout import DesignShare
from pymc_demf.gmrf.solvers.tridiagonal.schedule import Blocks
from pymc_demf.linalg.lapack import inverse_root
from pymc_demf.parallel.runners import Handle, Runner


class Factor:
    """The factorised posterior precision H = [[T, E], [Eᵀ, F]], where T is block-tridiagonal.

    The factorisation is put off until it is needed, normally by the first solve, which saves a pass
    if the time partitions are not kept in memory. With `will_invert`, that solve also starts the
    work of `inverted`, which saves another. Vectors are in time order, followed by the border (the
    time-invariant unknowns).
    """

    def __init__(
        self,
        runner: Runner,
        blocks: Blocks,
        halves: list[list[Partition]],
        inputs: Callable[[DesignShare], steps.PartitionInputs],
        will_invert: bool = False,
    ) -> None:
        self._runner, self._blocks, self._n = runner, blocks, blocks.n_blocks * blocks.size
        self._halves = [Half(runner, parts, inputs) for parts in halves]
        self._parts = [part for parts in halves for part in parts]
        self._is_kept = all(part.assignment.kept for part in self._parts)
        self._inverts_early = will_invert and not self._is_kept
        self._is_inverting = False
        self._middle_block = halves[0][-1].assignment.blocks[-1:]
        self._whole_border = self._parts[0].assignment.whole_border
        self._strips = [slice(None)] if self._whole_border else blocks.strips
        self._schur: tuple[np.ndarray, float] | None = None
        self._outer_terms: list[steps.InverseTerms] = []  # for V Vᵀ, if a solve computed them

    @property
    def log_det(self) -> float:
        """The log-determinant of the posterior precision."""
        return self._middle[1] + self._border[1]

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return H⁻¹ b, where H is the posterior precision and b has the shape (unknowns, k)."""
        if not b.shape[1]:
            return b
        if self._whole_border:
            return self._solve_in_one_pass(b)
        x, product = self._gathered(
            self._passes(b, np.zeros_like(b[self._n :]), steps.blocks_and_border_product)
        )
        root = self._border[0]
        return self._with_border(x, root @ (root.T @ (b[self._n :] - product)))

    def _solve_in_one_pass(self, b: np.ndarray) -> np.ndarray:
        """Return H⁻¹ b for the posterior precision H, in one forward and one backward pass in time.

        The forward pass eliminates the space-time unknowns from b and from H's columns for the
        time-invariant unknowns together. The latter are then solved for, and substituted back.
        """
        count, size, rhs = b.shape[1], self._blocks.border, partial(self._in_blocks, b)
        columns = np.eye(size, count + size, count)
        passed, by_half = zip(
            *self._runner.map_concurrently(
                lambda x: x.forward_with_border(rhs, columns), self._halves
            ),
            strict=True,
        )
        received = np.add.reduce([x[-1] for x in passed])
        received[:, :count] += rhs(self._middle_block)
        last = steps.solve_middle(self._middle[0], received)
        products = (sum(by_half) + received.T @ last)[count:]
        del by_half
        self._schur = self._schur or _root_of_inverse(-products[:, count:])
        root = self._schur[0]
        border = root @ (root.T @ (b[self._n :] + products[:, :count]))
        if with_outer_terms := self._inverts_early and not self._is_inverting:
            self._start_inverting()
        mixing = np.hstack([border, root]) if with_outer_terms else border
        mixing = np.vstack([np.eye(count, mixing.shape[1]), mixing])
        passes = [
            half.combined_forward(rhs, x, mixing)
            for half, x in zip(self._halves, passed, strict=True)
        ]
        found = self._backward(passes, last @ mixing, partial(steps.blocks_and_outer_term, count))
        if with_outer_terms:
            self._outer_terms = [term for _, term in found]
        x = self._joined_blocks([blocks for blocks, _ in found])
        x[self._n :] = border
        return x

    def draw(self, z: np.ndarray) -> np.ndarray:
        """Return zero-mean draws whose precision is the posterior precision, from white noise z."""
        root, noise = self._border[0], partial(self._in_blocks, z)
        last = self._at_middle(steps.draw_middle, self._middle[0], noise(self._middle_block))
        passes = [half.draw_forward(noise, np.zeros_like(z[self._n :])) for half in self._halves]
        x, _ = self._gathered(self._backward(passes, last, steps.blocks_and_border_product))
        return self._with_border(x, root @ z[self._n :])

    def inverted(self) -> Iterator[tuple[DesignShare, steps.InverseTerms]]:
        """Return posterior covariances and the gradient of log|H|, for each run of time blocks.

        H is the posterior precision and A the design matrix. Each item pairs the indices of the
        run's observations and prior entries with two results: A H⁻¹ at its nonzeros of A, and the
        gradient with respect to the temporal and spatial factors of the prior precision. Call this
        only once.
        """
        # H⁻¹ is T⁻¹ plus V Vᵀ, where V = [−T⁻¹E R; R] and R Rᵀ is the time-invariant unknowns'
        # covariance.
        self._start_inverting()
        outer_terms = self._outer_terms or (
            self._compute_outer_terms() if self._blocks.border else []
        )
        found = _joined(self._runner.map_concurrently(Half.inverted, self._halves))
        if outer_terms:
            found = self._by_part(steps.added, found, outer_terms)
        return zip((part.share for part in self._parts), self._runner.gather(found), strict=True)

    def _compute_outer_terms(self) -> list[Handle]:
        """Return the time-invariant unknowns' part of the covariances and gradients, as futures.

        Their uncertainty adds a low-rank term V Vᵀ to the posterior covariance. Each run of time
        blocks gets A V Vᵀ at its nonzeros of the design matrix A, and the gradient of tr(VᵀQ V)
        with respect to the temporal and spatial factors of the prior precision Q.
        """
        # Reducing the entries of V Vᵀ takes a pass over the design matrix's rows. Partitions that
        # are kept in memory therefore first add up the entries from all the strips of V's columns.
        # For other partitions there is not enough memory to do so.
        read, add = (
            (steps.outer_entries, np.add) if self._is_kept else (steps.outer_term, steps.added)
        )
        total: list[Handle] = []
        for strip in self._strips:
            terms = self._passes(None, np.ascontiguousarray(self._border[0][:, strip]), read)
            total = self._by_part(add, total, terms) if total else terms
            del terms
            self._runner.wait(total)
        if not self._is_kept:
            return total
        assembled = [half.factorised(i)[0] for half in self._halves for i in range(len(half.parts))]
        return self._runner.map_concurrently(
            lambda x: self._runner.submit(x[0].assignment.worker, steps.from_entries, *x[1:]),
            list(zip(self._parts, assembled, total, strict=True)),
        )

    def _by_part(self, function: Callable, *arguments: list[Handle]) -> list[Handle]:
        """Call `function` for each run of time blocks, on that run's worker, and return futures.

        Each of `arguments` is a list with one element for each run.
        """
        return [
            self._runner.submit(part.assignment.worker, function, *own)
            for part, *own in zip(self._parts, *arguments, strict=True)
        ]

    def _start_inverting(self) -> None:
        """Make the next back substitution also compute selected posterior covariances.

        They are those of the space-time unknowns given the time-invariant ones, by Takahashi's
        recursions. Later calls do nothing.
        """
        if not self._is_inverting:
            self._is_inverting, last = True, self._at_middle(_packed_inverse, self._middle[0])
            for half in self._halves:
                half.invert_from(last)

    def prior_adjoints(
        self,
        priors: Callable[[DesignShare], steps.PriorFactors],
        left: np.ndarray,
        right: np.ndarray,
    ) -> Iterator[tuple[DesignShare, steps.PriorFactors]]:
        """Return a pair (indices, gradient of tr(leftᵀ Q right)) for each run of time blocks.

        Q is the prior precision, and `left` and `right` are latent vectors in time order. The
        indices select the run's observations and prior entries. Given them, `priors` returns the
        temporal and spatial matrices whose products give Q's entries there. The gradient is with
        respect to those.
        """

        def along(half: Half) -> list[Handle]:
            """Return futures for tr(leftᵀ Q right)'s gradient in the prior precision Q's factors.

            There is one for each run of time blocks in `half`, which is one half of the time axis.
            `left` and `right` are the enclosing function's latent vectors.
            """
            return [
                half.run(
                    i,
                    steps.prior_adjoint,
                    part.pattern,
                    priors(part.share),
                    local(left, part),
                    local(right, part),
                )
                for i, part in enumerate(half.parts)
            ]

        def local(x: np.ndarray, part: Partition) -> np.ndarray:
            """Return x's rows for the run of time blocks `part`, then its time-invariant rows."""
            return np.vstack([self._in_blocks(x, part.assignment.blocks), x[self._n :]])

        found = self._runner.gather(_joined(self._runner.map_concurrently(along, self._halves)))
        return zip((part.share for part in self._parts), found, strict=True)

    @cached_property
    def _middle(self) -> tuple[Handle, float]:
        """The diagonal block of T⁻¹ at which elimination ends, and log|T|.

        T is the posterior precision's block-tridiagonal part. The block comes as a future for the
        pair (block, log-determinant of its inverse). Reading this property completes T's
        factorisation, and raises `NotPositiveDefinite` if that fails.
        """

        def finish(half: Half) -> None:
            """Complete the block Cholesky factorisation over `half`, one half of the time axis."""
            for i in range(len(half.log_dets), len(half.parts)):
                half.factorised(i)

        if any(len(half.log_dets) < len(half.parts) for half in self._halves):
            self._runner.map_concurrently(finish, self._halves)
        middle = self._at_middle(steps.inverted_sum, *(half.incoming[-1] for half in self._halves))
        parts = [
            self._at_middle(itemgetter(1), middle),
            *_joined([x.log_dets for x in self._halves]),
        ]
        if not np.isfinite(log_det := sum(self._runner.gather(parts))):
            raise NotPositiveDefinite
        return middle, log_det

    @property
    def _border(self) -> tuple[np.ndarray, float]:
        """A root R with R Rᵀ = S⁻¹, and log|S|, for the time-invariant unknowns' precision S.

        S is the Schur complement F − EᵀT⁻¹E of the posterior precision [[T, E], [Eᵀ, F]].
        """
        if self._schur is None:
            schur = np.eye(self._blocks.border)
            for strip in self._strips:
                products = self._passes(None, schur[:, strip].copy(), steps.border_product)
                schur[:, strip] = sum(self._runner.gather(products))
            self._schur = _root_of_inverse(schur)
        return self._schur

    def _passes(self, b: np.ndarray | None, border: np.ndarray, read: Callable) -> list[Handle]:
        """Solve T x = b − E `border`, and return futures for `read`'s result on each run of blocks.

        T is the posterior precision's block-tridiagonal part, and E couples it to the
        time-invariant unknowns, whose values are `border`. A b of None means zero. `read` receives
        the run's part of the precision, and its rows of x stacked above `border`.
        """
        rhs = None if b is None else partial(self._in_blocks, b)
        carried, passes = zip(
            *self._runner.map_concurrently(lambda half: half.forward(rhs, border), self._halves),
            strict=True,
        )
        at_middle = [rhs(self._middle_block)] if rhs else []
        last = self._at_middle(steps.solve_middle, self._middle[0], *carried, *at_middle)
        if self._inverts_early:
            self._start_inverting()
        return self._backward(passes, last, read)

    def _backward(
        self, passes: Sequence[ForwardPass], last: Handle, read: Callable
    ) -> list[Handle]:
        """Back-substitute in a block-tridiagonal system, from the middle time block outwards.

        `last` is the solution in that block. For each half of the time axis, `passes` maps the
        index of a run of blocks to its forward-eliminated right-hand sides. Return a future for
        each run, of `read(its part of the matrix, its solution)`.
        """
        pairs = list(zip(self._halves, passes, strict=True))
        return _joined(
            self._runner.map_concurrently(lambda x: x[0].backward(x[1], last, read), pairs)
        )

    def _gathered(self, found: list[Handle]) -> tuple[np.ndarray, np.ndarray]:
        """Collect a solution that was computed in runs of time blocks, and a product with it.

        `found` has a future for each run, of its rows of the solution and its term of the product
        (the precision's time-invariant rows times the solution). Return the rows joined in time
        order, with zeros for the time-invariant unknowns, and the sum of the terms.
        """
        blocks, products = zip(*self._runner.gather(found), strict=True)
        return self._joined_blocks(blocks), np.add.reduce(products)

    def _joined_blocks(self, by_part: Sequence[np.ndarray]) -> np.ndarray:
        """Join `by_part`, a solution's rows for each run of time blocks, in time order.

        Rows of zeros follow for the time-invariant unknowns.
        """
        size, width = self._blocks.size, by_part[0].shape[1]
        x = np.zeros((self._n + self._blocks.border, width))
        by_block = x[: self._n].reshape(-1, size, width)
        for part, own in zip(self._parts, by_part, strict=True):
            by_block[_as_slice(part.assignment.blocks)] = own.reshape(-1, size, width)
        return x

    def _with_border(self, x: np.ndarray, border: np.ndarray) -> np.ndarray:
        """Set x's time-invariant unknowns to `border`, and subtract T⁻¹E `border` from the rest.

        T is the posterior precision's block for the space-time unknowns, and E couples them to the
        time-invariant ones. x is changed in place, and returned.
        """
        if len(border):
            x += self._gathered(self._passes(None, border, steps.blocks_and_border_product))[0]
            x[self._n :] = border
        return x

    def _in_blocks(self, x: np.ndarray, blocks: range) -> np.ndarray:
        """Return the rows of x that belong to the given blocks, in the order of those blocks."""
        by_block = x[: self._n].reshape(self._blocks.n_blocks, -1, x.shape[1])
        return by_block[_as_slice(blocks)].reshape(-1, x.shape[1])

    def _at_middle(self, function: Callable, *arguments: Handle) -> Handle:
        """Return a future for `function(*arguments)`, run on the middle time block's worker."""
        return self._halves[0].run(-1, function, *arguments)


def _root_of_inverse(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a square root R of the matrix's inverse, and the matrix's log-determinant.

    R is upper triangular, and R Rᵀ is the inverse. The input is overwritten. `NotPositiveDefinite`
    is raised if the factorisation fails.
    """
    if not len(matrix):
        return matrix, 0.0
    if np.isnan(log_det := inverse_root(matrix)):
        raise NotPositiveDefinite
    return np.tril(matrix).T, log_det


def _packed_inverse(middle: tuple[np.ndarray, float]) -> np.ndarray:
    """Return the matrix of a pair (inverse, log-determinant), as a packed lower triangle."""
    return steps.packed(middle[0])


def _as_slice(blocks: range) -> slice:
    """Return the slice that selects the same blocks as a range, which may run backwards to 0."""
    return slice(blocks.start, None if blocks.stop < 0 else blocks.stop, blocks.step)


def _joined(by_half: Sequence[Sequence[Handle]]) -> list[Handle]:
    """Return the given lists of handles to results, concatenated into one list."""
    return [x for own in by_half for x in own]
