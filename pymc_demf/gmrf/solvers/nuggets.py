"""Independent effects with a level for each row, eliminated before any other solver starts.

A level e with the entry a and the precision τ adds the variance v = a²/τ to its row. The other
members then see the weight κW, with κ = 1 / (1 + vW); and given their sum f, e has the mean
−κWf a/τ and the variance κ/τ.
"""

from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.prior.scales import Adjoint
from pymc_demf.gmrf.solvers.interface import Design, Given, NotPositiveDefinite, Solver


def has_nuggets(design: Design) -> bool:
    """Whether the last member is such effects, beside a field."""
    if (
        not (design.fields and design.effects)
        or len(design.effects[-1].rows) > design.effects[-1].size
    ):
        return False
    own = design.columns >= design.starts[-2]
    return all(np.bincount(x[own]).max(initial=0) <= 1 for x in (design.rows, design.columns))


def without_nuggets(design: Design) -> Design:
    return design.only(np.arange(len(design.starts) - 2), all_rows=True)[0]


class Nuggets:
    """Stands for the solver `inner` of the other members."""

    def __init__(self, design: Design, inner: Solver) -> None:
        self.inner, self.size = inner, design.effects[-1].size
        self.own = design.columns >= design.starts[-2]
        self.rows, self.levels = design.rows[self.own], design.columns[self.own] - design.starts[-2]
        self.other_rows, self.noise_size = design.rows[~self.own], inner.noise_size + self.size

    def condition(self, given: Given) -> "_Eliminated":
        return _Eliminated(self, given)


class _Eliminated:
    """An `Unconstrained`, whose solutions are the inner solver's, flattened, above the levels."""

    def __init__(self, solver: Nuggets, given: Given) -> None:
        self._solver, self._w, tau = solver, given.w[:, None], given.precisions[-1]
        shape = len(given.w), solver.size
        self._a = sparse.csr_array((given.entries[solver.own], (solver.rows, solver.levels)), shape)
        self._gain = (self._a.T / tau[:, None]).tocsr()
        self._v = self._a.power(2) @ (1 / tau)
        self._kept = kept = 1 / (1 + self._v * given.w)
        if not ((kept > 0).all() and (tau > 0).all()):
            raise NotPositiveDefinite
        self._own_variances = 1 / (tau + self._a.power(2).T @ given.w)
        others = given.precisions[:-1], given.entries[~solver.own], kept * given.w
        self._inner = solver.inner.condition(Given(given.scales, *others, given.for_gradient))
        self._shape: tuple[int, ...] = ()

    @property
    def log_det(self) -> float:
        return self._inner.log_det - np.log(self._own_variances).sum()

    def _joined(self, x: np.ndarray, levels: np.ndarray) -> np.ndarray:
        self._shape = x.shape[:-1]
        return np.concatenate([x.reshape(prod(self._shape), x.shape[-1]), levels])

    def _parts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = self._solver.size
        return x[:-size].reshape(*self._shape, x.shape[-1]), x[-size:]

    def _following(self, x: np.ndarray, r: np.ndarray | float = 0.0) -> np.ndarray:
        """The levels that go with the other members' solution."""
        return self._gain @ (self._kept[:, None] * (r - self._w * self._inner.project(x)))

    def solve(self, r: np.ndarray) -> np.ndarray:
        x = self._inner.solve(self._kept[:, None] * r)
        return self._joined(x, self._following(x, r))

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """b is zero on the levels."""
        x, prior = self._inner.respond(b[: -self._solver.size])
        return self._joined(x, self._following(x)), self._joined(prior, b[-self._solver.size :])

    def project(self, x: np.ndarray) -> np.ndarray:
        inner, levels = self._parts(x)
        return self._inner.project(inner) + self._a @ levels

    def values(self, x: np.ndarray) -> np.ndarray:
        inner, levels = self._parts(x)
        return np.concatenate([self._inner.values(inner), levels])

    def colour(self, z: np.ndarray) -> np.ndarray:
        size = self._solver.size
        x = self._inner.colour(z[size:])
        return self._joined(
            x, self._following(x) + np.sqrt(self._own_variances)[:, None] * z[:size]
        )

    @cached_property
    def _inner_variances(self) -> np.ndarray:
        return self._inner.variances()

    def variances(self) -> np.ndarray:
        return self._kept * (self._kept * self._inner_variances + self._v)

    def covariances(self) -> np.ndarray:
        solver, kept = self._solver, self._kept
        out = np.empty(len(solver.own))
        out[~solver.own] = kept[solver.other_rows] * self._inner.covariances()
        by_row = kept * (1 - self._w[:, 0] * kept * self._inner_variances)
        out[solver.own] = (self._gain @ by_row)[solver.levels]
        return out

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        (left, own_left), (right, own_right) = self._parts(left), self._parts(right)
        followed = self._gain.power(2) @ ((self._kept * self._w[:, 0]) ** 2 * self._inner_variances)
        bar = -(self._own_variances + followed) / 2 - (own_left * own_right).sum(axis=1)
        return [*self._inner.gradient(left, right), [{"precision": bar}]]
