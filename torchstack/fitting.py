"""From data to candidates, held-out predictions, weights and a stack."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from .candidates.proposals import propose_for
from .distributed import agree, once
from .distributions import StudentT, StudentTMixture
from .inputs import check_option
from .model import ConjugateGP, read_candidates
from .prior import Prior
from .solvers import Solver
from .stack import Stack
from .tensors import full_precision
from .validation import Problem, check_repeats, read_problem, score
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
    problem, models = _read(
        candidates, coords, y, X, method, group, prior=prior, intercept=intercept, folds=folds, solver=solver,
        lonlat=lonlat, relative_noise=relative_noise, device=device, dtype=dtype, seed=seed, progress=progress,
    )  # fmt: skip
    y = problem.data.y
    if models is None:
        check_repeats(problem.data)
        models = read_candidates(once(lambda: propose_for(problem.data, seed, progress), group, y.device), problem.data)
    scores = score(problem, models, group, progress)

    def weigh() -> Weights:
        working = scores.held_out(scores.ok)
        return stack_means(working.loc, y) if method == "means" else stack_densities(working.log_prob(y[:, None]))

    result = once(weigh, group, y.device)
    weights = y.new_zeros(len(models)).masked_scatter(scores.ok, result.weights.to(y))
    used = weights > 0
    held_out = StudentTMixture(weights[used], scores.df[used].mT, scores.loc[used].mT, scores.scale[used].mT)
    return Stack(models, weights, held_out, method, result.gap, scores.log_marginal, problem, scores.gram)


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
    problem, models = _read(
        () if candidates is None else candidates, coords, y, X, "densities", group, prior=prior, intercept=intercept,
        folds=folds, solver=solver, lonlat=lonlat, relative_noise=relative_noise, device=device, dtype=dtype,
        seed=seed, progress=progress,
    )  # fmt: skip
    assert models is not None
    return score(problem, models, group, progress).held_out()


def _read(
    candidates: Any, coords: Any, y: Any, X: Any, method: str, group: Any, **options: Any
) -> tuple[Problem, nn.ModuleList | None]:
    def read() -> tuple[tuple[Problem, nn.ModuleList | None], dict[str, Any]]:
        check_option(method, "method", ("densities", "means"))
        problem = read_problem(coords, y, X, **options)
        models = None if candidates is None else read_candidates(candidates, problem.data)
        shared = {
            "data": problem.data,
            "candidates": models,
            "priors": None if options["prior"] is None else options["prior"]._tensors(),
            "folds": problem.folds,
            "options": repr((method, problem.solver, options["seed"], candidates is None)),
        }
        return (problem, models), shared

    return agree(read, group)
