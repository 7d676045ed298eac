"""From data to candidates, held-out predictions, weights and a stack."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from .candidates.proposals import propose_for
from .distributed import agree, once
from .distributions import StudentT
from .inputs import check_option
from .model import ConjugateGP, read_candidates
from .prior import Prior
from .solvers import Solver
from .stack import Stack
from .tensors import full_precision
from .validation import Problem, Scores, read_problem, score
from .weights import Weights, stack_densities, stack_means


@full_precision()
def fit(
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    candidates: Iterable[ConjugateGP] | None = None,
    prior: Prior | None = None,
    intercept: bool = True,
    method: str = "densities",
    folds: Any = "loo",
    solver: Solver | None = None,
    lonlat: bool = False,
    relative_noise: Any = None,
    group: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Stack:
    """Cross-validate the candidates, weight them, and return the stacked posterior.

    Arrays, tensors, lists and data frames go in. The result is differentiable in whatever requires a gradient.

    Args:
        coords: ``[n, d]`` or ``[n]``.
        y: ``[n]``.
        X: ``[n, p]``, without a column of ones. A frame's text and categorical columns are dummy-coded.
        candidates: By default, those of `propose`.
        prior: By default, a weak one that follows the data's units.
        intercept: Whether the trend has one.
        method: "densities" gives the better intervals, and "means" the better point predictions.
        folds: "loo", a number of random folds, or one label per site, as from `block_folds` or `gap_folds`.
        solver: By default `Exact` up to 3,000 sites and `Vecchia` beyond.
        lonlat: Whether coords are longitude and latitude in degrees. Distances are then chords in kilometres.
        relative_noise: ``[n]``; observation i has noise variance nugget × relative_noise[i].
        group: A ``torch.distributed`` group whose ranks all make this call, and split the candidates.
        device: By default, that of the input.
        dtype: ``torch.float64``, the default, or ``torch.float32``.
        seed: For random folds, and the subset that `propose` takes from large data.
        progress: Whether to show progress bars. By default, long work on a terminal does.

    Example:
        >>> ts.fit(coords, y, X).predict(new_coords, new_X).mean.shape
        torch.Size([5])
    """
    scored = score_candidates(
        candidates, coords, y, X, method=method, prior=prior, intercept=intercept, folds=folds, solver=solver,
        lonlat=lonlat, relative_noise=relative_noise, group=group, device=device, dtype=dtype, seed=seed,
        progress=progress,
    )  # fmt: skip
    return weigh(*scored, method, group)


@full_precision()
def cross_validate(
    candidates: Iterable[ConjugateGP],
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    prior: Prior | None = None,
    intercept: bool = True,
    folds: Any = "loo",
    solver: Solver | None = None,
    lonlat: bool = False,
    relative_noise: Any = None,
    group: Any = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> StudentT:
    """Each observation's prediction from the other folds, under each candidate. The arguments are those of `fit`.

    Returns:
        A Student t with batch shape ``[n, G]``. A candidate that cannot be factorised warns and has an infinite
        mean, so that `stack_densities` and `stack_means` give it weight 0.

    Example:
        >>> held_out = ts.cross_validate(candidates, coords, y, X, folds=10)
        >>> ts.stack_densities(held_out.log_prob(y[:, None])).weights.shape
        torch.Size([4])
    """
    _, _, scores = score_candidates(
        () if candidates is None else candidates, coords, y, X, prior=prior, intercept=intercept, folds=folds,
        solver=solver, lonlat=lonlat, relative_noise=relative_noise, group=group, device=device, dtype=dtype,
        seed=seed, progress=progress,
    )  # fmt: skip
    return scores.held_out()


def score_candidates(
    candidates: Any,
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    method: str = "densities",
    prior: Prior | None = None,
    group: Any = None,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> tuple[Problem, nn.ModuleList, Scores]:
    """Check everything, propose candidates if there are none, and cross-validate them."""

    def read() -> tuple[tuple[Problem, nn.ModuleList | None], dict[str, Any]]:
        check_option(method, "method", ("densities", "means"))
        problem = read_problem(coords, y, X, prior=prior, seed=seed, progress=progress, **options)
        models = None if candidates is None else read_candidates(candidates, problem.data)
        shared = {
            "data": problem.data,
            "candidates": models,
            "priors": (prior or Prior())._tensors(),
            "folds": problem.folds,
            "options": repr((method, problem.solver, int(seed))),
        }
        return (problem, models), shared

    problem, models = agree(read, group)
    if models is None:
        data = problem.data
        models = read_candidates(once(lambda: propose_for(data, seed, progress), group, data.y.device), data)
    return problem, models, score(problem, models, group, progress)


def weigh(problem: Problem, models: nn.ModuleList, scores: Scores, method: str, group: Any = None) -> Stack:
    y = problem.data.y

    def solve() -> Weights:
        working = scores.held_out(scores.ok)
        return stack_means(working.loc, y) if method == "means" else stack_densities(working.log_prob(y[:, None]))

    result = once(solve, group, y.device)
    weights = y.new_zeros(len(models)).masked_scatter(scores.ok, result.weights.to(y))
    held_out = scores.mixture(weights[weights > 0], weights > 0)
    return Stack(models, weights, held_out, method, result.gap, scores.log_marginal, problem, scores.gram)
