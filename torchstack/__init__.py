"""Bayesian geostatistics by predictive stacking.

The public API is what ``__all__`` lists here and in the modules of `_ON_DEMAND` and `metrics`.
"""

import importlib
from types import ModuleType

from . import metrics
from .candidates import grid, propose, variogram_grid
from .distributions import StudentTMixture
from .fitting import cross_validate, fit
from .folds import block_folds, gap_folds
from .kernels import Matern
from .loading import load
from .model import ConjugateGP
from .prediction import Draws
from .prior import Prior
from .solvers import Exact, Vecchia
from .stack import MCMCFit, Stack
from .weights import Weights, stack_densities, stack_means

__version__ = "0.1.0"

__all__ = [
    "ConjugateGP",
    "Draws",
    "Exact",
    "MCMCFit",
    "Matern",
    "Prior",
    "Stack",
    "StudentTMixture",
    "Vecchia",
    "Weights",
    "block_folds",
    "cross_validate",
    "fit",
    "gap_folds",
    "grid",
    "load",
    "metrics",
    "propose",
    "stack_densities",
    "stack_means",
    "variogram_grid",
]

_ON_DEMAND = ("experiments", "mcmc", "plot", "raster", "sklearn")  # these load Pyro or an optional dependency


def __getattr__(name: str) -> ModuleType:
    if name in _ON_DEMAND:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
