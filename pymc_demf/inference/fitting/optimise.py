"""The mode of a log-density and its curvature, from few evaluations and in any units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

# The values and gradients at rows of points; a value is −inf wherever it cannot be computed.
ValuesAndGradients = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MAX_STEPS = 300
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
        for _ in range(30):
            [new_value], [new_gradient] = density((x + step)[None])
            if new_value >= value + 1e-4 * gradient @ step:
                break
            step /= 3
        else:
            break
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
