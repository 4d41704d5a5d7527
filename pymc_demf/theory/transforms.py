"""Numerical transforms from an isotropic spectrum to a covariance, on R^d and on the sphere.

A spectrum is a vectorised function of the frequency's length |ω|, in units in which it starts to
decay near |ω| = 1. Integrals use the trapezoid rule in a variable that makes the integrand analytic
on a strip, and oscillating tails are tapered smoothly, so that the error falls exponentially with
the number of nodes.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

Spectrum = Callable[[np.ndarray], np.ndarray]

_STEP = 0.08
_TAPER_AT, _TAPER_WIDTH = 55.0, 10.0  # the taper's centre and width, in radians of oscillation
_LEAST_DISTANCE = 1e-40
_DEGREES = 4000


def taper(x: np.ndarray) -> np.ndarray:
    """Return a smooth step function of x, which is 1 below about −5 and 0 above about 5."""
    return special.erfc(x) / 2


def radial_transform(spectrum: Spectrum, distance: float, dim: int) -> float:
    """Return the covariance at `distance` of a field on R^d with the isotropic spectral density S.

    It is the Fourier transform ∫ exp(iω·s) S(|ω|) dω at |s| = `distance`, where S is `spectrum` and
    d is `dim`.
    """
    distance = max(distance, _LEAST_DISTANCE)
    y = np.arange(np.log(min(distance, 1)) - 30 / dim, _TAPER_AT + 5 * _TAPER_WIDTH, _STEP)
    x = np.logaddexp(0, y)
    omega = x / distance
    shell = 2 * np.pi ** (dim / 2) / special.gamma(dim / 2) * omega ** (dim - 1)
    wave = special.hyp0f1(dim / 2, -(x**2) / 4) * taper((x - _TAPER_AT) / _TAPER_WIDTH)
    return float(spectrum(omega) * shell * wave @ special.expit(y) * _STEP / distance)


def legendre_transform(spectrum: Spectrum, angle: float, gamma_s: float) -> float:
    """Return the covariance between two points an `angle` θ apart on the unit sphere.

    It is the Legendre series Σ_k (2k + 1) S(√(k(k + 1)) / γ_s) P_k(cos θ) / (4π γ_s²), where S is
    the isotropic `spectrum` and γ_s = `gamma_s` is the field's inverse length scale.
    """
    # Degrees k in the hundreds and above matter only at angles at which the sphere is nearly flat,
    # so they are integrated as on the plane (Hilb's formula).

    def low(half_degree: np.ndarray) -> np.ndarray:
        """Return the weight of the Legendre term of degree `half_degree` − 1/2 in the explicit sum.

        It falls smoothly from 1 to 0 around degree 300. An integral approximates the remainder.
        """
        return taper(2 * np.log(half_degree / 300))

    def high(omega: np.ndarray) -> np.ndarray:
        """Return the high-pass part of the sphere's spectrum at the planar frequency `omega`.

        It is what the tapered Legendre series leaves out, and is integrated as on the plane.
        """
        shifted = np.sqrt(np.maximum(omega**2 - 0.25 / gamma_s**2, 0))
        return spectrum(shifted) * (1 - low(omega * gamma_s))

    k = np.arange(_DEGREES)
    terms = spectrum(np.sqrt(k * (k + 1)) / gamma_s) * (2 * k + 1) * low(k + 0.5)
    total = (
        terms @ special.legendre_p_all(_DEGREES - 1, np.cos(angle))[0] / (4 * np.pi * gamma_s**2)
    )
    if angle < 1.5:
        flat = radial_transform(high, angle * gamma_s, 2) / (2 * np.pi) ** 2
        total += flat / np.sqrt(np.sinc(angle / np.pi))
    return float(total)
