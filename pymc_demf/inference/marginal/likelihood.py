"""The integral of a model over its Gaussian terms, as a function of its parameters."""

import threading
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.corrected import LONGEST_SHIFT, CorrectedPosterior
from pymc_demf.gmrf.laplace.mode import LaplaceError, Mode, find_mode
from pymc_demf.gmrf.solvers.groups import Unsolvable, split_groups
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.description import LatentGaussianModel, describe
from pymc_demf.inference.analysis.roles import refusal
from pymc_demf.linalg.threads import blas_threads_for
from pymc_demf.memory import require_memory

# What the likelihood and the solves cost, in the flops of a factorisation that take as long.
_FLOPS_PER_ROW = 4e4
# Held outside the solvers: by the model, the design and the search for the mode.
_BYTES_PER_ROW, _BYTES_PER_COVARIATE, _BYTES_PER_ENTRY = 200, 28, 44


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


class MarginalLikelihood:
    """The marginal likelihood and the latent posterior of a `model`, given its parameters.

    Each thread keeps its latest mode, to answer again without work and to start the next search.

    Attributes
    ----------
    groups : the fields that are solved together
    flops, memory : the rough cost of a value and gradient, and the bytes that it holds
    block : the side of the largest dense block
    """

    def __init__(self, model: LatentGaussianModel) -> None:
        self.model, self._local = model, threading.local()
        try:
            self.groups = split_groups(model.design)
        except Unsolvable as error:
            raise refusal(model.field_names[error.number], error.reason) from None
        costs = [group.cost for group in self.groups]
        self.block = max(cost.block for cost in costs)
        self.flops = sum(cost.flops for cost in costs) + _FLOPS_PER_ROW * model.n_rows
        per_row = _BYTES_PER_ROW + _BYTES_PER_COVARIATE * model.n_coefficients
        self.memory = sum(cost.memory for cost in costs)
        self.memory += per_row * model.n_rows + _BYTES_PER_ENTRY * len(model.design.rows)

    def require_memory(self, beside: float = 0) -> None:
        """Refuse the work if it does not fit `beside` so many bytes of draws."""
        model = self.model
        require_memory(
            self.memory + beside,
            f"Integrating out {model.n_field_values:,} field values from {model.n_rows:,} rows",
            "Use a coarser mesh or fewer knots, and let each row read few of the values."
            + (" Or lower `field_memory`." if beside else ""),
        )

    def prepare(self) -> None:
        """Do now what every worker would repeat. An eigenbasis could also differ between them."""
        for group in self.groups:
            group.prepare()

    @cached_property
    def is_exact(self) -> bool:
        """Whether the log-likelihood is quadratic in the terms, as for Gaussian data."""
        start = self.model.parameters.start
        return not self.model.likelihood.rows(
            start, self.model.prior(start).offset + 0.1
        ).third.any()

    @property
    def latest_eta(self) -> np.ndarray | None:
        """Where this thread's next search would start."""
        return getattr(self._local, "eta", None)

    def threads(self) -> AbstractContextManager[None]:
        """A context for all work on a mode, which sets the threads of BLAS."""
        return blas_threads_for(self.block)

    def mode(self, values: Values, eta: np.ndarray | None = None) -> Mode:
        """The latent mode, whose `value` is the log marginal likelihood; or a `LaplaceError`.

        `eta` is a guess of the predictors there.
        """
        local, key = self._local, key_of(values)
        if getattr(local, "key", None) != key:
            local.key = local.mode = local.corrected = None
            mode = self._search(values, self.latest_eta if eta is None else eta)
            local.key, local.mode = key, mode
            local.eta = mode.eta if mode.is_worth_keeping else None
        return local.mode

    def corrected(self, values: Values, cached: CachedMode | None = None) -> CorrectedPosterior:
        """The latent posterior, with its corrections. Use it within `threads`."""
        eta, skew = cached or (None, None)
        mode = self.mode(values, eta)
        if self._local.corrected is None:
            rows = partial(self.model.likelihood.rows, values)
            with self.threads():
                self._local.corrected = CorrectedPosterior(mode, rows, skew)
        return self._local.corrected

    def gradient(self, values: Values) -> Values:
        """The derivative of the Laplace approximation in each parameter."""
        mode, prior = self.mode(values), self.model.prior
        with self.threads(), np.errstate(all="ignore"):
            through_prior = prior.gradient(values, mode.adjoint(with_design=prior.design_varies))
            direct = self.model.likelihood.gradient(values, mode)
        gradient = [np.asarray(a + b) for a, b in zip(through_prior, direct, strict=True)]
        if not all(np.isfinite(part).all() for part in gradient):
            raise LaplaceError("the gradient is not finite")
        return gradient

    def _search(self, values: Values, start: np.ndarray | None) -> Mode:
        prior = self.model.prior(values)
        self._require_computable(prior)
        with self.threads():
            return find_mode(self.groups, prior, partial(self.model.likelihood.rows, values), start)

    def _require_computable(self, prior: Prior) -> None:
        design = self.model.design
        thetas = design.split_parameters(prior.parameters)
        for name, field, theta in zip(self.model.field_names, design.fields, thetas, strict=True):
            if fault := field.fault(theta):
                raise LaplaceError(f"in {name!r}, {fault}, beyond what can be computed")
        if not all(np.isfinite(part).all() for part in prior) or (prior.precisions <= 0).any():
            raise LaplaceError("the linear predictor or a coefficient's prior is not finite")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_local": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())


def marginal_likelihood_of(model: pm.Model, with_coefficients: bool = True) -> MarginalLikelihood:
    """Read a PyMC model as `describe` does, and refuse it if it cannot fit in memory."""
    marginal = MarginalLikelihood(describe(model, with_coefficients))
    marginal.require_memory()
    return marginal


def key_of(values: Values) -> bytes:
    """The parameters' values as a key for a cache."""
    return b"".join(value.tobytes() for value in values)
