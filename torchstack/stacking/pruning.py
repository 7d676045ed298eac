"""Drop the proposals that add next to nothing to the stack, since each with any weight costs a whole map."""

import torch
from torch import Tensor

from ..weights import stack_densities
from .steps import Scored

_LEAST_GAIN = 0.001  # in log score for each row; that is a tenth of a percent of a prediction's width
_DOUBT = 0.5  # in log score, over all the folds; so with few folds, whose scores are noisy, nothing is dropped


def allowance(scored: Scored) -> float:
    """The log score for each row that a faster map is worth. The caller's own kernels are never dropped."""
    folds = scored.problem.fold_labels()
    count = len(scored.problem.working) if folds is None else int(folds.max()) + 1
    return _LEAST_GAIN - _DOUBT / count if scored.recipe.has_proposals else 0


def prune(log_scores: Tensor, count: int, contenders: Tensor | None, allowed: float) -> tuple[Tensor, Tensor | None]:
    """Take candidates away, the least likely first, while the stacked score loses less than is `allowed` in all.

    The last dimension of `log_scores` has `count` candidates, or as many variants of each. Those that go get −∞ there,
    and are no longer `contenders`.
    """
    if count == 1 or allowed <= 0:
        return log_scores, contenders
    table, dropped = log_scores.detach().flatten(0, -2).cpu(), torch.zeros(count, dtype=torch.bool, device="cpu")
    whole, variants = stack_densities(table), table.shape[1] // count
    current = whole
    for g in reversed(range(count)):
        dropped[g] = True
        if current.weights.view(count, -1)[g].any():
            rest = table.masked_fill(dropped.repeat_interleave(variants), -torch.inf)
            trial = stack_densities(rest) if rest.isfinite().any(1).all() else None
            if trial is not None and whole.objective - trial.objective < allowed:
                current = trial
            else:
                dropped[g] = False
    dropped = dropped.to(log_scores.device)
    pruned = log_scores.masked_fill(dropped.repeat_interleave(variants), -torch.inf)
    return pruned, None if contenders is None else contenders & ~dropped
