"""Merge the proposals that hardly differ in their predictions, since each with any weight costs a whole map."""

import torch
from torch import Tensor

from ..runtime.sums import add_at_
from .steps import Scored

_UNNOTICED = 0.004  # a divergence, as of a shift by a tenth of a prediction's standard deviation
_SMALL = 250  # folds; fewer say too little of other places than the data's, and their maps are cheap


def merged(scored: Scored, log_scores: Tensor, weights: Tensor, candidates: list[int]) -> Tensor:
    """Give a proposal's weight to the heavier one most like it, while the held-out mixture stays near the optimal one.

    How near grows from nothing with the number of folds, so the map has no jump at any size. The caller's own kernels
    all stay. A proposal that was never fitted stands for a doubt, so it neither gives nor takes. Nor does any if
    the rows are polygons, which say too little of what lies within them.

    Args:
        log_scores: Its last dimension has the `candidates`, or as many variants of each, as `weights` does.
    """
    folds, count = scored.problem.fold_labels(), len(candidates)
    allowed = _UNNOTICED * (1 - _SMALL / (len(scored.problem.working) if folds is None else int(folds.max()) + 1))
    if count == 1 or allowed <= 0 or not scored.recipe.has_proposals or scored.data.schema.has_areas:
        return weights
    table, weights = log_scores.detach().flatten(0, -2).to(weights), weights.view(count, -1)
    mixture = (table + weights.detach().flatten().log()).logsumexp(1, keepdim=True)
    ratios = (table - mixture).exp().unflatten(1, (count, -1))
    positions, lightest_first = torch.arange(count, device=weights.device), weights.sum(1).argsort(stable=True).tolist()
    is_fitted = [scored.candidates[g].fitted_parameters > 0 for g in candidates]
    may_inherit = torch.tensor(is_fitted, device=weights.device)
    for g in (g for g in lightest_first if is_fitted[g]):
        own = weights.detach()
        others = own.masked_fill((positions == g)[:, None], 0)
        if_given_to = (ratios * others).sum((1, 2))[:, None] + ratios @ own[g]
        is_heavier = may_inherit & (others.sum(1) > own[g].sum())
        divergence, heir = (if_given_to.log().square().mean(0) / 2).where(is_heavier, torch.inf).min(0)
        owners = positions.where((positions != g) | ~(divergence < allowed), heir)
        weights = add_at_(torch.zeros_like(weights), 0, owners, weights)
    return weights.flatten()
