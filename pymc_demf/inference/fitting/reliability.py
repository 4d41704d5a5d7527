"""The diagnostics and warnings that say whether a fit can be trusted."""

import warnings

import numpy as np
from scipy.special import softmax

from pymc_demf.inference.fitting.exploration.explore import Exploration
from pymc_demf.inference.fitting.exploration.importance import LEAST_ESS
from pymc_demf.inference.surrogate.learning import TARGET
from pymc_demf.results.progress import log
from pymc_demf.results.weights import K_HAT_LIMIT

_BIAS_LIMIT, _LEAST_SHARE = 1.0, 0.05


def assess(labels: np.ndarray, found: Exploration, failure: str) -> dict[str, float]:
    """Return the diagnostics of the approximate posterior `found`, and warn of each that is bad.

    They are `pareto_k`, `importance_ess`, `interpolation_error`, `converged`, and `laplace_bias`:
    the most sds by which correcting the Laplace approximation moved a hyperparameter's mean. The
    warnings use `labels`, the coordinates' names, and `failure`, why an evaluation last failed.
    """
    mode, sample, corrections = found.mode, found.sample, found.corrections
    centred = sample.points - sample.weights @ sample.points
    sds = np.maximum(np.sqrt(sample.weights @ centred**2), 1e-300)
    without = softmax(np.log(np.maximum(sample.weights, 1e-300)) - corrections)
    shifts = np.abs(without @ centred) / sds * corrections.any()
    bias = float(shifts.max(initial=0))
    note = f" Correcting the Laplace approximation moved a mean by {bias:.2f} sd." if bias else ""
    if found.surrogate:
        log.info(
            f"The hyperparameters' posterior was approximated from {len(found.surrogate.known.x)} "
            f"evaluations; the estimated error is {found.error:.2f} sd.{note}"
        )
    elif len(mode.point):
        log.info(
            f"Importance sampling with {len(sample.points)} points has an effective sample size of "
            f"{sample.ess:.0f} and a Pareto k-hat of {sample.k_hat:.2f}.{note}"
        )
    problems = []
    if not mode.converged:
        problems.append(
            f"The optimiser found no clear mode, above all for '{labels[mode.flattest]}'. "
            "Give it a proper, tighter prior or an `initval`, or use pm.sample() on "
            "marginalize(model)." + (f" Along the way, {failure}." if failure else "")
        )
    for coordinate, share in found.further_modes():
        if share > _LEAST_SHARE:
            problems.append(
                f"The posterior has a second mode, far off in '{labels[coordinate]}', with "
                f"about {share:.2g} times the mass of the one that was drawn from. Use a "
                "prior that chooses between them."
            )
    if found.error > 2 * TARGET:
        problems.append(
            f"The approximation to the hyperparameters' posterior has an estimated error of "
            f"{found.error:.2f} sd. For importance sampling instead, pass `proposals`; for exact "
            "draws, use pymc_demf.sample()."
        )
    if (
        len(mode.point)
        and not found.surrogate
        and not (sample.k_hat <= K_HAT_LIMIT and sample.ess >= LEAST_ESS)
    ):
        problems.append(
            f"The importance correction failed (k-hat {sample.k_hat:.2f}, effective sample size "
            f"{sample.ess:.0f}): the hyperparameters' posterior is far from Gaussian. Raise "
            "`proposals`, or use pymc_demf.sample(), or pm.sample() on marginalize(model)."
        )
    if bias > _BIAS_LIMIT:
        problems.append(
            f"The Laplace approximation misplaces '{labels[shifts.argmax()]}' by about "
            f"{bias:.1f} posterior sd, as happens with sparse binary or count data. So large an "
            "error is only partly corrected. Prefer pymc_demf.sample()."
        )
    for problem in problems:
        warnings.warn(problem, UserWarning, stacklevel=3)
    return {
        "pareto_k": sample.k_hat,
        "importance_ess": sample.ess,
        "interpolation_error": found.error,
        "converged": int(mode.converged),
        "laplace_bias": bias,
    }
