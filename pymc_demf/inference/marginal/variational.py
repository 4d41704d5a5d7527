"""Steps for full-rank ADVI that do not depend on the posterior's scales or correlations.

The approximation is x = μ + L z. Steps are taken in its own coordinates, μ + L m and L (I + A) for
a lower triangular A, in which the Fisher information is 1, or 2 on A's diagonal.
"""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.tensor import TensorVariable

# The longest m and A. A's gradient is mostly noise while the mean is far off.
_LONGEST_MOVE, _LONGEST_STRETCH = 0.5, 0.25


def natural_gradient(
    loss_or_grads: TensorVariable | list[TensorVariable], params: list[SharedVariable]
) -> dict[SharedVariable, TensorVariable]:
    """An `obj_optimizer` for full-rank ADVI on a marginal model. It has no rate to tune.

    σ and the ranges lie along a narrow ridge, along which PyMC's own optimisers creep. Here the
    rate falls once the steps only swing to and fro, so that the result averages the later ones.
    A thousand steps then put the means of a few parameters within about 0.1 sd of their limit.

    Pass it uncalled: `pm.fit(1000, "fullrank_advi", obj_optimizer=natural_gradient)`. PyMC supplies
    the arguments.
    """
    named = {param.name: param for param in params}
    if len(params) != 2 or set(named) != {"mu", "L_tril"}:
        raise ValueError(
            "`natural_gradient` is for full-rank ADVI alone. Pass method='fullrank_advi' to pm.fit."
        )
    if not isinstance(loss_or_grads, list):
        loss_or_grads = pytensor.grad(loss_or_grads, params)
    mean, packed, bars = named["mu"], named["L_tril"], dict(zip(named, loss_or_grads, strict=True))
    size = len(mean.get_value())
    eye, lower = np.eye(size), np.tril_indices(size)

    # PyMC keeps the diagonal of L behind a softplus.
    raw, raw_bar = (pt.zeros((size, size))[lower].set(x) for x in (packed, bars["L_tril"]))
    root = pt.where(eye, pt.softplus(raw), raw)
    move = -root.T @ bars["mu"]
    stretch = -root.T @ pt.where(eye, raw_bar / pt.sigmoid(raw), raw_bar)
    stretch *= np.tri(size) - eye / 2

    # Kesten's rule: count the changes of sign, and go by the coordinate that has had the fewest.
    before, swings = pytensor.shared(np.zeros(2 * size)), pytensor.shared(np.zeros(2 * size))
    signs = pt.sign(pt.concatenate([move, pt.diagonal(stretch)]))
    rate = 1 / (5 * np.sqrt(size + 4) + swings.min())
    share = _share(rate * stretch, _LONGEST_STRETCH)
    move, stretch = rate * move * _share(rate * move, _LONGEST_MOVE), rate * stretch * share
    new = root @ pt.where(eye, pt.exp(stretch), stretch)
    sds = pt.diagonal(new)
    new = pt.where(eye, sds + pt.log(-pt.expm1(-sds)), new)

    updates = {
        mean: mean + root @ move,
        packed: new[lower],
        before: signs,
        swings: swings + share * (signs * before < 0),
    }
    # A draw so wild that its gradient overflows says nothing of the posterior.
    total = move.sum() + stretch.sum()
    wild = pt.isnan(total) | pt.isinf(total)
    return {old: pt.where(wild, old, x.astype(old.dtype)) for old, x in updates.items()}


def _share(step: TensorVariable, longest: float) -> TensorVariable:
    """The factor that shortens a step to at most `longest`."""
    return longest / pt.maximum(pt.sqrt(pt.square(step).sum()), longest)
