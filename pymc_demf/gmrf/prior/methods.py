"""The choice of the method that computes a field, and prior draws by each in plain NumPy."""

from collections.abc import Callable

import numpy as np

from pymc_demf.gmrf.prior.combinations import is_modal, is_sparse, why_not_modal
from pymc_demf.gmrf.prior.drift.prior import drift_root
from pymc_demf.gmrf.prior.drift.transitions import distinct_steps
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.matrices.precision import expand, require_sparse
from pymc_demf.gmrf.prior.modal import Eigenmodes
from pymc_demf.gmrf.prior.processes import Root, temporal_process
from pymc_demf.gmrf.prior.rough.operator import spatial_root
from pymc_demf.gmrf.prior.scales import Scales, scales_at
from pymc_demf.linalg import supernodal
from pymc_demf.memory import memory_limit, releasable_cache, require_memory

METHODS = ("auto", "cholesky", "modal", "rational")
FEW_USES, USES_IN_MCMC = 100, 1e5
"""How often a field is computed in a fit or in prior draws, and how often in a run of NUTS."""
# These count the dense matrices that a drifting field's gradient holds: a fixed number, and a
# further number for each distinct time step.
DRIFT_MATRICES, _DRIFT_MATRICES_PER_STEP = 75, 16
# These nanoseconds were fitted to the gradients in benchmarks/methods.py. Only their ratios matter.
_PER_EIGENVECTOR_ENTRY, _PER_PRODUCT, _PER_FACTOR_BYTE, _PER_FLOP = 0.5, 0.2, 3.0, 0.01


def cholesky_cost(
    field: Field, n_time_invariant: float = 0, data_bandwidth: int = 0
) -> tuple[float, float]:
    """Estimate the flops and bytes of a sparse Cholesky factorisation for the field.

    The rough estimate comes from the sizes of the separators in nested dissection.
    `n_time_invariant` counts other latent values in the same system that are constant in time, and
    so belong to every separator between knots. `data_bandwidth` is the largest distance in knots
    that observations couple.
    """
    n, reach = field.mesh.size, max(*field.powers.values(), 1)
    across_time, across_space = (
        n * max(field.bandwidth, data_bandwidth, 1) + n_time_invariant,
        (field.n_knots if field.bandwidth or n_time_invariant or data_bandwidth else 1) * reach,
    )
    if field.drifts:
        # Each knot's dense block is factorised, and then updates the next one's.
        return 7 / 3 * field.size * float(across_time) ** 2, 16.0 * field.size * across_time
    planar = field.mesh.dim == 2
    per_column = min(across_time, across_space * (2 * reach * np.log2(n) if planar else 1))
    separator = min(across_time, across_space * (np.sqrt(n) if planar else 1))
    return field.size * per_column * (separator + 30), 8.0 * field.size * per_column


def modal_cost(field: Field, uses: float) -> tuple[float, float]:
    """Estimate the nanoseconds and bytes of computing the field once from spatial eigenvectors.

    The time includes a share of the eigendecomposition, which serves so many `uses`.
    """
    n, knots = float(field.mesh.size), float(field.n_knots)
    time = n**2 * (_PER_EIGENVECTOR_ENTRY + _PER_PRODUCT * (knots + n / uses))
    memory = 32 * n**2 + 100 * field.size * max(field.order.alpha_t, 1.5) ** 2
    if field.on_interval and field.order.alpha_t % 1:
        return time + n * knots**3, memory + 80 * n * knots**2
    return time, memory + 32 * knots**2 * field.cyclic


def choose_method(field: Field, method: str, uses: float = FEW_USES) -> str:
    """Choose to compute the field by spatial eigenvectors ("modal") or sparse "cholesky".

    Return `method`, or for "auto" the one that should be quicker over so many `uses`, among those
    that fit in memory. Raises ValueError if the field's options rule the method out, and
    MemoryError if it cannot fit. A rational field has the method "rational", and one with a
    velocity "drift".
    """
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {METHODS}, not {method!r}.")
    if field.drifts:
        return _method_with_drift(field, method)
    if field.poles:
        return "rational"
    flops, memory = cholesky_cost(field)
    time = _PER_FACTOR_BYTE * memory + _PER_FLOP * flops
    costs = {"modal": modal_cost(field, uses), "cholesky": (time, memory)}
    if method == "rational" and field.has_rate:
        raise ValueError("method='rational' is for Matern fields, and not for a DEMF. Use 'auto'.")
    if method in ("cholesky", "rational"):
        # A whole order needs no approximation.
        require_sparse(field)
        method = "cholesky"
    elif method == "modal":
        if reason := why_not_modal(field):
            raise ValueError(f"method='modal' needs fixed eigenvectors, but {reason}. Use 'auto'.")
    else:
        methods = ["modal"] * is_modal(field) + ["cholesky"] * is_sparse(field)
        within_memory = [name for name in methods if costs[name][1] < memory_limit()]
        method = min(
            within_memory or methods, key=lambda name: costs[name][0 if within_memory else 1]
        )
    require_memory(
        costs[method][1],
        f"A field of {field.mesh.size:,} vertices × {field.n_knots:,} knots, by the "
        f"{method} method,",
        "Use a coarser mesh or fewer knots"
        + ("." if field.has_rate or method == "cholesky" else ", or method='rational'."),
    )
    return method


