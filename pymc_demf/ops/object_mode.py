"""Calls from compiled Numba code to Python functions, without copying their data into that code.

Numba pickles whatever its object mode refers to into the generated code, at several times its size.
So the code holds only an integer, under which the function is registered here.
"""

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import numba
from numba.core.dispatcher import Dispatcher
from pytensor.link.numba.dispatch.basic import numba_njit

_numbers = itertools.count()
_functions = weakref.WeakValueDictionary[int, Callable]()


def _call(number: int, arguments: tuple) -> Any:
    """Call the Python function that is registered under `number`, and return its result."""
    return _functions[number](*arguments)


def in_object_mode(function: Callable, returns: numba.types.Type) -> Dispatcher:
    """Return a Numba function that calls a Python `function` whose result is of type `returns`.

    It holds Python's global interpreter lock while it runs.
    """
    number = next(_numbers)

    @numba_njit
    def compiled(*arguments: Any) -> Any:
        """Call the registered Python function in object mode, and return its result."""
        with numba.objmode(result=returns):
            result = _call(number, arguments)
        return result

    # Only `compiled` keeps the function alive, so one garbage collection frees both.
    _functions[number] = compiled.python_function = function
    return compiled
