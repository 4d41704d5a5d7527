"""How far the log marginal likelihood lies from its Laplace approximation.

Let ℓᵢ exceed its quadratic at the mode by eᵢ(d), let k be a tilt such as the skew, and s the shift
that it causes. The ratio of the two integrals is exp(kᵀs / 2) E[Π exp(eᵢ(dᵢ) − kᵢdᵢ)], where d is
the Gaussian posterior moved by s. The expectation is taken row by row, as in expectation
propagation, and the rows' slopes then add their share through the covariance.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_demf.gmrf.laplace.mode import Mode
from pymc_demf.gmrf.laplace.rows import RowFunction

# In posterior sds. On an even grid the trapezoid rule integrates a Gaussian almost exactly.
_NODES = np.arange(-4.0, 5.0)[:, None]
_LOG_WEIGHTS = -(_NODES**2) / 2 - logsumexp(-(_NODES**2) / 2)


def correction(
    mode: Mode,
    likelihood: RowFunction,
    sd: np.ndarray,
    skew: np.ndarray,
    shift: np.ndarray,
    covariance_times: Callable[[np.ndarray], np.ndarray],
) -> float:
    """What to add to `mode.value`, for rows with these sds, the tilt k and its shift s."""
    rows = mode.rows
    d = np.vstack([np.zeros_like(sd), shift + sd * _NODES])
    there = [rows, *(likelihood(mode.eta + step) for step in d[1:])]
    slopes = np.array([x.slope for x in there]) - rows.slope + rows.weight * d - skew
    bends = rows.weight - np.array([x.weight for x in there])

    def rise(start: int, end: int) -> np.ndarray:
        """Only the sum of ℓ is at hand, so each row's change comes from its derivatives."""
        h = d[end] - d[start]
        return h * (slopes[start] + slopes[end]) / 2 + h**2 * (bends[start] - bends[end]) / 12

    middle, excess = len(d) // 2, np.empty(d.shape)
    excess[middle] = rise(0, middle)
    for k in range(1, middle):
        excess[middle + k] = excess[middle + k - 1] + rise(middle + k - 1, middle + k)
        excess[middle - k] = excess[middle - k + 1] + rise(middle - k + 1, middle - k)
    # Where a derivative overflows, the likelihood itself has vanished.
    terms = np.where(np.isfinite(excess[1:]), excess[1:], -np.inf) + _LOG_WEIGHTS
    pull = (softmax(terms, axis=0) * _NODES).sum(axis=0) / np.maximum(sd, 1e-300)
    shared = pull @ covariance_times(pull) - np.square(pull * sd).sum()
    return float(skew @ shift / 2 + logsumexp(terms, axis=0).sum() + shared / 2)
