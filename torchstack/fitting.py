"""From data to candidates, held-out predictions, weights and a stack."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .candidates import Candidates, ConjugateGP, read_candidates
from .conjugate import LocalScorer, LocalSill, Prior, Problem, Request, Scores, prior_tensors, read_problem, score
from .distributions import StudentT, StudentTMixture
from .families import Family, Gaussian
from .proposals import propose_for
from .runtime.ranks import agree, once
from .runtime.tensors import full_precision
from .solvers import Solver
from .stack import Stack
from .weights import stack_densities, stack_means

_WEIGHING_ROWS = 30_000  # this many settle the few weights of the local sill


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
    folds: Any = None,
    local_sill: bool | None = None,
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
            By default "loo"; but if sites repeat and `candidates` is left out, each site's rows are a fold.
        local_sill: Whether error bars follow how rough the field is nearby. By default, if `candidates` is left out.
        solver: By default `Exact` up to 3,000 sites, and `Vecchia` beyond; for a map with the default
            candidates, up to 500.
        lonlat: Whether coords starts with longitude and latitude in degrees. Distances are then chords in kilometres.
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

    local = request.candidates is None if request.local_sill is None else request.local_sill

    def read() -> tuple[tuple[Problem, Candidates | None], dict[str, Any]]:
        problem = read_problem(request)
        models = None if request.candidates is None else read_candidates(request.candidates, problem.data)
        shared = {
            "data": problem.data,
            "candidates": models,
            "priors": prior_tensors(request.prior),
            "folds": problem.folds,
            "options": repr((request.method, problem.solver, int(seed), local)),
        }
        return (problem, models), shared

    problem, models = agree(read, group)
    if models is None:
        data = problem.data
        models = read_candidates(once(lambda: propose_for(data, seed, progress), group, data.y.device), data)
    return Scored(problem, models, score(problem, models, group, progress, local))


def weigh(scored: Scored, method: str, group: Any = None) -> Stack:
    problem, models, scores, family = scored
    y = problem.data.y

    def solve() -> tuple[Tensor, Tensor, StudentTMixture, LocalSill | None]:
        working = family.outcome(scores.held_out(scores.ok))
        result = stack_means(working.loc, y) if method == "means" else stack_densities(working.log_prob(y[:, None]))
        weights = y.new_zeros(len(models)).masked_scatter(scores.ok, result.weights.to(y))
        if scores.sill is None:
            return weights, result.gap, scores.mixture(weights[weights > 0], weights > 0), None
        weights, gap, held_out, local = _weigh_variants(scored, weights, keep=method == "means")
        return weights, gap.maximum(result.gap), held_out, local

    weights, gap, held_out, local = once(solve, group, y.device)
    held_out = family.outcome(held_out)
    return Stack(
        models, weights, held_out, method, gap, scores.log_marginal, problem, scores.gram, family=family, local=local
    )


def _weigh_variants(scored: Scored, weights: Tensor, keep: bool) -> tuple[Tensor, Tensor, StudentTMixture, LocalSill]:
    """Stack the densities of the local sill's variants, for the candidates with weight.

    With `keep`, each candidate keeps its weight, and all divide it among their variants in the same way.
    """
    problem, models, scores, family = scored
    y, chosen = problem.data.y, weights.nonzero()[:, 0].tolist()
    scorer, everyone = LocalScorer(problem, models, scores, chosen), torch.arange(len(y), device=y.device)
    rows = everyone
    if len(y) > _WEIGHING_ROWS:
        rows = everyone[np.sort(np.random.default_rng(0).choice(len(y), _WEIGHING_ROWS, replace=False))]
    table = scorer.held_out(scorer.variants, rows)
    density = family.outcome(table).log_prob(y[rows, None])
    if keep:
        own = weights[chosen, None]
        result = stack_densities((density.unflatten(1, (len(chosen), -1)) + own.log()).logsumexp(1))
        shares = (own * result.weights.to(y)).flatten()
    else:
        result = stack_densities(density)
        shares = result.weights.to(y)
    used = shares > 0
    variants, parameters = scorer.variants.select(used), [x[:, used] for x in (table.df, table.loc, table.scale)]
    if rows is not everyone:
        table = scorer.held_out(variants, everyone)
        parameters = [table.df, table.loc, table.scale]
    totals = weights if keep else torch.zeros_like(weights).index_add(0, variants.candidate, shares[used])
    return totals, result.gap, StudentTMixture(shares[used], *parameters), scorer.local_sill(variants, shares[used])
