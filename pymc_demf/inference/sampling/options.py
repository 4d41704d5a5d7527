"""The arguments of `pm.sample`, read into one form that has the same meaning for every sampler."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pytensor.graph.basic import Variable

from pymc_demf.checks import whole
from pymc_demf.ops.interpreter.interpreted import evaluated

Start: TypeAlias = dict[str, np.ndarray | str]
"""Initial values by the names of free variables, on their own scales, or PyMC's word for one."""
PYMC_NUTS_SETTINGS = frozenset(
    {"max_treedepth", "early_max_treedepth", "target_accept", "scaling", "step_scale", "is_cov"}
    | {"potential", "Emax", "gamma", "k", "t0", "adapt_step_size", "step_rand"}
)
"""The settings of PyMC's own NUTS, which `pm.sample` takes both directly and in `nuts`."""
# These keys of `idata_kwargs` are applied to the finished draws, whichever sampler made them.
_ADDITIONS = "log_likelihood", "log_prior", "coords", "dims"


@dataclass(frozen=True)
class Options:
    """The further arguments of `sample`. Those that were not given are None or absent."""

    tune: int | None
    cores: int | None
    progressbar: bool | str
    check: bool  # whether to log PyMC's warnings about convergence
    starts: Start | list[Start]  # for all the chains, or for each
    sampler: str | None  # the argument `nuts_sampler`
    nuts: dict[str, Any]  # the settings of NUTS, however they were passed
    var_names: list[str] | None
    additions: dict[str, Any]  # what `idata_kwargs` asks to add to the finished draws
    others: dict[str, Any]  # the arguments that only `pm.sample` itself can honour

    @property
    def stored(self) -> list[str] | None:
        """The variables that a sampler of the whole model must store, or None for all."""
        needs_all = self.additions.get("log_likelihood") or self.additions.get("log_prior")
        return None if needs_all else self.var_names

    @property
    def needing_the_whole_model(self) -> list[str]:
        """The names of the arguments that have no meaning once the fields are integrated out."""
        names = [name for name in ("step", "trace", "idata_kwargs") if name in self.others]
        return names + ["return_inferencedata"] * (not self.others.get("return_inferencedata", 1))


def read_options(model: pm.Model, chains: int, arguments: Mapping[str, Any]) -> Options:
    """Return the `arguments` for `pm.sample` on `model`, checked and in one form."""
    others = {name: x for name, x in arguments.items() if x is not None}
    if others.get("init") == "auto":
        del others["init"]
    nuts: dict[str, Any] = {}
    direct = {name: others.pop(name) for name in sorted(PYMC_NUTS_SETTINGS & set(others))}
    for given in (others.pop("nuts", None), others.pop("nuts_sampler_kwargs", None), direct):
        for name, value in (given or {}).items():
            name = "max_treedepth" if name == "maxdepth" else name
            if name in nuts:
                raise ValueError(f"`{name}` is given twice. Pass it directly or in `nuts`.")
            nuts[name] = value
    to_idata = dict(others.pop("idata_kwargs", {}))
    additions = {name: to_idata.pop(name) for name in _ADDITIONS if name in to_idata}
    others |= {"idata_kwargs": to_idata} if to_idata else {}
    tune, cores, quiet = (others.pop(name, None) for name in ("tune", "cores", "quiet"))
    progressbar = others.pop("progressbar", True)
    return Options(
        None if tune is None else whole(tune, "tune", least=0),
        None if cores is None else whole(cores, "cores"),
        False if quiet else progressbar,
        bool(others.pop("compute_convergence_checks", True)) and not quiet,
        _read_starts(model, chains, others.pop("initvals", {})),
        arguments.get("nuts_sampler"),
        nuts,
        _read_names(model, others.pop("var_names", None)),
        additions,
        {name: x for name, x in others.items() if name != "nuts_sampler"},
    )


def _read_names(model: pm.Model, given: Iterable[str | Variable] | None) -> list[str] | None:
    """Return the argument `var_names` as a list, or raise ValueError if `model` lacks any."""
    if given is None:
        return None
    names = [str(getattr(x, "name", x)) for x in ([given] if isinstance(given, str) else given)]
    known = [x.name for x in model.unobserved_RVs]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"`var_names` holds {unknown}, but the model's variables are {known}.")
    return names


def _read_starts(
    model: pm.Model, chains: int, given: Mapping | Sequence[Mapping | None]
) -> Start | list[Start]:
    """Return the argument `initvals`, which is one dict or one for each of the `chains`."""
    if isinstance(given, Mapping):
        return _read_start(model, given)
    if len(given) != chains:
        raise ValueError(
            f"`initvals` has {len(given)} entries for {chains} chains. Give one dict for each "
            "chain, or a single dict for all."
        )
    return [_read_start(model, own or {}) for own in given]


def _read_start(model: pm.Model, given: Mapping[str | Variable, Any]) -> Start:
    """Return initial values by name, from ones keyed by variables, names or transformed names.

    Warn of any that belong to no free variable of `model`.
    """
    by_name = {str(getattr(key, "name", key)): x for key, x in given.items() if x is not None}
    free = {x.name for x in model.free_RVs + model.value_vars}
    if unknown := [name for name in by_name if name not in free]:
        warnings.warn(
            f"`initvals` for {unknown} cannot be used, because the model's free variables are "
            f"{[x.name for x in model.free_RVs]}.",
            stacklevel=5,
        )
    start = convert_str_to_rv_dict(model, {k: x for k, x in by_name.items() if k in free})
    if symbolic := [rv for rv, x in start.items() if isinstance(x, Variable)]:
        graphs = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values | start,
        )
        wanted = [graphs[model.free_RVs.index(rv)] for rv in symbolic]
        start |= dict(zip(symbolic, evaluated(wanted), strict=True))
    return {rv.name: x if isinstance(x, str) else np.asarray(x) for rv, x in start.items()}


@contextmanager
def with_initial_values(model: pm.Model, start: Start) -> Iterator[None]:
    """Give the variables of `model` the initial values in `start`, until the context ends."""
    before = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update({model[name]: x for name, x in start.items()})
    try:
        yield
    finally:
        model.rvs_to_initial_values.update(before)


def warn_of_unused(names: Iterable[str], sampler: str) -> None:
    """Warn that the `sampler` cannot honour the arguments with these `names`, if there are any."""
    if listed := ", ".join(f"`{name}`" for name in sorted(names)):
        warnings.warn(f"The sampler is {sampler}, which has no use for {listed}.", stacklevel=4)
