"""Classification of a model's free variables as latent Gaussian terms or hyperparameters."""

from collections.abc import Container, Set
from dataclasses import dataclass
from math import prod

import pytensor.scalar as ps
from pytensor.graph.traversal import ancestors

from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.kinds import NotIntegrable, TermPrior, is_gaussian, prior_of_term
from pymc_demf.inference.analysis.linear.affine import AffineForms, affine_forms
from pymc_demf.model.project import is_field
from pymc_demf.ops.compat import PRODUCT_OPS, is_random

# A Gaussian variable with fewer values than this is better left as a hyperparameter, if the data
# that inform it depend on no field.
LARGE_TERM = 10


class NotLatentGaussian(ValueError):
    """An error raised if a model is not a latent Gaussian model whose fields can be integrated out.

    Its attribute `reason` gives the cause as a clause, for use in other messages.
    """

    reason = "the model has no field that can be integrated out"


def refusal(name: str, reason: str, remedy: str = "") -> NotLatentGaussian:
    """Return an error saying that the variable `name` prevents integrating the fields out.

    `reason` is a predicate that follows the name, such as "is discrete". `remedy` is optional
    advice, in whole sentences that end with a space.
    """
    error = NotLatentGaussian(
        f"The fields cannot be integrated out, because {name!r} {reason}. {remedy}"
        "pm.sample() still works on this model, and so does pymc_demf.sample()."
    )
    error.reason = f"{name!r} {reason}"
    return error


@dataclass(frozen=True, eq=False)
class Roles:
    """The variables that the data inform, grouped by their role in a latent Gaussian model.

    Each group is in the model's order.
    """

    terms: dict[str, TermPrior | None]  # each latent Gaussian term's prior; None for a field
    hyperparameters: list[str]  # the other free variables
    reasons: dict[str, str]  # by name, why a Gaussian variable could not be integrated out
    likelihood_names: list[str]  # the observed variables and Potentials that depend on a term
    affine: AffineForms  # the linear predictors through which they depend on the terms


def assign_roles(
    flat: FlatModel,
    also: Container[str] | None,
    without_fields: bool,
    apart: Set[str],
    host: str | None = None,
) -> Roles:
    """Split the free variables that the data inform into latent Gaussian ones and hyperparameters.

    The latent ones are the Matérn fields of the model `flat`, and those Gaussian variables named in
    `also` (None names all) that can be integrated out. A variable that enters an observed variable
    with no field stays a hyperparameter, unless `without_fields` is true and that observed variable
    depends on a latent one with at least `LARGE_TERM` values. So does one in a linear
    predictor that has no field, unless that predictor has a variable named in `apart`. The result
    also has the linear predictors, and the reason why each rejected variable is not integrated out.

    In a model without fields, the Gaussian variable `host` plays their part.
    """
    upstream = flat.free_ancestors(flat.likelihood_names)
    informed = [name for name in flat.inputs if name in upstream]
    fields = [name for name in informed if is_field(flat.model[name])]
    hosts = [host] if host else fields
    with_fields = [name for name in flat.likelihood_names if flat.parents(name).intersection(hosts)]
    if not hosts:
        name = next(filter(is_field, flat.model.free_RVs)).name
        raise refusal(name, "influences no observed variable")
    _require_integrable(flat, informed, fields, with_fields)
    priors: dict[str, TermPrior] = {}
    reasons: dict[str, str] = {}
    for name in informed:
        if is_gaussian(flat.model[name]) and (also is None or name in also):
            try:
                priors[name] = prior_of_term(flat, name)
            except NotIntegrable as error:
                reasons[name] = str(error)
    while True:
        if host and host not in priors:
            raise NotIntegrable(f"{host!r} cannot be, because {reasons[host]}")
        large = {
            name for name in priors if without_fields and prod(flat.shapes[name]) >= LARGE_TERM
        }
        likelihood_names = [
            name
            for name in flat.likelihood_names
            if name in with_fields or (name in flat.observed and flat.parents(name) & large)
        ]
        if not (rejected := _needed_elsewhere(flat, priors, informed, likelihood_names)):
            terms = {
                name: priors.get(name) for name in informed if name in priors or name in fields
            }
            affine = affine_forms(flat, terms, likelihood_names)
            if not (rejected := _not_linear(flat, affine, hosts, with_fields, apart)):
                hyperparameters = [name for name in informed if name not in terms]
                return Roles(terms, hyperparameters, reasons, likelihood_names, affine)
        reasons |= rejected
        priors = {name: prior for name, prior in priors.items() if name not in rejected}


