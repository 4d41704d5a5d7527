"""Loading the Ops' JAX forms when a graph is first compiled for JAX, and not before."""

from importlib import import_module

from pytensor.compile import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter


class _TeachJax(GraphRewriter):
    """Changes nothing. Running only in JAX's mode, it spares everyone else JAX's import."""

    def apply(self, fgraph: FunctionGraph) -> None:
        import_module("pymc_demf.ops.jax")


def register() -> None:
    """Add the loader to PyTensor's rewrites for JAX."""
    optdb.register("pymc_demf_jax", _TeachJax(), "jax", position=100)
