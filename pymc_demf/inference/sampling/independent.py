"""Metropolis-Hastings with independent proposals of the parameters and all the terms at once.

The parameters come from the surrogate, and the terms from their Gaussian given those. For Gaussian
data that is exact, and the weight is the marginal posterior over the surrogate. Otherwise several
draws of the terms are weighed by the exact likelihood, one is kept, and their mean weight counts
(Andrieu and Roberts, 2009). Either way the chain has the exact posterior as its target.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp, softmax

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.corrected import CorrectedPosterior
from pymc_demf.gmrf.solvers.posterior import Solution
from pymc_demf.inference.analysis.terms import split_by_term
from pymc_demf.inference.fitting.draws import as_chains
from pymc_demf.inference.marginal.completion import assemble
from pymc_demf.inference.marginal.likelihood import CachedMode, MarginalLikelihood
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.inference.marginal.sharing import Guesses
from pymc_demf.inference.surrogate.density import Surrogate
from pymc_demf.parallel.workers import Workers
from pymc_demf.results.progress import Progress

_TRIES, _PILOT = 12, 96
# The variance of one draw's log weight, beyond which a chain sticks. The first limit is for rows
# with little weight, such as presences, on which NUTS does well.
_NOISIEST_IF_WEAK, _NOISIEST, _WEAK = 0.5, 2.0, 0.5


class _Task(NamedTuple):
    x: np.ndarray
    guess: CachedMode | None
    seed: list[int]


def suits(posterior: MarginalPosterior, surrogate: Surrogate | None, x: np.ndarray) -> bool:
    """Whether the terms' Gaussian is near enough to their posterior, at x and in its tails."""
    if posterior.marginal.is_exact:
        return True
    rng = np.random.default_rng(0)
    for point in [x, *(surrogate.draw(3, rng)[0] if surrogate else ())]:
        values = posterior.hyperprior.values(point)
        latent = posterior.marginal.corrected(values)
        log_weights = _tried(posterior.marginal, values, latent, _PILOT, rng)[1]
        limit = _NOISIEST_IF_WEAK if latent.mode.rows.weight.mean() < _WEAK else _NOISIEST
        if latent.separated is not None or not log_weights.var() < limit:
            return False
    return True


def run_chains(
    model: pm.Model,
    workers: Workers[MarginalPosterior],
    points: np.ndarray,
    logq: np.ndarray,
    guess: Guesses,
    tune: int,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    """The posterior and its statistics, from proposals (chain, step, coordinate)."""
    posterior, seed = workers.shared, int(rng.integers(2**63))
    description, (chains, steps) = posterior.marginal.model, logq.shape
    shape = chains, steps - tune
    terms = {term.name: np.empty(shape + term.shape) for term in description.terms}
    kept, stats = (
        np.empty((*shape, points.shape[2])),
        {"lp": np.empty(shape), "accepted": np.empty(shape, bool)},
    )
    tasks = (_Task(x, guess(i), [seed, i]) for i, x in enumerate(np.concatenate(points)))
    progress.stage("Sampling", logq.size)
    for (chain, step), (logp, z) in zip(
        np.ndindex(chains, steps), workers.map(_propose, tasks), strict=True
    ):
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
        progress.advance()

    known = as_chains(model, posterior, kept)
    fields = {term.name: terms[term.name] for term in description.fields}
    block = (
        np.arange(chains * shape[1]),
        {name: x.reshape(-1, *x.shape[2:]) for name, x in terms.items()},
    )
    derivation = description.dependents.derivation(known, ())
    everything = assemble(model, description, known, fields, derivation, [block], seed)
    return everything, stats | {"diverging": np.zeros(shape, bool)}


def _propose(posterior: MarginalPosterior, task: _Task) -> tuple[float, np.ndarray]:
    """An unbiased estimate of the marginal posterior, as its log, and the terms that go with it."""
    marginal, rng = posterior.marginal, np.random.default_rng(task.seed)
    logp, _, failure = posterior.evaluate(task.x, False, task.guess and task.guess.eta)
    if failure:
        return -np.inf, np.empty(0)
    values = posterior.hyperprior.values(task.x)
    with marginal.threads():
        latent = marginal.corrected(values, task.guess)
        drawn, log_weights = _tried(
            marginal, values, latent, 1 if marginal.is_exact else _TRIES, rng
        )
        if not np.isfinite(total := logsumexp(log_weights)):
            return -np.inf, np.empty(0)
        chosen = drawn.column(rng.choice(len(log_weights), p=softmax(log_weights)))
        return logp + total - np.log(len(log_weights)), latent.mode.posterior.latent(chosen)


def _tried(
    marginal: MarginalLikelihood,
    values: Values,
    latent: CorrectedPosterior,
    count: int,
    rng: np.random.Generator,
) -> tuple[Solution, np.ndarray]:
    """Draws from the Gaussian moved by the skew, and their log weights over Laplace's value."""
    mode, gaussian, skew = latent.mode, latent.mode.posterior, latent.skew
    both = gaussian.solve(np.column_stack([gaussian.w * mode.f + mode.a, skew]))
    moved = gaussian.draw_from_noise(rng.standard_normal((gaussian.noise_size, count))).plus(
        both.column(1)
    )
    log_weights = np.zeros(count)
    if not marginal.is_exact:
        d, total = moved.rows, marginal.model.likelihood.total(values)
        rises = np.array([total(mode.eta + column) for column in d.T]) - mode.rows.total
        log_weights = (
            rises - (mode.a + skew) @ d + gaussian.w @ d**2 / 2 + skew @ both.rows[:, 1] / 2
        )
    return moved.plus(both.column(0)), np.where(np.isnan(log_weights), -np.inf, log_weights)
