"""Hindcasts: forecasts of a model's own observations from the data in an earlier time window."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.mode import find_mode
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.solvers.curvature.sets import owners
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.marginal.laplace import LaplaceApproximation
from pymc_demf.linalg.threads import blas_threads_for
from pymc_demf.mesh.domain import Domain

FieldNames: TypeAlias = str | TensorVariable | Sequence[str | TensorVariable]
_MIN_KNOTS = 4


class Hindcast:
    """A forecaster of the linear predictors, which re-estimates some fields from a time window.

    Those have the indices `numbers` in the design matrix. Every other latent term stays at its
    posterior mean under the Laplace `approximation`. Times are measured from the first knot.

    Attributes
    ----------
    domain : the domain of the re-estimated fields
    values : the hyperparameters
    """

    def __init__(
        self, approximation: LaplaceApproximation, numbers: list[int], domain: Domain
    ) -> None:
        model, self.values = approximation.plan.model, approximation.values
        self._model, self._design = model, model.design
        design, prior = model.design, approximation.mode.posterior.prior
        self._numbers, self.domain = numbers, domain
        self._thetas = design.split_parameters(prior.parameters)
        self.rounding = 1e-6 * float(self.domain.temporal.steps.min())

        self._own = own = np.isin(design.places[0], self._numbers)
        rows, sizes = design.rows[own], np.abs(prior.entries[own])
        moments = np.bincount(rows, sizes * self.domain.temporal.centres[design.places[1][own]])
        self._times = np.full(design.n_rows, np.nan)
        with np.errstate(invalid="ignore"):
            self._times[: len(moments)] = moments / np.bincount(rows, sizes)

        posterior = approximation.posterior
        with approximation.plan.limit_blas():
            centre = posterior.mean
            fields = posterior.mode.posterior.values(centre.fields).sum(axis=1)
        self._entries, self._eta = prior.entries, prior.offset + centre.rows.sum(axis=1)
        estimated = np.bincount(
            rows, prior.entries[own] * fields[design.columns[own]], design.n_rows
        )
        self._held = self._eta - estimated
        self._term_times = self.times_of(model.likelihood.graph.term_reads)

    def times_of(self, reads: sparse.csr_array) -> np.ndarray:
        """Return the latest time of the linear predictors that each row of `reads` depends on.

        `reads` marks arguments of the likelihood. The time is NaN for a row that depends on none of
        the fields that are forecast.
        """
        predictors = self._model.likelihood.graph.predictors_of(reads)
        times = np.full(reads.shape[0], np.nan)
        np.fmax.at(times, owners(predictors), self._times[predictors.indices])
        return times

    def between(self, after: float, until: float) -> np.ndarray:
        """Return a mask of the likelihood's terms whose time lies in (`after`, `until`]."""
        return self._within(self._term_times, after, until)

    def _within(self, times: np.ndarray, after: float, until: float) -> np.ndarray:
        """Return a mask of the `times` that lie in (`after`, `until`], up to rounding."""
        return (times > after + self.rounding) & (times <= until + self.rounding)

    def posterior(self, after: float, origin: float, until: float) -> CorrectedPosterior:
        """Return the fields' posterior given only the data at times in (`after`, `origin`].

        Only the chosen space-time fields are estimated again, for the observations at times in
        (`after`, `until`]. Other linear predictors keep their full posterior means.
        """
        active, likelihood = self._within(self._times, after, until), self._model.likelihood
        needed = likelihood.graph.term_reads[self.between(after, until)]
        active[likelihood.graph.predictors_of(needed).indices] = True
        design, prior = self._problem(active)
        known = likelihood.given(self.values, self.between(after, origin))
        groups = self._model.split_groups(design)
        with blas_threads_for(max(group.cost.block for group in groups)):
            return CorrectedPosterior(find_mode(groups, prior, known), known)

    def _problem(self, active: np.ndarray) -> tuple[Design, Prior]:
        """Return the design matrix and prior of a submodel with only the fields to be forecast.

        They enter the linear predictors in the mask `active`. Each field keeps only the time knots
        that those depend on, and all other terms become an offset at their posterior means.
        """
        whole = self._design
        kept = self._own & active[whole.rows]
        number, knot, vertex = (x[kept] for x in whole.places)
        fields: list[Field] = []
        thetas, columns = [], np.zeros(kept.sum(), dtype=np.int64)
        for i in np.unique(number):
            mine = number == i
            field, theta, first = _shortened(whole.fields[i], self._thetas[i], knot[mine])
            start = sum(earlier.size for earlier in fields) - first * field.mesh.size
            columns[mine] = start + knot[mine].astype(np.int64) * field.mesh.size + vertex[mine]
            fields.append(field)
            thetas.append(theta)
        no_fixed_effects = np.empty((whole.n_rows, 0)), np.empty((0, 0)), np.zeros(())
        offset = np.where(active, self._held, self._eta)
        prior = Prior(offset, np.concatenate(thetas), self._entries[kept], *no_fixed_effects)
        rows = whole.rows[kept]
        return Design(tuple(fields), whole.n_rows, rows, columns, coupling=whole.coupling), prior


def fields_to_forecast(
    model: LatentGaussianModel, fields: FieldNames | None
) -> tuple[list[int], Domain]:
    """Return the positions of the space-time `fields` among the model's fields, and their domain.

    None selects all those whose time is not cyclic. Raise ValueError if a name is not such a field,
    or if their time knots differ.
    """
    domains = {
        term.name: term.field.domain for term in model.terms if term.field and term.field.domain
    }
    usable = [name for name, domain in domains.items() if domain.period is None]
    asked = usable if fields is None else fields if isinstance(fields, list | tuple) else [fields]
    names = [str(getattr(x, "name", x)) for x in asked]
    if not names or not set(names) <= set(usable):
        raise ValueError(
            f"`fields` must name DEMF variables whose time is not cyclic, not {names}. This model "
            f"has {usable or 'none'}."
        )
    first = domains[names[0]]
    if any(not np.array_equal(domains[name].labels, first.labels) for name in names):
        raise ValueError(f"`fields` {names} have different knots. Name those that change fastest.")
    return [i for i, name in enumerate(model.field_names) if name in names], first


def _shortened(field: Field, theta: np.ndarray, knots: np.ndarray) -> tuple[Field, np.ndarray, int]:
    """Restrict a field to a time window that covers the `knots` with these indices.

    `theta` holds the field's concatenated parameters. Return the shorter field, its parameters and
    the index of its first knot. Its ends are stationary, so it is the same process. A field is
    returned whole if it sums to zero, or in time is a quadratic spline, independent or a random
    walk.
    """
    domain = field.domain
    if domain is None or field.sum_to_zero or field.in_time or domain.time_basis == "quadratic":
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
