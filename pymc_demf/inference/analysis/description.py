"""The one description of a model that the layers above read."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor

from pymc_demf.aliases import Values
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.likelihood import Likelihood
from pymc_demf.inference.analysis.prior import PriorFunction
from pymc_demf.inference.analysis.roles import assign_roles, refusal
from pymc_demf.inference.analysis.terms import GaussianTerm
from pymc_demf.inference.analysis.variables import Dependents, Parameters
from pymc_demf.model.project import is_field


@dataclass(frozen=True, eq=False)
class LatentGaussianModel:
    """Given the parameters, Gaussian terms make η = offset + A u + X b, and each row of η has a
    likelihood of its own. u holds the values of all the fields, and b all the coefficients.
    """

    terms: list[GaussianTerm]  # the fields in the order of u, then the coefficients in that of b
    design: Design  # the pattern of A
    prior: PriorFunction  # the parameters → the offset, A, X and the terms' precisions
    likelihood: Likelihood
    parameters: Parameters
    dependents: Dependents

    @property
    def fields(self) -> list[GaussianTerm]:
        """The terms that make up u."""
        return [term for term in self.terms if term.field]

    @property
    def coefficients(self) -> list[GaussianTerm]:
        """The terms that make up b."""
        return [term for term in self.terms if not term.field]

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
        """The length of u."""
        return self.design.n_columns

    @property
    def n_coefficients(self) -> int:
        """The length of b."""
        return sum(term.size for term in self.coefficients)

    def faulty_rows(self, values: Values) -> str | None:
        """Which rows cannot be computed with at these parameters and zero terms, in words."""
        prior = self.prior(values)
        weights = prior.covariates.sum(axis=1) + np.bincount(
            self.design.rows, prior.entries, self.n_rows
        )
        eta = np.where(np.isfinite(weights), prior.offset, weights)
        return self.likelihood.faulty_rows(values, eta)


def describe(model: pm.Model, with_coefficients: bool = True) -> LatentGaussianModel:
    """Read a model's graph, or refuse it with the reason.

    The graph is cut into predictors and a likelihood in the first way in which rows do not
    interact. Without `with_coefficients`, only the fields are Gaussian terms.
    """
    if not any(map(is_field, model.free_RVs)):
        raise ValueError("`model` has no DEMF or Matern to integrate out. Use pm.sample().")
    if pytensor.config.floatX != "float64":
        raise ValueError(
            "Integrating the fields out needs double precision, but PyTensor's floatX is "
            f"{pytensor.config.floatX}. Remove it from PYTENSOR_FLAGS or .pytensorrc."
        )
    flat = FlatModel(model)
    flat.require_matching_shapes()
    for long_sums in (False, True):
        roles = assign_roles(flat, with_coefficients, long_sums)
        parameters = Parameters(flat, roles.parameters)
        for cut in (roles, replace(roles, affine=roles.affine.retreated())):
            prior, likelihood = PriorFunction(flat, cut), Likelihood(flat, cut)
            if name := likelihood.interacting(parameters.start, prior(parameters.start).offset):
                continue
            if not len(prior.design.rows):
                raise refusal(cut.terms[0].name, "has no weight in any observed row")
            flat.forget_examples()
            return LatentGaussianModel(
                cut.terms, prior.design, prior, likelihood, parameters, Dependents(flat, cut)
            )
        if not roles.affine.ended_at_sum:
            break
    raise refusal(
        str(name),
        "has rows that depend on more than one linear predictor of the fields",
        "Each row may combine fields linearly, but only once. ",
    )
