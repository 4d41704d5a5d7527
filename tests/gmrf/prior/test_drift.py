"""Fields with a velocity, against dense algebra, a moving frame and independent simulations."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from cases import (
    THETA,
    Noise,
    check_gradient,
    check_posterior,
    fixed_effects,
    marginal_likelihood,
    slow_except,
    square,
)
from family import (
    BY_VERTEX,
    COSINES,
    FREE,
    GLOBE,
    HILL,
    LAND,
    LINE,
    MESH,
    UNEVEN,
    Case,
    dense_covariance,
    field_of,
)
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from symbolic import check_whitening

import pymc_demf as demf
from pymc_demf.gmrf.prior.drift import exponential, prior
from pymc_demf.gmrf.prior.drift.prior import drift_root
from pymc_demf.gmrf.prior.methods import draw
from pymc_demf.gmrf.prior.reader import FieldReader
from pymc_demf.gmrf.prior.scales import scales_at
from pymc_demf.gmrf.solvers import groups
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.posterior import Prior

V = {"velocity": [0.3, -0.5]}
CASES = {
    "constant": Case(given=V),
    "uneven, real powers": Case((1, 1.3, 0.9), times=UNEVEN, given=V),
    "estimated order": Case(given=V | FREE),
    "rotation": Case((1, 0, 2), given={"velocity": (MESH.vertices - 0.5) @ [[0, 1], [-1, 0]]}),
    "line": Case(mesh=LINE, times=UNEVEN, given={"velocity": 0.4}),
    "globe": Case(mesh=GLOBE, given=V),
    "barrier, sum to zero": Case(mesh=LAND, given=V, sum_to_zero=True),
    "sigma varies": Case(given=V | {"sigma": BY_VERTEX}),
}
QUICK = ["uneven, real powers", "rotation", "line", "barrier, sum to zero"]


def advection(mesh, velocity):
    """The consistent mass, and ∫ ψ_i v·∇ψ_j, by a rule that is exact for quadratics."""
    local = np.broadcast_to(np.reshape(velocity, (-1, mesh.dim)), (mesh.size, mesh.dim))
    if mesh.radius:
        east = np.cross([0, 0, 1], mesh.vertices)
        east /= np.linalg.norm(east, axis=1, keepdims=True)
        local = local[:, :1] * east + local[:, 1:] * np.cross(mesh.vertices / mesh.radius, east)
    nodes = (1 - np.eye(3)) / 2 if mesh.dim == 2 else 0.5 + np.array([[1, -1], [-1, 1]]) / 12**0.5
    mass, b = np.zeros((2, mesh.size, mesh.size))
    for cell in mesh.triangles:
        sides = mesh.vertices[cell[1:]] - mesh.vertices[cell[0]]
        slopes = np.linalg.pinv(sides) @ np.column_stack([-np.ones(mesh.dim), np.eye(mesh.dim)])
        weight = np.sqrt(np.linalg.det(sides @ sides.T)) / mesh.dim / len(nodes)
        mass[np.ix_(cell, cell)] += weight * nodes.T @ nodes
        b[np.ix_(cell, cell)] += weight * nodes.T @ (nodes @ local[cell] @ slopes)
    return mass, b


def covariance_of(case):
    arguments, mesh, n = case.arguments(case.values), case.mesh, case.mesh.size
    mass, b = advection(mesh, arguments.pop("velocity"))
    alpha_s, order = float(arguments["order"][1]), tuple(map(float, arguments["order"]))
    arguments |= {"domain": demf.Domain(mesh, [0, 1], time_basis="exact"), "sum_to_zero": False}
    at_rest = dense_covariance(**arguments)[:n, :n]
    values, vectors = linalg.eigh(mesh.stiffness.toarray(), np.diag(mesh.mass))
    theory = demf.ContinuousField(
        order, range_space=0.8, range_time=3, dim=mesh.dim, radius=mesh.radius
    )
    rates = (theory.gamma_s**2 + values) ** (alpha_s / 2) / theory.gamma_t
    basis = vectors @ linalg.fractional_matrix_power(vectors.T @ mass @ vectors, -0.5)
    generator = np.diag(rates) + basis.T @ (b - b.T) @ basis / 2
    scale = (
        case.values["sigma"] * (1 if mesh.vertex_scale is None else mesh.vertex_scale) * np.ones(n)
    )
    to_modes = vectors.T * mesh.mass / scale
    root = np.linalg.inv(to_modes) * np.sqrt(np.diag(to_modes @ at_rest @ to_modes.T))
    cov = np.block(
        [
            [
                root @ linalg.expm(-abs(s - t) * (generator if s > t else generator.T)) @ root.T
                for t in case.times
            ]
            for s in case.times
        ]
    )
    assert_allclose(cov[-n:, -n:], at_rest, atol=1e-10)
    c = case.domain.weights.ravel()
    return cov - case.sum_to_zero * np.outer(cov @ c, cov @ c) / (c @ cov @ c)


def with_theta(case):
    tensors = {name: pm.math.as_tensor(x).type() for name, x in case.values.items()}
    field = demf.DEMF.dist(**case.arguments(tensors)).owner.op.field
    flat = dict.fromkeys(("velocity", "velocities"), case.values["velocity"].ravel())
    return field, field.joined([(case.values | flat)[name] for name in field.layout])


@pytest.mark.parametrize("name", CASES)
def test_draws_have_the_covariance(name):
    field, theta = with_theta(CASES[name])
    root = np.array([draw(field, "drift", theta, z) for z in np.eye(field.size)])
    assert_allclose(root.T @ root, covariance_of(CASES[name]), atol=1e-9)


def test_no_velocity_gives_the_field_at_rest():
    moving, resting = (
        Case(times=UNEVEN, given={"velocity": [0, 0]}),
        Case(basis="exact", times=UNEVEN),
    )
    found, expected = (
        np.array([draw(field, method, theta, z) for z in np.eye(field.size)])
        for (field, theta), method in ((with_theta(moving), "drift"), (field_of(resting), "modal"))
    )
    assert_allclose(found.T @ found, expected.T @ expected, atol=1e-10)


@pytest.mark.parametrize("name", slow_except(CASES, *QUICK[::3]))
def test_density_whitening_and_their_gradients(name):
    case = CASES[name]
    check_whitening(
        lambda values: demf.DEMF.dist(**case.arguments(values)), case.values, covariance_of(case)
    )


@pytest.mark.parametrize("name", slow_except(CASES, *QUICK))
def test_every_solver_that_takes_it(name, monkeypatch):
    case, (field, theta), rng = CASES[name], with_theta(CASES[name]), np.random.default_rng(0)
    a = sparse.coo_array(case.domain.projector(*case.rows()))
    design = Design((field,), 25, a.row.astype(np.int64), a.col.astype(np.int64))
    prior = Prior(rng.normal(size=25), theta, a.data, *fixed_effects(rng, 25))
    solvers = [solver for solver in groups.SOLVERS if solver.cost(design)]
    assert len(solvers) == 2
    for solver in solvers:
        monkeypatch.setattr(groups, "SOLVERS", (solver,))
        check_posterior(design, prior, rng.uniform(0.1, 5, 25), [covariance_of(case)])
        check_gradient(design, prior, rng)


@pytest.mark.parametrize("name", ["uneven, real powers", "sigma varies"])
@pytest.mark.parametrize("by_substeps", [False, True])
def test_forecasts_equal_kriging_on_a_longer_domain(name, by_substeps, monkeypatch):
    monkeypatch.setattr(prior, "_VERTICES_PER_SUBSTEP", 1 if by_substeps else np.inf)
    case, n = CASES[name], MESH.size
    (field, theta), steps = with_theta(case), np.diff(case.times)
    times = np.concatenate(
        [[-2 * steps[0], -steps[0]], case.times, 3 + steps[-1] * np.arange(1, 4)]
    )
    cov, known = covariance_of(replace(case, times=times)), slice(2 * n, 7 * n)
    new = np.kron(np.eye(10)[[0, 7, 9]], MESH.projector([[0.3, 0.6]]).toarray())
    gain = np.linalg.solve(cov[known, known], cov[known] @ new.T).T
    reader = FieldReader(field, [[0.3, 0.6]], times[[0, 7, 9]])
    [(_, matrix)] = reader.chunks()
    reader.extend(np.zeros(5 * n), theta, counter := Noise(np.zeros(10**5)))
    assert (counter.used > 5 * n) == by_substeps
    units = np.eye(5 * n + counter.used)
    maps = np.array([matrix @ reader.extend(e[: 5 * n], theta, Noise(e[5 * n :])) for e in units]).T
    assert_allclose(maps[:, : 5 * n], gain, atol=1e-8)
    assert_allclose(
        maps[:, 5 * n :] @ maps[:, 5 * n :].T, (new @ cov - gain @ cov[known]) @ new.T, atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("order", [(1, 2, 1), (1, 0, 2)])
def test_the_correlation_is_that_of_a_moving_frame(order):
    mesh, velocity = square(37), np.array([2.4, 1.8]) / 36
    options = {"range_space": 10 / 36, "range_time": 20}
    field = demf.DEMF.dist(
        demf.Domain(mesh, [0, 1]), order, sigma=1, velocity=velocity, **options
    ).owner.op.field
    root = drift_root(field, scales_at(field, [1.0, *options.values(), velocity]))
    near = np.flatnonzero(np.linalg.norm(mesh.vertices - 0.5, axis=1) < 0.2)[::3]
    rows = [root.transpose(np.outer([0, 1], np.eye(mesh.size)[i])).ravel() for i in near]
    centre = root.transpose(np.outer([1, 0], np.eye(mesh.size)[mesh.size // 2])).ravel()
    found = np.array(rows) @ centre / np.linalg.norm(rows, axis=1) / np.linalg.norm(centre)
    distances = np.linalg.norm(
        mesh.vertices[near] - mesh.vertices[mesh.size // 2] - velocity, axis=1
    )
    assert_allclose(found, demf.correlation(order, distances, 1, **options), atol=0.03)


def on_a_torus(rng, count, side=96):
    """Model B at rest on a torus of side 3, as a function of places and of whole times."""
    k = 2 * np.pi * np.fft.fftfreq(side, 3 / side)
    spectrum = 1 + (k[:, None] ** 2 + k**2) * 0.5**2 / 8
    kept, variances = np.exp(-2 / 40 * spectrum), spectrum**-2.0 / (spectrum**-2.0).sum()
    noise = np.fft.fft2(rng.normal(size=(count, side, side))) * np.sqrt(variances) / side
    for t in range(1, count):
        noise[t] = kept * noise[t - 1] + np.sqrt(1 - kept**2) * noise[t]
    return lambda xy, t: (
        np.einsum(
            "ni,ij,nj->n",
            np.exp(1j * xy[:, :1] * k),
            noise[t],
            np.exp(1j * xy[:, 1:] * k),
            optimize=True,
        ).real
    )


def simulated(moved):
    """`moved` gives the place at time zero of what is at some places at a later time."""
    rng = np.random.default_rng(0)
    points, field = rng.uniform(0.25, 0.75, (8, 120, 2)) * 1.4 - 0.2, on_a_torus(rng, 8)
    y = np.concatenate([field(moved(x, t), t) for t, x in enumerate(points)])
    return {
        "x": points[..., 0].ravel(),
        "y": points[..., 1].ravel(),
        "t": np.repeat(range(8), 120),
        "z": y + rng.normal(0, 0.1, 960),
    }


def drifting(table, velocity, length=1.0, time=1.0, side=15):
    mesh = square(side)
    domain = demf.Domain(demf.Mesh(length * mesh.vertices, mesh.triangles), time * np.arange(8))
    table = table | {"x": length * table["x"], "y": length * table["y"], "t": time * table["t"]}
    with pm.Model() as model:
        scales = {"range_space": 0.5 * length, "range_time": 40 * time}
        demf.DEMF("u", domain, sigma=1, velocity=velocity(mesh) * length / time, **scales)
        eta = demf.linear_predictor("eta", "u(x, y, t)", table)
        pm.Normal("z", eta, pm.LogNormal("noise", -1), observed=table["z"])
    return model


TRUE = np.array([0.08, -0.05])


@pytest.mark.slow
def test_a_velocity_is_recovered_and_used():
    table = simulated(lambda x, t: x - t * TRUE)
    model = drifting(table, lambda mesh: pm.Normal("velocity", 0, 0.2, shape=2))
    idata = demf.fit(model, 100, 0, progressbar=False)
    ratio = complex(*idata.posterior["velocity"].mean(("chain", "draw")).values) / complex(*TRUE)
    assert abs(abs(ratio) - 1) < 0.1
    assert abs(np.degrees(np.angle(ratio))) < 5
    at_rest = drifting(table, lambda mesh: np.zeros(2))
    fits = {
        "drift": (idata, model),
        "rest": (demf.fit(at_rest, 100, 0, progressbar=False), at_rest),
    }
    errors = [
        demf.score_forecasts(*x, origins=[3, 4, 5, 6], horizons=[1], progressbar=False)["MSE"]
        for x in fits.values()
    ]
    # The innovations of one step have the variance 0.33, which no forecast can beat on average.
    assert errors[0].mean() < 0.35 < 0.4 < errors[1].mean()
    assert np.isfinite(
        demf.leave_one_out(idata, model, progressbar=False).log_likelihood["z"]
    ).all()
    assert ("u", "upwind") in demf.diagnose(idata, model)


@pytest.mark.slow
def test_the_rate_of_a_rotation_is_recovered():
    table = simulated(
        lambda x, t: 0.5 + (x - 0.5) @ linalg.expm(-0.3 * t * np.array([[0, 1], [-1, 0]]))
    )
    model = drifting(
        table, lambda mesh: pm.Normal("rate", 0, 0.5) * ((mesh.vertices - 0.5) @ [[0, 1], [-1, 0]])
    )
    assert demf.fit(model, 50, 0, progressbar=False).posterior["rate"].mean() == pytest.approx(
        0.3, 0.1
    )


def test_other_units_give_the_same_likelihood():
    table = simulated(lambda x, t: x - t * TRUE)
    models = (drifting(table, lambda mesh: TRUE, *units, side=6) for units in ((1, 1), (1e5, 1e-3)))
    assert_allclose(*(marginal_likelihood(x, noise=0.3, eta_Intercept=0) for x in models))


def test_a_coarse_mesh_and_a_narrow_margin_are_diagnosed():
    table = {
        "x": np.linspace(0.45, 0.55, 8),
        "y": np.full(8, 0.5),
        "t": np.arange(8),
        "z": np.ones(8),
    }
    for speed, topics in ((0.02, set()), (0.4, {"velocity", "upwind"})):
        model = drifting(table, lambda mesh, speed=speed: np.array([speed, 0]), side=11)
        found = demf.diagnose(demf.fit(model, 5, 0, progressbar=False), model)
        assert {topic for _, topic in found} & {"velocity", "upwind"} == topics


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (2, 2, 0)}, "alpha_t = 2"),
        ({"anisotropy": [0.1, 0]}, "`anisotropy`"),
        ({"range_space": BY_VERTEX}, "`range_space` that varies"),
        ({"range_time": np.arange(1, 6)}, "`range_time` that varies"),
        ({"domain": demf.Domain(MESH, range(5), 5)}, "`period`"),
        ({"domain": demf.Domain(MESH, range(5), time_basis="quadratic")}, "quadratic"),
        ({"domain": demf.Domain(COSINES, range(5))}, "Harmonics"),
        ({"domain": demf.Domain(HILL, range(5))}, "curved surface"),
        ({"method": "cholesky"}, "method='cholesky'"),
        ({"velocity": [1, 2, 3]}, r"shape \(9, 2\)"),
        ({"velocity": [1, np.nan]}, "not finite"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=f"`velocity`.*{message}"):
        demf.DEMF.dist(**{"domain": demf.Domain(MESH, range(5))} | THETA | V | options)


def test_a_mesh_that_is_too_large_is_refused_with_the_estimate():
    with pytest.raises(MemoryError, match=r"`velocity` on 40,000 vertices.*GiB"):
        demf.DEMF.dist(demf.Domain(square(200), range(5)), **THETA, **V)


def a_generator(norm):
    rng = np.random.default_rng(0)
    rates, skew = rng.uniform(0.01, 1, 12), rng.normal(size=(12, 12))
    a = np.diag(rates) + (skew - skew.T) / 8
    return a * norm / np.linalg.norm(a, 2)


@pytest.mark.parametrize("norm", [0, 1e-3, 0.7, 3, 500])
def test_the_exponential_and_its_gradient_are_scipys(norm):
    a, bar = -a_generator(norm), np.random.default_rng(1).normal(size=(12, 12))
    found = exponential.Exponential(a)
    assert_allclose(found.value, linalg.expm(a), atol=1e-13)
    assert_allclose(found.adjoint(bar), linalg.expm_frechet(a.T, bar)[1], atol=1e-13)


@pytest.mark.parametrize("substeps", [1, 3])
def test_a_simulated_step_has_the_transition_and_its_innovations(substeps):
    a = a_generator(substeps * exponential.SUBSTEP_NORM)

    def step(start, noise):
        given = iter(noise.reshape(substeps, 10, 12))
        rng = SimpleNamespace(standard_normal=lambda shape: next(given))
        return exponential.simulate_step(a, np.sqrt(2 * np.diag(a)), start, substeps, rng)

    transition = np.array([step(x, np.zeros(120 * substeps)) for x in np.eye(12)]).T
    root = np.array([step(np.zeros(12), x) for x in np.eye(120 * substeps)]).T
    assert_allclose(transition, linalg.expm(-a), atol=1e-12)
    assert_allclose(root @ root.T, np.eye(12) - transition @ transition.T, atol=1e-11)
