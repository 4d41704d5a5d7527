"""A case for each option of the family, and its covariance by plain dense algebra."""

from dataclasses import dataclass, field
from math import comb

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import shapely
from cases import THETA, square
from scipy import interpolate, linalg, special

import pymc_demf as demf

MESH, UNEVEN = square(3), [0, 0.4, 1.9, 2.2, 3]
X, Y = MESH.vertices.T
LAND = demf.Mesh(square(4).vertices, square(4).triangles, barrier=shapely.box(0.3, -1, 2, 0.7))
LINE, GLOBE = demf.Mesh.line([0, 0.2, 0.5, 0.6, 1]), demf.Mesh.sphere(12, radius=0.6)
HILL = demf.Mesh(np.column_stack([X, Y, 0.3 * X * Y]), MESH.triangles)
COSINES, SPHERICAL = demf.Harmonics.rectangle([0, 0], [1, 1.2], 7), demf.Harmonics.sphere(2, 0.6)
BY_KNOT, BY_VERTEX = np.array([2, 3, 5, 4, 1.5]), np.exp(X / 2 - Y / 3)


@dataclass
class Case:
    order: tuple = (1, 2, 1)
    basis: str = "linear"
    times: list = field(default_factory=lambda: np.linspace(0, 3, 5))
    period: float | None = None
    mesh: object = MESH
    given: dict = field(default_factory=dict)
    sum_to_zero: bool = False
    methods: tuple = ("modal", "cholesky")

    def __post_init__(self):
        self.domain = demf.Domain(self.mesh, self.times, self.period, self.basis)
        self.values = {name: np.array(x, float) for name, x in (THETA | self.given).items()}

    def arguments(self, values):
        """Those of DEMF, for parameters that are numbers or tensors."""
        values, (alpha_t, alpha_s, alpha_e) = dict(values), self.order
        order = alpha_t, values.pop("alpha_s", alpha_s), values.pop("alpha_e", alpha_e)
        return {"domain": self.domain, "order": order, "sum_to_zero": self.sum_to_zero, **values}

    def rows(self, n=25):
        rng = np.random.default_rng(0)
        points = rng.random((n, self.mesh.dim))
        if self.mesh.radius:
            points = (points - 0.5) * [360, 180]
        elif self.mesh is HILL:
            points = np.column_stack([points, 0.3 * points.prod(axis=1)])
        return points, np.append(self.times[:3], rng.uniform(0, 3, n - 3))

    def model(self, likelihood="normal", **options):
        """Each parameter is its value, times the exponential of a variable near zero."""
        points, times = self.rows()
        with pm.Model() as model:
            values = {
                name: x * pm.math.exp(pm.Normal(name, 0, 0.15, shape=x.shape))
                for name, x in self.values.items()
            }
            mu = demf.project(demf.DEMF("u", **self.arguments(values), **options), points, times)
            y = np.sin(3 * times) + np.cos(np.arange(len(times))) / 2
            if likelihood == "normal":
                pm.Normal("y", mu, 0.7, observed=y)
            else:
                pm.Poisson("y", pm.math.exp(mu), observed=np.round(np.exp(y)))
        return model

    def covariance(self):
        return dense_covariance(**self.arguments(self.values))


