"""The discretised covariance tends to the continuous one, at the rates in docs/family.md."""

from functools import cache

import numpy as np
import pytest
from cases import square
from scipy import sparse

import pymc_demf as demf
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.modal import Eigenmodes
from pymc_demf.gmrf.prior.scales import scales_at


def error(space, points, distances, order, steps, basis, ranges, period=None):
    """The largest, over the first point at time 0 with each point at the lags 0, 1/2 and 1."""
    times = np.linspace(0, period or 2, steps + 1)[: -1 if period else None]
    field, lags = Field.space_time(demf.Domain(space, times, period, basis), order), [0, 0.5, 1]
    root = Eigenmodes(field, scales_at(field, [1.0, *ranges])).root()
    first = field.domain.projector(points[:1], 0).toarray().reshape(field.shape)
    column = root.times(root.transpose(first)).ravel()
    found = [field.domain.projector(points, lag) @ column for lag in lags]
    truth = demf.ContinuousField(
        order, range_space=ranges[0], range_time=ranges[1], dim=space.dim, radius=space.radius
    )
    return np.abs(found - truth.covariance(distances, np.c_[lags])).max()


def rate(errors):
    assert (np.diff(errors) < 0).all()
    return np.log2(errors[-2] / errors[-1])


@cache
def grid(n):
    mesh = square(n + 1)
    return demf.Mesh(np.round(mesh.vertices * n) / n * 4 - 2, mesh.triangles)


@pytest.mark.parametrize(
    ("order", "basis", "least"),
    [
        ((1, 0, 2), "linear", 1.1),
        ((1, 2, 1), "linear", 1.3),
        ((1, 2, 1), "exact", 1.1),
        ((2, 0, 2), "linear", 1.1),
        ((2, 2, 0), "linear", 1.8),
        ((2, 2, 0), "quadratic", 1.8),
        ((1.5, 2, 0), "exact", 1.1),
    ],
)
def test_mesh_and_knots_together_on_the_plane(order, basis, least):
    """With ν_s = 1 the variance's error is h² log h, whose rate nears 2 only slowly."""
    points, distances = [[0, 0], [0.5, 0], [0, 1]], [0, 0.5, 1]
    errors = [error(grid(n), points, distances, order, n, basis, (1.5, 4)) for n in (8, 16, 32)]
    assert rate(errors) > least


@pytest.mark.parametrize(
    ("order", "basis", "least"),
    [
        ((1, 0, 3), "linear", 1.9),
        ((2, 0, 3), "linear", 1.9),
        ((1, 0, 3), "quadratic", 3.8),
        ((2, 0, 3), "quadratic", 1.9),
        ((2, 0, 3), "harmonic", 2.9),
    ],
)
def test_knots_alone(order, basis, least):
    space, period = demf.Harmonics.rectangle(-6, 6, 400), 16 if basis == "harmonic" else None
    errors = [
        error(space, [0, 1], [0, 1], order, n * (8 if period else 1), basis, (2, 2), period)
        for n in (8, 16, 32)
    ]
    assert rate(errors) > least


@pytest.mark.parametrize(
    ("build", "least"),
    [(lambda n: demf.Mesh.sphere(n**2), 2), (demf.Harmonics.sphere, 3.5)],
    ids=["mesh", "harmonics"],
)
def test_the_sphere(build, least):
    points, distances = [[10, 20], [10, 50], [10, -70]], np.radians([0, 30, 90])
    errors = [
        error(build(n), points, distances, (2, 2, 0), 4, "exact", (1.5, 3)) for n in (8, 16, 32)
    ]
    assert rate(errors) > least


def test_anisotropy_stretches_the_range_at_its_angle():
    angle, ratio = np.radians(30), 2.5
    mesh = demf.Mesh.from_points([[-1, -1], [-1, 1], [1, -1], [1, 1]], 0.07, 2)
    domain, turn = demf.Domain(mesh, [0, 1e-3]), np.array([np.cos(angle), np.sin(angle)])
    v = np.log(ratio) * np.array([np.cos(2 * angle), np.sin(2 * angle)])
    matrix = demf.precision(domain, (1, 0, 2), sigma=1, range_space=1, range_time=1, anisotropy=v)
    rows = domain.projector(
        [[0, 0], turn * ratio**0.5 / 2, turn[::-1] * [-1, 1] / ratio**0.5 / 2], 0
    )
    found = rows @ sparse.linalg.spsolve(matrix, rows[[0]].toarray()[0])
    truth = demf.correlation((1, 0, 2), [0, 0.5, 0.5], 0, range_space=1, range_time=1)
    np.testing.assert_allclose(found, truth, atol=0.03)


def test_varying_parameters_hold_locally():
    """Where the ranges change slowly, each place and time has the stationary covariance."""
    x, t = np.linspace(0, 60, 601), np.linspace(0, 60, 301)
    domain = demf.Domain(demf.Mesh.line(x), t)
    given = {"sigma": 1 + x / 30, "range_space": np.exp(x / 50), "range_time": 2 * np.exp(t / 60)}
    field = demf.DEMF.dist(domain, (1, 0, 2), **given).owner.op.field
    at = scales_at(field, list(given.values()))
    root = Eigenmodes(field, at).root()
    for place, time in ((150, 225), (450, 75)):
        rows = domain.projector(x[place] + np.array([0, -0.8, 0]), t[time] + np.array([0, 0, 1]))
        local = {
            name: value[time if name == "range_time" else place] for name, value in given.items()
        }
        truth = demf.ContinuousField((1, 0, 2), **local, dim=1).covariance([0, 0.8, 0], [0, 0, 1])
        column = root.times(root.transpose(rows[[0]].toarray().reshape(field.shape) * at.scale))
        np.testing.assert_allclose(rows @ (column * at.scale).ravel(), truth, rtol=0.05)
