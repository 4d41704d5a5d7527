"""The continuous model's scale parameters, spectra and covariances (the paper's section 3)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import pi, sqrt
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from pymc_demf.aliases import RandomSeed
from pymc_demf.checks import name_rows, positive, whole
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.theory.lattice import Lattice
from pymc_demf.theory.matern import flat_constant, matern, sphere_constant
from pymc_demf.theory.order import space_time_order
from pymc_demf.theory.transforms import legendre_transform, radial_transform

Real: TypeAlias = float | np.ndarray


class ContinuousField:
    """The stationary continuous field that a `DEMF` discretises, for numerical parameters.

    It gives the exact spectra and covariances, and simulates on regular lattices. The arguments of
    its methods broadcast against each other. Frequencies are angular, and a spatial frequency is
    given by the length of its vector.

    Parameters
    ----------
    order : (alpha_t, alpha_s, alpha_e) or Order
        The exponents of the SPDE, such as (1, 2, 1).
    sigma : float, default 1
        The marginal standard deviation.
    range_space : float
        The distance at which the correlation at one time falls to about 0.13.
    range_time : float
        The temporal range of the largest spatial scales.
    dim : int, default 2
        The dimension of space.
    radius : float, optional
        If given, the field lies on a sphere of this radius, and distances are along great
        circles. `dim` must then be 2.

    Examples
    --------
    >>> import pymc_demf as demf
    >>> field = demf.ContinuousField((1, 2, 1), range_space=100, range_time=30)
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
            raise ValueError(f"`dim` must be 2 on a sphere, not {dim}. Omit `dim` or `radius`.")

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
        """Return the field with the given SPDE coefficients, instead of sigma and ranges.

        The SPDE is (−γ_t² ∂²/∂t² + L^α_s)^(α_t/2) u = dE, where L = γ_s² − Δ and the noise dE is
        white in time with the spatial precision γ_e² L^α_e.

        Parameters
        ----------
        order : (alpha_t, alpha_s, alpha_e) or Order
            The exponents of the SPDE, such as (1, 2, 1).
        gamma_t : float
            The temporal scale γ_t.
        gamma_s : float
            The spatial scale γ_s, an inverse length.
        gamma_e : float
            The scale γ_e of the noise's precision. Sigma is inversely proportional to it.
        dim : int, default 2
            The dimension of space.
        radius : float, optional
            If given, the field lies on a sphere of this radius, and distances are along great
            circles. `dim` must then be 2.

        Returns
        -------
        ContinuousField
            The field, with the `sigma`, `range_space` and `range_time` that these imply.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> field = demf.ContinuousField.from_gammas((1, 2, 1), gamma_t=1, gamma_s=1, gamma_e=1)
        >>> round(field.range_space, 3), round(field.range_time, 3)
        (2.828, 2.0)
        """
        order = space_time_order(order, whole(dim, "dim"))
        range_space = sqrt(8 * order.nu_s(dim)) / positive(gamma_s, "gamma_s")
        range_time = positive(gamma_t, "gamma_t") * sqrt(8 * order.alpha_t - 4)
        ranges = {"range_space": range_space, "range_time": range_time / gamma_s**order.alpha_s}
        build = partial(cls, order, **ranges, dim=dim, radius=radius)
        return build(sigma=build().gamma_e / positive(gamma_e, "gamma_e"))

    @property
    def gamma_s(self) -> float:
        """The SPDE's inverse length scale γ_s = √(8ν_s) / `range_space`.

        ν_s is the field's Matérn smoothness in space.
        """
        return sqrt(8 * self.order.nu_s(self.dim)) / self.range_space

    @property
    def gamma_t(self) -> float:
        """The coefficient γ_t of the time derivative in the SPDE.

        It is `range_time` × γ_s^α_s / √(8α_t − 4), where γ_s is the inverse length scale, and α_t
        and α_s are the SPDE's exponents in time and space.
        """
        return self.gamma_s**self.order.alpha_s / self._rate

    @property
    def gamma_e(self) -> float:
        """The SPDE's coefficient γ_e: the driving noise's precision is proportional to its square.

        It takes the value that gives the field the marginal standard deviation `sigma`.
        """
        in_space = self._variance_constant * self.gamma_s ** (self.dim - 2 * self.order.alpha)
        return sqrt(in_space * flat_constant(self.order.alpha_t, 1) / self.gamma_t) / self.sigma

    def spectrum(self, frequency_space: ArrayLike, frequency_time: ArrayLike) -> np.ndarray:
        """Return the space-time spectral density, which integrates to the variance σ².

        It is not available on a sphere.

        Parameters
        ----------
        frequency_space : array_like
            The length of the angular frequency vector in space, in radians per unit of distance.
        frequency_time : array_like
            The angular frequency in time, in radians per unit of time.

        Returns
        -------
        numpy.ndarray
            The density, with the broadcast shape of the arguments.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> field = demf.ContinuousField((1, 2, 1), range_space=1, range_time=1)
        >>> field.spectrum([0, 1], 0).round(4)
        array([0.0063, 0.0044])
        """
        self._require_flat("spectrum")
        omega = finite_array(frequency_space, "frequency_space") / self.gamma_s
        density = self._spectral_density(omega, finite_array(frequency_time, "frequency_time"))
        return density / self.gamma_s**self.dim

    def cross_spectrum(self, frequency_space: ArrayLike, lag: ArrayLike) -> np.ndarray:
        """Return the spatial cross-spectral density between the field at two times.

        Its Fourier transform over space is the covariance at that lag. It is not available on a
        sphere.

        Parameters
        ----------
        frequency_space : array_like
            The length of the angular frequency vector in space, in radians per unit of distance.
        lag : array_like
            The difference between the two times.

        Returns
        -------
        numpy.ndarray
            The density, with the broadcast shape of the arguments.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> field = demf.ContinuousField((1, 2, 1), range_space=1, range_time=1)
        >>> field.cross_spectrum(1, [0, 0.5]).round(4)
        array([0.0314, 0.0102])
        """
        self._require_flat("cross_spectrum")
        omega = finite_array(frequency_space, "frequency_space") / self.gamma_s
        return self._cross_spectrum(omega, finite_array(lag, "lag")) / self.gamma_s**self.dim

    def temporal_spectrum(self, frequency_time: ArrayLike) -> np.ndarray:
        """Return the spectral density of the field's time series at one location.

        Parameters
        ----------
        frequency_time : array_like
            The angular frequency in time, in radians per unit of time.

        Returns
        -------
        numpy.ndarray
            The two-sided density, shaped like `frequency_time`. It integrates to the variance σ².

        Examples
        --------
        >>> import pymc_demf as demf
        >>> field = demf.ContinuousField((1, 2, 1), range_space=1, range_time=1)
        >>> field.temporal_spectrum([0, 1]).round(4)
        array([0.0796, 0.071 ])
        """
        frequency = finite_array(frequency_time, "frequency_time")
        alpha_t, alpha_s, alpha_e = self.order
        if self.dim == 2 and alpha_s and not self.radius:
            b = (alpha_e - 1) / alpha_s + alpha_t
            shape = special.hyp2f1(alpha_t, b, b + 1, -((frequency / self._rate) ** 2))
            return pi * self._spectral_density(0.0, 0.0) / (alpha_s * b) * shape
        return self._transform(self._spectral_density, 0.0, frequency)

    def covariance(self, distance: ArrayLike, lag: ArrayLike) -> np.ndarray:
        """Return the covariance between the field's values at two locations and times.

        Parameters
        ----------
        distance : array_like
            The distance between the two locations; on a sphere, along a great circle.
        lag : array_like
            The difference between the two times.

        Returns
        -------
        numpy.ndarray
            The covariance, with the broadcast shape of the arguments.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> field = demf.ContinuousField((1, 2, 1), range_space=1, range_time=1)
        >>> field.covariance([0, 0.5], 0.25).round(4)
        array([0.3266, 0.2323])
        """
        distance, lag = np.broadcast_arrays(self._distances(distance), finite_array(lag, "lag"))
        if self.radius:
            return self._transform(self._cross_spectrum, distance, lag)
        in_space = matern(self.order.nu_s(self.dim), self.gamma_s * distance)
        out = np.array(self.sigma**2 * in_space * self._temporal_correlation(1.0, lag))
        if self.order.alpha_s:
            out[lag != 0] = self._transform(self._cross_spectrum, distance[lag != 0], lag[lag != 0])
        return out[()]

    def effective_range_time(self) -> float:
        """Return the time lag at which the correlation at one location falls to 0.13.

        `range_time` describes only the largest spatial scales. If α_s > 0, smaller scales decay
        faster, and the effective range can be much shorter.

        Returns
        -------
        float
            The lag, in the unit of `range_time`.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> field = demf.ContinuousField((1, 2, 1), range_space=1, range_time=1)
        >>> round(field.effective_range_time(), 2)
        0.55
        """

        def excess(log_lag: float) -> float:
            """Return the correlation at the lag `range_time` × exp(`log_lag`), minus 0.13."""
            return (
                float(self.covariance(0, self.range_time * np.exp(log_lag))) / self.sigma**2 - 0.13
            )

        return self.range_time * float(np.exp(optimize.brentq(excess, -200, 2, xtol=1e-10)))

    def lattice_covariance(
        self, shape: Sequence[int], spacing: Sequence[float], *, average: bool = False
    ) -> np.ndarray:
        """Return the covariance between the first cell of a space-time lattice and every cell.

        It is not available on a sphere.

        Parameters
        ----------
        shape : sequence of int
            The number of times, followed by the number of cells along each axis of space.
        spacing : sequence of float
            The time step, followed by the width of a cell along each axis of space.
        average : bool, default False
            If True, use the field's spatial mean over each cell instead of its value at a point.

        Returns
        -------
        numpy.ndarray
            The covariances, of shape `shape`. Each index is a lag in time steps or in cells.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> field = demf.ContinuousField((1, 2, 1), range_space=1, range_time=1)
        >>> field.lattice_covariance((3, 4, 4), (0.25, 0.5, 0.5))[1, 0, :2].round(3)
        array([0.327, 0.232])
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
        """Draw the field once on a regular space-time lattice, free of boundary effects.

        It is not available on a sphere.

        Parameters
        ----------
        shape : sequence of int
            The number of times, followed by the number of cells along each axis of space.
        spacing : sequence of float
            The time step, followed by the width of a cell along each axis of space.
        average : bool, default False
            If True, use the field's spatial mean over each cell instead of its value at a point.
        random_seed : int or numpy.random.Generator, optional
            The seed or generator of the random numbers.

        Returns
        -------
        numpy.ndarray
            The draw, of shape `shape`.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> field = demf.ContinuousField((1, 2, 1), range_space=1, range_time=1)
        >>> field.simulate((3, 4, 4), (0.25, 0.5, 0.5), random_seed=1).shape
        (3, 4, 4)
        """
        lattice, rng = self._lattice(shape, spacing, average), np.random.default_rng(random_seed)
        return lattice.draw(rng.standard_normal(lattice.spectrum.shape))

    @property
    def _rate(self) -> float:
        """The decay rate in time of the field's spatially constant component, per unit of time."""
        return sqrt(8 * self.order.alpha_t - 4) / self.range_time

    @property
    def _variance_constant(self) -> float:
        """The divisor that normalises the spatial Matérn spectrum to unit variance.

        On R^d it depends only on the smoothness and d; on a sphere, also on the range.
        """
        if self.radius:
            return float(sphere_constant(self.order.alpha, np.asarray(self.gamma_s * self.radius)))
        return float(flat_constant(self.order.alpha, self.dim))

    def _spatial_spectrum(self, omega: Real) -> np.ndarray:
        """Return the spatial spectral density of the field at one time.

        `omega` is the angular frequency divided by the SPDE's inverse length scale, `gamma_s`.
        """
        scale = self.sigma**2 / (self._variance_constant * (2 * pi) ** self.dim)
        return scale * (1 + omega**2) ** -self.order.alpha

    def _temporal_correlation(self, rate: Real, lag: Real) -> np.ndarray:
        """Return the Matérn correlation at the time `lag` of one spatial frequency's component.

        `rate` is its decay rate in time, as a multiple of the rate at spatial frequency zero.
        """
        return matern(self.order.alpha_t - 0.5, self._rate * rate * np.abs(lag))

    def _relative_rate(self, omega: Real) -> np.ndarray:
        """Return the decay rate in time at a spatial frequency, divided by that at frequency 0.

        `omega` is the angular frequency divided by the SPDE's inverse length scale, `gamma_s`.
        """
        return np.exp(np.minimum(np.log1p(omega**2) * self.order.alpha_s / 2, 300))

    def _cross_spectrum(self, omega: Real, lag: Real) -> np.ndarray:
        """Return the spatial cross-spectral density between the field at two times, `lag` apart.

        `omega` is the angular frequency divided by the SPDE's inverse length scale, `gamma_s`.
        """
        return self._spatial_spectrum(omega) * self._temporal_correlation(
            self._relative_rate(omega), lag
        )

    def _spectral_density(self, omega: Real, frequency: Real) -> np.ndarray:
        """Return the space-time spectral density at the angular `frequency` in time.

        `omega` is the spatial angular frequency over the SPDE's inverse length scale, `gamma_s`.
        """
        rate, alpha_t = self._rate * self._relative_rate(omega), self.order.alpha_t
        in_time = (1 + (frequency / rate) ** 2) ** -alpha_t / rate
        return self._spatial_spectrum(omega) * in_time / (2 * pi * flat_constant(alpha_t, 1))

    def _transform(
        self, spectrum: Callable[[Real, Real], np.ndarray], distance: Real, other: Real
    ) -> np.ndarray:
        """Transform `spectrum(ω, other)` from the spatial frequency ω to the given distances.

        The transform is Fourier's on R^d and Legendre's on the sphere. `other` is a time lag or a
        temporal frequency, and broadcasts against `distance`.
        """

        def one(distance: float, other: float) -> float:
            """Return the spectrum's inverse transform over space at one `distance`.

            `other` is the time lag or temporal frequency at which the spectrum is taken.
            """

            def at(omega: np.ndarray) -> np.ndarray:
                """Return the spectrum as a function of the spatial frequency ω alone."""
                return spectrum(omega, other)

            if not self.radius:
                return radial_transform(at, distance * self.gamma_s, self.dim)
            angle, gamma_s = distance / self.radius, self.gamma_s * self.radius
            return (2 * pi) ** 2 * legendre_transform(at, angle, gamma_s)

        with np.errstate(over="ignore", invalid="ignore"):
            return np.vectorize(one, otypes=[float])(distance, other)[()]

    def _distances(self, distance: ArrayLike) -> np.ndarray:
        """Return `distance` as an array; raise ValueError if negative or beyond the antipode."""
        distance = finite_array(distance, "distance")
        longest = pi * self.radius * (1 + 1e-9) if self.radius else np.inf
        if (bad := (distance < 0) | (distance > longest)).any():
            raise ValueError(
                f"`distance` must lie between 0 and {longest:g}, and does not in "
                f"{name_rows(bad.ravel(), distance.ravel())}."
            )
        return distance

    def _lattice(self, shape: Sequence[int], spacing: Sequence[float], average: bool) -> Lattice:
        """Return the field's spectrum aliased onto a lattice, for FFT covariances and draws.

        `shape` and `spacing`, which are checked, give the number and size of the cells along time
        and then each axis of space. `average` selects spatial cell means instead of point values.
        """
        self._require_flat("lattice")
        for name, value in (("shape", shape), ("spacing", spacing)):
            if np.shape(value) != (self.dim + 1,):
                raise ValueError(
                    f"`{name}` must have {self.dim + 1} entries, time first, not {value!r}."
                )
        n_times, *cells = (whole(n, "shape") for n in shape)
        step, *widths = (positive(h, "spacing") for h in spacing)
        # The FFT wraps space into a torus. The correlation across this much padding is below 1e-7.
        padding = 17 + 3 * self.order.nu_s(self.dim) ** 0.8
        lags = step * np.arange(n_times)
        return Lattice(
            self._cross_spectrum,
            lags,
            tuple(cells),
            self.gamma_s * np.array(widths),
            padding,
            average,
        )

    def _require_flat(self, what: str) -> None:
        """Raise ValueError if the field lies on a sphere, where `what` is not available."""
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
    """Return the continuous field's correlation between two locations and times, on R^d.

    `ContinuousField` also covers the sphere, and gives the spectra and the effective temporal
    range.

    Parameters
    ----------
    order : (alpha_t, alpha_s, alpha_e) or Order
        The exponents of the SPDE, such as (1, 2, 1).
    distance : array_like
        The distance between the two locations.
    lag : array_like
        The difference between the two times.
    range_space : float
        The distance at which the correlation at one time falls to about 0.13.
    range_time : float
        The temporal range of the largest spatial scales.
    dim : int, default 2
        The dimension of space.

    Returns
    -------
    numpy.ndarray
        The correlation, with the broadcast shape of `distance` and `lag`.

    Examples
    --------
    >>> import pymc_demf as demf
    >>> demf.correlation((1, 2, 1), [0, 0.5], 0.25, range_space=1, range_time=1).round(4)
    array([0.3266, 0.2323])
    """
    field = ContinuousField(order, range_space=range_space, range_time=range_time, dim=dim)
    return field.covariance(distance, lag)
