"""The log-likelihood and its derivatives, as functions of the linear predictor η."""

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
    ancestors_among,
    gradients,
    observed_mask,
    with_safe_switches,
    without_checks,
)
from pymc_demf.inference.analysis.roles import Roles, refusal
from pymc_demf.ops.interpreter.interpreted import Interpreted, Staged, TaylorExpanded, simplified


class Likelihood:
    """The log-likelihood ℓ(η; θ), for the linear predictor η and the hyperparameters θ.

    η is the concatenation of all the model's linear predictors, each flattened. ℓ sums over the
    observed variables and Potentials that depend on a latent Gaussian term.

    Attributes
    ----------
    predictor_starts : the index in η at which each linear predictor starts, and then η's length
    observed_names : the names of all the model's observed variables, in the order of `pointwise`
    """

    def __init__(self, flat: FlatModel, roles: Roles) -> None:
        self._flat, self._likelihood_names = flat, roles.likelihood_names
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
        upstream = {name: set(ancestors([flat.nodes[name]])) for name in roles.likelihood_names}
        self._response_names = [
            next(_display_name(n) for n in upstream if x in upstream[n]) for x in predictors
        ]
        self._has_hyperparameters = bool(
            ancestors_among(self._nodes(self._likelihood_names), self._inputs)
        )
        self._total_and_score = TaylorExpanded([eta, *self._inputs], self._total_and_score_graph)
        self._pointwise = Staged([eta, *self._inputs], self._pointwise_graph)
        self._gradient = TaylorExpanded([eta, *self._inputs], self._gradient_graph)

    def given(self, values: Values) -> LikelihoodFunction:
        """Return a function from the linear predictor to the log-likelihood and its derivatives.

        The hyperparameters are fixed at `values`. The function returns the total log-likelihood,
        and its first, negated second and third derivatives in each element of the linear predictor.
        """
        # The Hessian is diagonal, so one Taylor expansion of the gradient along a vector of ones
        # gives the derivatives for all elements.
        function, ones = self._total_and_score.given(values), np.ones(self.predictor_starts[-1])

        def rows(eta: np.ndarray) -> LogLikelihood:
            """Return the total log-likelihood at the linear predictor `eta`, and its derivatives.

            These are the first, negated second and third derivatives in each element of `eta`.
            """
            total, score = function.series(eta, ones)
            return LogLikelihood(float(total.value), score.value, -score.first, 2 * score.second)

        return rows

    def total(self, values: Values) -> Callable[[np.ndarray], float]:
        """Return the total log-likelihood as a function of the linear predictor.

        The hyperparameters are fixed at `values`.
        """
        function = self._total_and_score.given(values).only(0)
        return lambda eta: float(function(eta)[0])

    def pointwise(self, values: Values) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Return a function from the linear predictor to each observation's log-density.

        The hyperparameters are fixed at `values`. The function returns one array for each of the
        model's observed variables.
        """
        return self._pointwise.given(values)

    def gradient(self, values: Values, mode: ConditionalMode) -> Values:
        """Return the likelihood's share of the Laplace log marginal likelihood's gradient.

        This is the part due to hyperparameters that enter the likelihood directly, such as a noise
        sd, rather than through the latent field's prior or design matrix. It has one array for each
        hyperparameter, at their `values`. `mode` is the latent field's conditional mode there.
        """
        if not self._has_hyperparameters:
            return [np.zeros(x.shape) for x in values]
        # This is the gradient of Σ (ℓ + v ℓ″ / 2 + s ℓ′), where v is the posterior variance of each
        # element of η and s is `mode.shift`. That sum consists of the terms of order 0 and 2 in the
        # Taylor series of ℓ along the path η + √v t + s t².
        sd = np.sqrt(mode.posterior.variances)
        parts = self._gradient.given(values).series(mode.eta, sd, mode.shift)
        return [x.value + x.second for x in parts]

    def variable_with_cross_derivatives(self, values: Values, offset: np.ndarray) -> str | None:
        """Return the name of an observed variable or Potential that couples linear predictors.

        That is, its log-density has a non-diagonal Hessian in the linear predictor. Return None if
        the total log-likelihood's Hessian is diagonal. This is tested numerically, at the
        hyperparameter `values` and a random linear predictor near `offset`. Raise
        `NotLatentGaussian` if the log-likelihood cannot be differentiated.
        """
        # The Hessian H is diagonal if H v is the elementwise product of v and H 1, for random v.
        rng, offset = np.random.default_rng(0), np.where(np.isfinite(offset), offset, 0)
        v = rng.uniform(1, 2, len(offset))
        eta = offset + 0.1 * rng.random(len(offset)) * (np.abs(offset) + 1)

        def has_cross_derivatives(scores: TaylorExpanded) -> bool:
            """Return whether the gradient returned by `scores` has a non-diagonal Jacobian."""
            function = scores.given(values)
            mixed, plain = (function.series(eta, x)[-1].first for x in (v, np.ones(len(v))))
            finite = np.isfinite(mixed + plain)
            limit = 1e-6 * np.abs(mixed[finite]).max(initial=0)
            return bool((np.abs(mixed[finite] - (v * plain)[finite]) > limit).any())

        try:
            if not has_cross_derivatives(self._total_and_score):
                return None
        except (NullTypeGradError, NotImplementedError) as error:
            raise refusal(
                _display_name(self._likelihood_names[0]),
                f"cannot be differentiated three times ({error})",
            ) from None
        for name, logp in zip(
            self._likelihood_names, self._logps(self._likelihood_names), strict=True
        ):
            score = gradients(logp.sum(), [self._eta])
            if has_cross_derivatives(TaylorExpanded([self._eta, *self._inputs], score.copy)):
                return name
        return self._likelihood_names[0]

    def describe_non_finite(self, values: Values, eta: np.ndarray) -> str | None:
        """Return a phrase that names the observations at which the likelihood fails, or None.

        It checks in turn that the linear predictor `eta`, the log-densities and their derivatives
        are finite, at the hyperparameter `values`.
        """
        starts = self.predictor_starts
        blocks = list(zip(self._response_names, starts, starts[1:], strict=False))
        for name, start, stop in blocks:
            if (bad := ~np.isfinite(eta[start:stop])).any():
                rows = name_rows(bad, eta[start:stop])
                return (
                    f"the linear predictor of {name!r} is not finite in {rows}: an offset or a "
                    "covariate there is NaN or infinite, such as the log of zero"
                )
        # A failed check of a distribution's parameters makes every observation's density zero,
        # which would hide the observations that caused it.
        unchecked = without_checks(self._logps(self.observed_names))
        densities = Interpreted([self._eta, *self._inputs], unchecked.copy)(eta, *values)
        for name, logp in zip(self.observed_names, densities, strict=True):
            if not np.isfinite(logp).all():
                rows = self._name_rows(name, ~np.isfinite(logp))
                return f"the density of {_display_name(name)!r} is zero or not finite in {rows}"
        derivatives = np.sum(self.given(values)(eta)[1:], axis=0)
        for name, start, stop in blocks:
            if (bad := ~np.isfinite(derivatives[start:stop])).any():
                return (
                    f"the derivatives of the density of {name!r} are not finite in {name_rows(bad)}"
                )
        return None

    def _name_rows(self, name: str, bad: np.ndarray) -> str:
        """Return a phrase that lists the observations of the variable `name` where `bad` is true.

        If `bad` has the shape of the data, the phrase gives the observations' values, and their
        indices count the missing observations too.
        """
        flat = self._flat
        data, seen = flat.example(flat.observed[name]), self.observed_mask(name)
        if data.shape != bad.shape:
            return name_rows(bad.ravel())
        seen = np.ones(data.size, dtype=bool) if seen is None else seen.ravel()
        all_bad, all_data = np.zeros(len(seen), dtype=bool), np.zeros(len(seen))
        all_bad[seen], all_data[seen] = bad.ravel(), data.ravel()
        return name_rows(all_bad, all_data)

    def observed_variable(self, var_name: str | None) -> "ObservedVariable":
        """Return the data of the observed variable `var_name` and its conditional distribution.

        The distribution is given the linear predictor, on which the variable must depend.
        `var_name` may be None if there is only one such variable. One with missing values may be
        named with or without the suffix "_observed" that PyMC adds.
        """
        names = {}
        for name in (name for name in self.observed_names if name in self._likelihood_names):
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
        """Raise ValueError if the latent Gaussian terms enter the likelihood only by Potentials."""
        if not set(self._likelihood_names).intersection(self.observed_names):
            raise ValueError(
                "The fields enter the likelihood only through the Potential "
                f"{self._likelihood_names[0]!r}, which has no observations to leave out or to "
                "score. Use an observed variable instead: pm.CustomDist(logp=...) accepts any "
                "density, including a weighted one."
            )

    @cached_property
    def observed(self) -> dict[str, np.ndarray]:
        """The non-missing data of each observed variable that depends on a latent Gaussian term."""
        names = (name for name in self.observed_names if name in self._likelihood_names)
        return {name: self._flat.example(self._flat.observed[name]) for name in names}

    def observed_mask(self, name: str) -> np.ndarray | None:
        """Return a mask of the non-missing data of `name`, or None if none is missing."""
        if (stem := _display_name(name)) != name and f"{stem}_unobserved" in self._flat.inputs:
            return observed_mask(self._flat.model, stem)
        return None

    def _nodes(self, names: list[str]) -> list[TensorVariable]:
        """Return the named variables' graphs, given the linear predictor and hyperparameters."""
        return clone_replace([self._flat.nodes[name] for name in names], self._swaps)

    def _logps(self, names: list[str]) -> list[TensorVariable]:
        """Return the named variables' pointwise log-densities as graphs of the linear predictor."""
        return list(map(self._flat.logp, names, self._nodes(names)))

    @cached_property
    def _total(self) -> TensorVariable:
        """The total log-likelihood, as a graph of the linear predictor and the hyperparameters."""
        return simplified([pt.add(*(logp.sum() for logp in self._logps(self._likelihood_names)))])[
            0
        ]

    def _total_and_score_graph(self) -> list[TensorVariable]:
        """Return graphs of the total log-likelihood and of its gradient in the linear predictor."""
        return [self._total, *with_safe_switches(gradients(self._total, [self._eta]))]

    def _pointwise_graph(self) -> list[TensorVariable]:
        """Return a graph of the pointwise log-density of each of the model's observed variables."""
        return simplified(self._logps(self.observed_names))

    def _gradient_graph(self) -> list[TensorVariable]:
        """Return a graph of the log-likelihood's gradient with respect to each hyperparameter."""
        return with_safe_switches(gradients(self._total, self._inputs))


