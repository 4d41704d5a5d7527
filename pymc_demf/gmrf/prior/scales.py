"""The map from a field's parameters to the coefficients of its precision, and its gradient.

With the spatial operator L = 1 − Δ/γ_s², the mass matrix C, the temporal matrices J and the decay
rate κ = γ_s^α_s / γ_t, the prior precision is

    Q = Σ_k κ^(2α_t − k) J_{k/2} ⊗ C L^(α_s(α_t − k/2) + α_e) / noise.

A range that varies is treated as a deformation of space or time: lengths are measured in local
ranges, and time steps in local decay times. That keeps the variance at σ², and the operators in
space and time still commute. γ_s, or κ, is then 1.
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
"""The gradient of a scalar with respect to some of the `Scales`, by their names."""

STEP = 1e-30
"""The relative size of the imaginary step in complex-step differentiation."""


class Scales(NamedTuple):
    """The coefficients of a field's prior precision, derived from its sigma, ranges and order.

    They may be real numbers, complex numbers for complex-step differentiation, or symbolic tensors.
    The last six are None unless the field has an option that needs them.
    """

    space: Numeric  # the spatial scale γ_s
    rate: Numeric  # the decay rate κ in time of a spatially constant pattern
    noise: Numeric  # the variance of the driving noise
    alpha_s: "float | Numeric"
    alpha_e: "float | Numeric"
    local_rate: "Numeric | None"  # the decay rate at each knot
    mass: "Numeric | None"  # a factor on the mass matrix at each vertex
    stiffness: "Numeric | None"  # the stiffness matrix's weights in `operator.Powers`
    scale: "Numeric | None"  # a factor on the field at each vertex
    velocity: "Numeric | None" = None  # one vector, or one for each vertex in turn
    pole: "float | None" = None  # of a component of a rational approximation


def scales_at(
    field: Field, parameters: Sequence[Numeric], gamma: Callable[[Numeric], Numeric] = special.gamma
) -> Scales:
    """Convert a field's hyperparameters to the SPDE's coefficients, which define its precision.

    `parameters` holds `sigma`, `range_space`, `range_time`, then any estimated exponents and
    anisotropy. The result holds the inverse spatial scale, the decay rate in time, the noise
    variance, the exponents, and any local weights. Symbolic tensors need their own `gamma`
    function.
    """
    sigma, range_space, range_time = parameters[:3]
    mesh, order = field.mesh, field.order_at(parameters)
    named = dict(zip(field.layout, parameters, strict=True))
    space = (8 * order.nu_s(mesh.dim)) ** np.float64(0.5) * range_space**-1
    rate = np.sqrt(8 * order.alpha_t - 4) * range_time**-1 if field.has_rate else np.float64(1)
    if mesh.radius:
        variance = sigma**2 / sphere_constant(order.alpha, space * mesh.radius)
    else:
        variance = sigma**2 / flat_constant(order.alpha, mesh.dim, gamma)

    local_rate = mass = stiffness = None
    scale, one = mesh.vertex_scale, np.float64(1)
    if field.scale_varies:
        scale, variance = variance**0.5 * (1 if scale is None else scale), one
    if field.warped:
        local_rate, rate = rate, one
    if field.operator_varies:
        mass, stiffness = np.ones(mesh.size), np.ones(1)
    if "range_space" in field.varying:
        mass, stiffness, space = space**mesh.dim, space**-1 if mesh.dim == 1 else stiffness, one
    if "anisotropy" in field.varying:
        stiffness = _anisotropy_tensor(named["anisotropy"])
    noise = variance * space**-mesh.dim
    if field.has_rate:
        noise = noise * rate ** (2 * order.alpha_t - 1) / flat_constant(order.alpha_t, 1)
    if "rho" in named:
        # This rate makes an autoregression's precision a polynomial, as it is with finite elements.
        rate = (1 - named["rho"]) / (1 + named["rho"])
        noise = noise * rate
    velocity = named.get("velocity", named.get("velocities"))
    return Scales(
        space,
        rate,
        noise,
        order.alpha_s,
        order.alpha_e,
        local_rate,
        mass,
        stiffness,
        scale,
        velocity,
    )


def _anisotropy_tensor(v: Numeric) -> Numeric:
    """Return the anisotropy tensor exp([[v₁, v₂], [v₂, −v₁]]), a matrix exponential.

    The result is its three coefficients on I, [[1, 0], [0, −1]] and [[0, 1], [1, 0]].
    """
    # The coefficients are even in the length, so the offset that keeps it positive is harmless.
    length = ((v**2).sum() + 1e-14) ** 0.5
    grown, shrunk = np.exp(1.0) ** length, np.exp(1.0) ** -length
    return (grown + shrunk) / 2 * np.eye(3)[0] + (grown - shrunk) / (2 * length) * v @ np.eye(3)[1:]


def _step_ends(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the knots at the start and at the end of each time step."""
    first = np.arange(len(field.steps))
    return first, (first + 1) % field.n_knots


