"""Checks of which options of a field can be combined, with the reason when they cannot.

A field is computed either in a fixed basis of spatial eigenvectors (the modal method) or through a
sparse precision matrix. Some options rule out the one, and some the other. In the messages, K is
the spatial operator's matrix γ_s² C + G.
"""

from collections.abc import Mapping
from dataclasses import replace

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.mesh.mesh import Mesh

_HIGHEST_ALPHA_T = 8
# A longer axis, where no batch was requested, is taken for a mistake in the parameter's length.
_LARGEST_UNSTATED_BATCH = 10


def why_not_sparse(field: Field) -> str | None:
    """Return the reason why the field has no sparse precision matrix, or None if it has one.

    A drifting field's is block tridiagonal, and a rational field has one for each of its summands.
    """
    if field.drifts or field.poles:
        return None
    if {"alpha_s", "alpha_e"}.intersection(field.varying):
        return "an estimated order gives fractional powers of the spatial operator K"
    if field.domain and field.domain.time_basis == "exact":
        return "time_basis='exact' gives each spatial eigenmode its own covariance in time"
    if field.time_basis == "exact":
        return "alpha_t other than 1 and 2 uses each spatial eigenmode's exact covariance"
    if field.order.alpha_t % 1:
        return "a fractional alpha_t gives a fractional power of the operator in time"
    if any(power % 1 for power in field.powers.values()):
        powers = ", ".join(f"{power:g}" for power in field.powers.values())
        return (
            f"`order` {field.label} needs the powers {powers} of the spatial operator K, "
            "not only whole powers"
        )
    return None


def why_not_modal(field: Field) -> str | None:
    """Return why the eigenvectors of the field's prior depend on its hyperparameters, or None.

    None means that one eigendecomposition serves all their values, as `method="modal"` requires.
    """
    if field.drifts:
        return "a `velocity` couples the eigenvectors in time"
    if field.poles or field.is_component:
        return "method='rational' uses no eigenvectors"
    if "anisotropy" in field.varying:
        return "`anisotropy` changes the eigenvectors in space"
    if "range_space" in field.varying:
        return "a `range_space` that varies by vertex changes the eigenvectors in space"
    if field.warped and field.cyclic:
        return "a `range_time` that varies by knot changes the eigenvectors in time on a cycle"
    return None


def is_sparse(field: Field) -> bool:
    """Return whether the field has a sparse precision matrix."""
    return why_not_sparse(field) is None


def is_modal(field: Field) -> bool:
    """Return whether one spatial eigenbasis decouples the field's prior at all hyperparameters.

    If time is periodic, the eigenvectors in time must not depend on the hyperparameters either.
    """
    return why_not_modal(field) is None


def with_options(
    field: Field,
    shapes: Mapping[str, tuple[int, ...]],
    sum_to_zero: bool = False,
    batched: bool = False,
) -> Field:
    """Return a copy of the field whose hyperparameters have the given `shapes`, by name.

    A hyperparameter varies over space if its last axis has one entry per vertex; `range_time`
    varies over time if it has one per knot. Any other axes define a batch of fields, and `batched`
    says whether the user asked for one. `sum_to_zero` constrains the field's integral to zero.
    Raises ValueError, with the reason, if a shape is invalid or the options cannot be combined.
    """
    varying = []
    for name, shape in shapes.items():
        core_shape = replace(field, varying=(name,)).layout[name]
        if name == "anisotropy" and shape[-1:] != core_shape:
            raise ValueError(
                f"`anisotropy` must be a vector of two numbers, not of shape {shape}: "
                "log(ratio) * (cos(2 * angle), sin(2 * angle))."
            )
        if not core_shape or name == "velocity" or (shape[-1:] == core_shape != (1,)):
            varying.append(name)
        elif not batched and max(shape, default=1) > _LARGEST_UNSTATED_BATCH:
            place = "knot" if name == "range_time" else "vertex"
            raise ValueError(
                f"`{name}` has shape {shape}. Give one value, or one for each {place} of the "
                f"{core_shape[0]}. For a batch of that many fields, give its `shape` or `dims`."
            )
    field = replace(field, varying=tuple(varying), sum_to_zero=bool(sum_to_zero))
    _check_space(field)
    _check_time(field)
    _check_drift(field)
    if (sparse := why_not_sparse(field)) and (modal := why_not_modal(field)):
        raise ValueError(
            f"These options do not combine: {modal}, which needs a sparse precision; but {sparse}, "
            "which has none. Drop one of them"
            + (", or use method='rational'." if not field.has_rate else ".")
        )
    return field


