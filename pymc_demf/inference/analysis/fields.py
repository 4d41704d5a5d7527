"""A field's parameters, which may be any expressions of a model's variables."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_demf.ops.interpret import Interpreted
from pymc_demf.results.draws import SAMPLE_DIMS


def at_draws(u: Any, posterior: xr.Dataset) -> Callable[[int, int], list[np.ndarray]]:
    """A function from a chain and a draw to the parameters."""
    outputs = list(u.owner.op.dist_params(u.owner))
    drawn = [x for x in ancestors(outputs) if x.owner and hasattr(x.owner.op, "ndim_supp")]
    stored = [x for x in drawn if x.name in posterior]
    for x in set(drawn).intersection(ancestors(outputs, blockers=stored)).difference(stored):
        raise ValueError(f"`idata` has no draws of {x}, which the parameters of {u} need.")
    inputs = [x.type() for x in stored]
    function = Interpreted(
        inputs, clone_replace(outputs, dict(zip(stored, inputs, strict=True))).copy
    )
    arrays = [posterior[x.name].transpose(*SAMPLE_DIMS, ...).values for x in stored]
    return lambda chain, draw: function(*(array[chain, draw] for array in arrays))


def _stacked(u: Any, draws: list[list[np.ndarray]]) -> dict[str, np.ndarray]:
    return dict(zip(u.owner.op.field.layout, map(np.array, zip(*draws, strict=True)), strict=True))


def posterior_parameters(u: Any, posterior: xr.Dataset, most: int) -> dict[str, np.ndarray]:
    """Each parameter by name, at evenly spaced draws."""
    function, (chains, draws) = at_draws(u, posterior), map(posterior.sizes.get, SAMPLE_DIMS)
    count = int(chains or 1) * int(draws or 1)
    chosen = np.linspace(0, count - 1, min(count, most)).astype(int)
    return _stacked(u, [function(*divmod(i, draws)) for i in chosen])


def prior_parameters(u: Any, count: int) -> dict[str, np.ndarray] | None:
    """The same from the prior, or None if that is improper."""
    function = Interpreted([], list(u.owner.op.dist_params(u.owner)).copy, seed=0)
    try:
        return _stacked(u, [function() for _ in range(count)])
    except NotImplementedError:
        return None
