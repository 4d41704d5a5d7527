"""The continuous model, against the paper's tables and formulas."""

import numpy as np
import pytest
from cases import MODELS, THETA, needs_shared, reference
from numpy.testing import assert_allclose
from scipy import integrate, special

from pymc_demf import ContinuousField, Order, correlation
from pymc_demf.theory.matern import flat_constant, sphere_constant

ORDERS = [*MODELS.values(), (1.5, 2, 0), (0.9, 1.3, 1.1)]


@pytest.mark.parametrize("d", [1, 2, 3])
def test_table_1(d):
    t, s, e = 2.2, 1.7, 1.9
    general = e + s * (t - 0.5) - d / 2
    rows = [
        ((t, s, e), "sub-critical", min(t - 0.5, general / s), general),
        ((t, 0, e), "separable", t - 0.5, e - d / 2),
        ((t, s, d / 2), "critical", t - 0.5, s * (t - 0.5)),
        ((t, s, 0), "fully non-separable", t - 0.5 - d / (2 * s), s * (t - 0.5) - d / 2),
        ((1, 2, e), "sub-critical diffusion", 0.5, e + 1 - d / 2),
        ((1, 2, d / 2), "critical diffusion", 0.5, 1),
        ((1, 2, d / 2 - 0.4), "super-critical diffusion", 0.3, 0.6),
        ((1, 0, 2), "separable", 0.5, 2 - d / 2),
        ((1.5, 2, 0), "fractional diffusion", 1 - d / 4, 2 - d / 2),
        ((2, 2, 0), "iterated diffusion", 1.5 - d / 4, 3 - d / 2),
    ]
    for exponents, kind, nu_t, nu_s in rows:
        order = Order(*exponents)
        assert order.kind(d) == kind
        assert_allclose([order.nu_t(d), order.nu_s(d)], [nu_t, nu_s])
        assert_allclose(Order.from_smoothness(nu_t, nu_s, order.beta_s, d), order, atol=1e-11)


def test_table_2():
    rows = {
        "A": ("separable", 0.5, 1, 0),
        "B": ("critical diffusion", 0.5, 1, 0.5),
        "C": ("separable", 1.5, 1, 0),
        "D": ("iterated diffusion", 1, 2, 1),
    }
    for name, (kind, *smoothness) in rows.items():
        order = Order.from_smoothness(*smoothness)
        assert order == MODELS[name]
        assert [order.kind(), order.nu_t(), order.nu_s(), order.beta_s] == [kind, *smoothness]


@needs_shared
def test_equals_the_reference():
    for case in reference("plane_correlation"):
        ours = correlation(
            case["order"], case["distance"], case["lag"], range_space=1, range_time=1
        )
        assert_allclose(ours, case["correlation"], rtol=0, atol=1e-7)
    for order in MODELS.values():
        field, known = ContinuousField(order, **THETA), reference("plane_logp")
        for name in ("gamma_t", "gamma_s", "gamma_e"):
            assert_allclose(getattr(field, name), known["".join(map(str, order))][name], 1e-12)
    for case in reference("sphere_variance_constant"):
        alpha, gamma_s = case["alpha"], np.float64(case["gamma_s"])
        ours = sphere_constant(alpha, gamma_s) * gamma_s ** (2 - 2 * alpha)
        assert_allclose(ours, case["value"], rtol=1e-9)


@pytest.mark.parametrize("alpha", [1.2, 2, 3])
def test_sphere_series_tends_to_the_plane(alpha):
    assert_allclose(sphere_constant(alpha, np.float64(1e5)), flat_constant(alpha, 2), rtol=1e-9)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("space", [{"dim": 1}, {"dim": 2}, {"dim": 3}, {"radius": 0.7}])
def test_gammas_there_and_back(order, space):
    field = ContinuousField(order, **THETA, **space)
    gammas = {name: getattr(field, name) for name in ("gamma_t", "gamma_s", "gamma_e")}
    again = ContinuousField.from_gammas(order, **gammas, **space)
    assert_allclose([getattr(again, name) for name in THETA], list(THETA.values()))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_spectra_are_the_papers_and_integrate_to_each_other(order, dim):
    field, (alpha_t, alpha_s, alpha_e) = ContinuousField(order, **THETA, dim=dim), order
    base = field.gamma_s**2 + 1.7**2
    operator = (field.gamma_t**2 * 0.4**2 + base**alpha_s) ** alpha_t * base**alpha_e
    assert_allclose(
        field.spectrum(1.7, 0.4), (2 * np.pi) ** (-dim - 1) / field.gamma_e**2 / operator
    )

    def fourier(function, lag):
        return 2 * integrate.quad(function, 0, np.inf, weight="cos", wvar=lag, epsabs=1e-11)[0]

    in_time = fourier(lambda w: field.spectrum(1.7, w), 0.6)
    assert_allclose(field.cross_spectrum(1.7, -0.6), in_time, rtol=1e-6)
    assert_allclose(field.covariance(0, 0.6), fourier(field.temporal_spectrum, 0.6), rtol=1e-6)