def _check_drift(field: Field) -> None:
    """Raise ValueError, naming the option, if the field has a velocity that cannot go with it."""
    if not field.drifts or field.domain is None:
        return
    mesh = field.mesh
    obstacles = {
        f"an `order` with alpha_t = {field.order.alpha_t:g}; use alpha_t = 1": field.order.alpha_t
        != 1,
        "a Domain with a `period`": field.cyclic,
        f"time_basis={field.domain.time_basis!r}": field.domain.time_basis
        not in ("linear", "exact"),
        "Harmonics; use a Mesh": not isinstance(mesh, Mesh),
        "a curved surface other than a sphere": isinstance(mesh, Mesh)
        and mesh.vertices.shape[1] > mesh.dim
        and not mesh.radius,
        "`anisotropy`": "anisotropy" in field.varying,
        "a `range_space` that varies by vertex": "range_space" in field.varying,
        "a `range_time` that varies by knot": field.warped,
    }
    for option in (option for option, applies in obstacles.items() if applies):
        raise ValueError(f"`velocity` does not combine with {option}.")


def _check_space(field: Field) -> None:
    """Raise ValueError if the field's spatial options conflict with its mesh or with each other.

    The options are anisotropy, a `sigma` or `range_space` per vertex, and a sum-to-zero constraint.
    """
    mesh = field.mesh
    for name in {"sigma", "range_space"}.intersection(field.varying):
        if not isinstance(mesh, Mesh):
            raise ValueError(
                f"`{name}` cannot vary on Harmonics, which have no vertices. Use a Mesh."
            )
    if "anisotropy" in field.varying and not (
        isinstance(mesh, Mesh) and mesh.vertices.shape[1] == 2
    ):
        raise ValueError(
            "`anisotropy` has the same direction everywhere, and so needs a Mesh on the plane: a "
            "curved surface has no such direction, and it would couple all Harmonics."
        )
    if field.sum_to_zero and field.scale_varies:
        raise ValueError(
            "`sum_to_zero` needs a constraint that stays fixed, but a variance that varies by "
            "vertex changes it. Use a single `sigma`, and on a sphere a single `range_space`."
        )


def _check_time(field: Field) -> None:
    """Raise ValueError if the field's time basis or knots cannot represent its model in time.

    It checks the SPDE's temporal order α_t, and any `range_time` that varies by knot.
    """
    if field.domain is None:
        return
    alpha_t, basis, name = field.order.alpha_t, field.domain.temporal, field.time_basis
    if alpha_t > _HIGHEST_ALPHA_T:
        raise ValueError(
            f"`order` must have alpha_t of at most {_HIGHEST_ALPHA_T}, not {alpha_t:g}."
        )
    if name == "quadratic" and alpha_t not in (1, 2):
        raise ValueError(
            f"Quadratic splines have only two derivatives, and so need alpha_t of 1 or 2, not "
            f"{alpha_t:g}. Use another `time_basis`."
        )
    if field.warped and not (name == "exact" or (name == "linear" and alpha_t == 1)):
        raise ValueError(
            "A `range_time` that varies by knot stretches the steps unevenly. That needs "
            "time_basis='exact', or 'linear' with alpha_t = 1."
        )
    if alpha_t != 1 and (name == "linear" or field.cyclic):
        remedy = "alpha_t = 1" if field.cyclic else "time_basis='exact'"
        if field.on_interval and field.n_knots < 4:
            raise ValueError(
                f"`order` with alpha_t = 2 needs at least 4 knots, not {field.n_knots}, "
                f"or {remedy}."
            )
        basis.require_even(f"`order` with alpha_t = {alpha_t:g}", remedy)
