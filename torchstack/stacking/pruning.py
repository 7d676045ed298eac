"""Drop the proposals that hardly change the stack's predictions, since each with any weight costs a whole map."""

import torch
from torch import Tensor

from ..weights import stack_densities
from .made_up_rows import with_made_up_densities
from .steps import Scored

_UNNOTICED = 0.004  # a divergence, as of a shift by a tenth of a prediction's standard deviation
_SMALL = 250  # folds; fewer say too little of other places than the data's, and their maps are cheap


def prune(
    scored: Scored, log_scores: Tensor, candidates: list[int], contenders: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Take candidates away, the least likely first, while the held-out mixture stays near that of them all.

    How near grows from nothing with the number of folds, so the map has no jump at any size. The caller's own kernels
    all stay. So does the likeliest proposal, and any that was never fitted.

    Args:
        log_scores: Its last dimension has the `candidates`, or as many variants of each. Those that go get −∞ there,
            and are no longer `contenders`.
    """
    folds, count = scored.problem.fold_labels(), len(candidates)
    allowed = _UNNOTICED * (1 - _SMALL / (len(scored.problem.working) if folds is None else int(folds.max()) + 1))
    if count == 1 or allowed <= 0 or not scored.recipe.has_proposals:
        return log_scores, contenders

    def without(dropped: Tensor) -> tuple[Tensor, Tensor | None]:
        table = log_scores.masked_fill(dropped.repeat_interleave(log_scores.shape[-1] // count), -torch.inf)
        return table, None if contenders is None else contenders & ~dropped

    @torch.no_grad()
    def mixture(dropped: Tensor) -> tuple[Tensor, list[float]]:
        table, shrunk = without(dropped)
        weights = stack_densities(with_made_up_densities(table, shrunk)).weights
        return (table + weights.log()).logsumexp(-1), weights.view(count, -1).sum(1).tolist()

    dropped = torch.zeros(count, dtype=torch.bool, device=log_scores.device)
    whole, weights = mixture(dropped)
    for g in (g for g in reversed(range(1, count)) if scored.candidates[candidates[g]].fitted_parameters):
        dropped[g] = True
        if weights[g] > 0:
            rest = mixture(dropped) if without(dropped)[0].isfinite().any(-1).all() else None
            if rest is not None and (rest[0] - whole).square().mean() / 2 < allowed:
                weights = rest[1]
            else:
                dropped[g] = False
    return without(dropped)
