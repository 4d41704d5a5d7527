"""The curvature of the marginal likelihood of Gaussian data, roughly, from one more solve.

For rows y ~ N(μ, V) and α = V⁻¹(y − μ), the average information of Gilmour, Thompson and Cullis
(1995) is DᵀV⁻¹D, where D has a column ∂μ + ∂V α / √2 for each parameter. It is never indefinite,
and near the mode it is about the negative Hessian. It only chooses an optimiser's steps, so it may
take differences for derivatives, and ignore a field's constraint.
"""

import numpy as np
from scipy import sparse

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.mode import ConditionalMode
from pymc_demf.gmrf.prior.combinations import is_modal
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.modal import Modes
from pymc_demf.gmrf.prior.scales import scales_at
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.inference.marginal.posterior import MarginalPosterior

_STEP = 1e-3
BYTES_PER_VALUE = 32
"""What it holds for each parameter, times the rows and the terms' values."""


def has_information(marginal: MarginalLikelihood) -> bool:
    """Whether the data are Gaussian, and V is cheap to apply: through the fields' modes."""
    design = marginal.model.design
    cheap = (is_modal(x) and 10 * x.mesh.size**3 < marginal.flops for x in design.fields)
    return marginal.is_exact and bool(design.fields) and not design.effects and all(cheap)


def average_information(posterior: MarginalPosterior, x: np.ndarray) -> np.ndarray:
    """That in the unconstrained parameters, at x."""
    marginal, values = posterior.marginal, posterior.hyperprior.values
    mode = marginal.mode(values(x))
    with marginal.threads():
        here, d = _moments(marginal, values(x), mode), np.empty((len(mode.f), len(x)))
        for i, step in enumerate(_STEP * np.eye(len(x))):
            d[:, i] = (_moments(marginal, values(x + step), mode) - here) / _STEP
        weighted = mode.posterior.w[:, None] * d
        d -= mode.posterior.solve(weighted).rows
        information = weighted.T @ d
    return (information + information.T) / 2


def _moments(marginal: MarginalLikelihood, values: Values, mode: ConditionalMode) -> np.ndarray:
    """μ − y + V α / √2 at these values, with the α of the `mode`, up to a constant."""
    design, prior, alpha = marginal.model.design, marginal.model.prior(values), mode.rows.gradient
    rows = marginal.model.likelihood.given(values)(mode.eta)
    noise = np.divide(1, rows.weight, out=np.zeros_like(alpha), where=rows.weight > 0)
    a = sparse.coo_array(
        (prior.entries, (design.rows, design.columns)), (design.n_rows, design.n_columns)
    )
    pulls, thetas = np.split(a.T @ alpha, design.starts[1:-1]), prior.parameters
    fields = map(_covariance_times, design.fields, design.split_parameters(thetas), pulls)
    coefficients = np.linalg.lstsq(prior.precision, prior.covariates.T @ alpha, rcond=None)[0]
    spread = a @ np.concatenate(list(fields)) + prior.covariates @ coefficients + noise * alpha
    return prior.offset - noise * rows.gradient + spread / np.sqrt(2)


def _covariance_times(field: Field, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    scales = scales_at(field, field.split(theta))
    root, scale = Modes(field, scales).root(), 1.0 if scales.scale is None else scales.scale
    return (root.times(root.transpose(x.reshape(field.n_knots, -1) * scale)) * scale).ravel()
