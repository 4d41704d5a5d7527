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
from pymc_demf.ops.roots.modal import TimesTranspose
from pymc_demf.ops.roots.processes import Factors, Recur, RecurAdjoint, SystemMatrices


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
    """Return a JAX function of a field u and the white noise z behind it, which returns u."""
    return lambda u, z: u


@jax_funcify.register(TimesTranspose)
def _times_transpose(op: TimesTranspose, **kwargs: Any) -> Callable:
    """Return a JAX function that computes x Mᵀ from the three matrices x, M and Mᵀ."""
    return lambda x, matrix, transpose: jnp.dot(x, transpose)


def _recur(chain: jax.Array, z: jax.Array) -> jax.Array:
    """Return the states s_t = T_t s_{t−1} + g_t z_t at every time t, from zero, by a JAX scan.

    `chain[t]` holds the transition matrix T_t with the vector g_t as a last column, and `z` is
    white noise. The last axis of both runs over independent series.
    """

    def step(state: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Return the next state T s + g z twice: as the carry of the scan, and as its output.

        s is `state`. `now` holds the transition matrix T with the vector g as a last column, and
        the white noise z.
        """
        system, noise = now
        state = (system[:, :-1] * state).sum(axis=1) + system[:, -1] * noise
        return state, state

    return jax.lax.scan(step, jnp.zeros((chain.shape[1], z.shape[1])), (chain, z))[1]


@jax_funcify.register(Recur)
def _recursion(op: Recur, **kwargs: Any) -> Callable:
    """Return a JAX function that runs the state equations s_t = T_t s_{t−1} + g_t z_t in time.

    It maps the transition matrices T, joined with the vectors g, and white noise z to the states s.
    """
    return _recur


@jax_funcify.register(RecurAdjoint)
def _recursion_adjoint(op: RecurAdjoint, **kwargs: Any) -> Callable:
    """Return a JAX function that back-propagates through a linear state-space recursion.

    It takes the recursion's coefficients, its white noise, its states and the gradient in the
    states, and returns the gradients in the coefficients and the noise.
    """
    return lambda chain, z, states, bar: jax.vjp(_recur, chain, z)[1](bar)


@jax_funcify.register(SystemMatrices)
def _system_matrices(op: SystemMatrices, node: Apply, **kwargs: Any) -> Callable:
    """Return a JAX function from temporal decay rates to state-space coefficients, through Numba.

    Each spatial eigenmode has one rate. The function returns the transition matrices joined with
    the noise loadings, and their derivatives in the log rates, and is differentiable. Raise
    NotImplementedError if the temporal range varies over time.
    """
    if op.field.warped:
        raise _unsupported("a field whose `range_time` varies by knot")
    which, table = (np.array(x.data) for x in node.inputs[:2])
    shapes = tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in op.shapes(node, ()))

    def on_host(rates: jax.Array) -> Computed:
        """Return state-space coefficients and their derivatives in log `rates`, using Numba.

        `rates` holds each spatial eigenmode's decay rate in time. The coefficients are the
        transition matrices and noise loadings of those eigenmodes' time series.
        """
        return type(op).kernel(which, table, np.array(rates, dtype=np.float64))

    @jax.custom_jvp
    def system_matrices(rates: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return state-space coefficients and their derivatives in log `rates`, by a JAX callback.

        `rates` holds each spatial eigenmode's decay rate in time. The coefficients are the
        transition matrices and noise loadings of those eigenmodes' time series.
        """
        return jax.pure_callback(on_host, shapes, rates, vmap_method="sequential")

    @system_matrices.defjvp
    def _(
        primals: tuple[jax.Array], tangents: tuple[jax.Array]
    ) -> tuple[tuple[jax.Array, jax.Array], ...]:
        """Return JAX's forward-mode derivative of the state-space coefficients in the decay rates.

        `primals` holds the rates, and `tangents` their change. The results are the pair
        (coefficients, derivatives in the log rates), and that pair's change, whose second part is
        taken as zero.
        """
        chain, derivative = system_matrices(*primals)
        return (chain, derivative), (
            derivative * tangents[0] / primals[0],
            jnp.zeros_like(derivative),
        )

    return lambda which, table, rates: system_matrices(rates)
