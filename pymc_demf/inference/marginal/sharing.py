"""Letting many draws of the parameters share a few factorisations.

A draw of the terms is their mean, plus a deviation. The mean is interpolated, at the draw's own
parameters, between *landmarks* where it is known. The deviation comes from the factor at an
*anchor*: a draw that stands for a cell of nearby ones. Both are measured in `Units`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_demf.aliases import Values
from pymc_demf.inference.marginal.likelihood import CachedMode, MarginalLikelihood

_PASSES = 3


class Landmark(NamedTuple):
    """What is kept of the latent posterior at one point."""

    centre: np.ndarray  # of all the terms' values
    mode: CachedMode | None


class Units:
    """The sd that each value would have if all the others were known, as the parameters change.

    In these units an effect is the same whether its sd stands in its prior or multiplies it. A
    term whose values depend on each other has one unit for all: the inverse of its multiplier.
    """

    def __init__(self, marginal: MarginalLikelihood, values: Values, w: np.ndarray) -> None:
        model, self._prior = marginal.model, marginal.model.prior
        sizes = [term.size for term in model.terms]
        self._independent = own = np.repeat([term.independent for term in model.terms], sizes)
        firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)
        self._leader = np.where(own, np.arange(len(own)), firsts)
        (rows, columns), self._entries = self._prior.places, self._prior.weights(values)
        self._columns = self._leader[columns]
        self._squares = self._by_column(self._entries**2)
        self._information = self._by_column(np.abs(w[rows]) * self._entries**2)[own]

    def _by_column(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self._columns, x, len(self._leader))

    def _multipliers(self, entries: np.ndarray) -> np.ndarray:
        used = self._squares > 0
        return np.where(
            used, self._by_column(entries * self._entries) / np.where(used, self._squares, 1), 1
        )

    def describe(self, values: Values) -> bool:
        """Whether the design at these values is the first times positive multipliers."""
        entries = self._prior.weights(values)
        multipliers = self._multipliers(entries)
        same = np.allclose(entries, multipliers[self._columns] * self._entries, 1e-8, 1e-100)
        return same and bool((multipliers >= 0).all())

    def __call__(self, values: Values) -> np.ndarray:
        precisions, own = np.ones(len(self._leader)), self._independent
        if self._prior.design_varies:
            precisions = self._multipliers(self._prior.weights(values))[self._leader] ** 2
        precisions[own] = precisions[own] * self._information + self._prior.independent_precisions(
            values
        )
        return precisions**-0.5


class Guesses(NamedTuple):
    """The mode at each draw, interpolated between the landmarks'."""

    weights: np.ndarray  # (draw, landmark)
    modes: np.ndarray | None  # (landmark, eta or skew, row), if all were kept and none is in doubt

    @classmethod
    def of(cls, landmarks: list[Landmark], weights: np.ndarray) -> "Guesses":
        modes = [x.mode for x in landmarks if x.mode and x.mode.skew is not None]
        return cls(weights, np.array(modes) if len(modes) == len(landmarks) else None)

    def __call__(self, number: int) -> CachedMode | None:
        if self.modes is None:
            return None
        return CachedMode(*np.tensordot(self.weights[number], self.modes, 1))


@dataclass(frozen=True, eq=False)
class Sharing:
    """For each draw, its anchor and its weights on the landmarks."""

    anchors: np.ndarray  # (draw,): numbers of draws
    guesses: Guesses
    centres: np.ndarray  # (landmark, value), in `units`
    units: Units | None  # None if no parameter changes them


def share(
    marginal: MarginalLikelihood,
    values: list[Values],
    landmarks: list[Landmark],
    guesses: Guesses,
    anchors: np.ndarray,
) -> Sharing | None:
    """The plan, or None if the parameters change the design in ways that no unit follows."""
    prior, centres, units = marginal.model.prior, np.array([x.centre for x in landmarks]), None
    if prior.design_varies or prior.spread_varies:
        eta = (landmarks[0].mode or marginal.mode(values[0])).eta
        units = Units(marginal, values[0], marginal.model.likelihood.given(values[0])(eta).weight)
        if prior.design_varies and not all(map(units.describe, values)):
            return None
        centres /= list(map(units, values))
    return Sharing(anchors, guesses, centres, units)


def choose_anchors(x: np.ndarray, count: int) -> np.ndarray:
    """For each row of x, the number of its anchor, of which there are `count`.

    The cells are of equal size. Their anchors have nearly the mean and covariance of all the rows,
    so that the mixture of their laws is nearly the posterior's.
    """
    if count >= len(x):
        return np.arange(len(x))
    x = x - x.mean(axis=0)
    cells = _cells(x, np.arange(len(x)), count)
    moments = np.hstack(
        [x, (x[:, :, None] * x[:, None]).reshape(len(x), -1) if x.shape[1] <= 12 else x**2]
    )
    moments -= moments.mean(axis=0)
    offsets = [np.square(x[cell] - x[cell].mean(axis=0)).sum(axis=1) for cell in cells]
    chosen = np.array([cell[offset.argmin()] for cell, offset in zip(cells, offsets, strict=True)])
    anchors = np.empty(len(x), dtype=int)
    for i in [*range(count)] * _PASSES:
        others = moments[chosen].sum(axis=0) - moments[chosen[i]]
        misfit = np.square(others + moments[cells[i]]).sum(axis=1) / count + offsets[i] / 4
        anchors[cells[i]] = chosen[i] = cells[i][misfit.argmin()]
    return anchors


def _cells(x: np.ndarray, numbers: np.ndarray, count: int) -> list[np.ndarray]:
    """The rows with these numbers, cut again and again across their longest direction."""
    if count == 1:
        return [numbers]
    centred = x[numbers] - x[numbers].mean(axis=0)
    direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    low, high = np.split(
        numbers[np.argsort(centred @ direction, kind="stable")],
        [len(numbers) * (count // 2) // count],
    )
    return _cells(x, low, count // 2) + _cells(x, high, count - count // 2)
