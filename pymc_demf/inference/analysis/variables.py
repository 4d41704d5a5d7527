"""The hyperparameters and their prior, and the variables that are derived after inference."""

from collections.abc import Container
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Values
from pymc_demf.inference.analysis.graphs import FlatModel, gradients
from pymc_demf.inference.analysis.likelihood.locations import locations
from pymc_demf.inference.analysis.roles import Roles, refusal
from pymc_demf.inference.analysis.submodel import starting_point, submodel
from pymc_demf.ops.interpreter.interpreted import Interpreted, simplified
from pymc_demf.results.draws import joined_draws


class Hyperparameters:
    """The hyperparameters: the free variables that the data inform and that are not integrated out.

    Attributes
    ----------
    names : the variables' names, in the order that every list of `Values` follows
    start : their initial values, on their own scales
    size : the total number of scalar values
    """

    def __init__(self, flat: FlatModel, names: list[str]) -> None:
        self._flat, self.names = flat, names
        self._model = submodel(flat, names)
        self.start = starting_point(self._model, names)
        self.size = sum(x.size for x in self.start)

    def draws_in(self, posterior: xr.Dataset) -> list[np.ndarray]:
        """Return each hyperparameter's draws in `posterior`, with the chains concatenated."""
        return _draws(self._flat, posterior, self.names)

    def hyperprior(self) -> "Hyperprior":
        """Return the hyperparameters' prior on the unconstrained scale.

        Raise `NotLatentGaussian` if any hyperparameter is discrete.
        """
        return Hyperprior(self._model, self.names, locations(self._flat, self.names), self._parts())

    def _parts(self) -> list[int]:
        """Return a label for each hyperparameter, which differs between independent parts.

        Two variables are in one part if some observed variable or Potential depends on both.
        """
        labels = {name: i for i, name in enumerate(self._flat.inputs)}
        for name in self._flat.likelihood_names:
            joined = {labels[x] for x in self._flat.free_ancestors([name])}
            labels = {x: min(joined) if i in joined else i for x, i in labels.items()}
        return [labels[name] for name in self.names]


class Hyperprior:
    """The hyperparameters' prior density, as a function of one unconstrained vector x.

    It includes the likelihood of any data that depend on no latent Gaussian term.

    Attributes
    ----------
    start : the initial value of x
    labels : the name of the variable that each coordinate of x belongs to
    is_transformed : whether each coordinate is a transform of its variable, and so has no units
    is_angle : whether each coordinate is an angle, which repeats itself after 2π
    is_signed : whether each coordinate belongs to a variable that may be negative
    is_location : whether each coordinate belongs to a phase or a threshold, as named in `located`
    parts : a label for each coordinate; coordinates with different labels are independent
    """

    def __init__(
        self, model: pm.Model, names: list[str], located: Container[str], parts: list[int]
    ) -> None:
        rvs = [model[name] for name in names]
        for rv in rvs:
            if not rv.dtype.startswith("float"):
                raise refusal(rv.name, "is discrete", "Use pm.sample() on marginalize(model). ")
        value_vars = [model.rvs_to_values[rv] for rv in rvs]
        graph = [model.logp(), *model.replace_rvs_by_values(rvs)] if rvs else [model.logp()]
        starts = starting_point(model, names, transformed=True)
        self.start = np.concatenate([np.empty(0), *map(np.ravel, starts)])
        sizes = [start.size for start in starts]
        self.labels, self.parts = np.repeat(names, sizes), np.repeat(parts, sizes)
        transformed = [model.rvs_to_transforms[rv] is not None for rv in rvs]
        self.is_transformed = np.repeat(transformed, sizes).astype(bool)
        angles = [isinstance(model.rvs_to_transforms[rv], CircularTransform) for rv in rvs]
        self.is_angle = np.repeat(angles, sizes).astype(bool)

        ends = np.cumsum(sizes, dtype=int)
        self._places = [
            (slice(end - x.size, end), x.shape) for x, end in zip(starts, ends, strict=True)
        ]
        logp, *values = simplified(graph)
        adjoints = [value.type.clone(dtype="float64")() for value in values]
        cost = pt.add(logp, *((v * bar).sum() for v, bar in zip(values, adjoints, strict=True)))
        self._forward = Interpreted(value_vars, [logp].copy)
        self._values = Interpreted(value_vars, values.copy)
        self._backward = Interpreted(value_vars + adjoints, partial(gradients, cost, value_vars))
        signed = [(lowest < 0).any() for lowest in self.values(np.full(len(self.start), -30.0))]
        self.is_signed = np.repeat(signed, sizes).astype(bool)
        self.is_location = np.repeat([name in located for name in names], sizes).astype(bool)

    def logp(self, x: np.ndarray) -> float:
        """Return the hyperparameters' log prior at the unconstrained vector `x`, with its Jacobian.

        It includes the log-likelihood of any data that depend on no latent Gaussian variable.
        """
        return float(self._forward(*self._split(x))[0])

    def values(self, x: np.ndarray) -> Values:
        """Return the hyperparameters on their own scales, given the unconstrained vector `x`."""
        return self._values(*self._split(x))

    def gradient(self, x: np.ndarray, derivatives: Values) -> np.ndarray:
        """Return the gradient of the log prior plus another function, in unconstrained coordinates.

        `x` is the vector of unconstrained hyperparameters. `derivatives` holds the other function's
        gradient there, such as a log marginal likelihood's, in each hyperparameter on its own
        scale.
        """
        pieces = self._backward(*self._split(x), *derivatives)
        return np.concatenate([np.empty(0), *map(np.ravel, pieces)])

    def _split(self, x: np.ndarray) -> Values:
        """Return the unconstrained vector `x` as one array for each hyperparameter."""
        return [x[own].reshape(shape) for own, shape in self._places]


