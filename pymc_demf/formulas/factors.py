"""The evaluation of a formula's factors, with what they learn from the fitted rows.

As in formulaic, a factor is any column or transform that a term multiplies, numerical or not.
"""

import ast
import builtins
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval
from scipy import sparse

from pymc_demf.checks import name_rows
from pymc_demf.formulas.syntax import BUILT_IN, alias, is_column, readable, titles_in
from pymc_demf.formulas.table import Table
from pymc_demf.inputs.labels import positions_of
from pymc_demf.inputs.times import read_times


class _Marked(NamedTuple):
    """The result of C() in a formula: `values` that are labels, and how to code them."""

    values: pd.Series
    contrasts: Contrasts | type[Contrasts] | np.ndarray | None = None
    levels: Sequence[Hashable] | None = None


def _extended(spline: Callable) -> Callable:
    """Return one of formulaic's splines, changed to continue beyond its knots by default."""

    def transform(x: pd.Series, *args: Any, _state: dict, **kwargs: Any) -> dict:
        """Return the spline's basis at `x`, with the knots that `_state` remembers."""
        return spline(x, *args, _state=_state, **{"extrapolation": "extend"} | kwargs)

    return stateful_transform(transform)


_FUNCTIONS: dict[str, Any] = (
    {x: getattr(np, x) for x in ("sqrt", "sin", "cos", "tan", "log1p", "pi")}
    | TRANSFORMS
    | {x: _extended(TRANSFORMS[x]) for x in ("bs", "cr", "cs", "cc")}
    | {"C": _Marked}
)


class Source:
    """The table that a formula is fitted to, and the caller's variables that its code may use."""

    def __init__(self, table: Table, variables: Mapping[str, Any]) -> None:
        self.table, self._variables, self._factors = table, variables, dict[str, Factor]()

    def factor(self, code: str) -> "Factor":
        """Return the factor that `code` computes, which is evaluated only once."""
        if code not in self._factors:
            names = self._names_in(code)
            if not titles_in(code):
                raise self.table.lacks(names or [code])
            self._factors[code] = Factor(code, self._known(names), self.table)
        return self._factors[code]

    def option(self, code: str) -> Any:
        """Return the value of a term's option, such as a number of knots, from its `code`."""
        return stateful_eval(code, _FUNCTIONS | self._known(self._names_in(code)), None, None, None)

    def _names_in(self, code: str) -> list[str]:
        """Return the names in `code` that are neither columns nor built-in functions."""
        try:
            nodes = list(ast.walk(ast.parse(code, mode="eval")))
        except SyntaxError:
            return [code]
        local = {x.arg for x in nodes if isinstance(x, ast.arg)} | set(_FUNCTIONS)
        names = [x.id for x in nodes if isinstance(x, ast.Name) and not is_column(x.id)]
        called = [ast.unparse(x.func) for x in nodes if isinstance(x, ast.Call)]
        for name in set(names).intersection(called) - {*local, *self._variables, *dir(builtins)}:
            raise ValueError(
                f"`formula` calls {name!r} in {readable(code)}, which is neither a function nor a "
                f"field of the model. Fields and {', '.join(BUILT_IN)} must be terms of their own, "
                "and a field must be made before the formula."
            )
        return [x for x in dict.fromkeys(names) if x not in local]

    def _known(self, names: list[str]) -> dict[str, Any]:
        """Return the values of the caller's variables `names`, or raise if one does not exist."""
        if absent := [x for x in names if x not in self._variables and x not in dir(builtins)]:
            raise self.table.lacks(absent)
        return {x: self._variables[x] for x in names if x in self._variables}


