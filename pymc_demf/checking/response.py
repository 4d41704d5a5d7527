"""One observed variable of a model, given a Gaussian for each row of the linear predictors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor.random.basic import NormalRV

from pymc_demf.checking.pointwise import NODES, WEIGHTS
from pymc_demf.inference.analysis.likelihood import Values
from pymc_demf.inference.marginal.latents import latent_draws
from pymc_demf.inference.marginal.likelihood import Integral
from pymc_demf.ops.interpret import Interpreted

SIMULATIONS = 1000


class Response:
    """Its `observed` values, flattened and without the missing ones."""

    def __init__(self, integral: Integral, var_name: str | None) -> None:
        self._integrand, flat = integral.integrand, integral.roles.flat
        names = {}
        for name in (name for name in flat.observed if name in integral.roles.terms):
            stem = name.removesuffix("_observed")  # PyMC splits a variable with missing values
            names[stem if f"{stem}_unobserved" in flat.inputs else name] = name
        if var_name is None and len(names) == 1:
            [var_name] = names
        if var_name not in names:
            raise ValueError(
                f"`var_name` must be one of the observed variables that depend on a field, "
                f"{list(names)}, not {var_name!r}."
            )
        self.name = names[var_name]
        self.observed = np.ravel(flat.example(flat.observed[self.name])).astype(float)
        self._whole, self._seen = flat.whole(self.name, *self._integrand.nodes([self.name]))
        if self._whole.owner.op.ndim_supp:
            raise ValueError(f"{var_name!r} is multivariate, and scores are for single values.")
        self.is_normal = type(self._whole.owner.op) is NormalRV

    def _function(self, outputs: list[Any], seed: int | None = None) -> Interpreted:
        shape = self._whole.shape if self._seen is None else self._seen.shape
        outputs = [pt.broadcast_to(x, shape) for x in outputs]
        outputs = [x.ravel() if self._seen is None else x[self._seen] for x in outputs]
        return Interpreted([self._integrand.eta, *self._integrand.inputs], outputs.copy, seed)

    def logp(self, values: Values, eta: np.ndarray) -> np.ndarray:
        found = self._integrand.pointwise(eta, *values)
        return found[self._integrand.observed.index(self.name)].ravel()

    def simulate(
        self, values: Values, mean: np.ndarray, sd: np.ndarray, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Draws of the predictors, each with a draw of the variable. Rows are independent."""
        draw = self._function([self._whole], int(rng.integers(2**63)))
        for _ in range(count):
            eta = rng.normal(mean, sd)
            try:
                yield eta, draw(eta, *values)[0].astype(float)
            except NotImplementedError:
                raise ValueError(
                    f"{self.name!r} cannot be scored, because it cannot be drawn from. Give its "
                    "CustomDist a `random` or a `dist`."
                ) from None

    def moments(
        self, values: Values, mean: np.ndarray, sd: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The predictive mean and variance: by quadrature if Normal, or else by `count` draws."""
        sums = np.zeros((2, len(self.observed)))
        if self.is_normal:
            node = self._whole.owner
            law = self._function(list(node.op.dist_params(node)))
            for z, weight in zip(NODES, WEIGHTS, strict=True):
                centre, noise = law(mean + z * sd, *values)
                error = centre - self.observed
                sums += weight * np.array([error, error**2 + noise**2])
        else:
            for _, y in self.simulate(values, mean, sd, count, rng):
                sums += np.array([y - self.observed, (y - self.observed) ** 2]) / count
        return self.observed + sums[0], np.maximum(sums[1] - sums[0] ** 2, 0)


def central_values(integral: Integral, posterior: xr.Dataset) -> Values:
    """The parameters' posterior medians. A vector may be constrained, and so takes its mean."""
    draws = latent_draws(integral, posterior, seed=0).parameters
    return [
        np.asarray(
            x.mean(axis=0) if x.ndim > 1 and x.dtype.kind == "f" else np.median(x, 0), x.dtype
        )
        for x in draws
    ]
