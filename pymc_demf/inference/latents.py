"""Draws of what was integrated out, and of all that depends on it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.replace import clone_replace
from xarray.backends import BackendArray
from xarray.core import indexing

from pymc_demf.gmrf.laplace import LaplaceError, Mode
from pymc_demf.inference import results
from pymc_demf.inference.integral import Integral
from pymc_demf.inference.integrand import Values
from pymc_demf.ops.interpret import Interpreted

FIELD_MEMORY = 2**30
KNOWN_MODES_BYTES = 2**28
_BLOCK_BYTES = 2**26


class LatentDraws:
    """Joint draws of the latent variables, one for each draw of the parameters.

    Each draw has a seed of its own, so any of them can be made again later. `known` holds, for
    some draws, the mode's predictors and skew: with those one factorisation is enough.
    """

    def __init__(
        self, integral: Integral, parameters: list[np.ndarray], count: int, seed: int
    ) -> None:
        self.integral, self.parameters, self.count, self._seed = integral, parameters, count, seed
        self.known: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def values(self, draw: int) -> Values:
        return [np.asarray(x[draw]) for x in self.parameters]

    def select(self, chosen: np.ndarray) -> None:
        """Put these draws of the parameters in place of the present ones."""
        self.parameters = [x[chosen] for x in self.parameters]
        self.known = {new: self.known[old] for new, old in enumerate(chosen) if old in self.known}

    def runs(self, draws: np.ndarray) -> Iterator[tuple[np.ndarray, Mode]]:
        """Runs of `draws` that share their parameters, and so their mode."""
        changes = np.zeros(len(draws), dtype=bool)
        for x in self.parameters:
            changes[1:] |= (x[draws[1:]] != x[draws[:-1]]).any(axis=tuple(range(1, x.ndim)))
        for run in np.split(draws, np.flatnonzero(changes)) if len(draws) else ():
            eta, skew = self.known.get(run[0], (None, None))
            try:
                mode = self.integral.mode(self.values(run[0]), eta)
            except LaplaceError as error:
                raise ValueError(
                    f"The fields have no posterior at draw {run[0]} of `idata`: {error}. "
                    "Was it fitted with this model and these data?"
                ) from None
            if skew is not None:
                mode.skew = skew
            yield run, mode

    def blocks(self, run: np.ndarray, mode: Mode) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """Each draw of a run. Its centre is the mode, corrected for skew."""
        integrand, posterior = self.integral.integrand, mode.posterior
        roles, size = self.integral.roles, posterior.noise_size
        for part in np.array_split(run, min(len(run), 1 + 32 * size * len(run) // _BLOCK_BYTES)):
            white = [np.random.default_rng([self._seed, i]).standard_normal(size) for i in part]
            with self.integral.threads():
                centre, noise = mode.mode_and_shift, posterior.colour(np.column_stack(white))
                pairs = zip(centre.fields, noise.fields, strict=True)
                fields = posterior.values([x.sum(axis=-1, keepdims=True) + e for x, e in pairs])
            means = integrand.coefficient_means(self.values(run[0])) + centre.coefficients.sum(
                axis=1
            )
            coefficients = means[:, None] + noise.coefficients
            for column, draw in enumerate(part):
                drawn = {}
                for name in roles.latents:
                    source = fields if name in roles.fields else coefficients
                    shape, start = roles.flat.shapes[name], integrand.starts[name]
                    drawn[name] = source[start : start + int(np.prod(shape)), column].reshape(shape)
                yield draw, drawn


class _Redrawn(BackendArray):
    """A field's draws that are made again whenever they are read."""

    def __init__(self, draws: LatentDraws, name: str, samples: tuple[int, ...]) -> None:
        self._draws, self._name = draws, name
        self.shape = samples + draws.integral.roles.flat.shapes[name]
        self.dtype = np.dtype("float64")

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [np.arange(n)[k] for n, k in zip(self.shape, key, strict=True)]
        chains, draws, *within = map(np.atleast_1d, picks)
        wanted = (chains[:, None] * self.shape[1] + draws).ravel()
        out = np.empty((len(wanted), *map(len, within)))
        for run, mode in self._draws.runs(np.unique(wanted)):
            for draw, drawn in self._draws.blocks(run, mode):
                out[wanted == draw] = drawn[self._name][np.ix_(*within)]
        return out.reshape([len(pick) for pick in picks if np.ndim(pick)])

    def __deepcopy__(self, memo: Any) -> "_Redrawn":
        return self


def complete(
    draws: LatentDraws,
    known: xr.Dataset,
    field_memory: float,
    rng: np.random.Generator,
    steps: results.Steps,
) -> xr.Dataset:
    """The posterior with every variable of the model."""
    integral, roles, flat = draws.integral, draws.integral.roles, draws.integral.roles.flat
    samples = tuple(known.sizes[dim] for dim in results.SAMPLE_DIMS)
    latents = set(roles.latents)
    given = [n for n in flat.inputs if n in known and latents.isdisjoint(flat.lineage([n]) | {n})]
    given_draws = results.flat_draws(known, flat, given)
    derived = [x.name for x in flat.model.unobserved_RVs if x.name not in {*given, *latents}]
    derive = _derivation(flat, given + roles.latents, derived, rng)

    n_bytes = 8.0 * draws.count * integral.integrand.design.starts[-1]
    lazy = roles.fields if n_bytes > field_memory else []
    arrays: dict[str, Any] = {}
    steps.stage("Drawing the fields", draws.count)
    for run, mode in draws.runs(np.arange(draws.count)):
        for draw, drawn in draws.blocks(run, mode):
            outputs = derive(*(x[draw] for x in given_draws), *drawn.values())
            for name, value in (drawn | dict(zip(derived, outputs, strict=True))).items():
                if name not in lazy:
                    if name not in arrays:
                        arrays[name] = np.empty((draws.count, *value.shape), value.dtype)
                    arrays[name][draw] = value
        steps.advance(len(run))

    arrays = {name: x.reshape(samples + x.shape[1:]) for name, x in arrays.items()}
    arrays |= {name: indexing.LazilyIndexedArray(_Redrawn(draws, name, samples)) for name in lazy}
    posterior = known.assign(results.labelled(flat.model, arrays, results.sample_coords(known)))
    if lazy:
        posterior.attrs = posterior.attrs | {
            "fields_not_stored": f"The draws of {', '.join(lazy)} would take {n_bytes / 2**30:.2f} "
            "GiB, more than `field_memory`. They are not stored, but redrawn when they are read."
        }
        results.log.info(posterior.attrs["fields_not_stored"])
    return posterior


def _derivation(flat: Any, known: list[str], wanted: list[str], rng: np.random.Generator) -> Any:
    """A function that draws or computes the `wanted` variables from the `known` ones."""
    if not wanted:
        return lambda *values: []
    made: dict[Any, Any] = {}
    nodes = {}
    for name in flat.model.named_vars:
        if name in wanted:
            nodes[name] = clone_replace(flat.nodes[name], made)
            if name in flat.inputs:
                made[flat.inputs[name]] = nodes[name]
    inputs, outputs = [flat.inputs[name] for name in known], [nodes[name] for name in wanted]
    return Interpreted(inputs, outputs.copy, int(rng.integers(2**63)))


def latent_draws(integral: Integral, posterior: xr.Dataset, seed: int) -> LatentDraws:
    parameters = results.flat_draws(posterior, integral.roles.flat, integral.names)
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    return LatentDraws(integral, parameters, count, seed)
