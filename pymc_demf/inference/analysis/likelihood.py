"""The likelihood as a function of the linear predictors, row by row."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.random.op import RandomVariable

from pymc_demf.aliases import Values
from pymc_demf.checks import name_rows
from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction, LogLikelihood
from pymc_demf.gmrf.laplace.mode import ConditionalMode
from pymc_demf.inference.analysis.graphs import (
    FlatModel,
    gradients,
    inputs_behind,
    masked,
    seen_rows,
    without_checks,
)
from pymc_demf.inference.analysis.roles import Roles, refusal
from pymc_demf.ops.interpreter.interpreted import Expanded, Interpreted, Staged, simplified


class Likelihood:
    """ℓ(η; parameters), where η lists all the linear predictors, flattened, one after another.

    Attributes
    ----------
    predictor_starts : each predictor's first row of η, and the total
    observed_names : all the model's observed variables, in the order of `pointwise`
    """

    def __init__(self, flat: FlatModel, roles: Roles) -> None:
        self._flat, self._evidence = flat, roles.evidence
        self._inputs = [flat.inputs[name] for name in roles.hyperparameters]
        self.observed_names = list(flat.observed)
        predictors = roles.affine.predictors
        examples = [flat.example(x) for x in predictors]
        self.predictor_starts = starts = np.cumsum([0, *map(np.size, examples)])
        self._eta = eta = pt.tensor("eta", dtype="float64", shape=(int(starts[-1]),))
        self._swaps = roles.affine.shapes | {
            x: pt.specify_shape(eta[start:stop].reshape(np.shape(example)), x.type.shape)
            for x, example, start, stop in zip(
                predictors, examples, starts, starts[1:], strict=False
            )
        }
        behind = {name: set(ancestors([flat.nodes[name]])) for name in roles.evidence}
        self._users = [next(_shown(n) for n in behind if x in behind[n]) for x in predictors]
        self._has_parameters = bool(inputs_behind(self._nodes(self._evidence), self._inputs))
        self._rows = Expanded([eta, *self._inputs], self._slope_graph)
        self._pointwise = Staged([eta, *self._inputs], self._pointwise_graph)
        self._gradient = Expanded([eta, *self._inputs], self._gradient_graph)

    def given(self, values: Values) -> LikelihoodFunction:
        """η → ℓ and its derivatives in each row. Rows do not interact, so all move at once."""
        function, ones = self._rows.given(values), np.ones(self.predictor_starts[-1])

        def rows(eta: np.ndarray) -> LogLikelihood:
            total, slope = function.series(eta, ones)
            return LogLikelihood(float(total.value), slope.value, -slope.first, 2 * slope.second)

        return rows

    def total(self, values: Values) -> Callable[[np.ndarray], float]:
        """η → ℓ."""
        function = self._rows.given(values).only(0)
        return lambda eta: float(function(eta)[0])

    def pointwise(self, values: Values) -> Callable[[np.ndarray], list[np.ndarray]]:
        """η → the log-density of each observation, for each of `observed_names`."""
        return self._pointwise.given(values)

    def gradient(self, values: Values, mode: ConditionalMode) -> Values:
        """The part of `mode.value`'s gradient that comes from parameters inside ℓ itself.

        It is that of Σ ℓ + vℓ″/2 + s ℓ′, for the rows' variances v and their shift s: the even
        terms of ℓ along the path η + √v t + s t².
        """
        if not self._has_parameters:
            return [np.zeros(x.shape) for x in values]
        sd = np.sqrt(mode.posterior.variances)
        parts = self._gradient.given(values).series(mode.eta, sd, mode.shift)
        return [x.value + x.second for x in parts]

    def interacting(self, values: Values, offset: np.ndarray) -> str | None:
        """An observed variable or Potential in which rows of η interact, if there is one.

        Without interaction the Hessian is diagonal, so H v = v · H 1 for a random v. That is tried
        at a random η near `offset`.
        """
        rng, offset = np.random.default_rng(0), np.where(np.isfinite(offset), offset, 0)
        v = rng.uniform(1, 2, len(offset))
        eta = offset + 0.1 * rng.random(len(offset)) * (np.abs(offset) + 1)

        def interact(slopes: Expanded) -> bool:
            function = slopes.given(values)
            mixed, plain = (function.series(eta, x)[-1].first for x in (v, np.ones(len(v))))
            finite = np.isfinite(mixed + plain)
            limit = 1e-6 * np.abs(mixed[finite]).max(initial=0)
            return bool((np.abs(mixed[finite] - (v * plain)[finite]) > limit).any())

        try:
            if not interact(self._rows):
                return None
        except (NullTypeGradError, NotImplementedError) as error:
            raise refusal(
                _shown(self._evidence[0]), f"cannot be differentiated three times ({error})"
            ) from None
        for name, logp in zip(self._evidence, self._logps(self._evidence), strict=True):
            slope = gradients(logp.sum(), [self._eta])
            if interact(Expanded([self._eta, *self._inputs], slope.copy)):
                return name
        return self._evidence[0]

    def faulty_rows(self, values: Values, eta: np.ndarray) -> str | None:
        """Which rows make the likelihood fail at η, in words; None if none can be blamed."""
        starts = self.predictor_starts
        blocks = list(zip(self._users, starts, starts[1:], strict=False))
        for name, start, stop in blocks:
            if (bad := ~np.isfinite(eta[start:stop])).any():
                rows = name_rows(bad, eta[start:stop])
                return (
                    f"the linear predictor of {name!r} is not finite in {rows}: an offset or a "
                    "covariate there is NaN or infinite, such as the log of zero"
                )
        # A failed check of a distribution's parameters would hide which rows are to blame.
        unchecked = without_checks(self._logps(self.observed_names))
        densities = Interpreted([self._eta, *self._inputs], unchecked.copy)(eta, *values)
        for name, logp in zip(self.observed_names, densities, strict=True):
            if not np.isfinite(logp).all():
                rows = self._name_rows(name, ~np.isfinite(logp))
                return f"the density of {_shown(name)!r} is zero or not finite in {rows}"
        derivatives = np.sum(self.given(values)(eta)[1:], axis=0)
        for name, start, stop in blocks:
            if (bad := ~np.isfinite(derivatives[start:stop])).any():
                return (
                    f"the derivatives of the density of {name!r} are not finite in {name_rows(bad)}"
                )
        return None

    def _name_rows(self, name: str, bad: np.ndarray) -> str:
        """Observations by their numbers among all the variable's rows, missing ones included."""
        flat = self._flat
        data, seen = flat.example(flat.observed[name]), self.seen(name)
        if data.shape != bad.shape:
            return name_rows(bad.ravel())
        seen = np.ones(data.size, dtype=bool) if seen is None else seen.ravel()
        whole_bad, whole_data = np.zeros(len(seen), dtype=bool), np.zeros(len(seen))
        whole_bad[seen], whole_data[seen] = bad.ravel(), data.ravel()
        return name_rows(whole_bad, whole_data)

    def observed_variable(self, var_name: str | None) -> "ObservedVariable":
        """The observed variable that users know by this name; by default the only one."""
        names = {}
        for name in (name for name in self.observed_names if name in self._evidence):
            stem = name.removesuffix("_observed")  # PyMC splits a variable with missing values
            names[stem if f"{stem}_unobserved" in self._flat.inputs else name] = name
        self.require_observations()
        var_name = next((key for key, name in names.items() if name == var_name), var_name)
        if var_name is None and len(names) == 1:
            [var_name] = names
        if var_name not in names:
            raise ValueError(
                f"`var_name` must be one of the observed variables that depend on a field, "
                f"{list(names)}, not {var_name!r}."
            )
        [node] = self._nodes([names[var_name]])
        return ObservedVariable(self._flat, names[var_name], node, [self._eta, *self._inputs])

    def require_observations(self) -> None:
        """Refuse a likelihood that has no observations to score."""
        if not set(self._evidence).intersection(self.observed_names):
            raise ValueError(
                f"The fields reach the data only through the Potential {self._evidence[0]!r}, "
                "which has no observations to leave out or to score. Use an observed variable; "
                "pm.CustomDist(logp=...) takes any density, weighted ones too."
            )

    @cached_property
    def observed(self) -> dict[str, np.ndarray]:
        """The data of each observed variable that depends on a term, without its missing rows."""
        names = (name for name in self.observed_names if name in self._evidence)
        return {name: self._flat.example(self._flat.observed[name]) for name in names}

    def seen(self, name: str) -> np.ndarray | None:
        """Which of an observed variable's rows are not missing, if any are."""
        if (stem := _shown(name)) != name and f"{stem}_unobserved" in self._flat.inputs:
            return seen_rows(self._flat.model, stem)
        return None

    def _nodes(self, names: list[str]) -> list[TensorVariable]:
        """These variables as expressions of η and the parameters."""
        return clone_replace([self._flat.nodes[name] for name in names], self._swaps)

    def _logps(self, names: list[str]) -> list[TensorVariable]:
        return list(map(self._flat.logp, names, self._nodes(names)))

    @cached_property
    def _total(self) -> TensorVariable:
        return simplified([pt.add(*(logp.sum() for logp in self._logps(self._evidence)))])[0]

    def _slope_graph(self) -> list[TensorVariable]:
        return [self._total, *masked(gradients(self._total, [self._eta]))]

    def _pointwise_graph(self) -> list[TensorVariable]:
        return simplified(self._logps(self.observed_names))

    def _gradient_graph(self) -> list[TensorVariable]:
        return masked(gradients(self._total, self._inputs))


