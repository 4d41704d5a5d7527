"""A field as a random variable: its draws, its density and its whitening."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transform_value import TransformedValue
from pymc.logprob.transforms import Transform
from pytensor.graph.replace import vectorize_graph
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from pymc_demf.gmrf.field import Field
from pymc_demf.gmrf.prior import colouring
from pymc_demf.linalg.lapack import kernel
from pymc_demf.ops.base import NativeOp, disconnected
from pymc_demf.ops.cholesky import CholeskyRoute
from pymc_demf.ops.modal import ModalRoute

_ROUTES = {"modal": ModalRoute, "cholesky": CholeskyRoute}


class FieldRV(RandomVariable):
    """The Op behind `DEMF` and `Matern`. Its parameters are (sigma, range_space, range_time)."""

    __props__ = (*RandomVariable.__props__, "field", "method")  # type: ignore[assignment]
    dtype = "float64"

    def __init__(self, *, field: Field, method: str, **kwargs: Any) -> None:
        self.field, self.method = field, method
        label, support = ("Matern", "(s)") if field.domain is None else ("DEMF", "(t,s)")
        self._print_name = (label, f"\\operatorname{{{label}}}")
        super().__init__(**{"name": label.lower(), "signature": f"(),(),()->{support}"} | kwargs)

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return self.field.shape

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *parameters, size = arguments
        batch = np.broadcast(*parameters).shape if size is None else tuple(size)
        parameters = [np.broadcast_to(parameter, batch) for parameter in parameters]
        draws = rng.standard_normal(batch + self.field.shape)
        for at in np.ndindex(batch):
            draws[at] = self.colour(draws[at], *(parameter[at] for parameter in parameters))
        return draws

    def colour(self, z: np.ndarray, *parameters: Any) -> np.ndarray:
        return colouring(self.field, self.method, *map(float, parameters))(z)

    def __str__(self) -> str:
        return f"{self.name}_rv{{{self.field.order}, {self.method}}}"


@numba_core_rv_funcify.register(FieldRV)
def _draw_under_numba(op: FieldRV, node: Any) -> tuple[Any, None]:
    shape, colour = op.field.shape, op.colour
    array = numba.types.Array(numba.float64, len(shape), "C")

    def call(z: np.ndarray, *parameters: Any) -> np.ndarray:
        return np.ascontiguousarray(colour(z, *parameters))

    @numba_njit
    def draw(rng: Any, sigma: float, range_space: float, range_time: float) -> np.ndarray:
        z = rng.standard_normal(shape)
        with numba.objmode(u=array):
            u = call(z, sigma, range_space, range_time)
        return u

    return draw, None


def computable(field: Field, parameters: Any) -> tuple[Any, list[Any]]:
    """Whether the parameters lie within the field's limits, and stand-ins that always do."""
    inside = [
        (x >= low) & (x <= high) for x, (low, high) in zip(parameters, field.limits, strict=True)
    ]
    middle = np.sqrt(field.limits.prod(axis=1))
    safe = list(map(pt.switch, inside, parameters, middle))
    return inside[0] & inside[1] & inside[2], safe


def _per_field(op: FieldRV, function: Callable[..., Any], value: Any, parameters: Any) -> Any:
    """`function(route, value)` for each field of a batch."""
    field, value = op.field, pt.as_tensor(value).astype("float64")
    check_shape(field, value, "The field's value")
    parameters = [x.squeeze() if all(x.type.broadcastable) else x for x in parameters]
    core = [pt.tensor(dtype="float64", shape=field.shape), *(pt.dscalar() for _ in parameters)]
    route = _ROUTES[op.method](field, field.gammas(*computable(field, core[1:])[1]))
    result = function(route, pt.atleast_2d(core[0]))
    if field.domain is None and result.ndim:
        result = result[0]
    value = pt.specify_shape(value, (None,) * (value.ndim - len(field.shape)) + field.shape)
    return vectorize_graph(result, dict(zip(core, [value, *parameters], strict=True)))


def check_shape(field: Field, value: Any, what: str) -> None:
    given = value.type.shape[-len(field.shape) :]
    pairs = zip(given, field.shape, strict=False)
    if len(given) < len(field.shape) or any(a not in (None, b) for a, b in pairs):
        axes = "(vertices,)" if field.domain is None else "(knots, vertices)"
        raise ValueError(
            f"{what} has shape {value.type.shape}, and must end in {axes} = {field.shape}. "
            "To reach other places or times, use `project` on the whole field."
        )


@kernel
def _first(u: np.ndarray, z: np.ndarray) -> np.ndarray:
    return u.copy()


class Coloured(NativeOp):
    """(u, z) → u. It tells the density that u came from the white noise z."""

    kernel = _first
    like = (0,)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [False]]

    def adjoint(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0], *disconnected(1)]


class Whitening(Transform):
    """u = L(θ)⁻ᵀ z, so that samplers move z, which is standard normal under the prior."""

    name = "whitened"

    def __init__(self, op: FieldRV) -> None:
        self.op, self.ndim_supp = op, op.ndim_supp

    def forward(self, value: Any, *inputs: Any) -> Any:
        return _per_field(self.op, lambda route, u: route.whiten(u), value, inputs[2:])

    def backward(self, value: Any, *inputs: Any) -> Any:
        u = _per_field(self.op, lambda route, z: route.colour(z), value, inputs[2:])
        return Coloured()(u, value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        zeros = pt.zeros(tuple(value.shape)[: value.ndim - self.ndim_supp])
        return zeros - _half_log_det(self.op, value, inputs[2:])


def _half_log_det(op: FieldRV, value: Any, parameters: Any) -> Any:
    return _per_field(op, lambda route, _: route.log_det / 2, value, parameters)


@_default_transform.register(FieldRV)
def _whiten_by_default(op: FieldRV, rv: Any) -> Whitening:
    return Whitening(op)


@_support_point.register(FieldRV)
def _zero_field(op: FieldRV, rv: Any, rng: Any, size: Any, *parameters: Any) -> Any:
    batch = pt.broadcast_shape(*parameters) if rv_size_is_none(size) else tuple(size)
    return pt.zeros((*batch, *op.field.shape), dtype="float64")


@_logprob.register(FieldRV)
def _density(op: FieldRV, values: Any, rng: Any, size: Any, *parameters: Any, **kwargs: Any) -> Any:
    """The true log-density of u.

    If u was just coloured from z then uᵀQu = zᵀz. The log-determinant is kept as a term of its
    own, which PyTensor cancels against the Jacobian.
    """
    [value] = values
    if (z := _white_source(value)) is not None:
        quadratic = pt.square(z).sum(axis=tuple(range(-op.ndim_supp, 0)))
    else:
        quadratic = _per_field(op, lambda route, u: route.quadratic(u), value, parameters)
    factorised = _per_field(op, lambda route, _: route.factorised, value, parameters)
    possible = computable(op.field, parameters)[0] & factorised
    constant = pt.switch(possible, -op.field.size * np.log(2 * np.pi) / 2, -np.inf)
    return constant - quadratic / 2 + _half_log_det(op, value, parameters)


def _white_source(value: Any) -> Any:
    """z, if PyMC is passing this variable's own value as `Whitening.backward`(z)."""
    if not (value.owner and isinstance(value.owner.op, TransformedValue)):
        return None
    node = value.owner.inputs[0].owner
    return node.inputs[1] if node and isinstance(node.op, Coloured) else None
