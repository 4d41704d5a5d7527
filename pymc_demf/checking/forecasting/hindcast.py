"""Hindcasts: forecasts of a model's own observations from the data in an earlier time window."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_demf.aliases import Times
from pymc_demf.checking.forecasting.dating import latest, predictor_times
from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.mode import find_mode
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.marginal.laplace import LaplaceApproximation
from pymc_demf.inputs.containers import standard_container
from pymc_demf.linalg.threads import blas_threads_for
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.mesh import Mesh

FieldNames: TypeAlias = str | TensorVariable | Sequence[str | TensorVariable]
_MIN_KNOTS = 4


class Hindcast:
    """A forecaster of the linear predictors, which estimates latent terms from a time window.

    If `names` is None, it estimates all of them. Otherwise it estimates those fields, and any
    random or fixed effects of which some level has no data up to the origin. The other terms then
    stay at their posterior means under the Laplace `approximation`. Times are on the axis of
    `domain`.
    They are read from the model, unless they are `given` by the name of an observed variable.

    Attributes
    ----------
    domain : the domain that measures time
    values : the hyperparameters
    term_times : the time of each of the likelihood's terms, or NaN if it has none
    """

    def __init__(
        self,
        approximation: LaplaceApproximation,
        names: list[str] | None,
        domain: Domain,
        given: Mapping[str, np.ndarray],
    ) -> None:
        self._model, self.values = approximation.plan.model, approximation.values
        self._prior, self._names, self.domain = approximation.mode.posterior.prior, names, domain
        self.rounding = 1e-6 * float(domain.temporal.steps.min())
        posterior, graph = approximation.posterior, self._model.likelihood.graph
        with approximation.plan.limit_blas():
            centre = posterior.mean
            self._latent = posterior.mode.posterior.latent(centre).sum(axis=0)
        self._eta = self._prior.offset + centre.rows.sum(axis=1)
        self._times = predictor_times(self._model, self._prior.entries, domain)
        self._given, self.term_times = given, self._latest(graph.term_reads)
        for name in given.keys() & graph.term_slices.keys():
            self.term_times[graph.term_slices[name]] = given[name]
        # A Potential without a time, such as a soft constraint, is part of the prior.
        self._is_prior = np.isnan(self.term_times)
        for name in graph.term_slices.keys() & graph.flat.observed.keys():
            self._is_prior[graph.term_slices[name]] = False

    def times_of(self, name: str) -> np.ndarray:
        """Return the time of each observation of the variable `name`, or NaN if it has none."""
        return self._given.get(name, self._latest(self._model.likelihood.graph.reads[name]))

    def _latest(self, reads: sparse.csr_array) -> np.ndarray:
        """Return the latest time of the linear predictors that each row of `reads` depends on.

        `reads` marks arguments of the likelihood. The time is NaN for a row that depends on none of
        the space-time fields.
        """
        return latest(self._model.likelihood.graph.predictors_of(reads), self._times)

    def between(self, after: float, until: float) -> np.ndarray:
        """Return a mask of the likelihood's terms whose time lies in (`after`, `until`]."""
        times = self.term_times
        return (times > after + self.rounding) & (times <= until + self.rounding)

    def posterior(self, after: float, origin: float, until: float) -> CorrectedPosterior:
        """Return the latent terms' posterior given only the data at times in (`after`, `origin`].

        It serves the observations at times in (`after`, `until`]. Other linear predictors keep
        their full posterior means.
        """
        active = self._predictors(self.between(after, until) | self._is_prior)
        design, prior = self._problem(active, self._estimated(origin, active))
        used = self.between(after, origin) | self._is_prior
        known, groups = (
            self._model.likelihood.given(self.values, used),
            self._model.split_groups(design),
        )
        with blas_threads_for(max(group.cost.block for group in groups)):
            return CorrectedPosterior(find_mode(groups, prior, known), known)

    def _predictors(self, terms: np.ndarray) -> np.ndarray:
        """Return a mask of the linear predictors that the likelihood's masked `terms` depend on."""
        graph, found = self._model.likelihood.graph, np.zeros(self._model.n_rows, bool)
        found[graph.predictors_of(graph.term_reads[terms]).indices] = True
        return found

    def _estimated(self, origin: float, active: np.ndarray) -> np.ndarray:
        """Return a mask of the latent values to estimate again, for the `active` predictors."""
        terms = self._model.terms
        if self._names is None:
            return np.ones(len(self._latent), bool)
        rows, columns = self._model.prior.entry_indices
        unseen = np.zeros(len(self._latent), bool)
        unseen[columns[active[rows]]] = True
        unseen[columns[self._predictors(self.between(-np.inf, origin))[rows]]] = False
        parts = np.split(unseen, np.cumsum(sizes := [term.size for term in terms]))
        pairs = zip(terms, parts, strict=False)
        return np.repeat(
            [x.name in self._names if x.field else own.any() for x, own in pairs], sizes
        )

    def _problem(self, active: np.ndarray, estimated: np.ndarray) -> tuple[Design, Prior]:
        """Return the design matrix and prior of a submodel of the `estimated` latent values.

        They enter the linear predictors in the mask `active`. Each field keeps only the time knots
        that those depend on, and all other terms become an offset at their posterior means.
        """
        whole, prior = self._model.design, self._prior
        kept = estimated[whole.columns] & active[whole.rows]
        number, knot, vertex = (x[kept] for x in whole.places)
        fields, effects, thetas = [], [], [np.zeros(0)]
        columns, start = vertex.astype(np.int64), 0
        for i in np.unique(number):
            mine, theta = number == i, whole.split_parameters(prior.parameters)[i]
            if i < len(whole.fields):
                field, theta, first = _shortened(whole.fields[i], theta, knot[mine])
                columns[mine] += (knot[mine].astype(np.int64) - first) * field.mesh.size
                fields.append(field)
            else:
                effects.append(whole.effects[i - len(whole.fields)])
            columns[mine] += start
            start += (effects or fields)[-1].size
            thetas.append(theta)
        rows, entries, dense = whole.rows[kept], prior.entries[kept], estimated[whole.n_columns :]
        covariates = prior.covariates[:, dense] * active[:, None]
        offset = self._eta - covariates @ self._latent[whole.n_columns :][dense]
        offset -= np.bincount(rows, entries * self._latent[whole.columns[kept]], whole.n_rows)
        precision = prior.precision[np.ix_(dense, dense)]
        return (
            Design(
                tuple(fields), whole.n_rows, rows, columns, tuple(effects), coupling=whole.coupling
            ),
            Prior(offset, np.concatenate(thetas), entries, covariates, precision, np.zeros(())),
        )


