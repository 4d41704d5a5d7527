"""Assignment of each latent Gaussian term to the sparse design matrix A or the dense one, X.

The terms of A are factorised together with the fields. Those of X are treated as fixed effects, and
form the dense block of the arrowhead posterior precision.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.solvers.curvature.coupling import Coupling
from pymc_demf.gmrf.solvers.groups import Unsolvable, cost_of, split_groups
from pymc_demf.gmrf.solvers.interface import Design, Effects
from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.linear.affine import AffineForms
from pymc_demf.inference.analysis.linear.entries import Entries, Weights
from pymc_demf.inference.analysis.roles import Roles
from pymc_demf.inference.analysis.terms import GaussianTerm

# A term with at most this many values is always treated as dense coefficients, because only those
# are examined for the skewness that complete separation causes.
_MAX_ALWAYS_DENSE = 40


class DesignEntries(NamedTuple):
    """The design matrix of some latent Gaussian terms, in coordinate format.

    Its rows are the elements of η, and its columns are the terms' latent values in order.
    """

    rows: np.ndarray
    columns: np.ndarray
    weights: list[Numeric]  # the entries' values, with one vector for each block


def design_blocks(
    flat: FlatModel, affine: AffineForms, terms: list[GaussianTerm]
) -> Iterator[tuple[int, int, Entries]]:
    """Yield each block of the design matrix, as (first row, first column, sparse entries).

    A block links one of the latent Gaussian `terms` to one linear predictor of the model `flat`.
    `affine` holds the predictors and their Jacobians. Blocks that overlap are to be summed.
    """
    sizes, first_row = [term.size for term in terms], 0
    first_columns = dict(zip([term.name for term in terms], np.cumsum([0, *sizes]), strict=False))
    for predictor in affine.predictors:
        for entries in affine.forms[predictor]:
            if entries.source in first_columns:
                yield first_row, first_columns[entries.source], entries
        first_row += np.size(flat.example(predictor))


def design_entries(
    flat: FlatModel, affine: AffineForms, terms: list[GaussianTerm]
) -> DesignEntries:
    """Return the design matrix of the latent Gaussian `terms`, as (rows, columns, values).

    Its rows are the concatenated linear predictors of the model `flat`. `affine` holds those
    predictors and their Jacobians. The values are a list of vectors, to be concatenated.
    """
    pieces, none = list(design_blocks(flat, affine, terms)), np.zeros(0, np.int64)
    return DesignEntries(
        np.concatenate([none, *(first + entries.rows for first, _, entries in pieces)]),
        np.concatenate([none, *(first + entries.columns for _, first, entries in pieces)]),
        [entries.weights.value for *_, entries in pieces],
    )


def sparse_design(
    flat: FlatModel, affine: AffineForms, terms: list[GaussianTerm], coupling: Coupling | None
) -> tuple[Design, DesignEntries]:
    """Return the pattern and the entries of the design matrix of the fields and random effects.

    The latent Gaussian `terms` that are marked as dense, such as fixed effects, are left out.
    `affine` holds the linear predictors of the model `flat` and their Jacobians, and `coupling`
    says which of them the likelihood joins.
    """
    matrix = design_entries(flat, affine, [term for term in terms if not term.is_dense])
    fields = tuple(field for term in terms for field in term.fields)
    effects = tuple(term.effects for term in terms if term.effects)
    n_rows = sum(np.size(flat.example(x)) for x in affine.predictors)
    design = Design(fields, n_rows, matrix.rows, matrix.columns, effects, coupling=coupling)
    if coupling is None and design.reach > 2:
        blocks = design_blocks(flat, affine, [term for term in terms if not term.is_dense])
        design = replace(
            design, example=_fixed_proportions(design, [x.weights for *_, x in blocks])
        )
    return design, matrix


def _fixed_proportions(design: Design, blocks: list[Weights]) -> np.ndarray | None:
    """Return values in proportion to the design matrix's entries, within each field and row.

    `blocks` holds the entries in order. Return None if the hyperparameters may change those
    proportions, which is so unless the entries are constants times one and the same factor.
    """
    firsts: dict[TensorVariable | None, int] = {}
    factors, count = [], 0
    for weights in blocks:
        slots = np.zeros(len(weights.numbers), int) if weights.slots is None else weights.slots
        factors.append(firsts.setdefault(weights.symbols, count) + slots)
        count += slots.max(initial=0) + 1
    factor = np.concatenate(factors)
    keys = design.rows * len(design.starts) + design.places[0]
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    fixed = (factor == factor[first][places])[design.has_time].all()
    return np.concatenate([weights.numbers for weights in blocks]) if fixed else None


def place_terms(flat: FlatModel, roles: Roles, coupling: Coupling | None) -> list[GaussianTerm]:
    """Decide which latent Gaussian variables of the model `flat` to treat as sparse or dense.

    `roles` lists the variables and their priors. They are returned in the order: fields, sparse
    random effects, dense coefficients. Of the non-field variables with over `_MAX_ALWAYS_DENSE`
    values, the largest are made sparse, as many as minimises the solvers' estimated flop count.
    That depends on `coupling`, which says which linear predictors the likelihood joins.
    """
    fields, others, as_effects = [], [], {}
    for name, prior in roles.terms.items():
        if prior is None:
            fields.append(GaussianTerm(name, flat.shapes[name], flat.nodes[name].owner.op.field))
            continue
        rows, columns, _ = prior.precision
        term = GaussianTerm(
            name, flat.shapes[name], None, prior.basis, None, bool((rows == columns).all())
        )
        others.append(term)
        if term.size > _MAX_ALWAYS_DENSE:
            places = np.unique(
                np.append(
                    rows * np.int64(term.size) + columns, np.arange(term.size) * (term.size + 1)
                )
            )
            as_effects[term] = replace(
                term, effects=Effects(term.size, *np.divmod(places, term.size))
            )
    large = sorted(as_effects, key=lambda term: -term.size)
    candidates = [
        [
            *fields,
            *(as_effects[x] for x in large[:count][::-1]),
            *(x for x in others if x not in large[:count]),
        ]
        for count in range(len(large) + 1)
    ]
    return (
        candidates[0]
        if not large
        else min(candidates, key=lambda candidate: _flops(flat, roles.affine, candidate, coupling))
    )


def _flops(
    flat: FlatModel, affine: AffineForms, terms: list[GaussianTerm], coupling: Coupling | None
) -> float:
    """Return the estimated flop count of solving for the latent Gaussian `terms`' posterior.

    Each term is marked as sparse or dense. `affine` holds the linear predictors of the model `flat`
    and their Jacobians, and `coupling` says which of them the likelihood joins. The result is
    infinite if no solver can handle the design matrix.
    """
    design = sparse_design(flat, affine, terms, coupling)[0]
    try:
        groups = split_groups(design)
    except Unsolvable:
        return np.inf
    return cost_of(design, groups, sum(term.size for term in terms if term.is_dense)).flops
