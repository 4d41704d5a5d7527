"""A symbolic square root of a field's covariance in the mesh's eigenbasis (`method="modal"`)."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_demf.gmrf.prior import modal
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.scales import Scales, steps_at
from pymc_demf.linalg.compiling import kernel
from pymc_demf.linalg.product import times_transpose
from pymc_demf.mesh.space import Eigenbasis, Space
from pymc_demf.ops.base import Computed, NativeOp, PythonOp, disconnected
from pymc_demf.ops.compat import Shape, Tensors
from pymc_demf.ops.roots.processes import in_time


@kernel
def _times_transpose(x: np.ndarray, matrix: np.ndarray, transpose: np.ndarray) -> np.ndarray:
    """Return x Mᵀ, where M is `matrix`.

    `transpose` is Mᵀ. It is not read here, but the Op's gradient and JAX form need it as an input.
    """
    return times_transpose(x, matrix)


class TimesTranspose(NativeOp):
    """An Op that computes x Mᵀ from the inputs x, M and Mᵀ, for a constant square matrix M."""

    kernel = _times_transpose
    like = (0,)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False], [False]]

    def adjoint(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        return [self(cotangents[0], inputs[2], inputs[1]), *disconnected(2)]


def _arrays(basis: Eigenbasis) -> tuple[np.ndarray, ...]:
    """Return an eigenbasis as its eigenvalues, its matrix of eigenvectors, and that transposed."""
    return basis.values, basis.vectors, basis.transposed


class EigenbasisOp(PythonOp):
    """An Op without inputs that returns a mesh's eigenvalues, its eigenvectors V, and Vᵀ.

    It defers the eigendecomposition until a graph is compiled, when it is folded into constants.
    `fit` does not compile the field's density, so it never waits for this Op.
    """

    __props__ = ("mesh",)

    def __init__(self, mesh: Space) -> None:
        self.mesh = mesh

    def make_node(self) -> Apply:
        shapes = self.shapes(None, ())
        return Apply(self, [], [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def shapes(self, node: Apply | None, shapes: Sequence[Shape]) -> list[Shape]:
        return [(self.mesh.size,) * ndim for ndim in (1, 2, 2)]

    def compute(self, *inputs: np.ndarray) -> Computed:
        return _arrays(self.mesh.eigenbasis)


def symbolic_eigenbasis(mesh: Space) -> list[TensorVariable]:
    """Return a mesh's eigenvalues, its eigenvectors V and Vᵀ as tensors, lazily if it is large."""
    if mesh.has_quick_eigenbasis:
        return list(map(pt.constant, _arrays(mesh.eigenbasis)))
    return EigenbasisOp(mesh)()


class ModalRoot:
    """A square root of a field's prior covariance (a `SymbolicRoot`), from the mesh's eigenbasis.

    It turns white noise into an independent time series for each spatial eigenmode, and then
    multiplies by the eigenvectors to give the values at the vertices.
    """

    def __init__(self, field: Field, scales: Scales) -> None:
        mesh, self._mass = field.mesh, field.mesh.mass
        eigenvalues, vectors, transposed = symbolic_eigenbasis(mesh)
        self._bases = vectors, transposed
        rates, factors = modal.spectrum(eigenvalues, scales)
        self._time, self._sd = in_time(field, rates, steps_at(field, scales)), pt.sqrt(factors)
        in_space = np.log(self._mass).sum() - pt.log(factors).sum()
        self.log_det = field.n_knots * in_space - self._time.log_det
        self.factorised = self._time.factorised

    def unwhiten(self, z: TensorVariable) -> TensorVariable:
        """Return R z, the draw with the prior covariance R Rᵀ that white noise `z` generates."""
        return TimesTranspose()(self._time.unwhiten(z) * self._sd, *self._bases)

    def transpose(self, c: TensorVariable) -> TensorVariable:
        """Return Rᵀ c, where R Rᵀ is the prior covariance."""
        return self._time.transpose(TimesTranspose()(c, *self._bases[::-1]) * self._sd)

    def whiten(self, u: TensorVariable) -> TensorVariable:
        """Return R⁻¹ u, the white noise that generates the field `u` with covariance R Rᵀ."""
        return self._time.whiten(TimesTranspose()(u * self._mass, *self._bases[::-1]) / self._sd)

    def quadratic(self, u: TensorVariable) -> TensorVariable:
        """Return the quadratic form uᵀ Q u of the field `u`, where Q is the prior precision."""
        return pt.square(self.whiten(u)).sum()
