"""A drifting field's prior: its block-tridiagonal precision, its draws and its forecasts."""

from __future__ import annotations

from functools import partial

import numpy as np

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.drift.exponential import SUBSTEP_NORM, simulate_step, spectral_norm
from pymc_demf.gmrf.prior.drift.transitions import (
    Transitions,
    distinct_steps,
    generator,
    recur,
    transitions_at,
)
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.matrices.pairs import Pairs, Tabulated
from pymc_demf.gmrf.prior.modal import spectrum
from pymc_demf.gmrf.prior.processes import Root
from pymc_demf.gmrf.prior.scales import Adjoint, Scales, scalar_adjoint

# Simulating a step is quicker than forming its transition matrix if the mesh has at least this many
# vertices for each substep.
_VERTICES_PER_SUBSTEP = 100


def rates_and_sds(eigenvalues: Numeric, scales: Scales) -> tuple[Numeric, Numeric]:
    """Return the decay rate and the stationary sd of the eigenmodes with these `eigenvalues`."""
    rates, factors = spectrum(eigenvalues, scales)
    return rates, (factors / (2 * rates)) ** 0.5


class DriftPrecision(Tabulated):
    """The precision of a drifting `field`, whose blocks are dense, in the form that solvers take.

    In the scaled eigenmodes, the first knot has the block I. A step with the transition Φ and the
    innovation precision W adds ΦᵀWΦ to its earlier knot, W to its later one, and −WΦ between them.
    Each of those is one spatial factor, and the temporal factors say where it stands.
    """

    def __init__(self, field: Field) -> None:
        n, count = field.mesh.size, field.n_knots
        steps, self._index = distinct_steps(field)
        knots, first = np.arange(count), 1 + 3 * self._index
        later, earlier = np.append(knots, knots[1:]), np.append(knots, knots[:-1])
        self._temporal = np.zeros((len(later), 1 + 3 * len(steps)))
        self._temporal[0, 0] = 1
        for part, rows in enumerate((knots[:-1], knots[1:], count + knots[:-1])):
            self._temporal[rows, first + part] = 1
        vertices = np.divmod(np.arange(n * n), n)
        super().__init__(
            field, Pairs(later, earlier, 0 * later, *vertices, np.zeros(n * n, np.int8))
        )

    def _at(self, scales: Scales) -> tuple[Transitions, np.ndarray]:
        """Return the transitions at `scales`, and the matrix T from vertices to scaled modes."""
        assert scales.velocity is not None
        mesh = self._field.mesh
        rates, sds = rates_and_sds(mesh.eigenbasis.values, scales)
        to_modes = mesh.eigenbasis.transposed * mesh.mass / sds[:, None]
        return transitions_at(self._field, rates, scales.velocity), to_modes

    def factors(self, scales: Scales, spatial: Numeric | None = None) -> tuple[Numeric, Numeric]:
        moves, to_modes = self._at(scales)
        blocks = [to_modes.T @ to_modes]
        for transition, inverse in zip(moves.matrices, moves.inverse_roots, strict=True):
            later, earlier = inverse @ to_modes, inverse @ (transition @ to_modes)
            blocks += [earlier.T @ earlier, later.T @ later, -(later.T @ earlier)]
        return self._temporal, np.reshape(blocks, (len(blocks), -1))

    def factors_adjoint(
        self, scales: Scales, temporal_bar: np.ndarray, in_space_bar: np.ndarray
    ) -> Adjoint:
        moves, to_modes = self._at(scales)
        bars = to_modes @ in_space_bar.reshape(-1, *to_modes.shape) @ to_modes.T
        log_sds_bar = -2 * np.diag(bars[0])
        matrices_bar, covariances_bar = np.empty((2, *moves.matrices.shape))
        for k, (transition, inverse) in enumerate(
            zip(moves.matrices, moves.inverse_roots, strict=True)
        ):
            earlier, later, between = bars[1 + 3 * k : 4 + 3 * k]
            earlier, later = (earlier + earlier.T) / 2, (later + later.T) / 2
            precision = inverse.T @ inverse
            gain = precision @ transition
            matrices_bar[k] = 2 * gain @ earlier - precision @ between
            precision_bar = later + (transition @ earlier - between) @ transition.T
            covariances_bar[k] = -precision @ (precision_bar + precision_bar.T) @ precision / 2
            log_sds_bar -= (transition * matrices_bar[k]).sum(axis=0)
            log_sds_bar += (gain * between - 2 * precision * later).sum(axis=1)
        return self._in_scales(scales, log_sds_bar, *moves.adjoint(matrices_bar, covariances_bar))

    def log_det(self, scales: Scales) -> float:
        """Return the log-determinant of the precision at `scales`, or NaN if it is singular."""
        mesh, moves = self._field.mesh, self._at(scales)[0]
        in_space = np.log(mesh.mass / rates_and_sds(mesh.eigenbasis.values, scales)[1] ** 2).sum()
        in_time = 2 * np.log(np.diagonal(moves.roots, 0, 1, 2)).sum(axis=1)[self._index].sum()
        return self._field.n_knots * in_space - in_time if moves.factorised else np.nan

    def log_det_adjoint(self, scales: Scales) -> Adjoint:
        """Return the gradient of the precision's log-determinant in `scales`, by name."""
        moves, counts = self._at(scales)[0], np.bincount(self._index)[:, None, None]
        covariances_bar = -counts * (moves.inverse_roots.mT @ moves.inverse_roots)
        bars = moves.adjoint(np.zeros(covariances_bar.shape), covariances_bar)
        return self._in_scales(scales, np.full(len(bars[0]), -2.0 * self._field.n_knots), *bars)

    def _in_scales(
        self,
        scales: Scales,
        log_sds_bar: np.ndarray,
        rates_bar: np.ndarray,
        velocity_bar: np.ndarray,
    ) -> Adjoint:
        """Return a gradient in `scales`, given those in the modes' log sds, rates and velocity."""
        function = partial(rates_and_sds, self._field.mesh.eigenbasis.values)
        bars = np.array([rates_bar, log_sds_bar / function(scales)[1]])
        return scalar_adjoint(function, scales, bars) | {"velocity": velocity_bar}


