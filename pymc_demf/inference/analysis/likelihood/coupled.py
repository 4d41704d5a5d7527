"""The derivatives of a log-likelihood that joins linear predictors, or reads long sums of them.

The log-likelihood is ℓ(η) = ℓ̃(z), where z = (η, S(η)) and S gives the long sums. Let λ = ∂ℓ̃/∂s and
E = ∂z/∂η. The Hessian of ℓ is then EᵀH E, where H is that of ℓ̃(z) + λᵀS(η) in z, with λ held fixed.
The derivatives of ℓ̃ and of S come from separate graphs, and are combined by the chain rule.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.batches import Batch
from pymc_demf.gmrf.laplace.likelihood import LogLikelihood
from pymc_demf.gmrf.solvers.curvature.matrices import CoupledCurvature
from pymc_demf.gmrf.solvers.posterior import Posterior
from pymc_demf.inference.analysis.likelihood.directions import Directions
from pymc_demf.ops.interpreter.interpreted import PartialFunction

WeightedDirections = list[tuple[float, np.ndarray]]


class Factors(NamedTuple):
    """The likelihood's factors, each of which has few arguments, at given hyperparameters."""

    batches: list[Batch]
    logs: Callable[[np.ndarray], np.ndarray]  # from the arguments to the log of each factor


@dataclass(frozen=True, eq=False)
class CoupledLikelihood:
    """A function from the linear predictors to the log-likelihood, at given hyperparameters."""

    directions: Directions
    is_quadratic: bool
    score: PartialFunction  # from z to ℓ̃ and its gradient
    sums: PartialFunction | None  # from η and weights λ to S(η) and the gradient of λᵀS
    factors: Callable[[], Factors]

    @cached_property
    def sum_values(self) -> PartialFunction:
        """The function from the linear predictors to a list that holds the vector of long sums."""
        assert self.sums is not None
        return self.sums.only(0)

    @cached_property
    def sum_gradient(self) -> PartialFunction:
        """The function from η and weights λ to a list that holds the gradient of λᵀS(η)."""
        assert self.sums is not None
        return self.sums.only(1)

    def __call__(self, eta: np.ndarray) -> LogLikelihood:
        directions, count = self.directions, len(eta)
        coupling, z = directions.coupling, eta
        jacobian = np.empty(coupling.sums.nnz)
        for i, (indicator, entries) in enumerate(directions.sum_colours):
            assert self.sums is not None
            *sums, gradient = (self.sum_gradient if i else self.sums)(eta, indicator)
            jacobian[entries] = gradient[coupling.sums.indices[entries]]
            z = z if i else np.append(eta, sums[0])
        products, third = np.empty_like(directions.seeds), np.zeros(count)
        for seed, product in zip(directions.seeds, products, strict=True):
            alone = coupling.is_alone & (seed[:count] > 0)
            total, score = self.score.series(z, seed, order=2 if alone.any() else 1)
            product[:] = score.first
            np.copyto(third, 2 * score.second[:count], where=alone)
            if self.sums:
                weighted = self.sum_gradient.with_second(score.value[count:])
                product[:count] += weighted.series(eta, seed[:count], order=1)[0].first
        curvature = CoupledCurvature(coupling, -products[directions.places], jacobian)
        expansion = Expansion(self, z, score.value[count:], curvature)
        gradient = curvature.to_predictors(score.value)
        return LogLikelihood(
            float(total.value), gradient, curvature, third, self.is_quadratic, expansion
        )


class _Trace(NamedTuple):
    """The parts of tr(V ∇²ℓ) / 2 that its derivatives share, for a posterior covariance V."""

    directions: WeightedDirections  # those that give traces with the arguments' covariance
    curving: np.ndarray  # (argument,): tr(V ∇²S) / 2 for each long sum, and 0 for each predictor
    gradient: np.ndarray  # (argument,): of the trace in z, with the covariance of z held fixed


