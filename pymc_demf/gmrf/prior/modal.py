"""The field as independent processes in time, one for each eigenvector in space.

With G V = C V diag(μ) and λ = 1 + μ/γ_s², the field is u = x Vᵀ. Mode i has the rate κ λ_i^(α_s/2),
and the variance of its law in time (see `laws`) times the factor noise · λ_i^(−α_e).
"""

from functools import partial
from typing import Any

import numpy as np

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.laws import Bars, Root, law_of
from pymc_demf.gmrf.prior.operator import powers_of
from pymc_demf.gmrf.prior.scales import Adjoint, Scales, scalar_adjoint, steps_adjoint, steps_at
from pymc_demf.mesh.space import eigenbasis


def spectrum(eigenvalues: np.ndarray, scales: Scales) -> tuple[Any, Any]:
    """Each mode's rate, and the factor on its variance, for numbers and tensors alike."""
    relative = 1 + scales.space**-2 * eigenvalues
    return scales.rate * relative ** (scales.alpha_s / 2), scales.noise * relative**-scales.alpha_e


class Modes:
    """A field's modes at given scales, before `scales.scale` and any constraint.

    If the parameters change the eigenvectors, those are found afresh, and there is no adjoint.
    """

    def __init__(self, field: Field, scales: Scales) -> None:
        self.field, self.scales, self.law = field, scales, law_of(field)
        if field.operator_varies:
            self.mass = field.mesh.mass * scales.mass
            stiffness = powers_of(field).stiffness(scales.stiffness)
            self._eigenvalues, self.basis = eigenbasis(self.mass, stiffness)
        else:
            self.mass, (self._eigenvalues, self.basis) = field.mesh.mass, field.mesh._modes
        self.rates, self.factors = spectrum(self._eigenvalues, scales)
        self.steps = steps_at(field, scales)

    def adjoint(self, bars: Bars, factors_bar: np.ndarray) -> Adjoint:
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
        """log|Q|."""
        in_space = np.log(self.mass).sum() - np.log(self.factors).sum()
        return self.field.n_knots * in_space - self.law.log_det(self.rates, self.steps)

    def log_det_adjoint(self) -> Adjoint:
        bars = self.law.log_det_adjoint(self.rates, self.steps)
        return {k: -x for k, x in self.adjoint(bars, self.field.n_knots / self.factors).items()}
