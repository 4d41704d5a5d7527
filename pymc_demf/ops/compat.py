"""All that differs between PyMC 6 (PyTensor 3, ArviZ 1) and PyMC 5 (PyTensor 2, ArviZ 0)."""

from importlib import import_module
from importlib.metadata import version
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from pytensor.graph.op import Op
from pytensor.tensor import subtensor
from pytensor.tensor.exceptions import ShapeError
from pytensor.tensor.reshape import JoinDims, SplitDims

_PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3
# ArviZ is imported where it is used, since it imports Matplotlib and JAX if they are there.
_ARVIZ_1 = int(version("arviz").split(".")[0]) >= 1

_rewriting = "pytensor.compile.rewriting" if _PYTENSOR_3 else "pytensor.tensor.rewriting.ofg"
inline_ofg_node = import_module(_rewriting).inline_ofg_node

# Ops that only move elements, and that not every version has.
RESHAPING_OPS = (
    JoinDims,
    SplitDims,
    *filter(None, [getattr(subtensor, "AdvancedSubtensor1", None)]),
)


class PortableOp(Op):
    """An Op that states its adjoint and its shapes once for both versions."""

    def adjoint(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        raise NotImplementedError(f"{self} has no gradient.")

    def shapes(self, node: Any, shapes: Any) -> list[Any]:
        raise ShapeError(f"The shapes of {self} depend on values.")

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return self.shapes(*arguments[-2:])

    if _PYTENSOR_3:

        def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.adjoint(inputs, outputs, cotangents)

    else:

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> list[Any]:
            return self.adjoint(inputs, outputs, output_grads)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of a result, as plain Datasets."""
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    if not hasattr(idata, "posterior"):
        raise TypeError(
            f"`idata` must be what fit, pm.sample or approx.sample returns, not "
            f"{type(idata).__name__}. After pm.fit, pass approx.sample(1000)."
        )
    return {name: idata[name] for name in idata.groups()}


def from_groups(groups: dict[str, xr.Dataset]) -> Any:
    """What `pm.sample` returns in this version."""
    return (
        xr.DataTree.from_dict(groups)
        if _ARVIZ_1
        else import_module("arviz").InferenceData(**groups)
    )


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed weights that sum to one, and k-hat."""
    if _ARVIZ_1:
        from arviz_stats.base import array_stats

        smoothed, k_hat = array_stats.psislw(-log_weights)
    else:
        smoothed, k_hat = import_module("arviz").psislw(log_weights.copy())
    weights = np.exp(smoothed - smoothed.max())
    return weights / weights.sum(), float(k_hat)


def draw_from(op: Any, *parameters: Any, size: Any, rng: Any) -> tuple[Any, Any, Any]:
    """The generator, its next state, and a RandomVariable's draws from it."""
    if rng is None:
        rng = pytensor.shared(np.random.default_rng())
    explicit = {"return_next_rng": True} if _PYTENSOR_3 else {}
    drawn = op(*parameters, size=size, rng=rng, **explicit)
    return (rng, *(drawn if _PYTENSOR_3 else drawn.owner.outputs))
