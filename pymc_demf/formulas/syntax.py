"""The parsing of a formula's text into terms, with the spellings of R translated.

Each column's title is first replaced by a safe identifier, so that a title is never read as code.
"""

import ast
import re
from collections.abc import Collection, Container
from typing import NamedTuple

from formulaic import Formula as FormulaicFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import FormulaParser

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_WORD = r"""[^\s+\-*/:^|~%&!<>=,()\[\]{}'"`@]+"""
_TOKEN = re.compile(rf"Q\(\s*({_STRING})\s*\)|{_STRING}|`([^`]*)`|({_WORD})(\s*(?:\(|=(?!=)))?|\^")
_ALIAS = re.compile(r"column_([0-9a-f]*)_")
_FROM_R = {"factor": "C", "as.factor": "C", "TRUE": "True", "FALSE": "False"}
BUILT_IN = ("offset", "s", "rw1", "rw2", "ar1")
"""The functions that make a term of their own kind, besides a model's fields."""


class _Parser(DefaultFormulaParser):
    """Formulaic's parser, without its refusal of 1:x beside x, as (1 + z) * x gives."""

    get_terms_from_ast = FormulaParser.get_terms_from_ast


class Call(NamedTuple):
    """A smooth, a walk, a field or an offset in a formula, with its arguments as code."""

    function: str
    arguments: tuple[str, ...]
    options: dict[str, str]


class Grouping(NamedTuple):
    """A group term (effects | factors), with each effect as a tuple of the factors in it."""

    effects: tuple[tuple[str, ...], ...]
    factors: tuple[str, ...]


class ParsedTerm(NamedTuple):
    """One term of a formula: a product of ordinary `factors`, and of at most one `special` one.

    Factors are code, in which columns are aliases. Terms with the same `key` differ at most in
    their options and in the order of their factors.
    """

    label: str
    factors: tuple[str, ...]
    special: Call | Grouping | None
    key: frozenset[str]


def parse(text: str, titles: Collection[str], fields: Container[str]) -> list[ParsedTerm]:
    """Return the terms of the formula `text`, for a table with these `titles` and these `fields`.

    The intercept is a term without factors. Raise ValueError if the formula is not valid.
    """
    if not isinstance(text, str):
        raise TypeError(f"`formula` must be a string such as '1 + x', not {type(text).__name__}.")
    code = _TOKEN.sub(lambda found: _translated(found, titles), text)
    if tilde := re.match(r"([^~(]*|[^~]*\)\s*)~", _masked(code)):
        if tilde[1].strip():
            raise ValueError(
                f"`formula` has a left side, but it describes only the predictor. Write "
                f"{text.split('~', 1)[1].strip()!r}, and give the response to the likelihood as "
                "`observed`."
            )
        code = code[tilde.end() :]
    groupings = dict[str, Grouping]()
    try:
        code = _without_bars(code, groupings)
        return [_term(factors, groupings, fields) for factors in _products(code)]
    except (FormulaicError, SyntaxError) as error:
        reason = readable(str(error).split("\n")[0])
        raise ValueError(f"`formula` {text!r} cannot be read: {reason}") from None


def alias(title: str) -> str:
    """Return the identifier that stands for a column's `title` in code."""
    return f"column_{title.encode().hex()}_"


def titles_in(code: str) -> tuple[str, ...]:
    """Return the titles of the columns that `code` uses, in order."""
    return tuple(dict.fromkeys(bytes.fromhex(x).decode() for x in _ALIAS.findall(code)))


def is_column(code: str) -> bool:
    """Return whether `code` is just one column, without any transform."""
    return bool(_ALIAS.fullmatch(code))


def readable(code: str) -> str:
    """Return `code` with the columns' titles in place of their aliases."""
    return _ALIAS.sub(lambda found: bytes.fromhex(found[1]).decode(), code)


def _translated(found: re.Match[str], titles: Collection[str]) -> str:
    """Return one token of a formula as code, in which a column among `titles` is its alias."""
    quoted, backticked, word, then = found.groups()
    if quoted or backticked is not None:
        return alias(ast.literal_eval(quoted) if quoted else backticked)
    if word is None:
        return "**" if found[0] == "^" else found[0]
    if not word[0].isdigit():
        # The rest of a dotted word is an attribute or a method, as in date.dt.year.
        parts = word.split(".")
        for count in range(len(parts) - bool(then), 0, -1):
            if (title := ".".join(parts[:count])) in titles and word not in _FROM_R:
                return alias(title) + word[len(title) :] + (then or "")
    return _FROM_R.get(word, word) + (then or "").lstrip()


