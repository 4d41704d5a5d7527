"""Whether the fitting itself worked."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr
from scipy import stats

from pymc_demf.checking.diagnosis.laplace import Laplace
from pymc_demf.results.draws import SAMPLE_DIMS

_R_HAT, _DIVERGENT = 1.05, 0.02
# In sds of the marginal posterior, which allow for its skew and for the Laplace approximation.
_FAR, _NARROW = 4.0, 0.25
_REMEDY = "Use pymc_demf.fit() or pymc_demf.sample()."


def failures(
    groups: dict[str, xr.Dataset], names: list[str], laplace: Callable[[], Laplace] | None
) -> Iterator[str]:
    """What is wrong with the draws of these parameters, most telling first."""
    posterior, statistics = groups["posterior"], groups.get("sample_stats", xr.Dataset())
    attrs = statistics.attrs
    if "converged" in attrs:
        if not attrs["converged"]:
            yield "`fit` found no clear mode. Use tighter priors, or pymc_demf.sample()."
        if attrs["laplace_bias"] > 1 or 1 < attrs["importance_ess"] < 25:
            yield "`fit` warned that its approximation is poor. Use pymc_demf.sample()."
        return
    for name in (name for name in names if name in posterior and posterior.sizes["chain"] > 1):
        if (worst := _r_hat(posterior[name].transpose(*SAMPLE_DIMS, ...).values)) > _R_HAT:
            yield f"The chains disagree: the R-hat of {name} is {worst:.2f}. {_REMEDY}"
    if "diverging" in statistics and (share := float(statistics["diverging"].mean())) > _DIVERGENT:
        yield f"{share:.0%} of the draws diverged. Use pymc_demf.sample(), which guards against it."
    if laplace and "route" not in attrs:
        yield from _far_from(laplace(), posterior)


def _r_hat(draws: np.ndarray) -> float:
    """The worst of a variable's, from the ranks in split chains (Vehtari et al., 2021)."""
    if (length := draws.shape[1] // 2) < 2:
        return 1.0
    ranks = stats.rankdata(draws[:, : 2 * length].reshape(2 * len(draws) * length, -1), axis=0)
    z = stats.norm.ppf(ranks / (len(ranks) + 1)).reshape(-1, length, ranks.shape[1])
    within = np.maximum(z.var(axis=1, ddof=1).mean(axis=0), 1e-12)
    return float(np.sqrt(1 + z.mean(axis=1).var(axis=0, ddof=1) / within - 1 / length).max())


def _far_from(laplace: Laplace, posterior: xr.Dataset) -> Iterator[str]:
    """Hold the draws of scalar parameters against the peak of their marginal posterior."""
    hyperprior, peak = laplace.posterior.hyperprior, laplace.peak
    if not peak.converged:
        return
    for k, name in enumerate(laplace.posterior.marginal.model.hyperparameters.names):
        if name not in posterior or posterior[name].ndim > 2:
            continue
        step = np.linalg.norm(peak.root, axis=1) * (hyperprior.labels == name)
        low, left, best, right, high = (
            float(hyperprior.values(peak.mode + z * step)[k])
            for z in (-_FAR, -0.674, 0, 0.674, _FAR)
        )
        lower, median, upper = np.quantile(posterior[name], [0.25, 0.5, 0.75])
        if not min(low, high) <= median <= max(low, high):
            yield (
                f"The fit has failed: it puts {name} at {median:.3g}, and the data put it near "
                f"{best:.3g}. {_REMEDY}"
            )
        elif posterior[name].size > 20 and upper - lower < _NARROW * abs(right - left):
            yield f"The fit is far too sure of {name}, as mean-field ADVI is. {_REMEDY}"
