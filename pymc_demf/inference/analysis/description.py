"""The description of a PyMC model as a latent Gaussian model, on which inference is based."""

from collections.abc import Collection, Iterator, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
from scipy import sparse

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction
from pymc_demf.gmrf.laplace.mode import ConditionalMode
from pymc_demf.gmrf.solvers.curvature.rows import TooManyEntries
from pymc_demf.gmrf.solvers.curvature.sets import sizes
from pymc_demf.gmrf.solvers.groups import FieldGroup, split_groups
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.kinds import NotIntegrable
from pymc_demf.inference.analysis.likelihood.faults import describe_non_finite
from pymc_demf.inference.analysis.likelihood.function import Likelihood
from pymc_demf.inference.analysis.likelihood.graph import LikelihoodGraph, too_dense
from pymc_demf.inference.analysis.likelihood.smoothness import require_smooth
from pymc_demf.inference.analysis.placement import place_terms
from pymc_demf.inference.analysis.prior import PriorFunction
from pymc_demf.inference.analysis.roles import (
    LARGE_TERM,
    NotLatentGaussian,
    Roles,
    assign_roles,
    choose_host,
    refusal,
)
from pymc_demf.inference.analysis.terms import GaussianTerm
from pymc_demf.inference.analysis.variables import Dependents, Hyperparameters
from pymc_demf.model.project import is_field

MANY_HYPERPARAMETERS = 40
"""The number of hyperparameters up to which their posterior can be interpolated."""


@dataclass(frozen=True, eq=False)
class LatentGaussianModel:
    """A PyMC model in the form η = offset + A u + X b, with a likelihood that depends on η.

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
        counts = zip(
            self.hyperparameters.names, map(np.size, self.hyperparameters.start), strict=True
        )
        names = ", ".join(name if size == 1 else f"{name} ({size:,})" for name, size in counts)
        reasons = "".join(
            f" {name!r} is not integrated out, because {why}." for name, why in self.reasons.items()
        )
        return (
            f"Integrated out: {self.integrated_out}. Hyperparameters: {names or 'none'}.{reasons}"
        )

    @property
    def is_quadratic(self) -> bool:
        """Whether the log-likelihood is quadratic in the linear predictors, as for Gaussian data.

        The Laplace approximation is then exact.
        """
        return self.likelihood.graph.is_quadratic

    @property
    def has_curved_sums(self) -> bool:
        """Whether the log-likelihood depends on long sums that may be nonlinear."""
        graph = self.likelihood.graph
        return graph.arguments is not graph.eta and not self.is_quadratic

    def split_groups(self, design: Design) -> list[FieldGroup]:
        """Divide this model's `design`, or a part of it, into groups that are factorised apart.

        Their solvers suit the likelihood. Raise `Unsolvable` if none applies to some group.
        """
        indefinite = self.likelihood.graph.coupling is not None and not self.is_quadratic
        return split_groups(design, negative_weights=indefinite)

    def with_joint(self, sets: sparse.csr_array) -> "LatentGaussianModel":
        """Return this model, with the posterior covariances within `sets` made available.

        Each row of `sets` marks some of the likelihood's arguments.
        """
        likelihood = self.likelihood.with_joint(sets)
        design = replace(self.design, example=None, coupling=likelihood.coupling)
        return replace(self, design=design, likelihood=likelihood)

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
        return describe_non_finite(self.likelihood, values, eta)


def describe(
    model: pm.Model, also: Collection[str] | None = None, most: float = MANY_HYPERPARAMETERS
) -> LatentGaussianModel:
    """Split a PyMC model into latent Gaussian variables, hyperparameters and a likelihood.

    The latent variables, to be integrated out, are the Matérn fields and, where possible, the
    Gaussian variables named in `also` (by default, all). One in a linear predictor without a field,
    such as the log of a noise sd, is treated more exactly as a hyperparameter. It is integrated out
    only if it is named, or if there would be more than `most` hyperparameters. In a model
    without fields, its chief Gaussian variable plays their part.

    The result also has the latent variables' prior and design matrix. Raise `NotLatentGaussian`,
    with the reason, if the model is unsuitable.
    """
    if pytensor.config.floatX != "float64":
        raise NotLatentGaussian(
            "Integrating the fields out needs double precision, but PyTensor's floatX is "
            f"{pytensor.config.floatX}. Remove it from PYTENSOR_FLAGS or .pytensorrc."
        )
    flat = FlatModel(model)
    flat.require_matching_shapes()
    host = None if any(map(is_field, model.free_RVs)) else choose_host(flat, also)
    roles, hyperparameters, graph = _simplest(_readings(flat, also, set(also or ()), host))
    if also is None and hyperparameters.size > most:
        large = {name for name in roles.reasons if prod(flat.shapes[name]) >= LARGE_TERM}
        with suppress(NotLatentGaussian):
            roles, hyperparameters, graph = _simplest(_readings(flat, None, large, host))
    require_smooth(flat, roles)
    likelihood = Likelihood(graph)
    likelihood.require_derivatives()
    try:
        terms = place_terms(flat, roles, graph.coupling)
        prior = PriorFunction(flat, roles, terms, graph.coupling)
        design, _ = prior.design, prior.design.rotated
    except TooManyEntries:
        raise too_dense(flat.display_name(graph.names[0])) from None
    if design.fields and not (design.columns < design.starts[len(design.fields)]).any():
        raise refusal(terms[0].name, "has zero weight in the linear predictor of every observation")
    flat.forget_examples()
    return LatentGaussianModel(
        terms, design, prior, likelihood, hyperparameters, Dependents(flat, roles), roles.reasons
    )


class _Reading(NamedTuple):
    """One choice of a model's latent Gaussian terms and linear predictors, with its likelihood."""

    roles: Roles
    hyperparameters: Hyperparameters
    graph: LikelihoodGraph

    @property
    def coupling_size(self) -> int:
        """The number of entries in the Hessian's dense blocks and in the long sums' Jacobian."""
        if (coupling := self.graph.coupling) is None:
            return 0
        return int(np.square(sizes(coupling.nonlinear)).sum() + coupling.sums.nnz)


