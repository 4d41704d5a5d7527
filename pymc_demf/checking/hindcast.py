"""Some of a model's fields, estimated again from the rows in a window of time."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_demf.gmrf.laplace.mode import Rows, find_mode
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.solvers.groups import split_groups
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.likelihood import Values
from pymc_demf.inference.marginal.likelihood import Integral
from pymc_demf.linalg.threads import blas_threads_for
from pymc_demf.mesh.domain import Domain

_FEWEST_KNOTS = 4


class Hindcast:
    """All else stays at its posterior mean, given the parameters' `values`.

    Attributes
    ----------
    domain : one with the fields' knots
    times : each row's, or NaN if it reads none of the fields
    """

    def __init__(self, integral: Integral, values: Values, names: Any) -> None:
        self._integrand, self.values = integral.integrand, values
        design, prior = self._integrand.design, self._integrand.prior(values)
        self._numbers, self.domain = _chosen(integral, names)
        self._thetas = np.split(prior.parameters, design.parameter_starts[1:-1])
        self.rounding = 1e-6 * float(self.domain._basis.steps.min())

        self._own = own = np.isin(design.places[0], self._numbers)
        rows, sizes = design.rows[own], np.abs(prior.entries[own])
        moments = np.bincount(rows, sizes * self.domain._basis.centres[design.places[1][own]])
        self.times = np.full(design.n_rows, np.nan)
        with np.errstate(invalid="ignore"):
            self.times[: len(moments)] = moments / np.bincount(rows, sizes)

        mode = integral.mode(values)
        with integral.threads():
            centre = mode.mode_and_shift
            fields = mode.posterior.values(centre.fields).sum(axis=1)
        self._entries, self._eta = prior.entries, prior.offset + centre.rows.sum(axis=1)
        fast = np.bincount(rows, prior.entries[own] * fields[design.columns[own]], design.n_rows)
        self._slow = self._eta - fast

    def between(self, after: float, until: float) -> np.ndarray:
        return (self.times > after + self.rounding) & (self.times <= until + self.rounding)

    def predictors(
        self, after: float, origin: float, until: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of every row up to `until`, given those from `after` to `origin`."""
        active = self.between(after, until)
        design, prior = self._problem(active)
        numbers, seen = np.flatnonzero(active), self.between(after, origin)[active]

        def likelihood(own: np.ndarray) -> Rows:
            """The other rows stay as they are, and so add a constant."""
            eta = self._eta.copy()
            eta[numbers[seen]] = own[seen]
            total, *parts = self._integrand.rows(self.values, eta)
            return Rows(total, *(np.where(seen, part[numbers], 0) for part in parts))

        groups = split_groups(design)
        mean, sd = self._eta.copy(), np.zeros(len(self._eta))
        with blas_threads_for(max(group.cost.block for group in groups)):
            mode = find_mode(groups, prior, likelihood)
            mean[numbers] = mode.eta + mode.mode_and_shift.rows[:, 1]
            sd[numbers] = np.sqrt(mode.posterior.variances)
        return mean, sd

    def _problem(self, active: np.ndarray) -> tuple[Design, Prior]:
        """The active rows, on only the knots that they read."""
        whole = self._integrand.design
        kept = self._own & active[whole.rows]
        number, knot, vertex = (x[kept] for x in whole.places)
        fields: list[Field] = []
        thetas, columns = [], np.zeros(kept.sum(), dtype=np.int64)
        for i in np.unique(number):
            mine = number == i
            field, theta, first = _shortened(whole.fields[i], self._thetas[i], knot[mine])
            start = sum(each.size for each in fields) - first * field.mesh.size
            columns[mine] = start + knot[mine].astype(np.int64) * field.mesh.size + vertex[mine]
            fields.append(field)
            thetas.append(theta)
        count, rows = int(active.sum()), (np.cumsum(active) - 1)[whole.rows[kept]]
        border = np.empty((count, 0)), np.empty(0)
        prior = Prior(self._slow[active], np.concatenate(thetas), self._entries[kept], *border)
        return Design(tuple(fields), count, rows, columns), prior


def _chosen(integral: Integral, names: Any) -> tuple[list[int], Domain]:
    """The numbers of the named fields in the design, and their domain."""
    integrand, nodes = integral.integrand, integral.roles.flat.nodes
    domains = {name: nodes[name].owner.op.field.domain for name in integral.roles.fields}
    usable = [name for name, domain in domains.items() if domain and domain.period is None]
    if names is None:
        names = usable
    names = [getattr(x, "name", x) for x in (names if isinstance(names, list | tuple) else [names])]
    if not names or not set(names) <= set(usable):
        raise ValueError(
            f"`fields` must name DEMF variables whose time is not cyclic, not {names}. This model "
            f"has {usable or 'none'}."
        )
    first = domains[names[0]]
    if any(not np.array_equal(domains[name]._labels, first._labels) for name in names):
        raise ValueError(f"`fields` {names} have different knots. Name those that change fastest.")
    count = len(integrand.design.fields)
    return [i for i in range(count) if integral.field_name(i) in names], first


def _shortened(field: Field, theta: np.ndarray, knots: np.ndarray) -> tuple[Field, np.ndarray, int]:
    """The field on a stretch that covers `knots`, its parameters, and the stretch's first knot.

    Its ends are stationary, so it is the same process. Splines and a constraint need all the knots.
    """
    domain = field.domain
    if domain is None or field.sum_to_zero or domain.time_basis == "quadratic":
        return field, theta, 0
    first = max(min(int(knots.min()), field.n_knots - _FEWEST_KNOTS), 0)
    stretch = slice(first, max(int(knots.max()) + 1, first + _FEWEST_KNOTS))
    short = replace(
        field, domain=Domain(field.mesh, domain._knots[stretch], None, domain.time_basis)
    )
    parameters = field.split(theta)
    if field.warped:
        parameters[2] = parameters[2][stretch]
    return short, short.joined(parameters), first
