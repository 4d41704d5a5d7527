"""A model as functions: its latent Gaussian prior, and its likelihood row by row."""

from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_demf.gmrf.laplace.mode import Mode, Rows
from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.solvers.interface import Design
from pymc_demf.gmrf.solvers.posterior import Prior
from pymc_demf.inference.analysis.affine import Terms
from pymc_demf.inference.analysis.graphs import inputs_behind
from pymc_demf.inference.analysis.roles import Roles
from pymc_demf.ops.interpret import Interpreted, simplified

Values = list[np.ndarray]


def gradients(cost: Any, inputs: list[Any]) -> list[Any]:
    """The gradient of the stabilised cost in each input: zeros for discrete or unused ones."""
    real = [x for x in inputs if x.dtype.startswith("float")]
    found = pytensor.grad(simplified([cost])[0], real, disconnected_inputs="ignore")
    by_input = dict(zip(real, found, strict=True))
    return [by_input.get(x, pt.zeros(x.shape)).astype("float64") for x in inputs]


def _joined(parts: list[Any]) -> Any:
    return pt.concatenate([pt.zeros(0), *(pt.as_tensor(part).ravel() for part in parts)])


class Integrand:
    """Everything as a function of the values of `roles.parameters`.

    η lists all the linear predictors, flattened, one after another.
    """

    def __init__(self, roles: Roles) -> None:
        self.roles, flat = roles, roles.flat
        self.inputs = [flat.inputs[name] for name in roles.parameters]
        shapes = [np.shape(flat.example(x)) for x in roles.analysis.predictors]
        self.row_starts = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
        self.starts: dict[str, int] = {}
        self._parts, self._fixed = {}, {}
        for name, part in self._build_prior().items():
            if isinstance(part, np.ndarray):
                self._fixed[name] = part
            elif inputs_behind([part], self.inputs):
                self._parts[name] = part
            else:
                [self._fixed[name]] = Interpreted([], [part].copy)()
        if "covariates" in self._fixed:
            self._fixed["covariates"] = self._dense(self._fixed["covariates"])
            del self._border
        self._prior = Interpreted(self.inputs, self._prior_graph)

        self.eta = eta = pt.tensor("eta", dtype="float64", shape=(self.design.n_rows,))
        self._cuts = {
            x: pt.specify_shape(eta[start:stop].reshape(shape), x.type.shape)
            for x, shape, start, stop in zip(
                roles.analysis.predictors,
                shapes,
                self.row_starts,
                self.row_starts[1:],
                strict=False,
            )
        }
        self._rows = Interpreted([eta, *self.inputs], self._derivatives)
        self._direct = bool(inputs_behind(self._logps(roles.terms), self.inputs))
        extra = [pt.dvector("variances"), pt.dvector("shift")]
        self._rows_adjoint = Interpreted(
            [eta, *extra, *self.inputs], partial(self._surrogate_gradient, *extra)
        )
        bars = [pt.dvector() for _ in self._parts]
        self._prior_adjoint = Interpreted(
            [*bars, *self.inputs], partial(self._prior_gradient, bars)
        )
        self.observed = list(flat.observed)
        self.pointwise = Interpreted([eta, *self.inputs], partial(self._logps, self.observed))

    def _build_prior(self) -> dict[str, Any]:
        """The parts of the prior as vectors, with one number for each stored entry of A and X."""
        roles, flat = self.roles, self.roles.flat
        fields: list[Field] = []
        parameters, means, precisions = [], {}, []
        for name in roles.latents:
            node, shape = flat.nodes[name].owner, flat.shapes[name]
            arguments = node.op.dist_params(node)
            if name in roles.fields:
                self.starts[name] = sum(field.size for field in fields)
                batch = shape[: -node.op.ndim_supp]
                fields += [node.op.field] * np.prod(batch, dtype=int)
                parameters.append(node.op.field.joined(arguments, batch, pt))
                mean = pt.zeros(shape)
            else:
                self.starts[name] = sum(
                    np.prod(flat.shapes[n], dtype=int) for n in self._before(name)
                )
                mean, sd = (pt.broadcast_to(x.astype("float64"), shape) for x in arguments)
                precisions.append(pt.switch(sd > 0, sd**-2, np.nan))
            means[flat.inputs[name]] = pt.specify_shape(mean, flat.inputs[name].type.shape)
        self._means = _joined([means[flat.inputs[name]] for name in roles.coefficients])

        pieces = [
            (terms, start, self.starts[terms.source])
            for x, start in zip(roles.analysis.predictors, self.row_starts, strict=False)
            for terms in roles.analysis.forms[x]
        ]
        (rows, columns, entries), (border_rows, border_columns, covariates) = (
            _stack([piece for piece in pieces if piece[0].source in names])
            for names in (roles.fields, roles.coefficients)
        )
        self.design = Design(tuple(fields), int(self.row_starts[-1]), rows, columns)
        self.n_coefficients = sum(int(np.prod(flat.shapes[name])) for name in roles.coefficients)
        self._border = border_rows * self.n_coefficients + border_columns
        offset = _joined(clone_replace(roles.analysis.predictors, means))
        parts = Prior(offset, _joined(parameters), entries, covariates, _joined(precisions))
        graphs = {k: x for k, x in parts._asdict().items() if not isinstance(x, np.ndarray)}
        found = simplified(clone_replace(list(graphs.values()), roles.analysis.shapes | means))
        return parts._asdict() | dict(zip(graphs, found, strict=True))

    def _dense(self, covariates: np.ndarray) -> np.ndarray:
        shape = self.design.n_rows, self.n_coefficients
        sums = np.bincount(self._border, covariates, shape[0] * shape[1])
        return sums.astype(float, copy=False).reshape(shape)

    def _before(self, name: str) -> list[str]:
        return self.roles.coefficients[: self.roles.coefficients.index(name)]

    def _prior_graph(self) -> list[Any]:
        return [*self._parts.values(), self._means]

    def _prior_gradient(self, bars: list[Any]) -> list[Any]:
        pairs = zip(self._parts.values(), bars, strict=True)
        return gradients(sum(((x * bar).sum() for x, bar in pairs), pt.zeros(())), self.inputs)

    def nodes(self, names: list[str]) -> list[Any]:
        """These variables as expressions of `eta` and the `inputs`."""
        nodes = [self.roles.flat.nodes[name] for name in names]
        return clone_replace(nodes, self.roles.analysis.shapes | self._cuts)

    def _logps(self, names: list[str]) -> list[Any]:
        return list(map(self.roles.flat.logp, names, self.nodes(names)))

    def _derivatives(self) -> list[Any]:
        """ℓ and three derivatives. Rows do not interact, so the gradient of a sum gives each."""
        found = [pt.add(*(logp.sum() for logp in self._logps(self.roles.terms)))]
        for _ in range(3):
            found += gradients(found[-1].sum(), [self.eta])
        return found

    def _surrogate_gradient(self, variances: Any, shift: Any) -> list[Any]:
        """Where parameters enter ℓ directly, the gradient is that of Σ ℓ + vℓ″/2 + (A w) ℓ′."""
        total, slope, second, _ = self._derivatives()
        return gradients(total + (variances * second / 2 + shift * slope).sum(), self.inputs)

    def prior(self, values: Values) -> Prior:
        parts = dict(zip(self._parts, self._prior(*values), strict=False))
        if "covariates" in parts:
            parts["covariates"] = self._dense(parts["covariates"])
        return Prior(**self._fixed, **parts)

    def coefficient_means(self, values: Values) -> np.ndarray:
        return self._prior(*values)[-1]

    def rows(self, values: Values, eta: np.ndarray) -> Rows:
        total, slope, second, third = self._rows(eta, *values)
        return Rows(float(total), slope, -second, third)

    def gradient(self, values: Values, mode: Mode) -> Values:
        """The derivative of `mode.value` in each parameter."""
        adjoint = mode.adjoint(with_design="entries" in self._parts or "covariates" in self._parts)
        bars = {name: getattr(adjoint, name).ravel() for name in self._parts}
        if "covariates" in bars:
            bars["covariates"] = bars["covariates"][self._border]
        found = self._prior_adjoint(*bars.values(), *values)
        if not self._direct:
            return found
        shift = mode.mode_and_shift.rows[:, 1]
        direct = self._rows_adjoint(mode.eta, mode.posterior.variances, shift, *values)
        return [np.asarray(one + other) for one, other in zip(found, direct, strict=True)]

    def interacting(self, values: Values) -> str | None:
        """An observed variable or Potential in which rows of η interact, if there is one.

        Without interaction the Hessian is diagonal, so H v = v · H 1 for a random v.
        """
        rng, offset = np.random.default_rng(0), self.prior(values).offset
        v = rng.uniform(1, 2, len(offset))
        eta = offset + 0.1 * rng.random(len(offset)) * (np.abs(offset) + 1)
        for name, logp in zip(self.roles.terms, self._logps(self.roles.terms), strict=True):
            [slope] = gradients(logp.sum(), [self.eta])
            products = [gradients((slope * x).sum(), [self.eta])[0] for x in (v, np.ones(len(v)))]
            mixed, plain = Interpreted([self.eta, *self.inputs], products.copy)(eta, *values)
            finite = np.isfinite(mixed + plain)
            if (
                np.abs(mixed - v * plain)[finite] > 1e-6 * np.abs(mixed[finite]).max(initial=0)
            ).any():
                return name
        return None


def _stack(pieces: list[tuple[Terms, int, int]]) -> tuple[np.ndarray, np.ndarray, Any]:
    """The entries of one matrix, from blocks and their first rows and columns."""
    none, weights = np.zeros(0, np.int64), [terms.weights for terms, *_ in pieces]
    rows = np.concatenate([none, *(terms.rows + start for terms, start, _ in pieces)])
    columns = np.concatenate([none, *(terms.columns + start for terms, _, start in pieces)])
    if all(isinstance(x, np.ndarray) for x in weights):
        return rows, columns, np.concatenate([np.zeros(0), *weights])
    return rows, columns, _joined(weights)
