"""Natural-gradient steps for full-rank ADVI (Amari, 1998), with Kesten's (1958) step sizes.

The approximation is x = μ + L z. Steps are taken in its own coordinates, μ + L m and L (I + A) for
a lower triangular A, in which the Fisher information is 1, or 2 on A's diagonal. So they do not
depend on the posterior's scales or correlations.
"""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.tensor import TensorVariable

# The largest norms of m and A. A's gradient is mostly noise while the mean is far off.
_MAX_MEAN_STEP, _MAX_SCALE_STEP = 0.5, 0.25


def natural_gradient(
    loss_or_grads: TensorVariable | list[TensorVariable], params: list[SharedVariable]
) -> dict[SharedVariable, TensorVariable]:
    """Return natural-gradient updates for full-rank ADVI, which need no learning rate.

    Pass this function itself as the `obj_optimizer` of `pm.fit` on a marginal model, and PyMC
    supplies the arguments. The posterior of a field's sd and ranges is a narrow ridge, along which
    PyMC's own optimisers are slow. Here the step size falls once the steps keep changing sign, so
    that the result averages the later ones. A thousand steps then put the means of a few
    hyperparameters within about 0.1 sd of their limit.

    Parameters
    ----------
    loss_or_grads : TensorVariable or list of TensorVariable
        The objective to minimise, or its gradient in each of `params`.
    params : list of SharedVariable
        The mean and the packed Cholesky factor of the full-rank approximation.

    Returns
    -------
    dict
        The next value of each shared variable, including the optimiser's own state.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> rng = np.random.default_rng(0)
    >>> xy = rng.uniform(size=(60, 2))
    >>> y = np.sin(4 * xy[:, 0]) + rng.normal(0, 0.3, 60)
    >>> mesh = demf.Mesh.from_points(xy, max_edge=0.3, offset=0.5, cutoff=0.15)
    >>> with pm.Model() as model:
    ...     sigma = demf.PCSigma("sigma", upper=3, prob=0.05)
    ...     u = demf.Matern("u", mesh, sigma=sigma, range_space=1)
    ...     _ = pm.Normal("y", pm.Normal("level") + demf.project(u, xy), 0.3, observed=y)
    >>> with demf.marginalize(model, also="all"):
    ...     approximation = pm.fit(
    ...         200, "fullrank_advi", obj_optimizer=demf.natural_gradient, progressbar=False
    ...     )
    >>> approximation.mean.eval().shape
    (1,)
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
    mean_step = -root.T @ bars["mu"]
    scale_step = -root.T @ pt.where(eye, raw_bar / pt.sigmoid(raw), raw_bar)
    scale_step *= np.tri(size) - eye / 2

    # Kesten's rule: count the changes of sign, and go by the coordinate that has had the fewest.
    before, sign_changes = pytensor.shared(np.zeros(2 * size)), pytensor.shared(np.zeros(2 * size))
    signs = pt.sign(pt.concatenate([mean_step, pt.diagonal(scale_step)]))
    rate = 1 / (5 * np.sqrt(size + 4) + sign_changes.min())
    shrinkage = _shrinkage(rate * scale_step, _MAX_SCALE_STEP)
    mean_step, scale_step = (
        rate * mean_step * _shrinkage(rate * mean_step, _MAX_MEAN_STEP),
        rate * scale_step * shrinkage,
    )
    new = root @ pt.where(eye, pt.exp(scale_step), scale_step)
    sds = pt.diagonal(new)
    new = pt.where(eye, sds + pt.log(-pt.expm1(-sds)), new)

    updates = {
        mean: mean + root @ mean_step,
        packed: new[lower],
        before: signs,
        sign_changes: sign_changes + shrinkage * (signs * before < 0),
    }
    # A draw so extreme that its gradient overflows says nothing of the posterior.
    total = mean_step.sum() + scale_step.sum()
    overflows = pt.isnan(total) | pt.isinf(total)
    return {old: pt.where(overflows, old, x.astype(old.dtype)) for old, x in updates.items()}


def _shrinkage(step: TensorVariable, max_norm: float) -> TensorVariable:
    """Return the factor, at most 1, that reduces a step's Euclidean norm to at most `max_norm`."""
    return max_norm / pt.maximum(pt.sqrt(pt.square(step).sum()), max_norm)
