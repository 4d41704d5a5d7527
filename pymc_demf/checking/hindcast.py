"""Hindcasts: forecasts of a model's own observations from the data in an earlier time window."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_demf.checking.pointwise import PredictorMarginals
from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.likelihood import masked
from pymc_demf.gmrf.laplace.mode import find_mode
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.solvers.groups import split_groups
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
    times : each linear predictor's time, or NaN if it depends on none of those fields
    """

    def __init__(
        self, approximation: LaplaceApproximation, numbers: list[int], domain: Domain
    ) -> None:
        model, self.values = approximation.plan.model, approximation.values
        self._design, self._likelihood = model.design, model.likelihood
        design, prior = model.design, approximation.mode.posterior.prior
        self._numbers, self.domain = numbers, domain
        self._thetas = design.split_parameters(prior.parameters)
        self.rounding = 1e-6 * float(self.domain.temporal.steps.min())

        self._own = own = np.isin(design.places[0], self._numbers)
        rows, sizes = design.rows[own], np.abs(prior.entries[own])
        moments = np.bincount(rows, sizes * self.domain.temporal.centres[design.places[1][own]])
        self.times = np.full(design.n_rows, np.nan)
        with np.errstate(invalid="ignore"):
            self.times[: len(moments)] = moments / np.bincount(rows, sizes)

        posterior = approximation.posterior
        with approximation.plan.limit_blas():
            centre = posterior.mean
            fields = posterior.mode.posterior.values(centre.fields).sum(axis=1)
        self._entries, self._eta = prior.entries, prior.offset + centre.rows.sum(axis=1)
        estimated = np.bincount(
            rows, prior.entries[own] * fields[design.columns[own]], design.n_rows
        )
        self._held = self._eta - estimated

    def between(self, after: float, until: float) -> np.ndarray:
        """Return a mask of the linear predictors whose time lies in (`after`, `until`]."""
        return (self.times > after + self.rounding) & (self.times <= until + self.rounding)

    def predictors(self, after: float, origin: float, until: float) -> PredictorMarginals:
        """Forecast the linear predictors' means and sds from the data at times (`after`, `origin`].

        Only the chosen space-time fields are estimated again, at times in (`after`, `until`].
        Predictors at other times keep their full posterior means, with an sd of zero.
        """
        active = self.between(after, until)
        design, prior = self._problem(active)
        numbers = np.flatnonzero(active)
        likelihood = masked(
            self._likelihood.given(self.values), self._eta, self.between(after, origin), numbers
        )
        groups = split_groups(design)
        mean, sd = self._eta.copy(), np.zeros(len(self._eta))
        with blas_threads_for(max(group.cost.block for group in groups)):
            mode = find_mode(groups, prior, likelihood)
            mean[numbers] = prior.offset + CorrectedPosterior(mode, likelihood).mean.rows[:, 0]
            sd[numbers] = np.sqrt(mode.posterior.variances)
        return PredictorMarginals(mean, sd)

    def _problem(self, active: np.ndarray) -> tuple[Design, Prior]:
        """Return the design matrix and prior of a submodel with only the fields to be forecast.

        It covers the linear predictors in the mask `active`. Each field keeps only the time knots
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
        count, rows = int(active.sum()), (np.cumsum(active) - 1)[whole.rows[kept]]
        no_fixed_effects = np.empty((count, 0)), np.empty((0, 0)), np.zeros(())
        prior = Prior(
            self._held[active], np.concatenate(thetas), self._entries[kept], *no_fixed_effects
        )
        return Design(tuple(fields), count, rows, columns), prior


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
