"""Probability integral transforms of left-out observations, which are uniform under the model.

Where a value has a probability of its own, as a count does, the transform is drawn uniformly from
that step of the distribution function (Dunn and Smyth, 1996).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_demf.checking.pointwise import Pointwise, focused_nodes
from pymc_demf.inference.marginal.latents import LatentDraws

_DRAWS, _SIMULATIONS = 12, 1000


class LeftOut(NamedTuple):
    """For each draw and observation, given neither it nor the rest of its group."""

    logp: np.ndarray  # (draw, observation)
    means: np.ndarray  # (predictor, draw, observation)
    variances: np.ndarray
    log_weights: np.ndarray  # (draw, observation): which take the draws to that posterior


def transforms(
    name: str,
    draws: LatentDraws,
    pointwise: Pointwise,
    rows: np.ndarray,
    left_out: LeftOut,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """Those of one observed variable, flattened; None if it can be neither integrated nor drawn."""
    try:
        variable = draws.marginal.model.likelihood.observed_variable(name)
    except ValueError:
        return None
    own = pointwise.split(np.arange(rows.shape[1]))[name].ravel()
    used, centre = rows[:, own] >= 0, pointwise.law

    def by_row(values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        out = otherwise.copy()
        out[rows[:, own][used]] = values[:, own][used]
        return out

    def law(number: int) -> tuple[np.ndarray, np.ndarray]:
        return by_row(left_out.means[:, number], centre.centre), np.sqrt(
            by_row(left_out.variances[:, number], centre.sd**2)
        )

    def spaced(count: int) -> np.ndarray:
        return ((np.arange(count) + 0.5) * draws.count / count).astype(int)

    if (used.sum(axis=0) <= 1).all() and (function := variable.distribution_function()):
        numbers, row, ends = np.unique(spaced(_DRAWS)), rows[:, own].max(axis=0), []
        for number in numbers:
            rule = focused_nodes(*law(number), centre.centre, np.maximum(centre.sd, 1e-150))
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
            [y] = draw(rng.normal(*law(number)), *draws.values(number), rng=rng)
        except NotImplementedError:
            return None
        less, equal = less + (y < variable.data), equal + (y == variable.data)
    return (less + rng.random(len(own)) * (equal + 1)) / (_SIMULATIONS + 1)
