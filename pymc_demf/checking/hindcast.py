"""Some of a model's fields, estimated again from the rows in a window of time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Values
from pymc_demf.checking.pointwise import RowLaw
from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.likelihood import LogLikelihood
from pymc_demf.gmrf.laplace.mode import find_mode
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.solvers.groups import split_groups
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.linalg.threads import blas_threads_for
from pymc_demf.mesh.domain import Domain

FieldNames: TypeAlias = str | TensorVariable | Sequence[str | TensorVariable]
_FEWEST_KNOTS = 4


class Hindcast:
    """Forecasts of the rows from part of the data, in which only the named fields are estimated.

    All else stays at its posterior mean, given the parameters' `values`.

    Attributes
    ----------
    domain : one with the fields' knots
    times : each row's, or NaN if it reads none of the fields
    """

    def __init__(
        self, marginal: MarginalLikelihood, values: Values, names: FieldNames | None
    ) -> None:
        model, self.values = marginal.model, values
        self._design, self._likelihood = model.design, model.likelihood
        design, prior = model.design, model.prior(values)
        self._numbers, self.domain = _chosen(model, names)
        self._thetas = design.split_parameters(prior.parameters)
        self.rounding = 1e-6 * float(self.domain.temporal.steps.min())

        self._own = own = np.isin(design.places[0], self._numbers)
        rows, sizes = design.rows[own], np.abs(prior.entries[own])
        moments = np.bincount(rows, sizes * self.domain.temporal.centres[design.places[1][own]])
        self.times = np.full(design.n_rows, np.nan)
        with np.errstate(invalid="ignore"):
            self.times[: len(moments)] = moments / np.bincount(rows, sizes)

        posterior = marginal.corrected(values)
        with marginal.threads():
            centre = posterior.mean
            fields = posterior.mode.posterior.values(centre.fields).sum(axis=1)
        self._entries, self._eta = prior.entries, prior.offset + centre.rows.sum(axis=1)
        fast = np.bincount(rows, prior.entries[own] * fields[design.columns[own]], design.n_rows)
        self._slow = self._eta - fast

    def between(self, after: float, until: float) -> np.ndarray:
        """Which rows lie later than `after`, and no later than `until`."""
        return (self.times > after + self.rounding) & (self.times <= until + self.rounding)

    def predictors(self, after: float, origin: float, until: float) -> RowLaw:
        """The mean and sd of every row up to `until`, given those from `after` to `origin`."""
        active = self.between(after, until)
        design, prior = self._problem(active)
        numbers, seen = np.flatnonzero(active), self.between(after, origin)[active]

        whole = self._likelihood.given(self.values)

        def likelihood(own: np.ndarray) -> LogLikelihood:
            """The other rows stay as they are, and so add a constant."""
            eta = self._eta.copy()
            eta[numbers[seen]] = own[seen]
            total, *parts = whole(eta)
            return LogLikelihood(total, *(np.where(seen, part[numbers], 0) for part in parts))

        groups = split_groups(design)
        mean, sd = self._eta.copy(), np.zeros(len(self._eta))
        with blas_threads_for(max(group.cost.block for group in groups)):
            mode = find_mode(groups, prior, likelihood)
            mean[numbers] = prior.offset + CorrectedPosterior(mode, likelihood).mean.rows[:, 0]
            sd[numbers] = np.sqrt(mode.posterior.variances)
        return RowLaw(mean, sd)

    def _problem(self, active: np.ndarray) -> tuple[Design, Prior]:
        """The active rows, on only the knots that they read."""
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
        border = np.empty((count, 0)), np.empty((0, 0)), np.zeros(())
        prior = Prior(self._slow[active], np.concatenate(thetas), self._entries[kept], *border)
        return Design(tuple(fields), count, rows, columns), prior


def _chosen(model: LatentGaussianModel, fields: FieldNames | None) -> tuple[list[int], Domain]:
    """The numbers of the named fields in the design, and their domain."""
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
    """The field on a stretch that covers `knots`, its parameters, and the stretch's first knot.

    Its ends are stationary, so it is the same process. Splines, a constraint and a walk need all
    the knots.
    """
    domain = field.domain
    if domain is None or field.sum_to_zero or field.in_time or domain.time_basis == "quadratic":
        return field, theta, 0
    first = max(min(int(knots.min()), field.n_knots - _FEWEST_KNOTS), 0)
    stretch = slice(first, max(int(knots.max()) + 1, first + _FEWEST_KNOTS))
    short = replace(
        field, domain=Domain(field.mesh, domain.temporal.knots[stretch], None, domain.time_basis)
    )
    parameters = field.split(theta)
    if field.warped:
        parameters[2] = parameters[2][stretch]
    return short, short.joined(parameters), first
