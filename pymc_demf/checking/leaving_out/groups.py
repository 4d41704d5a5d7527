"""The removal of whole groups of observations from the latent field's conditional posterior."""

from collections.abc import Hashable, Iterable, Mapping, Sized
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_demf.checking.hurdles import find_hurdle
from pymc_demf.checking.pointwise import Pointwise
from pymc_demf.checks import read_groups
from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction, masked
from pymc_demf.gmrf.laplace.mode import ConditionalMode, find_mode
from pymc_demf.inference.analysis.likelihood import Likelihood
from pymc_demf.inference.drawing.latents import DrawBatch
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.inference.marginal.plan import Plan

Groups: TypeAlias = Iterable[Hashable] | Mapping[str, Iterable[Hashable]]
# A group with up to `_SMALL` linear predictors is removed by a low-rank downdate, in solves of
# `_COLUMNS` at a time, and a larger one by a new factorisation. For data that are not Gaussian,
# downdates are used only if there are more than `_FEW` groups.
_SMALL, _COLUMNS, _FEW = 24, 128, 30


class Grouping(NamedTuple):
    """The assignment of observations, and of their linear predictors, to groups to leave out."""

    rows: np.ndarray  # (predictor, observation): the result of `Pointwise.predictor_rows`
    of_observations: np.ndarray  # each observation's group index, or −1
    members: list[np.ndarray]  # the indices of each group's linear predictors

    def flops(self, plan: Plan) -> float:
        """Return the rough flops of leaving each group out in turn, at one hyperparameter draw."""
        return plan.cost.flops * (1 + sum(min(len(rows) / _SMALL, 1) for rows in self.members))


def grouping(groups: Groups, likelihood: Likelihood, pointwise: Pointwise) -> Grouping:
    """Return the assignment of observations to groups, from the user's labels `groups`.

    Labels may include those of missing observations, and a hurdle's amounts may take the labels of
    its presences. Raise ValueError if observations that share a linear predictor are in different
    groups. `likelihood` gives the observed variables, and `pointwise` each observation's position
    and linear predictors.
    """
    observed, hurdle = likelihood.observed, find_hurdle(likelihood.observed)
    labels = {}
    for name, data in observed.items():
        title = name.removesuffix("_observed")
        given = (
            groups.get(title, hurdle and groups.get(hurdle.presence))
            if isinstance(groups, Mapping)
            else groups
        )
        if given is None:
            raise ValueError(f"`groups` has no labels for the observed variable {title!r}.")
        count, kept = np.size(data), np.arange(np.size(data))
        seen, length = (
            likelihood.observed_mask(name),
            len(given) if isinstance(given, Sized) else -1,
        )
        if seen is not None and length == seen.size:
            count, kept = length, np.flatnonzero(seen)
        elif hurdle and name == hurdle.amount and length == len(observed[hurdle.presence]):
            count, kept = length, hurdle.rows
        codes, distinct = read_groups(
            np.asarray(given).ravel()
            if getattr(given, "shape", 0) == data.shape and data.ndim > 1
            else given,
            count,
            "groups",
        )
        labels[name] = distinct[codes[kept]]
    numbers = {
        label: i for i, label in enumerate(dict.fromkeys(x for own in labels.values() for x in own))
    }
    of_observations = np.full(len(pointwise.at_mode), -1)
    for name, view in pointwise.split(of_observations).items():
        if name in labels:
            view.flat = [numbers[x] for x in labels[name]]
    rows = pointwise.predictor_rows()
    pairs = np.unique(
        np.array([np.broadcast_to(of_observations, rows.shape)[rows >= 0], rows[rows >= 0]]), axis=1
    )
    if len(np.unique(pairs[1])) < pairs.shape[1]:
        raise ValueError(
            "`groups` separates observations that share one linear predictor. Keep those together."
        )
    return Grouping(
        rows,
        of_observations,
        np.split(pairs[1], np.searchsorted(pairs[0], np.arange(1, len(numbers)))),
    )


