"""The marginal posterior of the parameters, as a function of one unconstrained vector."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_demf.gmrf.laplace.mode import LaplaceError
from pymc_demf.inference.analysis.likelihood import Values, gradients
from pymc_demf.inference.analysis.roles import refusal
from pymc_demf.inference.analysis.submodel import parameter_model, starting_point
from pymc_demf.inference.marginal.likelihood import Integral
from pymc_demf.ops.interpret import Interpreted


class Target:
    """The log-density, which is −inf wherever it cannot be computed; `failure` then says why.

    Attributes
    ----------
    start : the starting vector
    labels : the variable that each coordinate belongs to
    bounded : which coordinates are transformed, and so free of units
    """

    def __init__(self, integral: Integral) -> None:
        self.integral, self.failure = integral, ""
        model = parameter_model(integral.roles, integral.names)
        rvs = [model[name] for name in integral.names]
        for rv in rvs:
            if not rv.dtype.startswith("float"):
                raise refusal(rv.name, "is discrete", "Use pm.sample() on marginalize(model). ")
        value_vars = [model.rvs_to_values[rv] for rv in rvs]
        graph = [model.logp(), *model.replace_rvs_by_values(rvs)] if rvs else [model.logp()]
        starts = starting_point(model, integral.names, transformed=True)
        self.start = np.concatenate([np.empty(0), *map(np.ravel, starts)])
        sizes = [start.size for start in starts]
        self.labels = np.repeat(integral.names, sizes)
        transformed = [model.rvs_to_transforms[rv] is not None for rv in rvs]
        self.bounded = np.repeat(transformed, sizes).astype(bool)

        x, ends = pt.dvector("x"), np.cumsum(sizes, dtype=int)
        pieces = {
            var: x[end - start.size : end].reshape(start.shape).astype(var.dtype)
            for var, start, end in zip(value_vars, starts, ends, strict=True)
        }
        logp, *values = clone_replace(graph, pieces)
        bars = [value.type.clone(dtype="float64", shape=(None,) * value.ndim)() for value in values]
        cost = logp + sum(
            (v.ravel() * bar.ravel()).sum() for v, bar in zip(values, bars, strict=True)
        )
        self._forward = Interpreted([x], lambda: [logp, *values])
        self._backward = Interpreted([x, *bars], lambda: gradients(cost, [x]))

    def values(self, x: np.ndarray) -> Values:
        """The parameters on their own scales."""
        return [np.array(value) for value in self._forward(x)[1:]]

    def logp(self, x: np.ndarray, start: np.ndarray | None = None) -> float:
        prior = float(self._forward(x)[0])
        try:
            if not np.isfinite(prior):
                raise LaplaceError("the priors' density is zero or not finite")
            return prior + self.integral.mode(self.values(x), start).value
        except LaplaceError as error:
            self.failure = str(error)
            return -np.inf

    def logp_and_gradient(
        self, x: np.ndarray, start: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        value = self.logp(x, start)
        try:
            if np.isfinite(value):
                return value, self._backward(x, *self.integral.gradient(self.values(x)))[0]
        except LaplaceError as error:
            self.failure = str(error)
        return -np.inf, np.zeros(len(x))