def steps_at(field: Field, scales: Scales) -> Numeric:
    """Return the time steps between the field's knots, warped if `range_time` varies by knot.

    Warping multiplies each step by the mean of the decay rates `scales.local_rate` at its two ends.
    """
    if scales.local_rate is None:
        return field.steps
    first, second = _step_ends(field)
    return (scales.local_rate[first] + scales.local_rate[second]) * (field.steps / 2)


def steps_adjoint(field: Field, steps_bar: np.ndarray | None) -> Adjoint:
    """Return a scalar's gradient in the decay rate at each time knot, under the key "local_rate".

    `steps_bar` is its gradient in the warped time steps, each of which is a step times the mean
    rate at its two ends. If `steps_bar` is None, as it is for fixed steps, the result is empty.
    """
    if steps_bar is None:
        return {}
    half = steps_bar * field.steps / 2
    return {
        "local_rate": np.add(*(np.bincount(end, half, field.n_knots) for end in _step_ends(field)))
    }


def scalar_adjoint(
    function: Callable[[Scales], ArrayLike], scales: Scales, bar: np.ndarray
) -> Adjoint:
    """Return the gradient of sum(`bar` × `function(scales)`) in the scalar members of `scales`.

    The keys are "space", "rate", "noise", "alpha_s", "alpha_e" and any "pole". It uses complex-step
    differentiation, so `function` must be analytic.
    """
    adjoint = {}
    for name in ("space", "rate", "noise", "alpha_s", "alpha_e", *["pole"] * bool(scales.pole)):
        step = STEP * (abs(getattr(scales, name)) or 1)
        value = function(scales._replace(**{name: getattr(scales, name) + 1j * step}))
        adjoint[name] = (np.imag(value) * bar).sum() / step
    return adjoint


def pull_back(field: Field, theta: np.ndarray, *adjoints: Adjoint) -> np.ndarray:
    """Return a scalar's gradient in the field's hyperparameter vector `theta`, by the chain rule.

    Each of `adjoints` holds gradients, by name, in the SPDE's coefficients, which are functions of
    `theta`. Their contributions are summed.
    """
    # Every formula is analytic, so complex-step differentiation is exact to rounding. A parameter's
    # value at one vertex or knot affects the scales only there, so a single complex step serves all
    # of its values.
    gradient, steps = np.zeros(len(theta)), STEP * np.where(theta == 0, 1, np.abs(theta))
    for name, places in zip(field.layout, field.split(np.arange(len(theta))), strict=True):
        for at in places if name in ("anisotropy", "velocity") else [places]:
            stepped = theta.astype(complex)
            stepped[at] += 1j * steps[at]
            moved = scales_at(field, field.split(stepped))
            local = name in (*PARAMETERS, "velocities") and name in field.varying
            total = np.zeros(())
            for key, bar in (item for adjoint in adjoints for item in adjoint.items()):
                change = np.asarray(getattr(moved, key).imag * bar)
                total = total + (change if local and change.shape == at.shape else change.sum())
            gradient[at] = total
    return gradient / steps
