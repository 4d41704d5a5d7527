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
from pymc_demf.model.conditional import find_field
from pymc_demf.model.project import current_rows, is_field, symbolic_rows
from pymc_demf.parallel.workers import Executor
from pymc_demf.prediction.predictor import FieldPredictor, Predictor, VariablePredictor
from pymc_demf.prediction.projectors import blocks_of
from pymc_demf.prediction.query import Query, names_in
from pymc_demf.prediction.reductions import Job
from pymc_demf.results.draws import SAMPLE_DIMS
from pymc_demf.results.groups import Results, groups_of, posterior_of
from pymc_demf.results.matching import matched
from pymc_demf.theory.continuous import ContinuousField

# The fraction of a field's variance that interpolation between knots may lose without a warning.
_MAX_LOST_VARIANCE = 0.2


def _posterior_for(
    idata: Results, name: str, model: pm.Model | None, redraw: Sequence[str] = ()
) -> xr.Dataset:
    """Return the posterior draws in `idata`, in the order of the labels of any `model`.

    Only the draws on which the variable `name` depends are checked, except those in `redraw`.
    """
    if model is None or name not in model.named_vars:
        return posterior_of(idata)
    used = {x.name for x in ancestors_among([model[name]], model.free_RVs)}
    return matched(idata, model, used.difference(redraw)).groups["posterior"]


def predictor_for(idata: Results, query: Query, random_seed: RandomSeed) -> Predictor:
    """Return an object that computes the predictions that `query` asks for, from a fit's draws.

    Warn if interpolating a field between its time knots loses much of its variance.
    """
    model, redraw = query.model or pm.Model.get_context(error_if_none=False), names_in(query.redraw)
    u = model.named_vars.get(query.u) if model and isinstance(query.u, str) else query.u
    if query.places and is_field(u):
        if query.data or redraw or names_in(query.without):
            raise ValueError(
                f"{query.name!r} is a field, which needs only points and times. Leave out `data`, "
                "`redraw` and `without`, or name a variable that uses the field."
            )
        return field_predictor(idata, query.u, *query.places, query.model, random_seed)
    posterior = _posterior_for(idata, query.name, pm.modelcontext(model), redraw)
    model, output, data, fresh = query.resolved(groups_of(idata))
    predictor = VariablePredictor(
        model, query.name, output, posterior, data, [*redraw, *fresh], _seed(random_seed)
    )
    for projector in predictor.projectors:
        for name in (name for name in projector.projection.variables if is_field(model[name])):
            _warn_between_knots(model[name], projector.projection.elapsed, posterior)
    return predictor


def field_predictor(
    idata: Results,
    u: TensorVariable | str,
    points: Points | TensorVariable,
    times: Times | TensorVariable | None,
    model: pm.Model | None,
    random_seed: RandomSeed,
) -> Predictor:
    """Return an object that computes the field `u` at `points` and `times`, from a fit's draws.

    Warn if interpolating it between its time knots loses much of its variance.
    """
    posterior = _posterior_for(idata, getattr(u, "name", u), model)
    u, field = find_field(u, model)
    symbolic = isinstance(points, Variable) or isinstance(times, Variable)
    rows = (
        current_rows(symbolic_rows(field, points, times))
        if symbolic
        else (points, field.elapsed(times))
    )
    predictor = FieldPredictor(u, posterior, rows[0], np.asarray(rows[1]), _seed(random_seed))
    _warn_between_knots(u, np.asarray(rows[1]), posterior)
    return predictor


def _seed(random_seed: RandomSeed) -> int:
    """Return the integer from which a prediction's generators are seeded."""
    return int(np.random.default_rng(random_seed).integers(2**63))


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
        draws = posterior_parameters(u, posterior, 50)
        medians = {name: np.median(x) for name, x in draws.items()}
        theory = ContinuousField(
            field.order_at(list(medians.values())),
            range_space=medians["range_space"],
            range_time=medians["range_time"],
            dim=field.mesh.dim,
            radius=field.mesh.radius,
        )
        # A drifting field decorrelates at a fixed place as it does over the distance that it moves.
        velocity = draws.get("velocity", draws.get("velocities", np.zeros(field.mesh.dim)))
        speed = np.median(np.linalg.norm(velocity.reshape(-1, field.mesh.dim), axis=1))
        moved = min(speed * step, field.mesh.diameter)
        lost = spread.max() * (1 - float(theory.covariance(moved, step) / theory.covariance(0, 0)))
    if lost > _MAX_LOST_VARIANCE:
        warnings.warn(
            f"Some times lie between knots of {u.name!r} that are {step:g} apart. The field is "
            f"interpolated linearly there and lacks about {lost:.0%} of its variance, so the "
            "uncertainty is understated. Put knots at the prediction times.",
            stacklevel=4,
        )
