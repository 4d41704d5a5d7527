"""Linear predictors that sum a field over many time knots, as running sums in a Kalman filter.

Such a predictor must have the form Σₜ pₜ aᵀxₜ, where xₜ is the field at knot t, a holds spatial
weights and p is a profile in time. Predictors with the same profile share one running sum of pₜ xₜ.
Time windows that do not overlap reuse the same *accumulator*, a part of the filter's state.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.solvers.interface import Design

# Linear predictors that span at most this many steps read lagged values in the state instead.
_MAX_LAG = 2


class Windows(NamedTuple):
    """The accumulators that hold one field's running sums over time in the Kalman filter's state.

    Each follows sₜ = carryₜ sₜ₋₁ + weightsₜ xₜ₋₁, where xₜ is the field at knot t.
    """

    carry: np.ndarray  # (knot, accumulator): 1 where the sum continues, and otherwise 0
    weights: np.ndarray  # (knot, accumulator): the weight of the previous knot's value
    entries: np.ndarray  # (entry,): the indices of the design's entries that read an accumulator
    accumulators: np.ndarray  # (entry,): the accumulator that each of them reads
    factors: np.ndarray  # (entry,): entries times these, summed over knots, give spatial weights


def find_windows(design: Design, number: int) -> Windows | None:
    """Plan the Kalman filter's running sums of field `number`, for predictors over many time knots.

    The result gives each sum's weights in time, and which entries of the design matrix use which
    sum. It is None if a predictor that spans more than two time steps is not a fixed profile in
    time multiplied by weights in space, since the filter cannot then represent it.
    """
    field, (member, knot, vertex), (first, last) = (
        design.fields[number],
        design.places,
        design.knot_spans,
    )
    in_window = (last - first > _MAX_LAG)[design.rows] & (knot < last[design.rows])
    entries = np.flatnonzero(in_window & (member == number) & (field.domain is not None))
    if not len(entries):
        none = np.zeros((field.n_knots, 0))
        return Windows(none, none, entries, entries, np.ones(0))
    if design.example is None:
        return None
    (rows, slots), rng = (
        np.unique(design.rows[entries], return_inverse=True),
        np.random.default_rng(0),
    )
    values, knot, vertex = design.example[entries], knot[entries], vertex[entries]

    def by_row(data: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
        """Return a sparse matrix of `width` columns, with a row for each predictor over many knots.

        `data` and `columns` give a value and a column for each selected design matrix entry of
        those linear predictors. Values that fall in the same cell are summed.
        """
        return sparse.csr_array((data, (slots, columns)), (len(rows), width))

    profiles = by_row(values * rng.uniform(1, 2, field.mesh.size)[vertex], knot, field.n_knots)
    signs = np.sign(profiles @ rng.uniform(1, 2, field.n_knots))
    profiles = (profiles * (signs / np.sqrt(profiles.power(2).sum(axis=1)))[:, None]).tocsr()
    factors = profiles[slots, knot]
    total = (
        by_row(values, knot * np.int64(field.mesh.size) + vertex, field.size).power(2).sum(axis=1)
    )
    explained = by_row(values * factors, vertex, field.mesh.size).power(2).sum(axis=1)
    if not np.allclose(explained, total, rtol=1e-14 * field.n_knots, atol=0):
        return None

    keys = np.column_stack(
        [first[rows], last[rows], np.round(profiles @ rng.random(field.n_knots), 11)]
    )
    distinct, examples, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    spans = distinct[:, :2].astype(int)
    accumulators = _assign_accumulators(spans)
    carry, weights = np.zeros((2, field.n_knots, accumulators.max() + 1))
    for (start, end), accumulator, row in zip(spans, accumulators, examples, strict=True):
        carry[start + 2 : end + 1, accumulator] = 1
        weights[start + 1 : end + 1, accumulator] = profiles[[row]].toarray()[0, start:end]
    return Windows(carry, weights, entries, accumulators[kinds.ravel()][slots], factors)


def _assign_accumulators(spans: np.ndarray) -> np.ndarray:
    """Return a storage slot's index for each time interval, so that overlapping intervals differ.

    `spans` holds each interval's first and last time knot, sorted by the first. Each takes the
    lowest slot that is free at its start.
    """
    ends: list[int] = []
    accumulators = []
    for start, end in spans:
        accumulators.append(next((i for i, last in enumerate(ends) if last <= start), len(ends)))
        ends[accumulators[-1] : accumulators[-1] + 1] = [end]
    return np.array(accumulators)
