"""Optimisers that find a log-density's mode and curvature, in few evaluations and in any units.

They are BFGS with a backtracking line search, and Fisher scoring.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

# A function from rows of points to their log-densities, which may be −inf, and their gradients.
ValuesAndGradients = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MAX_STEPS, _MAX_SCORING_STEPS = 300, 25
# Over so short a step in a log, the curvature hardly changes.
_SHORT = 0.3
_MAX_RESTARTS = 4
_RADIUS = 1.5
NEAR = 0.05
"""How near the mode the optimiser comes by default, in posterior sds."""


class PosteriorMode(NamedTuple):
    """The mode of the hyperparameters' posterior, and the Gaussian approximation around it.

    That approximation is x = `point` + `root` z, for a standard normal vector z.
    """

    point: np.ndarray
    root: np.ndarray  # a square root of the covariance
    converged: bool  # whether the optimiser reached a mode with negative definite curvature
    flattest: int  # the coordinate that is most to blame if it did not

    @property
    def sds(self) -> np.ndarray:
        """Each coordinate's standard deviation under the Gaussian approximation."""
        return np.linalg.norm(self.root, axis=1)


def find_posterior_mode(
    density: ValuesAndGradients, start: np.ndarray, is_transformed: np.ndarray, within: float = NEAR
) -> PosteriorMode:
    """Return the mode of a log-density and the Gaussian approximation there, found by BFGS.

    The search begins at `start`, and restarts from the measured curvature until the mode lies
    `within` that many sds. `is_transformed` marks log and logit coordinates, which move by at most
    2 in a step.
    """
    x, ([value], [gradient]) = start, density(start[None])
    root = _initial_root(density, x, gradient, is_transformed)
    for restart in range(_MAX_RESTARTS):
        x, value, gradient, inverse = _bfgs(
            density, x, value, gradient, root @ root.T, is_transformed, within / 5
        )
        # Short steps see only the kinks of a rough density, as that of a threshold is.
        step = within if restart and within > NEAR else 1e-3
        root, concave, flattest = _curvature(density, x, gradient, inverse, is_transformed, step)
        if converged := concave and np.linalg.norm(gradient @ root) < within:
            break
    return PosteriorMode(x, root, bool(converged), flattest)


def rough_mode(
    density: ValuesAndGradients, start: np.ndarray, is_transformed: np.ndarray
) -> PosteriorMode:
    """Return a log-density's mode to within about a third of an sd, with BFGS's own covariance.

    The result is never marked as converged. `find_posterior_mode` begins with the same steps, so
    their evaluations can be reused. `is_transformed` marks log and logit coordinates.
    """
    x, ([value], [gradient]) = start, density(start[None])
    root = _initial_root(density, x, gradient, is_transformed)
    x, _, _, inverse = _bfgs(density, x, value, gradient, root @ root.T, is_transformed, 0.3)
    values, vectors = np.linalg.eigh(inverse)
    return PosteriorMode(x, vectors * np.sqrt(np.abs(values)), False, 0)


