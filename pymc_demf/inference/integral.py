"""The integral of a model over its fields, as a function of its parameters."""

import threading
from functools import partial
from typing import Any

import numpy as np

from pymc_demf.gmrf.correction import correction
from pymc_demf.gmrf.laplace import LaplaceError, Mode, find_mode
from pymc_demf.gmrf.posterior import Unsolvable, split_groups
from pymc_demf.inference.integrand import Integrand, Values
from pymc_demf.inference.roles import Roles, refusal
from pymc_demf.inference.submodel import parameter_model, starting_point
from pymc_demf.linalg.threads import blas_threads_for

# What the likelihood and the solves cost, in the flops of a factorisation that take as long.
_FLOPS_PER_ROW = 4e4


def _separate_rows(model: Any, with_coefficients: bool) -> tuple[Integrand, Values]:
    """The first way of cutting the graph in which rows do not interact, and starting values."""
    for long_sums in (False, True):
        roles = Roles(model, with_coefficients, long_sums)
        start = starting_point(parameter_model(roles, roles.parameters), roles.parameters)
        for _ in range(2):
            integrand = Integrand(roles)
            if not (name := integrand.interacting(start)):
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

    def __init__(self, model: Any, with_coefficients: bool) -> None:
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
            raise refusal(self._field_name(error.args[0]), error.args[1]) from None
        self.flops = sum(group.cost.flops for group in self.groups) + _FLOPS_PER_ROW * design.n_rows

    def _field_name(self, number: int) -> str:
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
            start = getattr(local, "eta", None) if start is None else start
            with self.threads():
                mode = find_mode(self.groups, prior, partial(self.integrand.rows, values), start)
            local.key, local.mode, local.eta = key, mode, mode.eta if mode.unique else None
        return local.mode

    def _check(self, prior: Any) -> None:
        design = self.integrand.design
        thetas = np.split(prior.parameters, design.parameter_starts[1:-1])
        for number, (field, theta) in enumerate(zip(design.fields, thetas, strict=True)):
            if fault := field.fault(theta):
                raise LaplaceError(
                    f"in {self._field_name(number)!r}, {fault}, beyond what can be computed"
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
