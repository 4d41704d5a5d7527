"""From the arguments of `predict` or `total` to a job."""

import warnings
from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Points, RandomSeed, Times
from pymc_demf.inference.analysis.fields import posterior_parameters
from pymc_demf.inference.analysis.graphs import inputs_behind
from pymc_demf.inference.analysis.named_dims import with_plain_tensors
from pymc_demf.inference.analysis.targets.new_data import Data
from pymc_demf.inference.analysis.targets.projections import projections_behind
from pymc_demf.inference.analysis.targets.target import variable_named
from pymc_demf.model.conditional import find_field
from pymc_demf.model.project import current_rows, is_field, project, symbolic_rows
from pymc_demf.parallel.workers import Executor
from pymc_demf.prediction.predictor import FieldPredictor, Predictor, VariablePredictor
from pymc_demf.prediction.reductions import Job
from pymc_demf.prediction.sources import blocks_of
from pymc_demf.results.draws import SAMPLE_DIMS
from pymc_demf.results.groups import Results, groups_of
from pymc_demf.theory.continuous import ContinuousField

# Interpolating between knots may lose this share of the field's variance before it is remarked on.
_LOST_VARIANCE = 0.2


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
    """That of a field at points and times, or of any variable at `data`."""
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    redraw = [redraw] if isinstance(redraw, str) else [getattr(x, "name", x) for x in redraw]
    predictor: Predictor
    if points is None:
        if times is not None:
            raise ValueError("`times` needs `points`. With `data`, give the times there.")
        model, name = with_plain_tensors(pm.modelcontext(model)), getattr(u, "name", u)
        output = variable_named(model, name)
        output = _at_its_rows(model, output, data) if is_field(output) else output
        predictor, fields = (
            VariablePredictor(model, name, output, posterior, data, redraw, seed),
            model.named_vars,
        )
    elif data is not None or redraw:
        raise ValueError(
            "Give `points` for a field alone, or else `data` and `redraw`, but not both."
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
    for source in predictor.sources:
        for name in (name for name in source.reading.variables if is_field(fields[name])):
            _warn_between_knots(fields[name], source.reading.elapsed, posterior)
    return predictor


def job_for(
    idata: Results, predictor: Predictor, executor: Executor | None, progressbar: bool
) -> Job:
    groups = groups_of(idata)
    chains, draws = (groups["posterior"].sizes[dim] for dim in SAMPLE_DIMS)
    # Rows that cannot be taken in chunks are all held, for each draw of a block.
    held = predictor.values_per_draw + max(
        (rows.stop - rows.start for rows in predictor.chunks), default=0
    )
    return Job(predictor, blocks_of(groups, held), (chains, draws), executor, progressbar)


def _at_its_rows(model: pm.Model, u: TensorVariable, data: Data | None) -> TensorVariable:
    """A field, at the containers of that call of `project` on it which `data` has values for."""
    for x in projections_behind(list(model.named_vars.values())):
        containers = [y.name for y in inputs_behind([x.points, x.times], model.data_vars)]
        if inputs_behind([x.expression], [u]) and (
            data is None or any(y in data for y in containers)
        ):
            return project(u, x.points, x.times if u.owner.op.field.domain else None)
    raise ValueError(
        f"The model does not project the field {u.name!r} at a pm.Data that `data` has. Give "
        "`points` and `times` in place of `data`."
    )


def _warn_between_knots(u: TensorVariable, elapsed: np.ndarray, posterior: xr.Dataset) -> None:
    """A straight line between knots lacks the variance that the process has there."""
    field = u.owner.op.field
    if field.time_basis not in ("linear", "exact"):
        return
    knots, shares = field.bracket(elapsed)
    if not (spread := 2 * shares.prod(axis=1)).any():
        return
    step = field.steps[np.clip(knots[spread.argmax(), 0], 0, len(field.steps) - 1)]
    lost = spread.max() / 2  # of a walk's variance over that step
    if field.has_rate:
        centre = {name: np.median(x) for name, x in posterior_parameters(u, posterior, 50).items()}
        theory = ContinuousField(
            field.order_at(list(centre.values())),
            range_space=centre["range_space"],
            range_time=centre["range_time"],
            dim=field.mesh.dim,
            radius=field.mesh.radius,
        )
        lost = spread.max() * (1 - float(theory.covariance(0, step) / theory.covariance(0, 0)))
    if lost > _LOST_VARIANCE:
        warnings.warn(
            f"Some times lie between knots of {u.name!r} that are {step:g} apart. The field is a "
            f"straight line there, which lacks about {lost:.0%} of the variance that it should "
            "have, so the spread is too small. Put knots at the times that you predict.",
            stacklevel=4,
        )
