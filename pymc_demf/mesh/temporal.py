"""Basis functions in time, and the temporal matrices J of the space-time precision matrix.

The precision is a sum of Kronecker products of the matrices J_{k/2} with spatial matrices. See
section 4 of Lindgren et al. (2024), and its appendix on stationary boundary conditions.
"""

from functools import cached_property
from math import comb

import numpy as np
from scipy import linalg, sparse

from pymc_demf.checks import name_rows

Matrices = dict[int, sparse.csr_array]

# A time outside the first or last knot by at most this fraction of a step counts as on that knot,
# to allow for float32 rounding.
_END_TOLERANCE = 1e-6


class LinearBasis:
    """Piecewise linear (hat) basis functions on knots in time, with a lumped mass matrix.

    `ends` holds the end points of the time steps, and `steps` their lengths. If time is cyclic,
    both include the step from the last knot round to the first. The other temporal bases inherit
    from this.
    """

    def __init__(self, knots: np.ndarray, period: float | None) -> None:
        self.knots, self.period, self.cyclic = knots, period, period is not None
        self.ends = knots if period is None else np.append(knots, knots[0] + period)
        self.steps = np.diff(self.ends)

    @property
    def centres(self) -> np.ndarray:
        """The time at which each basis function is centred."""
        return self.knots

    @property
    def integrals(self) -> np.ndarray:
        """The integral of each basis function over time."""
        padded = self.steps if self.cyclic else np.append(self.steps, 0)
        return (padded + np.roll(padded, 1)) / 2

    def bandwidth(self, alpha_t: float) -> int:
        """Return the largest lag between temporal basis functions that the precision couples.

        `alpha_t` is the order of the SPDE's differential operator in time.
        """
        return int(alpha_t)

    def bracket(self, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and values of the basis functions that are non-zero at each time.

        Both arrays have one row for each time in `elapsed`. Unless time is cyclic, the knots are
        extended beyond each end with the nearest step length, so indices may be negative or exceed
        the last. An entry whose value is zero repeats the index of another entry.
        """
        cell, fraction = self._cells(elapsed)
        index = np.column_stack([cell, cell + (fraction > 0)])
        return self._wrapped(index), np.column_stack([1 - fraction, fraction])

    def matrices(self, alpha_t: int) -> Matrices:
        """Return the finite element matrices M[k] of a Matérn process in time, for k = 0 to 2α.

        With α = `alpha_t`, the solution u of (κ² − d²/dt²)^(α/2) u = white noise has the precision
        Σ_k κ^(2α − k) M[k] for any rate κ > 0. Lindgren et al. (2024) write M[k] as J_{k/2}. Odd k
        hold boundary terms that make u stationary, and are absent if time is cyclic.
        """
        n, first = len(self.knots), self.differences
        terms = [sparse.diags_array(self.integrals)]
        stiffness = first.T @ sparse.diags_array(1 / self.steps) @ first
        if self.cyclic:
            for _ in range(alpha_t):
                terms.append(stiffness @ sparse.diags_array(1 / self.integrals) @ terms[-1])
            return _sorted_csr({2 * j: comb(alpha_t, j) * term for j, term in enumerate(terms)})
        if alpha_t == 1:
            return _sorted_csr({0: terms[0], 1: _boundary_matrix([[1]], n), 2: stiffness})
        h, second = self.steps.mean(), first[1:] - first[:-1]
        return _sorted_csr(
            {
                0: h * (sparse.eye_array(n) - _boundary_matrix([[0.5, 0], [0, 0.5]], n)),
                1: _boundary_matrix([[5, -1], [-1, 5]], n) / 4,
                2: (2 * first.T @ first + _boundary_matrix([[0, 1], [1, -2]], n)) / h,
                3: _boundary_matrix([[2, -2], [-2, 2]], n) / h**2,
                4: second.T @ second / h**3,
            }
        )

    @property
    def differences(self) -> sparse.csr_array:
        """The sparse first-difference matrix, which maps values at the knots to increments."""
        shape = len(self.steps), len(self.knots)
        wrap = sparse.eye_array(*shape, k=1 - shape[1]) if self.cyclic else 0
        return sparse.csr_array(sparse.eye_array(*shape, k=1) - sparse.eye_array(*shape) + wrap)

    @cached_property
    def fourier_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues ω² and eigenvectors U of the discretised −d²/dt² in cyclic time.

        The ω are angular frequencies. With the temporal mass matrix C and stiffness matrix G, GU =
        CU diag(ω²) and UᵀCU = I.
        """
        matrices = self.matrices(1)
        squares, basis = linalg.eigh(matrices[2].toarray(), matrices[0].toarray())
        squares[0] = 0
        return squares, basis

    def require_even(self, what: str, remedy: str) -> None:
        """Raise ValueError unless the knots are evenly spaced.

        For the message, `what` names the option that needs even steps, and `remedy` an alternative.
        """
        steps = self.steps
        tolerance = 1e-5 * np.median(steps) + 4 * np.spacing(np.abs(self.ends).max())
        if (bad := np.abs(steps - np.median(steps)) > tolerance).any():
            raise ValueError(
                f"{what} needs evenly spaced knots, but the step of `times` differs from "
                f"{np.median(steps):g} in {name_rows(bad, steps)}. Use an even grid (data may "
                f"fall between knots), or {remedy}."
            )

    def _cells(self, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of the time step that holds each time, and the fraction of it elapsed.

        A time within rounding error of a knot is moved onto it. Cyclic times are wrapped into one
        period; other times outside the knots get the indices of extrapolated steps.
        """
        ends = self.ends
        if self.period is not None:
            elapsed = ends[0] + np.mod(elapsed - ends[0], self.period)
        cell = np.clip(np.searchsorted(ends, elapsed, side="right") - 1, 0, len(ends) - 2)
        fraction = (elapsed - ends[cell]) / self.steps[cell]
        if (bad := np.abs(fraction) > 1e15).any():
            raise ValueError(
                f"`times` lie over 1e15 steps from the knots in {name_rows(bad, elapsed)}. "
                "Are they in the knots' unit?"
            )
        rounding = 1e-12 + 4 * np.spacing(np.abs(ends).max()) / self.steps[cell]
        tolerance = rounding + _END_TOLERANCE * ((fraction < 0) | (fraction > 1))
        fraction = np.where(
            np.abs(fraction - np.round(fraction)) <= tolerance, np.round(fraction), fraction
        )
        return cell + np.floor(fraction).astype(np.int64), fraction % 1

    def _wrapped(self, index: np.ndarray) -> np.ndarray:
        """Return basis indices modulo the number of knots if time is cyclic, or else unchanged."""
        return index % len(self.knots) if self.cyclic else index


class ExactBasis(LinearBasis):
    """Hat functions in time, whose coefficients have the continuous-time model's exact covariance.

    The prior is then a recursion from the first knot to the last, so time cannot be cyclic.
    """

    def __init__(self, knots: np.ndarray, period: float | None) -> None:
        if period is not None:
            raise ValueError(
                "`time_basis` 'exact' is a recursion from the first knot to the last, so it takes "
                "no `period`. Use 'harmonic', in which each frequency has its exact variance."
            )
        super().__init__(knots, period)


class QuadraticBasis(LinearBasis):
    """Quadratic B-splines in time: one centred on each step, and one beyond each non-cyclic end.

    The matrices J give the continuous model's quadratic form, restricted to the splines. On an
    interval this includes the boundary terms that make the process u stationary: κu² for α_t = 1,
    as in Lindgren et al. (2024), and 2κ³u² ± 2κ²uu′ + 2κu′² for α_t = 2, where κ is the process's
    rate.
    """

    @property
    def centres(self) -> np.ndarray:
        middles = self.ends[:-1] + self.steps / 2
        if self.cyclic:
            return middles
        return np.concatenate([middles[:1] - self.steps[0], middles, middles[-1:] + self.steps[-1]])

    @property
    def integrals(self) -> np.ndarray:
        return self.matrices(1)[0].sum(axis=0)

    def bandwidth(self, alpha_t: float) -> int:
        return 2

    def bracket(self, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell, fraction = self._cells(elapsed)
        index = np.column_stack([cell, cell + 1, cell + 1 + (fraction > 0)]) - self.cyclic
        if not self.cyclic:
            # A forecast has coefficients of its own for the two splines that straddle an end.
            index += 2 * np.where(cell < 0, -1, cell + fraction > len(self.steps))[:, None]
        return self._wrapped(index), self.spline_values(cell, fraction)[:, 0]

    def spline_values(self, cell: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        """Evaluate the three non-zero splines on a time step, and their first two derivatives.

        `cell` indexes the steps, and `fraction` is the position within each, from 0 to 1. The
        result has the axes (..., order of derivative, spline).
        """
        mode = "wrap" if self.cyclic else "clip"
        before, h, after = (self.steps.take(cell + k, mode=mode) for k in (-1, 0, 1))  # type: ignore[call-overload]
        h, fraction, one = np.broadcast_arrays(h, fraction, 1)
        first = np.array([h * (1 - fraction) ** 2, 2 * (fraction - 1), 2 / h]) / (before + h)
        last = np.array([h * fraction**2, 2 * fraction, 2 / h]) / (h + after)
        middle = np.array([one, 0 * one, 0 * one]) - first - last
        return np.moveaxis(np.array([first, middle, last]), (0, 1), (-1, -2))

    def quadrature(self) -> np.ndarray:
        """Return the splines and their derivatives at three Gauss-Legendre nodes on each step.

        The values are multiplied by the square roots of the quadrature weights, so that sums of
        products are integrals. The axes are (step, node, order of derivative, spline).
        """
        nodes, weights = np.polynomial.legendre.leggauss(3)
        table = self.spline_values(np.arange(len(self.steps))[:, None], (nodes + 1) / 2)
        return table * np.sqrt(np.outer(self.steps, weights / 2))[..., None, None]

    def matrices(self, alpha_t: int) -> Matrices:
        n, table = len(self.centres), self.quadrature()
        index = self._wrapped(np.arange(len(self.steps))[:, None] + np.arange(3) - self.cyclic)
        rows, columns = (x.ravel() for x in np.broadcast_arrays(index[:, :, None], index[:, None]))
        energies = {}
        for j in range(alpha_t + 1):
            local = comb(alpha_t, j) * np.einsum("eqa,eqb->eab", table[:, :, j], table[:, :, j])
            energies[2 * j] = sparse.coo_array((local.ravel(), (rows, columns)), shape=(n, n))
        if self.cyclic:
            return _sorted_csr(energies)
        # At an end, u is the mean of two coefficients, and u′ their difference over the step.
        value = _boundary_matrix([[0.25, 0.25], [0.25, 0.25]], n)
        derivative, mixed = sparse.lil_array((n, n)), sparse.lil_array((n, n))
        for (outer, inner), h in (((0, 1), self.steps[0]), ((n - 1, n - 2), self.steps[-1])):
            pair = np.ix_([outer, inner], [outer, inner])
            derivative[pair] += np.array([[2, -2], [-2, 2]]) / h**2
            mixed[pair] += np.array([[1, 0], [0, -1]]) / h
        if alpha_t == 1:
            return _sorted_csr(energies | {1: value})
        return _sorted_csr(energies | {1: 2 * value, 2: energies[2] + mixed, 3: derivative})


class FourierBasis(LinearBasis):
    """A Fourier basis in cyclic time, with as many functions as there are evenly spaced knots.

    The field is stored as its values at the knots, rather than as Fourier coefficients.
    """

    def __init__(self, knots: np.ndarray, period: float | None) -> None:
        if period is None:
            raise ValueError(
                "`time_basis` 'harmonic' is periodic, and so needs a `period`, such as 365.25."
            )
        super().__init__(knots, period)
        self.require_even("`time_basis` 'harmonic'", "'linear'")
        self._frequencies = 2 * np.pi / period * ((np.arange(len(knots)) + 1) // 2)

    def bandwidth(self, alpha_t: float) -> int:
        return len(self.knots)

    def bracket(self, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell, fraction = self._cells(elapsed)
        if not fraction.any():
            return self._wrapped(cell)[:, None], np.ones((len(cell), 1))
        weights = self._fourier(elapsed) @ np.linalg.inv(self.fourier_modes[1])
        return np.tile(np.arange(len(self.knots)), (len(cell), 1)), weights

    def matrices(self, alpha_t: int) -> Matrices:
        squares, inverse = self.fourier_modes[0], np.linalg.inv(self.fourier_modes[1])
        return _sorted_csr(
            {2 * j: comb(alpha_t, j) * inverse.T * squares**j @ inverse for j in range(alpha_t + 1)}
        )

    @cached_property
    def fourier_modes(self) -> tuple[np.ndarray, np.ndarray]:
        return self._frequencies**2, self._fourier(self.knots)

    def _fourier(self, elapsed: np.ndarray) -> np.ndarray:
        """Evaluate the Fourier functions 1, cos, sin, cos, ... at each of the times `elapsed`.

        They are scaled to be orthonormal over one period. The result has the shape (times,
        functions).
        """
        phase = np.outer(elapsed - self.knots[0], self._frequencies)
        values = np.cos(phase)
        values[:, 2::2] = np.sin(phase[:, 2::2])
        return values * np.sqrt((1 + (self._frequencies > 0)) / self.steps.sum())


TIME_BASES = {
    "linear": LinearBasis,
    "exact": ExactBasis,
    "quadratic": QuadraticBasis,
    "harmonic": FourierBasis,
}


def _sorted_csr(matrices: dict) -> Matrices:
    """Return a dict of the same matrices in CSR format, in increasing order of their keys."""
    return {k: sparse.csr_array(matrices[k]) for k in sorted(matrices)}


def _boundary_matrix(block: list[list[float]], n: int) -> sparse.lil_array:
    """Return an n × n matrix with `block` at the top left plus its reversal at the bottom right."""
    corner = np.array(block, dtype=float)
    matrix = sparse.lil_array((n, n))
    matrix[: len(corner), : len(corner)] = corner
    matrix[-len(corner) :, -len(corner) :] += corner[::-1, ::-1]
    return matrix
