"""A hook that loads the Ops' JAX implementations when a graph is first compiled for JAX."""

from importlib import import_module

from pytensor.compile import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter


class _LoadJaxOps(GraphRewriter):
    """A graph rewrite that leaves the graph unchanged, and imports the Ops' JAX implementations.

    It runs only in PyTensor's JAX mode, so other users never import JAX.
    """

    def apply(self, fgraph: FunctionGraph) -> None:
        """Import the Ops' JAX implementations, and leave the graph unchanged."""
        import_module("pymc_demf.ops.jax")


def register() -> None:
    """Register the rewrite that loads the Ops' JAX implementations with PyTensor's JAX mode."""
    optdb.register("pymc_demf_jax", _LoadJaxOps(), "jax", position=100)