def without_groups(groups: Grouping, memo: LaplaceMemo, batch: DrawBatch) -> np.ndarray:
    """Return each observation's prediction without its group, at one draw of the hyperparameters.

    The rows of the result are its log predictive density, each of its linear predictors' means,
    each of their variances, and the joint log predictive density of its whole group. `groups`
    assigns the observations to groups, `batch` holds the draw, and `memo` computes the Laplace
    approximation there.
    """
    plan, posterior = memo.plan, batch.posterior(memo)
    pointwise, mode = Pointwise(plan, batch.values, posterior), posterior.mode
    mean, variance, joint = mode.eta, np.zeros(len(mode.f)), np.zeros(len(groups.members) + 1)
    # A downdate keeps the curvature at the full posterior's mode, so is exact only if Gaussian.
    by_solves = posterior.separated is None and (
        plan.model.is_quadratic or len(groups.members) > _FEW
    )
    small = [i for i, x in enumerate(groups.members) if len(x) <= _SMALL and by_solves]
    with plan.limit_blas():
        for start in range(
            0, len(small), step := _COLUMNS // max([1, *(len(groups.members[i]) for i in small)])
        ):
            some = small[start : start + step]
            for i, found in zip(
                some, _downdated(posterior, [groups.members[i] for i in some]), strict=True
            ):
                mean[groups.members[i]], variance[groups.members[i]], joint[i] = found
        likelihood = plan.model.likelihood.given(batch.values)
        for i in sorted(set(range(len(groups.members))) - set(small)):
            mean[groups.members[i]], variance[groups.members[i]], joint[i] = _refactorised(
                plan, mode, likelihood, groups.members[i]
            )
    joint[:-1] += np.bincount(groups.of_observations + 1, pointwise.at_mode, len(joint))[1:]
    logp = pointwise.predictive_logp(groups.rows, mean, variance)
    return np.vstack(
        [logp, mean[groups.rows], variance[groups.rows], joint[groups.of_observations]]
    )


def _downdated(
    posterior: CorrectedPosterior, members: list[np.ndarray]
) -> Iterable[tuple[np.ndarray, np.ndarray, float]]:
    """Yield each group's leave-group-out prediction, by a low-rank downdate of the `posterior`.

    `members` holds the indices of each group's linear predictors. Each result has those predictors'
    means and variances given the other groups, and the group's joint log predictive density minus
    its log-likelihood at the full posterior's mode.
    """
    mode, every = posterior.mode, np.concatenate(members)
    units = np.zeros((len(mode.f), len(every)))
    units[every, np.arange(len(every))] = 1
    covariances, first = mode.posterior.solve(units).rows, 0
    for rows in members:
        v, score = covariances[rows, first : (first := first + len(rows))], mode.rows.gradient[rows]
        rest = np.eye(len(rows)) - v * mode.posterior.w[rows]
        without = np.linalg.solve(rest, v)
        change = np.linalg.solve(
            rest, posterior.shift.rows[rows, 0] - v @ (score + posterior.skew[rows])
        )
        yield (
            mode.eta[rows] + change,
            np.diag(without),
            (np.linalg.slogdet(rest)[1] - score @ without @ score) / 2,
        )


def _refactorised(
    plan: Plan,
    mode: ConditionalMode,
    likelihood: LikelihoodFunction,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return one group's leave-group-out prediction, by finding the conditional mode without it.

    `rows` holds the indices of the group's linear predictors. The result is their means and
    variances, and the group's joint log predictive density minus its log-likelihood at the full
    posterior's `mode`. `plan` supplies the model and its solvers.
    """
    observed, eta = np.ones(len(mode.f), dtype=bool), mode.eta
    observed[rows] = False
    others = masked(likelihood, eta, observed)
    start = eta if mode.is_worth_keeping else None
    found = CorrectedPosterior(find_mode(plan.groups, mode.posterior.prior, others, start), others)
    mean = (
        found.mode.eta
        if plan.model.is_quadratic
        else mode.posterior.prior.offset + found.mean.rows[:, 0]
    )
    return mean[rows], found.mode.posterior.variances[rows], mode.value - found.mode.value
