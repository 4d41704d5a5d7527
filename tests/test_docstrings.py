"""Every public function describes its arguments and has an example, which pytest runs."""

import inspect
import re
from functools import reduce
from pathlib import Path

import pytest

import pymc_demf as demf

LINES = (Path(__file__).parent / "data" / "interface.txt").read_text().splitlines()
CALLABLES = [line.partition("(")[0] for line in LINES if "(" in line]


@pytest.mark.parametrize("name", CALLABLES)
def test_each_argument_is_described_and_there_is_an_example(name):
    found = reduce(getattr, name.split("."), demf)
    text = inspect.getdoc(found)
    section = text.partition("Parameters\n----------\n")[2]
    entries = re.findall(r"^(\S.*?)(?: : .*)?\n    \S", section, re.MULTILINE)
    described = {name.strip("* \\") for entry in entries for name in entry.split(",")}
    assert set(inspect.signature(found).parameters) - {"self"} <= described
    assert "Examples\n--------\n" in text
