"""Conversion of a model that uses `pymc.dims` to an equivalent model of plain tensors."""

import pymc as pm
import pytensor.tensor as pt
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
            options = (
                {"default_transform": transform}
                if transform is None or isinstance(old, TensorVariable)
                else {}
            )
            start = model.rvs_to_initial_values[old]
            new = plain.register_rv(
                _lowered_rv(old, known), name, dims=dims, initval=start, **options
            )
        else:
            kind = pm.Potential if old in model.potentials else pm.Deterministic
            new = kind(name, _lowered(old, known), model=plain, dims=dims)
        known[old] = new
    return plain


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
