"""The transitions of a drifting field's eigenmodes from knot to knot, and their gradient."""

from functools import cached_property

import numpy as np
from scipy import linalg

from pymc_demf.gmrf.prior.drift.advection import advection_on
from pymc_demf.gmrf.prior.drift.exponential import Exponential
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.memory import releasable_cache
from pymc_demf.mesh.mesh import Mesh


def distinct_steps(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct time steps of a `field`, and the index among them of each step."""
    keys = np.round(field.steps / field.steps.max(), 12)
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return field.steps[first], index


def generator(field: Field, rates: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return D + Ω, for eigenmodes with the decay `rates` D and the advection Ω by a `velocity`."""
    assert isinstance(field.mesh, Mesh)
    return advection_on(field.mesh).matrix(velocity) + np.diag(rates)


class Transitions:
    """The transitions over some `steps` of eigenmodes with these decay `rates` and this `velocity`.

    Attributes
    ----------
    matrices : the transition Φ over each step
    roots : the lower Cholesky factor L of each step's innovation covariance I − ΦΦᵀ; all are
        identities if one of those is numerically singular
    factorised : whether none of them is singular
    """

    def __init__(
        self, field: Field, rates: np.ndarray, velocity: np.ndarray, steps: np.ndarray
    ) -> None:
        assert isinstance(field.mesh, Mesh)
        self._advection, self._velocity, self._steps = advection_on(field.mesh), velocity, steps
        self._generator = generator(field, rates, velocity)
        self._latest: dict[float, Exponential] = {}
        self.matrices = np.array([self._exponential(step).value for step in steps])
        identity, self.factorised = np.eye(len(rates)), True
        try:
            self.roots = np.array(
                [linalg.cholesky(identity - x @ x.T, True) for x in self.matrices]
            )
        except ValueError:
            self.roots, self.factorised = np.array([identity] * len(steps)), False

    def _exponential(self, step: float) -> Exponential:
        """Return the transition over a `step`, and keep its many products only for the latest."""
        if step not in (latest := self._latest):
            self._latest = latest = {step: Exponential(-step * self._generator)}
        return latest[step]

    @cached_property
    def inverse_roots(self) -> np.ndarray:
        """The inverse of each of the `roots`."""
        return np.array([linalg.lapack.dtrtri(x, lower=True)[0] for x in self.roots])

    def adjoint(
        self, matrices_bar: np.ndarray, covariances_bar: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a scalar's gradients in the rates and in the velocity.

        The arguments are its gradients in the transitions, and its symmetric ones in the innovation
        covariances. It takes one Fréchet derivative of the exponential for each step.
        """
        bar = np.zeros(self._generator.shape)
        for k, step in enumerate(self._steps if self.factorised else ()):
            own = matrices_bar[k] - 2 * covariances_bar[k] @ self.matrices[k]
            bar -= step * self._exponential(step).adjoint(own)
        return np.diag(bar).copy(), self._advection.adjoint(self._velocity, bar)

    def covariances_adjoint(self, roots_bar: np.ndarray) -> np.ndarray:
        """Return a scalar's gradients in the innovation covariances, given those in their roots."""
        size, inverses = self.roots.shape[1], self.inverse_roots
        half = (
            inverses.mT
            @ (self.roots.mT @ np.tril(roots_bar) * (np.tri(size) - np.eye(size) / 2))
            @ inverses
        )
        return (half + half.mT) / 2


def transitions_at(field: Field, rates: np.ndarray, velocity: np.ndarray) -> Transitions:
    """Return the transitions over a `field`'s distinct steps, reusing the latest if they apply."""
    return _latest(field, *(np.asarray(x, float).tobytes() for x in (rates, velocity)))


@releasable_cache(2)
def _latest(field: Field, rates: bytes, velocity: bytes) -> Transitions:
    """Return a `field`'s transitions for the `rates` and the `velocity`, both given as bytes."""
    return Transitions(
        field, np.frombuffer(rates), np.frombuffer(velocity), distinct_steps(field)[0]
    )


def recur(matrices: np.ndarray, index: np.ndarray, x: np.ndarray, backward: bool) -> np.ndarray:
    """Return y[k] = x[k] + Φ y[k − 1], where Φ is matrices[index[k − 1]], for the rows of `x`.

    If `backward`, return the transpose of that linear map: y[k − 1] = x[k − 1] + Φᵀ y[k].
    """
    y = np.array(x)
    for k in range(len(index))[:: -1 if backward else 1]:
        if backward:
            y[k] += y[k + 1] @ matrices[index[k]]
        else:
            y[k + 1] += matrices[index[k]] @ y[k]
    return y
