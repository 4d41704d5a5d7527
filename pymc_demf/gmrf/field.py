"""A discretised field, before its parameters are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_demf.checks import name_rows, positive
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.theory.order import Order, space_time_order, spatial_order
from pymc_demf.theory.scales import Gammas, to_gammas

PARAMETERS = ("sigma", "range_space", "range_time")
_STEP = 1e-30


@dataclass(frozen=True)
class Field:
    """An order on a mesh, over a domain's knots or without time.

    Numerics see every field as (knots, vertices) with three parameters; a spatial field has one
    knot, and a `range_time` of 1 that nothing depends on.
    """

    mesh: Mesh
    domain: Domain | None
    order: Order

    @classmethod
    def space_time(cls, domain: Domain, order: Any) -> "Field":
        if not isinstance(domain, Domain):
            raise TypeError(
                f"`domain` must be a Domain, not {type(domain).__name__}. Use Domain(mesh, times)."
            )
        order = space_time_order(order, domain.mesh.dim)
        if order.alpha_t == 2:
            _require_even_steps(domain)
        return cls(domain.mesh, domain, order)

    @classmethod
    def spatial(cls, mesh: Mesh, order: Any) -> "Field":
        if not isinstance(mesh, Mesh):
            raise TypeError(f"`mesh` must be a Mesh, not {type(mesh).__name__}.")
        return cls(mesh, None, spatial_order(order, mesh.dim))

    @property
    def n_knots(self) -> int:
        return 1 if self.domain is None else self.domain.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that users see."""
        return (self.mesh.n_vertices,) if self.domain is None else self.domain.shape

    @property
    def size(self) -> int:
        return self.n_knots * self.mesh.n_vertices

    @property
    def cyclic(self) -> bool:
        return self.domain is not None and self.domain.period is not None

    @property
    def on_interval(self) -> bool:
        return self.domain is not None and self.domain.period is None

    @property
    def steps(self) -> np.ndarray:
        return np.ones(1) if self.domain is None else self.domain._steps

    @property
    def powers(self) -> dict[int, float]:
        """The power of K in each term J_{k/2} ⊗ K of the precision, by k."""
        terms = range(0, 2 * self.order.alpha_t + 1, 1 if self.on_interval else 2)
        return {k: self.order.power(k) for k in terms}

    @property
    def is_sparse(self) -> bool:
        return all(power % 1 == 0 for power in self.powers.values())

    @property
    def limits(self) -> np.ndarray:
        """For each parameter, the interval in which powers of it stay well inside float64."""
        element = np.median(self.mesh.mass) ** (1 / self.mesh.dim)
        ratio = 10 ** min(10, 50 / max(self.order.power(0), 1))
        ranges = np.outer([element, np.median(self.steps)], [1 / ratio, ratio])
        return np.vstack([[1e-50, 1e50], ranges])

    def check_parameter(self, name: str, value: Any) -> float:
        number, (low, high) = positive(value, name), self.limits[PARAMETERS.index(name)]
        if not low <= number <= high:
            raise ValueError(
                f"`{name}` is {number:g}, outside the {low:.3g} to {high:.3g} that can be computed "
                "on this domain. Is it in the unit of the mesh or the knots?"
            )
        return number

    def gammas(self, sigma: Any, range_space: Any, range_time: Any) -> Gammas:
        mesh = self.mesh
        return to_gammas(self.order, mesh.dim, mesh.radius, sigma, range_space, range_time)

    def elapsed(self, times: Any) -> np.ndarray:
        """`times` as numbers. They are needed exactly if the field has time."""
        self.check_times_given(times is not None)
        return np.zeros(1) if self.domain is None else self.domain.elapsed(times)

    def check_times_given(self, given: bool) -> None:
        if given and self.domain is None:
            raise ValueError("`times` was given, but a Matern field has no time. Leave it out.")
        if not given and self.domain is not None:
            raise ValueError("`times` is needed for a DEMF: one per point, or one for all.")

    def locate(self, points: Any, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the flat positions in the field that it touches, and their weights."""
        if self.domain is None:
            return self.mesh._locate(points)
        return self.domain._locate(points, elapsed)

    def bracket(self, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The knots around each time, which may lie beyond the ends, and their weights."""
        if self.domain is None:
            return np.zeros((1, 2), dtype=np.int64), np.array([[1.0, 0.0]])
        return self.domain._bracket(elapsed)

    def __repr__(self) -> str:
        return f"Field(order={self.order}, shape={self.shape})"


def slopes(function: Any, field: Field, parameters: np.ndarray) -> np.ndarray:
    """The derivatives of `function(gammas)` in the three parameters, along a new first axis.

    The complex step gives them to rounding, since every formula here is analytic.
    """
    stepped = parameters * (1 + 1j * _STEP * np.eye(3))
    values = np.array([function(field.gammas(*row)) for row in stepped])
    return (values.imag.T / (_STEP * parameters)).T


def _require_even_steps(domain: Domain) -> None:
    steps = domain._steps
    if domain.period is None and len(steps) < 3:
        raise ValueError(f"`order` with alpha_t = 2 needs at least 4 knots, not {len(steps) + 1}.")
    slack = 1e-5 * np.median(steps) + 4 * np.spacing(np.abs(domain._ends).max())
    if (bad := np.abs(steps - np.median(steps)) > slack).any():
        raise ValueError(
            f"`order` with alpha_t = 2 needs evenly spaced knots, but the step of `times` differs "
            f"from {np.median(steps):g} in {name_rows(bad, steps)}. Use an even grid (data may "
            "fall between knots), or alpha_t = 1."
        )
