"""The conditional mode of the latent field, and the Laplace approximation at that mode.

For a Gaussian likelihood the approximation is exact, and one Newton step finds the mode.

Let x be the latent field, Q its prior precision, [A X] the design matrix and ℓ the log-likelihood.
The search works in the space of the linear predictors. It represents x by f = [A X] x and by dual
variables a with Q x = [A X]ᵀ a, so that xᵀQx = aᵀf and no solver has to multiply by Q.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymc_demf.gmrf.laplace.guess import guess_mode, is_worth_guessing
from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction, LogLikelihood
from pymc_demf.gmrf.solvers.curvature.matrices import Curvature, DiagonalCurvature
from pymc_demf.gmrf.solvers.groups import FieldGroup
from pymc_demf.gmrf.solvers.interface import NotPositiveDefinite
from pymc_demf.gmrf.solvers.posterior import Posterior, Prior, Solution

_MAX_STEPS = 400
# A solve costs far less than a factorisation, so one factor preconditions several steps.
_STEPS_PER_FACTOR = 12
# The search stops at this squared distance from the mode, measured in posterior sds. It is so small
# because the error in the log-determinant is of the order of its square root.
TOLERANCE = 1e-17
# Rounding errors may stop the search early, which is accepted below this squared distance.
_LOOSEST_TOLERANCE = 1e-6
# Smaller gains in the objective are computed from its derivatives, to avoid cancellation.
_SMALL_GAIN = 1e-2
# Within this squared distance of the mode, the true Hessian is very likely to be negative definite.
_NEAR = 1.0
_INDEFINITE = "the field's posterior precision is not positive definite"
_SADDLE = (
    "the search for the latent field's mode ended at a saddle point, as it does if two fields with "
    "mean zero are multiplied (make one of them positive, with exp)"
)


class LaplaceError(ArithmeticError):
    """An error raised if the Laplace approximation fails at the given hyperparameters.

    The message gives the reason.
    """


@dataclass(frozen=True, eq=False)
class ConditionalMode:
    """The conditional mode of the latent field, and the Gaussian approximation around it."""

    posterior: Posterior  # the Gaussian approximation
    rows: LogLikelihood  # the log-likelihood and its derivatives at the mode
    f: np.ndarray  # (row,): the linear predictors minus their offset, f = [A X] x
    a: np.ndarray  # (row,): the dual variables, for which Q x = [A X]ᵀ a
    unique: bool  # whether no point that the search accepted was a sign of further modes

    @property
    def eta(self) -> np.ndarray:
        """The linear predictors η at the conditional mode, as a new array."""
        return self.posterior.prior.offset + self.f

    @property
    def is_worth_keeping(self) -> bool:
        """Whether this mode is useful as the starting point of a later search.

        It is if the mode appears to be unique and the likelihood is not Gaussian.
        """
        return self.unique and not self.rows.is_quadratic

    @property
    def value(self) -> float:
        """The Laplace approximation to the log marginal likelihood."""
        return float(self.rows.total - self.a @ self.f / 2 - self.posterior.log_det / 2)

    @cached_property
    def skew(self) -> np.ndarray:
        """The skewness term ℓ‴ Var(η) / 2 of each linear predictor η, for the log-likelihood ℓ.

        It is the gradient of −log|H| / 2 with respect to η, where H is the posterior precision. If
        the likelihood joins predictors, it sums over their mixed derivatives and covariances.
        """
        if self.rows.is_quadratic:
            return np.zeros(len(self.f))
        if self.rows.coupled:
            return self.rows.coupled.skew(self.posterior)
        return self.rows.uncoupled_third * self.posterior.variances / 2

    @property
    def working_response(self) -> np.ndarray:
        """The vector r for which the mode is H⁻¹Aᵀr, for the posterior precision H and design A."""
        return self.posterior.curvature.times(self.f) + self.a

    @cached_property
    def mode_and_shift(self) -> Solution:
        """The latent field's mode (column 0), and its first-order mean minus that mode (column 1).

        The latter is H⁻¹Aᵀ(ℓ‴ Var(η) / 2), for the posterior precision H, the whole design matrix
        A, the log-likelihood ℓ and the linear predictors η.
        """
        return self.posterior.solve(np.column_stack([self.working_response, self.skew]))

    @property
    def shift(self) -> np.ndarray:
        """The posterior mean of the linear predictors minus their mode, to first order."""
        return self.mode_and_shift.rows[:, 1]

    def adjoint(self, with_design: bool) -> Prior:
        """Return the gradient of the Laplace log marginal likelihood in the model's input arrays.

        These are the offset, the fields' parameters, the design matrix, the fixed effects' prior
        precision and the prior's normalising constant. The movement of the mode itself is included.
        The design matrix's gradients may be left empty unless `with_design` is true.
        """
        both, score = self.mode_and_shift, self.rows.gradient
        offset_bar = score + self.skew - self.posterior.curvature.times(both.rows[:, 1])
        return self.posterior.adjoint(both, offset_bar, score, with_design)


def find_mode(
    groups: list[FieldGroup],
    prior: Prior,
    likelihood: LikelihoodFunction,
    start: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    for_gradient: bool = False,
) -> ConditionalMode:
    """Find the conditional mode of the latent field by Newton's method.

    `groups` holds the independent sets of fields with their solvers, and `prior` the values of the
    prior precision, the design matrix and the offset. The search starts from the linear predictors
    `start`, or else from the prior mean. Where solves are expensive, a guess by conjugate gradients
    is tried before either. A likelihood of single predictors that is not log-concave may have
    several modes, so it is always searched from the prior mean, whatever `start` is.

    `tolerance` is the squared distance from the mode, in posterior sds, at which to stop.
    `for_gradient` tells the solvers that a gradient will be requested. Raise `LaplaceError` on
    failure.
    """
    search = partial(_NewtonSearch, groups, prior, likelihood, tolerance, for_gradient)
    try:
        with np.errstate(all="ignore"):
            guess = guess_mode(groups, prior, likelihood) if is_worth_guessing(groups) else None
            if guess and (mode := search().run_from(*guess)):
                return mode
            if start is not None and (mode := search().run_from(start)):
                return mode
            return search().run()
    except NotPositiveDefinite:
        raise LaplaceError(_INDEFINITE) from None


def mode_at(
    groups: list[FieldGroup], prior: Prior, likelihood: LikelihoodFunction, eta: np.ndarray
) -> ConditionalMode:
    """Return the Gaussian approximation at the linear predictors `eta`, without any search.

    `eta` is assumed to be at, or near, the conditional mode. `groups`
    holds the independent sets of fields with their solvers, and `prior` the values of the prior
    precision, the design matrix and the offset.
    """
    if not (rows := likelihood(eta)).finite:
        raise LaplaceError("the log-likelihood or its derivatives are not finite")
    try:
        posterior = Posterior(groups, prior, rows.curvature.exact())
    except NotPositiveDefinite:
        raise LaplaceError(_INDEFINITE) from None
    return ConditionalMode(posterior, rows, eta - prior.offset, rows.gradient, unique=True)


class _NewtonSearch:
    """A search for the conditional mode by Newton's method with a line search.

    A factorisation is reused for several steps, during which it preconditions nonlinear conjugate
    gradients. The objective is ℓ(offset + f) − aᵀf / 2, in the notation of this module.
    """

    def __init__(
        self,
        groups: list[FieldGroup],
        prior: Prior,
        likelihood: LikelihoodFunction,
        tolerance: float,
        for_gradient: bool,
    ) -> None:
        self._tolerance, self._for_gradient = tolerance, for_gradient
        self._refactorise_every_step = any(group.cost.solves_factorise for group in groups)
        self._groups, self._prior, self._likelihood = groups, prior, likelihood
        self._f = self._a = np.zeros(len(prior.offset))
        self._rows = likelihood(prior.offset)
        if not self._rows.finite:
            raise LaplaceError(
                "the log-likelihood or its derivatives are not finite at the latent field's "
                "prior mean"
            )
        self._unique = self._rows.allows_warm_start
        self._posterior: Posterior | None = None

    def run_from(self, start: np.ndarray, is_mode: bool = False) -> ConditionalMode | None:
        """Search for the conditional mode from the linear predictors `start`.

        Return None if the search fails, or finds a sign that there are several modes. `is_mode`
        says that `start` is expected to be the mode already, so that the first factorisation is
        also the last.
        """
        at_start = self._likelihood(start)
        if not (self._unique and at_start.finite and at_start.allows_warm_start):
            return None
        try:
            w = at_start.curvature.exact()
            r = w.times(start - self._prior.offset) + at_start.gradient
            f = self._factorise(w, r, is_mode).solve(r[:, None]).rows[:, 0]
            self._try_move(f, r - w.times(f), gain=0.0)
            mode = self.run()
        except (LaplaceError, NotPositiveDefinite):
            return None
        return mode if mode.unique else None

    def run(self) -> ConditionalMode:
        """Iterate from the current point to the conditional mode, or raise `LaplaceError`."""
        if self._posterior is None:
            self._refactorise(np.inf)
        factor_age, previous, direction, last_newton = (
            0,
            np.inf,
            np.zeros((2, len(self._f))),
            self._f,
        )
        for _ in range(_MAX_STEPS):
            if self._refactorise_every_step and not self._factor_is_current(1e-8):
                self._refactorise(previous)
                factor_age, previous = 0, np.inf
            residual = self._rows.gradient - self._a
            newton = self._newton_step(residual)
            distance = residual @ newton[0]
            at_rounding = (
                distance < self._rounding_floor() and distance > previous / 2 and factor_age > 2
            )
            if distance < self._tolerance or at_rounding:
                return self._finish()
            if (
                factor_age
                and not self._factor_is_current(0.02)
                and (factor_age >= _STEPS_PER_FACTOR or distance > previous / 2)
            ):
                self._refactorise(distance)
                factor_age, previous = 0, np.inf
                continue
            direction = newton + max((distance - residual @ last_newton) / previous, 0) * direction
            if not residual @ direction[0] > 0:
                direction = newton
            if not self._line_search(direction, residual @ direction[0]):
                if distance < _LOOSEST_TOLERANCE:
                    return self._finish()
                raise LaplaceError(
                    "Newton's method found no step that increases the latent field's "
                    "posterior density"
                )
            factor_age, previous, last_newton = factor_age + 1, distance, newton[0]
        raise LaplaceError(
            f"Newton's method did not find the latent field's conditional mode in {_MAX_STEPS} "
            "steps"
        )

    def _newton_step(self, residual: np.ndarray) -> np.ndarray:
        """Return the Newton step towards the latent field's mode, using the stored factorisation.

        For the latent field x, design matrix A and prior precision Q, let f = A x and Q x = Aᵀa.
        `residual` is the log-likelihood's gradient in f, minus a. The result stacks the steps in f
        and a. It is zero, without a solve, if a bound shows it to be within the tolerance.
        """
        assert self._posterior is not None
        w = self._posterior.curvature
        if (
            isinstance(w, DiagonalCurvature)
            and (residual**2 / np.maximum(w.values, 1e-300)).sum() < self._tolerance
        ):
            return np.zeros((2, len(residual)))
        step = self._posterior.solve(residual[:, None]).rows[:, 0]
        return np.stack([step, residual - w.times(step)])

    def _refactorise(self, distance: float) -> None:
        """Factorise and store the latent field's posterior precision at the current iterate.

        Any direction in which an observation's log-likelihood is convex contributes zero precision.
        That would slow the last steps for a likelihood that joins predictors, so its true curvature
        is tried first if it is constant or if the squared `distance` from the mode is small.
        """
        rows, residual = self._rows, self._rows.gradient - self._a
        if rows.coupled and (distance < _NEAR or rows.is_quadratic):
            with suppress(NotPositiveDefinite):
                self._factorise(rows.curvature, residual)
                return
        self._factorise(rows.curvature.clipped(), residual)

    def _factor_is_current(self, tolerance: float) -> bool:
        """Return whether the factorised curvature is the current one, to a relative `tolerance`.

        Its negative values may have been replaced by zero.
        """
        assert self._posterior is not None
        held, current = self._posterior.curvature, self._rows.curvature
        return held.is_close(current.clipped(), tolerance) or held.is_close(current, tolerance)

    def _factorise(self, w: Curvature, first_rhs: np.ndarray, is_final: bool = False) -> Posterior:
        """Factorise the posterior precision Q + Aᵀ `w` A, and store and return the result.

        Q is the prior precision and A the design matrix. The first system to be solved will have
        the right-hand side Aᵀ `first_rhs`. `is_final` says that no further factorisation is
        expected, so that the solver may start its work on the gradient.
        """
        self._posterior = None  # Free the old factor before the new one is allocated.
        is_final |= self._rows.is_quadratic  # Gaussian data need only one factorisation.
        self._posterior = Posterior(
            self._groups, self._prior, w, first_rhs, self._for_gradient and is_final
        )
        return self._posterior

    def _rounding_floor(self) -> float:
        """Return the squared distance from the mode below which only rounding error may remain.

        It grows with the size of the linear predictors, which have only 16 significant digits.
        """
        squared_size = np.abs(self._rows.curvature.diagonal) @ np.square(
            self._prior.offset + self._f
        )
        return float(np.clip(1e-22 * squared_size, 1e-12, _LOOSEST_TOLERANCE))

    def _line_search(self, direction: np.ndarray, derivative: float) -> bool:
        """Raise the latent field's log posterior by backtracking along `direction`; return success.

        `direction` stacks the changes in the linear predictors and in a, where Aᵀa = Q x for the
        design matrix A, prior precision Q and latent field x. `derivative` is the log posterior's
        slope along it. The current iterate is updated in place.
        """
        df, da = direction
        curvature = df @ (da + self._rows.curvature.times(df))
        length = min(derivative / curvature, 10.0) if curvature > 0 else 1.0
        if abs(length - 1) < 1e-9:
            # For Gaussian data, an exact unit step leaves a residual that needs no further solve.
            length = 1.0
        for _ in range(60):
            if self._try_move(
                self._f + length * df, self._a + length * da, 0.1 * length * derivative
            ):
                return True
            length /= 2
        return False

    def _try_move(self, f: np.ndarray, a: np.ndarray, gain: float) -> bool:
        """Accept a new iterate if it raises the log posterior by at least `gain`, up to rounding.

        Return whether it was accepted. The iterate is a latent field x, given by f = A x and by a
        with Aᵀa = Q x, for the design matrix A and the prior precision Q.
        """
        rows = self._likelihood(self._prior.offset + f)
        change = rows.total - self._rows.total - (a @ f - self._a @ self._f) / 2
        rounding = 1e-12 * (abs(self._rows.total) + len(f))
        if 0 < gain < _SMALL_GAIN and change > -_SMALL_GAIN:
            # ℓ may be a difference of huge terms, as for large counts. Its derivatives do not
            # suffer that cancellation, so the change is integrated from them.
            df, old = f - self._f, self._rows
            change = (
                df @ (rows.gradient + old.gradient - a - self._a) / 2
                + df @ (rows.curvature.times(df) - old.curvature.times(df)) / 12
            )
            rounding = 0.0
        if not (rows.finite and change >= gain - rounding):
            return False
        self._f, self._a, self._rows = f, a, rows
        self._unique &= rows.allows_warm_start
        return True

    def _finish(self) -> ConditionalMode:
        """Return the current iterate as the latent field's mode, with its Gaussian approximation.

        The posterior precision is factorised again if the stored factorisation is out of date.
        """
        rows, w = self._rows, self._rows.curvature.exact()
        assert self._posterior is not None
        if not self._posterior.curvature.is_close(w, 1e-8):
            try:
                self._factorise(w, w.times(self._f) + self._a)
            except NotPositiveDefinite:
                raise LaplaceError(_SADDLE if rows.coupled else _INDEFINITE) from None
        if not np.isfinite(rows.uncoupled_third).all():
            raise LaplaceError(
                "the log-likelihood's third derivative is not finite at the conditional mode"
            )
        return ConditionalMode(self._posterior, rows, self._f, self._a, self._unique)
