"""A field's whitening and density in a graph, by either method."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.scales import scales
from pymc_demf.ops.cholesky import CholeskyRoute
from pymc_demf.ops.modal import ModalRoute

_LOG_2PI = np.log(2 * np.pi)


class Root(Protocol):
    """R with R Rᵀ = Q⁻¹, on values of shape (knots, vertices)."""

    log_det: Any
    """log|Q|."""
    factorised: Any

    def colour(self, z: Any) -> Any:
        """R z."""

    def transpose(self, c: Any) -> Any:
        """Rᵀ c."""

    def whiten(self, u: Any) -> Any:
        """R⁻¹ u."""

    def quadratic(self, u: Any) -> Any:
        """uᵀ Q u."""


_ROOTS: dict[str, Any] = {"modal": ModalRoute, "cholesky": CholeskyRoute}


def _gamma(x: Any) -> Any:
    return pt.exp(pt.gammaln(x)) if isinstance(x, pt.TensorVariable) else special.gamma(x)


class Route:
    """A `Root`, with the factors at the vertices and the constraint.

    A field that sums to zero has its density on that plane. It is coloured from as much noise as
    any other, of which one direction is spare.
    """

    def __init__(self, field: Field, method: str, parameters: Sequence[Any]) -> None:
        given = scales(field, parameters, _gamma)
        self._field, self._root = field, _ROOTS[method](field, given)
        self._scale = 1.0 if given.scale is None else given.scale
        self.factorised = pt.as_tensor(self._root.factorised)
        self.log_det = self._root.log_det
        if given.scale is not None:
            self.log_det -= 2 * field.n_knots * pt.log(given.scale).sum()
        if field.sum_to_zero:
            normal = self._root.transpose(pt.as_tensor(field.constraint * self._scale))
            variance = pt.square(normal).sum()
            self._normal, self.log_det = normal / pt.sqrt(variance), self.log_det + pt.log(variance)

    def _used(self, z: Any) -> Any:
        return z - self._normal * (self._normal * z).sum() if self._field.sum_to_zero else z

    def colour(self, z: Any) -> Any:
        return self._root.colour(self._used(z)) * self._scale

    def whiten(self, u: Any) -> Any:
        return self._root.whiten(u / self._scale)

    def quadratic(self, u: Any) -> Any:
        """uᵀQu, which is infinite off the constraint."""
        value = self._root.quadratic(u / self._scale)
        if not self._field.sum_to_zero:
            return value
        met = pt.abs((u * self._field.constraint).sum()) <= 1e-7 * pt.sqrt(pt.square(u).sum())
        return value + pt.switch(met, 0, np.inf)

    def white_quadratic(self, z: Any) -> Any:
        """uᵀQu for u = `colour`(z)."""
        return pt.square(self._used(z)).sum()

    def spare_logp(self, z: Any) -> Any:
        """The density of the noise that `colour` ignores."""
        return -(pt.square((self._normal * z).sum()) + _LOG_2PI) / 2
