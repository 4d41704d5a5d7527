"""A costly, smooth function of the parameters at every draw, from its values at a few."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from pymc_demf.inference.marginal.latents import DrawBatch, LatentDraws
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.inference.surrogate.spline import farthest_points, spline_weights
from pymc_demf.parallel.workers import workers_on
from pymc_demf.results.progress import Progress

BatchFunction = Callable[[MarginalLikelihood, DrawBatch], np.ndarray]
# The root mean square error that is allowed in log-densities, at draws that were not used.
_TOLERANCE, _CHECKS = 0.02, 4
_BUDGET = 2e11


def at_every_draw(
    draws: LatentDraws, function: BatchFunction, progress: Progress, flops: float = 0
) -> np.ndarray:
    """An array (part, draw, observation), for a function whose first part is a log-density.

    More draws are computed until the interpolation predicts new ones, or until all have been. A
    function whose `flops` are too many for that is taken to be linear in the parameters.
    """
    distinct, slots = np.unique(draws.anchors, return_inverse=True)
    z, marginal = _coordinates(draws, distinct), draws.marginal
    nodes, count = np.zeros(0, dtype=int), 8 + 4 * z.shape[1]
    values: list[np.ndarray] = []
    threads = marginal.useful_threads()
    with marginal.threads(), workers_on(None, marginal, threads) as workers:

        def add(new: np.ndarray) -> np.ndarray:
            for found in workers.map(function, (draws.batch(distinct[[i]]) for i in new)):
                values.append(found)
                progress.advance()
            return np.append(nodes, new)

        smooth = all(x.dtype.kind == "f" for x in draws.hyperparameters)
        if smooth and flops * count > _BUDGET and len(distinct) > z.shape[1] + 1:
            nodes = add(_simplex(z))
            return spline_weights(z[nodes], z[slots]) @ np.stack(values, axis=1)
        while smooth and 2 * (len(nodes) + count) < len(distinct):
            if not len(nodes):
                nodes = add(np.square(z).sum(axis=1).argmin()[None])
            nodes = add(farthest_points(z, count, z[nodes]))
            others = np.setdiff1d(np.arange(len(z)), nodes)
            checks = others[np.linspace(0, len(others) - 1, _CHECKS).astype(int)]
            expected = spline_weights(z[nodes], z[checks]) @ np.array([x[0] for x in values])
            nodes, count = add(checks), len(nodes)
            if np.square(expected - [x[0] for x in values[-_CHECKS:]]).mean() < _TOLERANCE**2:
                return spline_weights(z[nodes], z[slots]) @ np.stack(values, axis=1)
        nodes = add(np.setdiff1d(np.arange(len(z)), nodes))
    return np.stack(values, axis=1)[:, np.argsort(nodes)[slots]]


def _coordinates(draws: LatentDraws, numbers: np.ndarray) -> np.ndarray:
    """These draws, with positive parameters as logs, whitened in the directions that they span."""
    x = np.column_stack(
        [
            np.zeros(len(numbers)),
            *(x[numbers].reshape(len(numbers), -1) for x in draws.hyperparameters),
        ]
    )
    x = np.where((x > 0).all(axis=0), np.log(np.maximum(x, 1e-300)), x)
    x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-9 * np.abs(x).max(axis=0) + 1e-300)
    vectors, sizes, _ = np.linalg.svd(x, full_matrices=False)
    return vectors[:, sizes > 1e-4 * np.sqrt(len(x))] * np.sqrt(len(x))


def _simplex(z: np.ndarray) -> np.ndarray:
    """The rows nearest the corners of a regular simplex that has the rows' own covariance."""
    k = z.shape[1]
    corners = linalg.helmert(k + 1).T * np.sqrt(k + 1)
    return np.unique(cdist(corners, z).argmin(axis=1))
