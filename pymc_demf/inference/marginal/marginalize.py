"""The marginal model: a PyMC model of the hyperparameters, with the fields integrated out."""

import gc
import warnings
from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_demf.formulas.formula import warn_of_small_scales
from pymc_demf.inference.analysis.description import describe
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.inference.marginal.op import MarginalLogp
from pymc_demf.inference.marginal.plan import Plan, make_plan, read_limit
from pymc_demf.model.misleading import warn_of_misleading_densities
from pymc_demf.ops.forgetting import forget_with


def marginalize(
    model: pm.Model | None = None,
    also: str | Sequence[str | TensorVariable] = (),
    *,
    memory: float | None = None,
) -> pm.Model:
    """Return a new PyMC model in which the fields are integrated out.

    Its density is the marginal likelihood times the priors. That is exact for Gaussian data, and a
    Laplace approximation for any other likelihood that is smooth in the linear predictors. The
    gradient is exact in both cases, so `pm.sample`, `pm.fit` and `pm.find_MAP` all work. `recover`
    then draws the fields.

    Variables keep their names. Those that depend on a field, including missing responses, are
    removed with it and restored by `recover`. Any `pm.Data` is fixed at its current value.

    Parameters
    ----------
    model : pm.Model, optional
        The model with fields, which is not changed. By default, the model in context.
    also : sequence of variables or their names, or "all", optional
        Further Gaussian variables to integrate out, such as fixed effects, random effects and
        random walks. "all" takes every one that can be integrated out, except that one in a linear
        predictor without a field, such as the log of a noise sd, must be named.
    memory : float, optional
        The bytes that each chain or process may use to evaluate the model. By default, what is
        free. A lower limit costs time, never accuracy.

    Returns
    -------
    pm.Model
        The model of the remaining variables, with a Potential named "marginal_likelihood".

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> rng = np.random.default_rng(0)
    >>> xy = rng.uniform(size=(60, 2))
    >>> y = np.sin(4 * xy[:, 0]) + rng.normal(0, 0.3, 60)
    >>> mesh = demf.Mesh.from_points(xy, max_edge=0.3, offset=0.5, cutoff=0.15)
    >>> with pm.Model() as model:
    ...     sigma = demf.PCSigma("sigma", upper=3, prob=0.05)
    ...     u = demf.Matern("u", mesh, sigma=sigma, range_space=1)
    ...     _ = pm.Normal("y", pm.Normal("level") + demf.project(u, xy), 0.3, observed=y)
    >>> demf.marginalize(model).free_RVs
    [sigma, level]
    >>> demf.marginalize(model, also="all").free_RVs
    [sigma]
    """
    model = pm.modelcontext(model)
    names, limit = _names(model, also), read_limit(memory)
    plan = make_plan(describe(model, names, np.inf), limit)
    plan.require_memory()
    for name in (name for name in names or () if name in plan.model.hyperparameters.names):
        reason = plan.model.reasons.get(name, "it is not Gaussian")
        raise ValueError(f"`also` names {name!r}, which cannot be integrated out: {reason}.")
    warn_of_misleading_densities(model)
    warn_of_small_scales(model)
    return marginal_model(plan)


def marginal_model(plan: Plan) -> pm.Model:
    """Return a PyMC model of the hyperparameters, whose likelihood is the Laplace approximation.

    Warn if its density is not finite at the initial values.
    """
    if faulty := plan.model.describe_non_finite(plan.model.hyperparameters.start):
        warnings.warn(f"No sampler can start: at the initial values, {faulty}.", stacklevel=3)
    reduced = plan.model.dependents.model_without_terms()
    hyperparameters = [reduced[name] for name in plan.model.hyperparameters.names]
    logp = MarginalLogp(LaplaceMemo(plan))(*hyperparameters)
    pm.Potential("marginal_likelihood", logp, model=reduced)
    forget_with(reduced)
    # Numba's finalisers keep a discarded model alive through one collection, so run that now.
    gc.collect()
    return reduced


def _names(model: pm.Model, also: str | Sequence[str | TensorVariable]) -> list[str] | None:
    """Return the variable names in `marginalize`'s argument `also`, or None if it is "all".

    Raise ValueError for any that is not a free variable of the model.
    """
    if isinstance(also, str) and also == "all":
        return None
    listed = [also] if isinstance(also, str | TensorVariable) else also
    names, free = [getattr(x, "name", x) for x in listed], [rv.name for rv in model.free_RVs]
    if unknown := [name for name in names if name not in free]:
        raise ValueError(f'`also` names {unknown}. Give "all", or free variables among {free}.')
    return list(map(str, names))
