"""Diffusion-based space-time Matérn fields (DEMF) for PyMC."""

from pymc_demf.gmrf.precision import precision
from pymc_demf.inference.cost import estimate_cost
from pymc_demf.inference.fit import fit, starting_values
from pymc_demf.inference.loo import leave_one_out
from pymc_demf.inference.marginal import marginalize
from pymc_demf.inference.predict import predict
from pymc_demf.inference.recover import recover
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.harmonics import Harmonics
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.model.conditional import conditional
from pymc_demf.model.distributions import DEMF, Matern
from pymc_demf.model.priors import PCRange, PCSigma
from pymc_demf.model.project import project
from pymc_demf.scores.forecasts import score_forecasts
from pymc_demf.scores.rules import score
from pymc_demf.scores.table import score_fits
from pymc_demf.theory.continuous import ContinuousField, correlation
from pymc_demf.theory.order import Order

__version__ = "0.1.0"

__all__ = [
    "DEMF",
    "ContinuousField",
    "Domain",
    "Harmonics",
    "Matern",
    "Mesh",
    "Order",
    "PCRange",
    "PCSigma",
    "conditional",
    "correlation",
    "estimate_cost",
    "fit",
    "leave_one_out",
    "marginalize",
    "precision",
    "predict",
    "project",
    "recover",
    "score",
    "score_fits",
    "score_forecasts",
    "starting_values",
]
