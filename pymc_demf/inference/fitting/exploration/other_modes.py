"""The search for further modes of the hyperparameters' posterior.

A scale, such as an sd or a range, seldom has two. The sign of a loading, a phase or a threshold
often has. The model's graph tells which is which.
"""

import numpy as np

from pymc_demf.inference.analysis.variables import Hyperprior
from pymc_demf.inference.fitting.exploration.evaluations import Evaluations
from pymc_demf.inference.fitting.exploration.optimise import PosteriorMode, climb

APART = 4.0
"""Two modes count as distinct if some hyperparameter differs between them by this many sds."""
_N_PROBES, _MAX_CLIMBS = 8, 3
# A mode whose log-density lies this far below the highest has no mass to speak of.
_NEGLIGIBLE = 10.0


def other_modes(
    evaluations: Evaluations, mode: PosteriorMode, within: float
) -> list[PosteriorMode]:
    """Return the local modes, besides `mode`, that a few distant evaluations lead to.

    Each is located `within` that many sds, and is given the covariance of `mode`. A search starts
    from the highest few probes whose gradients do not lead back to a known mode.
    """
    hyperprior = evaluations.posterior.hyperprior
    if not (mode.converged and len(probes := _probes(hyperprior, mode))):
        return []
    logp, gradients = evaluations.gradients(probes)
    scores, away = gradients @ mode.root, np.linalg.solve(mode.root, (probes - mode.point).T).T
    # Beneath a single concave peak, the slope times the distance is at least the drop in height.
    slopes, drops = -(scores * away).sum(axis=1), mode.logp - logp
    near_a_peak = drops - np.square(scores).sum(axis=1) / 2 < _NEGLIGIBLE
    promising = np.isfinite(logp) & ((slopes < 0) | (near_a_peak & (slopes < drops / 2 + 1)))
    found = [mode]
    for x in probes[promising][np.argsort(drops[promising])][:_MAX_CLIMBS]:
        if all(_is_apart(x, other) for other in found):
            x, _ = climb(evaluations.gradients, x, mode.root, hyperprior.is_transformed, within)
            x = _nearest_turn(x, mode, hyperprior)
        if all(_is_apart(x, other) for other in found):
            found.append(mode._replace(point=x, logp=evaluations.gradients(x[None])[0][0]))
    return found[1:]


def _is_apart(x: np.ndarray, mode: PosteriorMode) -> bool:
    """Return whether the point `x` is too far from `mode` to belong to it."""
    return bool((np.abs(x - mode.point) > APART * mode.sds).any())


def _nearest_turn(x: np.ndarray, mode: PosteriorMode, hyperprior: Hyperprior) -> np.ndarray:
    """Return the point `x` with each angle moved by whole turns to within half a turn of `mode`."""
    return x - 2 * np.pi * np.round((x - mode.point) / (2 * np.pi)) * hyperprior.is_angle


def _probes(hyperprior: Hyperprior, mode: PosteriorMode) -> np.ndarray:
    """Return as rows the points, far from `mode`, at which to look for another.

    Each variable that may be negative is tried with the other sign, and so are all of them
    together. Each coordinate that acts as a phase or a threshold is tried across its prior.
    """
    signed, labels = hyperprior.is_signed, hyperprior.labels
    masks = [signed, *(signed & (labels == name) for name in dict.fromkeys(labels))]
    points = [np.where(mask, -mode.point, mode.point) for mask in np.unique(masks, axis=0)]
    for i in np.flatnonzero(hyperprior.is_location).tolist():
        points += list(_across_prior(hyperprior, mode, i))
    turned = (_nearest_turn(x, mode, hyperprior) for x in points)
    return np.array([x for x in turned if _is_apart(x, mode)])


def _across_prior(hyperprior: Hyperprior, mode: PosteriorMode, i: int) -> np.ndarray:
    """Return copies of the `mode` as rows, with the coordinate `i` at quantiles of its prior.

    That prior is tabulated up to ten thousand posterior sds from the mode, or over one turn.
    """
    direction = np.eye(len(mode.point))[i]
    even = np.linspace(-1, 1, 101)
    grid = np.pi * even if hyperprior.is_angle[i] else mode.sds[i] * np.sinh(10 * even)
    logp = np.array([hyperprior.logp(mode.point + step * direction) for step in grid])
    mass = np.exp(np.nan_to_num(logp - np.nanmax(logp), nan=-np.inf)) * np.gradient(grid)
    shares = (np.arange(_N_PROBES) + 0.5) / _N_PROBES
    steps = np.interp(shares * mass.sum(), np.cumsum(mass) - mass / 2, grid)
    return mode.point + np.outer(steps, direction)
