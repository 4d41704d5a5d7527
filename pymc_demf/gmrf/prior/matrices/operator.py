"""The spatial matrices G_j = C (C⁻¹G)^j, stored on one common sparsity pattern.

C is the lumped mass matrix and G the stiffness matrix. Both may depend on the field's parameters.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.scales import Adjoint, Scales
from pymc_demf.linalg.compiling import kernel
from pymc_demf.memory import releasable_cache
from pymc_demf.mesh.mesh import Mesh

# These span the symmetric 2 × 2 matrices, and so every anisotropy tensor.
_TENSOR_BASIS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], dtype=float)


class Powers:
    """The matrices G_j = C (C⁻¹G)^j that a field's precision needs, for j from 0 to `highest`.

    C is the lumped mass matrix and G the stiffness matrix. All G_j are stored on the pattern of the
    highest power: the pairs of vertices (`first`, `second`), which are `distance` mesh edges apart.

    The non-zero values of G are a fixed linear map of the weights `Scales.stiffness`. There is one
    weight in general, three under anisotropy, and one per vertex for a range that varies along a
    line, where each segment takes the mean of its two ends.
    """

    def __init__(self, field: Field) -> None:
        self._field, self.highest = field, int(max(field.powers.values()))
        mesh = field.mesh
        self._stiffness = stiffness = mesh.stiffness
        neighbours = stiffness.copy()
        neighbours.data[:] = 1
        counts = within = sparse.eye_array(mesh.size, format="csr")
        for _ in range(self.highest):
            within = (neighbours @ within).sign()
            counts = counts + within
        counts.sort_indices()
        self.first, self.second = (x.astype(np.int64) for x in counts.tocoo().coords)
        self.distance = (self.highest + 1 - counts.data).astype(np.int64)
        self.patterns = [
            x.astype(np.int64)
            for x in (stiffness.indptr, stiffness.indices, counts.indptr, counts.indices)
        ]
        self.patterns.append(np.array([self.highest]))

        parts = sparse.coo_array(stiffness.data[:, None])
        if "anisotropy" in field.varying:
            assert isinstance(mesh, Mesh)
            parts = sparse.coo_array(
                np.transpose([mesh.stiffness_for(h).data for h in _TENSOR_BASIS])
            )
        elif "range_space" in field.varying and mesh.dim == 1:
            parts = _segment_means(stiffness)
        self._entry, self._weight, self._coefficient = parts.row, parts.col, parts.data
        self.n_weights = parts.shape[1]

    def stiffness_values(
        self, weights: Numeric, add_at: Callable[..., Numeric] = np.bincount
    ) -> Numeric:
        """Return the non-zero values of the stiffness matrix, which are linear in `weights`.

        `weights` holds the diffusion coefficient: one number, three for an anisotropy tensor, or
        one per vertex of a line. Symbolic tensors need their own scatter-add,
        `add_at(index, terms, length)`.
        """
        terms = weights[self._weight] * self._coefficient
        return add_at(self._entry, terms, self._stiffness.nnz)

    def stiffness(self, weights: np.ndarray) -> sparse.csr_array:
        """Return the sparse spatial stiffness matrix for the diffusion coefficient `weights`.

        That is one number, three for an anisotropy tensor, or one for each vertex of a line.
        """
        return sparse.csr_array((self.stiffness_values(weights), *self.patterns[1::-1]))

    def _arguments(self, scales: Scales | None) -> tuple[np.ndarray, ...]:
        """Return the arrays from which to compute C (C⁻¹G)^j, for the mass C and the stiffness G.

        They are the CSR row pointers and column indices of G, those of the results, the highest j,
        C's diagonal and G's values. `scales`, if given, adds any anisotropy or varying range.
        """
        mass, values = np.array(self._field.mesh.mass), self._stiffness.data
        if scales is not None and scales.stiffness is not None:
            mass, values = mass * scales.mass, self.stiffness_values(scales.stiffness)
        return *self.patterns, mass, values

    def table(self, scales: Scales | None = None) -> np.ndarray:
        """Return the entries of C (C⁻¹G)^j, with a row per power j and a column per vertex pair.

        C is the lumped mass matrix and G the stiffness matrix. They are the mesh's own, unless
        `scales` weights them for anisotropy or a range that varies in space.
        """
        return powers(*self._arguments(scales))

    def adjoint(self, scales: Scales, table: np.ndarray, bar: np.ndarray) -> Adjoint:
        """Backpropagate from the matrices C (C⁻¹G)^j to the weights on the mass C and stiffness G.

        `table` holds those matrices' entries, a row for each j, and `bar` a scalar's gradient in
        them. The result holds its gradients in the weights `scales.mass` and `scales.stiffness`, by
        name.
        """
        arguments = *self._arguments(scales), table, bar
        mass_bar, values_bar = powers_adjoint(*arguments)
        return {
            "mass": mass_bar * self._field.mesh.mass,
            "stiffness": self.weights_adjoint(values_bar),
        }

    def weights_adjoint(self, values_bar: np.ndarray) -> np.ndarray:
        """Return a scalar's gradient in the weights, given that in the stiffness values."""
        return np.bincount(
            self._weight, values_bar[self._entry] * self._coefficient, self.n_weights
        )


