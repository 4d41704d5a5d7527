"""The `DEMF` and `Matern` distributions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_shape
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_demf.gmrf.prior.combinations import with_options
from pymc_demf.gmrf.prior.field import HIGHEST_ALPHA, PARAMETERS, Field
from pymc_demf.gmrf.prior.methods import choose_method
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.space import Space
from pymc_demf.model.variable import FieldRV
from pymc_demf.ops.compat import draw_from
from pymc_demf.ops.interpreter.interpreted import evaluated, simplified

_TRANSFORMS = ("transform", "default_transform")


def _field_rv(
    *parameters: TensorVariable,
    field: Field,
    method: str,
    size: TensorLike | None = None,
    rng: Variable | None = None,
) -> TensorVariable:
    return draw_from(FieldRV(field=field, method=method), *parameters, size=size, rng=rng)[2]


class _FieldDistribution(Continuous):
    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> TensorVariable:
        if kwargs.get("observed") is not None:
            _require_complete(name, kwargs["observed"])
        elif kwargs.get("sum_to_zero") and None in map(kwargs.get, _TRANSFORMS, _TRANSFORMS):
            raise ValueError(
                "`sum_to_zero` needs the default transform, which keeps samplers on the constraint."
            )
        unshaped = kwargs.get("dims") is None and not {"shape", "size"} & kwargs.keys()
        model = pm.Model.get_context(error_if_none=False)
        if unshaped and isinstance(name, str) and model is not None:
            kwargs["dims"] = _default_dims(model, name, args, kwargs, cls.dist)
        rv = super().__new__(cls, name, *args, **kwargs)
        _check_dims(rv)
        return rv

    @classmethod
    def _dist(
        cls,
        field: Field,
        named: Mapping[str, TensorLike | None],
        method: str,
        sum_to_zero: bool,
        **kwargs: Any,
    ) -> TensorVariable:
        shape = kwargs.get("shape")
        plain = (
            shape if isinstance(shape, tuple) and all(isinstance(n, int) for n in shape) else None
        )
        if plain is not None and plain[-len(field.shape) :] != field.shape:
            raise ValueError(f"`shape` must end in the field's {field.shape}, not {shape}.")
        batched = kwargs.get("size") is not None or (
            shape is not None and len(convert_shape(shape)) > len(field.shape)
        )
        tensors = {
            name: _parameter(field, name, x)
            for name, x in named.items()
            if x is not None or name in PARAMETERS
        }
        shapes = {name: x.type.shape for name, x in tensors.items()}
        field = with_options(field, shapes, sum_to_zero, batched)
        parameters = [tensors[name] for name in field.layout]
        return super().dist(parameters, field=field, method=choose_method(field, method), **kwargs)


class DEMF(_FieldDistribution):
    """A diffusion-based space-time Matérn field, of shape (time, vertex).

    The field solves (−γ_t² ∂²/∂t² + L^α_s)^(α_t/2) u = dE, with L = γ_s² − Δ and noise of spatial
    precision γ_e² L^α_e (Lindgren, Bakka, Bolin, Krainski and Rue, 2024). Use `project` to read
    it where the data are.

    `pm.sample()` works as it stands, on a whitened field. That suits weak data such as presences.
    With precise data it mixes badly: call `fit()`, or sample `marginalize(model)`, instead.

    Parameters
    ----------
    name : str
    domain : Domain
    order : (alpha_t, alpha_s, alpha_e) or Order
        The paper's models are A (1, 0, 2), B (1, 2, 1), C (2, 0, 2) and D (2, 2, 0). With
        alpha_s = 0 the field is separable; otherwise small features fade faster than large ones.
        All three may be fractional. alpha_s and alpha_e may be PyMC variables, between 0 and 6.
    sigma : tensor_like
        The marginal standard deviation: one value, or one for each vertex.
    range_space : tensor_like
        The distance at which correlation falls to about 0.13, in the mesh's unit: one value, or
        one for each vertex.
    range_time : tensor_like
        The same in time for the largest spatial scales, in the knots' unit: one value, or one for
        each knot.
    anisotropy : tensor_like of shape (2,), optional
        log(ratio) · (cos 2θ, sin 2θ), for a range that is `ratio` times as long at the angle θ from
        the x axis as across it. `range_space` is then the geometric mean of the two.
    sum_to_zero : bool
        Condition on the field's integral over space and time being zero, as INLAspacetime's
        `constr` does. That separates it from an intercept.
    method : {"auto", "modal", "cholesky"}
        The mesh's eigenbasis, which suits up to a few thousand vertices, or a sparse Cholesky
        factor. They give the same distribution; "auto" picks by the options and estimated cost.
    **kwargs
        As for any PyMC distribution. Without `dims`, the field gets `{name}_time` and
        `{name}_vertex`. `default_transform=None` turns whitening off.

    Examples
    --------
    >>> from pymc_demf import Mesh
    >>> domain = Domain(Mesh.sphere(50), times=range(4))
    >>> with pm.Model():
    ...     u = DEMF("u", domain, sigma=1, range_space=1.5, range_time=3)
    >>> pm.draw(u).shape
    (4, 50)
    """

    rv_type = FieldRV
    rv_op = staticmethod(_field_rv)

    @classmethod
    def dist(
        cls,
        domain: Domain,
        order: Sequence[TensorLike] | TensorVariable = (1, 2, 1),
        *,
        sigma: TensorLike,
        range_space: TensorLike,
        range_time: TensorLike,
        anisotropy: TensorLike | None = None,
        sum_to_zero: bool = False,
        method: str = "auto",
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model. `DEMF` takes the same arguments after its name."""
        named = dict(zip(PARAMETERS, (sigma, range_space, range_time), strict=True))
        if isinstance(order, Variable) and order.type.shape == (3,):
            order = list(order)
        if isinstance(order, tuple | list) and len(order) == 3:
            if _is_symbolic(order[0]):
                raise ValueError(
                    "`order` must have a number as alpha_t, which sets the recursion in time. Only "
                    "alpha_s and alpha_e can be estimated; compare fits to choose alpha_t."
                )
            named |= {"alpha_s": _free(order[1]), "alpha_e": _free(order[2])}
            order = tuple(map(_at_most, order))
        field, named["anisotropy"] = Field.space_time(domain, order), anisotropy
        return cls._dist(field, named, method, sum_to_zero, **kwargs)


