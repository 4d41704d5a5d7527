"""Gaussian Markov chains whose steps may differ: random walks and autoregressions at uneven times.

A chain starts from zero, one step before its first value. Time is its last axis.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_demf.model.standardised import Standardised
from pymc_demf.ops.compat import Tensors, draw_from


class ChainRV(SymbolicRandomVariable):
    """The base class of Gaussian Markov chains.

    A chain has two parameters, each a vector of known length with a value for each step. The second
    is the sd of the step's innovation.
    """

    extended_signature = "[rng],[size],(k),(k)->[rng],(k)"

    @classmethod
    def rv_op(
        cls,
        steps: TensorLike,
        sd: TensorLike,
        *,
        rng: Variable | None = None,
        size: TensorLike | None = None,
    ) -> TensorVariable:
        """Return a random variable of independent chains, with the batch shape `size`."""
        steps, sd = pt.as_tensor(steps), pt.as_tensor(sd)
        size = normalize_size_param(() if size is None else size)
        shape = (*tuple(size), steps.type.shape[-1])
        rng, later, noise = draw_from(pt.random.normal, size=shape, rng=rng)
        inputs = [rng, size, steps, sd]
        return cls(inputs=inputs, outputs=[later, cls.accumulated(steps, sd * noise)])(*inputs)

    @staticmethod
    def accumulated(steps: TensorVariable, innovations: TensorVariable) -> TensorVariable:
        """Return the chain that has these `innovations`."""
        raise NotImplementedError

    @staticmethod
    def lag_weights(steps: TensorVariable) -> list[TensorVariable]:
        """Return the weights of each value and of its lags in that value's innovation, by lag."""
        raise NotImplementedError


class AutoregressionRV(ChainRV):
    """The chain x[k] = steps[k] x[k − 1] + innovation[k]."""

    name = "autoregression"
    _print_name = ("Autoregression", "\\operatorname{Autoregression}")

    @staticmethod
    def accumulated(steps: TensorVariable, innovations: TensorVariable) -> TensorVariable:
        # Each pass doubles the number of lags that have been added, so no Scan is needed.
        x, lag, length = innovations, 1, steps.type.shape[-1]
        while lag < length:
            x, steps, lag = x + steps * _lagged(x, lag), steps * _lagged(steps, lag), 2 * lag
        return x

    @staticmethod
    def lag_weights(steps: TensorVariable) -> list[TensorVariable]:
        return [pt.ones_like(steps), -steps]


class WalkRV(AutoregressionRV):
    """A random walk, which is the autoregression whose `steps` are all 1."""

    name = "walk"
    _print_name = ("Walk", "\\operatorname{Walk}")

    @staticmethod
    def accumulated(steps: TensorVariable, innovations: TensorVariable) -> TensorVariable:
        return innovations.cumsum(axis=-1)


class IntegratedWalkRV(ChainRV):
    """A random walk of second order: the slope over each of the time `steps` is a random walk."""

    name = "integrated_walk"
    _print_name = ("IntegratedWalk", "\\operatorname{IntegratedWalk}")

    @staticmethod
    def accumulated(steps: TensorVariable, innovations: TensorVariable) -> TensorVariable:
        return (steps * innovations.cumsum(axis=-1)).cumsum(axis=-1)

    @staticmethod
    def lag_weights(steps: TensorVariable) -> list[TensorVariable]:
        now, before = 1 / steps, _lagged(1 / steps, 1)
        return [now, -now - before, before]


def _lagged(x: TensorVariable, lag: int) -> TensorVariable:
    """Return `x` moved `lag` places later along its last axis, with zeros in front."""
    if not lag:
        return x
    return pt.concatenate([pt.zeros_like(x[..., :lag]), x[..., :-lag]], axis=-1)


class _ChainNoise(Standardised):
    """The transform of a chain of the kind `op` to its standardised innovations."""

    ndim_supp = 1

    def __init__(self, op: ChainRV) -> None:
        self.kind = type(op)

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the standardised innovations of the chain `value`."""
        weights, value = self.kind.lag_weights(inputs[2]), pt.as_tensor(value)
        return sum(x * _lagged(value, lag) for lag, x in enumerate(weights)) / inputs[3]

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the chain whose standardised innovations are `value`."""
        return self.kind.accumulated(inputs[2], inputs[3] * value)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the log Jacobian determinant of `backward`, for each chain in `value`."""
        own = pt.log(inputs[3] / self.kind.lag_weights(inputs[2])[0]).sum()
        return pt.zeros_like(value[..., 0]) + own


@_default_transform.register(ChainRV)
def _standardise_by_default(op: ChainRV, rv: TensorVariable) -> _ChainNoise:
    """Return the transform to standardised innovations, which PyMC then applies by default."""
    return _ChainNoise(op)


@_support_point.register(ChainRV)
def _zero_chain(
    op: ChainRV,
    rv: TensorVariable,
    rng: Variable,
    size: TensorVariable,
    *parameters: TensorVariable,
) -> TensorVariable:
    """Return chains of zeros, which PyMC uses as the default starting value."""
    return pt.zeros((*tuple(size), parameters[0].type.shape[-1]), dtype="float64")


@_logprob.register(ChainRV)
def _density(
    op: ChainRV, values: Tensors, *inputs: TensorVariable, **kwargs: Any
) -> TensorVariable:
    """Return the normalised log-density of each chain in `values[0]`."""
    transform, value = _ChainNoise(op), pt.as_tensor(values[0])
    squares = transform.forward(value, *inputs) ** 2 + np.log(2 * np.pi)
    return -squares.sum(axis=-1) / 2 - transform.log_jac_det(value, *inputs)
