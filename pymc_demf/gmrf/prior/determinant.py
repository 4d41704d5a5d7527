"""The prior's log|Q|, which conditioning needs beside the posterior's, by the cheapest exact way.

The powers of K commute, so |Q| depends on the matrices J only through the polynomial
D(y) = |Σ_j y^(m − j) J_j|, where j counts the terms. Diagonal matrices with the same D therefore
give the same |Q|, from a matrix that falls into one spatial block for each knot.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import linalg

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.methods import cholesky_cost, choose_method
from pymc_demf.gmrf.prior.modal import Modes
from pymc_demf.gmrf.prior.precision import Expansion, expand
from pymc_demf.gmrf.prior.scales import Adjoint, Scales
from pymc_demf.linalg import supernodal

# Up to this degree, the roots of D take seconds.
_QUICK_DEGREE = 1500


def log_det(field: Field, scales: Scales) -> tuple[float, Callable[[], Adjoint]]:
    """log|Q| of a sparse field, or NaN if it cannot be computed, and a function for its adjoint."""
    if (terms := _to_factorise(field)) is None:
        modes = Modes(field, scales)
        return modes.log_det(), modes.log_det_adjoint
    factor, value = supernodal.factorise(terms.plan, terms.values(scales))
    return value, lambda: terms.adjoint(scales, supernodal.selected_inverse(terms.plan, factor))


@lru_cache(maxsize=8)
def _to_factorise(field: Field) -> Expansion | None:
    """A matrix with Q's determinant, or None for the modes, which keep their digits best."""
    degree = field.n_knots * (len(field.powers) - 1)
    affordable = degree <= max(_QUICK_DEGREE, np.cbrt(cholesky_cost(field)[0]))
    uncouples = field.has_rate and not field.warped and affordable
    if (field.mesh.has_quick_eigenbasis or not uncouples) and choose_method(
        field, "auto"
    ) == "modal":
        return None
    return uncoupled(field) if uncouples else expand(field)


def uncoupled(field: Field) -> Expansion:
    """For a field with time, whose steps are fixed."""
    assert field.domain is not None
    basis, knots = field.domain.temporal, np.arange(field.n_knots)
    mass, *others = (term.toarray() for term in basis.matrices(int(field.order.alpha_t)).values())
    if field.cyclic:
        waves = basis.waves[1]
        table = np.column_stack([(term @ waves * waves).sum(axis=0) for term in (mass, *others)])
        table[0, 1:] = 0  # the constant wave has no derivatives, whatever rounding says
    else:
        units = np.median(field.steps) ** np.arange(len(others) + 1)
        terms = [linalg.solve(mass, x) * unit for x, unit in zip(others, units[1:], strict=True)]
        table = _factors(terms) / units
    table *= np.exp(np.linalg.slogdet(mass)[1] / len(knots))
    return Expansion(field, (knots, knots, table))


def _factors(terms: list[np.ndarray]) -> np.ndarray:
    """Real polynomials of the even degree m, whose product is |y^m + Σ_j y^(m − j) terms_j|.

    Roots of like size stay together: rounding scatters a multiple root, but not its polynomial.
    """
    n, m = len(terms[0]), len(terms)
    roots = linalg.eigvals(np.vstack([-np.hstack(terms), np.eye(n * (m - 1), n * m)]))
    real, upper = roots[roots.imag == 0], roots[roots.imag > 0]
    real = real[np.abs(real).argsort()].reshape(-1, 2)
    pairs = np.vstack([real, np.column_stack([upper, upper.conj()])])
    pairs = pairs[np.abs(pairs).max(axis=1).argsort()]
    return np.array([np.poly(group).real for group in pairs.reshape(n, m)])
