"""The latent posterior beyond the Gaussian at its mode: moved for skew, and exact in levels."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_demf.gmrf.laplace.correction import correction
from pymc_demf.gmrf.laplace.levels import LevelMarginal, find_levels
from pymc_demf.gmrf.laplace.mode import Mode
from pymc_demf.gmrf.laplace.rows import RowFunction
from pymc_demf.gmrf.solvers.posterior import Solution

# The first-order shift is right up to about this many sds of a row, and then grows without bound.
LONGEST_SHIFT = 1.0
_DAMPING_ROUNDS = 4


class CorrectedPosterior:
    """The posterior at one `mode`. `levels` are taken apart, and the rest is a moved Gaussian.

    A `skew` that is known from an earlier visit saves the cost of the rows' variances.
    """

    def __init__(self, mode: Mode, likelihood: RowFunction, skew: np.ndarray | None = None) -> None:
        self.mode, self._likelihood, self._known_skew = mode, likelihood, skew
        with np.errstate(all="ignore"):
            self.levels = find_levels(mode, likelihood)

    @cached_property
    def variances(self) -> np.ndarray:
        """Each row's, without the part of the `levels`."""
        whole = self.mode.posterior.variances
        return whole if self.levels is None else np.maximum(whole - self.levels.variances, 0)

    @cached_property
    def overshoot(self) -> np.ndarray:
        """How many sds the first-order shift would move each row, times `_concentration`."""
        if self._known_skew is not None or not self.mode.rows.third.any():
            return np.zeros(len(self.mode.f))
        return self._first_order * self._concentration

    @cached_property
    def _first_order(self) -> np.ndarray:
        return self._in_sds(self._without_levels(self.mode.mode_and_shift).rows[:, 1])

    @cached_property
    def _concentration(self) -> float:
        """1 if the longest shift comes from one skewed direction, and less if from many mild ones.

        A sum of mild shifts is right however long it is. The row's own skewness tells them apart.
        """
        row = int(self._first_order.argmax())
        if (longest := self._first_order[row]) <= LONGEST_SHIFT:
            return 1.0
        along = self.response(np.eye(1, len(self._first_order), row)[0]).rows[:, 0]
        skewness = abs(self.mode.rows.third @ along**3) / max(along[row], 1e-100) ** 1.5
        return float(np.clip(skewness / longest, 0.1, 1))

    @cached_property
    def skew(self) -> np.ndarray:
        """The mode's `skew`, scaled down in the rows that it would move too far."""
        if self._known_skew is not None:
            return self._known_skew
        skew, distance = self.mode.skew, self.overshoot
        for _ in range(_DAMPING_ROUNDS):
            if distance.max() <= LONGEST_SHIFT:
                return skew
            skew = skew / np.maximum(distance / LONGEST_SHIFT, 1)
            distance = self._in_sds(self.response(skew).rows[:, 0]) * self._concentration
        return skew / max(distance.max() / (1.5 * LONGEST_SHIFT), 1)

    @cached_property
    def shift(self) -> Solution:
        """The mean less the mode, apart from the `levels`."""
        if self.levels is None and self._known_skew is None and self.skew is self.mode.skew:
            return self.mode.mode_and_shift.column(1)
        return self.response(self.skew)

    @cached_property
    def level_marginals(self) -> list[LevelMarginal]:
        """The density of each of the `levels`."""
        return [] if self.levels is None else list(self.levels.marginals(self.variances, self.skew))

    @cached_property
    def centre(self) -> Solution:
        """The mean, with the `levels` at their mode."""
        return self.mode.mode_and_shift.column(0).plus(self.shift)

    @cached_property
    def mean(self) -> Solution:
        """The mean of everything latent."""
        if self.levels is None:
            return self.centre
        means = [[softmax(level.log_mass) @ level.t] for level in self.level_marginals]
        return self.levels.added(self.centre, np.array(means))

    def response(self, r: np.ndarray) -> Solution:
        """How a slope r on the rows moves the Gaussian part."""
        return self._without_levels(self.mode.posterior.solve(r[:, None]))

    def deviations(self, streams: Sequence[np.random.Generator]) -> Solution:
        """A draw less the `centre` from each generator, whose first noise is the border's."""
        posterior = self.mode.posterior
        noise = np.empty((len(streams), posterior.noise_size))
        for row, rng in zip(noise, streams, strict=True):
            rng.standard_normal(out=row)
        deviations = posterior.colour(noise.T)
        if self.levels is None:
            return deviations
        rest = self.levels.removed(deviations)
        return self.levels.added(rest, self.levels.draw(rest.plus(self.shift), self.skew, streams))

    def correction(self) -> float:
        """An estimate of the log marginal likelihood less the mode's `value`."""
        if not self.mode.rows.third.any():
            return 0.0
        skew, shift = self.skew, self.shift.rows[:, 0]
        if self.levels is not None:
            # The levels' own share of the skew is in their quadrature.
            skew = skew * self.variances / np.maximum(self.mode.posterior.variances, 1e-300)
            shift = self.response(skew).rows[:, 0]
        with np.errstate(all="ignore"):
            rest = correction(
                self.mode,
                self._likelihood,
                np.sqrt(self.variances),
                skew,
                shift,
                lambda r: self.response(r).rows[:, 0],
            )
        return rest + sum(float(logsumexp(level.log_mass)) for level in self.level_marginals)

    def _without_levels(self, x: Solution) -> Solution:
        return x if self.levels is None else self.levels.removed(x)

    def _in_sds(self, rows: np.ndarray) -> np.ndarray:
        least = 1e-9 * self.mode.posterior.variances + 1e-300
        return np.abs(rows) / np.sqrt(np.maximum(self.variances, least))
