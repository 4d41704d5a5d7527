"""The Laplacian's own eigenfunctions as the basis in space."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from pymc_demf.aliases import Points
from pymc_demf.checks import finite_array, name_rows, positive, whole
from pymc_demf.memory import require_memory
from pymc_demf.mesh.coordinates import DEGREES, read_places
from pymc_demf.mesh.space import Eigenbasis, Space, box, frozen
from pymc_demf.mesh.sphere import on_sphere

_CHUNK = 2**10


class Harmonics(Space):
    """Orthonormal harmonics, to use in place of a `Mesh`. Make them by `rectangle` or `sphere`.

    A field's last axis then holds their coefficients, smoothest first; `project` and `predict` give
    its values. Smooth fields need far fewer harmonics than vertices. The variance of the harmonics
    that are left out is lost.

    Examples
    --------
    >>> Harmonics.sphere(degree=3).size
    16
    """

    axis_name = "harmonic"

    def __init__(self, eigenvalues: np.ndarray, volume: float) -> None:
        self._eigenvalues, self._volume = frozen(eigenvalues), volume

    @staticmethod
    def rectangle(lower: ArrayLike, upper: ArrayLike, n_harmonics: int) -> Harmonics:
        """The smoothest products of cosines, between the corners `lower` and `upper`.

        As on a mesh, the variance is too high at the edge: leave a margin of one spatial range.
        Corners of one number give an interval.
        """
        lower, upper = (np.ravel(finite_array(*x)) for x in ((lower, "lower"), (upper, "upper")))
        if len(lower) not in (1, 2) or lower.shape != upper.shape or (upper <= lower).any():
            raise ValueError(
                f"`lower` and `upper` must be opposite corners (x, y), the first with the smaller "
                f"coordinates, not {lower} and {upper}."
            )
        return Cosines(lower, upper, _count(whole(n_harmonics, "n_harmonics", least=2)))

    @staticmethod
    def sphere(degree: int, radius: float = 1) -> Harmonics:
        """The (degree + 1)² real spherical harmonics up to `degree`. Points are as on a mesh."""
        _count((whole(degree, "degree") + 1) ** 2)
        return SphericalHarmonics(int(degree), positive(radius, "radius"))

    @property
    def mass(self) -> np.ndarray:
        """The diagonal of the mass matrix C: ones."""
        return np.ones(len(self._eigenvalues))

    @property
    def stiffness(self) -> sparse.csr_array:
        """The stiffness matrix G: the eigenvalues of −Δ on the diagonal."""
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
        raise NotImplementedError

    def _values(self, placed: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def weigh(self, *placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        [points] = placed
        require_memory(
            64.0 * len(points) * self.size,
            f"Reading {self.size:,} harmonics at {len(points):,} points",
            "Use a Mesh, on which a point reads three values.",
        )
        values = np.empty((len(points), self.size))
        for start in range(0, len(points), _CHUNK):
            values[start : start + _CHUNK] = self._values(points[start : start + _CHUNK])
        return np.tile(np.arange(self.size), (len(points), 1)), values


def _count(n: int) -> int:
    require_memory(32.0 * n**2, f"A basis of {n:,} harmonics", "Ask for fewer, or use a Mesh.")
    return n


class Cosines(Harmonics):
    """Products of cosines on the rectangle between two `corners`."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, count: int) -> None:
        self.corners, sides = np.array([lower, upper]), upper - lower
        waves = np.indices([count] * len(sides)).reshape(len(sides), -1).T
        waves = waves[(waves + 1).prod(axis=1) <= count]
        eigenvalues = np.square(np.pi * waves / sides).sum(axis=1)
        # Ties must fall the same way in any unit.
        kept = np.argsort(np.round(eigenvalues * sides[0] ** 2, 6), kind="stable")[:count]
        self._waves = waves[kept]
        super().__init__(eigenvalues[kept], float(sides.prod()))

    @property
    def dim(self) -> int:
        return self.corners.shape[1]

    @property
    def radius(self) -> None:
        return None

    @property
    def _plane(self) -> np.ndarray | None:
        return self.corners if self.dim == 2 else None

    def _key(self) -> tuple[Sequence[float] | float, float]:
        return self.corners.tolist(), self.size

    def read_points(self, points: Points) -> np.ndarray:
        return read_places(points, "points", (self.dim,), within=self.corners)

    def place(self, points: Points) -> tuple[np.ndarray, ...]:
        points, (lower, upper) = self.read_points(points), self.corners
        shares = (points - lower) / (upper - lower)
        if (bad := (np.abs(shares - 0.5) > 0.5 + 2e-7).any(axis=1)).any():
            raise ValueError(
                f"`points` lie outside the rectangle {box(self.corners)} in "
                f"{name_rows(bad, points)}; they span {box(points)}. Check the unit and the "
                "projection, then widen the rectangle or remove those rows."
            )
        return (shares,)

    def _values(self, placed: np.ndarray) -> np.ndarray:
        norms = np.sqrt((1 + (self._waves > 0)).prod(axis=1) / self._volume)
        return np.cos(np.pi * placed[:, None] * self._waves).prod(axis=2) * norms

    def __repr__(self) -> str:
        return f"<{self.size} harmonics on {box(self.corners)}>"


class SphericalHarmonics(Harmonics):
    """Real spherical harmonics up to a `degree`."""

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
        return read_places(points, "points", (2, 3), DEGREES)

    def place(self, points: Points) -> tuple[np.ndarray, ...]:
        return (on_sphere(self.read_points(points), self._radius),)

    def _values(self, placed: np.ndarray) -> np.ndarray:
        (x, y, z), m = placed.T, self._m
        colatitude, phase = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)[:, None] * m
        legendre = special.sph_legendre_p_all(self.degree, self.degree, colatitude)[0]
        around = np.where(m < 0, -np.sin(phase), np.cos(phase)) * np.sqrt(1 + (m != 0))
        return legendre[self._k, np.abs(m)].T * around / self._radius

    def __repr__(self) -> str:
        return f"<{self.size} harmonics on a sphere of radius {self._radius:g}>"
