"""The Laplace approximation, which is exact, in one step, for Gaussian rows.

The search runs in the space of rows. A latent x is held as f = [A X] x and a, with
Q x = [A X]ᵀ a, so that xᵀQx = aᵀf and no solver has to multiply by Q.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymc_demf.gmrf.laplace.guess import guess_mode, is_worth_guessing
from pymc_demf.gmrf.laplace.rows import LogLikelihood, RowFunction
from pymc_demf.gmrf.solvers.groups import FieldGroup
from pymc_demf.gmrf.solvers.interface import NotPositiveDefinite
from pymc_demf.gmrf.solvers.posterior import Posterior, Prior, Solution

_MAX_STEPS = 400
# A solve costs a small share of a factorisation, so one factor preconditions several steps.
_STEPS_PER_FACTOR = 12
# The squared distance to the mode, in posterior sds. The log-determinant's error is its root.
TOLERANCE = 1e-17
# Rounding may stop the search short of that, but not above this.
_LOOSEST = 1e-6
_SMALL_GAIN = 1e-2


class LaplaceError(ArithmeticError):
    """No approximation exists at these parameters. The message says why."""


@dataclass(frozen=True, eq=False)
class Mode:
    """The latent mode, and the Gaussian around it."""

    posterior: Posterior
    rows: LogLikelihood
    f: np.ndarray  # (row,): η less its offset
    a: np.ndarray  # (row,)
    unique: bool  # no sign was seen that the likelihood is not log-concave

    @property
    def eta(self) -> np.ndarray:
        return self.posterior.prior.offset + self.f

    @property
    def is_worth_keeping(self) -> bool:
        """Whether it would shorten a later search: it is unique, and the rows are not Gaussian."""
        return self.unique and bool(self.rows.third.any())

    @property
    def value(self) -> float:
        """The log marginal likelihood."""
        return float(self.rows.total - self.a @ self.f / 2 - self.posterior.log_det / 2)

    @cached_property
    def skew(self) -> np.ndarray:
        """The derivative of −log_det / 2 in η."""
        third = self.rows.third
        return third * self.posterior.variances / 2 if third.any() else third

    @cached_property
    def mode_and_shift(self) -> Solution:
        """The mode, and w = H⁻¹[A X]ᵀ`skew`: to first order, the mean less the mode."""
        posterior = self.posterior
        return posterior.solve(np.column_stack([posterior.w * self.f + self.a, self.skew]))

    @property
    def shift(self) -> np.ndarray:
        """The mean of η less its mode, to first order."""
        return self.mode_and_shift.rows[:, 1]

    def adjoint(self, with_design: bool) -> Prior:
        """The derivative of `value` in the prior, the mode's own change included."""
        both, slope = self.mode_and_shift, self.rows.slope
        offset_bar = slope + self.skew - self.posterior.w * both.rows[:, 1]
        return self.posterior.adjoint(both, offset_bar, slope, with_design)


def find_mode(
    groups: list[FieldGroup],
    prior: Prior,
    likelihood: RowFunction,
    start: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    for_gradient: bool = False,
) -> Mode:
    """Maximise ℓ(offset + f) − aᵀf / 2, from the predictors `start` or else from the prior mean.

    Only a concave problem is sure to lead from every start to one mode. Any other is searched from
    the prior mean, so that the result never depends on `start`. `for_gradient` is as in `Given`.
    """
    search = partial(_Search, groups, prior, likelihood, tolerance, for_gradient)
    try:
        with np.errstate(all="ignore"):
            guess = guess_mode(groups, prior, likelihood) if is_worth_guessing(groups) else None
            if guess and (mode := search().warm(*guess)):
                return mode
            if start is not None and (mode := search().warm(start)):
                return mode
            return search().run()
    except NotPositiveDefinite as error:
        reason = str(error) or "the field's posterior precision is not positive definite"
        raise LaplaceError(reason) from None


def mode_at(
    groups: list[FieldGroup], prior: Prior, likelihood: RowFunction, eta: np.ndarray
) -> Mode:
    """The Gaussian at predictors that are taken for the mode of a concave problem."""
    rows = likelihood(eta)
    try:
        posterior = Posterior(groups, prior, np.maximum(rows.weight, 0))
    except NotPositiveDefinite:
        raise LaplaceError("the field's posterior precision is not positive definite") from None
    return Mode(posterior, rows, eta - prior.offset, rows.slope, unique=True)


