"""The PyTensor random variable of a field, with its draws, log-density and whitening transform."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from numba.core.dispatcher import Dispatcher
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transform_value import TransformedValue
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.prior.field import PARAMETERS, Field
from pymc_demf.gmrf.prior.methods import draw
from pymc_demf.ops.base import FieldWithNoise
from pymc_demf.ops.compat import Shape, Tensors
from pymc_demf.ops.object_mode import in_object_mode
from pymc_demf.ops.roots.prior import SymbolicPrior


class FieldRV(RandomVariable):
    """The PyTensor random variable Op that `DEMF` and `Matern` create.

    Its parameters (sigma, the ranges and any options) come in the order of `Field.layout`. Of the
    two `methods`, the first computes the density and the second makes draws. A few draws may not
    repay the eigenvectors that a long run of NUTS does.
    """

    __props__ = (*RandomVariable.__props__, "field", "methods")
    dtype = "float64"

    def __init__(self, *, field: Field, methods: tuple[str, str], **kwargs: Any) -> None:
        self.field, self.methods = field, methods
        label, support = "DEMF" if field.has_rate else "Matern", "(t,s)" if field.domain else "(s)"
        self._print_name = (label, f"\\operatorname{{{label}}}")
        cores = ",".join(f"({name if shape else ''})" for name, shape in field.layout.items())
        super().__init__(**{"name": label.lower(), "signature": f"{cores}->{support}"} | kwargs)

    def _supp_shape_from_params(
        self, dist_params: Tensors, param_shapes: Sequence[Shape] | None = None
    ) -> Shape:
        """Return the shape of one draw of the field, which does not depend on the parameters."""
        return self.field.shape

    def rng_fn(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        """Return draws from the prior. `arguments` holds the parameters, then the batch shape."""
        *parameters, size = arguments
        batch = tuple(size) if size is not None else np.broadcast_shapes(*self.batches(parameters))
        theta = self.field.joined(parameters, batch)
        draws = rng.standard_normal(batch + self.field.shape)
        for at in np.ndindex(batch):
            draws[at] = draw(self.field, self.methods[1], theta[at], draws[at])
        return draws

    def batches(self, parameters: Sequence[Numeric]) -> list[Shape]:
        """Return each parameter's batch shape: the leading axes that index independent fields."""
        pairs = zip(parameters, self.ndims_params, strict=True)
        return [tuple(x.shape)[: x.ndim - core] for x, core in pairs]

    def __str__(self) -> str:
        return f"{self.name}_rv{{{self.field.label}, {self.methods[0]}}}"


