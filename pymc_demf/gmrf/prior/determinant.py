"""The log-determinant of the prior precision Q, by the cheapest exact method.

The marginal likelihood needs it as well as the log-determinant of the posterior precision. Q is a
sum of m + 1 Kronecker products of a matrix J_j in time and a power of the spatial operator K. The
powers of K commute, so det Q depends on the J_j only through the polynomial D(y) = det(Σ_j
y^(m − j) J_j). Diagonal matrices with the same D therefore give the same determinant, from a
block-diagonal matrix with one spatial block for each knot.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.methods import cholesky_cost, choose_method
from pymc_demf.gmrf.prior.modal import Eigenmodes
from pymc_demf.gmrf.prior.precision import Expansion, expand
from pymc_demf.gmrf.prior.scales import Adjoint, Scales
from pymc_demf.linalg import supernodal
from pymc_demf.memory import releasable_cache

# Up to this degree, finding the roots of the polynomial D takes only seconds.
_QUICK_DEGREE = 1500


def log_det(field: Field, scales: Scales) -> tuple[float, Callable[[], Adjoint]]:
    """Return the log-determinant of a field's sparse prior precision, and a gradient function.

    `scales` holds the SPDE's coefficients; its per-vertex multipliers of the field, `scales.scale`,
    are ignored. The value is NaN if the factorisation fails. The function takes no arguments and
    returns the value's gradient with respect to those coefficients, by name.
    """
    if (terms := _to_factorise(field)) is None:
        modes = Eigenmodes(field, scales)
        return modes.log_det(), modes.log_det_adjoint
    factor, value = supernodal.factorise(terms.plan, terms.values(scales))
    return value, lambda: terms.adjoint(scales, supernodal.selected_inverse(terms.plan, factor))


@releasable_cache(8)
def _to_factorise(field: Field) -> Expansion | None:
    """Choose the sparse matrix to factorise for the determinant of the field's prior precision Q.

    Return a block-diagonal matrix with the same determinant if one is available and affordable, and
    otherwise Q itself. Return None if the determinant should instead come from the
    eigendecomposition of the spatial operator, which is the most accurate way.
    """
    degree = field.n_knots * (len(field.powers) - 1)
    affordable = degree <= max(_QUICK_DEGREE, np.cbrt(cholesky_cost(field)[0]))
    block_diagonal = field.has_rate and not field.warped and affordable
    if (field.mesh.has_quick_eigenbasis or not block_diagonal) and choose_method(
        field, "auto"
    ) == "modal":
        return None
    return uncoupled(field) if block_diagonal else expand(field)


def uncoupled(field: Field) -> Expansion:
    """Return a block-diagonal matrix with the same determinant as the field's prior precision.

    It has one spatial block per time knot, and is expressed as a sum of Kronecker products that can
    be evaluated at any hyperparameters. The field must be a space-time field whose `range_time`
    does not vary by knot.
    """
    assert field.domain is not None
    basis, knots = field.domain.temporal, np.arange(field.n_knots)
    mass, *others = (term.toarray() for term in basis.matrices(int(field.order.alpha_t)).values())
    if field.cyclic:
        vectors = basis.fourier_modes[1]
        table = np.column_stack(
            [(term @ vectors * vectors).sum(axis=0) for term in (mass, *others)]
        )
        # The derivatives of the constant eigenvector are exactly zero, but for rounding error.
        table[0, 1:] = 0
    else:
        units = np.median(field.steps) ** np.arange(len(others) + 1)
        terms = [linalg.solve(mass, x) * unit for x, unit in zip(others, units[1:], strict=True)]
        table = _polynomial_factors(terms) / units
    table *= np.exp(np.linalg.slogdet(mass)[1] / len(knots))
    return Expansion(field, (knots, knots, table))


def _polynomial_factors(terms: list[np.ndarray]) -> np.ndarray:
    """Factorise det(y^m I + Σ_j y^(m − j) terms_j) into n real polynomials in y of degree m.

    `terms` holds an even number m of n × n matrices, for j = 1, ..., m. The result has one row of
    coefficients per polynomial, highest power first. Roots of similar size are grouped together,
    because rounding scatters a multiple root but hardly changes the polynomial of the whole
    cluster.
    """
    n, m = len(terms[0]), len(terms)
    roots = linalg.eigvals(np.vstack([-np.hstack(terms), np.eye(n * (m - 1), n * m)]))
    real, upper = roots[roots.imag == 0], roots[roots.imag > 0]
    real = real[np.abs(real).argsort()].reshape(-1, 2)
    pairs = np.vstack([real, np.column_stack([upper, upper.conj()])])
    pairs = pairs[np.abs(pairs).max(axis=1).argsort()]
    return np.array([np.poly(group).real for group in pairs.reshape(n, m)])
