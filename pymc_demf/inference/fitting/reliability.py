"""Whether a fit can be trusted."""

import warnings
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_demf.inference.fitting.evaluations import Evaluations
from pymc_demf.inference.fitting.importance import Weighted
from pymc_demf.inference.fitting.optimise import Peak
from pymc_demf.inference.marginal.posterior import Target
from pymc_demf.results.progress import log
from pymc_demf.results.weights import K_HAT_LIMIT

_BIAS_LIMIT = 1.0


def assess(target: Target, peak: Peak, found: Weighted, evaluations: Evaluations) -> dict[str, Any]:
    """Report, and warn with a remedy. The bias is how far the corrections moved a mean, in sds."""
    corrections, failure = (
        np.array([*map(evaluations.correction, found.points)]),
        evaluations.failure,
    )
    centred = found.points - found.weights @ found.points
    sds = np.maximum(np.sqrt(found.weights @ centred**2), 1e-300)
    without = softmax(np.log(np.maximum(found.weights, 1e-300)) - corrections)
    shifts = np.abs(without @ centred) / sds * corrections.any()
    bias = float(shifts.max(initial=0))
    if len(peak.mode):
        log.info(
            f"Pareto k-hat {found.k_hat:.2f}; the {len(found.points)} weighted points count as "
            f"{found.ess:.0f}." + (f" Corrected a Laplace bias of {bias:.2f} sd." if bias else "")
        )
    problems = []
    if not peak.converged:
        problems.append(
            f"The optimiser found no clear mode, above all for '{target.labels[peak.flattest]}'. "
            "Give it a proper, tighter prior or an `initval`, or use pm.sample() on "
            "marginalize(model)." + (f" Along the way, {failure}." if failure else "")
        )
    if len(peak.mode) and not (found.k_hat <= K_HAT_LIMIT and found.ess >= 25):
        problems.append(
            f"The importance correction failed (k-hat {found.k_hat:.2f}, effective size "
            f"{found.ess:.0f}): the parameters' posterior is far from Gaussian. Raise `proposals`, "
            "or use pm.sample() on marginalize(model) and then recover."
        )
    if bias > _BIAS_LIMIT:
        problems.append(
            f"The Laplace approximation misplaces '{target.labels[shifts.argmax()]}' by about "
            f"{bias:.1f} posterior sd, as happens with sparse binary or count data. So large an "
            "error is only partly corrected. Prefer NUTS: "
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
