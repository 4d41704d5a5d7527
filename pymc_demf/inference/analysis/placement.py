"""Where each term goes: into the fields' sparse system, or into its dense border."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_demf.aliases import Numeric
from pymc_demf.gmrf.solvers.groups import Unsolvable, cost_of, split_groups
from pymc_demf.gmrf.solvers.interface import Design, Effects
from pymc_demf.inference.analysis.graphs import FlatModel
from pymc_demf.inference.analysis.linear.affine import AffineForms
from pymc_demf.inference.analysis.linear.entries import Entries
from pymc_demf.inference.analysis.roles import Roles
from pymc_demf.inference.analysis.terms import GaussianTerm

# Sets of up to this many values always join the border, where skewed levels are found.
_FEW = 40


class Matrix(NamedTuple):
    """The entries of the matrix from some terms, side by side, to η."""

    rows: np.ndarray
    columns: np.ndarray
    weights: list[Numeric]  # in pieces


def pieces_of(
    flat: FlatModel, affine: AffineForms, terms: list[GaussianTerm]
) -> Iterator[tuple[int, int, Entries]]:
    """The entries of the matrix from some terms to η, each after its first row and column."""
    sizes, first_row = [term.size for term in terms], 0
    first_columns = dict(zip([term.name for term in terms], np.cumsum([0, *sizes]), strict=False))
    for predictor in affine.predictors:
        for entries in affine.forms[predictor]:
            if entries.source in first_columns:
                yield first_row, first_columns[entries.source], entries
        first_row += np.size(flat.example(predictor))


def matrix_of(flat: FlatModel, affine: AffineForms, terms: list[GaussianTerm]) -> Matrix:
    pieces, none = list(pieces_of(flat, affine, terms)), np.zeros(0, np.int64)
    return Matrix(
        np.concatenate([none, *(first + entries.rows for first, _, entries in pieces)]),
        np.concatenate([none, *(first + entries.columns for _, first, entries in pieces)]),
        [entries.weights.value for *_, entries in pieces],
    )


def design_of(
    flat: FlatModel, affine: AffineForms, terms: list[GaussianTerm]
) -> tuple[Design, Matrix]:
    """The design of the terms that are not in the border, and its entries."""
    matrix = matrix_of(flat, affine, [term for term in terms if not term.in_border])
    fields = tuple(field for term in terms for field in term.fields)
    effects = tuple(term.effects for term in terms if term.effects)
    n_rows = sum(np.size(flat.example(x)) for x in affine.predictors)
    return Design(fields, n_rows, matrix.rows, matrix.columns, effects), matrix


def place_terms(flat: FlatModel, roles: Roles) -> list[GaussianTerm]:
    """The fields, then the effects and then the coefficients, as their estimated cost has it."""
    fields, others, as_effects = [], [], {}
    for name, law in roles.terms.items():
        if law is None:
            fields.append(GaussianTerm(name, flat.shapes[name], flat.nodes[name].owner.op.field))
            continue
        rows, columns, _ = law.precision
        term = GaussianTerm(
            name, flat.shapes[name], None, law.basis, None, bool((rows == columns).all())
        )
        others.append(term)
        if term.size > _FEW:
            places = np.unique(
                np.append(
                    rows * np.int64(term.size) + columns, np.arange(term.size) * (term.size + 1)
                )
            )
            as_effects[term] = replace(
                term, effects=Effects(term.size, *np.divmod(places, term.size))
            )
    large = sorted(as_effects, key=lambda term: -term.size)
    plans = [
        [
            *fields,
            *(as_effects[x] for x in large[:count][::-1]),
            *(x for x in others if x not in large[:count]),
        ]
        for count in range(len(large) + 1)
    ]
    return plans[0] if not large else min(plans, key=lambda plan: _flops(flat, roles.affine, plan))


def _flops(flat: FlatModel, affine: AffineForms, terms: list[GaussianTerm]) -> float:
    design = design_of(flat, affine, terms)[0]
    try:
        groups = split_groups(design)
    except Unsolvable:
        return np.inf
    return cost_of(design, groups, sum(term.size for term in terms if term.in_border)).flops
