"""Group terms: an intercept for each level of a factor, with any correlated slopes."""

from collections.abc import Hashable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_demf.formulas.factors import Source
from pymc_demf.formulas.products import Cells, Product, row_products
from pymc_demf.formulas.syntax import Grouping, ParsedTerm
from pymc_demf.formulas.table import Table
from pymc_demf.formulas.terms import Priors, Term, lookup_data, typical_size
from pymc_demf.model.correlation import Correlation, correlation_root, lkj_concentrations
from pymc_demf.model.standardised import StandardisedNormal, StandardisedRows

_LKJ = 2.0


class GroupTerm(Term):
    """Gaussian effects for the levels of a factor, as in (1 + x | g).

    Each level's effects are those of the columns as they are given. If the term has an intercept
    and slopes, its default prior holds for the intercept at the covariates' means, and so depends
    on no column's origin.
    """

    is_conditional = True

    def __init__(
        self, parsed: ParsedTerm, grouping: Grouping, stem: str, source: Source, priors: Priors
    ) -> None:
        table = source.table
        super().__init__(parsed, stem, Product(list(map(source.factor, parsed.factors)), table))
        groups = [*self.product.cells.factors, *map(source.factor, grouping.factors)]
        self._cells, self._effects = Cells(groups, table), list[tuple[Product, sparse.csr_array]]()
        labels = list[str]()
        for factors in sorted(grouping.effects, key=len):
            effect = Product(list(map(source.factor, factors)), table)
            spanned = [x.cells.factors for x, _ in self._effects if x.numerical == effect.numerical]
            coding, own = effect.cells.coding([bool(spanned)] * len(effect.cells.factors))
            name = ":".join(x.label for x in effect.factors) or "Intercept"
            labels += [f"{name}[{x}]" for x in effect.crossed(own) or ()] or [name]
            self._effects.append((effect, coding))
        labels = [f"{part}:{x}" for part in self.product.parts for x in labels] or labels
        columns = self._columns(table)
        self._shear = np.eye(len(labels))
        if len(labels) == 1:
            sd = priors.sd(f"{self.stem}_sd", typical_size(columns, self.label))
            dims = self.dims({"level": self._cells.labels})
            pm.Normal(self.stem, 0, sd, dims=dims, default_transform=StandardisedNormal())
        else:
            self._add_correlated(columns, labels, priors)

    def _add_correlated(self, columns: np.ndarray, labels: list[str], priors: Priors) -> None:
        """Add the variables of a term with several fitted `columns`, which have these `labels`."""
        size, shown = len(labels), list(labels)
        if not priors.has("sd") and labels[0] == "Intercept":
            # The intercept's own column may be a multiplier, so this is a regression on it.
            slopes = columns[:, 0] @ columns[:, 1:] / (columns[:, 0] @ columns[:, 0])
            self._shear[0, 1:], shown[0] = -slopes, "Intercept at the means"
        units = np.array([typical_size(x[:, None], self.label) for x in (columns @ self._shear).T])
        priors.sd(f"{self.stem}_sd", units, self.dims({"sd_of": shown}))
        lower = np.tril_indices(size, -1)
        pairs: list[Hashable] = [f"{shown[j]}, {shown[i]}" for i, j in zip(*lower, strict=True)]
        dims, eta = self.dims({"pair": pairs}), lkj_concentrations(size, _LKJ)
        name = f"{self.stem}_{'partial_' * (size > 2)}correlation"
        partial = priors.variable(
            "correlation", name, dims, lambda: Correlation(name, eta, dims=dims)
        )
        self._partial = partial.name
        if size > 2:
            root = correlation_root(partial, size)
            pm.Deterministic(f"{self.stem}_correlation", (root @ root.T)[lower], dims=dims)
        dims, root = (
            self.dims({"level": self._cells.labels, "effect": labels}),
            self._root(pm.modelcontext(None)),
        )
        pm.MvNormal(
            self.stem,
            np.zeros(size),
            root @ root.T,
            dims=dims,
            default_transform=StandardisedRows(),
        )

    def _root(self, model: pm.Model) -> TensorVariable:
        """Return a square root of the covariance of one level's effects, from `model`."""
        sd, size = model[f"{self.name}_sd"], len(self._shear)
        if size == 1:
            return sd[None, None]
        return self._shear @ (sd[:, None] * correlation_root(model[self._partial], size))

    @property
    def titles(self) -> list[str]:
        factors = [*self._cells.factors, *(x for own, _ in self._effects for x in own.factors)]
        return [*self.product.titles, *(title for x in factors for title in x.titles)]

    @property
    def label_titles(self) -> list[str]:
        cells = [self._cells, *(x.cells for x, _ in self._effects)]
        return [title for own in cells for x in own.factors for title in x.titles]

    def _columns(self, table: Table) -> np.ndarray:
        """Return the columns that a level's effects multiply, at the rows of `table`."""
        own = np.hstack([effect.design(table, coding) for effect, coding in self._effects])
        return row_products(self.product.numbers(table), own)

    def read(self, table: Table, new_levels: bool) -> dict[str, np.ndarray]:
        remedy = (
            "Pass new_levels=True to draw an effect for each new level, or "
            f"without={self.label!r} to leave the term out."
        )
        index = self._cells.index(table, None if new_levels else remedy)
        has_columns = self.product.numerical or any(x.factors for x, _ in self._effects)
        return lookup_data(index, self._columns(table) if has_columns else None)

    def value(self, model: pm.Model, table: Table | None) -> TensorVariable:
        effects, size = model[self.name], len(self._shear)
        count = 0 if table is None else self._cells.index(table, None).max() + 1 - len(self._cells)
        if count > 0:
            new = self.noise((count, size)) @ self._root(model).T
            effects = pt.concatenate([effects.reshape((-1, size)), new])
        return self.looked_up(model, effects)
