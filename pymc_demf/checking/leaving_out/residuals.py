"""Probability integral transforms of left-out observations, which are uniform under the model.

Where a value has a probability of its own, as a count does, the transform is drawn uniformly from
that step of the distribution function (Dunn and Smyth, 1996).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_demf.checking.observations import Observations
from pymc_demf.checking.pointwise import Moments, focused_nodes
from pymc_demf.gmrf.laplace.batches import Batch, batches_of
from pymc_demf.gmrf.laplace.local import Coordinates, cholesky_factors, times
from pymc_demf.gmrf.solvers.curvature.sets import sizes
from pymc_demf.inference.analysis.likelihood.observed import ObservedVariable
from pymc_demf.inference.drawing.latents import LatentDraws
from pymc_demf.ops.interpreter.interpreted import Staged
from pymc_demf.results.progress import log

_DRAWS, _SIMULATIONS = 12, 1000


class LeftOut(NamedTuple):
    """Each observation's prediction at each hyperparameter draw, without it or its group.

    It holds the log predictive density, and the moments of the observation's arguments. Those are
    displacements from the centre of `around`.
    """

    logp: np.ndarray  # (draw, observation)
    means: np.ndarray  # (slot, draw, observation)
    variances: np.ndarray  # (slot, draw, observation)
    correlations: np.ndarray  # (pair of slots, draw, observation), as in `tril_indices`
    log_weights: np.ndarray  # (draw, observation): the draws' log importance weights
    around: Coordinates  # of the posterior given all the data, at the first draw

    def moments(self, number: int) -> Moments:
        """Return the moments of each observation's arguments at hyperparameter draw `number`."""
        sd = np.sqrt(self.variances[:, number].T)
        matrices, (i, j) = sd[:, None] * sd[..., None], np.tril_indices(sd.shape[1], -1)
        matrices[:, j, i] *= (correlations := np.clip(self.correlations[:, number].T, -1, 1))
        matrices[:, i, j] *= correlations
        return Moments(self.means[:, number].T, matrices)


def pit_residuals(
    name: str,
    draws: LatentDraws,
    observations: Observations,
    left_out: LeftOut,
    rng: np.random.Generator,
    cells: np.ndarray | None = None,
) -> np.ndarray | None:
    """Return the leave-one-out probability integral transforms of the observed variable `name`.

    They form a flat vector, with one for each component of a multivariate observation. They come
    from the variable's distribution function, or else from simulations, and the result is None if
    neither is possible. `left_out` holds the predictions of all the `observations` at each of the
    hyperparameters' `draws`. For a point pattern, `cells` holds the node of each row. A node's
    transform is then that of its number of events, and an event has NaN.
    """
    graph, count = draws.model.likelihood.graph, draws.model.n_rows
    variable, own = ObservedVariable(graph, name), observations.positions[name].ravel()
    reads = observations.own_reads[own]
    if (sums := reads[:, count:]).nnz and draws.model.likelihood.coupling:
        # A sum is drawn on its own, so the distribution may not also need the sum's terms.
        terms = sums @ draws.model.likelihood.coupling.sums
        if terms.multiply(reads[:, :count]).nnz or not graph.has_sums_in_parameters(name):
            log.info(f"{name!r} has no residuals, because it needs both a long sum and its terms.")
            return None
    batches = batches_of(reads, may_share=False)
    slots = [observations.slots(Batch(own[x.densities], x.arguments)) for x in batches]
    residuals = _Residuals(draws, left_out, own, batches, slots)
    if sizes(reads).max() <= 1 and (function := variable.distribution_function(cells)):
        limits = residuals.by_quadrature(function)
        found = limits[0] + rng.random(len(own)) * (limits[-1] - limits[0])
        return found if cells is None else np.where(cells == np.arange(len(own)), found, np.nan)
    try:
        less, equal = residuals.by_simulation(variable, rng)
    except (NotImplementedError, ValueError) as error:
        log.info(f"{name!r} has no residuals, because it could not be simulated: {error}")
        return None
    return (less + rng.random(len(less)) * (equal + 1)) / (_SIMULATIONS + 1)


class _Residuals(NamedTuple):
    """The left-out predictive distribution function of one observed variable, at its data."""

    draws: LatentDraws
    left_out: LeftOut
    own: np.ndarray  # the indices of the variable's observations among all the model's
    batches: list[Batch]  # of the variable's observations
    slots: list[np.ndarray]  # of each batch's arguments in the moments

    def _spaced(self, count: int) -> np.ndarray:
        """Return the indices of `count` evenly spaced hyperparameter draws."""
        return ((np.arange(count) + 0.5) * self.draws.count / count).astype(int)

    def by_quadrature(self, function: Staged) -> np.ndarray:
        """Return the mean of each output of the variable's distribution `function`.

        Each observation must depend on one argument at most.
        """
        around, numbers, ends = self.left_out.around, np.unique(self._spaced(_DRAWS)), []
        for number in numbers:
            given, moments = (
                function.given(self.draws.values(number)),
                self.left_out.moments(number),
            )
            found = np.nan_to_num(given(around.centre))
            for (rows, arguments), slots in zip(self.batches, self.slots, strict=True):
                mean, variance = moments.of(self.own[rows], slots)
                width = np.maximum(around.sd[arguments], 1e-150)
                focus = (around.shift + around.offset)[arguments]
                found[:, rows] = sum(
                    np.nan_to_num(given(around.at(arguments, x)))[:, rows] * np.exp(weight[:, 0])
                    for x, weight in focused_nodes(mean, np.sqrt(variance[:, 0]), focus, width)
                )
            ends.append(found)
        weights = softmax(self.left_out.log_weights[numbers][:, self.own], axis=0)
        return (np.array(ends) * weights[:, None]).sum(axis=0)

    def by_simulation(self, variable: ObservedVariable, rng: np.random.Generator) -> np.ndarray:
        """Return how many simulations of each value of `variable` lie below it, and equal it.

        The simulations are weighted by their hyperparameters' importance weights.
        """
        around, draw, numbers = self.left_out.around, variable.sampler(), self._spaced(_SIMULATIONS)
        weights = softmax(self.left_out.log_weights[numbers][:, self.own], axis=0) * _SIMULATIONS
        counts, y = np.zeros((2, len(variable.data))), np.empty(len(variable.data))
        # The first batch also serves the observations that depend on no argument.
        chosen = [
            np.isin(variable.observations, rows) | (not i)
            for i, (rows, _) in enumerate(self.batches)
        ]
        for number, weight in zip(numbers, weights, strict=True):
            moments, values = self.left_out.moments(number), self.draws.values(number)
            for (rows, arguments), slots, own in zip(self.batches, self.slots, chosen, strict=True):
                mean, covariance = moments.of(self.own[rows], slots)
                x = mean + times(cholesky_factors(covariance)[0], rng.standard_normal(mean.shape))
                y[own] = draw(around.at(arguments, x), *values, rng=rng)[0][own]
            counts += weight[variable.observations] * [y < variable.data, y == variable.data]
        return counts
