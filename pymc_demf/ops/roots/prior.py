"""A field's whitening and log-density as PyTensor graphs, by any of the methods."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.scales import Scales, scales_at
from pymc_demf.ops.roots.cholesky import CholeskyRoot
from pymc_demf.ops.roots.drift import DriftRoot
from pymc_demf.ops.roots.modal import ModalRoot
from pymc_demf.ops.roots.rational import RationalRoot

_LOG_2PI = np.log(2 * np.pi)


class SymbolicRoot(Protocol):
    """A symbolic square root R of a field's prior covariance: R Rᵀ = Q⁻¹, for the precision Q.

    Its methods act on tensors of shape (knots, vertices).
    """

    log_det: TensorVariable
    """The log-determinant of the precision Q."""
    factorised: TensorVariable
    """Whether the factorisation succeeded."""

    def unwhiten(self, z: TensorVariable) -> TensorVariable:
        """Return R z, which turns white noise `z` into a draw with the prior covariance R Rᵀ."""

    def transpose(self, c: TensorVariable) -> TensorVariable:
        """Return Rᵀ c, where R Rᵀ is the prior covariance."""

    def whiten(self, u: TensorVariable) -> TensorVariable:
        """Return R⁻¹ u, the white noise that generates the field `u` with covariance R Rᵀ."""

    def quadratic(self, u: TensorVariable) -> TensorVariable:
        """Return the quadratic form uᵀ Q u of the field `u`, where Q is the prior precision."""


_ROOTS: dict[str, Callable[[Field, Scales], SymbolicRoot]] = {
    "modal": ModalRoot,
    "cholesky": CholeskyRoot,
    "drift": DriftRoot,
    "rational": RationalRoot,
}


def _gamma(x: Numeric) -> Numeric:
    """Return the gamma function of a positive number, array or tensor."""
    return pt.exp(pt.gammaln(x)) if isinstance(x, pt.TensorVariable) else special.gamma(x)


class SymbolicPrior:
    """A field's prior at symbolic parameters, with its whitening and the parts of its log-density.

    It adds the scaling at each vertex, and any sum-to-zero constraint, to a `SymbolicRoot`. A
    constrained field has its density on the constraint's hyperplane. It is generated from as much
    white noise as an unconstrained one, and one direction of that noise is discarded.

    `log_det` is the log-determinant of the precision, on the hyperplane if there is a constraint.
    `factorised` is false if the factorisation failed.
    """

    def __init__(self, field: Field, method: str, parameters: Sequence[Numeric]) -> None:
        scales = scales_at(field, parameters, _gamma)
        self._field, self._root = field, _ROOTS[method](field, scales)
        self._scale = 1.0 if scales.scale is None else scales.scale
        self.factorised = pt.as_tensor(self._root.factorised)
        self.log_det = self._root.log_det
        if scales.scale is not None:
            self.log_det -= 2 * field.n_knots * pt.log(scales.scale).sum()
        if field.sum_to_zero:
            normal = self._root.transpose(pt.as_tensor(field.constraint * self._scale))
            variance = pt.square(normal).sum()
            self._normal, self.log_det = normal / pt.sqrt(variance), self.log_det + pt.log(variance)

    def _used(self, z: TensorVariable) -> TensorVariable:
        """Return the white noise `z`, projected so that the field that it generates sums to zero.

        Without a sum-to-zero constraint, `z` is returned unchanged.
        """
        return z - self._normal * (self._normal * z).sum() if self._field.sum_to_zero else z

    def unwhiten(self, z: TensorVariable) -> TensorVariable:
        """Return the draw from the field's prior that the white noise `z` generates.

        The draw meets any sum-to-zero constraint.
        """
        return self._root.unwhiten(self._used(z)) * self._scale

    def whiten(self, u: TensorVariable) -> TensorVariable:
        """Return the white noise R⁻¹ u of the field `u`, where R Rᵀ is the prior covariance.

        Any sum-to-zero constraint is ignored.
        """
        return self._root.whiten(u / self._scale)

    def quadratic(self, u: TensorVariable) -> TensorVariable:
        """Return uᵀQu for the prior precision Q, or ∞ if `u` breaks a sum-to-zero constraint."""
        value = self._root.quadratic(u / self._scale)
        if not self._field.sum_to_zero:
            return value
        met = pt.abs((u * self._field.constraint).sum()) <= 1e-7 * pt.sqrt(pt.square(u).sum())
        return value + pt.switch(met, 0, np.inf)

    def quadratic_from_noise(self, z: TensorVariable) -> TensorVariable:
        """Return uᵀQu for the field u that the white noise `z` generates, from `z` alone.

        Q is the prior precision.
        """
        return pt.square(self._used(z)).sum()

    def discarded_logp(self, z: TensorVariable) -> TensorVariable:
        """Return the standard normal log-density of the white noise `z` along one direction.

        It is the direction that is projected out of `z` to make the generated field sum to zero.
        """
        return -(pt.square((self._normal * z).sum()) + _LOG_2PI) / 2
