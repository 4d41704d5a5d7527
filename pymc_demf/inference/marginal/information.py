"""The average information, which approximates the curvature of the likelihood of Gaussian data.

For observations y ~ N(μ, V) and α = V⁻¹(y − μ), the average information of Gilmour, Thompson and
Cullis (1995) is DᵀV⁻¹D, where D has a column ∂μ + ∂V α / √2 for each hyperparameter. It costs one
more solve, is never indefinite, and near the mode is close to the negative Hessian. It only chooses
an optimiser's steps, so it may use finite differences and ignore a field's constraint.
"""

import numpy as np
from scipy import sparse

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.mode import ConditionalMode
from pymc_demf.gmrf.prior.combinations import is_modal
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.modal import Eigenmodes
from pymc_demf.gmrf.prior.scales import scales_at
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.marginal.plan import Plan
from pymc_demf.inference.marginal.posterior import MarginalPosterior

_STEP = 1e-3
BYTES_PER_VALUE = 32
"""The memory of `average_information`, for each hyperparameter and predictor or latent value."""


def has_information(plan: Plan) -> bool:
    """Return whether a model's average information matrix (as in AI-REML) is cheap to compute.

    The data must be Gaussian with independent noise, and there may be no sparse random effects.
    Some field must have ten time knots or more. Every field must have spatial eigenvectors that do
    not depend on the hyperparameters, and that cost less than one factorisation.
    """
    design = plan.model.design
    if design.coupling or all(x.n_knots < 10 for x in design.fields):
        return False
    # The answer decides the search's steps, so it must not depend on the memory that is free.
    flops = sum(min(cost.flops for cost in group.costs.values()) for group in plan.groups)
    cheap = (is_modal(x) and 10 * x.mesh.size**3 < flops for x in design.fields)
    return plan.model.is_quadratic and not design.effects and all(cheap)


def average_information(
    posterior: MarginalPosterior, x: np.ndarray, mode: ConditionalMode
) -> np.ndarray:
    """Return the average information matrix of the unconstrained hyperparameters at the point `x`.

    It approximates the log marginal likelihood's negative Hessian. `mode` is the latent field's
    conditional mode at `x`.
    """
    model, values = posterior.plan.model, posterior.hyperprior.values
    with posterior.plan.limit_blas():
        here, d = _moments(model, values(x), mode), np.empty((len(mode.f), len(x)))
        for i, step in enumerate(_STEP * np.eye(len(x))):
            d[:, i] = (_moments(model, values(x + step), mode) - here) / _STEP
        weighted = mode.posterior.curvature.times(d)
        d -= mode.posterior.solve(weighted).rows
        information = weighted.T @ d
    return (information + information.T) / 2


def _moments(model: LatentGaussianModel, values: Values, mode: ConditionalMode) -> np.ndarray:
    """Return μ − y + V α / √2, up to a constant, for Gaussian data y ~ N(μ, V).

    μ and V are the marginal mean and covariance at the hyperparameter `values`. α = V⁻¹(y − μ) is
    held fixed, at the hyperparameters for which the latent `mode` was found. If D is the result's
    Jacobian in the hyperparameters, the average information matrix is DᵀV⁻¹D.
    """
    design, prior, alpha = model.design, model.prior(values), mode.rows.gradient
    rows = model.likelihood.given(values)(mode.eta)
    weight = rows.curvature.diagonal
    noise = np.divide(1, weight, out=np.zeros_like(alpha), where=weight > 0)
    a = sparse.coo_array(
        (prior.entries, (design.rows, design.columns)), (design.n_rows, design.n_columns)
    )
    scores, thetas = np.split(a.T @ alpha, design.starts[1:-1]), prior.parameters
    fields = map(_covariance_times, design.fields, design.split_parameters(thetas), scores)
    coefficients = np.linalg.lstsq(prior.precision, prior.covariates.T @ alpha, rcond=None)[0]
    v_alpha = a @ np.concatenate(list(fields)) + prior.covariates @ coefficients + noise * alpha
    return prior.offset - noise * rows.gradient + v_alpha / np.sqrt(2)


def _covariance_times(field: Field, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return a field's prior covariance matrix, at its parameters `theta`, times the vector `x`."""
    scales = scales_at(field, field.split(theta))
    root, scale = Eigenmodes(field, scales).root(), 1.0 if scales.scale is None else scales.scale
    return (root.times(root.transpose(x.reshape(field.n_knots, -1) * scale)) * scale).ravel()
