"""The integral of a model over its fields, as a function of its parameters."""

import threading
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_demf.gmrf.laplace.correction import correction
from pymc_demf.gmrf.laplace.mode import LaplaceError, Mode, find_mode
from pymc_demf.gmrf.solvers.assembled import Assembled
from pymc_demf.gmrf.solvers.groups import Unsolvable, split_groups
from pymc_demf.inference.analysis.likelihood import Integrand, Values
from pymc_demf.inference.analysis.roles import Roles, refusal
from pymc_demf.inference.analysis.submodel import parameter_model, starting_point
from pymc_demf.linalg.threads import blas_threads_for
from pymc_demf.memory import require_memory

# What the likelihood and the solves cost, in the flops of a factorisation that take as long.
_FLOPS_PER_ROW = 4e4
# Held outside the solvers: by the model, the design and the search for the mode.
_BYTES_PER_ROW, _BYTES_PER_COVARIATE, _BYTES_PER_ENTRY = 200, 28, 44


def _separate_rows(model: Any, with_coefficients: bool) -> tuple[Integrand, Values]:
    """The first way of cutting the graph in which rows do not interact, and starting values."""
    for long_sums in (False, True):
        roles = Roles(model, with_coefficients, long_sums)
        start = starting_point(parameter_model(roles, roles.parameters), roles.parameters)
        for _ in range(2):
            integrand = Integrand(roles)
            if not (name := integrand.interacting(start)):
                roles.analysis.forms.clear()
                roles.flat.forget_examples()
                return integrand, start
            roles.analysis.retreat()
        if not roles.analysis.ended_at_sum:
            break
    raise refusal(
        str(name),
        "has rows that depend on more than one linear predictor of the fields",
        "Each row may combine fields linearly, but only once. ",
    )


class Integral:
    """The marginal likelihood and the latent posterior, given the values of `names`.

    Each thread keeps its latest mode, to answer again without work and to start the next search.
    With `with_coefficients`, Normal variables that enter linearly are integrated out too.
    """

    def __init__(self, model: Any, with_coefficients: bool, check_memory: bool = True) -> None:
        self.integrand, self.start = _separate_rows(model, with_coefficients)
        self.roles = roles = self.integrand.roles
        self.names = roles.parameters
        self._local = threading.local()
        design = self.integrand.design
        if not len(design.rows):
            raise refusal(roles.fields[0], "has no weight in any observed row")
        try:
            self.groups = split_groups(design)
        except Unsolvable as error:
            raise refusal(self.field_name(error.args[0]), error.args[1]) from None
        self.flops = sum(group.cost.flops for group in self.groups) + _FLOPS_PER_ROW * design.n_rows
        per_row = _BYTES_PER_ROW + _BYTES_PER_COVARIATE * self.integrand.n_coefficients
        self.memory = sum(group.cost.memory for group in self.groups)
        self.memory += per_row * design.n_rows + _BYTES_PER_ENTRY * len(design.rows)
        if check_memory:
            self.require_memory()

    def require_memory(self, beside: float = 0) -> None:
        design = self.integrand.design
        require_memory(
            self.memory + beside,
            f"Integrating out {design.starts[-1]:,} field values from {design.n_rows:,} rows",
            "Use a coarser mesh or fewer knots, and let each row read few of the values."
            + (" Or lower `field_memory`." if beside else ""),
        )

    def analyse(self) -> None:
        """Do now what every worker would repeat. An eigenbasis could also differ between them."""
        for group in self.groups:
            if not isinstance(group.solver(negative_weights=False), Assembled):
                for field in group.design.fields:
                    _ = field.mesh._modes

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether the log-likelihood is quadratic in the fields, and the integral so exact."""
        eta = self.integrand.prior(self.start).offset + 0.1
        return not self.integrand.rows(self.start, eta).third.any()

    @property
    def latest_eta(self) -> np.ndarray | None:
        """Where this thread's next search would start."""
        return getattr(self._local, "eta", None)

    def field_name(self, number: int) -> str:
        column = self.integrand.design.starts[number]
        return [name for name in self.roles.fields if self.integrand.starts[name] <= column][-1]

    def threads(self) -> Any:
        """A context for all work on a mode."""
        return blas_threads_for(max(group.cost.block for group in self.groups))

    def mode(self, values: Values, start: np.ndarray | None = None) -> Mode:
        """Raises `LaplaceError` where there is none. `start` is a guess of the predictors."""
        local, key = self._local, b"".join(value.tobytes() for value in values)
        if getattr(local, "key", None) != key:
            local.key = local.mode = None
            prior = self.integrand.prior(values)
            self._check(prior)
            start = self.latest_eta if start is None else start
            with self.threads():
                mode = find_mode(self.groups, prior, partial(self.integrand.rows, values), start)
            local.key, local.mode = key, mode
            local.eta = mode.eta if mode.is_worth_keeping else None
        return local.mode

    def _check(self, prior: Any) -> None:
        design = self.integrand.design
        thetas = np.split(prior.parameters, design.parameter_starts[1:-1])
        for number, (field, theta) in enumerate(zip(design.fields, thetas, strict=True)):
            if fault := field.fault(theta):
                raise LaplaceError(
                    f"in {self.field_name(number)!r}, {fault}, beyond what can be computed"
                )
        if not all(np.isfinite(part).all() for part in prior) or (prior.precisions <= 0).any():
            raise LaplaceError("the linear predictor or a coefficient's prior is not finite")

    def correction(self, values: Values) -> float:
        """An estimate of the log marginal likelihood less its Laplace approximation."""
        mode = self.mode(values)
        with self.threads(), np.errstate(all="ignore"):
            return correction(mode, partial(self.integrand.rows, values))

    def gradient(self, values: Values) -> Values:
        mode = self.mode(values)
        with self.threads(), np.errstate(all="ignore"):
            found = self.integrand.gradient(values, mode)
        if not all(np.isfinite(part).all() for part in found):
            raise LaplaceError("the gradient is not finite")
        return found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_local": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())
