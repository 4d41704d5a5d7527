"""The log-likelihood and its derivatives, as functions of the linear predictors η."""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_demf.aliases import Values
from pymc_demf.gmrf.laplace.batches import Batch, batches_of
from pymc_demf.gmrf.laplace.likelihood import LikelihoodFunction, LogLikelihood
from pymc_demf.gmrf.laplace.mode import ConditionalMode
from pymc_demf.gmrf.solvers.curvature.coupling import Coupling
from pymc_demf.gmrf.solvers.curvature.matrices import DiagonalCurvature
from pymc_demf.gmrf.solvers.curvature.sets import largest_superset, maximal, sizes
from pymc_demf.inference.analysis.graphs import (
    ancestors_among,
    gradients,
    with_safe_quotients,
    with_safe_switches,
    without_checks,
)
from pymc_demf.inference.analysis.likelihood.coupled import CoupledLikelihood, Expansion, Factors
from pymc_demf.inference.analysis.likelihood.directions import Directions
from pymc_demf.inference.analysis.likelihood.graph import LikelihoodGraph
from pymc_demf.inference.analysis.roles import refusal
from pymc_demf.ops.interpreter.interpreted import (
    PartialFunction,
    Staged,
    TaylorExpanded,
    ValueAndSeries,
    simplified,
)

_NO_DERIVATIVE = NullTypeGradError, NotImplementedError, MethodNotDefined


