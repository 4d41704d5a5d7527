"""Reading of numeric text tables, in the dialects that R, Windows and spreadsheets write."""

import codecs
import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LIKE_A_NUMBER = re.compile(r"[-+.,\d\s]*\d([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"-*|[(\[].*[)\]]|k?m|(kilo)?met(re|er)s?|ft|deg(rees?)?([ _]\w+)?|°\w?", re.I)


class Table(NamedTuple):
    """The contents of a delimited text file: its column titles, and its data cells as strings."""

    path: Path
    titles: list[str] | None  # One for each column; "" for R's untitled column of row names.
    lines: list[int]  # The line number of each row in the file, from 1.
    cells: list[list[str]]
    delimiter: str

    @property
    def width(self) -> int:
        """The number of columns in the table."""
        return len(self.cells[0])

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Parse the given columns as an array of floats, with shape (rows, columns).

        Decimal commas are accepted. Raise ValueError, naming the line, if a cell is not a plain
        number.
        """
        rows = [
            (n, [cells[j] for j in columns])
            for n, cells in zip(self.lines, self.cells, strict=True)
        ]
        comma = _has_decimal_commas(self.path, rows, self.delimiter)
        table = np.empty((len(rows), len(columns)))
        for i, (n, cells) in enumerate(rows):
            for j, cell in enumerate(cells):
                if not _NUMBER.fullmatch(text := cell.replace(",", ".") if comma else cell):
                    raise ValueError(
                        f"{self.path} has {cell[:40]!r} in line {n}, column {columns[j] + 1}, "
                        "which is not a plain number. Save it without units, thousands separators "
                        "or empty cells."
                    )
                table[i, j] = float(text)
        return table


def read_table(path: Path) -> Table:
    """Return a delimited text file's column titles and its cells, as strings.

    The encoding and the delimiter are detected. The data start at the first row that contains a
    number, and the titles are the last earlier row that is not a row of units. Raise ValueError if
    there are no data or the rows differ in length.
    """
    lines = [(n, line) for n, line in enumerate(_text(path).splitlines(), 1) if line.strip()]
    lines = [(n, line) for n, line in lines if not line.startswith(("# ", "sep="))]
    tail = re.sub('"[^"]*"', "", "".join(line for _, line in lines[-3:]))
    delimiter = next((x for x in "\t;|," if x in tail), " ")
    try:
        rows = [(n, cells) for n, line in lines if any(cells := _cells(line, delimiter))]
    except csv.Error as error:
        raise ValueError(f"{path} is not a table of text ({error}). Save it as CSV.") from None
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), len(rows))
    above = [cells for _, cells in rows[:start] if not all(map(_UNIT.fullmatch, cells))]
    titles, rows = _trimmed(above[-1], 0) if above else None, rows[start:]
    if not rows:
        raise ValueError(f"{path} has no rows of numbers.")

    filled = max(len(_trimmed(cells, 0)) for _, cells in rows)
    width = min(len(rows[0][1]), max(filled, len(titles or ())))
    for i, (n, cells) in enumerate(rows):
        count = len(_trimmed(cells, width))
        if count != width or (titles and len(titles) not in (width, width - 1)):
            raise ValueError(
                f"{path} has {count} cells in line {n}, where the lines before it have "
                f"{len(titles) if titles and not i else width}. Is it cut short, or does it use "
                "commas both in numbers and between them?"
            )
    if titles:
        titles = [""] * (width - len(titles)) + titles
    return Table(
        path, titles, [n for n, _ in rows], [cells[:width] for _, cells in rows], delimiter
    )


def _trimmed(cells: list[str], width: int) -> list[str]:
    """Return a row's cells without the trailing empty ones, but keep at least the first `width`."""
    return cells[: max([width, *(j + 1 for j, cell in enumerate(cells) if cell)])]


def _text(path: Path) -> str:
    """Return a file's text, decoded as UTF-8, UTF-16 or UTF-32 according to its first bytes.

    Raise ValueError if the file is a spreadsheet workbook or an archive.
    """
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive. Save the table as CSV.")
    for marks, encoding in (
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ):
        if raw.startswith(marks):
            return raw.decode(encoding, "replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", "replace")
    # Only titles can hold non-ASCII characters, so misreading a legacy code page does no harm.
    return raw.decode("utf-8-sig", "replace").rstrip("\x1a")


def _cells(line: str, delimiter: str) -> list[str]:
    """Split a line into stripped cells, converting Unicode minus signs to hyphens."""
    line = line.replace("\N{MINUS SIGN}", "-")
    line = " ".join(line.split()) if delimiter == " " else line
    return [x.strip() for x in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _is_data(cells: list[str]) -> bool:
    """Return whether a row holds data rather than titles: whether any cell resembles a number.

    One such cell is enough, so that a damaged first row is not mistaken for titles. The exception
    is pandas' default header, such as ",0,1".
    """
    numbered = not cells[0] and cells[1:] == list(map(str, range(len(cells) - 1)))
    return not numbered and any(_LIKE_A_NUMBER.fullmatch(x) for x in cells)


def _has_decimal_commas(path: Path, rows: list[tuple[int, list[str]]], delimiter: str) -> bool:
    """Return whether the numbers in `rows`, pairs of a line number and cells, use decimal commas.

    The rows come from the file `path`, split at `delimiter`. Raise ValueError if points and commas
    are mixed, or if either could be a thousands separator.
    """
    marked = {
        mark: [(n, x) for n, cells in rows for x in cells if mark in x and re.search(r"\d", x)]
        for mark in ".,"
    }
    # The usual decimal mark is a comma if the delimiter is a semicolon, and otherwise a point.
    unusual = marked["." if delimiter == ";" else ","]
    if unusual and (all(marked.values()) or all(_GROUPED.fullmatch(x) for _, x in unusual)):
        n, cell = unusual[0]
        raise ValueError(
            f"{path} has {cell!r} in line {n}, where the point or comma may mark decimals or may "
            "separate thousands. Save it with decimal points, commas between cells and no other "
            "separators."
        )
    return bool(marked[","])