class Factor:
    """A column, or a function of columns, that remembers what it learnt from the `fitted` table.

    Attributes
    ----------
    label : the factor as a user would write it
    titles : the columns that it uses
    is_categorical : whether its values are labels
    parts : for a numerical factor with several columns, such as a polynomial, their names
    """

    def __init__(self, code: str, variables: dict[str, Any], fitted: Table) -> None:
        self.code, self.label, self.titles = code, readable(code), titles_in(code)
        self._variables, self._state, self._fitted = variables, dict[str, Any](), fitted
        value = self._evaluated({x: fitted[x] for x in self.titles})
        self._marked = value._replace(values=None) if isinstance(value, _Marked) else None
        columns = self._columns(value, len(fitted))
        self.is_categorical = bool(self._marked) or _holds_labels(columns.iloc[:, 0])
        self.parts = list(map(str, columns)) if columns.shape[1] > 1 else []
        self._at_fitted = columns

    def values(self, table: Table) -> pd.DataFrame:
        """Return the factor's values at the rows of `table`, with a column for each part."""
        if table is self._fitted:
            return self._at_fitted
        self._require_row_wise()
        return self._columns(self._evaluated({x: table[x] for x in self.titles}), len(table))

    def labels(self, table: Table) -> pd.Series:
        """Return the factor's values at the rows of `table` as one column, of any type."""
        if self.parts:
            raise ValueError(f"{self.label} in `formula` has several columns, where one is needed.")
        values = self.values(table).iloc[:, 0].rename(self.label)
        self._require(values.notna().to_numpy(), table, "missing")
        return values

    def categories(self, table: Table) -> pd.Series:
        """Return the `labels`, among which a new one may be text where the fitted are numbers."""
        if table is self._fitted or not is_column(self.code):
            return self.labels(table)
        return table.column(self.titles[0], strict=False)

    def numbers(self, table: Table) -> np.ndarray:
        """Return the factor's finite values at the rows of `table`, with shape (row, part).

        Dates and durations count in days.
        """
        if self.is_categorical:
            raise ValueError(
                f"{self.label} in `formula` holds labels or text, where numbers are needed. "
                "Convert the column, as with pd.to_numeric or pd.to_datetime."
            )
        values = np.column_stack([_as_numbers(x) for _, x in self.values(table).items()])
        self._require(np.isfinite(values).all(axis=1), table, "not finite")
        if self.parts and not self.code.startswith("cc("):
            for title in (x for x in self.titles if table is not self._fitted):
                warn_beyond(self.label, table[title], self._fitted[title], "is extrapolated")
        return values

    def levels(self) -> pd.Index:
        """Return the distinct labels that the fitted rows have, in the order of any categories."""
        values, given = self.labels(self._fitted), self._marked and self._marked.levels
        found = pd.Index(list(pd.factorize(values, sort=True)[1]), tupleize_cols=False)
        if given is None:
            return found
        places = positions_of(found, list(given))
        self._require(values.isin(found[places >= 0]).to_numpy(), self._fitted, "not in `levels`")
        return found[places.argsort()]

    def coding(self, levels: pd.Index) -> tuple[sparse.csr_array, list[Hashable]]:
        """Return the factor's contrasts, with a row for each of the `levels`, and their names."""
        if len(levels) == 1:
            return sparse.csr_array((1, 0)), []
        given = self._marked.contrasts if self._marked else None
        given = (
            given() if isinstance(given, type) else TreatmentContrasts() if given is None else given
        )
        contrasts = given if isinstance(given, Contrasts) else CustomContrasts(given)
        matrix = contrasts.get_coding_matrix(list(levels), True, sparse=True)
        return sparse.csr_array(matrix), list(contrasts.get_coding_column_names(list(levels), True))

    def _evaluated(self, columns: dict[str, pd.Series]) -> Any:
        """Return the value of the factor's code, given the `columns` that it uses."""
        if is_column(self.code):
            return columns[self.titles[0]]
        names = self._variables | _FUNCTIONS | {alias(k): x for k, x in columns.items()}
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(self.code, names, None, self._state, None)
        except Exception as error:
            raise ValueError(
                f"{self.label} in the formula cannot be computed from the columns "
                f"{list(self.titles)}: {type(error).__name__}: {readable(str(error))}"
            ) from error

    def _columns(self, value: Any, count: int) -> pd.DataFrame:
        """Return the result of the factor's code as a table, which must have `count` rows."""
        value = as_columns(value.values if isinstance(value, _Marked) else value)
        value = getattr(value, "__wrapped__", value)
        parts = value if isinstance(value, dict) else {self.label: value}
        if {np.shape(x) for x in parts.values()} != {(count,)}:
            raise ValueError(f"{self.label} in the formula must give one value for each row.")
        as_series = partial(pd.Series, copy=False)
        series = {k: x if isinstance(x, pd.Series) else as_series(x) for k, x in parts.items()}
        frames = [x.reset_index(drop=True).to_frame(k) for k, x in series.items()]
        return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1)

    def _require_row_wise(self) -> None:
        """Raise ValueError if the factor's value in one row depends on the other rows.

        The code is arbitrary Python, so a few fitted rows are computed alone and compared.
        """
        if is_column(self.code):
            return
        fitted = {x: self._fitted[x] for x in self.titles}
        for row in np.unique(np.linspace(0, len(self._fitted) - 1, 5).astype(int)):
            one = {k: x.iloc[[row]].reset_index(drop=True) for k, x in fitted.items()}
            try:
                alone = self._columns(self._evaluated(one), 1)
                before = self._at_fitted.iloc[[row]].reset_index(drop=True)
                pairs = (x.astype(str) if self.is_categorical else x for x in (alone, before))
                pd.testing.assert_frame_equal(*pairs, check_dtype=False, rtol=1e-9, atol=1e-12)
            except (AssertionError, ValueError):
                raise ValueError(
                    f"{self.label} in the formula depends on the other rows, or on an array "
                    "outside `data`, so it would mean something else at new rows. Use center() or "
                    "scale(), which remember the fitted values, or make it a column of the table."
                ) from None

    def _require(self, good: np.ndarray, table: Table, fault: str) -> None:
        """Raise ValueError, naming the `fault` and the rows of `table`, unless all are `good`."""
        if not good.all():
            shown = table[self.titles[0]].to_numpy()
            raise ValueError(
                f"{self.label} in the formula is {fault} where the column {self.titles[0]!r} has "
                f"{name_rows(~good, shown)}. Correct or remove those rows."
            )


