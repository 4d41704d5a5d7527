"""The kinds of Gaussian variable beside fields. Each is one entry of `_KINDS`."""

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

Sizes = tuple[int, ...]


class NotIntegrable(Exception):
    """A variable is of a known kind, but not in a form that is. The message says why."""


class Precision(NamedTuple):
    """Entries of a lower triangle. Those in one place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: TensorVariable


class TermLaw(NamedTuple):
    """x = mean + basis @ z, where z has this precision. Without a basis, z is x's deviation."""

    mean: TensorVariable
    precision: Precision
    basis: sparse.csr_array | None = None
    log_jacobian: float = 0.0  # of the basis
    half_log_det: TensorVariable | None = None  # of the precision; by default from x's own density


def _normal(flat: FlatModel, node: Apply, shape: Sizes) -> TermLaw:
    mean, sd = (_full(x, shape) for x in node.op.dist_params(node))
    numbers = np.arange(prod(shape))
    return TermLaw(
        mean, Precision(numbers, numbers, sd.ravel() ** -2), half_log_det=-pt.log(sd).sum()
    )


def _multivariate(flat: FlatModel, node: Apply, shape: Sizes) -> TermLaw:
    mean, covariance = node.op.dist_params(node)
    numbers = np.arange(prod(shape)).reshape(-1, shape[-1])
    return TermLaw(_full(mean, shape), _blocks(numbers, _inverse(covariance, shape)))


