"""The kinds of Gaussian variable that can be integrated out. Each is one entry of `_KINDS`."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.model.variable import FieldRV


@dataclass(frozen=True)
class GaussianTerm:
    """A Gaussian variable that enters the linear predictors linearly.

    Its precision is that of one `field` or a batch of them, or else diagonal: it is then a set of
    coefficients.
    """

    name: str
    shape: tuple[int, ...]
    field: Field | None

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def fields(self) -> list[Field]:
        """The field, once for each member of the batch."""
        return [] if self.field is None else [self.field] * (self.size // self.field.size)


class TermPrior(NamedTuple):
    """A term's prior, as graphs of the model's parameters."""

    mean: TensorVariable  # of the term's shape
    precision: TensorVariable  # the joined parameters of its fields, or the diagonal


def _field_prior(node: Apply, shape: tuple[int, ...]) -> TermPrior:
    batch = shape[: -node.op.ndim_supp]
    return TermPrior(pt.zeros(shape), node.op.field.joined(node.op.dist_params(node), batch, pt))


def _normal_prior(node: Apply, shape: tuple[int, ...]) -> TermPrior:
    mean, sd = (pt.broadcast_to(x.astype("float64"), shape) for x in node.op.dist_params(node))
    return TermPrior(mean, pt.switch(sd > 0, sd**-2, np.nan))


_KINDS: dict[type, Callable[[Apply, tuple[int, ...]], TermPrior]] = {
    FieldRV: _field_prior,
    NormalRV: _normal_prior,
}


def is_gaussian(model: pm.Model, name: str) -> bool:
    """Whether this free variable is of a known kind, with no transform that bounds it."""
    kind = type(model[name].owner.op)
    return kind in _KINDS and (kind is FieldRV or model.rvs_to_transforms[model[name]] is None)


def term_of(flat: FlatModel, name: str) -> GaussianTerm:
    """The description of a variable that `is_gaussian`."""
    return GaussianTerm(name, flat.shapes[name], getattr(flat.nodes[name].owner.op, "field", None))


def prior_of(flat: FlatModel, term: GaussianTerm) -> TermPrior:
    """The term's prior, by the entry for its kind."""
    node = flat.nodes[term.name].owner
    return _KINDS[type(node.op)](node, term.shape)


def split_by_term(terms: list[GaussianTerm], columns: np.ndarray) -> dict[str, np.ndarray]:
    """Each term's draws (draw, *shape), from columns that hold the terms one after another."""
    parts = np.split(columns, np.cumsum([term.size for term in terms], dtype=int))
    return {
        term.name: part.T.reshape(-1, *term.shape) for term, part in zip(terms, parts, strict=False)
    }


def element_name(terms: list[GaussianTerm], column: int) -> str:
    """Such as "level[2]", for a column among these terms side by side."""
    for term in terms:
        if column < term.size:
            index = ", ".join(map(str, np.unravel_index(column, term.shape)))
            return f"{term.name}[{index}]" if index else term.name
        column -= term.size
    raise IndexError(column)
