"""H = [[T, E], [Eᵀ, F]], factorised: T along its arms, and then the border.

The border is eliminated through (F − EᵀT⁻¹E)⁻¹ = R Rᵀ. T⁻¹E is dense and may be far larger than T's
own factor, so it is made a strip of columns at a time, and stays with the stretches. But where each
pass sweeps the stretches again, all its columns go together if one stretch has room for them.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from operator import itemgetter

import numpy as np

from pymc_demf.gmrf.solvers.interface import NotPositiveDefinite
from pymc_demf.gmrf.solvers.sweep import steps
from pymc_demf.gmrf.solvers.sweep.arm import Arm, FirstPass, Part
from pymc_demf.gmrf.solvers.sweep.layout import Share
from pymc_demf.gmrf.solvers.sweep.schedule import Blocks
from pymc_demf.linalg.lapack import inverse_root
from pymc_demf.parallel.runners import Handle, Runner


class Factor:
    """It is made during the first solve, which saves a sweep where stretches are not kept.

    If it `will_invert`, that solve also starts on `inverted`, which saves another. Vectors are in
    time order, with the border last.
    """

    def __init__(
        self,
        runner: Runner,
        blocks: Blocks,
        arms: list[list[Part]],
        numbers: Callable[[Share], steps.Numbers],
        will_invert: bool = False,
    ) -> None:
        self._runner, self._blocks, self._n = runner, blocks, blocks.n_blocks * blocks.size
        self._arms = [Arm(runner, parts, numbers) for parts in arms]
        self._parts = [part for parts in arms for part in parts]
        self._is_kept = all(part.leg.kept for part in self._parts)
        self._inverts_early = will_invert and not self._is_kept
        self._is_inverting = False
        self._joint_block = arms[0][-1].leg.blocks[-1:]
        self._whole_border = self._parts[0].leg.whole_border
        self._strips = [slice(None)] if self._whole_border else blocks.strips
        self._schur: tuple[np.ndarray, float] | None = None
        self._squares: list[steps.Inverted] = []  # of V, if they were made early

    @property
    def log_det(self) -> float:
        return self._joint[1] + self._border[1]

    def solve(self, b: np.ndarray) -> np.ndarray:
        """H⁻¹ b."""
        if not b.shape[1]:
            return b
        if self._whole_border:
            return self._solve_in_one_pass(b)
        x, pulled = self._gathered(
            self._passes(b, np.zeros_like(b[self._n :]), steps.blocks_and_pull)
        )
        root = self._border[0]
        return self._with_border(x, root @ (root.T @ (b[self._n :] - pulled)))

    def _solve_in_one_pass(self, b: np.ndarray) -> np.ndarray:
        """The way in gives the border's equations, so the way out can start from their solution."""
        count, size, own = b.shape[1], self._blocks.border, partial(self._in_blocks, b)
        columns = np.eye(size, count + size, count)
        passed, by_arm = zip(
            *self._runner.side_by_side(lambda x: x.inwards_with_border(own, columns), self._arms),
            strict=True,
        )
        brought = np.add.reduce([x[-1] for x in passed])
        brought[:, :count] += own(self._joint_block)
        last = steps.solve_joint(self._joint[0], brought)
        products = (sum(by_arm) + brought.T @ last)[count:]
        del by_arm
        self._schur = self._schur or _root_of_inverse(-products[:, count:])
        root = self._schur[0]
        border = root @ (root.T @ (b[self._n :] + products[:, :count]))
        if squares := self._inverts_early and not self._is_inverting:
            self._start_inverting()
        mixing = np.hstack([border, root]) if squares else border
        mixing = np.vstack([np.eye(count, mixing.shape[1]), mixing])
        passes = [arm.mixed(own, x, mixing) for arm, x in zip(self._arms, passed, strict=True)]
        found = self._outwards(passes, last @ mixing, partial(steps.blocks_and_square, count))
        if squares:
            self._squares = [square for _, square in found]
        x = self._joined_blocks([blocks for blocks, _ in found])
        x[self._n :] = border
        return x

    def colour(self, z: np.ndarray) -> np.ndarray:
        """A draw with covariance H⁻¹, from white z."""
        root, own = self._border[0], partial(self._in_blocks, z)
        last = self._at_joint(steps.colour_joint, self._joint[0], own(self._joint_block))
        passes = [arm.coloured(own, np.zeros_like(z[self._n :])) for arm in self._arms]
        x, _ = self._gathered(self._outwards(passes, last, steps.blocks_and_pull))
        return self._with_border(x, root @ z[self._n :])

    def inverted(self) -> Iterator[tuple[Share, steps.Inverted]]:
        """What each stretch needs of H⁻¹, once. That is T⁻¹, plus V Vᵀ for V = [−T⁻¹E R; R]."""
        self._start_inverting()
        squares = self._squares or (self._squared() if self._blocks.border else [])
        found = _joined(self._runner.side_by_side(Arm.inverted, self._arms))
        if squares:
            found = self._by_part(steps.added, found, squares)
        return zip((part.share for part in self._parts), self._runner.gather(found), strict=True)

    def _squared(self) -> list[Handle]:
        """Each stretch's `Inverted` for V Vᵀ.

        To make one from the entries takes a pass over the rows. So stretches that are kept add up
        the strips' entries first; for the others there is no room.
        """
        read, add = (steps.square_entries, np.add) if self._is_kept else (steps.square, steps.added)
        total: list[Handle] = []
        for strip in self._strips:
            terms = self._passes(None, np.ascontiguousarray(self._border[0][:, strip]), read)
            total = self._by_part(add, total, terms) if total else terms
            del terms
            self._runner.wait(total)
        if not self._is_kept:
            return total
        assembled = [arm.swept(i)[0] for arm in self._arms for i in range(len(arm.parts))]
        return self._runner.side_by_side(
            lambda x: self._runner.submit(x[0].leg.worker, steps.from_entries, *x[1:]),
            list(zip(self._parts, assembled, total, strict=True)),
        )

    def _by_part(self, function: Callable, *arguments: list[Handle]) -> list[Handle]:
        """Map on the parts' own workers."""
        return [
            self._runner.submit(part.leg.worker, function, *own)
            for part, *own in zip(self._parts, *arguments, strict=True)
        ]

    def _start_inverting(self) -> None:
        if not self._is_inverting:
            self._is_inverting, last = True, self._at_joint(_packed_inverse, self._joint[0])
            for arm in self._arms:
                arm.invert_from(last)

    def prior_adjoints(
        self, priors: Callable[[Share], steps.Factors], left: np.ndarray, right: np.ndarray
    ) -> Iterator[tuple[Share, steps.Factors]]:
        """Each stretch's derivatives of tr(leftᵀ Q right)."""

        def along(arm: Arm) -> list[Handle]:
            return [
                arm.run(
                    i,
                    steps.prior_adjoint,
                    part.stretch,
                    priors(part.share),
                    local(left, part),
                    local(right, part),
                )
                for i, part in enumerate(arm.parts)
            ]

        def local(x: np.ndarray, part: Part) -> np.ndarray:
            return np.vstack([self._in_blocks(x, part.leg.blocks), x[self._n :]])

        found = self._runner.gather(_joined(self._runner.side_by_side(along, self._arms)))
        return zip((part.share for part in self._parts), found, strict=True)

    @cached_property
    def _joint(self) -> tuple[Handle, float]:
        """The joint's block of T⁻¹, and log|T|."""

        def finish(arm: Arm) -> None:
            for i in range(len(arm.log_dets), len(arm.parts)):
                arm.swept(i)

        if any(len(arm.log_dets) < len(arm.parts) for arm in self._arms):
            self._runner.side_by_side(finish, self._arms)
        joint = self._at_joint(steps.inverted_sum, *(arm.incoming[-1] for arm in self._arms))
        parts = [self._at_joint(itemgetter(1), joint), *_joined([x.log_dets for x in self._arms])]
        if not np.isfinite(log_det := sum(self._runner.gather(parts))):
            raise NotPositiveDefinite
        return joint, log_det

    @property
    def _border(self) -> tuple[np.ndarray, float]:
        """R, and the log-determinant that the border adds."""
        if self._schur is None:
            schur = np.eye(self._blocks.border)
            for strip in self._strips:
                pulls = self._passes(None, schur[:, strip].copy(), steps.pull)
                schur[:, strip] = sum(self._runner.gather(pulls))
            self._schur = _root_of_inverse(schur)
        return self._schur

    def _passes(self, b: np.ndarray | None, border: np.ndarray, read: Callable) -> list[Handle]:
        """What is `read` in each stretch from T⁻¹(b − E `border`), above `border`."""
        own = None if b is None else partial(self._in_blocks, b)
        carried, passes = zip(
            *self._runner.side_by_side(lambda arm: arm.inwards(own, border), self._arms),
            strict=True,
        )
        at_joint = [own(self._joint_block)] if own else []
        last = self._at_joint(steps.solve_joint, self._joint[0], *carried, *at_joint)
        if self._inverts_early:
            self._start_inverting()
        return self._outwards(passes, last, read)

    def _outwards(self, passes: Sequence[FirstPass], last: Handle, read: Callable) -> list[Handle]:
        pairs = list(zip(self._arms, passes, strict=True))
        return _joined(self._runner.side_by_side(lambda x: x[0].outwards(x[1], last, read), pairs))

    def _gathered(self, found: list[Handle]) -> tuple[np.ndarray, np.ndarray]:
        """One vector from the stretches' `blocks_and_pull`, and the sum of their pulls."""
        blocks, pulls = zip(*self._runner.gather(found), strict=True)
        return self._joined_blocks(blocks), np.add.reduce(pulls)

    def _joined_blocks(self, by_part: Sequence[np.ndarray]) -> np.ndarray:
        """One vector, which is zero on the border."""
        size, width = self._blocks.size, by_part[0].shape[1]
        x = np.zeros((self._n + self._blocks.border, width))
        by_block = x[: self._n].reshape(-1, size, width)
        for part, own in zip(self._parts, by_part, strict=True):
            by_block[_as_slice(part.leg.blocks)] = own.reshape(-1, size, width)
        return x

    def _with_border(self, x: np.ndarray, border: np.ndarray) -> np.ndarray:
        """x, moved by these values of the border."""
        if len(border):
            x += self._gathered(self._passes(None, border, steps.blocks_and_pull))[0]
            x[self._n :] = border
        return x

    def _in_blocks(self, x: np.ndarray, blocks: range) -> np.ndarray:
        by_block = x[: self._n].reshape(self._blocks.n_blocks, -1, x.shape[1])
        return by_block[_as_slice(blocks)].reshape(-1, x.shape[1])

    def _at_joint(self, function: Callable, *arguments: Handle) -> Handle:
        return self._arms[0].run(-1, function, *arguments)


def _root_of_inverse(square: np.ndarray) -> tuple[np.ndarray, float]:
    """And the square's own log-determinant. It is spoilt."""
    if not len(square):
        return square, 0.0
    if np.isnan(log_det := inverse_root(square)):
        raise NotPositiveDefinite
    return np.tril(square).T, log_det


def _packed_inverse(joint: tuple[np.ndarray, float]) -> np.ndarray:
    return steps.packed(joint[0])


def _as_slice(blocks: range) -> slice:
    return slice(blocks.start, None if blocks.stop < 0 else blocks.stop, blocks.step)


def _joined(by_arm: Sequence[Sequence[Handle]]) -> list[Handle]:
    return [x for own in by_arm for x in own]
