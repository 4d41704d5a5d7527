"""A model's observations as one vector, with the linear predictors that each of them depends on."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_demf.checking.hurdles import Hurdle, find_hurdle
from pymc_demf.gmrf.laplace.batches import Batch, batches_of
from pymc_demf.gmrf.solvers.curvature.sets import owners, sets_from, sizes, split
from pymc_demf.inference.analysis.description import LatentGaussianModel
from pymc_demf.inference.analysis.likelihood.observed import observed_data
from pymc_demf.inference.analysis.likelihood.structure import MAX_JOINED


@dataclass(frozen=True, eq=False)
class Observations:
    """The observations of all a model's observed variables, concatenated in the model's order.

    An observation is one element of a variable's log-density. It depends on a few *arguments*,
    which are linear predictors or long sums of functions of them.
    """

    model: LatentGaussianModel  # able to give the joint posterior of each observation's arguments
    positions: dict[str, np.ndarray]  # by name, each observation's index, in the density's shape
    own_reads: sparse.csr_array  # (observation, argument): what each one's density depends on
    hurdle: Hurdle | None
    pairs: np.ndarray  # (pair, 2): each presence and amount of a hurdle whose parts are dependent
    reads: sparse.csr_array  # as `own_reads`, but both of a pair have the arguments of both
    parts: np.ndarray | None  # a label for each argument; different ones are independent

    @classmethod
    def of(cls, model: LatentGaussianModel) -> "Observations":
        """Return the observations of `model`, or raise ValueError if they cannot be told apart."""
        graph, positions, count = model.likelihood.graph, {}, 0
        for name in observed_data(graph).keys() - graph.term_slices.keys():
            raise ValueError(
                f"One log-density of {graph.flat.display_name(name)!r} adds up more than "
                f"{MAX_JOINED} linear predictors, so it has no single observations to leave out or "
                "to score. Let its `logp` return one value for each observation."
            )
        for name in graph.flat.observed:
            size = prod(graph.shapes[name])
            positions[name] = np.arange(count, count := count + size).reshape(graph.shapes[name])
        reads = own = sparse.vstack([graph.reads[name] for name in positions], format="csr")
        hurdle, pairs, parts = find_hurdle(model), np.zeros((0, 2), int), None
        if hurdle or sizes(own).max(initial=0) > 1:
            parts = _independent_parts(model, with_coefficients=True)
        if hurdle and parts is not None:
            both = positions[hurdle.presence][hurdle.rows], positions[hurdle.amount]
            if np.intersect1d(*(parts[own[x].indices] for x in both)).size:
                pairs = np.column_stack(both)
                reads = own + sets_from(pairs.ravel(), pairs[:, ::-1].ravel(), (count, count)) @ own
        if sizes(reads).max(initial=0) > 1:
            # Fields that share only fixed effects can still be factorised separately.
            sets = split(reads, _independent_parts(model, with_coefficients=False))[0]
            model = model.with_joint(sets[sizes(sets) > 1]) if (sizes(sets) > 1).any() else model
        return cls(model, positions, own, hurdle, pairs, reads.sorted_indices(), parts)

    def __len__(self) -> int:
        return self.reads.shape[0]

    @cached_property
    def arguments(self) -> np.ndarray:
        """Each observation's arguments, as (observation, slot), padded with −1."""
        rows, reads = owners(self.reads), self.reads
        table = np.full((len(self), sizes(reads).max(initial=1)), -1)
        table[rows, np.arange(reads.nnz) - reads.indptr[rows]] = reads.indices
        return table

    @cached_property
    def only_argument(self) -> np.ndarray:
        """The argument of each observation that depends on exactly one, and otherwise −1."""
        found, single = np.full(len(self), -1), sizes(self.own_reads) == 1
        found[single] = self.own_reads[single].indices
        return found

    @cached_property
    def batches(self) -> list[Batch]:
        """The batches in which the observations are integrated over one and the same posterior."""
        return batches_of(self.reads, self.parts)

    @cached_property
    def disjoint_batches(self) -> list[Batch]:
        """The batches in which each observation is integrated over a distribution of its own."""
        return batches_of(self.reads, self.parts, may_share=False)

    def slots(self, batch: Batch) -> np.ndarray:
        """Return the slot in `arguments` of each of a batch's arguments."""
        return (self.arguments[batch.densities, None] == batch.arguments[..., None]).argmax(axis=2)

    def split(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Split the last axis of `vector`, over all observations, by observed variable.

        Return a view for each variable's name, in the shape of that variable's log-density.
        """
        ends = np.cumsum([x.size for x in self.positions.values()])
        parts = zip(self.positions.items(), np.split(vector, ends, -1), strict=False)
        return {name: part.reshape(vector.shape[:-1] + x.shape) for (name, x), part in parts}


def _independent_parts(model: LatentGaussianModel, with_coefficients: bool) -> np.ndarray:
    """Label the likelihood's arguments, so that those with different labels are independent.

    That is in the posterior given the hyperparameters, and also given the fixed effects unless
    `with_coefficients` is true.
    """
    design, coupling = model.design, model.likelihood.coupling
    count = coupling.n_arguments if coupling else model.n_rows
    # The graph links each argument to the latent terms, blocks and sums that it belongs to.
    links = [sets_from(design.places[0], design.rows, (len(design.starts), count))]
    if with_coefficients and model.coefficients:
        rows, columns = (x[len(design.rows) :] for x in model.prior.entry_indices)
        sizes = [term.size for term in model.coefficients]
        firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)
        alone = np.repeat([term.independent for term in model.coefficients], sizes)
        owner = np.where(alone, np.arange(len(alone)), firsts)[columns - design.n_columns]
        links.append(sets_from(owner, rows, (len(alone), count)))
    if coupling:
        sums = sparse.hstack([coupling.sums, sparse.eye_array(count - model.n_rows, dtype=bool)])
        links += [coupling.nonlinear, sums]
    joined = sparse.vstack(links)
    graph = sparse.block_array([[None, joined.T], [joined, None]], format="csr")
    return connected_components(graph, directed=False)[1][:count].astype(np.int64)
