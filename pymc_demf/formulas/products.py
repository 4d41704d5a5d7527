"""Products of a formula's factors: a cell of the categorical ones, times the numerical ones."""

from collections.abc import Hashable, Sequence
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_demf.checks import name_rows
from pymc_demf.formulas.factors import Factor
from pymc_demf.formulas.table import Table
from pymc_demf.inputs.labels import positions_of


class Cells:
    """The combinations of some categorical `factors`' levels that occur in the `fitted` table.

    Without factors there is one cell.

    Attributes
    ----------
    levels : the fitted levels of each factor
    codes : the position of each cell's level among those, with shape (cell, factor)
    """

    def __init__(self, factors: Sequence[Factor], fitted: Table) -> None:
        self.factors, self.levels = list(factors), [x.levels() for x in factors]
        self.codes = _distinct_rows(self._codes(fitted))[0]

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def labels(self) -> list[Hashable]:
        """The label of each cell: one factor's level, or those of several joined by colons."""
        return joined_labels([x[own] for x, own in zip(self.levels, self.codes.T, strict=True)])

    def _codes(self, table: Table) -> np.ndarray:
        """Return the position of each row's label among each factor's levels, as (row, factor).

        Labels that were never fitted are numbered after the levels, in their sorted order.
        """
        codes = np.zeros((len(table), len(self.factors)), np.int64)
        for own, factor, levels in zip(codes.T, self.factors, self.levels, strict=True):
            rows, distinct = pd.factorize(factor.categories(table), sort=True)
            places = positions_of(distinct, levels)
            own[:] = np.where(places < 0, len(levels) + np.cumsum(places < 0) - 1, places)[rows]
        return codes

    def index(self, table: Table, remedy: str | None) -> np.ndarray:
        """Return the cell of each row of `table`.

        If a row is in no fitted cell, raise a ValueError that ends with the `remedy`. Without a
        remedy, such cells are numbered after the fitted ones.
        """
        distinct, rows = _distinct_rows(np.vstack([self.codes, self._codes(table)]))
        is_new = np.ones(len(distinct), bool)
        is_new[rows[: len(self)]] = False
        places = np.where(is_new, len(self) + np.cumsum(is_new), np.cumsum(~is_new)) - 1
        index = places[rows[len(self) :]]
        if remedy and (bad := index >= len(self)).any():
            labels = [x.categories(table).astype(str) for x in self.factors]
            shown = reduce(lambda a, b: a + ":" + b, labels).to_numpy()
            titles = ", ".join(repr(title) for x in self.factors for title in x.titles)
            known = ", ".join(map(str, self.labels[:12])) + ", ..." * (len(self) > 12)
            raise ValueError(
                f"`data` has a level of {titles} that was never fitted, in "
                f"{name_rows(bad, shown)}. The fitted levels are {known}. {remedy}"
            )
        return index

    def coding(self, reduced: Sequence[bool]) -> tuple[sparse.csr_array, list[Hashable]]:
        """Return the matrix that maps coefficients to the cells' effects, and the former's labels.

        Each factor is coded by its contrasts if it is `reduced`, and otherwise by indicators. A
        coefficient that no cell has is left out.
        """
        if not any(reduced):
            return sparse.eye_array(len(self), format="csr"), self.labels
        rows, weights, names = np.arange(len(self)), np.ones(len(self)), []
        columns = np.zeros((len(self), 0), np.int64)
        for factor, levels, own, by_contrasts in zip(
            self.factors, self.levels, self.codes.T, reduced, strict=True
        ):
            indicators = sparse.eye_array(len(levels), format="csr"), list(levels)
            matrix, labels = factor.coding(levels) if by_contrasts else indicators
            part = matrix[own[rows]].tocoo()
            part.eliminate_zeros()
            rows, weights = rows[part.row], weights[part.row] * part.data
            columns = np.column_stack([columns[part.row], part.col])
            names.append(pd.Index(labels, tupleize_cols=False))
        used, column = _distinct_rows(columns)
        matrix = sparse.csr_array((weights, (rows, column)), (len(self), len(used)))
        return matrix, joined_labels([x[own] for x, own in zip(names, used.T, strict=True)])


class Product:
    """The product of some `factors` of a formula, as fitted to a table.

    Attributes
    ----------
    cells : the combinations of the categorical factors' levels
    numerical : the other factors
    parts : the label of each column of their product, or none if it has just one
    """

    def __init__(self, factors: Sequence[Factor], fitted: Table) -> None:
        self.factors = list(factors)
        self.cells = Cells([x for x in factors if x.is_categorical], fitted)
        self.numerical = [x for x in factors if not x.is_categorical]
        parts = [x.parts for x in self.numerical if x.parts]
        self.parts = [":".join(x) for x in product(*parts)] if parts else []

    @property
    def titles(self) -> list[str]:
        """The columns of the table that the factors use."""
        return [title for x in self.factors for title in x.titles]

    @property
    def width(self) -> int:
        """The number of columns in the product of the numerical factors."""
        return len(self.parts) or 1

    def crossed(self, labels: list[Hashable]) -> list[Hashable] | None:
        """Return the label of each pair of a cell or contrast in `labels` and a numerical part.

        Return None if there are neither categorical factors nor parts, and so just one pair.
        """
        if not self.cells.factors:
            return list(self.parts) or None
        return [f"{x}:{part}" for x in labels for part in self.parts] or labels

    def numbers(self, table: Table) -> np.ndarray:
        """Return the numerical factors' product at the rows of `table`, with shape (row, part)."""
        parts = (x.numbers(table) for x in self.numerical)
        return reduce(row_products, parts, np.ones((len(table), 1)))

    def index(self, table: Table) -> np.ndarray:
        """Return the cell of each row of `table`, or raise ValueError if one was never fitted."""
        return self.cells.index(table, "Only a group term, such as (1 | g), can take new levels.")

    def design(self, table: Table, coding: sparse.csr_array) -> np.ndarray:
        """Return the dense design matrix at the rows of `table`, for this `coding` of the cells."""
        return row_products(coding.toarray()[self.index(table)], self.numbers(table))


def row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the product of each column of `left` with each of `right`, with the latter fastest."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def joined_labels(levels: list[pd.Index]) -> list[Hashable]:
    """Return a label for each position in several factors' `levels`, in a type that files can hold.

    The numbers of a single factor stay numbers, and anything else becomes text.
    """
    if len(levels) == 1 and levels[0].dtype.kind in "iuf":
        return levels[0].tolist()
    return [":".join(x) for x in zip(*(own.astype(str) for own in levels), strict=True)]


def _distinct_rows(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows of a matrix of `codes` in order, and each row's place among them."""
    places, first = np.zeros(len(codes), np.int64), np.arange(min(len(codes), 1))
    for column in codes.T:
        keys = places * (column.max(initial=0) + 1) + column
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return codes[first], places
