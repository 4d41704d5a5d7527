"""The choice of a map's colour scale, from what its variable is and from the values to show."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant, Variable
from scipy import special

from pymc_demf.checks import needing_extra
from pymc_demf.ops.compat import MOVING_OPS, is_random

with needing_extra("matplotlib", "Plotting"):
    from matplotlib.colors import LogNorm, Normalize

SCALES = ("auto", "linear", "log", "diverging", "probability")
_INCREASING = {
    "Exp": np.exp,
    "Expm1": np.expm1,
    "Sigmoid": special.expit,
    "Erf": special.erf,
    "Tanh": np.tanh,
    "Softplus": lambda x: np.logaddexp(0, x),
    "Cast": np.asarray,
    "Identity": np.asarray,
}
_DECREASING = {"Neg": np.negative, "Erfc": special.erfc}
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
    least, most = (-np.inf, np.inf) if variable is None else _bounds(variable)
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


def _bounds(x: Variable) -> tuple[float, float]:
    """Return limits between which the values of a graph lie, by interval arithmetic."""
    if isinstance(x, Constant):
        return float(np.min(x.data)), float(np.max(x.data))
    if x.owner is None:
        is_positive = hasattr(x, "get_value") and x.get_value(borrow=True).min() >= 0
        return 0 if is_positive else -np.inf, np.inf
    if is_random(x):
        is_share = type(x.owner.op).__name__ in ("BernoulliRV", "BetaRV")
        return (0, 1) if is_share else (-np.inf, np.inf)
    op, inputs = getattr(x.owner.op, "scalar_op", x.owner.op), x.owner.inputs
    if (kind := type(op).__name__) in _INCREASING | _DECREASING:
        with np.errstate(over="ignore"):
            ends = (_INCREASING | _DECREASING)[kind](np.array(_bounds(inputs[0]), float))
        return ends.min(), ends.max()
    if isinstance(op, MOVING_OPS) and len(inputs) == 1:
        return _bounds(inputs[0])
    if not isinstance(op, ps.Add | ps.Sub | ps.Mul | ps.TrueDiv):
        return -np.inf, np.inf
    ends = np.array(_bounds(inputs[0]), float)
    for other in (np.array(_bounds(y), float) for y in inputs[1:]):
        if isinstance(op, ps.Add | ps.Sub):
            ends = ends + (other if isinstance(op, ps.Add) else -other[::-1])
            continue
        if isinstance(op, ps.TrueDiv) and other[0] < 0 < other[1]:
            return -np.inf, np.inf
        with np.errstate(all="ignore"):
            products = np.outer(ends, other if isinstance(op, ps.Mul) else 1 / other)
        ends = np.sort(np.where(np.isnan(products), 0, products), axis=None)[[0, -1]]
    return ends[0], ends[1]
