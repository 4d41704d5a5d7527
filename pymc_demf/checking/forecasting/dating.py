"""The times at which a model's observations become known, read from its graph."""

from functools import reduce
from math import prod
from operator import add

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.shape import Shape, Shape_i
from scipy import sparse

from pymc_demf.gmrf.solvers.curvature.sets import owners, sets_from
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.analysis.graphs import FlatModel, in_elementary_ops, without_checks
from pymc_demf.inference.analysis.likelihood.patterns import Patterns, TooDense, core_of
from pymc_demf.mesh.domain import Domain
from pymc_demf.model.project import times_of_weights


def predictor_times(model: LatentGaussianModel, entries: np.ndarray, clock: Domain) -> np.ndarray:
    """Return the latest time that each linear predictor depends on, or NaN if it has none.

    Times are on the axis of the domain `clock`. They are those given to `project`. Where a field
    enters in another way, they follow from the design matrix, whose values are `entries`.
    """
    graph, found = model.likelihood.graph, {}
    flat = graph.flat
    for node in (x.owner for x in ancestors(graph.predictor_graphs) if x.owner):
        for weights in node.inputs if isinstance(core_of(node), ps.Mul) else ():
            while weights.owner and isinstance(weights.owner.op, DimShuffle):
                [weights] = weights.owner.inputs
            domain, times = times_of_weights(weights) or (None, None)
            if domain and domain.period is None:
                own = _converted(np.atleast_1d(flat.example(times)), domain, clock)
                found[node.out] = np.broadcast_to(own[:, None], flat.examples.shape(node.out))
    distinct = np.unique(np.concatenate([np.zeros(0), *map(np.unique, found.values())]))
    marks = {
        x: _one_each(np.searchsorted(distinct, t.ravel()), len(distinct)) for x, t in found.items()
    }
    reads = _dependencies(flat, graph.predictor_graphs, marks, len(distinct))
    times = latest(sparse.vstack(reads, format="csr"), distinct)
    return np.where(np.isnan(times), _times_in_design(model, entries, clock), times)


def latest(reads: sparse.csr_array, times: np.ndarray) -> np.ndarray:
    """Return the latest of the `times` that each row of `reads` marks, or NaN if it marks none."""
    found = np.full(reads.shape[0], np.nan)
    np.fmax.at(found, owners(reads), times[reads.indices])
    return found


def first_informed(model: LatentGaussianModel, term_times: np.ndarray) -> dict[str, np.ndarray]:
    """Return, for each vector hyperparameter, the time of the first observation of each element.

    `term_times` holds the times of the likelihood's terms. The time is NaN for an element that no
    dated observation depends on directly.
    """
    graph, found = model.likelihood.graph, {}
    flat, names = graph.flat, list(graph.term_slices)
    vectors = [x for x in model.hyperparameters.names if prod(flat.shapes[x]) > 1]
    if not (vectors and names):
        return {}
    logps = in_elementary_ops(without_checks([flat.logp(x, flat.nodes[x]) for x in names]))
    times = np.concatenate([term_times[graph.term_slices[x]] for x in names])
    for name in vectors:
        size = prod(flat.shapes[name])
        try:
            reads = _dependencies(
                flat,
                logps,
                {flat.inputs[name]: _one_each(np.arange(size), size)},
                size,
                through_totals=False,
            )
        except TooDense:  # Every element then informs many observations.
            continue
        found[name] = -latest(sparse.vstack(reads).T.tocsr(), -times)
    return found


def _one_each(columns: np.ndarray, count: int) -> sparse.csr_array:
    """Return a pattern with `count` columns, each of whose rows marks one of the `columns`."""
    return sets_from(np.arange(len(columns)), columns, (len(columns), count))


def _dependencies(
    flat: FlatModel,
    outputs: list[Variable],
    marks: dict[Variable, sparse.csr_array],
    count: int,
    through_totals: bool = True,
) -> list[sparse.csr_array]:
    """Return which of `count` labels each element of each of the graphs `outputs` depends on.

    `marks` holds the labels of some variables' elements in the model `flat`. Unless
    `through_totals` is true, a sum or mean of a whole array, as for centring, is passed over.
    """
    varying, reads = set(flat.inputs.values()), dict(marks)
    patterns = Patterns(flat.examples, varying)
    for node in toposort(outputs):
        first = int(isinstance(core_of(node), ps.Second))
        if isinstance(node.op, Shape | Shape_i) or varying.isdisjoint(node.inputs[first:]):
            continue
        varying.update(node.outputs)
        places = [i for i, x in enumerate(node.inputs) if x in reads and i >= first]
        for y in (y for y in node.outputs if places and y not in marks):
            if (
                not through_totals
                and isinstance(node.op, CAReduce)
                and prod(flat.examples.shape(y)) == 1
            ):
                continue
            reads[y] = reduce(add, (patterns.through(y, i, reads[node.inputs[i]]) for i in places))
    empty = (sparse.csr_array((prod(flat.examples.shape(x)), count), dtype=bool) for x in outputs)
    return [reads.get(x, none) for x, none in zip(outputs, empty, strict=True)]


def _times_in_design(model: LatentGaussianModel, entries: np.ndarray, clock: Domain) -> np.ndarray:
    """Return each linear predictor's time on the `clock`, from the design matrix's `entries`.

    One that interpolates a field to one time has that time, and any other that of its last knot.
    The latest of several fields counts, and the time is NaN if no field has a time axis with ends.
    """
    design, found = model.design, np.full(model.n_rows, np.nan)
    for number, field in enumerate(design.fields):
        if field.domain is None or field.cyclic:
            continue
        own = (design.places[0] == number) & (entries != 0)
        rows, knots, sizes = design.rows[own], design.places[1][own], np.abs(entries[own])
        marks = sets_from(rows, knots, (model.n_rows, field.n_knots))
        centres = _converted(field.domain.temporal.centres, field.domain, clock)
        with np.errstate(invalid="ignore"):
            mean = np.divide(
                *(np.bincount(rows, x, model.n_rows) for x in (sizes * centres[knots], sizes))
            )
        numbers = np.arange(field.n_knots, dtype=float)
        span = latest(marks, numbers) + latest(marks, -numbers)
        is_period = span > 1 + (field.time_basis == "quadratic")
        found = np.fmax(found, np.where(is_period, latest(marks, centres), mean))
    return found


def _converted(elapsed: np.ndarray, domain: Domain, clock: Domain) -> np.ndarray:
    """Return times that are `elapsed` on the axis of `domain` as times on that of `clock`."""
    if domain is clock or not (domain.has_dates and clock.has_dates):
        return elapsed
    first, last = domain.temporal.knots[[0, -1]]
    start, end = clock.since_start(domain.times[[0, -1]])
    return start + (elapsed - first) * ((end - start) / (last - first))
