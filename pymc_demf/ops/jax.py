"""JAX implementations of the Ops of `method="modal"`, and errors for the Ops that have none.

`jax_hook` imports this module when a graph is first compiled for JAX. The recursion in time and the
change of basis run in JAX. The recursion's coefficients come from the usual Numba kernels, through
a callback to the host, so that their numerically delicate code exists only once.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.jax.dispatch import jax_funcify

from pymc_demf.ops.base import Computed, FieldWithNoise, NativeOp, PythonOp
from pymc_demf.ops.modal import TimesTranspose
from pymc_demf.ops.processes import Factors, Recur, RecurAdjoint, SystemMatrices


def _unsupported(what: str, remedy: str = "") -> NotImplementedError:
    """Return the error which says that JAX cannot run `what`, with any specific `remedy`."""
    return NotImplementedError(
        f"JAX cannot run {what}. {remedy}The default sampler, and nutpie on Numba, can."
    )


@jax_funcify.register(NativeOp)
def _cholesky(op: NativeOp, **kwargs: Any) -> NoReturn:
    """Raise NotImplementedError for the sparse Cholesky Ops, which JAX cannot run."""
    raise _unsupported("a field with method='cholesky'", "Pass method='modal' to DEMF or Matern. ")


@jax_funcify.register(PythonOp)
def _python(op: PythonOp, **kwargs: Any) -> NoReturn:
    """Raise NotImplementedError for an Op that runs in Python, which JAX cannot run."""
    if isinstance(op, Factors):
        raise _unsupported("a field with a fractional alpha_t")
    raise _unsupported(
        f"{type(op).__name__}: a marginal model, `conditional`, or points that may change"
    )


@jax_funcify.register(FieldWithNoise)
def _field_with_noise(op: FieldWithNoise, **kwargs: Any) -> Callable:
    """Return the JAX form of `FieldWithNoise`, which passes the field through unchanged."""
    return lambda u, z: u


@jax_funcify.register(TimesTranspose)
def _times_transpose(op: TimesTranspose, **kwargs: Any) -> Callable:
    """Return the JAX form of `TimesTranspose`, which is a matrix product."""
    return lambda x, matrix, transpose: jnp.dot(x, transpose)


def _recur(chain: jax.Array, z: jax.Array) -> jax.Array:
    """Return the states of s_t = T_t s_{t−1} + g_t z_t by a JAX scan, where `chain` is [T | g]."""

    def step(state: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Return the next state twice: as the carry of the scan, and as its output.

        `now` holds this knot's coefficients [T | g] and its white noise.
        """
        system, noise = now
        state = (system[:, :-1] * state).sum(axis=1) + system[:, -1] * noise
        return state, state

    return jax.lax.scan(step, jnp.zeros((chain.shape[1], z.shape[1])), (chain, z))[1]


@jax_funcify.register(Recur)
def _recursion(op: Recur, **kwargs: Any) -> Callable:
    """Return the JAX form of `Recur`, the eigenmodes' recursion in time."""
    return _recur


@jax_funcify.register(RecurAdjoint)
def _recursion_adjoint(op: RecurAdjoint, **kwargs: Any) -> Callable:
    """Return the JAX form of `RecurAdjoint`, by automatic differentiation of the recursion."""
    return lambda chain, z, states, bar: jax.vjp(_recur, chain, z)[1](bar)


@jax_funcify.register(SystemMatrices)
def _system_matrices(op: SystemMatrices, node: Apply, **kwargs: Any) -> Callable:
    """Return a JAX function that gets the recursion's coefficients from the Numba kernel.

    It is differentiable in the rates. Raise NotImplementedError if `range_time` varies by knot.
    """
    if op.field.warped:
        raise _unsupported("a field whose `range_time` varies by knot")
    which, table = (np.array(x.data) for x in node.inputs[:2])
    shapes = tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in op.shapes(node, ()))

    def on_host(rates: jax.Array) -> Computed:
        """Return the recursion's coefficients and their derivative, from the Numba kernel.

        `rates` holds each eigenmode's decay rate in time.
        """
        return type(op).kernel(which, table, np.array(rates, dtype=np.float64))

    @jax.custom_jvp
    def system_matrices(rates: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the recursion's coefficients and their derivative, by a callback to the host.

        `rates` holds each eigenmode's decay rate in time.
        """
        return jax.pure_callback(on_host, shapes, rates, vmap_method="sequential")

    @system_matrices.defjvp
    def _(
        primals: tuple[jax.Array], tangents: tuple[jax.Array]
    ) -> tuple[tuple[jax.Array, jax.Array], ...]:
        """Return the coefficients and their forward-mode derivative with respect to the rates."""
        chain, derivative = system_matrices(*primals)
        return (chain, derivative), (
            derivative * tangents[0] / primals[0],
            jnp.zeros_like(derivative),
        )

    return lambda which, table, rates: system_matrices(rates)
