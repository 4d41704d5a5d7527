"""The function `linear_predictor`, which builds a formula's terms in a PyMC model."""

import inspect
from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_demf.checks import positive
from pymc_demf.formulas.factors import Source
from pymc_demf.formulas.fields import FieldTerm
from pymc_demf.formulas.fixed import FixedTerm, add_fixed_terms
from pymc_demf.formulas.formula import Formula, OffsetTerm, matching
from pymc_demf.formulas.groups import GroupTerm
from pymc_demf.formulas.products import Product
from pymc_demf.formulas.smooths import SMOOTH_OPTIONS, SmoothTerm
from pymc_demf.formulas.syntax import Call, Grouping, ParsedTerm, parse
from pymc_demf.formulas.table import Table
from pymc_demf.formulas.terms import Priors, Term, TermPriors, dim_name
from pymc_demf.formulas.walks import WALK_OPTIONS, WalkTerm
from pymc_demf.inputs.containers import Data
from pymc_demf.model.project import is_field


def linear_predictor(
    name: str, formula: str, data: Data, *, scale: float = 1, priors: TermPriors | None = None
) -> TensorVariable:
    """Add a linear predictor to the model in context, from a formula and a table.

    Each term gets ordinary PyMC variables, named as `{name}_{term}` and labelled by level, and
    `pm.Data` for its columns. `predict`, `total` and the plots then take a table with the same
    columns. The link and the likelihood are yours to write.

    Parameters
    ----------
    name : str
        The name of the predictor in the model.
    formula : str
        The right side of a formula, such as ``"0 + C(year) + s(depth) + (1 | vessel) + u(X, Y,
        year)"``. It may hold formulaic's factors, interactions and transforms; ``offset(x)``; group
        terms; smooths ``s(x, k=10, by=, period=)``; ``rw1(t)``, ``rw2(t)`` and ``ar1(t)``; and the
        model's fields, called by name. A formula is code, so never take one from a stranger.
    data : DataFrame or dict
        The table, from pandas, polars or GeoPandas, with a row for each value of the predictor.
    scale : float, default 1
        The typical size of the predictor, from which the default priors follow. 1 suits log and
        logit links. With an identity link, give about the sd of the response, or a tenth of its
        mean if that is more.
    priors : dict, optional
        Priors by the label of a term, such as ``{"depth": pm.Normal.dist(0, 1)}``: for a fixed
        term's coefficients, or for any other term's sd. Each is a distribution, a variable of the
        model or a fixed number. A dict of those sets several parameters of one term, among "sd",
        "rho", "correlation", "slope" and "intercept".

    Returns
    -------
    TensorVariable
        The sum of the terms, as a ``Deterministic`` with a value for each row.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import pymc as pm
    >>> import pymc_demf as demf
    >>> rng = np.random.default_rng(0)
    >>> tows = pd.DataFrame(rng.uniform(size=(60, 3)), columns=["x", "y", "depth"])
    >>> tows["count"] = rng.poisson(np.exp(2 + tows.depth + np.sin(4 * tows.x)))
    >>> mesh = demf.Mesh.from_points(tows[["x", "y"]], max_edge=0.6, offset=0.3, cutoff=0.2)
    >>> with pm.Model() as model:
    ...     u = demf.Matern("u", mesh, sigma=1, range_space=1)
    ...     eta = demf.linear_predictor("eta", "depth + u(x, y)", tows)
    ...     _ = pm.Poisson("count", pm.math.exp(eta), observed=tows["count"])
    ...     idata = demf.fit(draws=50, random_seed=0, progressbar=False)
    >>> sorted(idata.posterior.data_vars)
    ['eta', 'eta_Intercept', 'eta_depth', 'u']
    >>> demf.predict(idata, "count", data=tows[:3], model=model).shape
    (1, 50, 3)
    """
    model, scale, table = pm.modelcontext(None), positive(scale, "scale"), Table(data)
    caller = inspect.stack(0)[1].frame
    fields = {x.name.rpartition("::")[2] for x in model.root.basic_RVs if is_field(x)}
    parsed = parse(formula, table.titles, fields)
    if not parsed:
        raise ValueError(f"`formula` {formula!r} has no terms. For an intercept alone, write '1'.")
    source = Source(table.with_rows_of([]), ChainMap(caller.f_locals, caller.f_globals))
    given = {
        x.label: prior
        for label, prior in (priors or {}).items()
        for x in matching(label, parsed, table.titles, fields) or _no_such_term(label, parsed)
    }
    by_term = {x.label: Priors(x.label, given.get(x.label), scale) for x in parsed}
    with _undone_on_error(model):
        terms = _terms(name, parsed, source, by_term, fields)
        for own in by_term.values():
            own.require_all_used()
        built = Formula(model.name_for(name), terms, table, fields, scale)
        return _add_predictor(name, built)


