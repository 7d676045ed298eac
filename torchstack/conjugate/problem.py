"""A call's arguments, and the checked problem that they pose."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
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
    label_rows,
)
from ..solvers import Solver, System, read_solver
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
    unseen: Tensor | None = None  # a mask of the rows that alone set the sills and the weights


@dataclass(frozen=True)
class Problem:
    """Everything that the candidates have in common, checked and converted."""

    data: Data
    regression: Regression
    solver: Solver
    folds: Tensor | None

    def fold_labels(self) -> Tensor | None:
        return None if self.folds is None else self.folds.cpu()

    def bind(self, folds: Tensor | None = None) -> System:
        system = self.solver.bind(self.data.sites, folds)
        if self.data.known_noise is not None:
            system.candidates_per_batch = 1  # each has noise of its own pattern
        return system

    def prepare(self, system: System, noise_ratio: Tensor, rate: Tensor) -> Tensor:
        """Give the system any known noise, and return the noise ratios that then make a batch's K."""
        if self.data.known_noise is None:
            return noise_ratio
        system.use_noise(self.noise(noise_ratio, rate)[0])
        return torch.ones_like(noise_ratio)

    def noise(self, noise_ratio: Tensor, rate: Tensor) -> Tensor:
        """``[B, n]``, what K adds to the diagonal of R, for candidates with these ``[B, 1]`` prior rates of σ²."""
        noise, known = noise_ratio[:, None] * self.data.sites.relative_noise, self.data.known_noise
        return noise if known is None else noise + known * self.regression.shape / rate


def read_problem(request: Request, data: Data, folds: Any, sills: Tensor | None = None) -> Problem:
    """For checked data, which may be a part of the request's; `folds` is that part's."""
    check_option(request.method, "method", ("densities", "means"))
    check_option(request.progress, "progress", (None, True, False))
    check_option(request.local_sill, "local_sill", (None, True, False))
    check_alignment(coords=request.coords, y=request.y, X=request.X, folds=request.folds)
    n, regression, automatic = len(data.y), apply_prior(request.prior, data, sills), request.candidates is None
    labels = read_folds("loo" if folds is None else folds, n, as_count(request.seed, "seed", 0))
    check_degrees(regression, labels)
    if automatic and folds is None and (stations := station_folds(data)) is not None:
        labels = stations if n - stations.bincount().max() > regression.spent else None
    solver = default_solver(data) if automatic and request.solver is None else read_solver(request.solver).for_sites(n)
    solver.check_memory(data.sites, labels, 0)
    return Problem(data, regression, solver, labels)


def default_solver(data: Data) -> Solver:
    """The one for the default candidates."""
    sites, schema = int(label_rows(data.sites.coords).max()) + 1, data.schema
    plain = len(schema.coords.names) <= 2 and schema.clock is None and not schema.varying
    return read_solver(None, default_map=plain).for_sites(sites)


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
    exact = exact if data.known_noise is None else exact & (data.known_noise == 0)
    if not exact.any():
        return
    site, noiseless = label_rows(data.sites.coords), exact.cpu().numpy()
    if (repeated := noiseless & (np.bincount(site, noiseless)[site] > 1)).any():
        rows = describe_rows(repeated)
        raise ValueError(
            f"coords repeats a site ({rows}), which needs noise; "
            "make noise_ratio and relative_noise greater than 0, or average those rows"
        )
