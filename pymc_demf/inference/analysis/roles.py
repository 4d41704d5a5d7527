"""What becomes of each variable of a model when its fields are integrated out."""

from typing import Any

import numpy as np
from pytensor.tensor.random.basic import NormalRV

from pymc_demf.inference.analysis.affine import Analysis
from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.model.project import is_field

# Coefficients are a dense border, so larger sets of them stay ordinary parameters.
_MAX_COEFFICIENTS = 1000
_MAX_BORDER_ENTRIES = 2e8


def refusal(name: str, reason: str, remedy: str = "") -> ValueError:
    return ValueError(
        f"The fields cannot be integrated out, because {name!r} {reason}. {remedy}"
        "pm.sample() still works on this model."
    )


class Roles:
    """The variables by name, in the model's order.

    Attributes
    ----------
    fields, coefficients : integrated out; the latter only if `with_coefficients`
    terms : the observed variables and Potentials that depend on those
    parameters : the other free variables that the data inform
    """

    def __init__(self, model: Any, with_coefficients: bool, long_sums: bool) -> None:
        if not any(map(is_field, model.free_RVs)):
            raise ValueError("`model` has no DEMF or Matern to integrate out. Use pm.sample().")
        self.flat = flat = FlatModel(model)
        # PyMC 5's sample_posterior_predictive appends to `observed_RVs` what is already there.
        evidence = list(dict.fromkeys(x.name for x in model.observed_RVs + model.potentials))
        informed = [name for name in flat.inputs if name in flat.lineage(evidence)]
        self.fields = [name for name in informed if is_field(model[name])]
        if not self.fields:
            name = next(filter(is_field, model.free_RVs)).name
            raise refusal(name, "reaches no observed variable")
        for name in informed:
            for field in flat.parents(name).intersection(self.fields):
                raise refusal(
                    name, f"is a free variable whose prior depends on the field {field!r}"
                )
        self.terms = [name for name in evidence if flat.parents(name).intersection(self.fields)]
        for name in self.terms:
            if "Minibatch" in type(flat.nodes[name].owner.op).__name__:
                raise refusal(name, "is observed in minibatches", "Observe all its rows. ")

        elsewhere = {
            p for name in {*informed, *evidence} - {*self.terms} for p in flat.parents(name)
        }
        self.coefficients = [
            name
            for name in informed
            if with_coefficients and name not in elsewhere and _is_plain_normal(model, name)
        ]
        self.analysis = self._analyse(long_sums)
        self.parameters = [name for name in informed if name not in self.latents]

    @property
    def latents(self) -> list[str]:
        return self.fields + self.coefficients

    def _analyse(self, long_sums: bool) -> Analysis:
        """Drop candidate coefficients until the rest enter only beside a field, and linearly."""
        flat = self.flat
        while True:
            terms = [flat.nodes[name] for name in self.terms]
            analysis = Analysis(flat, self.latents, terms, long_sums)
            sources = [{each.source for each in analysis.forms[x]} for x in analysis.predictors]
            unfit = {name for each in sources if each.isdisjoint(self.fields) for name in each}
            sizes = {name: np.prod(flat.shapes[name]) for name in self.coefficients}
            n_rows = sum(np.size(flat.example(x)) for x in analysis.predictors)
            limit = min(_MAX_COEFFICIENTS, _MAX_BORDER_ENTRIES / max(n_rows, 1))
            if not unfit and sum(sizes.values()) > limit:
                unfit = {max(sizes, key=sizes.__getitem__)}
            if not unfit:
                return analysis
            self.coefficients = [name for name in self.coefficients if name not in unfit]


def _is_plain_normal(model: Any, name: str) -> bool:
    return type(model[name].owner.op) is NormalRV and model.rvs_to_transforms[model[name]] is None
