"""Penalised-complexity (PC) priors for a field's standard deviation and ranges.

Each is set by one tail probability (Simpson et al., 2017; Fuglstad et al., 2019).
"""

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

from pymc_demf.checks import positive, probability
from pymc_demf.ops.compat import draw_from


class PCSigma(pm.Exponential):
    """The penalised-complexity prior of a standard deviation σ, with P(σ > upper) = prob.

    It is the exponential distribution with the rate −log(prob) / upper (Simpson et al., 2017).

    Parameters
    ----------
    name : str
        The name of the variable in the model.
    upper : float
        A positive value that the standard deviation is unlikely to exceed.
    prob : float
        The prior probability that the standard deviation exceeds `upper`, such as 0.05.
    **kwargs
        The arguments of any PyMC distribution, such as `dims`, `shape` or `observed`.

    Returns
    -------
    TensorVariable
        The standard deviation, as a random variable of the current model.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> with pm.Model() as model:
    ...     sigma = demf.PCSigma("sigma", upper=5, prob=0.05)
    >>> model.free_RVs
    [sigma]
    """

    rv_op = pm.Exponential.rv_op

    @classmethod
    def dist(cls, upper: float, prob: float, **kwargs: Any) -> TensorVariable:
        """Return a standard deviation with the PC prior, as a variable that belongs to no model.

        Parameters
        ----------
        upper : float
            A positive value that the standard deviation is unlikely to exceed.
        prob : float
            The prior probability that the standard deviation exceeds `upper`, such as 0.05.
        **kwargs
            The arguments of any PyMC distribution's `dist`, such as `shape` or `size`.

        Returns
        -------
        TensorVariable
            An unnamed exponential random variable.

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_demf as demf
        >>> sigma = demf.PCSigma.dist(upper=5, prob=0.05)
        >>> round(float(pm.logcdf(sigma, 5.0).exp().eval()), 6)
        0.95
        """
        return super().dist(
            scale=np.float64(positive(upper, "upper") / -log(probability(prob, "prob"))), **kwargs
        )


class PCRangeRV(SymbolicRandomVariable):
    """The random variable of `PCRange`: scale · E^(−1/power), for a standard exponential E."""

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
        """Return a symbolic Fréchet draw, scale · E^(−1/power), for a standard exponential E."""
        scale, power, size = pt.as_tensor(scale), pt.as_tensor(power), normalize_size_param(size)
        rng, next_rng, draws = draw_from(pt.random.exponential, size=size, rng=rng)
        outputs = [next_rng, scale * draws ** (-1 / power)]
        return cls(inputs=[rng, size, scale, power], outputs=outputs)(rng, size, scale, power)


class PCRange(PositiveContinuous):
    """The penalised-complexity prior of a correlation range, with P(range < lower) = prob.

    Under this prior, range^(−dim/2) is exponential (Fuglstad et al., 2019). The upper tail is
    heavy, so summarise the range by quantiles or on a log scale.

    Parameters
    ----------
    name : str
        The name of the variable in the model.
    lower : float
        A positive value that the range is unlikely to fall below.
    prob : float
        The prior probability that the range is below `lower`, such as 0.05.
    dim : int, default 2
        The dimension in which the range is measured: 2 for a spatial range on the plane or the
        sphere, and 1 for a temporal range or a range on a line.
    **kwargs
        The arguments of any PyMC distribution, such as `dims`, `shape` or `observed`.

    Returns
    -------
    TensorVariable
        The range, as a random variable of the current model.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> with pm.Model() as model:
    ...     range_space = demf.PCRange("range_space", lower=150, prob=0.05)
    ...     range_time = demf.PCRange("range_time", lower=2, prob=0.05, dim=1)
    >>> model.free_RVs
    [range_space, range_time]
    """

    rv_type = PCRangeRV
    rv_op = PCRangeRV.rv_op

    @classmethod
    def dist(cls, lower: float, prob: float, dim: int = 2, **kwargs: Any) -> TensorVariable:
        """Return a range with the PC prior, as a random variable that belongs to no model.

        Parameters
        ----------
        lower : float
            A positive value that the range is unlikely to fall below.
        prob : float
            The prior probability that the range is below `lower`, such as 0.05.
        dim : int, default 2
            The dimension in which the range is measured: 2 for a spatial range on the plane or the
            sphere, and 1 for a temporal range or a range on a line.
        **kwargs
            The arguments of any PyMC distribution's `dist`, such as `shape` or `size`.

        Returns
        -------
        TensorVariable
            An unnamed positive random variable.

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_demf as demf
        >>> range_space = demf.PCRange.dist(lower=150, prob=0.05)
        >>> round(float(pm.logcdf(range_space, 150.0).exp().eval()), 6)
        0.05
        """
        power = np.float64(positive(dim, "dim") / 2)
        scale = positive(lower, "lower") * (-log(probability(prob, "prob"))) ** (1 / power)
        return super().dist([scale, power], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, scale: TensorVariable, power: TensorVariable
    ) -> TensorVariable:
        """Return the median of the range's Fréchet prior, as PyMC's default starting value.

        `scale` and `power` are the Fréchet scale and shape, and `size` is the result's shape.
        """
        median = scale * np.log(2) ** (-1 / power)
        return median if rv_size_is_none(size) else pt.full(size, median)

    def logp(value: TensorVariable, scale: TensorVariable, power: TensorVariable) -> TensorVariable:
        """Return the log-density at `value` of a Fréchet prior of this `scale` and shape `power`.

        It is −inf unless `value` is positive.
        """
        ratio = pt.log(scale) - pt.log(value)
        density = pt.log(power / scale) + (power + 1) * ratio - pt.exp(power * ratio)
        return pt.switch(value > 0, density, -np.inf)

    def logcdf(
        value: TensorVariable, scale: TensorVariable, power: TensorVariable
    ) -> TensorVariable:
        """Return log P(range ≤ `value`) for a Fréchet prior of this `scale` and shape `power`."""
        return pt.switch(value > 0, -((scale / value) ** power), -np.inf)

    def icdf(value: TensorVariable, scale: TensorVariable, power: TensorVariable) -> TensorVariable:
        """Return the `value` quantile of a Fréchet prior with this `scale` and shape `power`."""
        return scale * (-pt.log(value)) ** (-1 / power)