def _shown(name: str) -> str:
    return name.removesuffix("_observed")


class ObservedVariable:
    """One observed variable, flattened and without its missing rows.

    Its functions take η, and then the parameters' values.
    """

    def __init__(
        self, flat: FlatModel, name: str, node: TensorVariable, inputs: list[TensorVariable]
    ) -> None:
        self.name, self._inputs = name, inputs
        data = flat.example(flat.observed[name])
        self.data, self._shape = np.ravel(data).astype(float), np.shape(data)
        self._whole, self._seen = flat.whole(name, node)
        if self._whole.owner.op.ndim_supp:
            raise ValueError(f"{name!r} is multivariate, and scores are for single values.")
        self.is_normal = type(self._whole.owner.op) is NormalRV

    def sampler(self) -> Interpreted:
        """A function that draws the variable."""
        return self._function([self._whole])

    def distribution_function(self) -> Staged | None:
        """A function that gives P(Y < y) and P(Y ≤ y), if PyMC has it and no value is an atom."""
        rv, y = self._whole, self.data.reshape(self._shape)
        if self._seen is not None:
            y = np.full(self._seen.shape, self.data[0])
            y[self._seen] = self.data
        discrete = not rv.dtype.startswith("float")
        if not (discrete or isinstance(rv.owner.op, RandomVariable)):
            return None
        try:
            logs = [pm.logcdf(rv, x.astype(rv.dtype)) for x in ([y - 1, y] if discrete else [y])]
        except NotImplementedError:
            return None
        return Staged(self._inputs, partial(simplified, self._flattened([pt.exp(x) for x in logs])))

    def distribution_parameters(self) -> Interpreted:
        """A function that gives the parameters of each row's distribution."""
        node = self._whole.owner
        return self._function(list(node.op.dist_params(node)))

    def _function(self, outputs: list[TensorVariable]) -> Interpreted:
        return Interpreted(self._inputs, partial(simplified, self._flattened(outputs)))

    def _flattened(self, outputs: list[TensorVariable]) -> list[TensorVariable]:
        shape = self._shape if self._seen is None else self._seen.shape
        outputs = [pt.broadcast_to(x, shape) for x in outputs]
        return [x.ravel() if self._seen is None else x[self._seen] for x in outputs]
