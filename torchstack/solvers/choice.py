"""Which solver a fit uses."""

from dataclasses import dataclass

from .base import Solver
from .exact import Exact
from .vecchia import Vecchia

_EXACT_SITES = 3000  # about half a minute for a grid of 64 candidates on two cores
_EXACT_MAP_SITES = 500  # on a map, Vecchia is as accurate for the default candidates, and beyond this far faster


@dataclass(frozen=True)
class SolverChoice:
    """`Exact` up to `exact_sites` sites, and `solver` beyond.

    It is a rule and not one solver, because a part of a fit may have far fewer sites than the whole.
    """

    solver: Solver
    exact_sites: int = 0

    def for_sites(self, count: int) -> Solver:
        return Exact() if count <= self.exact_sites else self.solver


def read_solver(solver: Solver | None, default_map: bool = False) -> SolverChoice:
    """Resolve ``solver=``. A `default_map` has the proposed candidates, and one field over at most two coordinates."""
    if solver is None:
        return SolverChoice(Vecchia(), _EXACT_MAP_SITES if default_map else _EXACT_SITES)
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be torchstack.Exact(), torchstack.Vecchia() or None; got {solver!r}")
    return SolverChoice(solver)
