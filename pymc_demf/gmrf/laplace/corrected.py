"""The latent field's posterior, with corrections to its Gaussian approximation at the mode."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_demf.gmrf.laplace.bending import bent, sums_to_bend
from pymc_demf.gmrf.laplace.correction import correction, coupled_correction
from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction
from pymc_demf.gmrf.laplace.local import ROUNDING_VARIANCE, Neighbourhood
from pymc_demf.gmrf.laplace.mode import ConditionalMode
from pymc_demf.gmrf.laplace.separation import SeparatedMarginal, find_separation
from pymc_demf.gmrf.solvers.posterior import Solution

# The first-order shift for skewness is accurate up to about this many sds of a linear predictor.
# Beyond that it grows without bound.
LONGEST_SHIFT = 1.0
_DAMPING_ROUNDS, _STEP = 4, 1e-3
# A shift whose estimated error is a third of an sd counts as the longest that can be trusted.
_ERRORS_PER_SHIFT = 3


class CorrectedPosterior:
    """The latent field's posterior given the hyperparameters, corrected for skewness.

    Coefficients with complete separation are treated exactly, and are held in `separated`, which is
    None if there are none. The rest is the Gaussian approximation at the conditional `mode`, with a
    shifted mean. Passing the `skew` from an earlier evaluation at the same hyperparameters saves
    computing the linear predictors' variances.
    """

    def __init__(
        self, mode: ConditionalMode, likelihood: LikelihoodFunction, skew: np.ndarray | None = None
    ) -> None:
        self.mode, self._likelihood, self._known_skew = mode, likelihood, skew
        with np.errstate(all="ignore"):
            self.separated = find_separation(mode, likelihood)

    @cached_property
    def variances(self) -> np.ndarray:
        """The linear predictors' posterior variances, under the Laplace approximation.

        They exclude the part due to any fixed effects with complete separation.
        """
        total = self.mode.posterior.variances
        return total if self.separated is None else np.maximum(total - self.separated.variances, 0)

    @cached_property
    def overshoot(self) -> np.ndarray:
        """The first-order distance from each linear predictor's mode to its mean, in posterior sds.

        The mean is unreliable where this exceeds 1. It is scaled down, by up to ten times, if many
        mildly skewed observations cause it. It is zero for a Gaussian likelihood, or if the
        skewness terms were reused from an earlier evaluation.
        """
        if self._known_skew is not None or self.mode.rows.is_quadratic:
            return np.zeros(len(self.mode.f))
        return self._shift_in_sds * self._concentration

    @cached_property
    def _shift_in_sds(self) -> np.ndarray:
        """Each linear predictor's first-order |mean − mode|, in posterior sds.

        The part due to any fixed effects with complete separation is excluded.
        """
        return self._in_sds(self._without_separation(self.mode.mode_and_shift).rows[:, 1])

    @cached_property
    def _concentration(self) -> float:
        """A factor from 0.1 to 1 by which to discount the gaps between posterior means and modes.

        For the linear predictor with the largest gap in sds, it is the skewness divided by that
        gap, or 1 if the gap is at most one sd. It is small if many mildly skewed directions add up
        to the gap, in which case the first-order mean is accurate however large the gap is.
        """
        row = int(self._shift_in_sds.argmax())
        if (longest := self._shift_in_sds[row]) <= LONGEST_SHIFT:
            return 1.0
        covariances = self.shift_from_tilt(np.eye(1, len(self._shift_in_sds), row)[0]).rows[:, 0]
        # One sd of that predictor moves all the predictors by `along`.
        along = covariances / np.sqrt(max(covariances[row], 1e-100))
        with np.errstate(all="ignore"):
            ahead, behind = (self._likelihood(self.mode.eta + x * along) for x in (_STEP, -_STEP))
        skewness = abs(along @ (ahead.curvature.times(along) - behind.curvature.times(along)))
        share = skewness / (2 * _STEP) / longest
        if self.mode.rows.coupled:
            share = max(share, _ERRORS_PER_SHIFT * self._curvature_change())
        return float(np.clip(np.nan_to_num(share, nan=1), 0.1, 1))

    def _curvature_change(self) -> float:
        """Return half the relative change in the likelihood's curvature, from the mode to the mean.

        It is averaged over the arguments by their leverage, and is about the relative error of the
        shift. It is large if the mode lies in the neck of a funnel, as when a field in the mean
        nearly interpolates data whose sd is estimated too.
        """
        mode, variances = self.mode, self.mode.posterior.argument_variances
        with np.errstate(all="ignore"):
            there = self._likelihood(mode.eta + mode.shift).curvature.values[: len(variances)]
            here = mode.rows.curvature.values[: len(variances)]
            changes = np.abs(there - here) / (np.abs(there) + np.abs(here) + 1e-300)
        return float(np.average(changes, weights=np.abs(here) * variances + 1e-300))

    @cached_property
    def skew(self) -> np.ndarray:
        """The term ℓ‴ Var(η) / 2 of each linear predictor η, where ℓ is the log-likelihood.

        The posterior covariance times this vector approximates the mean minus the mode. The terms
        are scaled down where that difference would exceed about one posterior sd.
        """
        if self._known_skew is not None:
            return self._known_skew
        skew, distance, undamped = self.mode.skew, self.overshoot, np.zeros(len(self.mode.f))
        if distance.max() <= LONGEST_SHIFT:
            return skew
        if (expansion := self.mode.rows.coupled) and len(expansion.arguments) > len(skew):
            # Without this part, a long sum's mean would lie far from what its own data say.
            skew = skew - (undamped := expansion.sum_paths(self.mode.posterior).tilt)
            distance = self._in_sds(self.shift_from_tilt(skew).rows[:, 0]) * self._concentration
        for _ in range(_DAMPING_ROUNDS):
            if distance.max() <= LONGEST_SHIFT:
                break
            skew = skew / np.maximum(distance / LONGEST_SHIFT, 1)
            distance = self._in_sds(self.shift_from_tilt(skew).rows[:, 0]) * self._concentration
        return undamped + skew / max(distance.max() / (1.5 * LONGEST_SHIFT), 1)

    @cached_property
    def shift(self) -> Solution:
        """The latent field's posterior mean minus its mode, to first order in the skewness.

        The part along any fixed effects with complete separation is excluded.
        """
        if self.separated is None and self._known_skew is None and self.skew is self.mode.skew:
            return self.mode.mode_and_shift.column(1)
        return self.shift_from_tilt(self.skew)

    @cached_property
    def separated_marginals(self) -> list[SeparatedMarginal]:
        """The marginal posterior of each combination of fixed effects with complete separation.

        Each is tabulated on a quadrature grid. The list is empty if there are none.
        """
        return (
            []
            if self.separated is None
            else list(self.separated.marginals(self.variances, self.skew))
        )

    @cached_property
    def centre(self) -> Solution:
        """The latent posterior mean, with any completely separated coefficients at their mode."""
        return self.mode.mode_and_shift.column(0).plus(self.shift)

    @cached_property
    def mean(self) -> Solution:
        """The latent field's posterior mean, including coefficients with complete separation."""
        if self.separated is None:
            return self.centre
        means = [[softmax(marginal.log_mass) @ marginal.t] for marginal in self.separated_marginals]
        return self.separated.add_to(self.centre, np.array(means))

    @cached_property
    def neighbourhood(self) -> Neighbourhood:
        """The Gaussian part of this posterior, for a few predictors or long sums at a time.

        It excludes any fixed effects with complete separation.
        """
        return Neighbourhood(self.mode, self.separated, self.skew, self.shift.rows[:, 0])

    def shift_from_tilt(self, r: np.ndarray) -> Solution:
        """Return the shift in the latent mean that results from adding rᵀη to the log-density.

        η holds the linear predictors, and `r` a value for each. The shift excludes combinations of
        fixed effects with complete separation.
        """
        return self._without_separation(self.mode.posterior.solve(r[:, None]))

    def deviations(self, streams: Sequence[np.random.Generator]) -> Solution:
        """Return posterior draws of the latent field minus its mean, one for each of `streams`.

        Any fixed effects with complete separation are measured from their mode instead. The first
        normal variates from each generator determine the fixed effects' Gaussian part, unless there
        are `bent_sums`.
        """
        posterior = self.mode.posterior
        noise = np.empty((len(streams), posterior.noise_size))
        for row, rng in zip(noise, streams, strict=True):
            rng.standard_normal(out=row)
        deviations = posterior.draw_from_noise(noise.T)
        if len(self.bent_sums):
            deviations = bent(deviations, posterior, self.neighbourhood.coordinates, self.bent_sums)
        if self.separated is None:
            return deviations
        rest = self.separated.remove_from(deviations)
        return self.separated.add_to(
            rest, self.separated.draw(rest.plus(self.shift), self.skew, streams)
        )

    @cached_property
    def bent_sums(self) -> np.ndarray:
        """The indices of the long sums for whose curvature each draw is corrected."""
        if self.mode.rows.is_quadratic or not self.mode.rows.coupled:
            return np.zeros(0, int)
        return sums_to_bend(self.mode.posterior, self.neighbourhood.coordinates)

    def correction(self) -> float:
        """Estimate the exact log marginal likelihood minus its Laplace approximation."""
        if self.mode.rows.is_quadratic:
            return 0.0
        skew, shift = self.skew, self.shift.rows[:, 0]
        if self.separated is not None:
            # The quadrature along the separated directions includes their share of the skewness.
            skew = skew * self.variances / np.maximum(self.mode.posterior.variances, 1e-300)
            shift = self.shift_from_tilt(skew).rows[:, 0]

        def covariance_times(r: np.ndarray) -> np.ndarray:
            """Return the linear predictors' posterior covariance matrix times the vector `r`."""
            return self.shift_from_tilt(r).rows[:, 0]

        with np.errstate(all="ignore"):
            if self.mode.rows.coupled:
                around = Neighbourhood(self.mode, self.separated, skew, shift)
                rest = coupled_correction(self.mode, around, skew, shift, covariance_times)
            else:
                sd = np.sqrt(self.variances)
                rest = correction(self.mode, self._likelihood, sd, skew, shift, covariance_times)
        return rest + sum(
            float(logsumexp(marginal.log_mass)) for marginal in self.separated_marginals
        )

    def _without_separation(self, x: Solution) -> Solution:
        """Return the latent deviations `x` from the mode, with complete separation projected out.

        The part removed lies along the combinations of fixed effects that the data bound on one
        side only. If there are none, `x` is returned unchanged.
        """
        return x if self.separated is None else self.separated.remove_from(x)

    def _in_sds(self, rows: np.ndarray) -> np.ndarray:
        """Return the absolute changes `rows` in the linear predictors, in posterior sds."""
        total = self.mode.posterior.variances
        min_variances = 1e-9 * total + ROUNDING_VARIANCE * total.max() + 1e-300
        return np.abs(rows) / np.sqrt(np.maximum(self.variances, min_variances))
