"""Random walks of first and second order, and autoregressions, with gaps in time."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_demf.checks import name_rows, positive
from pymc_demf.formulas.factors import Factor, Source
from pymc_demf.formulas.products import Product
from pymc_demf.formulas.syntax import Call, ParsedTerm
from pymc_demf.formulas.table import Table
from pymc_demf.formulas.terms import Priors, Term, lookup_data, typical_size
from pymc_demf.model.chains import AutoregressionRV, ChainRV, IntegratedWalkRV, WalkRV

WALK_OPTIONS = ("step",)
# A common step is sought down to this fraction of the shortest gap.
_FINEST_STEP = 12
# A walk of second order gets a knot at every step unless that multiplies its knots by more.
_MOST_FILLING = 4
# The precision's condition number grows with this power of the span over the shortest gap.
_CONDITION_POWER = {"rw1": 1.5, "ar1": 1.5, "rw2": 3.5}


class Clock:
    """The conversion of a walk's times to numbers of steps since the first `fitted` one.

    Dates count in months if they all fall on one day of the month, and otherwise in days. Unless
    the `step` is given in that unit, it is the longest that divides all the gaps, or else their
    median.

    Attributes
    ----------
    is_regular : whether the fitted times are whole numbers of steps apart
    """

    def __init__(self, factor: Factor, fitted: Table, step: float | None) -> None:
        self.factor, self._month_shift = factor, None
        values = factor.numbers(fitted)[:, 0]
        self._has_dates = pd.api.types.infer_dtype(factor.labels(fitted)).startswith(
            ("date", "period")
        )
        if self._has_dates:
            # The last day of a month is the first of the next, less one.
            for shift in (1.0, -self._day_of_month(values[:1])[0]):
                if not self._day_of_month(np.unique(values) + shift).any():
                    self._month_shift = shift
        self._first, self._step = self._in_units(values).min(), 1.0
        gaps = np.diff(np.unique(self(fitted)))
        if not len(gaps):
            raise ValueError(
                f"A walk in `formula` needs several times, but {factor.label!r} has only one."
            )
        steps = [step] if step else gaps.min() / np.arange(1, _FINEST_STEP + 1)
        dividing = [x for x in steps if np.allclose(gaps / x, np.round(gaps / x), 0, 1e-6)]
        self.is_regular = bool(dividing)
        self._step = dividing[0] if dividing else step or np.median(gaps)

    @staticmethod
    def _months(days: np.ndarray) -> np.ndarray:
        """Return the calendar month in which each of these `days` since 1970 lies."""
        return np.floor(days).astype("datetime64[D]").astype("datetime64[M]")

    def _day_of_month(self, days: np.ndarray) -> np.ndarray:
        """Return the days that have passed since the month began, at each of `days` since 1970."""
        return days - self._months(days).astype("datetime64[D]").astype(float)

    def _in_units(self, values: np.ndarray) -> np.ndarray:
        """Return a factor's `values` in months if the clock counts those, and else unchanged."""
        if self._month_shift is None:
            return values
        months = self._months(days := values + self._month_shift)
        lengths = (months + np.timedelta64(1, "M")).astype("datetime64[D]") - months
        return months.astype(float) + self._day_of_month(days) / lengths.astype(float)

    def __call__(self, table: Table) -> np.ndarray:
        """Return the time of each row of `table`, in steps since the first fitted time."""
        steps = (self._in_units(self.factor.numbers(table)[:, 0]) - self._first) / self._step
        return np.where(np.isclose(steps, np.round(steps), 0, 1e-6), np.round(steps), steps)

    def labels(self, steps: np.ndarray) -> np.ndarray:
        """Return the numbers or dates that lie these `steps` after the first fitted time."""
        values = self._first + steps * self._step
        if self._month_shift is not None:
            months = np.round(values).astype("datetime64[M]")
            values = months.astype("datetime64[D]").astype(float) - self._month_shift
        if self._has_dates:
            return np.round(values * 86400e3).astype("datetime64[ms]").astype("datetime64[ns]")
        return values.astype(np.int64) if (values == np.round(values)).all() else values


