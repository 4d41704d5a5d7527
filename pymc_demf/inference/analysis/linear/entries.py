"""Sparse matrices whose weights may be graphs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_demf.aliases import Numeric
from pymc_demf.memory import require_memory


@dataclass(frozen=True, eq=False)
class Weights:
    """A vector of `numbers`, each times the one of the `symbols` that its slot names, if any.

    Sums of them stay small, since all the entries with one symbol merge.
    """

    numbers: np.ndarray
    symbols: TensorVariable | None = None
    slots: np.ndarray | None = None

    def __getitem__(self, index: np.ndarray | slice) -> "Weights":
        return Weights(
            self.numbers[index], self.symbols, None if self.slots is None else self.slots[index]
        )

    def __mul__(self, other: "Weights") -> "Weights":
        numbers = self.numbers * other.numbers
        if self.symbols is None or other.symbols is None:
            symbolic = other if self.symbols is None else self
            return Weights(numbers, symbolic.symbols, symbolic.slots)
        first, second, slots = _pairs(np.asarray(self.slots), np.asarray(other.slots))
        return Weights(numbers, self.symbols[first] * other.symbols[second], slots)

    def inverse(self) -> "Weights":
        return Weights(
            1 / self.numbers, None if self.symbols is None else 1 / self.symbols, self.slots
        )

    @property
    def value(self) -> Numeric:
        return self.numbers if self.symbols is None else self.symbols[self.slots] * self.numbers


def _pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct pairs of numbers, and which of them each pair is."""
    stride = second.max(initial=0) + np.int64(1)
    keys, slots = np.unique(first * stride + second, return_inverse=True)
    return keys // stride, keys % stride, slots


class Entries(NamedTuple):
    """Entries of the matrix from one latent variable to another variable, both flattened."""

    source: str  # the latent variable's name
    rows: np.ndarray
    columns: np.ndarray
    weights: Weights

    def take(
        self, old_rows: np.ndarray, new_rows: np.ndarray, scale: Weights | None = None
    ) -> "Entries":
        """Add each of `old_rows`, times its `scale`, into the matching one of `new_rows`."""
        # The last count serves an old row of −1, which has no entries.
        counts = np.append(np.bincount(self.rows, minlength=old_rows.max(initial=0) + 1), 0)
        repeats = counts[old_rows]
        require_memory(
            64.0 * repeats.sum(),
            f"Writing out how each row depends on {self.source!r}",
            "Let each row read few of its values, or use pm.sample().",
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

    def mixed(
        self, old_rows: np.ndarray, new_rows: np.ndarray, scale: Weights | None = None
    ) -> "Entries":
        """As `take`, for a sum of many old rows. Entries that meet in one place are merged."""
        if scale is not None and scale.symbols is not None:
            return self.take(old_rows, new_rows, scale)
        factors = np.ones(len(old_rows)) if scale is None else scale.numbers
        shape = (
            new_rows.max(initial=0) + 1,
            max(old_rows.max(initial=0), self.rows.max(initial=0)) + 1,
        )
        return self.after(sparse.csr_array((factors, (new_rows, old_rows)), shape))

    def after(self, mixing: sparse.csr_array) -> "Entries":
        """Those of `mixing` times the variable."""
        weights = self.weights
        columns, slots, kinds = _pairs(
            self.columns, 0 * self.columns if weights.slots is None else weights.slots
        )
        own = sparse.csr_array(
            (weights.numbers, (self.rows, kinds)), (mixing.shape[1], len(columns))
        )
        require_memory(
            64.0
            * min(
                np.diff(own.indptr) @ np.bincount(mixing.indices, minlength=own.shape[0]),
                mixing.shape[0] * len(columns),
            ),
            f"Writing out how each row depends on {self.source!r}",
            "Let each row read few of its values, or use pm.sample().",
        )
        merged = (mixing @ own).tocoo(copy=False)
        weights = Weights(
            merged.data, weights.symbols, None if weights.slots is None else slots[merged.col]
        )
        return Entries(
            self.source, merged.row.astype(np.int64, copy=False), columns[merged.col], weights
        )

    def times(self, factors: Weights) -> "Entries":
        """Scale each entry, and drop those that become zero."""
        weights = self.weights * factors
        if not (kept := weights.numbers != 0).all():
            return Entries(self.source, self.rows[kept], self.columns[kept], weights[kept])
        return self._replace(weights=weights)
