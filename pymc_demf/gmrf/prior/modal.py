"""The field as independent processes in time, one for each eigenvector in space.

With G V = C V diag(μ) and λ = 1 + μ/γ_s², the field is u = x Vᵀ. Mode i has the rate κ λ_i^(α_s/2),
and the variance of its law in time (see `laws`) times the factor noise · λ_i^(−α_e).
"""

from functools import partial

import numpy as np

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.laws import DenseLaw, LawAdjoint, Root, law_of
from pymc_demf.gmrf.prior.operator import powers_of
from pymc_demf.gmrf.prior.scales import Adjoint, Scales, scalar_adjoint, steps_adjoint, steps_at
from pymc_demf.mesh.space import solve_eigenproblem


def spectrum(eigenvalues: Numeric, scales: Scales) -> tuple[Numeric, Numeric]:
    """Each mode's rate, and the factor on its variance, for numbers and tensors alike."""
    relative = 1 + scales.space**-2 * eigenvalues
    return scales.rate * relative ** (scales.alpha_s / 2), scales.noise * relative**-scales.alpha_e


class Modes:
    """A field's modes at given scales, before `scales.scale` and any constraint.

    If the parameters change the eigenvectors, those are found afresh, and there is no adjoint.
    """

    def __init__(self, field: Field, scales: Scales) -> None:
        self.field, self.scales, self.law = field, scales, law_of(field)
        if scales.stiffness is not None:
            self.mass = field.mesh.mass * scales.mass
            stiffness = powers_of(field).stiffness(scales.stiffness)
            eigenbasis = solve_eigenproblem(self.mass, stiffness)
        else:
            self.mass, eigenbasis = field.mesh.mass, field.mesh.eigenbasis
        self._eigenvalues, self.basis = eigenbasis.values, eigenbasis.vectors
        self.rates, self.factors = spectrum(self._eigenvalues, scales)
        self.steps = steps_at(field, scales)

    def adjoint(self, bars: LawAdjoint, factors_bar: np.ndarray) -> Adjoint:
        both = np.array([bars[0], factors_bar])
        scalars = scalar_adjoint(partial(spectrum, self._eigenvalues), self.scales, both)
        return scalars | steps_adjoint(self.field, bars[1])

    def root(self) -> Root:
        """From white noise to the field."""
        in_time, sd = self.law.root(self.rates, self.steps), np.sqrt(self.factors)
        return Root(
            lambda z: (in_time.times(z) * sd) @ self.basis.T,
            lambda u: in_time.transpose((u @ self.basis) * sd),
        )

    def log_det(self) -> float:
        """log|Q|, of a field with a sparse precision."""
        assert not isinstance(self.law, DenseLaw)
        in_space = np.log(self.mass).sum() - np.log(self.factors).sum()
        return self.field.n_knots * in_space - self.law.log_det(self.rates, self.steps)

    def log_det_adjoint(self) -> Adjoint:
        assert not isinstance(self.law, DenseLaw)
        bars = self.law.log_det_adjoint(self.rates, self.steps)
        return {k: -x for k, x in self.adjoint(bars, self.field.n_knots / self.factors).items()}
