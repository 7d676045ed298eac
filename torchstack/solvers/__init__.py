"""From kernels and noise ratios, the few products with K⁻¹ that the conjugate algebra needs.

A new solver is a folder here that implements the three classes of `base`, and an entry in storage's `RECORDS`.
"""

from .averaged import AveragedSystem, covariance_among
from .base import Kriger, Products, Removed, Solver, System, gram_without_folds, or_else, runs_of, whiten
from .choice import SolverChoice, read_solver
from .elimination import invert_, take_sets
from .exact import Exact
from .neighbors import OtherFolds, nearest, take
from .nodes import Expanded, Nodes
from .pooling import Pool, pool
from .small_factors import cholesky_
from .unconditional import Drawing
from .vecchia import Vecchia

__all__ = [
    "AveragedSystem",
    "Drawing",
    "Exact",
    "Expanded",
    "Kriger",
    "Nodes",
    "OtherFolds",
    "Pool",
    "Products",
    "Removed",
    "Solver",
    "SolverChoice",
    "System",
    "Vecchia",
    "cholesky_",
    "covariance_among",
    "gram_without_folds",
    "invert_",
    "nearest",
    "or_else",
    "pool",
    "read_solver",
    "runs_of",
    "take",
    "take_sets",
    "whiten",
]
