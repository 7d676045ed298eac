"""Cross-validate a list of candidates: one pass of the solver and the algebra, in batches and across ranks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from . import posterior
from .batching import in_batches, progress_bar, require_memory
from .distributed import gather, share
from .distributions import StudentT, StudentTMixture
from .folds import read_folds
from .inputs import Data, as_count, check_alignment, check_option, describe_rows, read_data, warn
from .prior import Prior, Regression, apply_prior
from .solvers import Solver, choose_solver
from .solvers.base import or_else
from .tensors import concatenate, requires_grad


@dataclass(frozen=True)
class Problem:
    """Everything that the candidates have in common, checked and converted."""

    data: Data
    regression: Regression
    solver: Solver
    folds: Tensor | None

    def fold_labels(self) -> Tensor | None:
        return None if self.folds is None else self.folds.cpu()


class Scores(NamedTuple):
    """For G candidates: ``ok`` and ``log_marginal`` [G], ``gram`` [G, q, q], and the held-out t's as [G, n]."""

    ok: Tensor
    log_marginal: Tensor
    gram: Tensor
    df: Tensor
    loc: Tensor
    scale: Tensor

    def held_out(self, which: Tensor | slice = slice(None)) -> StudentT:
        return StudentT(self.df[which].mT, self.loc[which].mT, self.scale[which].mT, validate_args=False)

    def mixture(self, weights: Tensor, which: Tensor | slice = slice(None)) -> StudentTMixture:
        return StudentTMixture(weights, self.df[which].mT, self.loc[which].mT, self.scale[which].mT)


def read_problem(
    coords: Any,
    y: Any,
    X: Any,
    *,
    prior: Prior | None = None,
    folds: Any = "loo",
    solver: Solver | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Problem:
    check_option(progress, "progress", (None, True, False))
    data = read_data(coords, y, X, **options)
    check_alignment(coords=coords, y=y, X=X, folds=folds)
    labels = read_folds(folds, len(data.y), as_count(seed, "seed", 0))
    solver = choose_solver(solver, len(data.y))
    solver._check(data.sites, 0)
    return Problem(data, apply_prior(prior, data), solver, labels)


def by_kernel(candidates: Iterable[Any], indices: Iterable[int]) -> tuple[list[int], list[Kernel], Tensor]:
    """The indices with shared kernels made adjacent, and their kernels and noise ratios in that order."""
    models, groups = list(candidates), dict[int, list[int]]()
    for g in indices:
        groups.setdefault(id(models[g].kernel), []).append(g)
    order = [g for group in groups.values() for g in group]
    return order, [models[g].kernel for g in order], torch.stack([models[g].noise_ratio for g in order])


def score(problem: Problem, candidates: nn.ModuleList, group: Any = None, progress: bool | None = None) -> Scores:
    """A candidate that cannot be factorised gets an infinite location and a warning."""
    data, regression, folds = problem.data, problem.regression, problem.fold_labels()
    count, device = len(candidates), data.y.device
    order, kernels, noise_ratio = by_kernel(candidates, range(count))
    rate = regression.rate.expand(count)[order]
    check_repeats(data, no_nugget=bool((noise_ratio == 0).any()))

    def score_share() -> list[Scores]:
        if requires_grad((problem, kernels, noise_ratio)):
            problem.solver._check(data.sites, count)
        require_memory(64 * count * len(data.y), device, f"the table of {count} candidates", "use fewer candidates")
        system, mine = problem.solver._on(data.sites, folds), range(count)[share(count, group)]

        def score_batch(part: slice) -> Scores:
            batch = slice(mine.start + part.start, mine.start + part.stop)
            products = system.products(kernels[batch], noise_ratio[batch], regression.columns, held_out=True)
            df, error, scale = posterior.held_out(regression, products, rate[batch], folds)
            evidence = posterior.log_marginal_likelihood(regression, products.logdet, products.gram, rate[batch])
            ok = products.ok & evidence.isfinite() & (error + scale).isfinite().all(1)
            loc = or_else(ok, data.y - error, math.inf)
            return Scores(ok, or_else(ok, evidence, -math.inf), products.gram, df, loc, or_else(ok, scale, 1))

        with progress_bar(len(mine), "candidates", progress) as bar:
            return in_batches(score_batch, len(mine), system.candidates_per_batch, bar) if mine else []

    scores = concatenate([batch for batches in gather(score_share, group, device) for batch in batches])
    if order != sorted(order):
        scores = Scores(*(field[np.argsort(order).tolist()] for field in scores))
    if not scores.ok.any():
        raise ValueError(f"no candidate could be factorised, such as {candidates[0]}; raise noise_ratio or decay")
    if problem_text := describe_failures(candidates, scores.ok):
        warn(problem_text)
    return scores


def describe_failures(candidates: nn.ModuleList, ok: Tensor) -> str | None:
    failed = [f"candidate {g}, {candidates[g]}" for g in (~ok).nonzero()[:, 0].tolist()]
    listed = "; ".join(failed[:5]) + f"; and {len(failed) - 5} more" * (len(failed) > 5)
    return f"could not factorise, and gave weight 0 to, {listed}" if failed else None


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
