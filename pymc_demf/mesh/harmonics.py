"""Spectral bases in space: eigenfunctions of the Laplacian on a rectangle or a sphere."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from pymc_demf.aliases import Points
from pymc_demf.checks import name_rows, positive, whole
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.inputs.coordinates import LON_LAT_CRS, read_places
from pymc_demf.memory import require_memory
from pymc_demf.mesh.space import Eigenbasis, Space, format_bounds, read_only
from pymc_demf.mesh.sphere import on_sphere

_CHUNK = 2**10


class Harmonics(Space):
    """An orthonormal basis of eigenfunctions of the Laplacian, for use in place of a `Mesh`.

    Create one with `Harmonics.rectangle` or `Harmonics.sphere`. A field's last axis then holds the
    coefficients of the harmonics, smoothest first; use `project` or `predict` to get its values at
    points. A smooth field needs far fewer harmonics than mesh vertices. The expansion is truncated,
    so the field lacks the variance of the harmonics that are left out.

    Parameters
    ----------
    eigenvalues : numpy.ndarray
        The eigenvalue of −Δ for each harmonic, in increasing order. The two constructors above
        compute these; do not call the class directly.
    volume : float
        The length or area of the region, which the constructors also compute.

    Examples
    --------
    >>> import pymc_demf as demf
    >>> harmonics = demf.Harmonics.sphere(degree=3)
    >>> demf.Domain(harmonics, times=range(5)).shape
    (5, 16)
    """

    axis_name = "harmonic"

    def __init__(self, eigenvalues: np.ndarray, volume: float) -> None:
        self._eigenvalues, self._volume = read_only(eigenvalues), volume

    @staticmethod
    def rectangle(lower: ArrayLike, upper: ArrayLike, n_harmonics: int) -> Harmonics:
        """Return a basis of the smoothest products of cosines on a rectangle or an interval.

        As on a mesh, the field's variance is inflated near the boundary, so leave a margin of one
        spatial range around the data.

        Parameters
        ----------
        lower : array_like
            The corner (x, y) with the smaller coordinates, or one number for an interval.
        upper : array_like
            The opposite corner, or the upper end of the interval.
        n_harmonics : int
            The number of basis functions, at least 2. Those with the smallest eigenvalues are kept.

        Returns
        -------
        Harmonics
            The cosine basis.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> demf.Harmonics.rectangle([0, 0], [4, 2], n_harmonics=30)
        <30 harmonics on [0, 4] × [0, 2]>
        """
        lower, upper = (np.ravel(finite_array(*x)) for x in ((lower, "lower"), (upper, "upper")))
        if len(lower) not in (1, 2) or lower.shape != upper.shape or (upper <= lower).any():
            raise ValueError(
                f"`lower` and `upper` must be opposite corners (x, y), the first with the smaller "
                f"coordinates, not {lower} and {upper}."
            )
        return Cosines(lower, upper, _checked_size(whole(n_harmonics, "n_harmonics", least=2)))

    @staticmethod
    def sphere(degree: int, radius: float = 1) -> Harmonics:
        """Return the basis of real spherical harmonics up to a given degree.

        Points on the sphere are given as (longitude, latitude) in degrees, or as (x, y, z).

        Parameters
        ----------
        degree : int
            The highest degree. The basis has (degree + 1)² functions.
        radius : float, default 1
            The radius of the sphere, which sets the unit of spatial ranges. Use 6371 for kilometres
            on the Earth.

        Returns
        -------
        Harmonics
            The spherical harmonic basis.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> demf.Harmonics.sphere(degree=3, radius=6371)
        <16 harmonics on a sphere of radius 6371>
        """
        _checked_size((whole(degree, "degree") + 1) ** 2)
        return SphericalHarmonics(int(degree), positive(radius, "radius"))

    @property
    def mass(self) -> np.ndarray:
        """The diagonal of the mass matrix C, which is all ones because the basis is orthonormal."""
        return np.ones(len(self._eigenvalues))

    @property
    def stiffness(self) -> sparse.csr_array:
        """The stiffness matrix G, which is diagonal and holds the eigenvalues of −Δ."""
        index = np.arange(self.size + 1)
        return sparse.csr_array((self._eigenvalues.copy(), index[:-1], index))

    @property
    def integrals(self) -> np.ndarray:
        return np.sqrt(self._volume) * (self._eigenvalues == 0)

    @property
    def diameter(self) -> float:
        return float(np.pi / np.sqrt(self._eigenvalues[1]))

    @property
    def resolution(self) -> float:
        return float(np.pi / np.sqrt(self._eigenvalues[-1]))

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        return Eigenbasis(self._eigenvalues, np.eye(self.size))

    @cached_property
    def digest(self) -> str:  # type: ignore[override]
        return hashlib.sha256(repr(self._key()).encode()).hexdigest()

    def _key(self) -> tuple[Sequence[float] | float, float]:
        """Return the values that identify this basis, for hashing.

        They are the corners and the number of cosines on a rectangle, or the highest degree and the
        radius on a sphere.
        """
        raise NotImplementedError

    def _evaluate(self, placed: np.ndarray) -> np.ndarray:
        """Return the value of every basis function at each point, with shape (points, functions).

        `placed` has one row for each point: (x, y, z) on a sphere, or on a rectangle the point's
        position along each side as a fraction from 0 to 1.
        """
        raise NotImplementedError

    def basis_values(self, *placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        [points] = placed
        require_memory(
            64.0 * len(points) * self.size,
            f"Evaluating {self.size:,} harmonics at {len(points):,} points",
            "Use a Mesh, on which each point depends on only three basis functions.",
        )
        values = np.empty((len(points), self.size))
        for start in range(0, len(points), _CHUNK):
            values[start : start + _CHUNK] = self._evaluate(points[start : start + _CHUNK])
        return np.tile(np.arange(self.size), (len(points), 1)), values


def _checked_size(n: int) -> int:
    """Return `n`, or raise MemoryError if a basis of `n` harmonics would not fit in memory."""
    require_memory(32.0 * n**2, f"A basis of {n:,} harmonics", "Ask for fewer, or use a Mesh.")
    return n


class Cosines(Harmonics):
    """The Laplacian's eigenfunctions on a rectangle or interval with Neumann boundary conditions.

    They are the `count` smoothest products of cosines between the corners `lower` and `upper`.
    """

    def __init__(self, lower: np.ndarray, upper: np.ndarray, count: int) -> None:
        self.corners, sides = np.array([lower, upper]), upper - lower
        wavenumbers = np.indices([count] * len(sides)).reshape(len(sides), -1).T
        wavenumbers = wavenumbers[(wavenumbers + 1).prod(axis=1) <= count]
        eigenvalues = np.square(np.pi * wavenumbers / sides).sum(axis=1)
        # Scaling and rounding break ties between eigenvalues in the same way in any unit of length.
        kept = np.argsort(np.round(eigenvalues * sides[0] ** 2, 6), kind="stable")[:count]
        self._wavenumbers = wavenumbers[kept]
        super().__init__(eigenvalues[kept], float(sides.prod()))

    @property
    def dim(self) -> int:
        return self.corners.shape[1]

    @property
    def radius(self) -> None:
        return None

    @property
    def _planar_points(self) -> np.ndarray | None:
        return self.corners if self.dim == 2 else None

    def _key(self) -> tuple[Sequence[float] | float, float]:
        return self.corners.tolist(), self.size

    def read_points(self, points: Points) -> np.ndarray:
        return read_places(points, "points", (self.dim,), within=self.corners)

    def local_coordinates(self, points: Points) -> tuple[np.ndarray, ...]:
        points, (lower, upper) = self.read_points(points), self.corners
        fractions = (points - lower) / (upper - lower)
        if (bad := (np.abs(fractions - 0.5) > 0.5 + 2e-7).any(axis=1)).any():
            raise ValueError(
                f"`points` lie outside the rectangle {format_bounds(self.corners)} in "
                f"{name_rows(bad, points)}; they span {format_bounds(points)}. Check the unit and "
                "the projection, then widen the rectangle or remove those rows."
            )
        return (fractions,)

    def _evaluate(self, placed: np.ndarray) -> np.ndarray:
        norms = np.sqrt((1 + (self._wavenumbers > 0)).prod(axis=1) / self._volume)
        return np.cos(np.pi * placed[:, None] * self._wavenumbers).prod(axis=2) * norms

    def __repr__(self) -> str:
        return f"<{self.size} harmonics on {format_bounds(self.corners)}>"


class SphericalHarmonics(Harmonics):
    """The orthonormal real spherical harmonics up to `degree`, on a sphere of this `radius`."""

    def __init__(self, degree: int, radius: float) -> None:
        self.degree, self._radius = degree, radius
        self._k = k = np.repeat(np.arange(degree + 1), 2 * np.arange(degree + 1) + 1)
        self._m = np.arange(len(k)) - k * (k + 1)
        super().__init__(k * (k + 1) / radius**2, 4 * np.pi * radius**2)

    @property
    def dim(self) -> int:
        return 2

    @property
    def radius(self) -> float:
        return self._radius

    def _key(self) -> tuple[Sequence[float] | float, float]:
        return self.degree, self._radius

    def read_points(self, points: Points) -> np.ndarray:
        return read_places(points, "points", (2, 3), LON_LAT_CRS)

    def local_coordinates(self, points: Points) -> tuple[np.ndarray, ...]:
        return (on_sphere(self.read_points(points), self._radius),)

    def _evaluate(self, placed: np.ndarray) -> np.ndarray:
        (x, y, z), m = placed.T, self._m
        colatitude, phase = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)[:, None] * m
        legendre = special.sph_legendre_p_all(self.degree, self.degree, colatitude)[0]
        around = np.where(m < 0, -np.sin(phase), np.cos(phase)) * np.sqrt(1 + (m != 0))
        return legendre[self._k, np.abs(m)].T * around / self._radius

    def __repr__(self) -> str:
        return f"<{self.size} harmonics on a sphere of radius {self._radius:g}>"
