"""The fast fit."""

import time
import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_demf.checks import positive, whole
from pymc_demf.inference import results
from pymc_demf.inference.importance import K_HAT_LIMIT, Weighted, importance_sample
from pymc_demf.inference.integral import Integral
from pymc_demf.inference.optimise import Peak, find_peak
from pymc_demf.inference.recover import FIELD_MEMORY, complete, latent_draws
from pymc_demf.inference.target import Target
from pymc_demf.ops.compat import from_groups, groups_of

# The default number of proposals spends about this many flops.
_BUDGET = 3.5e11
_BIAS_LIMIT = 0.5
_MODES_KEPT_BYTES = 2**28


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
    for Gaussian data, and otherwise a Laplace approximation with a mean corrected for skew.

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
    `pareto_k` (good below 0.7), `importance_ess`, `converged`, and `laplace_bias`, the estimated
    error of the approximation in posterior sds (prefer NUTS above 0.5). Each warns when it is bad.
    """
    began, model, rng = (
        time.perf_counter(),
        pm.modelcontext(model),
        np.random.default_rng(random_seed),
    )
    draws = whole(draws, "draws")
    proposals = None if proposals is None else whole(proposals, "proposals", least=32)
    positive(field_memory, "field_memory", or_zero=True)
    with results.progress(progressbar) as steps:
        steps.stage("Compiling, finding the mode")
        integral = Integral(model, with_coefficients=True)
        target = Target(integral)
        peak = _peak(target, steps)
        count = proposals or _default_proposals(integral, len(peak.mode))
        steps.stage("Weighing points around it", count + 2 * len(peak.mode))
        found, modes = _weigh(integral, target, peak, count, rng, steps)

        chosen = found.resample(draws, rng)
        values = {i: target.values(found.points[i]) for i in np.unique(chosen)}
        samples = {"chain": [0], "draw": np.arange(draws)}
        arrays = {
            n: np.array([[values[i][k] for i in chosen]]) for k, n in enumerate(integral.names)
        }
        known = results.labelled(model, arrays, samples)
        latents = latent_draws(integral, known, int(rng.integers(2**63)))
        for i, draw in zip(*np.unique(chosen, return_index=True), strict=True):
            if (eta := modes.get(found.points[i].tobytes())) is not None:
                latents.guesses[draw] = eta
        posterior, next_terms = complete(latents, known, field_memory, rng, steps)

    posterior = posterior[[x.name for x in model.unobserved_RVs]]
    posterior.attrs |= {"inference_library": "pymc_demf"}
    stats = results.labelled(model, {"lp": found.logp[chosen][None]}, samples)
    stats.attrs = _diagnose(target, peak, found, found.points[chosen], next_terms)
    stats.attrs["sampling_time"] = time.perf_counter() - began
    return from_groups({"posterior": posterior, "sample_stats": stats} | results.data_groups(model))


def _peak(target: Target, steps: results.Steps) -> Peak:
    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        steps.advance()
        return target.logp_and_gradient(x)

    if not np.isfinite(target.logp_and_gradient(target.start)[0]):
        raise RuntimeError(
            f"`fit` cannot start: at the initial values, {target.failure}. Check the data and the "
            "link function with model.debug(), set `initval` on the parameters, or use pm.sample()."
        )
    return find_peak(density, target.start, target.bounded)


def _default_proposals(integral: Integral, n_parameters: int) -> int:
    affordable = np.clip(np.floor(np.log2(_BUDGET / integral.flops)), 7, 10)
    return int(2 ** max(affordable, np.ceil(np.log2(24 * n_parameters + 1))))


def _weigh(
    integral: Integral,
    target: Target,
    peak: Peak,
    count: int,
    rng: np.random.Generator,
    steps: results.Steps,
) -> tuple[Weighted, dict[bytes, np.ndarray]]:
    """The weighted points, and the predictors' mode at each, from which the draws start again."""
    modes: dict[bytes, np.ndarray] = {}
    target.logp(peak.mode)
    centre = integral.mode(target.values(peak.mode)).eta

    def logp(x: np.ndarray) -> float:
        steps.advance()
        value = target.logp(x, centre)
        if np.isfinite(value) and len(modes) * centre.nbytes < _MODES_KEPT_BYTES:
            modes[x.tobytes()] = integral.mode(target.values(x)).eta
        return value

    return importance_sample(logp, peak, count, rng), modes


def _diagnose(
    target: Target, peak: Peak, found: Weighted, points: np.ndarray, next_terms: np.ndarray
) -> dict[str, Any]:
    """Report, and warn with a remedy.

    Were the next term of Laplace's expansion added to the log-density, a parameter's mean would
    move by its covariance with that term.
    """
    spread = np.maximum(points.std(axis=0), 1e-300)
    shifts = np.abs((next_terms - next_terms.mean()) @ (points - points[0])) / len(points) / spread
    bias = float(shifts.max(initial=0))
    results.log.info(
        f"Pareto k-hat {found.k_hat:.2f}; the {len(found.points)} weighted points count as "
        f"{found.ess:.0f}." + (f" Estimated Laplace bias {bias:.2f} sd." if bias else "")
    )
    problems = []
    if not peak.converged:
        problems.append(
            f"The optimiser found no clear mode, above all for '{target.labels[peak.flattest]}'. "
            "Give it a proper, tighter prior or an `initval`, or use pm.sample() on "
            "marginalize(model)." + (f" Along the way, {target.failure}." if target.failure else "")
        )
    if len(peak.mode) and not (found.k_hat <= K_HAT_LIMIT and found.ess >= 25):
        problems.append(
            f"The importance correction failed (k-hat {found.k_hat:.2f}, effective size "
            f"{found.ess:.0f}): the parameters' posterior is far from Gaussian. Raise `proposals`, "
            "or use pm.sample() on marginalize(model) and then recover."
        )
    if bias > _BIAS_LIMIT:
        problems.append(
            f"The Laplace approximation may misplace '{target.labels[shifts.argmax()]}' by about "
            f"{bias:.1f} posterior sd, as happens with sparse binary or count data. Prefer NUTS: "
            "pm.sample(initvals=pymc_demf.starting_values(idata))."
        )
    for problem in problems:
        warnings.warn(problem, UserWarning, stacklevel=3)
    return {
        "pareto_k": found.k_hat,
        "importance_ess": found.ess,
        "converged": int(peak.converged),
        "laplace_bias": bias,
    }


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
