"""The prior mean and sparse precision of each supported Gaussian distribution other than a field.

Each distribution has one function in `_KINDS`. It takes the model, the random variable's node and
the variable's shape, and returns a `TermPrior`.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.multivariate import CARRV, ICARRV, ZeroSumNormalRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy import sparse

from pymc_demf.inference.analysis.graphs import FlatModel, joined
from pymc_demf.model.chains import AutoregressionRV, IntegratedWalkRV, WalkRV
from pymc_demf.model.standardised import Standardised

Sizes = tuple[int, ...]


class NotIntegrable(Exception):
    """An error raised if a Gaussian variable is in a form that cannot be integrated out.

    The message is a clause that gives the reason.
    """


class Precision(NamedTuple):
    """The lower triangle of a precision matrix, in coordinate format with symbolic values.

    Entries with the same row and column are summed.
    """

    rows: np.ndarray
    columns: np.ndarray
    values: TensorVariable


class TermPrior(NamedTuple):
    """The prior of a latent Gaussian term x = mean + basis @ z, where z ~ N(0, precision⁻¹).

    If `basis` is None, z is x − mean, flattened.
    """

    mean: TensorVariable
    precision: Precision
    basis: sparse.csr_array | None = None
    log_jacobian: float = 0.0  # the log-Jacobian of the map from z to x
    # Half the precision's log-determinant. If None, it is derived from PyMC's density of x.
    half_log_det: TensorVariable | None = None


def _normal(flat: FlatModel, node: Apply, shape: Sizes) -> TermPrior:
    """Return the prior mean and diagonal precision of a `pm.Normal` variable.

    `node` is the variable's graph node and `shape` its shape. The model `flat` is unused.
    """
    mean, sd = (_broadcast(x, shape) for x in node.op.dist_params(node))
    indices = np.arange(prod(shape))
    return TermPrior(
        mean, Precision(indices, indices, sd.ravel() ** -2), half_log_det=-pt.log(sd).sum()
    )


def _multivariate_normal(flat: FlatModel, node: Apply, shape: Sizes) -> TermPrior:
    """Return the prior mean and block-diagonal precision of a `pm.MvNormal` variable.

    `node` is the variable's graph node, and `shape` its shape, whose last axis is that of each
    Gaussian vector. The model `flat` is unused.
    """
    mean, covariance = node.op.dist_params(node)
    indices = np.arange(prod(shape)).reshape(-1, shape[-1])
    return TermPrior(_broadcast(mean, shape), _blocks(indices, _inverse(covariance, shape)))


def _zero_sum(flat: FlatModel, node: Apply, shape: Sizes) -> TermPrior:
    """Return the prior of a `pm.ZeroSumNormal` variable x, as a basis B and a precision for z.

    Here x = B z, where z is an unconstrained zero-mean Gaussian vector and B takes first
    differences along each axis that sums to zero, so both matrices are sparse. `node` is the graph
    node of x and `shape` its shape. The model `flat` is unused.
    """
    batch, axes = shape[: -node.op.ndim_supp], shape[-node.op.ndim_supp :]
    if 1 in axes:
        nothing = Precision(np.arange(0), np.arange(0), pt.zeros(0, "float64"))
        zeros, basis = pt.zeros(shape, "float64"), sparse.csr_array((prod(shape), 0))
        return TermPrior(zeros, nothing, basis, half_log_det=pt.zeros((), "float64"))
    basis = reduce(sparse.kron, map(_differences, axes), sparse.eye_array(prod(batch))).tocsr()
    sd = _broadcast(node.inputs[2], batch + (1,) * len(axes)).ravel()
    gram, each = sparse.tril(basis.T @ basis, format="coo"), basis.shape[1] // prod(batch)
    precision = Precision(gram.row, gram.col, gram.data * sd[gram.row // each] ** -2)
    log_jacobian = sum(basis.shape[1] / (n - 1) * np.log(n) / 2 for n in axes)
    return TermPrior(pt.zeros(shape, "float64"), precision, basis, log_jacobian)


def _random_walk(flat: FlatModel, node: Apply, shape: Sizes) -> TermPrior:
    """Return the prior mean and block-tridiagonal precision of a Gaussian random walk.

    Its steps may be univariate or multivariate, and the mean accumulates any drift. `node` is the
    variable's graph node and `shape` its shape. The model `flat` is unused.
    """
    first, steps = node.inputs[:2]
    width = shape[-1:] if node.op.ndim_supp == 2 else ()
    axis = len(shape) - node.op.ndim_supp
    indices = np.moveaxis(np.arange(prod(shape)).reshape(shape), axis, 0).reshape(
        shape[axis], -1, prod(width)
    )
    one = (1, *shape[:axis], *width)
    start, start_precision = _innovations(first, one, "init_dist")
    drift, precision = _innovations(steps, (shape[axis] - 1, *one[1:]), "innovation_dist")
    pairs = np.concatenate([indices[:-1], indices[1:]], axis=-1).reshape(-1, 2 * prod(width))
    row = pt.concatenate([precision, -precision], axis=2)
    parts = (
        _blocks(indices[0], start_precision),
        _blocks(pairs, pt.concatenate([row, -row], axis=1)),
    )
    return TermPrior(
        pt.moveaxis(pt.concatenate([start, drift]).cumsum(axis=0), 0, axis), _summed(parts)
    )


def _autoregression(flat: FlatModel, node: Apply, shape: Sizes) -> TermPrior:
    """Return the prior mean and banded precision of a `pm.AR` variable in the model `flat`.

    `node` is the variable's graph node and `shape` its shape, with time last. The mean solves the
    autoregression without noise, from the mean of the initial values.
    """
    (rhos, sd, first), order, constant = node.inputs[:3], node.op.ar_order, node.op.constant_term
    batch, length = shape[:-1], shape[-1]
    indices = np.arange(prod(shape)).reshape(-1, length)
    rhos = _broadcast(rhos, (*batch, order + constant)).reshape((len(indices), -1))
    start, start_precision = _innovations(first, (*batch, order), "init_dist")
    # Each innovation is the linear combination of a value and its lags with these weights.
    weights = pt.concatenate([np.ones((len(indices), 1)), -rhos[:, int(constant) :]], axis=1)
    scaled = weights / _broadcast(sd, batch).reshape((-1, 1))
    windows = indices[:, order:, None] - np.arange(order + 1)
    products = pt.repeat(scaled[:, :, None] * scaled[:, None], length - order, axis=0)
    starts = indices[:, :order].reshape(-1, order if first.owner.op.ndim_supp else 1)
    precision = _summed(
        [_blocks(starts, start_precision), _blocks(windows.reshape(-1, order + 1), products)]
    )
    if not (constant or flat.varies(start) or flat.example(start).any()):
        return TermPrior(pt.zeros(shape, "float64"), precision)
    later = np.arange(length)[:, None] >= order
    lags = [weights[:, k, None, None] * np.eye(length, k=-k) * later for k in range(1, order + 1)]
    intercepts = pt.repeat(rhos[:, :1] * float(constant), length - order, axis=1)
    forcing = pt.concatenate([start.reshape((-1, order)), intercepts], axis=1)
    mean = pt.linalg.inv(pt.add(np.eye(length), *lags)) @ forcing[..., None]
    return TermPrior(mean.reshape(shape), precision)


def _chain(flat: FlatModel, node: Apply, shape: Sizes) -> TermPrior:
    """Return the banded precision of a formula's walk or autoregression, whose mean is zero.

    `node` is the variable's graph node and `shape` its shape, with time last. The model `flat` is
    unused.
    """
    steps, sd = node.inputs[2:]
    weights = pt.stack(node.op.lag_weights(steps), axis=1) / sd[:, None]
    width, count = len(node.op.lag_weights(steps)), prod(shape[:-1])
    time, first, second = (x.ravel() for x in np.indices((shape[-1], width, width)))
    time, first, second = (x[(first <= second) & (second <= time)] for x in (time, first, second))
    values, starts = weights[time, first] * weights[time, second], shape[-1] * np.arange(count)
    rows, columns = (np.add.outer(starts, time - lag).ravel() for lag in (first, second))
    return TermPrior(
        pt.zeros(shape, "float64"),
        Precision(rows, columns, values[np.tile(np.arange(len(time)), count)]),
        half_log_det=count * pt.log(weights[:, 0]).sum(),
    )


def _car(flat: FlatModel, node: Apply, shape: Sizes) -> TermPrior:
    """Return the prior mean and precision of a `pm.CAR` variable in the model `flat`.

    `node` is the variable's graph node and `shape` its shape. The precision is `tau` (D − `alpha`
    W), where W is the adjacency matrix and the diagonal matrix D holds W's column sums.
    """
    mean, neighbours, alpha, tau = node.op.dist_params(node)[:4]
    if len(shape) > 1 or np.size(flat.example(alpha)) > 1 or np.size(flat.example(tau)) > 1:
        raise NotIntegrable(
            "PyMC's density of a CAR is Gaussian only for one vector with scalar `tau` and `alpha`"
        )
    w = _adjacency(flat, neighbours)
    indices, lower = np.arange(shape[0]), sparse.tril(w, format="coo")
    diagonal = Precision(indices, indices, tau.ravel()[0] * w.sum(axis=0))
    off = Precision(lower.row, lower.col, -(tau * alpha).ravel()[0] * lower.data)
    return TermPrior(_broadcast(mean, shape), _summed([diagonal, off]))


def _icar(flat: FlatModel, node: Apply, shape: Sizes) -> TermPrior:
    """Return the prior of a `pm.ICAR` variable x, as a sparse basis B and a precision for z.

    Here x = B z for a zero-mean Gaussian vector z. B's columns are first differences and then a
    column of ones, so z's last element is the average of x, on which alone PyMC's soft sum-to-zero
    constraint acts. `node` is the graph node of x in the model `flat`, and `shape` its shape.
    """
    neighbours, sd, sd_of_mean = node.op.dist_params(node)
    if len(shape) > 1:
        raise NotIntegrable("PyMC's density of an ICAR is defined only for one vector")
    w, n = _adjacency(flat, neighbours), shape[0]
    differences, last = _differences(n), np.array([n - 1])
    gram = sparse.tril(
        differences.T @ (sparse.diags_array(w.sum(axis=0)) - w) @ differences, format="coo"
    )
    parts = [
        Precision(gram.row, gram.col, gram.data * sd.astype("float64").ravel()[0] ** -2),
        Precision(last, last, sd_of_mean.astype("float64").ravel() ** -2),
    ]
    basis = sparse.hstack([differences, sparse.csr_array(np.ones((n, 1)))], format="csr")
    return TermPrior(pt.zeros(shape, "float64"), _summed(parts), basis, np.log(n))


_KINDS: dict[type, Callable[[FlatModel, Apply, Sizes], TermPrior]] = {
    NormalRV: _normal,
    MvNormalRV: _multivariate_normal,
    ZeroSumNormalRV: _zero_sum,
    RandomWalkRV: _random_walk,
    AutoRegressiveRV: _autoregression,
    AutoregressionRV: _chain,
    WalkRV: _chain,
    IntegratedWalkRV: _chain,
    CARRV: _car,
    ICARRV: _icar,
}


def is_gaussian(rv: TensorVariable) -> bool:
    """Return whether `rv` is a Normal, MvNormal, ZeroSumNormal, random walk, AR, CAR or ICAR.

    These are the distributions, other than Matérn fields, that may be integrated out.
    """
    return type(rv.owner.op) in _KINDS


def prior_of_term(flat: FlatModel, name: str) -> TermPrior:
    """Return the prior mean, precision and half log-determinant of the precision of a variable.

    `name` is a free variable of the model `flat` with a supported Gaussian distribution. Raise
    `NotIntegrable` if its transform or parameters prevent it from being integrated out.
    """
    rv, shape = flat.nodes[name], flat.shapes[name]
    transform = flat.model.rvs_to_transforms[flat.model[name]]
    transform = None if isinstance(transform, Standardised) else transform
    if transform is not None and not isinstance(
        transform, pm.distributions.transforms.ZeroSumTransform
    ):
        raise NotIntegrable(f"it has the transform {getattr(transform, 'name', transform)!r}")
    if (transform is None) == isinstance(rv.owner.op, ZeroSumNormalRV):
        raise NotIntegrable("it does not have its distribution's default transform")
    prior = _KINDS[type(rv.owner.op)](flat, rv.owner, shape)
    if prior.half_log_det is not None:
        return prior
    # PyMC omits the normalising constants of some densities. Deriving the constant from its density
    # at the mean makes the marginal likelihood that of the model as PyMC defines it.
    size = prod(shape) if prior.basis is None else prior.basis.shape[1]
    logp_at_mean = pm.logp(rv, prior.mean).sum() + prior.log_jacobian
    return prior._replace(half_log_det=logp_at_mean + size * np.log(2 * np.pi) / 2)


def _broadcast(x: TensorVariable, shape: Sizes) -> TensorVariable:
    """Return `x` in double precision, broadcast to `shape`."""
    return pt.broadcast_to(x.astype("float64"), shape)


def _inverse(covariance: TensorVariable, shape: Sizes) -> TensorVariable:
    """Return the inverse of `covariance` for each Gaussian vector in an array of the given `shape`.

    The vectors lie along the last axis, of length n. The result has shape (number of vectors, n,
    n).
    """
    inverse = pt.linalg.inv(covariance.astype("float64"))
    return _broadcast(inverse, (*shape, shape[-1])).reshape((-1, shape[-1], shape[-1]))


def _innovations(
    rv: TensorVariable, shape: Sizes, role: str
) -> tuple[TensorVariable, TensorVariable]:
    """Return the mean and the precision of a time series' initial values or innovations `rv`.

    The mean has the given `shape`. The precision is a stack of n × n diagonal blocks, where n is
    the dimension of `rv`'s distribution, and is zero for `pm.Flat`. For any other non-Gaussian
    distribution, raise `NotIntegrable`, naming `role`, the argument that supplied it.
    """
    op = rv.owner.op
    if isinstance(op, FlatRV):
        return pt.zeros(shape, "float64"), pt.zeros((prod(shape), 1, 1), "float64")
    if type(op) not in (NormalRV, MvNormalRV):
        raise NotIntegrable(f"its `{role}` is not Normal")
    mean, scale = op.dist_params(rv.owner)
    if op.ndim_supp:
        return _broadcast(mean, shape), _inverse(scale, shape)
    return _broadcast(mean, shape), _broadcast(scale, shape).reshape((-1, 1, 1)) ** -2


def _blocks(indices: np.ndarray, values: TensorVariable) -> Precision:
    """Return the lower triangle of a sum of symmetric blocks, as (rows, columns, values).

    `values` is a stack of n × n blocks. Block b is added to the rows and columns `indices[b]` of a
    sparse precision matrix.
    """
    rows, columns = map(np.ravel, np.broadcast_arrays(indices[:, :, None], indices[:, None]))
    lower = np.flatnonzero(rows >= columns)
    return Precision(rows[lower], columns[lower], values.ravel()[lower])


def _summed(parts: Iterable[Precision]) -> Precision:
    """Return the sum of sparse precision matrices, by concatenating their (row, column, value)s."""
    rows, columns, values = zip(*parts, strict=True)
    return Precision(np.concatenate(rows), np.concatenate(columns), joined(values))


def _differences(n: int) -> sparse.csr_array:
    """Return the n × (n − 1) first-difference matrix, a basis of the vectors that sum to zero."""
    return sparse.csr_array(sparse.eye_array(n, n - 1) - sparse.eye_array(n, n - 1, k=-1))


def _adjacency(flat: FlatModel, neighbours: Variable) -> sparse.csr_array:
    """Return the adjacency matrix W of a CAR or ICAR variable as a sparse array.

    Raise `NotIntegrable` if its graph `neighbours` depends on a free variable.
    """
    if flat.varies(neighbours):
        raise NotIntegrable("its adjacency matrix `W` depends on other variables")
    w = flat.example(neighbours)
    return sparse.csr_array(w if sparse.issparse(w) else w.reshape(w.shape[-2:]), dtype=float)
