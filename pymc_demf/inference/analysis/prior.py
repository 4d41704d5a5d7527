"""The latent Gaussian terms' prior and design matrix, as a function of the hyperparameters."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Numeric, Values
from pymc_demf.gmrf.solvers.curvature.coupling import Coupling
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.graphs import FlatModel, gradients, joined, with_safe_switches
from pymc_demf.inference.analysis.linear.entries import Entries
from pymc_demf.inference.analysis.placement import design_blocks, design_entries, sparse_design
from pymc_demf.inference.analysis.roles import Roles
from pymc_demf.inference.analysis.terms import GaussianTerm
from pymc_demf.ops.interpreter.interpreted import Interpreted


class PriorFunction:
    """A function from the hyperparameters' values to the arrays of a `Prior`.

    These are the offset, A and X of the linear predictor η = offset + A u + X b, and the prior
    precisions of u and b. η is the concatenation of all the model's linear predictors, each
    flattened. Arrays that depend on no hyperparameter are computed only once.

    Attributes
    ----------
    design : the sparsity pattern of A, with the likelihood's `coupling` of its rows
    diagonal_precision_varies : whether the hyperparameters change any diagonal prior precision
    """

    def __init__(
        self, flat: FlatModel, roles: Roles, terms: list[GaussianTerm], coupling: Coupling | None
    ) -> None:
        self._inputs = [flat.inputs[name] for name in roles.hyperparameters]
        self.design, a = sparse_design(flat, roles.affine, terms, coupling)
        dense = [term for term in terms if term.is_dense]
        shape = self.design.n_rows, (count := sum(term.size for term in dense))
        graphs, (rows, columns) = _prior_graphs(flat, roles, terms)
        parts = graphs | {"entries": _joined(a.weights)}
        # The shape of each dense matrix whose graph gives only its stored entries, and the flat
        # indices of those entries.
        self._layouts = {"precision": ((count, count), rows * count + columns)}
        if (
            covariates := _constant_matrix(design_blocks(flat, roles.affine, dense), shape)
        ) is None:
            x = design_entries(flat, roles.affine, dense)
            covariates, self._layouts["covariates"] = (
                joined(x.weights),
                (shape, x.rows * count + x.columns),
            )
        parts = _with_means(flat, roles, parts | {"covariates": covariates})
        self._diagonal = Interpreted(self._inputs, [pt.as_tensor(parts["diagonal"])].copy)
        self.diagonal_precision_varies = flat.varies(parts.pop("diagonal"))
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
        adjoints = [pt.dvector() for _ in self._varying]
        self._backward = Interpreted(
            [*adjoints, *self._inputs], partial(self._gradient_graph, adjoints)
        )

    @property
    def entry_indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column indices of the stored entries of the whole design matrix.

        The entries of the fields and sparse random effects precede those of the fixed effects.
        """
        design = self.design
        if "covariates" in self._varying:
            rows, columns = np.unravel_index(*self._layouts["covariates"][::-1])
        else:
            rows, columns = np.nonzero(self._fixed["covariates"])
        return np.append(design.rows, rows), np.append(design.columns, design.n_columns + columns)

    @property
    def design_varies(self) -> bool:
        """Whether any entry of the latent field's design matrix depends on the hyperparameters."""
        return bool(self._in_design)

    def __call__(self, values: Values) -> Prior:
        """Return the offset, design matrix and prior precisions at the hyperparameter `values`."""
        parts = zip(self._varying, self._forward(*values), strict=True)
        return Prior(**self._fixed, **{name: self._dense(name, x) for name, x in parts})

    def entries(self, values: Values) -> np.ndarray:
        """Return the stored entries of the whole design matrix at the hyperparameter `values`.

        The result is one vector, whose rows and columns in the matrix are given by `entry_indices`.
        """
        parts = self._fixed | dict(zip(self._in_design, self._weights(*values), strict=True))
        x = parts["covariates"]
        return np.append(parts["entries"], x if "covariates" in self._varying else x[x != 0])

    def independent_precisions(self, values: Values) -> np.ndarray:
        """Return the prior precisions of the latent Gaussian variables with independent elements.

        The result concatenates the diagonals of their precision matrices, at the hyperparameter
        `values`.
        """
        return self._diagonal(*values)[0]

    def gradient(self, values: Values, adjoint: Prior) -> Values:
        """Back-propagate a scalar's gradient to the hyperparameters, at their `values`.

        `adjoint` holds the scalar's gradient with respect to the latent field's offset, design
        matrix and prior parameters. The result has one array for each hyperparameter.
        """
        adjoints = {name: getattr(adjoint, name).ravel() for name in self._varying}
        adjoints |= {
            name: adjoints[name][at] for name, (_, at) in self._layouts.items() if name in adjoints
        }
        return self._backward(*adjoints.values(), *values)

    def _dense(self, name: str, entries: np.ndarray) -> np.ndarray:
        """Return one of the arrays that define the latent field's prior and design, in dense form.

        `name` says which, such as "offset" or "precision". For a matrix that is computed in
        coordinate format, `entries` is scattered into zeros. Otherwise it is already the array.
        """
        if name not in self._layouts:
            return np.asarray(entries, float)
        shape, places = self._layouts[name]
        return (
            np.bincount(places, entries, shape[0] * shape[1])
            .astype(float, copy=False)
            .reshape(shape)
        )

    def _gradient_graph(self, adjoints: list[TensorVariable]) -> list[TensorVariable]:
        """Return graphs that back-propagate a scalar's gradient to each hyperparameter.

        `adjoints` holds the scalar's symbolic gradient with respect to each array of the latent
        field's prior and design that depends on the hyperparameters.
        """
        pairs = zip(self._varying.values(), adjoints, strict=True)
        total = sum(((x * adjoint_part).sum() for x, adjoint_part in pairs), pt.zeros(()))
        return with_safe_switches(gradients(total, self._inputs))


