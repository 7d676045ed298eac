"""A call's arguments, and the checked problem that they pose."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..candidates import ConjugateGP
from ..folds import read_folds, station_folds
from ..inputs import (
    Data,
    Given,
    as_count,
    check_alignment,
    check_option,
    describe_rows,
    doubts,
    label_rows,
    read_data,
    warn,
)
from ..solvers import Solver, choose_solver
from .prior import FEWEST_DEGREES, Prior, Regression, apply_prior


@dataclass(frozen=True, kw_only=True)
class Request(Given):
    """All the arguments of `fit`, unchecked. Each entry point builds one, so a new keyword is copied nowhere."""

    candidates: Iterable[ConjugateGP] | None = None
    prior: Prior | None = None
    method: str = "densities"
    folds: Any = None
    local_sill: bool | None = None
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
    check_option(request.local_sill, "local_sill", (None, True, False))
    data, automatic = read_data(request), request.candidates is None
    check_alignment(coords=request.coords, y=request.y, X=request.X, folds=request.folds)
    n, regression = len(data.y), apply_prior(request.prior, data)
    labels = read_folds("loo" if request.folds is None else request.folds, n, as_count(request.seed, "seed", 0))
    check_degrees(regression, labels)
    if automatic and request.folds is None and (stations := station_folds(data)) is not None:
        labels = stations if n - stations.bincount().max() > regression.spent else None
    sites = int(label_rows(data.sites.coords).max()) + 1 if automatic else n
    solver = choose_solver(request.solver, sites, default_map=automatic and len(data.schema.coords.names) <= 2)
    solver.check_memory(data.sites, labels, 0)
    for doubt in doubts(data):
        warn(doubt)
    return Problem(data, regression, solver, labels)


def check_degrees(regression: Regression, folds: Tensor | None = None) -> None:
    """Under the default prior, a trend that can pass through the data leaves nothing to estimate σ² from."""
    n, p = len(regression.columns), regression.spent
    if n < 2 * FEWEST_DEGREES:  # so few sites get a finite answer, however rough
        return
    way_out = "use fewer covariates, or give a Prior with beta_mean and beta_cov"
    if n - p < FEWEST_DEGREES:
        raise ValueError(
            f"X gives the trend {p} coefficients, which needs at least {p + FEWEST_DEGREES} rows, "
            f"but there are {n}; {way_out}"
        )
    if folds is not None and (left := n - int(folds.bincount().max())) <= p:
        raise ValueError(
            f"X gives the trend {p} coefficients, but the largest fold leaves {left} rows; use smaller folds, {way_out}"
        )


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