def _readings(
    flat: FlatModel, also: Collection[str] | None, apart: Set[str], host: str | None
) -> Iterator[_Reading | NotLatentGaussian]:
    """Yield the distinct ways to read the model `flat`, or for one that fails, the reason why.

    They differ in whether large Gaussian variables that are not added to a field are integrated
    out, among those named in `also`, and in where the linear predictors end. The variables in
    `apart` may form linear predictors without a field, and any `host` plays the part of one.
    """
    seen = []
    for without_fields in (True, False):
        try:
            roles = assign_roles(flat, also, without_fields, apart, host)
        except NotIntegrable as error:
            yield NotLatentGaussian(f"No variable is integrated out: {error}. Use pm.sample().")
            continue
        if roles.hyperparameters in seen:
            return
        seen.append(roles.hyperparameters)
        hyperparameters = Hyperparameters(flat, roles.hyperparameters)
        yield _read(flat, roles, hyperparameters)
        earlier = roles.affine.with_earlier_predictors(flat.examples)
        if earlier.predictors != roles.affine.predictors:
            yield _read(flat, replace(roles, affine=earlier), hyperparameters)


def _read(
    flat: FlatModel, roles: Roles, hyperparameters: Hyperparameters
) -> _Reading | NotLatentGaussian:
    """Return the model `flat` as read with these `roles`, or the reason why it cannot be."""
    try:
        return _Reading(roles, hyperparameters, LikelihoodGraph(flat, roles, hyperparameters.start))
    except NotLatentGaussian as error:
        return error


def _simplest(readings: Iterator[_Reading | NotLatentGaussian]) -> _Reading:
    """Return the first of the `readings` whose Hessian is diagonal, or else the least coupled.

    If all of them failed, raise the first one's error.
    """
    found, errors = [], []
    for reading in readings:
        if isinstance(reading, NotLatentGaussian):
            errors.append(reading)
        elif reading.coupling_size:
            found.append(reading)
        else:
            return reading
    if not found:
        raise errors[0]
    return min(found, key=lambda reading: reading.coupling_size)
