"""Every name that `diffusions` promises to keep."""

from importlib import metadata

from diffusions.arguments import as_array
from diffusions.engine.run import Run
from diffusions.engine.simulation import simulate
from diffusions.errors import (
    DiffusionsError,
    DiffusionsWarning,
    InputError,
    NoInvariant,
    SimulationError,
)
from diffusions.hooks import hookimpl
from diffusions.integrators.base import GaussianScheme, Integrator, Order, Sampler
from diffusions.integrators.euler_maruyama import EulerMaruyama
from diffusions.integrators.milstein_diagonal import MilsteinDiagonal
from diffusions.model.diffusion import Diffusion
from diffusions.model.domains import Box, Domain, Simplex
from diffusions.model.laws import BetaLaw, DirichletLaw, GeneralizedDirichletLaw, Law
from diffusions.model.moments import Moments
from diffusions.registry import DISTRIBUTION, available, create, register, unregister

__version__ = metadata.version(DISTRIBUTION)

__all__ = [
    "BetaLaw",
    "Box",
    "Diffusion",
    "DiffusionsError",
    "DiffusionsWarning",
    "DirichletLaw",
    "Domain",
    "EulerMaruyama",
    "GaussianScheme",
    "GeneralizedDirichletLaw",
    "InputError",
    "Integrator",
    "Law",
    "MilsteinDiagonal",
    "Moments",
    "NoInvariant",
    "Order",
    "Run",
    "Sampler",
    "SimulationError",
    "Simplex",
    "__version__",
    "as_array",
    "available",
    "create",
    "hookimpl",
    "register",
    "simulate",
    "unregister",
]