def choose_host(flat: FlatModel, also: Container[str] | None) -> str:
    """Return the Gaussian variable that is to play a field's part in a model that has none.

    It is one of those named in `also` (None names all). It is chosen so that the terms added to it,
    and their linear predictors, have the most values: a regression's coefficients are preferred to
    the log of its noise sd. Raise `NotLatentGaussian` if none can be integrated out.
    """
    informed, sizes, reasons = flat.free_ancestors(flat.likelihood_names), {}, []
    names = [name for name in flat.inputs if name in informed and is_gaussian(flat.model[name])]
    seen = set() if also is None else {name for name in names if name not in also}
    for name in sorted(names, key=lambda name: -prod(flat.shapes[name])):
        if name in seen:
            continue
        try:
            roles = assign_roles(flat, also, False, set(), name)
        except NotIntegrable as error:
            reasons.append(f" {error}.")
            continue
        if roles.affine.predictors:
            shapes = [flat.shapes[x] for x in roles.terms]
            shapes += map(flat.examples.shape, roles.affine.predictors)
            sizes[name], seen = sum(map(prod, shapes)), seen | set(roles.terms)
    if sizes:
        return max(sizes, key=sizes.__getitem__)
    advice = 'Pass also="all".' if names and also == [] else "Use pm.sample()."
    raise NotLatentGaussian(
        "`model` has no DEMF or Matern, and no other Gaussian variable is integrated out."
        f"{''.join(reasons)} {advice}"
    )


def _require_integrable(
    flat: FlatModel, informed: list[str], fields: list[str], likelihood_names: list[str]
) -> None:
    """Raise `NotLatentGaussian` if the model's structure prevents integrating out the fields.

    That is so if the prior of a free variable in `informed` depends on one of the `fields`, or if a
    variable in `likelihood_names` is no distribution or is observed in minibatches.
    """
    for name in informed:
        for field in flat.parents(name).intersection(fields):
            raise refusal(name, f"is a free variable whose prior depends on the field {field!r}")
    for name in likelihood_names:
        if name in flat.observed and not is_random(flat.nodes[name]):
            raise refusal(
                name,
                "is an observed expression of a random variable, not a distribution",
                "Observe a distribution whose parameters hold the fields, such as pm.Normal. ",
            )
        if "Minibatch" in type(flat.nodes[name].owner.op).__name__:
            raise refusal(name, "is observed in minibatches", "Pass all its observations at once. ")


def _needed_elsewhere(
    flat: FlatModel, priors: dict[str, TermPrior], informed: list[str], likelihood_names: list[str]
) -> dict[str, str]:
    """Return the Gaussian variables that cannot be integrated out because others depend on them.

    The result maps names to reasons. The candidates are the keys of `priors`. One is rejected if it
    enters a candidate's precision, the prior of a non-candidate free variable named in `informed`,
    or an observed variable or Potential of the model `flat` that is not in `likelihood_names`.
    """
    rejected: dict[str, str] = {}
    for child in [*informed, *flat.likelihood_names]:
        if child in priors:
            parents, reason = (
                flat.value_ancestors([priors[child].precision.values]),
                "the prior variance of {!r} depends on it",
            )
        elif child in flat.inputs:
            parents, reason = flat.parents(child), "the prior of {!r} depends on it"
        elif child not in likelihood_names:
            parents, reason = flat.parents(child), "{!r} depends on it but on no field"
        else:
            continue
        rejected |= dict.fromkeys(parents.intersection(priors), reason.format(child))
    return rejected


def _not_linear(
    flat: FlatModel, affine: AffineForms, fields: list[str], with_fields: list[str], apart: Set[str]
) -> dict[str, str]:
    """Return the Gaussian variables that cannot be integrated out because they enter nonlinearly.

    The result maps names to reasons. A variable is rejected if another's prior mean is nonlinear in
    it, or if it meets a nonlinear operation before it is added to any of the Matérn `fields`. Being
    added to a variable in `apart` will do instead, unless it then multiplies a linear predictor.
    `affine` records which operations of the model `flat` are affine, and `with_fields` names the
    observed variables and Potentials that depend on a field. Only the earliest causes are returned,
    since later ones may follow from them, so the caller must repeat the analysis.
    """
    for name in affine.nonlinear_means:
        if parents := flat.parents(name).intersection(x.name for x in affine.forms if not x.owner):
            smallest = min(sorted(parents), key=lambda parent: prod(flat.shapes[parent]))
            return {smallest: f"the mean of {name!r} is not linear in it"}
    used = set(ancestors([flat.nodes[name] for name in with_fields]))
    rejected: dict[str, str] = {}
    for node in affine.nonlinear_nodes:
        operands = [x for x in dict.fromkeys(node.inputs) if x in affine.forms]
        # A product of two Gaussian terms has a saddle point at zero.
        op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
        hosts = {*fields, *(() if isinstance(op, (ps.Mul, ps.TrueDiv, *PRODUCT_OPS)) else apart)}
        fieldless = [affine.sources(x) for x in operands if affine.sources(x).isdisjoint(hosts)]
        if fieldless and (len(operands) > 1 or node.outputs[-1] in used):
            names = min(fieldless, key=lambda names: sum(prod(flat.shapes[name]) for name in names))
            operation = getattr(node.op, "name", None) or str(
                getattr(node.op, "scalar_op", node.op)
            )
            reason = f"it passes through {operation.lower()} outside the fields' linear predictor"
            rejected |= dict.fromkeys(names, reason)
    ends = (affine.sources(x) for x in affine.predictors if x in used)
    fieldless_names = [
        name for names in ends if names.isdisjoint({*fields, *apart}) for name in names
    ]
    return rejected or dict.fromkeys(
        fieldless_names, "it is combined with the fields only after a nonlinear operation"
    )