class _Search:
    """Newton's method with a line search. Between factorisations its steps are conjugate."""

    def __init__(
        self,
        groups: list[FieldGroup],
        prior: Prior,
        likelihood: RowFunction,
        tolerance: float,
        for_gradient: bool,
    ) -> None:
        self._tolerance, self._for_gradient = tolerance, for_gradient
        self._every_step = any(group.cost.solves_factorise for group in groups)
        self._groups, self._prior, self._likelihood = groups, prior, likelihood
        self._f = self._a = np.zeros(len(prior.offset))
        self._rows = likelihood(prior.offset)
        if not self._rows.finite:
            raise LaplaceError("the likelihood or its derivatives are not finite at a zero field")
        self._concave = self._rows.concave
        self._posterior: Posterior | None = None

    def warm(self, start: np.ndarray, is_mode: bool = False) -> Mode | None:
        there = self._likelihood(start)
        if not (self._concave and there.finite and there.concave):
            return None
        try:
            w = np.maximum(there.weight, 0)
            r = w * (start - self._prior.offset) + there.slope
            f = self._factorise(w, r, is_mode).solve(r[:, None]).rows[:, 0]
            self._try(f, r - w * f, gain=0.0)
            mode = self.run()
        except (LaplaceError, NotPositiveDefinite):
            return None
        return mode if mode.unique else None

    def run(self) -> Mode:
        if self._posterior is None:
            self._refactorise()
        age, previous, direction, last = 0, np.inf, np.zeros((2, len(self._f))), self._f
        for _ in range(_MAX_STEPS):
            if self._every_step and not self._is_current(np.maximum(self._rows.weight, 0)):
                self._refactorise()
                age, previous = 0, np.inf
            residual = self._rows.slope - self._a
            newton = self._newton(residual)
            distance = residual @ newton[0]
            at_rounding = distance < self._floor() and distance > previous / 2 and age > 2
            if distance < self._tolerance or at_rounding:
                return self._finish()
            if age and self._stale() and (age >= _STEPS_PER_FACTOR or distance > previous / 2):
                self._refactorise()
                age, previous = 0, np.inf
                continue
            direction = newton + max((distance - residual @ last) / previous, 0) * direction
            if not residual @ direction[0] > 0:
                direction = newton
            if not self._line_search(direction, residual @ direction[0]):
                if distance < _LOOSEST:
                    return self._finish()
                raise LaplaceError("Newton's method found no step that improves the field")
            age, previous, last = age + 1, distance, newton[0]
        raise LaplaceError(f"Newton's method did not find the field's mode in {_MAX_STEPS} steps")

    def _newton(self, residual: np.ndarray) -> np.ndarray:
        """The step in f and in a. It is zero where a bound shows it to be within the tolerance."""
        assert self._posterior is not None
        w = self._posterior.w
        if (residual**2 / np.maximum(w, 1e-300)).sum() < self._tolerance:
            return np.zeros((2, len(w)))
        step = self._posterior.solve(residual[:, None]).rows[:, 0]
        return np.stack([step, residual - w * step])

    def _refactorise(self) -> None:
        self._factorise(np.maximum(self._rows.weight, 0), self._rows.slope - self._a)

    def _is_current(self, w: np.ndarray) -> bool:
        return self._posterior is not None and np.allclose(self._posterior.w, w, rtol=1e-8, atol=0)

    def _factorise(self, w: np.ndarray, first: np.ndarray, is_last: bool = False) -> Posterior:
        self._posterior = None  # frees the old factor before the new one is made
        is_last |= not self._rows.third.any()  # Gaussian rows need only one
        self._posterior = Posterior(
            self._groups, self._prior, w, first, self._for_gradient and is_last
        )
        return self._posterior

    def _floor(self) -> float:
        """The distance below which rounding may be all that is left: η itself has 16 digits."""
        in_sds = np.abs(self._rows.weight) @ np.square(self._prior.offset + self._f)
        return float(np.clip(1e-22 * in_sds, 1e-12, _LOOSEST))

    def _stale(self) -> bool:
        """Whether a new factor would be a better preconditioner."""
        assert self._posterior is not None
        return not np.allclose(self._posterior.w, np.maximum(self._rows.weight, 0), 0.02, 1e-300)

    def _line_search(self, direction: np.ndarray, slope: float) -> bool:
        df, da = direction
        curvature = df @ (da + self._rows.weight * df)
        length = min(slope / curvature, 10.0) if curvature > 0 else 1.0
        if abs(length - 1) < 1e-9:
            length = 1.0  # for Gaussian rows, that leaves a residual which needs no further solve
        for _ in range(60):
            if self._try(self._f + length * df, self._a + length * da, 0.1 * length * slope):
                return True
            length /= 2
        return False

    def _try(self, f: np.ndarray, a: np.ndarray, gain: float) -> bool:
        """Move there if the objective rises by `gain`, up to rounding."""
        rows = self._likelihood(self._prior.offset + f)
        change = rows.total - self._rows.total - (a @ f - self._a @ self._f) / 2
        rounding = 1e-12 * (abs(self._rows.total) + len(f))
        if 0 < gain < _SMALL_GAIN and change > -_SMALL_GAIN:
            # ℓ may be a difference of huge terms, as for large counts. Its slopes are not.
            df, old = f - self._f, self._rows
            change = (
                df @ (rows.slope + old.slope - a - self._a) / 2
                + df**2 @ (rows.weight - old.weight) / 12
            )
            rounding = 0.0
        if not (rows.finite and change >= gain - rounding):
            return False
        self._f, self._a, self._rows = f, a, rows
        self._concave &= rows.concave
        return True

    def _finish(self) -> Mode:
        rows = self._rows
        w = np.maximum(rows.weight, 0) if rows.concave else rows.weight
        if not self._is_current(w):
            self._factorise(w, w * self._f + self._a)
        assert self._posterior is not None
        if not np.isfinite(rows.third).all():
            raise LaplaceError("the likelihood's third derivative is not finite at the mode")
        return Mode(self._posterior, rows, self._f, self._a, self._concave)
