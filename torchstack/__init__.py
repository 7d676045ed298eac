"""Bayesian geostatistics by predictive stacking.

The public API is what ``__all__`` lists, here and in each of `_MODULES`. Names are imported on first use, because
GPyTorch imports Pyro, and some modules need an optional dependency.
"""

# ruff: noqa: F403, F405
import importlib
import sys
from typing import TYPE_CHECKING, Any

from .runtime.moved import MovedModules
from .runtime.torchscript import lend_script

if TYPE_CHECKING:
    from ._exports import *

__version__ = "0.3.0"

__all__ = [
    "ClassMixture",
    "ConjugateGP",
    "Draws",
    "Exact",
    "FrozenStack",
    "JointPosterior",
    "MCMCFit",
    "Matern",
    "Prior",
    "Random",
    "Season",
    "Smooth",
    "Stack",
    "Stacks",
    "Totals",
    "StudentTMixture",
    "Varying",
    "Vecchia",
    "Weights",
    "block_folds",
    "cross_validate",
    "fit",
    "fit_many",
    "gap_folds",
    "grid",
    "load",
    "propose",
    "stack_densities",
    "stack_means",
    "variogram_grid",
]

_MODULES = ("botorch", "experiments", "geo", "lightning", "mcmc", "metrics", "nn", "plot", "raster", "sklearn", "terms")

sys.meta_path.append(MovedModules)
lend_script()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name in __all__:
        return getattr(importlib.import_module("._exports", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
