"""Whether a fit can be trusted."""

import warnings

import numpy as np
from scipy.special import softmax

from pymc_demf.inference.fitting.explore import TOLERANCE, Exploration
from pymc_demf.results.progress import log
from pymc_demf.results.weights import K_HAT_LIMIT

_BIAS_LIMIT = 1.0


def assess(labels: np.ndarray, found: Exploration, failure: str) -> dict[str, float]:
    """The fit's diagnostics, with a warning and a remedy for each that is bad.

    The bias is how far the corrections moved a mean, in sds. `labels` names the coordinates.
    """
    peak, weighted, corrections = found.peak, found.weighted, found.corrections
    centred = weighted.points - weighted.weights @ weighted.points
    sds = np.maximum(np.sqrt(weighted.weights @ centred**2), 1e-300)
    without = softmax(np.log(np.maximum(weighted.weights, 1e-300)) - corrections)
    shifts = np.abs(without @ centred) / sds * corrections.any()
    bias = float(shifts.max(initial=0))
    note = f" Corrected a Laplace bias of {bias:.2f} sd." if bias else ""
    if found.surrogate:
        count = len(found.surrogate.known.x)
        log.info(
            f"Interpolated between {count} points, of which the last moved it by "
            f"{found.error:.2f} sd.{note}"
        )
    elif len(peak.mode):
        log.info(
            f"Pareto k-hat {weighted.k_hat:.2f}; the {len(weighted.points)} weighted points "
            f"count as {weighted.ess:.0f}.{note}"
        )
    problems = []
    if not peak.converged:
        problems.append(
            f"The optimiser found no clear mode, above all for '{labels[peak.flattest]}'. "
            "Give it a proper, tighter prior or an `initval`, or use pm.sample() on "
            "marginalize(model)." + (f" Along the way, {failure}." if failure else "")
        )
    for less, other in found.lower_peaks:
        gaps = np.abs(other.mode - weighted.weights @ weighted.points) / sds
        if other.converged and less < 3 and gaps.max() > 4:
            problems.append(
                f"The posterior has a second mode, far off in '{labels[gaps.argmax()]}', with "
                f"about {np.exp(-less):.2g} times the mass of the one that was drawn from. Use a "
                "prior that chooses between them."
            )
    if found.error > TOLERANCE:
        problems.append(
            f"The last points still moved the posterior by {found.error:.2f} sd. For exact "
            "weights, pass `proposals`; for exact draws, use pymc_demf.sample()."
        )
    if (
        len(peak.mode)
        and not found.surrogate
        and not (weighted.k_hat <= K_HAT_LIMIT and weighted.ess >= 25)
    ):
        problems.append(
            f"The importance correction failed (k-hat {weighted.k_hat:.2f}, effective size "
            f"{weighted.ess:.0f}): the parameters' posterior is far from Gaussian. Raise "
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
        "pareto_k": weighted.k_hat,
        "importance_ess": weighted.ess,
        "interpolation_error": found.error,
        "converged": int(peak.converged),
        "laplace_bias": bias,
    }
