"""The PyMC distributions of space-time (`DEMF`) and spatial (`Matern`) Gaussian fields."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_shape
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_demf.checks import whole
from pymc_demf.gmrf.prior.combinations import with_options
from pymc_demf.gmrf.prior.field import HIGHEST_ALPHA, PARAMETERS, Field
from pymc_demf.gmrf.prior.methods import USES_IN_MCMC, choose_method
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.mesh.space import Space
from pymc_demf.model.variable import FieldRV
from pymc_demf.ops.bounds import bounds
from pymc_demf.ops.compat import draw_from
from pymc_demf.ops.forgetting import forget_with
from pymc_demf.ops.interpreter.interpreted import evaluated, simplified

_TRANSFORMS = ("transform", "default_transform")
_MOST_POLES = 4


def _field_rv(
    *parameters: TensorVariable,
    field: Field,
    methods: tuple[str, str],
    size: TensorLike | None = None,
    rng: Variable | None = None,
) -> TensorVariable:
    """Return a symbolic draw from the prior of `field`, with the batch shape `size`.

    `parameters` holds its standard deviation, ranges and any options. `methods` says whether its
    density and its draws come from the mesh's eigenvectors ("modal") or by sparse "cholesky".
    """
    return draw_from(FieldRV(field=field, methods=methods), *parameters, size=size, rng=rng)[2]


class _FieldDistribution(Continuous):
    """The base class of `DEMF` and `Matern`, which checks arguments and supplies default dims."""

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
        _note_uneven_knots(rv)
        forget_with(pm.modelcontext(None).root)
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
        """Check a field's parameters, and return its random variable, which belongs to no model.

        `named` maps names such as "sigma" to values, whose shapes decide which vary over the
        domain. `method` is "modal" (by the mesh's eigenvectors), "cholesky", or "auto" to choose
        here. `sum_to_zero` constrains the field's integral to be zero.
        """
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
        methods = choose_method(field, method, USES_IN_MCMC), choose_method(field, method)
        return super().dist(parameters, field=field, methods=methods, **kwargs)


class DEMF(_FieldDistribution):
    """A diffusion-based space-time Matérn field, of shape (time, vertex).

    The field solves the SPDE (−γ_t² ∂²/∂t² + L^α_s)^(α_t/2) u = dE, where L = γ_s² − Δ and the
    noise has the spatial precision γ_e² L^α_e (Lindgren, Bakka, Bolin, Krainski and Rue, 2024). Use
    `project` to evaluate it at the locations and times of the observations.

    `pm.sample()` needs no special settings, and samples the whitened (non-centred) field. That
    suits weakly informative data, such as presence and absence. With precise data it mixes badly:
    call `fit()`, or sample `marginalize(model)`, instead.

    Parameters
    ----------
    name : str
        The name of the variable in the model.
    domain : Domain
        The spatial mesh and the time knots on which the field is discretised.
    order : tuple of three numbers, or Order, default (1, 2, 1)
        The SPDE's exponents (alpha_t, alpha_s, alpha_e). The models of Lindgren et al. (2024) are A
        (1, 0, 2), B (1, 2, 1), C (2, 0, 2) and D (2, 2, 0). With alpha_s = 0 the field is
        separable; otherwise small spatial features decay faster than large ones. All three may be
        fractional. To estimate alpha_s or alpha_e, pass a PyMC variable between 0 and 6.
    sigma : tensor_like
        The marginal standard deviation: one value, or one for each vertex.
    range_space : tensor_like
        The spatial range, which is the distance at which the correlation falls to about 0.13, in
        the mesh's unit: one value, or one for each vertex.
    range_time : tensor_like
        The temporal range, which is the lag at which the correlation of the largest spatial scales
        falls to about 0.13, in the knots' unit: one value, or one for each knot.
    anisotropy : tensor_like of shape (2,), optional
        Geometric anisotropy, as the vector log(ratio) · (cos 2θ, sin 2θ). The range is `ratio`
        times as long at the angle θ from the x axis as across that direction, and `range_space` is
        the geometric mean of the two ranges. By default the field is isotropic.
    sum_to_zero : bool, default False
        Whether to condition on the field's integral over its whole domain being zero, as
        INLAspacetime's `constr` does. This separates the field from an intercept.
    method : {"auto", "modal", "cholesky"}, default "auto"
        How the density and draws are computed. "modal" uses the mesh's eigenvectors, and suits up
        to a few thousand vertices. "cholesky" uses a sparse Cholesky factor of the precision. Both
        give the same distribution, and "auto" chooses by the field's options and the estimated
        cost.
    velocity : tensor_like, optional
        A velocity that carries the field along, in the mesh's unit of length for each unit of time:
        one vector, or one for each vertex. On a sphere its components are east and north, and on a
        line it is a number. It needs alpha_t = 1 and dense matrices, so it suits up to about 1500
        vertices.
    **kwargs
        The arguments of any PyMC distribution. Without `dims`, the axes are named `{name}_time` and
        `{name}_vertex`. `default_transform=None` turns whitening off.

    Returns
    -------
    TensorVariable
        The field's values at the knots and vertices, as a random variable of the current model.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> domain = demf.Domain(demf.Mesh.sphere(30), times=range(4))
    >>> with pm.Model() as model:
    ...     u = demf.DEMF("u", domain, sigma=1, range_space=1.5, range_time=3)
    >>> model.named_vars_to_dims["u"]
    ('u_time', 'u_vertex')
    >>> pm.draw(u, random_seed=1).shape
    (4, 30)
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
        velocity: TensorLike | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return a space-time field as an unnamed random variable that belongs to no model.

        Parameters
        ----------
        domain : Domain
            The spatial mesh and the time knots on which the field is discretised.
        order : tuple of three numbers, or Order, default (1, 2, 1)
            The SPDE's exponents (alpha_t, alpha_s, alpha_e). The models of Lindgren et al. (2024)
            are A (1, 0, 2), B (1, 2, 1), C (2, 0, 2) and D (2, 2, 0). With alpha_s = 0 the field is
            separable; otherwise small spatial features decay faster than large ones. All three may
            be fractional. To estimate alpha_s or alpha_e, pass a PyMC variable between 0 and 6.
        sigma : tensor_like
            The marginal standard deviation: one value, or one for each vertex.
        range_space : tensor_like
            The spatial range, which is the distance at which the correlation falls to about 0.13,
            in the mesh's unit: one value, or one for each vertex.
        range_time : tensor_like
            The temporal range, which is the lag at which the correlation of the largest spatial
            scales falls to about 0.13, in the knots' unit: one value, or one for each knot.
        anisotropy : tensor_like of shape (2,), optional
            Geometric anisotropy, as the vector log(ratio) · (cos 2θ, sin 2θ). The range is `ratio`
            times as long at the angle θ from the x axis as across that direction, and `range_space`
            is the geometric mean of the two ranges. By default the field is isotropic.
        sum_to_zero : bool, default False
            Whether to condition on the field's integral over its whole domain being zero, as
            INLAspacetime's `constr` does. This separates the field from an intercept.
        method : {"auto", "modal", "cholesky"}, default "auto"
            How the density and draws are computed. "modal" uses the mesh's eigenvectors, and suits
            up to a few thousand vertices. "cholesky" uses a sparse Cholesky factor of the
            precision. Both give the same distribution, and "auto" chooses by the field's options
            and the estimated cost.
        velocity : tensor_like, optional
            A velocity that carries the field along, in the mesh's unit of length for each unit of
            time: one vector, or one for each vertex. On a sphere its components are east and north,
            and on a line it is a number. It needs alpha_t = 1 and dense matrices, so it suits up to
            about 1500 vertices.
        **kwargs
            The arguments of any PyMC distribution's `dist`, such as `shape` or `size`.

        Returns
        -------
        TensorVariable
            The random field, of shape (time, vertex) after any batch axes.

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_demf as demf
        >>> domain = demf.Domain(demf.Mesh.sphere(30), times=range(4))
        >>> u = demf.DEMF.dist(domain, (1, 0, 2), sigma=1, range_space=1.5, range_time=3)
        >>> pm.draw(u, random_seed=1).shape
        (4, 30)
        """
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
        named |= {} if velocity is None else _velocity(field, velocity)
        return cls._dist(field, named, method, sum_to_zero, **kwargs)


class Matern(_FieldDistribution):
    """A spatial Matérn field, in the SPDE representation of Lindgren, Rue and Lindström (2011).

    By default the field is time-invariant, with shape (vertex,). With `in_time` there is one
    spatial field at each time knot, and the shape is (time, vertex). Use `project` to evaluate it
    at the observations.

    Parameters
    ----------
    name : str
        The name of the variable in the model.
    mesh : Mesh, Harmonics or Domain
        The spatial basis on which the field is discretised. With `in_time`, pass a `Domain`, which
        adds the time knots.
    order : float or PyMC variable, default 2
        The SPDE's exponent α. The smoothness is ν = α − d/2 in d dimensions.
    sigma : tensor_like
        The marginal standard deviation: one value, or one for each vertex.
    range_space : tensor_like
        The spatial range, which is the distance at which the correlation falls to about 0.13, in
        the mesh's unit: one value, or one for each vertex.
    in_time : {"independent", "random_walk", "ar1"}, optional
        How the field changes from knot to knot; by default it has no time axis. "independent" gives
        an independent field at each knot. With "random_walk", each step adds a field whose variance
        is sigma² times the step's length, and the walk starts from zero one step before the first
        knot. "ar1" is a stationary autoregression that takes one step from each knot to the next,
        however far apart they are; for a correlation that follows the gaps, give evenly spaced
        knots. Only a walk has values between the knots.
    anisotropy : tensor_like of shape (2,), optional
        Geometric anisotropy, as the vector log(ratio) · (cos 2θ, sin 2θ). The range is `ratio`
        times as long at the angle θ from the x axis as across that direction, and `range_space` is
        the geometric mean of the two ranges. By default the field is isotropic.
    sum_to_zero : bool, default False
        Whether to condition on the field's integral over its whole domain being zero, as
        INLAspacetime's `constr` does. This separates the field from an intercept.
    method : {"auto", "modal", "cholesky", "rational"}, default "auto"
        How the density and draws are computed. "modal" uses the mesh's eigenvectors, and suits up
        to a few thousand vertices. "cholesky" uses a sparse Cholesky factor of the precision, and
        needs a whole order. Both give the same distribution, and "auto" chooses between them.
        "rational" approximates any order by sparse matrices alone, and so suits rough fields on
        large meshes. An order that it estimates needs a prior with an upper bound.
    rho : tensor_like, optional
        For ``in_time="ar1"``, the correlation from one knot to the next, between −1 and 1.
    poles : int, default 3
        For ``method="rational"``, the number of poles in `fit`. With 3 the spectrum is within 2% up
        to a range of 100 edges. With 2 it is within 9%, and a fit of a large mesh takes under half
        the time.
    **kwargs
        The arguments of any PyMC distribution. Without `dims`, the axes are named `{name}_vertex`
        and, with `in_time`, `{name}_time`. `default_transform=None` turns whitening off.

    Returns
    -------
    TensorVariable
        The field's values at the vertices, as a random variable of the current model.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> with pm.Model():
    ...     w = demf.Matern("w", demf.Mesh.line(range(20)), sigma=1, range_space=4)
    >>> pm.draw(w, random_seed=1).shape
    (20,)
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
        rho: TensorLike | None = None,
        poles: int = 3,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return a Matérn field as an unnamed random variable that belongs to no model.

        Parameters
        ----------
        mesh : Mesh, Harmonics or Domain
            The spatial basis on which the field is discretised. With `in_time`, pass a `Domain`,
            which adds the time knots.
        order : float or PyMC variable, default 2
            The SPDE's exponent α. The smoothness is ν = α − d/2 in d dimensions.
        sigma : tensor_like
            The marginal standard deviation: one value, or one for each vertex.
        range_space : tensor_like
            The spatial range, which is the distance at which the correlation falls to about 0.13,
            in the mesh's unit: one value, or one for each vertex.
        in_time : {"independent", "random_walk", "ar1"}, optional
            How the field changes from knot to knot; by default it has no time axis. "independent"
            gives an independent field at each knot. With "random_walk", each step adds a field
            whose variance is sigma² times the step's length, and the walk starts from zero one step
            before the first knot. "ar1" is a stationary autoregression that takes one step from
            each knot to the next, however far apart they are; for a correlation that follows the
            gaps, give evenly spaced knots. Only a walk has values between the knots.
        anisotropy : tensor_like of shape (2,), optional
            Geometric anisotropy, as the vector log(ratio) · (cos 2θ, sin 2θ). The range is `ratio`
            times as long at the angle θ from the x axis as across that direction, and `range_space`
            is the geometric mean of the two ranges. By default the field is isotropic.
        sum_to_zero : bool, default False
            Whether to condition on the field's integral over its whole domain being zero, as
            INLAspacetime's `constr` does. This separates the field from an intercept.
        method : {"auto", "modal", "cholesky", "rational"}, default "auto"
            How the density and draws are computed. "modal" uses the mesh's eigenvectors, and suits
            up to a few thousand vertices. "cholesky" uses a sparse Cholesky factor of the
            precision, and needs a whole order. Both give the same distribution, and "auto" chooses
            between them. "rational" approximates any order by sparse matrices alone, and so suits
            rough fields on large meshes. An order that it estimates needs a prior with an upper
            bound.
        rho : tensor_like, optional
            For ``in_time="ar1"``, the correlation from one knot to the next, between −1 and 1.
        poles : int, default 3
            For ``method="rational"``, the number of poles in `fit`. With 3 the spectrum is within
            2% up to a range of 100 edges. With 2 it is within 9%, and a fit of a large mesh takes
            under half the time.
        **kwargs
            The arguments of any PyMC distribution's `dist`, such as `shape` or `size`.

        Returns
        -------
        TensorVariable
            The random field, of shape (vertex,) or (time, vertex) after any batch axes.

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_demf as demf
        >>> domain = demf.Domain(demf.Mesh.line(range(20)), times=[2003, 2004, 2007])
        >>> w = demf.Matern.dist(domain, sigma=1, range_space=4, in_time="independent")
        >>> pm.draw(w, random_seed=1).shape
        (3, 20)
        """
        named = dict(zip(PARAMETERS, (sigma, range_space, 1.0), strict=True))
        named |= {"alpha_e": _free(order), "anisotropy": anisotropy, "rho": rho}
        field = Field.spatial(mesh, _at_most(order), in_time)
        if (in_time == "ar1") != (rho is not None):
            raise ValueError("`rho` and in_time='ar1' belong together. Give both, or neither.")
        if method == "rational" and (_is_symbolic(order) or field.order.alpha_e % 1):
            field = _rational(field, order, whole(poles, "poles"))
        return cls._dist(field, named, method, sum_to_zero, **kwargs)


def _rational(field: Field, order: TensorLike, poles: int) -> Field:
    """Return a Matérn `field` as a rational approximation with so many `poles`.

    An `order` that is estimated sets the size of the sparse matrices by its prior's upper bound.
    """
    if poles > _MOST_POLES:
        raise ValueError(f"`poles` must be at most {_MOST_POLES}, not {poles}.")
    if not isinstance(field.mesh, Mesh):
        raise ValueError("method='rational' needs a Mesh. On Harmonics, 'auto' is exact and quick.")
    if _is_symbolic(order):
        if not (most := float(bounds(order)[1])) <= HIGHEST_ALPHA:
            raise ValueError(
                "With method='rational', an `order` that is estimated needs a prior with an upper "
                "bound, since the cost grows with it. Use one such as pm.Uniform('order', 1, 2), "
                "or pm.Truncated."
            )
        field = replace(field, order=field.order._replace(alpha_e=most))
    return replace(field, poles=poles)


def _velocity(field: Field, velocity: TensorLike) -> dict[str, TensorVariable]:
    """Return the user's `velocity` as a flat vector, by the name of the field's parameter.

    Raise ValueError unless it is one vector, or one for each vertex.
    """
    tensor, dim, size = _parameter(field, "velocity", velocity), field.mesh.dim, field.mesh.size
    shape = tensor.type.shape + (1,) * (dim == 1 and tensor.type.shape[-1:] != (1,))
    if shape not in ((dim,), (size, dim)):
        raise ValueError(
            f"`velocity` has the shape {tensor.type.shape}. Give one vector of shape ({dim},), or "
            f"one for each vertex, of shape ({size}, {dim})."
        )
    return {"velocity" if len(shape) == 1 else "velocities": tensor.reshape((prod(shape),))}


def _is_symbolic(value: TensorLike) -> bool:
    """Return whether `value` is a PyTensor variable other than a constant."""
    return isinstance(value, Variable) and not isinstance(value, Constant)


def _free(alpha: TensorLike) -> TensorVariable | None:
    """Return the SPDE exponent `alpha` if it is a variable to estimate, and None if it is fixed."""
    return alpha if _is_symbolic(alpha) else None


def _at_most(alpha: TensorLike) -> float:
    """Return an SPDE exponent's upper bound: its value if fixed, or 6 if it is estimated."""
    return HIGHEST_ALPHA if _is_symbolic(alpha) else getattr(alpha, "value", alpha)


def _parameter(field: Field, name: str, value: TensorLike) -> TensorVariable:
    """Return one of the field's parameters as a float64 tensor with a known static shape.

    The shape is needed because it says whether the parameter varies over the domain. A parameter
    given as numbers is checked against the field's limits.
    """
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
    """Raise a ValueError if the array given as a field's `observed` has missing values."""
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
    """Add coordinates for the time and space axes of the field `name` to `model`; return the dims.

    The field's shape is found by calling its constructor `dist` with the user's `args` and
    `kwargs`. For a batch of fields, add nothing and return None.
    """
    own = (
        "velocity",
        "domain",
        "mesh",
        "order",
        "method",
        "anisotropy",
        "in_time",
        "rho",
        *PARAMETERS,
    )
    rv = dist(*args, **{key: value for key, value in kwargs.items() if key in own})
    field = rv.owner.op.field
    if max(rv.ndim, np.ndim(kwargs.get("observed", 0))) > len(field.shape):
        return None
    coords = {} if field.domain is None else {"time": field.domain.labels}
    coords[field.mesh.axis_name] = np.arange(field.mesh.size)
    coords = {f"{model.name_for(name)}_{axis}": labels for axis, labels in coords.items()}
    model.add_coords(coords)
    return tuple(coords)


def _note_uneven_knots(rv: TensorVariable) -> None:
    """Say in the log how an autoregression treats its knots, if they are not evenly spaced."""
    field = rv.owner.op.field
    if field.in_time == "ar1" and np.ptp(field.steps) > 0.2 * field.steps.min():
        logging.getLogger("pymc.demf").info(
            f"The knots of {rv.name!r} are {field.steps.min():g} to {field.steps.max():g} apart, "
            "and `rho` is the correlation from each to the next, whatever the gap. For a "
            "correlation that follows the gaps, give evenly spaced knots."
        )


def _check_dims(rv: TensorVariable) -> None:
    """Raise a ValueError if the lengths of a field's dims in the model differ from its shape."""
    model, shape = pm.modelcontext(None), rv.owner.op.field.shape
    dims = model.named_vars_to_dims.get(rv.name, ())
    for dim, length in zip(dims[::-1], shape[::-1], strict=False):
        if model.coords.get(dim) is not None and len(model.coords[dim]) != length:
            raise ValueError(
                f"`dims` of {rv.name!r} are {dims}, where {dim!r} has length "
                f"{len(model.coords[dim])}; but the field has shape {shape}, with vertices last."
            )