@numba_core_rv_funcify.register(FieldRV)
def _draw_under_numba(op: FieldRV, node: Apply) -> tuple[Dispatcher, None]:
    """Return a Numba function that draws one field, and None because it cannot be cached."""
    field, method, shape = op.field, op.methods[1], op.field.shape
    array = numba.types.Array(numba.float64, len(shape), "C")

    def call(z: np.ndarray, parameters: Sequence[np.ndarray]) -> np.ndarray:
        """Return the draw of the field that the white noise `z` generates at `parameters`."""
        return np.ascontiguousarray(draw(field, method, field.joined(parameters), z))

    unwhiten = in_object_mode(call, array)

    @numba_njit
    def core(rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Return one draw from the field's prior at the given parameters."""
        return unwhiten(rng.standard_normal(shape), parameters)

    return core, None


def computable(field: Field, parameters: Tensors) -> TensorVariable:
    """Return a Boolean tensor that is true where the field's parameters are numerically usable.

    Each must lie within bounds that keep the precision from overflowing. If the SPDE's exponents
    are estimated, the spatial smoothness must also be positive.
    """
    return reduce(pt.and_, field.requirements(parameters).values())


def _safe_parameters(field: Field, parameters: Tensors) -> list[TensorVariable]:
    """Return the parameters if all are within the field's limits, and safe defaults otherwise.

    The defaults keep the numerical routines from failing where the log-density is −inf anyway.
    """
    plain = (
        dict.fromkeys(("anisotropy", "rho", "velocity", "velocities"), 0.0) | field.order._asdict()
    )
    plain |= {name: np.sqrt(np.prod(field.limits[name])) for name in PARAMETERS}
    possible = computable(field, parameters)
    return [
        pt.switch(possible, x, plain[name])
        for name, x in zip(field.layout, parameters, strict=True)
    ]


def _per_field(
    op: FieldRV,
    function: Callable[[SymbolicPrior, TensorVariable], TensorVariable],
    value: TensorVariable,
    parameters: Tensors,
) -> TensorVariable:
    """Apply `function` to each field of a batch, and return the results with the batch axes first.

    `function` receives the Gaussian prior of the random variable `op` at one field's `parameters`,
    and that field's slice of `value`, with shape (time knots, vertices).
    """
    field, value = op.field, pt.as_tensor(value).astype("float64")
    check_shape(field, value, "The field's value")
    given = [pt.specify_shape(value, (None,) * (value.ndim - len(field.shape)) + field.shape)]
    for x, shape in zip(parameters, field.layout.values(), strict=True):
        batch = tuple(range(x.ndim - len(shape)))
        given.append(x.squeeze(batch) if all(x.type.broadcastable[: len(batch)]) else x)
    core = [pt.tensor(dtype="float64", shape=x) for x in (field.shape, *field.layout.values())]
    result = function(
        SymbolicPrior(field, op.methods[0], _safe_parameters(field, core[1:])),
        pt.atleast_2d(core[0]),
    )
    if field.domain is None and result.ndim:
        result = result[0]
    return vectorize_graph(result, dict(zip(core, given, strict=True)))


def check_shape(field: Field, value: TensorVariable, what: str) -> None:
    """Raise a ValueError if the last axes of `value` are known to differ from the field's shape.

    `what` names the value in the message.
    """
    given = value.type.shape[-len(field.shape) :]
    pairs = zip(given, field.shape, strict=False)
    if len(given) < len(field.shape) or any(a not in (None, b) for a, b in pairs):
        axes = "(vertices,)" if field.domain is None else "(knots, vertices)"
        raise ValueError(
            f"{what} has shape {value.type.shape}, and must end in {axes} = {field.shape}. "
            "To reach other places or times, use `project` on the whole field."
        )


class Whitening(Transform):
    """The non-centred parametrisation of a field, which is its default transform in PyMC.

    The field is u = R z, where R Rᵀ is the prior covariance at the current parameters. Samplers
    move z, which is standard normal under the prior. `forward` maps u to z, and `backward` z to u.
    """

    name = "whitened"

    def __init__(self, op: FieldRV) -> None:
        self.op, self.ndim_supp = op, op.ndim_supp

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the white noise z = R⁻¹ u of the field u = `value`, with prior covariance R Rᵀ.

        `inputs` holds the random variable's generator, size and parameters.
        """
        return _per_field(self.op, SymbolicPrior.whiten, value, inputs[2:])

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the field R z for the white noise z = `value`, where R Rᵀ is the prior covariance.

        `inputs` holds the random variable's generator, size and parameters.
        """
        u = _per_field(self.op, SymbolicPrior.unwhiten, value, inputs[2:])
        return FieldWithNoise()(u, value)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the log Jacobian determinant of the map from white noise to the field.

        Under a sum-to-zero constraint it includes the standard normal log-density of the direction
        of the noise `value` that is discarded, which keeps the density of the noise proper.
        """
        zeros = pt.zeros(tuple(value.shape)[: value.ndim - self.ndim_supp])
        if self.op.field.sum_to_zero:
            zeros += _per_field(self.op, SymbolicPrior.discarded_logp, value, inputs[2:])
        return zeros - _half_log_det(self.op, value, inputs[2:])


def _half_log_det(op: FieldRV, value: TensorVariable, parameters: Tensors) -> TensorVariable:
    """Return half the log-determinant of the prior precision, for each field of a batch.

    `value` holds the fields, and does not affect the result's values.
    """
    return _per_field(op, lambda prior, _: prior.log_det / 2, value, parameters)


@_default_transform.register(FieldRV)
def _whiten_by_default(op: FieldRV, rv: TensorVariable) -> Whitening:
    """Return the whitening transform, which PyMC then applies to every field by default."""
    return Whitening(op)


@_support_point.register(FieldRV)
def _zero_field(
    op: FieldRV,
    rv: TensorVariable,
    rng: Variable,
    size: TensorVariable,
    *parameters: TensorVariable,
) -> TensorVariable:
    """Return a field of zeros, which PyMC uses as the default starting value."""
    batch = size
    if rv_size_is_none(size):
        batch = pt.broadcast_shape(*op.batches(parameters), arrays_are_shapes=True)
    return pt.zeros((*batch, *op.field.shape), dtype="float64")


@_logprob.register(FieldRV)
def _density(
    op: FieldRV,
    values: Tensors,
    rng: Variable,
    size: TensorVariable,
    *parameters: TensorVariable,
    **kwargs: Any,
) -> TensorVariable:
    """Return the normalised Gaussian log-density of the field u, whose prior precision is Q.

    It is −inf if the parameters are beyond their limits or the factorisation fails. If u was just
    computed from white noise z, the quadratic form uᵀQu is evaluated as zᵀz. The log-determinant is
    a separate summand, so that PyTensor can cancel it against the transform's Jacobian.
    """
    [value] = values
    if (z := _generating_noise(value)) is not None:
        quadratic = _per_field(op, SymbolicPrior.quadratic_from_noise, z, parameters)
    else:
        quadratic = _per_field(op, SymbolicPrior.quadratic, value, parameters)
    factorised = _per_field(op, lambda prior, _: prior.factorised, value, parameters)
    constant = -(op.field.size - op.field.sum_to_zero) * np.log(2 * np.pi) / 2
    constant = pt.switch(computable(op.field, parameters) & factorised, constant, -np.inf)
    return constant - quadratic / 2 + _half_log_det(op, value, parameters)


def _generating_noise(value: TensorVariable) -> TensorVariable | None:
    """Return the white noise from which PyMC's non-centred transform computed the field `value`.

    Return None if `value` did not come directly from that transform.
    """
    if not (value.owner and isinstance(value.owner.op, TransformedValue)):
        return None
    node = value.owner.inputs[0].owner
    return node.inputs[1] if node and isinstance(node.op, FieldWithNoise) else None
