"""The structure of a log-likelihood's graph: which linear predictors each of its values reads.

Each element of each variable has a set of *arguments* that it depends on, and each variable has a
polynomial degree in them. An argument is a linear predictor, or a long sum that enters a nonlinear
operation. The Hessian can be nonzero only between arguments that meet in a nonlinear operation.
"""

from functools import reduce
from math import prod
from operator import add

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i
from scipy import sparse

from pymc_demf.gmrf.solvers.curvature.coupling import Coupling
from pymc_demf.gmrf.solvers.curvature.sets import (
    distinct,
    largest_superset,
    maximal,
    sets_from,
    sizes,
)
from pymc_demf.inference.analysis.examples import Examples
from pymc_demf.inference.analysis.likelihood.patterns import (
    Patterns,
    TooDense,
    adds_elements,
    core_of,
    is_linear,
)
from pymc_demf.ops.compat import PRODUCT_OPS, IfElse

# A sum of more arguments than this becomes an argument itself. A shorter one is left as a dense
# block of the Hessian, whose cost grows with the square of its size.
LONG_SUM = 8
MAX_JOINED = 128
"""The most arguments that one nonlinear operation may join, or long sums that may overlap."""


class Structure:
    """The dependence of the log-densities `outputs` on the vector `eta` of linear predictors.

    `examples` gives the graph's shapes and constants, and `observed` lists the outputs whose
    elements are observations. `TooDense` is raised, with an output as its
    argument, if that joins too many predictors in anything but a sum.

    Attributes
    ----------
    sums : the variables whose elements, in order, are the arguments that follow the predictors
    is_quadratic : whether every output is a polynomial of degree two at most in the predictors
    terms : for each output, the variables of few arguments of which it is an affine function. That
        is the output itself, unless it adds up many values
    reads : for each output and each of its terms, the arguments that each element depends on
    coupling : the pattern of the Hessian, or None if it is diagonal
    """

    def __init__(
        self,
        outputs: list[TensorVariable],
        observed: list[TensorVariable],
        eta: TensorVariable,
        examples: Examples,
    ) -> None:
        self._examples, [count] = examples, examples.shape(eta)
        nodes = list(toposort(outputs))
        self._varying, self._moving = _dependents(nodes, eta)
        self._patterns = Patterns(examples, self._varying)
        self._sources, candidates = self._sources_of(nodes, outputs)
        # The number of long sums is not yet known, so the patterns have columns to spare.
        self._width = count + sum(prod(examples.shape(x)) for x in candidates)
        self._count = self._n_rows = count
        self._reads = {eta: self._new_arguments(0, count)}
        self._degrees: dict[Variable, float] = {eta: 1}
        self._blocks: dict[int, sparse.csr_array] = {}
        self._supports = [sparse.csr_array((0, self._width), dtype=bool)]
        self._bent: set[Variable] = set()  # the nonlinear functions of long sums
        self.sums: list[TensorVariable] = []
        for output in outputs:
            try:
                for y in (y for node in toposort([output]) for y in node.outputs):
                    if y in self._sources and y not in self._reads:
                        self._follow(y, y in candidates)
            except TooDense:
                raise TooDense(output) from None
        self.is_quadratic = all(self._degrees.get(x, 0) <= 2 for x in outputs)
        self.terms = [
            [x]
            if x in observed and sizes(self._reads_of(x)).max(initial=0) <= MAX_JOINED
            else list(dict.fromkeys(self._terms_of(x)))
            for x in outputs
        ]
        kept = [*outputs, *(x for own in self.terms for x in own)]
        self.reads = {x: self._trimmed(self._reads_of(x), self._count) for x in kept}
        self.coupling = self._coupling()
        del self._examples, self._patterns, self._reads, self._blocks, self._supports

    def _sources_of(
        self, nodes: list[Apply], outputs: list[TensorVariable]
    ) -> tuple[dict[Variable, list[int]], set[Variable]]:
        """Find the variables through which `outputs` have derivatives in the linear predictors.

        Return, for each, the indices of its node's inputs that carry those derivatives. Also return
        the sums among them that reach a nonlinear operation before any other sum.
        """
        needed, sources = self._moving.intersection(outputs), {}
        before_nonlinear, candidates = set[Variable](), set[Variable]()
        for y in (y for node in reversed(nodes) for y in node.outputs if y in needed):
            inputs = y.owner.inputs
            sources[y] = [i for i in self._used_inputs(y) if _is_real(inputs[i])]
            needed.update(own := [inputs[i] for i in sources[y]])
            linear = is_linear(y.owner, [i in sources[y] for i in range(len(inputs))])
            if linear and y in before_nonlinear and adds_elements(y.owner):
                candidates.add(y)
            elif not linear or y in before_nonlinear:
                before_nonlinear.update(own)
        return sources, candidates

    def _used_inputs(self, y: Variable) -> list[int]:
        """Return the indices of the inputs whose values can reach `y` and depend on a predictor.

        A check's conditions are left out, as is a branch that a constant condition never takes.
        """
        node, op = y.owner, core_of(y.owner)
        places = list(range(node.nin))
        if isinstance(op, CheckAndRaise | ps.Second):
            places = [int(isinstance(op, ps.Second))]
        elif isinstance(op, ps.Switch | IfElse):
            places = [0, 1 + y.index, 1 + node.nout + y.index]
            if node.inputs[0] not in self._varying:
                first = self._examples.value(node.inputs[0]) != 0
                places = places[1:2] * bool(first.any()) + places[2:] * (not first.all())
        return [i for i in places if node.inputs[i] in self._moving]

    def _follow(self, y: Variable, may_be_long: bool) -> None:
        """Record the arguments and the degree of `y`, from those of its node's inputs.

        If `y` is a sum that `may_be_long`, and is long, its elements become new arguments.
        """
        node, places = y.owner, self._sources[y]
        inputs = [node.inputs[i] for i in places]
        parts = [
            self._patterns.through(y, i, self._reads[x])
            for i, x in zip(places, inputs, strict=True)
        ]
        reads = reduce(add, {id(x): x for x in parts}.values()) if parts else self._reads_of(y)
        linear = is_linear(node, [i in places for i in range(node.nin)])
        self._degrees[y], widest = self._degree(y, linear), sizes(reads).max(initial=0)
        if self._bent.intersection(inputs) or (
            self.sums and not linear and reads.indices.max(initial=0) >= self._n_rows
        ):
            self._bent.add(y)
        if not linear and widest > MAX_JOINED:
            raise TooDense
        if not linear and widest > 1:
            self._blocks[id(reads)] = reads
        if may_be_long and widest > LONG_SUM and y not in self._bent:
            if self.sums:  # A sum of long sums reads the predictors that they read.
                predictors = self._new_arguments(0, self._n_rows)
                reads = self._trimmed(reads, self._count) @ sparse.vstack(
                    [predictors, *self._supports]
                )
            if np.bincount(reads.indices).max() > MAX_JOINED:
                raise TooDense
            self.sums.append(y)
            self._supports.append(reads)
            reads = self._new_arguments(self._count, reads.shape[0])
            self._count += reads.shape[0]
        self._reads[y] = reads

    def _degree(self, y: Variable, linear: bool) -> float:
        """Return the polynomial degree of `y` in the predictors, or infinity if it has none.

        `linear` says whether the node that makes `y` is linear in its inputs.
        """
        node, op = y.owner, core_of(y.owner)
        # A discrete input that depends on the predictors, such as a condition, has no degree.
        degrees = [self._degrees.get(node.inputs[i], np.inf) for i in self._used_inputs(y)]
        if linear or not any(degrees):
            return max(degrees, default=0)
        if isinstance(op, (ps.Mul, *PRODUCT_OPS)):
            return sum(degrees)
        if isinstance(op, ps.Sqr):
            return 2 * degrees[0]
        if isinstance(op, ps.Pow) and node.inputs[1] not in self._varying:
            powers = self._examples.value(node.inputs[1])
            if np.isin(powers, (1, 2)).all():
                return degrees[0] * float(powers.max(initial=1))
        return np.inf

    def _terms_of(self, y: Variable) -> list[Variable]:
        """Return the variables with few arguments, or nonlinear ones, in which `y` is affine."""
        found, waiting = [], [y]
        while waiting:
            x = waiting.pop()
            places = self._sources.get(x, [])
            if (
                places
                and sizes(self._reads[x]).max(initial=0) > LONG_SUM
                and is_linear(x.owner, [i in places for i in range(x.owner.nin)])
            ):
                waiting += [x.owner.inputs[i] for i in places]
            else:
                found.append(x)
        return found

    def _coupling(self) -> Coupling | None:
        """Return the pattern of the log-likelihood's Hessian, or None if it is diagonal."""
        if not (self._blocks or self.sums):
            return None
        supports = sparse.vstack(self._supports, format="csr")
        blocks = sparse.vstack([supports[:0], *self._blocks.values()], format="csr")
        blocks = distinct(self._trimmed(blocks[sizes(blocks) > 1], self._count))
        # An element that no observation uses, as when a mask drops it, joins nothing.
        used = [
            self._trimmed(supports, self._count),
            *(self.reads[x] for own in self.terms for x in own),
        ]
        blocks = blocks[largest_superset(blocks, distinct(sparse.vstack(used, format="csr"))) >= 0]
        if not (blocks.nnz or self.sums):
            return None
        return Coupling(self._trimmed(supports, self._n_rows).sorted_indices(), maximal(blocks))

    def _reads_of(self, x: Variable) -> sparse.csr_array:
        """Return the arguments that each element of `x` depends on, which may be none."""
        if x in self._reads:
            return self._reads[x]
        return sparse.csr_array((prod(self._examples.shape(x)), self._width), dtype=bool)

    def _new_arguments(self, first: int, count: int) -> sparse.csr_array:
        """Return the dependencies of a vector that holds `count` arguments, from `first` on."""
        return sets_from(np.arange(count), first + np.arange(count), (count, self._width))

    @staticmethod
    def _trimmed(reads: sparse.csr_array, width: int) -> sparse.csr_array:
        """Return `reads` with only its first `width` columns, beyond which it must be empty."""
        return sparse.csr_array((reads.data, reads.indices, reads.indptr), (reads.shape[0], width))


def _is_real(x: Variable) -> bool:
    """Return whether `x` holds floating-point numbers, and so can carry a derivative."""
    return getattr(x.type, "dtype", "").startswith("float")


def _dependents(nodes: list[Apply], eta: Variable) -> tuple[set[Variable], set[Variable]]:
    """Return the variables of the sorted `nodes` that are not constant, and those that use `eta`.

    A variable's shape counts as constant.
    """
    leaves = (x for node in nodes for x in node.inputs if x.owner is None)
    varying, moving = {eta, *(x for x in leaves if not isinstance(x, Constant))}, {eta}
    for node in (node for node in nodes if not isinstance(node.op, Shape | Shape_i)):
        inputs = node.inputs[isinstance(core_of(node), ps.Second) :]
        for found in (varying, moving):
            found.update(() if found.isdisjoint(inputs) else node.outputs)
    return varying, moving
