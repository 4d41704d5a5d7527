"""A prior with another starting point. Unlike an `initval`, that lets its model be copied."""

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
    """(a scalar's prior, a start) → the prior's own draw."""

    extended_signature = "(),()->()"
    inline_logprob = False
    _print_name = ("Started", "\\operatorname{Started}")


def started_at(prior: TensorVariable, start: float) -> TensorVariable:
    """A scalar variable with the distribution of `prior`, and the support point `start`."""
    draw, point = prior.type(), pt.dscalar()
    prior.name = None
    return StartedRV(inputs=[draw, point], outputs=[draw.copy()])(prior, np.float64(start))


@_logprob.register(StartedRV)
def _density(
    op: StartedRV, values: Tensors, prior: TensorVariable, start: TensorVariable, **kwargs: Any
) -> TensorVariable:
    return pm.logp(prior, values[0])


@_support_point.register(StartedRV)
def _start(
    op: StartedRV, rv: TensorVariable, prior: TensorVariable, start: TensorVariable
) -> TensorVariable:
    return start


class OfThePrior(Transform):
    """The prior's transform, for a `StartedRV`. Bounds are read from the prior's own inputs."""

    def __init__(self, transform: Transform) -> None:
        self.transform, self.name, self.ndim_supp = transform, transform.name, 0

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self.transform.forward(value, *inputs[0].owner.inputs)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self.transform.backward(value, *inputs[0].owner.inputs)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self.transform.log_jac_det(value, *inputs[0].owner.inputs)
