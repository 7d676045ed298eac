"""A call's arguments, and the checked problem that they pose."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..candidates import ConjugateGP
from ..folds import read_folds
from ..inputs import Data, Given, as_count, check_alignment, check_option, describe_rows, read_data
from ..solvers import Solver, choose_solver
from .prior import Prior, Regression, apply_prior


@dataclass(frozen=True, kw_only=True)
class Request(Given):
    """All the arguments of `fit`, unchecked. Each entry point builds one, so a new keyword is copied nowhere."""

    candidates: Iterable[ConjugateGP] | None = None
    prior: Prior | None = None
    method: str = "densities"
    folds: Any = "loo"
    solver: Solver | None = None
    group: Any = None
    seed: int = 0
    progress: bool | None = None


@dataclass(frozen=True)
class Problem:
    """Everything that the candidates have in common, checked and converted."""

    data: Data
    regression: Regression
    solver: Solver
    folds: Tensor | None

    def fold_labels(self) -> Tensor | None:
        return None if self.folds is None else self.folds.cpu()


def read_problem(request: Request) -> Problem:
    check_option(request.method, "method", ("densities", "means"))
    check_option(request.progress, "progress", (None, True, False))
    data = read_data(request)
    check_alignment(coords=request.coords, y=request.y, X=request.X, folds=request.folds)
    labels = read_folds(request.folds, len(data.y), as_count(request.seed, "seed", 0))
    solver = choose_solver(request.solver, len(data.y))
    solver.check_memory(data.sites, 0)
    return Problem(data, apply_prior(request.prior, data), solver, labels)


def check_repeats(data: Data, no_nugget: bool = False) -> None:
    """Two noiseless observations of one site make K singular, though rounding may hide it."""
    exact = (data.sites.relative_noise == 0) | no_nugget
    if not exact.any():
        return
    _, site, counts = data.sites.coords.detach()[exact].unique(dim=0, return_inverse=True, return_counts=True)
    if (counts > 1).any():
        rows = describe_rows(torch.zeros_like(exact).masked_scatter(exact, counts[site] > 1))
        raise ValueError(
            f"coords repeats a site ({rows}), which needs noise; "
            "make noise_ratio and relative_noise greater than 0, or average those rows"
        )
