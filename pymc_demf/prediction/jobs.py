"""Construction of a predictor and a prediction job from the arguments of `predict` or `total`."""

import warnings
from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Points, RandomSeed, Times
from pymc_demf.inference.analysis.fields import posterior_parameters
from pymc_demf.inference.analysis.graphs import ancestors_among
from pymc_demf.inference.analysis.named_dims import with_plain_tensors
from pymc_demf.inference.analysis.targets.new_data import Data, read_table
from pymc_demf.inference.analysis.targets.projections import find_projections
from pymc_demf.inference.analysis.targets.target import variable_named
from pymc_demf.model.conditional import find_field
from pymc_demf.model.project import current_rows, is_field, project, symbolic_rows
from pymc_demf.parallel.workers import Executor
from pymc_demf.prediction.predictor import FieldPredictor, Predictor, VariablePredictor
from pymc_demf.prediction.projectors import blocks_of
from pymc_demf.prediction.reductions import Job
from pymc_demf.results.draws import SAMPLE_DIMS
from pymc_demf.results.groups import Results, groups_of, posterior_of
from pymc_demf.results.matching import matched
from pymc_demf.theory.continuous import ContinuousField

# The fraction of a field's variance that interpolation between knots may lose without a warning.
_MAX_LOST_VARIANCE = 0.2


def posterior_for(
    idata: Results,
    u: TensorVariable | str,
    model: pm.Model | None,
    redraw: str | Sequence[str],
    needs_model: bool = True,
) -> xr.Dataset:
    """Return the posterior draws in `idata`, in the order of the labels of `model`.

    Only the draws on which the variable `u` depends are checked, except those named in `redraw`. If
    the prediction `needs_model` and none is given, the model in context is taken.
    """
    model = pm.modelcontext(model) if needs_model else model
    if model is None or (name := getattr(u, "name", u)) not in model.named_vars:
        return posterior_of(idata)
    used = {x.name for x in ancestors_among([model[name]], model.free_RVs)}
    return matched(idata, model, used.difference(_names_in(redraw))).groups["posterior"]


def _names_in(redraw: str | Sequence[str]) -> list[str]:
    """Return the names in the user's argument `redraw`, which may hold variables or one name."""
    return [redraw] if isinstance(redraw, str) else [getattr(x, "name", x) for x in redraw]


def predictor_for(
    posterior: xr.Dataset,
    u: TensorVariable | str,
    points: Points | TensorVariable | None,
    times: Times | TensorVariable | None,
    model: pm.Model | None,
    data: Data | None,
    redraw: str | Sequence[str],
    random_seed: RandomSeed,
) -> Predictor:
    """Return an object that computes predictions of the variable `u` from the `posterior` draws.

    Either `u` is a field to evaluate at `points` and `times`, or it is any variable of `model`, and
    `data` holds new values for the `pm.Data`; mixing the two raises ValueError. `redraw` names free
    variables to draw afresh from their priors. Warn if interpolating a field between its time knots
    loses much of its variance.
    """
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    redraw = _names_in(redraw)
    data = None if data is None else read_table(data)
    predictor: Predictor
    if points is None:
        if times is not None:
            raise ValueError(
                "`times` was given without `points`. Give both, or put the times in `data`."
            )
        model, name = with_plain_tensors(pm.modelcontext(model)), getattr(u, "name", u)
        output = variable_named(model, name)
        output = _projected_as_in_model(model, output, data) if is_field(output) else output
        predictor, fields = (
            VariablePredictor(model, name, output, posterior, data, redraw, seed),
            model.named_vars,
        )
    elif data is not None or redraw:
        raise ValueError(
            "`points` cannot be combined with `data` or `redraw`. Use `points` to predict a field "
            "alone, and `data` to predict any variable of the model."
        )
    else:
        u, field = find_field(u, model)
        symbolic = isinstance(points, Variable) or isinstance(times, Variable)
        rows = (
            current_rows(symbolic_rows(field, points, times))
            if symbolic
            else (points, field.elapsed(times))
        )
        predictor, fields = (
            FieldPredictor(u, posterior, rows[0], np.asarray(rows[1]), seed),
            {u.name: u},
        )
    for projector in predictor.projectors:
        for name in (name for name in projector.projection.variables if is_field(fields[name])):
            _warn_between_knots(fields[name], projector.projection.elapsed, posterior)
    return predictor


def job_for(
    idata: Results, predictor: Predictor, executor: Executor | None, progressbar: bool
) -> Job:
    """Return a job, not yet run, that applies `predictor` to the posterior draws of `idata`.

    The draws are split into blocks that fit in memory, to be shared among `executor`'s workers.
    """
    groups = groups_of(idata)
    chains, draws = (groups["posterior"].sizes[dim] for dim in SAMPLE_DIMS)
    # The largest chunk is held for each draw of a block. It has all the prediction points if
    # they cannot be computed separately.
    held = [rows.stop - rows.start for rows in predictor.chunks]
    held += [x.reader.n_rows for x in predictor.projectors if len(held) == 1]
    values_held = predictor.values_per_draw + max(held, default=0)
    return Job(predictor, blocks_of(groups, values_held), (chains, draws), executor, progressbar)


def _projected_as_in_model(model: pm.Model, u: TensorVariable, data: Data | None) -> TensorVariable:
    """Return a graph of the field `u` at locations and times where `model` already evaluates it.

    They come from the model's first call of `project` that involves `u` and, if `data` is given,
    takes its points or times from a `pm.Data` named in `data`. Raise ValueError if there is none.
    """
    for x in find_projections(list(model.named_vars.values())):
        containers = [y.name for y in ancestors_among([x.points, x.times], model.data_vars)]
        if ancestors_among([x.expression], [u]) and (
            data is None or any(y in data for y in containers)
        ):
            return project(u, x.points, x.times if u.owner.op.field.domain else None)
    raise ValueError(
        f"The model does not project the field {u.name!r} at any pm.Data named in `data`. "
        "Give `points` and `times` instead of `data`."
    )


def _warn_between_knots(u: TensorVariable, elapsed: np.ndarray, posterior: xr.Dataset) -> None:
    """Warn if linear interpolation between time knots loses much of the field's variance.

    `elapsed` holds the prediction times. The loss is estimated at the time that is most nearly
    midway between two knots, with the field's hyperparameters at their posterior medians.
    """
    field = u.owner.op.field
    if field.time_basis not in ("linear", "exact"):
        return
    knots, shares = field.bracket(elapsed)
    if not (spread := 2 * shares.prod(axis=1)).any():
        return
    step = field.steps[np.clip(knots[spread.argmax(), 0], 0, len(field.steps) - 1)]
    # For a random walk, the loss is relative to the variance of its increment over the step.
    lost = spread.max() / 2
    if field.has_rate:
        medians = {name: np.median(x) for name, x in posterior_parameters(u, posterior, 50).items()}
        theory = ContinuousField(
            field.order_at(list(medians.values())),
            range_space=medians["range_space"],
            range_time=medians["range_time"],
            dim=field.mesh.dim,
            radius=field.mesh.radius,
        )
        lost = spread.max() * (1 - float(theory.covariance(0, step) / theory.covariance(0, 0)))
    if lost > _MAX_LOST_VARIANCE:
        warnings.warn(
            f"Some times lie between knots of {u.name!r} that are {step:g} apart. The field is "
            f"interpolated linearly there and lacks about {lost:.0%} of its variance, so the "
            "uncertainty is understated. Put knots at the prediction times.",
            stacklevel=4,
        )
