"""What becomes of each variable of a model when its fields are integrated out."""

from dataclasses import dataclass

import numpy as np

from pymc_demf.inference.analysis.affine import AffineForms, affine_forms
from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.terms import GaussianTerm, is_gaussian, term_of
from pymc_demf.model.project import is_field

# Coefficients are a dense border, so larger sets of them stay ordinary parameters.
_MAX_COEFFICIENTS = 1000
_MAX_BORDER_ENTRIES = 2e8


def refusal(name: str, reason: str, remedy: str = "") -> ValueError:
    """The error for a model whose fields cannot be integrated out because of this variable."""
    return ValueError(
        f"The fields cannot be integrated out, because {name!r} {reason}. {remedy}"
        "pm.sample() still works on this model."
    )


@dataclass(frozen=True, eq=False)
class Roles:
    """The variables that the data inform, sorted by role and then in the model's order."""

    terms: list[GaussianTerm]  # integrated out: the fields, and then the coefficients
    parameters: list[str]  # the other free variables
    evidence: list[str]  # the observed variables and Potentials that depend on the terms
    affine: AffineForms  # how they do


def assign_roles(flat: FlatModel, with_coefficients: bool, long_sums: bool) -> Roles:
    """Choose the terms: the fields, and `with_coefficients` the Gaussian variables beside them."""
    lineage = flat.lineage(flat.evidence)
    informed = [name for name in flat.inputs if name in lineage]
    fields = [name for name in informed if is_field(flat.model[name])]
    evidence = [name for name in flat.evidence if flat.parents(name).intersection(fields)]
    _require_integrable(flat, informed, fields, evidence)

    others = {*informed, *flat.evidence} - {*evidence}
    used_elsewhere = {parent for name in others for parent in flat.parents(name)}
    coefficients = [
        name
        for name in informed
        if with_coefficients
        and name not in {*fields, *used_elsewhere}
        and is_gaussian(flat.model, name)
    ]
    while True:
        latents = fields + coefficients
        affine = affine_forms(flat, latents, [flat.nodes[name] for name in evidence], long_sums)
        if not (unfit := _unfit(flat, affine, fields, coefficients)):
            break
        coefficients = [name for name in coefficients if name not in unfit]
    parameters = [name for name in informed if name not in latents]
    return Roles([term_of(flat, name) for name in latents], parameters, evidence, affine)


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


def _unfit(
    flat: FlatModel, affine: AffineForms, fields: list[str], coefficients: list[str]
) -> set[str]:
    """Coefficients that also enter apart from any field; or if there are too many, the largest."""
    sources = map(affine.sources, affine.predictors)
    if apart := {name for names in sources if names.isdisjoint(fields) for name in names}:
        return apart
    sizes = {name: np.prod(flat.shapes[name]) for name in coefficients}
    n_rows = sum(np.size(flat.example(x)) for x in affine.predictors)
    if sum(sizes.values()) > min(_MAX_COEFFICIENTS, _MAX_BORDER_ENTRIES / max(n_rows, 1)):
        return {max(sizes, key=sizes.__getitem__)}
    return set()
