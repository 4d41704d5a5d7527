"""The sparsity pattern of a log-likelihood's Hessian, if it is not diagonal."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.solvers.curvature.sets import by_size, maximal, owners, sets_from


class BlockStack(NamedTuple):
    """All the dense blocks of one size in a Hessian."""

    members: np.ndarray  # (block, size): the indices of each block's arguments
    slots: np.ndarray  # (block, size, size): each element's index among the Hessian's values
    shares: np.ndarray  # the same shape: 1 over the number of blocks that hold it, or 0 if zero


@dataclass(frozen=True, eq=False)
class Coupling:
    """Which linear predictors the log-likelihood joins, and so which second derivatives it has.

    The log-likelihood is written as a function of its *arguments* z = (η, s). Here η holds the
    linear predictors, and s any long sums of functions of them, such as an area's expected count.
    With the sums' Jacobian J and E = [I; J], the Hessian in η is EᵀHE for a sparse matrix H in z.
    The values of H are stored as its diagonal, followed by one value for each of `pairs`.
    """

    sums: sparse.csr_array  # (sum, row): the predictors that each sum reads, in sorted order
    nonlinear: sparse.csr_array  # (set, argument): the sets within which H may be nonzero
    joint: sparse.csr_array | None = None  # further sets, whose posterior covariances are wanted

    @property
    def n_rows(self) -> int:
        """The number of linear predictors."""
        return self.sums.shape[1]

    @property
    def n_arguments(self) -> int:
        """The number of linear predictors and long sums together."""
        return sum(self.sums.shape)

    @classmethod
    def none(cls, n_rows: int) -> "Coupling":
        """Return the pattern of a diagonal Hessian in `n_rows` linear predictors."""
        empty = sparse.csr_array((0, n_rows), dtype=bool)
        return cls(empty, empty)

    def with_joint(self, sets: sparse.csr_array) -> "Coupling":
        """Return this pattern, with the posterior covariances within `sets` made available too."""
        return replace(self, joint=sets)

    @cached_property
    def sum_of_entry(self) -> np.ndarray:
        """The index of the sum to which each stored entry of the sums' Jacobian belongs."""
        return owners(self.sums)

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The later and the earlier argument of each off-diagonal value, in sorted order."""
        lower = sparse.tril(self.nonlinear.T @ self.nonlinear, -1, format="csr").sorted_indices()
        return owners(lower), lower.indices.astype(np.int64)

    @cached_property
    def is_alone(self) -> np.ndarray:
        """Whether each linear predictor is in no long sum, and has no mixed second derivative."""
        joined = np.concatenate([*self.pairs, self.sums.indices])
        return np.bincount(joined, minlength=self.n_arguments)[: self.n_rows] == 0

    @cached_property
    def blocks(self) -> list[BlockStack]:
        """The dense blocks, by size, whose sum is the Hessian apart from some of its diagonal."""
        sets, count = self.nonlinear, self.n_arguments
        if self.joint is not None:
            sets = maximal(sparse.vstack([sets, self.joint], format="csr"))
        keys = np.append(self.pairs[0] * count + self.pairs[1], count**2)
        found = []
        for _, members in by_size(sets):
            i, j = members[:, :, None], members[:, None]
            wanted = np.maximum(i, j) * count + np.minimum(i, j)
            places = np.searchsorted(keys, wanted)
            stored = (i == j) | (keys[places] == wanted)
            found.append((members, np.where(i == j, i, count + places) * stored, stored))
        uses = np.zeros(count + len(keys))
        for _, slots, stored in found:
            np.add.at(uses, slots[np.tril(stored)], 1)
        return [BlockStack(x, at, stored / np.maximum(uses[at], 1)) for x, at, stored in found]

    @cached_property
    def memberships(self) -> np.ndarray:
        """The number of the Hessian's dense blocks that contain each predictor or long sum."""
        members = np.concatenate([np.zeros(0, int), *(x.members.ravel() for x in self.blocks)])
        return np.bincount(members, minlength=self.n_arguments)

    @cached_property
    def rotation(self) -> sparse.csr_array:
        """The pattern of the matrix whose rows are the eigenvectors of all the dense blocks."""
        rows, columns, first = [np.zeros(0, int)], [np.zeros(0, int)], 0
        for members, slots, _ in self.blocks:
            rows.append(first + np.repeat(np.arange(members.size), members.shape[1]))
            columns.append(np.broadcast_to(members[:, None], slots.shape).ravel())
            first += members.size
        return sets_from(np.concatenate(rows), np.concatenate(columns), (first, self.n_arguments))
