"""The marginal model."""

import warnings
from collections.abc import Sequence

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_demf.inference.marginal.likelihood import (
    MarginalLikelihood,
    marginal_likelihood_of,
    read_limit,
)
from pymc_demf.inference.marginal.op import MarginalLogp


def marginalize(
    model: pm.Model | None = None,
    also: str | Sequence[str | TensorVariable] = (),
    *,
    memory: float | None = None,
) -> pm.Model:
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
    also : names of variables, or "all"
        Further Gaussian variables to integrate out, such as coefficients, random effects and walks.
        "all" takes each that can be, as `fit` does.
    memory : float, optional
        As for `fit`, for each chain or process that evaluates the model.
    """
    model = pm.modelcontext(model)
    names = _names(model, also)
    marginal = marginal_likelihood_of(model, names, read_limit(memory))
    for name in (name for name in names or () if name in marginal.model.hyperparameters.names):
        reason = marginal.model.reasons.get(name, "it is not Gaussian")
        raise ValueError(f"`also` names {name!r}, which cannot be integrated out: {reason}.")
    return marginal_model(marginal)


def marginal_model(marginal: MarginalLikelihood) -> pm.Model:
    """The PyMC model of the parameters, with this likelihood."""
    if faulty := marginal.model.faulty_rows(marginal.model.hyperparameters.start):
        warnings.warn(f"No sampler can start: at the initial values, {faulty}.", stacklevel=3)
    reduced = marginal.model.dependents.model_without_terms()
    parameters = [reduced[name] for name in marginal.model.hyperparameters.names]
    pm.Potential("marginal_likelihood", MarginalLogp(marginal)(*parameters), model=reduced)
    return reduced


def _names(model: pm.Model, also: str | Sequence[str | TensorVariable]) -> list[str] | None:
    """The names in `also`, or None for all."""
    if isinstance(also, str) and also == "all":
        return None
    listed = [also] if isinstance(also, str | TensorVariable) else also
    names, free = [getattr(x, "name", x) for x in listed], [rv.name for rv in model.free_RVs]
    if unknown := [name for name in names if name not in free]:
        raise ValueError(f'`also` names {unknown}. Give "all", or free variables among {free}.')
    return list(map(str, names))
