"""Matplotlib plots of meshes, predictions, priors, residuals and forecast scores.

Each function draws on the axes that it is given, or else on a new figure, and returns the axes.
"""

from pymc_demf.plots.checks import residuals
from pymc_demf.plots.results import correlation, priors, scores, series, total
from pymc_demf.plots.space import maps, mesh

__all__ = ["correlation", "maps", "mesh", "priors", "residuals", "scores", "series", "total"]