def _joined(pieces: list[Numeric]) -> Numeric:
    """Concatenate vectors, into a NumPy array if all are NumPy arrays, or else symbolically."""
    constant = all(isinstance(x, np.ndarray) for x in pieces)
    return np.concatenate([np.zeros(0), *pieces]) if constant else joined(pieces)


def _constant_matrix(
    pieces: Iterable[tuple[int, int, Entries]], shape: tuple[int, int]
) -> np.ndarray | None:
    """Return the dense matrix with the given blocks, or None if it depends on a hyperparameter.

    Each of `pieces` is a block's first row, its first column and its entries.
    """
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
    """Return graphs of the offset and prior of the latent Gaussian `terms` of the model `flat`.

    `roles` holds the terms' priors and the linear predictors. The first result has these keys:

    - "offset": the linear predictors, which give the offset once the terms are set to their means.
    - "parameters": the fields' parameters and the sparse random effects' precision entries.
    - "precision": the stored entries of the dense coefficients' precision matrix.
    - "constant": half the log-determinant of the precision of all terms other than fields.
    - "diagonal": the precisions of the terms that have independent elements.

    The second result holds the rows and columns of the "precision" entries, with shape (2, entry).
    """
    parameters, dense, places, diagonal, first = [], [], [np.zeros((2, 0), np.int64)], [], 0
    for term in terms:
        if (prior := roles.terms[term.name]) is None:
            node = flat.nodes[term.name].owner
            batch = term.shape[: -node.op.ndim_supp]
            parameters.append(node.op.field.joined(node.op.dist_params(node), batch, pt))
            continue
        rows, columns, values = prior.precision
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
        dense += [values, values[off]] if len(off) else [values]
        places += [
            first + np.array([rows, columns], np.int64),
            first + np.array([columns[off], rows[off]], np.int64),
        ]
        first += term.size
    parts = {
        "offset": joined(roles.affine.predictors),
        "parameters": joined(parameters),
        "precision": joined(dense),
        "constant": joined(prior.half_log_det for prior in roles.terms.values() if prior).sum(),
        "diagonal": joined(diagonal),
    }
    return parts, np.hstack(places)


def _with_means(flat: FlatModel, roles: Roles, parts: dict[str, Numeric]) -> dict[str, Numeric]:
    """Return the graphs `parts`, with every latent Gaussian variable replaced by its prior mean.

    `roles` lists those variables of the model `flat`, with their priors. The results depend only on
    the hyperparameters. NumPy arrays are passed through unchanged.
    """
    means: dict[TensorVariable, TensorVariable] = {}
    for name, prior in roles.terms.items():
        x, zeros = flat.inputs[name], pt.zeros(flat.shapes[name], "float64")
        mean = zeros if prior is None else graph_replace(prior.mean, means, strict=False)
        means[x] = x.type.filter_variable(pt.specify_shape(mean, flat.shapes[name]))
    graphs = {name: x for name, x in parts.items() if not isinstance(x, np.ndarray)}
    cut = clone_replace(list(graphs.values()), roles.affine.shapes | means)
    return parts | dict(zip(graphs, cut, strict=True))
