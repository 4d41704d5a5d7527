"""A formula that has been built in a model, and how it is found there again."""

import warnings
from collections.abc import Collection, Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import extract_obs_data
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_demf.formulas.factors import Source
from pymc_demf.formulas.fields import FieldTerm
from pymc_demf.formulas.products import Product
from pymc_demf.formulas.syntax import Call, ParsedTerm, parse
from pymc_demf.formulas.table import Table
from pymc_demf.formulas.terms import Term, lookup_data

Labelled = TypeVar("Labelled", Term, ParsedTerm)
# A response that exceeds the predictor's scale by these factors conflicts with the default priors.
_LARGEST_MEAN, _LARGEST_SD = 30, 10


class OffsetTerm(Term):
    """The term offset(x), which is added to the predictor without a coefficient."""

    def __init__(self, parsed: ParsedTerm, call: Call, stem: str, source: Source) -> None:
        factors = list(map(source.factor, (*parsed.factors, *call.arguments)))
        super().__init__(parsed, stem, Product(factors, source.table))
        if self.product.cells.factors or self.product.parts:
            raise ValueError(f"{self.label} in `formula` must be one column of numbers.")

    @property
    def variable(self) -> None:
        return None

    def numbers(self, table: Table) -> np.ndarray:
        """Return the offset at the rows of `table`, as one column."""
        return self.product.numbers(table)

    def read(self, table: Table, new_levels: bool) -> dict[str, np.ndarray]:
        return lookup_data(None, self.numbers(table))

    def value(self, model: pm.Model, table: Table | None) -> TensorVariable:
        return self.data(model, "columns")


@dataclass(frozen=True, eq=False)
class Formula:
    """The `terms` of the linear predictor `name`, with the `table` that they were fitted to.

    It refers to variables by their names, and is kept on the `pm.Data` `{name}_rows`, so it also
    serves a copy of the model. Those data are zeros that give the predictor its length.
    """

    name: str
    terms: list[Term]
    table: Table
    fields: set[str]  # the names by which the formula may call fields
    scale: float

    def value(self, model: pm.Model, terms: list[Term], table: Table | None) -> TensorVariable:
        """Return the sum of some `terms` as a graph of `model`, for any new `table`."""
        values = []
        for term in terms:
            with self.naming(term):
                values.append(term.value(model, table))
        return pt.add(model[f"{self.name}_rows"], *values)

    def named(self, label: str) -> list[Term]:
        """Return the terms that a user's `label` names, in any spelling."""
        return matching(label, self.terms, self.table.titles, self.fields)

    @contextmanager
    def naming(self, term: Term) -> Iterator[None]:
        """Return a context in which an error about a field's places also names their columns."""
        try:
            yield
        except ValueError as error:
            if not (isinstance(term, FieldTerm) and str(error).startswith(("`points`", "`times`"))):
                raise
            raise ValueError(f"In the term {term.label} of {self.name!r}, {error}") from None

    def require_fitted_table(self, model: pm.Model, terms: list[Term], stored: xr.Dataset) -> None:
        """Raise ValueError unless some `terms` of `model` have the data that a fit has `stored`.

        What a transform or a smooth learns depends on all the rows, though not on their order.
        Levels are compared by their labels elsewhere.
        """
        for term in terms:
            for data in (term.data(model, x) for x in ("columns", "points")):
                if data is None or data.name not in stored:
                    continue
                ours, theirs = data.get_value(borrow=True), stored[data.name].values
                if np.array_equal(ours, theirs):
                    continue
                if ours.shape != theirs.shape or not np.allclose(
                    np.sort(ours, axis=0), np.sort(theirs, axis=0), 1e-7, 1e-7 * abs(theirs).max()
                ):
                    raise ValueError(
                        f"`idata` was fitted to other values of {list(dict.fromkeys(term.titles))} "
                        f"than the term {term.label} of {self.name!r} has in `model`. Build the "
                        "model from the fitted table, and pass the new one as `data`."
                    )


def matching(
    label: str, terms: Sequence[Labelled], titles: Collection[str], fields: Container[str]
) -> list[Labelled]:
    """Return those `terms` that a user's `label` names, for a table's `titles` and some `fields`.

    The label is read as a formula, so its spacing and the order of its factors do not matter. It
    may leave out a term's options.
    """
    if exact := [x for x in terms if x.label == label]:
        return exact
    try:
        wanted = parse(label if label.strip() == "1" else f"0 + {label}", titles, fields)
    except ValueError:
        return []
    found = [
        [x for x in terms if x.label == one.label] or [x for x in terms if x.key == one.key]
        for one in wanted
    ]
    return [x for own in found for x in own] if all(found) else []


def formulas_of(model: pm.Model, output: TensorVariable | None = None) -> list[Formula]:
    """Return the formulas of `model`, or those on which its variable `output` depends."""
    data = [x for x in model.data_vars if hasattr(x.tag, "formula")]
    if data and output is not None:
        upstream = set(ancestors([output]))
        data = [x for x in data if x in upstream]
    return [x.tag.formula for x in data]


def warn_of_small_scales(model: pm.Model) -> None:
    """Warn if a formula is the mean of a response that is far too large for its default priors."""
    for formula in formulas_of(model):
        eta = model.named_vars.get(formula.name)
        for rv in (x for x in model.observed_RVs if eta is not None and eta in x.owner.inputs):
            if type(rv.owner.op).__name__ not in ("NormalRV", "StudentTRV", "LaplaceRV"):
                continue
            y = extract_obs_data(model.rvs_to_values[rv])
            offsets = [x for x in formula.terms if isinstance(x, OffsetTerm)]
            y = y - sum(x.numbers(formula.table).mean() for x in offsets)
            if max(abs(y.mean()) / _LARGEST_MEAN, y.std() / _LARGEST_SD) > formula.scale:
                warnings.warn(
                    f"{rv.name!r} has mean {y.mean():.3g} and sd {y.std():.3g}, but the default "
                    f"priors of {formula.name!r} suit a predictor of size {formula.scale:g}, and "
                    "would shrink it. Pass linear_predictor(..., "
                    f"scale={max(abs(y.mean()) / 10, y.std()):.1g}).",
                    stacklevel=3,
                )
