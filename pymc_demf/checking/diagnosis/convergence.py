"""The checks of whether the sampler or approximation itself worked."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import stats

from pymc_demf.checking.diagnosis.refit import Refit
from pymc_demf.inference.fitting.exploration.importance import LEAST_ESS
from pymc_demf.results.draws import SAMPLE_DIMS

_R_HAT, _DIVERGENT = 1.05, 0.02
# Limits in sds of the marginal posterior, which allow for its skewness and for Laplace's error.
_FAR, _NARROW = 4.0, 0.25
_REMEDY = "Use pymc_demf.fit() or pymc_demf.sample()."


def failures(groups: dict[str, xr.Dataset], names: list[str], refit: Refit | None) -> Iterator[str]:
    """Yield a message for each sign that the fitting failed, the most telling first.

    `groups` holds the results, and `names` the variables whose chains to compare. Draws that came
    from neither `fit` nor `sample` are also compared with the hyperparameters' posterior mode,
    which `refit` finds afresh, if it is given.
    """
    posterior, statistics = groups["posterior"], groups.get("sample_stats", xr.Dataset())
    attrs = statistics.attrs
    if "converged" in attrs:
        if not attrs["converged"]:
            yield "`fit` found no clear mode. Use tighter priors, or pymc_demf.sample()."
        if attrs["laplace_bias"] > 1 or 1 < attrs["importance_ess"] < LEAST_ESS:
            yield "`fit` warned that its approximation is poor. Use pymc_demf.sample()."
        return
    for name in (name for name in names if name in posterior and posterior.sizes["chain"] > 1):
        if (worst := _r_hat(posterior[name].transpose(*SAMPLE_DIMS, ...).values)) > _R_HAT:
            yield f"The chains disagree: the R-hat of {name} is {worst:.2f}. {_REMEDY}"
    if "diverging" in statistics and (share := float(statistics["diverging"].mean())) > _DIVERGENT:
        yield f"{share:.0%} of the draws diverged. Use pymc_demf.sample(), which guards against it."
    if refit and "route" not in attrs:
        yield from _far_from(refit, posterior)


def _r_hat(draws: np.ndarray) -> float:
    """Return the largest rank-normalised split R-hat among a variable's elements.

    `draws` has the shape (chain, draw, ...). The statistic is that of Vehtari et al. (2021).
    """
    if (length := draws.shape[1] // 2) < 2:
        return 1.0
    ranks = stats.rankdata(draws[:, : 2 * length].reshape(2 * len(draws) * length, -1), axis=0)
    z = stats.norm.ppf(ranks / (len(ranks) + 1)).reshape(-1, length, ranks.shape[1])
    within = np.maximum(z.var(axis=1, ddof=1).mean(axis=0), 1e-12)
    return float(np.sqrt(1 + z.mean(axis=1).var(axis=0, ddof=1) / within - 1 / length).max())


def _far_from(refit: Refit, posterior: xr.Dataset) -> Iterator[str]:
    """Yield a message for each scalar hyperparameter whose draws in `posterior` look wrong.

    `refit` independently finds the hyperparameters' mode and a Gaussian approximation there. Draws
    look wrong if their median is over four of that Gaussian's sds from the mode, or if their
    interquartile range is under a quarter of the Gaussian's.
    """
    hyperprior, mode = refit.posterior.hyperprior, refit.mode
    if not mode.converged:
        return
    for k, name in enumerate(refit.posterior.plan.model.hyperparameters.names):
        if name not in posterior or posterior[name].ndim > 2:
            continue
        step = mode.sds * (hyperprior.labels == name)
        low, left, best, right, high = (
            float(hyperprior.values(mode.point + z * step)[k])
            for z in (-_FAR, -0.674, 0, 0.674, _FAR)
        )
        lower, median, upper = np.quantile(posterior[name], [0.25, 0.5, 0.75])
        if not min(low, high) <= median <= max(low, high):
            yield (
                f"The fit has failed: it puts {name} at {median:.3g}, and the data put it near "
                f"{best:.3g}. {_REMEDY}"
            )
        elif posterior[name].size > 20 and upper - lower < _NARROW * abs(right - left):
            yield f"The posterior of {name} is far too narrow, as from mean-field ADVI. {_REMEDY}"
