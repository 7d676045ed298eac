"""Where the package's top-level names live."""

# ruff: noqa: F401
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