def fields_to_forecast(
    model: LatentGaussianModel, fields: FieldNames | None, times: Times | Mapping[str, Times] | None
) -> tuple[list[str] | None, Domain]:
    """Return the names in the argument `fields`, or None for None, and the first one's domain.

    Raise ValueError unless they are space-time fields whose time is not cyclic. If the model has
    none, the domain is made for the observations' `times`, and serves only to measure time.
    """
    domains = {
        term.name: term.field.domain for term in model.terms if term.field and term.field.domain
    }
    usable = [name for name, domain in domains.items() if domain.period is None]
    if not usable and fields is None:
        if times is None:
            raise ValueError(
                "The model has no space-time field from which to read the observations' times. "
                "Give them as `times`."
            )
        first = next(iter(times.values())) if isinstance(times, Mapping) else times
        flat = np.asarray(first).ravel() if getattr(first, "ndim", 1) > 1 else first
        knots = pd.Series(standard_container(flat)).drop_duplicates().sort_values()
        return None, Domain(Mesh.line([0, 1]), knots)
    asked = usable if fields is None else fields if isinstance(fields, list | tuple) else [fields]
    names = [str(getattr(x, "name", x)) for x in asked]
    if not names or not set(names) <= set(usable):
        raise ValueError(
            f"`fields` must name DEMF variables whose time is not cyclic, not {names}. This model "
            f"has {usable or 'none'}."
        )
    if len({domains[name].has_dates for name in usable}) > 1:
        raise ValueError(
            f"The knots of {usable} mix dates and numbers, so their times cannot be compared. Give "
            "all of them dates, or all numbers in one unit."
        )
    return None if fields is None else names, domains[names[0]]


def _shortened(field: Field, theta: np.ndarray, knots: np.ndarray) -> tuple[Field, np.ndarray, int]:
    """Restrict a field to a time window that covers the `knots` with these indices.

    `theta` holds the field's concatenated parameters. Return the shorter field, its parameters and
    the index of its first knot. Its ends are stationary, so it is the same process. A field is
    returned whole if it sums to zero, or in time is cyclic, a quadratic spline, or a Matérn
    field with `in_time`.
    """
    domain = field.domain
    if (
        domain is None
        or field.sum_to_zero
        or field.in_time
        or field.cyclic
        or domain.time_basis == "quadratic"
    ):
        return field, theta, 0
    first = max(min(int(knots.min()), field.n_knots - _MIN_KNOTS), 0)
    window = slice(first, max(int(knots.max()) + 1, first + _MIN_KNOTS))
    short = replace(
        field, domain=Domain(field.mesh, domain.temporal.knots[window], None, domain.time_basis)
    )
    parameters = field.split(theta)
    if field.warped:
        parameters[2] = parameters[2][window]
    return short, short.joined(parameters), first