def _zero_sum(flat: FlatModel, node: Apply, shape: Sizes) -> TermLaw:
    """x is the differences of z along each axis that sums to zero, which keeps all sparse."""
    batch, axes = shape[: -node.op.ndim_supp], shape[-node.op.ndim_supp :]
    basis = reduce(sparse.kron, map(_differences, axes), sparse.eye_array(prod(batch))).tocsr()
    sd = _full(node.inputs[2], batch + (1,) * len(axes)).ravel()
    gram, each = sparse.tril(basis.T @ basis, format="coo"), basis.shape[1] // prod(batch)
    precision = Precision(gram.row, gram.col, gram.data * sd[gram.row // each] ** -2)
    log_jacobian = sum(basis.shape[1] / (n - 1) * np.log(n) / 2 for n in axes)
    return TermLaw(pt.zeros(shape, "float64"), precision, basis, log_jacobian)


def _walk(flat: FlatModel, node: Apply, shape: Sizes) -> TermLaw:
    first, steps = node.inputs[:2]
    width = shape[-1:] if node.op.ndim_supp == 2 else ()
    axis = len(shape) - node.op.ndim_supp
    numbers = np.moveaxis(np.arange(prod(shape)).reshape(shape), axis, 0).reshape(
        shape[axis], -1, prod(width)
    )
    one = (1, *shape[:axis], *width)
    start, start_precision = _innovations(first, one, "init_dist")
    drift, precision = _innovations(steps, (shape[axis] - 1, *one[1:]), "innovation_dist")
    pairs = np.concatenate([numbers[:-1], numbers[1:]], axis=-1).reshape(-1, 2 * prod(width))
    row = pt.concatenate([precision, -precision], axis=2)
    parts = (
        _blocks(numbers[0], start_precision),
        _blocks(pairs, pt.concatenate([row, -row], axis=1)),
    )
    return TermLaw(
        pt.moveaxis(pt.concatenate([start, drift]).cumsum(axis=0), 0, axis), _summed(parts)
    )


def _autoregression(flat: FlatModel, node: Apply, shape: Sizes) -> TermLaw:
    (rhos, sd, first), order, constant = node.inputs[:3], node.op.ar_order, node.op.constant_term
    batch, length = shape[:-1], shape[-1]
    numbers = np.arange(prod(shape)).reshape(-1, length)
    rhos = _full(rhos, (*batch, order + constant)).reshape((len(numbers), -1))
    start, start_precision = _innovations(first, (*batch, order), "init_dist")
    # Each innovation is this combination of a value and of those before it.
    weights = pt.concatenate([np.ones((len(numbers), 1)), -rhos[:, int(constant) :]], axis=1)
    scaled = weights / _full(sd, batch).reshape((-1, 1))
    windows = numbers[:, order:, None] - np.arange(order + 1)
    products = pt.repeat(scaled[:, :, None] * scaled[:, None], length - order, axis=0)
    starts = numbers[:, :order].reshape(-1, order if first.owner.op.ndim_supp else 1)
    precision = _summed(
        [_blocks(starts, start_precision), _blocks(windows.reshape(-1, order + 1), products)]
    )
    if not (constant or flat.varies(start) or flat.example(start).any()):
        return TermLaw(pt.zeros(shape, "float64"), precision)
    later = np.arange(length)[:, None] >= order
    lags = [weights[:, k, None, None] * np.eye(length, k=-k) * later for k in range(1, order + 1)]
    levels = pt.repeat(rhos[:, :1] * float(constant), length - order, axis=1)
    pushes = pt.concatenate([start.reshape((-1, order)), levels], axis=1)
    mean = pt.linalg.inv(pt.add(np.eye(length), *lags)) @ pushes[..., None]
    return TermLaw(mean.reshape(shape), precision)


def _car(flat: FlatModel, node: Apply, shape: Sizes) -> TermLaw:
    mean, neighbours, alpha, tau = node.op.dist_params(node)[:4]
    if len(shape) > 1 or np.size(flat.example(alpha)) > 1 or np.size(flat.example(tau)) > 1:
        raise NotIntegrable(
            "PyMC's density of a CAR is Gaussian only for one series, tau and alpha"
        )
    w = _adjacency(flat, neighbours)
    numbers, lower = np.arange(shape[0]), sparse.tril(w, format="coo")
    diagonal = Precision(numbers, numbers, tau.ravel()[0] * w.sum(axis=0))
    off = Precision(lower.row, lower.col, -(tau * alpha).ravel()[0] * lower.data)
    return TermLaw(_full(mean, shape), _summed([diagonal, off]))


def _icar(flat: FlatModel, node: Apply, shape: Sizes) -> TermLaw:
    """z is differences and then x's mean, on which alone PyMC's soft constraint acts."""
    neighbours, sd, sd_of_mean = node.op.dist_params(node)
    if len(shape) > 1:
        raise NotIntegrable("PyMC's density of an ICAR is for one series only")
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
    return TermLaw(pt.zeros(shape, "float64"), _summed(parts), basis, np.log(n))


_KINDS: dict[type, Callable[[FlatModel, Apply, Sizes], TermLaw]] = {
    NormalRV: _normal,
    MvNormalRV: _multivariate,
    ZeroSumNormalRV: _zero_sum,
    RandomWalkRV: _walk,
    AutoRegressiveRV: _autoregression,
    CARRV: _car,
    ICARRV: _icar,
}


def is_gaussian(rv: TensorVariable) -> bool:
    """Whether this variable is of one of the kinds."""
    return type(rv.owner.op) in _KINDS


def law_of_term(flat: FlatModel, name: str) -> TermLaw:
    """The law of a free variable that `is_gaussian`, or else `NotIntegrable` is raised."""
    rv, shape = flat.nodes[name], flat.shapes[name]
    transform = flat.model.rvs_to_transforms[flat.model[name]]
    if transform is not None and not isinstance(
        transform, pm.distributions.transforms.ZeroSumTransform
    ):
        raise NotIntegrable(f"it has the transform {getattr(transform, 'name', transform)!r}")
    if (transform is None) == isinstance(rv.owner.op, ZeroSumNormalRV):
        raise NotIntegrable("it does not have its distribution's own transform")
    law = _KINDS[type(rv.owner.op)](flat, rv.owner, shape)
    if law.half_log_det is not None:
        return law
    # PyMC leaves constants out of some densities, and the integral must be of the model's own.
    size = prod(shape) if law.basis is None else law.basis.shape[1]
    top = pm.logp(rv, law.mean).sum() + law.log_jacobian
    return law._replace(half_log_det=top + size * np.log(2 * np.pi) / 2)


def _full(x: TensorVariable, shape: Sizes) -> TensorVariable:
    return pt.broadcast_to(x.astype("float64"), shape)


def _inverse(covariance: TensorVariable, shape: Sizes) -> TensorVariable:
    """The precisions (block, i, j) of Gaussian vectors along the last axis of `shape`."""
    inverse = pt.linalg.inv(covariance.astype("float64"))
    return _full(inverse, (*shape, shape[-1])).reshape((-1, shape[-1], shape[-1]))


def _innovations(
    rv: TensorVariable, shape: Sizes, role: str
) -> tuple[TensorVariable, TensorVariable]:
    """The mean of a series' first values or of its steps, and their precision in blocks."""
    op = rv.owner.op
    if isinstance(op, FlatRV):
        return pt.zeros(shape, "float64"), pt.zeros((prod(shape), 1, 1), "float64")
    if type(op) not in (NormalRV, MvNormalRV):
        raise NotIntegrable(f"its {role} is not Normal")
    mean, spread = op.dist_params(rv.owner)
    if op.ndim_supp:
        return _full(mean, shape), _inverse(spread, shape)
    return _full(mean, shape), _full(spread, shape).reshape((-1, 1, 1)) ** -2


def _blocks(numbers: np.ndarray, values: TensorVariable) -> Precision:
    """Symmetric blocks (block, i, j), each among the values with the `numbers` (block, i)."""
    rows, columns = map(np.ravel, np.broadcast_arrays(numbers[:, :, None], numbers[:, None]))
    lower = np.flatnonzero(rows >= columns)
    return Precision(rows[lower], columns[lower], values.ravel()[lower])


def _summed(parts: Iterable[Precision]) -> Precision:
    rows, columns, values = zip(*parts, strict=True)
    return Precision(np.concatenate(rows), np.concatenate(columns), joined(values))


def _differences(n: int) -> sparse.csr_array:
    """A basis of the vectors of length n that sum to zero."""
    return sparse.csr_array(sparse.eye_array(n, n - 1) - sparse.eye_array(n, n - 1, k=-1))


def _adjacency(flat: FlatModel, neighbours: Variable) -> sparse.csr_array:
    if flat.varies(neighbours):
        raise NotIntegrable("its W depends on other variables")
    w = flat.example(neighbours)
    return sparse.csr_array(w if sparse.issparse(w) else w.reshape(w.shape[-2:]), dtype=float)
