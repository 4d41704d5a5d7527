"""Which columns of a table hold a mesh's vertices, or its triangles."""

import re

import numpy as np

from pymc_demf.io.tables import Table
from pymc_demf.mesh.coordinates import axis_of

# What a column is called if it surely numbers the rows.
_INDEX_TITLES = ("", "id", "index", "row", "node", "vertex", "unnamed: 0", "...1")


def vertex_columns(table: Table) -> np.ndarray:
    """The coordinates: by their titles, or else all the columns but one that numbers the rows."""
    axes = [axis_of(title) for title in table.titles or ()]
    if (
        axes[:1] == [0]
        and table.titles
        and table.titles[0] == "X"
        and _counts(table, 0)
        and (axes.count(0) > 1 or _numbered(table, 2))
    ):
        axes[0] = None  # R's read.csv gives this title to the row numbers that write.csv added
    if axes.count(0) == axes.count(1) == 1 and axes.count(2) <= 1:
        columns = [axes.index(axis) for axis in range(3) if axis in axes]
    elif axes.count(0) > 1 and axes.count(1) > 1:
        raise ValueError(
            f"{table.path} has several pairs of coordinates, {table.titles}. Keep one."
        )
    else:
        columns = _numbered(table, 2) or _all_but_the_count(table, least=2)
    for column in set(range(table.width)) - set(columns):
        _require_in_order(table, column)
    return table.numbers(columns)


def triangle_columns(table: Table) -> np.ndarray:
    """The corners: by their titles, or else all the columns but one that numbers the rows."""
    titles = [title.lower() for title in table.titles or ()]
    lettered = (
        [titles.index(x) for x in names] for names in ("abc", "ijk") if set(names) <= set(titles)
    )
    return table.numbers(
        _numbered(table, 2) or next(lettered, []) or _all_but_the_count(table, least=3)
    )


def _numbered(table: Table, least: int) -> list[int]:
    """The columns with titles such as V1, V2, V3, in that order."""
    stems: dict[str, dict[int, int]] = {}
    for column, title in enumerate(table.titles or ()):
        if match := re.fullmatch(r"(.*[^\W\d].*?)(\d)", title, re.ASCII):
            stems.setdefault(match[1].lower(), {})[int(match[2])] = column
    sets = [x for x in stems.values() if least <= len(x) <= 3 and max(x) - min(x) == len(x) - 1]
    if len(sets) != 1:
        return []
    return [sets[0][number] for number in sorted(sets[0])]


def _all_but_the_count(table: Table, least: int) -> list[int]:
    """All the columns, less a first that numbers the rows if `least` others remain."""
    titled = table.titles is not None and table.titles[0].lower() in _INDEX_TITLES
    counted = (
        table.width > least and _counts(table, 0) and (len(table.cells) > 3 or table.width > 3)
    )
    columns = list(range(1 if titled or counted else 0, table.width))
    if len(columns) > 3:
        raise ValueError(
            f"{table.path} has {table.width} columns, and their titles do not say which to read. "
            "Call the coordinates x, y and z, and the corners v1, v2 and v3."
        )
    return columns


def _whole_numbers(table: Table, column: int) -> list[int] | None:
    cells = [re.fullmatch(r"(\d{1,15})([.,]0*)?", row[column], re.ASCII) for row in table.cells]
    return [int(cell[1]) for cell in cells if cell] if all(cells) else None


def _counts(table: Table, column: int) -> bool:
    """Whether a column counts up from 0 or 1."""
    numbers, n = _whole_numbers(table, column), len(table.cells)
    return numbers in (list(range(n)), list(range(1, n + 1)))


def _require_in_order(table: Table, column: int) -> None:
    """Triangles name vertices by their rows, so any other numbering of them would be misread."""
    numbers, n = sorted(_whole_numbers(table, column) or ()), len(table.cells)
    titled = table.titles is not None and table.titles[column].lower() in _INDEX_TITLES
    shuffled = n > 3 and numbers in (list(range(n)), list(range(1, n + 1)))
    if (shuffled or (titled and numbers)) and not _counts(table, column):
        raise ValueError(
            f"{table.path} has, in column {column + 1}, row numbers that do not count up from 0 or "
            "1. Sort the rows by it, or remove it if the triangles go by the rows' order."
        )
