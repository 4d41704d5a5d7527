"""Choosing between the modal and the Cholesky route, and using them outside a graph."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from pymc_demf.checks import memory_limit, positive, require_memory
from pymc_demf.gmrf import modal
from pymc_demf.gmrf.field import PARAMETERS, Field, slopes
from pymc_demf.gmrf.precision import expand, require_sparse
from pymc_demf.linalg import supernodal

METHODS = ("auto", "cholesky", "modal")


def cholesky_cost(field: Field) -> tuple[float, float]:
    """Rough flops and bytes of a sparse factorisation, from the separators of nested dissection."""
    n, reach = field.mesh.n_vertices, max(field.order.power(0), 1)
    across_time, across_space = n * max(field.order.alpha_t, 1), field.n_knots * reach
    planar = field.mesh.dim == 2
    per_column = min(across_time, across_space * (2 * reach * np.log2(n) if planar else 1))
    separator = min(across_time, across_space * (np.sqrt(n) if planar else 1))
    return field.size * per_column * (separator + 30), 8.0 * field.size * per_column


def modal_cost(field: Field) -> tuple[float, float]:
    """Rough flops and bytes of one use of the eigenbasis, whose own cost 1000 uses share."""
    n = float(field.mesh.n_vertices)
    in_time = 32.0 * field.n_knots**2 if field.cyclic else 0
    return 4 * n**2 * max(field.n_knots, 8) + n**3 / 100, 32 * n**2 + 200 * field.size + in_time


def choose_method(field: Field, method: str) -> str:
    """Resolve "auto" by cost, and refuse at once a route that cannot fit in memory."""
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {METHODS}, not {method!r}.")
    costs = {"modal": modal_cost(field), "cholesky": cholesky_cost(field)}
    if method == "cholesky":
        require_sparse(field)
    elif method == "auto":
        routes = list(costs) if field.is_sparse else ["modal"]
        fitting = [route for route in routes if costs[route][1] < memory_limit()]
        method = min(fitting or routes, key=lambda route: costs[route][0 if fitting else 1])
    require_memory(
        costs[method][1],
        f"A field of {field.mesh.n_vertices:,} vertices × {field.n_knots:,} knots, by the "
        f"{method} method,",
        "Use a coarser mesh or fewer knots.",
    )
    return method


@lru_cache(maxsize=1)
def colouring(field: Field, method: str, *parameters: float) -> Callable[[np.ndarray], np.ndarray]:
    """The map from white noise to a draw of the field, both in the field's shape."""
    gammas = field.gammas(*map(positive, parameters, PARAMETERS))
    if method == "cholesky":
        plan, (factor, value) = expand(field).plan, _factorise(field, *parameters)
        # Priors with heavy tails draw ranges at which only the modal form keeps its digits.
        if not np.isnan(value):
            return lambda z: supernodal.backward(plan, factor, z.reshape(-1, 1)).reshape(z.shape)
    stack = modal.recursion(field, gammas)
    return lambda z: modal.colour(field, stack, z.reshape(stack.shape[1:])).reshape(z.shape)


@lru_cache(maxsize=1)
def _factorise(field: Field, *parameters: float) -> tuple[np.ndarray, float]:
    terms = expand(field)
    return supernodal.factorise(
        terms.plan, terms.values(terms.coefficients(field.gammas(*parameters)))
    )


@lru_cache(maxsize=16)
def _has_cheap_modes(field: Field) -> bool:
    return choose_method(field, "auto") == "modal"


def log_det(field: Field, parameters: np.ndarray) -> float:
    """log|Q|, or NaN if it cannot be computed."""
    if not _has_cheap_modes(field):
        return _factorise(field, *parameters)[1]
    variances = modal.recursion(field, field.gammas(*parameters))[2]
    return modal.log_det_offset(field) - np.log(variances).sum()


def log_det_gradient(field: Field, parameters: np.ndarray) -> np.ndarray:
    """The derivative of log|Q| in the three parameters."""
    if not _has_cheap_modes(field):
        terms = expand(field)
        inverse = supernodal.selected_inverse(terms.plan, _factorise(field, *parameters)[0])
        adjoint = terms.coefficient_adjoint(inverse)
        return (slopes(terms.coefficients, field, parameters) * adjoint).sum(axis=(1, 2))
    stack = modal.recursion(field, field.gammas(*parameters))
    stack[:2], stack[2] = 0, -1 / stack[2]
    return modal.recursion_adjoint(field, parameters, stack)
