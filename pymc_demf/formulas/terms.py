"""The interface of a formula's terms, and the priors by which a user overrides their defaults."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_demf.formulas.products import Product
from pymc_demf.formulas.syntax import ParsedTerm
from pymc_demf.formulas.table import Table
from pymc_demf.inputs.arrays import finite_array
from pymc_demf.ops.compat import is_random
from pymc_demf.ops.interpreter.interpreted import evaluated, simplified

Prior: TypeAlias = TensorVariable | ArrayLike
TermPriors: TypeAlias = Mapping[str, Prior | Mapping[str, Prior]]
"""By a term's label, its prior, or a dict of priors by the names of its parameters."""
Axes: TypeAlias = Mapping[str, Sequence[Hashable] | np.ndarray | None]
"""The labels along each axis of a variable, by the suffix of its dim. None stands for no axis."""


class Priors:
    """The priors that a user has `given` for the term `label`, by the names of its parameters.

    A single prior is that of the first parameter that is asked for. `scale` is the typical size of
    the linear predictor.
    """

    def __init__(self, label: str, given: Prior | Mapping[str, Prior] | None, scale: float) -> None:
        self.scale, self._label, self._asked = scale, label, list[str]()
        self._single = None if isinstance(given, Mapping) else given
        self._given = dict(given) if isinstance(given, Mapping) else {}

    def has(self, parameter: str) -> bool:
        """Return whether the user has given a prior for the `parameter`."""
        if self._single is not None:
            self._given[parameter], self._single = self._single, None
        self._asked.append(parameter)
        return parameter in self._given

    def require_all_used(self) -> None:
        """Raise ValueError if a prior was given for a parameter that the term does not have."""
        if self._single is not None or set(self._given) - set(self._asked):
            known = list(dict.fromkeys(self._asked))
            remedy = f"Its parameters are {known}." if known else "It has no parameters of its own."
            raise ValueError(
                f"`priors` for {self._label} names a parameter that the term lacks. {remedy}"
            )

    def variable(
        self,
        parameter: str,
        name: str,
        dims: tuple[str, ...],
        default: Callable[[], TensorVariable],
    ) -> TensorVariable:
        """Add a `parameter` to the model in context as the variable `name`, and return it.

        It has the user's prior if there is one, and otherwise is the variable that `default` makes.
        """
        if not self.has(parameter):
            return default()
        model, prior = pm.modelcontext(None), self._given[parameter]
        shape, where = tuple(len(model.coords[x]) for x in dims), f"priors[{self._label!r}]"
        value = prior if isinstance(prior, Variable) else pt.as_tensor(finite_array(prior, where))
        own = tuple(map(int, evaluated(simplified([value.shape]))[0]))
        if any(
            n not in (1, m) for n, m in zip(own[::-1], shape[::-1] + (0,) * len(own), strict=False)
        ):
            raise ValueError(f"`{where}` has the shape {own}, but {name!r} has the shape {shape}.")
        named = list(model.root.named_vars.values())
        if is_random(value) and value not in named:
            rv = change_dist_size(value, shape[: len(shape) - value.owner.op.ndim_supp])
            return model.register_rv(rv, name, dims=dims or None)
        if any(is_random(x) and x not in named for x in ancestors([value], blockers=named)):
            raise ValueError(
                f"`{where}` must be one distribution, such as pm.Normal.dist(0, 1), a number, or "
                "an expression of the model's own variables."
            )
        return pm.Deterministic(name, pt.broadcast_to(value, shape), dims=dims or None)

    def sd(self, name: str, unit: float | np.ndarray, dims: tuple[str, ...] = ()) -> TensorVariable:
        """Add the term's sd to the model in context as the variable `name`, and return it.

        An sd of 1 gives the term the typical size `unit`. By default that size is exponential, with
        the predictor's scale as its mean, which is a penalised-complexity prior.
        """
        mean = self.scale / np.asarray(unit, float)
        return self.variable(
            "sd", name, dims, lambda: pm.Exponential(name, scale=mean, dims=dims or None)
        )


