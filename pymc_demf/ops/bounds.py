"""The range of values that a graph can take, as far as its operations and priors show."""

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant, Variable
from scipy import special

from pymc_demf.ops.compat import MOVING_OPS, is_random

_INCREASING = {
    "Exp": np.exp,
    "Expm1": np.expm1,
    "Sigmoid": special.expit,
    "Erf": special.erf,
    "Tanh": np.tanh,
    "Softplus": lambda x: np.logaddexp(0, x),
    "Cast": np.asarray,
    "Identity": np.asarray,
}
_DECREASING = {"Neg": np.negative, "Erfc": special.erfc}


def bounds(x: Variable) -> tuple[float, float]:
    """Return limits between which the values of a graph lie, by interval arithmetic."""
    if isinstance(x, Constant):
        return float(np.min(x.data)), float(np.max(x.data))
    if x.owner is None:
        is_positive = hasattr(x, "get_value") and x.get_value(borrow=True).min() >= 0
        return 0 if is_positive else -np.inf, np.inf
    if is_random(x):
        if (kind := type(x.owner.op).__name__) in ("UniformRV", "TruncatedRV", "TruncatedNormalRV"):
            lower, upper = x.owner.op.dist_params(x.owner)[-2:]
            return bounds(lower)[0], bounds(upper)[1]
        return (0, 1) if kind in ("BernoulliRV", "BetaRV") else (-np.inf, np.inf)
    op, inputs = getattr(x.owner.op, "scalar_op", x.owner.op), x.owner.inputs
    if (kind := type(op).__name__) in _INCREASING | _DECREASING:
        with np.errstate(over="ignore"):
            ends = (_INCREASING | _DECREASING)[kind](np.array(bounds(inputs[0]), float))
        return ends.min(), ends.max()
    if isinstance(op, MOVING_OPS) and len(inputs) == 1:
        return bounds(inputs[0])
    if not isinstance(op, ps.Add | ps.Sub | ps.Mul | ps.TrueDiv):
        return -np.inf, np.inf
    ends = np.array(bounds(inputs[0]), float)
    for other in (np.array(bounds(y), float) for y in inputs[1:]):
        if isinstance(op, ps.Add | ps.Sub):
            ends = ends + (other if isinstance(op, ps.Add) else -other[::-1])
            continue
        if isinstance(op, ps.TrueDiv) and other[0] < 0 < other[1]:
            return -np.inf, np.inf
        with np.errstate(all="ignore"):
            products = np.outer(ends, other if isinstance(op, ps.Mul) else 1 / other)
        ends = np.sort(np.where(np.isnan(products), 0, products), axis=None)[[0, -1]]
    return ends[0], ends[1]
