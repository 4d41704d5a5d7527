"""From a field's parameters to the numbers that its precision is made of.

With L = 1 − Δ/γ_s² and the rate κ = γ_s^α_s / γ_t, the precision is

    Q = Σ_k κ^(2α_t − k) J_{k/2} ⊗ C L^(α_s(α_t − k/2) + α_e) / noise.

A range that varies is a change of metric, or of clock: lengths are measured in local ranges, and
steps in local decay times. That keeps the variance at σ² and the operators in space and time
commuting. γ_s, or κ, is then 1.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.field import PARAMETERS, Field
from pymc_demf.theory.matern import flat_constant, sphere_constant

Adjoint = dict[str, np.ndarray]
"""Derivatives in some of the `Scales`, by name."""

STEP = 1e-30


class Scales(NamedTuple):
    """The numbers in the formula above: real, complex steps or tensors.

    The last four are None unless the field has the option that needs them.
    """

    space: Numeric  # γ_s
    rate: Numeric
    noise: Numeric
    alpha_s: "float | Numeric"
    alpha_e: "float | Numeric"
    pace: "Numeric | None"  # the rate at each knot
    mass: "Numeric | None"  # a factor on C at each vertex
    stiffness: "Numeric | None"  # the weights of `operator.Powers`
    scale: "Numeric | None"  # a factor on the field at each vertex


def scales_at(
    field: Field, parameters: Sequence[Numeric], gamma: Callable[[Numeric], Numeric] = special.gamma
) -> Scales:
    """The scales at these parameters. Tensors need their own `gamma` function."""
    sigma, range_space, range_time = parameters[:3]
    mesh, order = field.mesh, field.order_at(parameters)
    space = (8 * order.nu_s(mesh.dim)) ** np.float64(0.5) * range_space**-1
    rate = np.sqrt(8 * order.alpha_t - 4) * range_time**-1 if field.has_rate else np.float64(1)
    if mesh.radius:
        variance = sigma**2 / sphere_constant(order.alpha, space * mesh.radius)
    else:
        variance = sigma**2 / flat_constant(order.alpha, mesh.dim, gamma)

    pace = mass = stiffness = None
    scale, one = mesh.vertex_scale, np.float64(1)
    if field.scale_varies:
        scale, variance = variance**0.5 * (1 if scale is None else scale), one
    if field.warped:
        pace, rate = rate, one
    if field.operator_varies:
        mass, stiffness = np.ones(mesh.size), np.ones(1)
    if "range_space" in field.varying:
        mass, stiffness, space = space**mesh.dim, space**-1 if mesh.dim == 1 else stiffness, one
    if "anisotropy" in field.varying:
        stiffness = _tensor(parameters[-1])
    noise = variance * space**-mesh.dim
    if field.has_rate:
        noise = noise * rate ** (2 * order.alpha_t - 1) / flat_constant(order.alpha_t, 1)
    return Scales(space, rate, noise, order.alpha_s, order.alpha_e, pace, mass, stiffness, scale)


def _tensor(v: Numeric) -> Numeric:
    """H = exp([[v₁, v₂], [v₂, −v₁]]), as its parts along I and those two directions."""
    # H is an even function of the length, so the offset that keeps it off zero costs no digits.
    length = ((v**2).sum() + 1e-14) ** 0.5
    grown, shrunk = np.exp(1.0) ** length, np.exp(1.0) ** -length
    return (grown + shrunk) / 2 * np.eye(3)[0] + (grown - shrunk) / (2 * length) * v @ np.eye(3)[1:]


def _spans(field: Field) -> tuple[np.ndarray, np.ndarray]:
    first = np.arange(len(field.steps))
    return first, (first + 1) % field.n_knots


def steps_at(field: Field, scales: Scales) -> Numeric:
    """The steps between the knots, on the clock that `scales.rate` refers to."""
    if scales.pace is None:
        return field.steps
    first, second = _spans(field)
    return (scales.pace[first] + scales.pace[second]) * (field.steps / 2)


def steps_adjoint(field: Field, steps_bar: np.ndarray | None) -> Adjoint:
    """The adjoint of `steps_at`."""
    if steps_bar is None:
        return {}
    half = steps_bar * field.steps / 2
    return {"pace": np.add(*(np.bincount(end, half, field.n_knots) for end in _spans(field)))}


def scalar_adjoint(
    function: Callable[[Scales], ArrayLike], scales: Scales, bar: np.ndarray
) -> Adjoint:
    """The adjoint of `function(scales)` in the scalars, by complex steps."""
    adjoint = {}
    for name in ("space", "rate", "noise", "alpha_s", "alpha_e"):
        step = STEP * (abs(getattr(scales, name)) or 1)
        value = function(scales._replace(**{name: getattr(scales, name) + 1j * step}))
        adjoint[name] = (np.imag(value) * bar).sum() / step
    return adjoint


def pull_back(field: Field, theta: np.ndarray, *adjoints: Adjoint) -> np.ndarray:
    """The gradient in the joined parameters, from the sum of adjoints in their `scales`.

    Every formula is analytic, so a complex step gives it to rounding. A value at one vertex or
    knot acts only there, so one step serves them all.
    """
    gradient, steps = np.zeros(len(theta)), STEP * np.where(theta == 0, 1, np.abs(theta))
    for name, places in zip(field.layout, field.split(np.arange(len(theta))), strict=True):
        for at in places if name == "anisotropy" else [places]:
            stepped = theta.astype(complex)
            stepped[at] += 1j * steps[at]
            moved = scales_at(field, field.split(stepped))
            local = name in PARAMETERS and name in field.varying
            for key, bar in (item for adjoint in adjoints for item in adjoint.items()):
                change = np.imag(getattr(moved, key)) * bar
                gradient[at] += change if local and np.shape(change) == at.shape else np.sum(change)
    return gradient / steps
