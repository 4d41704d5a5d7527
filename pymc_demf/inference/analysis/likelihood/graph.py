"""The graphs of a model's log-densities, as functions of its linear predictors and long sums."""

from functools import cached_property
from itertools import accumulate
from math import prod

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_demf.aliases import Values
from pymc_demf.inference.analysis.examples import Examples
from pymc_demf.inference.analysis.graphs import (
    FlatModel,
    ancestors_among,
    gradients,
    in_elementary_ops,
    joined,
    without_checks,
)
from pymc_demf.inference.analysis.likelihood.patterns import TooDense
from pymc_demf.inference.analysis.likelihood.structure import MAX_JOINED, Structure
from pymc_demf.inference.analysis.roles import NotLatentGaussian, Roles, refusal


class LikelihoodGraph:
    """The log-densities of the model `flat`, cut at the linear predictors that `roles` lists.

    Their *arguments* z are the vector η of all the predictors, followed by any long sums of
    functions of them. A *term* is an element of a log-density or, if that adds up many values, one
    of those values. `start` holds valid hyperparameters, which serve only to find shapes.

    Attributes
    ----------
    names : the observed variables and Potentials that depend on a latent Gaussian term
    inputs, eta, arguments : the placeholders for the hyperparameters, for η and for z
    predictors : for each of the model's linear predictors, its slice of η and a name that uses it
    predictor_graphs : the linear predictors, as graphs of the free variables
    coupling : the pattern of the Hessian in z, or None if it is diagonal
    is_quadratic : whether the log-likelihood is quadratic in η
    shapes : by name, the shape of each log-density, including observed variables outside `names`
    reads : by name, the arguments on which each element of the log-density depends
    term_reads : the arguments on which each term depends
    term_slices : by name, the positions among the terms of a log-density whose elements are terms
    """

    def __init__(self, flat: FlatModel, roles: Roles, start: Values) -> None:
        self.flat, self.names = flat, roles.likelihood_names
        self.inputs = [flat.inputs[name] for name in roles.hyperparameters]
        self.predictor_graphs = predictors = roles.affine.predictors
        shapes = [flat.examples.shape(x) for x in predictors]
        slices = _slices([prod(shape) for shape in shapes])
        self.eta = eta = pt.tensor("eta", dtype="float64", shape=(slices[-1].stop,))
        used = {name: ancestors_among([flat.nodes[name]], predictors) for name in self.names}
        self.predictors = [
            (own, next(name for name in used if x in used[name]))
            for x, own in zip(predictors, slices, strict=True)
        ]
        swaps = roles.affine.shapes | {
            x: _part(eta, own, shape, x)
            for x, own, shape in zip(predictors, slices, shapes, strict=True)
        }
        every = list(dict.fromkeys([*self.names, *flat.observed]))
        nodes = clone_replace([flat.nodes[name] for name in every], swaps)
        graphs = [*map(flat.logp, every, nodes), *nodes]
        elementary = in_elementary_ops(graphs)
        logps = dict(zip(every, elementary, strict=False))
        values = np.concatenate([np.ravel(flat.example(x)) for x in predictors])
        examples = Examples(dict(zip([eta, *self.inputs], [values, *start], strict=True)))
        try:
            structure = Structure(
                list(logps.values()), [logps[name] for name in flat.observed], eta, examples
            )
        except TooDense as error:
            name = next(name for name, x in logps.items() if x is error.args[0])
            raise too_dense(flat.display_name(name)) from None
        self.coupling, self.is_quadratic = structure.coupling, structure.is_quadratic
        self.shapes = {name: examples.shape(x) for name, x in logps.items()}
        self.reads = {name: structure.reads[x] for name, x in logps.items()}

        self._sums, self._sum_shapes = structure.sums, list(map(examples.shape, structure.sums))
        self.arguments = eta
        if self._sums:
            count = eta.type.shape[0] + sum(map(prod, self._sum_shapes))
            self.arguments, graphs = pt.tensor("z", dtype="float64", shape=(count,)), elementary
        self._logps = dict(zip(every, graphs, strict=False))
        self._nodes = dict(zip(every, graphs[len(every) :], strict=True))

        self._terms = list(zip(self.names, elementary, structure.terms, strict=False))
        blocks = [[structure.reads[x] for x in terms] for *_, terms in self._terms]
        self.term_reads = sparse.vstack([x for own in blocks for x in own], format="csr")
        slices = _slices([sum(x.shape[0] for x in own) for own in blocks])
        self.term_slices = {
            name: own
            for (name, logp, terms), own in zip(self._terms, slices, strict=True)
            if terms == [logp]
        }

    def logps(self, names: list[str]) -> list[TensorVariable]:
        """Return the named pointwise log-densities, as graphs of the arguments."""
        return self._of_arguments([self._logps[name] for name in names])

    def variable(self, name: str) -> TensorVariable:
        """Return the observed random variable `name`, as a graph of the arguments."""
        return self._of_arguments([self._nodes[name]])[0]

    def has_sums_in_parameters(self, name: str) -> bool:
        """Return whether a long sum enters the parameters of the observed variable `name`."""
        return bool(ancestors_among([self._nodes[name]], self._sums))

    def predictors_of(self, reads: sparse.csr_array) -> sparse.csr_array:
        """Return the linear predictors that each row of `reads` marks, directly or through sums."""
        count = self.eta.type.shape[0]
        own = reads[:, :count]
        return own + reads[:, count:] @ self.coupling.sums if self.coupling and self._sums else own

    @cached_property
    def sums(self) -> TensorVariable:
        """The vector of all the long sums, as a graph of the linear predictors."""
        return joined(self._sums)

    def terms(self) -> TensorVariable:
        """Return the vector of the log-likelihood's terms, as a graph of the arguments.

        They add up to it, apart from a constant. The distributions' parameters are not checked,
        because one failed check would affect every term.
        """
        parts = []
        for name, logp, terms in self._terms:
            parts += [self._logps[name]] if terms == [logp] else _weighted(logp, terms)
        return without_checks(self._of_arguments([joined(parts)]))[0]

    def _of_arguments(self, outputs: list[TensorVariable]) -> list[TensorVariable]:
        """Return graphs of the linear predictors with each long sum read from the arguments."""
        if not self._sums:
            return outputs
        first, *slices = _slices([self.eta.type.shape[0], *map(prod, self._sum_shapes)])
        parts = zip(self._sums, slices, self._sum_shapes, strict=True)
        swaps = {x: _part(self.arguments, own, shape, x) for x, own, shape in parts}
        whole = _part(self.arguments, first, self.eta.type.shape, self.eta)
        return clone_replace(clone_replace(outputs, swaps), {self.eta: whole})


