"""The integral of a model over its Gaussian terms, as a function of its parameters."""

import threading
from collections.abc import Container
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_demf.aliases import Values
from pymc_demf.checks import positive
from pymc_demf.gmrf.laplace.corrected import LONGEST_SHIFT, CorrectedPosterior
from pymc_demf.gmrf.laplace.mode import TOLERANCE, ConditionalMode, LaplaceError, find_mode, mode_at
from pymc_demf.gmrf.solvers.groups import Unsolvable, cost_of, split_groups
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.gmrf.solvers.tridiagonal.solver import schedule_on
from pymc_demf.inference.analysis.description import LatentGaussianModel, describe
from pymc_demf.inference.analysis.roles import refusal
from pymc_demf.linalg.threads import SMALLEST_THREADED_BLOCK, blas_threads, blas_threads_for
from pymc_demf.memory import free_memory, memory_limit, require_memory
from pymc_demf.parallel.runners import Cluster
from pymc_demf.results.groups import Results, groups_of

# Below this many flops an evaluation is mostly Python, and threads would only wait for each other.
_WORTH_A_THREAD = 1e8
_MOST_THREADS = 8
# Above this many, Dask's own delays are small beside a share of one evaluation.
_WORTH_SPLITTING = 1e11
# A worker that runs whole evaluations survives this many times the room that it has for results.
_SOFT_LIMIT = 1.5
_BLOCK_BYTES, _NEWTON_BYTES_PER_ROW = 2**26, 250


class CachedMode(NamedTuple):
    """What is known of a mode. With its predictors and skew, one factorisation restores it."""

    eta: np.ndarray  # (row,)
    skew: np.ndarray | None  # (row,); None if it was in doubt, which a later visit must see again

    @classmethod
    def of(cls, posterior: CorrectedPosterior) -> "CachedMode | None":
        """What is worth keeping of this posterior, if anything."""
        if not posterior.mode.is_worth_keeping:
            return None
        doubted = posterior.overshoot.max() > LONGEST_SHIFT
        return cls(posterior.mode.eta, None if doubted else posterior.skew)


@dataclass
class _Latest:
    """One thread's latest mode."""

    key: bytes | None = None
    mode: ConditionalMode | None = None
    corrected: CorrectedPosterior | None = None
    eta: np.ndarray | None = None


