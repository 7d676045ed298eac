"""From data to candidates, held-out predictions, weights and a stack."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch

from .candidates import Candidates, ConjugateGP, read_candidates
from .conjugate import Prior, Problem, Request, Scores, prior_tensors, read_problem, score
from .distributions import StudentT
from .families import Family, Gaussian
from .proposals import propose_for
from .runtime.ranks import agree, once
from .runtime.tensors import full_precision
from .solvers import Solver
from .stack import Stack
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
    request = Request(**locals())
    return weigh(score_candidates(request), method, group)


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
    request = Request(**locals())
    if candidates is None:
        raise ValueError("cross_validate needs candidates, such as torchstack.grid or torchstack.propose returns")
    return score_candidates(request).scores.held_out()


@full_precision()
def condition(model: ConjugateGP, **arguments: Any) -> Stack:
    """`ConjugateGP.condition`."""
    problem, models, scores, _ = score_candidates(Request(candidates=[model], **arguments))
    one = problem.data.y.new_ones(1)
    return Stack(
        models, one, scores.mixture(one), "single", one.new_zeros(()), scores.log_marginal[0], problem, scores.gram
    )


class Scored(NamedTuple):
    """Cross-validated candidates, ready to be weighted."""

    problem: Problem
    candidates: Candidates
    scores: Scores
    family: Family = Gaussian()


def score_candidates(request: Request) -> Scored:
    """Check everything, propose candidates if there are none, and cross-validate them."""
    group, seed, progress = request.group, request.seed, request.progress

    def read() -> tuple[tuple[Problem, Candidates | None], dict[str, Any]]:
        problem = read_problem(request)
        models = None if request.candidates is None else read_candidates(request.candidates, problem.data)
        shared = {
            "data": problem.data,
            "candidates": models,
            "priors": prior_tensors(request.prior),
            "folds": problem.folds,
            "options": repr((request.method, problem.solver, int(seed))),
        }
        return (problem, models), shared

    problem, models = agree(read, group)
    if models is None:
        data = problem.data
        models = read_candidates(once(lambda: propose_for(data, seed, progress), group, data.y.device), data)
    return Scored(problem, models, score(problem, models, group, progress))


def weigh(scored: Scored, method: str, group: Any = None) -> Stack:
    problem, models, scores, family = scored
    y = problem.data.y

    def solve() -> Weights:
        working = family.outcome(scores.held_out(scores.ok))
        return stack_means(working.loc, y) if method == "means" else stack_densities(working.log_prob(y[:, None]))

    result = once(solve, group, y.device)
    weights = y.new_zeros(len(models)).masked_scatter(scores.ok, result.weights.to(y))
    held_out = family.outcome(scores.mixture(weights[weights > 0], weights > 0))
    return Stack(
        models, weights, held_out, method, result.gap, scores.log_marginal, problem, scores.gram, family=family
    )
