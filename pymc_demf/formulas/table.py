"""A user's table, from which a formula reads checked columns by their titles."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches

import numpy as np
import pandas as pd
import shapely

from pymc_demf.checks import name_rows
from pymc_demf.inputs.containers import Data, read_table, standard_container


class Table:
    """The columns of `data`, by their titles as text.

    In a dict, a single value stands for a whole column. Columns are matched by position, whatever
    their index. If a `fitted` table is given, each column is converted to the kind that it has
    there: numbers or dates. Otherwise the table takes a `copy`, since a formula will keep it.
    """

    def __init__(self, data: Data, fitted: "Table | None" = None, copy: bool = True) -> None:
        data, self._fitted, self._repeated = read_table(data), fitted, set[str]()
        self._count = len(data) if isinstance(data, pd.DataFrame) else None
        if isinstance(data, pd.DataFrame):
            data = data.reset_index([x for x in data.index.names if x and x not in data.columns])
            self._repeated = set(map(str, data.columns[data.columns.duplicated()]))
        self._values = {
            str(title): x.copy() if copy and fitted is None and hasattr(x, "copy") else x
            for title, x in data.items()
        }

    @property
    def titles(self) -> list[str]:
        """The titles of all the columns."""
        return list(self._values)

    def with_rows_of(self, titles: Iterable[str]) -> "Table":
        """Return this table, after checking for the columns `titles` and finding its length.

        Raise ValueError if one is absent, if their lengths differ, or if they are empty.
        """
        if absent := [x for x in dict.fromkeys(titles) if x not in self._values]:
            raise self.lacks(absent)
        lengths = {x: len(self._series(x)) for x in titles}
        if len(counts := set(lengths.values()) - {1}) > 1:
            raise ValueError(
                f"The columns in `data` must all have one length, but their lengths are {lengths}. "
                "Give one value for each row, or a single value for all."
            )
        if self._count is None:
            everything = (len(self._series(x)) for x in self._values if self._fitted is None)
            self._count = counts.pop() if counts else max(everything, default=1)
        if not self._count:
            raise ValueError("`data` has no rows. Give at least one.")
        return self

    def __len__(self) -> int:
        assert self._count is not None
        return self._count

    def lacks(self, titles: list[str]) -> ValueError:
        """Return an error saying that this table has none of the columns `titles`."""
        by_case = {x.lower(): x for x in self._values}
        near = [
            by_case[x] for title in titles for x in get_close_matches(title.lower(), by_case, 1)
        ]
        remedy = (
            "Write a title that has spaces or symbols between backticks."
            if self._fitted is None
            else "Give every column that the formula uses, or name the terms to leave out in "
            "`without`."
        )
        hint = f" It has {near}." if near else ""
        return ValueError(f"`data` has no column {', '.join(map(repr, titles))}.{hint} {remedy}")

    def __getitem__(self, title: str) -> pd.Series:
        """Return a column with a value in every row, or raise ValueError if any is missing."""
        return self.column(title, strict=True)

    def column(self, title: str, strict: bool) -> pd.Series:
        """Return a column with a value in every row, in the type of the fitted one.

        Text that is not a number, where numbers were fitted, is an error only if `strict`.
        """
        if title not in self._values:
            raise self.lacks([title])
        column = self._series(title)
        if len(column) == 1 < len(self):
            column = column.iloc[np.zeros(len(self), int)].reset_index(drop=True)
        if (bad := column.isna().to_numpy()).any():
            raise ValueError(
                f"The column {title!r} of `data` is missing in {name_rows(bad)}. Fill in or remove "
                "those rows."
            )
        if self._fitted is not None and title in self._fitted._values:
            column = _converted(column, self._fitted._series(title), title, strict)
        # Narrow types would overflow or round in a formula's arithmetic.
        wide = {"i": "int64", "u": "int64", "f": "float64", "b": "bool"}.get(column.dtype.kind)
        return column.astype(wide) if wide else column

    def _series(self, title: str) -> pd.Series:
        """Return a column as it was given, with the rows numbered from zero."""
        if title in self._repeated:
            raise ValueError(f"`data` has several columns titled {title!r}. Rename or drop some.")
        value = standard_container(self._values[title])
        if isinstance(value, Mapping | pd.DataFrame) or getattr(value, "ndim", 0) > 1:
            raise ValueError(f"`data[{title!r}]` must be one column, or a single value.")
        if not isinstance(value, pd.Series):
            is_single = isinstance(value, shapely.Geometry) or not pd.api.types.is_list_like(value)
            value = pd.Series([np.asarray(value)[()]] if is_single else value)
        value = value.infer_objects() if value.dtype == object else value
        return value.reset_index(drop=True).rename(title)


def _converted(column: pd.Series, fitted: pd.Series, title: str, strict: bool) -> pd.Series:
    """Return a new `column` as numbers or dates if the `fitted` one was, or raise ValueError.

    Unless `strict`, values that are not numbers stay as they are.
    """
    kind = fitted.dtype.kind
    if kind not in "iufM" or column.dtype.kind in ("M" if kind == "M" else "iufb"):
        return column
    if kind != "M":
        values, wanted = pd.to_numeric(column.astype(object), errors="coerce"), "numbers"
        if not strict and values.isna().any():
            return values.astype(object).where(values.notna(), column)
    else:
        text, wanted = column.astype(str), "dates, such as '2022-01-05'"
        values = pd.to_datetime(text, errors="coerce", format="ISO8601")
        values = values.where(text.str.contains("-"))
    if (bad := values.isna().to_numpy()).any():
        raise ValueError(
            f"The column {title!r} was fitted as {wanted}, but `data` has something else in "
            f"{name_rows(bad, column.to_numpy())}. Convert it."
        )
    return values
