"""The stand-in itself: a density that is cheap to evaluate and to draw from."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_demf.inference.surrogate.frame import Frame
from pymc_demf.inference.surrogate.process import Process
from pymc_demf.inference.surrogate.spline import spline_weights

# How far below the top, beyond what the dimension explains, points are followed closely.
_DEPTH = 8.0
_POOL, _MOST_POOLS = 4096, 100


class Known(NamedTuple):
    """The density at some points: a part with its gradients, and a correction without."""

    x: np.ndarray
    logp: np.ndarray
    gradients: np.ndarray
    corrections: np.ndarray

    def joined(self, other: "Known") -> "Known":
        return Known(*map(np.concatenate, zip(self, other, strict=True)))

    def where(self, kept: np.ndarray) -> "Known":
        return Known(*(part[kept] for part in self))


class Pool(NamedTuple):
    """Points from a frame's own heavy-tailed density, and their log-densities under it."""

    x: np.ndarray
    logq: np.ndarray

    @classmethod
    def drawn(cls, frame: Frame, rng: np.random.Generator, even: bool = True) -> "Pool":
        """If `even`, they are scrambled Sobol points, and otherwise independent."""
        k = len(frame.centre)
        u = stats.qmc.Sobol(k + 1, rng=rng).random(_POOL) if even else rng.random((_POOL, k + 1))
        u, half = u.clip(1e-12, 1 - 1e-12), 3 + k // 2
        spread = special.gammaincinv(half, u[:, 0]) if even else rng.gamma(half, size=_POOL)
        t = special.ndtri(u[:, 1:]) * np.sqrt(half / spread)[:, None]
        x = frame.backward(t)
        return cls(
            x, frame.forward(x)[1] - (half + k / 2) * np.log1p((t**2).sum(axis=1) / (2 * half))
        )


class Surrogate:
    """The standard normal in a `frame`, bent so as to agree with what is `known`."""

    def __init__(self, frame: Frame, known: Known) -> None:
        self.frame, self.known = frame, known
        self._t, log_slope = frame.forward(known.x)
        logp = known.logp - log_slope
        self._top = logp.max()
        depth = np.maximum(self._top - logp - _DEPTH - known.x.shape[1], 0)
        self._process = Process(
            self._t,
            logp - self._top + (self._t**2).sum(axis=1) / 2,
            frame.gradients(known.x, known.gradients) + self._t,
            1e-8 + (depth / 30) ** 4,
        )
        self._trusted = depth < _DEPTH

    @property
    def nodes(self) -> np.ndarray:
        """The known points, but for any that lie far below the rest."""
        return self.known.x[self._trusted]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The log-density at rows of x."""
        t, log_slope = self.frame.forward(x)
        plain = self._process(t) - (t**2).sum(axis=1) / 2 + log_slope
        return self._top + plain + self.corrections(x)

    def corrections(self, x: np.ndarray) -> np.ndarray:
        """The part of the log-density that has no gradients."""
        if not self.known.corrections.any():
            return np.zeros(len(x))
        nodes, values = self._t[self._trusted], self.known.corrections[self._trusted]
        t = self.frame.forward(x)[0]
        # A cubic would outgrow the rest of the density.
        reach = 1.25 * np.linalg.norm(nodes, axis=1).max() + 1
        t *= reach / np.maximum(np.linalg.norm(t, axis=1, keepdims=True), reach)
        return spline_weights(nodes, t) @ values

    def weights(self, pool: Pool) -> np.ndarray:
        """The importance weights of the pool's points, which sum to one."""
        return special.softmax(self(pool.x) - pool.logq)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Independent draws, by rejection, and the log-density that they exactly have.

        That is the surrogate's, with its highest weights cut off, and with the pool's own tails.
        """
        pilot = Pool.drawn(self.frame, rng)
        ratios = np.sort(self(pilot.x) - pilot.logq)
        weights = special.softmax(ratios)
        lost = np.cumsum(weights[::-1])[::-1] - weights * np.arange(_POOL, 0, -1)
        mean = special.logsumexp(ratios) - np.log(_POOL)
        most = min(ratios[np.argmax(lost < 1e-3)], mean + np.log(_MOST_POOLS))
        points, logp = np.empty((0, pilot.x.shape[1])), np.empty(0)
        while len(points) < count:
            pool = Pool.drawn(self.frame, rng, even=False)
            ratio = np.clip(self(pool.x) - pool.logq, mean - np.log(100), most)
            kept = ratio - most > -rng.exponential(size=_POOL)
            points, logp = (
                np.vstack([points, pool.x[kept]]),
                np.append(logp, (pool.logq + ratio)[kept]),
            )
        return points[:count], logp[:count]
