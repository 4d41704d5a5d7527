"""A block-tridiagonal matrix A, swept from one end, or from both at once if its blocks are large.

Each sweep is an arm that ends in the same block, the joint. The second arm holds its blocks in
reverse order, with zeros for the joint's own values, and with a short block filled by the identity.
The arms depend on the matrix alone, so that threads change no result.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.linalg import sweep, threads
from pymc_demf.linalg.lapack import inverse_root, lauum, symm

# Smaller blocks are swept before a second thread has started.
SMALLEST_TWO_ENDED = 200


class SweepPlan(NamedTuple):
    """A's lower triangle in compressed rows, and its arms."""

    starts: np.ndarray
    columns: np.ndarray
    arms: list[sweep.ArmPlan]
    joint: slice  # its rows
    places: np.ndarray  # of the later rows, in the second arm
    take: np.ndarray  # that arm's values, among those of the later rows, a 1 and a 0

    @property
    def later_values(self) -> slice:
        return slice(self.starts[self.joint.stop], self.starts[-1])


class SweepFactor(NamedTuple):
    """What the sweeps keep, and the joint's block of the inverse."""

    arms: list[tuple[sweep.ArmPlan, np.ndarray, np.ndarray]]  # with their values and inverses
    joint: np.ndarray  # the lower triangle of its block of A⁻¹


def analyse(starts: np.ndarray, columns: np.ndarray, size: int) -> SweepPlan:
    """Plan for compressed rows with sorted columns, none of them empty."""
    n, none = len(starts) - 1, np.empty(0, dtype=int)
    last = (n - 1) // size
    if size < SMALLEST_TWO_ENDED or last < 2:
        arm = sweep.analyse(starts, columns, size)
        return SweepPlan(starts, columns, [arm], slice(last * size, n), none, none)

    def placed(rows: np.ndarray) -> np.ndarray:
        return (last - rows // size) * size + rows % size

    joint = slice(last // 2 * size, (last // 2 + 1) * size)
    first = sweep.analyse(starts[: joint.stop + 1], columns[: starts[joint.stop]], size)
    places = placed(np.arange(joint.stop, n))
    i, j = np.repeat(places, np.diff(starts[joint.stop :])), placed(columns[starts[joint.stop] :])
    added = placed(np.r_[n : (last + 1) * size, joint])
    numbers = np.append(np.arange(len(i)), len(i) + (added >= size))
    turned = sparse.csr_array(
        (numbers, (np.append(np.maximum(i, j), added), np.append(np.minimum(i, j), added)))
    )
    second = sweep.analyse(turned.indptr.astype(np.int64), turned.indices.astype(np.int32), size)
    return SweepPlan(starts, columns, [first, second], joint, places, turned.data)


def factorise(plan: SweepPlan, values: np.ndarray) -> tuple[SweepFactor, float]:
    """The factor, and the log-determinant, which is NaN unless A is positive definite."""
    own = values, np.append(values[plan.later_values], [1, 0])[plan.take]
    arms = [(arm, x, np.empty(sweep.storage(arm))) for arm, x in zip(plan.arms, own, strict=False)]
    swept = threads.side_by_side(lambda arm: sweep.factorise(*arm), arms)
    joint = np.add.reduce([np.tril(schur) for schur, _ in swept])
    log_det = sum(part for _, part in swept) + inverse_root(joint)
    lauum(joint)
    return SweepFactor(arms, joint), log_det


def solve(plan: SweepPlan, factor: SweepFactor, x: np.ndarray) -> None:
    """x ← A⁻¹ x."""
    _two_passes(
        plan, factor, x, sweep.eliminate, lambda b: symm(1, factor.joint, 0, b.copy(), 0, b)
    )


def colour(plan: SweepPlan, factor: SweepFactor, x: np.ndarray) -> None:
    """White x ← a draw with covariance A⁻¹."""
    _two_passes(plan, factor, x, sweep.colour, lambda z: sweep.colour_block(factor.joint.copy(), z))


def _two_passes(
    plan: SweepPlan, factor: SweepFactor, x: np.ndarray, inwards: Callable, at_joint: Callable
) -> None:
    joint, later = x[plan.joint], x[plan.joint.stop :]
    turned = [np.zeros((len(arm.own_start), x.shape[1])) for arm in plan.arms[1:]]
    for part in turned:
        part[plan.places] = later
    tasks = [(*arm, part) for arm, part in zip(factor.arms, [x, *turned], strict=True)]
    threads.side_by_side(lambda task: inwards(*task), tasks)
    for part in turned:
        joint += part[-len(joint) :]
    at_joint(joint)
    for part in turned:
        part[-len(joint) :] = joint
    threads.side_by_side(lambda task: sweep.back_substitute(*task), tasks)
    for part in turned:
        part.take(plan.places, axis=0, out=later, mode="clip")


def selected_inverse(plan: SweepPlan, factor: SweepFactor, out: np.ndarray) -> None:
    """The entries of A⁻¹ where A has values, doubled off the diagonal; NaN if digits fail."""
    outs, later = (out, np.empty(len(plan.take))), out[plan.later_values]
    tasks = [(*arm, factor.joint, part) for arm, part in zip(factor.arms, outs, strict=False)]
    threads.side_by_side(lambda task: sweep.selected_inverse(*task), tasks)
    real = plan.take < len(later)
    later[plan.take[real]] = outs[1][real]
