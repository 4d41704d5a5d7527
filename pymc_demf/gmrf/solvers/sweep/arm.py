"""Passes along one arm: in towards the joint, and out again."""

from collections.abc import Callable, Sequence
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np

from pymc_demf.gmrf.solvers.sweep import steps
from pymc_demf.gmrf.solvers.sweep.layout import Share
from pymc_demf.gmrf.solvers.sweep.schedule import Leg
from pymc_demf.parallel.runners import Handle, Runner


class Part(NamedTuple):
    """A leg, its share of the design, and its `Stretch` where the runner keeps it."""

    leg: Leg
    share: Share
    stretch: Handle


FirstPass = Callable[[int], Handle]
"""A part's number → its vector after the first pass."""


class Arm:
    """The sweep along some `parts`. It is made during the first pass inwards.

    Of the parts that are not kept, only the latest is held.

    Attributes
    ----------
    log_dets : of each part that has been swept
    incoming : what the sweep brings to each part, and last to the joint
    """

    def __init__(
        self, runner: Runner, parts: list[Part], numbers: Callable[[Share], steps.Numbers]
    ) -> None:
        self._runner, self.parts, self._numbers = runner, parts, numbers
        self.log_dets: list[Handle] = []
        self.incoming: list[Handle] = [None]
        self._held: dict[int, tuple[Handle, Handle]] = {}
        self._leaps: dict[int, Handle] = {}
        self._covariance: Handle = None  # the block of T⁻¹ that the inversion has reached
        self._inverted: dict[int, Handle] = {}

    def run(self, i: int, function: Callable, *arguments: Handle) -> Handle:
        """On the worker of part i."""
        return self._runner.submit(self.parts[i].leg.worker, function, *arguments)

    def swept(self, i: int) -> tuple[Handle, Handle]:
        """Part i, `Assembled` and `Swept`."""
        if i in self._held:
            return self._held[i]
        part, is_new = self.parts[i], i == len(self.log_dets)
        if not part.leg.kept:
            self._held = {k: x for k, x in self._held.items() if self.parts[k].leg.kept}
        own = self.run(i, steps.assemble, part.stretch, self._numbers(part.share))
        if part.leg.leaps:
            self._leaps[i] = self.run(
                i, steps.leap, self.run(i, steps.condense, own), self.incoming[i]
            )
        swept = self.run(i, steps.factorise, own, self.incoming[i])
        if is_new:
            self.incoming.append(self.run(i, attrgetter("outgoing"), self._leaps.get(i, swept)))
            self.log_dets.append(self.run(i, attrgetter("log_det"), swept))
        self._held[i] = own, swept
        return own, swept

    def inwards(
        self, b: Callable[[range], np.ndarray] | None, border: np.ndarray
    ) -> tuple[Handle, FirstPass]:
        """The first pass of T⁻¹(b − E `border`), and what it carries to the joint.

        `b` gives the right-hand sides in some blocks.
        """
        carried: list[Handle] = [None]
        kept: dict[int, Handle] = {}

        def eliminated(i: int, brought: Handle) -> Handle:
            own = b and b(self.parts[i].leg.blocks[:-1])
            return self.run(i, steps.eliminate, *self.swept(i), own, border, brought)

        for i, part in enumerate(self.parts):
            x = eliminated(i, None if part.leg.leaps else carried[i])
            passed = self.run(i, steps.last_block, self.swept(i)[0], x)
            if part.leg.leaps:
                passed = self.run(i, steps.leap_inwards, self._leaps[i], passed, carried[i])
            elif part.leg.kept:
                kept[i] = x
            carried.append(passed)
            del x
        return carried[-1], lambda i: kept.pop(i) if i in kept else eliminated(i, carried[i])

    def inwards_with_border(
        self, b: Callable[[range], np.ndarray], border: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The first pass of T⁻¹y for y = [b, −E], in this process. `border` is [0, I].

        It returns what each part passes on, and the arm's share of yᵀT⁻¹y − diag(0, F).
        """
        passed: list[np.ndarray] = []
        products, size = np.zeros((border.shape[1],) * 2), len(border)
        for i, part in enumerate(self.parts):
            (own, swept), brought = self.swept(i), passed[-1] if i else None
            x = steps.eliminate(own, swept, b(part.leg.blocks[:-1]), border, brought, products)
            products[-size:, -size:] -= steps.corner(own)
            passed.append(steps.last_block(own, x))
            del own, swept, x
        return passed, products

    def mixed(
        self, b: Callable[[range], np.ndarray], passed: list[np.ndarray], mixing: np.ndarray
    ) -> FirstPass:
        """That first pass times `mixing`, whose rows for b are [I, 0]."""

        def eliminated(i: int) -> np.ndarray:
            own, brought = b(self.parts[i].leg.blocks[:-1]), passed[i - 1] @ mixing if i else None
            return steps.eliminate(*self.swept(i), own, mixing[own.shape[1] :], brought)

        return eliminated

    def coloured(self, z: Callable[[range], np.ndarray], border: np.ndarray) -> FirstPass:
        """The first pass of a draw, in which no part depends on another."""
        return lambda i: self.run(
            i, steps.colour, *self.swept(i), z(self.parts[i].leg.blocks[:-1]), border
        )

    def outwards(self, first_pass: FirstPass, last: Handle, read: Callable) -> Sequence[Handle]:
        """The second pass, from the joint's values: what is `read` from each part."""
        results, in_place = [], self._runner.is_here
        for i in reversed(range(len(self.parts))):
            x, first = first_pass(i), None
            if i in self._leaps:
                alone = self.run(i, steps.substitute, *self.swept(i), x, 0.0, False, None)
                first = self.run(i, steps.leap_outwards, self._leaps[i], alone, last)
            done = self.run(i, steps.substitute, *self.swept(i), x, last, in_place, read)
            last = first if i in self._leaps else self.run(i, itemgetter(0), done)
            results.append(self.run(i, itemgetter(1), done))
            del x
            self._invert(i)
        return results[::-1]

    def invert_from(self, last: Handle) -> None:
        """Have the next pass outwards invert too, from the joint's block of T⁻¹."""
        self._covariance = last

    def inverted(self) -> list[Handle]:
        """Each part's `Inverted` for T⁻¹, after `invert_from`."""
        for i in reversed(range(len(self.parts))):
            self._invert(i)
        return [self._inverted.pop(i) for i in range(len(self.parts))]

    def _invert(self, i: int) -> None:
        if (last := self._covariance) is None:
            return
        if i in self._leaps:
            self._covariance = self.run(i, steps.leap_covariance, self._leaps[i], last)
        done = self.run(i, steps.invert, *self.swept(i), last)
        if i not in self._leaps:
            self._covariance = self.run(i, itemgetter(0), done) if i else None
        self._inverted[i] = self.run(i, itemgetter(1), done)