@releasable_cache(8)
def powers_of(field: Field) -> Powers:
    """Return a cached builder of the spatial matrices C (C⁻¹G)^j in the field's precision.

    C is the lumped mass matrix, G the stiffness matrix, and j = 0, 1, ... the power.
    """
    return Powers(field)


def _segment_means(stiffness: sparse.csr_array) -> sparse.coo_array:
    """Return the linear map from weights at a line's vertices to the stiffness matrix's values.

    Each segment's contribution is multiplied by the mean of the weights at its two ends.
    """
    matrix = stiffness.tocoo()
    diagonal, off = (
        np.flatnonzero(matrix.row == matrix.col),
        np.flatnonzero(matrix.row != matrix.col),
    )
    rows, ends, half = matrix.row[off], [matrix.row[off], matrix.col[off]], matrix.data[off] / 2
    places = np.concatenate([off, off, diagonal[rows], diagonal[rows]]), np.concatenate(ends * 2)
    return sparse.coo_array((np.concatenate([half, half, -half, -half]), places))


@kernel
def powers(
    indptr: np.ndarray,
    indices: np.ndarray,
    result_indptr: np.ndarray,
    result_indices: np.ndarray,
    highest: np.ndarray,
    mass: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """Return the entries of the sparse matrices C (C⁻¹G)^j, a row per j from 0 to `highest[0]`.

    C is the diagonal matrix of `mass`, and G the stiffness matrix with the CSR arrays `values`,
    `indices` and `indptr`. All the results share the CSR pattern `result_indices`, `result_indptr`.
    """
    table, row = np.zeros((highest[0] + 1, len(result_indices))), np.zeros(len(mass))
    for j in range(len(table)):
        for i in range(len(mass)):
            if j == 0:
                row[i] = mass[i]
            else:
                for entry in range(indptr[i], indptr[i + 1]):
                    k = indices[entry]
                    weight = values[entry] / mass[k]
                    for other in range(result_indptr[k], result_indptr[k + 1]):
                        row[result_indices[other]] += weight * table[j - 1, other]
            for entry in range(result_indptr[i], result_indptr[i + 1]):
                table[j, entry], row[result_indices[entry]] = row[result_indices[entry]], 0.0
    return table


@kernel
def powers_adjoint(
    indptr: np.ndarray,
    indices: np.ndarray,
    result_indptr: np.ndarray,
    result_indices: np.ndarray,
    highest: np.ndarray,
    mass: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    bar: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Backpropagate from the sparse matrices C (C⁻¹G)^j: return the gradients in `mass`, `values`.

    C is the diagonal matrix of `mass`, and G has the CSR arrays `values`, `indices` and `indptr`.
    `table` holds the matrices' entries on the CSR pattern `result_indices`, `result_indptr`, a row
    for each j from 0 to `highest[0]`. `bar` is a scalar's gradient with respect to `table`.
    """
    mass_bar, values_bar = np.zeros(len(mass)), np.zeros(len(values))
    bar, row = bar.copy(), np.zeros(len(mass))
    for j in range(highest[0], -1, -1):
        for i in range(len(mass)):
            for entry in range(result_indptr[i], result_indptr[i + 1]):
                row[result_indices[entry]] = bar[j, entry]
            if j == 0:
                mass_bar[i] += row[i]
            else:
                for entry in range(indptr[i], indptr[i + 1]):
                    k = indices[entry]
                    weight, total = values[entry] / mass[k], 0.0
                    for other in range(result_indptr[k], result_indptr[k + 1]):
                        total += row[result_indices[other]] * table[j - 1, other]
                        bar[j - 1, other] += weight * row[result_indices[other]]
                    values_bar[entry] += total / mass[k]
                    mass_bar[k] -= total * weight / mass[k]
            for entry in range(result_indptr[i], result_indptr[i + 1]):
                row[result_indices[entry]] = 0.0
    return mass_bar, values_bar
