"""The `DEMF` and `Matern` distributions."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Constant, Variable

from pymc_demf.gmrf.field import PARAMETERS, Field
from pymc_demf.gmrf.prior import choose_method
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.model.variable import FieldRV
from pymc_demf.ops.compat import draw_from


def _field_rv(
    *parameters: Any, field: Field, method: str, size: Any = None, rng: Any = None
) -> Any:
    return draw_from(FieldRV(field=field, method=method), *parameters, size=size, rng=rng)[2]


class _FieldDistribution(Continuous):
    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("observed") is not None:
            _require_complete(name, kwargs["observed"])
        unshaped = kwargs.get("dims") is None and not {"shape", "size"} & kwargs.keys()
        model = pm.Model.get_context(error_if_none=False)
        if unshaped and isinstance(name, str) and model is not None:
            kwargs["dims"] = _default_dims(model, name, args, kwargs, cls.dist)
        rv = super().__new__(cls, name, *args, **kwargs)
        _check_dims(rv)
        return rv

    @classmethod
    def _dist(cls, field: Field, method: str, parameters: list[Any], **kwargs: Any) -> Any:
        shape: Any = kwargs.get("shape")
        plain = isinstance(shape, tuple) and all(isinstance(n, int) for n in shape)
        if plain and shape[-len(field.shape) :] != field.shape:
            raise ValueError(f"`shape` must end in the field's {field.shape}, not {shape}.")
        tensors = [_parameter(field, *pair) for pair in zip(PARAMETERS, parameters, strict=True)]
        return super().dist(tensors, field=field, method=choose_method(field, method), **kwargs)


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
    order : (alpha_t, alpha_s, alpha_e)
        The paper's models are A (1, 0, 2), B (1, 2, 1), C (2, 0, 2) and D (2, 2, 0). With
        alpha_s = 0 the field is separable; otherwise small features fade faster than large ones.
        alpha_t is 1 or 2.
    sigma : tensor_like
        The marginal standard deviation.
    range_space : tensor_like
        The distance at which correlation falls to about 0.13, in the mesh's unit.
    range_time : tensor_like
        The same in time for the largest spatial scales, in the knots' unit.
    method : {"auto", "modal", "cholesky"}
        The mesh's eigenbasis, which suits up to a few thousand vertices, or a sparse Cholesky
        factor. They give the same distribution; "auto" picks by estimated cost.
    **kwargs
        As for any PyMC distribution. Without `dims`, the field gets `{name}_time` and
        `{name}_vertex`. `default_transform=None` turns whitening off.

    Examples
    --------
    >>> domain = Domain(Mesh.sphere(50), times=range(4))
    >>> with pm.Model():
    ...     u = DEMF("u", domain, sigma=1, range_space=1.5, range_time=3)
    >>> pm.draw(u).shape
    (4, 50)
    """

    rv_type = FieldRV
    rv_op = staticmethod(_field_rv)

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        domain: Domain,
        order: Any = (1, 2, 1),
        *,
        sigma: Any,
        range_space: Any,
        range_time: Any,
        method: str = "auto",
        **kwargs: Any,
    ) -> Any:
        field = Field.space_time(domain, order)
        return cls._dist(field, method, [sigma, range_space, range_time], **kwargs)


class Matern(_FieldDistribution):
    """A spatial Matérn field, of shape (vertex,).

    Parameters
    ----------
    name : str
    mesh : Mesh
    order : float
        The SPDE's power α. The smoothness is ν = α − d/2 in d dimensions.
    sigma, range_space, method, **kwargs
        As for `DEMF`.

    Examples
    --------
    >>> pm.draw(Matern.dist(Mesh.line(range(9)), sigma=1, range_space=4)).shape
    (9,)
    """

    rv_type = FieldRV
    rv_op = staticmethod(_field_rv)

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        mesh: Mesh,
        order: float = 2,
        *,
        sigma: Any,
        range_space: Any,
        method: str = "auto",
        **kwargs: Any,
    ) -> Any:
        return cls._dist(Field.spatial(mesh, order), method, [sigma, range_space, 1.0], **kwargs)


def _parameter(field: Field, name: str, value: Any) -> Any:
    if isinstance(value, Constant) or not isinstance(value, Variable):
        value = np.asarray(getattr(value, "value", value))
        checked = [field.check_parameter(name, number) for number in value.ravel().tolist()]
        value = np.reshape(checked, value.shape)
    return pt.as_tensor(value).astype("float64")


def _require_complete(name: str, observed: Any) -> None:
    if not isinstance(observed, Variable) and np.ma.is_masked(np.ma.masked_invalid(observed)):
        raise ValueError(
            f"`observed` of the field {name!r} has missing values. Leave the field unobserved, "
            "and observe a likelihood such as pm.Normal('y', u, noise, observed=...) instead."
        )


def _default_dims(model: Any, name: str, args: Any, kwargs: Any, dist: Any) -> Any:
    """Label a single field's axes, so that results carry the knots' times."""
    own = ("domain", "mesh", "order", "method", *PARAMETERS)
    rv = dist(*args, **{key: value for key, value in kwargs.items() if key in own})
    field = rv.owner.op.field
    if max(rv.ndim, np.ndim(kwargs.get("observed"))) > len(field.shape):
        return None
    coords = {} if field.domain is None else {"time": field.domain.times}
    coords["vertex"] = np.arange(field.mesh.n_vertices)
    coords = {f"{model.name_for(name)}_{axis}": labels for axis, labels in coords.items()}
    model.add_coords(coords)
    return tuple(coords)


def _check_dims(rv: Any) -> None:
    model, shape = pm.modelcontext(None), rv.owner.op.field.shape
    dims = model.named_vars_to_dims.get(rv.name, ())
    for dim, length in zip(dims[::-1], shape[::-1], strict=False):
        if model.coords.get(dim) is not None and len(model.coords[dim]) != length:
            raise ValueError(
                f"`dims` of {rv.name!r} are {dims}, where {dim!r} has length "
                f"{len(model.coords[dim])}; but the field has shape {shape}, with vertices last."
            )
