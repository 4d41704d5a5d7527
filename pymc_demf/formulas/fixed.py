"""The fixed effects of a formula: their coding, their default priors, and their collinearity.

Coefficients are those of the columns as they are given. Their default prior is that of independent
coefficients for the columns' residuals after the lower terms, so that it depends on no column's
origin. The intercept's, for example, holds at the covariates' means.
"""

import warnings
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from pymc_demf.formulas.products import Product, row_products
from pymc_demf.formulas.smooths import SmoothTerm
from pymc_demf.formulas.syntax import ParsedTerm, is_column
from pymc_demf.formulas.table import Table
from pymc_demf.formulas.terms import Priors, Term, lookup_data, typical_size
from pymc_demf.formulas.walks import WalkTerm
from pymc_demf.model.standardised import StandardisedNormal

# The default prior sds, in units of the predictor's scale, of its level and of any other effect.
_LEVEL_SD, _EFFECT_SD = 10.0, 2.5
# A relative size below this is taken to be rounding error.
_ROUNDING = 1e-9


class FixedTerm(Term):
    """Coefficients for the columns of a `product`, or for those times the trend of an `owner`.

    `parameter` is its name in the `priors`. The variable is made by `add_fixed_terms`.

    Attributes
    ----------
    coding : the sparse matrix that maps coefficients to the effects of the product's cells
    labels : the label of each coefficient, or None for a single one
    slope_of : the codes of its numerical factors, which terms that differ only in cells share
    """

    def __init__(
        self,
        parsed: ParsedTerm,
        stem: str,
        product: Product,
        priors: Priors,
        parameter: str = "coefficients",
        owner: SmoothTerm | WalkTerm | None = None,
    ) -> None:
        super().__init__(parsed, stem, product)
        self.priors, self.parameter, self._owner = priors, parameter, owner
        self.slope_of = frozenset(
            [*(x.code for x in product.numerical), *[self.name] * bool(owner)]
        )
        self.coding, self.labels = self.coded([False] * len(product.cells.factors))

    @property
    def titles(self) -> list[str]:
        return (self._owner or self.product).titles

    def coded(self, reduced: list[bool]) -> tuple[sparse.csr_array, list | None]:
        """Return the `coding` and the `labels`, with contrasts for the `reduced` factors."""
        coding, labels = self.product.cells.coding(reduced)
        return coding, self.product.crossed(labels)

    def numbers(self, table: Table) -> np.ndarray:
        """Return the term's numerical columns at the rows of `table`, with shape (row, part)."""
        numbers = self.product.numbers(table)
        return row_products(numbers, self._owner.trend(table)) if self._owner else numbers

    def indicators(self, table: Table) -> sparse.csr_array:
        """Return the coding of each row of `table`, with a column for each contrast or cell."""
        return self.coding[self.product.index(table)]

    def read(self, table: Table, new_levels: bool) -> dict[str, np.ndarray]:
        index = self.product.index(table) if self.product.cells.factors else None
        return lookup_data(index, self.numbers(table) if self.slope_of else None)

    def value(self, model: pm.Model, table: Table | None) -> TensorVariable:
        width = self.product.width
        by_cell = _times(sparse.kron(self.coding, np.eye(width)), model[self.name].ravel())
        return self.looked_up(model, by_cell.reshape((-1, width)) if width > 1 else by_cell)


def add_fixed_terms(
    terms: list[FixedTerm], levels: list[FixedTerm], table: Table, offset: float
) -> list[FixedTerm]:
    """Code the fixed `terms`, add their variables to the model in context, and return those kept.

    The terms in `levels` are kept only if the others do not span them. `offset` is the mean of the
    formula's offsets in the fitted `table`. Warn of terms that are collinear.
    """
    terms = _with_contrasts(terms, levels)
    numbers = {x: x.numbers(table) for x in terms}
    indicators = {x: x.indicators(table) for x in terms}

    means, residuals = {x: list[TensorVariable]() for x in terms}, {}
    free = [x for x in terms if not x.priors.has(x.parameter)]
    flat = [x for x in free if not x.slope_of]
    one = sparse.csr_array(np.ones((len(table), 1)))
    for term, mixing in _expressed(one, flat, indicators).items() if offset else ():
        means[term].append(pt.as_tensor(-offset * mixing.toarray().ravel()))
    for place, term in reversed(list(enumerate(terms))):
        lower = [x for x in terms[:place] if x in free and _is_lower(x, term)]
        residuals[term], shifts = _centred(term, lower, numbers, indicators)
        mean = pt.add(*means[term]) if means[term] else 0.0
        own = _add_variable(term, mean, typical_size(residuals[term], term.label)).ravel() - mean
        for other, matrix in shifts:
            means[other].append(_times(-matrix, own))
    _warn_if_collinear(terms, [_design(indicators[x], residuals[x]) for x in terms])
    return terms


