"""Coordinates t in which a posterior is nearly standard normal."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

# Yeo and Johnson's powers. At 1/2 and 3/2 one tail is exponential, as those of PC priors are.
_POWERS = np.linspace(0.4, 1.6, 13)


class Frame(NamedTuple):
    """x = centre + root z, and t = (ψ(z) − shift) / scale, where ψ straightens each z's skew."""

    centre: np.ndarray
    root: np.ndarray
    powers: np.ndarray
    shift: np.ndarray
    scale: np.ndarray

    @classmethod
    def gaussian(cls, centre: np.ndarray, covariance: np.ndarray, bounded: np.ndarray) -> "Frame":
        """The first z is the vaguest of the `bounded` coordinates, whose tail the others follow."""
        sds, ones = np.sqrt(np.diag(covariance)), np.ones(len(centre))
        order = np.argsort(-np.where(bounded, sds, 0), kind="stable")
        correlation = (covariance / np.outer(sds, sds))[np.ix_(order, order)]
        lower = linalg.cholesky(correlation + 1e-12 * np.diag(ones), lower=True)
        return cls(centre, sds[:, None] * lower[np.argsort(order)], ones, 0 * ones, ones)

    def refitted(self, x: np.ndarray, weights: np.ndarray, bounded: np.ndarray) -> "Frame":
        """The frame of weighted points, shrunk towards this one while few of them count."""
        count = 1 / np.square(weights).sum()
        trust, centre = count / (count + 2 * len(bounded)), weights @ x
        covariance = trust * ((x - centre).T * weights) @ (x - centre)
        plain = Frame.gaussian(centre, covariance + (1 - trust) * self.root @ self.root.T, bounded)
        z, fits = plain.whitened(x), []
        for power in _POWERS:
            bent, log_slope = _bent(z, power)
            variance = trust * weights @ (bent - weights @ bent) ** 2 + 1 - trust
            score = weights @ log_slope - np.log(variance) / 2 - 5 * (power - 1) ** 2 / count
            fits.append([score, np.full(len(bounded), power), weights @ bent, np.sqrt(variance)])
        table = np.array(fits)
        best = table[table[:, 0].argmax(axis=0), 1:, np.arange(len(bounded))]
        return Frame(centre, plain.root, *best.T)

    def whitened(self, x: np.ndarray) -> np.ndarray:
        """z, for rows of x."""
        return np.linalg.solve(self.root, (x - self.centre).T).T

    def forward(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """t, and log|dt/dx|."""
        bent, log_slope = _bent(self.whitened(x), self.powers)
        constant = np.log(self.scale).sum() + np.linalg.slogdet(self.root)[1]
        return (bent - self.shift) / self.scale, log_slope.sum(axis=1) - constant

    def backward(self, t: np.ndarray) -> np.ndarray:
        """x."""
        bent = self.shift + self.scale * t
        power = np.where(bent < 0, 2 - self.powers, self.powers)
        z = np.sign(bent) * ((1 + power * np.abs(bent)) ** (1 / power) - 1)
        return self.centre + z @ self.root.T

    def gradients(self, x: np.ndarray, in_x: np.ndarray) -> np.ndarray:
        """The gradients of the log-density of t, from those of x's."""
        z = self.whitened(x)
        in_z = in_x @ self.root - (self.powers - 1) / (1 + np.abs(z))
        return in_z * self.scale * np.exp(-_bent(z, self.powers)[1])


def _bent(z: np.ndarray, powers: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """ψ(z), and the log of its slope."""
    power, size = np.where(z < 0, 2 - powers, powers), np.log1p(np.abs(z))
    return np.sign(z) * np.expm1(power * size) / power, (power - 1) * size