MODAL, SPARSE = ("modal",), ("cholesky",)
FREE = {"alpha_s": 1.4, "alpha_e": 1.2}
CASES = {
    "real powers": Case((2, 1.3, 0.4), methods=MODAL),
    "real powers, cyclic": Case((1.7, 1.3, 0.4), period=3.75, methods=MODAL),
    "third order": Case((3, 1, 0), methods=MODAL),
    "third order, cyclic": Case((3, 0, 2), period=3.75),
    "fractional": Case((1.5, 2, 0), times=UNEVEN, methods=MODAL),
    "estimated order": Case(given=FREE, methods=MODAL),
    "estimated order, globe": Case(basis="exact", mesh=GLOBE, given=FREE, methods=MODAL),
    "exact 1": Case(basis="exact", times=UNEVEN, methods=MODAL),
    "exact 2": Case((2, 2, 0), "exact", UNEVEN, methods=MODAL),
    "quadratic 1": Case(basis="quadratic", times=UNEVEN),
    "quadratic 2": Case((2, 2, 0), "quadratic", UNEVEN),
    "quadratic, cyclic": Case((2, 2, 0), "quadratic", period=3.75),
    "harmonic": Case((2, 2, 0), "harmonic", period=3.75),
    "harmonic, even": Case((1.5, 2, 0), "harmonic", [0, 1, 2, 3], 4, methods=MODAL),
    "cosines": Case(mesh=COSINES),
    "spherical": Case((2, 2, 0), "exact", mesh=SPHERICAL, sum_to_zero=True, methods=MODAL),
    "surface": Case(mesh=HILL),
    "barrier": Case(mesh=LAND),
    "anisotropy": Case(given={"anisotropy": [0.5, -0.7]}, methods=SPARSE),
    "sum to zero": Case((2, 2, 0), sum_to_zero=True),
    "sum to zero, cyclic": Case(period=3.5, mesh=LAND, sum_to_zero=True),
    "sum to zero, fractional": Case((1.5, 2, 0), sum_to_zero=True, methods=MODAL),
    "sigma varies": Case(given={"sigma": BY_VERTEX}),
    "range varies": Case((2, 2, 0), given={"range_space": 0.7 * BY_VERTEX}, methods=SPARSE),
    "range varies, line": Case(mesh=LINE, given={"range_space": BY_KNOT / 4}, methods=SPARSE),
    "range varies, globe": Case(
        mesh=GLOBE, given={"range_space": 1 + GLOBE.vertices[:, 2]}, methods=SPARSE
    ),
    "pace varies": Case(times=UNEVEN, given={"range_time": BY_KNOT}),
    "pace varies, cyclic": Case(period=3.5, given={"range_time": BY_KNOT}, methods=SPARSE),
    "pace varies, exact": Case((2, 2, 0), "exact", given={"range_time": BY_KNOT}, methods=MODAL),
    "pace varies, fractional": Case((1.5, 2, 0), given={"range_time": BY_KNOT}, methods=MODAL),
    "all vary": Case(
        mesh=LAND,
        given={
            "sigma": 1 + LAND.vertices[:, 0],
            "range_space": 0.5 + LAND.vertices[:, 1],
            "range_time": BY_KNOT,
            "anisotropy": [-0.4, 0.2],
        },
        methods=SPARSE,
    ),
}


def dense_covariance(
    domain, order, sigma, range_space, range_time, anisotropy=(0, 0), sum_to_zero=False
):
    """The paper's proof, step by step, with lengths and times measured in local ranges."""
    mesh, (alpha_t, alpha_s, alpha_e) = domain.mesh, map(float, order)
    order, ranges = (alpha_t, alpha_s, alpha_e), np.broadcast_to(range_space, mesh.size)
    local = [
        demf.ContinuousField(order, range_space=r, range_time=1, dim=mesh.dim, radius=mesh.radius)
        for r in ranges
    ]
    gamma_s, gamma_t, gamma_e = np.transpose([(x.gamma_s, x.gamma_t, x.gamma_e) for x in local])
    mass = np.diag(mesh.mass * gamma_s**mesh.dim)
    values, basis = linalg.eigh(mass + _stiffness(mesh, gamma_s, anisotropy), mass)
    rate = np.sqrt(8 * alpha_t - 4)
    pace = rate / np.broadcast_to(range_time, len(domain.times))
    ends = domain.times if domain.period is None else np.append(domain.times, domain.period)
    ends = np.append(
        0, np.cumsum(np.diff(ends) * ((pace + np.roll(pace, -1)) / 2)[: len(ends) - 1])
    )
    cov = sum(
        np.kron(_in_time(domain, ends, alpha_t, value ** (alpha_s / 2)), np.outer(v, v))
        * value**-alpha_e
        for value, v in zip(values, basis.T, strict=True)
    )
    alpha = demf.Order(*order).alpha
    scale = sigma / np.sqrt(gamma_e**2 * gamma_t * gamma_s ** (2 * alpha - mesh.dim))
    if isinstance(mesh, demf.Mesh):
        scale = scale * np.where(np.isin(range(mesh.size), mesh.triangles[~mesh.land]), 1, 0.1)
    scale = np.tile(scale, domain.shape[0])
    cov = cov * np.outer(scale, scale)
    if sum_to_zero:
        c = domain.weights.ravel()
        cov = cov - np.outer(cov @ c, cov @ c) / (c @ cov @ c)
    return cov


