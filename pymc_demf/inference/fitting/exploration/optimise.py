"""A quasi-Newton search for a log-density's mode and curvature, in few evaluations and any units.

It is BFGS with a backtracking line search. Given a hint of the curvature, it is Fisher scoring.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

# A function from rows of points to their log-densities, which may be −inf, and their gradients.
ValuesAndGradients = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# A function from a point to an approximation of the negative Hessian there.
Hint = Callable[[np.ndarray], np.ndarray]

_MAX_STEPS, _MAX_HINTS, _MAX_RESTARTS = 100, 12, 6
# Over so short a step in a log, the curvature hardly changes.
_SHORT = 0.3
# A measured curvature is trusted if it lies within these multiples of the expected one.
_FLATTEST, _SHARPEST = 0.02, 6.0
# A point whose log-density is this much lower says little about the curvature at the mode.
_DEEPEST = 20.0


class PosteriorMode(NamedTuple):
    """The mode of the hyperparameters' posterior, and the Gaussian approximation around it.

    That approximation is x = `point` + `root` z, for a standard normal vector z.
    """

    point: np.ndarray
    logp: float
    root: np.ndarray  # a square root of the covariance
    converged: bool  # whether the optimiser reached a mode with negative definite curvature
    flattest: int  # the coordinate that is most to blame if it did not

    @property
    def sds(self) -> np.ndarray:
        """Each coordinate's standard deviation under the Gaussian approximation."""
        return np.linalg.norm(self.root, axis=1)


def find_posterior_mode(
    density: ValuesAndGradients,
    start: np.ndarray,
    is_transformed: np.ndarray,
    within: float = 0.01,
    hint: Hint | None = None,
    on_simplex: ValuesAndGradients | None = None,
) -> PosteriorMode:
    """Return the mode of a log-density and the Gaussian approximation there.

    The search climbs from `start` until the mode seems to lie `within` that many sds. The gradients
    on a simplex three times as wide then measure the curvature, and refine the mode. If they
    contradict the search, it goes on from there. `on_simplex` evaluates those points in place of
    `density`. `is_transformed` marks the log and logit coordinates, which have no units.
    """
    x, root = start, _initial_root(density, start, is_transformed)
    for _ in range(_MAX_RESTARTS):
        x, root = climb(density, x, root, is_transformed, within, hint)
        mode = _measured(on_simplex or density, x, root, 3 * within)
        if mode.converged:
            break
        root, hint = mode.root, None
    return mode if mode.converged else mode._replace(point=x)


