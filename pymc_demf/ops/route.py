"""A field's whitening and density in a graph, by either method."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.scales import Scales, scales_at
from pymc_demf.ops.cholesky import CholeskyRoot
from pymc_demf.ops.modal import ModalRoot

_LOG_2PI = np.log(2 * np.pi)


class SymbolicRoot(Protocol):
    """R with R Rᵀ = Q⁻¹, on values of shape (knots, vertices)."""

    log_det: TensorVariable
    """log|Q|."""
    factorised: TensorVariable

    def colour(self, z: TensorVariable) -> TensorVariable:
        """R z."""

    def transpose(self, c: TensorVariable) -> TensorVariable:
        """Rᵀ c."""

    def whiten(self, u: TensorVariable) -> TensorVariable:
        """R⁻¹ u."""

    def quadratic(self, u: TensorVariable) -> TensorVariable:
        """uᵀ Q u."""


_ROOTS: dict[str, Callable[[Field, Scales], SymbolicRoot]] = {
    "modal": ModalRoot,
    "cholesky": CholeskyRoot,
}


def _gamma(x: Numeric) -> Numeric:
    return pt.exp(pt.gammaln(x)) if isinstance(x, pt.TensorVariable) else special.gamma(x)


class Route:
    """A `SymbolicRoot`, with the factors at the vertices and the constraint.

    A field that sums to zero has its density on that plane. It is coloured from as much noise as
    any other, of which one direction is spare.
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
        return z - self._normal * (self._normal * z).sum() if self._field.sum_to_zero else z

    def colour(self, z: TensorVariable) -> TensorVariable:
        return self._root.colour(self._used(z)) * self._scale

    def whiten(self, u: TensorVariable) -> TensorVariable:
        return self._root.whiten(u / self._scale)

    def quadratic(self, u: TensorVariable) -> TensorVariable:
        """uᵀQu, which is infinite off the constraint."""
        value = self._root.quadratic(u / self._scale)
        if not self._field.sum_to_zero:
            return value
        met = pt.abs((u * self._field.constraint).sum()) <= 1e-7 * pt.sqrt(pt.square(u).sum())
        return value + pt.switch(met, 0, np.inf)

    def white_quadratic(self, z: TensorVariable) -> TensorVariable:
        """uᵀQu for u = `colour`(z)."""
        return pt.square(self._used(z)).sum()

    def spare_logp(self, z: TensorVariable) -> TensorVariable:
        """The density of the noise that `colour` ignores."""
        return -(pt.square((self._normal * z).sum()) + _LOG_2PI) / 2
