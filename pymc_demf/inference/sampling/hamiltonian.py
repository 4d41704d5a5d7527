"""Hamiltonian Monte Carlo with the settings that fields need, on any version of PyMC."""

import inspect
import time
import warnings
from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import rewrite_pregrad
from pymc.sampling.mcmc import assign_step_methods
from pytensor.tensor import TensorVariable

from pymc_demf.inference.sampling.finishing import most_draws
from pymc_demf.inference.sampling.options import PYMC_NUTS_SETTINGS, Options, warn_of_unused
from pymc_demf.linalg.threads import blas_threads
from pymc_demf.model.project import is_field
from pymc_demf.results.draws import sample_coords
from pymc_demf.results.groups import Results, from_groups, groups_of
from pymc_demf.results.labels import data_groups, labelled

# A whitened field's many coordinates make a U-turn long before σ and the ranges have moved far.
_MIN_DEPTH, _PATH_LENGTH, _MAX_STEPS = 8, 20.0, 512
_TUNE = 400
_NAMES_OF_DEPTH = {
    "nutpie": "maxdepth",
    "numpyro": "max_tree_depth",
    "blackjax": "max_num_doublings",
}
_IS_PYMC_5 = pm.__version__.startswith("5.")


def run_hamiltonian(
    model: pm.Model, draws: int, chains: int, seed: int, options: Options
) -> tuple[Results, str]:
    """Sample a model by NUTS or HMC, and return the draws and the name of the sampler used.

    A model with a field gets long trajectories. Variables that have no gradient get the steps that
    PyMC assigns. The chains start exactly at any initial values. nutpie refuses a start at which
    any derivative is zero, so PyMC's sampler then takes over.
    """
    long_paths = any(map(is_field, model.free_RVs))
    selected = assign_step_methods(model, options.others.get("step"))[1]
    smooth = [x for step, own in selected.items() if issubclass(step, pm.NUTS) for x in own]
    nuts = {"target_accept": 0.95 if long_paths else 0.9} | options.nuts
    if len(smooth) == len(model.free_RVs) and _suits_nutpie(options):
        try:
            return _by_nutpie(
                model, draws, chains, seed, long_paths, nuts, options
            ), "NUTS by nutpie"
        except RuntimeError as error:
            if "initial" not in str(error).lower() or (options.sampler and not options.starts):
                raise
            if options.sampler:
                raise ValueError(
                    "nutpie cannot start at `initvals`, since a derivative of the density is zero "
                    "or not finite there. Move them a little, or pass nuts_sampler='pymc'."
                ) from None
    arguments, name = _for_pymc(model, smooth, long_paths, nuts, options)
    return pm.sample(draws, chains=chains, random_seed=seed, model=model, **arguments), name


def _for_pymc(
    model: pm.Model,
    smooth: list[TensorVariable],
    long_paths: bool,
    nuts: dict[str, Any],
    options: Options,
) -> tuple[dict[str, Any], str]:
    """Return the arguments for `pm.sample`, and the name of the sampler that they choose.

    `smooth` holds the variables that PyMC would give to NUTS, whose settings are `nuts`.
    """
    sampler = options.sampler or "pymc"
    arguments = {
        "tune": _TUNE if options.tune is None else options.tune,
        "cores": options.cores,
        "progressbar": options.progressbar,
        "initvals": options.starts or None,
        "var_names": options.stored,
        "nuts_sampler": sampler,
        "compute_convergence_checks": False,
    } | options.others
    if sampler != "pymc":
        if sampler == "nutpie" and isinstance(options.starts, list):
            raise ValueError(
                "nutpie cannot take `initvals` for each chain. Give one dict, or leave out "
                "`nuts_sampler`."
            )
        return arguments | _for_external(sampler, nuts), f"NUTS by {sampler}"
    if broken := [] if "step" in arguments else _without_finite_gradient(model, smooth):
        warnings.warn(
            f"PyMC's gradient of the density is not finite for {[x.name for x in broken]}, so they "
            "are sampled without it, which mixes slowly. Prefer pymc_demf.fit().",
            stacklevel=5,
        )
        arguments["step"] = pm.Metropolis(broken, model=model)
        smooth = [x for x in smooth if x not in broken]
    if not smooth:
        name = "the given steps" if "step" in arguments else "PyMC's steps without gradients"
        warn_of_unused(options.nuts, name)
        return arguments, name
    name = "the given steps" if "step" in arguments else "NUTS by pymc"
    if long_paths and nuts.keys() == {"target_accept"} and not {"step", "init"} & set(arguments):
        # PyMC's own NUTS has no minimum tree depth.
        settings = nuts | {"path_length": _PATH_LENGTH, "max_steps": _MAX_STEPS}
        return arguments | {
            "step": pm.HamiltonianMC(smooth, model=model, **settings)
        }, "HMC by pymc"
    warn_of_unused(nuts.keys() - PYMC_NUTS_SETTINGS, name)
    arguments["nuts"] = {key: x for key, x in nuts.items() if key in PYMC_NUTS_SETTINGS}
    return ({"init": "adapt_diag"} if options.starts else {}) | arguments, name


