"""The settings of a fit, with every default resolved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from .conjugate import Prior
from .inputs import Observations, label_rows
from .solvers import Solver, SolverChoice, read_solver
from .terms.base import Summand
from .trends import TrendTerm
from .weights import Optimizer


@dataclass(frozen=True)
class Recipe:
    """How to fit. `api.read_job` makes one from the caller's arguments, so later code never asks what was left out.

    It holds nothing that belongs to one row, so it serves for any subset of the rows too. It is saved with the fit.

    Attributes:
        gaps: True for co-kriging.
        terms: The summands of the latent field, the field first.
        proposes: True if it searches for candidates, and False if they are given.
        has_proposals: True if they come from a search: this fit's, or an earlier one's.
        prior: With tensors for the fields that were given. The others follow the data.
        method: How the candidates get their weights: "densities", "means", "single" or "mcmc".
        folds: "loo"; a number of random folds; "stations", for whole stations where they repeat; or "labels", for
            the caller's own.
        local_sill: Whether the sill may vary over the map, in the members that do not fix it.
        solver: The rule that picks it.
        seed: For random folds, and the subset that the proposals take from large data.
        trend_terms: The terms that are columns of the trend. Whether its slopes are shrunk is in the data's schema.
        search_terms: With proposals, the `terms` of a search. One may be needed even if they were given.
        finds_time_terms: Whether a search also tries calendar cycles, and a level for each of a few times.
        families: For ``family="auto"``, the names of those that the values allow.
        optimizer: For the weights. It is code, and so is not saved.
        unseen: If a network made the covariates, the rows that it never saw. No other row's score is honest.
    """

    gaps: bool
    terms: tuple[Summand, ...]
    proposes: bool
    has_proposals: bool
    prior: Prior
    method: str
    folds: str | int
    local_sill: bool
    solver: SolverChoice
    seed: int
    trend_terms: tuple[TrendTerm, ...] = ()
    families: tuple[str, ...] = ()
    finds_time_terms: bool = False
    search_terms: tuple[Summand, ...] = ()
    optimizer: Optimizer | None = None
    unseen: tuple[int, ...] = ()

    def searching(self) -> "Recipe":
        return self if self.proposes else replace(self, proposes=True, terms=self.search_terms or self.terms)

    def solver_for(self, data: Observations) -> Solver:
        return self.solver.for_sites(count_sites(data) if self.has_proposals else len(data.y))


def count_sites(data: Observations) -> int:
    """The number of distinct sites, which sets the solvers' cost."""
    return int(label_rows(data.sites.coords).max()) + 1


def is_plain_map(terms: Sequence[Summand], data: Observations) -> bool:
    """True for a field alone, over at most two coordinates."""
    return len(terms) == 1 and len(data.schema.coords.names) <= 2


def default_solver(terms: Sequence[Summand], data: Observations) -> Solver:
    """The one for proposed candidates."""
    return read_solver(None, is_plain_map(terms, data)).for_sites(count_sites(data))


def rough_solver(data: Observations) -> Solver:
    """The one for steps that only lead up to a default fit, where Vecchia's errors cost nothing."""
    return read_solver(None, default_map=True).for_sites(count_sites(data))