def _method_with_drift(field: Field, method: str) -> str:
    """Return "drift", the only method for a field with a velocity, if `method` and memory allow."""
    if method not in ("auto", "modal"):
        raise ValueError(f"`velocity` does not combine with method={method!r}. Use 'auto'.")
    n, count = float(field.mesh.size), len(distinct_steps(field)[0])
    require_memory(
        8 * n**2 * (DRIFT_MATRICES + _DRIFT_MATRICES_PER_STEP * count),
        f"A `velocity` on {field.mesh.size:,} vertices, whose transitions are dense,",
        "Use a coarser mesh" + ("." if count == 1 else ", or evenly spaced knots."),
    )
    return "drift"


def draw(field: Field, method: str, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Transform the white noise `z` into a draw from the field's prior, of the same shape.

    `theta` is the vector of hyperparameters. `method` is as `choose_method` returns it.
    """
    return _noise_to_field(field, method, theta.tobytes())(z.reshape(field.n_knots, -1)).reshape(
        z.shape
    )


@releasable_cache(1)
def _noise_to_field(field: Field, method: str, key: bytes) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that transforms white noise (knots, vertices) into a draw from the prior.

    `method` is as `choose_method` returns it. `key` holds the bytes of the
    hyperparameter vector, so that the latest result can be cached. Raises ValueError if the field
    cannot be drawn at those values.
    """
    theta = np.frombuffer(key)
    if (
        not ((theta[: field.parameter_starts[3]] > 0).all() and np.isfinite(theta).all())
        or (field.in_time == "ar1" and abs(theta[-1]) >= 1)
        or (min(order := field.order_at(field.split(theta))) < 0 or order.nu_s(field.mesh.dim) <= 0)
    ):
        raise ValueError(
            f"The field cannot be drawn where {field.invalid_parameter(theta)}. Check its priors."
        )
    scales = scales_at(field, field.split(theta))
    root = _ROOTS[method](field, scales) if method in _ROOTS else None
    # Heavy-tailed priors give ranges at which the Cholesky factorisation fails. The eigenmodes stay
    # accurate there and take over, but a cycle with a varying `range_time` has none.
    if root is None and field.warped and field.cyclic:
        raise ValueError(
            "The field's precision is numerically singular at these ranges. Check its priors."
        )
    root, scale = (
        root or Eigenmodes(field, scales).root(),
        1.0 if scales.scale is None else scales.scale,
    )
    if not field.sum_to_zero:
        return lambda z: root.times(z) * scale
    normal = root.transpose(field.constraint * scale)
    normal /= np.linalg.norm(normal)
    return lambda z: root.times(z - normal * np.vdot(normal, z)) * scale


def _sparse_root(field: Field, scales: Scales) -> Root | None:
    """Return a square root of the prior covariance, from the precision's sparse Cholesky factor.

    `scales` holds the SPDE's coefficients. The result is None if the factorisation fails.
    """
    terms = expand(field)
    factor, value = supernodal.factorise(terms.plan, terms.values(scales))
    if np.isnan(value):
        return None
    return Root(
        lambda z: supernodal.backward(terms.plan, factor, z.reshape(-1, 1)).reshape(z.shape),
        lambda u: supernodal.forward(terms.plan, factor, u.reshape(-1, 1)).reshape(u.shape),
    )


def _rational_root(field: Field, scales: Scales) -> Root:
    """Return a square root of the prior covariance at `scales`, from a power of the operator."""
    in_space, rates = spatial_root(field, scales), np.full(field.mesh.size, scales.rate)
    in_time = temporal_process(field).root(rates, field.steps)
    return Root(
        lambda z: in_space.times(in_time.times(z)),
        lambda u: in_time.transpose(np.ascontiguousarray(in_space.transpose(u))),
    )


_ROOTS: dict[str, Callable[[Field, Scales], Root | None]] = {
    "cholesky": _sparse_root,
    "drift": drift_root,
    "rational": _rational_root,
}
