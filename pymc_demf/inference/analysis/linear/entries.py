"""Sparse design matrices in coordinate format, whose entries may depend on the hyperparameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_demf.aliases import Numeric
from pymc_demf.memory import require_memory


@dataclass(frozen=True, eq=False)
class Weights:
    """A vector with the elements numbers[i] · symbols[slots[i]], where `symbols` is symbolic.

    If `symbols` is None, the vector is just the constant `numbers`. This factored form keeps sums
    small, because entries that share a symbol can be merged numerically.
    """

    numbers: np.ndarray
    symbols: TensorVariable | None = None
    slots: np.ndarray | None = None

    def __getitem__(self, index: np.ndarray | slice) -> "Weights":
        """Return the elements at `index` of this vector of constant or symbolic weights."""
        return Weights(
            self.numbers[index], self.symbols, None if self.slots is None else self.slots[index]
        )

    def __mul__(self, other: "Weights") -> "Weights":
        """Return the elementwise product of two vectors of weights."""
        numbers = self.numbers * other.numbers
        if self.symbols is None or other.symbols is None:
            symbolic = other if self.symbols is None else self
            return Weights(numbers, symbolic.symbols, symbolic.slots)
        first, second, slots = _unique_pairs(np.asarray(self.slots), np.asarray(other.slots))
        return Weights(numbers, self.symbols[first] * other.symbols[second], slots)

    def inverse(self) -> "Weights":
        """Return the elementwise reciprocal of the weights."""
        return Weights(
            1 / self.numbers, None if self.symbols is None else 1 / self.symbols, self.slots
        )

    @property
    def value(self) -> Numeric:
        """The weights as a NumPy array if they are constant, or else as a symbolic vector."""
        return self.numbers if self.symbols is None else self.symbols[self.slots] * self.numbers


def _unique_pairs(
    first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct pairs (first[i], second[i]) of two vectors of non-negative integers.

    The three results are the distinct pairs' first members, their second members, and the index
    among them of each input pair.
    """
    stride = second.max(initial=0) + np.int64(1)
    keys, slots = np.unique(first * stride + second, return_inverse=True)
    return keys // stride, keys % stride, slots


class Entries(NamedTuple):
    """The sparse Jacobian of an affine variable with respect to one latent Gaussian term.

    Rows are elements of the flattened variable, and columns are the term's latent values. Entries
    with the same row and column are summed.
    """

    source: str  # the name of the latent Gaussian term
    rows: np.ndarray
    columns: np.ndarray
    weights: Weights

    def take(
        self, old_rows: np.ndarray, new_rows: np.ndarray, scale: Weights | None = None
    ) -> "Entries":
        """Return a new sparse matrix whose rows are gathered from the rows of this one.

        Starting from zero, it does new[new_rows[i]] += scale[i] * self[old_rows[i]] for each i. A
        `scale` of None means 1, and an old row of −1 adds nothing. Entries in the same place are
        stored separately.
        """
        # The appended zero is the count for an old row of −1, which has no entries.
        counts = np.append(np.bincount(self.rows, minlength=old_rows.max(initial=0) + 1), 0)
        repeats = counts[old_rows]
        require_memory(
            64.0 * repeats.sum(),
            f"Building the design matrix of {self.source!r}",
            "Make each observation depend on fewer of its values, or use pm.sample().",
        )
        pair: slice | np.ndarray = slice(None)
        entry = np.cumsum(counts)[old_rows]
        if (repeats == 1).all():
            entry -= 1
        else:
            pair = np.repeat(np.arange(len(old_rows)), repeats)
            entry = np.arange(len(pair)) + (entry - np.cumsum(repeats))[pair]
        entry = np.argsort(self.rows, kind="stable")[entry]
        taken = Entries(self.source, new_rows[pair], self.columns[entry], self.weights[entry])
        return taken if scale is None else taken.times(scale[pair])

    def summed_into(
        self, old_rows: np.ndarray, new_rows: np.ndarray, scale: Weights | None = None
    ) -> "Entries":
        """Return a new sparse matrix whose rows are weighted sums of the rows of this one.

        Starting from zero, it does new[new_rows[i]] += scale[i] * self[old_rows[i]] for each i. A
        `scale` of None means 1. Entries in the same place are merged, unless `scale` is symbolic.
        """
        if scale is not None and scale.symbols is not None:
            return self.take(old_rows, new_rows, scale)
        factors = np.ones(len(old_rows)) if scale is None else scale.numbers
        shape = (
            new_rows.max(initial=0) + 1,
            max(old_rows.max(initial=0), self.rows.max(initial=0)) + 1,
        )
        return self.premultiplied(sparse.csr_array((factors, (new_rows, old_rows)), shape))

    def premultiplied(self, mixing: sparse.csr_array) -> "Entries":
        """Return the product of the constant sparse matrix `mixing` and this sparse matrix.

        Entries in the same place are merged if they are constants, or multiples of the same
        symbolic value.
        """
        weights = self.weights
        columns, slots, pair_of_entry = _unique_pairs(
            self.columns, 0 * self.columns if weights.slots is None else weights.slots
        )
        matrix = sparse.csr_array(
            (weights.numbers, (self.rows, pair_of_entry)), (mixing.shape[1], len(columns))
        )
        require_memory(
            64.0
            * min(
                np.diff(matrix.indptr) @ np.bincount(mixing.indices, minlength=matrix.shape[0]),
                mixing.shape[0] * len(columns),
            ),
            f"Building the design matrix of {self.source!r}",
            "Make each observation depend on fewer of its values, or use pm.sample().",
        )
        merged = (mixing @ matrix).tocoo(copy=False)
        weights = Weights(
            merged.data, weights.symbols, None if weights.slots is None else slots[merged.col]
        )
        return Entries(
            self.source, merged.row.astype(np.int64, copy=False), columns[merged.col], weights
        )

    def times(self, factors: Weights) -> "Entries":
        """Return this sparse matrix with stored entry i scaled by factors[i], dropping zeros."""
        weights = self.weights * factors
        return self._replace(weights=weights).only(weights.numbers != 0)

    def only(self, kept: np.ndarray) -> "Entries":
        """Return this sparse matrix with only the stored entries that the mask `kept` selects."""
        if kept.all():
            return self
        return Entries(self.source, self.rows[kept], self.columns[kept], self.weights[kept])
