"""The marginal model."""

from typing import Any

import pymc as pm

from pymc_demf.inference.analysis.submodel import parameter_model
from pymc_demf.inference.marginal.likelihood import Integral
from pymc_demf.inference.marginal.op import MarginalLikelihood


def marginalize(model: Any = None) -> Any:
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
    integral = Integral(pm.modelcontext(model), with_coefficients=False)
    flat, fields = integral.roles.flat, set(integral.roles.fields)
    free = [name for name in flat.inputs if fields.isdisjoint(flat.lineage([name]) | {name})]
    marginal = parameter_model(integral.roles, free)
    likelihood = MarginalLikelihood(integral)(*(marginal[name] for name in integral.names))
    pm.Potential("marginal_likelihood", likelihood, model=marginal)
    return marginal
