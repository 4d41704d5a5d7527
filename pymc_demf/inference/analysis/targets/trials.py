"""Trial evaluations of a prediction target on a few rows of the new data.

They find the shape of the target's value, and explain what is wrong if the data do not fit it.
Whether its rows depend on each other is read from its graph. A row is one prediction point.
"""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_demf.checks import name_rows
from pymc_demf.inference.analysis.graphs import ancestors_among
from pymc_demf.inference.analysis.targets.new_data import indices_of
from pymc_demf.inference.analysis.targets.rows import combines_rows
from pymc_demf.inference.analysis.targets.target import Target
from pymc_demf.ops.compat import is_random
from pymc_demf.ops.interpreter.taylor import is_real

_ERRORS = ValueError, IndexError, AssertionError
_NEW_LEVELS = (
    "If the levels are independent and share one prior, name the random effect in `redraw`, which "
    "draws all its levels afresh, including the fitted ones. Otherwise, as for the future steps of "
    "a random walk, put the new levels in the model before fitting it."
)


class Layout(NamedTuple):
    """The shape of a prediction target's value, and whether its rows can be computed separately."""

    axis: int  # the axis of the target's value that runs over the prediction points
    shape: tuple[int, ...]  # the shape of that value, with that axis moved to the end
    separable: bool  # whether the value at each prediction point depends on no other point
    n_sums: int | None = None  # if the rows are summed, the length of the first axis of the sums


