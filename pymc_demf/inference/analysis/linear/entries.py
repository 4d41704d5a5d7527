"""Sparse matrices whose weights may be graphs."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.aliases import Numeric
from pymc_demf.memory import require_memory


class Entries(NamedTuple):
    """Entries of the matrix from one latent variable to another variable, both flattened."""

    source: str  # the latent variable's name
    rows: np.ndarray
    columns: np.ndarray
    weights: Numeric  # a tensor if they depend on parameters

    def take(
        self, old_rows: np.ndarray, new_rows: np.ndarray, scale: "Numeric | None" = None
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

    def mixed(self, old_rows: np.ndarray, new_rows: np.ndarray, scale: Numeric) -> "Entries":
        """As `take`, for a sum of many old rows. Numbers that meet in one place are merged."""
        if not (isinstance(self.weights, np.ndarray) and isinstance(scale, np.ndarray)):
            return self.take(old_rows, new_rows, scale)
        size = max(old_rows.max(initial=0), self.rows.max(initial=0)) + 1
        own = sparse.csr_array(
            (self.weights, (self.rows, self.columns)), (size, self.columns.max(initial=0) + 1)
        )
        mixing = sparse.csr_array(
            (scale, (new_rows, old_rows)), (new_rows.max(initial=0) + 1, size)
        )
        merged = (mixing @ own).tocoo()
        return Entries(
            self.source, merged.row.astype(np.int64), merged.col.astype(np.int64), merged.data
        )

    def times(self, factors: "Numeric | int") -> "Entries":
        """Scale each entry, and drop those that become zero."""
        weights = self.weights * factors
        if isinstance(weights, np.ndarray) and not (kept := weights != 0).all():
            return Entries(self.source, self.rows[kept], self.columns[kept], weights[kept])
        return self._replace(weights=weights)
