"""The continuous model: its scales, spectra and covariances (the paper's section 3)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import pi, sqrt
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from pymc_demf.aliases import RandomSeed
from pymc_demf.checks import finite_array, name_rows, positive, whole
from pymc_demf.theory.lattice import Lattice
from pymc_demf.theory.matern import flat_constant, matern, sphere_constant
from pymc_demf.theory.order import space_time_order
from pymc_demf.theory.transforms import legendre_transform, radial_transform

Real: TypeAlias = float | np.ndarray


class ContinuousField:
    """The stationary field that a `DEMF` discretises, for plain numbers.

    Arguments of the methods broadcast against each other. Frequencies are angular, and spatial ones
    are given by their length.

    Parameters
    ----------
    order, sigma, range_space, range_time
        As for `DEMF`.
    dim : int
        The dimension of flat space.
    radius : float, optional
        Puts the field on a sphere instead. Distances are then along great circles.

    Examples
    --------
    >>> field = ContinuousField((1, 2, 1), range_space=100, range_time=30)
    >>> round(field.effective_range_time(), 1)
    16.4
    """

    def __init__(
        self,
        order: ArrayLike,
        *,
        sigma: float = 1,
        range_space: float,
        range_time: float,
        dim: int = 2,
        radius: float | None = None,
    ) -> None:
        self.dim = whole(dim, "dim")
        self.order = space_time_order(order, self.dim)
        self.sigma = positive(sigma, "sigma")
        self.range_space = positive(range_space, "range_space")
        self.range_time = positive(range_time, "range_time")
        self.radius = None if radius is None else positive(radius, "radius")
        if self.radius and self.dim != 2:
            raise ValueError(f"`dim` must be 2 on a sphere, not {dim}. Leave out one or `radius`.")

    @classmethod
    def from_gammas(
        cls,
        order: ArrayLike,
        *,
        gamma_t: float,
        gamma_s: float,
        gamma_e: float,
        dim: int = 2,
        radius: float | None = None,
    ) -> ContinuousField:
        """The field with the SPDE's own scales."""
        order = space_time_order(order, whole(dim, "dim"))
        range_space = sqrt(8 * order.nu_s(dim)) / positive(gamma_s, "gamma_s")
        range_time = positive(gamma_t, "gamma_t") * sqrt(8 * order.alpha_t - 4)
        ranges = {"range_space": range_space, "range_time": range_time / gamma_s**order.alpha_s}
        build = partial(cls, order, **ranges, dim=dim, radius=radius)
        return build(sigma=build().gamma_e / positive(gamma_e, "gamma_e"))

    @property
    def gamma_s(self) -> float:
        """The SPDE's spatial scale."""
        return sqrt(8 * self.order.nu_s(self.dim)) / self.range_space

    @property
    def gamma_t(self) -> float:
        """The SPDE's temporal scale."""
        return self.gamma_s**self.order.alpha_s / self._rate

    @property
    def gamma_e(self) -> float:
        """The scale of the SPDE's noise."""
        in_space = self._constant * self.gamma_s ** (self.dim - 2 * self.order.alpha)
        return sqrt(in_space * flat_constant(self.order.alpha_t, 1) / self.gamma_t) / self.sigma

    def spectrum(self, frequency_space: ArrayLike, frequency_time: ArrayLike) -> np.ndarray:
        """The space-time spectral density."""
        self._require_flat("spectrum")
        omega = finite_array(frequency_space, "frequency_space") / self.gamma_s
        density = self._density(omega, finite_array(frequency_time, "frequency_time"))
        return density / self.gamma_s**self.dim

    def cross_spectrum(self, frequency_space: ArrayLike, lag: ArrayLike) -> np.ndarray:
        """The spatial cross-spectral density of the field at two times."""
        self._require_flat("cross_spectrum")
        omega = finite_array(frequency_space, "frequency_space") / self.gamma_s
        return self._cross(omega, finite_array(lag, "lag")) / self.gamma_s**self.dim

    def temporal_spectrum(self, frequency_time: ArrayLike) -> np.ndarray:
        """The spectral density of the series at one place."""
        frequency = finite_array(frequency_time, "frequency_time")
        alpha_t, alpha_s, alpha_e = self.order
        if self.dim == 2 and alpha_s and not self.radius:
            b = (alpha_e - 1) / alpha_s + alpha_t
            shape = special.hyp2f1(alpha_t, b, b + 1, -((frequency / self._rate) ** 2))
            return pi * self._density(0.0, 0.0) / (alpha_s * b) * shape
        return self._transform(self._density, 0.0, frequency)

    def covariance(self, distance: ArrayLike, lag: ArrayLike) -> np.ndarray:
        """The covariance of the field at two places and times."""
        distance, lag = np.broadcast_arrays(self._distances(distance), finite_array(lag, "lag"))
        if self.radius:
            return self._transform(self._cross, distance, lag)
        in_space = matern(self.order.nu_s(self.dim), self.gamma_s * distance)
        out = np.array(self.sigma**2 * in_space * self._in_time(1.0, lag))
        if self.order.alpha_s:
            out[lag != 0] = self._transform(self._cross, distance[lag != 0], lag[lag != 0])
        return out[()]

    def effective_range_time(self) -> float:
        """The lag at which the correlation at one place falls to 0.13.

        `range_time` is that of the largest patterns alone, and much longer if α_s > 0.
        """

        def excess(log_lag: float) -> float:
            return (
                float(self.covariance(0, self.range_time * np.exp(log_lag))) / self.sigma**2 - 0.13
            )

        return self.range_time * float(np.exp(optimize.brentq(excess, -200, 2, xtol=1e-10)))

    def lattice_covariance(
        self, shape: Sequence[int], spacing: Sequence[float], *, average: bool = False
    ) -> np.ndarray:
        """The covariance of a lattice's first cell with each of its cells.

        Parameters
        ----------
        shape : (times, *cells along each axis of space)
        spacing : (time step, *widths of a cell)
        average : bool
            Take the field's mean over each cell in space, not its value at a point.
        """
        return self._lattice(shape, spacing, average).covariance()

    def simulate(
        self,
        shape: Sequence[int],
        spacing: Sequence[float],
        *,
        average: bool = False,
        random_seed: RandomSeed = None,
    ) -> np.ndarray:
        """One draw on a lattice, free of boundary effects. See `lattice_covariance`."""
        lattice, rng = self._lattice(shape, spacing, average), np.random.default_rng(random_seed)
        return lattice.colour(rng.standard_normal(lattice.spectrum.shape))

    @property
    def _rate(self) -> float:
        """κ₀ = γ_s^α_s / γ_t."""
        return sqrt(8 * self.order.alpha_t - 4) / self.range_time

    @property
    def _constant(self) -> float:
        if self.radius:
            return float(sphere_constant(self.order.alpha, np.asarray(self.gamma_s * self.radius)))
        return float(flat_constant(self.order.alpha, self.dim))

    def _in_space(self, omega: Real) -> np.ndarray:
        """The spectral density at one time. Here and below, ω is in units of γ_s."""
        scale = self.sigma**2 / (self._constant * (2 * pi) ** self.dim)
        return scale * (1 + omega**2) ** -self.order.alpha

    def _in_time(self, rate: Real, lag: Real) -> np.ndarray:
        return matern(self.order.alpha_t - 0.5, self._rate * rate * np.abs(lag))

    def _relative_rate(self, omega: Real) -> np.ndarray:
        return np.exp(np.minimum(np.log1p(omega**2) * self.order.alpha_s / 2, 300))

    def _cross(self, omega: Real, lag: Real) -> np.ndarray:
        return self._in_space(omega) * self._in_time(self._relative_rate(omega), lag)

    def _density(self, omega: Real, frequency: Real) -> np.ndarray:
        rate, alpha_t = self._rate * self._relative_rate(omega), self.order.alpha_t
        in_time = (1 + (frequency / rate) ** 2) ** -alpha_t / rate
        return self._in_space(omega) * in_time / (2 * pi * flat_constant(alpha_t, 1))

    def _transform(
        self, spectrum: Callable[[Real, Real], np.ndarray], distance: Real, other: Real
    ) -> np.ndarray:
        """`spectrum(ω, other)` taken to a distance, for each pair of the two."""

        def one(distance: float, other: float) -> float:
            def at(omega: np.ndarray) -> np.ndarray:
                return spectrum(omega, other)

            if not self.radius:
                return radial_transform(at, distance * self.gamma_s, self.dim)
            angle, gamma_s = distance / self.radius, self.gamma_s * self.radius
            return (2 * pi) ** 2 * legendre_transform(at, angle, gamma_s)

        with np.errstate(over="ignore", invalid="ignore"):
            return np.vectorize(one, otypes=[float])(distance, other)[()]

    def _distances(self, distance: ArrayLike) -> np.ndarray:
        distance = finite_array(distance, "distance")
        longest = pi * self.radius * (1 + 1e-9) if self.radius else np.inf
        if (bad := (distance < 0) | (distance > longest)).any():
            raise ValueError(
                f"`distance` must lie between 0 and {longest:g}, and does not in "
                f"{name_rows(bad.ravel(), distance.ravel())}."
            )
        return distance

    def _lattice(self, shape: Sequence[int], spacing: Sequence[float], average: bool) -> Lattice:
        self._require_flat("lattice")
        for name, value in (("shape", shape), ("spacing", spacing)):
            if np.shape(value) != (self.dim + 1,):
                raise ValueError(
                    f"`{name}` must have {self.dim + 1} entries, time first, not {value!r}."
                )
        n_times, *cells = (whole(n, "shape") for n in shape)
        step, *widths = (positive(h, "spacing") for h in spacing)
        # The correlation is below 1e-7 at this distance, round the torus.
        padding = 17 + 3 * self.order.nu_s(self.dim) ** 0.8
        lags = step * np.arange(n_times)
        return Lattice(
            self._cross, lags, tuple(cells), self.gamma_s * np.array(widths), padding, average
        )

    def _require_flat(self, what: str) -> None:
        if self.radius:
            raise ValueError(f"There is no {what} on a sphere. Leave out `radius`.")

    def __repr__(self) -> str:
        space = f"radius={self.radius:g}" if self.radius else f"dim={self.dim}"
        return (
            f"ContinuousField({self.order}, sigma={self.sigma:g}, "
            f"range_space={self.range_space:g}, range_time={self.range_time:g}, {space})"
        )


def correlation(
    order: ArrayLike,
    distance: ArrayLike,
    lag: ArrayLike,
    *,
    range_space: float,
    range_time: float,
    dim: int = 2,
) -> np.ndarray:
    """The continuous model's correlation on R^d. `distance` and `lag` broadcast.

    `ContinuousField` has the sphere, the spectra and the effective temporal range.

    Examples
    --------
    >>> correlation((1, 2, 1), [0, 0.5], 0.25, range_space=1, range_time=1).round(4)
    array([0.3266, 0.2323])
    """
    field = ContinuousField(order, range_space=range_space, range_time=range_time, dim=dim)
    return field.covariance(distance, lag)
