"""Calling Python from Numba's code without copying data into it.

Numba pickles whatever its object mode refers to into the generated code, at several times its size.
So the code holds only a number, under which the function is kept here.
"""

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import numba
from numba.core.dispatcher import Dispatcher
from pytensor.link.numba.dispatch.basic import numba_njit

_numbers = itertools.count()
_functions: dict[int, Callable] = {}


def _call(number: int, arguments: tuple) -> Any:
    return _functions[number](*arguments)


def in_object_mode(function: Callable, returns: numba.types.Type) -> Dispatcher:
    """`function`, for compiled callers. It takes the interpreter's lock while it runs."""
    number = next(_numbers)

    @numba_njit
    def compiled(*arguments: Any) -> Any:
        with numba.objmode(result=returns):
            result = _call(number, arguments)
        return result

    _functions[number] = function
    weakref.finalize(compiled, _functions.pop, number)
    return compiled
