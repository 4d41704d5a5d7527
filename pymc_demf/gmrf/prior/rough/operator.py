"""The spatial operator as a symmetric sparse matrix S = C^(−1/2) G C^(−1/2) / κ², and its powers.

C is the lumped mass matrix, G the stiffness matrix and κ the inverse spatial scale, each with any
local weights. The eigenvalues of 1 + S are the λ of this package.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.matrices.operator import powers_of
from pymc_demf.gmrf.prior.matrices.pairs import symmetric_from_lower
from pymc_demf.gmrf.prior.processes import Root
from pymc_demf.gmrf.prior.rough.coefficients import product_form, slopes, split_power
from pymc_demf.gmrf.prior.scales import Adjoint, Scales
from pymc_demf.linalg import supernodal
from pymc_demf.linalg.symbolic import analyse
from pymc_demf.memory import releasable_cache

# A power of the operator takes so many poles, which are cheap because each is solved alone.
_POLES_IN_A_POWER = 6
# The interval of a rational function ends between these, where its computation is accurate.
_LEAST_TOP = {False: 10.0, True: 1e3}
_MOST_TOP = 1e10
# A few tiny triangles may not stretch the interval by more than this factor.
_MOST_STRETCH = 10


class Operator:
    """The pattern of a field's spatial operator S, and its entries as functions of the parameters.

    The entries are those of the lower triangle, at `rows` and `columns`.
    """

    def __init__(self, field: Field) -> None:
        self._mesh, self._powers = field.mesh, powers_of(field.spatial_factor)
        stiffness = field.mesh.stiffness.tocoo()
        self._lower = np.flatnonzero(stiffness.row >= stiffness.col)
        self.rows, self.columns = (x[self._lower].astype(np.int64) for x in stiffness.coords)
        self._stiffness, self.is_diagonal = stiffness.data, self.rows == self.columns
        self.plan = analyse(self.rows, self.columns, field.mesh.size)
        # Gershgorin's circles bound the eigenvalues of C⁻¹G.
        bounds = 2 * stiffness.diagonal() / field.mesh.mass
        self._top = min(bounds.max(), _MOST_STRETCH * np.quantile(bounds, 0.9))

    def mass(self, scales: Scales) -> Numeric:
        """Return the diagonal of the mass matrix, with any local weights in `scales`."""
        return self._mesh.mass if scales.mass is None else scales.mass * self._mesh.mass

    def entries(self, scales: Scales, add_at: Callable[..., Numeric] = np.bincount) -> Numeric:
        """Return the entries of S for the SPDE's coefficients `scales`, which may be symbolic.

        Symbolic tensors need their own scatter-add, `add_at(index, terms, length)`.
        """
        values, mass = self._stiffness, self.mass(scales)
        if scales.stiffness is not None:
            values = self._powers.stiffness_values(scales.stiffness, add_at)
        return (
            scales.space**-2 * values[self._lower] * (mass[self.rows] * mass[self.columns]) ** -0.5
        )

    def entries_adjoint(self, scales: Scales, bar: np.ndarray) -> Adjoint:
        """Return a scalar's gradient in `scales`, given its gradient `bar` in the entries of S."""
        products = bar * self.entries(scales)
        adjoint = {"space": -2 * products.sum() / scales.space}
        if scales.stiffness is None or scales.mass is None:
            return adjoint
        mass, values_bar = self.mass(scales), np.zeros(len(self._stiffness))
        values_bar[self._lower] = (
            bar / scales.space**2 / np.sqrt(mass[self.rows] * mass[self.columns])
        )
        by_vertex = sum(np.bincount(x, products, len(mass)) for x in (self.rows, self.columns))
        weights_bar = self._powers.weights_adjoint(values_bar)
        return adjoint | {"mass": -by_vertex / scales.mass / 2, "stiffness": weights_bar}

    def top(self, scales: Scales) -> Numeric:
        """Return about the greatest eigenvalue of S, as a smooth function of `scales`."""
        top = scales.space**-2 * self._top
        if scales.stiffness is None or scales.mass is None:
            return top
        return top * (scales.mass**-1).mean() * (scales.stiffness * self._shares).sum()

    @cached_property
    def _shares(self) -> np.ndarray:
        """The share of each of the stiffness matrix's weights in its typical size."""
        count = self._powers.n_weights
        return np.eye(count)[0] if self._mesh.dim == 2 else np.full(count, 1 / count)

    def top_adjoint(self, scales: Scales, bar: float) -> Adjoint:
        """Return a scalar's gradient in `scales`, given its gradient `bar` in the log of `top`."""
        adjoint = {"space": np.asarray(-2 * bar / scales.space)}
        if scales.stiffness is None or scales.mass is None:
            return adjoint
        return adjoint | {
            "mass": -bar * scales.mass**-2 / (1 / scales.mass).sum(),
            "stiffness": bar * self._shares / (scales.stiffness @ self._shares),
        }

    def factorised(self, entries: np.ndarray, shift: float) -> tuple[np.ndarray, float]:
        """Return the Cholesky factor and the log-determinant of S + `shift`, given S's entries."""
        return supernodal.factorise(self.plan, entries + shift * self.is_diagonal)

    def log_det_adjoint(self, factor: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the gradient of log det(S + shift) in the entries and the shift."""
        inverse = supernodal.selected_inverse(self.plan, factor)
        return inverse, float(inverse[self.is_diagonal].sum())


def operator_of(field: Field) -> Operator:
    """Return a `field`'s spatial operator, which fields with the same mesh and options share."""
    return _cached_operator(field.spatial_factor)


@releasable_cache(4)
def _cached_operator(field: Field) -> Operator:
    """Return the spatial operator of a field of first order, cached."""
    return Operator(field)


def interval(top: float, is_for_power: bool = False) -> tuple[float, float]:
    """Return the log of the interval's end for a spectrum's `top`, and its slope in log `top`."""
    raised = top + 1 + _LEAST_TOP[is_for_power]
    return -np.log(1 / raised + 1 / _MOST_TOP), top / raised / (1 + raised / _MOST_TOP)


class Power:
    """The matrix (1 + S)^(−`power`), for an operator S with these `entries` and spectral `top`.

    It is a constant times a product of factors S + shift and their inverses, to within about 1e-4.
    Each method's `sign` is 1 for that matrix, and −1 for its inverse. A gradient is a tuple of
    those in the entries, the top and the power.
    """

    def __init__(self, operator: Operator, entries: np.ndarray, top: float, power: float) -> None:
        self._operator, self._entries, self._top = operator, entries, top
        (whole, self._fraction), count = split_power(power), _POLES_IN_A_POWER
        self._logs = product_form(interval(top, True)[0], self._fraction, count)
        # Zeros and poles alternate, so that no partial product is badly scaled.
        self._places = np.append(1 + np.arange(2 * count).reshape(2, -1).T, np.zeros(whole, int))
        self._shifts = 1 + np.exp(self._logs[self._places]) * (self._places > 0)
        self._exponents = np.append(np.tile([1, -1], count), -np.ones(whole, int))
        size = len(operator.plan.order)
        self._matrix: sparse.csr_array = symmetric_from_lower(
            entries, operator.rows, operator.columns, size
        )
        self._factors: dict[float, tuple[np.ndarray, float]] = {}

    def _factorised(self, shift: float) -> tuple[np.ndarray, float]:
        """Return the Cholesky factor and the log-determinant of S + `shift`, made on first use."""
        if shift not in self._factors:
            self._factors[shift] = self._operator.factorised(self._entries, shift)
        return self._factors[shift]

    def _applied(self, shift: float, exponent: int, x: np.ndarray) -> np.ndarray:
        """Return (S + `shift`)^`exponent` x, for an exponent of 1 or −1."""
        if exponent > 0:
            return self._matrix @ x + shift * x
        plan, factor = self._operator.plan, self._factorised(shift)[0]
        return supernodal.backward(plan, factor, supernodal.forward(plan, factor, x))

    def _path(self, x: np.ndarray, sign: int) -> list[np.ndarray]:
        """Return the columns `x` times the constant, and then times each factor in turn."""
        path = [np.ascontiguousarray(x * np.exp(sign * self._logs[0]))]
        for shift, exponent in zip(self._shifts, sign * self._exponents, strict=True):
            path.append(self._applied(shift, exponent, path[-1]))
        return path

    def times(self, x: np.ndarray, sign: int = 1) -> np.ndarray:
        """Return the product of each row of `x` with the matrix, or with its inverse."""
        return self._path(x.T, sign)[-1].T

    def times_adjoint(self, x: np.ndarray, sign: int, bar: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return a scalar's gradients in the parameters and `x`, given that in `times`, `bar`."""
        path, bar, operator = self._path(x.T, sign), np.ascontiguousarray(bar.T), self._operator
        constant_bar = sign * np.vdot(bar, path[-1])
        entries_bar, shifts_bar = np.zeros(len(self._entries)), np.zeros(len(self._shifts))
        for k in reversed(range(len(self._shifts))):
            exponent = sign * self._exponents[k]
            earlier = self._applied(self._shifts[k], exponent, bar)
            left, right = (bar, path[k]) if exponent > 0 else (-earlier, path[k + 1])
            pairs = left[operator.rows] * right[operator.columns]
            pairs += left[operator.columns] * right[operator.rows]
            entries_bar += pairs.sum(axis=1) / (1 + operator.is_diagonal)
            shifts_bar[k], bar = np.vdot(left, right), earlier
        gradients = self._gradients(entries_bar, constant_bar, shifts_bar)
        return *gradients, bar.T * np.exp(sign * self._logs[0])

    def log_det(self) -> float:
        """Return the log-determinant of the matrix, which is NaN if a factorisation fails."""
        parts = [self._factorised(shift)[1] for shift in self._shifts]
        return self._matrix.shape[0] * self._logs[0] + self._exponents @ parts

    def log_det_adjoint(self) -> tuple[np.ndarray, ...]:
        """Return the gradient of the matrix's log-determinant."""
        parts = [self._operator.log_det_adjoint(self._factorised(x)[0]) for x in self._shifts]
        entries_bar, shifts_bar = map(np.array, zip(*parts, strict=True))
        size = self._matrix.shape[0]
        return self._gradients(self._exponents @ entries_bar, size, self._exponents * shifts_bar)

    def _gradients(
        self, entries_bar: np.ndarray, constant_bar: float, shifts_bar: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return a gradient, given those in the entries, the constant's log and the shifts."""
        logs_bar = np.bincount(self._places, shifts_bar * (self._shifts - 1))
        logs_bar[0], (log_top, slope) = constant_bar, interval(self._top, True)
        by_top, by_power = (
            slopes(product_form, log_top, self._fraction, _POLES_IN_A_POWER) @ logs_bar
        )
        return entries_bar, np.asarray(by_top * slope / self._top), np.asarray(by_power)


def spatial_root(field: Field, scales: Scales) -> Root:
    """Return a square root of a Matérn `field`'s covariance in space, which acts on each row."""
    operator = operator_of(field)
    top, order = float(operator.top(scales)), float(scales.alpha_e)
    power = Power(operator, operator.entries(scales), top, order / 2)
    sds = np.sqrt(scales.noise / operator.mass(scales))
    return Root(lambda z: power.times(z) * sds, lambda u: power.times(u * sds))
