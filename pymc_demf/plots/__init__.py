"""Plots, with Matplotlib. Each takes the axes to draw on, makes them if not, and returns them."""

from pymc_demf.plots.checks import residuals
from pymc_demf.plots.results import correlation, priors, scores, series, total
from pymc_demf.plots.space import maps, mesh

__all__ = ["correlation", "maps", "mesh", "priors", "residuals", "scores", "series", "total"]
