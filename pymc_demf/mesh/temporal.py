"""The temporal matrices J of linear elements (the paper's appendix on boundary conditions)."""

import numpy as np
from scipy import sparse


def temporal_mass(steps: np.ndarray, cyclic: bool) -> np.ndarray:
    """The stretch of time that each knot stands for. Cyclic `steps` end with the wrap-around."""
    padded = steps if cyclic else np.append(steps, 0)
    return (padded + np.roll(padded, 1)) / 2


def temporal_matrices(alpha_t: int, steps: np.ndarray, cyclic: bool) -> dict[int, sparse.csr_array]:
    """J_{k/2} by k. Odd k hold the stationary boundary terms, so a cycle has none."""
    mass = temporal_mass(steps, cyclic)
    n = len(mass)
    first = sparse.eye_array(len(steps), n, k=1) - sparse.eye_array(len(steps), n)
    if cyclic:
        first = first + sparse.eye_array(n, k=1 - n)
    lumped = sparse.diags_array(mass)
    stiffness = first.T @ sparse.diags_array(1 / steps) @ first
    if alpha_t == 1:
        matrices = {0: lumped, 2: stiffness} | ({} if cyclic else {1: _corners([[1]], n)})
    elif cyclic:
        squared = stiffness @ sparse.diags_array(1 / mass) @ stiffness
        matrices = {0: lumped, 2: 2 * stiffness, 4: squared}
    else:
        h = steps.mean()
        second = first.tocsr()[1:] - first.tocsr()[:-1]
        matrices = {
            0: h * (sparse.eye_array(n) - _corners([[0.5, 0], [0, 0.5]], n)),
            1: _corners([[5, -1], [-1, 5]], n) / 4,
            2: (2 * first.T @ first + _corners([[0, 1], [1, -2]], n)) / h,
            3: _corners([[2, -2], [-2, 2]], n) / h**2,
            4: second.T @ second / h**3,
        }
    return {k: sparse.csr_array(matrices[k]) for k in sorted(matrices)}


def _corners(block: list[list[float]], n: int) -> sparse.lil_array:
    """An n × n matrix with `block` at the start, mirrored at the end."""
    corner = np.array(block, dtype=float)
    matrix = sparse.lil_array((n, n))
    matrix[: len(corner), : len(corner)] = corner
    matrix[-len(corner) :, -len(corner) :] = corner[::-1, ::-1]
    return matrix
