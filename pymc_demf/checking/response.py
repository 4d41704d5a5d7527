"""The predictive distribution of one observed variable, given that of the linear predictors."""

from collections.abc import Iterator

import numpy as np

from pymc_demf.aliases import Values
from pymc_demf.checking.predictors import JointPredictors, PredictorMarginals
from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.local import normal_rule
from pymc_demf.gmrf.solvers.curvature.sets import sizes
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.analysis.likelihood.observed import observed_variable
from pymc_demf.inference.drawing.latents import LatentDraws

SIMULATIONS = 1000


class CannotBeDrawn(ValueError):
    """An error raised if an observed variable has a density, but no way to simulate it."""


class Response:
    """One observed variable of a model, whose density and predictions can be computed.

    `var_name` may be None if the model has only one.

    Attributes
    ----------
    name : the variable's name in the model
    observed : its values, as a vector without the missing ones
    observations : for each value, the index of its log-density, which a multivariate one shares
    has_exact_moments : whether it is Normal given one linear predictor, and needs no simulation
    """

    def __init__(self, model: LatentGaussianModel, var_name: str | None) -> None:
        self._likelihood, graph = model.likelihood, model.likelihood.graph
        self._variable = variable = observed_variable(graph, var_name)
        self.name, self.observed = variable.name, variable.data
        self.observations = variable.observations
        self._reads_one = sizes(graph.predictors_of(graph.reads[self.name])).max() <= 1
        self.has_exact_moments = variable.is_normal and self._reads_one

    def logp(self, values: Values, eta: np.ndarray) -> np.ndarray:
        """Return each observation's log-density at hyperparameter `values` and predictors η."""
        likelihood = self._likelihood
        densities = likelihood.pointwise(values)(likelihood.arguments(values)(eta))
        return densities[list(likelihood.graph.flat.observed).index(self.name)].ravel()

    def simulate(
        self, values: Values, posterior: CorrectedPosterior, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield `count` pairs of a draw of the linear predictors and a draw of the variable.

        The predictors come from the latent field's `posterior` at the hyperparameter `values`. They
        are drawn independently from their marginals if each observation depends on only one.
        """
        draw, arguments = self._variable.sampler(), self._likelihood.arguments(values)
        predictors = (PredictorMarginals.of if self._reads_one else JointPredictors)(posterior)
        for eta in predictors.draws(count, rng):
            try:
                yield eta, draw(arguments(eta), *values, rng=rng)[0].astype(float)
            except NotImplementedError:
                raise CannotBeDrawn(
                    f"{self.name!r} cannot be scored, because it cannot be drawn from. Give its "
                    "CustomDist a `random` or a `dist`."
                ) from None

    def moments(
        self, values: Values, posterior: CorrectedPosterior, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's predictive mean and variance, given the latent field's `posterior`.

        They come from quadrature if `has_exact_moments` is true, and otherwise from `count`
        simulations. The hyperparameters are fixed at `values`.
        """
        sums = np.zeros((2, len(self.observed)))
        if self.has_exact_moments:
            parameters = self._variable.distribution_parameters()
            eta, arguments = PredictorMarginals.of(posterior), self._likelihood.arguments(values)
            for z, log_weight in zip(*normal_rule(1), strict=True):
                centre, noise = parameters(arguments(eta.mean + z * eta.sd), *values)
                error = centre - self.observed
                sums += np.exp(log_weight) * np.array([error, error**2 + noise**2])
        else:
            for _, y in self.simulate(values, posterior, count, rng):
                sums += np.array([y - self.observed, (y - self.observed) ** 2]) / count
        return self.observed + sums[0], np.maximum(sums[1] - sums[0] ** 2, 0)


def central_values(draws: LatentDraws) -> Values:
    """Return a point estimate of each hyperparameter: its posterior median, or a vector's mean.

    A vector takes its mean because its medians might break a constraint.
    """
    return [
        np.asarray(
            x.mean(axis=0) if x.ndim > 1 and x.dtype.kind == "f" else np.median(x, 0), x.dtype
        )
        for x in draws.hyperparameters
    ]