def _no_such_term(label: str, parsed: list[ParsedTerm]) -> list[ParsedTerm]:
    """Raise ValueError, because the `label` in a user's `priors` is none of the `parsed` terms."""
    raise ValueError(
        f"`priors` names {label!r}, but the terms of the formula are {[x.label for x in parsed]}."
    )


@contextmanager
def _undone_on_error(model: pm.Model) -> Iterator[None]:
    """Return a context that leaves `model` as it was if it ends with an error.

    A formula can then be corrected and tried again in the same model.
    """
    owners = [model]
    while owners[-1].parent is not None:
        owners.append(owners[-1].parent)
    stores = [x for own in owners for x in vars(own).values() if isinstance(x, list | dict)]
    lengths = list(map(len, stores))
    try:
        yield
    except Exception:
        for store, length in zip(stores, lengths, strict=True):
            while len(store) > length:
                store.popitem() if isinstance(store, dict) else store.pop()
        raise


def _terms(
    name: str, parsed: list[ParsedTerm], source: Source, priors: dict[str, Priors], fields: set[str]
) -> list[Term]:
    """Build the `parsed` terms of the predictor `name` in the model in context, and return them.

    A smooth or a walk leaves its level, and perhaps its slope, to further fixed terms.
    """
    fixed, levels, others = list[FixedTerm](), list[FixedTerm](), list[Term]()
    for x in parsed:
        stem, own = f"{name}_{x.label}", priors[x.label]
        if x.special is None:
            product = Product(list(map(source.factor, x.factors)), source.table)
            fixed.append(FixedTerm(x, stem, product, own))
            continue
        others.append(term := _special_term(x, x.special, stem, source, own, fields))
        if isinstance(term, SmoothTerm) or (isinstance(term, WalkTerm) and term.kind != "ar1"):
            levels.append(FixedTerm(x, f"{stem}_intercept", term.product, own, "intercept"))
            if not term.period if isinstance(term, SmoothTerm) else term.kind == "rw2":
                fixed.append(FixedTerm(x, f"{stem}_slope", term.product, own, "slope", term))
    offset = sum(x.numbers(source.table).mean() for x in others if isinstance(x, OffsetTerm))
    terms, labels = [*add_fixed_terms(fixed, levels, source.table, offset), *others], list(priors)
    return sorted(terms, key=lambda term: labels.index(term.label))


def _special_term(
    parsed: ParsedTerm,
    special: Call | Grouping,
    stem: str,
    source: Source,
    priors: Priors,
    fields: set[str],
) -> Term:
    """Build a term that has a `special` factor, after checking that factor's arguments."""
    if isinstance(special, Grouping):
        return GroupTerm(parsed, special, stem, source, priors)
    kind = "field" if special.function in fields else special.function
    allowed = {"field": (), "offset": (), "s": SMOOTH_OPTIONS}.get(kind, WALK_OPTIONS)
    if unknown := [x for x in special.options if x not in allowed]:
        hint = " For a cyclic smooth, give its `period`." if "bs" in unknown else ""
        raise ValueError(
            f"{parsed.label} in `formula` has the options {unknown}, but it takes only "
            f"{[*allowed, 'by']}.{hint}"
        )
    if kind == "field":
        return FieldTerm(parsed, special, stem, source)
    if len(special.arguments) != 1:
        raise ValueError(
            f"{parsed.label} in `formula` must have one column, and its options by name. For a "
            "surface over two coordinates, make a Matern field and call that."
        )
    if kind == "offset":
        return OffsetTerm(parsed, special, stem, source)
    return (SmoothTerm if kind == "s" else WalkTerm)(parsed, special, stem, source, priors)


def _add_predictor(name: str, formula: Formula) -> TensorVariable:
    """Add the data of a `formula`'s terms to the model in context, and then their sum as `name`."""
    model, rows, count = pm.modelcontext(None), f"{formula.name}_row", len(formula.table)
    model.add_coord(rows, length=count)
    pm.Data(f"{name}_rows", np.zeros(count), dims=rows).tag.formula = formula
    for term in formula.terms:
        with formula.naming(term):
            for suffix, values in term.read(formula.table, False).items():
                dims = (rows, dim_name(term.name, f"{suffix}_axis"))[: values.ndim]
                pm.Data(f"{term.stem}_{suffix}", values, dims=dims)
    return pm.Deterministic(name, formula.value(model, formula.terms, None), dims=rows)
