"""Diffusion-based space-time Matérn fields (DEMF) for PyMC."""

from pymc_demf.gmrf.precision import precision
from pymc_demf.mesh.domain import Domain
from pymc_demf.mesh.mesh import Mesh
from pymc_demf.model.distributions import DEMF, Matern
from pymc_demf.model.priors import PCRange, PCSigma
from pymc_demf.model.project import project

__version__ = "0.1.0"

__all__ = ["DEMF", "Domain", "Matern", "Mesh", "PCRange", "PCSigma", "precision", "project"]
