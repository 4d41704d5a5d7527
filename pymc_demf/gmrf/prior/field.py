"""The description of a discretised field, independent of the values of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from pymc_demf.aliases import Numeric, Points, Times
from pymc_demf.checks import name_rows, positive
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.space import Space, require_space
from pymc_demf.theory.order import Order, space_time_order, spatial_order

PARAMETERS = ("sigma", "range_space", "range_time")
"""The names of the three parameters that every field has."""
HIGHEST_ALPHA = 6.0
"""The upper limit of an exponent α_s or α_e that is estimated."""
IN_TIME = ("independent", "random_walk", "ar1")
"""The temporal models for a sequence of spatial Matérn fields."""
_LEAST_SMOOTHNESS = 1e-6


@dataclass(frozen=True)
class Field:
    """The specification of a discretised field: its spatial basis, time knots, order and options.

    It holds no parameter values. The numerical code treats every field as an array of shape (knots,
    vertices), whatever its bases, with at least the three `PARAMETERS`. A purely spatial field has
    no `domain`, one knot, and a `range_time` that has no effect.

    `varying` names those of the three parameters that have a value for each vertex or knot, and any
    further parameters: "alpha_s", "alpha_e", "anisotropy", "rho", and "velocity" or, with one for
    each vertex, "velocities". For an exponent α that is estimated, `order` holds its upper limit.
    """

    mesh: Space
    domain: Domain | None
    order: Order
    varying: tuple[str, ...] = ()
    sum_to_zero: bool = False
    in_time: str | None = None  # one of `IN_TIME`, for a Matérn field at each knot
    poles: int = 0  # the number in a rational approximation, or 0 for a field that is exact
    is_component: bool = False  # whether it is one summand of such an approximation

    @classmethod
    def space_time(cls, domain: Domain, order: ArrayLike) -> "Field":
        """Return the specification of a space-time Matérn field on `domain`, after validation.

        `order` holds the SPDE's exponents (α_t, α_s, α_e), for time, space and the driving noise.
        """
        if not isinstance(domain, Domain):
            raise TypeError(
                f"`domain` must be a Domain, not {type(domain).__name__}. Use Domain(mesh, times)."
            )
        return cls(domain.mesh, domain, space_time_order(order, domain.mesh.dim))

    @classmethod
    def spatial(cls, mesh: Space | Domain, order: ArrayLike, in_time: str | None = None) -> "Field":
        """Return the specification of a spatial Matérn field with the SPDE exponent α = `order`.

        If `mesh` is a `Domain` (a mesh with time knots), there is one such field at each knot, and
        `in_time` must be one of `IN_TIME`. That model is separable and of first order
        in time, but has no temporal range.
        """
        if not isinstance(mesh, Domain) and in_time is None:
            require_space(mesh)
            return cls(mesh, None, spatial_order(order, mesh.dim))
        if not isinstance(mesh, Domain):
            raise TypeError("`in_time` needs knots: pass Domain(mesh, times) in place of the mesh.")
        if in_time not in IN_TIME:
            raise ValueError(
                f"`in_time` must be one of {IN_TIME} for a Domain, not {in_time!r}. For a field "
                "that is constant in time, pass domain.mesh."
            )
        if mesh.period is not None or mesh.time_basis not in ("linear", "exact"):
            raise ValueError(
                f"`in_time` {in_time!r} gives a field at each knot, so its Domain takes no "
                "`period`, and no splines or harmonics in time."
            )
        return cls(
            mesh.mesh,
            mesh,
            spatial_order(order, mesh.mesh.dim)._replace(alpha_t=1.0),
            in_time=in_time,
        )

    @property
    def has_rate(self) -> bool:
        """Whether the field has a decay rate in time, so that `range_time` affects it."""
        return self.domain is not None and self.in_time is None

    @property
    def drifts(self) -> bool:
        """Whether the field has a velocity."""
        return "velocity" in self.varying or "velocities" in self.varying

    @property
    def spatial_factor(self) -> "Field":
        """The spatial field of first order that has this one's mesh and operator."""
        varying = tuple(x for x in self.varying if x in ("range_space", "anisotropy"))
        return Field(self.mesh, None, Order(0.0, 0.0, 1.0), varying)

    @property
    def autoregression(self) -> tuple[np.ndarray, np.ndarray]:
        """The AR(1) coefficient and innovation variance per knot of an i.i.d. or random-walk field.

        Fields that are independent in time have coefficient 0 and variance 1. A random walk has
        coefficient 1 and the time step as its variance, and starts from zero one step before the
        first knot.
        """
        walks, steps = self.in_time == "random_walk", np.append(self.steps[0], self.steps)
        return (np.arange(self.n_knots) > 0) * float(walks), steps if walks else np.ones(
            self.n_knots
        )

    @property
    def n_knots(self) -> int:
        """The number of basis functions in time, which is 1 for a purely spatial field."""
        return self.shape[0] if self.domain else 1

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape that users see: (knots, vertices), or (vertices,) for a spatial field."""
        return (self.mesh.size,) if self.domain is None else self.domain.shape

    @property
    def size(self) -> int:
        """The total number of the field's values: knots times vertices."""
        return self.n_knots * self.mesh.size

    @property
    def cyclic(self) -> bool:
        """Whether the field is periodic in time."""
        return self.domain is not None and self.domain.period is not None

    @property
    def on_interval(self) -> bool:
        """Whether the field has a time axis that is an interval, rather than a cycle."""
        return self.domain is not None and self.domain.period is None

    @property
    def time_basis(self) -> str | None:
        """The name of the discretisation in time, or None for a purely spatial field.

        It is the domain's `time_basis`, with two exceptions. For non-periodic time, "linear"
        elements give way to the "exact" covariance unless the temporal order α_t is 1 or 2, the
        only orders for which they have stationary boundary conditions. A field with `in_time`
        always uses "linear", and one that drifts "exact".
        """
        if self.domain is None:
            return None
        if self.in_time or self.drifts:
            return "linear" if self.in_time else "exact"
        no_stationary_ends = self.on_interval and self.order.alpha_t not in (1, 2)
        return (
            "exact"
            if no_stationary_ends and self.domain.time_basis == "linear"
            else self.domain.time_basis
        )

    @property
    def steps(self) -> np.ndarray:
        """The time steps between successive knots, or a single 1 for a purely spatial field."""
        return np.ones(1) if self.domain is None else self.domain.temporal.steps

    @property
    def bandwidth(self) -> int:
        """The largest distance, in knots, between two values that the prior precision couples."""
        if self.in_time:
            return int(self.in_time != "independent")
        return self.domain.temporal.bandwidth(self.order.alpha_t) if self.domain else 0

    @property
    def powers(self) -> dict[int, float]:
        """The exponent of the spatial operator in each Kronecker term of the prior precision.

        The key k stands for the term with k time derivatives in all, and its value is
        α_s(α_t − k/2) + α_e, where (α_t, α_s, α_e) are the SPDE's exponents.
        """
        alpha_t, alpha_s, alpha_e = self.order
        terms = (
            [2]
            if self.in_time not in (None, "ar1")
            else range(0, int(2 * alpha_t) + 1, 1 if self.on_interval else 2)
        )
        return {k: alpha_s * (alpha_t - k / 2) + alpha_e for k in terms}

    @property
    def operator_varies(self) -> bool:
        """Whether the spatial operator's eigenvectors depend on the field's parameters."""
        return "range_space" in self.varying or "anisotropy" in self.varying

    @property
    def warped(self) -> bool:
        """Whether `range_time` varies by knot, which warps time by rescaling each step."""
        return "range_time" in self.varying

    @property
    def scale_varies(self) -> bool:
        """Whether the field has a multiplier at each vertex that depends on hyperparameters.

        It is if `sigma` varies by vertex, or if `range_space` does on a sphere.
        """
        return "sigma" in self.varying or bool(self.mesh.radius and "range_space" in self.varying)

    @property
    def constraint(self) -> np.ndarray:
        """The normalised integration weights, to which a sum-to-zero field is orthogonal.

        They have shape (knots, vertices) and unit Euclidean norm.
        """
        weights = self.domain.weights if self.domain else self.mesh.integrals[None]
        return weights / np.linalg.norm(weights)

    @cached_property
    def layout(self) -> dict[str, tuple[int, ...]]:
        """The shape of each of the field's parameters, by name, in the order they are passed."""
        vertices, knots = (self.mesh.size,), (self.n_knots,)
        full: dict[str, tuple[int, ...]] = dict(
            zip(PARAMETERS, (vertices, vertices, knots), strict=True)
        )
        full |= {"alpha_s": (), "alpha_e": (), "anisotropy": (2,), "rho": ()}
        full |= {"velocity": (self.mesh.dim,), "velocities": (self.mesh.size * self.mesh.dim,)}
        return dict.fromkeys(PARAMETERS, ()) | {x: full[x] for x in full if x in self.varying}

    @cached_property
    def parameter_starts(self) -> np.ndarray:
        """The start index of each hyperparameter in their concatenated vector, then its length."""
        return np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.layout.values())])

    def split(self, theta: np.ndarray) -> list[np.ndarray]:
        """Split the flat vector `theta` into `sigma`, `range_space`, `range_time` and any others.

        The others come in the order of `layout`.
        """
        places = zip(self.parameter_starts, self.layout.values(), strict=False)
        return [theta[at : at + shape[0]] if shape else theta[at] for at, shape in places]

    def joined(
        self, parameters: Sequence[Numeric], batch: tuple[int, ...] = (), xp: ModuleType = np
    ) -> Numeric:
        """Concatenate the field's hyperparameters, `parameters`, into one float64 vector.

        The result has shape (*batch, length), with one vector for each field of a batch. `xp` is
        the array library, NumPy or `pytensor.tensor`.
        """
        pairs = zip(parameters, self.layout.values(), strict=True)
        parts = [
            xp.broadcast_to(x, batch + shape) if shape else xp.broadcast_to(x, batch)[..., None]
            for x, shape in pairs
        ]
        return xp.concatenate(parts, axis=-1).astype("float64")

    @cached_property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value at which each hyperparameter can be computed, by name.

        Within them, the powers of the ranges in the precision stay far from overflow and underflow.
        """
        digits = 100 if {"alpha_s", "alpha_e"}.intersection(self.varying) else 50
        ratio = 10 ** min(10, digits / max(max(self.powers.values()), self.order.alpha_t, 1))
        element, step = self.mesh.resolution, float(np.median(self.steps))
        return {
            "sigma": (1e-50, 1e50),
            "range_space": (element / ratio, element * ratio),
            "range_time": (step / ratio, step * ratio) if not self.in_time else (0.5, 2),
            "alpha_s": (0, HIGHEST_ALPHA),
            "alpha_e": (0, self.order.alpha_e if self.poles else HIGHEST_ALPHA),
            "anisotropy": (-7, 7),
            "rho": (-1 + 1e-9, 1 - 1e-9),
            **dict.fromkeys(
                ("velocity", "velocities"), (-1e6 * element / step, 1e6 * element / step)
            ),
        }

    def order_at(self, parameters: Sequence[Numeric]) -> Order:
        """Return the SPDE's exponents (α_t, α_s, α_e) at the hyperparameter values `parameters`.

        Exponents that are estimated come from `parameters`, and the others keep their fixed values.
        """
        alphas, named = self.order._asdict(), zip(self.layout, parameters, strict=True)
        alphas.update((name, x) for name, x in named if name in Order._fields)
        return Order(**alphas)

    def requirements(self, parameters: Sequence[Numeric]) -> dict[str, Numeric]:
        """Return, by name, whether each hyperparameter in `parameters` is in its allowed range.

        If an exponent of the SPDE is estimated, the entry "nu_s" says whether the spatial
        smoothness is positive. The values may be arrays or symbolic tensors.
        """
        met = {}
        for (name, shape), x in zip(self.layout.items(), parameters, strict=True):
            # PyTensor 2 would try a Python float as float32, and warn that 1e50 overflows.
            low, high = map(np.float64, self.limits[name])
            inside = (x >= low) & (x <= high)
            met[name] = inside.all(axis=-1) if shape else inside
        if set(Order._fields).intersection(self.varying):
            met["nu_s"] = self.order_at(parameters).nu_s(self.mesh.dim) >= _LEAST_SMOOTHNESS
        return met

    def invalid_parameter(self, theta: np.ndarray) -> str | None:
        """Describe the first invalid parameter in `theta`, or return None if all are valid.

        The description is a phrase for an error message, such as "sigma is 0".
        """
        parameters = self.split(theta)
        shown = dict(zip(self.layout, parameters, strict=True))
        shown["nu_s"] = np.asarray(self.order_at(parameters).nu_s(self.mesh.dim))
        for name, met in self.requirements(parameters).items():
            if not met:
                ends = dict.fromkeys(f"{f(shown[name]):g}" for f in (np.min, np.max))
                return f"{name} is {' to '.join(ends)}"
        return None

    def check_parameter(self, name: str, value: ArrayLike) -> np.ndarray:
        """Validate `value` for the hyperparameter called `name`, and return it as a float array.

        Raises ValueError if any element is not finite, or is too small or large to compute with.
        """
        if np.ndim(value) == 0 and name in PARAMETERS:
            positive(value, name)
        values, (low, high) = finite_array(value, name), self.limits[name]
        flat = values.ravel()
        if name in PARAMETERS and (flat <= 0).any():
            raise ValueError(
                f"`{name}` must be positive, and is not in {name_rows(flat <= 0, flat)}."
            )
        if name == "rho" and (np.abs(flat) > high).any():
            raise ValueError(f"`rho` must lie strictly between -1 and 1, not {values}.")
        if (bad := (flat < low) | (flat > high)).any():
            where = f" in {name_rows(bad)}" if values.ndim else ""
            hint = " Is it in the unit of the mesh or the knots?" if "range" in name else ""
            raise ValueError(
                f"`{name}` is {flat[bad][0]:g}{where}, outside the {low:.3g} to {high:.3g} that "
                f"can be computed on this domain.{hint}"
            )
        return values

    def elapsed(self, times: Times | None) -> np.ndarray:
        """Convert `times` to numbers on the domain's time axis; a spatial field gives one zero.

        Raises ValueError if times are missing for a field with time, or given for one without.
        """
        self.check_times_given(times is not None)
        return np.zeros(1) if self.domain is None or times is None else self.domain.elapsed(times)

    def check_times_given(self, given: bool) -> None:
        """Raise ValueError if times are given for a spatial field, or missing for any other."""
        if given and self.domain is None:
            raise ValueError("`times` was given, but a Matern field has no time. Leave it out.")
        if not given and self.domain is not None:
            raise ValueError(
                "`times` is needed for a field on a Domain: one per point, or one for all."
            )

    def locate(self, points: Points, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the basis functions that are non-zero at each point and time, and their values.

        Both arrays have one row per point; the first holds indices into the flattened field.
        `elapsed` holds the times as numbers.
        """
        if self.domain is None:
            return self.mesh.locate(points)
        self.bracket(elapsed)
        return self.domain.locate(points, elapsed)

    def bracket(self, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the knots around each time, and their interpolation weights.

        Both arrays have one row per time. Indices below 0 or above the last stand for knots outside
        the domain. Raises ValueError at times where the field is undefined: before a random walk
        starts, or between the knots of a field that is independent in time or an autoregression.
        """
        if self.domain is None:
            return np.zeros((1, 1), dtype=np.int64), np.ones((1, 1))
        knots, weights = self.domain.temporal.bracket(elapsed)
        if self.in_time == "random_walk" and (bad := (knots < -1).any(axis=1)).any():
            raise ValueError(
                f"`times` lie before the walk starts, one step before the first knot, in "
                f"{name_rows(bad, self.domain.times_at(elapsed))}."
            )
        if self.in_time == "ar1" and (bad := weights[:, 1] > 0).any():
            raise ValueError(
                "`times` lie between the knots in "
                f"{name_rows(bad, self.domain.times_at(elapsed))}, where an autoregression has no "
                "value. Add knots there, or give each observation the time of its knot. Beyond the "
                "knots, it goes on in steps as long as the nearest."
            )
        if self.in_time == "independent":
            outside = (knots[:, 1] >= self.n_knots) | (knots[:, 0] < 0)
            if (bad := (weights[:, 1] > 0) & ~outside).any():
                raise ValueError(
                    "`times` lie between the knots in "
                    f"{name_rows(bad, self.domain.times_at(elapsed))}, where a field that is "
                    "independent in time has no value. Add knots there, or give each observation "
                    "the time of its knot."
                )
            # Each time outside the domain has its own independent field, however the knots are
            # spaced, so its index is derived from the bits of the time itself.
            knots = np.where(
                outside,
                self.n_knots + (elapsed.astype(float).view(np.uint64) >> 2).astype(np.int64),
                knots[:, 0],
            )
            knots = np.column_stack([knots, knots])
            weights = np.broadcast_to([1.0, 0.0], weights.shape)
        return knots, weights

    @property
    def label(self) -> str:
        """The SPDE's exponents as text for messages, such as "(1, 2, 1)" or "2, random_walk"."""
        named = self.order._asdict().items()
        shown = [name if name in self.varying else f"{x:g}" for name, x in named]
        return (
            f"({', '.join(shown)})"
            if self.has_rate
            else ", ".join(filter(None, [shown[2], self.in_time]))
        )

    def __repr__(self) -> str:
        return f"Field(order={self.label}, shape={self.shape})"
