"""The sharing of a few factorisations among many draws of the hyperparameters.

A draw of the latent field is its conditional mean plus a deviation. The mean is interpolated, at
the draw's own hyperparameters, between the surrogate's design points. The deviation comes from the
factorisation at a *reference draw*, which represents a cell of nearby draws. Both are measured
relative to the latent values' conditional sds, so that they change slowly with the hyperparameters.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.aliases import Values
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.marginal.laplace import SavedMode

_PASSES = 3


class ConditionalScales:
    """A function from the hyperparameters to each latent value's sd given all the other values.

    On this scale a random effect is the same whether its sd appears in its prior or multiplies it.
    A term whose values are correlated has one scale for all of them, which is the inverse of its
    multiplier in the design matrix. Multipliers are relative to the design at the hyperparameters
    `values`, and the likelihood's curvature is taken at the linear predictors `eta`.
    """

    def __init__(self, model: LatentGaussianModel, values: Values, eta: np.ndarray) -> None:
        self._prior, w = model.prior, model.likelihood.given(values)(eta).curvature.diagonal
        sizes = [term.size for term in model.terms]
        self._independent = own = np.repeat([term.independent for term in model.terms], sizes)
        firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)
        self._scale_index = np.where(own, np.arange(len(own)), firsts)
        (rows, columns), self._entries = self._prior.entry_indices, self._prior.entries(values)
        self._columns = self._scale_index[columns]
        self._squares = self._sum_by_scale(self._entries**2)
        self._information = self._sum_by_scale(np.abs(w[rows]) * self._entries**2)[own]

    def _sum_by_scale(self, x: np.ndarray) -> np.ndarray:
        """Sum `x`, given for each stored entry of the design matrix, by the entries' column.

        All the columns of a term with correlated values, such as a field, are summed into its
        first.
        """
        return np.bincount(self._columns, x, len(self._scale_index))

    def _multipliers(self, entries: np.ndarray) -> np.ndarray:
        """Return the factor by which each column of the design matrix has been rescaled.

        It is the least-squares fit of the new `entries` to those at the reference hyperparameters.
        A term with correlated values, such as a field, has one factor, held in its first column.
        """
        used, products = self._squares > 0, self._sum_by_scale(entries * self._entries)
        return np.where(used, products / np.where(used, self._squares, 1), 1)

    def keep_signs_at(self, values: Values) -> bool:
        """Return whether no column of the design matrix is reversed at the hyperparameter `values`.

        The columns are compared with those at the reference hyperparameters.
        """
        return bool((self._multipliers(self._prior.entries(values)) >= 0).all())

    def design(self, values: Values) -> sparse.csr_array:
        """Return the whole design matrix at `values`, with any rescaling of its columns undone."""
        entries = self._prior.entries(values)
        multipliers = self._multipliers(entries)[self._columns]
        entries = np.divide(entries, multipliers, out=self._entries.copy(), where=multipliers > 0)
        shape = self._prior.design.n_rows, len(self._scale_index)
        return sparse.csr_array((entries, self._prior.entry_indices), shape)

    def __call__(self, values: Values) -> np.ndarray:
        """Return a scale for each latent value at the hyperparameter `values`.

        For an independent effect it is the posterior sd given all the other latent values. For a
        correlated term it is the inverse of the factor that rescales its design matrix columns.
        """
        precisions, own = np.ones(len(self._scale_index)), self._independent
        if self._prior.design_varies:
            precisions = self._multipliers(self._prior.entries(values))[self._scale_index] ** 2
        prior_precisions = self._prior.independent_precisions(values)
        precisions[own] = precisions[own] * self._information + prior_precisions
        return precisions**-0.5


class InterpolatedModes(NamedTuple):
    """A guess of the conditional mode at each draw, interpolated between the design points."""

    weights: np.ndarray  # (draw, design point)
    modes: np.ndarray | None  # (design point, eta or skew, row), if all were saved in full

    @classmethod
    def of(cls, modes: list[SavedMode | None], weights: np.ndarray) -> "InterpolatedModes":
        """Return an interpolator of the latent field's conditional mode across hyperparameters.

        `modes` holds the mode at each of a few design points, and `weights` (draw, design point)
        combines them for each hyperparameter draw.
        """
        complete = [mode for mode in modes if mode and mode.skew is not None]
        return cls(weights, np.array(complete) if len(complete) == len(modes) else None)

    def __call__(self, number: int) -> SavedMode | None:
        """Return the latent field's interpolated mode at the hyperparameter draw `number`.

        Return None if any of the modes to interpolate between was not saved in full.
        """
        if self.modes is None:
            return None
        return SavedMode(*np.tensordot(self.weights[number], self.modes, 1))


@dataclass(frozen=True, eq=False)
class Sharing:
    """Which factorisation each draw of the latent field uses, and how its mean is interpolated."""

    references: np.ndarray  # (draw,): the index of each draw's reference draw
    guesses: InterpolatedModes
    means: np.ndarray  # (design point, value): the conditional means, divided by `scales`
    scales: ConditionalScales | None  # None if no hyperparameter changes them


def choose_references(x: np.ndarray, count: int) -> np.ndarray:
    """Return, for each row of the draws `x`, the index of one of `count` reference draws.

    The draws are divided into cells of equal size, each with one reference. The references have
    nearly the mean and covariance of all the draws, so that the mixture of the latent field's
    conditional distributions at them is close to its posterior.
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
    # In a cell of two the offsets are equal, and rounding must not decide between them.
    offsets = [offset * (1 + np.arange(len(offset)) / 100 / len(offset)) for offset in offsets]
    chosen = np.array([cell[offset.argmin()] for cell, offset in zip(cells, offsets, strict=True)])
    references = np.empty(len(x), dtype=int)
    for i in [*range(count)] * _PASSES:
        others = moments[chosen].sum(axis=0) - moments[chosen[i]]
        misfit = np.square(others + moments[cells[i]]).sum(axis=1) / count + offsets[i] / 4
        references[cells[i]] = chosen[i] = cells[i][misfit.argmin()]
    return references


def _cells(x: np.ndarray, numbers: np.ndarray, count: int) -> list[np.ndarray]:
    """Divide the rows of `x` with the indices `numbers` into `count` cells of equal size.

    They are split recursively along their first principal component. Return each cell's indices.
    """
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
