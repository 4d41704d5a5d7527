"""Operations on families of sets, each stored as the rows of a Boolean sparse matrix."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pymc_demf.linalg.compiling import kernel


def sets_from(rows: np.ndarray, members: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the family in which set `rows[i]` contains `members[i]`, with sorted members."""
    return sparse.csr_array((np.ones(len(rows), bool), (rows, members)), shape)


def sizes(sets: sparse.csr_array) -> np.ndarray:
    """Return the number of members of each set."""
    return np.diff(sets.indptr)


def owners(sets: sparse.csr_array) -> np.ndarray:
    """Return the index of the set to which each of the stored members `sets.indices` belongs."""
    return np.repeat(np.arange(sets.shape[0]), sizes(sets))


def by_size(sets: sparse.csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, for each positive size, the indices of the sets of that size and their members.

    The members have the shape (set, size), and increase along each row.
    """
    sets, counts = sets.sorted_indices(), sizes(sets)
    for size in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == size)
        yield rows, sets.indices[sets.indptr[rows, None] + np.arange(size)].astype(np.int64)


def split(sets: sparse.csr_array, labels: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Split each set by the `labels` of its members; return the pieces, and each one's origin."""
    stride = labels.max(initial=0) + 1
    keys, rows = np.unique(owners(sets) * stride + labels[sets.indices], return_inverse=True)
    return sets_from(rows, sets.indices, (len(keys), sets.shape[1])), keys // stride


def distinct(sets: sparse.csr_array) -> sparse.csr_array:
    """Return the family without its empty and its repeated sets."""
    kept = [rows[np.unique(x, axis=0, return_index=True)[1]] for rows, x in by_size(sets)]
    return sets[np.sort(np.concatenate([np.zeros(0, int), *kept]))]


def largest_superset(sets: sparse.csr_array, among: sparse.csr_array) -> np.ndarray:
    """Return, for each set, the index of the largest one in `among` that contains it.

    The index is −1 if there is none, or if the set is empty. `among` should have few repeats.
    """
    containing, own = among.T.tocsr(), owners(sets)
    # A superset must contain the set's rarest member, which leaves few candidates.
    order = np.lexsort((sizes(containing)[sets.indices], own))
    filled = np.flatnonzero(sizes(sets))
    pairs = containing[sets.indices[order[sets.indptr[filled]]]]
    inner, outer = filled[owners(pairs)], pairs.indices
    within = sizes(sets[inner].multiply(among[outer]).tocsr()) == sizes(sets)[inner]
    inner, outer = inner[within], outer[within]
    order = np.lexsort((outer, -sizes(among)[outer], inner))
    first = order[np.unique(inner[order], return_index=True)[1]]
    found = np.full(sets.shape[0], -1)
    found[inner[first]] = outer[first]
    return found


def maximal(sets: sparse.csr_array) -> sparse.csr_array:
    """Return, once each, the sets that are neither empty nor part of a larger one."""
    sets = distinct(sets)
    return sets[np.unique(largest_superset(sets, sets))]


def colour(rows: np.ndarray, members: np.ndarray, tags: np.ndarray, count: int) -> np.ndarray:
    """Return a greedy colouring of `count` sets, as a colour from 0 upwards for each.

    Set `rows[i]` contains `members[i]` with the non-negative label `tags[i]`. Two sets may have the
    same colour only if they give the same label to every member that they share.
    """
    order = np.argsort(rows, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(rows, minlength=count)))
    members, tags = (x[order].astype(np.int64) for x in (members, tags))
    return _colour(starts, members, tags, int(members.max(initial=0)) + 1)


@kernel
def _colour(starts: np.ndarray, members: np.ndarray, tags: np.ndarray, width: int) -> np.ndarray:
    """Return each set's colour, giving each colour in turn to all the sets that can still take it.

    Set i has the `members` and `tags` from `starts[i]` to `starts[i + 1]`. All members are below
    `width`.
    """
    left, current = len(starts) - 1, 0
    colours, claims = np.empty(left, np.int64), np.empty(width, np.int64)
    colours[:] = -1
    while left:
        claims[:] = -1
        for i in range(len(colours)):
            free = colours[i] < 0
            for k in range(starts[i], starts[i + 1] if free else 0):
                if claims[members[k]] >= 0 and claims[members[k]] != tags[k]:
                    free = False
                    break
            if free:
                colours[i], left = current, left - 1
                for k in range(starts[i], starts[i + 1]):
                    claims[members[k]] = tags[k]
        current += 1
    return colours
