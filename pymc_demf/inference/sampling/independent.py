"""Metropolis-Hastings with independent joint proposals of the hyperparameters and latent field.

The hyperparameters come from the surrogate, and the latent field from its Gaussian approximation
given them. For Gaussian data that approximation is exact, and the acceptance ratio compares the
marginal posterior with the surrogate. Otherwise several latent draws get importance weights from
the exact likelihood, one is kept, and their mean weight enters the ratio (Andrieu and Roberts,
2009). Either way the chain has the exact posterior as its target.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp, softmax

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.mode import LaplaceError
from pymc_demf.gmrf.solvers.posterior import Solution
from pymc_demf.inference.analysis.terms import split_by_term
from pymc_demf.inference.drawing.completion import assemble
from pymc_demf.inference.drawing.sharing import InterpolatedModes
from pymc_demf.inference.fitting.draws import as_chains
from pymc_demf.inference.marginal.laplace import LaplaceApproximation, SavedMode
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.inference.sampling.finishing import most_draws
from pymc_demf.inference.surrogate.density import Surrogate
from pymc_demf.parallel.workers import Workers
from pymc_demf.results.progress import Progress

_TRIES, _PILOT = 12, 96
# The variance of one draw's log importance weight, beyond which a chain sticks. The first limit is
# for data whose log-likelihood has a mean curvature below `_WEAK`, such as presences, on which NUTS
# does well.
_MAX_VARIANCE_IF_WEAK, _MAX_VARIANCE, _WEAK = 0.5, 2.0, 0.5


class _Task(NamedTuple):
    """A proposal of the hyperparameters, for which the latent field is to be proposed too."""

    values: Values
    log_prior: float
    guess: SavedMode | None  # of the conditional mode
    seed: list[int]


def would_mix(
    posterior: MarginalPosterior, memo: LaplaceMemo, surrogate: Surrogate | None, x: np.ndarray
) -> bool:
    """Return whether the latent field's Gaussian approximation is a good enough MCMC proposal.

    Its importance weights must be nearly equal at the unconstrained hyperparameters `x`, and at
    three draws from any `surrogate`, an approximation to their marginal `posterior`. `memo`
    computes the Gaussian approximations.
    """
    if posterior.plan.model.is_quadratic:
        return True
    rng = np.random.default_rng(0)
    points = [x, *(surrogate.draw(3, rng)[0] if surrogate else ())]
    return all(_has_even_weights(memo.at(posterior.hyperprior.values(x)), rng) for x in points)


def _has_even_weights(approximation: LaplaceApproximation, rng: np.random.Generator) -> bool:
    """Return whether draws from a Laplace approximation have nearly equal importance weights.

    The weights target the latent field's exact posterior. Return False too if a fixed effect has
    complete separation.
    """
    log_weights = _weighted_draws(approximation, _PILOT, rng)[1]
    weak = approximation.mode.rows.curvature.diagonal.mean() < _WEAK
    limit = _MAX_VARIANCE_IF_WEAK if weak else _MAX_VARIANCE
    return approximation.posterior.separated is None and bool(log_weights.var() < limit)


def run_chains(
    model: pm.Model,
    posterior: MarginalPosterior,
    workers: Workers[LaplaceMemo],
    points: np.ndarray,
    logq: np.ndarray,
    guess: InterpolatedModes,
    tune: int,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    """Run independence Metropolis-Hastings on the hyperparameters and latent field jointly.

    `points` (chain, step, coordinate) holds the proposed hyperparameters, and `logq` their proposal
    log-densities. The `workers` propose the latent field from its Gaussian approximation at each,
    starting from `guess` of its mode. Return the draws of all `model`'s variables after the first
    `tune` steps, and the statistics "lp", "accepted" and "diverging". After an interrupt, these
    are the draws so far.
    """
    hyperprior, seed = posterior.hyperprior, int(rng.integers(2**63))
    description, (chains, steps) = posterior.plan.model, logq.shape
    shape = chains, steps - tune
    terms = {term.name: np.empty(shape + term.shape) for term in description.terms}
    kept, stats = (
        np.empty((*shape, points.shape[2])),
        {"lp": np.empty(shape), "accepted": np.empty(shape, bool)},
    )
    tasks = (
        _Task(hyperprior.values(x), hyperprior.logp(x), guess(i), [seed, i])
        for i, x in enumerate(np.concatenate(points))
    )
    progress.stage("Sampling", logq.size)
    lengths = np.zeros(chains, int)
    try:
        proposed = zip(np.ndindex(chains, steps), workers.map(_propose, tasks), strict=True)
        for (chain, step), (logp, z) in proposed:
            if not step:
                log_weight, state = -np.inf, None
            accepted = logp - logq[chain, step] > log_weight - rng.exponential()
            if accepted:
                log_weight = logp - logq[chain, step]
                state = points[chain, step], logp, split_by_term(description.terms, z)
            if step >= tune:
                if state is None:
                    raise RuntimeError(
                        "No proposal has a finite density. Raise `tune`, or use pm.sample()."
                    )
                at = chain, step - tune
                kept[at], stats["lp"][at], stats["accepted"][at] = *state[:2], accepted
                for name, draws in terms.items():
                    draws[at] = state[2][name][0]
                lengths[chain] += 1
            progress.advance()
    except KeyboardInterrupt:
        whole, length = most_draws(lengths)
        shape, cut = (len(whole), length), np.s_[: len(whole), :length]
        kept = kept[cut]
        terms, stats = ({name: x[cut] for name, x in own.items()} for own in (terms, stats))

    known = as_chains(model, posterior, kept)
    fields = {term.name: terms[term.name] for term in description.fields}
    block = (
        np.arange(shape[0] * shape[1]),
        {name: x.reshape(-1, *x.shape[2:]) for name, x in terms.items()},
    )
    derivation = description.dependents.derivation(known, ())
    everything = assemble(model, description, known, fields, derivation, [block], seed)
    return everything, stats | {"diverging": np.zeros(shape, bool)}


def _propose(memo: LaplaceMemo, task: _Task) -> tuple[float, np.ndarray]:
    """Propose the latent field at the hyperparameters `task.values`, by importance resampling.

    The candidates come from the Gaussian approximation that `memo` computes. Return the log of an
    unbiased estimate of the hyperparameters' unnormalised posterior density, and the chosen latent
    values. On failure, return −inf and an empty array.
    """
    rng, failed = np.random.default_rng(task.seed), (-np.inf, np.empty(0))
    if not np.isfinite(task.log_prior):
        return failed
    try:
        approximation = memo.at(task.values, task.guess)
    except LaplaceError:
        return failed
    with memo.plan.limit_blas():
        count = 1 if memo.plan.model.is_quadratic else _TRIES
        drawn, log_weights = _weighted_draws(approximation, count, rng)
        if not np.isfinite(total := logsumexp(log_weights)):
            return failed
        chosen = drawn.column(rng.choice(count, p=softmax(log_weights)))
        logp = task.log_prior + approximation.value + total - np.log(count)
        return logp, approximation.mode.posterior.latent(chosen)


def _weighted_draws(
    approximation: LaplaceApproximation, count: int, rng: np.random.Generator
) -> tuple[Solution, np.ndarray]:
    """Return `count` draws of the latent field, and their log importance weights.

    The draws come from the Gaussian approximation, shifted for skewness. The mean weight estimates
    the ratio of the exact marginal likelihood to its Laplace approximation.
    """
    model, mode, skew = approximation.plan.model, approximation.mode, approximation.posterior.skew
    gaussian = mode.posterior
    both = gaussian.solve(np.column_stack([mode.working_response, skew]))
    noise = rng.standard_normal((gaussian.noise_size, count))
    from_mode = gaussian.draw_from_noise(noise).plus(both.column(1))
    log_weights = np.zeros(count)
    if not model.is_quadratic:
        d, total = from_mode.rows, model.likelihood.total(approximation.values)
        changes = np.array([total(mode.eta + column) for column in d.T]) - mode.rows.total
        quadratic = np.einsum("ij,ij->j", d, gaussian.curvature.times(d)) / 2
        log_weights = changes - (mode.a + skew) @ d + quadratic + skew @ both.rows[:, 1] / 2
    return from_mode.plus(both.column(0)), np.where(np.isnan(log_weights), -np.inf, log_weights)