def _stiffness(mesh, gamma_s, v):
    if not isinstance(mesh, demf.Mesh):
        return mesh.stiffness.toarray()
    out, tensor = np.zeros((mesh.size, mesh.size)), np.eye(mesh.vertices.shape[1])
    if np.any(v):
        tensor = linalg.expm([[v[0], v[1]], [v[1], -v[0]]])
    for cell, land in zip(mesh.triangles, mesh.land, strict=True):
        sides = mesh.vertices[cell[1:]] - mesh.vertices[cell[0]]
        slopes = np.linalg.pinv(sides) @ np.column_stack([-np.ones(mesh.dim), np.eye(mesh.dim)])
        size = np.sqrt(np.linalg.det(sides @ sides.T)) / mesh.dim
        weight = (gamma_s[cell] ** (mesh.dim - 2)).mean() * (0.01 if land else 1)
        out[np.ix_(cell, cell)] += weight * size * slopes.T @ tensor @ slopes
    return out


def _in_time(domain, ends, alpha_t, kappa):
    """The covariance of the solution of (κ² − d²/dt²)^(α_t/2) x = white noise."""
    cyclic, n, h = domain.period is not None, len(domain.times), np.diff(ends)
    lags = np.abs(ends[:n, None] - ends[:n])
    if domain.time_basis == "harmonic":
        omega = 2 * np.pi / ends[-1] * np.arange(-(n // 2), n // 2 + 1)
        return np.cos(lags[..., None] * omega) @ (kappa**2 + omega**2) ** -alpha_t / ends[-1]
    if domain.time_basis == "quadratic":
        return np.linalg.inv(_spline_energy(ends, cyclic, int(alpha_t), kappa))
    if not cyclic and (domain.time_basis == "exact" or alpha_t not in (1, 2)):
        nu, x = alpha_t - 0.5, np.maximum(kappa * lags, 1e-30)
        return (
            (x / kappa**2 / 2) ** nu * special.kv(nu, x) / np.sqrt(np.pi) / special.gamma(alpha_t)
        )
    if not cyclic and alpha_t == 2:
        matrices = demf.Domain(LINE, ends).temporal.matrices(2)
        return np.linalg.inv(sum(kappa ** (4 - k) * j.toarray() for k, j in matrices.items()))
    change = (np.roll(np.eye(n), 1, axis=1) - np.eye(n))[: len(h)]
    mass = np.diag(np.abs(change.T) @ h / 2)
    operator = kappa**2 * mass + change.T / h @ change
    if not cyclic:
        operator[[0, -1], [0, -1]] += kappa
    power = linalg.fractional_matrix_power(np.linalg.solve(mass, operator), alpha_t)
    return np.linalg.inv(mass @ power.real)


def splines(ends, cyclic):
    """SciPy's quadratic B-splines on the knots, which go on at the nearest step."""
    h = np.diff(ends)
    knots = np.concatenate(
        [ends[0] - h[0] * np.array([2, 1]), ends, ends[-1] + h[-1] * np.array([1, 2])]
    )
    weights = np.eye(len(h))[np.arange(-1, len(h) + 1) % len(h)] if cyclic else np.eye(len(h) + 2)
    return interpolate.BSpline(knots, weights, 2)


def _spline_energy(ends, cyclic, alpha_t, kappa):
    """∫ [(κ + d/dt)^α_t x]², and on an interval the stationary density of the starting state."""
    phi, (nodes, weights), h = splines(ends, cyclic), special.roots_legendre(4), np.diff(ends)
    t = (ends[:-1, None] + np.outer(h, nodes + 1) / 2).ravel()
    rows = sum(comb(alpha_t, j) * kappa ** (alpha_t - j) * phi(t, j) for j in range(alpha_t + 1))
    energy = rows.T * np.outer(h, weights / 2).ravel() @ rows
    for j in range(0 if cyclic else alpha_t):
        energy += 2 * alpha_t * kappa ** (2 * (alpha_t - j) - 1) * np.outer(phi(0, j), phi(0, j))
    return energy


def symbolic(case, **options):
    """The variable, with an input for each parameter."""
    inputs = {name: pt.tensor(name, shape=x.shape) for name, x in case.values.items()}
    return demf.DEMF.dist(**case.arguments(inputs), **options), list(inputs.values())


def field_of(case):
    field = symbolic(case)[0].owner.op.field
    return field, field.joined([case.values[name] for name in field.layout])
