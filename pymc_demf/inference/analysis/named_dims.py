"""Conversion of a model that uses `pymc.dims` to an equivalent model of plain tensors."""

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable


def with_plain_tensors(model: pm.Model) -> pm.Model:
    """Return an equivalent model whose variables are all plain tensors.

    Variables from `pymc.dims` are rebuilt, with the same names and dims. A model that has none is
    returned unchanged.
    """
    if all(
        isinstance(x, TensorVariable) or not hasattr(x.type, "dims")
        for x in model.named_vars.values()
    ):
        return model
    plain = pm.Model(model=None, check_bounds=model.check_bounds)
    known: dict[Variable, Variable] = {}
    for dim, length in model.dim_lengths.items():
        plain.add_coord(dim, model.coords[dim], length=int(length.eval()))
    for name, old in model.named_vars.items():
        dims = model.named_vars_to_dims.get(name)
        if old in model.data_vars:
            new = pm.Data(name, old.eval(), dims=dims, model=plain)
        elif old in model.observed_RVs:
            data = _lowered(model.rvs_to_values[old], known)
            new = plain.register_rv(_lowered_rv(old, known), name, observed=data, dims=dims)
        elif old in model.free_RVs:
            transform = model.rvs_to_transforms[old]
            if transform is None or isinstance(old, TensorVariable):
                options = {"default_transform": transform}
            elif type(transform).__name__ == "ZeroSumTransform":
                options = {}
            else:
                options = {"default_transform": _PlainTransform(transform, old.type.dims)}
            start = model.rvs_to_initial_values[old]
            new = plain.register_rv(
                _lowered_rv(old, known), name, dims=dims, initval=start, **options
            )
        else:
            kind = pm.Potential if old in model.potentials else pm.Deterministic
            new = kind(name, _lowered(old, known), model=plain, dims=dims)
        known[old] = new
    return plain


class _PlainTransform(Transform):
    """A `transform` from `pymc.dims`, applied to plain tensors whose axes are these `dims`."""

    def __init__(self, transform: Transform, dims: tuple[str, ...]) -> None:
        self.name, self._transform, self._dims = transform.name, transform, dims

    def _apply(self, method: str, value: TensorVariable) -> TensorVariable:
        """Return the transform's `method` of `value`, with the axes that remain in their order."""
        from pytensor.xtensor import as_xtensor

        named = as_xtensor(value := pt.as_tensor(value), self._dims)
        stand_in = named.type()
        result = getattr(self._transform, method)(stand_in)
        result = result.transpose(*(dim for dim in self._dims if dim in result.dims))
        return _lowered(result, {stand_in: value})

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return self._apply("forward", value)

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return self._apply("backward", value)

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return self._apply("log_jac_det", value)


def _lowered(variable: Variable, known: dict[Variable, Variable]) -> TensorVariable:
    """Return the graph of `variable`, rewritten with plain tensors instead of `pymc.dims` ones.

    `known` maps the model's variables that have already been converted to their replacements.
    """
    from pytensor.xtensor import as_xtensor

    inputs = {old: new.type() for old, new in known.items()}
    swaps = {
        old: as_xtensor(x, old.type.dims) if hasattr(old.type, "dims") else x
        for old, x in inputs.items()
    }
    cut = clone_replace(variable, swaps, rebuild_strict=False)
    lowered = rewrite_graph(pt.as_tensor(getattr(cut, "values", cut)), include=["lower_xtensor"])
    return graph_replace(lowered, {x: known[old] for old, x in inputs.items()}, strict=False)


def _lowered_rv(variable: Variable, known: dict[Variable, Variable]) -> TensorVariable:
    """Return the `pymc.dims` random `variable`, rebuilt as a plain tensor random variable.

    `known` maps the model's variables that have already been converted to their replacements. Raise
    ValueError if the result is no longer a random variable, as happens if it is transposed.
    """
    rv = _lowered(variable, known)
    if not hasattr(rv.owner.op, "ndim_supp"):
        raise ValueError(
            f"{variable.name!r} is a pymc.dims variable whose `dims` are in a different order "
            "from those of its parameters. List them in the parameters' order, or use the plain "
            "PyMC distribution."
        )
    return rv
