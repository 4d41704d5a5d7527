"""Hurdle models that are written as two observed variables: presences, and the amounts present."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_demf.gmrf.solvers.curvature.sets import owners, sets_from
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.mesh.mesh import Mesh


class Hurdle(NamedTuple):
    """The names of a hurdle model's two observed variables, and how their observations pair up.

    `rows` holds, for each positive `amount`, the index of its observation in `presence`.
    """

    presence: str
    amount: str
    rows: np.ndarray

    @property
    def name(self) -> str:
        """The name "{presence}_and_{amount}" of a hurdle model's joint log-likelihood."""
        return "_and_".join(x.removesuffix("_observed") for x in (self.presence, self.amount))

    def together(self, logps: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return a hurdle model's log-densities: each presence flag's, plus its amount's if any.

        `logps` holds each variable's log-densities by name, with the observations on the last axis.
        """
        joint = logps[self.presence].copy()
        joint[..., self.rows] += logps[self.amount]
        return joint


def find_hurdle(model: LatentGaussianModel) -> Hurdle | None:
    """Return the pair of observed variables that make up a hurdle model, if exactly one pair does.

    One must hold zeros and ones, and the other a positive amount for each of the ones or, if the
    first marks absences, for each of the zeros. Amounts that the model places elsewhere than their
    presences are not such a pair. Only one of the two need depend on a latent Gaussian term.
    """
    graph = model.likelihood.graph
    data = {name: graph.flat.example(x) for name, x in graph.flat.observed.items()}
    vectors = {name: x for name, x in data.items() if x.ndim == 1}
    for flag in (1, 0):
        candidates = (
            Hurdle(presence, amount, np.flatnonzero(flags == flag))
            for presence, flags in vectors.items()
            for amount, x in vectors.items()
            if set(np.unique(flags)) == {0, 1} and (flags == flag).sum() == len(x) and (x > 0).all()
            if presence in graph.names or amount in graph.names
        )
        if pairs := [hurdle for hurdle in candidates if _parts_coincide(model, hurdle)]:
            return pairs[0] if len(pairs) == 1 else None
    return None


def _parts_coincide(model: LatentGaussianModel, hurdle: Hurdle) -> bool:
    """Return whether each amount of a `hurdle` is where its presence is, as far as `model` shows.

    Any missing amounts must be the absences, and the boxes around the mesh vertices that the two
    parts depend on must overlap.
    """
    graph, design = model.likelihood.graph, model.design
    presence, amount = (graph.predictors_of(graph.reads[x]) for x in hurdle[:2])
    if (presence.shape[0], amount.shape[0]) != (graph.shapes[hurdle.presence] + hurdle.rows.shape):
        return False
    seen = graph.flat.observed_mask(hurdle.amount)
    if seen is not None and seen.shape == presence.shape[:1] and not seen[hurdle.rows].all():
        return False
    meshes = {i: x.mesh for i, x in enumerate(design.fields) if isinstance(x.mesh, Mesh)}
    if len({mesh.vertices.shape[1] for mesh in meshes.values()}) != 1:
        return True
    (member, _, vertex), places = design.places, np.vstack([x.vertices for x in meshes.values()])
    firsts = np.zeros(len(design.starts), int)
    firsts[list(meshes)] = np.cumsum([0, *(x.size for x in meshes.values())])[:-1]
    own = np.isin(member, list(meshes))
    read = sets_from(design.rows[own], (firsts[member] + vertex)[own], (design.n_rows, len(places)))
    (low, high), (other_low, other_high) = (
        _boxes(x @ read, places) for x in (presence[hurdle.rows], amount)
    )
    return not ((low > other_high) | (other_low > high)).any()


def _boxes(vertices: sparse.csr_array, places: np.ndarray) -> np.ndarray:
    """Return the least and greatest coordinates of the `places` that each row of `vertices` marks.

    The result has the shape (2, row, coordinate), and is NaN for a row that marks none.
    """
    ends = np.full((2, vertices.shape[0], places.shape[1]), np.nan)
    for end, extreme in zip(ends, (np.fmin, np.fmax), strict=True):
        extreme.at(end, owners(vertices), places[vertices.indices])
    return ends
