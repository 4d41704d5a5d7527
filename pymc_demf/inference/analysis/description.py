"""The description of a PyMC model as a latent Gaussian model, on which inference is based."""

from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction
from pymc_demf.gmrf.laplace.mode import ConditionalMode
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.likelihood import Likelihood
from pymc_demf.inference.analysis.placement import place_terms
from pymc_demf.inference.analysis.prior import PriorFunction
from pymc_demf.inference.analysis.roles import NotLatentGaussian, assign_roles, refusal
from pymc_demf.inference.analysis.terms import GaussianTerm
from pymc_demf.inference.analysis.variables import Dependents, Hyperparameters
from pymc_demf.model.project import is_field


@dataclass(frozen=True, eq=False)
class LatentGaussianModel:
    """A PyMC model in the form η = offset + A u + X b, with a likelihood for each element of η.

    η is the linear predictor. u holds the fields and the sparse random effects, and b the
    coefficients (fixed effects, and random effects that are treated as dense); A and X are their
    design matrices. Given the hyperparameters, u and b are Gaussian.
    """

    terms: list[GaussianTerm]  # the terms of u in order, and then those of b
    design: Design  # the sparsity pattern of A
    prior: PriorFunction  # gives the offset, A, X and the prior precisions from the hyperparameters
    likelihood: Likelihood
    hyperparameters: Hyperparameters
    dependents: Dependents
    reasons: dict[str, str]  # by name, why a Gaussian variable could not be integrated out

    @property
    def fields(self) -> list[GaussianTerm]:
        """The latent Gaussian variables that are space-time (`DEMF`) or spatial Matérn fields."""
        return [term for term in self.terms if term.field]

    @property
    def coefficients(self) -> list[GaussianTerm]:
        """The latent Gaussian terms that have a dense design matrix, such as the fixed effects."""
        return [term for term in self.terms if term.is_dense]

    @property
    def field_names(self) -> list[str]:
        """The name of each random field, in the order of the design matrix's columns.

        A variable that holds several replicate fields has its name repeated for each of them.
        """
        return [term.name for term in self.terms for _ in term.fields]

    @property
    def n_rows(self) -> int:
        """The length of the linear predictor η, which is the design matrix's number of rows."""
        return self.design.n_rows

    @property
    def n_field_values(self) -> int:
        """The total number of latent values in all the fields."""
        return sum(term.size for term in self.fields)

    @property
    def n_values(self) -> int:
        """The total number of latent values in the fields, random effects and fixed effects."""
        return sum(term.size for term in self.terms)

    @property
    def n_coefficients(self) -> int:
        """The number of coefficients, which is the dense design matrix X's number of columns."""
        return sum(term.size for term in self.coefficients)

    @property
    def integrated_out(self) -> str:
        """The names of the latent Gaussian terms that are integrated out, joined by commas."""
        return ", ".join(self.dependents.terms)

    @property
    def summary(self) -> str:
        """A message that lists the variables that are integrated out and the hyperparameters.

        It also says why each Gaussian variable among the hyperparameters could not be integrated
        out.
        """
        sizes = zip(
            self.hyperparameters.names, map(np.size, self.hyperparameters.start), strict=True
        )
        names = ", ".join(name if size == 1 else f"{name} ({size:,})" for name, size in sizes)
        reasons = "".join(
            f" {name!r} is not integrated out, because {why}." for name, why in self.reasons.items()
        )
        return (
            f"Integrated out: {self.integrated_out}. Hyperparameters: {names or 'none'}.{reasons}"
        )

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether the log-likelihood is quadratic in the linear predictors, as for Gaussian data.

        The Laplace approximation is then exact.
        """
        start = self.hyperparameters.start
        derivatives = self.likelihood.given(start)(self.prior(start).offset + 0.1)
        return not derivatives.third_derivative.any()

    def given(self, values: Values) -> tuple[Prior, LikelihoodFunction]:
        """Return the latent field's prior and the log-likelihood at the hyperparameter `values`."""
        return self.prior(values), self.likelihood.given(values)

    def gradient(self, values: Values, mode: ConditionalMode) -> Values:
        """Return the gradient of the Laplace-approximated log marginal likelihood.

        The result has one array for each hyperparameter, and is evaluated at their `values`. `mode`
        is the latent field's conditional mode at those values.
        """
        through_prior = self.prior.gradient(values, mode.adjoint(self.prior.design_varies))
        direct = self.likelihood.gradient(values, mode)
        return [np.asarray(a + b) for a, b in zip(through_prior, direct, strict=True)]

    def describe_non_finite(self, values: Values) -> str | None:
        """Return a phrase that names the observations at which the model is not finite, or None.

        The offset, the design matrix and the likelihood are checked at the hyperparameter `values`,
        with every latent Gaussian term at its prior mean.
        """
        prior = self.prior(values)
        weights = prior.covariates.sum(axis=1) + np.bincount(
            self.design.rows, prior.entries, self.n_rows
        )
        eta = np.where(np.isfinite(weights), prior.offset, weights)
        return self.likelihood.describe_non_finite(values, eta)


def describe(model: pm.Model, also: Container[str] | None = None) -> LatentGaussianModel:
    """Split a PyMC model into latent Gaussian variables, hyperparameters and a likelihood.

    The latent variables, to be integrated out, are the Matérn fields and, where possible, the
    Gaussian variables named in `also` (by default, all). The result also has their prior and design
    matrix. Raise `NotLatentGaussian`, with the reason, if no choice of linear predictor that is
    tried gives the log-likelihood a diagonal Hessian, or the model is otherwise unsuitable.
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
    for without_fields in (True, False):
        roles = assign_roles(flat, also, without_fields)
        hyperparameters = Hyperparameters(flat, roles.hyperparameters)
        for cut in (roles, replace(roles, affine=roles.affine.with_earlier_predictors())):
            terms = place_terms(flat, cut)
            prior, likelihood = PriorFunction(flat, cut, terms), Likelihood(flat, cut)
            if name := likelihood.variable_with_cross_derivatives(
                hyperparameters.start, prior(hyperparameters.start).offset
            ):
                continue
            if not (prior.design.columns < prior.design.starts[len(prior.design.fields)]).any():
                raise refusal(
                    terms[0].name, "has zero weight in the linear predictor of every observation"
                )
            flat.forget_examples()
            design, dependents = _with_example(prior, hyperparameters.start), Dependents(flat, cut)
            return LatentGaussianModel(
                terms, design, prior, likelihood, hyperparameters, dependents, cut.reasons
            )
    raise refusal(
        str(name),
        "has observations that depend on more than one linear predictor",
        "Each observation may depend on only one linear combination of the fields. ",
    )


def _with_example(prior: PriorFunction, start: Values) -> Design:
    """Return the sparse design matrix's pattern, `prior.design`, perhaps with example values.

    The values are the matrix's entries at the hyperparameter values `start`. They are attached only
    if some row spans more than two time steps, and if a random change of the hyperparameters leaves
    the ratios between a field's entries within each row unchanged.
    """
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
