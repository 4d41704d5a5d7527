"""Draws of what was integrated out, and of all that depends on it."""

from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pytensor.graph.replace import clone_replace
from xarray.backends import BackendArray
from xarray.core import indexing

from pymc_demf.gmrf.laplace.mode import LaplaceError, Mode
from pymc_demf.inference.analysis.likelihood import Values
from pymc_demf.inference.marginal.likelihood import Integral
from pymc_demf.ops.interpret import Interpreted
from pymc_demf.parallel.workers import Map
from pymc_demf.results import stamps
from pymc_demf.results.draws import SAMPLE_DIMS, flat_draws, sample_coords
from pymc_demf.results.labels import labelled
from pymc_demf.results.progress import Steps, log

FIELD_MEMORY = 2**30
_KNOWN_MODES_BYTES = 2**28
_BLOCK_BYTES = 2**26


class Known(NamedTuple):
    """What is known of a draw's mode. With its predictors and skew, one factorisation is enough."""

    eta: np.ndarray | None = None
    skew: np.ndarray | None = None
    coefficients: Any = None  # see `coefficient_law`


def modes_to_keep(integral: Integral) -> float:
    """How many `Known` modes may be held at once."""
    return _KNOWN_MODES_BYTES / (16 * integral.integrand.design.n_rows)


def field_bytes(integral: Integral, draws: int) -> float:
    return 8.0 * draws * integral.integrand.design.starts[-1]


def stored_bytes(integral: Integral, draws: int, field_memory: float) -> float:
    """What the draws of the fields will take: nothing if they are redrawn when read."""
    n_bytes = field_bytes(integral, draws)
    return n_bytes if n_bytes <= field_memory else 0.0


