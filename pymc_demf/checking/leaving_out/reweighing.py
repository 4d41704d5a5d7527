"""The removal of a group's influence on the hyperparameters, by importance sampling."""

import warnings

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_demf.checking.leaving_out.groups import Grouping
from pymc_demf.results.weights import K_HAT_LIMIT, pareto_smooth

# Pareto smoothing fits a fifth of the draws, and needs five distinct values there.
_FEWEST_DRAWS = 25
_GROUPS_SHOWN = 10


def warn_of_failed_groups(groups: Grouping, log_weights: np.ndarray, z: np.ndarray) -> None:
    """Warn of the `groups` without which the hyperparameters' posterior is far from their draws.

    `log_weights` has the shape (draw, observation), and is the same within each group. `z` holds
    the draws as rows of whitened coordinates.
    """
    by_group, failed = log_weights[:, [rows[0] for rows in groups.observations]], []
    shares = _shares_of_information(by_group, z)
    for label, own, share in zip(groups.labels, by_group.T, shares, strict=True):
        size = 1 / np.square(softmax(own)).sum()
        is_heavy = size < len(own) / 4 and (size < _FEWEST_DRAWS or _smoothed(own)[1] > K_HAT_LIMIT)
        if is_heavy or share > K_HAT_LIMIT:
            failed.append(label)
    if failed:
        shown = ", ".join(map(str, failed[:_GROUPS_SHOWN])) + ", ..." * (
            len(failed) > _GROUPS_SHOWN
        )
        warnings.warn(
            f"The scores of {len(failed)} of the {len(groups.labels)} groups ({shown}) may flatter "
            "the model. Each informs the hyperparameters too strongly to be taken out by "
            "reweighing the draws. Fit the model again without such a group, or have the groups' "
            "own effects integrated out: `estimate_cost` says why a variable is not.",
            stacklevel=4,
        )


def _shares_of_information(log_weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the greatest share that each group has of the information on any hyperparameter.

    It is the greatest curvature of a quadratic in the whitened draws `z` that is fitted to the
    group's column of `log_weights`. For Gaussians it equals the Pareto k, which few draws would
    underestimate. It is zero if there are too few draws for the fit.
    """
    i, j = np.tril_indices(size := z.shape[1])
    if not size or len(z) < 3 * (1 + size + len(i)) or not np.isfinite(log_weights).all():
        return np.zeros(log_weights.shape[1])
    features = np.column_stack([z[:, i] * z[:, j] / (1 + (i == j)), z, np.ones(len(z))])
    curvatures = np.zeros((log_weights.shape[1], size, size))
    curvatures[:, i, j] = np.linalg.lstsq(features, log_weights)[0][: len(i)].T
    return np.linalg.eigvalsh(curvatures)[:, -1]


def shift_to_group_weights(logp: np.ndarray, log_weights: np.ndarray) -> None:
    """Add a constant to each column of `logp`, so that `az.loo` gives its mean under `log_weights`.

    Both have the shape (draw, observation). ArviZ would weigh the draws by an observation's own
    density, which leaves the rest of its group in the hyperparameters.
    """
    wanted = logsumexp(logp + log_weights, axis=0) - logsumexp(log_weights, axis=0)
    for own, target in zip(logp.T, wanted, strict=True):
        if np.isfinite(own).all():
            own += target - logsumexp(own, b=_smoothed(-own)[0])


def _smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return normalised weights and their Pareto k, which is NaN if too few differ to smooth."""
    tail = np.sort(log_weights)[-int(min(len(log_weights) / 5, 3 * len(log_weights) ** 0.5)) :]
    if len(log_weights) < _FEWEST_DRAWS or np.ptp(tail) < 1e-6:
        return softmax(log_weights), np.nan
    with np.errstate(all="ignore"):
        return pareto_smooth(log_weights)
