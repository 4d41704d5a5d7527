"""The posterior of the linear predictors, from which observations are simulated."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.separation import SeparatedMarginal

# Joint draws are made in blocks of about this many values.
_BLOCK = 2**20


class PredictorMarginals(NamedTuple):
    """The marginal posterior of each linear predictor, which suits observations that read one.

    It is a Gaussian with the mean `centre` and the standard deviation `sd`, plus the non-Gaussian
    contribution of any coefficients with complete separation.
    """

    centre: np.ndarray
    sd: np.ndarray
    separated: Sequence[SeparatedMarginal] = ()

    @classmethod
    def of(cls, posterior: CorrectedPosterior) -> "PredictorMarginals":
        """Return the linear predictors' marginals under the latent field's `posterior`."""
        centre = posterior.mode.eta + posterior.shift.rows[:, 0]
        return cls(centre, np.sqrt(posterior.variances), posterior.separated_marginals)

    @property
    def mean(self) -> np.ndarray:
        """The linear predictors' means, including any coefficients with complete separation."""
        mean = self.centre.copy()
        for direction in self.separated:
            mean[direction.rows] += direction.eta_changes @ softmax(direction.log_mass)
        return mean

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield `count` draws of all the linear predictors, each from its marginal posterior.

        Each is an independent Gaussian draw, plus the contribution of any fixed effects with
        complete separation. Those are drawn from their tabulated posterior, once for all
        predictors.
        """
        for _ in range(count):
            eta = rng.normal(self.centre, self.sd)
            for direction in self.separated:
                node = rng.choice(len(direction.t), p=softmax(direction.log_mass))
                eta[direction.rows] += direction.eta_changes[:, node]
            yield eta


class JointPredictors(NamedTuple):
    """The joint posterior of the linear predictors, for observations that read several."""

    posterior: CorrectedPosterior

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield `count` joint draws of all the linear predictors."""
        gaussian = self.posterior.mode.posterior
        centre = gaussian.prior.offset + self.posterior.centre.rows[:, 0]
        size = max(_BLOCK // (gaussian.noise_size + len(centre)), 1)
        for start in range(0, count, size):
            yield from (
                centre + self.posterior.deviations(rng.spawn(min(size, count - start))).rows.T
            )
