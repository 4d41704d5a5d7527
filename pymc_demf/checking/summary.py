"""The function `summary`, which gives the table of estimates that goes into a paper."""

from __future__ import annotations

import re
from collections.abc import Hashable
from importlib import import_module
from itertools import product
from typing import cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_demf.checks import probability
from pymc_demf.formulas.fixed import FixedTerm
from pymc_demf.formulas.formula import formulas_of
from pymc_demf.formulas.terms import dim_name
from pymc_demf.model.project import is_field
from pymc_demf.results.draws import SAMPLE_DIMS
from pymc_demf.results.groups import Results, groups_of, posterior_of
from pymc_demf.results.progress import log

# Any variable with more values than this is left out, except a formula's fixed effects.
_MOST_VALUES = 50
# The dims by which a field, or a formula's rows, smooth, walk or groups, are known without a model.
_LONG_DIM = re.compile(r"_(vertex|harmonic|row|basis)$|\)_time$|\|.*\)_level$")


def summary(
    idata: Results | xr.DataArray | xr.Dataset, model: pm.Model | None = None, *, prob: float = 0.95
) -> pd.DataFrame:
    """Summarise a fit's parameters and coefficients, or the sums from `total`, in a short table.

    Fields, anything with a value for each observation, and the single effects of a formula's
    groups, smooths and walks are left out, and their draws are never read. So is any other variable
    with more than 50 values, except a formula's fixed effects; `arviz.summary` gives those.

    Parameters
    ----------
    idata : DataTree, InferenceData, DataArray or Dataset
        Posterior draws from `fit`, `sample`, NUTS, ADVI, `recover` or `load`, or what `total`
        returns.
    model : pm.Model, optional
        The fitted model. By default, the model in context. Without one, the variables are told
        apart by their dims.
    prob : float, default 0.95
        The probability of the equal-tailed credible intervals.

    Returns
    -------
    pandas.DataFrame
        A row for each value, by its name and label, with the posterior `mean`, `sd`, `median`,
        `lower` and `upper`. Draws from MCMC also get `r_hat`, `ess_bulk` and `ess_tail`. The sums
        from `total` have a row for each group, with the sd of their log, `log_sd`, and their
        coefficient of variation, `cv`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> tows = pd.DataFrame({"depth": np.arange(40.0), "gear": ["net", "trap"] * 20})
    >>> catch = np.random.default_rng(0).poisson(np.exp(tows.depth / 20))
    >>> with pm.Model() as model:
    ...     eta = demf.linear_predictor("eta", "0 + gear + depth", tows)
    ...     _ = pm.Poisson("catch", pm.math.exp(eta), observed=catch)
    ...     idata = demf.fit(draws=50, random_seed=0, progressbar=False)
    >>> list(demf.summary(idata, model).index)
    ['eta_gear[net]', 'eta_gear[trap]', 'eta_depth']
    """
    tail = (1 - probability(prob, "prob")) / 2
    if isinstance(idata, xr.DataArray):
        return _of_sums(idata, tail)
    if isinstance(idata, xr.Dataset) and all(x.dims[-1:] == ("group",) for x in idata.values()):
        return pd.concat({name: _of_sums(x, tail) for name, x in idata.items()})
    results = cast(Results, idata)
    groups, posterior = groups_of(results), posterior_of(results)
    statistics = groups.get("sample_stats")
    is_mcmc = statistics is not None and "converged" not in statistics.attrs
    tables = []
    for name in _parameters(groups, model or pm.Model.get_context(error_if_none=False)):
        draws = posterior[name].transpose(*SAMPLE_DIMS, ...)
        labels = product(*(draws[dim].to_index().astype(str) for dim in draws.dims[2:]))
        index = [f"{name}[{', '.join(x)}]" if x else name for x in labels]
        columns = _estimates(draws.values, tail) | (_diagnostics(draws) if is_mcmc else {})
        tables.append(pd.DataFrame(columns, index))
    return pd.concat(tables) if tables else pd.DataFrame(_estimates(np.empty((1, 1, 0)), tail))


