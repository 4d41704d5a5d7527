"""What a user asks to have predicted, and its translation into a graph and values for its data."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_demf.formulas.fields import FieldTerm
from pymc_demf.formulas.formula import Formula, formulas_of
from pymc_demf.formulas.table import Table
from pymc_demf.formulas.terms import Term
from pymc_demf.inference.analysis.graphs import ancestors_among
from pymc_demf.inference.analysis.named_dims import with_plain_tensors
from pymc_demf.inference.analysis.targets.projections import find_projections
from pymc_demf.inference.analysis.targets.target import to_redraw, variable_named
from pymc_demf.inputs.containers import Data, read_table
from pymc_demf.model.project import is_field, project
from pymc_demf.prediction.places import Places, moved_to, roles_in
from pymc_demf.prediction.removal import Edit

Names: TypeAlias = str | TensorVariable | Sequence[str | TensorVariable]
"""One or several of a model's variables, or their names, or the labels of a formula's terms."""


def names_in(given: Names) -> list[str]:
    """Return the names in one of the user's arguments, which may hold variables or one name."""
    several = given if isinstance(given, Collection) and not isinstance(given, str) else [given]
    return [getattr(x, "name", x) for x in several]


class Resolved(NamedTuple):
    """A graph to predict, the model that its variables belong to, and new values for its data."""

    model: pm.Model
    output: TensorVariable
    data: Data | None
    fresh: Sequence[str] = ()  # the variables of new levels and times, which have no draws


@dataclass(frozen=True)
class Query:
    """The variable `u` of a `model`, with the user's arguments that say how to predict it.

    `places` moves all its fields to given points. The random effects named in `typical` are taken
    at their prior means.
    """

    u: TensorVariable | str
    model: pm.Model | None
    data: Data | None = None
    redraw: Names = ()
    without: Names = ()
    new_levels: bool = False
    places: Places | None = None
    typical: Sequence[str] = ()

    @property
    def name(self) -> str:
        """The name of the variable to predict."""
        return getattr(self.u, "name", self.u)

    def column(self, title: str, count: int, argument: str) -> np.ndarray | pd.Series:
        """Return the column `title` of the new data, or else of the fitted table, in `count` rows.

        Raise ValueError, naming the user's `argument`, if there is no such column.
        """
        model = pm.modelcontext(self.model)
        tables = [x.table for x in formulas_of(model, model[self.name])]
        for table in tables if self.data is None else [Table(self.data, copy=False)]:
            if title in table.titles:
                column = table.with_rows_of([title])[title]
                return column.repeat(count) if len(column) == 1 else column
        raise ValueError(
            f"`{argument}` names the column {title!r}, which `data` does not have. Add it, or pass "
            "the values themselves."
        )

    def resolved(self, groups: dict[str, xr.Dataset]) -> Resolved:
        """Return the graph and the data for this prediction from a fit with these `groups`.

        A formula's columns become values of its `pm.Data`. If anything is left out or is new, the
        graph is a changed copy, and belongs to a model of its own.
        """
        formulas = formulas_of(original := pm.modelcontext(self.model))
        model, data = (
            with_plain_tensors(original),
            None if self.data is None else read_table(self.data),
        )
        output = variable_named(model, self.name)
        zeros, dropped = _left_out(model, formulas, names_in(self.without), self.name)
        if self.new_levels and not formulas:
            raise ValueError(
                "`new_levels` applies to the group terms of a formula, and `model` has no formula. "
                "Name the random effect in `redraw` instead."
            )
        if is_field(output):
            return _field_as_in_model(model, formulas, output, data)
        used = set(ancestors([output]))
        formulas = [x for x in formulas if model[f"{x.name}_rows"] in used]
        if not (formulas or zeros or self.places or self.typical):
            return Resolved(model, output, data)
        redrawn = to_redraw(model, groups["posterior"], names_in(self.redraw))
        edit = Edit(model, output, [x for x in model.free_RVs if x.name not in redrawn])
        titles = [] if data is None else list(data)
        own = {x.name for x in model.data_vars}
        values = {x: data[x] for x in titles if data is not None and (x in own or not formulas)}
        for formula in formulas:
            terms = [x for x in formula.terms if x not in dropped]
            formula.require_fitted_table(model, terms, groups.get("constant_data", xr.Dataset()))
            table = self._table(formula, terms, data)
            if table is not None:
                values |= self._formula_data(formula, terms, table)
            edit.replace({edit[formula.name]: formula.value(model, terms, table)})
        edit.replace({edit[x]: _prior_mean(edit[x]) for x in self.typical})
        given = [*values, *(x.name for x in model.data_vars if self.places)]
        edit.zero([edit[x] for x in zeros], given)
        containers = []
        if self.places:
            projections = find_projections([edit.output], model.free_RVs)
            for x in find_projections([output], model.free_RVs):
                roles = roles_in(model, x).items()
                known = [
                    (k, role)
                    for k, role in roles
                    if role != "time" or self.places.times is not None
                ]
                values |= {k: self.places.of(role) for k, role in known}
            swaps, filled = moved_to(self.places, model, projections)
            edit.replace(swaps)
            values |= {x.name: value for x, value in filled.items()}
            containers = [x for x in filled if x.name not in own]
        has_data = data is not None or self.places
        edited = edit.model(containers)
        fresh = [x.name for x in edited.free_RVs if x.name not in model.named_vars]
        return Resolved(edited, edit.output, values if has_data else None, fresh)

    def _table(self, formula: Formula, terms: list[Term], data: Data | None) -> Table | None:
        """Return the new rows at which to compute some of a formula's `terms`, if there are any."""
        if not self.places:
            titles = [title for x in terms for title in x.titles]
            return None if data is None else Table(data, formula.table).with_rows_of(titles)
        fields = [x for x in formula.terms if isinstance(x, FieldTerm)]
        roles = {title: role for x in fields for role, title in x.plain_columns.items()}
        titles = [t for x in terms for t in (x.product if x in fields else x).titles]
        filled = {x: self.places.of(role) for x, role in roles.items() if x in titles}
        return Table(filled | dict(data or {}), formula.table).with_rows_of(titles)

    def _formula_data(self, formula: Formula, terms: list[Term], table: Table) -> dict[str, Any]:
        """Return the values of the `pm.Data` of some of a formula's `terms`, at a new `table`.

        A field's points and times are left to `places`, if there are any.
        """
        values: dict[str, Any] = {f"{formula.name}_rows": np.zeros(len(table))}
        for term in terms:
            with formula.naming(term):
                if isinstance(term, FieldTerm):
                    found = term.multipliers(table) | ({} if self.places else term.places(table))
                else:
                    found = dict(term.read(table, self.new_levels))
            values |= {f"{term.name}_{suffix}": x for suffix, x in found.items()}
        return values