def _display_name(name: str) -> str:
    """Return `name` without the suffix "_observed", which PyMC adds if data are missing."""
    return name.removesuffix("_observed")


class ObservedVariable:
    """One observed variable's data and its distribution given the linear predictor η.

    All arrays are flattened, and omit the missing observations. The methods return functions whose
    arguments are η and then the hyperparameters' values. The distribution must be univariate.

    Attributes
    ----------
    name : the variable's name in the model
    data : the observed values, as floats
    is_normal : whether the distribution is `pm.Normal`
    """

    def __init__(
        self, flat: FlatModel, name: str, node: TensorVariable, inputs: list[TensorVariable]
    ) -> None:
        self.name, self._inputs = name, inputs
        data = flat.example(flat.observed[name])
        self.data, self._shape = np.ravel(data).astype(float), np.shape(data)
        self._unsplit, self._mask = flat.unsplit(name, node)
        if self._unsplit.owner.op.ndim_supp:
            raise ValueError(
                f"{name!r} has a multivariate distribution, but only univariate observations can "
                "be scored."
            )
        self.is_normal = type(self._unsplit.owner.op) is NormalRV

    def sampler(self) -> Interpreted:
        """Return a function that simulates data from the linear predictor and hyperparameters."""
        return self._function([self._unsplit])

    def distribution_function(self) -> Staged | None:
        """Return a function from the linear predictor and hyperparameters to the CDF at the data y.

        It returns [P(Y < y), P(Y ≤ y)] for a discrete variable, and [P(Y ≤ y)] for a continuous
        one. The result is None if PyMC has no `logcdf` for the distribution, or if a continuous
        distribution is a composite one, such as a censored one, that might have point masses.
        """
        rv, y = self._unsplit, self.data.reshape(self._shape)
        if self._mask is not None:
            y = np.full(self._mask.shape, self.data[0])
            y[self._mask] = self.data
        discrete = not rv.dtype.startswith("float")
        if not (discrete or isinstance(rv.owner.op, RandomVariable)):
            return None
        try:
            logs = [pm.logcdf(rv, x.astype(rv.dtype)) for x in ([y - 1, y] if discrete else [y])]
        except NotImplementedError:
            return None
        return Staged(self._inputs, partial(simplified, self._flattened([pt.exp(x) for x in logs])))

    def distribution_parameters(self) -> Interpreted:
        """Return a function that computes the parameters of each observation's distribution.

        Its arguments are the linear predictor and then the hyperparameters' values.
        """
        node = self._unsplit.owner
        return self._function(list(node.op.dist_params(node)))

    def _function(self, outputs: list[TensorVariable]) -> Interpreted:
        """Return a function from the linear predictor and hyperparameters to the graphs `outputs`.

        Each output is broadcast to a vector with one value for each non-missing observation.
        """
        return Interpreted(self._inputs, partial(simplified, self._flattened(outputs)))

    def _flattened(self, outputs: list[TensorVariable]) -> list[TensorVariable]:
        """Return each of `outputs` broadcast to a vector, with one value per non-missing datum."""
        shape = self._shape if self._mask is None else self._mask.shape
        outputs = [pt.broadcast_to(x, shape) for x in outputs]
        return [x.ravel() if self._mask is None else x[self._mask] for x in outputs]
