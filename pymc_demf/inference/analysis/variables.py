"""The variables beside the Gaussian terms: the parameters, and those that follow from both."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Values
from pymc_demf.inference.analysis.graphs import FlatModel, gradients
from pymc_demf.inference.analysis.roles import Roles, refusal
from pymc_demf.inference.analysis.submodel import starting_point, submodel
from pymc_demf.ops.interpreter.interpreted import Interpreted, simplified
from pymc_demf.results.draws import joined_draws


class Hyperparameters:
    """The free variables that the data inform, and that are not integrated out.

    Attributes
    ----------
    names : in the order of all `Values`
    start : their initial values
    size : the number of values in all
    """

    def __init__(self, flat: FlatModel, names: list[str]) -> None:
        self._flat, self.names = flat, names
        self._model = submodel(flat, names)
        self.start = starting_point(self._model, names)
        self.size = sum(x.size for x in self.start)

    def draws_in(self, posterior: xr.Dataset) -> list[np.ndarray]:
        """Each parameter's draws, with the chains joined."""
        return _draws(self._flat, posterior, self.names)

    def hyperprior(self) -> "Hyperprior":
        """Their prior on the scale on which they are explored. Discrete ones have none."""
        return Hyperprior(self._model, self.names)


class Hyperprior:
    """The parameters' prior, as a function of one unconstrained vector x.

    It includes the likelihood of any data that depend on no Gaussian term.

    Attributes
    ----------
    start : the starting vector
    labels : the variable that each coordinate belongs to
    bounded : which coordinates are transformed, and so free of units
    """

    def __init__(self, model: pm.Model, names: list[str]) -> None:
        rvs = [model[name] for name in names]
        for rv in rvs:
            if not rv.dtype.startswith("float"):
                raise refusal(rv.name, "is discrete", "Use pm.sample() on marginalize(model). ")
        value_vars = [model.rvs_to_values[rv] for rv in rvs]
        graph = [model.logp(), *model.replace_rvs_by_values(rvs)] if rvs else [model.logp()]
        starts = starting_point(model, names, transformed=True)
        self.start = np.concatenate([np.empty(0), *map(np.ravel, starts)])
        sizes = [start.size for start in starts]
        self.labels = np.repeat(names, sizes)
        transformed = [model.rvs_to_transforms[rv] is not None for rv in rvs]
        self.bounded = np.repeat(transformed, sizes).astype(bool)

        x, ends = pt.dvector("x"), np.cumsum(sizes, dtype=int)
        pieces = {
            var: x[end - start.size : end].reshape(start.shape).astype(var.dtype)
            for var, start, end in zip(value_vars, starts, ends, strict=True)
        }
        logp, *values = clone_replace(simplified(graph), pieces)
        bars = [value.type.clone(dtype="float64", shape=(None,) * value.ndim)() for value in values]
        cost = logp + sum(
            (v.ravel() * bar.ravel()).sum() for v, bar in zip(values, bars, strict=True)
        )
        self._forward = Interpreted([x], [logp].copy)
        self._values = Interpreted([x], values.copy)
        self._backward = Interpreted([x, *bars], lambda: gradients(cost, [x]))

    def logp(self, x: np.ndarray) -> float:
        """The log-density, with the Jacobian of the transforms."""
        return float(self._forward(x)[0])

    def values(self, x: np.ndarray) -> Values:
        """The parameters on their own scales."""
        return self._values(x)

    def gradient(self, x: np.ndarray, slopes: Values) -> np.ndarray:
        """The gradient of `logp` plus a function that has these `slopes` in the `values`."""
        return self._backward(x, *slopes)[0]


class Derivation(NamedTuple):
    """How to complete a draw: `function`(*a draw of each of `given`, *of `terms`) → `derived`.

    The `terms` are taken less their means. All of them but the fields are among the `derived`.
    """

    given: list[np.ndarray]  # the known free variables' draws, with the chains joined
    terms: list[str]
    derived: list[str]
    function: Interpreted


class Dependents:
    """Deterministics, missing responses, and the free variables that no data inform."""

    def __init__(self, flat: FlatModel, roles: Roles) -> None:
        self._flat, self.terms = flat, list(roles.terms)
        self._means = {name: law.mean for name, law in roles.terms.items() if law}

    def model_without_terms(self) -> pm.Model:
        """A new model of all that depends on no Gaussian term.

        It keeps each `pm.Data` as a constant, so that results record what they were fitted to.
        """
        model, reduced = self._flat.model, submodel(self._flat, self._independent())
        for data in filter(lambda x: isinstance(x, TensorVariable), model.data_vars):
            constant = pt.constant(self._flat.example(data), name=data.name)
            reduced.register_data_var(constant, dims=model.named_vars_to_dims.get(data.name))
        return reduced

    def derivation(self, known: xr.Dataset, if_needed: Container[str]) -> Derivation:
        """The way to draw or compute all that `known` lacks, given the terms.

        The fields in `if_needed` are asked for only if something depends on one of them.
        """
        flat = self._flat
        given = [name for name in self._independent() if name in known]
        there = {*given, *self.terms} - self._means.keys()
        derived = [x.name for x in flat.model.unobserved_RVs if x.name not in there]
        needed = any(name in if_needed for name in flat.lineage(derived))
        terms = [name for name in self.terms if needed or name not in if_needed]
        inputs = [flat.inputs[name] for name in given + terms]
        function = Interpreted(inputs, self._graphs(derived).copy)
        return Derivation(_draws(flat, known, given), terms, derived, function)

    def _independent(self) -> list[str]:
        """The free variables that no term lies behind."""
        flat, terms = self._flat, set(self.terms)
        return [name for name in flat.inputs if terms.isdisjoint(flat.lineage([name]) | {name})]

    def _graphs(self, names: list[str]) -> list[TensorVariable]:
        """These variables, with the free ones among them made inside the graph."""
        flat, graphs = self._flat, {}
        made: dict[TensorVariable, TensorVariable] = {}
        for name in (name for name in flat.model.named_vars if name in names):
            graphs[name] = graph_replace(
                self._means.get(name, flat.nodes[name]), made, strict=False
            )
            if name in self._means:
                graphs[name] += flat.inputs[name]
            if name in flat.inputs:
                made[flat.inputs[name]] = flat.inputs[name].type.filter_variable(graphs[name])
        return [graphs[name] for name in names]


def _draws(flat: FlatModel, posterior: xr.Dataset, names: list[str]) -> list[np.ndarray]:
    return [
        joined_draws(posterior, name, flat.shapes[name]).astype(flat.inputs[name].dtype)
        for name in names
    ]
