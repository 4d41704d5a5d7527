"""The mode by Newton's method with conjugate gradients, for where each solve would cost two sweeps.

The result only starts the exact search, which checks it. So it may be rough, or be given up.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_demf.gmrf.laplace.rows import LogLikelihood, RowFunction
from pymc_demf.gmrf.prior.combinations import is_sparse
from pymc_demf.gmrf.solvers.groups import FieldGroup
from pymc_demf.gmrf.solvers.interface import NotPositiveDefinite
from pymc_demf.gmrf.solvers.iterative import LinearMap, Products
from pymc_demf.gmrf.solvers.posterior import Prior

_MAX_STEPS = 50
# A guess takes a few hundred iterations, and a sweep as long as one for every 8 values of a block.
_SMALLEST_BLOCK, _ITERATIONS_PER_VALUE = 250, 2
# The mean square of the error in η at which a factor there serves the mode too.
_TOLERANCE = 1e-23
# Over so short a step in η, Newton's method needs no line search and no new preconditioner.
_SHORT = 0.1


class Guess(NamedTuple):
    """The rows' predictors, and whether they seem to be the mode's to rounding."""

    eta: np.ndarray
    converged: bool


def is_worth_guessing(groups: list[FieldGroup]) -> bool:
    """Whether solves would sweep large blocks again, and `Products` takes the fields."""
    slow = (x.cost.solves_factorise and x.cost.block >= _SMALLEST_BLOCK for x in groups)
    return any(slow) and all(is_sparse(field) for x in groups for field in x.design.fields)


def guess_mode(groups: list[FieldGroup], prior: Prior, likelihood: RowFunction) -> Guess | None:
    """None if the rows are Gaussian, which need no guess, or are not log-concave."""
    rows = likelihood(eta := prior.offset)
    if not (rows.finite and rows.concave and rows.third.any()):
        return None
    products = Products(groups, prior)
    budget = iter(range(_ITERATIONS_PER_VALUE * max(group.cost.block for group in groups)))
    x, moved, previous = np.zeros(products.size), np.inf, np.inf
    for _ in range(_MAX_STEPS):
        w = np.maximum(rows.weight, 0)
        if moved > _SHORT:
            try:
                inverse = products.rough_inverse(w)
            except NotPositiveDefinite:
                return None
        residual = products.pull(rows.slope) - products.prior_times(x)
        distance = residual @ inverse(residual)
        if distance < _TOLERANCE * w.sum() or (moved < 1e-6 and distance > previous / 4):
            return Guess(eta, converged=True)
        step = _newton_step(products, w, inverse, residual, budget)
        if not (step.any() and (found := _uphill(products, prior, likelihood, x, rows, step))):
            break
        x, new, rows = found
        if not rows.concave:
            return None
        eta, moved, previous = new, np.abs(new - eta).max(), distance
    return Guess(eta, converged=False)


def _newton_step(
    products: Products,
    w: np.ndarray,
    inverse: LinearMap,
    residual: np.ndarray,
    budget: Iterator[int],
) -> np.ndarray:
    """Conjugate gradients, until their error is below that of the step: the square of its size."""
    step, in_rows, direction = np.zeros(len(residual)), np.zeros(len(w)), inverse(residual)
    first = distance = residual @ direction
    for _ in budget:
        along = products.rows(direction)
        image = products.prior_times(direction) + products.pull(w * along)
        length = distance / (direction @ image)
        step += length * direction
        in_rows += length * along
        residual = residual - length * image
        turned = inverse(residual)
        previous, distance = distance, residual @ turned
        enough = first * min(np.square(in_rows).mean() / 4, 0.01)
        if not distance > max(enough, _TOLERANCE * w.sum() / 2):
            break
        direction = turned + distance / previous * direction
    return step


def _uphill(
    products: Products,
    prior: Prior,
    likelihood: RowFunction,
    x: np.ndarray,
    rows: LogLikelihood,
    step: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, LogLikelihood] | None:
    """x after as much of the step as raises the density, with its η and likelihood."""
    for _ in range(30):
        new = likelihood(eta := prior.offset + products.rows(x + step))
        gain = new.total - rows.total - (x + step / 2) @ products.prior_times(step)
        if new.finite and (gain > 0 or np.abs(products.rows(step)).max() < _SHORT):
            return x + step, eta, new
        step = step / 2
    return None