def _left_out(
    model: pm.Model, formulas: list[Formula], labels: list[str], predicted: str
) -> tuple[list[str], list[Term]]:
    """Return the variables, and the terms of the `formulas`, that the `labels` in `without` name.

    A term that is proportional to one of those variables is among the terms. Raise ValueError if a
    label names nothing, or the variable that is `predicted`.
    """
    variables = [x.name for x in model.unobserved_RVs if x.name != predicted]
    every = [x for formula in formulas for x in formula.terms]
    zeros, dropped = [x for x in labels if x in variables], []
    for label in labels:
        terms = [x for formula in formulas for x in formula.named(label)]
        if not terms and label not in variables:
            known = f"the terms {list(dict.fromkeys(x.label for x in every))}, or " * bool(every)
            raise ValueError(f"`without` has {label!r}. Name {known}the variables {variables}.")
        dropped += terms + [x for x in every if x.variable == label]
    return zeros, dropped


def _prior_mean(rv: TensorVariable) -> TensorVariable:
    """Return the prior mean of a Normal, MvNormal or ZeroSumNormal variable, in its own shape."""
    is_centred = type(rv.owner.op).__name__ == "ZeroSumNormalRV"
    return pt.zeros_like(rv) + (0 if is_centred else rv.owner.op.dist_params(rv.owner)[0])


def _field_as_in_model(
    model: pm.Model, formulas: list[Formula], u: TensorVariable, data: Data | None
) -> Resolved:
    """Return a graph of the field `u` at locations and times where `model` already evaluates it.

    They come from the first term of the `formulas`, or else the first call of `project`, that
    involves `u` and, if `data` is given, takes its points or times from there. Raise ValueError if
    there is none.
    """
    for formula in formulas:
        for term in (x for x in formula.terms if isinstance(x, FieldTerm) and x.variable == u.name):
            if data is None:
                return Resolved(model, term.projected(model), None)
            if not set(term.place_titles).isdisjoint((table := Table(data, formula.table)).titles):
                with formula.naming(term):
                    places = term.places(table.with_rows_of(term.place_titles))
                values = {f"{term.name}_{suffix}": x for suffix, x in places.items()}
                return Resolved(model, term.projected(model), values)
    for x in find_projections(list(model.named_vars.values())):
        containers = [y.name for y in ancestors_among([x.points, x.times], model.data_vars)]
        if ancestors_among([x.expression], [u]) and (
            data is None or any(y in data for y in containers)
        ):
            times = x.times if u.owner.op.field.domain else None
            return Resolved(model, project(u, x.points, times), data)
    raise ValueError(
        f"The model does not project the field {u.name!r} at any pm.Data or column named in "
        "`data`. Give `points` and `times` instead of `data`."
    )
