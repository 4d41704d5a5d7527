"""Where and when a variable uses its fields, and how to move it to the cells of a grid."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join

from pymc_demf.aliases import Times
from pymc_demf.formulas.fields import FieldTerm
from pymc_demf.formulas.formula import formulas_of
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.inference.analysis.graphs import ancestors_among
from pymc_demf.inference.analysis.named_dims import with_plain_tensors
from pymc_demf.inference.analysis.targets.projections import (
    Projection,
    container_of,
    find_projections,
    without_casts,
)
from pymc_demf.inference.analysis.targets.target import variable_named
from pymc_demf.inputs.containers import Data
from pymc_demf.model.project import is_field
from pymc_demf.ops.interpreter.interpreted import evaluated


class Places(NamedTuple):
    """A location for each prediction point, as (x, y) or on a line as x, and any `times`."""

    points: np.ndarray
    times: Times | None

    def of(self, role: str) -> pd.DataFrame | np.ndarray | Times:
        """Return the "points", their "x" or "y", or their "time"; raise if there is no time."""
        if role == "time":
            if self.times is None:
                raise ValueError("`times` is needed, since the variable has a field in time.")
            return self.times
        if role != "points":
            return self.points[:, "xy".index(role)]
        return pd.DataFrame(self.points, columns=list("xyz")[: self.points.shape[1]])


class Setting(NamedTuple):
    """The fields that a variable uses, and the data that say where and when it uses them."""

    fields: list[Field]  # those with a time axis come first
    roles: dict[str, str]  # the columns and pm.Data that are its "points", "x", "y" or "time"
    locating: dict[str, set[str]]  # by a field's name, the data from which its points are computed

    @classmethod
    def of(cls, u: TensorVariable | str, model: pm.Model | None) -> "Setting":
        """Return the setting of the variable `u` of `model`, or raise ValueError if it has none.

        A field itself needs no model.
        """
        if not isinstance(u, str) and is_field(u) and model is None:
            model = pm.Model.get_context(error_if_none=False)
            if model is None or u not in model.basic_RVs:
                return cls([u.owner.op.field], {}, {})
        model = pm.modelcontext(model)
        plain = with_plain_tensors(model)
        variable = variable_named(plain, getattr(u, "name", u))
        projections = find_projections([variable], plain.free_RVs)
        fields = [variable.owner.op.field] if is_field(variable) else [x.field for x in projections]
        if not fields:
            raise ValueError(
                f"{variable.name!r} cannot be predicted on a grid. It must use a field in a "
                "formula, or through `project` with points that come from pm.Data. Without a "
                "field, call `predict` on a table of the cells, and plot its result."
            )
        if is_field(variable):
            every = find_projections(list(plain.named_vars.values()))
            projections = [x for x in every if ancestors_among([x.expression], [variable])]
        roles, locating = dict[str, str](), dict[str, set[str]]()
        terms = {f"{x.name}_points": x for x in field_terms(model)}
        for x in projections:
            if term := terms.get(container_of(plain, x.points) or ""):
                roles |= {title: role for role, title in term.plain_columns.items()}
                sources = {title for own in term.coordinates for title in own.titles}
            else:
                roles |= roles_in(plain, x)
                sources = {y.name for y in ancestors_among([x.points], plain.data_vars)}
            for rv in filter(is_field, ancestors_among([x.expression], plain.free_RVs)):
                locating.setdefault(rv.name, set()).update(sources)
        names = sorted(locating, key=lambda name: -len(plain[name].owner.op.field.shape))
        fields.sort(key=lambda field: -len(field.shape))
        return cls(fields, roles, {x: locating[x] for x in names})

    @property
    def axis_titles(self) -> tuple[str, str]:
        """The titles of the columns that are the variable's x and y, or else those letters."""
        titles = {role: title for title, role in self.roles.items()}
        return titles.get("x", "x"), titles.get("y", "y")

    def located_by(self, data: Data | None) -> str | None:
        """Return the name of a field whose points some `data` give, if there is one."""
        given = () if data is None else list(map(str, data))
        return next((name for name, own in self.locating.items() if own.intersection(given)), None)

    def field_for(self, times: Times | None) -> Field:
        """Return the field whose mesh and knots describe a grid at these `times`."""
        return self.fields[-1 if times is None else 0]


def field_terms(model: pm.Model) -> list[FieldTerm]:
    """Return the terms of all of a model's formulas that call a field."""
    terms = (x for formula in formulas_of(model) for x in formula.terms)
    return [x for x in terms if isinstance(x, FieldTerm)]


def roles_in(model: pm.Model, projection: Projection) -> dict[str, str]:
    """Return, by name, the `pm.Data` that are a projection's "points", "x", "y" or "time"."""
    roles = {container_of(model, projection.points): "points"}
    if (
        None in roles
        and (node := without_casts(projection.points).owner)
        and isinstance(node.op, Join)
    ):
        parts = [container_of(model, x) for x in node.inputs if x.ndim]
        is_pair = len(parts) == 2 and all(x and model[x].ndim == 1 for x in parts)
        roles = dict(zip(parts, "xy", strict=True)) if is_pair else {}
    roles |= {container_of(model, projection.times): "time"} if projection.field.domain else {}
    return {name: role for name, role in roles.items() if name}


def moved_to(
    places: Places, model: pm.Model, projections: list[Projection]
) -> tuple[dict[Variable, Variable], dict[TensorVariable, Times | pd.DataFrame]]:
    """Return the replacements that move some `projections` to `places`, and the data for them.

    Points or times that are computed from other data are replaced by new containers. The second
    result has the value of each container, new or old.
    """
    swaps: dict[Variable, Variable] = {}
    values: dict[TensorVariable, Times | pd.DataFrame] = {}
    for number, x in enumerate(projections):
        roles, inputs = roles_in(model, x), [x.points, x.times]
        values |= {model[name]: places.of(role) for name, role in roles.items()}
        for i, (role, *others) in enumerate(
            [("points", "x"), ("time",)][: 1 + bool(x.field.domain)]
        ):
            if not {role, *others} & set(roles.values()):
                inputs[i] = pytensor.shared(evaluated([inputs[i]])[0], f"{role} {number}")
                values[inputs[i]] = places.of(role)
        if inputs != [x.points, x.times]:
            node = x.located
            swaps |= dict(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
    return swaps, values
