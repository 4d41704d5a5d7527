"""Batches of log-densities whose arguments can be varied at once, each in its own way.

A model's graph evaluates the log-densities of all its observations together. So a quadrature for
each of them needs only one evaluation for each node and batch.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.solvers.curvature.sets import by_size, colour, owners, split


class Batch(NamedTuple):
    """Some log-densities, each with the same number of arguments to be varied."""

    densities: np.ndarray  # (item,): each log-density's index in the vector of them all
    arguments: np.ndarray  # (item, size): the indices of its linear predictors or long sums

    @property
    def size(self) -> int:
        """The number of arguments that are varied for each log-density."""
        return self.arguments.shape[1]


def batches_of(
    reads: sparse.csr_array, parts: np.ndarray | None = None, may_share: bool = True
) -> list[Batch]:
    """Divide log-densities into batches, given the arguments that each row of `reads` depends on.

    If `parts` gives each argument a label, a density's arguments with different labels are varied
    in different batches. With `may_share`, densities in one batch may have their first few
    arguments in common, which suits a quadrature that uses the Cholesky factor of one posterior.
    """
    sets, densities = (reads, np.arange(reads.shape[0])) if parts is None else split(reads, parts)
    uses, batches = np.bincount(reads.indices, minlength=reads.shape[1]), []
    for rows, members in by_size(sets):
        members = np.take_along_axis(members, np.argsort(-uses[members], 1, kind="stable"), 1)
        items = np.arange(len(rows))
        # Two densities move an argument alike if it follows the same arguments in both.
        tags, previous = np.empty_like(members), np.zeros_like(items) if may_share else items
        for k, column in enumerate(members.T):
            previous = np.unique(previous * reads.shape[1] + column, return_inverse=True)[1]
            tags[:, k] = 1 + k + previous * members.shape[1]
        resting = reads[densities[rows]] > sets[rows]
        colours = colour(
            np.append(np.repeat(items, members.shape[1]), owners(resting)),
            np.append(members, resting.indices),
            np.append(tags, np.zeros(resting.nnz, int)),
            len(rows),
        )
        for own in (colours == i for i in range(colours.max() + 1)):
            batches.append(Batch(densities[rows[own]], members[own]))
    return batches
