"""The one description of a model that the layers above read."""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor

from pymc_demf.aliases import Values
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.likelihood import Likelihood
from pymc_demf.inference.analysis.placement import place_terms
from pymc_demf.inference.analysis.prior import PriorFunction
from pymc_demf.inference.analysis.roles import NotLatentGaussian, assign_roles, refusal
from pymc_demf.inference.analysis.terms import GaussianTerm
from pymc_demf.inference.analysis.variables import Dependents, Parameters
from pymc_demf.model.project import is_field


@dataclass(frozen=True, eq=False)
class LatentGaussianModel:
    """Given the parameters, Gaussian terms make η = offset + A u + X b, and each row of η has a
    likelihood of its own. u holds the values of the fields and effects, and b the coefficients.
    """

    terms: list[GaussianTerm]  # in the order of u, and then in that of b
    design: Design  # the pattern of A
    prior: PriorFunction  # the parameters → the offset, A, X and the terms' precisions
    likelihood: Likelihood
    parameters: Parameters
    dependents: Dependents
    reasons: dict[str, str]  # why each Gaussian variable that is a parameter is not a term

    @property
    def fields(self) -> list[GaussianTerm]:
        """The terms that are fields."""
        return [term for term in self.terms if term.field]

    @property
    def coefficients(self) -> list[GaussianTerm]:
        """The terms that make up b."""
        return [term for term in self.terms if term.in_border]

    @property
    def field_names(self) -> list[str]:
        """The name of each field in the design. Those of one batch share a name."""
        return [term.name for term in self.terms for _ in term.fields]

    @property
    def n_rows(self) -> int:
        """The length of η."""
        return self.design.n_rows

    @property
    def n_field_values(self) -> int:
        """The number of values in all the fields."""
        return sum(term.size for term in self.fields)

    @property
    def n_values(self) -> int:
        """The length of u and b together."""
        return sum(term.size for term in self.terms)

    @property
    def n_coefficients(self) -> int:
        """The length of b."""
        return sum(term.size for term in self.coefficients)

    @property
    def integrated_out(self) -> str:
        """The terms' names."""
        return ", ".join(self.dependents.terms)

    @property
    def summary(self) -> str:
        """What is integrated out and what is not, in words."""
        sizes = zip(self.parameters.names, map(np.size, self.parameters.start), strict=True)
        names = ", ".join(name if size == 1 else f"{name} ({size:,})" for name, size in sizes)
        reasons = "".join(
            f" {name!r} is not integrated out, because {why}." for name, why in self.reasons.items()
        )
        return f"Integrated out: {self.integrated_out}. Parameters: {names or 'none'}.{reasons}"

    def faulty_rows(self, values: Values) -> str | None:
        """Which rows cannot be computed with at these parameters and zero terms, in words."""
        prior = self.prior(values)
        weights = prior.covariates.sum(axis=1) + np.bincount(
            self.design.rows, prior.entries, self.n_rows
        )
        eta = np.where(np.isfinite(weights), prior.offset, weights)
        return self.likelihood.faulty_rows(values, eta)


def describe(model: pm.Model, also: Container[str] | None = None) -> LatentGaussianModel:
    """Read a model's graph, or refuse it with the reason.

    The graph is cut into predictors and a likelihood in the first way in which rows do not
    interact. The terms are the fields, and those among `also` that can be: by default, all.
    """
    if not any(map(is_field, model.free_RVs)):
        raise NotLatentGaussian("`model` has no DEMF or Matern to integrate out. Use pm.sample().")
    if pytensor.config.floatX != "float64":
        raise NotLatentGaussian(
            "Integrating the fields out needs double precision, but PyTensor's floatX is "
            f"{pytensor.config.floatX}. Remove it from PYTENSOR_FLAGS or .pytensorrc."
        )
    flat = FlatModel(model)
    flat.require_matching_shapes()
    for apart in (True, False):
        roles = assign_roles(flat, also, apart)
        parameters = Parameters(flat, roles.parameters)
        for cut in (roles, replace(roles, affine=roles.affine.retreated())):
            terms = place_terms(flat, cut)
            prior, likelihood = PriorFunction(flat, cut, terms), Likelihood(flat, cut)
            if name := likelihood.interacting(parameters.start, prior(parameters.start).offset):
                continue
            if not (prior.design.columns < prior.design.starts[len(prior.design.fields)]).any():
                raise refusal(terms[0].name, "has no weight in any observed row")
            flat.forget_examples()
            design, dependents = _with_example(prior, parameters.start), Dependents(flat, cut)
            return LatentGaussianModel(
                terms, design, prior, likelihood, parameters, dependents, cut.reasons
            )
    raise refusal(
        str(name),
        "has rows that depend on more than one linear predictor of the fields",
        "Each row may combine fields linearly, but only once. ",
    )


def _with_example(prior: PriorFunction, start: Values) -> Design:
    """The design, with its entries if rows span many knots, in proportions that stay fixed."""
    design = prior.design
    if design.reach <= 2:
        return design
    entries = prior(start).entries
    if prior.design_varies:
        rng = np.random.default_rng(0)
        moved = [x * rng.uniform(0.6, 0.9, x.shape) + 0.05 * (x == 0) for x in start]
        ratios = (
            prior([x.astype(y.dtype) for x, y in zip(moved, start, strict=True)]).entries / entries
        )
        keys = design.rows * len(design.starts) + design.places[0]
        _, first, slots = np.unique(keys, return_index=True, return_inverse=True)
        if not np.allclose(ratios, ratios[first][slots], rtol=1e-10, atol=0):
            return design
    return replace(design, example=entries)
