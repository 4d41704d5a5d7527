"""The reading, from a likelihood's graph, of faults that a Laplace approximation cannot see.

That approximation uses the derivatives at one point. It would miss a kink, a step or an edge of the
support nearby, and would be wrong without any sign of it.
"""

from collections.abc import Iterable

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort, walk
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Shape, Shape_i

from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.roles import Roles, refusal

# For each distribution whose density has a kink, the position of the parameter that places it.
_KINKS = {"laplace": 0, "asymmetriclaplace": 2, "triangular": 1}
_ROUNDINGS = ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.IntDiv


def require_smooth(flat: FlatModel, roles: Roles) -> None:
    """Raise `NotLatentGaussian`, with the reason, if a log-density is not smooth in the predictors.

    `roles` names the log-densities of the model `flat` that depend on its linear predictors.
    """
    for name in roles.likelihood_names:
        node, title = flat.unsplit(name, flat.nodes[name])[0], flat.display_name(name)
        moving = _depending_on(roles.affine.predictors, node)
        nodes = [x.owner for x in moving if x.owner and x not in roles.affine.forms]
        if any(map(_rounds, nodes)):
            raise refusal(title, "rounds a linear predictor to a whole number, and so has steps")
        if any(_has_moving_kink(x, moving) for x in nodes):
            raise refusal(
                title,
                "has a kink in its density at a place that depends on a linear predictor",
                "For heavy tails use pm.StudentT, and for skewness pm.SkewStudentT. ",
            )
        if name in flat.observed and _has_moving_support(node, roles.affine.predictors):
            raise refusal(title, "has a support that moves with a linear predictor")


def _depending_on(sources: Iterable[Variable], output: Variable) -> set[Variable]:
    """Return the `sources`, and the ancestors of `output` that depend on their values."""
    found = set(sources)
    for node in toposort([output], blockers=list(found)):
        first = int(isinstance(getattr(node.op, "scalar_op", None), ps.Second))
        if not (isinstance(node.op, Shape | Shape_i) or found.isdisjoint(node.inputs[first:])):
            found.update(node.outputs)
    return found


def _rounds(node: Apply) -> bool:
    """Return whether `node` rounds real numbers to whole ones."""
    op = getattr(node.op, "scalar_op", None)
    to_integer = isinstance(op, ps.Cast) and "int" in node.out.dtype
    return isinstance(op, _ROUNDINGS) or (to_integer and "float" in node.inputs[0].dtype)


def _has_moving_kink(node: Apply, moving: set[Variable]) -> bool:
    """Return whether `node` is a distribution, perhaps truncated, with a `moving` kink."""
    base = getattr(node.op, "base_rv_op", node.op)
    place = _KINKS.get(str(getattr(base, "name", "")).replace("_", ""))
    return place is not None and base.dist_params(node)[place] in moving


def _has_moving_support(rv: Variable, predictors: list[Variable]) -> bool:
    """Return whether the density of `rv` is zero beyond a bound that depends on the `predictors`.

    That is so if the choice of −∞ as its logarithm follows from comparing the value with them.
    """
    # PyMC may copy the graph to derive a density, and keeps only its inputs.
    inputs = {x: x.type() for x in predictors}
    logp = pm.logp(clone_replace(rv, inputs), value := rv.type())
    both = _depending_on(inputs.values(), logp), _depending_on([value], logp)

    def logical_parts(x: Variable) -> list[Variable]:
        """Return the conditions from which the condition `x` is made."""
        return [y for y in x.owner.inputs if y.dtype == "bool"] if x.owner else []

    for node in (x.owner for x in both[0] & both[1]):
        if isinstance(getattr(node.op, "scalar_op", None), ps.Switch) and any(
            map(_is_minus_infinity, node.inputs[1:])
        ):
            for x in walk(node.inputs[:1], logical_parts):
                op = getattr(getattr(x.owner, "op", None), "scalar_op", None)
                if isinstance(op, ps.LogicalComparison):
                    a, b = x.owner.inputs
                    if any(p in both[0] - both[1] and q in both[1] for p, q in ((a, b), (b, a))):
                        return True
                    if isinstance(op, ps.LT | ps.LE | ps.GT | ps.GE) and _is_shift(a, *both):
                        return True
    return False


def _is_shift(x: Variable, moving: set[Variable], of_value: set[Variable]) -> bool:
    """Return whether `x` is a difference between the value and something that is `moving`."""
    is_sub = isinstance(getattr(getattr(x.owner, "op", None), "scalar_op", None), ps.Sub)
    return is_sub and x.owner.inputs[0] in of_value - moving and x.owner.inputs[1] in moving


def _is_minus_infinity(x: Variable) -> bool:
    """Return whether `x` is the constant −∞, perhaps with added axes."""
    while x.owner and isinstance(x.owner.op, DimShuffle):
        [x] = x.owner.inputs
    return isinstance(x, Constant) and bool(np.all(x.data == -np.inf))