def _holds_labels(column: pd.Series) -> bool:
    """Return whether a column is categorical or text, and so neither numbers nor dates."""
    if column.dtype.kind in "iufbmM" or isinstance(column.dtype, pd.PeriodDtype):
        return False
    return pd.api.types.infer_dtype(column) not in ("date", "datetime", "decimal")


def _as_numbers(column: pd.Series) -> np.ndarray:
    """Return a column as floats, with dates as days since 1970 and durations as days."""
    if column.dtype.kind in "iufb" or pd.api.types.infer_dtype(column) == "decimal":
        return column.to_numpy(float, na_value=np.nan)
    days = (
        column.to_numpy()
        if column.dtype.kind == "m"
        else read_times(column) - np.datetime64(0, "D")
    )
    return days / np.timedelta64(1, "D")


def warn_beyond(label: str, new: pd.Series, fitted: pd.Series, effect: str) -> None:
    """Warn that the term `label` has the `effect` where a `new` column leaves the fitted range."""
    if _holds_labels(fitted):
        return
    x, known = _as_numbers(new), _as_numbers(fitted)
    if (beyond := (x < known.min()) | (x > known.max())).any():
        ends = (f"{y:g}" if isinstance(y, float) else y for y in (fitted.min(), fitted.max()))
        warnings.warn(
            f"{new.name!r} lies outside its fitted range, {' to '.join(map(str, ends))}, in "
            f"{name_rows(beyond, new.to_numpy())}. {label} {effect} there. Clip the column if the "
            "effect should level off.",
            stacklevel=2,
        )
