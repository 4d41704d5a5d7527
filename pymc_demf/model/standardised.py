"""Transforms under which samplers move a Gaussian variable's standardised values.

This is the non-centred parametrisation. The variable keeps its own scale in the model and in the
results, and can still be integrated out.
"""

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable


class Standardised(Transform):
    """The base class of affine transforms that remove a Gaussian variable's mean and scale.

    In each method, `inputs` holds the random variable's generator, size and parameters.
    """

    name = "standardised"


class StandardisedNormal(Standardised):
    """The transform of a `pm.Normal` to a variable whose prior has mean zero and the sd `width`.

    Samplers start within about 1 of zero, so a wide prior needs a `width` above 1.
    """

    ndim_supp = 0

    def __init__(self, width: float = 1.0) -> None:
        self.width = width

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the standardised form of the variable's `value`."""
        return (value - inputs[2]) / inputs[3] * self.width

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the variable for the standardised `value`."""
        return inputs[2] + value * (inputs[3] / self.width)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the log of the derivative of `backward`, for each element of `value`."""
        return pt.zeros_like(value) + pt.log(inputs[3] / self.width)


class StandardisedRows(Standardised):
    """The transform to white noise of a zero-mean `pm.MvNormal` whose rows share one covariance."""

    ndim_supp = 1

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the white noise that generates the matrix `value`."""
        return value @ pt.linalg.inv(_root(inputs[3])).T

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the matrix that the white noise `value` generates."""
        return value @ _root(inputs[3]).T

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the log Jacobian determinant of `backward`, for each row of `value`."""
        return pt.zeros_like(value[..., 0]) + pt.log(pt.diagonal(_root(inputs[3]))).sum()


def _root(covariance: TensorVariable) -> TensorVariable:
    """Return the lower Cholesky factor of a `covariance` whose batch axes all have length 1."""
    return pt.linalg.cholesky(covariance[(0,) * (covariance.ndim - 2)])
