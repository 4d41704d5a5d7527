"""The fast fit."""

import time
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_demf.checks import positive, whole
from pymc_demf.inference import results
from pymc_demf.inference.importance import importance_sample, resample
from pymc_demf.inference.integral import Integral
from pymc_demf.inference.latents import FIELD_MEMORY, KNOWN_MODES_BYTES, complete, latent_draws
from pymc_demf.inference.optimise import Peak, find_peak
from pymc_demf.inference.reliability import assess
from pymc_demf.inference.target import Target
from pymc_demf.ops.compat import from_groups, groups_of

# The default number of proposals spends about this many flops.
_BUDGET = 3.5e11


def fit(
    model: Any = None,
    draws: int = 1000,
    random_seed: Any = None,
    *,
    proposals: int | None = None,
    field_memory: float = FIELD_MEMORY,
    progressbar: bool = True,
) -> Any:
    """Fit a model by integrating out its fields, and the Normal coefficients beside them.

    It finds the mode of the remaining parameters, weighs points around it by Pareto-smoothed
    importance sampling, and draws the fields and coefficients given each. The integral is exact
    for Gaussian data, and otherwise a Laplace approximation whose value and mean are corrected.

    Parameters
    ----------
    model : pm.Model, optional
        By default the model in context.
    draws : int
    random_seed : int or Generator, optional
    proposals : int, optional
        How many points to weigh in a round; draws of the parameters repeat these points. By
        default 128 to 1024, by their cost.
    field_memory : float
        Bytes. Draws of the fields that would take more are redrawn whenever they are read.
    progressbar : bool

    Returns
    -------
    What `pm.sample` returns, with one chain. `sample_stats.attrs` holds the diagnostics:
    `pareto_k` (good below 0.7), `importance_ess`, `converged`, and `laplace_bias`, how many
    posterior sds the correction moved a parameter (prefer NUTS above 1). Each warns when it is bad.
    """
    began, rng = time.perf_counter(), np.random.default_rng(random_seed)
    model = pm.modelcontext(model)
    draws = whole(draws, "draws")
    proposals = None if proposals is None else whole(proposals, "proposals", least=32)
    field_memory = positive(field_memory, "field_memory", or_zero=True)
    with results.progress(progressbar) as steps:
        steps.stage("Finding the mode")
        integral = Integral(model, with_coefficients=True)
        target = Target(integral)
        peak = _peak(target, steps)
        count = proposals or _default_proposals(integral, len(peak.mode))
        steps.stage("Weighing points around it", count + 4 * len(peak.mode) + 2)
        density = _Corrected(integral, target, peak, steps)
        found = importance_sample(density, peak, count, rng)

        chosen = resample(found.weights, draws, rng)
        values = {i: target.values(found.points[i]) for i in np.unique(chosen)}
        samples = {"chain": [0], "draw": np.arange(draws)}
        arrays = {
            n: np.array([[values[i][k] for i in chosen]]) for k, n in enumerate(integral.names)
        }
        known = results.labelled(model, arrays, samples)
        latents = latent_draws(integral, known, int(rng.integers(2**63)))
        for draw, point in enumerate(found.points[chosen]):
            if mode := density.modes.get(point.tobytes()):
                latents.known[draw] = mode
        posterior = complete(latents, known, field_memory, rng, steps)

    posterior = posterior[[x.name for x in model.unobserved_RVs]]
    posterior.attrs |= {"inference_library": "pymc_demf"}
    stats = results.labelled(model, {"lp": found.logp[chosen][None]}, samples)
    corrections = np.array([density.corrections[x.tobytes()] for x in found.points])
    stats.attrs = assess(target, peak, found, corrections)
    stats.attrs["sampling_time"] = time.perf_counter() - began
    return from_groups({"posterior": posterior, "sample_stats": stats} | results.data_groups(model))


def _peak(target: Target, steps: results.Steps) -> Peak:
    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        steps.advance()
        return target.logp_and_gradient(x)

    if not np.isfinite(target.logp_and_gradient(target.start)[0]):
        raise RuntimeError(
            f"`fit` cannot start: at the initial values, {target.failure}. The likelihood must be "
            "smooth in the field. Check the data and the link function with model.debug(), "
            "set `initval` on the parameters, or use pm.sample()."
        )
    return find_peak(density, target.start, target.bounded)


def _default_proposals(integral: Integral, n_parameters: int) -> int:
    affordable = np.clip(np.floor(np.log2(_BUDGET / integral.flops)), 7, 10)
    return int(2 ** max(affordable, np.ceil(np.log2(24 * n_parameters + 1))))


class _Corrected:
    """The target with Laplace's error taken out. It keeps each point's mode for the draws."""

    def __init__(
        self, integral: Integral, target: Target, peak: Peak, steps: results.Steps
    ) -> None:
        self._integral, self._target, self._steps = integral, target, steps
        self._peak, self._peak_eta = peak, integral.mode(target.values(peak.mode)).eta
        self.corrections: dict[bytes, float] = {}
        self.modes: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def _guess(self, x: np.ndarray) -> np.ndarray:
        """The predictors at the mode, linear in x through the first points that were weighed."""
        first = list(islice(self.modes.items(), 4 * len(x) + 2))
        if len(first) < 2 * len(x) or not len(x):
            return self._peak_eta
        moves = np.array([x, *(np.frombuffer(key) for key, _ in first)]) - self._peak.mode
        z = np.linalg.solve(self._peak.root, moves.T)
        shares = np.linalg.lstsq(z[:, 1:], z[:, 0])[0]
        return self._peak_eta + shares @ [eta - self._peak_eta for _, (eta, _) in first]

    def __call__(self, x: np.ndarray) -> float:
        self._steps.advance()
        if not np.isfinite(value := self._target.logp(x, self._guess(x))):
            return value
        values, key = self._target.values(x), x.tobytes()
        self.corrections[key] = correction = self._integral.correction(values)
        if 2 * len(self.modes) * self._peak_eta.nbytes < KNOWN_MODES_BYTES:
            mode = self._integral.mode(values)
            self.modes[key] = mode.eta, mode.skew
        return value + correction if np.isfinite(correction) else -np.inf


def starting_values(idata: Any, model: Any = None) -> dict[str, np.ndarray]:
    """One typical draw of a fit, as `initvals` for `pm.sample` or `start` for `pm.fit`.

    It is the draw whose scalar parameters lie nearest their medians. A draw suits a sampler better
    than a mean, whose field would be too smooth.

    Parameters
    ----------
    idata : the result of `fit`
    model : pm.Model, optional
        The model to be started, original or marginal. By default the model in context.
    """
    posterior = groups_of(idata)["posterior"]
    names = [rv.name for rv in pm.modelcontext(model).free_RVs if rv.name in posterior]
    distance = xr.zeros_like(posterior["chain"] * posterior["draw"], dtype=float)
    for name in names:
        if posterior[name].ndim == 2:
            ranks = posterior[name].values.argsort(axis=None).argsort()
            distance += np.square(ranks / len(ranks) - 0.5).reshape(distance.shape)
    chain, draw = np.unravel_index(distance.values.argmin(), distance.shape)
    return {name: posterior[name].isel(chain=chain, draw=draw).values for name in names}
