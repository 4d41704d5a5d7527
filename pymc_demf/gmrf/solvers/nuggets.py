"""Nuggets: independent observation-level random effects, eliminated before any solver runs.

A nugget e with the design entry a and the precision τ adds the variance v = a²/τ to its linear
predictor. If the observation's weight is W, the other latent terms see the weight κW, where
κ = 1 / (1 + vW). Given their contribution f to the predictor, e has the mean −κWf a/τ and the
variance κ/τ.
"""

from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.prior.scales import Adjoint
from pymc_demf.gmrf.solvers.curvature.negative import WithNegativeWeights
from pymc_demf.gmrf.solvers.interface import Design, NotPositiveDefinite, PrecisionInputs, Solver


def has_nuggets(design: Design) -> bool:
    """Return whether the design has a field, and its last set of random effects is a nugget.

    That is so if the effects are independent, each enters at most one linear predictor, and no
    predictor has more than one of them.
    """
    if (
        not (design.fields and design.effects)
        or len(design.effects[-1].rows) > design.effects[-1].size
    ):
        return False
    is_nugget = design.columns >= design.starts[-2]
    return all(np.bincount(x[is_nugget]).max(initial=0) <= 1 for x in (design.rows, design.columns))


def without_nuggets(design: Design) -> Design:
    """Return the design without its last set of random effects, keeping all of its rows."""
    return design.only(np.arange(len(design.starts) - 2), all_rows=True)[0]


class Nuggets:
    """A solver that eliminates a design's nuggets, and leaves its other members to `inner`."""

    def __init__(self, design: Design, inner: Solver | WithNegativeWeights) -> None:
        self.inner, self.size = inner, design.effects[-1].size
        self.is_nugget = design.columns >= design.starts[-2]
        self.rows, self.nuggets = (
            design.rows[self.is_nugget],
            design.columns[self.is_nugget] - design.starts[-2],
        )
        self.other_rows, self.noise_size = (
            design.rows[~self.is_nugget],
            inner.noise_size + self.size,
        )

    def condition(self, given: PrecisionInputs) -> "_NuggetFactor":
        """Eliminate the nuggets, and factorise the posterior precision of the remaining terms.

        `given` holds the priors' values, the design matrix's entries and the observations' weights.
        """
        return _NuggetFactor(self, given)


class _NuggetFactor:
    """A factorised posterior precision, with observation-level effects eliminated first.

    It implements `UnconstrainedFactorisation`. A solution is the inner solver's solution, flattened
    to two axes, stacked on the nuggets' values.
    """

    def __init__(self, solver: Nuggets, given: PrecisionInputs) -> None:
        self._solver, self._w, tau = solver, given.w[:, None], given.precisions[-1]
        shape = len(given.w), solver.size
        self._a = sparse.csr_array(
            (given.entries[solver.is_nugget], (solver.rows, solver.nuggets)), shape
        )
        self._gain = (self._a.T / tau[:, None]).tocsr()
        self._v = self._a.power(2) @ (1 / tau)
        self._shrinkage = shrinkage = 1 / (1 + self._v * given.w)
        if not ((shrinkage > 0).all() and (tau > 0).all()):
            raise NotPositiveDefinite
        self._conditional_variances = 1 / (tau + self._a.power(2).T @ given.w)
        others = given.precisions[:-1], given.entries[~solver.is_nugget], shrinkage * given.w
        self._inner = solver.inner.condition(
            PrecisionInputs(given.scales, *others, given.for_gradient)
        )
        self._shape: tuple[int, ...] = ()

    @property
    def log_det(self) -> float:
        return self._inner.log_det - np.log(self._conditional_variances).sum()

    def _join(self, x: np.ndarray, nuggets: np.ndarray) -> np.ndarray:
        """Stack the other latent terms' values `x` above the observation-level effects `nuggets`.

        All axes of `x` but the last are flattened, and their shape is recorded so that this can be
        undone.
        """
        self._shape = x.shape[:-1]
        return np.concatenate([x.reshape(prod(self._shape), x.shape[-1]), nuggets])

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split latent vectors `x` into all the other terms and the observation-level effects.

        The latter are the last rows. The former regain the shape that their own solver uses.
        """
        size = self._solver.size
        return x[:-size].reshape(*self._shape, x.shape[-1]), x[-size:]

    def _conditional_mean(self, x: np.ndarray, r: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the observation-level effects' posterior mean, given the other latent values `x`.

        `r` has a row for each observation, and holds its weight times its working response.
        """
        return self._gain @ (self._shrinkage[:, None] * (r - self._w * self._inner.project(x)))

    def solve(self, r: np.ndarray) -> np.ndarray:
        x = self._inner.solve(self._shrinkage[:, None] * r)
        return self._join(x, self._conditional_mean(x, r))

    def respond(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return H⁻¹b and Q⁻¹b, for the posterior and prior precisions H and Q.

        `b` has a row for each latent value, and must be zero in those of the random effects,
        including the nuggets (observation-level effects).
        """
        x, prior = self._inner.respond(b[: -self._solver.size])
        return self._join(x, self._conditional_mean(x)), self._join(prior, b[-self._solver.size :])

    def project(self, x: np.ndarray) -> np.ndarray:
        inner, nuggets = self._split(x)
        return self._inner.project(inner) + self._a @ nuggets

    def values(self, x: np.ndarray) -> np.ndarray:
        inner, nuggets = self._split(x)
        return np.concatenate([self._inner.values(inner), nuggets])

    def draw_from_noise(self, z: np.ndarray) -> np.ndarray:
        size = self._solver.size
        x = self._inner.draw_from_noise(z[size:])
        return self._join(
            x, self._conditional_mean(x) + np.sqrt(self._conditional_variances)[:, None] * z[:size]
        )

    @cached_property
    def _inner_variances(self) -> np.ndarray:
        """The posterior variance of each linear predictor without its nugget."""
        return self._inner.variances()

    def variances(self) -> np.ndarray:
        return self._shrinkage * (self._shrinkage * self._inner_variances + self._v)

    def covariances(self) -> np.ndarray:
        solver, shrinkage = self._solver, self._shrinkage
        out = np.empty(len(solver.is_nugget))
        out[~solver.is_nugget] = shrinkage[solver.other_rows] * self._inner.covariances()
        by_row = shrinkage * (1 - self._w[:, 0] * shrinkage * self._inner_variances)
        out[solver.is_nugget] = (self._gain @ by_row)[solver.nuggets]
        return out

    def gradient(self, left: np.ndarray, right: np.ndarray) -> list[list[Adjoint]]:
        (left, nugget_left), (right, nugget_right) = self._split(left), self._split(right)
        explained = self._gain.power(2) @ (
            (self._shrinkage * self._w[:, 0]) ** 2 * self._inner_variances
        )
        bar = -(self._conditional_variances + explained) / 2 - (nugget_left * nugget_right).sum(
            axis=1
        )
        return [*self._inner.gradient(left, right), [{"precision": bar}]]
