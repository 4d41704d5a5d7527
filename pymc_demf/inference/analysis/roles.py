"""What becomes of each variable of a model when its fields are integrated out."""

from collections.abc import Container
from dataclasses import dataclass
from math import prod

from pytensor.graph.traversal import ancestors

from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.kinds import NotIntegrable, TermLaw, is_gaussian, law_of_term
from pymc_demf.inference.analysis.linear.affine import AffineForms, affine_forms
from pymc_demf.model.project import is_field

# Fewer Gaussian values than this, under data that read no field, are better left as parameters.
_MANY = 10


class NotLatentGaussian(ValueError):
    """A model's fields cannot be integrated out."""

    reason = "the model has no field that can be integrated out"


def refusal(name: str, reason: str, remedy: str = "") -> NotLatentGaussian:
    """The error for a model whose fields cannot be integrated out because of this variable."""
    error = NotLatentGaussian(
        f"The fields cannot be integrated out, because {name!r} {reason}. {remedy}"
        "pm.sample() still works on this model, and so does pymc_demf.sample()."
    )
    error.reason = f"{name!r} {reason}"
    return error


@dataclass(frozen=True, eq=False)
class Roles:
    """The variables that the data inform, sorted by role and then in the model's order."""

    terms: dict[str, TermLaw | None]  # integrated out. Fields have no law
    hyperparameters: list[str]  # the other free variables
    reasons: dict[str, str]  # why each Gaussian one among those is
    evidence: list[str]  # the observed variables and Potentials that depend on the terms
    affine: AffineForms  # how they do


def assign_roles(flat: FlatModel, also: Container[str] | None, apart: bool) -> Roles:
    """Choose the terms: the fields, and those Gaussian variables among `also` that can be.

    None stands for all. With `apart`, data that read many of them but no field count as well.
    """
    lineage = flat.lineage(flat.evidence)
    informed = [name for name in flat.inputs if name in lineage]
    fields = [name for name in informed if is_field(flat.model[name])]
    with_fields = [name for name in flat.evidence if flat.parents(name).intersection(fields)]
    _require_integrable(flat, informed, fields, with_fields)
    laws: dict[str, TermLaw] = {}
    reasons: dict[str, str] = {}
    for name in informed:
        if is_gaussian(flat.model[name]) and (also is None or name in also):
            try:
                laws[name] = law_of_term(flat, name)
            except NotIntegrable as error:
                reasons[name] = str(error)
    while True:
        many = {name for name in laws if apart and prod(flat.shapes[name]) >= _MANY}
        evidence = [
            name
            for name in flat.evidence
            if name in with_fields or (name in flat.observed and flat.parents(name) & many)
        ]
        if not (unfit := _needed_elsewhere(flat, laws, informed, evidence)):
            terms = {name: laws.get(name) for name in informed if name in laws or name in fields}
            affine = affine_forms(flat, terms, evidence)
            if not (unfit := _not_linear(flat, affine, fields, with_fields)):
                hyperparameters = [name for name in informed if name not in terms]
                return Roles(terms, hyperparameters, reasons, evidence, affine)
        reasons |= unfit
        laws = {name: law for name, law in laws.items() if name not in unfit}


def _require_integrable(
    flat: FlatModel, informed: list[str], fields: list[str], evidence: list[str]
) -> None:
    if not fields:
        name = next(filter(is_field, flat.model.free_RVs)).name
        raise refusal(name, "reaches no observed variable")
    for name in informed:
        for field in flat.parents(name).intersection(fields):
            raise refusal(name, f"is a free variable whose prior depends on the field {field!r}")
    for name in evidence:
        if "Minibatch" in type(flat.nodes[name].owner.op).__name__:
            raise refusal(name, "is observed in minibatches", "Observe all its rows. ")


def _needed_elsewhere(
    flat: FlatModel, laws: dict[str, TermLaw], informed: list[str], evidence: list[str]
) -> dict[str, str]:
    """The would-be terms that something depends on other than the evidence and terms' means."""
    unfit: dict[str, str] = {}
    for user in [*informed, *flat.evidence]:
        if user in laws:
            parents, reason = (
                flat.behind([laws[user].precision.values]),
                "the spread of {!r} depends on it",
            )
        elif user in flat.inputs:
            parents, reason = flat.parents(user), "the prior of {!r} depends on it"
        elif user not in evidence:
            parents, reason = flat.parents(user), "{!r} depends on it, and on no field"
        else:
            continue
        unfit |= dict.fromkeys(parents.intersection(laws), reason.format(user))
    return unfit


def _not_linear(
    flat: FlatModel, affine: AffineForms, fields: list[str], with_fields: list[str]
) -> dict[str, str]:
    """The would-be terms that are most to blame where data read them apart from their fields.

    A fault ends every form that is added to it, so the first faults go first.
    """
    for name in affine.bent_means:
        if parents := flat.parents(name).intersection(x.name for x in affine.forms if not x.owner):
            smallest = min(sorted(parents), key=lambda parent: prod(flat.shapes[parent]))
            return {smallest: f"the mean of {name!r} is not linear in it"}
    read = set(ancestors([flat.nodes[name] for name in with_fields]))
    unfit: dict[str, str] = {}
    for node in affine.bends:
        operands = [x for x in dict.fromkeys(node.inputs) if x in affine.forms]
        loose = [affine.sources(x) for x in operands if affine.sources(x).isdisjoint(fields)]
        if loose and (len(operands) > 1 or node.outputs[-1] in read):
            names = min(loose, key=lambda names: sum(prod(flat.shapes[name]) for name in names))
            step = getattr(node.op, "name", None) or str(getattr(node.op, "scalar_op", node.op))
            reason = f"it passes through {step.lower()}, apart from the fields' linear predictor"
            unfit |= dict.fromkeys(names, reason)
    ends = (affine.sources(x) for x in affine.predictors if x in read)
    loose_ends = [name for names in ends if names.isdisjoint(fields) for name in names]
    return unfit or dict.fromkeys(
        loose_ends, "it meets the fields only after a step that is not linear"
    )
