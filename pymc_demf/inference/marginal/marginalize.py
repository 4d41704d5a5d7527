"""The marginal model."""

import warnings

import pymc as pm

from pymc_demf.inference.marginal.likelihood import marginal_likelihood_of
from pymc_demf.inference.marginal.op import MarginalLogp


def marginalize(model: pm.Model | None = None) -> pm.Model:
    """A new model without the fields, whose density is the marginal likelihood times the priors.

    It is exact for Gaussian data, and a Laplace approximation for any other likelihood in which
    each row depends on one linear predictor. The gradient is exact in both cases, so `pm.sample`,
    `pm.fit` and `pm.find_MAP` all work. `recover` then draws the fields back.

    Variables keep their names. Those that depend on a field, missing responses among them, leave
    with it and return with `recover`. Any `pm.Data` is taken as it stands now.

    Parameters
    ----------
    model : pm.Model, optional
        By default the model in context. It is not changed.
    """
    marginal = marginal_likelihood_of(pm.modelcontext(model), with_coefficients=False)
    if faulty := marginal.model.faulty_rows(marginal.model.parameters.start):
        warnings.warn(f"No sampler can start: at the initial values, {faulty}.", stacklevel=2)
    reduced = marginal.model.dependents.model_without_terms()
    parameters = [reduced[name] for name in marginal.model.parameters.names]
    pm.Potential("marginal_likelihood", MarginalLogp(marginal)(*parameters), model=reduced)
    return reduced