class Likelihood:
    """The log-likelihood ℓ(η; θ), for the linear predictors η and the hyperparameters θ.

    η is the concatenation of all the model's linear predictors, each flattened. ℓ sums over the
    observed variables and Potentials that depend on a latent Gaussian term, as in `graph`.

    Attributes
    ----------
    coupling : which predictors ℓ joins, or None if its Hessian is diagonal
    """

    def __init__(self, graph: LikelihoodGraph) -> None:
        self.graph, self.coupling = graph, graph.coupling
        self._directions = Directions(self.coupling) if self.coupling else None
        inputs, z = graph.inputs, graph.arguments
        self._has_hyperparameters = bool(ancestors_among(graph.logps(graph.names), inputs))
        self._total_and_score = ValueAndSeries([z, *inputs], self._total_and_score_graph)
        self._gradient = TaylorExpanded([z, *inputs], self._gradient_graph)
        self._terms = Staged([z, *inputs], self._terms_graph)
        self._pointwise = Staged([z, *inputs], self._pointwise_graph)
        self._mask = pt.vector("used", dtype="bool", shape=(graph.term_reads.shape[0],))
        self._masked = ValueAndSeries([z, self._mask, *inputs], self._masked_graph)
        self._sums = self._sums_gradient = None
        if z is not graph.eta:
            self._weights = pt.vector("weights", shape=(z.type.shape[0] - graph.eta.type.shape[0],))
            of_sums = [graph.eta, self._weights, *inputs]
            self._sums = TaylorExpanded(of_sums, self._sums_graph, 2)
            if ancestors_among([graph.sums], inputs):
                self._sums_gradient = TaylorExpanded(of_sums, self._sums_gradient_graph, 2)

    def with_joint(self, sets: sparse.csr_array) -> "Likelihood":
        """Return this likelihood, making available the covariances within `sets` of arguments."""
        wider = copy(self)
        wider.coupling = (self.coupling or Coupling.none(sets.shape[1])).with_joint(sets)
        wider._directions = Directions(wider.coupling)
        return wider

    def given(self, values: Values, used: np.ndarray | None = None) -> LikelihoodFunction:
        """Return a function from the linear predictors to the log-likelihood and its derivatives.

        The hyperparameters are fixed at `values`. With a mask `used`, only those of the
        likelihood's terms are counted, and the total lacks a constant.
        """
        score = (
            self._total_and_score.given(values)
            if used is None
            else self._masked.given([used, *values])
        )
        if self._directions is None:
            return partial(_uncoupled, score, self.graph.is_quadratic)
        sums, factors = (
            self._sums.given(values) if self._sums else None,
            partial(self._factors, values),
        )
        return CoupledLikelihood(self._directions, self.graph.is_quadratic, score, sums, factors)

    def arguments(self, values: Values) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that appends any long sums to the linear predictors.

        The hyperparameters are fixed at `values`.
        """
        if self._sums is None:
            return np.asarray
        sums = self._sums.given(values).only(0)
        return lambda eta: np.append(eta, sums(eta)[0])

    def total(self, values: Values) -> Callable[[np.ndarray], float]:
        """Return the total log-likelihood as a function of the linear predictors.

        The hyperparameters are fixed at `values`.
        """
        function, arguments = self._total_and_score.given(values).only(0), self.arguments(values)
        return lambda eta: float(function(arguments(eta))[0])

    def terms(self, values: Values) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function from the likelihood's arguments to the vector of its terms.

        The hyperparameters are fixed at `values`.
        """
        function = self._terms.given(values)
        return lambda z: function(z)[0]

    def pointwise(self, values: Values) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Return a function from the likelihood's arguments to each observation's log-density.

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
        if not (self._has_hyperparameters or self._sums_gradient):
            return [np.zeros(x.shape) for x in values]
        function = self._gradient.given(values)
        if isinstance(expansion := mode.rows.coupled, Expansion):
            of_sums = self._sums_gradient.given(values) if self._sums_gradient else None
            return expansion.hyperparameter_gradient(function, of_sums, mode.posterior, mode.shift)
        # This is the gradient of Σ (ℓ + v ℓ″ / 2 + s ℓ′), where v is the posterior variance of each
        # element of η and s is `mode.shift`. That sum consists of the terms of order 0 and 2 in the
        # Taylor series of ℓ along the path η + √v t + s t².
        parts = function.series(mode.eta, np.sqrt(mode.posterior.variances), mode.shift)
        return [x.value + x.second for x in parts]

    def require_derivatives(self) -> None:
        """Raise `NotLatentGaussian`, naming the log-density, if it cannot be differentiated."""
        graph = self.graph
        in_hyperparameters = self._gradient if self._has_hyperparameters else None
        try:
            for function in filter(None, (self._total_and_score, self._sums, in_hyperparameters)):
                function.prepare()
        except _NO_DERIVATIVE as error:
            name = next(filter(self._lacks_derivatives, graph.names), graph.names[0])
            raise refusal(
                graph.flat.display_name(name), f"cannot be differentiated three times ({error})"
            ) from None

    def _lacks_derivatives(self, name: str) -> bool:
        """Return whether the log-density `name` cannot be differentiated three times."""
        z, [logp] = self.graph.arguments, simplified(self.graph.logps([name]))
        try:
            TaylorExpanded([z, *self.graph.inputs], partial(gradients, logp.sum(), [z])).prepare()
        except _NO_DERIVATIVE:
            return True
        return False

    @cached_property
    def _factor_layout(self) -> tuple[list[Batch], np.ndarray]:
        """The batches of the likelihood's factors, and 1 plus the factor of each term, or 0.

        A factor joins all the terms whose arguments are among those of one term.
        """
        factors = maximal(reads := self.graph.term_reads)
        return batches_of(factors), 1 + largest_superset(reads, factors)

    def _factors(self, values: Values) -> Factors:
        """Return the likelihood's factors, with the hyperparameters fixed at `values`."""
        (batches, places), terms = self._factor_layout, self.terms(values)
        return Factors(batches, lambda z: np.bincount(places, terms(z))[1:])

    @cached_property
    def _total(self) -> TensorVariable:
        """The total log-likelihood, as a graph of its arguments and the hyperparameters."""
        return simplified([pt.add(*(x.sum() for x in self.graph.logps(self.graph.names)))])[0]

    @cached_property
    def _all_sums(self) -> TensorVariable:
        """The vector of long sums, as a simplified graph of the predictors and hyperparameters."""
        return simplified([self.graph.sums])[0]

    def _total_and_score_graph(self) -> list[TensorVariable]:
        """Return graphs of the total log-likelihood and of its gradient in its arguments."""
        return [self._total, *self._gradients(self._total, [self.graph.arguments])]

    def _gradients(
        self, total: TensorVariable, inputs: list[TensorVariable]
    ) -> list[TensorVariable]:
        """Return graphs of the gradient of a log-likelihood `total` in each of `inputs`.

        An observation that reads no predictor, such as a count for an empty area, may have a mean
        of zero. Its derivative is then 0 / 0, which is taken as zero lest it spread to the others.
        """
        found, reads = with_safe_switches(gradients(total, inputs)), self.graph.term_reads
        has_constants = not sizes(self.graph.predictors_of(reads)).all()
        return with_safe_quotients(found) if has_constants else found

    def _masked_graph(self) -> list[TensorVariable]:
        """Return graphs of the total of the terms that a mask selects, and of its gradient."""
        total = pt.where(self._mask, self._terms_graph()[0], 0).sum()
        return [total, *self._gradients(total, [self.graph.arguments])]

    def _gradient_graph(self) -> list[TensorVariable]:
        """Return a graph of the log-likelihood's gradient with respect to each hyperparameter."""
        return self._gradients(self._total, self.graph.inputs)

    def _terms_graph(self) -> list[TensorVariable]:
        """Return a graph of the vector of the log-likelihood's terms."""
        return simplified([self.graph.terms()])

    def _pointwise_graph(self) -> list[TensorVariable]:
        """Return a graph of the pointwise log-density of each of the model's observed variables.

        The parameters are not checked, because one failed check would affect every observation.
        """
        return simplified(without_checks(self.graph.logps(list(self.graph.flat.observed))))

    def _sums_graph(self) -> list[TensorVariable]:
        """Return graphs of the long sums, and of their weighted total's gradient in η."""
        total = (self._weights * self._all_sums).sum()
        return [self._all_sums, *with_safe_switches(gradients(total, [self.graph.eta]))]

    def _sums_gradient_graph(self) -> list[TensorVariable]:
        """Return graphs of the gradient of the sums' weighted total in each hyperparameter."""
        total = (self._weights * self._all_sums).sum()
        return with_safe_switches(gradients(total, self.graph.inputs))


def _uncoupled(function: PartialFunction, is_quadratic: bool, eta: np.ndarray) -> LogLikelihood:
    """Return the log-likelihood at `eta`, from the `function` that gives it and its gradient.

    The Hessian is diagonal, so one Taylor series of the gradient along a vector of ones gives the
    derivatives for all the predictors.
    """
    total, score = function.series(eta, np.ones(len(eta)))
    curvature = DiagonalCurvature(-score.first)
    return LogLikelihood(float(total.value), score.value, curvature, 2 * score.second, is_quadratic)