def _with_contrasts(terms: list[FixedTerm], levels: list[FixedTerm]) -> list[FixedTerm]:
    """Return the `terms` and the needed `levels` from the lowest up, with their factors coded.

    As in R, a factor takes contrasts if the term without it is spanned by earlier ones. A term that
    has no coefficients left is omitted.
    """

    def height(term: FixedTerm) -> tuple[int, int, int]:
        """Return a key by which a term follows those that it is a product or a function of."""
        transforms = sum(not is_column(x) for x in term.slope_of)
        return len(term.slope_of), transforms, len(term.product.cells.factors)

    def cells_of(term: FixedTerm) -> list[frozenset[str]]:
        """Return all the subsets of a term's categorical factors, by their codes."""
        names = [x.code for x in term.product.cells.factors]
        return [frozenset(x) for n in range(len(names) + 1) for x in combinations(names, n)]

    kept = list(terms)
    for level in levels:
        whole = level.slope_of, cells_of(level)[-1]
        if all(whole != (x.slope_of, cells) for x in kept for cells in cells_of(x)):
            kept.append(level)
    spanned = set[tuple[frozenset[str], frozenset[str]]]()
    for term in (kept := sorted(kept, key=height)):
        own = [(term.slope_of, cells) for cells in cells_of(term)]
        reduced = [
            all(x in spanned for x in own if factor.code not in x[1])
            for factor in term.product.cells.factors
        ]
        term.coding, term.labels = term.coded(reduced)
        if reduced and not any(reduced) and own[0] in spanned:
            term.coding, term.labels = term.coding[:, 1:], (term.labels or [])[term.product.width :]
        spanned.update(own)
    return [x for x in kept if x.coding.shape[1]]


def _is_lower(other: FixedTerm, term: FixedTerm) -> bool:
    """Return whether the slope of the `other` term may absorb a shift of the columns of `term`."""
    own, theirs = ({t for x in y.product.numerical for t in x.titles} for y in (term, other))
    is_plain = other.parameter != "slope"
    return bool(term.slope_of) and other.slope_of != term.slope_of and theirs <= own and is_plain


def _centred(
    term: FixedTerm,
    lower: list[FixedTerm],
    numbers: dict[FixedTerm, np.ndarray],
    indicators: dict[FixedTerm, sparse.csr_array],
) -> tuple[np.ndarray, list[tuple[FixedTerm, sparse.csr_array]]]:
    """Return the residuals of a `term`'s numerical columns after those of the `lower` terms.

    A lower term counts only if it varies over the cells as freely as `term` does. Each pair in the
    second result is such a term, and the matrix that maps `term`'s coefficients to the part of its
    own that the regression accounts for. `numbers` and `indicators` hold each term's columns.
    """
    by_slope: dict[tuple[str, ...], list[FixedTerm]] = {}
    for other in lower:
        by_slope.setdefault(tuple(x.code for x in other.product.numerical), []).append(other)
    found = [x for own in by_slope.values() if (x := _expressed(indicators[term], own, indicators))]
    if not found:
        return numbers[term], []
    blocks = [numbers[next(iter(x))] for x in found]
    sizes = np.linalg.norm(columns := np.hstack(blocks), axis=0) + 1e-300
    slopes = np.linalg.lstsq(columns / sizes, numbers[term], 1e-14)[0] / sizes[:, None]
    residuals = numbers[term] - columns @ slopes
    if np.linalg.norm(residuals) <= 1e-3 * _ROUNDING * np.linalg.norm(numbers[term]):
        return numbers[term], []
    parts = np.split(slopes, np.cumsum([x.shape[1] for x in blocks]))
    return residuals, [
        (other, sparse.kron(mixing, part))
        for own, part in zip(found, parts, strict=False)
        for other, mixing in own.items()
    ]


