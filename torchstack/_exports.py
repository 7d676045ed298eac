"""Where the package's top-level names live."""

# ruff: noqa: F401
from .api import MCMCFit, Stack, Stacks, cross_validate, fit, fit_many, load, propose
from .candidates import ConjugateGP, grid, variogram_grid
from .conjugate import Draws, Prior
from .distributions import ClassMixture, JointPosterior, StudentTMixture
from .folds import block_folds, gap_folds
from .kernels import Matern
from .queries import FrozenStack, Totals
from .solvers import Exact, Vecchia
from .terms.varying import Varying
from .trends import Random, Season, Smooth
from .weights import Weights, stack_densities, stack_means
