"""Coordinate conversions and an even triangulation on the sphere."""

import numpy as np
from scipy.spatial import ConvexHull

from pymc_demf.checks import name_rows

# Vertices count as lying on one sphere if their norms agree to this relative tolerance, which
# allows for single precision and for rounding in text files.
_ROUNDNESS = 1e-5


def common_radius(vertices: np.ndarray) -> float | None:
    """Return the radius of the origin-centred sphere on which all vertices lie, or None if none."""
    if vertices.shape[1] != 3:
        return None
    norms = np.linalg.norm(vertices, axis=1)
    return float(norms.mean()) if np.ptp(norms) <= _ROUNDNESS * norms.mean() else None


def fibonacci_sphere(n_vertices: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a Fibonacci lattice on the unit sphere, and its outward-facing Delaunay triangles."""
    k = np.arange(n_vertices)
    z = 1 - (2 * k + 1) / n_vertices
    angle = k * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - z**2)
    vertices = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])
    triangles = ConvexHull(vertices).simplices
    inwards = np.linalg.det(vertices[triangles]) < 0
    triangles[inwards] = triangles[inwards, ::-1]
    return vertices, triangles


def degrees_of(points: np.ndarray) -> np.ndarray:
    """Convert Cartesian points of shape (..., 3) to (longitude, latitude) in degrees."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def on_sphere(points: np.ndarray, radius: float) -> np.ndarray:
    """Return the Cartesian coordinates, of shape (n, 3), of points on a sphere of this `radius`.

    `points` holds (longitude, latitude) in degrees, or (x, y, z), which is rescaled onto the
    sphere. Raise ValueError if an angle is out of range, or a norm differs from the radius by over
    1%.
    """
    if points.shape[1] == 3:
        norms = np.linalg.norm(points, axis=1, keepdims=True)
        if (bad := np.abs(norms[:, 0] / radius - 1) > 1e-2).any():
            raise ValueError(
                f"`points` lie off the sphere of radius {radius:g} in {name_rows(bad, points)}. "
                "Give xyz in the radius's unit, or (longitude, latitude) in degrees."
            )
        return points * (radius / norms)
    if (bad := np.abs(points[:, 1]) > 90 + 1e-9).any():
        raise ValueError(
            f"`points` has a latitude beyond ±90 in {name_rows(bad, points)}. Are the columns "
            "swapped? The order is (longitude, latitude), in degrees."
        )
    if (bad := np.abs(points[:, 0]) > 360 + 1e-9).any():
        raise ValueError(
            f"`points` has a longitude beyond ±360 in {name_rows(bad, points)}. "
            "Give (longitude, latitude) in degrees, not projected coordinates."
        )
    lon, lat = np.radians(points).T
    return radius * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
