"""Pareto smoothing of importance weights, and systematic resampling by them."""

from importlib import import_module

import numpy as np

from pymc_demf.results.groups import ARVIZ_1


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return Pareto-smoothed importance weights that sum to one, and the Pareto k diagnostic."""
    if ARVIZ_1:
        from arviz_stats.base import array_stats

        smoothed, k_hat = array_stats.psislw(-log_weights)
    else:
        smoothed, k_hat = import_module("arviz").psislw(log_weights.copy())
    weights = np.exp(smoothed - smoothed.max())
    return weights / weights.sum(), float(k_hat)


K_HAT_LIMIT = 0.7
"""The Pareto k above which importance sampling is unreliable."""


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` indices, drawn in proportion to `weights` by systematic resampling.

    The indices are sorted, so repeats are adjacent and ArviZ's effective sample size allows for
    them.
    """
    marks = (rng.random() + np.arange(count)) / count
    return np.searchsorted(np.cumsum(weights)[:-1], marks * weights.sum(), side="right")
