"""Each observation's density, with its linear predictor integrated out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.separation import SeparatedMarginal
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
NORMAL_RULE = list(zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True))
"""The nodes and weights of a quadrature over a standard normal."""
_PROBE, _FOCUSED = 0.02, 49
# A row's log-likelihood is taken to fall no further than this, which keeps differences exact.
_IMPOSSIBLE = -1e4


class RowLaw(NamedTuple):
    """Each row of η as a Gaussian, plus the effect of any skewed levels."""

    centre: np.ndarray
    sd: np.ndarray
    separated: Sequence[SeparatedMarginal] = ()

    @property
    def mean(self) -> np.ndarray:
        mean = self.centre.copy()
        for level in self.separated:
            mean[level.rows] += level.eta_changes @ softmax(level.log_mass)
        return mean

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A draw in which the rows' Gaussian parts are independent."""
        eta = rng.normal(self.centre, self.sd)
        for level in self.separated:
            eta[level.rows] += level.eta_changes[
                :, rng.choice(len(level.t), p=softmax(level.log_mass))
            ]
        return eta


class Pointwise:
    """All the observations' log-densities, as one vector, near one mode."""

    def __init__(
        self, marginal: MarginalLikelihood, values: Values, posterior: CorrectedPosterior
    ) -> None:
        self._likelihood = marginal.model.likelihood
        self._densities = self._likelihood.pointwise(values)
        with marginal.threads():
            self._eta, self._sd = posterior.mode.eta, np.sqrt(posterior.variances)
            self._shift, self._levels = posterior.shift.rows[:, 0], posterior.separated_marginals
        self.own_skew = own_skew = (
            posterior.skew
            * posterior.variances
            / np.maximum(posterior.mode.posterior.variances, 1e-300)
        )
        self._tilt = (self._shift - posterior.variances * own_skew) / np.maximum(self._sd, 1e-300)
        arrays = self._densities(self._eta)
        self._shapes = [array.shape for array in arrays]
        self._centre = np.concatenate(arrays, axis=None)

    @property
    def law(self) -> RowLaw:
        """The posterior of each row of η."""
        return RowLaw(self._eta + self._shift, self._sd, self._levels)

    def _by_predictor(self) -> Iterator[Callable[[float | np.ndarray], np.ndarray]]:
        """For each predictor, the change as a function of its shift in posterior sds."""
        starts, number = self._likelihood.predictor_starts, np.arange(len(self._eta))
        for start, stop in zip(starts, starts[1:], strict=False):
            yield partial(self._change, (start <= number) & (number < stop))

    def with_each(self, rows: np.ndarray) -> np.ndarray:
        """Over the posterior: the log of each density's mean, and its log's mean and variance."""
        summaries = np.array([self._centre, self._centre, np.zeros_like(self._centre)])
        centre = self._shift / np.maximum(self._sd, 1e-300)
        for change in self._by_predictor():
            log_mean, (mean, square) = np.array(-np.inf), np.zeros((2, len(self._centre)))
            for z, weight in NORMAL_RULE:
                own = change(centre + z)
                log_mean = np.logaddexp(log_mean, own + np.log(weight))
                mean, square = mean + weight * own, square + weight * own**2
            summaries += log_mean, mean, np.maximum(square - mean**2, 0)
        for level in self._levels:
            mass, rises = softmax(level.log_mass), np.maximum(level.logp_changes, _IMPOSSIBLE)
            mean = rises @ mass
            added = logsumexp(rises, 1, mass), mean, np.square(rises - mean[:, None]) @ mass
            summaries += self._by_observation(level, np.array(added), rows).sum(axis=1)
        return summaries

    def _by_observation(
        self, level: SeparatedMarginal, values: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Values (k, the level's row) as (k, predictor, observation)."""
        by_row = np.zeros((len(values), len(self._eta) + 1))
        by_row[:, level.rows] = values
        return by_row[:, rows]

    def _change(self, moved: np.ndarray, z: float | np.ndarray) -> np.ndarray:
        """The change when the predictors `moved` shift by z posterior sds."""
        eta = self._eta + z * moved * self._sd
        return np.concatenate(self._densities(eta), axis=None) - self._centre

    def split(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Each observed variable's part of a vector, in the variable's shape."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        parts = zip(
            self._likelihood.observed_names, np.split(vector, ends, -1), self._shapes, strict=False
        )
        return {name: part.reshape(vector.shape[:-1] + shape) for name, part, shape in parts}

    def predictor_rows(self) -> np.ndarray:
        """For each predictor and observation, the row of η that it depends on, or −1.

        Moving the rows whose number has a given bit shows that bit for every observation at once.
        """
        starts, number = self._likelihood.predictor_starts, np.arange(len(self._eta))
        rows = np.full((len(starts) - 1, len(self._centre)), -1)
        for own_rows, start, stop in zip(rows, starts, starts[1:], strict=False):
            for bit in range(int(stop).bit_length()):
                moved = (start <= number) & (number < stop) & ((number + 1) >> bit & 1 == 1)
                own_rows += (self._change(moved, 1.0) != 0) << bit
        return rows

    def without_each(self, rows: np.ndarray) -> np.ndarray:
        """Without each observation: its log-density, each predictor's mean, and each's variance.

        In posterior sds z, an observation contributes g z − w z²/2 to the Gaussian, and the other
        rows' skew adds t z. Without it z has mean (t − g) / (1 − w) and variance 1 / (1 − w). Its
        density is a ratio: a quadrature over the full posterior, to a Gaussian marginal.
        """
        logp, moments = self._centre.copy(), np.zeros((2, *rows.shape))
        for k, (row, change) in enumerate(zip(rows, self._by_predictor(), strict=True)):
            up, down = change(_PROBE), change(-_PROBE)
            g, w = (up - down) / (2 * _PROBE), -(up + down) / _PROBE**2
            g -= np.where(row >= 0, self._tilt[row], 0)
            rest = np.maximum(1 - w, 1e-12)
            logp += _log_sum(
                change(z) - g * z + w * z**2 / 2 + np.log(weight) for z, weight in NORMAL_RULE
            )
            logp += np.log(rest) / 2 - g**2 / (2 * rest)
            moments[:, k] = self._eta[row] - self._sd[row] * g / rest, self._sd[row] ** 2 / rest
        for level in self._levels:
            rises = np.maximum(level.logp_changes, _IMPOSSIBLE)
            cavity = level.log_mass - rises
            mass, ratio = (
                softmax(cavity, axis=1),
                logsumexp(level.log_mass) - logsumexp(cavity, axis=1),
            )
            mean = (mass * level.eta_changes).sum(axis=1)
            variance = (mass * np.square(level.eta_changes - mean[:, None])).sum(axis=1)
            added = self._by_observation(level, np.array([ratio, mean, variance]), rows)
            logp, moments = logp + added[0].sum(axis=0), moments + added[1:]
        return np.vstack([logp, *moments])

    def under(self, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Each observation's log-density if the rows of η have these means and variances."""
        logp, sd = self._centre.copy(), np.maximum(self._sd, 1e-300)
        for row, change in zip(rows, self._by_predictor(), strict=True):
            rule = focused_nodes(mean, np.sqrt(variance), self._eta, sd)
            total = _log_sum(change((x - self._eta) / sd) + weight[row] for x, weight in rule)
            logp += np.where(row >= 0, total, 0)
        return logp

    @property
    def at_mode(self) -> np.ndarray:
        """Each observation's log-density at the mode."""
        return self._centre


def focused_nodes(
    mean: np.ndarray, sd: np.ndarray, focus: np.ndarray, width: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Nodes and log weights for each row's N(mean, sd²), dense within about `width` of `focus`.

    A likelihood can be far narrower than a prediction, and would slip between evenly spaced nodes.
    """
    sd = np.maximum(sd, 1e-150)
    width = 2 * np.minimum(width, sd)
    focus = np.clip(focus, mean - 30 * sd, mean + 30 * sd)
    ends = (
        np.minimum(mean - 6 * sd, focus - 3 * width),
        np.maximum(mean + 6 * sd, focus + 3 * width),
    )
    first, last = (np.arcsinh((end - focus) / width) for end in ends)

    def unnormalised() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for share in np.linspace(0, 1, _FOCUSED):
            step = np.sinh(first + share * (last - first))
            node = focus + width * step
            yield node, (np.log1p(step**2) - np.square((node - mean) / sd)) / 2

    log_total = np.log(sum(np.exp(log_weight) for _, log_weight in unnormalised()))
    return ((node, log_weight - log_total) for node, log_weight in unnormalised())


def _log_sum(logs: Iterable[np.ndarray]) -> np.ndarray:
    """The log of a sum of exponentials, one term at a time for memory's sake. NaN counts as −∞."""
    return reduce(np.logaddexp, (np.fmax(x, -np.inf) for x in logs))
