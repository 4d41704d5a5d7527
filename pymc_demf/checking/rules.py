"""Proper scoring rules for predictions (Gneiting and Raftery, 2007; Bolin and Wallin, 2023)."""

from __future__ import annotations

from math import prod

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special, stats

from pymc_demf.checks import name_rows
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.results.draws import SAMPLE_DIMS

_VALUES_PER_CHUNK = 2**22


def score(
    observed: ArrayLike,
    *,
    mean: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    draws: ArrayLike | None = None,
) -> xr.Dataset:
    """Score probabilistic predictions of observations, point by point.

    Average the scores with `.mean()`, or by group. Predictions must include the observations' own
    noise. All arguments are matched by position.

    Parameters
    ----------
    observed : array_like
        The vector of observations. NaN means unobserved, and gives NaN scores.
    mean : float or array_like, optional
        The mean of a Gaussian prediction, for each observation or for all.
    sd : float or array_like, optional
        The standard deviation of that Gaussian prediction.
    draws : array_like or DataArray, optional
        Predictive draws in place of `mean` and `sd`, with the observations last or with dimensions
        named chain and draw. The log score then comes from a Gaussian kernel density estimate,
        which does not suit counts.

    Returns
    -------
    xarray.Dataset
        The scores, over the dimension `point`. `ME` is the observation minus the mean, and is best
        near zero. Lower is better for the others: `MAE` (of the median), `MSE`, `LS` (minus the
        log-density), `DS` (Dawid-Sebastiani), `CRPS` and `SCRPS` (scaled CRPS).

    Examples
    --------
    >>> import pymc_demf as demf
    >>> demf.score([0.0, 2.0], mean=0, sd=1)["CRPS"].values.round(3)
    array([0.234, 1.453])
    """
    if (draws is None) == (mean is None) or (mean is None) != (sd is None):
        raise ValueError("Give either `mean` and `sd`, or `draws`.")
    y = np.atleast_1d(finite_array(observed, "observed", allow_nan=True))
    if y.ndim != 1:
        raise ValueError(f"`observed` must be a vector, not of shape {y.shape}. Flatten it.")
    if mean is not None and sd is not None:
        mean, sd = _per_point(mean, "mean", len(y)), _per_point(sd, "sd", len(y))
        if (sd <= 0).any():
            raise ValueError(f"`sd` must be positive, and is not in {name_rows(sd <= 0, sd)}.")
        scores = from_moments(y, mean, sd)
    elif draws is not None:
        draws = _read_draws(draws, len(y))
        ends = range(0, len(y), size := max(_VALUES_PER_CHUNK // len(draws), 1))
        parts = [from_draws(y[i : i + size], draws[:, i : i + size]) for i in ends or [0]]
        scores = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return xr.Dataset({name: ("point", x) for name, x in scores.items()}, {"point": range(len(y))})


def _per_point(values: ArrayLike, name: str, count: int) -> np.ndarray:
    """Return the argument `name` as `count` finite values, or raise ValueError."""
    values = finite_array(values, name)
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"`{name}` has shape {values.shape}. Give one value, or one for each of the {count} "
            "observations."
        )
    return np.broadcast_to(values, count)


def _read_draws(draws: ArrayLike, count: int) -> np.ndarray:
    """Return the user's predictive draws as an array (draw, point) with `count` points.

    Raise ValueError if their shape does not allow that.
    """
    if isinstance(draws, xr.DataArray):
        draws = draws.transpose(*(dim for dim in SAMPLE_DIMS if dim in draws.dims), ...)
    draws = finite_array(draws, "draws")
    if draws.ndim < 2 or draws.shape[-1] != count or np.prod(draws.shape[:-1]) < 2:
        raise ValueError(
            f"`draws` has shape {draws.shape}. Give at least two draws of each of the {count} "
            "observations, with the observations last."
        )
    return draws.reshape(prod(draws.shape[:-1]), count)


def from_moments(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
    """Score Gaussian predictions N(`mean`, `sd`²) of the observations `y`, point by point.

    The keys are the errors ME, MAE and MSE, the log score LS, the Dawid-Sebastiani score DS, CRPS
    and the scaled CRPS, SCRPS.
    """
    z = (y - mean) / sd
    mean_error = sd * (z * special.erf(z / np.sqrt(2)) + 2 * stats.norm.pdf(z))
    log_score = np.log(sd) - stats.norm.logpdf(z)
    return _scores(y, mean, mean, sd**2, log_score, mean_error, 2 * sd / np.sqrt(np.pi))


def from_draws(y: np.ndarray, draws: np.ndarray) -> dict[str, np.ndarray]:
    """Score the predictive `draws` (draw, point) of the observations `y`, point by point.

    The keys are the errors ME, MAE and MSE, the log score LS (from a kernel density estimate), the
    Dawid-Sebastiani score DS, CRPS and the scaled CRPS, SCRPS. Scores that divide by the predictive
    spread are NaN where that is zero.
    """
    ordered, n = np.sort(draws, axis=0), len(draws)
    variance, (low, median, high) = (
        ordered.var(0, ddof=1),
        np.quantile(ordered, [0.25, 0.5, 0.75], 0),
    )
    mean_gap = (2 * np.arange(n) - n + 1) @ (ordered - median) * 2 / (n * (n - 1))
    robust = np.where(high > low, (high - low) / 1.34, np.inf)
    width = 1.06 * np.minimum(np.sqrt(variance), robust) * n**-0.2  # Silverman's rule
    with np.errstate(divide="ignore", invalid="ignore"):
        log_score = np.log(n) - special.logsumexp(stats.norm.logpdf(y, ordered, width), axis=0)
        mean_error = np.abs(ordered - y).mean(axis=0)
        return _scores(y, ordered.mean(axis=0), median, variance, log_score, mean_error, mean_gap)


def _scores(
    y: np.ndarray,
    mean: np.ndarray,
    median: np.ndarray,
    variance: np.ndarray,
    log_score: np.ndarray,
    mean_error: np.ndarray,
    mean_gap: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return the pointwise ME, MAE, MSE, log score, Dawid-Sebastiani score, CRPS and scaled CRPS.

    The arguments summarise the predictive distribution of each observation `y`. `log_score` is
    minus its log-density at `y`. For independent draws X and X′ from it, `mean_error` is E|X − y|
    and `mean_gap` is E|X − X′|.
    """
    return {
        "ME": y - mean,
        "MAE": np.abs(y - median),
        "MSE": (y - mean) ** 2,
        "LS": log_score,
        "DS": (y - mean) ** 2 / variance + np.log(variance),
        "CRPS": mean_error - mean_gap / 2,
        "SCRPS": mean_error / mean_gap + np.log(mean_gap) / 2,
    }