class Term:
    """One summand of a formula, which makes its variables in the model in context when it is built.

    Attributes
    ----------
    label, key : the parsed term's own, which its further summands share
    name : the name of its chief variable, with which those of its other variables and data begin
    product : the columns and factors that multiply it
    is_conditional : whether it belongs to a place or a group, and so is left out of an effect
    """

    product: Product
    is_conditional = False

    def __init__(self, parsed: ParsedTerm, stem: str, product: Product) -> None:
        self.label, self.key, self.product = parsed.label, parsed.key, product
        # Files, and so PyMC, allow no slash in a name.
        self.stem = stem.replace("/", "÷")
        self.name = pm.modelcontext(None).name_for(self.stem)

    @property
    def titles(self) -> list[str]:
        """The columns of the table that the term uses."""
        return self.product.titles

    @property
    def label_titles(self) -> list[str]:
        """The columns of the table that the term uses as labels."""
        return [title for x in self.product.cells.factors for title in x.titles]

    @property
    def variable(self) -> str | None:
        """The name of the variable to which the term is proportional, if there is one."""
        return self.name

    def read(self, table: Table, new_levels: bool) -> dict[str, np.ndarray]:
        """Return the values of the term's `pm.Data` at the rows of `table`, by their suffixes.

        With `new_levels`, a group term accepts labels that were never fitted.
        """
        raise NotImplementedError

    def value(self, model: pm.Model, table: Table | None) -> TensorVariable:
        """Return the term as a graph of the variables and data of `model`.

        If it will be computed at a new `table`, any new levels or times there are drawn from named
        random variables that belong to no model.
        """
        raise NotImplementedError

    def data(self, model: pm.Model, suffix: str) -> TensorVariable | None:
        """Return the term's `pm.Data` with this `suffix` in `model`, or None if it has none."""
        return model.named_vars.get(f"{self.name}_{suffix}")

    def dims(self, axes: Axes) -> tuple[str, ...]:
        """Add the labels of some `axes` to the model in context, and return the dims' names."""
        coords = {dim_name(self.name, k): x for k, x in axes.items() if x is not None}
        pm.modelcontext(None).add_coords(coords)
        return tuple(coords)

    def noise(self, shape: tuple[int, ...]) -> TensorVariable:
        """Return a standard normal variable of this `shape`, for the term's new levels or times."""
        rv = pm.Normal.dist(size=shape)
        rv.name = f"{self.name}_new"
        return rv

    def looked_up(self, model: pm.Model, effects: TensorVariable) -> TensorVariable:
        """Return each row's sum of effects[index] · columns, from the term's `pm.Data` in `model`.

        `effects` has shape (cell, column). The term may lack either `index` or `columns`.
        """
        index, columns = self.data(model, "index"), self.data(model, "columns")
        if columns is None or columns.ndim == 1:
            picked = effects.ravel()[0 if index is None else index]
            return picked if columns is None else picked * columns
        return (
            columns @ effects.ravel() if index is None else (effects[index] * columns).sum(axis=1)
        )


def dim_name(name: str, axis: str) -> str:
    """Return the name of an `axis` of the variable `name`, less commas, which nutpie misreads."""
    return f"{name}_{axis}".replace(",", ";")


def lookup_data(index: np.ndarray | None, columns: np.ndarray | None) -> dict[str, np.ndarray]:
    """Return the data that `Term.looked_up` reads, by suffix, with a single column as a vector."""
    if columns is not None and columns.shape[1] == 1:
        columns = columns[:, 0]
    return {k: x for k, x in {"index": index, "columns": columns}.items() if x is not None}


def typical_size(columns: np.ndarray, label: str) -> float:
    """Return the root mean square of the rows' norms in the term `label`; raise if it is zero."""
    if not (size := float(np.sqrt(np.square(columns).sum() / len(columns)))):
        raise ValueError(f"{label} in `formula` is zero in every row of `data`. Remove the term.")
    return size
