"""Identification of the columns of a text table that hold a mesh's vertices or triangles."""

import re

import numpy as np

from pymc_demf.inputs.coordinates import axis_of
from pymc_demf.io.tables import Table

# A column with one of these titles is taken to hold row numbers.
_INDEX_TITLES = ("", "id", "index", "row", "node", "vertex", "unnamed: 0", "...1")


def vertex_columns(table: Table) -> np.ndarray:
    """Return the coordinates in a table of vertices, as an array with one row for each vertex.

    The columns are chosen by their titles if possible. Otherwise all are used, except a leading
    column of row numbers. Raise ValueError if the choice is ambiguous or the rows are out of order.
    """
    axes = [axis_of(title) for title in table.titles or ()]
    if (
        axes[:1] == [0]
        and table.titles
        and table.titles[0] == "X"
        and _is_row_index(table, 0)
        and (axes.count(0) > 1 or _numbered_columns(table, 2))
    ):
        # R's read.csv gives the title "X" to the row numbers that write.csv added.
        axes[0] = None
    if axes.count(0) == axes.count(1) == 1 and axes.count(2) <= 1:
        columns = [axes.index(axis) for axis in range(3) if axis in axes]
    elif axes.count(0) > 1 and axes.count(1) > 1:
        raise ValueError(
            f"{table.path} has several pairs of coordinates, {table.titles}. Keep one."
        )
    else:
        columns = _numbered_columns(table, 2) or _columns_without_index(table, min_columns=2)
    for column in set(range(table.width)) - set(columns):
        _require_in_order(table, column)
    return table.numbers(columns)


def triangle_columns(table: Table) -> np.ndarray:
    """Return the vertex numbers in a table of triangles, as an array with one row per triangle.

    The columns are chosen by their titles (such as V1 to V3, a to c, or i to k) if possible.
    Otherwise all are used, except a leading column of row numbers.
    """
    titles = [title.lower() for title in table.titles or ()]
    lettered = (
        [titles.index(x) for x in names] for names in ("abc", "ijk") if set(names) <= set(titles)
    )
    return table.numbers(
        _numbered_columns(table, 2)
        or next(lettered, [])
        or _columns_without_index(table, min_columns=3)
    )


def _numbered_columns(table: Table, min_columns: int) -> list[int]:
    """Return the indices of columns with consecutively numbered titles, such as V1, V2 and V3.

    They are in the order of those numbers. Return an empty list unless the table has exactly one
    such set of at least `min_columns` and at most three columns.
    """
    stems: dict[str, dict[int, int]] = {}
    for column, title in enumerate(table.titles or ()):
        if match := re.fullmatch(r"(.*[^\W\d].*?)(\d)", title, re.ASCII):
            stems.setdefault(match[1].lower(), {})[int(match[2])] = column
    sets = [
        x for x in stems.values() if min_columns <= len(x) <= 3 and max(x) - min(x) == len(x) - 1
    ]
    if len(sets) != 1:
        return []
    return [sets[0][number] for number in sorted(sets[0])]


def _columns_without_index(table: Table, min_columns: int) -> list[int]:
    """Return the indices of all the columns, except the first if it holds row numbers.

    Row numbers are recognised by their title, or by their values if at least `min_columns` other
    columns remain. Raise ValueError if more than three columns are left.
    """
    titled = table.titles is not None and table.titles[0].lower() in _INDEX_TITLES
    counted = (
        table.width > min_columns
        and _is_row_index(table, 0)
        and (len(table.cells) > 3 or table.width > 3)
    )
    columns = list(range(1 if titled or counted else 0, table.width))
    if len(columns) > 3:
        raise ValueError(
            f"{table.path} has {table.width} columns, and their titles do not say which to read. "
            "Call the coordinates x, y and z, and the corners v1, v2 and v3."
        )
    return columns


def _whole_numbers(table: Table, column: int) -> list[int] | None:
    """Return a column's values as integers, or None unless all are non-negative whole numbers."""
    cells = [re.fullmatch(r"(\d{1,15})([.,]0*)?", row[column], re.ASCII) for row in table.cells]
    return [int(cell[1]) for cell in cells if cell] if all(cells) else None


def _is_row_index(table: Table, column: int) -> bool:
    """Return whether a column holds consecutive integers that start at 0 or 1."""
    numbers, n = _whole_numbers(table, column), len(table.cells)
    return numbers in (list(range(n)), list(range(1, n + 1)))


def _require_in_order(table: Table, column: int) -> None:
    """Raise ValueError if a column holds vertex numbers that do not count up from 0 or 1.

    Triangles refer to vertices by row position, so any other numbering would be misread.
    """
    numbers, n = sorted(_whole_numbers(table, column) or ()), len(table.cells)
    titled = table.titles is not None and table.titles[column].lower() in _INDEX_TITLES
    shuffled = n > 3 and numbers in (list(range(n)), list(range(1, n + 1)))
    if (shuffled or (titled and numbers)) and not _is_row_index(table, column):
        raise ValueError(
            f"{table.path} has, in column {column + 1}, row numbers that do not count up from 0 or "
            "1. Sort the rows by it, or remove it if the triangles refer to row positions."
        )
