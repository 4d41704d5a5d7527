"""Penalised-complexity priors, each set by one tail probability."""

from math import log
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_demf.checks import positive
from pymc_demf.ops.compat import draw_from


def _surprise(prob: float) -> float:
    if not positive(prob, "prob") < 1:
        raise ValueError(f"`prob` must lie between 0 and 1, such as 0.05, not {prob!r}.")
    return -log(prob)


class PCSigma(pm.Exponential):
    """The prior of a standard deviation with P(σ > upper) = prob: an exponential.

    Examples
    --------
    >>> round(float(pm.logcdf(PCSigma.dist(upper=5, prob=0.05), 5.0).exp().eval()), 6)
    0.95
    """

    rv_op = pm.Exponential.rv_op

    @classmethod
    def dist(cls, upper: float, prob: float, **kwargs: Any) -> TensorVariable:
        """The distribution outside a model. `PCSigma` takes the same arguments after its name."""
        return super().dist(scale=np.float64(positive(upper, "upper") / _surprise(prob)), **kwargs)


class PCRangeRV(SymbolicRandomVariable):
    """scale · E^(−1/power), for a standard exponential E."""

    name = "pc_range"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("PCRange", "\\operatorname{PCRange}")

    @classmethod
    def rv_op(
        cls,
        scale: TensorVariable,
        power: TensorVariable,
        *,
        rng: Variable | None = None,
        size: TensorVariable | None = None,
    ) -> TensorVariable:
        scale, power, size = pt.as_tensor(scale), pt.as_tensor(power), normalize_size_param(size)
        rng, next_rng, draws = draw_from(pt.random.exponential, size=size, rng=rng)
        outputs = [next_rng, scale * draws ** (-1 / power)]
        return cls(inputs=[rng, size, scale, power], outputs=outputs)(rng, size, scale, power)


class PCRange(PositiveContinuous):
    """The prior of a range with P(range < lower) = prob: range^(−dim/2) is exponential.

    Use `dim=2` for a spatial range on the plane or the sphere, and `dim=1` for a temporal range or
    one on a line. The upper tail is heavy, so summarise the range by quantiles or on a log scale.

    Examples
    --------
    >>> round(float(pm.logcdf(PCRange.dist(lower=150, prob=0.05), 150.0).exp().eval()), 6)
    0.05
    """

    rv_type = PCRangeRV
    rv_op = PCRangeRV.rv_op

    @classmethod
    def dist(cls, lower: float, prob: float, dim: int = 2, **kwargs: Any) -> TensorVariable:
        """The distribution outside a model. `PCRange` takes the same arguments after its name."""
        power = np.float64(positive(dim, "dim") / 2)
        scale = positive(lower, "lower") * _surprise(prob) ** (1 / power)
        return super().dist([scale, power], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, scale: TensorVariable, power: TensorVariable
    ) -> TensorVariable:
        median = scale * np.log(2) ** (-1 / power)
        return median if rv_size_is_none(size) else pt.full(size, median)

    def logp(value: TensorVariable, scale: TensorVariable, power: TensorVariable) -> TensorVariable:
        ratio = pt.log(scale) - pt.log(value)
        density = pt.log(power / scale) + (power + 1) * ratio - pt.exp(power * ratio)
        return pt.switch(value > 0, density, -np.inf)

    def logcdf(
        value: TensorVariable, scale: TensorVariable, power: TensorVariable
    ) -> TensorVariable:
        return pt.switch(value > 0, -((scale / value) ** power), -np.inf)

    def icdf(value: TensorVariable, scale: TensorVariable, power: TensorVariable) -> TensorVariable:
        return scale * (-pt.log(value)) ** (-1 / power)
