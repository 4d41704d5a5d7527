"""The infinite series in the Tweedie density, evaluated as in Dunn and Smyth (2005).

For a power 1 < p < 2 and a = (2 − p) / (p − 1), the density at y > 0 has the factor
W = Σⱼ zʲ / (j! Γ(ja)), where z depends on y, p and the dispersion but not on the mean. The terms
are log-concave in j, so they are summed outwards from the largest.
"""

import math

import numpy as np

from pymc_demf.linalg.compiling import kernel, subroutine

# Terms this far below the largest, on the log scale, are lost to rounding.
_DROP = 39.0
# As a function of j the terms form a smooth bell, so this many terms per standard deviation of the
# bell give the sum to within rounding.
_PER_SD = 3.0
_TABULATED = 512


@subroutine
def _digamma(x: float) -> float:
    """Return the digamma function at x > 0, by its recurrence and its asymptotic series."""
    total = 0.0
    while x < 12:
        total, x = total - 1 / x, x + 1
    r = 1 / (x * x)
    tail = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return total + math.log(x) - 0.5 / x - tail


@kernel
def series(log_z: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return log W and its derivatives in log z and a, for the Tweedie series Σⱼ zʲ / (j! Γ(ja)).

    W is the sum over j ≥ 1. The arguments and results are vectors of equal length. The results are
    NaN where a is not positive, or where the largest term lies at j ≥ 1e14.
    """
    value, d_log_z, d_a = np.full(len(a), np.nan), np.full(len(a), np.nan), np.full(len(a), np.nan)
    table = np.full((_TABULATED, 3), np.nan)
    for i in range(len(a)):
        if i and log_z[i] == log_z[i - 1] and a[i] == a[i - 1]:  # as in a run of zeros
            value[i], d_log_z[i], d_a[i] = value[i - 1], d_log_z[i - 1], d_a[i - 1]
            continue
        j_largest = (
            math.exp((log_z[i] - a[i] * math.log(a[i])) / (1 + a[i])) if a[i] > 0 else np.inf
        )
        if not j_largest < 1e14:
            continue
        start = max(np.rint(j_largest), 1.0)
        stride = max(np.floor(math.sqrt(j_largest / (1 + a[i])) / _PER_SD), 1.0)
        top, total, first, second = -np.inf, 0.0, 0.0, 0.0
        for j, step in ((start, stride), (start - stride, -stride)):
            while j >= 1:
                # The gamma functions are kept by j, for as long as a stays the same.
                row = int(min(j, _TABULATED)) - 1
                if table[row, 0] != a[i] or j >= _TABULATED:
                    table[row, 0] = a[i]
                    table[row, 1] = math.lgamma(j + 1) + math.lgamma(j * a[i])
                    table[row, 2] = j * _digamma(j * a[i])
                term = j * log_z[i] - table[row, 1]
                if not term > top - _DROP:
                    break
                if term > top:
                    rescale, top = math.exp(top - term), term
                    total, first, second = total * rescale, first * rescale, second * rescale
                weight = math.exp(term - top)
                total += weight
                first += weight * j
                second -= weight * table[row, 2]
                j += step
        value[i], d_log_z[i], d_a[i] = top + math.log(total * stride), first / total, second / total
    return value, d_log_z, d_a
