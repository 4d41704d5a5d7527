"""An initial guess at the conditional mode, by Newton's method with conjugate gradients.

It is used when the Cholesky factor does not fit in memory, so that each direct solve would cost two
passes of the factorisation. The guess only starts the exact search, which checks it, so it may be
inaccurate or be abandoned.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction, LogLikelihood
from pymc_demf.gmrf.prior.combinations import is_sparse
from pymc_demf.gmrf.solvers.groups import FieldGroup
from pymc_demf.gmrf.solvers.interface import NotPositiveDefinite
from pymc_demf.gmrf.solvers.iterative import LinearMap, PrecisionOperator
from pymc_demf.gmrf.solvers.posterior import Prior

_MAX_STEPS = 50
# A guess takes a few hundred iterations, whereas a pass of the block-tridiagonal Cholesky takes as
# long as one iteration for every 8 values in a block. So guessing pays only for large blocks.
_SMALLEST_BLOCK, _ITERATIONS_PER_VALUE = 250, 2
# At this mean squared error in η, a factorisation at the guess also serves at the exact mode.
_TOLERANCE = 1e-23
# A step that changes η by less than this needs neither a line search nor a new preconditioner.
_SHORT_STEP = 0.1


class Guess(NamedTuple):
    """A guess at the linear predictors at the conditional mode, and whether it converged.

    `converged` is true if the remaining error appears to be no more than rounding.
    """

    eta: np.ndarray
    converged: bool


def is_worth_guessing(groups: list[FieldGroup]) -> bool:
    """Return whether to guess the conditional mode by conjugate gradients before the exact search.

    `groups` holds the independent sets of latent fields. Guessing pays if some set's solver
    refactorises large blocks for every solve, and is possible if every field has a sparse
    precision and the likelihood joins no linear predictors.
    """
    if groups[0].rotated:
        return False
    slow = (x.cost.solves_factorise and x.cost.block >= _SMALLEST_BLOCK for x in groups)
    fields = (field for x in groups for field in x.design.fields)
    return any(slow) and all(is_sparse(x) and not (x.drifts or x.poles) for x in fields)


def guess_mode(
    groups: list[FieldGroup], prior: Prior, likelihood: LikelihoodFunction
) -> Guess | None:
    """Approximate the conditional mode by inexact Newton steps, ignoring sum-to-zero constraints.

    `groups` holds the independent sets of fields, and `prior` the values of the prior precision,
    the design matrix and the offset. The result is the linear predictors, and whether they
    converged. Return None if the likelihood is Gaussian, which needs no guess, if it is not finite
    or not log-concave, or if the preconditioner is not positive definite.
    """
    rows = likelihood(eta := prior.offset)
    if not (rows.finite and rows.allows_warm_start) or rows.is_quadratic:
        return None
    products = PrecisionOperator(groups, prior)
    budget = iter(range(_ITERATIONS_PER_VALUE * max(group.cost.block for group in groups)))
    x, eta_change, previous = np.zeros(products.size), np.inf, np.inf
    for _ in range(_MAX_STEPS):
        w = rows.curvature.clipped().diagonal
        if eta_change > _SHORT_STEP:
            try:
                preconditioner = products.rough_inverse(w)
            except NotPositiveDefinite:
                return None
        residual = products.design_transpose_times(rows.gradient) - products.prior_times(x)
        distance = residual @ preconditioner(residual)
        if distance < _TOLERANCE * w.sum() or (eta_change < 1e-6 and distance > previous / 4):
            return Guess(eta, converged=True)
        step = _newton_step(products, w, preconditioner, residual, budget)
        if not (step.any() and (found := _line_search(products, prior, likelihood, x, rows, step))):
            break
        x, new, rows = found
        if not rows.allows_warm_start:
            return None
        eta, eta_change, previous = new, np.abs(new - eta).max(), distance
    return Guess(eta, converged=False)


def _newton_step(
    products: PrecisionOperator,
    w: np.ndarray,
    preconditioner: LinearMap,
    residual: np.ndarray,
    budget: Iterator[int],
) -> np.ndarray:
    """Solve H step = `residual` approximately, by preconditioned conjugate gradients.

    H = Q + Aᵀ diag(`w`) A is the posterior precision, for the prior precision Q and design matrix
    A. The iterations stop once their error is below that of Newton's method itself, which is the
    square of the step's size, or when `budget` runs out. Each iteration consumes one item of
    `budget`. `products` multiplies by Q and A, and `preconditioner` by an approximation to H⁻¹.
    """
    step, eta_step, direction = np.zeros(len(residual)), np.zeros(len(w)), preconditioner(residual)
    initial = distance = residual @ direction
    for _ in budget:
        eta_direction = products.rows(direction)
        precision_direction = products.prior_times(direction) + products.design_transpose_times(
            w * eta_direction
        )
        length = distance / (direction @ precision_direction)
        step += length * direction
        eta_step += length * eta_direction
        residual = residual - length * precision_direction
        preconditioned = preconditioner(residual)
        previous, distance = distance, residual @ preconditioned
        target = initial * min(np.square(eta_step).mean() / 4, 0.01)
        if not distance > max(target, _TOLERANCE * w.sum() / 2):
            break
        direction = preconditioned + distance / previous * direction
    return step


def _line_search(
    products: PrecisionOperator,
    prior: Prior,
    likelihood: LikelihoodFunction,
    x: np.ndarray,
    rows: LogLikelihood,
    step: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, LogLikelihood] | None:
    """Halve `step` until it raises the posterior density of the latent field `x`, or is very short.

    `products` multiplies by the prior precision and the design matrix, and `prior` gives the
    offset. `rows` is the log-likelihood at `x`. Return the new latent field, its linear predictors
    and its log-likelihood, or None if 30 trials fail.
    """
    for _ in range(30):
        new = likelihood(eta := prior.offset + products.rows(x + step))
        gain = new.total - rows.total - (x + step / 2) @ products.prior_times(step)
        if new.finite and (gain > 0 or np.abs(products.rows(step)).max() < _SHORT_STEP):
            return x + step, eta, new
        step = step / 2
    return None