@pytest.mark.parametrize("order", [(1, 2, 1), (1.5, 2, 0), (1, 4, 0)])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_tiny_lags_give_the_matern_correlation(order, dim):
    field, distance = ContinuousField(order, **THETA, dim=dim), [0, 1e-4, 0.05, 0.8, 5]
    assert_allclose(field.covariance(distance, 1e-70), field.covariance(distance, 0), atol=1e-8)


@pytest.mark.parametrize("order", [(1, 2, 1), (2, 0, 2), (2, 2, 0)])
@pytest.mark.parametrize("lag", [0, 1e-5, 0.5])
def test_sphere_covariance_is_the_legendre_series(order, lag):
    field, k = ContinuousField(order, **THETA, radius=2), np.arange(200_000)
    alpha_t, angles = order[0], np.array([0, 0.003, 0.05, 1, np.pi])
    eigenvalues = field.gamma_s**2 + k * (k + 1) / 4
    x = np.maximum(eigenvalues ** (order[1] / 2) / field.gamma_t * lag, 1e-300)
    in_time = np.exp(-x) * (1 + x * (alpha_t - 1)) * flat_constant(alpha_t, 1) / field.gamma_t
    terms = (2 * k + 1) / (16 * np.pi) * eigenvalues**-field.order.alpha * in_time
    expected = terms @ special.legendre_p_all(k[-1], np.cos(angles))[0] / field.gamma_e**2
    assert_allclose(field.covariance(2 * angles, lag), expected, atol=1e-7)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("space", [{}, {"radius": 0.3}])
def test_effective_range(order, space):
    field = ContinuousField(order, **THETA, **space)
    lag = field.effective_range_time()
    assert_allclose(field.covariance(0, lag), 0.13 * 1.3**2)
    assert (lag < 3) == (order[1] > 0)


@pytest.mark.parametrize("order", [(1, 2, 1), (2, 0, 2), (0.9, 1.3, 0.8)])
@pytest.mark.parametrize("spacing", [(0.2, 0.1), (0.2, 0.15, 0.25), (0.2, 3, 3)])
def test_lattice_covariance_at_points(order, spacing):
    shape = (3, 9, 4)[: len(spacing)]
    field = ContinuousField(order, **THETA, dim=len(shape) - 1)
    lag, *offsets = np.indices(shape) * np.reshape(spacing, (-1, *[1] * len(shape)))
    expected = field.covariance(np.linalg.norm(offsets, axis=0), lag)
    assert_allclose(field.lattice_covariance(shape, spacing), expected, atol=2e-5)


def test_lattice_covariance_of_cell_averages():
    field, (nodes, weights) = ContinuousField((1, 2, 1), **THETA), special.roots_legendre(8)
    # The difference of two uniform points in a cell has a triangular density.
    shift = np.concatenate([nodes - 1, nodes + 1]) / 2
    weights = np.tile(weights, 2) / 2 * (1 - np.abs(shift))
    found = field.lattice_covariance((2, 3, 2), (0.5, 0.3, 0.2), average=True)
    for t, i, j in [(0, 0, 0), (0, 1, 0), (1, 0, 0), (1, 2, 1)]:
        distance = np.hypot(0.3 * (i + shift[:, None]), 0.2 * (j + shift))
        expected = weights @ field.covariance(distance, 0.5 * t) @ weights
        assert_allclose(found[t, i, j], expected, atol=2e-5)


@pytest.mark.parametrize("average", [False, True])
def test_simulations_have_the_lattice_covariance(average):
    field, shape, spacing = ContinuousField((1.5, 2, 0), **THETA), (4, 3, 2), (0.3, 0.5, 0.5)
    lattice = field._lattice(shape, spacing, average)
    noise = np.eye(lattice.spectrum.size).reshape(-1, *lattice.spectrum.shape)
    root = np.array([lattice.draw(z).ravel() for z in noise])
    cells = np.indices(shape).reshape(3, -1)
    expected = lattice.covariance()[tuple(np.abs(cells[:, :, None] - cells[:, None]))]
    assert_allclose(root.T @ root, expected, atol=1e-10)
    one, other = (field.simulate(shape, spacing, random_seed=1) for _ in range(2))
    assert one.shape == shape
    assert (one == other).all()


def test_bad_input():
    field = ContinuousField((1, 2, 1), **THETA)
    for call, message in [
        (lambda: field.covariance([1, -2], 0), "`distance` must lie.*row 1: -2"),
        (lambda: field.covariance(1, [0, np.nan]), "`lag` is not finite.*row 1"),
        (lambda: field.simulate((3, 4), (1, 1, 1)), "`shape` must have 3 entries"),
        (lambda: ContinuousField((1, 2, 0), **THETA), "nu_s = 0 "),
        (lambda: ContinuousField((1, 2, 1), **THETA, radius=1).spectrum(1, 1), "on a sphere"),
        (lambda: Order.from_smoothness(1, 1, 1.2), "`beta_s` must lie"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(MemoryError, match="several spatial ranges"):
        field.simulate((3, 4, 4), (1, 1e-6, 1e-6))
