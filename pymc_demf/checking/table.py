"""The paper's table of fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_demf.checking.pointwise import Pointwise
from pymc_demf.checking.response import SIMULATIONS, Response, central_values
from pymc_demf.checking.rules import from_moments
from pymc_demf.checks import whole
from pymc_demf.inference.marginal.latents import latent_draws
from pymc_demf.inference.marginal.likelihood import Integral
from pymc_demf.results.groups import groups_of
from pymc_demf.results.progress import Steps, progress


def score_fits(
    fits: Mapping[str, tuple[Any, Any]],
    var_name: str | None = None,
    *,
    draws: int = 16,
    random_seed: Any = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Compare fits of the same observations, as the paper's section 5.2.3 does.

    The fields and coefficients are integrated out at each of a few draws of the other parameters.

    Parameters
    ----------
    fits : dict of name: (idata, model)
        From any way of fitting, with the original models.
    var_name : str, optional
        The observed variable, if there are several.
    draws : int
        How many draws of the parameters to average over, evenly spaced in each `idata`. Each costs
        about one gradient. With few observations for each parameter, use more.
    random_seed : int or Generator, optional
        The predictive moments of a variable that is not Normal come from 1000 simulations.
    progressbar : bool

    Returns
    -------
    A row for each fit, of averages over the observations. Lower is better, except for `R2`. `DIC`
    and `WAIC` are deviances. `LPO` is minus the log predictive density, and `LCPO` the same with
    each observation left out. `MSE`, `MAE`, `CRPS` and `SCRPS` are as in `score`, within the
    sample, for a Gaussian with the predictive mean and variance.
    """
    pairs = fits.values() if isinstance(fits, Mapping) else ()
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise TypeError("`fits` must be a dict such as {'A': (idata, model), 'B': (idata, model)}.")
    draws, rng, rows, first = whole(draws, "draws"), np.random.default_rng(random_seed), {}, None
    with progress(progressbar) as steps:
        for name, (idata, model) in fits.items():
            integral = Integral(model, with_coefficients=True)
            response = Response(integral, var_name)
            first = first or (name, response.observed)
            if not np.array_equal(response.observed, first[1]):
                raise ValueError(
                    f"`fits` {first[0]!r} and {name!r} have different observations, so their "
                    "scores cannot be compared. Score them in separate calls."
                )
            steps.stage(f"Scoring {name}", draws)
            rows[name] = _row(integral, response, groups_of(idata)["posterior"], draws, rng, steps)
    return pd.DataFrame.from_dict(rows, orient="index")


def _row(
    integral: Integral,
    response: Response,
    posterior: Any,
    count: int,
    rng: np.random.Generator,
    steps: Steps,
) -> dict[str, float]:
    latents, y, rows = latent_draws(integral, posterior, seed=0), response.observed, None
    count = min(count, latents.count)
    # Means over the draws of the parameters; the first two on the log scale.
    logs, sums, eta = np.full((2, len(y)), -np.inf), np.zeros((4, len(y))), 0.0
    for run in latents.runs(((np.arange(count) + 0.5) * latents.count / count).astype(int)):
        pointwise, share = (
            Pointwise(integral, run.values, run.mode(integral)),
            len(run.draws) / count,
        )
        rows = pointwise.predictor_rows() if rows is None else rows
        stacked = np.vstack([pointwise.with_each(), pointwise.without_each(rows)[0]])
        lpd, logp, spread, left_out = pointwise.split(stacked)[response.name].reshape(4, -1)
        simulations = int(np.ceil(SIMULATIONS * share))
        mean, variance = response.moments(run.values, *pointwise.moments, simulations, rng)
        logs = logsumexp([logs, np.array([lpd, -left_out]) + np.log(share)], axis=0)
        sums += share * np.array([logp, spread + logp**2, mean - y, variance + (mean - y) ** 2])
        eta += share * pointwise.moments[0]
        steps.advance(len(run.draws))

    logp, logp_squared, error, error_squared = sums
    plug_in = response.logp(central_values(integral, posterior), np.asarray(eta))
    sd = np.sqrt(np.maximum(error_squared - error**2, 1e-300))
    scores = from_moments(y, y + error, sd)
    columns = {
        "R2": 1 - scores["MSE"] / y.var(),
        "DIC": -2 * (2 * logp - plug_in),
        "WAIC": -2 * (logs[0] - (logp_squared - logp**2)),
        "LPO": -logs[0],
        "LCPO": logs[1],
    } | {name: scores[name] for name in ("MSE", "MAE", "CRPS", "SCRPS")}
    return {name: float(x.mean()) for name, x in columns.items()}
