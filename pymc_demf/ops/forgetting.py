"""The release of what discarded models held from the caches that would keep it for good.

Each of PyTensor's rewriters remembers every Op that it has met, and Numba's registry remembers the
graph around every elementwise Op that PyTensor has compiled. An Op of this package holds a mesh or
a whole model's data, so those would never be freed.
"""

import gc
import weakref
from functools import cache

import pymc as pm
from numba.core.typing.templates import builtin_registry
from pymc.logprob.rewriting import logprob_rewrites_db
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import OpToRewriterTracker, Rewriter
from pytensor.graph.rewriting.db import RewriteDatabase

from pymc_demf.memory import empty_caches

_HOLDERS = RewriteDatabase, Rewriter, dict, list, set, tuple


def forget_with(model: pm.Model) -> None:
    """Release earlier models from PyTensor's caches now, and `model` once it has been discarded."""
    _release_graphs()
    weakref.finalize(model, _release_everything).atexit = False


def _release_everything() -> None:
    """Empty this package's caches of fields, and release all graphs from PyTensor's and Numba's."""
    empty_caches()
    _release_graphs()


def _release_graphs() -> None:
    """Empty the rewriters' caches of Ops, and detach from their graphs the nodes that Numba keeps.

    PyTensor's Numba form of an elementwise Op refers to its node only for the inputs' types.
    """
    for tracker in _trackers():
        getattr(tracker.get_trackers, "cache_clear", tuple)()
    for function, _ in builtin_registry.globals:
        if getattr(function, "__name__", None) == "elemwise":
            for cell in getattr(function, "__closure__", None) or ():
                if type(node := cell.cell_contents) is Apply and any(x.owner for x in node.inputs):
                    types = ([x.type() for x in side] for side in (node.inputs, node.outputs))
                    cell.cell_contents = Apply(node.op, *types)


@cache
def _trackers() -> list[OpToRewriterTracker]:
    """Return the objects in which PyTensor's and PyMC's registered rewriters cache Ops."""
    found, seen, waiting = [], set(), [optdb, logprob_rewrites_db]
    while waiting:
        x = waiting.pop()
        if id(x) not in seen:
            seen.add(id(x))
            if isinstance(x, OpToRewriterTracker):
                found.append(x)
            elif isinstance(x, _HOLDERS) or type(x).__name__ == "OrderedSet":
                waiting += gc.get_referents(x)
    return found
