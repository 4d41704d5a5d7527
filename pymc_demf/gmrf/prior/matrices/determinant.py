"""The log-determinant of the prior precision Q, by the cheapest exact method.

The marginal likelihood needs it as well as the log-determinant of the posterior precision. Q is a
sum of m + 1 Kronecker products of a matrix J_j in time and a power of the spatial operator K. The
powers of K commute, so det Q depends on the J_j only through the polynomial D(y) = det(Σ_j
y^(m − j) J_j). Diagonal matrices with the same D therefore give the same determinant, from a
block-diagonal matrix with one spatial block for each knot.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg

from pymc_demf.gmrf.prior.combinations import is_modal
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.matrices.precision import Expansion, drift_precision, expand
from pymc_demf.gmrf.prior.methods import cholesky_cost, choose_method
from pymc_demf.gmrf.prior.modal import Eigenmodes
from pymc_demf.gmrf.prior.processes import DenseProcess, temporal_process
from pymc_demf.gmrf.prior.rough.operator import operator_of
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
    if field.drifts:
        dense = drift_precision(field)
        return dense.log_det(scales), partial(dense.log_det_adjoint, scales)
    if not (field.has_rate or _by_eigenvectors(field, True)):
        return _of_matern(field, scales)
    if (terms := _to_factorise(field)) is None:
        modes = Eigenmodes(field, scales)
        return modes.log_det(), modes.log_det_adjoint
    factor, value = supernodal.factorise(terms.plan, terms.values(scales))
    return value, lambda: terms.adjoint(scales, supernodal.selected_inverse(terms.plan, factor))


def _of_matern(field: Field, scales: Scales) -> tuple[float, Callable[[], Adjoint]]:
    """Return the log-determinant of a Matérn field's precision, and a function for its gradient.

    The precision is a Kronecker product, and its factor in space is a product of operators of first
    order. Those are far cheaper to factorise, and lose no accuracy at long ranges.
    """
    operator, process, rate = (
        operator_of(field),
        temporal_process(field),
        np.atleast_1d(scales.rate),
    )
    assert not isinstance(process, DenseProcess)
    entries, size, knots = operator.entries(scales), field.mesh.size, field.n_knots
    powers = [(1.0, float(scales.alpha_e)), *([(1 + scales.pole, 1.0)] if scales.pole else [])]
    factors = [(operator.factorised(entries, shift), power) for shift, power in powers]
    in_space = np.log(operator.mass(scales) / scales.noise).sum()
    in_space += sum(power * value for (_, value), power in factors)

    def gradient() -> Adjoint:
        """Return the log-determinant's gradient in the SPDE's coefficients, by name."""
        parts = [(operator.log_det_adjoint(factor), power) for (factor, _), power in factors]
        entries_bar = knots * np.add.reduce([power * bar for (bar, _), power in parts])
        adjoint = operator.entries_adjoint(scales, entries_bar)
        adjoint["noise"] = -field.size / scales.noise
        adjoint["rate"] = -size * process.log_det_adjoint(rate, field.steps)[0][0]
        if scales.mass is not None:
            adjoint["mass"] = adjoint["mass"] + knots / scales.mass
        return adjoint | ({"pole": np.asarray(knots * parts[-1][0][1])} if scales.pole else {})

    return knots * in_space - size * process.log_det(rate, field.steps), gradient


@releasable_cache(8)
def _by_eigenvectors(field: Field, has_quick_factors: bool) -> bool:
    """Return whether a field's determinant should come from the eigenvectors in space.

    That is the most accurate way. If the field `has_quick_factors`, they must be quick to find too.
    """
    is_quick = field.mesh.has_quick_eigenbasis or not has_quick_factors
    return is_quick and is_modal(field) and choose_method(field, "auto") == "modal"


@releasable_cache(8)
def _to_factorise(field: Field) -> Expansion | None:
    """Choose the sparse matrix to factorise for the determinant of the field's prior precision Q.

    Return a block-diagonal matrix with the same determinant if one is available and affordable, and
    otherwise Q itself. Return None if the determinant should instead come from the
    eigendecomposition of the spatial operator.
    """
    degree = field.n_knots * (len(field.powers) - 1)
    affordable = degree <= max(_QUICK_DEGREE, np.cbrt(cholesky_cost(field)[0]))
    block_diagonal = field.has_rate and not field.warped and affordable
    if _by_eigenvectors(field, block_diagonal):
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
