"""From draws of the parameters to a posterior with every variable of the model."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import pymc as pm
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.analysis.terms import GaussianTerm
from pymc_demf.inference.analysis.variables import Derivation
from pymc_demf.inference.marginal.latents import DrawBatch, DrawnTerms, LatentDraws
from pymc_demf.inference.marginal.likelihood import MarginalLikelihood
from pymc_demf.inference.marginal.remarks import report
from pymc_demf.memory import require_memory
from pymc_demf.parallel.workers import Workers
from pymc_demf.results import stamps
from pymc_demf.results.draws import SAMPLE_DIMS, sample_coords
from pymc_demf.results.labels import labelled
from pymc_demf.results.progress import Progress, log

FIELD_MEMORY = 2**30


class HasMarginal(Protocol):
    """What workers must share in order to draw."""

    @property
    def marginal(self) -> MarginalLikelihood: ...


Holder = TypeVar("Holder", bound=HasMarginal)


def _field_bytes(model: LatentGaussianModel, draws: int) -> float:
    return 8.0 * draws * model.n_field_values


def stored_bytes(model: LatentGaussianModel, draws: int, field_memory: float) -> float:
    """What the draws of the fields will take: nothing if they are redrawn when read."""
    n_bytes = _field_bytes(model, draws)
    return n_bytes if n_bytes <= field_memory else 0.0


Blocks: TypeAlias = Iterable[tuple[np.ndarray, Mapping[str, np.ndarray]]]
"""Draws' numbers, each time with the terms at them less their means."""


def complete(
    pymc_model: pm.Model,
    known: xr.Dataset,
    draws: LatentDraws,
    field_memory: float,
    progress: Progress,
    workers: Workers[Holder],
) -> xr.Dataset:
    """The `known` draws, with those of the Gaussian terms and of all that depends on them."""
    model, samples = draws.marginal.model, tuple(known.sizes[dim] for dim in SAMPLE_DIMS)
    lazy = [] if stored_bytes(model, draws.count, field_memory) else model.fields
    fields: dict[str, np.ndarray | indexing.LazilyIndexedArray] = {
        term.name: indexing.LazilyIndexedArray(_Redrawn(draws, term, samples)) for term in lazy
    }
    derivation = model.dependents.derivation(known, fields)
    with_fields = any(not term.in_border and term.name in derivation.terms for term in model.terms)
    blocks = _blocks(draws, with_fields, progress, workers)
    posterior = assemble(pymc_model, model, known, fields, derivation, blocks, draws.seed)
    if lazy:
        note = (
            f"The draws of {', '.join(fields)} would take "
            f"{_field_bytes(model, draws.count) / 2**30:.2f} GiB, more than `field_memory`. "
            "They are not stored, but redrawn when they are read."
        )
        posterior.attrs = posterior.attrs | {"fields_not_stored": note}
        log.info(note)
    return posterior


def assemble(
    pymc_model: pm.Model,
    model: LatentGaussianModel,
    known: xr.Dataset,
    fields: Mapping[str, np.ndarray | indexing.LazilyIndexedArray],
    derivation: Derivation,
    blocks: Blocks,
    seed: int,
) -> xr.Dataset:
    """The whole posterior, from blocks of the terms. Those `fields` that are given are kept."""
    samples = tuple(known.sizes[dim] for dim in SAMPLE_DIMS)
    count, stored = samples[0] * samples[1], dict[str, np.ndarray]()

    def store(name: str, numbers: np.ndarray, values: np.ndarray) -> None:
        if name not in stored:
            require_memory(
                1.0 * count * values[0].nbytes,
                f"Keeping {count:,} draws of {name!r}",
                "Draw fewer, or compute it afterwards with `predict`, which can summarise.",
            )
            stored[name] = np.empty((count, *values.shape[1:]), values.dtype)
        stored[name][numbers] = values

    for numbers, block in blocks:
        for term in model.fields:
            if term.name not in fields:
                store(term.name, numbers, block[term.name])
        for i, number in enumerate(numbers if derivation.derived else ()):
            inputs = [x[number] for x in derivation.given] + [block[x][i] for x in derivation.terms]
            outputs = derivation.function(*inputs, rng=np.random.default_rng([seed, number, 1]))
            for name, value in zip(derivation.derived, outputs, strict=True):
                store(name, numbers[i : i + 1], value[None])
    arrays = {name: x.reshape(samples + x.shape[1:]) for name, x in stored.items()}
    posterior = known.assign(labelled(pymc_model, {**arrays, **fields}, sample_coords(known)))
    for term in model.terms:
        if term.field:
            posterior[term.name].attrs = stamps.of(term.field.domain or term.field.mesh)
    return posterior


def _blocks(
    draws: LatentDraws, with_fields: bool, progress: Progress, workers: Workers[Holder]
) -> Blocks:
    batches = draws.small_batches() if with_fields else draws.batches()
    drawn = workers.map(_draw_terms, ((batch, with_fields) for batch in batches))
    remarks: Counter = Counter()
    progress.stage("Drawing the fields", draws.count)
    for batch, block in zip(batches, drawn, strict=True):
        remarks.update(dict.fromkeys(block.remarks, len(batch.numbers)))
        yield batch.numbers, draws.by_term(batch, block)
        progress.advance(len(batch.numbers))
    report(remarks, draws.count)


def _draw_terms(shared: HasMarginal, task: tuple[DrawBatch, bool]) -> DrawnTerms:
    return task[0].draw(shared.marginal, with_fields=task[1])


class _Redrawn(BackendArray):
    """A field's draws that are made again whenever they are read."""

    def __init__(self, draws: LatentDraws, term: GaussianTerm, samples: tuple[int, ...]) -> None:
        self._draws, self._name = draws, term.name
        self.shape, self.dtype = samples + term.shape, np.dtype("float64")

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read
        )

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        picks = [np.arange(n)[k] for n, k in zip(self.shape, key, strict=True)]
        chains, draws, *within = map(np.atleast_1d, picks)
        wanted = (chains[:, None] * self.shape[1] + draws).ravel()
        out = np.empty((len(wanted), *map(len, within)))
        for batch in self._draws.small_batches(np.unique(wanted)):
            drawn = self._draws.by_term(batch, batch.draw(self._draws.marginal, True))[self._name]
            for number, value in zip(batch.numbers, drawn, strict=True):
                out[wanted == number] = value[np.ix_(*within)]
        return out.reshape([len(pick) for pick in picks if np.ndim(pick)])

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Redrawn":
        return self
