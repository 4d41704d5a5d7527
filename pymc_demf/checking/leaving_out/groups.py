"""Taking whole groups of rows out of the posterior of the terms, at given parameters."""

from collections.abc import Hashable, Iterable, Mapping, Sized
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_demf.checking.hurdles import find_hurdle
from pymc_demf.checking.pointwise import Pointwise
from pymc_demf.checks import read_groups
from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction, LogLikelihood
from pymc_demf.gmrf.laplace.mode import ConditionalMode, find_mode
from pymc_demf.inference.analysis.likelihood import Likelihood
from pymc_demf.inference.marginal.latents import DrawBatch
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood

Groups: TypeAlias = Iterable[Hashable] | Mapping[str, Iterable[Hashable]]
# A group with up to this many rows of η is taken out by solves, and a larger one by factorising.
_SMALL, _COLUMNS, _FEW = 24, 128, 30


class Grouping(NamedTuple):
    """Which group each observation and each row of η is in, or −1."""

    rows: np.ndarray  # (predictor, observation): see `Pointwise.predictor_rows`
    of_observations: np.ndarray
    members: list[np.ndarray]  # each group's rows of η

    def flops(self, marginal: MarginalLikelihood) -> float:
        """Roughly, of `without_groups`."""
        return marginal.flops * (1 + sum(min(len(rows) / _SMALL, 1) for rows in self.members))


def grouping(groups: Groups, likelihood: Likelihood, pointwise: Pointwise) -> Grouping:
    """Labels may be given for all of a variable's rows, missing ones too; or for a hurdle's."""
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
        seen, length = likelihood.seen(name), len(given) if isinstance(given, Sized) else -1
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


def without_groups(groups: Grouping, marginal: MarginalLikelihood, batch: DrawBatch) -> np.ndarray:
    """As `Pointwise.without_each`, and a last part: the joint log-density of each one's group."""
    posterior = batch.posterior(marginal)
    pointwise, mode = Pointwise(marginal, batch.values, posterior), posterior.mode
    mean, variance, joint = mode.eta, np.zeros(len(mode.f)), np.zeros(len(groups.members) + 1)
    # Solves keep the weights of the whole posterior, which is exact only for Gaussian data.
    by_solves = posterior.separated is None and (marginal.is_exact or len(groups.members) > _FEW)
    small = [i for i, x in enumerate(groups.members) if len(x) <= _SMALL and by_solves]
    with marginal.threads():
        for start in range(
            0, len(small), step := _COLUMNS // max([1, *(len(groups.members[i]) for i in small)])
        ):
            some = small[start : start + step]
            for i, found in zip(
                some, _downdated(posterior, [groups.members[i] for i in some]), strict=True
            ):
                mean[groups.members[i]], variance[groups.members[i]], joint[i] = found
        likelihood = marginal.model.likelihood.given(batch.values)
        for i in sorted(set(range(len(groups.members))) - set(small)):
            mean[groups.members[i]], variance[groups.members[i]], joint[i] = _refactorised(
                marginal, mode, likelihood, groups.members[i]
            )
    joint[:-1] += np.bincount(groups.of_observations + 1, pointwise.at_mode, len(joint))[1:]
    logp = pointwise.under(groups.rows, mean, variance)
    return np.vstack(
        [logp, mean[groups.rows], variance[groups.rows], joint[groups.of_observations]]
    )


def _downdated(
    posterior: CorrectedPosterior, members: list[np.ndarray]
) -> Iterable[tuple[np.ndarray, np.ndarray, float]]:
    """Each group's mean and variances, from its covariance V; and its log-density less ℓ's."""
    mode, every = posterior.mode, np.concatenate(members)
    units = np.zeros((len(mode.f), len(every)))
    units[every, np.arange(len(every))] = 1
    covariances, first = mode.posterior.solve(units).rows, 0
    for rows in members:
        v, slope = covariances[rows, first : (first := first + len(rows))], mode.rows.gradient[rows]
        rest = np.eye(len(rows)) - v * mode.posterior.w[rows]
        without = np.linalg.solve(rest, v)
        moved = np.linalg.solve(
            rest, posterior.shift.rows[rows, 0] - v @ (slope + posterior.skew[rows])
        )
        yield (
            mode.eta[rows] + moved,
            np.diag(without),
            (np.linalg.slogdet(rest)[1] - slope @ without @ slope) / 2,
        )


def _refactorised(
    marginal: MarginalLikelihood,
    mode: ConditionalMode,
    likelihood: LikelihoodFunction,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The same by the mode of the other rows. The group's are held fixed, so add a constant."""
    kept, eta = np.ones(len(mode.f), dtype=bool), mode.eta
    kept[rows] = False

    def others(x: np.ndarray) -> LogLikelihood:
        total, *parts = likelihood(np.where(kept, x, eta))
        return LogLikelihood(total, *(part * kept for part in parts))

    start = eta if mode.is_worth_keeping else None
    found = CorrectedPosterior(
        find_mode(marginal.groups, mode.posterior.prior, others, start), others
    )
    mean = (
        found.mode.eta if marginal.is_exact else mode.posterior.prior.offset + found.mean.rows[:, 0]
    )
    return mean[rows], found.mode.posterior.variances[rows], mode.value - found.mode.value
