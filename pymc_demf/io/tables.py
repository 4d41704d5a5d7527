"""Tables of numbers, as R, Windows and spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# What the first column is called if it only numbers the rows.
_INDEX_TITLES = ("", "id", "index", "row", "unnamed: 0", "...1")


def read_numbers(path: Path) -> np.ndarray:
    """All the rows, without any titles or row numbers; or an error that names the line."""
    lines = [(n, line) for n, line in enumerate(_text(path).splitlines(), 1) if line.strip()]
    lines = [(n, line) for n, line in lines if not line.startswith(("# ", "sep="))]
    tail = "".join(line for _, line in lines[-3:])
    delimiter = next((x for x in "\t;|," if x in tail), " ")
    rows = [(n, cells) for n, line in lines if any(cells := _cells(line, delimiter))]
    while rows and all(len(cells) > 1 and not cells[-1] for _, cells in rows):
        rows = [(n, cells[:-1]) for n, cells in rows]
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), len(rows))
    titles, rows = rows[start - 1][1] if start else None, rows[start:]
    if not rows:
        raise ValueError(f"{path} has no rows of numbers.")

    width = len(rows[0][1])
    comma = _has_decimal_commas(path, rows, delimiter)
    table = np.empty((len(rows), width))
    for i, (n, cells) in enumerate(rows):
        while len(cells) > width and not cells[-1]:
            cells = cells[:-1]
        if len(cells) != width or (titles and len(titles) not in (width, width - 1)):
            raise ValueError(
                f"{path} has {len(cells)} cells in line {n}, where the lines before it have "
                f"{len(titles) if titles and not i else width}. Is it cut short, or does it use "
                "commas both in numbers and between them?"
            )
        for j, cell in enumerate(cells):
            if not _NUMBER.fullmatch(text := cell.replace(",", ".") if comma else cell):
                raise ValueError(
                    f"{path} has {cell!r} in line {n}, column {j + 1}, which is not a plain "
                    "number. Save it without units, thousands separators or empty cells."
                )
            table[i, j] = float(text)
    if titles and (len(titles) < width or titles[0].lower() in _INDEX_TITLES):
        if (np.diff(table[:, 0]) != 1).any() or table[0, 0] not in (0, 1):
            raise ValueError(
                f"{path} starts with a column of row numbers that do not count up from 0 or 1. "
                "Sort the rows by it, or give every column a title."
            )
        table = table[:, 1:]
    axes = [title.lower() for title in titles or ()][-table.shape[1] :]
    return table[:, np.argsort(axes)] if "".join(sorted(axes)) in ("xy", "xyz") else table


def _text(path: Path) -> str:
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
    # Only titles can hold other characters, so a legacy code page does no harm.
    return raw.decode("utf-8-sig", "replace").rstrip("\x1a")


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.replace("\N{MINUS SIGN}", "-")
    line = " ".join(line.split()) if delimiter == " " else line
    return [x.strip() for x in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _is_data(cells: list[str]) -> bool:
    """A damaged first row must not pass for titles. pandas numbers its own: ",0,1"."""
    numbered = not cells[0] and cells[1:] == list(map(str, range(len(cells) - 1)))
    return not numbered and any(re.fullmatch(r"[-+.,\d\s]*\d([eE][-+]?\d+)?", x) for x in cells)


def _has_decimal_commas(path: Path, rows: list[tuple[int, list[str]]], delimiter: str) -> bool:
    marked = {
        mark: [(n, x) for n, cells in rows for x in cells if mark in x and re.search(r"\d", x)]
        for mark in ".,"
    }
    # Between semicolons a comma is the decimal mark, and elsewhere a point is.
    unusual = marked["." if delimiter == ";" else ","]
    if unusual and (all(marked.values()) or all(_GROUPED.fullmatch(x) for _, x in unusual)):
        n, cell = unusual[0]
        raise ValueError(
            f"{path} has {cell!r} in line {n}, whose mark may be a decimal one or may separate "
            "thousands. Save it with decimal points, commas between cells and no other separators."
        )
    return bool(marked[","])