def _expressed(
    columns: sparse.csr_array, terms: list[FixedTerm], indicators: dict[FixedTerm, sparse.csr_array]
) -> dict[FixedTerm, sparse.csr_array]:
    """Return, by term, the weights by which the `terms`' `indicators` add up to some `columns`.

    The result is empty if they cannot.
    """
    if not terms:
        return {}
    basis = sparse.hstack([indicators[x] for x in terms], format="csr")
    gram, products = basis.T @ basis, (basis.T @ columns).tocsc()
    factor = splu((gram + 1e-12 * sparse.diags_array(gram.diagonal())).tocsc(), "MMD_AT_PLUS_A", 0)

    def solve(right: np.ndarray) -> np.ndarray:
        """Solve the normal equations, with one refinement to remove the effect of the ridge."""
        return (first := factor.solve(right)) + factor.solve(right - gram @ first)

    mixture = np.random.default_rng(0).normal(size=columns.shape[1])
    if not np.allclose(basis @ solve(products @ mixture), columns @ mixture, 0, 1e-6):
        return {}
    chunks = (solve(products[:, i : i + 64].toarray()) for i in range(0, columns.shape[1], 64))
    weights = sparse.hstack([sparse.csc_array(x * (abs(x) > 1e-6)) for x in chunks], format="csr")
    ends = np.cumsum([0, *(indicators[x].shape[1] for x in terms)])
    return {x: weights[a:b] for x, a, b in zip(terms, ends, ends[1:], strict=False)}


def _add_variable(term: FixedTerm, mean: TensorVariable | float, size: float) -> TensorVariable:
    """Add a fixed `term`'s coefficients to the model in context, and return them.

    Their default prior has the flattened `mean`, and suits columns of the typical `size`.
    """
    dims, priors = term.dims({"level": term.labels}), term.priors
    is_level = not term.slope_of and term.coding.shape[1] == len(term.product.cells)
    width = _LEVEL_SD if is_level else _EFFECT_SD
    mean = mean if dims or isinstance(mean, float) else mean[0]
    sd, transform = np.float64(width * priors.scale / size), StandardisedNormal(width)
    return priors.variable(
        term.parameter,
        term.stem,
        dims,
        lambda: pm.Normal(term.stem, mean, sd, dims=dims or None, default_transform=transform),
    )


def _times(matrix: sparse.sparray, x: TensorVariable) -> TensorVariable:
    """Return a constant sparse `matrix` times the vector `x`, in Ops that every backend has."""
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    if matrix.shape[0] == matrix.shape[1] and not (matrix != sparse.eye_array(matrix.shape[0])).nnz:
        return x
    if matrix.nnz == np.prod(matrix.shape):
        return pt.as_tensor(matrix.toarray()) @ x
    entries = matrix.tocoo()
    return pt.zeros(matrix.shape[0])[entries.row].inc(x[entries.col] * entries.data)


def _design(indicators: sparse.csr_array, numbers: np.ndarray) -> sparse.csr_array:
    """Return a sparse matrix with each column of `indicators` times each column of `numbers`."""
    return sparse.hstack([indicators * x[:, None] for x in numbers.T], format="csr")


def _warn_if_collinear(terms: Sequence[FixedTerm], designs: list[sparse.csr_array]) -> None:
    """Warn if some combination of the columns in the fixed `terms`' `designs` is zero.

    Conjugate gradients recover all of a random vector except its part in the null space.
    """
    if not terms:
        return
    gram = (design := sparse.hstack(designs, format="csr")).T @ design
    scaling = sparse.diags_array(1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300)))
    gram, x = scaling @ gram @ scaling, np.random.default_rng(0).normal(size=gram.shape[0])
    null = x - cg(gram, gram @ x, rtol=1e-12, maxiter=2000)[0]
    if null @ null < _ROUNDING or null @ (gram @ null) > 1e-3 * _ROUNDING * (null @ null):
        return
    parts = np.split(np.abs(null), np.cumsum([x.shape[1] for x in designs]))
    involved = [
        x for x, own in zip(terms, parts, strict=False) if own.max() > 1e-4 * abs(null).max()
    ]
    labels = list(dict.fromkeys(x.label for x in involved))
    warnings.warn(
        f"The terms {labels} of `formula` are collinear in `data`, so only their priors tell their "
        "coefficients apart. Predictions for rows like the fitted ones are sound. Remove a term, "
        "or make a nested factor a group term.",
        stacklevel=4,
    )
