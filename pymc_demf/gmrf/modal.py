"""The field as independent processes in time, one for each eigenvector of the mesh.

With G V = C V diag(μ) and λ = γ_s² + μ, the field is u = x Vᵀ. Mode i has the rate
κ_i = λ_i^(α_s/2) / γ_t and the precision γ_e² γ_t^(2α_t) λ_i^α_e Σ_k κ_i^(2α_t − k) J_{k/2}.
On an interval that is a recursion in time; a cycle has an eigenbasis of its own.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import linalg

from pymc_demf.gmrf import chains
from pymc_demf.gmrf.field import Field, slopes
from pymc_demf.mesh.temporal import temporal_mass, temporal_matrices
from pymc_demf.theory.scales import Gammas


def spectrum(field: Field, gammas: Gammas) -> tuple[Any, Any]:
    """Each mode's rate, and the factor on its variance, for numbers and tensors alike."""
    alpha_t, alpha_s, alpha_e = field.order
    eigenvalues = gammas.space**2 + field.mesh._modes[0]
    rates = eigenvalues ** (alpha_s / 2) / gammas.time
    return rates, eigenvalues**-alpha_e * (gammas.noise * gammas.time**alpha_t) ** -2


@lru_cache(maxsize=4)
def cycle(field: Field) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ω, U and U⁻¹ for a field that is not on an interval: J₁U = J₀U diag(ω), UᵀJ₀U = I."""
    if not field.cyclic:
        return np.zeros(1), np.ones((1, 1)), np.ones((1, 1))
    matrices = temporal_matrices(1, field.steps, cyclic=True)
    frequencies, basis = linalg.eigh(matrices[2].toarray(), matrices[0].toarray())
    frequencies[0] = 0
    return frequencies, basis, basis.T @ matrices[0]


def cycle_variances(field: Field, rates: Any) -> Any:
    """The variance of each (frequency, mode), before the factor from `spectrum`."""
    return (rates**2 + cycle(field)[0][:, None]) ** -float(field.order.alpha_t)


def _unit_recursion(field: Field, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The recursion before the factor from `spectrum`, and its derivative in the log rate."""
    alpha_t = field.order.alpha_t
    if field.on_interval:
        return chains.coefficients_and_slopes(np.array([alpha_t]), field.steps, rates)
    stack, slope = np.zeros((2, 3, field.n_knots, len(rates)))
    stack[2] = cycle_variances(field, rates)
    slope[2] = -2 * alpha_t * rates**2 * stack[2] / (rates**2 + cycle(field)[0][:, None])
    return stack, slope


def recursion(field: Field, gammas: Gammas) -> np.ndarray:
    """a₁, a₂ and the innovations' variances, stacked. Off an interval the a are zero."""
    rates, factor = spectrum(field, gammas)
    stack = _unit_recursion(field, rates)[0]
    stack[2] *= factor
    return stack


def recursion_adjoint(field: Field, parameters: np.ndarray, stack_bar: np.ndarray) -> np.ndarray:
    """The gradient in the three parameters, from that in `recursion`."""
    rates, factor = spectrum(field, field.gammas(*parameters))
    stack, slope = _unit_recursion(field, rates)
    slope[2] *= factor
    slope /= rates
    spectrum_bar = [(stack_bar * slope).sum(axis=(0, 1)), (stack_bar[2] * stack[2]).sum(axis=0)]
    return (slopes(partial(spectrum, field), field, parameters) * spectrum_bar).sum(axis=(1, 2))


def log_det_offset(field: Field) -> float:
    """log|Q| + Σ log(innovation variance): the part that the bases contribute."""
    offset = field.n_knots * np.log(field.mesh.mass).sum()
    if field.cyclic:
        offset += field.mesh.n_vertices * np.log(temporal_mass(field.steps, True)).sum()
    return float(offset)


def colour(field: Field, stack: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The field, from white noise z and its `recursion`."""
    x = chains.recur(stack, z * np.sqrt(stack[2]))
    return (cycle(field)[1] @ x if field.cyclic else x) @ field.mesh._modes[1].T
