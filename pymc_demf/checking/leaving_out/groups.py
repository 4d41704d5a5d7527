"""The removal of whole groups of observations from the latent field's conditional posterior."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from pymc_demf.aliases import Values
from pymc_demf.checking.labelling import Labels, labels_by_variable
from pymc_demf.checking.observations import Observations
from pymc_demf.checking.pointwise import Moments, Pointwise
from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.local import Coordinates
from pymc_demf.gmrf.laplace.mode import find_mode
from pymc_demf.gmrf.solvers.curvature.sets import owners, sets_from
from pymc_demf.inference.marginal.plan import Plan

# A group with up to `_SMALL` linear predictors is removed by a low-rank downdate, in solves of
# `_COLUMNS` at a time, and a larger one by a new factorisation. For data that are not Gaussian,
# downdates are used only if there are more than `_FEW` groups.
_SMALL, _COLUMNS, _FEW = 24, 128, 30


class Grouping(NamedTuple):
    """The assignment of observations, and of their linear predictors, to groups to leave out."""

    of_observations: np.ndarray  # each observation's group index, or −1
    of_terms: np.ndarray  # the same for each of the likelihood's terms
    observations: list[np.ndarray]  # the indices of each group's observations
    members: list[np.ndarray]  # the sorted indices of the arguments that each group depends on
    labels: list[Hashable]  # each group's label, as the user gave it
    is_local: np.ndarray  # whether those are a few linear predictors that nothing else reads

    def flops(self, plan: Plan) -> float:
        """Return the rough flops of leaving each group out in turn, at one hyperparameter draw."""
        shares = np.where(self.is_local, [len(x) / _SMALL for x in self.members], 1)
        return plan.cost.flops * (1 + shares.sum())


def grouping(groups: Labels, observations: Observations) -> Grouping:
    """Return the assignment of `observations` to groups, from the user's labels `groups`.

    Labels may include those of missing observations, and a hurdle's amounts may take the labels of
    its presences.
    """
    graph, labels = (
        observations.model.likelihood.graph,
        labels_by_variable(groups, observations, "groups"),
    )
    numbers = {
        label: i for i, label in enumerate(dict.fromkeys(x for own in labels.values() for x in own))
    }
    of_observations, of_terms = (
        np.full(len(observations), -1),
        np.full(graph.term_reads.shape[0], -1),
    )
    for name, own in labels.items():
        codes = [numbers[x] for x in own]
        of_observations[observations.positions[name].ravel()] = codes
        if name in graph.term_slices:
            of_terms[graph.term_slices[name]] = codes
    chosen = np.flatnonzero(of_observations >= 0)
    within = sets_from(of_observations[chosen], chosen, (len(numbers), len(observations)))
    members = (within @ observations.reads).sorted_indices()
    # An argument is a group's own if no term outside that group reads it, not even through a sum.
    read, shape = graph.predictors_of(graph.term_reads), (len(numbers) + 1, members.shape[1])
    readers = sets_from(1 + of_terms[owners(read)], read.indices, shape).sum(axis=0)
    shared = (readers > 1) | (np.arange(len(readers)) >= observations.model.n_rows)
    is_local = ~(members @ shared) & (np.diff(members.indptr) <= _SMALL)
    lists = (np.split(x.indices, x.indptr[1:-1]) for x in (within, members))
    return Grouping(of_observations, of_terms, next(lists), next(lists), list(numbers), is_local)


def without_groups(
    groups: Grouping,
    observations: Observations,
    plan: Plan,
    values: Values,
    posterior: CorrectedPosterior,
    pointwise: Pointwise,
) -> tuple[Moments, np.ndarray]:
    """Leave out each of the `groups` of `observations` in turn, at the hyperparameter `values`.

    Return the moments of each observation's arguments without its group, and the joint log
    predictive density of its whole group. `posterior` is the latent field's given all the data,
    `pointwise` holds the densities there, and `plan` supplies the model's solvers.
    """
    mode, count, table = posterior.mode, len(groups.members), observations.arguments
    moments = Moments.zeros(observations)
    joint = np.bincount(groups.of_observations + 1, pointwise.at_mode, count + 1)[1:]
    # A downdate keeps the curvature at the full posterior's mode, so is exact only if Gaussian.
    by_solves = posterior.separated is None and (plan.model.is_quadratic or count > _FEW)
    small = np.flatnonzero(groups.is_local & by_solves)
    step = _COLUMNS // max([1, *(len(groups.members[i]) for i in small)])
    for some in (small[start : start + step] for start in range(0, len(small), step)):
        found = _downdated(posterior, [groups.members[i] for i in some])
        for i, (mean, covariance, change) in zip(some, found, strict=True):
            if len(mean):
                at = np.searchsorted(groups.members[i], table[rows := groups.observations[i]])
                moments.means[rows] = mean[at]
                moments.covariances[rows] = covariance[at[:, :, None], at[:, None]]
            joint[i] += change
    likelihood = plan.model.likelihood
    constant = mode.rows.total - likelihood.terms(values)(pointwise.coordinates.centre).sum()
    # The refits know nothing of the observations that depend on no latent term.
    apart = np.zeros(len(observations))
    for name in observations.positions.keys() - set(likelihood.graph.names):
        apart[observations.positions[name]] = pointwise.at_mode[observations.positions[name]]
    for i in np.setdiff1d(np.arange(count), small):
        others = likelihood.given(values, groups.of_terms != i)
        start = mode.eta if mode.is_worth_keeping else None
        refit = CorrectedPosterior(
            find_mode(plan.groups, mode.posterior.prior, others, start), others
        )
        at = np.maximum(table[rows := groups.observations[i]], 0)
        mean, scales = _mean_around(refit, pointwise.coordinates)
        moments.means[rows] = mean[at]
        moments.covariances[rows] = refit.mode.posterior.covariances(at)
        moments.covariances[rows] *= scales[at][:, None] * scales[at][..., None]
        joint[i] = mode.value - constant - refit.mode.value + apart[rows].sum()
    has_group = groups.of_observations >= 0
    return moments, np.where(has_group, joint[groups.of_observations], pointwise.at_mode)


def _downdated(
    posterior: CorrectedPosterior, members: list[np.ndarray]
) -> Iterable[tuple[np.ndarray, np.ndarray, float]]:
    """Yield each group's leave-group-out prediction, by a low-rank downdate of the `posterior`.

    `members` holds the indices of each group's linear predictors. Each result has those predictors'
    mean distances from the mode and their covariance, given the other groups. It also has the
    group's joint log predictive density minus its log-likelihood at the full posterior's mode.
    """
    mode, every = posterior.mode, np.concatenate(members)
    units = np.zeros((len(mode.f), len(every)))
    units[every, np.arange(len(every))] = 1
    covariances, weights = mode.posterior.solve(units).rows, mode.posterior.curvature.times(units)
    first = 0
    for rows in members:
        own = slice(first, first := first + len(rows))
        v, score = covariances[rows, own], mode.rows.gradient[rows]
        rest = np.eye(len(rows)) - v @ weights[rows, own]
        without = np.linalg.solve(rest, v)
        change = np.linalg.solve(
            rest, posterior.shift.rows[rows, 0] - v @ (score + posterior.skew[rows])
        )
        yield change, without, (np.linalg.slogdet(rest)[1] - score @ without @ score) / 2


def _mean_around(refit: CorrectedPosterior, target: Coordinates) -> tuple[np.ndarray, np.ndarray]:
    """Return the arguments' means under `refit`, as displacements from the centre of `target`.

    The second result holds the factor by which that change of coordinates scales each one's sd.
    """
    around, mode = refit.neighbourhood.coordinates, refit.mode
    mean = around.shift + around.offset
    if refit.separated is not None:
        mean[: len(mode.f)] = refit.mean.rows[:, 0] - mode.f
    return target.restated(mean, around)