class Run(NamedTuple):
    """Draws that share their parameters, and so their mode. Each has a seed of its own."""

    draws: np.ndarray
    values: Values
    known: Known
    seed: int

    def mode(self, integral: Integral) -> Mode:
        try:
            mode = integral.mode(self.values, self.known.eta)
        except LaplaceError as error:
            raise ValueError(
                f"The fields have no posterior at draw {self.draws[0]} of `idata`: {error}. "
                "Was it fitted with this model and these data?"
            ) from None
        if self.known.skew is not None:
            mode.skew = self.known.skew
        return mode

    def noise(self, size: int) -> np.ndarray:
        streams = (np.random.default_rng([self.seed, draw]) for draw in self.draws)
        return np.column_stack([rng.standard_normal(size) for rng in streams])

    def split(self, size: int) -> list["Run"]:
        """Parts whose draws of so many values each take bounded memory."""
        count = min(len(self.draws), 1 + 32 * size * len(self.draws) // _BLOCK_BYTES)
        return [self._replace(draws=part) for part in np.array_split(self.draws, count)]


class LatentDraws:
    """Joint draws of the latent variables, one for each draw of the parameters.

    Any of them can be made again later.
    """

    def __init__(
        self, integral: Integral, parameters: list[np.ndarray], count: int, seed: int
    ) -> None:
        self.integral, self.parameters, self.count, self._seed = integral, parameters, count, seed
        self.known: dict[int, Known] = {}

    def select(self, chosen: np.ndarray) -> None:
        """Put these draws of the parameters in place of the present ones."""
        self.parameters = [x[chosen] for x in self.parameters]
        self.known = {new: self.known[old] for new, old in enumerate(chosen) if old in self.known}

    def runs(self, draws: np.ndarray | None = None) -> list[Run]:
        """By default, of all the draws."""
        draws = np.arange(self.count) if draws is None else draws
        changes = np.zeros(len(draws), dtype=bool)
        for x in self.parameters:
            changes[1:] |= (x[draws[1:]] != x[draws[:-1]]).any(axis=tuple(range(1, x.ndim)))
        return [
            Run(
                run,
                [np.asarray(x[run[0]]) for x in self.parameters],
                self.known.get(run[0], Known()),
                self._seed,
            )
            for run in (np.split(draws, np.flatnonzero(changes)) if len(draws) else ())
        ]


def coefficient_law(integral: Integral, values: Values, mode: Mode) -> np.ndarray:
    """The coefficients' mean, corrected for skew, in a column before a root of their covariance."""
    with integral.threads():
        centre = mode.mode_and_shift.coefficients.sum(axis=1)
    mean = integral.integrand.coefficient_means(values) + centre
    return np.column_stack([mean, mode.posterior.root])


def _coefficients(integral: Integral, run: Run) -> dict[str, np.ndarray]:
    """Each one's draws. They need no factorisation if their law is known."""
    size, law = integral.integrand.n_coefficients, run.known.coefficients
    if law is None:
        law = coefficient_law(integral, run.values, run.mode(integral)) if size else []
    law = np.reshape(law, (size, size + 1))
    return _named(integral, integral.roles.coefficients, law[:, :1] + law[:, 1:] @ run.noise(size))


def _fields(integral: Integral, run: Run) -> dict[str, np.ndarray]:
    """Each one's draws. Their centre is the mode, corrected for skew."""
    mode = run.mode(integral)
    with integral.threads():
        noise = mode.posterior.colour(run.noise(mode.posterior.noise_size))
        pairs = zip(mode.mode_and_shift.fields, noise.fields, strict=True)
        values = mode.posterior.values([x.sum(axis=-1, keepdims=True) + e for x, e in pairs])
    return _named(integral, integral.roles.fields, values)


def _named(integral: Integral, names: list[str], columns: np.ndarray) -> dict[str, np.ndarray]:
    shapes, starts = integral.roles.flat.shapes, integral.integrand.starts
    return {
        name: columns[starts[name] :][: prod(shapes[name])].T.reshape(-1, *shapes[name])
        for name in names
    }


def _latents(shared: Any, task: tuple[Run, bool]) -> dict[str, np.ndarray]:
    """A task for a worker whose shared object has the `integral`."""
    (run, with_fields), integral = task, shared.integral
    return (_fields(integral, run) if with_fields else {}) | _coefficients(integral, run)


def _parts(draws: LatentDraws, numbers: np.ndarray | None = None) -> list[Run]:
    design = draws.integral.integrand.design
    size = int(design.starts[-1] + design.n_rows // 2)
    return [part for run in draws.runs(numbers) for part in run.split(size)]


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
        for part in _parts(self._draws, np.unique(wanted)):
            drawn = _fields(self._draws.integral, part)[self._name]
            for draw, value in zip(part.draws, drawn, strict=True):
                out[wanted == draw] = value[np.ix_(*within)]
        return out.reshape([len(pick) for pick in picks if np.ndim(pick)])

    def __deepcopy__(self, memo: Any) -> "_Redrawn":
        return self


def complete(
    draws: LatentDraws,
    known: xr.Dataset,
    field_memory: float,
    rng: np.random.Generator,
    steps: Steps,
    spread: Map,
) -> xr.Dataset:
    """The posterior with every variable of the model. `spread` shares an object's `integral`."""
    integral, roles, flat = draws.integral, draws.integral.roles, draws.integral.roles.flat
    samples = tuple(known.sizes[dim] for dim in SAMPLE_DIMS)
    latents = set(roles.latents)
    given = [n for n in flat.inputs if n in known and latents.isdisjoint(flat.lineage([n]) | {n})]
    given_draws = flat_draws(known, flat, given)
    derived = [x.name for x in flat.model.unobserved_RVs if x.name not in {*given, *latents}]
    lazy = [] if stored_bytes(integral, draws.count, field_memory) else roles.fields
    with_fields = not (lazy and flat.lineage(derived).isdisjoint(lazy))
    drawn_names = roles.latents if with_fields else roles.coefficients
    derive = _derivation(flat, given + drawn_names, derived, rng)

    arrays: dict[str, Any] = {}
    steps.stage("Drawing the fields", draws.count)
    parts = _parts(draws) if with_fields else draws.runs()
    found = spread(_latents, ((part, with_fields) for part in parts))
    for part, block in zip(parts, found, strict=True):
        for i, draw in enumerate(part.draws):
            drawn = {name: block[name][i] for name in drawn_names}
            outputs = derive(*(x[draw] for x in given_draws), *map(np.asarray, drawn.values()))
            for name, value in (drawn | dict(zip(derived, outputs, strict=True))).items():
                if name not in lazy:
                    if name not in arrays:
                        arrays[name] = np.empty((draws.count, *value.shape), value.dtype)
                    arrays[name][draw] = value
        steps.advance(len(part.draws))

    arrays = {name: x.reshape(samples + x.shape[1:]) for name, x in arrays.items()}
    arrays |= {name: indexing.LazilyIndexedArray(_Redrawn(draws, name, samples)) for name in lazy}
    posterior = known.assign(labelled(flat.model, arrays, sample_coords(known)))
    for name in roles.fields:
        field = flat.nodes[name].owner.op.field
        posterior[name].attrs = stamps.of(field.domain or field.mesh)
    if lazy:
        n_bytes = field_bytes(integral, draws.count)
        posterior.attrs = posterior.attrs | {
            "fields_not_stored": f"The draws of {', '.join(lazy)} would take {n_bytes / 2**30:.2f} "
            "GiB, more than `field_memory`. They are not stored, but redrawn when they are read."
        }
        log.info(posterior.attrs["fields_not_stored"])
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
    flat = integral.roles.flat
    for name in set(integral.roles.fields).intersection(posterior):
        stamps.check(posterior[name], flat.nodes[name].owner.op.field)
    parameters = flat_draws(posterior, flat, integral.names)
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    return LatentDraws(integral, parameters, count, seed)
