"""The series in the Tweedie density, after Dunn and Smyth (2005).

For 1 < p < 2 and a = (2 − p) / (p − 1), the density of y > 0 has the factor W = Σⱼ zʲ / (j! Γ(ja)),
which does not involve the mean. Its terms are log-concave in j, so they are summed outwards from
the largest.
"""

import math

import numpy as np

from pymc_demf.linalg.compiling import kernel

# Terms this far below the largest, in logs, are lost to rounding.
_DROP = 39.0
# The terms vary smoothly over their sd, so this many for each sd give the sum to rounding.
_PER_SD = 3.0


@kernel
def _digamma(x: float) -> float:
    total = 0.0
    while x < 12:
        total, x = total - 1 / x, x + 1
    r = 1 / (x * x)
    tail = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return total + math.log(x) - 0.5 / x - tail


@kernel
def series(log_z: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log W, and its derivatives in log z and in a, for vectors."""
    value, by_z, by_a = np.full(len(a), np.nan), np.full(len(a), np.nan), np.full(len(a), np.nan)
    for i in range(len(a)):
        peak = math.exp((log_z[i] - a[i] * math.log(a[i])) / (1 + a[i])) if a[i] > 0 else np.inf
        if not peak < 1e14:
            continue
        start, stride = (
            max(np.rint(peak), 1.0),
            max(np.floor(math.sqrt(peak / (1 + a[i])) / _PER_SD), 1.0),
        )
        top, total, first, second = -np.inf, 0.0, 0.0, 0.0
        for j, step in ((start, stride), (start - stride, -stride)):
            while j >= 1:
                term = j * log_z[i] - math.lgamma(j + 1) - math.lgamma(j * a[i])
                if not term > top - _DROP:
                    break
                kept, share = math.exp(min(top - term, 0.0)), math.exp(min(term - top, 0.0))
                top, total = max(top, term), total * kept + share
                first, second = (
                    first * kept + share * j,
                    second * kept - share * j * _digamma(j * a[i]),
                )
                j += step
        value[i], by_z[i], by_a[i] = top + math.log(total * stride), first / total, second / total
    return value, by_z, by_a
