"""From an isotropic spectrum to a covariance, on R^d and on the sphere.

A spectrum is a vectorised function of |ω|, in units in which it bends near |ω| = 1. Integrals are
taken by the trapezoid rule in a variable that makes their integrands analytic on a strip, and
oscillating tails are faded out smoothly, so that errors fall exponentially with the nodes.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

Spectrum = Callable[[np.ndarray], np.ndarray]

_STEP = 0.08
_FADE_AT, _FADE_WIDTH = 55.0, 10.0  # in radians of the oscillation
_LEAST_DISTANCE = 1e-40
_DEGREES = 4000


def fade(x: np.ndarray) -> np.ndarray:
    """From 1 below x = −5 to 0 above 5."""
    return special.erfc(x) / 2


def radial_transform(spectrum: Spectrum, distance: float, dim: int) -> float:
    """∫ exp(iω·s) S(|ω|) dω over R^d, at |s| = `distance`."""
    distance = max(distance, _LEAST_DISTANCE)
    y = np.arange(np.log(min(distance, 1)) - 30 / dim, _FADE_AT + 5 * _FADE_WIDTH, _STEP)
    x = np.logaddexp(0, y)
    omega = x / distance
    shell = 2 * np.pi ** (dim / 2) / special.gamma(dim / 2) * omega ** (dim - 1)
    wave = special.hyp0f1(dim / 2, -(x**2) / 4) * fade((x - _FADE_AT) / _FADE_WIDTH)
    return float(spectrum(omega) * shell * wave @ special.expit(y) * _STEP / distance)


def legendre_transform(spectrum: Spectrum, angle: float, gamma_s: float) -> float:
    """Σ_k (2k + 1) S(√(k(k + 1)) / γ_s) P_k(cos θ) / (4π γ_s²), on the unit sphere.

    Degrees in the hundreds and above only matter at angles at which the sphere is all but flat, so
    they are integrated as on the plane (Hilb's formula).
    """

    def low(half_degree: np.ndarray) -> np.ndarray:
        return fade(2 * np.log(half_degree / 300))

    def high(omega: np.ndarray) -> np.ndarray:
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
