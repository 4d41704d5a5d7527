"""One observed variable's data, and its distribution given the likelihood's arguments."""

from functools import partial
from math import prod

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.random.op import RandomVariable

from pymc_demf.inference.analysis.likelihood.graph import LikelihoodGraph
from pymc_demf.ops.interpreter.interpreted import Interpreted, Staged, simplified


def observed_data(graph: LikelihoodGraph) -> dict[str, np.ndarray]:
    """Return the non-missing data of each observed variable that depends on a latent term.

    Raise ValueError if the latent Gaussian terms enter the likelihood only by Potentials.
    """
    flat = graph.flat
    found = {name: flat.example(x) for name, x in flat.observed.items() if name in graph.names}
    if not found:
        raise ValueError(
            f"The fields enter the likelihood only through the Potential {graph.names[0]!r}, which "
            "has no observations to leave out or to score. Use an observed variable instead: "
            "pm.CustomDist(logp=...) accepts any density, including a weighted one."
        )
    return found


def observed_variable(graph: LikelihoodGraph, var_name: str | None) -> "ObservedVariable":
    """Return the data of the observed variable `var_name` and its conditional distribution.

    The variable must depend on a latent Gaussian term. `var_name` may be None if there is only one
    such variable. One with missing values may be named with or without the suffix "_observed" that
    PyMC adds.
    """
    names = {graph.flat.display_name(name): name for name in observed_data(graph)}
    var_name = next((key for key, name in names.items() if name == var_name), var_name)
    if var_name is None and len(names) == 1:
        [var_name] = names
    if var_name not in names:
        raise ValueError(
            f"`var_name` must be one of the observed variables that depend on a field, "
            f"{list(names)}, not {var_name!r}."
        )
    return ObservedVariable(graph, names[var_name])


class ObservedVariable:
    """One observed variable's data and its distribution given the likelihood's arguments.

    All arrays are flattened, and omit the missing observations. The methods return functions whose
    arguments are the vector of linear predictors and long sums, and then the hyperparameters'
    values.

    Attributes
    ----------
    name : the variable's name in the model
    data : the observed values, as floats
    observations : for each value, the index of its log-density, which a multivariate one shares
    is_normal : whether the distribution is `pm.Normal`
    """

    def __init__(self, graph: LikelihoodGraph, name: str) -> None:
        self.name, self._inputs, flat = name, [graph.arguments, *graph.inputs], graph.flat
        data = flat.example(flat.observed[name])
        self.data, self._shape = np.ravel(data).astype(float), np.shape(data)
        self._unsplit, self._mask = flat.unsplit(name, graph.variable(name))
        self.observations = np.arange(len(self.data)) * prod(graph.shapes[name]) // len(self.data)
        self.is_normal = type(self._unsplit.owner.op) is NormalRV

    def sampler(self) -> Interpreted:
        """Return a function that simulates data from the arguments and hyperparameters."""
        return self._function([self._unsplit])

    def distribution_function(self, cells: np.ndarray | None = None) -> Staged | None:
        """Return a function from the arguments and hyperparameters to the CDF at the data y.

        It returns [P(Y < y), P(Y ≤ y)] for a discrete variable, and [P(Y ≤ y)] for a continuous
        one. The result is None if PyMC has no `logcdf` for the distribution, or if a continuous
        distribution is a composite one, such as a censored one, that might have point masses. For a
        point pattern, y counts the events by node, and `cells` holds the node of each row.
        """
        rv, y = self._unsplit, self.data.reshape(self._shape)
        if cells is not None:
            log_intensity, weight = rv.owner.op.dist_params(rv.owner)
            rv = pm.Poisson.dist(weight * pt.exp(log_intensity))
            y = np.bincount(cells, self.data, len(cells)).reshape(self._shape)
        if self._mask is not None:
            y = np.full(self._mask.shape, self.data[0])
            y[self._mask] = self.data
        discrete = not rv.dtype.startswith("float")
        if rv.owner.op.ndim_supp or not (discrete or isinstance(rv.owner.op, RandomVariable)):
            return None
        try:
            logs = [pm.logcdf(rv, x.astype(rv.dtype)) for x in ([y - 1, y] if discrete else [y])]
        except NotImplementedError:
            return None
        return Staged(self._inputs, partial(simplified, self._flattened([pt.exp(x) for x in logs])))

    def distribution_parameters(self) -> Interpreted:
        """Return a function that computes the parameters of each observation's distribution.

        It takes the likelihood's arguments and then the hyperparameters' values.
        """
        node = self._unsplit.owner
        return self._function(list(node.op.dist_params(node)))

    def _function(self, outputs: list[TensorVariable]) -> Interpreted:
        """Return a function from the arguments and hyperparameters to the graphs `outputs`.

        Each output is broadcast to a vector with one value for each non-missing observation.
        """
        return Interpreted(self._inputs, partial(simplified, self._flattened(outputs)))

    def _flattened(self, outputs: list[TensorVariable]) -> list[TensorVariable]:
        """Return each of `outputs` broadcast to a vector, with one value per non-missing datum."""
        shape = self._shape if self._mask is None else self._mask.shape
        outputs = [pt.broadcast_to(x, shape) for x in outputs]
        return [x.ravel() if self._mask is None else x[self._mask] for x in outputs]
