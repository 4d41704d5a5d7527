"""The Gaussian terms' prior and their design, as a function of the parameters."""

from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Numeric, Values
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.graphs import FlatModel, gradients, inputs_behind, joined
from pymc_demf.inference.analysis.roles import Roles
from pymc_demf.inference.analysis.terms import GaussianTerm, prior_of
from pymc_demf.ops.interpret import Interpreted, simplified


class PriorFunction:
    """The parameters' values → a `Prior`. Parts that no parameter changes are computed once.

    η lists all the linear predictors, flattened, one after another. `design` is the pattern of the
    fields' matrix A.
    """

    def __init__(self, flat: FlatModel, roles: Roles) -> None:
        self._inputs = [flat.inputs[name] for name in roles.parameters]
        fields = [term for term in roles.terms if term.field]
        coefficients = [term for term in roles.terms if not term.field]
        n_rows = sum(np.size(flat.example(x)) for x in roles.affine.predictors)
        rows, columns, entries = _matrix(flat, roles, fields)
        self.design = Design(
            tuple(x for term in fields for x in term.fields), n_rows, rows, columns
        )

        rows, columns, covariates = _matrix(flat, roles, coefficients)
        self._border_shape = n_rows, sum(term.size for term in coefficients)
        self._border_places = rows * self._border_shape[1] + columns
        parts, self._means = _prior_graphs(flat, roles, entries, covariates)

        self._varying: dict[str, TensorVariable] = {}
        self._fixed: dict[str, np.ndarray] = {}
        for name, part in parts.items():
            if isinstance(part, np.ndarray):
                self._fixed[name] = part
            elif inputs_behind([part], self._inputs):
                self._varying[name] = part
            else:
                [self._fixed[name]] = Interpreted([], [part].copy)()
        if "covariates" in self._fixed:
            self._fixed["covariates"] = self._dense(self._fixed["covariates"])
            del self._border_places
        self._forward = Interpreted(self._inputs, [*self._varying.values(), self._means].copy)
        bars = [pt.dvector() for _ in self._varying]
        self._backward = Interpreted([*bars, *self._inputs], partial(self._gradient_graph, bars))

    @property
    def design_varies(self) -> bool:
        """Whether the parameters change the entries of A or X."""
        return "entries" in self._varying or "covariates" in self._varying

    def __call__(self, values: Values) -> Prior:
        parts = dict(zip(self._varying, self._forward(*values), strict=False))
        if "covariates" in parts:
            parts["covariates"] = self._dense(parts["covariates"])
        return Prior(**self._fixed, **parts)

    def coefficient_means(self, values: Values) -> np.ndarray:
        """The coefficients' prior means, which a `Prior` has moved into its offset."""
        return self._forward(*values)[-1]

    def gradient(self, values: Values, adjoint: Prior) -> Values:
        """The derivatives in the parameters, from those in each part of the `Prior`."""
        bars = {name: getattr(adjoint, name).ravel() for name in self._varying}
        if "covariates" in bars:
            bars["covariates"] = bars["covariates"][self._border_places]
        return self._backward(*bars.values(), *values)

    def _dense(self, covariates: np.ndarray) -> np.ndarray:
        """X, from its stored entries."""
        n_rows, n_columns = self._border_shape
        sums = np.bincount(self._border_places, covariates, n_rows * n_columns)
        return sums.astype(float, copy=False).reshape(n_rows, n_columns)

    def _gradient_graph(self, bars: list[TensorVariable]) -> list[TensorVariable]:
        pairs = zip(self._varying.values(), bars, strict=True)
        return gradients(sum(((x * bar).sum() for x, bar in pairs), pt.zeros(())), self._inputs)


def _matrix(
    flat: FlatModel, roles: Roles, terms: list[GaussianTerm]
) -> tuple[np.ndarray, np.ndarray, Numeric]:
    """The rows, columns and weights of the matrix from these terms, side by side, to η."""
    sizes = [term.size for term in terms]
    first_columns = dict(zip([term.name for term in terms], np.cumsum([0, *sizes]), strict=False))
    rows, columns, weights, first_row = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [], 0
    for predictor in roles.affine.predictors:
        for entries in roles.affine.forms[predictor]:
            if entries.source in first_columns:
                rows.append(entries.rows + first_row)
                columns.append(entries.columns + first_columns[entries.source])
                weights.append(entries.weights)
        first_row += np.size(flat.example(predictor))
    constant = all(isinstance(x, np.ndarray) for x in weights)
    stacked = np.concatenate([np.zeros(0), *weights]) if constant else joined(weights)
    return np.concatenate(rows), np.concatenate(columns), stacked


def _prior_graphs(
    flat: FlatModel, roles: Roles, entries: Numeric, covariates: Numeric
) -> tuple[dict[str, Numeric], TensorVariable]:
    """Each part of the `Prior` as a vector, and the coefficients' means."""
    priors = {term: prior_of(flat, term) for term in roles.terms}
    means = {
        flat.inputs[term.name]: pt.specify_shape(prior.mean, flat.inputs[term.name].type.shape)
        for term, prior in priors.items()
    }
    parts = {
        "offset": joined(clone_replace(roles.affine.predictors, means)),
        "parameters": joined(prior.precision for term, prior in priors.items() if term.field),
        "entries": entries,
        "covariates": covariates,
        "precisions": joined(prior.precision for term, prior in priors.items() if not term.field),
    }
    graphs = {name: x for name, x in parts.items() if not isinstance(x, np.ndarray)}
    simple = simplified(clone_replace(list(graphs.values()), roles.affine.shapes | means))
    coefficient_means = joined(means[flat.inputs[term.name]] for term in priors if not term.field)
    return parts | dict(zip(graphs, simple, strict=True)), coefficient_means