class Matern(_FieldDistribution):
    """A spatial Matérn field, of shape (vertex,); or one for each knot, of shape (time, vertex).

    Parameters
    ----------
    name : str
    mesh : Mesh or Harmonics, or with `in_time` a Domain
    order : float or a PyMC variable
        The SPDE's power α. The smoothness is ν = α − d/2 in d dimensions.
    in_time : {"independent", "random_walk"}, optional
        "independent" is a new field at each knot, and is read only at knots. In "random_walk" each
        step adds a field whose variance is sigma² times the step's length. The walk starts from
        zero one step before the first knot.
    sigma, range_space, anisotropy, sum_to_zero, method, **kwargs
        As for `DEMF`.

    Examples
    --------
    >>> from pymc_demf import Mesh
    >>> pm.draw(Matern.dist(Mesh.line(range(9)), sigma=1, range_space=4)).shape
    (9,)
    """

    rv_type = FieldRV
    rv_op = staticmethod(_field_rv)

    @classmethod
    def dist(
        cls,
        mesh: Space | Domain,
        order: TensorLike = 2,
        *,
        sigma: TensorLike,
        range_space: TensorLike,
        in_time: str | None = None,
        anisotropy: TensorLike | None = None,
        sum_to_zero: bool = False,
        method: str = "auto",
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model. `Matern` takes the same arguments after its name."""
        named = dict(zip(PARAMETERS, (sigma, range_space, 1.0), strict=True))
        named |= {"alpha_e": _free(order), "anisotropy": anisotropy}
        return cls._dist(
            Field.spatial(mesh, _at_most(order), in_time), named, method, sum_to_zero, **kwargs
        )


def _is_symbolic(value: TensorLike) -> bool:
    return isinstance(value, Variable) and not isinstance(value, Constant)


def _free(alpha: TensorLike) -> TensorVariable | None:
    """An α if it is estimated, and otherwise None."""
    return alpha if _is_symbolic(alpha) else None


def _at_most(alpha: TensorLike) -> float:
    """The highest value of an α: the number itself, or the limit of one that is estimated."""
    return HIGHEST_ALPHA if _is_symbolic(alpha) else getattr(alpha, "value", alpha)


def _parameter(field: Field, name: str, value: TensorLike) -> TensorVariable:
    """A tensor whose shape is known, since that says whether it varies over the domain."""
    if isinstance(value, tuple | list) and any(isinstance(x, Variable) for x in value):
        value = pt.stack(value)
    if not _is_symbolic(value):
        value = field.check_parameter(name, value.value if isinstance(value, Constant) else value)
    tensor = pt.as_tensor(value).astype("float64")
    if None in tensor.type.shape:
        [shape] = evaluated(simplified([tensor.shape]))
        tensor = pt.specify_shape(tensor, tuple(map(int, shape)))
    return tensor


def _require_complete(name: str, observed: TensorLike) -> None:
    if not isinstance(observed, Variable) and np.ma.is_masked(np.ma.masked_invalid(observed)):
        raise ValueError(
            f"`observed` of the field {name!r} has missing values. Leave the field unobserved, "
            "and observe a likelihood such as pm.Normal('y', u, noise, observed=...) instead."
        )


def _default_dims(
    model: pm.Model,
    name: str,
    args: tuple,
    kwargs: dict[str, Any],
    dist: Callable[..., TensorVariable],
) -> tuple[str, ...] | None:
    """Label a single field's axes, so that results carry the knots' times."""
    own = ("domain", "mesh", "order", "method", "anisotropy", "in_time", *PARAMETERS)
    rv = dist(*args, **{key: value for key, value in kwargs.items() if key in own})
    field = rv.owner.op.field
    if max(rv.ndim, np.ndim(kwargs.get("observed", 0))) > len(field.shape):
        return None
    coords = {} if field.domain is None else {"time": field.domain.labels}
    coords[field.mesh.axis_name] = np.arange(field.mesh.size)
    coords = {f"{model.name_for(name)}_{axis}": labels for axis, labels in coords.items()}
    model.add_coords(coords)
    return tuple(coords)


def _check_dims(rv: TensorVariable) -> None:
    model, shape = pm.modelcontext(None), rv.owner.op.field.shape
    dims = model.named_vars_to_dims.get(rv.name, ())
    for dim, length in zip(dims[::-1], shape[::-1], strict=False):
        if model.coords.get(dim) is not None and len(model.coords[dim]) != length:
            raise ValueError(
                f"`dims` of {rv.name!r} are {dims}, where {dim!r} has length "
                f"{len(model.coords[dim])}; but the field has shape {shape}, with vertices last."
            )
