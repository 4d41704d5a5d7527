"""From draws of the parameters to a posterior with every variable of the model."""

from collections import Counter
from typing import Any, Protocol, TypeVar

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


def complete(
    pymc_model: pm.Model,
    known: xr.Dataset,
    draws: LatentDraws,
    field_memory: float,
    rng: np.random.Generator,
    progress: Progress,
    workers: Workers[Holder],
) -> xr.Dataset:
    """The `known` draws, with those of the Gaussian terms and of all that depends on them."""
    model, samples = draws.marginal.model, tuple(known.sizes[dim] for dim in SAMPLE_DIMS)
    lazy = [] if stored_bytes(model, draws.count, field_memory) else model.fields
    lazy_names = [term.name for term in lazy]
    derivation = model.dependents.derivation(known, lazy_names, int(rng.integers(2**63)))
    stored = _draw_all(draws, derivation, lazy_names, progress, workers)

    arrays = {name: x.reshape(samples + x.shape[1:]) for name, x in stored.items()} | {
        term.name: indexing.LazilyIndexedArray(_Redrawn(draws, term, samples)) for term in lazy
    }
    posterior = known.assign(labelled(pymc_model, arrays, sample_coords(known)))
    for term in model.terms:
        if term.field:
            posterior[term.name].attrs = stamps.of(term.field.domain or term.field.mesh)
    if lazy:
        note = (
            f"The draws of {', '.join(lazy_names)} would take "
            f"{_field_bytes(model, draws.count) / 2**30:.2f} GiB, more than `field_memory`. "
            "They are not stored, but redrawn when they are read."
        )
        posterior.attrs = posterior.attrs | {"fields_not_stored": note}
        log.info(note)
    return posterior


def _draw_all(
    draws: LatentDraws,
    derivation: Derivation,
    left_out: list[str],
    progress: Progress,
    workers: Workers[Holder],
) -> dict[str, np.ndarray]:
    """The draws of the terms and of the derived variables, with the chains joined."""
    with_fields = any(term.name in derivation.terms for term in draws.marginal.model.fields)
    batches = draws.small_batches()
    blocks = workers.map(_draw_terms, ((batch, with_fields) for batch in batches))
    arrays: dict[str, np.ndarray] = {}
    remarks: Counter = Counter()
    progress.stage("Drawing the fields", draws.count)
    for batch, (block, noticed) in zip(batches, blocks, strict=True):
        remarks.update(dict.fromkeys(noticed, len(batch.numbers)))
        for i, number in enumerate(batch.numbers):
            drawn = {name: np.asarray(block[name][i]) for name in derivation.terms}
            outputs = derivation.function(*(x[number] for x in derivation.given), *drawn.values())
            for name, value in (
                drawn | dict(zip(derivation.derived, outputs, strict=True))
            ).items():
                if name in left_out:
                    continue
                if name not in arrays:
                    arrays[name] = np.empty((draws.count, *value.shape), value.dtype)
                arrays[name][number] = value
        progress.advance(len(batch.numbers))
    report(remarks, draws.count)
    return arrays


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
            drawn = batch.draw(self._draws.marginal, with_fields=True).draws[self._name]
            for number, value in zip(batch.numbers, drawn, strict=True):
                out[wanted == number] = value[np.ix_(*within)]
        return out.reshape([len(pick) for pick in picks if np.ndim(pick)])

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Redrawn":
        return self
