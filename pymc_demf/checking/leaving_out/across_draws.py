"""The interpolation of a costly, smooth function of the hyperparameters across all the draws."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from pymc_demf.inference.drawing.latents import DrawBatch, LatentDraws
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.inference.surrogate.spline import Spline, farthest_points
from pymc_demf.parallel.workers import workers_on
from pymc_demf.results.progress import Progress

BatchFunction = Callable[[LaplaceMemo, DrawBatch], np.ndarray]
# The root mean square error that is allowed in log-densities, at draws that were not used.
_TOLERANCE, _CHECKS = 0.02, 4
# If the first round would take more flops than this, the interpolation is linear.
_BUDGET = 2e11


def at_every_draw(
    draws: LatentDraws, function: BatchFunction, progress: Progress, flops: float = 0
) -> np.ndarray:
    """Return a function's values at every hyperparameter draw, interpolated from a few draws.

    `function` takes a cache of Laplace approximations and one draw. It returns an array (quantity,
    observation) whose first row is a log-density, and the result has the shape (quantity, draw,
    observation). More draws are computed until a cubic spline predicts new ones well, or until all
    have been. If the `flops` of one call are too many for that, the interpolation is linear.
    """
    distinct, slots = np.unique(draws.references, return_inverse=True)
    z, plan = whitened_draws(draws, distinct), draws.memo.plan
    nodes, count = np.zeros(0, dtype=int), 8 + 4 * z.shape[1]
    values: list[np.ndarray] = []
    with plan.limit_blas(), workers_on(None, draws.memo, plan.threads) as workers:

        def add(new: np.ndarray) -> np.ndarray:
            """Evaluate the function at the draws `new`, and return all those evaluated so far."""
            for found in workers.map(function, (draws.batch(distinct[[i]]) for i in new)):
                values.append(found)
                progress.advance()
            return np.append(nodes, new)

        smooth = all(x.dtype.kind == "f" for x in draws.hyperparameters)
        if smooth and flops * count > _BUDGET and len(distinct) > z.shape[1] + 1:
            nodes = add(_simplex(z))
            return Spline(z[nodes]).weights(z[slots]) @ np.stack(values, axis=1)
        while smooth and 2 * (len(nodes) + count) < len(distinct):
            if not len(nodes):
                nodes = add(np.square(z).sum(axis=1).argmin()[None])
            nodes = add(farthest_points(z, count, z[nodes]))
            others = np.setdiff1d(np.arange(len(z)), nodes)
            checks = others[np.linspace(0, len(others) - 1, _CHECKS).astype(int)]
            expected = Spline(z[nodes]).weights(z[checks]) @ np.array([x[0] for x in values])
            nodes, count = add(checks), len(nodes)
            if np.square(expected - [x[0] for x in values[-_CHECKS:]]).mean() < _TOLERANCE**2:
                return Spline(z[nodes]).weights(z[slots]) @ np.stack(values, axis=1)
        nodes = add(np.setdiff1d(np.arange(len(z)), nodes))
    return np.stack([values[i] for i in np.argsort(nodes)[slots]], axis=1)


def whitened_draws(draws: LatentDraws, numbers: np.ndarray) -> np.ndarray:
    """Return the hyperparameter draws with the indices `numbers` as rows of whitened coordinates.

    Positive hyperparameters are taken as logs, and directions without variation are dropped.
    """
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
    """Return the indices of the whitened draws `z` nearest the corners of a regular simplex.

    The simplex has the same covariance as the draws.
    """
    k = z.shape[1]
    corners = linalg.helmert(k + 1).T * np.sqrt(k + 1)
    return np.unique(cdist(corners, z).argmin(axis=1))
