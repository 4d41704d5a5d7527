"""The Gaussian variables that are integrated out, and where their values lie."""

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.solvers.interface import Effects


@dataclass(frozen=True, eq=False)
class GaussianTerm:
    """A variable x = mean + basis @ z that enters the linear predictors linearly.

    The solvers see z, which has mean zero. It is one `field` or a batch of them; or `effects` in
    the fields' sparse system; or else coefficients in its dense border.
    """

    name: str
    shape: tuple[int, ...]
    field: Field | None = None
    basis: sparse.csr_array | None = None
    effects: Effects | None = None
    independent: bool = False  # whether z's precision is diagonal

    @property
    def size(self) -> int:
        """The length of z."""
        return prod(self.shape) if self.basis is None else self.basis.shape[1]

    @property
    def fields(self) -> list[Field]:
        """The field, once for each member of the batch."""
        return [] if self.field is None else [self.field] * (self.size // self.field.size)

    @property
    def in_border(self) -> bool:
        return self.field is None and self.effects is None


def split_by_term(terms: list[GaussianTerm], z: np.ndarray) -> dict[str, np.ndarray]:
    """Each term less its mean, as (draw, *shape), from rows that hold the terms' z in turn."""
    parts = np.split(z, np.cumsum([term.size for term in terms], dtype=int), axis=1)
    return {
        term.name: (part if term.basis is None else part @ term.basis.T).reshape(
            len(z), *term.shape
        )
        for term, part in zip(terms, parts, strict=False)
    }


def element_name(terms: list[GaussianTerm], z: np.ndarray) -> str:
    """Such as "level[2]", for the element that this change of the terms' z moves most."""
    moved = split_by_term(terms, z[None])
    name = max(moved, key=lambda name: np.abs(moved[name]).max())
    index = np.unravel_index(np.abs(moved[name]).argmax(), moved[name].shape)[1:]
    return f"{name}[{', '.join(map(str, index))}]" if index else name
