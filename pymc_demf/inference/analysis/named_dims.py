"""Models that use `pymc.dims`, rebuilt on plain tensors."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable


def with_plain_tensors(model: pm.Model) -> pm.Model:
    """An equal model in which no variable has named dimensions: the same one, if none has."""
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
            new = plain.register_rv(_random(old, known), name, observed=data, dims=dims)
        elif old in model.free_RVs:
            transform = model.rvs_to_transforms[old]
            own = (
                {"default_transform": transform}
                if transform is None or isinstance(old, TensorVariable)
                else {}
            )
            start = model.rvs_to_initial_values[old]
            new = plain.register_rv(_random(old, known), name, dims=dims, initval=start, **own)
        else:
            kind = pm.Potential if old in model.potentials else pm.Deterministic
            new = kind(name, _lowered(old, known), model=plain, dims=dims)
        known[old] = new
    return plain


def _lowered(variable: Variable, known: dict[Variable, Variable]) -> TensorVariable:
    """The variable as a plain tensor of the `known` ones' plain forms."""
    from pytensor.xtensor import as_xtensor

    inputs = {old: new.type() for old, new in known.items()}
    swaps = {
        old: as_xtensor(x, old.type.dims) if hasattr(old.type, "dims") else x
        for old, x in inputs.items()
    }
    cut = clone_replace(variable, swaps, rebuild_strict=False)
    lowered = rewrite_graph(pt.as_tensor(getattr(cut, "values", cut)), include=["lower_xtensor"])
    return graph_replace(lowered, {x: known[old] for old, x in inputs.items()}, strict=False)


def _random(variable: Variable, known: dict[Variable, Variable]) -> TensorVariable:
    rv = _lowered(variable, known)
    if not hasattr(rv.owner.op, "ndim_supp"):
        raise ValueError(
            f"{variable.name!r} comes from pymc.dims with its dims in another order than its "
            "parameters'. List them in that order, or use the plain PyMC distribution."
        )
    return rv
