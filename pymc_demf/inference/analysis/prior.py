"""The Gaussian terms' prior and their design, as a function of the parameters."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Numeric, Values
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.graphs import FlatModel, gradients, joined
from pymc_demf.inference.analysis.linear.entries import Entries
from pymc_demf.inference.analysis.placement import design_of, matrix_of, pieces_of
from pymc_demf.inference.analysis.roles import Roles
from pymc_demf.inference.analysis.terms import GaussianTerm
from pymc_demf.ops.interpreter.interpreted import Interpreted


class PriorFunction:
    """The parameters' values → a `Prior`. Parts that no parameter changes are computed once.

    η lists all the linear predictors, flattened, one after another.

    Attributes
    ----------
    design : the pattern of A
    places : the row and the column of each entry of [A X]
    """

    def __init__(self, flat: FlatModel, roles: Roles, terms: list[GaussianTerm]) -> None:
        self._inputs = [flat.inputs[name] for name in roles.hyperparameters]
        self.design, a = design_of(flat, roles.affine, terms)
        border = [term for term in terms if term.in_border]
        shape = self.design.n_rows, (count := sum(term.size for term in border))
        graphs, (rows, columns) = _prior_graphs(flat, roles, terms)
        parts = graphs | {"entries": _joined(a.weights)}
        # These are dense, and their graphs give only their stored entries.
        self._layouts = {"precision": ((count, count), rows * count + columns)}
        if (covariates := _constant_matrix(pieces_of(flat, roles.affine, border), shape)) is None:
            x = matrix_of(flat, roles.affine, border)
            covariates, self._layouts["covariates"] = (
                joined(x.weights),
                (shape, x.rows * count + x.columns),
            )
        parts = _with_means(flat, roles, parts | {"covariates": covariates})
        self._spread = Interpreted(self._inputs, [pt.as_tensor(parts["diagonal"])].copy)
        self.spread_varies = flat.varies(parts.pop("diagonal"))
        self._varying = {
            k: x for k, x in parts.items() if not isinstance(x, np.ndarray) and flat.varies(x)
        }
        self._fixed = {
            name: self._dense(name, x if isinstance(x, np.ndarray) else flat.example(x))
            for name, x in parts.items()
            if name not in self._varying
        }
        self._in_design = [name for name in ("entries", "covariates") if name in self._varying]
        self._weights = Interpreted(self._inputs, [self._varying[x] for x in self._in_design].copy)
        self._forward = Interpreted(self._inputs, list(self._varying.values()).copy)
        bars = [pt.dvector() for _ in self._varying]
        self._backward = Interpreted([*bars, *self._inputs], partial(self._gradient_graph, bars))

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        design = self.design
        if "covariates" in self._varying:
            rows, columns = np.unravel_index(*self._layouts["covariates"][::-1])
        else:
            rows, columns = np.nonzero(self._fixed["covariates"])
        return np.append(design.rows, rows), np.append(design.columns, design.n_columns + columns)

    @property
    def design_varies(self) -> bool:
        """Whether the parameters change the entries of A or X."""
        return bool(self._in_design)

    def __call__(self, values: Values) -> Prior:
        parts = zip(self._varying, self._forward(*values), strict=True)
        return Prior(**self._fixed, **{name: self._dense(name, x) for name, x in parts})

    def weights(self, values: Values) -> np.ndarray:
        """The entries of [A X], at `places`."""
        parts = self._fixed | dict(zip(self._in_design, self._weights(*values), strict=True))
        x = parts["covariates"]
        return np.append(parts["entries"], x if "covariates" in self._varying else x[x != 0])

    def independent_precisions(self, values: Values) -> np.ndarray:
        """Those of all the values of the terms that are `independent`."""
        return self._spread(*values)[0]

    def gradient(self, values: Values, adjoint: Prior) -> Values:
        """The derivatives in the parameters, from those in each part of the `Prior`."""
        bars = {name: getattr(adjoint, name).ravel() for name in self._varying}
        bars |= {name: bars[name][at] for name, (_, at) in self._layouts.items() if name in bars}
        return self._backward(*bars.values(), *values)

    def _dense(self, name: str, entries: np.ndarray) -> np.ndarray:
        if name not in self._layouts:
            return np.asarray(entries, float)
        shape, places = self._layouts[name]
        return (
            np.bincount(places, entries, shape[0] * shape[1])
            .astype(float, copy=False)
            .reshape(shape)
        )

    def _gradient_graph(self, bars: list[TensorVariable]) -> list[TensorVariable]:
        pairs = zip(self._varying.values(), bars, strict=True)
        return gradients(sum(((x * bar).sum() for x, bar in pairs), pt.zeros(())), self._inputs)


def _joined(pieces: list[Numeric]) -> Numeric:
    constant = all(isinstance(x, np.ndarray) for x in pieces)
    return np.concatenate([np.zeros(0), *pieces]) if constant else joined(pieces)


def _constant_matrix(
    pieces: Iterable[tuple[int, int, Entries]], shape: tuple[int, int]
) -> np.ndarray | None:
    """The dense matrix of these pieces, or None if a parameter changes it."""
    matrix = np.zeros(shape)
    for row, column, entries in pieces:
        if entries.weights.symbols is not None:
            return None
        np.add.at(
            matrix.ravel()[row * shape[1] + column :],
            entries.rows * shape[1] + entries.columns,
            entries.weights.numbers,
        )
    return matrix


def _prior_graphs(
    flat: FlatModel, roles: Roles, terms: list[GaussianTerm]
) -> tuple[dict[str, Numeric], np.ndarray]:
    """The parts of the `Prior` but A and X, and the rows and columns of the entries of τ."""
    parameters, border, places, diagonal, first = [], [], [np.zeros((2, 0), np.int64)], [], 0
    for term in terms:
        if (law := roles.terms[term.name]) is None:
            node = flat.nodes[term.name].owner
            batch = term.shape[: -node.op.ndim_supp]
            parameters.append(node.op.field.joined(node.op.dist_params(node), batch, pt))
            continue
        rows, columns, values = law.precision
        if term.independent:
            diagonal.append(pt.zeros(term.size, "float64")[rows].inc(values))
        if effects := term.effects:
            keys = effects.rows * term.size + effects.columns
            slots = np.searchsorted(keys, rows * np.int64(term.size) + columns)
            in_place = np.array_equal(slots, np.arange(len(keys)))
            parameters.append(
                values if in_place else pt.zeros(len(keys), "float64")[slots].inc(values)
            )
            continue
        off = np.flatnonzero(rows != columns)
        border += [values, values[off]] if len(off) else [values]
        places += [
            first + np.array([rows, columns], np.int64),
            first + np.array([columns[off], rows[off]], np.int64),
        ]
        first += term.size
    parts = {
        "offset": joined(roles.affine.predictors),
        "parameters": joined(parameters),
        "precision": joined(border),
        "constant": joined(law.half_log_det for law in roles.terms.values() if law).sum(),
        "diagonal": joined(diagonal),
    }
    return parts, np.hstack(places)


def _with_means(flat: FlatModel, roles: Roles, parts: dict[str, Numeric]) -> dict[str, Numeric]:
    """The same, with every term at its prior mean."""
    means: dict[TensorVariable, TensorVariable] = {}
    for name, law in roles.terms.items():
        x, zeros = flat.inputs[name], pt.zeros(flat.shapes[name], "float64")
        mean = zeros if law is None else graph_replace(law.mean, means, strict=False)
        means[x] = x.type.filter_variable(pt.specify_shape(mean, flat.shapes[name]))
    graphs = {name: x for name, x in parts.items() if not isinstance(x, np.ndarray)}
    cut = clone_replace(list(graphs.values()), roles.affine.shapes | means)
    return parts | dict(zip(graphs, cut, strict=True))
