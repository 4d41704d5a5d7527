"""An estimate of the error in the Laplace approximation to the log marginal likelihood.

Let eᵢ(d) be the remainder of observation i's log-likelihood after its quadratic expansion, at a
distance d from the mode. Let k be a linear tilt of the log-density, such as the skewness term, and
s the shift in the linear predictors that it causes. The exact marginal likelihood over its
approximation is then exp(kᵀs / 2) E[Π exp(eᵢ(dᵢ) − kᵢdᵢ)], where d follows the Gaussian
approximation shifted by s. The expectation is taken for one observation at a time, as in
expectation propagation (Minka, 2001). A second-order term then accounts for the covariances between
the linear predictors. An observation that depends on several predictors is integrated over them
all together.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction
from pymc_demf.gmrf.laplace.local import Neighbourhood, normal_rule
from pymc_demf.gmrf.laplace.mode import ConditionalMode
from pymc_demf.gmrf.solvers.curvature.matrices import CoupledCurvature

# The quadrature nodes are in posterior sds. They are evenly spaced because the trapezoid rule then
# integrates a Gaussian almost exactly.
_NODES = np.arange(-4.0, 5.0)[:, None]
_LOG_WEIGHTS = -(_NODES**2) / 2 - logsumexp(-(_NODES**2) / 2)
# A factor's linear part is removed in a few steps, until it moves the mean by under so many sds.
_CENTRING_STEPS, _CENTRED = 8, 0.25


def correction(
    mode: ConditionalMode,
    likelihood: LikelihoodFunction,
    sd: np.ndarray,
    skew: np.ndarray,
    shift: np.ndarray,
    covariance_times: Callable[[np.ndarray], np.ndarray],
) -> float:
    """Estimate the exact log marginal likelihood minus its Laplace approximation, `mode.value`.

    `sd` holds the posterior sds of the linear predictors, `skew` the coefficients of a linear term
    that is added to their log-density to allow for skewness, and `shift` the change in their mean
    that this term causes. `covariance_times` multiplies a vector by their posterior covariance
    matrix. The likelihood's Hessian must be diagonal.
    """
    rows, weight, eta = mode.rows, mode.rows.curvature.diagonal, mode.eta
    d = np.vstack([np.zeros_like(sd), shift + sd * _NODES])
    at_nodes = [rows, *(likelihood(eta + step) for step in d[1:])]
    gradients = np.array([x.gradient for x in at_nodes])
    curvatures = np.array([x.curvature.diagonal for x in at_nodes])

    def increment(start: int, end: int) -> np.ndarray:
        """Return each observation's change in r between the quadrature nodes `start` and `end`.

        r is its log-likelihood, minus the quadratic expansion at the mode and a linear term for
        skewness. Only the total log-likelihood is available, so the change is integrated from
        derivatives.
        """
        h, ends = d[end] - d[start], [start, end]
        expansion = rows.gradient + skew - weight * (d[start] + d[end]) / 2
        return h * (_gradient_over_step(h, gradients[ends], curvatures[ends]) - expansion)

    middle, excess = len(d) // 2, np.empty(d.shape)
    excess[middle] = increment(0, middle)
    for k in range(1, middle):
        excess[middle + k] = excess[middle + k - 1] + increment(middle + k - 1, middle + k)
        excess[middle - k] = excess[middle - k + 1] + increment(middle - k + 1, middle - k)
    # Where a derivative overflows, the likelihood itself is numerically zero.
    log_terms = np.where(np.isfinite(excess[1:]), excess[1:], -np.inf) + _LOG_WEIGHTS
    # An sd is zero if coefficients with complete separation account for all of the variance.
    least = 1e-6 * np.sqrt(mode.posterior.variances) + 1e-300
    log_totals, masses = _normalised(log_terms)
    mean_gradient = _NODES[:, 0] @ masses / np.maximum(sd, least)
    cross_terms = (
        mean_gradient @ covariance_times(mean_gradient) - np.square(mean_gradient * sd).sum()
    )
    return float(skew @ shift / 2 + log_totals.sum() + cross_terms / 2)


def _normalised(log_terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of each column's sum of exp(`log_terms`), and each term's share of that."""
    terms = np.exp(log_terms - (largest := log_terms.max(axis=0)))
    totals = terms.sum(axis=0)
    return largest + np.log(totals), terms / totals


def _gradient_over_step(h: np.ndarray, gradients: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """Return the mean of a log-likelihood's gradient over steps `h`, from its values at both ends.

    Where the negative second derivatives `curvatures` are positive, they are taken to change
    exponentially in between. That is exact under a log link, where a cubic would overshoot without
    bound. Elsewhere the log-likelihood is taken to be a quartic.
    """
    growth = np.log(curvatures[1] / curvatures[0])
    share = np.where(np.abs(growth) < 1e-4, 0.5 - growth / 12, 1 / growth - 1 / np.expm1(growth))
    exponential = gradients[0] + share * (gradients[1] - gradients[0])
    if (is_concave := curvatures > 0).all():
        return exponential
    quartic = gradients.mean(axis=0) + h * (curvatures[1] - curvatures[0]) / 12
    return np.where(is_concave.all(axis=0), exponential, quartic)


def coupled_correction(
    mode: ConditionalMode,
    around: Neighbourhood,
    skew: np.ndarray,
    shift: np.ndarray,
    covariance_times: Callable[[np.ndarray], np.ndarray],
) -> float:
    """Estimate the exact log marginal likelihood minus `mode.value`, if predictors are joined.

    `around` is the Gaussian approximation, whose mean the linear term `skew` has moved by `shift`.
    `covariance_times` multiplies a vector by the linear predictors' posterior covariance matrix.
    """
    expansion, curvature = mode.rows.coupled, mode.rows.curvature
    assert expansion is not None
    assert isinstance(curvature, CoupledCurvature)
    total, slopes = -skew @ shift / 2, np.zeros(curvature.coupling.n_arguments)
    for batch in expansion.factor_batches:
        local, (nodes, log_weights) = (
            around.local(batch, expansion.factors),
            normal_rule(batch.size),
        )
        gradient, weight, _ = local.derivatives
        at = local.shift + nodes[:, None]
        remainders = np.array([local.change(x + local.offset) for x in at])
        remainders -= np.einsum("nia,ia->ni", at + local.offset, gradient)
        remainders += np.einsum("ina,nia->ni", at.swapaxes(0, 1) @ weight, at) / 2
        log_terms = np.where(np.isfinite(remainders), remainders, -np.inf) + log_weights[:, None]
        # Each factor gives up the linear part of its remainder, which is integrated exactly below.
        linear = np.zeros_like(gradient)
        for _ in range(_CENTRING_STEPS):
            log_totals, mass = _normalised(log_terms - nodes @ linear.T)
            mean = mass.T @ nodes
            slope = linear + mean
            if np.abs(mean).max() < _CENTRED:
                break
            spread = mass.T @ np.square(nodes).sum(axis=1) - np.square(mean).sum(axis=1)
            linear = linear + mean / np.maximum(spread - batch.size + 1, 1)[:, None]
        total += log_totals.sum() - np.square(mean).sum() / 2
        np.add.at(slopes, batch.arguments, np.einsum("iab,ia->ib", local.whitening, slope))
    rest = curvature.to_predictors(slopes) - skew
    return float(total + rest @ covariance_times(rest) / 2)
