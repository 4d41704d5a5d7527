"""A prior for a correlation, and the correlation matrix that partial correlations define."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Interval, _default_transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_demf.ops.compat import draw_from


class CorrelationRV(SymbolicRandomVariable):
    """The random variable of `Correlation`: a symmetric beta variable, stretched over (−1, 1)."""

    name = "correlation"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("Correlation", "\\operatorname{Correlation}")

    @classmethod
    def rv_op(
        cls, eta: TensorVariable, *, rng: Variable | None = None, size: TensorVariable | None = None
    ) -> TensorVariable:
        """Return a symbolic draw of 2 B − 1, where B is Beta(`eta`, `eta`)."""
        eta, size = pt.as_tensor(eta), normalize_size_param(size)
        rng, later, draws = draw_from(pt.random.beta, eta, eta, size=size, rng=rng)
        return cls(inputs=[rng, size, eta], outputs=[later, 2 * draws - 1])(rng, size, eta)


class Correlation(Continuous):
    """The distribution on (−1, 1) whose density is proportional to (1 − r²)^(eta − 1)."""

    rv_type = CorrelationRV
    rv_op = CorrelationRV.rv_op

    @classmethod
    def dist(cls, eta: TensorLike, **kwargs: Any) -> TensorVariable:
        """Return a correlation with the concentration `eta`, as a variable outside any model."""
        return super().dist([pt.as_tensor(np.asarray(eta, float))], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, eta: TensorVariable
    ) -> TensorVariable:
        """Return zeros in the variable's shape, as PyMC's default starting value."""
        return pt.zeros_like(eta) if rv_size_is_none(size) else pt.zeros(size, "float64")

    def logp(value: TensorVariable, eta: TensorVariable) -> TensorVariable:
        """Return the log-density at `value`, which is −inf outside (−1, 1)."""
        constant = pt.gammaln(eta + 0.5) - pt.gammaln(eta) - np.log(np.pi) / 2
        return pt.switch(abs(value) < 1, constant + (eta - 1) * pt.log1p(-(value**2)), -np.inf)


@_default_transform.register(CorrelationRV)
def _to_the_line(op: CorrelationRV, rv: TensorVariable) -> Interval:
    """Return the transform from (−1, 1) to the real line, which PyMC then applies by default."""
    return Interval(-1.0, 1.0)


def lkj_concentrations(size: int, eta: float) -> np.ndarray:
    """Return the concentrations of the partial correlations of an LKJ(`eta`) matrix of this `size`.

    They are in the order of `np.tril_indices(size, -1)` (Lewandowski, Kurowicka and Joe, 2009).
    """
    return eta + (size - 2 - np.tril_indices(size, -1)[1]) / 2


def correlation_root(partial: TensorVariable, size: int) -> TensorVariable:
    """Return the lower Cholesky factor of the correlation matrix with these `partial` correlations.

    They are in the order of `np.tril_indices(size, -1)`. The one at (i, j) is the correlation of
    the variables i and j, given those before j.
    """
    lower = pt.zeros((size, size))[np.tril_indices(size, -1)].set(partial)
    log_shares = pt.log1p(-(lower**2))
    return (lower + np.eye(size)) * pt.exp((log_shares.cumsum(axis=1) - log_shares) / 2)
