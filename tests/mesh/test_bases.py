"""The bases in time and space, as functions."""

import numpy as np
import pytest
from cases import square
from family import HILL, LINE, UNEVEN, splines
from numpy.testing import assert_allclose
from scipy import special

import pymc_demf as demf


def in_time(domain, times):
    """The basis functions' values, read at the line's first vertex."""
    return domain.projector([0], times).toarray()[:, :: LINE.size]


@pytest.mark.parametrize(("knots", "period"), [(UNEVEN, None), (range(5), None), (range(4), 4)])
def test_quadratic_splines_are_scipys(knots, period):
    domain, times = demf.Domain(LINE, knots, period, "quadratic"), np.linspace(0, 3, 41)
    ends = np.array([*knots, period] if period else knots, float)
    reference = splines(ends, cyclic=bool(period))
    assert_allclose(in_time(domain, times), reference(times), atol=1e-12)
    assert_allclose(domain.weights.sum(axis=1), reference.integrate(0, ends[-1]))


@pytest.mark.parametrize("count", [5, 6])
def test_harmonics_in_time_reproduce_waves(count):
    knots, times = 2 + np.arange(count) * 12 / count, np.linspace(-20, 30, 77)

    def wave(t):
        return 1 + np.sin(np.pi * t / 6) - np.cos(np.pi * t / 3 + 1)

    domain = demf.Domain(LINE, knots, 12, "harmonic")
    assert_allclose(in_time(domain, times) @ wave(knots), wave(times), atol=1e-12)


def test_spherical_harmonics_are_orthonormal_and_isotropic():
    basis, (z, weights) = demf.Harmonics.sphere(4, radius=2), special.roots_legendre(6)
    lon, lat = np.meshgrid(np.arange(10) * 36, np.degrees(np.arcsin(z)))
    values = basis.projector(np.column_stack([lon.ravel(), lat.ravel()])).toarray()
    areas = np.repeat(weights, 10) * 2 * np.pi / 10 * 2**2
    assert_allclose(values.T * areas @ values, np.eye(25), atol=1e-12)
    assert_allclose(np.square(values[:, 9:16]).sum(axis=1), 7 / (4 * np.pi * 2**2))


def test_cosines_are_orthonormal_with_the_laplacians_eigenvalues():
    basis, step = demf.Harmonics.rectangle([1, -1], [3, 0], 30), 1e-6
    points = (np.indices((20, 20)).reshape(2, -1).T + 0.5) / [10, 20] + [1, -1]
    values = basis.projector(points).toarray()
    assert_allclose(values.T @ values / 200, np.eye(30), atol=1e-12)
    slopes = [(basis.projector(points + d) - basis.projector(points - d)) for d in step * np.eye(2)]
    energy = sum((x.T @ x).toarray() for x in slopes) / 200 / (2 * step) ** 2
    assert_allclose(energy, basis.stiffness.toarray(), atol=1e-5)


def test_a_folded_sheet_is_the_flat_one():
    flat, points = square(3), np.random.default_rng(0).random((50, 2))
    flat = demf.Mesh(np.round(flat.vertices * 2) / 2, flat.triangles)

    def folded(xy):
        x, y = xy.T
        return np.column_stack([np.minimum(x, 0.5), y, np.maximum(x - 0.5, 0)])

    sheet = demf.Mesh(folded(flat.vertices), flat.triangles)
    assert_allclose(sheet.mass, flat.mass)
    assert_allclose(sheet.stiffness.toarray(), flat.stiffness.toarray(), atol=1e-12)
    assert_allclose(
        sheet.projector(folded(points)).toarray(), flat.projector(points).toarray(), atol=1e-12
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HILL.projector([[0.5, 0.5, 0.07], [0.5, 0.5, 0.9]]), "outside the mesh.*row 1"),
        (lambda: demf.Harmonics.rectangle(0, 1, 5).projector([0.5, 1.1]), "outside.*row 1"),
        (lambda: demf.Harmonics.rectangle([0, 1], [1, 0], 5), "opposite corners"),
        (lambda: demf.Domain(LINE, range(4), 4, "exact"), "no `period`. Use 'harmonic'"),
        (lambda: demf.Domain(LINE, range(4), None, "harmonic"), "needs a `period`"),
        (lambda: demf.Domain(LINE, UNEVEN, 4, "harmonic"), "evenly spaced"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
