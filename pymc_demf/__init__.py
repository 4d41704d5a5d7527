"""Diffusion-based space-time Matérn fields (DEMF) for PyMC.

The fields are those of Lindgren, Bakka, Bolin, Krainski and Rue (2024), discretised by finite
elements as in the SPDE approach of Lindgren, Rue and Lindström (2011).
"""

from importlib import import_module
from types import ModuleType

from pymc_demf.checking.diagnosis.diagnose import diagnose
from pymc_demf.checking.forecasting.forecasts import score_forecasts
from pymc_demf.checking.leaving_out.loo import leave_one_out
from pymc_demf.checking.rules import score
from pymc_demf.checking.summary import summary
from pymc_demf.checking.table import score_fits
from pymc_demf.formulas.predictor import linear_predictor
from pymc_demf.gmrf.prior.matrices.precision import precision
from pymc_demf.inference.drawing.recover import recover
from pymc_demf.inference.fitting.cost import estimate_cost
from pymc_demf.inference.fitting.fit import fit
from pymc_demf.inference.fitting.starting import starting_values
from pymc_demf.inference.marginal.marginalize import marginalize
from pymc_demf.inference.marginal.variational import natural_gradient
from pymc_demf.inference.sampling.sample import sample
from pymc_demf.io.fits import load, save
from pymc_demf.io.meshes import read_mesh, write_mesh
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.harmonics import Harmonics
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.mesh.quadrature import quadrature
from pymc_demf.model.conditional import conditional
from pymc_demf.model.distributions import DEMF, Matern
from pymc_demf.model.points import PoissonProcess
from pymc_demf.model.priors import PCRange, PCSigma
from pymc_demf.model.project import project
from pymc_demf.model.tweedie import Tweedie
from pymc_demf.ops import jax_hook
from pymc_demf.prediction.effect import effect
from pymc_demf.prediction.excursions import excursions
from pymc_demf.prediction.grid import predict_grid
from pymc_demf.prediction.predict import predict
from pymc_demf.prediction.total import total
from pymc_demf.theory.continuous import ContinuousField, correlation
from pymc_demf.theory.order import Order

__version__ = "0.1.0"

jax_hook.register()

__all__ = [
    "DEMF",
    "ContinuousField",
    "Domain",
    "Harmonics",
    "Matern",
    "Mesh",
    "Order",
    "PoissonProcess",
    "PCRange",
    "PCSigma",
    "Tweedie",
    "conditional",
    "correlation",
    "diagnose",
    "estimate_cost",
    "effect",
    "excursions",
    "fit",
    "leave_one_out",
    "linear_predictor",
    "load",
    "marginalize",
    "natural_gradient",
    "precision",
    "predict",
    "predict_grid",
    "project",
    "quadrature",
    "read_mesh",
    "recover",
    "sample",
    "save",
    "score",
    "score_fits",
    "score_forecasts",
    "starting_values",
    "summary",
    "total",
    "write_mesh",
]


def __getattr__(name: str) -> ModuleType:
    """Import the submodule `datasets` or `plots` on first use, since `plots` loads Matplotlib."""
    if name in ("datasets", "plots"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