class Derivation(NamedTuple):
    """A function that computes the remaining variables of a posterior draw, and its arguments.

    `function` takes one draw of each of `given`, and then each of `terms` minus its prior mean. It
    returns the variables named in `derived`, which include all the `terms` other than fields.
    """

    given: list[np.ndarray]  # the known free variables' draws, with the chains concatenated
    terms: list[str]  # the names of the latent Gaussian terms that the function takes
    derived: list[str]  # the names of the variables that it returns
    function: Interpreted


class Dependents:
    """The variables that are computed from draws of the hyperparameters and latent Gaussian terms.

    They are the Deterministics, the missing responses, and the free variables that no data inform.

    Attributes
    ----------
    terms : the names of the latent Gaussian terms, in the model's order
    """

    def __init__(self, flat: FlatModel, roles: Roles) -> None:
        self._flat, self.terms = flat, list(roles.terms)
        self._means = {name: prior.mean for name, prior in roles.terms.items() if prior}

    def model_without_terms(self) -> pm.Model:
        """Return a new model of all the variables that depend on no latent Gaussian term.

        It keeps each `pm.Data` as a constant, so that results record the data that were fitted.
        """
        model, reduced = self._flat.model, submodel(self._flat, self._independent())
        for data in filter(lambda x: isinstance(x, TensorVariable), model.data_vars):
            constant = pt.constant(self._flat.example(data), name=data.name)
            reduced.register_data_var(constant, dims=model.named_vars_to_dims.get(data.name))
        return reduced

    def derivation(self, known: xr.Dataset, if_needed: Container[str]) -> Derivation:
        """Return a function that completes a posterior draw, with its inputs and output names.

        It computes Deterministics and the other remaining unobserved variables. It takes a draw
        from `known` of the free variables that depend on no latent Gaussian variable, and then each
        latent Gaussian variable minus its prior mean. The fields named in `if_needed` are omitted
        from its arguments if no output depends on any of them.
        """
        flat = self._flat
        given = [name for name in self._independent() if name in known]
        available = {*given, *self.terms} - self._means.keys()
        derived = [x.name for x in flat.model.unobserved_RVs if x.name not in available]
        needed = any(name in if_needed for name in flat.free_ancestors(derived))
        terms = [name for name in self.terms if needed or name not in if_needed]
        inputs = [flat.inputs[name] for name in given + terms]
        function = Interpreted(inputs, self._graphs(derived).copy)
        return Derivation(_draws(flat, known, given), terms, derived, function)

    def _independent(self) -> list[str]:
        """Return the names of the free variables that neither are nor depend on a latent term."""
        flat, terms = self._flat, set(self.terms)
        return [
            name for name in flat.inputs if terms.isdisjoint(flat.free_ancestors([name]) | {name})
        ]

    def _graphs(self, names: list[str]) -> list[TensorVariable]:
        """Return graphs that compute the variables `names` for one posterior draw.

        Each graph uses those of its parents in `names`. A latent Gaussian variable is computed as
        its prior mean plus a symbolic input for the deviation. Any other free variable among
        `names` is drawn from its prior given its parents.
        """
        flat, graphs = self._flat, {}
        replacements: dict[TensorVariable, TensorVariable] = {}
        for name in (name for name in flat.model.named_vars if name in names):
            graphs[name] = graph_replace(
                self._means.get(name, flat.nodes[name]), replacements, strict=False
            )
            if name in self._means:
                graphs[name] += flat.inputs[name]
            if name in flat.inputs:
                replacements[flat.inputs[name]] = flat.inputs[name].type.filter_variable(
                    graphs[name]
                )
        return [graphs[name] for name in names]


def _draws(flat: FlatModel, posterior: xr.Dataset, names: list[str]) -> list[np.ndarray]:
    """Return the named variables' draws in the model's dtypes, each as (chain × draw, *shape)."""
    return [
        joined_draws(posterior, name, flat.shapes[name]).astype(flat.inputs[name].dtype)
        for name in names
    ]
