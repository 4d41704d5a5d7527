"""The part of a model that depends on no latent Gaussian term, and its initial values."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.replace import clone_replace

from pymc_demf.aliases import Values
from pymc_demf.inference.analysis.graphs import FlatModel, freeze, frozen_data
from pymc_demf.model.project import is_field
from pymc_demf.model.started import PriorTransform, started_at
from pymc_demf.ops.interpreter.interpreted import evaluated


def submodel(flat: FlatModel, free: list[str]) -> pm.Model:
    """Return the part of the model `flat` that involves only the free variables named in `free`.

    It is a new PyMC model with constant data. A variable that is a field's correlation range and
    has no `initval` starts at a fifth of the domain's extent, if its prior allows.
    """
    model = flat.model
    names = [
        name
        for name in model.named_vars
        if name in free
        or (name in flat.nodes and name not in flat.inputs and flat.parents(name) <= set(free))
    ]
    originals = [model[name] for name in names]
    swaps, guesses = frozen_data(originals), _range_guesses(flat)
    for name in set(guesses).intersection(names):
        if model.rvs_to_initial_values[model[name]] is None:
            [prior] = freeze([model[name]])
            swaps[model[name]] = started_at(prior, guesses[name])
    copies = clone_replace(originals, swaps)
    reduced = pm.Model(model=None, check_bounds=model.check_bounds)
    for dim, labels in model.coords.items():
        reduced.add_coord(dim, labels, length=int(flat.example(model.dim_lengths[dim])))
    for name, old, new in zip(names, originals, copies, strict=True):
        dims = model.named_vars_to_dims.get(name)
        if name in flat.observed:
            reduced.register_rv(new, name, observed=flat.example(flat.observed[name]), dims=dims)
        elif name in free:
            transform = model.rvs_to_transforms[old]
            reduced.register_rv(
                new,
                name,
                dims=dims,
                default_transform=PriorTransform(transform)
                if transform and old in swaps
                else transform,
                initval=model.rvs_to_initial_values[old],
            )
        else:
            kind = pm.Potential if old in model.potentials else pm.Deterministic
            kind(name, new, model=reduced, dims=dims)
    _start_inside_supports(reduced)
    return reduced


def _start_inside_supports(reduced: pm.Model) -> None:
    """Move to zero on the unconstrained scale each default initial value that has no place there.

    An example is the mean of a `pm.Normal` that has been given a log transform.
    """
    rvs, transforms = reduced.free_RVs, reduced.rvs_to_transforms
    for rv, x in zip(rvs, starting_point(reduced, [rv.name for rv in rvs], True), strict=True):
        if (
            transforms[rv]
            and reduced.rvs_to_initial_values[rv] is None
            and not np.isfinite(x).all()
        ):
            inside = pt.as_tensor(np.where(np.isfinite(x), x, 0))
            [start] = evaluated([transforms[rv].backward(inside, *rv.owner.inputs)])
            reduced.set_initval(rv, start)


def starting_point(reduced: pm.Model, names: list[str], transformed: bool = False) -> Values:
    """Return the initial values of the variables `names` in the model `reduced`.

    They are on the unconstrained scale if `transformed` is true, and otherwise on their own scales.
    """
    values = make_initial_point_expression(
        free_rvs=reduced.free_RVs,
        rvs_to_transforms=reduced.rvs_to_transforms,
        initval_strategies=reduced.rvs_to_initial_values,
        return_transformed=transformed,
    )
    by_name = dict(zip([rv.name for rv in reduced.free_RVs], values, strict=True))
    return evaluated([by_name[name] for name in names])


def _range_guesses(flat: FlatModel) -> dict[str, float]:
    """Return initial values for the fields' spatial and temporal ranges, by variable name.

    Each is a fifth of the domain's extent, because the centre of a vague prior takes no account of
    the units and may lie where the likelihood is flat. Only scalar free variables whose priors
    depend on no other variable are included. A range is left out if the prior log-density of
    log(range) at the guess is 8 or more below its maximum.
    """
    guesses, informed = {}, flat.free_ancestors(flat.likelihood_names)
    for name in (name for name in flat.inputs if name in informed and is_field(flat.nodes[name])):
        node = flat.nodes[name].owner
        sizes = node.op.field.mesh.diameter, node.op.field.steps.sum()
        for x, size in zip(node.op.dist_params(node)[1:3], sizes, strict=True):
            if x in flat.inputs.values() and not x.ndim and not flat.parents(x.name):
                prior = flat.nodes[x.name]
                grid = size / 5 * np.logspace(-8, 8, 161)
                [logp] = evaluated([pm.logp(prior, grid)])
                on_log_scale = logp + np.log(grid)
                if (logp == 0).all() or on_log_scale[80] > on_log_scale.max() - 8:
                    guesses[x.name] = size / 5
    return guesses