class Trials:
    """Trial evaluations of a `Target` at one draw and a few prediction points.

    `draw` holds one value of each free variable that the target needs, by name. `batches` holds the
    batch shape of each of its projections.
    """

    def __init__(
        self, target: Target, draw: Mapping[str, np.ndarray], batches: list[tuple[int, ...]]
    ) -> None:
        self._target, self._draw, self._batches = target, draw, batches

    def _run(self, outputs: list[TensorVariable], rows: np.ndarray) -> list[np.ndarray]:
        """Evaluate the graphs `outputs` for one draw, at the prediction points `rows`."""
        return self._evaluated(outputs, self._arguments(rows))

    def _evaluated(
        self, outputs: list[TensorVariable], arguments: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Return the values of the graphs `outputs`, at these `arguments` of the target."""
        first = len(self._target.projections) + len(self._target.variables)
        function = self._target.function_of(outputs).given(arguments[first:])
        return function(*arguments[:first], rng=np.random.default_rng(0))

    def _arguments(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return the arguments of the target's function, for one draw at the points `rows`.

        `rows` indexes the new data. The fields' values at those points are replaced by arbitrary
        numbers that depend only on the index.
        """
        target = self._target
        indices = [
            rows if x.varies_by_point else np.arange(max(len(x.points), len(x.elapsed)))
            for x in target.projections
        ]
        projected = [
            np.zeros((*batch, 1)) + np.cos(x)
            for x, batch in zip(indices, self._batches, strict=True)
        ]
        data = [x[rows % len(x)] if x.ndim else x for x in target.data.values()]
        return [*projected, *(self._draw[x] for x in target.variables), *data, np.array(len(rows))]

    @property
    def _parameters(self) -> list[TensorVariable]:
        """The target's graph or, if it is random, the parameters of its distribution."""
        drawn = [x for x in ancestors([self._target.output]) if is_random(x)]
        parts = [y for x in drawn for y in x.owner.inputs if is_real(y)] or [self._target.output]
        return [y for y in parts if not any(map(is_random, ancestors([y])))]

    def _combines_rows(self, rows: np.ndarray) -> bool | None:
        """Return whether the target's graph combines different points, or None if that is unknown.

        The prediction points `rows` give the shapes of its variables.
        """
        target = self._target
        values = dict(zip(target.arguments, map(np.asarray, self._arguments(rows)), strict=True))
        pairs = zip(target.arguments, target.projections, strict=False)
        axes = {x: -1 for x, projection in pairs if projection.varies_by_point}
        axes |= {x: 0 for x in target.arguments[-1 - len(target.data) : -1] if x.ndim}
        return combines_rows(self._parameters, values, axes)

    def new_levels(self) -> dict[str, tuple[int, ...]]:
        """Return, by name, the shape that each random effect needs for new levels in the new data.

        Only effects that must grow are included. Raise ValueError if a level's index is negative,
        or is new for an effect that is not i.i.d. and drawn afresh from its prior.
        """
        target, shapes = self._target, dict[str, tuple[int, ...]]()
        for x in (x for x in ancestors([target.output]) if x.owner):
            for axis, index in indices_of(x.owner):
                if (found := target.value_from_data(index)) is None:
                    continue
                (levels, sources), indexed = found, x.owner.inputs[0]
                if target.value_from_data(indexed) is not None:
                    continue
                size, other = (
                    self._run([indexed], np.zeros(n, int))[0].shape[axis] for n in (1, 2)
                )
                if size != other:  # The axis runs over the prediction points, not over levels.
                    continue
                levels = np.atleast_1d(levels).reshape(len(np.atleast_1d(levels)), -1)
                effects = [
                    name
                    for name, y in target.inputs.items()
                    if ancestors_among([indexed], [y]) and size in self._draw[name].shape
                ]
                grows = effects and all(self._can_grow(x, size) for x in effects)
                if (bad := ((levels < 0) | ((levels >= size) & (not grows))).any(axis=1)).any():
                    raise ValueError(
                        f"`data[{sources[0]!r}]` asks for a level that was never fitted, in "
                        f"{name_rows(bad, levels[:, 0])}. The levels of {effects or 'the model'} "
                        f"are 0 to {size - 1}. {_NEW_LEVELS}"
                    )
                for name in effects if levels.max(initial=0) >= size else ():
                    shape = list(shapes.get(name, self._draw[name].shape))
                    shape[self._draw[name].shape.index(size)] = int(levels.max()) + 1
                    shapes[name] = tuple(shape)
        return shapes

    def _can_grow(self, name: str, size: int) -> bool:
        """Return whether the variable `name` can gain new levels on its axis of length `size`.

        It can if predictions draw it afresh from its prior, and it is i.i.d. along that axis.
        """
        if name not in self._target.redrawn:
            return False
        node, shape = self._target.redrawn[name].owner, self._draw[name].shape
        from_end = len(shape) - node.op.ndim_supp - shape.index(size)
        if from_end < 1 or not hasattr(node.op, "ndims_params"):
            return False
        batches = (
            x.type.shape[: x.ndim - core]
            for x, core in zip(node.op.dist_params(node), node.op.ndims_params or (), strict=False)
        )
        return all(len(batch) < from_end or batch[-from_end] == 1 for batch in batches)

    def layout(self) -> Layout:
        """Find the shape of one draw of the predicted variable, by evaluating it at a few points.

        Return the axis that runs over the prediction points, the shape with that axis moved last,
        and whether the points can be computed separately. Warn if one point's value depends on the
        others. Raise ValueError, with the likely cause, unless there is one value for each point,
        or the variable sums over the points.
        """
        target = self._target
        if not target.old_lengths:
            try:
                [value] = self._run([target.output], np.zeros(1, dtype=int))
            except _ERRORS as error:
                raise self.explain_failure(str(error)) from None
            if not value.ndim:
                raise ValueError(
                    f"{target.name!r} is a scalar, so it has no prediction points. Read its draws "
                    "from `idata`, or give `data`."
                )
            return Layout(value.ndim - 1, value.shape, False)
        counts = [n for n in (5, 7, 11, 13) if n not in target.old_lengths][:2]
        few, more = (np.linspace(0, max(target.n_rows - 1, 0), n).astype(int) for n in counts)
        try:
            shapes = [self._run([target.output], rows)[0].shape for rows in (few, more)]
        except _ERRORS as error:
            return self._layout_of_sums(str(error))
        axes = [i for i, sizes in enumerate(zip(*shapes, strict=True)) if list(sizes) == counts]
        if len(axes) != 1 or self._missing_containers(only_in_projections=True):
            return self._layout_of_sums("it does not have one value for each prediction point")
        others, combines = np.delete(shapes[0], axes[0]).tolist(), self._combines_rows(few)
        # Values also show a dependence on the number or the order of the rows.
        combines = combines if self._is_separable([few, more]) else True
        if combines:
            warnings.warn(
                f"Each row of {target.name!r} depends on the others, as through a mean, an sd or "
                "a minimum over the rows. That statistic is now taken over the rows of `data`, "
                "not over the fitted observations. To keep the fitted centring or scaling, write "
                "it with constants, such as x - x_fitted.mean().",
                stacklevel=5,
            )
        return Layout(axes[0], (*others, target.n_rows), combines is False)

    def _layout_of_sums(self, otherwise: str) -> Layout:
        """Return the layout of a variable that sums over the prediction points, as over an area.

        It is computed for all the points at once. If it is no such variable, or lacks some data,
        raise ValueError with the likely cause, or else with the reason `otherwise`. A variable that
        keeps the fitted rows' own effects is computed in the same way.
        """
        target, rows = self._target, np.arange(self._target.n_rows)
        arguments = self._arguments(rows)
        try:
            shapes = [x.shape for x in self._evaluated(self._parameters, arguments)]
            arguments[-1] = np.array(count := max(x[0] if x else 1 for x in shapes))
            [value] = self._evaluated([target.output], arguments)
        except _ERRORS as error:
            if missing := [x for x in target.weights if x not in target.data | target.tables]:
                raise ValueError(
                    f"`data` lacks {missing}, by which {target.name!r} sums over the points. Give "
                    "it for the new points."
                ) from None
            raise self.explain_failure(str(error)) from None
        if self._missing_containers() or not (
            value.ndim and (target.weights or self._keeps_fitted_rows or self._combines_rows(rows))
        ):
            raise self.explain_failure(otherwise)
        return Layout(value.ndim - 1, value.shape, False, count)

    @property
    def _row_effects(self) -> list[str]:
        """The names of the free variables that have a value for each fitted observation."""
        lengths = {(n,) for n in self._target.old_lengths}
        return [x for x in self._target.variables if np.shape(self._draw.get(x, 0))[:1] in lengths]

    @property
    def _keeps_fitted_rows(self) -> bool:
        """Whether the fitted rows have effects of their own, and the new data move none of them."""
        moves = any(x.varies_by_point for x in self._target.projections)
        return bool(self._row_effects) and not moves

    def _is_separable(self, pieces: list[np.ndarray]) -> bool:
        """Return whether predicting at several sets of points separately or together is the same.

        Each of `pieces` holds indices into the new data. For a random prediction, the parameters of
        its distribution are compared.
        """
        with np.errstate(all="ignore"):
            results = [self._run(self._parameters, x) for x in (*pieces, np.concatenate(pieces))]
        for *separate, combined in zip(*results, strict=True):
            axes = np.flatnonzero(np.not_equal(separate[0].shape, combined.shape))
            joined = np.concatenate(separate, axes[0]) if len(axes) == 1 else separate[0]
            if joined.shape != combined.shape or not np.allclose(
                joined, combined, 1e-10, 1e-13, equal_nan=True
            ):
                return False
        return True

    def _missing_containers(self, only_in_projections: bool = False) -> list[str]:
        """Return the names of the per-observation `pm.Data` that a prediction needs but lacks.

        Observed responses are left out. If `only_in_projections` is true, the result is empty
        unless the locations or times at which some field is evaluated still have their fitted
        length.
        """
        target = self._target
        if only_in_projections and not any(
            x.varies_by_point and {len(x.points), len(x.elapsed)} & target.old_lengths - {1}
            for x in target.projections
        ):
            return []
        observed = [target.model.rvs_to_values[rv] for rv in target.model.observed_RVs]
        return [
            x.name
            for x in target.containers
            if x.name not in target.data | target.tables
            and x.get_value(borrow=True).shape[:1] in {(n,) for n in target.old_lengths}
            and not ancestors_among(observed, [x])
        ]

    def explain_failure(self, otherwise: str) -> ValueError:
        """Return an error that explains why a variable cannot be predicted at the new data.

        It looks in turn for a `pm.Data` that has no new values, a free variable with a value for
        each fitted observation, and a constant of that length. If there is none, the message gives
        the reason `otherwise`.
        """
        target, lengths = self._target, self._target.old_lengths
        if missing := self._missing_containers():
            return ValueError(
                f"`data` lacks {missing}, which {target.name!r} depends on. Give a value for each "
                "prediction point, or one for all."
            )
        if by_row := self._row_effects:
            return ValueError(
                f"{by_row} has a value for each fitted observation, and none for new ones. "
                f"Pass redraw={by_row}."
            )
        constants = (x for x in ancestors([target.original]) if isinstance(x, Constant))
        for x in (x for x in constants if lengths.intersection(np.shape(x.data))):
            if x.dtype == "bool":
                return ValueError(
                    f"{target.name!r} is defined only at the fitted observations that a constant "
                    "mask selects. Predict its mean, or give it all the observations, with NaN in "
                    "those that the mask leaves out."
                )
            return ValueError(
                f"{target.name!r} depends on an array of shape {np.shape(x.data)} that is a "
                "constant in the model's graph, and so cannot change with `data`. Put each "
                "covariate or weight, and the points and times of each `project`, in a pm.Data. "
                "The fit stays valid."
            )
        return ValueError(f"{target.name!r} cannot be computed at `data`: {otherwise}.")
