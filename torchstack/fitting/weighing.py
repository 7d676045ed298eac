"""From held-out predictions to weights and a stack."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..conjugate import Components, LocalScorer, LocalSill
from ..families import log_score
from ..inputs import Readings
from ..runtime.ranks import once
from ..stack import Stack
from ..weights import Weights, stack_densities, stack_means
from .steps import Scored

_WEIGHING_ROWS = 30_000  # this many values settle the weights of the local sill, or of several outcomes
_FEWEST_ROWS = 50


def tabulate(prediction: Distribution, readings: Readings, method: str) -> Tensor:
    """What a method stacks: log scores or means. A mean below a censored value's limit is no error."""
    if method != "means":
        return log_score(prediction, readings)
    mean = prediction.mean
    return mean if readings.censored is None else mean.where(~readings.censored, mean.maximum(readings.y))


def solve(table: Tensor, y: Tensor, method: str) -> Weights:
    """Several outcomes' rows are pooled, and their errors measured in their own spreads."""
    if method != "means":
        return stack_densities(table.flatten(0, -2))
    if y.ndim > 1:
        spread = y.detach().std(0)
        table, y = table / spread.where(spread > 0, 1)[:, None], y / spread.where(spread > 0, 1)
    return stack_means(table.flatten(0, -2), y.flatten())


def _some_rows(y: Tensor) -> Tensor | None:
    """Those that settle the weights, or None for all."""
    count = max(_WEIGHING_ROWS // y[0].numel(), _FEWEST_ROWS if y.ndim > 1 else 0)
    if len(y) <= count:
        return None
    return torch.from_numpy(np.sort(np.random.default_rng(0).choice(len(y), count, replace=False))).to(y.device)


def weigh(scored: Scored, method: str, group: Any = None) -> Stack:
    problem, models, scores, family, hedged, unseen = scored
    readings, y = problem.data.readings, problem.data.y

    def find() -> tuple[Tensor, Tensor, Components, LocalSill | None]:
        if method == "single":
            return y.new_ones(1), y.new_zeros(()), scores.held_out(), None
        some = unseen if y.ndim == 1 else _some_rows(y)
        rows = slice(None) if some is None else some
        table = tabulate(family.each(scores.held_out(scores.ok, rows), readings), readings[rows][..., None], method)
        if hedged and method == "densities":  # one made-up row for each candidate, which it alone predicts
            table = torch.cat([table, table.new_ones(table.shape[1]).diag().log()])
        result = solve(table, readings.y[rows], method)
        weights = y.new_zeros(len(models)).masked_scatter(scores.ok, result.weights.to(y))
        if scores.sill is None:
            return weights, result.gap, scores.held_out(weights > 0), None
        weights, gap, held_out, local = _weigh_variants(scored, weights, keep=method == "means")
        return weights, gap.maximum(result.gap), held_out, local

    weights, gap, components, local = once(find, group, y.device)
    held_out = family.outcome(components, weights[weights > 0] if local is None else local.weights, readings.size)
    return Stack(
        models, weights, held_out, method, gap, scores.log_marginal, problem, scores.gram, family=family, local=local
    )


def _weigh_variants(scored: Scored, weights: Tensor, keep: bool) -> tuple[Tensor, Tensor, Components, LocalSill]:
    """Stack the densities of the local sill's variants, for the candidates with weight.

    With `keep`, each candidate keeps its weight, and all divide it among their variants in the same way.
    """
    problem, models, scores, family, *_ = scored
    y, chosen = problem.data.y, weights.nonzero()[:, 0].tolist()
    scorer, everyone = LocalScorer(problem, models, scores, chosen), torch.arange(len(y), device=y.device)
    rows = everyone if (some := _some_rows(y)) is None else some
    table, readings = scorer.held_out(scorer.variants, rows), problem.data.readings[rows]
    density = log_score(family.each(table, readings), readings[..., None]).flatten(0, -2)
    if keep:
        own = weights[chosen, None]
        result = stack_densities((density.unflatten(1, (len(chosen), -1)) + own.log()).logsumexp(1))
        shares = (own * result.weights.to(y)).flatten()
    else:
        result = stack_densities(density)
        shares = result.weights.to(y)
    used = shares > 0
    variants = scorer.variants.select(used)
    held_out = table.select(used) if rows is everyone else scorer.held_out(variants, everyone)
    totals = weights if keep else torch.zeros_like(weights).index_add(0, variants.candidate, shares[used])
    return totals, result.gap, held_out, scorer.local_sill(variants, shares[used])
