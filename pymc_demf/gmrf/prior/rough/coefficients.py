"""Rational functions that approximate a fractional power, with nearly the least relative error.

They interpolate at Zolotarev's nodes, which is optimal for the power 1/2 and nearly so for the
others (Beckermann, Bisch and Luce, 2022). Unlike a search for the best approximation, that is
smooth in the power and in the interval, as the marginal likelihood must be.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

# A fraction is kept this far from 0 and 1, where some of the poles would have no weight.
_MARGIN = 1e-6
_STEP = 1e-4


def split_power(power: float, most: float = np.inf) -> tuple[int, float]:
    """Return the whole part of a `power`, which is at `most` as given, and the fraction left."""
    whole = int(min(np.floor(power), most))
    return whole, float(np.clip(power - whole, _MARGIN, 1 - _MARGIN))


def _nodes(log_top: float, count: int) -> np.ndarray:
    """Return `count` of Zolotarev's interpolation nodes from 1 to exp(`log_top`), in order."""
    ratio = np.exp(-log_top)
    places = special.ellipkm1(ratio) * (np.arange(count) + 0.5) / count
    return special.ellipj(places, 1 - ratio)[2] ** -2.0


def product_form(log_top: float, fraction: float, count: int) -> np.ndarray:
    """Return the logs of c, z and p, for λ^(−`fraction`) ≈ c Π (λ + z) / (λ + p), in one vector.

    There are `count` values each of z and p, which are positive and increasing. The approximation
    holds for λ from 1 to exp(`log_top`).
    """
    centre = np.exp(log_top / 2)
    nodes = _nodes(log_top, 2 * count + 1) / centre
    support, others = nodes[::2], nodes[1::2, None]
    # The weights of the barycentric form are the null vector of a matrix of divided differences.
    differences = np.expm1(-fraction * np.log(others / support)) / (others - support)
    sizes = support**fraction * (columns := support ** ((1 - fraction) / 2))
    differences *= columns * others ** ((1 + fraction) / 2)
    weights = np.append(1, np.linalg.solve(differences[:, 1:], -differences[:, 0])) * sizes
    products = np.array([np.poly(np.delete(support, k)) for k in range(count + 1)])
    zeros, poles = (
        np.sort(np.abs(np.roots(x @ products))) for x in (weights * support**-fraction, weights)
    )
    zeros, poles, middle = zeros * centre, poles * centre, nodes[count] * centre
    constant = -fraction * np.log(middle) - np.log((middle + zeros) / (middle + poles)).sum()
    return np.concatenate([[constant], np.log(zeros), np.log(poles)])


def partial_fractions(log_top: float, fraction: float, count: int) -> np.ndarray:
    """Return the logs of k, r and p, for λ^(−`fraction`) ≈ k + Σ r / (λ + p), in one vector.

    It is the function of `product_form`, with `count` positive values each of r and p.
    """
    logs = product_form(log_top, fraction, count)
    zeros, poles = np.exp(logs[1:]).reshape(2, count)
    numerators, gaps = zeros - poles[:, None], poles - poles[:, None] + np.eye(count)
    residues = logs[0] + np.log(np.abs(numerators / gaps)).sum(axis=1)
    return np.concatenate([logs[:1], residues, logs[1 + count :]])


def slopes(
    form: Callable[[float, float, int], np.ndarray], log_top: float, fraction: float, count: int
) -> np.ndarray:
    """Return the derivatives of a `form`'s result in `log_top` and in `fraction`, as two rows.

    They are central differences, which are accurate to about eight digits.
    """
    ends = special.expit(special.logit(fraction) + np.array([_STEP, -_STEP]))
    by_top = form(log_top + _STEP, fraction, count) - form(log_top - _STEP, fraction, count)
    by_fraction = form(log_top, ends[0], count) - form(log_top, ends[1], count)
    return np.array([by_top / (2 * _STEP), by_fraction / (ends[0] - ends[1])])