def _parameters(groups: dict[str, xr.Dataset], model: pm.Model | None) -> list[Hashable]:
    """Return the names of the posterior's variables that belong in the table, in order."""
    posterior, observed = groups["posterior"], groups.get("observed_data", xr.Dataset())
    names, fixed, by_place = list(posterior.data_vars), list[str](), set[str]()
    if model is not None:
        terms = [x for formula in formulas_of(model) for x in formula.terms]
        fixed = [x.name for x in terms if isinstance(x, FixedTerm)]
        order = [*fixed, *model.named_vars]
        names.sort(key=lambda name: order.index(name) if name in order else len(order))
        by_place = {
            x.name
            for x in model.unobserved_RVs
            if x.ndim and any(map(is_field, ancestors([x], blockers=model.free_RVs)))
        }
    shapes, kept, long = (
        {x.shape for x in observed.values() if x.ndim},
        list[Hashable](),
        list[Hashable](),
    )
    for name in names:
        sizes = {k: n for k, n in posterior[name].sizes.items() if k not in SAMPLE_DIMS}
        is_fixed = name in fixed or list(sizes) == [dim_name(str(name), "level")]
        # An axis without a name of its own can be known only by its length.
        unnamed = all(str(x).startswith(f"{name}_dim_") for x in sizes)
        if (
            name in by_place
            or "demf_mesh" in posterior[name].attrs
            or (name not in fixed and any(_LONG_DIM.search(str(x)) for x in sizes))
            or any(x.ndim and set(x.dims) <= set(sizes) for x in observed.values())
            or (unnamed and tuple(sizes.values()) in shapes)
        ):
            continue
        is_short = is_fixed or np.prod(list(sizes.values())) <= _MOST_VALUES
        (kept if is_short else long).append(name)
    if long:
        log.info(
            f"The table leaves out {long}, which have many values. Use arviz.summary for them."
        )
    return kept


def _estimates(draws: np.ndarray, tail: float) -> dict[str, np.ndarray]:
    """Return the columns of estimates for `draws` of shape (chain, draw, ...), flattened.

    Each interval leaves out the probability `tail` on either side.
    """
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1).astype(float)
    limits = np.quantile(flat, [0.5, tail, 1 - tail], axis=0)
    columns = flat.mean(axis=0), flat.std(axis=0, ddof=int(len(flat) > 1)), *limits
    return dict(zip(("mean", "sd", "median", "lower", "upper"), columns, strict=True))


def _diagnostics(draws: xr.DataArray) -> dict[str, np.ndarray]:
    """Return ArviZ's R-hat and effective sample sizes for each value of a variable, flattened."""
    arviz, plain = import_module("arviz"), draws.astype(float).to_dataset(name="x")
    with np.errstate(all="ignore"):
        found = {f"ess_{kind}": arviz.ess(plain, method=kind)["x"] for kind in ("bulk", "tail")}
        r_hat = arviz.rhat(plain)["x"] if draws.sizes["chain"] > 1 else found["ess_bulk"] * np.nan
    return {name: np.ravel(x) for name, x in ({"r_hat": r_hat} | found).items()}


def _of_sums(sums: xr.DataArray, tail: float) -> pd.DataFrame:
    """Return the table for draws of some `sums`, with the sd of their log if they are positive."""
    if not set(SAMPLE_DIMS) <= set(sums.dims):
        raise ValueError(
            f"`idata` has the dimensions {sums.dims}, but draws need chain and draw. Pass a fit, "
            "or what `total` returns."
        )
    sums = sums.transpose(*SAMPLE_DIMS, ...)
    axes = [sums[x].to_index().rename(sums[x].attrs.get("long_name", x)) for x in sums.dims[2:]]
    index = pd.MultiIndex.from_product(axes) if len(axes) > 1 else [*axes, [sums.name]][0]
    table = pd.DataFrame(_estimates(sums.values, tail), index)
    logs = np.log(np.where(sums.values > 0, sums.values, np.nan))
    return table.assign(log_sd=_estimates(logs, tail)["sd"], cv=table["sd"] / table["mean"].abs())
