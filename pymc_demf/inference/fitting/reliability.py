"""Whether a fit can be trusted."""

import warnings

import numpy as np
from scipy.special import softmax

from pymc_demf.inference.fitting.evaluations import Evaluations
from pymc_demf.inference.fitting.importance import Weighted
from pymc_demf.inference.fitting.optimise import Peak
from pymc_demf.results.progress import log
from pymc_demf.results.weights import K_HAT_LIMIT

_BIAS_LIMIT = 1.0


def assess(
    labels: np.ndarray, peak: Peak, weighted: Weighted, evaluations: Evaluations
) -> dict[str, float]:
    """The fit's diagnostics, with a warning and a remedy for each that is bad.

    The bias is how far the corrections moved a mean, in sds. `labels` names the coordinates.
    """
    corrections = np.array([*map(evaluations.correction, weighted.points)])
    failure = evaluations.failure
    centred = weighted.points - weighted.weights @ weighted.points
    sds = np.maximum(np.sqrt(weighted.weights @ centred**2), 1e-300)
    without = softmax(np.log(np.maximum(weighted.weights, 1e-300)) - corrections)
    shifts = np.abs(without @ centred) / sds * corrections.any()
    bias = float(shifts.max(initial=0))
    if len(peak.mode):
        log.info(
            f"Pareto k-hat {weighted.k_hat:.2f}; the {len(weighted.points)} weighted points "
            f"count as {weighted.ess:.0f}."
            + (f" Corrected a Laplace bias of {bias:.2f} sd." if bias else "")
        )
    problems = []
    if not peak.converged:
        problems.append(
            f"The optimiser found no clear mode, above all for '{labels[peak.flattest]}'. "
            "Give it a proper, tighter prior or an `initval`, or use pm.sample() on "
            "marginalize(model)." + (f" Along the way, {failure}." if failure else "")
        )
    if len(peak.mode) and not (weighted.k_hat <= K_HAT_LIMIT and weighted.ess >= 25):
        problems.append(
            f"The importance correction failed (k-hat {weighted.k_hat:.2f}, effective size "
            f"{weighted.ess:.0f}): the parameters' posterior is far from Gaussian. Raise "
            "`proposals`, or use pm.sample() on marginalize(model) and then recover."
        )
    if bias > _BIAS_LIMIT:
        problems.append(
            f"The Laplace approximation misplaces '{labels[shifts.argmax()]}' by about "
            f"{bias:.1f} posterior sd, as happens with sparse binary or count data. So large an "
            "error is only partly corrected. Prefer NUTS: "
            "pm.sample(initvals=pymc_demf.starting_values(idata))."
        )
    for problem in problems:
        warnings.warn(problem, UserWarning, stacklevel=3)
    return {
        "pareto_k": weighted.k_hat,
        "importance_ess": weighted.ess,
        "converged": int(peak.converged),
        "laplace_bias": bias,
    }
