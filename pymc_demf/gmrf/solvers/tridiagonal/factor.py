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
        """Return H⁻¹ b for the posterior precision H, in one forward and one backward pass.

        The forward pass carries all the border's columns along with b, and so yields the equations
        of the time-invariant unknowns. The backward pass starts from their solution.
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
        """Return the entries of the posterior covariance H⁻¹ that are needed, by time partition.

        Each item pairs the partition's indices into the design with A H⁻¹ at its entries of the
        design matrix A, and the gradient of log|H| in the matrices that define the priors. H⁻¹ is
        T⁻¹ plus V Vᵀ, where V = [−T⁻¹E R; R] and R Rᵀ is the time-invariant unknowns' covariance.
        This can be called only once.
        """
        self._start_inverting()
        outer_terms = self._outer_terms or (
            self._compute_outer_terms() if self._blocks.border else []
        )
        found = _joined(self._runner.map_concurrently(Half.inverted, self._halves))
        if outer_terms:
            found = self._by_part(steps.added, found, outer_terms)
        return zip((part.share for part in self._parts), self._runner.gather(found), strict=True)

    def _compute_outer_terms(self) -> list[Handle]:
        """Return what the time-invariant unknowns add to each partition's covariances and gradient.

        They add V Vᵀ to the posterior covariance, as in `inverted`. Reducing its entries to these
        results takes a pass over the design matrix's rows. Partitions that are kept in memory
        therefore first add up the entries from all the strips of V's columns. For other partitions
        there is not enough memory to do so.
        """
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
        """Submit `function` to each time partition's worker, with its element of each argument."""
        return [
            self._runner.submit(part.assignment.worker, function, *own)
            for part, *own in zip(self._parts, *arguments, strict=True)
        ]

    def _start_inverting(self) -> None:
        """Make each half's next backward pass compute a selected inverse, unless that has begun."""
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
        """Return each time partition's indices into the design, and gradient of tr(leftᵀ Q right).

        Q is the prior precision, and `left` and `right` are latent vectors in time order. Given a
        partition's indices, `priors` returns the temporal and spatial matrices whose products
        tabulate Q there. The gradient is with respect to those.
        """

        def along(half: Half) -> list[Handle]:
            """Submit the gradient of each time partition in `half`, and return their handles."""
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
            """Return the rows of x in a time partition's blocks, above the time-invariant rows."""
            return np.vstack([self._in_blocks(x, part.assignment.blocks), x[self._n :]])

        found = self._runner.gather(_joined(self._runner.map_concurrently(along, self._halves)))
        return zip((part.share for part in self._parts), found, strict=True)

    @cached_property
    def _middle(self) -> tuple[Handle, float]:
        """A handle to the middle block of T⁻¹, and log|T|, where T is the block-tridiagonal part.

        The handle is to a result of `steps.inverted_sum`. Reading this property completes T's
        factorisation, and raises `NotPositiveDefinite` if that fails.
        """

        def finish(half: Half) -> None:
            """Factorise, in order, the time partitions in `half` that have not yet been."""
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
        """Solve by a forward and a backward pass, and return `read`'s result for each partition.

        `read` receives the partition's rows of T⁻¹(b − E `border`), stacked above `border`, the
        values of the time-invariant unknowns. If b is None, it is taken as zero.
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
        """Run a solve's backward pass from the middle block's values `last` to the ends of time.

        For each end, `passes` holds a function from a time partition's index to its vectors after
        the forward pass. Return a handle to `read(matrix, solution)` for each partition.
        """
        pairs = list(zip(self._halves, passes, strict=True))
        return _joined(
            self._runner.map_concurrently(lambda x: x[0].backward(x[1], last, read), pairs)
        )

    def _gathered(self, found: list[Handle]) -> tuple[np.ndarray, np.ndarray]:
        """Join the time partitions' solutions x, and return that with the sum of their [Eᵀ, F] x.

        [Eᵀ, F] is the precision's rows for the time-invariant unknowns, whose rows of the joined
        solution are zero. `found` holds a handle to each partition's pair of results.
        """
        blocks, products = zip(*self._runner.gather(found), strict=True)
        return self._joined_blocks(blocks), np.add.reduce(products)

    def _joined_blocks(self, by_part: Sequence[np.ndarray]) -> np.ndarray:
        """Join each time partition's rows, `by_part`, into one array in time order.

        Rows of zeros follow for the time-invariant unknowns.
        """
        size, width = self._blocks.size, by_part[0].shape[1]
        x = np.zeros((self._n + self._blocks.border, width))
        by_block = x[: self._n].reshape(-1, size, width)
        for part, own in zip(self._parts, by_part, strict=True):
            by_block[_as_slice(part.assignment.blocks)] = own.reshape(-1, size, width)
        return x

    def _with_border(self, x: np.ndarray, border: np.ndarray) -> np.ndarray:
        """Set the time-invariant unknowns in x to `border`, and subtract T⁻¹E `border` elsewhere.

        x is changed in place, and returned.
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
        """Submit `function(*arguments)` to the middle block's worker, and return its handle."""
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
