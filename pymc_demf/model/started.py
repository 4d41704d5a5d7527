"""A wrapper that gives a scalar prior a chosen starting value.

PyMC's `initval` does the same, but a model that has one cannot be copied.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_demf.ops.compat import Tensors


class StartedRV(SymbolicRandomVariable):
    """A scalar random variable that has the distribution of a given prior, but its own start.

    Its inputs are the prior's random variable and the starting value. Its output is the prior's
    draw.
    """

    extended_signature = "(),()->()"
    inline_logprob = False
    _print_name = ("Started", "\\operatorname{Started}")


def started_at(prior: TensorVariable, start: float) -> TensorVariable:
    """Return a scalar variable that is distributed as `prior` and has the starting value `start`.

    The name of `prior` is cleared.
    """
    draw, point = prior.type(), pt.dscalar()
    prior.name = None
    return StartedRV(inputs=[draw, point], outputs=[draw.copy()])(prior, np.float64(start))


@_logprob.register(StartedRV)
def _density(
    op: StartedRV, values: Tensors, prior: TensorVariable, start: TensorVariable, **kwargs: Any
) -> TensorVariable:
    """Return the log-density of the random variable `prior` at `values[0]`, ignoring `start`."""
    return pm.logp(prior, values[0])


@_support_point.register(StartedRV)
def _start(
    op: StartedRV, rv: TensorVariable, prior: TensorVariable, start: TensorVariable
) -> TensorVariable:
    """Return `start` as the variable's initial value, which PyMC calls the support point."""
    return start


class PriorTransform(Transform):
    """A wrapper that applies a prior's own transform to the `StartedRV` built on that prior.

    A transform reads any bounds from a variable's inputs, so it is given those of the prior.
    """

    def __init__(self, transform: Transform) -> None:
        self.transform, self.name, self.ndim_supp = transform, transform.name, 0

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the unconstrained form of `value`, under the prior's transform."""
        return self.transform.forward(value, *inputs[0].owner.inputs)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the variable's value for the unconstrained `value`."""
        return self.transform.backward(value, *inputs[0].owner.inputs)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the log Jacobian determinant of `backward` at the unconstrained `value`."""
        return self.transform.log_jac_det(value, *inputs[0].owner.inputs)
