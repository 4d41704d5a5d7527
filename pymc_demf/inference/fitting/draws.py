"""Drawing the parameters from an exploration, and planning which factorisations the terms need."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from pymc_demf.inference.fitting.evaluations import Evaluations
from pymc_demf.inference.fitting.explore import Exploration
from pymc_demf.inference.marginal.latents import LatentDraws, latent_draws
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.inference.marginal.posterior import MarginalPosterior
from pymc_demf.inference.marginal.sharing import Guesses, Landmark, choose_anchors, share
from pymc_demf.inference.surrogate.density import Surrogate
from pymc_demf.inference.surrogate.spline import spline_weights
from pymc_demf.results.draws import SAMPLE_DIMS
from pymc_demf.results.labels import labelled
from pymc_demf.results.progress import log
from pymc_demf.results.weights import resample

# The flops to spend on anchors; and on giving each draw its own, where they cannot be shared.
_FOR_ANCHORS, _FOR_EVERY_DRAW = 1e10, 3e12
# Parameters whose logs differ by this much give the terms all but the same covariance.
_CLOSE = 0.04


def draw_parameters(
    model: pm.Model,
    posterior: MarginalPosterior,
    evaluations: Evaluations,
    found: Exploration,
    count: int,
    rng: np.random.Generator,
) -> tuple[xr.Dataset, np.ndarray, LatentDraws]:
    """One chain of the parameters, its log-density, and the terms' draws that go with it."""
    marginal, sharing = posterior.marginal, None
    if found.surrogate is None:
        chosen = resample(found.weighted.weights, count, rng)
        points, logp = found.weighted.points[chosen], found.weighted.logp[chosen]
    else:
        points = found.surrogate.draw(count, rng)[0]
        scaled = _as_they_matter(points, posterior.hyperprior.bounded)
        anchors = choose_anchors(scaled, number_of_anchors(marginal, scaled.std(axis=0).max()))
        guesses, landmarks = interpolation(evaluations, found.surrogate, points)
        values = list(map(posterior.hyperprior.values, found.surrogate.nodes))
        sharing = share(marginal, values, landmarks, guesses, anchors)
        if sharing is None and count * marginal.flops > _FOR_EVERY_DRAW:
            distinct = max(int(_FOR_EVERY_DRAW / marginal.flops), 32)
            points = points[np.sort(choose_anchors(scaled, distinct))]
            log.info(f"The parameters change the design, so the draws repeat {distinct} points.")
        logp = found.surrogate(points)
    known = as_chains(model, posterior, points[None])
    latents = latent_draws(marginal, known, int(rng.integers(2**63)))
    return known, logp, replace(latents, cache=evaluations.cache, sharing=sharing)


def as_chains(model: pm.Model, posterior: MarginalPosterior, points: np.ndarray) -> xr.Dataset:
    """Unconstrained points (chain, draw, coordinate) as the model's parameters."""
    samples, names = points.shape[:2], posterior.marginal.model.hyperparameters.names
    values = map(posterior.hyperprior.values, np.concatenate(points))
    by_name = zip(names, map(np.array, zip(*values, strict=True)), strict=True)
    arrays = {name: x.reshape(samples + x.shape[1:]) for name, x in by_name}
    return labelled(model, arrays, dict(zip(SAMPLE_DIMS, map(np.arange, samples), strict=True)))


def number_of_anchors(marginal: MarginalLikelihood, widest: float) -> int:
    """As many as are affordable, and as a parameter whose log has the sd `widest` needs."""
    return int(np.clip((widest / _CLOSE) ** 2, 1, np.clip(_FOR_ANCHORS / marginal.flops, 16, 64)))


def _as_they_matter(points: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Scales matter by their logs. What has a unit is mostly a location, and matters less."""
    return points * np.where(bounded, 1, 0.15 / np.maximum(points.std(axis=0), 1e-300))


def interpolation(
    evaluations: Evaluations, surrogate: Surrogate, points: np.ndarray
) -> tuple[Guesses, list[Landmark]]:
    """The landmarks at the surrogate's nodes, and the way from them to these points."""
    weights = spline_weights(
        *(surrogate.transform.forward(x)[0] for x in (surrogate.nodes, points))
    )
    landmarks = evaluations.landmarks(surrogate.nodes)
    return Guesses.of(landmarks, weights), landmarks
