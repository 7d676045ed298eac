"""From kernels and noise ratios, the few products with K⁻¹ that the conjugate algebra needs.

A new solver is a folder here that implements the three classes of `base`, and an entry in `SOLVERS`.
"""

from .base import Kriger, Products, Solver, System, gram_without_folds, kernel_runs, or_else
from .exact import Exact
from .exact.prediction import covariance_root
from .neighbors import OtherFolds, nearest
from .pooling import Pool, pool
from .vecchia import Vecchia
from .vecchia.local import take

__all__ = [
    "SOLVERS",
    "Exact",
    "Kriger",
    "OtherFolds",
    "Pool",
    "Products",
    "Solver",
    "System",
    "Vecchia",
    "choose_solver",
    "covariance_root",
    "gram_without_folds",
    "kernel_runs",
    "nearest",
    "or_else",
    "pool",
    "take",
]

SOLVERS = {"Exact": Exact, "Vecchia": Vecchia}  # by the names that files use
_EXACT_SITES = 3000  # about half a minute for a grid of 64 candidates on two cores
_EXACT_MAP_SITES = 500  # on a map, Vecchia is as accurate for the default candidates, and beyond this far faster


def choose_solver(solver: Solver | None, n: int, default_map: bool = False) -> Solver:
    if solver is None:
        return Exact() if n <= (_EXACT_MAP_SITES if default_map else _EXACT_SITES) else Vecchia()
    if not isinstance(solver, tuple(SOLVERS.values())):
        raise TypeError(f"solver must be torchstack.Exact(), torchstack.Vecchia() or None; got {solver!r}")
    return solver