class Expansion:
    """A coupled log-likelihood `function` around the `arguments`; it is a `CoupledExpansion`.

    `slopes` holds its derivative λ in each long sum there, and `curvature` its negative Hessian.
    """

    def __init__(
        self,
        function: CoupledLikelihood,
        arguments: np.ndarray,
        slopes: np.ndarray,
        curvature: CoupledCurvature,
    ) -> None:
        self._function, self.arguments, self._slopes = function, arguments, slopes
        self._curvature, self._eta = curvature, arguments[: curvature.coupling.n_rows]
        self._known: tuple[np.ndarray, _Trace] | None = None

    @cached_property
    def _factors(self) -> Factors:
        """The likelihood's factors, which are built when they are first needed."""
        return self._function.factors()

    @property
    def factor_batches(self) -> list[Batch]:
        """The arguments on which each of the likelihood's factors depends."""
        return self._factors.batches

    def factors(self, z: np.ndarray) -> np.ndarray:
        """Return the logs of the likelihood's factors at the arguments `z`."""
        return self._factors.logs(z)

    def _trace(self, posterior: Posterior) -> _Trace:
        """Return what the derivatives of tr(V ∇²ℓ) / 2 share, where `posterior` gives V."""
        variances, function = posterior.argument_variances, self._function
        if self._known and self._known[0] is variances:
            return self._known[1]
        covariances = posterior.covariances(function.directions.pairs)[:, 0, 1]
        directions = function.directions.for_trace(variances, covariances)
        curving, gradient = np.zeros((2, len(variances)))
        if not function.is_quadratic:
            gradient = _expected(function.score, self.arguments, directions)[1]
        if function.sums:
            [curving[len(self._eta) :]] = _expected(function.sum_values, self._eta, directions)
            gradient = gradient - self._curvature.arguments_times(curving)
        self._known = variances, _Trace(directions, curving, gradient)
        return self._known[1]

    def skew(self, posterior: Posterior) -> np.ndarray:
        """Return the gradient in η of tr(V ∇²ℓ) / 2, for the fixed covariance V of `posterior`."""
        trace = self._trace(posterior)
        skew = self._curvature.to_predictors(trace.gradient)
        if self._function.sums:
            skew += self._through_sums(self._function.sum_gradient, posterior, None)[0]
        return skew

    def hyperparameter_gradient(
        self,
        of_score: PartialFunction,
        of_sums: PartialFunction | None,
        posterior: Posterior,
        shift: np.ndarray,
    ) -> Values:
        """Return the gradient in the hyperparameters of ℓ + tr(V ∇²ℓ) / 2 + `shift`ᵀ∇ℓ.

        V is the covariance of `posterior`. `of_score` maps z to the gradient of ℓ̃ in the
        hyperparameters. `of_sums` maps η and weights λ to that of λᵀS(η), unless it is zero.
        """
        trace, curvature = self._trace(posterior), self._curvature
        moved = curvature.to_arguments(shift)
        parts = [_expected(of_score, self.arguments, trace.directions, moved + trace.curving, True)]
        if of_sums:
            change = (trace.gradient - curvature.arguments_times(moved))[len(shift) :]
            parts += [of_sums(self._eta, self._slopes + change)]
            parts += [self._through_sums(of_sums, posterior, shift)]
        return [sum(own[1:], own[0]) for own in zip(*parts, strict=True)]

    def _through_sums(
        self, gradient: PartialFunction, posterior: Posterior, shift: np.ndarray | None
    ) -> list[np.ndarray]:
        """Return the part of a gradient of tr(V ∇²ℓ) / 2 + `shift`ᵀ∇ℓ due to the sums' derivatives.

        Those are the first and second derivatives of S in η, and V is the covariance of
        `posterior`. `gradient` maps η and weights λ to the matching gradient of λᵀS(η).
        """
        eta, directions = self._eta, self._trace(posterior).directions
        total = _expected(gradient.with_second(self._slopes), eta, directions, shift)
        weighted, rows = posterior.sum_covariances[1], self._curvature.coupling.sums.indices
        for indicator, entries in self._function.directions.sum_colours:
            direction = np.bincount(rows[entries], -weighted[entries], len(eta))
            series = gradient.with_second(indicator).series(eta, direction, order=1)
            total = [x + own.first for x, own in zip(total, series, strict=True)]
        return total

    def sum_paths(self, posterior: Posterior) -> "_SumPaths":
        """Return each long sum as a function of its own linearisation, under `posterior`."""
        curving = self._trace(posterior).curving[len(self._eta) :]
        return _SumPaths(self._function, self.arguments, self._curvature, posterior, curving)