def too_dense(name: str) -> NotLatentGaussian:
    """Return the error for a log-density, called `name`, that joins too many linear predictors."""
    return refusal(
        name,
        f"joins more than {MAX_JOINED} linear predictors in one observation, other than through a "
        "few sums of smooth functions of each",
        "Write it in terms of such sums, as in log(sum(w * exp(eta))) or a ratio of two sums, and "
        "put correlated noise into a second field rather than a large covariance matrix. ",
    )


def _slices(sizes: list[int]) -> list[slice]:
    """Return consecutive slices of the given `sizes`, starting from zero."""
    return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]


def _part(
    vector: TensorVariable, own: slice, shape: tuple[int, ...], like: TensorVariable
) -> TensorVariable:
    """Return the slice `own` of `vector` with the given `shape`, to replace the variable `like`."""
    return pt.specify_shape(vector[own].reshape(shape), like.type.shape)


def _weighted(logp: TensorVariable, terms: list[TensorVariable]) -> list[TensorVariable]:
    """Return each of `terms` times its coefficient in the sum of `logp`, an affine function."""
    inputs = [x.type() for x in terms]
    total = clone_replace(logp.sum(), dict(zip(terms, inputs, strict=True)))
    weights = clone_replace(gradients(total, inputs), dict(zip(inputs, terms, strict=True)))
    return [pt.where(pt.eq(w, 0), 0, w * x) for w, x in zip(weights, terms, strict=True)]
