"""Making axes, or checking those that were given."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from pymc_demf.checks import needing_extra

with needing_extra("matplotlib", "Plotting"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

AxesGrid: TypeAlias = Axes | Sequence[Axes] | np.ndarray


def axes_for(
    given: AxesGrid | None, shape: tuple[int, int], size: tuple[float, float], **options: Any
) -> np.ndarray:
    if given is None:
        figsize = size[0] * shape[1] + 1, size[1] * shape[0]
        return plt.subplots(
            *shape, squeeze=False, figsize=figsize, layout="constrained", **options
        )[1]
    axes = np.array(given, dtype=object)
    if axes.size != np.prod(shape):
        raise ValueError(f"This plot needs {shape[0]} × {shape[1]} axes, not {axes.size}.")
    return axes.reshape(shape)


def one_axes(ax: Axes | None, size: tuple[float, float] = (5, 3.5)) -> Axes:
    return axes_for(ax, (1, 1), size)[0, 0]
