"""What is done to the draws of any sampler: trimming, additions, and checks of convergence."""

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import (
    log_warnings,
    run_convergence_checks,
    warn_divergences,
    warn_treedepth,
)

from pymc_demf.inference.sampling.options import Options
from pymc_demf.results.draws import SAMPLE_DIMS
from pymc_demf.results.groups import Results, from_groups, groups_of
from pymc_demf.results.progress import log

# Checking the convergence of a variable with more elements than this would take minutes.
_MAX_CHECKED = 200


def most_draws(lengths: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the chains to keep after an interrupt and their common length, given all `lengths`.

    As in PyMC, they are chosen to keep the most draws. If there are none, the interrupt goes on.
    """
    length = int(max(lengths, key=lambda n: n * (lengths >= n).sum()))
    if not length:
        raise KeyboardInterrupt
    chains = np.flatnonzero(lengths >= length)
    log.warning(f"Interrupted. Returning {length:,} draws from each of {len(chains)} chains.")
    return chains, length


def finished(model: pm.Model, groups: dict[str, xr.Dataset], options: Options) -> Results:
    """Return a sampler's `groups` as a result, with what the `options` add and leave out."""
    if options.check:
        _check_convergence(model, groups)
    densities = {
        "log_likelihood": pm.stats.compute_log_likelihood,
        "log_prior": pm.stats.compute_log_prior,
    }
    for name, compute in densities.items():
        if wanted := options.additions.get(name):
            names, idata = None if wanted is True else wanted, from_groups(groups)
            idata = compute(idata, var_names=names, model=model, progressbar=False)
            groups[name] = groups_of(idata)[name]
    for name in {"posterior", "warmup_posterior"} & set(groups) if options.var_names else ():
        kept = [x for x in options.var_names or () if x in groups[name]]
        groups[name] = groups[name][kept]
    dims, coords = (options.additions.get(name) or {} for name in ("dims", "coords"))
    return from_groups({name: _relabelled(x, dims, coords) for name, x in groups.items()})


def _relabelled(group: xr.Dataset, dims: dict[str, list[str]], coords: dict) -> xr.Dataset:
    """Return `group` with the variables' `dims` and the dimensions' `coords` that a user gave."""
    for name in dims.keys() & set(group):
        old = [dim for dim in group[name].dims if dim not in SAMPLE_DIMS]
        renamed = group[name].rename({a: b for a, b in zip(old, dims[name], strict=False) if b})
        group = group.assign({name: renamed})
        group = group.drop_vars(set(old).difference(*(x.dims for x in group.values())))
    return group.assign_coords({dim: x for dim, x in coords.items() if dim in group.dims})


def _check_convergence(model: pm.Model, groups: dict[str, xr.Dataset]) -> None:
    """Log PyMC's warnings about divergences, tree depth, and the mixing of the small variables."""
    posterior = groups["posterior"]
    names = [x.name for x in model.free_RVs if x.name in posterior]
    small = [name for name in names if posterior[name][0, 0].size <= _MAX_CHECKED]
    some = from_groups({"posterior": posterior[small], "sample_stats": groups["sample_stats"]})
    found = warn_divergences(some) + warn_treedepth(some)
    found += run_convergence_checks(some, model) if small else []
    log_warnings(list({x.message: x for x in found}.values()))
