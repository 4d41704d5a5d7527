"""Phrases that name the observations at which a model's likelihood is not finite."""

import numpy as np

from pymc_demf.aliases import Values
from pymc_demf.checks import name_rows
from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.likelihood.function import Likelihood


def describe_non_finite(likelihood: Likelihood, values: Values, eta: np.ndarray) -> str | None:
    """Return a phrase that names the observations at which the `likelihood` fails, or None.

    It checks in turn that the linear predictors `eta`, the log-densities and their derivatives are
    finite, at the hyperparameter `values`.
    """
    graph, flat = likelihood.graph, likelihood.graph.flat
    for own, name in graph.predictors:
        if (bad := ~np.isfinite(eta[own])).any():
            return (
                f"the linear predictor of {flat.display_name(name)!r} is not finite in "
                f"{name_rows(bad, eta[own])}: an offset or a covariate there is NaN or infinite, "
                "such as the log of zero (to give a cell no weight, write weight * exp(eta))"
            )
    densities = likelihood.pointwise(values)(likelihood.arguments(values)(eta))
    for name, logp in zip(flat.observed, densities, strict=True):
        if not np.isfinite(logp).all():
            rows = _name_rows(flat, name, ~np.isfinite(logp))
            return f"the density of {flat.display_name(name)!r} is zero or not finite in {rows}"
    with np.errstate(all="ignore"):
        at = likelihood.given(values)(eta)
        derivatives = at.gradient + at.curvature.diagonal + at.uncoupled_third
    for own, name in graph.predictors:
        if (bad := ~np.isfinite(derivatives[own])).any():
            return (
                f"the derivatives of the density of {flat.display_name(name)!r} are not finite in "
                f"{name_rows(bad)}"
            )
    return None


def _name_rows(flat: FlatModel, name: str, bad: np.ndarray) -> str:
    """Return a phrase that lists the observations of the variable `name` where `bad` is true.

    If `bad` has the shape of the data in the model `flat`, the phrase gives the observations'
    values, and their indices count the missing observations too.
    """
    data, seen = flat.example(flat.observed[name]), flat.observed_mask(name)
    if data.shape != bad.shape:
        return name_rows(bad.ravel())
    seen = np.ones(data.size, dtype=bool) if seen is None else seen.ravel()
    all_bad, all_data = np.zeros(len(seen), dtype=bool), np.zeros(len(seen))
    all_bad[seen], all_data[seen] = bad.ravel(), data.ravel()
    return name_rows(all_bad, all_data)