def drift_root(field: Field, scales: Scales) -> Root:
    """Return a square root of a drifting `field`'s prior covariance, or raise ValueError."""
    assert scales.velocity is not None
    basis, index = field.mesh.eigenbasis, distinct_steps(field)[1]
    rates, sds = rates_and_sds(basis.values, scales)
    moves = _checked(transitions_at(field, rates, scales.velocity))

    def times(z: np.ndarray) -> np.ndarray:
        """Return the draw of the field that the white noise `z` generates."""
        innovations = [z[0], *(moves.roots[k] @ x for k, x in zip(index, z[1:], strict=True))]
        return (recur(moves.matrices, index, np.array(innovations), False) * sds) @ basis.transposed

    def transpose(u: np.ndarray) -> np.ndarray:
        """Return the transpose of the linear map `times`, applied to `u`."""
        y = recur(moves.matrices, index, u @ basis.vectors * sds, True)
        return np.array([y[0], *(x @ moves.roots[k] for k, x in zip(index, y[1:], strict=True))])

    return Root(times, transpose)


def continued(
    field: Field, scales: Scales, u: np.ndarray, steps: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a drifting `field` after each of some further time `steps`, from its values `u` at one.

    Negative steps go back in time, which is the same process with the opposite velocity.
    """
    assert scales.velocity is not None
    basis, velocity = field.mesh.eigenbasis, np.sign(steps[0]) * scales.velocity
    rates, sds = rates_and_sds(basis.values, scales)
    matrix, path = generator(field, rates, velocity), [(u * field.mesh.mass) @ basis.vectors / sds]
    norm, known = spectral_norm(matrix), {}
    for step in np.abs(steps):
        if (substeps := np.ceil(step * norm / SUBSTEP_NORM)) <= len(u) / _VERTICES_PER_SUBSTEP:
            noise = np.sqrt(2 * step * rates)
            path.append(simulate_step(step * matrix, noise, path[-1], int(substeps), rng))
            continue
        if step not in known:
            known[step] = _checked(Transitions(field, rates, velocity, np.array([step])))
        innovation = known[step].roots[0] @ rng.standard_normal(len(u))
        path.append(known[step].matrices[0] @ path[-1] + innovation)
    return (np.array(path[1:]) * sds) @ basis.transposed


def _checked(moves: Transitions) -> Transitions:
    """Return the transitions `moves`, or raise ValueError if their innovations are singular."""
    if not moves.factorised:
        raise ValueError(
            "The drifting field cannot be drawn, because it hardly decays between its knots. Check "
            "the prior of `range_time`."
        )
    return moves
