"""The choice of a map's colour scale, from what its variable is and from the values to show."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_demf.checks import needing_extra
from pymc_demf.ops.bounds import bounds

with needing_extra("matplotlib", "Plotting"):
    from matplotlib.colors import LogNorm, Normalize

SCALES = ("auto", "linear", "log", "diverging", "probability")
# A logarithmic scale spans at most this ratio, lest values near zero take all its colours.
_WIDEST_RATIO = 1e4


class ColourScale(NamedTuple):
    """A colour map and the normalisation of values to it."""

    cmap: str
    norm: Normalize

    def extend(self, values: np.ndarray) -> str:
        """Return which ends of the colour bar need an arrow, for the `values` beyond them."""
        below, above = np.nanmin(values) < self.norm.vmin, np.nanmax(values) > self.norm.vmax
        return "both" if below and above else "min" if below else "max" if above else "neither"


def chosen_scale(scale: str, variable: Variable | None, means: np.ndarray) -> str:
    """Return the user's `scale`, or for "auto" the one that suits a `variable` and its `means`.

    A probability is known by its graph, and so is a variable that cannot be negative.
    """
    if scale not in SCALES:
        raise ValueError(f"`scale` must be one of {SCALES}, not {scale!r}.")
    low, middle, high = np.nanquantile(means, [0.01, 0.5, 0.99])
    if scale == "log" and not high > 0:
        raise ValueError("`scale` is 'log', but the values to show are not positive.")
    if scale != "auto":
        return scale
    least, most = (-np.inf, np.inf) if variable is None else bounds(variable)
    if least >= 0 and most <= 1:
        return "probability"
    if low < 0 < high:
        return "diverging"
    is_skewed = low >= 0 and high > 5 * low and high - middle > 2 * (middle - low)
    return "log" if is_skewed and high > 0 else "linear"


def colour_scale(scale: str, values: np.ndarray, is_sd: bool = False) -> ColourScale:
    """Return the colours for some `values` on a `scale`, which are a variable's sd if `is_sd`."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    cmap = "cividis" if is_sd else "viridis"
    if scale == "log" and high > 0:
        low, high = np.quantile(values[values > 0], [0.005, 0.998])
        return ColourScale(cmap, LogNorm(max(low, high / _WIDEST_RATIO), high))
    if is_sd:
        return ColourScale(cmap, Normalize(0, high))
    if scale == "diverging":
        return ColourScale("RdBu_r", Normalize(-max(-low, high), max(-low, high)))
    return ColourScale(cmap, Normalize(0, 1) if scale == "probability" else Normalize(low, high))
