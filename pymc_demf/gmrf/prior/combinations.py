"""Which options go together, and why the others do not.

A field is computed either on fixed eigenvectors or through a sparse precision. Some options need
the one and some the other.
"""

from collections.abc import Mapping
from dataclasses import replace

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.mesh.mesh import Mesh

_HIGHEST_ALPHA_T = 8
_LARGEST_UNSTATED_BATCH = 10


def why_not_sparse(field: Field) -> str | None:
    """The option that denies the field a sparse precision, if any does."""
    if {"alpha_s", "alpha_e"}.intersection(field.varying):
        return "an order that is estimated gives fractional powers of K"
    if field.domain and field.domain.time_basis == "exact":
        return "time_basis='exact' gives each spatial mode a covariance of its own"
    if field.time_basis == "exact":
        return "alpha_t other than 1 and 2 takes each spatial mode's exact covariance"
    if field.order.alpha_t % 1:
        return "a fractional alpha_t is a fractional power in time"
    if any(power % 1 for power in field.powers.values()):
        powers = ", ".join(f"{power:g}" for power in field.powers.values())
        return f"`order` {field.label} needs the powers {powers} of K, not only whole powers"
    return None


def why_not_modal(field: Field) -> str | None:
    """The option that denies the field fixed eigenvectors, if any does."""
    if "anisotropy" in field.varying:
        return "`anisotropy` changes the eigenvectors in space"
    if "range_space" in field.varying:
        return "a `range_space` that varies by vertex changes the eigenvectors in space"
    if field.warped and field.cyclic:
        return "a `range_time` that varies by knot changes a cycle's eigenvectors"
    return None


def is_sparse(field: Field) -> bool:
    return why_not_sparse(field) is None


def is_modal(field: Field) -> bool:
    return why_not_modal(field) is None


def with_options(
    field: Field,
    shapes: Mapping[str, tuple[int, ...]],
    sum_to_zero: bool = False,
    batched: bool = False,
) -> Field:
    """The field with parameters of these shapes, or an error that says why there is none.

    A last axis as long as the vertices, or for `range_time` the knots, varies along them. Other
    axes make a batch of fields; `batched` says whether one was asked for.
    """
    varying = []
    for name, shape in shapes.items():
        core = replace(field, varying=(name,)).layout[name]
        if name == "anisotropy" and shape[-1:] != core:
            raise ValueError(
                f"`anisotropy` must be a vector of two numbers, not of shape {shape}: "
                "log(ratio) * (cos(2 * angle), sin(2 * angle))."
            )
        if not core or (shape[-1:] == core and core != (1,)):
            varying.append(name)
        elif not batched and max(shape, default=1) > _LARGEST_UNSTATED_BATCH:
            place = "knot" if name == "range_time" else "vertex"
            raise ValueError(
                f"`{name}` has shape {shape}. Give one value, or one for each {place} of the "
                f"{core[0]}. For a batch of so many fields, state its `shape` or `dims`."
            )
    field = replace(field, varying=tuple(varying), sum_to_zero=bool(sum_to_zero))
    _check_space(field)
    _check_time(field)
    if (sparse := why_not_sparse(field)) and (modal := why_not_modal(field)):
        raise ValueError(
            f"These options do not combine: {modal}, which needs a sparse precision; but {sparse}, "
            "which has none. Drop one of them."
        )
    return field


def _check_space(field: Field) -> None:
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
            "`anisotropy` is one direction throughout, and so needs a Mesh on the plane: a curved "
            "surface has no such direction, and harmonics would all couple."
        )
    if field.sum_to_zero and field.scale_varies:
        raise ValueError(
            "`sum_to_zero` needs a constraint that stays fixed, but a variance that varies by "
            "vertex moves it. Use one `sigma`, and on a sphere one `range_space`."
        )


def _check_time(field: Field) -> None:
    if field.domain is None:
        return
    alpha_t, basis, name = field.order.alpha_t, field.domain.temporal, field.time_basis
    if alpha_t > _HIGHEST_ALPHA_T:
        raise ValueError(
            f"`order` must have alpha_t of at most {_HIGHEST_ALPHA_T}, not {alpha_t:g}."
        )
    if name == "quadratic" and alpha_t not in (1, 2):
        raise ValueError(
            f"Quadratic splines have two derivatives, and so need alpha_t of 1 or 2, not "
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
