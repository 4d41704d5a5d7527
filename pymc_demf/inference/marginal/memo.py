"""The reuse of one Laplace approximation by consecutive requests at the same hyperparameters.

Two kinds of caller cannot pass the approximation from one request to the next. PyTensor asks for a
value and its gradient through separate Ops. And work on posterior draws, such as drawing the latent
field or leaving observations out, reaches the workers as separate tasks of bounded memory.
"""

import threading
from dataclasses import dataclass

import numpy as np

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.mode import TOLERANCE, LaplaceError
from pymc_demf.inference.marginal.laplace import (
    LaplaceApproximation,
    SavedMode,
    laplace,
    laplace_without_search,
)
from pymc_demf.inference.marginal.plan import MAX_THREADS, Plan


@dataclass
class _Slot:
    """One thread's last Laplace approximation, and the starting point for its next search."""

    last: LaplaceApproximation | None = None
    start: np.ndarray | None = None


class LaplaceMemo:
    """The function `laplace` for one `plan`, remembering each thread's last result.

    That result answers a repeated request, and its conditional mode starts the next search. A
    pickled copy remembers nothing.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        # The keys are thread identifiers: a `threading.local` is lost between calls from nutpie.
        self._slots: dict[int, _Slot] = {}

    def at(
        self, values: Values, guess: SavedMode | None = None, for_gradient: bool = False
    ) -> LaplaceApproximation:
        """Return the Laplace approximation at the hyperparameter `values`, or raise `LaplaceError`.

        The search for the conditional mode starts from `guess`, if there is one. `for_gradient`
        tells the solvers that the gradient will be read.
        """
        slot = self._slot()
        if not (slot.last and slot.last.serves(values, TOLERANCE)):
            slot.last = None  # Free the old factor before the new one is allocated.
            start, skew = guess or (slot.start, None)
            slot.last = laplace(self.plan, values, start, for_gradient=for_gradient, skew=skew)
            slot.start = slot.last.next_start
        return slot.last

    def for_deviations(self, values: Values, guess: SavedMode | None) -> LaplaceApproximation:
        """Return a Laplace approximation at the hyperparameter `values`, for zero-mean draws only.

        Its mean may be inaccurate, because the search for the latent mode is skipped where
        possible: for Gaussian data, or if `guess` holds both a mode and its skewness correction and
        there is neither complete separation nor a long sum.
        """
        slot, model = self._slot(), self.plan.model
        if model.is_quadratic:
            guess = SavedMode(*np.zeros((2, model.n_rows)))
        # With large counts for areas, a small error in the mode makes a large one in the curvature.
        if guess is None or guess.skew is None or model.has_curved_sums:
            return self.at(values, guess)
        if not (slot.last and slot.last.serves(values, np.inf)):
            slot.last = None
            try:
                slot.last = laplace_without_search(self.plan, values, guess)
            except LaplaceError:  # Away from the mode, the curvature may be indefinite.
                return self.at(values, guess)
        return slot.last if slot.last.posterior.separated is None else self.at(values, guess)

    def remember(self, approximation: LaplaceApproximation | None) -> None:
        """Cache a Laplace approximation that was computed elsewhere, as this thread's latest."""
        slot = self._slot()
        slot.last, slot.start = approximation, approximation.next_start if approximation else None

    def suggest_start(self, start: np.ndarray | None) -> None:
        """Start this thread's next search for the latent mode at the linear predictors `start`.

        Nothing changes if the thread already has a starting point.
        """
        if (slot := self._slot()).start is None:
            slot.start = start

    def _slot(self) -> _Slot:
        """Return this thread's cache of its last Laplace approximation and next starting point.

        A new thread gets an empty one, and the oldest threads' caches are dropped if there are
        many.
        """
        thread = threading.get_ident()
        if (slot := self._slots.get(thread)) is None:
            for old in list(self._slots)[: -2 * MAX_THREADS]:
                self._slots.pop(old, None)
            slot = self._slots[thread] = _Slot()
        return slot

    def __reduce__(self) -> tuple[type["LaplaceMemo"], tuple[Plan]]:
        return LaplaceMemo, (self.plan,)