def _masked(code: str) -> str:
    """Return `code` with the contents of its strings blanked, and its length unchanged."""
    return re.sub(_STRING, lambda found: "_" * len(found[0]), code)


def _without_bars(code: str, groupings: dict[str, Grouping]) -> str:
    """Return `code` with a name in place of each group term, and add those to `groupings`."""
    masked, opened = _masked(code), list[int]()
    for at, character in enumerate(masked):
        if character in "({[":
            opened.append(at)
        elif character in ")}]" and opened:
            opened.pop()
        elif character == "|" and all(_is_plain_bracket(masked, x) for x in opened):
            end, depth = at, 1
            while depth and (end := end + 1) < len(masked):
                depth += {"(": 1, ")": -1}.get(masked[end], 0)
            if depth or not opened:
                raise SyntaxError("a group term needs its own brackets, as in (1 | vessel).")
            effects, is_diagonal = (
                tuple(_products(code[opened[-1] + 1 : at])),
                masked[at + 1] == "|",
            )
            if not effects:
                raise SyntaxError("a group term needs an intercept or a slope before its bar.")
            found = [
                Grouping(own, factors)
                for factors in filter(None, _products(code[at + 1 + is_diagonal : end]))
                for own in ([(x,) for x in effects] if is_diagonal else [effects])
            ]
            names = {f"group_{_label_of(x).encode().hex()}": x for x in found}
            groupings |= names
            rest = f"{code[: opened[-1]]}({' + '.join(names)}){code[end + 1 :]}"
            return _without_bars(rest, groupings)
    return code


def _is_plain_bracket(code: str, at: int) -> bool:
    """Return whether the bracket at the position `at` groups terms, and belongs to no call."""
    return code[at] == "(" and not (at and re.match(r"\w", code[at - 1]))


def _products(code: str) -> list[tuple[str, ...]]:
    """Return the terms of a formula that has no group terms, each as a tuple of its factors."""
    parsed = FormulaicFormula(code, _ordering="none", _parser=_Parser())
    terms = dict[frozenset[str], tuple[str, ...]]()
    for term in parsed:
        numbers = [x.expr for x in term.factors if x.eval_method.value == "literal"]
        if set(numbers) - {"1"}:
            raise SyntaxError(f"a number can multiply a column only inside I(), unlike in {term}.")
        factors = tuple(x.expr for x in term.factors if x.expr not in numbers)
        terms.setdefault(frozenset(factors), factors)
    return list(terms.values())


def _label_of(grouping: Grouping) -> str:
    """Return the standard spelling of a group term, such as (1 + x | g), as code."""
    effects = [
        "1" if () in grouping.effects else "0",
        *(":".join(x) for x in grouping.effects if x),
    ]
    return f"({' + '.join(effects)} | {':'.join(grouping.factors)})"


def _term(
    factors: tuple[str, ...], groupings: dict[str, Grouping], fields: Container[str]
) -> ParsedTerm:
    """Return the product of `factors` as a term. An option `by` counts as one more factor."""
    shown = [_label_of(groupings[x]) if x in groupings else x for x in factors]
    label = readable(":".join(shown)) or "Intercept"
    specials = {x: own for x in factors if (own := groupings.get(x) or _call(x, fields))}
    if len(specials) > 1:
        raise SyntaxError(
            f"the term {label} multiplies two smooths, walks, fields, offsets or group terms. Each "
            "can be multiplied only by columns and factors."
        )
    plain, special = [x for x in factors if x not in specials], next(iter(specials.values()), None)
    key = set(plain)
    if isinstance(special, Call):
        plain += [special.options.pop("by")] if "by" in special.options else []
        key = {*plain, f"{special.function}{special.arguments}"}
    elif special:
        key.add(f"{sorted(map(sorted, special.effects))} | {sorted(special.factors)}")
    return ParsedTerm(label, tuple(plain), special, frozenset(key))


def _call(code: str, fields: Container[str]) -> Call | None:
    """Return a factor as a `Call` if it calls a built-in term or one of the `fields`, else None."""
    if not code.endswith(")") or not isinstance(
        node := ast.parse(code, mode="eval").body, ast.Call
    ):
        return None
    if (function := code.partition("(")[0]) != ast.unparse(node.func):
        return None
    if function not in BUILT_IN and function not in fields:
        return None
    options = {str(x.arg): ast.unparse(x.value) for x in node.keywords}
    return Call(function, tuple(map(ast.unparse, node.args)), options)