def _expected(
    function: PartialFunction,
    x: np.ndarray,
    directions: WeightedDirections,
    shift: np.ndarray | None = None,
    with_value: bool = False,
) -> list[np.ndarray]:
    """Return tr(V ∇²f) / 2 + `shift`ᵀ∇f at `x`, for each element f of each of `function`'s outputs.

    The `directions` represent the covariance V, and are cut to the length of `x`. The first must
    have the weight 1. `with_value` adds f itself.
    """
    series = function.series(x, directions[0][1][: len(x)], shift)
    totals = [own.value + own.second if with_value else own.second for own in series]
    for weight, direction in directions[1:]:
        series = function.series(x, direction[: len(x)])
        totals = [total + weight * own.second for total, own in zip(totals, series, strict=True)]
    return totals


class _SumPaths:
    """The long sums of `function` along lines through the `arguments`; it is a `SumPaths`.

    The lines come from `posterior`, and the Jacobian from `curvature`. `curving` holds each sum's
    mean minus that of its linearisation, to second order.
    """

    def __init__(
        self,
        function: CoupledLikelihood,
        arguments: np.ndarray,
        curvature: CoupledCurvature,
        posterior: Posterior,
        curving: np.ndarray,
    ) -> None:
        eta, self._at_mode = np.split(arguments, [curvature.coupling.n_rows])
        self._values, self._eta, self._curvature = function.sum_values, eta, curvature
        coupling, variances = curvature.coupling, posterior.argument_variances[len(eta) :]
        scales = np.where(variances > 0, variances, np.inf)[coupling.sum_of_entry]
        self._slopes = slopes = posterior.sum_covariances[0] / scales
        self._colours, self.bends = [], np.empty(len(curving))
        for indicator, entries in function.directions.sum_colours:
            rows, chosen = coupling.sums.indices[entries], indicator > 0
            line = np.bincount(rows, slopes[entries], len(eta))
            owners = np.bincount(rows, coupling.sum_of_entry[entries], len(eta)).astype(np.int32)
            self._colours.append((chosen, line, owners))
            self.bends[chosen] = 2 * self._values.series(eta, line)[0].second[chosen]
        self.offsets = curving - variances * self.bends / 2

    @property
    def tilt(self) -> np.ndarray:
        """The part of each predictor's skewness term by which the mean makes up for `offsets`."""
        offsets = np.append(np.zeros(len(self._eta)), self.offsets)
        return -self._curvature.to_predictors(self._curvature.arguments_times(offsets))

    def __call__(self, v: np.ndarray) -> np.ndarray:
        values = np.empty(len(v))
        for chosen, line, owners in self._colours:
            values[chosen] = self._values(self._eta + line * v[owners])[0][chosen]
        return values

    def excess(self, change: np.ndarray) -> np.ndarray:
        """Return each sum after a `change` in η, minus its mean given its linearisation.

        That mean is computed to second order.
        """
        linear = self.linearised(change)
        expected = self._at_mode + linear + self.bends * linear**2 / 2 + self.offsets
        return self._values(self._eta + change)[0] - expected

    def linearised(self, change: np.ndarray) -> np.ndarray:
        """Return the first-order change in each long sum, for a `change` in the predictors."""
        return self._curvature.sum_gradients @ change

    def average(self, x: np.ndarray) -> np.ndarray:
        """Return each sum's mean of the predictors' values `x`, weighted by its share in each."""
        coupling, shares = self._curvature.coupling, self._curvature.jacobian * self._slopes
        return np.bincount(
            coupling.sum_of_entry, shares * x[coupling.sums.indices], len(self.offsets)
        )
