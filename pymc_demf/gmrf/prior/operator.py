"""The matrices G_j = C (C⁻¹G)^j on one pattern, for a C and a G that may depend on parameters."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.scales import Adjoint, Scales
from pymc_demf.linalg.compiling import kernel
from pymc_demf.mesh.mesh import Mesh

_DIRECTIONS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], dtype=float)


class Powers:
    """The pairs of vertices (`first`, `second`) that the highest power couples.

    `distance` is the number of edges between them. G's values are a fixed linear map of
    `Scales.stiffness`: a row of `parts`, or on a line a mean over each segment's ends.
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
                np.transpose([mesh.stiffness_for(h).data for h in _DIRECTIONS])
            )
        elif "range_space" in field.varying and mesh.dim == 1:
            parts = _segment_means(stiffness)
        self._entry, self._weight, self._share = parts.row, parts.col, parts.data

    def stiffness_values(
        self, weights: Numeric, add_at: Callable[..., Numeric] = np.bincount
    ) -> Numeric:
        """G's values. Tensors need their own `add_at`(index, terms, length)."""
        terms = weights[self._weight] * self._share
        return add_at(self._entry, terms, self._stiffness.nnz)

    def stiffness(self, weights: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((self.stiffness_values(weights), *self.patterns[1::-1]))

    def _arguments(self, scales: Scales | None) -> tuple[np.ndarray, ...]:
        mass, values = np.array(self._field.mesh.mass), self._stiffness.data
        if scales is not None and scales.stiffness is not None:
            mass, values = mass * scales.mass, self.stiffness_values(scales.stiffness)
        return *self.patterns, mass, values

    def table(self, scales: Scales | None = None) -> np.ndarray:
        """Each G_j at the pairs; without `scales`, for the mesh's own C and G."""
        return powers(*self._arguments(scales))

    def adjoint(self, scales: Scales, table: np.ndarray, bar: np.ndarray) -> Adjoint:
        assert scales.stiffness is not None
        arguments = *self._arguments(scales), table, bar
        mass_bar, values_bar = powers_adjoint(*arguments)
        terms = values_bar[self._entry] * self._share
        return {
            "mass": mass_bar * self._field.mesh.mass,
            "stiffness": np.bincount(self._weight, terms, len(scales.stiffness)),
        }


@lru_cache(maxsize=4)
def powers_of(field: Field) -> Powers:
    return Powers(field)


def _segment_means(stiffness: sparse.csr_array) -> sparse.coo_array:
    """The map from a weight at each vertex to G's values, with each segment weighed by its ends."""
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
    near_start: np.ndarray,
    near: np.ndarray,
    far_start: np.ndarray,
    far: np.ndarray,
    highest: np.ndarray,
    mass: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """G_j = G C⁻¹ G_{j−1}, row by row. `near` is G's pattern and `far` that of the result."""
    table, row = np.zeros((highest[0] + 1, len(far))), np.zeros(len(mass))
    for j in range(len(table)):
        for i in range(len(mass)):
            if j == 0:
                row[i] = mass[i]
            else:
                for entry in range(near_start[i], near_start[i + 1]):
                    k = near[entry]
                    weight = values[entry] / mass[k]
                    for other in range(far_start[k], far_start[k + 1]):
                        row[far[other]] += weight * table[j - 1, other]
            for entry in range(far_start[i], far_start[i + 1]):
                table[j, entry], row[far[entry]] = row[far[entry]], 0.0
    return table


@kernel
def powers_adjoint(
    near_start: np.ndarray,
    near: np.ndarray,
    far_start: np.ndarray,
    far: np.ndarray,
    highest: np.ndarray,
    mass: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    bar: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The adjoints of `mass` and `values` in `powers`."""
    mass_bar, values_bar = np.zeros(len(mass)), np.zeros(len(values))
    bar, row = bar.copy(), np.zeros(len(mass))
    for j in range(highest[0], -1, -1):
        for i in range(len(mass)):
            for entry in range(far_start[i], far_start[i + 1]):
                row[far[entry]] = bar[j, entry]
            if j == 0:
                mass_bar[i] += row[i]
            else:
                for entry in range(near_start[i], near_start[i + 1]):
                    k = near[entry]
                    weight, total = values[entry] / mass[k], 0.0
                    for other in range(far_start[k], far_start[k + 1]):
                        total += row[far[other]] * table[j - 1, other]
                        bar[j - 1, other] += weight * row[far[other]]
                    values_bar[entry] += total / mass[k]
                    mass_bar[k] -= total * weight / mass[k]
            for entry in range(far_start[i], far_start[i + 1]):
                row[far[entry]] = 0.0
    return mass_bar, values_bar
