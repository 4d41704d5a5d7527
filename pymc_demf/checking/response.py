"""The predictive distribution of one observed variable, given that of the linear predictors."""

from collections.abc import Iterator

import numpy as np

from pymc_demf.aliases import Values
from pymc_demf.checking.pointwise import NORMAL_RULE, PredictorMarginals
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.drawing.latents import LatentDraws

SIMULATIONS = 1000


class Response:
    """One observed variable of a model, whose density and predictions can be computed.

    `var_name` may be None if the model has only one. `observed` holds its values, without the
    missing ones.
    """

    def __init__(self, model: LatentGaussianModel, var_name: str | None) -> None:
        self._likelihood = model.likelihood
        self._variable = variable = model.likelihood.observed_variable(var_name)
        self.name, self.observed, self.is_normal = variable.name, variable.data, variable.is_normal

    def logp(self, values: Values, eta: np.ndarray) -> np.ndarray:
        """Return each observation's log-density at hyperparameter `values` and predictors η."""
        densities = self._likelihood.pointwise(values)(eta)
        return densities[self._likelihood.observed_names.index(self.name)].ravel()

    def simulate(
        self, values: Values, predictors: PredictorMarginals, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield `count` pairs of a draw of the linear predictors and a draw of the variable.

        The linear predictors are drawn independently from their marginals, and the hyperparameters
        are fixed at `values`.
        """
        draw = self._variable.sampler()
        for _ in range(count):
            eta = predictors.draw(rng)
            try:
                yield eta, draw(eta, *values, rng=rng)[0].astype(float)
            except NotImplementedError:
                raise ValueError(
                    f"{self.name!r} cannot be scored, because it cannot be drawn from. Give its "
                    "CustomDist a `random` or a `dist`."
                ) from None

    def moments(
        self, values: Values, predictors: PredictorMarginals, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each observation's predictive mean and variance, given the predictors' marginals.

        They come from quadrature if the variable is Normal, and otherwise from `count` simulations.
        The hyperparameters are fixed at `values`.
        """
        sums = np.zeros((2, len(self.observed)))
        if self.is_normal:
            parameters = self._variable.distribution_parameters()
            for z, weight in NORMAL_RULE:
                centre, noise = parameters(predictors.mean + z * predictors.sd, *values)
                error = centre - self.observed
                sums += weight * np.array([error, error**2 + noise**2])
        else:
            for _, y in self.simulate(values, predictors, count, rng):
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
