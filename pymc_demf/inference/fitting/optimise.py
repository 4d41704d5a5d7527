"""The mode of a log-density and its curvature, from few evaluations and in any units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

# The values and gradients at rows of points; a value is −inf wherever it cannot be computed.
ValuesAndGradients = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MAX_STEPS, _MAX_SCORING_STEPS = 300, 25
# Over so short a step in a log, the curvature hardly changes.
_SHORT = 0.3
_MAX_RESTARTS = 4
_RADIUS = 1.5
NEAR = 0.05
"""In sds, how near the mode a peak is by default."""


class Peak(NamedTuple):
    """The Gaussian approximation at a mode: x = `mode` + `root` z."""

    mode: np.ndarray
    root: np.ndarray
    converged: bool
    flattest: int  # the coordinate that is most to blame if it did not


def find_peak(
    density: ValuesAndGradients, start: np.ndarray, bounded: np.ndarray, within: float = NEAR
) -> Peak:
    """BFGS, restarted from the measured curvature until the mode lies `within` so many sds.

    `bounded` marks log and logit coordinates, whose unit is known: they move by 2 at most a step.
    """
    x, ([value], [gradient]) = start, density(start[None])
    root = _first_root(density, x, gradient, bounded)
    for _ in range(_MAX_RESTARTS):
        x, value, gradient, inverse = _climb(
            density, x, value, gradient, root @ root.T, bounded, within / 5
        )
        root, concave, flattest = _curvature(density, x, gradient, inverse, bounded)
        if converged := concave and np.linalg.norm(gradient @ root) < within:
            break
    return Peak(x, root, bool(converged), flattest)


def rough_peak(density: ValuesAndGradients, start: np.ndarray, bounded: np.ndarray) -> Peak:
    """BFGS's own picture, once it is within a third of an sd. `find_peak` takes the same steps."""
    x, ([value], [gradient]) = start, density(start[None])
    root = _first_root(density, x, gradient, bounded)
    x, _, _, inverse = _climb(density, x, value, gradient, root @ root.T, bounded, 0.3)
    values, vectors = np.linalg.eigh(inverse)
    return Peak(x, vectors * np.sqrt(np.abs(values)), False, 0)