class MarginalLikelihood:
    """The marginal likelihood and the latent posterior of a `model`, given its parameters.

    Each thread keeps its latest mode, to answer again without work and to start the next search.

    Attributes
    ----------
    groups : the fields that are solved together
    limit : the bytes that it was asked to keep within, if any
    flops, memory : the rough cost of a value and gradient, and the bytes that it holds
    block : the side of the largest dense block
    """

    def __init__(self, model: LatentGaussianModel, limit: float | None = None) -> None:
        self.model, self.limit = model, limit
        # By the thread's number: a `threading.local` is lost between two calls from nutpie.
        self._by_thread: dict[int, _Latest] = {}
        try:
            self.groups = split_groups(model.design)
        except Unsolvable as error:
            raise refusal(model.field_names[error.number], error.reason) from None
        self.make_room()

    def make_room(self, beside: float = 0) -> None:
        """Choose solvers here that leave so many bytes of the limit, or of what is free."""
        self.forget()
        for group in self.groups:
            group.keep_within(np.inf)
        self._add_up()
        factors = sum(group.cost.memory for group in self.groups)
        room = (self.limit or free_memory()) - beside - (self.memory - factors)
        for group in self.groups:
            group.keep_within(room * group.cost.memory / factors)
        self._add_up()

    def split_over(self, cluster: Cluster) -> bool:
        """Split each evaluation over the workers, if it is too large for one or takes long enough.

        That lasts until `make_room`. It raises a `MemoryError` if the cluster is too small.
        """
        room = next(cluster.capacities())[1]
        self.make_room(-np.inf)
        too_large = self.memory > _SOFT_LIMIT * room
        for group in self.groups:
            slow = group.cost.flops > _WORTH_SPLITTING and group.sweep_slowdown <= 1
            if group.blocks and (slow or too_large):
                schedule_on(cluster, group.blocks)
                group.spread_over(cluster)
        self._add_up()
        if too_large and not self.is_split:
            raise MemoryError(
                f"An evaluation takes about {self.memory / 2**30:,.1f} GiB, and each of the "
                f"workers' threads has room for {room / 2**30:,.1f}. Only fields with a sparse "
                "precision on one interval of knots can be split over workers. Give them more "
                "memory, or fewer threads."
            )
        return self.is_split

    @property
    def is_split(self) -> bool:
        """Whether its evaluations run on a cluster."""
        return any(group.cluster for group in self.groups)

    @property
    def block_bytes(self) -> float:
        """What the draws that are made together may take."""
        return min(_BLOCK_BYTES, (self.limit or np.inf) / 16)

    def _add_up(self) -> None:
        cost = cost_of(self.model.design, self.groups, self.model.n_coefficients)
        self.flops, self.memory, self.block = cost.flops, cost.memory, cost.block
        self.memory += 0 if self.is_exact else _NEWTON_BYTES_PER_ROW * self.model.n_rows

    @property
    def _local(self) -> _Latest:
        number = threading.get_ident()
        if (latest := self._by_thread.get(number)) is None:
            for old in list(self._by_thread)[: -2 * _MOST_THREADS]:
                self._by_thread.pop(old, None)
            latest = self._by_thread[number] = _Latest()
        return latest

    def forget(self) -> None:
        """Free every thread's factor."""
        self._by_thread.clear()

    def useful_threads(self, beside: float = 0) -> int:
        """How many evaluations to run at once here. Large blocks use the cores themselves."""
        if self.is_split or self.block >= SMALLEST_THREADED_BLOCK or self.flops < _WORTH_A_THREAD:
            return 1
        room = ((self.limit or memory_limit() / 2) - beside) // self.memory
        return int(max(min(blas_threads(), room, _MOST_THREADS), 1))

    def require_memory(self, beside: float = 0) -> None:
        """Refuse the work if it does not fit `beside` so many bytes of draws."""
        model, least = self.model, self.memory + beside
        what = f"Integrating out {model.n_field_values:,} field values from {model.n_rows:,} rows"
        remedy = "Use a coarser mesh or fewer knots, and let each row read few of the values."
        remedy += " Or keep fewer draws." if beside > self.memory else ""
        require_memory(least, what, remedy)
        if self.limit and least > self.limit:
            raise MemoryError(
                f"{what} needs at least {least / 2**30:,.3g} GiB, and `memory` is "
                f"{self.limit / 2**30:,.3g} GiB. Raise it to {least:.3g} bytes. {remedy}"
            )

    def prepare(self) -> None:
        """Do now what every worker would repeat. An eigenbasis could also differ between them."""
        for group in self.groups:
            group.prepare()

    @cached_property
    def is_exact(self) -> bool:
        """Whether the log-likelihood is quadratic in the terms, as for Gaussian data."""
        start = self.model.hyperparameters.start
        return not self.model.likelihood.given(start)(
            self.model.prior(start).offset + 0.1
        ).third_derivative.any()

    @property
    def latest_eta(self) -> np.ndarray | None:
        """Where this thread's next search would start."""
        return self._local.eta

    def threads(self) -> AbstractContextManager[None]:
        """A context for all work on a mode, which sets the threads of BLAS."""
        # Beside a cluster's work, idle threads would only spin.
        return blas_threads_for(0 if self.is_split else self.block)

    def mode(
        self,
        values: Values,
        eta: np.ndarray | None = None,
        tolerance: float = TOLERANCE,
        for_gradient: bool = False,
    ) -> ConditionalMode:
        """The latent mode, whose `value` is the log marginal likelihood; or a `LaplaceError`.

        `eta` is a guess of the predictors there, and the other arguments are `find_mode`'s.
        """
        local, key = self._local, key_of(values)
        if local.mode is None or local.key != key:
            local.key = local.mode = local.corrected = None
            prior, start = self.model.prior(values), self.latest_eta if eta is None else eta
            self.require_computable(prior)
            with self.threads():
                rows = self.model.likelihood.given(values)
                mode = find_mode(self.groups, prior, rows, start, tolerance, for_gradient)
            local.key, local.mode = key, mode
            local.eta = mode.eta if mode.is_worth_keeping else None
        return local.mode

    def corrected(self, values: Values, cached: CachedMode | None = None) -> CorrectedPosterior:
        """The latent posterior, with its corrections. Use it within `threads`."""
        eta, skew = cached or (None, None)
        mode, local = self.mode(values, eta), self._local
        if local.corrected is None:
            with self.threads():
                local.corrected = CorrectedPosterior(
                    mode, self.model.likelihood.given(values), skew
                )
        return local.corrected

    def around(self, values: Values, guess: CachedMode | None) -> CorrectedPosterior:
        """A posterior that is right in its deviations from the centre, if not in that centre.

        They depend little on the mode, so a good guess of it saves the search.
        """
        local, key = self._local, b"around" + key_of(values)
        if self.is_exact:
            guess = CachedMode(*np.zeros((2, self.model.n_rows)))
        if guess is None or guess.skew is None or local.key == key_of(values):
            return self.corrected(values, guess)
        if local.corrected is None or local.key != key:
            local.key = local.mode = local.corrected = None
            prior, rows = self.model.prior(values), self.model.likelihood.given(values)
            with self.threads():
                found = CorrectedPosterior(
                    mode_at(self.groups, prior, rows, guess.eta), rows, guess.skew
                )
            if found.separated is not None:
                return self.corrected(values, guess)
            local.key, local.corrected = key, found
        return local.corrected

    def gradient(self, values: Values) -> Values:
        """The derivative of the Laplace approximation in each parameter."""
        mode, prior = self.mode(values, for_gradient=True), self.model.prior
        with self.threads(), np.errstate(all="ignore"):
            through_prior = prior.gradient(values, mode.adjoint(with_design=prior.design_varies))
            direct = self.model.likelihood.gradient(values, mode)
        gradient = [np.asarray(a + b) for a, b in zip(through_prior, direct, strict=True)]
        if not all(np.isfinite(part).all() for part in gradient):
            raise LaplaceError("the gradient is not finite")
        return gradient

    def require_computable(self, prior: Prior) -> None:
        """Raise a `LaplaceError` for parameters beyond the fields' limits."""
        design = self.model.design
        thetas = design.split_parameters(prior.parameters)
        for name, field, theta in zip(self.model.field_names, design.fields, thetas, strict=False):
            if fault := field.fault(theta):
                raise LaplaceError(f"in {name!r}, {fault}, beyond what can be computed")
        if not all(np.isfinite(part).all() for part in prior):
            raise LaplaceError("the linear predictor or a term's prior is not finite")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_by_thread": {}}


def marginal_likelihood_of(
    model: pm.Model, also: Container[str] | None = None, limit: float | None = None
) -> MarginalLikelihood:
    """Read a PyMC model as `describe` does, and refuse it if it cannot fit in memory."""
    marginal = MarginalLikelihood(describe(model, also), limit)
    marginal.require_memory()
    return marginal


def read_limit(memory: float | None) -> float | None:
    """The argument `memory`, checked."""
    return None if memory is None else positive(memory, "memory")


def limit_of(idata: Results) -> float | None:
    """The `memory` that the fit was given, which the work on its result keeps to as well."""
    return groups_of(idata).get("sample_stats", xr.Dataset()).attrs.get("memory")


def key_of(values: Values) -> bytes:
    """The parameters' values as a key for a cache."""
    return b"".join(value.tobytes() for value in values)
