"""Probability integral transforms of left-out observations, which are uniform under the model.

Where a value has a probability of its own, as a count does, the transform is drawn uniformly from
that step of the distribution function (Dunn and Smyth, 1996).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_demf.checking.pointwise import Pointwise, focused_nodes
from pymc_demf.inference.drawing.latents import LatentDraws

_DRAWS, _SIMULATIONS = 12, 1000


class LeftOut(NamedTuple):
    """Each observation's prediction at each hyperparameter draw, without it or its group.

    It holds the log predictive density, and the means and variances of the linear predictors.
    """

    logp: np.ndarray  # (draw, observation)
    means: np.ndarray  # (predictor, draw, observation)
    variances: np.ndarray
    log_weights: np.ndarray  # (draw, observation): the draws' log importance weights


def pit_residuals(
    name: str,
    draws: LatentDraws,
    pointwise: Pointwise,
    rows: np.ndarray,
    left_out: LeftOut,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """Return the leave-one-out probability integral transforms of the observed variable `name`.

    They form a flat vector, and come from its distribution function, or else from simulations.
    Return None if it has no distribution function and cannot be simulated. `left_out` holds the
    predictions at each of the hyperparameters' `draws`, and `pointwise` the posterior given all the
    data at one. `rows` (predictor, observation) indexes each observation's linear predictors, with
    −1 for none.
    """
    try:
        variable = draws.model.likelihood.observed_variable(name)
    except ValueError:
        return None
    own = pointwise.split(np.arange(rows.shape[1]))[name].ravel()
    used, centre = rows[:, own] >= 0, pointwise.marginals

    def by_row(values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Return a copy of `otherwise`, a vector over all linear predictors, with some replaced.

        The predictors of the observed variable being checked take their entries from `values`, of
        shape (predictor of an observation, observation).
        """
        out = otherwise.copy()
        out[rows[:, own][used]] = values[:, own][used]
        return out

    def moments(number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the linear predictors' left-out means and sds at hyperparameter draw `number`."""
        return by_row(left_out.means[:, number], centre.centre), np.sqrt(
            by_row(left_out.variances[:, number], centre.sd**2)
        )

    def spaced(count: int) -> np.ndarray:
        """Return the indices of `count` evenly spaced hyperparameter draws."""
        return ((np.arange(count) + 0.5) * draws.count / count).astype(int)

    if (used.sum(axis=0) <= 1).all() and (function := variable.distribution_function()):
        numbers, row, ends = np.unique(spaced(_DRAWS)), rows[:, own].max(axis=0), []
        for number in numbers:
            rule = focused_nodes(*moments(number), centre.centre, np.maximum(centre.sd, 1e-150))
            given = function.given(draws.values(number))
            ends.append(
                sum(np.nan_to_num(given(eta)) * np.exp(weight[row]) for eta, weight in rule)
            )
        weights = softmax(left_out.log_weights[numbers][:, own], axis=0)
        limits = (np.array(ends) * weights[:, None]).sum(axis=0)
        return limits[0] + rng.random(len(own)) * (limits[-1] - limits[0])

    draw, (less, equal) = variable.sampler(), np.zeros((2, len(own)))
    for number in spaced(_SIMULATIONS):
        try:
            [y] = draw(rng.normal(*moments(number)), *draws.values(number), rng=rng)
        except NotImplementedError:
            return None
        less, equal = less + (y < variable.data), equal + (y == variable.data)
    return (less + rng.random(len(own)) * (equal + 1)) / (_SIMULATIONS + 1)
