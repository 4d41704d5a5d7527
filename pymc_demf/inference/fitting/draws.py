"""A fit's draws of the hyperparameters, and the choice of the factorisations that they share."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from pymc_demf.inference.drawing.latents import LatentDraws, latent_draws
from pymc_demf.inference.drawing.sharing import (
    ConditionalScales,
    InterpolatedModes,
    Sharing,
    choose_references,
)
from pymc_demf.inference.fitting.exploration.evaluations import Evaluations
from pymc_demf.inference.fitting.exploration.explore import Exploration
from pymc_demf.inference.marginal.memo import LaplaceMemo
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.inference.surrogate.density import Surrogate
from pymc_demf.results.draws import SAMPLE_DIMS
from pymc_demf.results.labels import labelled
from pymc_demf.results.progress import log
from pymc_demf.results.weights import resample

# The flops to spend on a factorisation for each draw, if they cannot be shared.
_FOR_EVERY_DRAW = 3e12
# Hyperparameters whose logs differ by this much give the latent field almost the same covariance.
_CLOSE = 0.04
# Sharing may add this fraction to a linear predictor's variance, as judged from this many draws.
_MAX_DISTORTION, _JUDGED = 0.05, 16


def draw_hyperparameters(
    model: pm.Model,
    evaluations: Evaluations,
    found: Exploration,
    memo: LaplaceMemo,
    count: int,
    rng: np.random.Generator,
) -> tuple[xr.Dataset, np.ndarray, LatentDraws]:
    """Make `count` draws of the hyperparameters from `found`, an approximation to their posterior.

    Return them as one chain, their log-densities, and an object that draws the latent field at each
    on demand. That object uses `memo`, a cache of Laplace approximations, and reuses the latent
    means and modes that the fit stored in `evaluations`, and its last factorisation.
    """
    posterior, plan, sharing = evaluations.posterior, memo.plan, None
    if found.surrogate is None:
        chosen = resample(found.sample.weights, count, rng)
        points, logp = found.sample.points[chosen], found.sample.logp[chosen]
    else:
        points = found.surrogate.draw(count, rng)[0]
        scaled = _scaled_by_influence(points, posterior.hyperprior.is_transformed)
        references = choose_references(scaled, number_of_references(scaled.std(axis=0).max()))
        sharing = _share(evaluations, found.surrogate, points, references)
        if sharing is None and count * plan.cost.flops > _FOR_EVERY_DRAW:
            distinct = max(int(_FOR_EVERY_DRAW / plan.cost.flops), 32)
            points = points[np.sort(choose_references(scaled, distinct))]
            log.info(
                "The hyperparameters change the design matrix, so draws cannot share "
                f"factorisations. To save time, they repeat {distinct} distinct values."
            )
        logp = found.surrogate(points)
    memo.remember(latest := evaluations.take_latest())
    chain = as_chains(model, posterior, points[None])
    latents = latent_draws(memo, chain, int(rng.integers(2**63)))
    if not found.surrogate:
        saved = list(map(evaluations.saved, found.sample.points))
        latents = replace(latents, saved=[saved[i] for i in chosen])
    start = latest.next_start if latest else None
    return chain, logp, replace(latents, sharing=sharing, start=start)


def as_chains(model: pm.Model, posterior: MarginalPosterior, points: np.ndarray) -> xr.Dataset:
    """Return unconstrained hyperparameter `points` as a Dataset of draws on their natural scales.

    `points` has the shape (chain, draw, coordinate). `posterior` supplies the transforms, and
    `model` the dimensions' labels.
    """
    samples, names = points.shape[:2], posterior.plan.model.hyperparameters.names
    values = map(posterior.hyperprior.values, np.concatenate(points))
    by_name = zip(names, map(np.array, zip(*values, strict=True)), strict=True)
    arrays = {name: x.reshape(samples + x.shape[1:]) for name, x in by_name}
    return labelled(model, arrays, dict(zip(SAMPLE_DIMS, map(np.arange, samples), strict=True)))


def number_of_references(widest: float) -> int:
    """Return at how many hyperparameter draws, 1 to 64, to factorise the latent field's precision.

    The other draws reuse those factorisations. The number grows with `widest`, the largest
    posterior sd of a log hyperparameter.
    """
    return int(np.clip((widest / _CLOSE) ** 2, 1, np.clip(32 * widest, 16, 64)))


def _scaled_by_influence(points: np.ndarray, is_transformed: np.ndarray) -> np.ndarray:
    """Rescale hyperparameter draws so that distance reflects change in the latent covariance.

    The `is_transformed` coordinates, which are logs or logits, are unchanged. The others are mostly
    locations, which matter less, and are given an sd of 0.15.
    """
    return points * np.where(is_transformed, 1, 0.15 / np.maximum(points.std(axis=0), 1e-300))


def interpolated_modes(
    evaluations: Evaluations, surrogate: Surrogate, points: np.ndarray
) -> InterpolatedModes:
    """Return guesses of the latent field's conditional mode at the hyperparameters `points`.

    They interpolate the modes that `evaluations` saved at the design points of `surrogate`, the
    interpolant of the hyperparameters' posterior.
    """
    modes = [evaluations.saved(x).mode for x in surrogate.nodes]
    return InterpolatedModes.of(modes, surrogate.interpolation_weights(points))


def _share(
    evaluations: Evaluations, surrogate: Surrogate, points: np.ndarray, references: np.ndarray
) -> Sharing | None:
    """Return what is needed to draw the latent field at many `points` from a few factorisations.

    Each row of `points` is a hyperparameter draw, and `references` indexes the draw whose
    factorised precision it reuses. Its latent mean is interpolated from those in `evaluations` at
    the design points of `surrogate`. Return None if the hyperparameters change the design matrix
    so much that another draw's deviation would distort the linear predictors.
    """
    posterior, nodes, scales = evaluations.posterior, surrogate.nodes, None
    model, means = posterior.plan.model, evaluations.latent_means(nodes)
    if model.prior.design_varies or model.prior.diagonal_precision_varies:
        values = list(map(posterior.hyperprior.values, nodes))
        # A quadratic log-likelihood has the same curvature everywhere.
        eta = np.zeros(model.n_rows) if model.is_quadratic else evaluations.predictors(nodes[0])
        scales = ConditionalScales(model, values[0], eta)
        if model.prior.design_varies and not (
            all(map(scales.keep_signs_at, values))
            and _distortion(evaluations, scales, nodes[0], points, references) < _MAX_DISTORTION
        ):
            return None
        means /= list(map(scales, values))
    return Sharing(references, interpolated_modes(evaluations, surrogate, points), means, scales)


def _distortion(
    evaluations: Evaluations,
    scales: ConditionalScales,
    centre: np.ndarray,
    points: np.ndarray,
    references: np.ndarray,
) -> float:
    """Return the greatest fraction by which sharing would raise a linear predictor's variance.

    The latent deviations for the draws `points` suit the design matrices at their `references`,
    but are multiplied by their own. The variances are those given the hyperparameters `centre`.
    """
    values, gaussian, added = evaluations.posterior.hyperprior.values, None, 0.0
    size = np.abs(scales.design(values(centre)).data).max(initial=0)
    for own, reference in zip(points[:_JUDGED], references, strict=False):
        change = scales.design(values(own)) - scales.design(values(points[reference]))
        if np.abs(change.data).max(initial=0) <= 1e-8 * size:
            continue
        if gaussian is None:
            gaussian = evaluations.approximation_at(centre).mode.posterior
            noise = np.random.default_rng(0).standard_normal((gaussian.noise_size, _JUDGED))
            deviations = gaussian.latent(gaussian.draw_from_noise(noise)).T
        added += np.square(change @ deviations).mean(axis=1) / _JUDGED
    return float(np.max(added / np.maximum(gaussian.variances, 1e-300))) if gaussian else 0.0