class WalkTerm(Term):
    """The term rw1(t), rw2(t) or ar1(t), with a chain for each level and column that multiplies it.

    The sd of a walk is that of one step, and the walk starts from zero one step before its first
    time. The sd of an autoregression is its marginal one, and `rho` its correlation over one step.
    """

    def __init__(
        self, parsed: ParsedTerm, call: Call, stem: str, source: Source, priors: Priors
    ) -> None:
        table, self.kind = source.table, call.function
        super().__init__(parsed, stem, Product(list(map(source.factor, parsed.factors)), table))
        step = positive(source.option(call.options["step"]), "step") if call.options else None
        self._clock = clock = Clock(source.factor(call.arguments[0]), table, step)
        knots, self._centre = np.unique(clock(table)), clock(table).mean()
        if self.kind == "rw2" and clock.is_regular and knots[-1] < _MOST_FILLING * len(knots):
            knots = np.arange(knots[-1] + 1)
        if (knots[-1] / np.diff(knots).min()) ** _CONDITION_POWER[self.kind] > 1e14:
            raise ValueError(
                f"{self.label} in `formula` cannot be computed accurately, because some values of "
                f"{clock.factor.label!r} are very close for their span. Round them, or use s()."
            )
        self._knots, span = knots, knots[-1] + 1
        # These are a chain's typical distances from its own mean or trend, for an sd of 1.
        spread = {"ar1": 1.0, "rw1": np.sqrt(span / 6), "rw2": np.sqrt(span**3 / 420)}[self.kind]
        size = typical_size(self.product.numbers(table), self.label)
        priors.sd(f"{self.stem}_sd", spread * size)
        if self.kind == "ar1":
            name, lowest = f"{self.stem}_rho", -1.0 if clock.is_regular else 0.0
            priors.variable("rho", name, (), lambda: pm.Uniform(name, lowest, 1.0))
        labels, model = self.product.crossed(self.product.cells.labels), pm.modelcontext(None)
        kind, steps, sd = self._chain(model, knots)
        rv = kind.rv_op(steps, sd, size=(len(labels),) if labels else ())
        dims = self.dims({"level": labels, "time": clock.labels(knots)})
        model.register_rv(rv, self.stem, dims=dims)

    @property
    def titles(self) -> list[str]:
        return [*self.product.titles, *self._clock.factor.titles]

    def trend(self, table: Table) -> np.ndarray:
        """Return the column of the slope that a walk of second order leaves free, for each step."""
        return self._clock(table)[:, None] - self._centre

    def _correlations(self, model: pm.Model, gaps: np.ndarray) -> TensorVariable:
        """Return an autoregression's correlation over each of the `gaps`, from `model`."""
        return model[f"{self.name}_rho"] ** (gaps.astype(int) if self._clock.is_regular else gaps)

    def _chain(
        self, model: pm.Model, knots: np.ndarray
    ) -> tuple[type[ChainRV], TensorVariable, TensorVariable]:
        """Return the kind and the two parameters of the term's chain at the `knots`, in `model`."""
        sd, gaps = model[f"{self.name}_sd"], np.diff(knots, prepend=knots[0] - 1)
        if self.kind == "rw1":
            return WalkRV, pt.as_tensor(np.ones(len(gaps))), sd * np.sqrt(gaps)
        if self.kind == "rw2":
            lengths = (gaps + np.append(1, gaps[:-1])) / 2
            return IntegratedWalkRV, pt.as_tensor(gaps), sd * np.sqrt(lengths)
        steps = self._correlations(model, gaps) * (np.arange(len(gaps)) > 0)
        return AutoregressionRV, steps, sd * pt.sqrt(1 - steps**2)

    def _knots_with(self, times: np.ndarray) -> np.ndarray:
        """Return the fitted knots together with those that predictions at `times` need."""
        if self.kind == "ar1" and self._clock.is_regular and (bad := times % 1 != 0).any():
            raise ValueError(
                f"{self._clock.factor.label!r} lies between the steps of {self.label} in "
                f"{name_rows(bad)}, where an autoregression has no value. Fit it with a shorter "
                "step, as in ar1(year, step=1)."
            )
        # A walk of second order bends at every step, whichever times are asked for.
        first, last = (times.min(), times.max()) if self.kind == "rw2" else (0, 0)
        beyond = -np.arange(0, -first), np.arange(self._knots[-1], last)
        return np.unique(np.concatenate([self._knots, times, *beyond]))

    def read(self, table: Table, new_levels: bool) -> dict[str, np.ndarray]:
        knots = self._knots_with(times := self._clock(table))
        index = self.product.index(table) * len(knots) + np.searchsorted(knots, times)
        return lookup_data(index, self.product.numbers(table) if self.product.numerical else None)

    def value(self, model: pm.Model, table: Table | None) -> TensorVariable:
        chains, width = model[self.name], self.product.width
        knots = self._knots if table is None else self._knots_with(self._clock(table))
        if len(knots) > len(self._knots):
            chains = self._continued(model, chains.reshape((-1, len(self._knots))), knots)
        if width > 1:
            chains = chains.reshape((-1, width, len(knots))).mT.reshape((-1, width))
        return self.looked_up(model, chains)

    def _continued(
        self, model: pm.Model, chains: TensorVariable, knots: np.ndarray
    ) -> TensorVariable:
        """Return draws of the `chains` at more `knots`, given their values at the fitted ones.

        A draw from the prior is corrected by interpolating its errors at the two nearest fitted
        knots, which is Matheron's rule.
        """
        kind, steps, sd = self._chain(model, knots)
        noise = self.noise((len(self.product.cells) * self.product.width, len(knots)))
        prior, fitted = kind.accumulated(steps, sd * noise), self._knots
        errors = chains - prior[:, np.searchsorted(knots, fitted)]
        left = np.clip(np.searchsorted(fitted, knots) - 1, 0, len(fitted) - 2)
        inside = knots if self.kind == "rw2" else knots.clip(fitted[0], fitted[-1])
        since, until = inside - fitted[left], fitted[left + 1] - inside
        weights = until / (since + until), since / (since + until)
        if self.kind == "ar1":
            a, b, beyond = (
                self._correlations(model, x) for x in (since, until, abs(knots - inside))
            )
            common = beyond / (1 - (a * b) ** 2)
            weights = a * (1 - b**2) * common, b * (1 - a**2) * common
        return prior + weights[0] * errors[:, left] + weights[1] * errors[:, left + 1]
