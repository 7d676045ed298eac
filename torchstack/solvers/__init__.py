"""From kernels and noise ratios, the few products with K⁻¹ that the conjugate algebra needs."""

from .base import Kriger, Products, Solver, System, gram_without_folds, kernel_runs
from .exact import Exact
from .vecchia import Vecchia

__all__ = [
    "Exact",
    "Kriger",
    "Products",
    "Solver",
    "System",
    "Vecchia",
    "choose_solver",
    "gram_without_folds",
    "kernel_runs",
]

_EXACT_SITES = 3000  # about half a minute for the default candidates on two cores


def choose_solver(solver: Solver | None, n: int) -> Solver:
    if solver is None:
        return Exact() if n <= _EXACT_SITES else Vecchia()
    if not isinstance(solver, Exact | Vecchia):
        raise TypeError(f"solver must be torchstack.Exact(), torchstack.Vecchia() or None; got {solver!r}")
    return solver
