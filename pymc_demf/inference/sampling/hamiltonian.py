"""Hamiltonian Monte Carlo with the settings that fields need, on any version of PyMC."""

import time
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import pymc as pm

from pymc_demf.linalg.threads import blas_threads
from pymc_demf.results.draws import sample_coords
from pymc_demf.results.groups import Results, from_groups, groups_of
from pymc_demf.results.labels import data_groups, labelled

# A whitened field's many coordinates make a U-turn long before σ and the ranges have moved far.
_MIN_DEPTH, _PATH_LENGTH, _MAX_STEPS = 8, 20.0, 512
_OWN_OPTIONS = {"tune", "cores", "progressbar", "target_accept", "initvals", "nuts_sampler"}


def run_hamiltonian(
    model: pm.Model,
    draws: int,
    chains: int,
    seed: int,
    long_paths: bool,
    options: Mapping[str, Any],
) -> tuple[Results, str]:
    """Sample a model by NUTS or HMC, and return the draws and the name of the sampler used.

    `long_paths` enforces the long trajectories that a model with a field needs. `options` are
    arguments of `pm.sample`, and override the defaults. The chains start exactly at any `initvals`.
    nutpie refuses a start at which any derivative is zero, so PyMC's sampler then takes over.
    """
    options = {"tune": 400, "target_accept": 0.95 if long_paths else 0.9} | dict(options)
    continuous = all(x.dtype.startswith("float") for x in model.free_RVs)
    one_start = isinstance(options.get("initvals", {}), Mapping)
    wanted = options.get("nuts_sampler") in (None, "nutpie") and "step" not in options
    if wanted and continuous and one_start and options.keys() <= _OWN_OPTIONS and _has_nutpie():
        try:
            return _by_nutpie(model, draws, chains, seed, long_paths, options), "NUTS by nutpie"
        except RuntimeError as error:
            if not (options.get("initvals") and "bad initial gradient" in str(error)):
                raise
            if options.get("nuts_sampler"):
                raise ValueError(
                    "nutpie cannot start at `initvals`, since a derivative of the density is zero "
                    "or not finite there. Move them a little, or pass nuts_sampler='pymc'."
                ) from None
    name = f"NUTS by {options.setdefault('nuts_sampler', 'pymc')}"
    if options.get("initvals") is not None:
        options.setdefault("init", "adapt_diag")
    if "step" in options:
        name = "the given steps"
        del options["target_accept"]
    elif long_paths and options["nuts_sampler"] == "pymc" and "nuts" not in options:
        # PyMC's own NUTS has no minimum tree depth.
        name, variables = "HMC by pymc", [x for x in model.free_RVs if x.dtype.startswith("float")]
        options.pop("init", None)
        options["step"] = pm.HamiltonianMC(
            variables,
            path_length=_PATH_LENGTH,
            max_steps=_MAX_STEPS,
            target_accept=options.pop("target_accept"),
            model=model,
        )
    options["compute_convergence_checks"] = False
    return pm.sample(draws, chains=chains, random_seed=seed, model=model, **options), name


def _has_nutpie() -> bool:
    """Return whether the sampler nutpie can be imported."""
    try:
        import_module("nutpie")
    except ImportError:
        return False
    return True


def _by_nutpie(
    model: pm.Model,
    draws: int,
    chains: int,
    seed: int,
    long_paths: bool,
    options: Mapping[str, Any],
) -> Results:
    """Sample a model with nutpie's NUTS, and return the draws in the form that `pm.sample` gives.

    nutpie is called directly, because `pm.sample` would jitter the initial values on PyMC 6 and
    ignore them on PyMC 5. `long_paths` sets a minimum tree depth.
    """
    nutpie, start = import_module("nutpie"), dict(options.get("initvals") or {})
    jittered = {x for x in model.free_RVs if x.name not in start and x not in start}
    compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=jittered)
    began = time.perf_counter()
    idata = nutpie.sample(
        compiled,
        draws=draws,
        tune=max(options["tune"], 1),
        chains=chains,
        cores=options.get("cores") or min(chains, blas_threads()),
        seed=seed,
        target_accept=options["target_accept"],
        mindepth=_MIN_DEPTH * long_paths,
        save_warmup=False,
        progress_bar=bool(options.get("progressbar", True)),
    )
    groups = groups_of(idata)
    samples, elapsed = sample_coords(groups["posterior"]), time.perf_counter() - began
    arrays = {x.name: groups["posterior"][x.name].values for x in model.unobserved_RVs}
    posterior = labelled(model, arrays, samples).assign_attrs(sampling_time=elapsed)
    stats = groups["sample_stats"].assign(lp=groups["sample_stats"]["logp"])
    return from_groups({"posterior": posterior, "sample_stats": stats} | data_groups(model))
