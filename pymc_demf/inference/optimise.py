"""The mode of a log-density and its curvature, from few evaluations and in any units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Returns the value and the gradient; the value is −inf wherever it cannot be computed.
Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MAX_STEPS = 300
_MAX_RESTARTS = 4


class Peak(NamedTuple):
    """The Gaussian approximation at a mode: x = `mode` + `root` z."""

    mode: np.ndarray
    root: np.ndarray
    converged: bool
    flattest: int  # the coordinate that is most to blame if it did not


def find_peak(density: Density, start: np.ndarray, bounded: np.ndarray) -> Peak:
    """BFGS, restarted from the measured curvature until the mode lies within 0.05 sd.

    `bounded` marks log and logit coordinates, whose unit is known: they move by 2 at most a step.
    """
    x, (value, gradient) = start, density(start)
    root = np.diag([_scale(density, x, gradient, i, bounded[i]) for i in range(len(x))])
    root = root.reshape(len(x), len(x))
    for _ in range(_MAX_RESTARTS):
        x, value, gradient, inverse = _climb(density, x, value, gradient, root @ root.T, bounded)
        root, concave, flattest = _curvature(density, x, gradient, inverse, bounded)
        if converged := concave and np.linalg.norm(gradient @ root) < 0.05:
            break
    return Peak(x, root, bool(converged), flattest)


def _scale(density: Density, x: np.ndarray, gradient: np.ndarray, i: int, bounded: bool) -> float:
    """About one conditional sd along a coordinate, by probing until the step suits it."""
    step = 0.05 if bounded else 0.05 * abs(x[i]) or 0.05
    for _ in range(12):
        value, there = density(x + step * np.eye(len(x))[i])
        bend = abs(there[i] - gradient[i]) * step if np.isfinite(value) else np.inf
        if bounded and np.isfinite(bend):
            return step / max(np.sqrt(bend), step)
        if 1e-6 < bend < 100:
            return step / np.sqrt(bend)
        step *= 100 if bend < 1 else 0.03
    return step


def _climb(
    density: Density,
    x: np.ndarray,
    value: float,
    gradient: np.ndarray,
    inverse: np.ndarray,
    bounded: np.ndarray,
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    for _ in range(_MAX_STEPS):
        step = inverse @ gradient
        if gradient @ step < 1e-4:
            break
        step /= max(1, np.abs(step[bounded]).max(initial=0) / 2)
        for _ in range(30):
            new_value, new_gradient = density(x + step)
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
    density: Density, x: np.ndarray, gradient: np.ndarray, inverse: np.ndarray, bounded: np.ndarray
) -> tuple[np.ndarray, bool, int]:
    """A root of the covariance, by differences of gradients over a share of the expected sds."""
    if not len(x):
        return inverse, True, 0
    sds = np.sqrt(np.diag(inverse))
    sds[bounded] = np.minimum(sds[bounded], 1)
    hessian = np.eye(len(x))
    for i, step in enumerate(1e-3 * np.diag(sds)):
        value, there = density(x + step)
        hessian[i] = (gradient - there) * sds / 1e-3 if np.isfinite(value) else 0
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    root = sds[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-3))
    return root, bool(values[0] > 1e-3), int(np.abs(vectors[:, 0]).argmax())
