"""Rows that sum a field over many knots, as running sums in a filter's state.

Such a row is Σₜ pₜ aᵀxₜ. Rows with one profile p share a running sum of pₜ xₜ, and windows that do
not overlap take turns in one *lane* of the state.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.solvers.interface import Design

# Rows that reach back no further than this read earlier values that the state holds.
_FEW_STEPS = 2


class Windows(NamedTuple):
    """A lane follows s_t = kept_t s_{t−1} + share_t x_{t−1}."""

    kept: np.ndarray  # (knot, lane)
    shares: np.ndarray  # (knot, lane)
    entries: np.ndarray  # of the design: those that are read through a lane
    lanes: np.ndarray  # (entry,)
    factors: np.ndarray  # (entry,): summed over the knots, the entries times these are a


def windows_of(design: Design, number: int) -> Windows | None:
    """Those of one field, or None if its long rows are not of that form."""
    field, (member, knot, vertex), (first, last) = (
        design.fields[number],
        design.places,
        design.knot_spans,
    )
    long = (last - first > _FEW_STEPS)[design.rows] & (knot < last[design.rows])
    entries = np.flatnonzero(long & (member == number) & (field.domain is not None))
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

    def by_row(weights: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
        return sparse.csr_array((weights, (slots, columns)), (len(rows), width))

    profiles = by_row(values * rng.uniform(1, 2, field.mesh.size)[vertex], knot, field.n_knots)
    signs = np.sign(profiles @ rng.uniform(1, 2, field.n_knots))
    profiles = (profiles * (signs / np.sqrt(profiles.power(2).sum(axis=1)))[:, None]).tocsr()
    factors = profiles[slots, knot]
    whole = (
        by_row(values, knot * np.int64(field.mesh.size) + vertex, field.size).power(2).sum(axis=1)
    )
    explained = by_row(values * factors, vertex, field.mesh.size).power(2).sum(axis=1)
    if not np.allclose(explained, whole, rtol=1e-14 * field.n_knots, atol=0):
        return None

    keys = np.column_stack(
        [first[rows], last[rows], np.round(profiles @ rng.random(field.n_knots), 11)]
    )
    distinct, examples, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    spans = distinct[:, :2].astype(int)
    lanes = _lanes(spans)
    kept, shares = np.zeros((2, field.n_knots, lanes.max() + 1))
    for (start, end), lane, row in zip(spans, lanes, examples, strict=True):
        kept[start + 2 : end + 1, lane] = 1
        shares[start + 1 : end + 1, lane] = profiles[[row]].toarray()[0, start:end]
    return Windows(kept, shares, entries, lanes[kinds.ravel()][slots], factors)


def _lanes(spans: np.ndarray) -> np.ndarray:
    """For windows in the order of their starts, the first lane that is free."""
    ends: list[int] = []
    lanes = []
    for start, end in spans:
        lanes.append(next((i for i, last in enumerate(ends) if last <= start), len(ends)))
        ends[lanes[-1] : lanes[-1] + 1] = [end]
    return np.array(lanes)
