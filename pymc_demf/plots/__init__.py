"""Matplotlib plots of meshes, predictions, effects, priors, residuals and forecast scores.

Each function draws on the axes that it is given, or else on a new figure, and returns the axes.
"""

from pymc_demf.plots.checks import residuals
from pymc_demf.plots.effects import effect
from pymc_demf.plots.mapping import areas, maps
from pymc_demf.plots.meshes import mesh
from pymc_demf.plots.results import correlation, priors, scores, series, total

__all__ = [
    "areas",
    "correlation",
    "effect",
    "maps",
    "mesh",
    "priors",
    "residuals",
    "scores",
    "series",
    "total",
]
