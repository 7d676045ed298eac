"""Drop the proposals that add next to nothing to the stack, since each with any weight costs a whole map."""

import torch
from torch import Tensor

from ..weights import stack_densities
from .steps import Scored

_MANY_ROWS = 500  # with fewer, held-out scores are too optimistic to judge by, and a map is cheap
_LEAST_GAIN = 0.001  # in log score for each row; that is a tenth of a percent of a prediction's width


def may_prune(scored: Scored) -> bool:
    """True for a large default fit that leaves out one row or one station at a time.

    Other folds are for gaps, where a mixture is a safeguard that their few, noisy scores undervalue. Shrunk columns
    overfit their held-out scores, and the further proposals for counts serve the intervals.
    """
    recipe, problem = scored.recipe, scored.problem
    is_plain = problem.regression.shrinkage is None and not scored.family.counts
    is_default = recipe.has_proposals and recipe.folds in ("loo", "stations")
    return is_default and is_plain and len(problem.working) > _MANY_ROWS


def prune(log_scores: Tensor, count: int, contenders: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Take candidates away, the lightest first, for as long as the stacked score loses less than `_LEAST_GAIN` in all.

    The last dimension of `log_scores` has `count` candidates, or as many variants of each. Those that go get −∞ there,
    and are no longer `contenders`.
    """
    if count == 1:
        return log_scores, contenders
    table, dropped = log_scores.detach().flatten(0, -2).cpu(), torch.zeros(count, dtype=torch.bool, device="cpu")
    whole, variants = stack_densities(table), table.shape[1] // count
    weights = whole.weights.view(count, -1).sum(1).tolist()
    for g in sorted(range(count), key=weights.__getitem__)[:-1]:
        dropped[g] = True
        if weights[g] > 0:
            rest = table.masked_fill(dropped.repeat_interleave(variants), -torch.inf)
            dropped[g] = bool(
                rest.isfinite().any(1).all() and whole.objective - stack_densities(rest).objective < _LEAST_GAIN
            )
    dropped = dropped.to(log_scores.device)
    pruned = log_scores.masked_fill(dropped.repeat_interleave(variants), -torch.inf)
    return pruned, None if contenders is None else contenders & ~dropped
