"""A model's fields as terms of a formula, such as u(X, Y, year)."""

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Times
from pymc_demf.formulas.factors import Source
from pymc_demf.formulas.products import Product
from pymc_demf.formulas.syntax import Call, ParsedTerm, is_column
from pymc_demf.formulas.table import Table
from pymc_demf.formulas.terms import Term, lookup_data
from pymc_demf.inputs.labels import positions_of
from pymc_demf.model.project import project
from pymc_demf.ops.interpreter.interpreted import evaluated, simplified


class FieldTerm(Term):
    """A field of the model, projected to each row's place and time.

    A factor, or a transform with several columns, multiplies a batch of fields: one for each level
    or column.

    Attributes
    ----------
    field : the field's specification
    coordinates : the factors that give the place: one for each axis, or one that holds points
    time : the factor that gives the time, if the field has one
    """

    is_conditional = True

    def __init__(self, parsed: ParsedTerm, call: Call, stem: str, source: Source) -> None:
        table, model = source.table, pm.modelcontext(None)
        super().__init__(parsed, stem, Product(list(map(source.factor, parsed.factors)), table))
        u = model[call.function]
        self._variable, self.field = u.name, u.owner.op.field
        self.coordinates = list(map(source.factor, call.arguments))
        self.time = self.coordinates.pop() if self.field.domain and self.coordinates else None
        has_points = len(self.coordinates) == 1 and self.coordinates[0].is_categorical
        if len(self.coordinates) < self.field.mesh.dim and not has_points:
            axes = ["x", "y"][: self.field.mesh.dim] + ["time"] * bool(self.field.domain)
            raise ValueError(
                f"{self.label} in `formula` has too few columns. Write "
                f"{call.function}({', '.join(axes)}); a column of points can replace x and y."
            )
        labels = self.product.crossed(self.product.cells.labels)
        batch = tuple(map(int, evaluated(simplified([u.shape]))[0][: -len(self.field.shape)]))
        if batch != ((len(labels),) if labels else ()):
            needed = (len(labels), *self.field.shape) if labels else self.field.shape
            raise ValueError(
                f"{self.label} in `formula` needs one field for each of {labels or 'its columns'}, "
                f"so {u.name!r} must have shape={needed}, and not {(*batch, *self.field.shape)}."
            )
        self._order = np.arange(len(labels or [1]))
        own = model.coords.get(model.named_vars_to_dims.get(u.name, (None,))[0])
        if labels and own is not None:
            self._order = positions_of(own, labels)
            if (self._order < 0).any():
                raise ValueError(
                    f"The fields in {u.name!r} have the labels {list(own)}, but {self.label} in "
                    f"`formula` has {labels}. Give the field's first dim those labels."
                )

    @property
    def titles(self) -> list[str]:
        return [*self.product.titles, *self.place_titles]

    @property
    def place_titles(self) -> list[str]:
        """The columns of the table that give each row's place and time."""
        return [title for x in filter(None, [*self.coordinates, self.time]) for title in x.titles]

    @property
    def variable(self) -> str:
        return self._variable

    @property
    def plain_columns(self) -> dict[str, str]:
        """The columns that are themselves the field's "x", "y" or "time", by those words."""
        axes = ["x", "y"][: self.field.mesh.dim]
        roles = (
            dict(zip(axes, self.coordinates, strict=True))
            if len(axes) == len(self.coordinates)
            else {}
        )
        roles |= {"time": self.time} if self.time else {}
        return {role: x.titles[0] for role, x in roles.items() if is_column(x.code)}

    def places(self, table: Table) -> dict[str, np.ndarray | Times]:
        """Return the `points` and any `times` of the rows of `table`; dates stay dates."""
        if self.coordinates[0].is_categorical and len(self.coordinates) == 1:
            points = self.coordinates[0].labels(table)
        else:
            columns = np.hstack([x.numbers(table) for x in self.coordinates])
            titles = [x.label for x in self.coordinates]
            points = pd.DataFrame(
                columns, columns=titles if len(titles) == columns.shape[1] else None
            )
        found = {"points": self.field.mesh.read_points(points)}
        return found | ({"times": self.time.labels(table)} if self.time else {})

    def multipliers(self, table: Table) -> dict[str, np.ndarray]:
        """Return the values of the term's `pm.Data`, other than its places, for `table`."""
        if not self.product.factors:
            return {}
        cells = self.product.cells
        design = self.product.design(table, cells.coding([False] * len(cells.factors))[0])
        return lookup_data(None, design[:, self._order])

    def read(self, table: Table, new_levels: bool) -> dict[str, np.ndarray]:
        places = self.places(table)
        times = {"times": self.field.elapsed(places["times"])} if self.time else {}
        return {"points": np.asarray(places["points"])} | times | self.multipliers(table)

    def projected(self, model: pm.Model) -> TensorVariable:
        """Return the field at the places and times in the term's `pm.Data`, without multipliers."""
        return project(model[self._variable], self.data(model, "points"), self.data(model, "times"))

    def value(self, model: pm.Model, table: Table | None) -> TensorVariable:
        values, columns = self.projected(model), self.data(model, "columns")
        if columns is None:
            return values
        return values * columns if values.ndim == 1 else (values * columns.T).sum(axis=0)
