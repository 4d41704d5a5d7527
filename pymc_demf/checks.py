"""Validation of user input, with errors that name the argument, the rows at fault and the remedy.

In each function, `name` is the name of the user's argument, for the error message.
"""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

_ROWS_SHOWN = 5
_EXTRAS = {"matplotlib": "plots", "meshio": "meshio"}


def name_rows(bad: np.ndarray, values: np.ndarray | None = None) -> str:
    """Describe the rows where the mask `bad` is true, as a phrase for an error message.

    It gives their count and the first few indices, with their `values` if those are passed: for
    example, "1 of 20 rows (row 3: nan)".
    """
    rows = np.flatnonzero(bad)
    shown = [
        f"row {row}" if values is None else f"row {row}: {_format_value(values[row])}"
        for row in rows[:_ROWS_SHOWN]
    ]
    more = "; ..." if len(rows) > _ROWS_SHOWN else ""
    return f"{len(rows)} of {len(bad)} rows ({'; '.join(shown)}{more})"


def _format_value(value: np.ndarray | np.generic) -> str:
    """Format a value for an error message, with ten significant digits and arrays as tuples."""
    if isinstance(value, np.ndarray):
        return f"({', '.join(_format_value(part) for part in value)})"
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)


def positive(value: ArrayLike | datetime.timedelta, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as a float, or raise ValueError unless it is one finite, positive number.

    Zero is accepted with `or_zero`. The error names the argument `name`.
    """
    try:
        array = np.asarray(value)
        number = np.nan if array.ndim or array.dtype.kind in "mM" else float(array.item())
    except (TypeError, ValueError):
        number = np.nan
    if not (np.isfinite(number) and (number > 0 or (or_zero and number == 0))):
        kind = "zero or a positive" if or_zero else "a positive"
        raise ValueError(f"`{name}` must be {kind}, finite number, not {value!r}.")
    return number


def probability(value: float, name: str) -> float:
    """Return `value` as a float, or raise ValueError unless it lies strictly between 0 and 1."""
    if not (number := positive(value, name)) < 1:
        raise ValueError(f"`{name}` must lie between 0 and 1, such as 0.05 or 0.95, not {value!r}.")
    return number


def whole(value: float, name: str, least: int = 1) -> int:
    """Return `value` as an int, or raise ValueError unless it is a whole number ≥ `least`.

    The value must also be positive. The error names the argument `name`.
    """
    number = positive(value, name)
    if number != int(number) or number < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(number)


@contextmanager
def needing_extra(package: str, what: str) -> Iterator[None]:
    """Return a context in which a failed import of the optional `package` says how to install it.

    The ModuleNotFoundError names `what`, the feature that needs the package, and the extra of
    pymc-demf that provides it.
    """
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").split(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"{what} needs {package}. Install it, or pymc-demf with the extra "
            f"[{_EXTRAS.get(package, 'data')}]."
        ) from None


def optional(module: str, what: str) -> ModuleType:
    """Import and return an optional dependency, or raise an error that says how to install it.

    `what` names the feature that needs the module, for the ModuleNotFoundError's message.
    """
    with needing_extra(module.split(".")[0], what):
        return import_module(module)
