"""The Matérn correlation function, and the constants in a Whittle-Matérn field's variance.

The constants accept floats, complex numbers (for complex-step differentiation) and tensors.
"""

from collections.abc import Callable
from math import pi

import numpy as np
from scipy import special

from pymc_demf.aliases import Numeric

_SPHERE_TERMS = 256


def matern(nu: float, x: np.ndarray) -> np.ndarray:
    """Return the Matérn correlation of smoothness ν at the scaled distance x.

    It is R_ν(x) = x^ν K_ν(x) / (Γ(ν) 2^(ν − 1)), where K_ν is the modified Bessel function.
    """
    with np.errstate(all="ignore"):
        value = np.minimum(x, 1e3) ** nu * special.kv(nu, x) / (special.gamma(nu) * 2 ** (nu - 1))
    return np.where(np.isfinite(value), value, x < 1)


def matern_derivative_in_log_x(nu: float, x: np.ndarray) -> np.ndarray:
    """Return x R′_ν(x), the derivative of the Matérn correlation R_ν with respect to log x."""
    with np.errstate(all="ignore"):
        value = -(x ** (nu + 1)) * special.kv(nu - 1, x) / (special.gamma(nu) * 2 ** (nu - 1))
    return np.where(np.isfinite(value), value, 0)


def flat_constant(
    alpha: "float | Numeric", dim: int, gamma: Callable[[Numeric], Numeric] = special.gamma
) -> Numeric:
    """Return the variance of the solution u of (1 − Δ)^(α/2) u = white noise on R^d, for d = `dim`.

    It is Γ(α − d/2) / (Γ(α) (4π)^(d/2)). Symbolic tensors need their own `gamma` function.
    """
    # This is the paper's C_{R^d,α}.
    return gamma(alpha - dim / 2) / (gamma(alpha) * (4 * pi) ** (dim / 2))


def sphere_constant(alpha: "float | Numeric", gamma_s: Numeric) -> Numeric:
    """Return γ_s^(2α − 2) times the variance of a Whittle-Matérn field on the unit sphere.

    The field solves (γ_s² − Δ)^(α/2) u = white noise, so its variance is Σ_k (2k + 1) / (4π
    [γ_s² + k(k + 1)]^α). The result tends to the plane's 1 / (4π (α − 1)) at short ranges, and is
    accurate to ten digits for any γ_s.
    """
    # The variance is the paper's C_{S²,α}(γ_s). The tail of the series is replaced by the midpoint
    # rule's integral with its first Euler-Maclaurin correction.
    k, unit = np.arange(_SPHERE_TERMS, dtype=float), gamma_s**-2
    head = ((1 + unit[..., None] * (k * (k + 1))) ** -alpha * (2 * k + 1)).sum(axis=-1)
    edge = 1 + unit * (_SPHERE_TERMS**2 - 0.25)
    derivative = 2 * edge**-alpha - 4 * alpha * _SPHERE_TERMS**2 * unit * edge ** (-alpha - 1)
    return (unit * (head + derivative / 24) + edge ** (1 - alpha) / (alpha - 1)) / (4 * pi)
