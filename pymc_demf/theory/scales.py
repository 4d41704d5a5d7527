"""From (σ, r_s, r_t) to the SPDE's own scales (γ_s, γ_t, γ_e).

The formulas use arithmetic alone, so they serve floats, complex steps and symbolic tensors alike.
"""

from math import gamma, pi, sqrt
from typing import Any, NamedTuple

import numpy as np

from pymc_demf.theory.order import Order

_SPHERE_TERMS = 256


class Gammas(NamedTuple):
    """The scales γ_s, γ_t and γ_e."""

    space: Any
    time: Any
    noise: Any


def flat_constant(alpha: float, dim: int) -> float:
    """C_{R^d,α} = Γ(α − d/2) / (Γ(α) (4π)^(d/2))."""
    return gamma(alpha - dim / 2) / (gamma(alpha) * (4 * pi) ** (dim / 2))


def sphere_constant(alpha: float, gamma_s: Any) -> Any:
    """C_{S²,α}(γ_s) = Σ_k (2k + 1) / (4π [γ_s² + k(k + 1)]^α), on the unit sphere.

    The tail is the midpoint rule's integral with its first Euler-Maclaurin correction, which
    keeps ten digits for any γ_s.
    """
    k = np.arange(_SPHERE_TERMS, dtype=float)
    head = ((gamma_s**2 + k * (k + 1)) ** -alpha * (2 * k + 1)).sum()
    edge = gamma_s**2 + (_SPHERE_TERMS**2 - 0.25)
    slope = 2 * edge**-alpha - 4 * alpha * _SPHERE_TERMS**2 * edge ** (-alpha - 1)
    return (head + edge ** (1 - alpha) / (alpha - 1) + slope / 24) / (4 * pi)


def to_gammas(
    order: Order, dim: int, radius: float | None, sigma: Any, range_space: Any, range_time: Any
) -> Gammas:
    """The scales that give variance σ² and ranges r_s and r_t; `radius` is a sphere's."""
    alpha = order.alpha
    gamma_s = np.float64(sqrt(8 * order.nu_s(dim))) * range_space**-1
    if radius is None:
        variance = gamma_s ** (dim - 2 * alpha) * flat_constant(alpha, dim)
    else:
        variance = sphere_constant(alpha, gamma_s * radius) * radius ** (2 * alpha - 2)
    gamma_t = range_time
    if order.alpha_t:
        gamma_t = range_time * gamma_s**order.alpha_s / np.sqrt(8 * (order.alpha_t - 0.5))
        variance = variance * flat_constant(order.alpha_t, 1) / gamma_t
    return Gammas(gamma_s, gamma_t, variance**0.5 / sigma)