def scored_peak(
    density: ValuesAndGradients, information: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> Peak | None:
    """Fisher's scoring, to within half an sd, for coordinates that are all logs or logits.

    `information` is a guess of the curvature. It is None if that does not lead to a mode.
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
            return Peak(x, vectors / np.sqrt(values), False, 0)
        step = _scoring_step(curvature, gradient)
        if not (found := _backtrack(density, x, value, gradient, step)):
            break
        step, value, new_gradient = found
        x, change, gradient = x + step, gradient - new_gradient, new_gradient
    return None


def _scoring_step(curvature: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Newton's step, damped until no coordinate moves by more than 1.

    For the log of an sd that is too small, that is s < 1/2 where −log(1 − 2s) / 2 is right. So the
    step is lengthened as if its leading coordinate were one.
    """
    (values, vectors), damping = np.linalg.eigh(curvature), 0.0
    while np.abs(step := vectors @ (gradient @ vectors / (values + damping))).max() > 1:
        damping = 1.3 * damping + 0.1
    leading = step[(step * gradient).argmax()]
    return step * (-np.log1p(-2 * leading) / (2 * leading) if 0.1 < leading < 0.49 else 1)


def _backtrack(
    density: ValuesAndGradients, x: np.ndarray, value: float, gradient: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """The step, shortened until it leads uphill, with the value and the gradient there."""
    for _ in range(30):
        [new_value], [new_gradient] = density((x + step)[None])
        if new_value >= value + 1e-4 * gradient @ step:
            return step, new_value, new_gradient
        step = step / 3
    return None


def around(peak: Peak) -> np.ndarray:
    """Its mode, and the corners of a regular simplex about that."""
    k = len(peak.mode)
    corners = _RADIUS * linalg.helmert(k + 1).T * np.sqrt(1 + 1 / k)
    return np.vstack([peak.mode, peak.mode + corners @ peak.root.T])


def refined(rough: Peak, points: np.ndarray, gradients: np.ndarray) -> Peak:
    """The Gaussian with these gradients `around` a rough peak. It `converged` if it is near."""
    z, slopes = np.linalg.solve(rough.root, (points - rough.mode).T).T, gradients @ rough.root
    hessian = np.linalg.lstsq(z[1:], slopes[0] - slopes[1:], rcond=None)[0]
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    if not values[0] > 0:
        return rough
    step, root = slopes[0] @ vectors / np.sqrt(values), rough.root @ vectors / np.sqrt(values)
    return Peak(
        rough.mode + root @ step,
        root,
        bool(step @ step < 1 and 0.25 < values[0] <= values[-1] < 4),
        0,
    )


def _first_root(
    density: ValuesAndGradients, x: np.ndarray, gradient: np.ndarray, bounded: np.ndarray
) -> np.ndarray:
    """About one conditional sd along each coordinate, by probing until the step suits it.

    If the probes put the mode near, their whole curvature is used.
    """
    steps = np.where(bounded, 1e-3, 0.05 * np.where(x == 0, 1, np.abs(x)))
    hessian, waiting = np.zeros((len(x), len(x))), np.ones(len(x), dtype=bool)
    for _ in range(12):
        values, there = density(x + np.diag(steps)[waiting])
        hessian[waiting] = (gradient - there) / steps[waiting, None]
        bends = np.abs(np.diag(hessian)) * steps**2
        bends[np.flatnonzero(waiting)[~np.isfinite(values)]] = np.inf
        waiting = ~np.where(bounded, np.isfinite(bends), (bends > 1e-6) & (bends < 100))
        if not waiting.any():
            break
        steps[waiting] *= np.where(bends[waiting] < 1, 100, 0.03)
    sds = steps / np.where(waiting, 1, np.maximum(np.sqrt(bends), steps * bounded))
    scaled = hessian * np.outer(sds, sds)
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if not waiting.any() and (values > 1e-4).all():
        root = sds[:, None] * vectors / np.sqrt(values)
        if np.abs(root @ (gradient @ root))[bounded].max(initial=0) < 0.5:
            return root
    return np.diag(sds)


def _climb(
    density: ValuesAndGradients,
    x: np.ndarray,
    value: float,
    gradient: np.ndarray,
    inverse: np.ndarray,
    bounded: np.ndarray,
    near: float,
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """BFGS, until the mode seems as `near` as so many sds."""
    for _ in range(_MAX_STEPS):
        step = inverse @ gradient
        if gradient @ step < near**2:
            break
        step /= max(1, np.abs(step[bounded]).max(initial=0) / 2)
        if not (found := _backtrack(density, x, value, gradient, step)):
            break
        step, new_value, new_gradient = found
        change = gradient - new_gradient
        if (bend := change @ step) > 0:
            left = np.eye(len(x)) - np.outer(step, change) / bend
            inverse = left @ inverse @ left.T + np.outer(step, step) / bend
        else:
            inverse = 2 * inverse
        x, value, gradient = x + step, new_value, new_gradient
    return x, value, gradient, inverse


def _curvature(
    density: ValuesAndGradients,
    x: np.ndarray,
    gradient: np.ndarray,
    inverse: np.ndarray,
    bounded: np.ndarray,
) -> tuple[np.ndarray, bool, int]:
    """A root of the covariance, by differences of gradients over a share of the expected sds."""
    if not len(x):
        return inverse, True, 0
    sds = np.sqrt(np.diag(inverse))
    sds[bounded] = np.minimum(sds[bounded], 1)
    heights, there = density(x + 1e-3 * np.diag(sds))
    hessian = np.where(np.isfinite(heights)[:, None], (gradient - there) * sds / 1e-3, 0)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    root = sds[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-3))
    return root, bool(values[0] > 1e-3), int(np.abs(vectors[:, 0]).argmax())
