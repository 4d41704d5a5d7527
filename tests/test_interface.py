"""The public interface, which every release keeps.

`data/interface.txt` lists each name of docs/reference.rst with its arguments and their defaults. A
release may add a line, or add optional arguments at the end of one, and nothing else.
Distributions are listed by `dist`, since the rest of their arguments are PyMC's.
"""

import inspect
import typing
from functools import cached_property, reduce
from pathlib import Path

import pytest

import pymc_demf as demf

LINES = (Path(__file__).parent / "data" / "interface.txt").read_text().splitlines()
NAMES = [line.partition("(")[0] for line in LINES]


def find(name):
    return reduce(getattr, name.split("."), demf)


def described(name):
    """A property by its name, and anything else with its arguments but without their types."""
    if isinstance(found := find(name), property | cached_property):
        return name
    arguments = inspect.signature(found).parameters.values()
    plain = [x.replace(annotation=x.empty) for x in arguments if x.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


@pytest.mark.parametrize("line", LINES, ids=NAMES)
def test_the_signature_is_as_released(line):
    assert described(line.partition("(")[0]) == line


def test_every_exported_name_is_pinned():
    modules = (f"{x}.{name}" for x in ("datasets", "plots") for name in getattr(demf, x).__all__)
    pinned = {*NAMES, *(name.partition(".")[0] for name in NAMES)}
    assert {*demf.__all__, *modules} <= pinned


@pytest.mark.parametrize("name", [name for name in NAMES if inspect.isfunction(find(name))])
def test_arguments_and_results_have_real_types(name):
    hints = typing.get_type_hints(find(name))
    assert {*inspect.signature(find(name)).parameters, "return"} - {"self"} == set(hints)
    assert not {typing.Any, object} & {x for key, x in hints.items() if key != "kwargs"}
