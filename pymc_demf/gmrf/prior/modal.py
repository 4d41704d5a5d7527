"""The field as a sum of spatial eigenmodes, whose coefficients are independent processes in time.

Let G V = C V diag(μ) be the eigendecomposition of the stiffness matrix G with respect to the mass
matrix C, and λ = 1 + μ/γ_s². The field is u = x Vᵀ, where column i of x is the process of eigenmode
i. That has the decay rate κ λ_i^(α_s/2), and the covariance of its temporal process (see
`processes`) times the factor noise · λ_i^(−α_e). κ and the noise variance are in `Scales`.
"""

from functools import partial

import numpy as np

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.matrices.operator import powers_of
from pymc_demf.gmrf.prior.processes import DenseProcess, ProcessAdjoint, Root, temporal_process
from pymc_demf.gmrf.prior.scales import Adjoint, Scales, scalar_adjoint, steps_adjoint, steps_at
from pymc_demf.mesh.space import solve_eigenproblem


def spectrum(eigenvalues: Numeric, scales: Scales) -> tuple[Numeric, Numeric]:
    """Return the decay rate in time and the driving noise's variance for each spatial eigenvector.

    `eigenvalues` are those of the discretised negative Laplacian, and `scales` holds the SPDE's
    coefficients. Arrays and symbolic tensors both work.
    """
    relative = 1 + scales.space**-2 * eigenvalues
    return scales.rate * relative ** (scales.alpha_s / 2), scales.noise * relative**-scales.alpha_e


class Eigenmodes:
    """A field's decomposition into spatial eigenmodes, at given values of its parameters.

    `basis` holds the eigenvectors as columns, `rates` their decay rates in time, `factors` the
    factors on their variances, and `process` their temporal process. The per-vertex factors
    `scales.scale` and any sum-to-zero constraint are not applied. If the eigenvectors depend on the
    parameters they are recomputed, and gradients are not available.
    """

    def __init__(self, field: Field, scales: Scales) -> None:
        self.field, self.scales, self.process = field, scales, temporal_process(field)
        if scales.stiffness is not None:
            self.mass = field.mesh.mass * scales.mass
            stiffness = powers_of(field).stiffness(scales.stiffness)
            eigenbasis = solve_eigenproblem(self.mass, stiffness)
        else:
            self.mass, eigenbasis = field.mesh.mass, field.mesh.eigenbasis
        self._eigenvalues, self.basis = eigenbasis.values, eigenbasis.vectors
        self.rates, self.factors = spectrum(self._eigenvalues, scales)
        self.steps = steps_at(field, scales)

    def adjoint(self, bars: ProcessAdjoint, factors_bar: np.ndarray) -> Adjoint:
        """Return a scalar's gradient with respect to the SPDE's coefficients, by name.

        `bars` holds its gradients with respect to the spatial eigenvectors' decay rates and the
        time steps (None if fixed), and `factors_bar` with respect to their driving noises'
        variances.
        """
        both = np.array([bars[0], factors_bar])
        scalars = scalar_adjoint(partial(spectrum, self._eigenvalues), self.scales, both)
        return scalars | steps_adjoint(self.field, bars[1])

    def root(self) -> Root:
        """Return a square root of the prior covariance, which maps white noise to the field."""
        in_time, sd = self.process.root(self.rates, self.steps), np.sqrt(self.factors)
        return Root(
            lambda z: (in_time.times(z) * sd) @ self.basis.T,
            lambda u: in_time.transpose((u @ self.basis) * sd),
        )

    def log_det(self) -> float:
        """Return the log-determinant of the field's prior precision.

        It is not available if the SPDE's order in time is fractional and time is not periodic.
        """
        assert not isinstance(self.process, DenseProcess)
        in_space = np.log(self.mass).sum() - np.log(self.factors).sum()
        return self.field.n_knots * in_space - self.process.log_det(self.rates, self.steps)

    def log_det_adjoint(self) -> Adjoint:
        """Return the gradient of log det(prior precision) in the SPDE's coefficients, by name."""
        assert not isinstance(self.process, DenseProcess)
        bars = self.process.log_det_adjoint(self.rates, self.steps)
        return {k: -x for k, x in self.adjoint(bars, self.field.n_knots / self.factors).items()}
