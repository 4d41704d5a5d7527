"""Creation of Matplotlib axes, and validation of those that the user supplies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from pymc_demf.checks import needing_extra
from pymc_demf.inputs.calendars import date_from

with needing_extra("matplotlib", "Plotting"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

AxesGrid: TypeAlias = Axes | Sequence[Axes] | np.ndarray


def axes_for(
    given: AxesGrid | None, shape: tuple[int, int], size: tuple[float, float], **options: Any
) -> np.ndarray:
    """Return an array of axes of the given `shape`: those `given`, or those of a new figure.

    For a new figure, `size` is each panel's width and height in inches, and `options` go to
    `plt.subplots`. Raise if the wrong number of axes is given.
    """
    if given is None:
        figsize = size[0] * shape[1] + 1, size[1] * shape[0]
        return plt.subplots(
            *shape, squeeze=False, figsize=figsize, layout="constrained", **options
        )[1]
    axes = np.array(given, dtype=object)
    if axes.size != np.prod(shape):
        raise ValueError(f"This plot needs {shape[0]} × {shape[1]} axes, not {axes.size}.")
    return axes.reshape(shape)


def row_of_axes(given: AxesGrid | None, count: int, size: tuple[float, float]) -> np.ndarray:
    """Return a vector of `count` axes: those `given`, or those of a new figure, five to a row."""
    if given is not None:
        return axes_for(given, (1, count), size)[0]
    rows = -(-count // 5)
    axes = axes_for(None, (rows, -(-count // rows)), size).ravel()
    for ax in axes[count:]:
        ax.remove()
    return axes[:count]


def plottable(times: np.ndarray) -> np.ndarray:
    """Return `times` as Matplotlib can draw them: cftime dates become fractional years."""
    if times.dtype != object:
        return times
    starts = [
        [date_from((x.year + k, 1, 1), x.calendar, x.has_year_zero) for k in (0, 1)] for x in times
    ]
    return np.array([x.year + (x - a) / (b - a) for x, (a, b) in zip(times, starts, strict=True)])


def one_axes(ax: Axes | None, size: tuple[float, float] = (5, 3.5)) -> Axes:
    """Return `ax`, or if it is None the axes of a new figure with one panel of `size` inches."""
    return axes_for(ax, (1, 1), size)[0, 0]