def _without_finite_gradient(model: pm.Model, values: list[TensorVariable]) -> list[TensorVariable]:
    """Return those value variables in which the gradient is NaN, although the density is not.

    That happens if the density has a switch whose unused branch overflows. It is tested near the
    initial values, but not at them, since they may be a special point.
    """
    if not values:
        return []
    rng, point = np.random.default_rng(0), model.initial_point(0)
    point |= {
        x.name: point[x.name] + rng.normal(0, 1e-3, point[x.name].shape).astype(x.dtype)
        for x in values
    }
    logp = rewrite_pregrad(model.logp())
    function = model.compile_fn(
        [logp, *pytensor.grad(logp, values)], inputs=model.value_vars, on_unused_input="ignore"
    )
    density, *gradients = function(point)
    pairs = zip(values, gradients, strict=True)
    return [x for x, gradient in pairs if np.isfinite(density) and np.isnan(gradient).any()]


def _in_own_words(sampler: str, nuts: dict[str, Any]) -> dict[str, Any]:
    """Return the settings `nuts`, with the `sampler`'s own name for the greatest tree depth."""
    depth = _NAMES_OF_DEPTH.get(sampler, "max_treedepth")
    return {depth if key == "max_treedepth" else key: x for key, x in nuts.items()}


def _for_external(sampler: str, nuts: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments by which `pm.sample` hands the settings `nuts` to another `sampler`."""
    settings = _in_own_words(sampler, nuts)
    if not _IS_PYMC_5:
        return {"nuts": settings}
    arguments = {"target_accept": settings.pop("target_accept")}
    if sampler != "nutpie":
        own = inspect.signature(import_module("pymc.sampling.jax").sample_jax_nuts).parameters
        kernel = {key: settings.pop(key) for key in list(settings) if key not in own}
        settings["nuts_kwargs"] = settings.get("nuts_kwargs", {}) | kernel
    return arguments | {"nuts_sampler_kwargs": settings}


def _suits_nutpie(options: Options) -> bool:
    """Return whether nutpie is installed, and can honour all the `options`."""
    only_pymcs = PYMC_NUTS_SETTINGS.intersection(options.nuts) - {"target_accept", "max_treedepth"}
    if options.sampler not in (None, "nutpie") or options.others or only_pymcs:
        return False
    try:
        import_module("nutpie")
    except ImportError:
        return False
    return isinstance(options.starts, dict)


def _by_nutpie(
    model: pm.Model,
    draws: int,
    chains: int,
    seed: int,
    long_paths: bool,
    nuts: dict[str, Any],
    options: Options,
) -> Results:
    """Sample a model with nutpie's NUTS, and return the draws in the form that `pm.sample` gives.

    nutpie is called directly, because `pm.sample` would jitter the initial values on PyMC 6 and
    ignore them on PyMC 5. `long_paths` sets a minimum tree depth, and `nuts` holds the settings.
    """
    nutpie, names = import_module("nutpie"), options.stored
    jittered = {x for x in model.free_RVs if x.name not in options.starts}
    compiled = nutpie.compile_pymc_model(
        model, initial_points=options.starts, jitter_rvs=jittered, var_names=names
    )
    least = min(_MIN_DEPTH, max(nuts.get("max_treedepth", 10) - 2, 0)) * long_paths
    began = time.perf_counter()
    idata = nutpie.sample(
        compiled,
        draws=draws,
        tune=_TUNE if options.tune is None else max(options.tune, 1),
        chains=chains,
        cores=options.cores or min(chains, blas_threads()),
        seed=seed,
        save_warmup=False,
        progress_bar=bool(options.progressbar),
        **({"mindepth": least} | _in_own_words("nutpie", nuts)),
    )
    groups, elapsed = groups_of(idata), time.perf_counter() - began
    # After an interrupt, nutpie pads the shorter chains with NaN.
    lengths = np.zeros(chains, int)
    if "logp" in groups.get("sample_stats", ()):
        lengths = groups["sample_stats"]["logp"].notnull().sum("draw").values
    if lengths.sum() < chains * draws:
        kept, length = most_draws(lengths)
        cut = {"chain": kept, "draw": slice(length)}
        groups = {name: groups[name].isel(cut) for name in ("posterior", "sample_stats")}
    drawn, stats = groups["posterior"], groups["sample_stats"]
    arrays = {x.name: drawn[x.name].values for x in model.unobserved_RVs if x.name in drawn}
    posterior = labelled(model, arrays, sample_coords(drawn)).assign_attrs(sampling_time=elapsed)
    stats = stats.assign(
        lp=stats["logp"], tree_depth=stats["depth"], reached_max_treedepth=stats["maxdepth_reached"]
    )
    return from_groups({"posterior": posterior, "sample_stats": stats} | data_groups(model))
