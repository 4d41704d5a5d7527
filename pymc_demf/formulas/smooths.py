"""Penalised smooths: cubic B-splines on even knots, with a penalty on second differences.

These are the P-splines of Eilers and Marx (1996), written as a mixed model.
"""

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.interpolate import BSpline

from pymc_demf.checks import positive, whole
from pymc_demf.formulas.factors import Source, warn_beyond
from pymc_demf.formulas.products import Product, row_products
from pymc_demf.formulas.syntax import Call, ParsedTerm
from pymc_demf.formulas.table import Table
from pymc_demf.formulas.terms import Priors, Term, lookup_data, typical_size
from pymc_demf.model.standardised import StandardisedNormal

SMOOTH_OPTIONS = ("k", "period")


class SmoothTerm(Term):
    """The penalised part of s(x, k=10, period=None), whose coefficients share one sd.

    Over the fitted rows it has mean zero and, unless it is periodic, no linear trend. Its columns
    are scaled so that the sd is its typical size. Beyond the fitted range it continues linearly.
    """

    def __init__(
        self, parsed: ParsedTerm, call: Call, stem: str, source: Source, priors: Priors
    ) -> None:
        table = self._fitted = source.table
        super().__init__(parsed, stem, Product(list(map(source.factor, parsed.factors)), table))
        options = {name: source.option(code) for name, code in call.options.items()}
        k, period = whole(options.get("k", 10), "k", least=4), options.get("period")
        self.period = None if period is None else positive(period, "period")
        self._factor = source.factor(call.arguments[0])
        x = self._covariate(table)
        if (count := len(np.unique(x if period is None else x % self.period))) < 3:
            raise ValueError(
                f"{self.label} in `formula` needs at least 3 distinct values, but the column "
                f"{self._factor.titles[0]!r} has {count}. Use it as a plain term, or as a factor."
            )
        self._low, self._span, self._centre = x.min(), self.period or np.ptp(x), x.mean()
        pieces, weights = (k, _periodic_weights(k)) if period else (k - 3, _open_weights(k))
        self._spline = BSpline(np.arange(-3, pieces + 4) / pieces, weights, 3)
        unpenalised, raw = self._unpenalised(x), self._raw(x)
        self._trend = np.linalg.lstsq(unpenalised, raw)[0]
        self._size = typical_size(raw - unpenalised @ self._trend, self.label)
        sd = priors.sd(f"{self.stem}_sd", typical_size(self.product.numbers(table), self.label))
        labels = self.product.crossed(self.product.cells.labels)
        dims = self.dims({"level": labels, "basis": np.arange(raw.shape[1])})
        pm.Normal(self.stem, 0, sd, dims=dims, default_transform=StandardisedNormal())

    @property
    def titles(self) -> list[str]:
        return [*self.product.titles, *self._factor.titles]

    def _covariate(self, table: Table) -> np.ndarray:
        """Return the smooth's argument at the rows of `table`."""
        self._factor.labels(table)
        return self._factor.numbers(table)[:, 0]

    def trend(self, table: Table) -> np.ndarray:
        """Return the column of the smooth's unpenalised slope, at the rows of `table`."""
        return self._covariate(table)[:, None] - self._centre

    def _unpenalised(self, x: np.ndarray) -> np.ndarray:
        """Return the columns that the penalty does not see at `x`: a constant, and any slope."""
        return np.vander((x - self._centre) / self._span, 1 if self.period else 2)

    def _raw(self, x: np.ndarray) -> np.ndarray:
        """Return the penalised columns at `x`, before they are centred and scaled."""
        share = (x - self._low) / self._span
        if self.period:
            return self._spline(share % 1)
        inside = share.clip(0, 1)
        columns, beyond = self._spline(inside), share != inside
        columns[beyond] += (share - inside)[beyond, None] * self._spline(inside[beyond], 1)
        return columns

    def read(self, table: Table, new_levels: bool) -> dict[str, np.ndarray]:
        x, factor = self._covariate(table), self._factor
        if not self.period and table is not self._fitted:
            new, fitted = factor.labels(table), factor.labels(self._fitted)
            warn_beyond(self.label, new, fitted, "continues in a straight line")
        columns = (self._raw(x) - self._unpenalised(x) @ self._trend) / self._size
        index = self.product.index(table) if self.product.cells.factors else None
        return lookup_data(index, row_products(self.product.numbers(table), columns))

    def value(self, model: pm.Model, table: Table | None) -> TensorVariable:
        return self.looked_up(model, model[self.name].reshape((len(self.product.cells), -1)))


def _open_weights(k: int) -> np.ndarray:
    """Return `k` B-spline coefficients for k − 2 orthonormal patterns of second differences.

    The patterns are sines, which makes the resulting curves nearly orthogonal.
    """
    places = np.arange(1, k - 1)
    sines = np.sqrt(2 / (k - 1)) * np.sin(np.pi * np.outer(places, places) / (k - 1))
    return np.vstack([np.zeros((2, k - 2)), sines]).cumsum(axis=0).cumsum(axis=0)


def _periodic_weights(k: int) -> np.ndarray:
    """Return periodic B-spline coefficients for k − 1 orthonormal patterns of second differences.

    The patterns are the real Fourier basis. The first 3 of the `k` coefficients are repeated.
    """
    frequencies = 2 * np.pi * np.arange(1, k) / k
    angles = np.outer(np.arange(k + 3), frequencies)
    return (np.cos(angles) + np.sin(angles)) / np.sqrt(k) / (2 - 2 * np.cos(frequencies))