def fisher_scoring(
    density: ValuesAndGradients, information: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> PosteriorMode | None:
    """Return a log-density's mode to within half an sd by Fisher scoring, or None on failure.

    `information(x)` approximates the negative Hessian. All coordinates must be logs or logits. The
    result is never marked as converged.
    """
    x, ([value], [gradient]) = start, density(start[None])
    step, change = np.zeros((2, len(x)))
    for _ in range(_MAX_SCORING_STEPS):
        curvature = information(x) + np.eye(len(x))  # for the priors
        if not (np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0):
            break
        if np.abs(step).max() < _SHORT and step @ change > 0:
            # The last step has measured the curvature along itself.
            guess = curvature @ step
            curvature += np.outer(change, change) / (step @ change)
            curvature -= np.outer(guess, guess) / (step @ guess)
        if gradient @ (step := np.linalg.solve(curvature, gradient)) < 0.5**2:
            values, vectors = np.linalg.eigh(curvature)
            return PosteriorMode(x, vectors / np.sqrt(values), False, 0)
        step = _scoring_step(curvature, gradient)
        if not (found := _backtrack(density, x, value, gradient, step)):
            break
        step, value, new_gradient = found
        x, change, gradient = x + step, gradient - new_gradient, new_gradient
    return None


def _scoring_step(curvature: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Return a Newton ascent step, given the negative Hessian `curvature` and the `gradient`.

    It is damped until no coordinate moves by more than 1. A moderate step is then lengthened,
    because Newton's method undershoots when it raises the log of an sd that is too small.
    """
    (values, vectors), damping = np.linalg.eigh(curvature), 0.0
    while np.abs(step := vectors @ (gradient @ vectors / (values + damping))).max() > 1:
        damping = 1.3 * damping + 0.1
    # For the log of an sd that is too small, Newton's step is some s < 1/2 where −log(1 − 2s) / 2
    # would be right. So the step is lengthened as if its leading coordinate were such a log.
    leading = step[(step * gradient).argmax()]
    return step * (-np.log1p(-2 * leading) / (2 * leading) if 0.1 < leading < 0.49 else 1)


def _backtrack(
    density: ValuesAndGradients, x: np.ndarray, value: float, gradient: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Shorten a `step` from `x` until it raises the log-density enough, by Armijo's rule.

    Return the step with the value and gradient at its end, or None if no length succeeds.
    """
    for _ in range(30):
        [new_value], [new_gradient] = density((x + step)[None])
        if new_value >= value + 1e-4 * gradient @ step:
            return step, new_value, new_gradient
        step = step / 3
    return None


def simplex_around(mode: PosteriorMode) -> np.ndarray:
    """Return as rows the mode and the corners of a regular simplex 1.5 sds away from it."""
    k = len(mode.point)
    corners = _RADIUS * linalg.helmert(k + 1).T * np.sqrt(1 + 1 / k)
    return np.vstack([mode.point, mode.point + corners @ mode.root.T])


def refine_mode(rough: PosteriorMode, points: np.ndarray, gradients: np.ndarray) -> PosteriorMode:
    """Return a better mode and covariance, from the `gradients` at a simplex around a `rough` mode.

    `points` holds the simplex's centre and then its corners. The result is marked as converged if
    it is close to `rough`, which is itself returned if the curvature is not negative definite.
    """
    z, scores = np.linalg.solve(rough.root, (points - rough.point).T).T, gradients @ rough.root
    hessian = np.linalg.lstsq(z[1:], scores[0] - scores[1:], rcond=None)[0]
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    if not values[0] > 0:
        return rough
    step, root = scores[0] @ vectors / np.sqrt(values), rough.root @ vectors / np.sqrt(values)
    return PosteriorMode(
        rough.point + root @ step,
        root,
        bool(step @ step < 1 and 0.25 < values[0] <= values[-1] < 4),
        0,
    )


def _initial_root(
    density: ValuesAndGradients, x: np.ndarray, gradient: np.ndarray, is_transformed: np.ndarray
) -> np.ndarray:
    """Return a square root of the inverse negative Hessian with which to start BFGS at `x`.

    The Hessian of the log-`density` comes from finite differences against its `gradient` at `x`,
    with steps adapted to each coordinate. Only its diagonal is used, unless it is negative definite
    and Newton's step is short. `is_transformed` marks log and logit coordinates, whose implied
    conditional sds are capped at 1.
    """
    steps = np.where(is_transformed, 1e-3, 0.05 * np.where(x == 0, 1, np.abs(x)))
    hessian, waiting = np.zeros((len(x), len(x))), np.ones(len(x), dtype=bool)
    for _ in range(12):
        values, there = density(x + np.diag(steps)[waiting])
        hessian[waiting] = (gradient - there) / steps[waiting, None]
        curvatures = np.abs(np.diag(hessian)) * steps**2
        curvatures[np.flatnonzero(waiting)[~np.isfinite(values)]] = np.inf
        waiting = ~np.where(
            is_transformed, np.isfinite(curvatures), (curvatures > 1e-6) & (curvatures < 100)
        )
        if not waiting.any():
            break
        steps[waiting] *= np.where(curvatures[waiting] < 1, 100, 0.03)
    sds = steps / np.where(waiting, 1, np.maximum(np.sqrt(curvatures), steps * is_transformed))
    scaled = hessian * np.outer(sds, sds)
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if not waiting.any() and (values > 1e-4).all():
        root = sds[:, None] * vectors / np.sqrt(values)
        if np.abs(root @ (gradient @ root))[is_transformed].max(initial=0) < 0.5:
            return root
    return np.diag(sds)


def _bfgs(
    density: ValuesAndGradients,
    x: np.ndarray,
    value: float,
    gradient: np.ndarray,
    inverse: np.ndarray,
    is_transformed: np.ndarray,
    near: float,
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """Maximise a log-density by BFGS from `x`, until the mode seems to be within `near` sds.

    `inverse` is the initial inverse of the negative Hessian. Return the final point, value,
    gradient and inverse. `is_transformed` marks log and logit coordinates, which move by at most 2
    in a step.
    """
    for _ in range(_MAX_STEPS):
        step = inverse @ gradient
        if gradient @ step < near**2:
            break
        step /= max(1, np.abs(step[is_transformed]).max(initial=0) / 2)
        if not (found := _backtrack(density, x, value, gradient, step)):
            break
        step, new_value, new_gradient = found
        change = gradient - new_gradient
        if (curvature := change @ step) > 0:
            left = np.eye(len(x)) - np.outer(step, change) / curvature
            inverse = left @ inverse @ left.T + np.outer(step, step) / curvature
        else:
            inverse = 2 * inverse
        x, value, gradient = x + step, new_value, new_gradient
    return x, value, gradient, inverse


def _curvature(
    density: ValuesAndGradients,
    x: np.ndarray,
    gradient: np.ndarray,
    inverse: np.ndarray,
    is_transformed: np.ndarray,
    step: float,
) -> tuple[np.ndarray, bool, int]:
    """Measure a log-density's Hessian at `x` by finite differences of its gradient.

    The steps are the fraction `step` of the sds of the expected covariance `inverse`.
    `is_transformed` marks log and logit coordinates, for which those sds are capped at 1. Return a
    square root of the measured covariance, whether the log-density is concave there, and the
    coordinate that dominates its flattest direction.
    """
    if not len(x):
        return inverse, True, 0
    sds = np.sqrt(np.diag(inverse))
    sds[is_transformed] = np.minimum(sds[is_transformed], 1)
    logp, there = density(x + step * np.diag(sds))
    hessian = np.where(np.isfinite(logp)[:, None], (gradient - there) * sds / step, 0)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    root = sds[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-3))
    return root, bool(values[0] > 1e-3), int(np.abs(vectors[:, 0]).argmax())
