"""The Tweedie (compound Poisson-gamma) distribution for PyMC, with a power between 1 and 2."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_demf.ops.base import NativeOp
from pymc_demf.ops.compat import Tensors, draw_from
from pymc_demf.theory.tweedie import series


class Series(NativeOp):
    """An Op that sums the series W = Σⱼ zʲ / (j! Γ(ja)) in the Tweedie density.

    Its inputs are the vectors log z and a. Its outputs are log W, and the derivatives of log W with
    respect to log z and to a. It has no second derivatives.
    """

    kernel = series
    like = (0, 0, 0)

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        if any(isinstance(x.type, pt.TensorType) for x in cotangents[1:]):
            raise NotImplementedError(
                "Tweedie has first derivatives in `phi` and `power`, not second, so they cannot "
                "depend on what is integrated out."
            )
        return [cotangents[0] * outputs[1], cotangents[0] * outputs[2]]


class TweedieRV(SymbolicRandomVariable):
    """The Tweedie random variable, drawn as the sum of a Poisson number of gamma variables."""

    name = "tweedie"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("Tweedie", "\\operatorname{Tweedie}")

    @classmethod
    def rv_op(
        cls,
        mu: TensorVariable,
        phi: TensorVariable,
        power: TensorVariable,
        *,
        rng: Variable | None = None,
        size: TensorVariable | None = None,
    ) -> TensorVariable:
        """Return a new Tweedie random variable with mean `mu` and variance `phi * mu**power`."""
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(mu, phi, power, ndims_params=cls.ndims_params)
        rate = mu ** (2 - power) / (phi * (2 - power))
        rng, later, count = draw_from(pt.random.poisson, rate, size=size, rng=rng)
        shape = pt.maximum(count, 1) * (2 - power) / (power - 1)
        _, last, unit = draw_from(_standard_gamma, shape, size=size, rng=later)
        draws = pt.switch(count > 0, unit * phi * (power - 1) * mu ** (power - 1), 0)
        inputs = [rng, size, mu, phi, power]
        return cls(inputs=inputs, outputs=[last, draws])(*inputs)


def _standard_gamma(shape: TensorVariable, **kwargs: Any) -> TensorVariable:
    """Return a gamma random variable with the shape parameter `shape` and unit scale."""
    return pt.random.gamma(shape, scale=1.0, **kwargs)


class Tweedie(Continuous):
    """The Tweedie (compound Poisson-gamma) distribution, for positive amounts with exact zeros.

    It suits data such as the weights of catches. Its mean is `mu`, and its variance is
    `phi * mu**power`. The density is evaluated by the series of Dunn and Smyth (2005).

    Parameters
    ----------
    name : str
        The name of the variable in the model.
    mu : tensor_like
        The mean, which must be positive.
    phi : tensor_like
        The dispersion, which must be positive.
    power : tensor_like
        The exponent of the variance function, strictly between 1 and 2. The distribution resembles
        a Poisson near 1, and a gamma near 2.
    **kwargs
        The arguments of any PyMC distribution, such as `dims`, `shape` or `observed`.

    Returns
    -------
    TensorVariable
        The random variable, which is added to the current model.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> with pm.Model() as model:
    ...     catch = demf.Tweedie("catch", mu=2.0, phi=1.5, power=1.3, observed=[0.0, 0.4, 3.1])
    >>> model.observed_RVs
    [catch]
    """

    rv_type = TweedieRV
    rv_op = TweedieRV.rv_op

    @classmethod
    def dist(
        cls, mu: TensorLike, phi: TensorLike, power: TensorLike, **kwargs: Any
    ) -> TensorVariable:
        """Return a Tweedie variable as an unnamed random variable that belongs to no model.

        Parameters
        ----------
        mu : tensor_like
            The mean, which must be positive.
        phi : tensor_like
            The dispersion, which must be positive.
        power : tensor_like
            The exponent of the variance function, strictly between 1 and 2. The distribution
            resembles a Poisson near 1, and a gamma near 2.
        **kwargs
            The arguments of any PyMC distribution's `dist`, such as `shape` or `size`.

        Returns
        -------
        TensorVariable
            The random variable, for use with functions such as `pm.draw` and `pm.logp`.

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_demf as demf
        >>> catch = demf.Tweedie.dist(mu=2.0, phi=1.5, power=1.3)
        >>> round(float(pm.logp(catch, 0.0).eval()), 4)  # the log-probability of a zero
        -1.5471
        """
        parameters = [
            x if isinstance(x, Variable) else np.asarray(x, float) for x in (mu, phi, power)
        ]
        return super().dist([pt.as_tensor(x).astype("float64") for x in parameters], **kwargs)

    def support_point(
        rv: TensorVariable,
        size: TensorVariable,
        mu: TensorVariable,
        phi: TensorVariable,
        power: TensorVariable,
    ) -> TensorVariable:
        """Return the mean, broadcast to the variable's shape, as PyMC's default starting value."""
        return (
            pt.broadcast_arrays(mu, phi, power)[0] if rv_size_is_none(size) else pt.full(size, mu)
        )

    def logp(
        value: TensorVariable, mu: TensorVariable, phi: TensorVariable, power: TensorVariable
    ) -> TensorVariable:
        """Return the Tweedie log-density at a positive `value`, or the log-probability of a zero.

        The distribution has the mean `mu` and the variance `phi * mu**power`.
        """
        value = value.astype("float64")
        log_y, log_mu = pt.log(pt.switch(value > 0, value, 1)), pt.log(mu)
        a = (2 - power) / (power - 1)
        log_z = a * (log_y - pt.log(power - 1)) - (1 + a) * pt.log(phi) - pt.log(2 - power)
        log_z, a = pt.broadcast_arrays(log_z, a)
        log_w = Series()(log_z.ravel(), a.ravel())[0].reshape(log_z.shape)
        parts = (pt.exp((k - power) * log_mu) / (k - power) for k in (1, 2))
        logp = (value * next(parts) - next(parts)) / phi + pt.switch(value > 0, log_w - log_y, 0)
        return check_parameters(
            pt.switch((value < 0) | pt.isnan(log_w), -np.inf, logp),
            mu > 0,
            phi > 0,
            power > 1,
            power < 2,
            msg="mu > 0, phi > 0, 1 < power < 2",
        )
