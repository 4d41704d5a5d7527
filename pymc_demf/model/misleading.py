"""Warnings about distributions whose density in PyMC is not the one that a user would expect."""

import warnings

import numpy as np
import pymc as pm
from pymc.distributions.multivariate import ICARRV
from pytensor.graph.traversal import ancestors
from scipy.sparse.csgraph import connected_components

from pymc_demf.ops.interpreter.interpreted import evaluated


def warn_of_misleading_densities(model: pm.Model) -> None:
    """Warn of each `pm.ICAR` in `model` that has an estimated `sigma` or a disconnected graph."""
    for rv in (rv for rv in model.basic_RVs if isinstance(rv.owner.op, ICARRV)):
        neighbours, sigma, _ = rv.owner.op.dist_params(rv.owner)
        if not set(model.free_RVs).isdisjoint(ancestors([sigma])) and _icar_lacks_its_constant():
            warnings.warn(
                f"The `sigma` of the pm.ICAR {rv.name!r} is estimated, but PyMC's density leaves "
                "out its power of `sigma`, so the estimate will be far too large. Multiply: "
                f"sigma * pm.ICAR({rv.name!r}, W=W).",
                stacklevel=3,
            )
        [w] = evaluated([neighbours])
        if (count := connected_components(w.reshape(w.shape[-2:]))[0]) > 1:
            warnings.warn(
                f"The `W` of the pm.ICAR {rv.name!r} has {count} unconnected parts. PyMC "
                "constrains only the sum over all of them, so the level of each has a flat prior. "
                "Give each part an ICAR of its own, and each island a pm.Normal.",
                stacklevel=3,
            )


def _icar_lacks_its_constant() -> bool:
    """Return whether this PyMC's density of an ICAR at zero is the same for every `sigma`."""
    pairs = (pm.ICAR.dist(W=np.array([[0, 1], [1, 0]]), sigma=sigma) for sigma in (1.0, 2.0))
    one, two = evaluated([pm.logp(rv, np.zeros(2)) for rv in pairs])
    return bool(one == two)
