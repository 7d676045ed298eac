"""Where the package's top-level names live."""

# ruff: noqa: F401
from .candidates import ConjugateGP, grid, variogram_grid
from .conjugate import Draws, Prior
from .distributions import StudentTMixture
from .fitting import cross_validate, fit, propose
from .folds import block_folds, gap_folds
from .kernels import Matern
from .solvers import Exact, Vecchia
from .stack import MCMCFit, Stack, Totals, load
from .terms.varying import Varying
from .trends import Random, Season, Smooth
from .weights import Weights, stack_densities, stack_means
