"""Bases in time, and their matrices J (the paper's section 4 and its appendix on the ends)."""

from functools import cached_property
from math import comb

import numpy as np
from scipy import linalg, sparse

from pymc_demf.checks import name_rows

Matrices = dict[int, sparse.csr_array]

# A time within this share of a step from the first or last knot is on it: a float32's rounding.
_SLACK = 1e-6


class LinearBasis:
    """Hat functions with lumped mass. Cyclic `ends` and `steps` include the wrap-around."""

    def __init__(self, knots: np.ndarray, period: float | None) -> None:
        self.knots, self.period, self.cyclic = knots, period, period is not None
        self.ends = knots if period is None else np.append(knots, knots[0] + period)
        self.steps = np.diff(self.ends)

    @property
    def centres(self) -> np.ndarray:
        """The time that each basis function stands for."""
        return self.knots

    @property
    def integrals(self) -> np.ndarray:
        padded = self.steps if self.cyclic else np.append(self.steps, 0)
        return (padded + np.roll(padded, 1)) / 2

    def bandwidth(self, alpha_t: float) -> int:
        """How far apart the functions can be that the precision couples."""
        return int(alpha_t)

    def bracket(self, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The functions that reach each time, and their values.

        Beyond an interval's ends the knots go on at the nearest step, and the functions are
        numbered below 0 or above the last. A zero value repeats the number of another function.
        """
        cell, share = self._cells(elapsed)
        index = np.column_stack([cell, cell + (share > 0)])
        return self._wrapped(index), np.column_stack([1 - share, share])

    def matrices(self, alpha_t: int) -> Matrices:
        """J_{k/2} by k. Odd k hold the stationary boundary terms, so a cycle has none."""
        n, first = len(self.knots), self.differences
        terms = [sparse.diags_array(self.integrals)]
        stiffness = first.T @ sparse.diags_array(1 / self.steps) @ first
        if self.cyclic:
            for _ in range(alpha_t):
                terms.append(stiffness @ sparse.diags_array(1 / self.integrals) @ terms[-1])
            return _by_order({2 * j: comb(alpha_t, j) * term for j, term in enumerate(terms)})
        if alpha_t == 1:
            return _by_order({0: terms[0], 1: _corners([[1]], n), 2: stiffness})
        h, second = self.steps.mean(), first[1:] - first[:-1]
        return _by_order(
            {
                0: h * (sparse.eye_array(n) - _corners([[0.5, 0], [0, 0.5]], n)),
                1: _corners([[5, -1], [-1, 5]], n) / 4,
                2: (2 * first.T @ first + _corners([[0, 1], [1, -2]], n)) / h,
                3: _corners([[2, -2], [-2, 2]], n) / h**2,
                4: second.T @ second / h**3,
            }
        )

    @property
    def differences(self) -> sparse.csr_array:
        """The matrix that takes values at the knots to their changes over the steps."""
        shape = len(self.steps), len(self.knots)
        wrap = sparse.eye_array(*shape, k=1 - shape[1]) if self.cyclic else 0
        return sparse.csr_array(sparse.eye_array(*shape, k=1) - sparse.eye_array(*shape) + wrap)

    @cached_property
    def waves(self) -> tuple[np.ndarray, np.ndarray]:
        """A cycle's squared frequencies ω² and eigenbasis U: J₁U = J₀U diag(ω²), UᵀJ₀U = I."""
        matrices = self.matrices(1)
        squares, basis = linalg.eigh(matrices[2].toarray(), matrices[0].toarray())
        squares[0] = 0
        return squares, basis

    def require_even(self, what: str, remedy: str) -> None:
        steps = self.steps
        slack = 1e-5 * np.median(steps) + 4 * np.spacing(np.abs(self.ends).max())
        if (bad := np.abs(steps - np.median(steps)) > slack).any():
            raise ValueError(
                f"{what} needs evenly spaced knots, but the step of `times` differs from "
                f"{np.median(steps):g} in {name_rows(bad, steps)}. Use an even grid (data may "
                f"fall between knots), or {remedy}."
            )

    def _cells(self, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step that each time falls in, and how far along it."""
        ends = self.ends
        if self.period is not None:
            elapsed = ends[0] + np.mod(elapsed - ends[0], self.period)
        cell = np.clip(np.searchsorted(ends, elapsed, side="right") - 1, 0, len(ends) - 2)
        share = (elapsed - ends[cell]) / self.steps[cell]
        if (bad := np.abs(share) > 1e15).any():
            raise ValueError(
                f"`times` lie over 1e15 steps from the knots in {name_rows(bad, elapsed)}. "
                "Are they in the knots' unit?"
            )
        rounding = 1e-12 + 4 * np.spacing(np.abs(ends).max()) / self.steps[cell]
        slack = rounding + _SLACK * ((share < 0) | (share > 1))
        share = np.where(np.abs(share - np.round(share)) <= slack, np.round(share), share)
        return cell + np.floor(share).astype(np.int64), share % 1

    def _wrapped(self, index: np.ndarray) -> np.ndarray:
        return index % len(self.knots) if self.cyclic else index


class ExactBasis(LinearBasis):
    """Hat functions, whose coefficients take the continuous model's covariance."""

    def __init__(self, knots: np.ndarray, period: float | None) -> None:
        if period is not None:
            raise ValueError(
                "`time_basis` 'exact' is a recursion from the first knot to the last, so it takes "
                "no `period`. Use 'harmonic', in which each frequency has its exact variance."
            )
        super().__init__(knots, period)


class QuadraticBasis(LinearBasis):
    """Second-order B-splines: one on each step, and on an interval one more at each end.

    J is the continuous model's energy on the splines. On an interval that includes the terms that
    make the ends stationary: κu² for α_t = 1, as the paper has it, and 2κ³u² ± 2κ²uu′ + 2κu′².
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
        cell, share = self._cells(elapsed)
        index = np.column_stack([cell, cell + 1, cell + 1 + (share > 0)]) - self.cyclic
        return self._wrapped(index), self.pieces(cell, share)[:, 0]

    def pieces(self, cell: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The three splines on a step and two derivatives, with the axes (..., order, spline)."""
        mode = "wrap" if self.cyclic else "clip"
        before, h, after = (self.steps.take(cell + k, mode=mode) for k in (-1, 0, 1))  # type: ignore[call-overload]
        h, share, one = np.broadcast_arrays(h, share, 1)
        first = np.array([h * (1 - share) ** 2, 2 * (share - 1), 2 / h]) / (before + h)
        last = np.array([h * share**2, 2 * share, 2 / h]) / (h + after)
        middle = np.array([one, 0 * one, 0 * one]) - first - last
        return np.moveaxis(np.array([first, middle, last]), (0, 1), (-1, -2))

    def quadrature(self) -> np.ndarray:
        """`pieces` at three Gauss points on each step, times the roots of their weights."""
        nodes, weights = np.polynomial.legendre.leggauss(3)
        table = self.pieces(np.arange(len(self.steps))[:, None], (nodes + 1) / 2)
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
            return _by_order(energies)
        # At an end, u is the mean of two coefficients, and u′ their difference over the step.
        level, slope = _corners([[0.25, 0.25], [0.25, 0.25]], n), sparse.lil_array((n, n))
        mixed = sparse.lil_array((n, n))
        for (outer, inner), h in (((0, 1), self.steps[0]), ((n - 1, n - 2), self.steps[-1])):
            pair = np.ix_([outer, inner], [outer, inner])
            slope[pair] += np.array([[2, -2], [-2, 2]]) / h**2
            mixed[pair] += np.array([[1, 0], [0, -1]]) / h
        if alpha_t == 1:
            return _by_order(energies | {1: level})
        return _by_order(energies | {1: 2 * level, 2: energies[2] + mixed, 3: slope})


class FourierBasis(LinearBasis):
    """As many sines and cosines as knots, held as their sum's values at the knots."""

    def __init__(self, knots: np.ndarray, period: float | None) -> None:
        if period is None:
            raise ValueError(
                "`time_basis` 'harmonic' repeats itself, and so needs a `period`, such as 365.25."
            )
        super().__init__(knots, period)
        self.require_even("`time_basis` 'harmonic'", "'linear'")
        self._frequencies = 2 * np.pi / period * ((np.arange(len(knots)) + 1) // 2)

    def bandwidth(self, alpha_t: float) -> int:
        return len(self.knots)

    def bracket(self, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell, share = self._cells(elapsed)
        if not share.any():
            return self._wrapped(cell)[:, None], np.ones((len(cell), 1))
        weights = self._fourier(elapsed) @ np.linalg.inv(self.waves[1])
        return np.tile(np.arange(len(self.knots)), (len(cell), 1)), weights

    def matrices(self, alpha_t: int) -> Matrices:
        squares, inverse = self.waves[0], np.linalg.inv(self.waves[1])
        return _by_order(
            {2 * j: comb(alpha_t, j) * inverse.T * squares**j @ inverse for j in range(alpha_t + 1)}
        )

    @cached_property
    def waves(self) -> tuple[np.ndarray, np.ndarray]:
        return self._frequencies**2, self._fourier(self.knots)

    def _fourier(self, elapsed: np.ndarray) -> np.ndarray:
        """1, cos, sin, cos, ..., orthonormal over a period."""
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


def _by_order(matrices: dict) -> Matrices:
    return {k: sparse.csr_array(matrices[k]) for k in sorted(matrices)}


def _corners(block: list[list[float]], n: int) -> sparse.lil_array:
    """An n × n matrix with `block` at the start, and its mirror image added at the end."""
    corner = np.array(block, dtype=float)
    matrix = sparse.lil_array((n, n))
    matrix[: len(corner), : len(corner)] = corner
    matrix[-len(corner) :, -len(corner) :] += corner[::-1, ::-1]
    return matrix
