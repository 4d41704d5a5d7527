"""Reading draws from results, and labelling new ones."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

SAMPLE_DIMS = ("chain", "draw")
# A child of PyMC's logger, so that one setting governs both.
log = logging.getLogger("pymc.demf")


def draws_of(posterior: xr.Dataset, name: str, shape: tuple[int, ...]) -> xr.DataArray:
    """One variable of a posterior, checked against the model and with the sample dims first."""
    if name not in posterior:
        raise ValueError(
            f"`idata` has no draws of {name!r}. Was it fitted with this model? After fitting "
            "marginalize(model), call recover(idata, model) to draw the fields back."
        )
    if not set(SAMPLE_DIMS) <= set(posterior[name].dims):
        raise ValueError("`idata` must keep its chain and draw dimensions: select with lists.")
    draws = posterior[name]
    if draws.dims[:2] != SAMPLE_DIMS:
        draws = draws.transpose(*SAMPLE_DIMS, ...)
    if draws.shape[2:] != shape:
        raise ValueError(
            f"`idata` holds {name!r} with shape {draws.shape[2:]}, but the model's has {shape}. "
            "Use the model, mesh and knots that it was fitted with."
        )
    return draws


def flat_draws(posterior: xr.Dataset, flat: Any, names: list[str]) -> list[np.ndarray]:
    """Each variable's draws, with chains joined."""
    return [
        draws_of(posterior, name, flat.shapes[name])
        .values.reshape(-1, *flat.shapes[name])
        .astype(flat.inputs[name].dtype)
        for name in names
    ]


def labelled(
    model: Any, arrays: dict[str, Any], samples: dict[str, Any] | None = None
) -> xr.Dataset:
    """A Dataset with the model's dims and coords, after the leading dims of `samples`."""
    coords, dims = coords_and_dims_for_inferencedata(model)
    leading, variables = dict(samples or {}), {}
    used = leading.copy()
    for name, array in arrays.items():
        shape = array.shape[len(leading) :]
        named = [*dims.get(name, ()), *[None] * len(shape)]
        own = [named[i] or f"{name}_dim_{i}" for i in range(len(shape))]
        used |= {dim: coords.get(dim, np.arange(n)) for dim, n in zip(own, shape, strict=True)}
        variables[name] = xr.Variable([*leading, *own], array)
    return xr.Dataset(variables, coords=used)


def sample_coords(posterior: xr.Dataset) -> dict[str, Any]:
    return {dim: posterior[dim].values for dim in SAMPLE_DIMS}


def data_groups(model: Any) -> dict[str, xr.Dataset]:
    """The observed and constant data, as `pm.sample` stores them."""
    found = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    return {
        group: labelled(model, {name: np.asarray(x) for name, x in data.items()})
        for group, data in found.items()
        if data
    }


class Steps:
    """Progress through the stages of a long computation."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def stage(self, title: str, total: int | None = None) -> None:
        for task in self._progress.tasks:
            self._progress.update(task.id, total=task.completed)
        self._task = self._progress.add_task(title, total=total)

    def advance(self, count: int = 1) -> None:
        self._progress.advance(self._task, count)


@contextmanager
def progress(show: bool) -> Iterator[Steps]:
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(), disable=not show, refresh_per_second=2) as bars:
        yield Steps(bars)