def climb(
    density: ValuesAndGradients,
    x: np.ndarray,
    root: np.ndarray,
    is_transformed: np.ndarray,
    within: float,
    hint: Hint | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise a log-density from `x`, until its mode seems to be `within` that many sds.

    Return the last point, and an updated `root`: a square root of the inverse negative Hessian.
    `is_transformed` marks the log and logit coordinates, whose steps are limited. A `hint` of the
    curvature may be given only if every coordinate is one of those.
    """
    ([value], [gradient]), (step, change) = density(x[None]), np.zeros((2, len(x)))
    for count in range(_MAX_STEPS):
        hinted = _root_from_hint(hint(x)) if hint and count < _MAX_HINTS else None
        root = root if hinted is None else hinted
        if count and (hinted is None or np.abs(step).max() < _SHORT):
            root = _updated(root, step, change)
        if np.linalg.norm(score := gradient @ root) < within:
            break
        if hinted is None:
            step = root @ score
            step = step / max(1, np.abs(step[is_transformed]).max(initial=0) / 1.5)
        else:
            step = _scoring_step(root, gradient)
        for _ in range(20):  # Armijo's rule
            [new_value], [new_gradient] = density((x + step)[None])
            if new_value >= value + 1e-4 * gradient @ step:
                break
            step = step / 3
        else:
            break
        x, value, gradient, change = x + step, new_value, new_gradient, gradient - new_gradient
    return x, root


def _initial_root(
    density: ValuesAndGradients, x: np.ndarray, is_transformed: np.ndarray
) -> np.ndarray:
    """Return a diagonal matrix of the sds with which a search for the mode begins at `x`.

    A coordinate that `is_transformed` gets an sd that makes its first step at most 1/2. Any other
    has unknown units, so the log-`density`'s curvature in it is measured by a finite difference.
    """
    _, [gradient] = density(x[None])
    sds = np.maximum(2 * np.abs(gradient), 1) ** -0.5
    for i in np.flatnonzero(~is_transformed):
        step, sds[i] = 0.05 * (abs(x[i]) or 1), 1
        for _ in range(12):
            [value], [there] = density(x + step * np.eye(1, len(x), i))
            change = abs(gradient[i] - there[i]) * step if np.isfinite(value) else np.inf
            if 1e-6 < change < 100:
                sds[i] = step / np.sqrt(change)
                break
            step *= 100 if change < 1 else 0.03
    return np.diag(sds)


def _root_from_hint(information: np.ndarray) -> np.ndarray | None:
    """Return a square root of the covariance that an `information` matrix implies, or None."""
    if not np.isfinite(information).all():
        return None
    values, vectors = np.linalg.eigh(information + np.eye(len(information)))  # with the priors
    return vectors / np.sqrt(values) if values[0] > 0 else None


def _updated(root: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the covariance's square `root` after the BFGS update for one `step`.

    `change` is the fall in the gradient over that step. The update is damped as in Powell (1978),
    so that the curvature along the step falls to no less than a fifth.
    """
    s, y = np.linalg.solve(root, step), change @ root
    if s @ y < 0.2 * (s @ s):
        y = s + (y - s) * 0.8 * (s @ s) / (s @ s - s @ y)
    return root + np.outer(step, s / np.sqrt(s @ s * (s @ y)) - y / (s @ y))


def _scoring_step(root: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Return a Newton ascent step, given the `gradient` and a square `root` of the covariance.

    It is damped until no coordinate moves by more than 1. A moderate step is then lengthened,
    because Newton's method undershoots when it raises the log of an sd that is too small.
    """
    (vectors, sds, _), damping = np.linalg.svd(root), 0.0
    while np.abs(step := vectors @ (gradient @ vectors / (sds**-2 + damping))).max() > 1:
        damping = 1.3 * damping + 0.1
    # For the log of an sd that is too small, Newton's step is some s < 1/2 where −log(1 − 2s) / 2
    # would be right. So the step is lengthened as if its leading coordinate were such a log.
    leading = step[(step * gradient).argmax()]
    return step * (-np.log1p(-2 * leading) / (2 * leading) if 0.1 < leading < 0.49 else 1)


def _measured(
    density: ValuesAndGradients, x: np.ndarray, root: np.ndarray, radius: float
) -> PosteriorMode:
    """Return the mode and covariance that the gradients on a simplex around `x` imply.

    The simplex is regular under the expected covariance, whose square root is `root`. Its corners
    lie `radius` sds away, or nearer if the log-`density` is far lower there. The result is marked
    as converged if it agrees roughly with what was expected.
    """
    if not (k := len(x)):
        return PosteriorMode(x, density(x[None])[0][0], root, True, 0)
    corners = np.vstack([np.zeros(k), linalg.helmert(k + 1).T * np.sqrt(1 + 1 / k)])
    # Unlike other square roots, the triangular one does not depend on the coordinates' units.
    root = np.linalg.qr(root.T, "r").T
    root = root * np.sign(np.diag(root))
    for z in (radius * corners / 4**i for i in range(6)):
        logp, gradients = density(x + z @ root.T)
        if is_near := logp.min() > logp[0] - _DEEPEST:
            break
    scores = gradients @ root
    hessian = np.linalg.lstsq(z[1:], scores[0] - scores[1:], rcond=None)[0]
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 if is_near else np.eye(k))
    root = root @ vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST))
    score = gradients[0] @ root
    agrees = values[0] > _FLATTEST and values[-1] < _SHARPEST and score @ score < radius**2
    top, flattest = logp[0] + agrees * score @ score / 2, int(np.abs(vectors[:, 0]).argmax())
    return PosteriorMode(x + root @ score, top, root, bool(is_near and agrees), flattest)
