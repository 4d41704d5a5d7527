"""The paper's table of fits."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import logsumexp

from pymc_demf.aliases import RandomSeed
from pymc_demf.checking.hurdles import Hurdle, find_hurdle
from pymc_demf.checking.pointwise import Pointwise
from pymc_demf.checking.response import SIMULATIONS, Response, central_values
from pymc_demf.checking.rules import from_moments
from pymc_demf.checks import whole
from pymc_demf.inference.marginal.latents import LatentDraws, latent_draws
from pymc_demf.inference.marginal.likelihood import limit_of, marginal_likelihood_of
from pymc_demf.results.fitted_data import as_fitted
from pymc_demf.results.groups import Results, groups_of
from pymc_demf.results.progress import Progress, show_progress


def score_fits(
    fits: Mapping[str, tuple[Results, pm.Model]],
    var_name: str | None = None,
    *,
    draws: int = 16,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Compare fits of the same observations, as the paper's section 5.2.3 does.

    The fields and coefficients are integrated out at each of a few draws of the other parameters.

    Parameters
    ----------
    fits : dict of name: (idata, model)
        From any way of fitting, with the original models.
    var_name : str, optional
        The observed variable, if there are several. By default the two parts of a hurdle are scored
        together, by their densities alone: the other columns are then NaN.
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
    sample, for a Gaussian with the predictive mean and variance. A row whose simulations are all
    alike, so that SCRPS would be infinite, gets the least variance of any other.
    """
    pairs = fits.values() if isinstance(fits, Mapping) else ()
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise TypeError("`fits` must be a dict such as {'A': (idata, model), 'B': (idata, model)}.")
    draws, rng, rows, first = whole(draws, "draws"), np.random.default_rng(random_seed), {}, None
    with show_progress(progressbar) as progress:
        for name, (idata, model) in fits.items():
            with as_fitted(idata, model) as fitted:
                marginal = marginal_likelihood_of(fitted, limit=limit_of(idata))
            hurdle = None if var_name else find_hurdle(marginal.model.likelihood.observed)
            response = Response(marginal.model, hurdle.presence if hurdle else var_name)
            first = first or (name, response.observed)
            if not np.array_equal(response.observed, first[1]):
                raise ValueError(
                    f"`fits` {first[0]!r} and {name!r} have different observations, so their "
                    "scores cannot be compared. Score them in separate calls."
                )
            progress.stage(f"Scoring {name}", draws)
            latents = latent_draws(marginal, groups_of(idata)["posterior"], seed=0)
            rows[name] = _row(latents, response, hurdle, draws, rng, progress)
    return pd.DataFrame.from_dict(rows, orient="index")


def _row(
    latents: LatentDraws,
    response: Response,
    hurdle: Hurdle | None,
    count: int,
    rng: np.random.Generator,
    progress: Progress,
) -> dict[str, float]:
    """One fit's scores, from `count` evenly spaced draws of its parameters."""
    marginal, y, rows = latents.marginal, response.observed, None
    count = min(count, latents.count)
    # Means over the draws of the parameters; the first two on the log scale.
    logs, sums, eta = np.full((2, len(y)), -np.inf), np.zeros((4, len(y))), 0.0
    for batch in latents.batches(((np.arange(count) + 0.5) * latents.count / count).astype(int)):
        pointwise, share = (
            Pointwise(marginal, batch.values, batch.posterior(marginal)),
            len(batch.numbers) / count,
        )
        rows = pointwise.predictor_rows() if rows is None else rows
        stacked = np.vstack([pointwise.with_each(rows), pointwise.without_each(rows)[0]])
        parts = pointwise.split(stacked)
        own = hurdle.together(parts) if hurdle else parts[response.name]
        lpd, logp, logp_variance, left_out = own.reshape(4, -1)
        simulations = int(np.ceil(SIMULATIONS * share))
        mean, variance = response.moments(batch.values, pointwise.law, simulations, rng)
        logs = logsumexp([logs, np.array([lpd, -left_out]) + np.log(share)], axis=0)
        sums += share * np.array(
            [logp, logp_variance + logp**2, mean - y, variance + (mean - y) ** 2]
        )
        eta += share * pointwise.law.mean
        progress.advance(len(batch.numbers))

    logp, logp_squared, error, error_squared = sums
    plug_in = response.logp(central_values(latents), np.asarray(eta))
    if hurdle:
        plug_in[hurdle.rows] += Response(marginal.model, hurdle.amount).logp(
            central_values(latents), np.asarray(eta)
        )
        error = np.full(len(y), np.nan)
    variance = error_squared - error**2
    least = variance[variance > 0].min(initial=np.inf)
    scores = from_moments(y, y + error, np.sqrt(np.where(variance <= 0, least, variance)))
    columns = {
        "R2": 1 - scores["MSE"] / y.var(),
        "DIC": -2 * (2 * logp - plug_in),
        "WAIC": -2 * (logs[0] - (logp_squared - logp**2)),
        "LPO": -logs[0],
        "LCPO": logs[1],
    } | {name: scores[name] for name in ("MSE", "MAE", "CRPS", "SCRPS")}
    return {name: float(x.mean()) for name, x in columns.items()}
