"""One observed variable of a model, given a Gaussian for each row of the linear predictors."""

from collections.abc import Iterator

import numpy as np

from pymc_demf.aliases import Values
from pymc_demf.checking.pointwise import NORMAL_RULE, RowLaw
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.marginal.latents import LatentDraws

SIMULATIONS = 1000


class Response:
    """Predictions of one observed variable, whose `observed` values leave out the missing ones."""

    def __init__(self, model: LatentGaussianModel, var_name: str | None) -> None:
        self._likelihood = model.likelihood
        self._variable = variable = model.likelihood.observed_variable(var_name)
        self.name, self.observed, self.is_normal = variable.name, variable.data, variable.is_normal

    def logp(self, values: Values, eta: np.ndarray) -> np.ndarray:
        """The log-density of each observation."""
        densities = self._likelihood.pointwise(values)(eta)
        return densities[self._likelihood.observed_names.index(self.name)].ravel()

    def simulate(
        self, values: Values, rows: RowLaw, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Draws of the predictors, each with a draw of the variable. Rows are independent."""
        draw = self._variable.sampler()
        for _ in range(count):
            eta = rows.draw(rng)
            try:
                yield eta, draw(eta, *values, rng=rng)[0].astype(float)
            except NotImplementedError:
                raise ValueError(
                    f"{self.name!r} cannot be scored, because it cannot be drawn from. Give its "
                    "CustomDist a `random` or a `dist`."
                ) from None

    def moments(
        self, values: Values, rows: RowLaw, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The predictive mean and variance: by quadrature if Normal, or else by `count` draws."""
        sums = np.zeros((2, len(self.observed)))
        if self.is_normal:
            law = self._variable.distribution_parameters()
            for z, weight in NORMAL_RULE:
                centre, noise = law(rows.mean + z * rows.sd, *values)
                error = centre - self.observed
                sums += weight * np.array([error, error**2 + noise**2])
        else:
            for _, y in self.simulate(values, rows, count, rng):
                sums += np.array([y - self.observed, (y - self.observed) ** 2]) / count
        return self.observed + sums[0], np.maximum(sums[1] - sums[0] ** 2, 0)


def central_values(draws: LatentDraws) -> Values:
    """The parameters' posterior medians. A vector may be constrained, and so takes its mean."""
    return [
        np.asarray(
            x.mean(axis=0) if x.ndim > 1 and x.dtype.kind == "f" else np.median(x, 0), x.dtype
        )
        for x in draws.hyperparameters
    ]
